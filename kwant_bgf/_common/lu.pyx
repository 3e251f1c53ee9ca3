"""Solve and invert stacks (P, n, n) of large complex matrices, in place and without the GIL.

NumPy first copies each matrix into LAPACK's order, which takes a third of its time. LAPACK sees a
matrix that is stored row by row as its transpose. So these solve the transposed equation,

    X^T A^T = B^T,        A^T = P L U.

Where a matrix is singular, the result is NaN.
"""

from libc.math cimport NAN

import numpy as np

from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack


def solve(double complex[:, :, ::1] a, double complex[:, :, ::1] b):
    """Replace b by a^-1 b. This overwrites a."""
    cdef int n = a.shape[1], k = b.shape[2], step = 1, p, i, info
    cdef int[::1] pivots = np.empty(n, np.intc)
    cdef double complex one = 1
    with nogil:
        for p in range(a.shape[0]):
            lapack.zgetrf(&n, &n, &a[p, 0, 0], &n, &pivots[0], &info)
            if info:
                b[p, :, :] = NAN * (1 + 1j)
                continue
            blas.ztrsm("R", "U", "N", "N", &k, &n, &one, &a[p, 0, 0], &n, &b[p, 0, 0], &k)
            blas.ztrsm("R", "L", "N", "U", &k, &n, &one, &a[p, 0, 0], &n, &b[p, 0, 0], &k)
            for i in range(n - 1, -1, -1):  # Undo the exchanges P, which LAPACK counts from one.
                blas.zswap(&k, &b[p, i, 0], &step, &b[p, pivots[i] - 1, 0], &step)


def invert(double complex[:, :, ::1] a):
    """Replace a by its inverse."""
    cdef int n = a.shape[1], room = 64 * n, p, info
    cdef int[::1] pivots = np.empty(n, np.intc)
    cdef double complex[::1] work = np.empty(room, complex)
    with nogil:
        for p in range(a.shape[0]):
            lapack.zgetrf(&n, &n, &a[p, 0, 0], &n, &pivots[0], &info)
            if info:
                a[p, :, :] = NAN * (1 + 1j)
            else:
                lapack.zgetri(&n, &a[p, 0, 0], &n, &pivots[0], &work[0], &room, &info)
