"""Turn the kernel's waves and self-energy into modes, and check the currents between them.

This is compiled since for a small lead NumPy's overhead would be most of a call to `modes`.
"""

from libc.math cimport INFINITY, fabs, sqrt

import numpy as np

# The currents between the modes have the error EPS |Sigma|^2. Beyond this square, it is 2e-11.
cdef double BESIDE_POLE = 1e5

ctypedef double complex number


cdef inline double square(number x) noexcept nogil:
    return x.real * x.real + x.imag * x.imag


cdef inline number dot(const number *a, const number *b, int n) noexcept nogil:
    cdef number total = 0
    cdef int i
    for i in range(n):
        total = total + a[i].conjugate() * b[i]
    return total


cdef void apply(const number[:, ::1] matrix, const number *x, number *out, int rows) noexcept nogil:
    cdef int i, j
    for i in range(rows):
        out[i] = 0
        for j in range(matrix.shape[1]):
            out[i] = out[i] + matrix[i, j] * x[j]


cdef void orthogonal_unit(number[:, ::1] rows, int known, int n) noexcept nogil:
    """Make rows[known] a unit vector orthogonal to the orthonormal rows before it."""
    cdef number overlap
    cdef int i, j, _
    for _ in range(2):
        for i in range(known):
            overlap = dot(&rows[i, 0], &rows[known, 0], n)
            for j in range(n):
                rows[known, j] = rows[known, j] - overlap * rows[i, j]
    overlap = 1 / sqrt(dot(&rows[known, 0], &rows[known, 0], n).real)
    for j in range(n):
        rows[known, j] = rows[known, j] * overlap


cdef void extend_basis(number[:, ::1] rows, int known, int n) noexcept nogil:
    """Add to the orthonormal rows the axis that they cover least."""
    cdef double covered, least = INFINITY
    cdef int i, j, axis = 0
    for j in range(n):
        covered = 0
        for i in range(known):
            covered += square(rows[i, j])
        if covered < least:
            least, axis = covered, j
    for j in range(n):
        rows[known, j] = j == axis
    orthogonal_unit(rows, known, n)


cdef double current_defect(
    number[:, ::1] before, number[:, ::1] after, int count, int rank
) noexcept nogil:
    """How far the currents are from -1 in, +1 out, and none else: the error of S's unitarity."""
    cdef double total = 0
    cdef number current
    cdef int i, j
    for i in range(rank + count):
        for j in range(i + 1):
            current = dot(&before[i, 0], &after[j, 0], rank)
            current = current - dot(&after[i, 0], &before[j, 0], rank)
            if i == j and i < 2 * count:
                current = current - (1j if i < count else -1j)
            total += square(current)
    return sqrt(total)


def normalised_waves(
    const number[:, :, ::1] sigma, const number[:, :, ::1] waves, const number[:, :, ::1] frame,
    const number[:, :, ::1] frame_w, const Py_ssize_t[::1] ranks, const double[::1] slowest
):
    """Return (vectors, velocities, roots, counts, defects) for S points.

    The points run through some sets of blocks, and within each through the same energies.
    The last four arguments have one entry for each set.

    `frame` is u^H, with u the right singular vectors of V, and `frame_w` is u^H W. `sigma` is
    u^H Sigma u, and `waves` comes from the kernel. vectors[0], [1] and [2], of shape (S, 2n, n),
    hold in rows u^H psi[-1], u^H W psi[0] and psi[-1] of each point's incoming, outgoing and
    decaying modes. A wave below a set's `slowest` speed may be a flat band's rounding error.
    """
    cdef Py_ssize_t s, own, points = sigma.shape[0], energies = points // frame.shape[0]
    cdef int n = sigma.shape[1], rank, count, incoming, i, j, k
    result = (
        np.zeros((3, points, 2 * n, n), complex), np.zeros((points, 2 * n)),
        np.zeros((points, 2 * n), complex), np.zeros(points, np.intp), np.empty(points),
    )
    cdef number[:, :, :, ::1] vectors = result[0]
    cdef double[:, ::1] velocities = result[1]
    cdef number[:, ::1] roots = result[2], basis = np.empty((n, n), complex), before, after, psi
    cdef Py_ssize_t[::1] counts = result[3]
    cdef double[::1] defects = result[4]
    cdef double scale
    cdef number term
    for s in range(points):
        own = s // energies
        before, after, psi, rank = vectors[0, s], vectors[1, s], vectors[2, s], ranks[own]
        k = incoming = 0
        for i in range(2 * n):
            if waves[s, n, i] == 0:
                continue
            incoming += i < n
            roots[s, k] = waves[s, n, i]
            for j in range(n):
                psi[k, j] = waves[s, j, i]
            apply(frame[own], &psi[k, 0], &before[k, 0], rank)
            apply(frame_w[own], &psi[k, 0], &after[k, 0], rank)
            velocities[s, k] = -2 * (roots[s, k] * dot(&before[k, 0], &after[k, 0], rank)).imag
            scale = 1 / sqrt(fabs(velocities[s, k]))
            for j in range(n):
                before[k, j] = before[k, j] * scale
                after[k, j] = after[k, j] * scale * roots[s, k]
                psi[k, j] = psi[k, j] * scale
            k += 1
        count = k - incoming
        if count != incoming or count > rank:
            defects[s] = INFINITY
            continue
        # A decaying solution has no current with an outgoing wave a, so it is orthogonal to
        # (Sigma - Sigma^H) a.
        for k in range(rank):
            if k < count:
                for i in range(rank):
                    basis[k, i] = after[count + k, i]
                    for j in range(rank):
                        term = sigma[s, j, i].conjugate() * before[count + k, j]
                        basis[k, i] = basis[k, i] - term
                orthogonal_unit(basis, k, rank)
            else:
                extend_basis(basis, k, rank)
                for i in range(rank):
                    before[count + k, i] = basis[k, i]
                apply(sigma[s], &before[count + k, 0], &after[count + k, 0], rank)
        counts[s], defects[s] = count, current_defect(before, after, count, rank)
        for k in range(2 * count):
            if fabs(velocities[s, k]) < slowest[own]:
                defects[s] = INFINITY
        for i in range(rank):
            if square(sigma[s, i, i]) > BESIDE_POLE:
                defects[s] = INFINITY
    return result
