"""Operations on Schur forms that SciPy lacks, for whole stacks (P, n, n) and without the GIL.

LAPACK wants each matrix column by column, so the loops work on the transposes: their [p, j, i] is
row i and column j. A point that fails holds NaN, and spoils no other.
"""

from libc.math cimport NAN, sqrt

import numpy as np

from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

ctypedef fused number:
    double
    double complex


def _transposes(stack, dtype=None):
    return np.array(stack.swapaxes(1, 2), dtype, order="C")


def _schur(number[:, :, ::1] t, number[:, :, ::1] q, number[::1] work, unsigned char[::1] finite):
    cdef int n = t.shape[1], size = work.shape[0] - 2 * n, p, unused, info
    cdef double[::1] real_work = np.empty(n)
    with nogil:
        for p in range(t.shape[0]):
            info = not finite[p]
            if info:
                pass
            elif number is double:
                lapack.dgees(
                    "V", "N", NULL, &n, &t[p, 0, 0], &n, &unused, &work[0], &work[n],
                    &q[p, 0, 0], &n, &work[2 * n], &size, NULL, &info
                )
            else:
                lapack.zgees(
                    "V", "N", NULL, &n, &t[p, 0, 0], &n, &unused, &work[0],
                    &q[p, 0, 0], &n, &work[2 * n], &size, &real_work[0], NULL, &info
                )
            if info:
                t[p, :, :] = 0
                q[p, :, :] = 0
                t[p, 0, 0] = NAN


def schur(matrices):
    """Return (T, Q) with matrix = Q T Q^H: the real Schur form if the matrices are real."""
    t = _transposes(matrices)
    # Room for the eigenvalues, and ample workspace for LAPACK's blocked reduction.
    q, work = np.empty_like(t), np.empty(102 * t.shape[1] + 5000, t.dtype)
    _schur(t, q, work, np.isfinite(t).all(axis=(1, 2)).view(np.uint8))
    return t.swapaxes(1, 2), q.swapaxes(1, 2)


def eigenvectors(triangles, chosen):
    """Return the chosen eigenvectors of complex Schur forms, as columns padded with NaN."""
    cdef double complex[:, :, ::1] t = triangles.swapaxes(1, 2)
    cdef int[:, ::1] flags = np.array(chosen, np.intc, order="C")
    cdef int n = t.shape[1], count = chosen.sum(axis=1).max(), one = 1, p, found, info
    result = np.full((t.shape[0], count, n), np.nan, complex)
    cdef double complex[:, :, ::1] vectors = result
    cdef double complex[::1] work = np.empty(2 * n, complex)
    cdef double[::1] real_work = np.empty(n)
    with nogil:
        for p in range(t.shape[0] if count else 0):
            lapack.ztrevc(
                "R", "S", <bint *>&flags[p, 0], &n, &t[p, 0, 0], &n, NULL, &one,
                &vectors[p, 0, 0], &n, &count, &found, &work[0], &real_work[0], &info
            )
    return result.swapaxes(1, 2)


def reorder(triangles, bases, chosen):
    """Move the chosen eigenvalues of complex Schur forms to the front, in place."""
    cdef double complex[:, :, ::1] t = triangles.swapaxes(1, 2), q = bases.swapaxes(1, 2)
    cdef int[:, ::1] flags = np.array(chosen, np.intc, order="C")
    cdef int n = t.shape[1], one = 1, p, count, info
    cdef double complex[::1] values = np.empty(n, complex)
    cdef double complex work
    cdef double unused
    with nogil:
        for p in range(t.shape[0]):
            lapack.ztrsen(
                "N", "V", <bint *>&flags[p, 0], &n, &t[p, 0, 0], &n, &q[p, 0, 0], &n, &values[0],
                &count, &unused, &unused, &work, &one, &info
            )


