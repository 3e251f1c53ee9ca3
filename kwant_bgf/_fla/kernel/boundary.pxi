# The self-energy and the Green's function from the residues, with the bounds on their errors.

cdef Errors boundary(
    Cell *cell, Work *work, Complex energy, bint of_green, int dyson_steps
) noexcept nogil:
    """Find Sigma and g from the vectors. Return the relative errors of one of the two."""
    cdef int n = cell.n, i
    cdef Real a_norm = cell.h_norm + root(square(energy))
    cdef Real size, green, sigma, error
    cdef Errors errors
    selfenergy(cell, work, energy, n)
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
        size = size_of_sigma(cell, sigma, a_norm)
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
