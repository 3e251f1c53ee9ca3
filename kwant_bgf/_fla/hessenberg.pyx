"""Hessenberg forms of a whole stack in one call, without the GIL."""

import numpy as np

from scipy.linalg cimport cython_lapack as lapack


def reduce(matrices, start):
    """Return the transposes of (T, Q), with matrix = Q T Q^H and Q[:, 0] along `start`.

    Also return the factors c in ``start = c Q[:, 0]``. T holds anything below its subdiagonal.
    """
    cdef int n = matrices.shape[1] + 1, one = 1, size = 64 * n + 5000, info, i, j
    cdef Py_ssize_t s, count = len(matrices)
    # Reducing [[0, 0], [start, matrix]] leaves its first row and column alone, but for `start`.
    bordered = np.zeros((count, n, n), complex)
    bordered[:, 0, 1:], bordered[:, 1:, 1:] = start, matrices.swapaxes(1, 2)
    forms, factors = np.empty(matrices.shape, complex), np.empty(count, complex)
    cdef double complex[:, :, ::1] a = bordered, t = forms
    cdef double complex[::1] c = factors
    cdef double complex[::1] tau = np.empty(n, complex), work = np.empty(size, complex)
    with nogil:
        for s in range(count):
            lapack.zgehrd(&n, &one, &n, &a[s, 0, 0], &n, &tau[0], &work[0], &size, &info)
            c[s] = a[s, 0, 1]
            for i in range(1, n):
                for j in range(1, n):
                    t[s, i - 1, j - 1] = a[s, i, j]
            lapack.zunghr(&n, &one, &n, &a[s, 0, 0], &n, &tau[0], &work[0], &size, &info)
    return forms, bordered[:, 1:, 1:], factors
