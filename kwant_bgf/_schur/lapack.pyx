"""Operations on Schur forms that SciPy lacks, or runs without releasing the GIL."""

import numpy as np

from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack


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
