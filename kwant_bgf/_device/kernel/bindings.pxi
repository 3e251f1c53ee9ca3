"""The door to the compiled elimination. `_device/elimination.py` is its only caller."""

from cpython.exc cimport PyErr_CheckSignals
from libcpp.vector cimport vector

from scipy.linalg cimport cython_blas as blas

from ..._common.threads import checkpoint


cdef extern from "forward.h" namespace "elimination" nogil:
    ctypedef struct Number:
        pass

    ctypedef struct Listing:
        const int *starts
        const int *rows
        const int *columns
        const int *numbers

    ctypedef struct Piece:
        const Number *values
        const int *places
        Py_ssize_t size, step

    ctypedef struct Problem:
        int task, orbitals, fronts, extra, recorded, piece_count
        const int *order
        const int *starts
        const int *children
        const int *boundary
        const int *boundary_starts
        const int *sets
        Listing hamiltonian, wanted
        const Number *fixed
        const Number *varying
        const Number *energies
        const Piece *pieces
        const double *scales
        Py_ssize_t fixed_count, varying_count, points, factor_size, widest, value_count
        double threshold, rounding
        Number *values
        double *gauges
        int (*interrupted)() noexcept nogil

    ctypedef void *Gemm
    ctypedef void *Gemv
    Gemm gemm[2]
    Gemv gemv[2]
    void solve(const Problem &, bint, bint) except +

cdef extern from "lanes.h":
    const int LANES

gemm[0], gemm[1] = <Gemm>blas.dgemm, <Gemm>blas.zgemm
gemv[0], gemv[1] = <Gemv>blas.dgemv, <Gemv>blas.zgemv
lanes = LANES


cdef int interrupted() except -1 with gil:
    """Let Ctrl-C through. The exception stays set, and comes out of `solve`."""
    PyErr_CheckSignals()
    checkpoint()
    return 0


cdef const int *integers(const int[::1] array) except? NULL:
    return &array[0] if array.shape[0] else NULL


cdef Number *numbers(array) except? NULL:
    if not array.flags.c_contiguous:
        raise ValueError("The elimination takes contiguous arrays.")
    cdef const double complex[::1] flat = array.reshape(-1)
    return <Number *>&flat[0] if flat.shape[0] else NULL


cdef Listing listing(arrays) except *:
    starts, rows, columns, order = arrays
    return Listing(integers(starts), integers(rows), integers(columns), integers(order))


def run(
    int task, tree, hamiltonian, wanted, fixed, varying, pieces, int extra, int recorded,
    sets, energies, const double[::1] scales, double threshold, double rounding,
    Py_ssize_t factor_size, Py_ssize_t widest, bint real, bint in_lanes, values,
    double[:, ::1] gauges,
):
    """Fill `values` and `gauges` for at least one point."""
    cdef Problem problem
    cdef vector[Piece] terms
    for stack, places in pieces:
        step = len(places) ** 2 if len(stack) > 1 else 0
        terms.push_back(Piece(numbers(stack), integers(places), len(places), step))
    problem.task, problem.orbitals, problem.fronts = task, len(tree.order), len(tree.children)
    problem.order, problem.starts = integers(tree.order), integers(tree.starts)
    problem.children, problem.boundary = integers(tree.children), integers(tree.boundary)
    problem.boundary_starts = integers(tree.boundary_starts)
    problem.hamiltonian, problem.wanted = listing(hamiltonian), listing(wanted)
    problem.fixed, problem.fixed_count = numbers(fixed), len(fixed)
    problem.varying, problem.varying_count = numbers(varying), varying.shape[1]
    problem.extra, problem.recorded = extra, recorded
    problem.pieces, problem.piece_count = terms.data(), terms.size()
    problem.points, problem.sets, problem.energies = len(sets), integers(sets), numbers(energies)
    problem.scales, problem.threshold, problem.rounding = &scales[0], threshold, rounding
    problem.factor_size, problem.widest, problem.gauges = factor_size, widest, &gauges[0, 0]
    problem.values, problem.value_count = numbers(values), values.shape[1]
    problem.interrupted = <int (*)() noexcept nogil>interrupted
    with nogil:
        solve(problem, real, in_lanes)
