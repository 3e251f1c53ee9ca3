# The roots of P(z) = det(E - H(z)), the paper's Eq. (4), and the choice of the retarded ones.
#
# A factor z^inner clears the negative powers of z, so that P is a polynomial of degree `count`.
# P is given by its coefficients, or in Lagrange's form: prod(z - z_j) sum(p_j / (z - z_j)).
# Aberth's iteration improves all the roots together, by Newton's method with the others divided
# out:
#
#     z_i -= P / (P' - P sum_j 1 / (z_i - z_j)).
#
# In a sweep it starts from the previous energy's roots, moved along dz/dE = -(dP/dE) / (dP/dz), and
# needs two or three steps. The same dz/dE tells which way a root on the unit circle leaves it when
# the energy becomes E + i0. The retarded roots are those that then lie inside.

from libc.math cimport INFINITY, cos, exp, hypot, log, sin

cdef double NOISY_STEP = 1e-3  # The relative step at which an interpolated root has converged.
# Further from the unit circle, not even a noisy polynomial puts a root on the wrong side.
cdef double INSPECTED = 0.01
# Simple roots need a few iterations. These limits leave room for the slow approach to close ones.
cdef int WARM_ITERATIONS = 20, COLD_ITERATIONS = 60


cdef struct Roots:
    int count
    int inner  # After `choose_retarded`, the first `inner` roots are the retarded ones.
    double rough  # A relative step this small is enough, even for a root that has a double.
    Complex *nodes  # The count + 1 points z_j of Lagrange's form, or NULL.
    Complex *guesses  # With nodes: the roots at some nearby energy.
    Complex *p  # The coefficients of P, from the lowest power of z up, or the p_j.
    Complex *p_energy  # The same for dP/dE.
    Complex *z
    Complex *speed  # dz/dE.
    Complex *slope  # dP/dz.
    Complex *pull  # The sum over the other roots of 1 / (z - z').
    Real *spacing  # The squared distance to the nearest other root.
    Real *score  # Lower for the retarded roots than for the others.


cdef inline Complex ratio(Complex a, Complex b) noexcept nogil:
    """a / b, also where |b|^2 would overflow."""
    cdef Real scale = 1.0 / taxicab(b)
    return (a * scale) * reciprocal(b * scale)


cdef inline Complex horner(Complex *p, int degree, Complex z) noexcept nogil:
    cdef Complex value = p[degree]
    cdef int k
    for k in range(degree - 1, -1, -1):
        value = add_product(p[k], value, z)
    return value


cdef Complex lagrange(Roots *r, Complex *p, Complex z, Complex *slope) noexcept nogil:
    """Return the polynomial and find its slope, both divided by prod(z - z_j)."""
    cdef Complex value = zero(), poles = zero(), fall = zero(), pole, term
    cdef int j
    for j in range(r.count + 1):
        pole = reciprocal(z - r.nodes[j])
        term = p[j] * pole
        value, poles, fall = value + term, poles + pole, add_product(fall, term, pole)
    slope[0] = value * poles - fall
    return value


cdef Real lagrange_noise(Roots *r, Complex z) noexcept nogil:
    """Estimate the rounding error of what `lagrange` returns for P at z."""
    cdef Real noise = 0.0
    cdef int j
    for j in range(r.count + 1):
        noise = noise + square(r.p[j]) / square(z - r.nodes[j])
    return ZERO * r.count * root(noise)


cdef inline double log_size(Complex a, int lane) noexcept nogil:
    return log(hypot(get(a.re, lane), get(a.im, lane)) + TINY)


cdef void start_afresh(Roots *r, int lane) noexcept nogil:
    """Guess the roots of one lane, without those of a previous energy.

    With nodes, the guesses are given. Otherwise they come from Newton's polygon, the upper hull of
    the points (j, log |p_j|). An edge of width k and slope s stands for k roots with |z| = e^-s.
    """
    cdef int i = 0, j, end
    cdef double rise, steepest, angle
    cdef double *sizes = <double *>r.pull  # Free until the iteration starts.
    if r.nodes:
        for j in range(r.count):
            put(&r.z[j].re, lane, get(r.guesses[j].re, lane))
            put(&r.z[j].im, lane, get(r.guesses[j].im, lane))
        return
    for j in range(r.count + 1):
        sizes[j] = log_size(r.p[j], lane)
    while i < r.count:
        end, steepest = r.count, -INFINITY
        for j in range(i + 1, r.count + 1):
            rise = (sizes[j] - sizes[i]) / (j - i)
            if rise > steepest - 0.1:  # Edges of nearly the same slope share one circle.
                end, steepest = j, max(rise, steepest)
        for j in range(i, end):
            # The odd angles and radii avoid the symmetries that the iteration would keep.
            angle = 6.283185307179586 * (j - i) / (end - i) + 0.7 + 2.4 * i
            put(&r.z[j].re, lane, 1.07 * exp(-steepest) * cos(angle))
            put(&r.z[j].im, lane, 1.07 * exp(-steepest) * sin(angle))
        i = end


