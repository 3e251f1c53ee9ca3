"""Arithmetic on matrices, and on stacks (P, n, n) in which a singular one spoils only its point."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray

from .solution import NAN
from .tolerances import NEGLIGIBLE

T = TypeVar("T", bound=tuple)

#: A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any

# Up to this size, a loop over the points beats one BLAS call per point.
_SMALL = 3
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


def product(left: NDArray, right: NDArray) -> NDArray:
    """``left @ right``, with a quicker way for stacks of tiny matrices."""
    size = left.shape[-1]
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
    return _unless_singular(np.linalg.inv, matrices)


def solve(matrices: NDArray, sources: NDArray) -> NDArray:
    """LAPACK's solutions, with NaN for the singular matrices. The sources are matrices too."""
    sources = sources if sources.ndim == matrices.ndim else sources[None]
    return _unless_singular(lambda stack: np.linalg.solve(stack, sources), matrices)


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
