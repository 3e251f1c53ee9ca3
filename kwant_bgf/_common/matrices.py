"""Arithmetic on matrices, and on stacks (P, n, n) in which a singular one spoils only its point."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray

from . import lu
from .solution import NAN
from .tolerances import NEGLIGIBLE

T = TypeVar("T", bound=tuple)

#: A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any

# Up to this size, a loop over the points beats one BLAS call per point.
_SMALL = 3
# From the first size on, `lu` beats NumPy, and it pays to skip zeros. From the second, three real
# products beat a complex one. Each gains only some 6% on a wide lattice. But together they are more
# than half of our lead over kwant there, which falls from 1.4 to 1.15 without them.
_WIDE, _THREE_PRODUCTS = 96, 160
# A matrix is sparse if no more than this part of its entries is filled.
_SPARSE = 0.04
# So many generic vectors sample a norm to within about 20%.
_PROBES = 8


def dagger(matrices: NDArray) -> NDArray:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: NDArray) -> NDArray:
    return (matrices + dagger(matrices)) / 2


def orbital_sizes(matrices: NDArray) -> NDArray:
    """The largest entry in each orbital's row and column, with the shape (..., n)."""
    sizes = abs(matrices)
    return np.maximum(sizes.max(axis=-1), sizes.max(axis=-2))


def entry_sizes(orbitals: NDArray) -> NDArray:
    """The size of the terms whose rounding each entry may carry, given the `orbital_sizes`.

    It is the smaller of its two orbitals', so a hard wall excuses nothing among the others.
    """
    return np.minimum(orbitals[..., :, None], orbitals[..., None, :])


def is_adjoint(matrix: Any, adjoint: Any, ordinary: Any) -> bool:
    """The one test of Hermiticity, dense or sparse: equal but for rounding, entry by entry.

    It asks for ``|matrix - adjoint| <= NEGLIGIBLE (|matrix| + ordinary)``. The `ordinary` size of a
    term is one number, or for dense matrices an array with one for each entry.
    """
    excess = abs(matrix - adjoint) - NEGLIGIBLE * abs(matrix)
    if np.ndim(ordinary):
        return bool((excess <= NEGLIGIBLE * ordinary).all())
    return bool(excess.max() <= NEGLIGIBLE * ordinary)


def fast_order(stack: NDArray) -> NDArray:
    """The same stack, in the memory order in which `product` is fastest.

    For tiny matrices the points then lie next to each other, so NumPy's inner loop runs over them.
    """
    return np.asfortranarray(stack) if stack.shape[-1] <= _SMALL else stack


def _is_sparse(matrix: NDArray) -> bool:
    """Whether this is a single matrix that is nearly empty, as the hopping of a lattice is."""
    # The first row spares a dense matrix the whole count.
    parts = (matrix[:1], matrix)
    return matrix.ndim == 2 and all(np.count_nonzero(x) < _SPARSE * x.size for x in parts)


def _sparse_product(sparse: NDArray, stack: NDArray) -> NDArray:
    """Multiply all the matrices of the stack at once, side by side."""
    rows, columns = np.nonzero(sparse != 0)
    packed = sp.csr_array((sparse[rows, columns], (rows, columns)), sparse.shape)
    side_by_side = np.moveaxis(stack, -2, 0)
    result = packed @ side_by_side.reshape(len(side_by_side), -1)
    return np.moveaxis(result.reshape(len(sparse), *side_by_side.shape[1:]), 0, -2)


def _gauss_product(left: NDArray, right: NDArray) -> NDArray:
    """Multiply complex matrices by three real products in place of four.

    With k = (a + b) c, the product (a + ib) (c + id) is k - b (c + d) + i (k + a (d - c)).
    """
    a, b, c, d = left.real, left.imag, right.real, right.imag
    k = (a + b) @ c.copy()  # BLAS needs the copies, whose entries lie next to each other.
    result = np.empty(k.shape, complex)
    np.subtract(k, b.copy() @ (c + d), out=result.real)
    np.add(k, a.copy() @ (d - c), out=result.imag)
    return result


def product(left: NDArray, right: NDArray) -> NDArray:
    """``left @ right``, with quicker ways for sparse, large and tiny factors."""
    size = left.shape[-1]
    if size >= _WIDE and _is_sparse(left):
        return _sparse_product(left, right)
    if size >= _WIDE and _is_sparse(right):
        return _sparse_product(right.T, left.swapaxes(-1, -2)).swapaxes(-1, -2)
    if size >= _THREE_PRODUCTS and left.dtype == right.dtype == complex:
        if min(left.shape[-2], right.shape[-1]) >= _THREE_PRODUCTS:
            return _gauss_product(left, right)
    if size > _SMALL or not left.ndim == right.ndim == 3:
        return left @ right
    total = left[:, :, :1] * right[:, :1, :]
    for inner in range(1, size):
        total += left[:, :, inner, None] * right[:, None, inner, :]
    return total


def inverse(matrices: NDArray) -> NDArray:
    """The inverses; not finite where there is none. Stacks up to 2 x 2 use the closed formula."""
    size = matrices.shape[-1]
    small = matrices.ndim == 3
    if small and size == 1:
        return 1 / matrices
    if small and size == 2:
        (a, b), (c, d) = matrices.T
        return (np.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))).T
    return fast_order(pivoted_inverse(matrices))


