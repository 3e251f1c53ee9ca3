# Dyson's equation, Sigma = W (E - h - Sigma)^-1 V, mends what the residues leave open.

cdef int STEPS = 8


cdef void add_cell(Cell *cell, Work *work, Complex energy, Real noise) noexcept nogil:
    """Find g, F = g V in `spare` and W g V in `scratch`, with levels shifted by about `noise`."""
    cdef int n = cell.n, i
    for i in range(n * n):
        work.scratch[i] = -(cell.h[i] + work.sigma[i])
    for i in range(n):
        work.scratch[i * n + i] = work.scratch[i * n + i] + Complex(
            energy.re + noise * cell.probed[3 * n + i].re, energy.im
        )
    invert_matrix(work.scratch, work.green, n)
    times_v(cell, work.green, work.spare)
    w_times(cell, work.spare, work.scratch)


cdef Real iterate_dyson(
    Cell *cell, Work *work, Complex energy, Real a_norm, Real error, int dyson_steps
) noexcept nogil:
    """Iterate Sigma = W (E - h - Sigma)^-1 V, and return the new error of Sigma.

    Where the degree of P is below the rank of the hopping, the missing roots are zero or infinite
    and have no residues of their own. Tiny and huge roots have nearly parallel ones. Either way,
    their part of Sigma converges in a few iterations, and the other roots' part stays as it is.
    """
    cdef int n = cell.n, i, step
    cdef Real change = 0.0, size = 0.0
    for step in range(dyson_steps):
        add_cell(cell, work, energy, 0.0)
        change = 0.0
        for i in range(n * n):
            change = change + square(work.scratch[i] - work.sigma[i])
            work.sigma[i] = work.scratch[i]
        size = sum_squares(work.sigma, n * n, 1)
        if step and not some(less(0.1 * SHARP**2 * size, change)):
            break
    multiply(cell.w, work.green, work.scratch, n)
    cdef Real growth = frobenius(work.scratch, n) * frobenius(work.spare, n)
    error = error * (1.0 + growth / n) + SAFETY * root(change)
    return error + SAFETY * DBL_EPSILON * (
        growth * (a_norm + root(size)) + cell.v_norm * cell.w_norm * frobenius(work.green, n)
    )


cdef Real wave_defect(Cell *cell, Work *work) noexcept nogil:
    """How far the slowly decaying waves are from F x = z x and y W g = w y, after `add_cell`."""
    cdef int n = cell.n, i, j
    cdef Complex *mixture = work.ax
    cdef Complex *moved = work.ax + n
    cdef Complex *weights = work.ax + 2 * n
    cdef Complex *image = work.ax + 4 * n
    cdef Real total = 0.0
    for i in range(n):
        weights[i] = cell.probed[3 * n + i] * square(work.z[i])
        weights[n + i] = -(weights[i] * work.z[i])
    product(work.x, n, weights, 1, mixture, 1, n, n, 1, False)
    product(work.x, n, weights + n, 1, moved, 1, n, n, 1, False)
    product(work.spare, n, mixture, 1, moved, 1, n, n, 1, True)
    total = sum_squares(moved, n, 1)
    for j in range(n):
        weights[j] = cell.probed[3 * n + j] * square(work.w[j])
        weights[n + j] = -(weights[j] * work.w[j])
    product(weights, n, work.y, n, mixture, n, 2, n, n, False)
    product(mixture, n, cell.w, n, image, n, 1, n, n, False)
    product(image, n, work.green, n, moved, n, 1, n, n, True)
    return root(total + sum_squares(moved, n, 1))


cdef Real step_size(Cell *cell, Work *work, bint of_green) noexcept nogil:
    """The norm of Newton's step on Sigma or on g, from its effect on four generic vectors."""
    cdef int n = cell.n
    cdef Complex *probes = work.ax
    cdef Complex *first = work.ax + 4 * n
    cdef Complex *second = work.ax + 8 * n
    cdef int i
    for i in range(4 * n):
        first[i] = probes[i] = load(&cell.generic[i])
    if of_green:
        product(work.green, n, first, 4, probes, 4, n, n, 4, False)
    product(work.x_inverse, n, probes, 4, first, 4, n, n, 4, False)
    product(work.step, n, first, 4, second, 4, n, n, 4, False)
    product(work.y_inverse, n, second, 4, first, 4, n, n, 4, False)
    product(work.scratch, n, probes, 4, first, 4, n, n, 4, True)
    if of_green:
        product(work.green, n, first, 4, second, 4, n, n, 4, False)
    return root(0.25 * n * sum_squares(second if of_green else first, 4 * n, 1))


cdef Real refine(
    Cell *cell, Work *work, Complex energy, bint of_green, Mask wanted, double goal
) noexcept nogil:
    """Take Newton steps on Dyson's equation. Return the relative error of Sigma or of g.

    In a large cell the waves are far from orthogonal, so that Sigma loses digits, and the bounds
    of `boundary` lose more. The residual R = W g V - Sigma does not. The step is

        R + Y^-1 [(Y R X) w z / (1 - w z)] X^-1,

    in which the waves that decay fast, and are the least accurate, hardly count. Its size is the
    error. Each step sees other rounding errors of the levels, so it measures their effect too.
    """
    cdef int n = cell.n, i, j, step
    cdef Real a_norm = cell.h_norm + root(square(energy)), noise = DBL_EPSILON * a_norm
    cdef Real error = INFINITY, previous, defect, resonance, size, least, worst = 1.0
    cdef Complex *factors = work.m_inverse
    cdef Complex *change = work.scratch
    cdef Complex both
    for j in range(n):
        for i in range(n):
            both = work.w[j] * work.z[i]
            resonance = 1.0 / square(one() - both)
            factors[j * n + i] = both * conjugate(one() - both) * resonance
            worst = larger(worst, resonance)
    for step in range(STEPS):
        add_cell(cell, work, energy, -noise if step % 2 else noise)
        defect = wave_defect(cell, work)
        for i in range(n * n):
            change[i] = change[i] - work.sigma[i]
        multiply(work.y, change, work.spare, n)
        multiply(work.spare, work.x, work.step, n)
        for i in range(n * n):
            work.step[i] = work.step[i] * factors[i]
        previous, size = error, frobenius(work.sigma, n)
        if of_green:
            least = SAFETY * DBL_EPSILON * (a_norm + size / root(n))
            size = frobenius(work.green, n)
            least = least * size
        else:
            least, size = ROUNDING, size_of_sigma(cell, size, a_norm)
        error = SAFETY * step_size(cell, work, of_green) / size + least
        wanted = wanted & less(goal + least, error) & less(error, 0.5 * previous)
        if step == STEPS - 1 or not some(wanted):
            break
        multiply(work.y_inverse, work.step, work.spare, n)
        product(work.spare, n, work.x_inverse, n, change, n, n, n, n, True)
        for i in range(n * n):
            work.sigma[i] = work.sigma[i] + change[i]
    # Otherwise the steps may have led to another choice of the roots, or be too short to tell.
    return pick(less(defect * worst, NO_DIGIT) & less(error, INFINITY), error, INFINITY)