def square_root(triangles, diagonals):
    """Return the triangular R with R R = T that have these diagonals."""
    result = _transposes(triangles, complex)
    cdef double complex[:, :, ::1] r = result
    cdef const double complex[:, :] values = diagonals
    cdef int n = r.shape[1], one = 1, p, i, j
    with nogil:
        for p in range(r.shape[0]):
            for j in range(1, n):  # (R[:j, :j] + R[j, j]) R[:j, j] = T[:j, j]
                for i in range(j):
                    r[p, i, i] = values[p, i] + values[p, j]
                blas.ztrsv("U", "N", "N", &j, &r[p, 0, 0], &n, &r[p, j, 0], &one)
            for i in range(n):
                r[p, i, i] = values[p, i]
    return result.swapaxes(1, 2)


def sylvester(triangles, sources):
    """Solve R Y + Y R^T = source for upper triangular R. This is far faster than ztrsyl."""
    result = _transposes(sources, complex)
    cdef double complex[:, :, ::1] y = result, r = _transposes(triangles, complex)
    cdef const double complex[:, :] values = triangles.diagonal(axis1=1, axis2=2)
    cdef double complex plus = 1, minus = -1
    cdef int n = r.shape[1], one = 1, p, i, j, later
    with nogil:
        for p in range(r.shape[0]):
            for j in range(n - 1, -1, -1):
                later = n - 1 - j
                if later:
                    blas.zgemv(
                        "N", &n, &later, &minus, &y[p, j + 1, 0], &n, &r[p, j + 1, j], &n, &plus,
                        &y[p, j, 0], &one
                    )
                for i in range(n):
                    r[p, i, i] = values[p, i] + values[p, j]
                blas.ztrsv("U", "N", "N", &n, &r[p, 0, 0], &n, &y[p, j, 0], &one)
    return result.swapaxes(1, 2)


cdef inline void gemv(
    char *trans, int rows, int columns, double weight, number *a, number *x, double kept, number *y
) noexcept nogil:
    cdef int one = 1
    cdef number alpha = weight, beta = kept
    if number is double:
        blas.dgemv(trans, &rows, &columns, &alpha, a, &rows, x, &one, &beta, y, &one)
    else:
        blas.zgemv(trans, &rows, &columns, &alpha, a, &rows, x, &one, &beta, y, &one)


cdef inline number conjugate(number x) noexcept nogil:
    if number is double:
        return x
    else:
        return x.conjugate()


cdef double project_out(number *basis, int n, int known, number *work) noexcept nogil:
    """Remove the vectors before `known` from that vector, and return its squared norm."""
    cdef number *vector = basis + n * known
    cdef int i
    cdef double total = 0
    gemv("C", n, known, 1, basis, vector, 0, work)
    gemv("N", n, known, -1, basis, work, 1, vector)
    for i in range(n):
        if number is double:
            total += vector[i] ** 2
        else:
            total += vector[i].real ** 2 + vector[i].imag ** 2
    return total


def isotropic_arnoldi(number[:, :, ::1] matrices, number[:, :, ::1] rows):
    """Arnoldi's process, kept orthogonal to the symplectic partner (-b*, a*) of each vector (a, b).

    On return the even `rows` are the vectors, and the odd ones their partners. On entry they hold
    generic vectors, which start the process, and restart it if its subspace closes.
    """
    cdef int n = matrices.shape[1], half = n // 2, p, i, j
    cdef number[::1] work = np.array(matrices[0, 0])
    cdef double before, after
    with nogil:
        for p in range(matrices.shape[0]):
            for j in range(0, n, 2):
                if j:
                    gemv("T", n, n, 1, &matrices[p, 0, 0], &rows[p, j - 2, 0], 0, &rows[p, j, 0])
                before = project_out(&rows[p, 0, 0], n, j, &work[0])
                after = project_out(&rows[p, 0, 0], n, j, &work[0])
                # If the second pass still halves the norm, the vector lay in the known subspace.
                if after <= before / 4:
                    for i in range(n):
                        rows[p, j, i] = rows[p, j + 1, i]
                    project_out(&rows[p, 0, 0], n, j, &work[0])
                    after = project_out(&rows[p, 0, 0], n, j, &work[0])
                after = 1 / sqrt(after)
                for i in range(n):
                    rows[p, j, i] = rows[p, j, i] * after
                for i in range(half):
                    rows[p, j + 1, i] = -conjugate(rows[p, j, half + i])
                    rows[p, j + 1, half + i] = conjugate(rows[p, j, i])
