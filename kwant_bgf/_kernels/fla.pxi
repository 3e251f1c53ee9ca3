# FLA's loop over sets of blocks and over energies. It runs without the GIL, one energy a lane.
# `lanes.h` explains the lanes, and `KernelCells` in `_fla/recurrence.py` the input and its units.
#
# At each energy:
#
# 1. `determinant` puts the energy into det(E - H(z)), which leaves a polynomial P(z).
# 2. `roots.pxi` finds its roots, and chooses the retarded ones.
# 3. `vectors` evaluates the adjugate at the roots. That gives the columns X of the retarded roots'
#    residues, and the rows Y of the others'.
# 4. `residues.pxi` makes Sigma and g of those, with an estimate of their error.
# 5. A lane that misses the tolerance gets Dyson's equation in place of its fastest decaying waves,
#    and is then tested for a band edge. What still fails is left to the solvers after this one.
#
# The bulk needs only the first two steps, and then `bulk.pxi`.
#
# Steps 1 and 3 have two forms. `Kernel` has the polynomials' coefficients, from the recurrence.
# `InterpolatingKernel` has their values at some nodes.

from libc.string cimport memset

import numpy as np

from kwant_bgf._common import solution, tolerances

cdef double TOLERANCE = tolerances.TOLERANCE, ZERO = tolerances.ZERO, SAFETY = tolerances.SAFETY
cdef double NEAR_CIRCLE = tolerances.NEAR_CIRCLE, SMALL_ROOT = tolerances.SMALL_ROOT
cdef double CONVERGED = tolerances.CONVERGED, SHARP = tolerances.SHARP, LARGE = tolerances.LARGE
cdef double NO_DIGIT = tolerances.NO_DIGIT, ROUNDING = tolerances.ROUNDING, TINY = tolerances.TINY
cdef double WIDEST_SPLIT = tolerances.WIDEST_SPLIT
cdef unsigned char GOOD = solution.GOOD, INACCURATE = solution.INACCURATE

include "lanes.pxi"
include "roots.pxi"
include "residues.pxi"
include "bulk.pxi"

lanes = LANES

cdef enum:
    SELFENERGY, GREEN, TRACE, MODES, BULK

# This must be at least 12, or an n x n matrix has no room for the 12 vectors of `step_size`.
cdef int LARGE_CELL = 13  # From here on the bounds on the error are loose, and `refine` pays.

cdef dict QUANTITIES = {
    "selfenergy": SELFENERGY, "green": GREEN, "trace": TRACE, "modes": MODES, "bulk": BULK
}


# The kernel's workspace, in one block.

cdef struct Memory:
    Roots roots
    Cell cell
    Work work
    Discs discs
    Complex *powers  # Of the energy. Interpolation keeps Hyman's vector u here instead.
    Complex *adjugate  # The adjugate times a probe at these energies, laid out by the subclass.


cdef inline Complex *take(Complex *heap, size_t *used, int count) noexcept nogil:
    """Reserve the next `count` numbers of the heap. Without a heap, only count them."""
    used[0] += count
    return heap + used[0] - count if heap else NULL