def _unless_singular(solver: Callable[[NDArray], NDArray], stack: NDArray) -> NDArray:
    """Apply a LAPACK `solver` to a stack, with NaN for the singular matrices.

    NumPy refuses the whole stack if one is singular. It is then solved with the identity for those.
    """
    try:
        return solver(stack)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            singular = ~np.isfinite(np.linalg.slogdet(stack)[1])[..., None, None]
        result = solver(np.where(singular, np.eye(stack.shape[-1]), stack))
        return np.where(singular, NAN if np.iscomplexobj(result) else np.nan, result)


def pivoted_inverse(matrices: NDArray) -> NDArray:
    """LAPACK's inverses, with NaN for the singular matrices."""
    if matrices.shape[-1] < _WIDE or np.isrealobj(matrices):
        return _unless_singular(np.linalg.inv, matrices)
    result = np.array(matrices, complex, order="C")
    lu.invert(result.reshape(-1, *result.shape[-2:]))
    return result


def solve(matrices: NDArray, sources: NDArray) -> NDArray:
    """LAPACK's solutions, with NaN for the singular matrices. The sources are matrices too."""
    sources = sources if sources.ndim == matrices.ndim else sources[None]
    if min(sources.shape[-2:]) < _WIDE or np.isrealobj(matrices):
        return _unless_singular(lambda stack: np.linalg.solve(stack, sources), matrices)
    stack = np.broadcast_shapes(matrices.shape[:-2], sources.shape[:-2])
    copies = [
        np.array(np.broadcast_to(x, stack + x.shape[-2:]), complex, order="C")
        for x in (matrices, sources)
    ]
    lu.solve(*(x.reshape(-1, *x.shape[-2:]) for x in copies))
    return copies[1]


def select(record: T, points: Any) -> T:
    """Some points of a named tuple whose fields are stacks, such tuples, or None."""
    if isinstance(points, np.ndarray) and points.dtype == bool and points.all():
        return record
    parts = (
        select(x, points) if isinstance(x, tuple) else None if x is None else x[points]
        for x in record
    )
    return record._make(parts)  # type: ignore[attr-defined]


def plus_identity(matrices: NDArray, factor: complex | NDArray = 1.0) -> NDArray:
    """``matrices + factor * 1``, with one factor for all points or one for each."""
    result = matrices.copy(order="K")
    np.einsum("...ii->...i", result)[...] += np.asarray(factor)[..., None]
    return result


def scaled(stack: NDArray, factors: Any) -> NDArray:
    """Each matrix times the factor of its point."""
    return stack * np.asarray(factors)[..., None, None]


def largest(stack: NDArray) -> NDArray:
    """The largest modulus in each matrix."""
    return np.abs(stack).max(axis=(-2, -1))


def frobenius(stack: NDArray) -> Any:
    """The Frobenius norm of each matrix. That of a single one cannot overflow, in any units."""
    if stack.ndim == 2:
        return np.float64(scipy.linalg.blas.dznrm2(stack.ravel()) if stack.size else 0)
    return np.sqrt(sum(np.einsum("pij,pij->p", part, part) for part in (stack.real, stack.imag)))


def runs(starts: NDArray, lengths: NDArray) -> NDArray:
    """The integers ``range(start, start + length)`` of each pair, one run after another."""
    return np.arange(lengths.sum()) + (starts + lengths - lengths.cumsum()).repeat(lengths)


@functools.lru_cache(maxsize=32)
def _gaussian(*shape: int) -> NDArray:
    return np.random.default_rng(2021).normal(size=(*shape, 2)).view(complex)[..., 0]


def generic(*shape: int) -> NDArray:
    """Complex Gaussian numbers that no symmetry is likely to single out. Do not write to them.

    They are the same at each call, so that results can be reproduced.
    """
    is_worth_keeping = math.prod(shape) < 200_000  # The 32 that are kept then take 100 MB at most.
    return (_gaussian if is_worth_keeping else _gaussian.__wrapped__)(*shape)


def norm_probes(size: int) -> NDArray:
    """A few columns P for which |M P| is about the Frobenius norm of M; exactly, if M is small."""
    if size <= 4 * _PROBES:  # Sampling would save little.
        return np.eye(size)
    return generic(size, _PROBES) / math.sqrt(2 * _PROBES)


def random_phases(*shape: int) -> NDArray:
    """Generic numbers of unit modulus, which stand in for rounding errors."""
    numbers = generic(*shape)
    return numbers / abs(numbers)


def ordinary_size(hamiltonian: Matrix) -> float:
    """The size of the elements of a dense or sparse Hamiltonian, disregarding a few hard walls.

    It is the largest one above the diagonal. If those all vanish, it is the diagonal's median.
    """
    if not hamiltonian.shape[0]:
        return 0.0
    hoppings = np.abs(sp.triu(hamiltonian, 1).data)
    if hoppings.any():
        return float(hoppings.max())
    return float(np.quantile(np.abs(hamiltonian.diagonal()), 0.5, method="lower"))


def rough_norms(matrices: NDArray) -> NDArray:
    """A cheap estimate of the spectral norm of each kind of matrix in a stack (K, kinds, N, N).

    The result has one number for each kind, for the largest of its K matrices. It is the smaller of
    the largest sum of moduli in a row, and twice the largest norm of a row. The first suits a
    sparse matrix, and the second a dense one with random phases.
    """
    sizes = abs(matrices)
    top = sizes.max(axis=(0, 2, 3))
    sizes /= np.where(top > 0, top, 1)[:, None, None]  # So that the squares cannot overflow.
    row = np.sqrt((sizes**2).sum(axis=-1).max(axis=(0, 2)))
    return top * np.minimum(sizes.sum(axis=-1).max(axis=(0, 2)), 2 * row)
