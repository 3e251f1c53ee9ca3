"""Solves and products that skip the zeros of a lattice's matrices, and stay real where they can."""

import numpy as np

from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

ctypedef double complex complex128

ctypedef fused number:
    double
    complex128


cdef inline void add(int n, number factor, const number *x, number *y) noexcept nogil:
    cdef int one = 1
    if number is double:
        blas.daxpy(&n, &factor, <double *>x, &one, y, &one)
    else:
        blas.zaxpy(&n, &factor, <double complex *>x, &one, y, &one)


cdef inline void subtract_product(
    int m, int n, int inner, number *x, number *t, int stride, number *out
) noexcept nogil:
    cdef number plus = 1, minus = -1
    if number is double:
        blas.dgemm("N", "N", &m, &n, &inner, &minus, x, &m, t, &stride, &plus, out, &m)
    else:
        blas.zgemm("N", "N", &m, &n, &inner, &minus, x, &m, t, &stride, &plus, out, &m)


cdef bint is_sparse(const number *a, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i, count = 0
    for i in range(size):
        count += a[i] != 0
        if 12 * count > size:
            return False
    return True


cdef void substitute(bint upper, int rows, int n, number *t, int stride, number *x) noexcept nogil:
    """X = X T^-1, for the upper triangle of T or for its lower one with a unit diagonal."""
    cdef number factor
    cdef int step, i, j
    for step in range(n):
        j = step if upper else n - 1 - step
        for i in range(0 if upper else j + 1, j if upper else n):
            if t[j * stride + i] != 0:
                factor = -t[j * stride + i]
                add(rows, factor, x + i * rows, x + j * rows)
        if upper:
            factor = 1 / t[j * (stride + 1)]
            for i in range(rows):
                x[j * rows + i] = x[j * rows + i] * factor


cdef void divide(bint upper, int rows, int n, number *t, int stride, number *x) noexcept nogil:
    """The same for a dense T, with most of the work in matrix products."""
    cdef int first = (n // 2 + 3) // 4 * 4, second = n - first
    if n <= 8:
        substitute(upper, rows, n, t, stride, x)
    elif upper:
        divide(upper, rows, first, t, stride, x)
        subtract_product(rows, second, first, x, t + first * stride, stride, x + first * rows)
        divide(upper, rows, second, t + first * (stride + 1), stride, x + first * rows)
    else:
        divide(upper, rows, second, t + first * (stride + 1), stride, x + first * rows)
        subtract_product(rows, first, second, x + first * rows, t + first, stride, x)
        divide(upper, rows, first, t, stride, x)


cdef int solve_in_place(number[:, ::1] lu, number[:, ::1] x, int[::1] pivots) noexcept nogil:
    """LAPACK sees the transposes of these arrays, so this finds X^T = sources^T (P L U)^-1."""
    cdef int n = lu.shape[0], rows = x.shape[1], info, i, j
    if number is double:
        lapack.dgetrf(&n, &n, &lu[0, 0], &n, &pivots[0], &info)
    else:
        lapack.zgetrf(&n, &n, &lu[0, 0], &n, &pivots[0], &info)
    if info:
        return info
    if is_sparse(&lu[0, 0], n * n):
        substitute(True, rows, n, &lu[0, 0], n, &x[0, 0])
        substitute(False, rows, n, &lu[0, 0], n, &x[0, 0])
    else:
        divide(True, rows, n, &lu[0, 0], n, &x[0, 0])
        divide(False, rows, n, &lu[0, 0], n, &x[0, 0])
    for i in range(n - 1, -1, -1):
        if pivots[i] - 1 != i:
            for j in range(rows):
                x[i, j], x[pivots[i] - 1, j] = x[pivots[i] - 1, j], x[i, j]
    return 0


def solve(matrix, sources):
    """matrix^-1 sources. For many sources it is up to twice as fast as LAPACK's gesv."""
    kind = np.result_type(matrix, sources, float)
    lu, result = np.array(matrix, kind, order="C"), np.array(sources, kind, order="C")
    if not result.size:
        return result
    cdef int[::1] pivots = np.empty(len(lu), np.intc)
    cdef double[:, ::1] real_lu, real_x
    cdef complex128[:, ::1] complex_lu, complex_x
    cdef int info
    if kind == float:
        real_lu, real_x = lu, result
        with nogil:
            info = solve_in_place(real_lu, real_x, pivots)
    else:
        complex_lu, complex_x = lu, result
        with nogil:
            info = solve_in_place(complex_lu, complex_x, pivots)
    if info:
        raise np.linalg.LinAlgError("Singular matrix")
    return result


cdef void gather(const number[:, :] left, const number[:, ::1] right, number[:, ::1] out) noexcept:
    cdef int i, k
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k] != 0:
                add(right.shape[1], left[i, k], &right[k, 0], &out[i, 0])


def times(left, right):
    """left @ right, cheaply if `left` is sparse, or real while `right` is complex."""
    if left.shape[1] < 24 or not right.size or left.itemsize > right.itemsize:
        return left @ right
    kind, right = right.dtype, np.ascontiguousarray(right).view(left.dtype)
    if 12 * np.count_nonzero(left[:2]) > left[:2].size or 12 * np.count_nonzero(left) > left.size:
        return (left @ right).view(kind)
    result = np.zeros((len(left), right.shape[1]), left.dtype)
    if left.dtype == float:
        gather[double](left, right, result)
    else:
        gather[complex128](left, right, result)
    return result.view(kind)
