# The determinant and the adjugate from their coefficients, which the recurrence gives.

cdef class Kernel(Loop):
    """The arguments are the fields of `polynomials.Polynomials`."""

    cdef const double complex[:, :, ::1] det
    cdef const double complex[:, :, :, :, ::1] adjugate
    cdef int order

    def __init__(self, cells, det, adjugate):
        self.describe(cells)
        self.det, self.adjugate = det, adjugate
        self.order, self.room = self.adjugate.shape[4], self.adjugate.shape[2] * self.size

    cdef void determinant(self, Memory *m, Py_ssize_t s, Complex energy) noexcept nogil:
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
            # Each power of z comes with at least 1 / reach fewer powers of the energy.
            terms = self.order - (abs(q - degree // 2) + self.reach - 1) // self.reach
            for i in range(size):
                value = zero()
                for k in range(terms):
                    value = add_product(
                        value, load(&self.adjugate[s, 2 * copy + outer, q, i, k]), m.powers[k]
                    )
                m.adjugate[q * size + i] = value
        # Horner's rule in z starts from the highest power, and in 1/z from the lowest.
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
