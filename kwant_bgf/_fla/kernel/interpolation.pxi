# The determinant and the adjugate from their values at some nodes z_j, in Lagrange's form.
#
# At each node, H(z_j) = Q T Q^H with T in Hessenberg form and the probe as the first column of Q.
# Hyman's method solves all rows but the first of (E - T) u = 0, from the last one up. What is left
# in the first row is then the determinant and Q u the adjugate times the probe, up to one factor.

cdef void hyman(
    const double complex *t, int order, Complex energy, Complex *u, Complex *slopes
) noexcept nogil:
    """Find u[1:], and the first row's remainder in u[0]; also their `slopes` in E, unless NULL.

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
    """Solves one set. The arguments are the fields of `nodes.Nodes`."""

    cdef const double complex[::1] nodes, guesses
    cdef const double complex[:, ::1] weights
    cdef const double complex[:, :, :, ::1] hessenberg, bases
    cdef int count, order

    def __init__(self, cells, nodes, guesses, weights, hessenberg, bases):
        self.describe(cells)
        self.nodes, self.guesses, self.weights = nodes, guesses, weights
        self.hessenberg, self.bases = hessenberg, bases
        self.count, self.order = len(nodes), hessenberg.shape[2]
        self.room = self.count * (2 + 2 * self.copies * self.size + self.n)

    cdef Complex *at_nodes(self, Memory *m, int side) noexcept nogil:
        """The probed adjugate, a row for each node. After the last side there is room for work."""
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
            if side:
                slopes = NULL
            for j in range(self.count):
                hyman(&self.hessenberg[side, j, 0, 0], order, energy, u, slopes)
                weight = load(&self.weights[side, j])
                for i in range(order + 1):
                    u[i] = u[i] * weight
                if not side:
                    m.roots.p[j], m.roots.p_energy[j] = u[0], slopes[0] * weight
                constant_product(
                    <const Scalar *>&self.bases[side, j, 0, 0], order, u + 1, 1,
                    self.at_nodes(m, side) + j * self.size, 1, self.size, order, 1, False
                )

    cdef void vectors(self, Memory *m, Py_ssize_t s, int copy, bint outer) noexcept nogil:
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
