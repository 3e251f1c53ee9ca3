# The loop over sets of blocks and over energies. It runs without the GIL.

from libc.stdlib cimport calloc, free

import numpy as np

from kwant_bgf._common import solution, tolerances

cdef double TOLERANCE = tolerances.TOLERANCE, ZERO = tolerances.ZERO, SAFETY = tolerances.SAFETY
cdef double NEAR_CIRCLE = tolerances.NEAR_CIRCLE, SMALL_ROOT = tolerances.SMALL_ROOT
cdef double CONVERGED = tolerances.CONVERGED, SHARP = tolerances.SHARP, LARGE = tolerances.LARGE
cdef unsigned char GOOD = solution.GOOD, INACCURATE = solution.INACCURATE

include "lanes.pxi"
include "roots.pxi"
include "residues.pxi"

lanes = LANES

cdef enum:
    SELFENERGY, GREEN, TRACE, MODES

cdef dict QUANTITIES = {"selfenergy": SELFENERGY, "green": GREEN, "trace": TRACE, "modes": MODES}


cdef struct Memory:
    Roots roots
    Cell cell
    Work work
    Complex *powers  # Of the energy.
    Complex *adjugate


cdef inline Complex *take(Complex *heap, size_t *used, int count) noexcept nogil:
    used[0] += count
    return heap + used[0] - count if heap else NULL


cdef inline void store(double complex *out, Complex x, int lane) noexcept nogil:
    (<Scalar *>out).re = get(x.re, lane)
    (<Scalar *>out).im = get(x.im, lane)


cdef inline Complex load(const double complex *x) noexcept nogil:
    return spread((<const Scalar *>x)[0])


