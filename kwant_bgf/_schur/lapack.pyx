"""Operations on Schur forms that SciPy lacks, or runs without releasing the GIL."""

from libc.math cimport sqrt

import numpy as np

from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

ctypedef fused number:
    double
    double complex


def schur(matrix):
    """Return (T, Q) with matrix = Q T Q^H: the real Schur form if the matrix is real."""
    t = np.array(matrix, order="F")
    q, values = np.empty_like(t), np.empty(2 * len(t), t.dtype)
    cdef int n = len(t), size = 100 * n + 5000, unused, info
    work = np.empty(size, t.dtype)
    cdef double[::1, :] real_t, real_q
    cdef double[::1] real_values, real_work
    cdef double complex[::1, :] complex_t, complex_q
    cdef double complex[::1] complex_values, complex_work
    if t.dtype == float:
        real_t, real_q, real_values, real_work = t, q, values, work
        with nogil:
            lapack.dgees(
                "V", "N", NULL, &n, &real_t[0, 0], &n, &unused, &real_values[0], &real_values[n],
                &real_q[0, 0], &n, &real_work[0], &size, NULL, &info
            )
    else:
        complex_t, complex_q, complex_values, complex_work = t, q, values, work
        real_work = np.empty(n)
        with nogil:
            lapack.zgees(
                "V", "N", NULL, &n, &complex_t[0, 0], &n, &unused, &complex_values[0],
                &complex_q[0, 0], &n, &complex_work[0], &size, &real_work[0], NULL, &info
            )
    if info:
        raise np.linalg.LinAlgError("The Schur decomposition did not converge.")
    return t, q


def eigenvectors(double complex[::1, :] t, chosen):
    """Return the chosen eigenvectors of an upper triangular matrix, as columns."""
    cdef int[::1] flags = np.array(chosen, np.intc)
    cdef int n = t.shape[0], count = np.count_nonzero(chosen), one = 1, found, info
    result = np.zeros((n, count), complex, order="F")
    cdef double complex[::1, :] vectors = result
    cdef double complex[::1] work = np.empty(2 * n, complex)
    cdef double[::1] real_work = np.empty(n)
    if count:
        with nogil:
            lapack.ztrevc(
                "R", "S", <bint *>&flags[0], &n, &t[0, 0], &n, NULL, &one, &vectors[0, 0], &n,
                &count, &found, &work[0], &real_work[0], &info
            )
    return result


def reorder(double complex[::1, :] t, double complex[::1, :] q, chosen):
    """Move the chosen eigenvalues of a complex Schur form to the front, in place."""
    cdef int[::1] flags = np.array(chosen, np.intc)
    cdef int n = t.shape[0], one = 1, count, info
    cdef double complex[::1] values = np.empty(n, complex)
    cdef double complex work
    cdef double unused
    with nogil:
        lapack.ztrsen(
            "N", "V", <bint *>&flags[0], &n, &t[0, 0], &n, &q[0, 0], &n, &values[0], &count,
            &unused, &unused, &work, &one, &info
        )


def square_root(t, diagonal):
    """Return the triangular R with R R = T that has this diagonal."""
    result = np.array(t, complex, order="F")
    cdef double complex[::1, :] r = result
    cdef const double complex[::1] values = diagonal
    cdef int n = r.shape[0], one = 1, i, j
    with nogil:
        for j in range(1, n):  # (R[:j, :j] + R[j, j]) R[:j, j] = T[:j, j]
            for i in range(j):
                r[i, i] = values[i] + values[j]
            blas.ztrsv("U", "N", "N", &j, &r[0, 0], &n, &r[0, j], &one)
    np.fill_diagonal(result, diagonal)
    return result


def sylvester(triangle, source):
    """Solve R Y + Y R^T = source for an upper triangular R. This is far faster than ztrsyl."""
    result = np.array(source, complex, order="F")
    cdef double complex[::1, :] y = result, r = np.array(triangle, complex, order="F")
    cdef const double complex[::1] values = triangle.diagonal().copy()
    cdef double complex plus = 1, minus = -1
    cdef int n = r.shape[0], one = 1, i, j, later
    with nogil:
        for j in range(n - 1, -1, -1):
            later = n - 1 - j
            if later:
                blas.zgemv(
                    "N", &n, &later, &minus, &y[0, j + 1], &n, &r[j, j + 1], &n, &plus, &y[0, j],
                    &one
                )
            for i in range(n):
                r[i, i] = values[i] + values[j]
            blas.ztrsv("U", "N", "N", &n, &r[0, 0], &n, &y[0, j], &one)
    return result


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


cdef double project_out(number[::1, :] basis, int known, number *work) noexcept nogil:
    """Remove the columns before `known` from that column, and return its squared norm."""
    cdef int n = basis.shape[0], i
    cdef double total = 0
    gemv("C", n, known, 1, &basis[0, 0], &basis[0, known], 0, work)
    gemv("N", n, known, -1, &basis[0, 0], work, 1, &basis[0, known])
    for i in range(n):
        if number is double:
            total += basis[i, known] ** 2
        else:
            total += basis[i, known].real ** 2 + basis[i, known].imag ** 2
    return total


def isotropic_arnoldi(number[:, ::1] matrix, number[::1, :] basis):
    """Arnoldi's process, kept orthogonal to the symplectic partner (-b*, a*) of each vector (a, b).

    On return the even columns of `basis` are the vectors, and the odd ones their partners. On
    entry it holds generic vectors, which start the process, and restart it if its subspace closes.
    """
    cdef int n = matrix.shape[0], half = n // 2, i, j
    cdef number[:, ::1] work = np.array(matrix[:2])
    cdef double before, after
    with nogil:
        for j in range(0, n, 2):
            if j:
                gemv("T", n, n, 1, &matrix[0, 0], &basis[0, j - 2], 0, &basis[0, j])
            before = project_out(basis, j, &work[0, 0])
            after = project_out(basis, j, &work[0, 0])
            if after <= before / 4:
                for i in range(n):
                    basis[i, j] = basis[i, j + 1]
                project_out(basis, j, &work[0, 0])
                after = project_out(basis, j, &work[0, 0])
            after = 1 / sqrt(after)
            for i in range(n):
                basis[i, j] = basis[i, j] * after
            for i in range(half):
                basis[i, j + 1] = -conjugate(basis[half + i, j])
                basis[half + i, j + 1] = conjugate(basis[i, j])
