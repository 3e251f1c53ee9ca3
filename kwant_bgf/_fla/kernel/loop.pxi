# The loop over sets of blocks and over energies. It runs without the GIL.

from libc.stdlib cimport calloc, free

import numpy as np

from kwant_bgf._common import solution, tolerances

cdef double TOLERANCE = tolerances.TOLERANCE, ZERO = tolerances.ZERO, SAFETY = tolerances.SAFETY
cdef double NEAR_CIRCLE = tolerances.NEAR_CIRCLE, SMALL_ROOT = tolerances.SMALL_ROOT
cdef double CONVERGED = tolerances.CONVERGED, SHARP = tolerances.SHARP, LARGE = tolerances.LARGE
cdef double NO_DIGIT = tolerances.NO_DIGIT, ROUNDING = tolerances.ROUNDING, NODE = tolerances.NODE
cdef unsigned char GOOD = solution.GOOD, INACCURATE = solution.INACCURATE

include "lanes.pxi"
include "roots.pxi"
include "residues.pxi"
include "dyson.pxi"
include "boundary.pxi"

lanes = LANES

cdef enum:
    SELFENERGY, GREEN, TRACE, MODES

cdef int LARGE_CELL = 13  # From here on the bounds on the error are loose, and `refine` pays.

cdef dict QUANTITIES = {"selfenergy": SELFENERGY, "green": GREEN, "trace": TRACE, "modes": MODES}

include "memory.pxi"
include "results.pxi"