cdef void follow(Roots *r, Complex change) noexcept nogil:
    """Move the previous energy's roots along dz/dE, as guesses for this one."""
    cdef Complex step
    cdef Real excess
    cdef int i
    for i in range(r.count):
        step = r.speed[i] * change
        # A step is trusted up to a seventh of the distance to the nearest root, or of 2 |z|.
        excess = square(step) / (0.02 * smaller(r.spacing[i], 4.0 * square(r.z[i])))
        if some(less(1.0, excess)):
            # Roots may have collided, so the step is cut to that length and turned sideways.
            # That lets them leave the unit circle, or join it.
            step = choose(less(1.0, excess), step * Complex(0.8, 0.6) * (1.0 / root(excess)), step)
        r.z[i] = r.z[i] + step


cdef inline Mask iterate_roots(Roots *r, int iterations, bint interpolated) noexcept nogil:
    """Aberth's iteration. It also leaves each root's `slope` and `spacing`, before the last step.

    A root has converged once its step is small beside both |z| and the distance to the next root.
    """
    cdef Complex value, slope, gap, step
    cdef Real distance
    # Interpolation is noisier, and its results get a stricter check.
    cdef double small = NOISY_STEP**2 if interpolated else CONVERGED**2, rough = r.rough**2
    cdef Mask done = less(1.0, 0.0), enough = done, still
    cdef int i, j, _
    for _ in range(iterations):
        done = enough = less(0.0, 1.0)
        for i in range(r.count):
            r.pull[i] = zero()
            r.spacing[i] = INFINITY
        for i in range(r.count):
            for j in range(i):
                gap = r.z[i] - r.z[j]
                distance = square(gap)
                gap = conjugate(gap) * (1.0 / distance)
                r.pull[i] = r.pull[i] + gap
                r.pull[j] = r.pull[j] - gap
                r.spacing[i] = smaller(r.spacing[i], distance)
                r.spacing[j] = smaller(r.spacing[j], distance)
        for i in range(r.count):
            if interpolated:
                value = lagrange(r, r.p, r.z[i], &r.slope[i])
                slope = r.slope[i]
            else:
                value, slope = r.p[r.count], zero()
                for j in range(r.count - 1, -1, -1):
                    slope = add_product(value, slope, r.z[i])
                    value = add_product(r.p[j], value, r.z[i])
                r.slope[i] = slope
            step = ratio(value, slope - value * r.pull[i])
            r.z[i] = r.z[i] - step
            distance = square(r.z[i])
            still = less(square(step), small * smaller(r.spacing[i], distance) + rough * distance)
            done = done & still
            if interpolated:  # Dyson's equation can stand in for a crowd near zero or infinity.
                enough = enough & (still | less(smaller(distance, 1.0 / distance), SMALL_ROOT**2))
        if not some(invert(done)):
            break
    return enough if interpolated else done


cdef Mask aberth(Roots *r, int iterations) noexcept nogil:
    """Improve all the roots together, with cubic convergence. Return the lanes that converged."""
    if r.nodes:  # The constants let the compiler keep the branches out of the loops.
        return iterate_roots(r, iterations, True)
    return iterate_roots(r, iterations, False)


cdef Mask solve_quadratic(Roots *r) noexcept nogil:
    """Find two roots by the formula, and return the lanes in which they differ."""
    cdef Complex b = r.p[1], d = b * b - r.p[0] * r.p[2] * 4.0
    # s = sqrt(d). Its larger part comes first, and the other follows from Im d = 2 Re s Im s.
    cdef Real big = root(0.5 * (root(square(d)) + larger(d.re, -d.re)))
    cdef Real small = 0.5 * d.im / (big + TINY)
    cdef Complex s = choose(less(d.re, 0.0), Complex(small, big), Complex(big, small))
    s = choose(less(b.re * s.re + b.im * s.im, 0.0), -s, s)  # So that b + s does not cancel.
    cdef Complex q = (b + s) * -0.5
    r.z[0], r.z[1] = r.p[0] * reciprocal(q), q * reciprocal(r.p[2])
    r.slope[0], r.slope[1] = s, -s
    r.spacing[0] = r.spacing[1] = square(r.z[0] - r.z[1])
    return less(0.0, r.spacing[0])


cdef Mask merge_at_edge(Roots *r, Real energy_scale) noexcept nogil:
    """Where the only two roots meet in a band edge, make them equal. Return those lanes.

    Grids of energies often hit one. Where two bands cross, dP/dE vanishes too, and that is left
    alone.
    """
    cdef Mask edge = less(r.spacing[0], WIDEST_SPLIT**2)
    if r.count != 2 or r.inner != 1 or r.nodes or not some(edge):
        return less(1.0, 0.0)
    cdef Complex z = r.p[1] * reciprocal(r.p[2]) * -0.5  # The mean of the two roots.
    edge = edge & less(square(r.p[1]), square(horner(r.p_energy, 2, z) * (LARGE * energy_scale)))
    r.z[0], r.z[1] = choose(edge, z, r.z[0]), choose(edge, z, r.z[1])
    return edge


