"""Arithmetic on matrices, and on stacks (P, n, n) in which a singular one spoils only its point."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .solution import NAN
from .tolerances import NEGLIGIBLE

T = TypeVar("T", bound=tuple)

# Up to this size, a loop over the points beats one BLAS call per point.
_SMALL = 3


def dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: np.ndarray) -> np.ndarray:
    return (matrices + dagger(matrices)) / 2


def orbital_sizes(matrices: np.ndarray) -> np.ndarray:
    """The largest entry in each orbital's row and column, with the shape (..., n)."""
    sizes = abs(matrices)
    return np.maximum(sizes.max(axis=-1), sizes.max(axis=-2))


def entry_sizes(orbitals: np.ndarray) -> np.ndarray:
    """The size of the terms whose rounding each entry may carry, given the `orbital_sizes`.

    It is the smaller of its two orbitals', so a hard wall excuses nothing among the others.
    """
    return np.minimum(orbitals[..., :, None], orbitals[..., None, :])


def is_adjoint(matrix: Any, adjoint: Any, ordinary: Any) -> bool:
    """The one test of Hermiticity, dense or sparse: equal but for rounding, entry by entry.

    An entry's rounding is that of its own size plus the `ordinary` size, of all entries or each.
    """
    excess = abs(matrix - adjoint) - NEGLIGIBLE * abs(matrix)
    if np.ndim(ordinary):
        return bool((excess <= NEGLIGIBLE * ordinary).all())
    return bool(excess.max() <= NEGLIGIBLE * ordinary)


def fast_order(stack: np.ndarray) -> np.ndarray:
    """The same stack, in the memory order in which `product` is fastest."""
    return np.asfortranarray(stack) if stack.shape[-1] <= _SMALL else stack


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, for square matrices or stacks of them."""
    size = left.shape[-1]
    if size > _SMALL or left.ndim != 3:
        return left @ right
    total = left[:, :, :1] * right[:, :1, :]
    for inner in range(1, size):
        total += left[:, :, inner, None] * right[:, None, inner, :]
    return total


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, cheaply if `left` only picks and scales rows, or is real."""
    if left.shape[-1] < 24 or not right.size:
        return left @ right
    if left.ndim == 2 and np.count_nonzero(left[:2]) <= 2:  # As in a lattice's hopping.
        rows, columns = np.divmod(np.flatnonzero(left != 0), left.shape[1])
        if (rows[1:] > rows[:-1]).all():
            picks, factors = np.zeros(len(left), int), np.zeros((len(left), 1), left.dtype)
            picks[rows], factors[rows, 0] = columns, left[rows, columns]
            result = right.take(picks, axis=-2).astype(np.result_type(left, right), copy=False)
            parts = result if np.iscomplexobj(left) else result.view(float)
            parts *= factors
            return result
    if left.dtype == float and right.dtype == complex:
        return (left @ np.ascontiguousarray(right).view(float)).view(complex)
    return left @ right


def inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverses; not finite where there is none."""
    size, small = matrices.shape[-1], matrices.ndim == 3
    if small and size == 1:
        return 1 / matrices
    if small and size == 2:
        (a, b), (c, d) = matrices.T
        return (np.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))).T
    return fast_order(pivoted_inverse(matrices))


def _unless_singular(solver: Callable[[np.ndarray], np.ndarray], stack: np.ndarray) -> np.ndarray:
    try:
        return solver(stack)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            singular = ~np.isfinite(np.linalg.slogdet(stack)[1])[..., None, None]
        result = solver(np.where(singular, np.eye(stack.shape[-1]), stack))
        return np.where(singular, NAN if np.iscomplexobj(result) else np.nan, result)


def pivoted_inverse(matrices: np.ndarray) -> np.ndarray:
    """LAPACK's inverses, with NaN for the singular matrices."""
    return _unless_singular(np.linalg.inv, matrices)


def solve(matrices: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """LAPACK's solutions, with NaN for the singular matrices. The sources are matrices too."""
    sources = sources if sources.ndim == matrices.ndim else sources[None]
    return _unless_singular(lambda stack: np.linalg.solve(stack, sources), matrices)


def some_of(record: T, mask: np.ndarray) -> T:
    """Some points of a named tuple of stacks, or of such tuples."""
    if mask.all():
        return record
    parts = (
        some_of(x, mask) if isinstance(x, tuple) else None if x is None else x[mask] for x in record
    )
    return record._make(parts)  # type: ignore[attr-defined]


def plus_identity(matrices: np.ndarray, factor: complex | np.ndarray = 1.0) -> np.ndarray:
    """``matrices + factor * 1``, with one factor for all points or one for each."""
    result = matrices.copy(order="K")
    np.einsum("...ii->...i", result)[...] += np.asarray(factor)[..., None]
    return result


def scaled(stack: np.ndarray, factors: Any) -> np.ndarray:
    """Each matrix times the factor of its point."""
    return stack * np.asarray(factors)[..., None, None]


def largest(stack: np.ndarray) -> np.ndarray:
    """The largest modulus in each matrix."""
    return np.abs(stack).max(axis=(-2, -1))


def rough_norms(matrices: np.ndarray) -> np.ndarray:
    """A cheap estimate of the spectral norm of each kind of matrix in a stack (K, kinds, N, N)."""
    sizes = abs(matrices)
    top = sizes.max(axis=(0, 2, 3))
    sizes /= np.where(top > 0, top, 1)[:, None, None]
    row = np.sqrt((sizes**2).sum(axis=-1).max(axis=(0, 2)))
    return top * np.minimum(sizes.sum(axis=-1).max(axis=(0, 2)), 2 * row)


@functools.lru_cache(maxsize=32)
def generic(*shape: int, real: bool = False) -> np.ndarray:
    """Gaussian numbers that no symmetry is likely to single out, the same ones at each call."""
    numbers = np.random.default_rng(2021).normal(size=(*shape, 2))
    return numbers[..., 0] if real else numbers.view(complex)[..., 0]


@functools.lru_cache(maxsize=8)
def random_phases(*shape: int) -> np.ndarray:
    """Stand-ins for rounding errors of unit size."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