cdef size_t lay_out(Memory *m, Complex *heap, int n, int room) noexcept nogil:
    """Divide the memory that starts at `heap`, which may be NULL. Return the numbers used."""
    cdef int i
    cdef size_t used = 0
    cdef Real **reals[5]
    cdef Complex **vectors[13]
    cdef Complex **matrices[15]
    vectors[:] = [
        &m.roots.p, &m.roots.p_energy, &m.roots.z, &m.roots.speed, &m.roots.slope,
        &m.roots.pull, &m.work.z, &m.work.w, &m.powers, &m.work.small_z, &m.work.small_w,
        &m.discs.centre, &m.discs.radius,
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
    for i in range(13):
        vectors[i][0] = take(heap, &used, 2 * n + 1)  # P has at most 2n + 1 coefficients.
    m.roots.nodes = NULL
    m.cell.probed = take(heap, &used, 4 * n)
    m.adjugate = take(heap, &used, room)
    for i in range(15):
        matrices[i][0] = take(heap, &used, n * n)
    return used


# From the lanes to the arrays of results.

cdef struct Batch:  # The energies that are in the lanes, and where their results go.
    Complex energy
    Mask passive  # Those that are passive on their side of the axis.
    Mask real  # Hermitian blocks at a real energy.
    Mask in_gap  # The same, with no propagating wave.
    int quantity
    int used  # The lanes from this one on only repeat the last energy.
    double goal  # The relative error at which `refine` may stop.
    double scale  # The kernel's unit of energy.
    double complex *out


cdef void store_waves(Memory *m, int lane, double complex *out) noexcept nogil:
    """Store a lane's propagating waves: psi in a column, and below it the enlarged cell's root.

    `out` has the shape (n + 1, 2n). The retarded waves go into its right half, and the incoming
    ones into its left half. The columns of the other roots are left as they are.
    """
    cdef int n = m.cell.n, i, j, column
    for i in range(m.roots.count):
        if not is_set(propagates(&m.roots, i), lane):
            continue
        if i < m.roots.inner:
            for j in range(n):
                store(&out[2 * n * j + n + i], m.work.x[j * n + i], lane)
            store(&out[2 * n * n + n + i], m.work.z[i], lane)
        else:  # On the unit circle, a Hermitian lead's rows and columns are conjugate.
            column = i - m.roots.inner
            for j in range(n):
                store(&out[2 * n * j + column], conjugate(m.work.y[column * n + j]), lane)
            store(&out[2 * n * n + column], conjugate(m.work.w[column]), lane)


cdef void store_lanes(Memory *m, Batch *batch, Mask lanes) noexcept nogil:
    """Write the results of these `lanes`, in the user's units. A trace is over one small cell."""
    cdef int quantity = batch.quantity, used = batch.used
    cdef double scale = batch.scale
    cdef double complex *out = batch.out
    cdef Complex *scaled = m.work.scratch
    cdef int i, lane, size = m.cell.orbitals if quantity == BULK else m.cell.n
    cdef int entries = 1 if quantity == TRACE else size * size
    cdef Complex *source = m.work.sigma
    if quantity == GREEN or quantity == TRACE or quantity == BULK:
        source, scale = m.work.green, 1.0 / scale
    for i in range(entries):
        scaled[i] = source[i] * scale
    if quantity == TRACE:
        for i in range(1, m.cell.orbitals):
            scaled[0] = scaled[0] + source[i * (m.cell.n + 1)] * scale
    for lane in range(used):
        if is_set(lanes, lane):
            for i in range(entries):
                store(&out[lane * entries + i], scaled[i], lane)


cdef Real keep_better(
    Memory *m, Batch *batch, Mask lanes, Real error, Real other
) noexcept nogil:
    """Store those of the `lanes` whose `other` error is lower; return the lower errors."""
    lanes = lanes & less(other, error)
    if some(lanes):
        store_lanes(m, batch, lanes)
    return pick(lanes, other, error)


cdef Real refined(Memory *m, Batch *batch, Mask lanes, Real error) noexcept nogil:
    """Refine the `lanes` of a large cell that need it, and return the new errors."""
    cdef bint of_green = batch.quantity == GREEN or batch.quantity == TRACE
    lanes = lanes & less(batch.goal, error)
    if not some(lanes):
        return error
    cdef Real other = refine(&m.cell, &m.work, batch.energy, of_green, lanes, batch.goal)
    if some(batch.in_gap):
        make_hermitian(m.work.green if of_green else m.work.sigma, m.cell.n, batch.in_gap)
    return keep_better(m, batch, lanes, error, other)


cdef class Loop:
    """Solves the sets that a `KernelCells` describes, given a determinant and an adjugate."""

    cdef const double complex[:, :, :, ::1] blocks, cells, completion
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
            self.blocks, self.cells, self.completion, self.probe, self.generic, self.degrees,
            self.passive, self.dyson_steps, self.shift, self.scale, self.norms, self.size,
            self.copies,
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
        """Load set `s` into all the lanes, and prepare what does not depend on the energy."""
        cdef int n = self.n, i, j, k
        cdef Complex *cells[3]
        cells[:] = [m.cell.v, m.cell.h, m.cell.w]
        # less(1.0, 0.0) is the mask of no lane, and less(0.0, 1.0) that of all.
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
        """Make X, Y and their roots on the enlarged cell, from the roots of P.

        If the bands come in copies, each root gives one wave for each copy, from that copy's probe.
        """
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
        """Give the fastest decaying waves generic vectors and the root zero.

        Their own vectors are nearly parallel, which spoils X^-1 and Y^-1. Dyson's equation must
        then supply their part of Sigma. Return the lanes that had such waves.
        """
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
        self, Memory *m, Complex energy, int quantity, int dyson_steps, Mask in_gap
    ) noexcept nogil:
        """Find the quantity from the residues, and return its error."""
        cdef bint of_green = quantity == GREEN or quantity == TRACE
        cdef Errors errors = boundary(&m.cell, &m.work, energy, of_green, dyson_steps)
        cdef Real total = errors.second_order + errors.rounding
        if quantity == MODES:  # The waves get no Newton step, and degenerate ones no basis.
            total = total + SAFETY * errors.first_order + (INFINITY if self.copies > 1 else 0)
        if some(in_gap):  # kwant would count the rounding errors of Im Sigma as open channels.
            make_hermitian(m.work.green if of_green else m.work.sigma, self.n, in_gap)
        # An error that is not a number becomes infinite.
        return pick(less(total, INFINITY), total, INFINITY)

    cdef Real on_edge(
        self, Memory *m, Py_ssize_t s, Complex energy, int quantity, Mask real
    ) noexcept nogil:
        """Solve the lanes that lie on a band edge, and return their error; others get zero.

        The error is no more than rounding the input causes if the waves solve their equation to
        rounding, and nothing has a pole there. `real` marks Hermitian blocks at a real energy.
        """
        cdef Real size = m.cell.v_norm + m.cell.h_norm + root(square(energy)) + m.cell.w_norm
        cdef Mask exact = merge_at_edge(&m.roots, size)
        if not some(exact):
            return 0.0
        m.work.edge = exact
        self.all_vectors(m, s)
        self.finish(m, energy, quantity, 0, real)
        m.work.edge = less(1.0, 0.0)
        # |X^-1| is large if the waves are nearly parallel, and |V| |g| is large beside a pole.
        cdef Real growth = larger(
            frobenius(m.work.x_inverse, self.n), m.cell.v_norm * frobenius(m.work.green, self.n)
        )
        # The residual is a sum of three products, each of which may be rounded twice.
        exact = exact & less(root(m.work.residual), 6.0 * DBL_EPSILON * size)
        exact = exact & less(growth, LARGE**2)
        # Sigma has a square-root singularity at the edge, so rounding costs half of the digits.
        # The factor allows for an energy that lies a thousand roundings beside the edge.
        return pick(exact, 32.0 * growth * root(DBL_EPSILON * size / m.cell.v_norm), 0.0)

    cdef Real solve_boundary(
        self, Memory *m, Py_ssize_t s, Batch *batch, Mask is_chosen, Mask *is_on_edge
    ) noexcept nogil:
        """Steps 3 to 5: store a quantity of the half space, and return its error."""
        cdef Complex energy = batch.energy
        cdef int quantity = batch.quantity
        cdef bint large = self.n >= LARGE_CELL and quantity != MODES
        # Each step mends one zero root, and gains three digits on the other small ones.
        # In a large cell a few will do, since `refine` follows them.
        cdef int dyson_steps = 8 if large else self.n + 12
        cdef Real total = INFINITY, second
        self.all_vectors(m, s)
        if m.roots.nodes and large:  # `refine` finds the error, so `finish` is not needed.
            selfenergy(&m.cell, &m.work, energy, self.size)
        else:
            total = self.finish(m, energy, quantity, self.dyson_steps[s], batch.in_gap)
            total = pick(is_chosen, total, INFINITY)
            store_lanes(m, batch, less(0.0, 1.0))
        if large:
            total = refined(m, batch, is_chosen, total)

        # Second try: Dyson's equation in place of the fastest decaying waves.
        cdef Mask retried = is_chosen & batch.passive & less(TOLERANCE, total)
        if some(retried):
            if some(retried & self.drop_small_roots(m)):
                second = self.finish(m, energy, quantity, dyson_steps, batch.in_gap)
                total = keep_better(m, batch, retried, total, second)
                if large:
                    total = refined(m, batch, retried, total)
            self.complete(m, s)  # `drop_small_roots` has overwritten these vectors too.

        # Last try: a band edge.
        retried = batch.passive & less(TOLERANCE, total)
        if some(retried) and quantity != MODES and not self.dyson_steps[s]:
            second = self.on_edge(m, s, energy, quantity, batch.real)
            is_on_edge[0] = retried & less(0.0, second)
            if some(is_on_edge[0]):
                store_lanes(m, batch, is_on_edge[0])
                total = pick(is_on_edge[0], second, total)
        return total

    cdef Real solve_bulk(
        self, Memory *m, Py_ssize_t s, Batch *batch, Mask is_chosen
    ) noexcept nogil:
        """Store the bulk function, and return its error. Leads with gain are left alone."""
        cdef Mask usable = is_chosen & batch.passive
        if not some(usable):
            return INFINITY
        place_discs(&m.discs, &m.roots, self.reach)
        cdef Real error = bulk(&m.cell, &m.work, &m.discs, &self.blocks[s, 0, 0, 0], batch.energy)
        if some(batch.in_gap):
            make_hermitian(m.work.green, self.size, batch.in_gap)
        return keep_better(m, batch, usable, INFINITY, error)

    cdef void run_set(
        self, Memory *m, Py_ssize_t s, const double complex[::1] energies, int quantity,
        double tolerance, double complex[:, :, ::1] values, double[:, ::1] error,
        unsigned char[:, ::1] status, double complex[:, :, :, ::1] waves
    ) noexcept nogil:
        """Take one set through the steps at the top of this file, LANES energies at a time."""
        cdef Complex given = zero(), energy, previous = zero()
        cdef Mask warm = less(1.0, 0.0), below, is_chosen, is_on_edge, good
        cdef Real total
        cdef Py_ssize_t start = 0, count = energies.shape[0]
        cdef int i, lane, used, failures = 0
        cdef double scale = self.scale[s]
        cdef bint hermitian = self.passive[s, 0] and self.passive[s, 1]
        cdef Batch batch
        self.begin_set(m, s)
        cdef bint interpolated = m.roots.nodes != NULL
        batch.quantity, batch.scale, batch.goal = quantity, scale, tolerance
        m.roots.rough = CONVERGED if quantity == BULK else 0.0
        if interpolated and quantity == SELFENERGY:  # The depths amplify its errors.
            batch.goal = tolerance / LARGE
        while start < count and failures < 2:
            used = min(LANES, count - start)
            for lane in range(LANES):
                put(&given.re, lane, energies[start + min(lane, used - 1)].real)
                put(&given.im, lane, energies[start + min(lane, used - 1)].imag)
            energy = Complex(given.re - self.shift[s], given.im) * (1.0 / scale)
            below = less(given.im, 0.0)
            batch.energy, batch.used, batch.out = energy, used, &values[s, start, 0]
            batch.passive = less(0.5, pick(below, self.passive[s, 1], self.passive[s, 0]))
            batch.real = less(0.5, hermitian) & invert(below | less(0.0, given.im))

            # Each lane starts from the roots of its own previous energy, if those had converged.
            self.determinant(m, s, energy)
            warm = find_roots(&m.roots, warm, energy - previous, used)
            previous = energy
            is_chosen = warm & choose_retarded(&m.roots, pick(below, -1.0, 1.0), batch.passive)
            batch.in_gap = batch.real
            for i in range(m.roots.inner):
                batch.in_gap = batch.in_gap & invert(propagates(&m.roots, i))

            is_on_edge = less(1.0, 0.0)
            if quantity == BULK:
                total = self.solve_bulk(m, s, &batch, is_chosen)
            else:
                total = self.solve_boundary(m, s, &batch, is_chosen, &is_on_edge)
            # A band edge counts as good, as rounding the input causes its error.
            good = less(total, tolerance) | is_on_edge
            for lane in range(used):
                error[s, start + lane] = get(total, lane)
                status[s, start + lane] = GOOD if is_set(good, lane) else INACCURATE
                if quantity == MODES:
                    store_waves(m, lane, &waves[s, start + lane, 0, 0])
            start += used
            if interpolated:  # Further energies are further from the nodes.
                failures = 0 if some(good) else failures + 1

    def run(
        self, const double complex[::1] energies, str quantity, double tolerance,
        double complex[:, :, ::1] values, double[:, ::1] error, unsigned char[:, ::1] status
    ):
        """Fill in the values, of shape (sets, energies, entries), their errors and their status.

        The error is relative, and infinite where FLA gave up. "modes" fills in Sigma, and returns
        the waves, of shape (sets, energies, n + 1, 2n), with zeros in the unused columns.
        Interpolation stops once all the lanes have failed twice running, and leaves the rest as is.
        """
        cdef int n = self.n, what = QUANTITIES[quantity]
        cdef Py_ssize_t s, sets = self.cells.shape[0]
        waves = np.zeros((sets, len(energies), n + 1, 2 * n), complex) if what == MODES else None
        cdef double complex[:, :, :, ::1] found = waves
        cdef Memory memory
        cdef size_t numbers = lay_out(&memory, NULL, n, self.room)
        cdef Stack[Complex] stack
        cdef Complex *heap = stack.push(numbers)
        with nogil:
            memset(heap, 0, numbers * sizeof(Complex))
            lay_out(&memory, heap, n, self.room)
            for s in range(sets):
                self.run_set(&memory, s, energies, what, tolerance, values, error, status, found)
        return waves


