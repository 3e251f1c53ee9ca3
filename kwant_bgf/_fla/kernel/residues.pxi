# From the roots and their residues to the boundary functions, with an estimate of their error.
#
# This replaces the paper's residue sum, Eq. (5), and its cut, Eqs. (7) and (8). The residue of the
# bulk function at a simple root z is adj(z) / P'(z), of rank one. Its column x, for the retarded
# roots, gives the transfer matrix F = X Z X^-1 and so Sigma = W F. That is the cut's
# F = G_10 G_00^-1, with the factors that diverge at a band edge cancelled.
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
    double v_norm
    double h_norm
    double w_norm


cdef struct Work:
    int columns  # The number of columns of x that are Bloch waves. The others complete the basis.
    int rows
    Mask edge  # The lanes on a band edge, where Newton's method is singular.
    Real residual  # The squared norm of V X + A X Z + W X Z^2, if there are such lanes.
    Complex *x
    Complex *y
    Complex *z  # On the enlarged cell: the m-th powers of the next two.
    Complex *w
    Complex *small_z
    Complex *small_w
    Real *left_errors  # The squared residual of each row of y.
    Real *x_weights  # The squared norm of each row of X^-1,
    Real *y_weights  # and of each column of Y^-1.
    Complex *ax
    Complex *sigma_x
    Complex *step
    Complex *x_inverse
    Complex *y_inverse
    Complex *m_inverse
    Complex *sigma
    Complex *green
    Complex *scratch
    Complex *spare


cdef struct Errors:  # Absolute.
    Real first_order  # Before the Newton step.
    Real second_order  # What it leaves.
    Real rounding


cdef Complex residue_vector(
    Complex *adjugate, int degree, int size, int reach, Complex z, bint outer, Complex *out,
    int stride
) noexcept nogil:
    """Evaluate a probed adjugate at z (at 1/z if `outer`) on `reach` cells; return z^reach."""
    cdef Complex value, factor = one()
    cdef int i, k, cell
    for i in range(size):
        value = zero()
        for k in range(degree + 1):
            value = add_product(adjugate[(k if outer else degree - k) * size + i], value, z)
        out[i * stride] = value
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


cdef void newton_step(Cell *cell, Work *work, Complex energy) noexcept nogil:
    """Find A X and the corrected Sigma X, and the residual of each row of Y."""
    cdef int n = cell.n, i, j, k
    cdef Complex z, total
    multiply(cell.v, work.x, work.spare, n)
    multiply(cell.h, work.x, work.ax, n)
    multiply(cell.w, work.x, work.sigma_x, n)
    for j in range(n):
        for i in range(n):
            k, z = j * n + i, work.z[i]
            work.ax[k] = work.ax[k] - energy * work.x[k]
            work.sigma_x[k] = work.sigma_x[k] * z
            work.spare[k] = add_product(work.spare[k], z, work.ax[k] + work.sigma_x[k])
    if some(work.edge):
        work.residual = sum_squares(work.spare, n * n, 1)
    for k in range(cell.orbitals * n, n * n):
        work.spare[k] = zero()
    multiply(work.y, work.spare, work.step, n)
    for j in range(n):
        for i in range(n):
            if j < work.rows and i < work.columns:
                z = work.w[j] * reciprocal(one() - work.small_w[j] * work.small_z[i])
                z = choose(less(0.0, square(work.z[i])) & invert(work.edge), z, zero())
                work.step[j * n + i] = work.step[j * n + i] * z
            else:
                work.step[j * n + i] = zero()
    invert_copy(work.y, work.y_inverse, work, n)
    multiply(work.y_inverse, work.step, work.spare, n)
    for k in range(n * n):
        work.sigma_x[k] = work.sigma_x[k] + work.spare[k]
    for j in range(work.rows):
        total = zero()
        for k in range(n):
            z = cell.probed[n + k] - energy * cell.probed[3 * n + k] + work.w[j] * cell.probed[k]
            total = add_product(total, work.y[j * n + k], cell.probed[2 * n + k] + work.w[j] * z)
        work.left_errors[j] = square(total)


