# The bulk function on one cell, the paper's Eq. (5): the sum of the residues at the retarded roots,
#
#     G_00 = sum Res G(z) / z,        G(z) = (E - H(z))^-1.
#
# All of it works on the small cell, so a range m costs about m^3 times less than a surface does.
#
# A single residue is ill-conditioned where two roots are close, as in a Kramers pair that a Wannier
# fit has split. Their sum is not. So the residues are summed by contours, for which the roots need
# be known only roughly. A *disc* with the centre c and the radius r has K *nodes* on its rim, where
#
#     u = ((z - c) / r)^K
#
# is one. The function h = u / (u - 1) has its poles there. It is 0 well inside the disc, and 1 well
# outside. The unit disc holds the retarded roots that decay fast. Each root near its rim gets a
# small disc, which adds it if it is retarded, and cuts it out if not. Then the *filter*
#
#     f = (1 - product of h over the adding discs) (product of h over the cutting discs)
#
# is 1 at the retarded roots and 0 at the others. The residues of f G / z add up to zero, so
#
#     G_00 = -sum over all the nodes of (Res f) G(z) / z.
#
# The errors fall as a power K. So the same sum on every second node has the root of the error,
# and that is the check.

from libc.math cimport M_PI

#: A small disc has 2^3 nodes, and the unit disc from 2^4 to 2^8.
cdef int SMALL_ORDER = 3, LOWEST_ORDER = 4, HIGHEST_ORDER = 8
#: A small disc's radius, over the distance to the nearest root that it must leave alone.
#: Its power 8 is the filter's error there, which is then that of rounding.
cdef double RADIUS = 0.015
#: The filter's error at a root that needs no disc of its own.
cdef double MISS = RADIUS ** (1 << SMALL_ORDER)


cdef struct Discs:  # The unit disc, then the other adding ones, and then the cutting ones.
    int adding
    int count
    int order  # The unit disc has 2^order nodes.
    Real blindness  # See `check_blindness`.
    Complex *centre
    Complex *radius  # Its phase is generic, so that the nodes of two discs seldom meet.


cdef struct Weight:
    Complex value
    Real steepness  # |d log(value) / dz|^2, which is large if another disc has a node close by.


cdef inline Complex phase(double angle) noexcept nogil:
    return Complex(cos(angle), sin(angle))


cdef inline Real squared(Real x, int times) noexcept nogil:
    """x^(2^times)."""
    cdef int _
    for _ in range(times):
        x = x * x
    return x


cdef inline Real unit_disc_miss(Roots *r, int i, int order) noexcept nogil:
    """About how far the unit disc's filter is from its goal at root i: |z|^K, or its inverse."""
    cdef Real size = square(r.z[i])
    return squared(smaller(size, 1.0 / size), order - 1)


cdef int cheapest_order(Roots *r, int reach) noexcept nogil:
    """The order of the unit disc that makes the number of all the nodes least."""
    cdef int order, i, lane, nodes, fewest = 1 << 30, best = HIGHEST_ORDER
    cdef Real discs
    for order in range(LOWEST_ORDER, HIGHEST_ORDER + 1):
        discs = 0.0
        for i in range(r.count):
            discs = discs + pick(less(MISS, unit_disc_miss(r, i, order)), 1.0, 0.0)
        nodes = 0
        for lane in range(LANES):
            nodes = max(nodes, (1 << order) + (<int>get(discs, lane) << SMALL_ORDER))
        # The check needs half the nodes to span more cells than a hopping does.
        if nodes < fewest and 1 << order > 4 * reach:
            fewest, best = nodes, order
    return best


cdef void add_discs(Discs *discs, Roots *r, bint retarded) noexcept nogil:
    """Put a disc on the root of this kind that the filter misses most, until it misses none.

    Roots that are close together thus share a disc. A lane that needs no more gets idle ones.
    """
    cdef int first = 0 if retarded else r.inner, end = r.inner if retarded else r.count, i, _
    cdef Real *miss = r.score
    cdef Real worst, room, depth
    cdef Complex centre
    cdef Mask is_worse
    for i in range(first, end):
        miss[i] = unit_disc_miss(r, i, discs.order)
    for _ in range(first, end):
        worst, centre = MISS, Complex(0.5 if retarded else 2.0, 0.0)
        for i in range(first, end):
            is_worse = less(worst, miss[i])
            worst, centre = pick(is_worse, miss[i], worst), choose(is_worse, r.z[i], centre)
        if not some(less(MISS, worst)):
            return
        # `room` becomes the squared radius. A root of the other kind counts as at most 0.5 away.
        room = 0.25
        for i in range(r.count):
            if not first <= i < end:
                room = smaller(room, square(r.z[i] - centre))
        room = room * RADIUS**2
        for i in range(first, end):
            depth = smaller(1.0, square(r.z[i] - centre) / room)
            miss[i] = miss[i] * squared(depth, SMALL_ORDER - 1)  # By about |h|.
        discs.centre[discs.count] = centre
        discs.radius[discs.count] = phase(2.4 * discs.count) * root(room)
        discs.count += 1


