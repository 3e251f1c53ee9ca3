"""Arithmetic on matrices, and on stacks (P, n, n) in which a singular one spoils only its point."""

import functools
from typing import Any

import numpy as np

from .solution import NAN
from .tolerances import NEGLIGIBLE

# Up to this size, a loop over the points beats one BLAS call per point.
_SMALL = 3


def dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: np.ndarray) -> np.ndarray:
    return (matrices + dagger(matrices)) / 2


def is_adjoint(matrix: Any, adjoint: Any, ordinary: float) -> bool:
    """The one test of Hermiticity, dense or sparse: equal but for rounding, entry by entry.

    An entry's rounding is that of its own size plus the `ordinary` size of an entry.
    """
    excess = abs(matrix - adjoint) - NEGLIGIBLE * abs(matrix)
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
    if left.shape[1] < 24 or not right.size:
        return left @ right
    if np.count_nonzero(left[:2]) <= 2:  # As a lattice's hopping and its factors do.
        rows, columns = np.divmod(np.flatnonzero(left != 0), left.shape[1])
        if (rows[1:] > rows[:-1]).all():
            result = np.zeros((len(left), right.shape[1]), np.result_type(left, right))
            result[rows] = left[rows, columns, None] * right[columns]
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


def pivoted_inverse(matrices: np.ndarray) -> np.ndarray:
    """LAPACK's inverses, with NaN for the singular matrices."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, NAN, np.linalg.inv(regular))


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


@functools.lru_cache(maxsize=32)
def generic(*shape: int, real: bool = False) -> np.ndarray:
    """Gaussian numbers that no symmetry is likely to single out, the same ones at each call."""
    numbers = np.random.default_rng(2021).normal(size=(*shape, 2))
    return numbers[..., 0] if real else numbers.view(complex)[..., 0]


@functools.lru_cache(maxsize=8)
def random_phases(*shape: int) -> np.ndarray:
    """Stand-ins for rounding errors of unit size."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