cdef Errors propagate(
    Cell *cell, Work *work, Real a_norm, Complex *left, Complex *right
) noexcept nogil:
    """The errors of left (Y Sigma X) right. `second_order` still lacks a factor |g|."""
    cdef int n = cell.n, i, j
    cdef Real weight, resonance, z2, w2, noise
    cdef Real columns = 0.0, rows = 0.0, rounding = 0.0, worst = 1.0
    cdef Errors errors
    for i in range(n):
        work.x_weights[i] = sum_squares(&right[i * n], n, 1)
        work.y_weights[i] = sum_squares(&left[i], n, n)
    for i in range(work.columns):
        z2 = square(work.z[i])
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
    errors.second_order = 10.0 * (columns + rows) * root(worst)
    return errors


cdef inline Real frobenius(Complex *a, int n) noexcept nogil:
    return root(sum_squares(a, n * n, 1))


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
        for i in range(n * n):
            work.scratch[i] = -(cell.h[i] + work.sigma[i])
        for i in range(n):
            work.scratch[i * n + i] = work.scratch[i * n + i] + energy
        invert_matrix(work.scratch, work.green, n)
        multiply(work.green, cell.v, work.spare, n)
        multiply(cell.w, work.spare, work.scratch, n)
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


cdef Errors boundary(
    Cell *cell, Work *work, Complex energy, bint of_green, int dyson_steps
) noexcept nogil:
    """Find Sigma and g from the vectors. Return the relative errors of one of the two."""
    cdef int n = cell.n, i
    cdef Real a_norm = cell.h_norm + root(square(energy))
    cdef Real size, green, sigma, error
    cdef Errors errors
    newton_step(cell, work, energy)
    invert_copy(work.x, work.x_inverse, work, n)
    multiply(work.sigma_x, work.x_inverse, work.sigma, n)
    # g = X M^-1 with M = -(A + Sigma) X, which stays accurate beside a pole of Sigma.
    for i in range(n * n):
        work.scratch[i] = -(work.ax[i] + work.sigma_x[i])
    invert_matrix(work.scratch, work.m_inverse, n)
    multiply(work.x, work.m_inverse, work.green, n)
    green, sigma = frobenius(work.green, n), frobenius(work.sigma, n)

    if of_green and not dyson_steps:
        multiply(work.green, work.y_inverse, work.spare, n)
        errors = propagate(cell, work, a_norm, work.spare, work.m_inverse)
        errors.second_order = errors.second_order / green
        error = a_norm + cell.w_norm + cell.v_norm
        error = SAFETY * DBL_EPSILON * (error * green + 1.0) * frobenius(work.m_inverse, n)
        errors.rounding = errors.rounding + error
        size = green
    else:
        errors = propagate(cell, work, a_norm, work.y_inverse, work.x_inverse)
        error = sigma + cell.w_norm * root(sum_squares(work.z, n, 1) / n)
        error = SAFETY * DBL_EPSILON * error * frobenius(work.x_inverse, n)
        errors.rounding = errors.rounding + error
        if dyson_steps:
            error = errors.rounding + errors.second_order * green
            errors.rounding = iterate_dyson(cell, work, energy, a_norm, error, dyson_steps)
            errors.second_order = 0.0
            green, sigma = frobenius(work.green, n), frobenius(work.sigma, n)
        errors.second_order = errors.second_order * green
        # Where Sigma passes through zero, its error counts against its usual size.
        size = cell.v_norm * cell.w_norm / (a_norm + cell.v_norm + cell.w_norm)
        size = larger(sigma, size + 1e-300)
        if of_green:
            errors.rounding = (errors.rounding + SAFETY * DBL_EPSILON * (a_norm + sigma)) * green
            size = 1.0
    errors.first_order = errors.first_order / size
    errors.second_order = errors.second_order / size
    errors.rounding = errors.rounding / size
    return errors


cdef void make_hermitian(Complex *a, int n, Mask lanes) noexcept nogil:
    cdef Complex mean
    cdef int i, j
    for i in range(n):
        for j in range(i + 1):
            mean = (a[i * n + j] + conjugate(a[j * n + i])) * 0.5
            a[i * n + j] = choose(lanes, mean, a[i * n + j])
            a[j * n + i] = choose(lanes, conjugate(mean), a[j * n + i])
