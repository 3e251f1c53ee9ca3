"""The half-size Krylov basis that `halving` needs."""

from libc.math cimport sqrt

import numpy as np

from scipy.linalg cimport cython_blas as blas

ctypedef fused number:
    double
    double complex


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
