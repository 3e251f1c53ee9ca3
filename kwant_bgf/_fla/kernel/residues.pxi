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
    const double complex *generic  # The entries of a generic unitary matrix.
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
    """For a longer range V and W are block triangular. Products skip zeros in bands this wide."""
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
    """Find the corrected Sigma X and the residual of each row of Y, and `rows` rows of A X."""
    cdef int n = cell.n, i, j, k
    cdef Complex z, total
    if rows == n:
        multiply(cell.v, work.x, work.spare, n)
        multiply(cell.h, work.x, work.ax, n)
    else:
        product(cell.v, n, work.x, n, work.spare, n, rows, n, n, False)
        product(cell.h, n, work.x, n, work.ax, n, rows, n, n, False)
    w_times(cell, work.x, work.sigma_x)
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
    if cell.orbitals == n:
        multiply(work.y, work.spare, work.step, n)
    else:
        product(work.y, n, work.spare, n, work.step, n, n, cell.orbitals, n, False)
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


cdef inline void selfenergy(Cell *cell, Work *work, Complex energy, int rows) noexcept nogil:
    newton_step(cell, work, energy, rows)
    invert_copy(work.x, work.x_inverse, work, cell.n)
    multiply(work.sigma_x, work.x_inverse, work.sigma, cell.n)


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


cdef inline Real size_of_sigma(Cell *cell, Real sigma, Real a_norm) noexcept nogil:
    """Where Sigma passes through zero, its error counts against its usual size."""
    return larger(sigma, cell.v_norm * cell.w_norm / (a_norm + cell.v_norm + cell.w_norm) + 1e-300)