# The determinant and the adjugate from their coefficients, which the recurrence gives.

cdef class Kernel(Loop):
    """The arguments are what `polynomials` in `_fla/recurrence.py` returns."""

    cdef const double complex[:, :, ::1] det
    cdef const double complex[:, :, :, :, ::1] adjugate
    cdef int order

    def __init__(self, cells, det, adjugate):
        self.describe(cells)
        self.det, self.adjugate = det, adjugate
        self.order, self.room = self.adjugate.shape[4], self.adjugate.shape[2] * self.size

    cdef void determinant(self, Memory *m, Py_ssize_t s, Complex energy) noexcept nogil:
        # `det` holds the powers z^-d ... z^d. P is z^inner det, so it starts at the power -inner.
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
        cdef int degree = self.adjugate.shape[2] - 1, size = self.size, n = self.n
        cdef int i, q, k, wave, terms
        cdef Complex value, z
        for q in range(degree + 1):
            # The power z^j takes at least |j| / reach hoppings, each in place of a factor E.
            # The coefficients of the higher powers of E are zero.
            terms = self.order - (abs(q - degree // 2) + self.reach - 1) // self.reach
            for i in range(size):
                value = zero()
                for k in range(terms):
                    value = add_product(
                        value, load(&self.adjugate[s, 2 * copy + outer, q, i, k]), m.powers[k]
                    )
                m.adjugate[q * size + i] = value
        # Horner's rule in z starts from the highest power, and in 1/z from the lowest.
        # The result is too large by a power of z, which the normalisation removes.
        cdef Complex *first = m.adjugate + (0 if outer else degree * size)
        cdef Complex *out
        cdef int step = size if outer else -size, stride = 1 if outer else n
        for k in range(self.degrees[s, outer]):
            wave = k * self.copies + copy
            z = m.work.small_w[wave] if outer else m.work.small_z[wave]
            out = m.work.y + wave * n if outer else m.work.x + wave
            for i in range(size):
                value = zero()
                for q in range(degree + 1):
                    value = add_product(first[q * step + i], value, z)
                out[i * stride] = value


# The determinant and the adjugate from their values at some nodes z_j, in Lagrange's form.
#
# At each node, H(z_j) = Q T Q^H with T in Hessenberg form and the probe as the first column of Q.
# Hyman's method solves all rows but the first of (E - T) u = 0, from the last one up. What is left
# in the first row is then the determinant and Q u the adjugate times the probe, up to one factor.

cdef void hyman(
    const double complex *t, int order, Complex energy, Complex *u, Complex *slopes
) noexcept nogil:
    """Find u[1:], and the first row's remainder in u[0]. The last entry of u is one.

    Unless `slopes` is NULL, slopes[0] becomes d u[0] / dE. Its other entries are workspace.
    `t` holds the columns of T, with the reciprocals of the entries below the diagonal.
    """
    cdef Complex value = one(), slope = zero(), entry
    cdef int i, k
    for i in range(order):  # Until u[i + 1] is known, u[i] gathers row i of T u.
        u[i] = zero()
        if slopes:
            slopes[i] = zero()
    for k in range(order - 1, -1, -1):
        u[k + 1] = value
        if slopes:
            for i in range(k + 1):
                entry = load(&t[k * order + i])
                u[i] = add_product(u[i], entry, value)
                slopes[i] = add_product(slopes[i], entry, slope)
            slope = add_product(value - slopes[k], energy, slope)
        else:
            for i in range(k + 1):
                u[i] = add_product(u[i], load(&t[k * order + i]), value)
        value = energy * value - u[k]
        if k:
            entry = load(&t[(k - 1) * order + k])
            value, slope = value * entry, slope * entry
    u[0] = value
    if slopes:
        slopes[0] = slope


cdef class InterpolatingKernel(Loop):
    """Solves one set. The arguments are what `at_nodes` in `_fla/interpolation.py` returns."""

    cdef const double complex[::1] nodes, guesses
    cdef const double complex[:, ::1] weights
    cdef const double complex[:, :, :, ::1] hessenberg, bases
    cdef int count, order

    def __init__(self, cells, nodes, guesses, weights, hessenberg, bases):
        self.describe(cells)
        self.nodes, self.guesses, self.weights = nodes, guesses, weights
        self.hessenberg, self.bases = hessenberg, bases
        self.count, self.order = len(nodes), hessenberg.shape[2]
        # For each node: itself, a guess, a vector for each side, and a row of work.
        self.room = self.count * (2 + 2 * self.copies * self.size + self.n)

    cdef Complex *at_nodes(self, Memory *m, int side) noexcept nogil:
        """The probed adjugate, a row for each node. After the last side there is room for work.

        The side 2 c holds adj p for the probe p of copy c, and the side 2 c + 1 holds p adj.
        """
        return m.adjugate + self.count * (2 + side * self.size)

    cdef void begin_set(self, Memory *m, Py_ssize_t s) noexcept nogil:
        cdef int j
        Loop.begin_set(self, m, s)
        m.roots.nodes, m.roots.guesses = m.adjugate, m.adjugate + self.count
        for j in range(self.count):
            m.roots.nodes[j], m.roots.guesses[j] = load(&self.nodes[j]), load(&self.guesses[j])

    cdef void determinant(self, Memory *m, Py_ssize_t s, Complex energy) noexcept nogil:
        """This finds the adjugate at the nodes too."""
        cdef Complex *u = m.powers
        cdef Complex *slopes = m.roots.pull
        cdef Complex weight
        cdef int side, i, j, order = self.order
        for side in range(2 * self.copies):
            if side:  # The first side alone gives P and dP/dE.
                slopes = NULL
            for j in range(self.count):
                hyman(&self.hessenberg[side, j, 0, 0], order, energy, u, slopes)
                weight = load(&self.weights[side, j])
                for i in range(order + 1):
                    u[i] = u[i] * weight
                if not side:
                    m.roots.p[j], m.roots.p_energy[j] = u[0], slopes[0] * weight
                constant_product(
                    <const Number *>&self.bases[side, j, 0, 0], order, u + 1, 1,
                    self.at_nodes(m, side) + j * self.size, 1, self.size, order, 1, False
                )

    cdef void vectors(self, Memory *m, Py_ssize_t s, int copy, bint outer) noexcept nogil:
        # Lagrange's sum over the nodes. Its factor prod(z - z_j) would only change the norms.
        cdef int n = self.n, size = self.size, count = self.count, i, j, k
        cdef int waves = self.degrees[s, outer]
        cdef Complex *poles = self.at_nodes(m, 2 * self.copies)
        cdef Complex *z = m.roots.z + (m.roots.inner if outer else 0)
        cdef Complex *out = m.work.y + copy * n if outer else m.work.scratch
        for k in range(waves):
            for j in range(count):
                poles[k * count + j] = reciprocal(z[k] - m.roots.nodes[j])
        product(
            poles, count, self.at_nodes(m, 2 * copy + outer), size, out,
            self.copies * n if outer else size, waves, count, size, False
        )
        if not outer:
            for i in range(size):
                for k in range(waves):
                    m.work.x[i * n + k * self.copies + copy] = out[k * size + i]
