# From the roots and their residues to the boundary functions, with an estimate of their error.
#
# This replaces the paper's residue sum, Eq. (5), and its cut, Eqs. (7) and (8). The residue of the
# bulk function at a simple root z is adj(z) / P'(z), of rank one. Its column x, for the retarded
# roots, gives the transfer matrix F = X Z X^-1 and so Sigma = W F. That is the cut's
# F = G_10 G_00^-1, with the factors that diverge at a band edge cancelled.
# Z is the diagonal matrix of those roots, and A = h - E.
#
# Its row y, for the other roots 1/w, gives a Newton step in closed form:
#
#     y (Sigma - W X Z X^-1) x = w y (V + z A + z^2 W) x / (1 - w z).
#
# The step removes the rounding errors of the polynomials to first order, and its size measures
# them. It is the check that every point gets. For a longer range it is taken on the small cell,
# since roots that differ there can coincide on the enlarged one.

from libc.float cimport DBL_EPSILON


cdef struct Cell:  # One set of blocks on the enlarged cell, the same in every lane.
    int n
    int orbitals  # Of the small cell.
    Complex *v
    Complex *h
    Complex *w
    Complex *probed  # V p, h p, W p and p, for a generic vector p.
    const double complex *generic  # The entries of a generic unitary matrix.
    double v_norm
    double h_norm
    double w_norm


cdef struct Work:  # The matrices are n x n, and row-major.
    int columns  # The number of columns of x that are Bloch waves. The others complete the basis.
    int rows  # The same for the rows of y.
    Mask edge  # The lanes on a band edge, where Newton's method is singular.
    Real residual  # The squared norm of V X + A X Z + W X Z^2, if there are such lanes.
    Complex *x  # X: unit columns with (V + z A + z^2 W) x = 0, for the retarded roots z.
    Complex *y  # Y: unit rows with y (W + w A + w^2 V) = 0, for the other roots 1/w.
    Complex *z  # On the enlarged cell: small_z^m.
    Complex *w  # small_w^m. The hopping W is `Cell.w`.
    Complex *small_z  # The retarded roots of P, one for each column.
    Complex *small_w  # The reciprocals of its other roots, one for each row.
    Real *left_errors  # The squared residual of each row of y.
    Real *x_weights  # The squared norm of each row of `right` in `propagate`,
    Real *y_weights  # and of each column of `left`.
    Complex *ax  # A X. `refine` uses it as workspace.
    Complex *sigma_x  # Sigma X.
    Complex *step  # Y dSigma X: Newton's step in the basis of the waves.
    Complex *x_inverse
    Complex *y_inverse
    Complex *m_inverse  # M^-1, with M = -(A + Sigma) X. `refine` uses it as workspace.
    Complex *sigma
    Complex *green
    Complex *scratch
    Complex *spare


cdef struct Errors:  # Absolute from `propagate`, and relative from `boundary`.
    Real first_order  # Before the Newton step.
    Real second_order  # What it leaves.
    Real rounding


cdef inline Complex bloch_wave(
    Complex *out, int stride, int size, int reach, Complex z
) noexcept nogil:
    """Continue a vector on one cell to a unit vector on `reach` cells; return z^reach."""
    cdef Complex factor = one()
    cdef int i, cell
    for cell in range(1, reach):
        factor = factor * z
        for i in range(size):
            out[(cell * size + i) * stride] = out[i * stride] * factor
    cdef Real scale = 1.0 / root(sum_squares(out, reach * size, stride))
    for i in range(reach * size):
        out[i * stride] = out[i * stride] * scale
    return factor * z


cdef void invert_copy(Complex *a, Complex *out, Work *work, int n) noexcept nogil:
    cdef int i
    for i in range(n * n):
        work.scratch[i] = a[i]
    invert_matrix(work.scratch, out, n)


