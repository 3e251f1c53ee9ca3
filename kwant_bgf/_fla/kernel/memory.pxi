# The kernel's workspace, in one block.

cdef struct Memory:
    Roots roots
    Cell cell
    Work work
    Complex *powers  # Of the energy.
    Complex *adjugate


cdef inline Complex *take(Complex *heap, size_t *used, int count) noexcept nogil:
    used[0] += count
    return heap + used[0] - count if heap else NULL


cdef size_t lay_out(Memory *m, Complex *heap, int n, int room) noexcept nogil:
    """Divide the memory that starts at `heap`, which may be NULL. Return the numbers used."""
    cdef int i
    cdef size_t used = 0
    cdef Real **reals[5]
    cdef Complex **vectors[11]
    cdef Complex **matrices[15]
    vectors[:] = [
        &m.roots.p, &m.roots.p_energy, &m.roots.z, &m.roots.speed, &m.roots.slope,
        &m.roots.pull, &m.work.z, &m.work.w, &m.powers, &m.work.small_z, &m.work.small_w,
    ]
    reals[:] = [
        &m.roots.spacing, &m.roots.score, &m.work.left_errors, &m.work.x_weights,
        &m.work.y_weights,
    ]
    matrices[:] = [
        &m.cell.v, &m.cell.h, &m.cell.w, &m.work.x, &m.work.y, &m.work.ax, &m.work.sigma_x,
        &m.work.step, &m.work.x_inverse, &m.work.y_inverse, &m.work.m_inverse, &m.work.sigma,
        &m.work.green, &m.work.scratch, &m.work.spare,
    ]
    for i in range(5):
        reals[i][0] = <Real *>take(heap, &used, n)  # Each Complex holds two.
    for i in range(11):
        vectors[i][0] = take(heap, &used, 2 * n + 1)
    m.roots.nodes = NULL
    m.cell.probed = take(heap, &used, 4 * n)
    m.adjugate = take(heap, &used, room)
    for i in range(15):
        matrices[i][0] = take(heap, &used, n * n)
    return used