cdef class Kernel:
    """Solves the sets that `polynomials.Polynomials` describes; the arguments are its fields."""

    cdef const double complex[:, :, ::1] det
    cdef const double complex[:, :, :, :, ::1] adjugate
    cdef const double complex[:, :, :, ::1] cells, completion
    cdef const double complex[::1] probe
    cdef const int[:, ::1] degrees, passive
    cdef const int[::1] dyson_steps
    cdef const double[::1] shift, scale
    cdef const double[:, ::1] norms
    cdef const double complex[:, ::1] generic
    cdef readonly int size, reach, n, order, copies

    def __init__(
        self, det, adjugate, cells, completion, probe, generic, degrees, passive, dyson_steps,
        shift, scale, norms
    ):
        self.det, self.adjugate, self.cells, self.completion = det, adjugate, cells, completion
        self.probe, self.degrees, self.passive = probe, degrees, passive
        self.shift, self.scale, self.norms = shift, scale, norms
        self.generic, self.dyson_steps = generic, dyson_steps
        self.size, self.n = adjugate.shape[3], cells.shape[2]
        self.order, self.copies = adjugate.shape[4], adjugate.shape[1] // 2
        self.reach = self.n // self.size

    cdef size_t lay_out(self, Memory *m, Complex *heap) noexcept nogil:
        """Divide the memory that starts at `heap`, which may be NULL. Return the numbers used."""
        cdef int n = self.n, i
        cdef size_t used = 0
        cdef Real **reals[5]
        cdef Complex **vectors[11]
        cdef Complex **matrices[15]
        vectors[:] = [
            &m.roots.p, &m.roots.p_energy, &m.roots.z, &m.roots.speed, &m.roots.slope,
            &m.roots.pull, &m.work.z, &m.work.w, &m.powers, &m.work.small_z, &m.work.small_w,
        ]
        reals[:] = [
            &m.roots.spacing, &m.roots.score, &m.work.left_errors, &m.work.x_weights,
            &m.work.y_weights,
        ]
        matrices[:] = [
            &m.cell.v, &m.cell.h, &m.cell.w, &m.work.x, &m.work.y, &m.work.ax, &m.work.sigma_x,
            &m.work.step, &m.work.x_inverse, &m.work.y_inverse, &m.work.m_inverse, &m.work.sigma,
            &m.work.green, &m.work.scratch, &m.work.spare,
        ]
        for i in range(5):
            reals[i][0] = <Real *>take(heap, &used, n)  # Each Complex holds two.
        for i in range(11):
            vectors[i][0] = take(heap, &used, 2 * n + 1)
        m.cell.probed = take(heap, &used, 4 * n)
        m.adjugate = take(heap, &used, self.adjugate.shape[2] * self.size)
        for i in range(15):
            matrices[i][0] = take(heap, &used, n * n)
        return used

    cdef void begin_set(self, Memory *m, Py_ssize_t s) noexcept nogil:
        cdef int n = self.n, i, j, k
        cdef Complex *cells[3]
        cells[:] = [m.cell.v, m.cell.h, m.cell.w]
        m.cell.n, m.cell.orbitals, m.work.edge = n, self.size, less(1.0, 0.0)
        m.cell.v_norm, m.cell.h_norm = self.norms[s, 0], self.norms[s, 1]
        m.cell.w_norm = self.norms[s, 2]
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

    cdef void determinant(self, Memory *m, Py_ssize_t s, Complex energy) noexcept nogil:
        """Put the energy into det(E, z), which leaves the coefficients of P and dP/dE."""
        cdef int lowest = self.det.shape[1] // 2 - m.roots.inner, i, k
        cdef Complex value, slope
        m.powers[0] = one()
        for k in range(self.order):
            m.powers[k + 1] = m.powers[k] * energy
        for i in range(m.roots.count + 1):
            value = slope = zero()
            for k in range(self.order, -1, -1):
                slope = add_product(value, slope, energy)
                value = add_product(load(&self.det[s, lowest + i, k]), value, energy)
            m.roots.p[i], m.roots.p_energy[i] = value, slope

    cdef void vectors(self, Memory *m, Py_ssize_t s, int copy, bint outer) noexcept nogil:
        """Find a column of each retarded root's residue, or a row of each other root's."""
        cdef int degree = self.adjugate.shape[2] - 1, size = self.size, n = self.n
        cdef int i, q, k, terms
        cdef Complex value
        for q in range(degree + 1):
            # Each power of z comes with at least 1 / reach fewer powers of the energy.
            terms = self.order - (abs(q - degree // 2) + self.reach - 1) // self.reach
            for i in range(size):
                value = zero()
                for k in range(terms):
                    value = add_product(
                        value, load(&self.adjugate[s, 2 * copy + outer, q, i, k]), m.powers[k]
                    )
                m.adjugate[q * size + i] = value
        for k in range(self.degrees[s, outer]):
            i = k * self.copies + copy
            if outer:
                m.work.small_w[i] = reciprocal(m.roots.z[m.roots.inner + k])
                value = m.work.small_w[i]
                m.work.w[i] = residue_vector(
                    m.adjugate, degree, size, self.reach, value, True, &m.work.y[i * n], 1
                )
            else:
                m.work.small_z[i] = m.roots.z[k]
                m.work.z[i] = residue_vector(
                    m.adjugate, degree, size, self.reach, m.roots.z[k], False, &m.work.x[i], n
                )

    cdef void all_vectors(self, Memory *m, Py_ssize_t s) noexcept nogil:
        cdef int i
        for i in range(2 * self.copies):
            self.vectors(m, s, i // 2, i % 2)

    cdef void store_waves(self, Memory *m, double complex[:, ::1] out) noexcept nogil:
        """Store lane 0's propagating waves, incoming ones first: psi, and below it the root."""
        cdef int n = self.n, i, j, column
        for i in range(m.roots.count):
            if not is_set(propagates(&m.roots, i), 0):
                continue
            if i < m.roots.inner:
                for j in range(n):
                    store(&out[j, n + i], m.work.x[j * n + i], 0)
                store(&out[n, n + i], m.work.z[i], 0)
            else:  # On the unit circle, a Hermitian lead's rows and columns are conjugate.
                column = i - m.roots.inner
                for j in range(n):
                    store(&out[j, column], conjugate(m.work.y[column * n + j]), 0)
                store(&out[n, column], conjugate(m.work.w[column]), 0)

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

    cdef void store_lanes(
        self, Memory *m, int quantity, double scale, Mask lanes, int used, double complex *out
    ) noexcept nogil:
        cdef int i, lane, entries = 1 if quantity == TRACE else self.n * self.n
        cdef Complex *source = m.work.sigma
        if quantity == GREEN or quantity == TRACE:
            source, scale = m.work.green, 1.0 / scale
        if quantity == TRACE:
            for i in range(1, self.size):
                source[0] = source[0] + source[i * (self.n + 1)]
        for i in range(entries):
            source[i] = source[i] * scale
        for lane in range(used):
            if is_set(lanes, lane):
                for i in range(entries):
                    store(&out[lane * entries + i], source[i], lane)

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
        cdef int i, lane, used
        cdef double scale = self.scale[s]
        cdef bint hermitian = self.passive[s, 0] and self.passive[s, 1]
        self.begin_set(m, s)
        while start < count:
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
            self.all_vectors(m, s)
            total = self.finish(m, energy, quantity, self.dyson_steps[s], gapped)
            total = pick(sure, total, INFINITY)
            self.store_lanes(m, quantity, scale, everywhere, used, &values[s, start, 0])

            again = sure & passive & less(TOLERANCE, total)
            if some(again):
                if some(again & self.drop_small_roots(m)):
                    second = self.finish(m, energy, quantity, self.n + 12, gapped)
                    again = again & less(second, total)
                    self.store_lanes(m, quantity, scale, again, used, &values[s, start, 0])
                    total = pick(again, second, total)
                self.complete(m, s)
            good = less(total, tolerance)
            again = passive & less(TOLERANCE, total)
            if some(again) and quantity != MODES and not self.dyson_steps[s]:
                second = self.on_edge(m, s, energy, quantity, real)
                again = again & less(0.0, second)
                if some(again):
                    self.store_lanes(m, quantity, scale, again, used, &values[s, start, 0])
                    total, good = pick(again, second, total), good | again
            for lane in range(used):
                error[s, start + lane] = get(total, lane)
                status[s, start + lane] = GOOD if is_set(good, lane) else INACCURATE
            start += used

    def run(
        self, const double complex[::1] energies, str quantity, double tolerance,
        double complex[:, :, ::1] values, double[:, ::1] error, unsigned char[:, ::1] status
    ):
        """Fill in the values, of shape (sets, energies, entries), their errors and their status.

        The error is relative, and infinite where FLA gave up. "modes" takes one energy, fills in
        Sigma, and returns the waves, of shape (sets, n + 1, 2n), with zeros in the unused columns.
        """
        cdef int n = self.n, what = QUANTITIES[quantity]
        cdef Py_ssize_t s, sets = self.det.shape[0]
        waves = np.zeros((sets, n + 1, 2 * n), complex) if what == MODES else None
        cdef double complex[:, :, ::1] waves_view = waves
        cdef Memory memory
        cdef char *block = <char *>calloc(self.lay_out(&memory, NULL) * sizeof(Complex) + 64, 1)
        if block == NULL:
            raise MemoryError
        with nogil:
            self.lay_out(&memory, <Complex *>(block + 64 - <size_t>block % 64))
            for s in range(sets):
                self.run_set(&memory, s, energies, what, tolerance, values, error, status)
                if what == MODES:
                    self.store_waves(&memory, waves_view[s])
            free(block)
        return waves