cdef inline int band(Cell *cell) noexcept nogil:
    """For a longer range V and W are block triangular. Products skip zeros in bands this wide.

    A band is about a quarter of the small cells. A small matrix is one band.
    """
    return cell.n if cell.n < TILED else (cell.n // cell.orbitals + 3) // 4 * cell.orbitals


cdef inline void w_times(Cell *cell, Complex *a, Complex *out) noexcept nogil:
    cdef int n = cell.n, i = 0, end
    if band(cell) == n:
        multiply(cell.w, a, out, n)
        return
    while i < n:
        end = min(i + band(cell), n)
        product(cell.w + i * n, n, a, n, out + i * n, n, end - i, end, n, False)
        i = end


cdef inline void times_v(Cell *cell, Complex *a, Complex *out) noexcept nogil:
    cdef int n = cell.n, j = 0, end
    if band(cell) == n:
        multiply(a, cell.v, out, n)
        return
    while j < n:
        end = min(j + band(cell), n)
        product(a, n, cell.v + j, n, out + j, n, n, end, end - j, False)
        j = end


cdef void newton_step(Cell *cell, Work *work, Complex energy, int rows) noexcept nogil:
    """Find Sigma X = W X Z plus Newton's step, and also Y^-1 and the residual of each row of Y.

    A X is found on its first `rows` rows only. The step needs those of one small cell, and g all n.
    """
    cdef int n = cell.n, i, j, k
    cdef Complex z, total
    if rows == n:
        multiply(cell.v, work.x, work.spare, n)
        multiply(cell.h, work.x, work.ax, n)
    else:
        product(cell.v, n, work.x, n, work.spare, n, rows, n, n, False)
        product(cell.h, n, work.x, n, work.ax, n, rows, n, n, False)
    w_times(cell, work.x, work.sigma_x)
    # `spare` becomes the columns' residual, V X + A X Z + W X Z^2.
    for j in range(n):
        for i in range(n):
            k, z = j * n + i, work.z[i]
            total = work.sigma_x[k] * z
            work.sigma_x[k] = total
            if j < rows:
                work.ax[k] = work.ax[k] - energy * work.x[k]
                work.spare[k] = add_product(work.spare[k], z, work.ax[k] + total)
    if some(work.edge):
        work.residual = sum_squares(work.spare, n * n, 1)
    # For a longer range, the terms of y (V + z A + z^2 W) x form a geometric series over the small
    # cells. Its sum cancels against 1 - w z. That leaves the first cell, and the small roots.
    if cell.orbitals == n:
        multiply(work.y, work.spare, work.step, n)
    else:
        product(work.y, n, work.spare, n, work.step, n, n, cell.orbitals, n, False)
    for j in range(n):
        for i in range(n):
            if j < work.rows and i < work.columns:
                z = work.w[j] * reciprocal(one() - work.small_w[j] * work.small_z[i])
                # A column with z = 0 only completes the basis, and at a band edge 1 - w z = 0.
                z = choose(less(0.0, square(work.z[i])) & invert(work.edge), z, zero())
                work.step[j * n + i] = work.step[j * n + i] * z
            else:
                work.step[j * n + i] = zero()
    invert_copy(work.y, work.y_inverse, work, n)
    multiply(work.y_inverse, work.step, work.spare, n)
    for k in range(n * n):
        work.sigma_x[k] = work.sigma_x[k] + work.spare[k]
    # The rows' residuals are only sampled, as y (W + w A + w^2 V) p with the generic vector p.
    for j in range(work.rows):
        total = zero()
        for k in range(n):
            z = cell.probed[n + k] - energy * cell.probed[3 * n + k] + work.w[j] * cell.probed[k]
            total = add_product(total, work.y[j * n + k], cell.probed[2 * n + k] + work.w[j] * z)
        work.left_errors[j] = square(total)


cdef inline void selfenergy(Cell *cell, Work *work, Complex energy, int rows) noexcept nogil:
    """Find Sigma = (Sigma X) X^-1 after Newton's step, without an estimate of its error."""
    newton_step(cell, work, energy, rows)
    invert_copy(work.x, work.x_inverse, work, cell.n)
    multiply(work.sigma_x, work.x_inverse, work.sigma, cell.n)


cdef Errors propagate(
    Cell *cell, Work *work, Real a_norm, Complex *left, Complex *right
) noexcept nogil:
    """Turn the errors of Y Sigma X into those of left (Y dSigma X) right.

    For Sigma, `left` and `right` are Y^-1 and X^-1. For dg = g dSigma g they are g Y^-1 and M^-1.
    The entries' errors are taken as independent, so their squares add. There are three sums:

    - `columns`, from the residuals of X. This is Newton's step itself.
    - `rows`, from the residuals of Y.
    - `rounding`, from the rounding of the residuals.

    All grow as 1 / |1 - w z|^2, the `resonance`, where a retarded root nears one of the others.
    `second_order` is the square of the first, which the caller has to bring to the right units.
    """
    cdef int n = cell.n, i, j
    cdef Real weight, resonance, z2, w2, noise
    cdef Real columns = 0.0, rows = 0.0, rounding = 0.0, worst = 1.0
    cdef Errors errors
    for i in range(n):
        work.x_weights[i] = sum_squares(&right[i * n], n, 1)
        work.y_weights[i] = sum_squares(&left[i], n, n)
    for i in range(work.columns):
        z2 = square(work.z[i])
        # The squared size of the terms in (V + z A + z^2 W) x, whose rounding the residual has.
        noise = cell.v_norm**2 + z2 * (a_norm * a_norm + z2 * cell.w_norm**2)
        for j in range(work.rows):
            w2 = square(work.w[j])
            weight = work.x_weights[i] * work.y_weights[j]
            weight = pick(less(0.0, z2) & less(0.0, w2), weight, 0.0)
            resonance = 1.0 / square(one() - work.small_w[j] * work.small_z[i])
            worst = larger(worst, resonance)
            columns = columns + weight * square(work.step[j * n + i])
            rows = rows + weight * resonance * z2 * work.left_errors[j]
            rounding = rounding + weight * resonance * w2 * noise
    errors.first_order = root(columns + rows)
    errors.rounding = SAFETY * DBL_EPSILON * root(rounding)
    # The probe sees each row's residual only roughly, hence the generous factor.
    # The term of second order passes once more through 1 / |1 - w z|. `worst` is its square.
    errors.second_order = 10.0 * (columns + rows) * root(worst)
    return errors


cdef inline Real frobenius(Complex *a, int n) noexcept nogil:
    return root(sum_squares(a, n * n, 1))


cdef inline Real size_of_sigma(Cell *cell, Real sigma, Real a_norm) noexcept nogil:
    """Where Sigma passes through zero, its error counts against its usual size."""
    return larger(sigma, cell.v_norm * cell.w_norm / (a_norm + cell.v_norm + cell.w_norm) + TINY)


# Dyson's equation, Sigma = W (E - h - Sigma)^-1 V, mends what the residues leave open.

cdef int STEPS = 8  # The most in `refine`. One that needs more has started too far off.


cdef void add_cell(Cell *cell, Work *work, Complex energy, Real noise) noexcept nogil:
    """Find g = (E - h - Sigma)^-1, and put F = g V into `spare` and W g V into `scratch`.

    Each on-site energy is shifted by a generic amount of about `noise`.
    """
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
        # The norms are squared. SAFETY times this change is about SHARP.
        if step and not some(less(0.1 * SHARP**2 * size, change)):
            break
    # A step turns an error dSigma into (W g) dSigma (g V), so it grows by at most |W g| |g V|.
    # An error in no particular direction keeps 1 / n of that. The last change stands for the steps
    # that were not taken. Rounding adds W g (dA + dSigma) g V, and that of the product W g V.
    multiply(cell.w, work.green, work.scratch, n)
    cdef Real growth = frobenius(work.scratch, n) * frobenius(work.spare, n)
    error = error * (1.0 + growth / n) + SAFETY * root(change)
    return error + SAFETY * DBL_EPSILON * (
        growth * (a_norm + root(size)) + cell.v_norm * cell.w_norm * frobenius(work.green, n)
    )


cdef Real wave_defect(Cell *cell, Work *work) noexcept nogil:
    """How far the slowly decaying waves are from F x = z x and y W g = w y, after `add_cell`.

    One generic mixture of the waves is tested on each side. Its weights |z|^2 favour the slow ones.
    """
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
    # The two rows of this product are `mixture` and `moved`, which lie next to each other.
    product(weights, n, work.y, n, mixture, n, 2, n, n, False)
    product(mixture, n, cell.w, n, image, n, 1, n, n, False)
    product(image, n, work.green, n, moved, n, 1, n, n, True)
    return root(total + sum_squares(moved, n, 1))


cdef Real step_size(Cell *cell, Work *work, bint of_green) noexcept nogil:
    """The norm of Newton's step on Sigma or on g, from its effect on four generic vectors.

    The step on Sigma is R + Y^-1 `step` X^-1, with R in `scratch`. That on g is g dSigma g.
    """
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
    # A generic unit vector sees 1 / n of the squared Frobenius norm.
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
        # `least` is the relative error that rounding leaves, however many steps are taken.
        # This is a measured error, so Sigma counts with a typical eigenvalue, and not its norm.
        if of_green:
            least = SAFETY * DBL_EPSILON * (a_norm + size / root(n))
            size = frobenius(work.green, n)
            least = least * size
        else:
            least, size = ROUNDING, size_of_sigma(cell, size, a_norm)
        error = SAFETY * step_size(cell, work, of_green) / size + least
        # A lane is finished once it reaches the goal, or once a step fails to halve its error.
        wanted = wanted & less(goal + least, error) & less(error, 0.5 * previous)
        if step == STEPS - 1 or not some(wanted):
            break
        multiply(work.y_inverse, work.step, work.spare, n)
        product(work.spare, n, work.x_inverse, n, change, n, n, n, n, True)
        for i in range(n * n):
            work.sigma[i] = work.sigma[i] + change[i]
    # The error holds only if Sigma still has the slow waves from which it started.
    # Otherwise the steps may have led to another choice of the roots, or be too short to tell.
    # Between two roots at the distance d, the defect must be below d^2, as at a band edge.
    return pick(less(defect * worst, NO_DIGIT) & less(error, INFINITY), error, INFINITY)


# The self-energy and the Green's function from the residues, with estimates of their errors.
# Each takes an error to lie in no particular direction. SAFETY and the fuzzer cover the others.

cdef Errors errors_of_green(Cell *cell, Work *work, Real a_norm) noexcept nogil:
    """The absolute errors of g = X M^-1, from those of the waves.

    An error of Sigma gives dg = g dSigma g, and at second order g dSigma g dSigma g = dg g^-1 dg.
    As dg lies mostly where g is large, that is about |dg|^2 / |g|.
    Rounding X and M themselves adds (dX - g dM) M^-1. The columns of X are unit vectors, so dX is
    about EPS, and dM is EPS times the size of the blocks.
    """
    cdef int n = cell.n
    cdef Real green = frobenius(work.green, n), blocks = a_norm + cell.w_norm + cell.v_norm
    multiply(work.green, work.y_inverse, work.spare, n)
    cdef Errors errors = propagate(cell, work, a_norm, work.spare, work.m_inverse)
    cdef Real rounding = SAFETY * DBL_EPSILON * (blocks * green + 1.0)
    errors.second_order = errors.second_order / green
    errors.rounding = errors.rounding + rounding * frobenius(work.m_inverse, n)
    return errors


cdef Errors errors_of_sigma(Cell *cell, Work *work, Real a_norm) noexcept nogil:
    """The absolute errors of Sigma = (W X Z) X^-1, from those of the waves.

    Newton's step leaves the term of second order in Dyson's equation, dSigma g dSigma.
    Rounding X itself adds (W dX Z - Sigma dX) X^-1, in which a typical root stands for Z.
    """
    cdef int n = cell.n
    cdef Errors errors = propagate(cell, work, a_norm, work.y_inverse, work.x_inverse)
    cdef Real typical_root = root(sum_squares(work.z, n, 1) / n)
    cdef Real terms = frobenius(work.sigma, n) + cell.w_norm * typical_root
    errors.second_order = errors.second_order * frobenius(work.green, n)
    errors.rounding = errors.rounding + SAFETY * DBL_EPSILON * terms * frobenius(work.x_inverse, n)
    return errors


cdef inline Errors relative_to(Errors errors, Real size) noexcept nogil:
    errors.first_order = errors.first_order / size
    errors.second_order = errors.second_order / size
    errors.rounding = errors.rounding / size
    return errors


cdef Errors boundary(
    Cell *cell, Work *work, Complex energy, bint of_green, int dyson_steps
) noexcept nogil:
    """Find Sigma and g from the vectors. Return the relative errors of one of the two."""
    cdef int n = cell.n, i
    cdef Real a_norm = cell.h_norm + root(square(energy)), start
    selfenergy(cell, work, energy, n)
    # g = X M^-1 with M = -(A + Sigma) X, which stays accurate beside a pole of Sigma.
    for i in range(n * n):
        work.scratch[i] = -(work.ax[i] + work.sigma_x[i])
    invert_matrix(work.scratch, work.m_inverse, n)
    multiply(work.x, work.m_inverse, work.green, n)
    if of_green and not dyson_steps:
        return relative_to(errors_of_green(cell, work, a_norm), frobenius(work.green, n))

    cdef Errors errors = errors_of_sigma(cell, work, a_norm)
    if dyson_steps:
        # Newton's step was taken far from the final Sigma, so it need not have gained a digit.
        start = errors.rounding + errors.first_order + errors.second_order
        errors.rounding = iterate_dyson(cell, work, energy, a_norm, start, dyson_steps)
        errors.second_order = 0.0
    cdef Real sigma = frobenius(work.sigma, n)
    if not of_green:
        return relative_to(errors, size_of_sigma(cell, sigma, a_norm))
    # Dyson's equation has made g = -(A + Sigma)^-1 anew, so dg / g is about g (dA + dSigma).
    errors.rounding = errors.rounding + SAFETY * DBL_EPSILON * (a_norm + sigma)
    return relative_to(errors, 1.0 / frobenius(work.green, n))


cdef void make_hermitian(Complex *a, int n, Mask lanes) noexcept nogil:
    """Replace a by (a + a^H) / 2 in these `lanes`."""
    cdef Complex mean
    cdef int i, j
    for i in range(n):
        for j in range(i + 1):
            mean = (a[i * n + j] + conjugate(a[j * n + i])) * 0.5
            a[i * n + j] = choose(lanes, mean, a[i * n + j])
            a[j * n + i] = choose(lanes, conjugate(mean), a[j * n + i])
