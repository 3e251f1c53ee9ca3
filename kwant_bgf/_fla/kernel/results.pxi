# From the lanes to the arrays of results.

cdef struct Batch:  # The energies that are in the lanes, and where their results go.
    Complex energy
    Mask gapped
    int quantity
    int used
    double goal
    double scale
    double complex *out


cdef void store_waves(Memory *m, double complex[:, ::1] out) noexcept nogil:
    """Store lane 0's propagating waves, incoming ones first: psi, and below it the root."""
    cdef int n = m.cell.n, i, j, column
    for i in range(m.roots.count):
        if not is_set(propagates(&m.roots, i), 0):
            continue
        if i < m.roots.inner:
            for j in range(n):
                store(&out[j, n + i], m.work.x[j * n + i], 0)
            store(&out[n, n + i], m.work.z[i], 0)
        else:  # On the unit circle, a Hermitian lead's rows and columns are conjugate.
            column = i - m.roots.inner
            for j in range(n):
                store(&out[j, column], conjugate(m.work.y[column * n + j]), 0)
            store(&out[n, column], conjugate(m.work.w[column]), 0)


cdef void store_lanes(Memory *m, Batch *batch, Mask lanes) noexcept nogil:
    cdef int quantity = batch.quantity, used = batch.used
    cdef double scale = batch.scale
    cdef double complex *out = batch.out
    cdef Complex *scaled = m.work.scratch
    cdef int i, lane, entries = 1 if quantity == TRACE else m.cell.n * m.cell.n
    cdef Complex *source = m.work.sigma
    if quantity == GREEN or quantity == TRACE:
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
    if some(batch.gapped):
        make_hermitian(m.work.green if of_green else m.work.sigma, m.cell.n, batch.gapped)
    return keep_better(m, batch, lanes, error, other)