cdef class Loop:
    """Solves the sets that `cells.Cells` describes, given a determinant and an adjugate."""

    cdef const double complex[:, :, :, ::1] cells, completion
    cdef const double complex[::1] probe
    cdef const int[:, ::1] degrees, passive
    cdef const int[::1] dyson_steps
    cdef const double[::1] shift, scale
    cdef const double[:, ::1] norms
    cdef const double complex[:, ::1] generic
    cdef readonly int size, reach, n, copies
    cdef int room  # The numbers that a subclass needs in `Memory.adjugate`.

    cdef describe(self, cells):
        (
            self.cells, self.completion, self.probe, self.generic, self.degrees, self.passive,
            self.dyson_steps, self.shift, self.scale, self.norms, self.size, self.copies,
        ) = cells
        self.n = self.cells.shape[2]
        self.reach = self.n // self.size

    cdef void determinant(self, Memory *m, Py_ssize_t s, Complex energy) noexcept nogil:
        """Put the energy into det(E, z), which leaves P and dP/dE."""

    cdef void vectors(self, Memory *m, Py_ssize_t s, int copy, bint outer) noexcept nogil:
        """Find a column of each retarded root's residue, or a row of each other root's.

        They go into the first cell of X and of Y, and need no normalisation.
        """

    cdef void begin_set(self, Memory *m, Py_ssize_t s) noexcept nogil:
        cdef int n = self.n, i, j, k
        cdef Complex *cells[3]
        cells[:] = [m.cell.v, m.cell.h, m.cell.w]
        m.cell.n, m.cell.orbitals, m.work.edge = n, self.size, less(1.0, 0.0)
        m.cell.v_norm, m.cell.h_norm = self.norms[s, 0], self.norms[s, 1]
        m.cell.w_norm, m.cell.generic = self.norms[s, 2], &self.generic[0, 0]
        m.roots.inner, m.roots.count = self.degrees[s, 0], self.degrees[s, 0] + self.degrees[s, 1]
        m.work.columns = self.degrees[s, 0] * self.copies
        m.work.rows = self.degrees[s, 1] * self.copies
        for i in range(n):
            m.cell.probed[3 * n + i] = load(&self.probe[i])
            for k in range(3):
                m.cell.probed[k * n + i] = zero()
                for j in range(n):
                    cells[k][i * n + j] = load(&self.cells[s, k, i, j])
                    m.cell.probed[k * n + i] = add_product(
                        m.cell.probed[k * n + i], cells[k][i * n + j], load(&self.probe[j])
                    )
        self.complete(m, s)

    cdef void complete(self, Memory *m, Py_ssize_t s) noexcept nogil:
        """Put in the vectors for the roots at zero and at infinity."""
        cdef int n = self.n, i, j
        for i in range(n):
            for j in range(m.work.columns, n):
                m.work.x[i * n + j] = load(&self.completion[s, 0, i, j])
                m.work.z[j] = zero()
            for j in range(m.work.rows, n):
                m.work.y[j * n + i] = load(&self.completion[s, 1, j, i])
                m.work.w[j] = zero()

    cdef void all_vectors(self, Memory *m, Py_ssize_t s) noexcept nogil:
        cdef int n = self.n, size = self.size, copies = self.copies, i, copy
        cdef Work *work = &m.work
        cdef Complex *outer = m.roots.z + m.roots.inner
        for copy in range(copies):
            for i in range(m.roots.inner):
                work.small_z[i * copies + copy] = m.roots.z[i]
            for i in range(m.roots.count - m.roots.inner):
                work.small_w[i * copies + copy] = reciprocal(outer[i])
            self.vectors(m, s, copy, False)
            self.vectors(m, s, copy, True)
        for i in range(work.columns):
            work.z[i] = bloch_wave(&work.x[i], n, size, self.reach, work.small_z[i])
        for i in range(work.rows):
            work.w[i] = bloch_wave(&work.y[i * n], 1, size, self.reach, work.small_w[i])

    cdef Mask drop_small_roots(self, Memory *m) noexcept nogil:
        """Replace the vectors of the fastest decaying waves; return the lanes that had some."""
        cdef int n = self.n, i, j
        cdef Mask column, row, found = less(1.0, 0.0)
        for i in range(n):
            column = less(square(m.work.z[i]), SMALL_ROOT**2)
            row = less(square(m.work.w[i]), SMALL_ROOT**2)
            found = found | column | row
            m.work.z[i] = choose(column, zero(), m.work.z[i])
            m.work.w[i] = choose(row, zero(), m.work.w[i])
            for j in range(n):
                m.work.x[j * n + i] = choose(column, load(&self.generic[j, i]), m.work.x[j * n + i])
                m.work.y[i * n + j] = choose(row, load(&self.generic[i, j]), m.work.y[i * n + j])
        return found

    cdef Real finish(
        self, Memory *m, Complex energy, int quantity, int dyson_steps, Mask gapped
    ) noexcept nogil:
        """Find the quantity from the residues, and return its error."""
        cdef bint of_green = quantity == GREEN or quantity == TRACE
        cdef Errors errors = boundary(&m.cell, &m.work, energy, of_green, dyson_steps)
        cdef Real total = errors.second_order + errors.rounding
        if quantity == MODES:  # The waves get no Newton step, and degenerate ones no basis.
            total = total + SAFETY * errors.first_order + (INFINITY if self.copies > 1 else 0)
        if some(gapped):  # kwant would count the rounding errors of Im Sigma as open channels.
            make_hermitian(m.work.green if of_green else m.work.sigma, self.n, gapped)
        return pick(less(total, INFINITY), total, INFINITY)

    cdef Real on_edge(
        self, Memory *m, Py_ssize_t s, Complex energy, int quantity, Mask real
    ) noexcept nogil:
        """Solve the lanes that lie on a band edge, and return their error; others get zero.

        The error is no more than rounding the input causes if the waves solve their equation to
        rounding, and nothing has a pole there.
        """
        cdef Real size = m.cell.v_norm + m.cell.h_norm + root(square(energy)) + m.cell.w_norm
        cdef Mask exact = merge_at_edge(&m.roots, size)
        if not some(exact):
            return 0.0
        m.work.edge = exact
        self.all_vectors(m, s)
        self.finish(m, energy, quantity, 0, real)
        m.work.edge = less(1.0, 0.0)
        cdef Real growth = larger(
            frobenius(m.work.x_inverse, self.n), m.cell.v_norm * frobenius(m.work.green, self.n)
        )
        exact = exact & less(root(m.work.residual), 6.0 * DBL_EPSILON * size)
        exact = exact & less(growth, LARGE**2)
        return pick(exact, 32.0 * growth * root(DBL_EPSILON * size / m.cell.v_norm), 0.0)

    cdef void run_set(
        self, Memory *m, Py_ssize_t s, const double complex[::1] energies, int quantity,
        double tolerance, double complex[:, :, ::1] values, double[:, ::1] error,
        unsigned char[:, ::1] status
    ) noexcept nogil:
        cdef Complex given = zero(), energy, previous = zero()
        cdef Mask warm = less(1.0, 0.0), everywhere = less(0.0, 1.0)
        cdef Mask below, passive, sure, real, gapped, again, good
        cdef Real total, second
        cdef Py_ssize_t start = 0, count = energies.shape[0]
        cdef int i, lane, used, failures = 0
        cdef double scale = self.scale[s]
        cdef bint hermitian = self.passive[s, 0] and self.passive[s, 1]
        cdef bint large = self.n >= LARGE_CELL and quantity != MODES
        cdef int dyson_steps = 8 if large else self.n + 12
        cdef Batch batch
        self.begin_set(m, s)
        cdef bint interpolated = m.roots.nodes != NULL
        batch.quantity, batch.scale, batch.goal = quantity, scale, tolerance
        if interpolated and quantity == SELFENERGY:  # The bulk and the depths amplify its errors.
            batch.goal = tolerance / LARGE
        while start < count and failures < 2:
            used = min(LANES, count - start)
            for lane in range(LANES):
                put(&given.re, lane, energies[start + min(lane, used - 1)].real)
                put(&given.im, lane, energies[start + min(lane, used - 1)].imag)
            energy = Complex(given.re - self.shift[s], given.im) * (1.0 / scale)
            below = less(given.im, 0.0)
            passive = less(0.5, pick(below, self.passive[s, 1], self.passive[s, 0]))

            self.determinant(m, s, energy)
            warm = find_roots(&m.roots, warm, energy - previous, used)
            previous = energy
            sure = warm & choose_retarded(&m.roots, pick(below, -1.0, 1.0), passive)
            gapped = real = less(0.5, hermitian) & invert(below | less(0.0, given.im))
            for i in range(m.roots.inner):
                gapped = gapped & invert(propagates(&m.roots, i))
            batch.energy, batch.gapped = energy, gapped
            batch.used, batch.out = used, &values[s, start, 0]
            self.all_vectors(m, s)
            if interpolated and large:
                selfenergy(&m.cell, &m.work, energy, self.size)
                total = INFINITY
            else:
                total = self.finish(m, energy, quantity, self.dyson_steps[s], gapped)
                total = pick(sure, total, INFINITY)
                store_lanes(m, &batch, everywhere)
            if large:
                total = refined(m, &batch, sure, total)

            again = sure & passive & less(TOLERANCE, total)
            if some(again):
                if some(again & self.drop_small_roots(m)):
                    second = self.finish(m, energy, quantity, dyson_steps, gapped)
                    total = keep_better(m, &batch, again, total, second)
                    if large:
                        total = refined(m, &batch, again, total)
                self.complete(m, s)
            good = less(total, tolerance)
            again = passive & less(TOLERANCE, total)
            if some(again) and quantity != MODES and not self.dyson_steps[s]:
                second = self.on_edge(m, s, energy, quantity, real)
                again = again & less(0.0, second)
                if some(again):
                    store_lanes(m, &batch, again)
                    total, good = pick(again, second, total), good | again
            for lane in range(used):
                error[s, start + lane] = get(total, lane)
                status[s, start + lane] = GOOD if is_set(good, lane) else INACCURATE
            start += used
            if interpolated:  # Further energies are further from the nodes.
                failures = 0 if some(good) else failures + 1

    def run(
        self, const double complex[::1] energies, str quantity, double tolerance,
        double complex[:, :, ::1] values, double[:, ::1] error, unsigned char[:, ::1] status
    ):
        """Fill in the values, of shape (sets, energies, entries), their errors and their status.

        The error is relative, and infinite where FLA gave up. "modes" takes one energy, fills in
        Sigma, and returns the waves, of shape (sets, n + 1, 2n), with zeros in the unused columns.
        Interpolation stops early, and leaves the rest untouched, once all of many energies fail.
        """
        cdef int n = self.n, what = QUANTITIES[quantity]
        cdef Py_ssize_t s, sets = self.cells.shape[0]
        waves = np.zeros((sets, n + 1, 2 * n), complex) if what == MODES else None
        cdef double complex[:, :, ::1] waves_view = waves
        cdef Memory memory
        cdef size_t numbers = lay_out(&memory, NULL, n, self.room)
        cdef char *block = <char *>calloc(numbers * sizeof(Complex) + 64, 1)
        if block == NULL:
            raise MemoryError
        with nogil:
            lay_out(&memory, <Complex *>(block + 64 - <size_t>block % 64), n, self.room)
            for s in range(sets):
                self.run_set(&memory, s, energies, what, tolerance, values, error, status)
                if what == MODES:
                    store_waves(&memory, waves_view[s])
            free(block)
        return waves


include "coefficients.pxi"
include "interpolation.pxi"