cdef Real check_blindness(Discs *discs, Roots *r) noexcept nogil:
    """By how many times the check may underrate the error at a root.

    A disc whose rim passes by a root multiplies the filter's error there by 1 / (1 - u), and that
    of the check by 1 / (1 - s), with s^2 = u. So beside a node that the check leaves out, the error
    exceeds the square of the check's by |1 - s| / |1 + s|.
    """
    cdef Real most = 1.0
    cdef Complex s
    cdef int disc, i, _
    for disc in range(discs.count):
        for i in range(r.count):
            s = (r.z[i] - discs.centre[disc]) * reciprocal(discs.radius[disc])
            s = choose(less(1.0, square(s)), reciprocal(s), s)  # The ratio is the same for 1 / s.
            for _ in range((SMALL_ORDER if disc else discs.order) - 1):
                s = s * s
            most = larger(most, square(one() - s) / square(one() + s))
    return root(most)


cdef void place_discs(Discs *discs, Roots *r, int reach) noexcept nogil:
    discs.order = cheapest_order(r, reach)
    # Its phase is generic too.
    discs.centre[0], discs.radius[0], discs.count = zero(), phase(0.7), 1
    add_discs(discs, r, True)
    discs.adding = discs.count
    add_discs(discs, r, False)
    discs.blindness = check_blindness(discs, r)


cdef Weight node_weight(Discs *discs, int own, Complex z, int halvings) noexcept nogil:
    """-(Res f) / z at a node z of the disc `own`, if each disc has 2^halvings times fewer nodes."""
    cdef Complex adding = one(), cutting = one(), u, h
    cdef Real slope
    cdef Weight weight
    cdef int i, order, _
    weight.steepness = 0.0
    for i in range(discs.count):
        order = (SMALL_ORDER if i else discs.order) - halvings
        if i == own:  # The residue of h.
            h = (z - discs.centre[i]) * (1.0 / (1 << order))
        else:
            u = (z - discs.centre[i]) * reciprocal(discs.radius[i])
            for _ in range(order):
                u = u * u
            h = u * reciprocal(u - one())
            # d log(h) / dz = K (1 - h) / (z - c).
            slope = square(one() - h) / square(z - discs.centre[i]) * (1 << 2 * order)
            weight.steepness = weight.steepness + slope
        if i < discs.adding:
            adding = adding * h
        else:
            cutting = cutting * h
    weight.value = (adding if own < discs.adding else adding - one()) * cutting * reciprocal(z)
    return weight


cdef void resolvent(
    const double complex *blocks, int size, int reach, Complex energy, Complex z, Work *work
) noexcept nogil:
    """Put G(z) into `work.spare`, from the 2 reach + 1 `blocks` of H(z)."""
    cdef Complex *powers = work.z + reach  # -z^k, for k = -reach ... reach.
    cdef Complex inverse = reciprocal(z), total
    cdef int i, k, entries = size * size
    powers[0] = -one()
    for k in range(reach):
        powers[k + 1], powers[-k - 1] = powers[k] * z, powers[-k] * inverse
    for i in range(entries):
        total = zero()
        for k in range(2 * reach + 1):
            total = add_product(total, load(&blocks[k * entries + i]), work.z[k])
        work.scratch[i] = total
    for i in range(size):
        work.scratch[i * size + i] = work.scratch[i * size + i] + energy
    invert_matrix(work.scratch, work.spare, size)


cdef Real bulk(
    Cell *cell, Work *work, Discs *discs, const double complex *blocks, Complex energy
) noexcept nogil:
    """Put G_00 into `work.green`, and return its relative error."""
    cdef int size = cell.orbitals, entries = size * size, disc, node, nodes, i
    cdef Complex *total = work.green
    cdef Complex *coarse = work.sigma  # The sum on every second node.
    cdef Complex z
    cdef Weight weight
    cdef Real squares, growth, rounding = 0.0
    cdef Real a_norm = cell.h_norm + root(square(energy))
    for i in range(entries):
        total[i] = coarse[i] = zero()
    for disc in range(discs.count):
        nodes = 1 << (SMALL_ORDER if disc else discs.order)
        for node in range(nodes):
            z = add_product(discs.centre[disc], discs.radius[disc], phase(2 * M_PI * node / nodes))
            resolvent(blocks, size, cell.n // size, energy, z, work)
            weight = node_weight(discs, disc, z, 0)
            for i in range(entries):
                total[i] = add_product(total[i], weight.value, work.spare[i])
            # Rounding H changes G(z) by G dH G, and rounding z changes the weight.
            # The nodes' errors are independent, so their squares add.
            squares = sum_squares(work.spare, entries, 1)
            growth = a_norm * a_norm * squares / size + square(z) * weight.steepness
            rounding = rounding + square(weight.value) * squares * growth
            if node % 2 == 0:
                weight = node_weight(discs, disc, z, 1)
                for i in range(entries):
                    coarse[i] = add_product(coarse[i], weight.value, work.spare[i])

    # A residue R that the coarse sum misses by R x is missed by R x^2 here, and R > 1 / |dH/dz|.
    cdef Real change = 0.0
    for i in range(entries):
        change = change + square(total[i] - coarse[i])
    cdef Real missed = change * discs.blindness * (cell.n // size) * (cell.v_norm + cell.w_norm)
    return SAFETY * (missed + DBL_EPSILON * root(rounding)) / frobenius(total, size)
