"""Grow a half space by one small cell at a time, without the GIL.

With hoppings of range m, the cells that are already eliminated put a self-energy Sigma on the m
cells in front of them. Eliminating the nearest of those, c, is one step of Dyson's equation:

    g = -(H_cc + Sigma_cc)^-1,        Sigma_ij += (H_ic + Sigma_ic) g (H_cj + Sigma_cj).

H stands for H - E S, and i and j run over the m cells in front of c. So each step inverts only an
N x N matrix, where a step on the enlarged cell inverts one of mN x mN.
"""

from libc.math cimport INFINITY, fabs, pow
from libc.string cimport memcpy, memset

import numpy as np

from scipy.linalg cimport cython_blas as blas
from scipy.linalg cimport cython_lapack as lapack

ctypedef double complex number

cdef int WORK = 64  # For each row, the workspace that LAPACK's blocked inverse wants.


cdef void multiply(
    number *a, number *b, number *out, int rows, int inner, int columns, number kept
) noexcept nogil:
    """out = a b + kept out, for contiguous row-major matrices."""
    cdef number one = 1
    # BLAS is column-major and sees the transposes, so it is asked for b^T a^T.
    blas.zgemm(
        "N", "N", &columns, &rows, &inner, &one, b, &columns, a, &inner, &kept, out, &columns
    )


cdef class HalfSpace:
    """The workspace for Sigma on the m cells in front of a stretch, each of `size` orbitals.

    Cell m - 1 is the nearest to the stretch. Sigma is stored as a ring, so that a step need not
    move it: after `added` steps, cell i has the block row and column (i - added) % m, its *slot*.
    """

    # `into` is H_ic + Sigma_ic, `out_of` is H_cj + Sigma_cj, and `transfer` is g times `out_of`.
    # `outermost` is the Sigma_cc of the previous step.
    cdef number[:, ::1] into, out_of, transfer, green, outermost
    cdef number[::1] work
    cdef int[::1] pivots
    cdef int m, size, n

    def __init__(self, int m, int size):
        self.m, self.size, self.n = m, size, m * size
        self.into = np.empty((self.n, size), complex)
        self.out_of, self.transfer = np.empty((2, size, self.n), complex)
        self.green, self.outermost = np.empty((2, size, size), complex)
        self.work, self.pivots = np.empty(WORK * size, complex), np.empty(size, np.intc)

    cdef double add(self, const number[:, :, ::1] blocks, number *sigma, int added) noexcept nogil:
        """Eliminate the nearest cell. Return the relative change of Sigma_cc since the last step.

        The change is infinite in the first step, and where g does not exist.
        """
        cdef int m = self.m, size = self.size, n = self.n, cell, slot, i, j, info
        cdef int room = WORK * size
        cdef int nearest = (m - 1 - added % m) * size
        cdef double change = 0, largest = 0
        cdef number entry
        for i in range(size):
            for j in range(size):
                entry = sigma[(nearest + i) * n + nearest + j]
                self.green[i, j] = -blocks[m, i, j] - entry
                change += fabs(entry.real - self.outermost[i, j].real)
                change += fabs(entry.imag - self.outermost[i, j].imag)
                largest += fabs(entry.real) + fabs(entry.imag)
                self.outermost[i, j], sigma[(nearest + i) * n + nearest + j] = entry, 0
        for cell in range(m):  # The cell that comes into reach takes over the nearest one's slot.
            slot = (nearest + cell * size) % n
            for i in range(size):
                for j in range(size):
                    entry = sigma[(slot + i) * n + nearest + j]
                    self.into[slot + i, j] = blocks[2 * m - cell, i, j] + entry
                    entry = sigma[(nearest + i) * n + slot + j]
                    self.out_of[i, slot + j] = blocks[cell, i, j] + entry
                memset(&sigma[(slot + i) * n + nearest], 0, size * sizeof(number))
                memset(&sigma[(nearest + i) * n + slot], 0, size * sizeof(number))
        lapack.zgetrf(&size, &size, &self.green[0, 0], &size, &self.pivots[0], &info)
        lapack.zgetri(&size, &self.green[0, 0], &size, &self.pivots[0], &self.work[0], &room, &info)
        multiply(&self.green[0, 0], &self.out_of[0, 0], &self.transfer[0, 0], size, size, n, 0)
        multiply(&self.into[0, 0], &self.transfer[0, 0], sigma, n, size, n, 1)
        return change / largest if added and not info else INFINITY

    def grow(self, const number[:, :, :, ::1] blocks, double tolerance, int most):
        """Return Sigma for each set, shape (sets, mN, mN), and the number of cells that it took.

        `blocks` has the shape (sets, 2m + 1, N, N). A set is done once a step changes Sigma_cc by
        less than `tolerance`. One that would take more than `most` cells gets zeros for both.
        """
        cdef int m = self.m, size = self.size, n = self.n, added, i, turn
        cdef Py_ssize_t s
        cdef double change, before
        result = np.zeros((len(blocks), n, n), complex), np.zeros(len(blocks), np.intc)
        cdef number[:, :, ::1] sigma = result[0]
        cdef number[:, ::1] ring = np.empty((n, n), complex)
        cdef int[::1] counts = result[1]
        with nogil:
            for s in range(blocks.shape[0]):
                memset(&ring[0, 0], 0, n * n * sizeof(number))
                before = INFINITY
                for added in range(most):
                    change = self.add(blocks[s], &ring[0, 0], added)
                    if change < tolerance and added >= m:
                        counts[s], turn = added + 1, (added + 1) % m * size
                        # Turn the ring back to the order of the cells. A number has 16 bytes.
                        for i in range(n):
                            memcpy(&sigma[s, (i + turn) % n, turn], &ring[i, 0], 16 * (n - turn))
                            memcpy(&sigma[s, (i + turn) % n, 0], &ring[i, 0] + n - turn, 16 * turn)
                        break
                    # Give up early if the decay over the last four cells is too slow to get there.
                    # The change oscillates, so allow for twice the cells that are left.
                    if added % 4 == 3:
                        if not change * pow(change / before, (most - added) / 2.0) < tolerance:
                            break
                        before = change
        return result