cdef Mask find_roots(Roots *r, Mask warm, Complex change, int used) noexcept nogil:
    """Find the roots. In `warm` lanes, r holds those of the energy E - change.

    The lanes from `used` on repeat the energy before them. Return the lanes that converged.
    """
    cdef Mask done = less(1.0, 0.0)
    cdef Complex rise, unused
    cdef int i, lane
    if r.count == 2 and not r.nodes:
        done = solve_quadratic(r)
    else:
        if some(warm):
            follow(r, change)
            for lane in range(LANES):
                if not is_set(warm, lane):
                    start_afresh(r, lane)
            done = aberth(r, WARM_ITERATIONS)
        # The lanes that have not converged start afresh, with more iterations.
        if some(invert(done)):
            for lane in range(LANES):
                if lane >= used:
                    for i in range(r.count):
                        put(&r.z[i].re, lane, get(r.z[i].re, lane - 1))
                        put(&r.z[i].im, lane, get(r.z[i].im, lane - 1))
                elif not is_set(done, lane):
                    start_afresh(r, lane)
            done = aberth(r, COLD_ITERATIONS)
    for i in range(r.count):
        if r.nodes:
            rise = lagrange(r, r.p_energy, r.z[i], &unused)
        else:
            rise = horner(r.p_energy, r.count, r.z[i])
        r.speed[i] = -ratio(rise, r.slope[i])
    return done


cdef inline Real log_modulus(Complex z) noexcept nogil:
    """Return tanh log |z|, which is log |z| near the unit circle and needs no logarithm."""
    return 1.0 - 2.0 / (square(z) + 1.0)


cdef inline Real leeway(Roots *r, int i) noexcept nogil:
    """Return the distance from the unit circle within which root i counts as on it.

    In a Hermitian lead at a real energy, a root off the circle has the mirror image 1 / z*.
    So a root that is much nearer to the circle than to any other root must lie on the circle.
    """
    return smaller(NEAR_CIRCLE, 0.1 * root(r.spacing[i]))


cdef inline Mask propagates(Roots *r, int i) noexcept nogil:
    cdef Real modulus = log_modulus(r.z[i])
    return less(larger(modulus, -modulus), leeway(r, i))


cdef Mask choose_retarded(Roots *r, Real side, Mask passive) noexcept nogil:
    """Put the retarded roots first, and return the lanes in which that choice is safe.

    In a passive lead they are those inside the unit circle, and those on it that move inwards as
    the energy leaves the axis towards `side`. Otherwise they are the smallest ones.
    """
    cdef Mask sure = less(0.0, 1.0), swap
    cdef Real noise = 0.0, score, modulus, highest = -INFINITY, lowest = INFINITY
    cdef Complex drift
    cdef int i, j
    # The rounding error of P on the unit circle. It moves a root by noise / |P'|.
    for i in range(r.count + 1):
        noise = noise + ZERO * taxicab(r.p[i])
    for i in range(r.count):
        modulus = log_modulus(r.z[i])
        score = modulus
        if some(less(modulus * modulus, INSPECTED**2)):
            if r.nodes:
                noise = lagrange_noise(r, r.z[i])
            # Under E -> E + i side eta, log |z| changes by -side eta Im(z* dz/dE) / |z|^2.
            # The score moves that way by up to `leeway`, which decides for a root on the circle.
            drift = r.speed[i] * conjugate(r.z[i])
            score = modulus - side * leeway(r, i) * drift.im / (taxicab(drift) + TINY)
            # Near the circle, rounding must not be able to change the sign of the score.
            sure = sure & (
                less(INSPECTED**2, modulus * modulus)
                | less(noise * noise, square(r.slope[i] * score))
            )
        r.score[i] = pick(passive, score, square(r.z[i]))
    # Bring the `inner` lowest scores to the front, in each lane by itself.
    for i in range(r.inner):
        for j in range(r.inner, r.count):
            swap = less(r.score[j], r.score[i])
            if some(swap):
                swap_where(swap, &r.z[i], &r.z[j])
                swap_where(swap, &r.speed[i], &r.speed[j])
                swap_reals(swap, &r.spacing[i], &r.spacing[j])
                swap_reals(swap, &r.score[i], &r.score[j])
        highest = larger(highest, r.score[i])
    for j in range(r.inner, r.count):
        lowest = smaller(lowest, r.score[j])
    # A passive lead must have just `inner` negative scores. Any other needs a clear gap in |z|.
    sure = sure & less(highest, 0.0) & less(0.0, lowest)
    return (passive & sure) | (invert(passive) & less(highest, (1.0 - NEAR_CIRCLE) * lowest))
