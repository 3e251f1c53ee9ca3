"""Arithmetic on stacks (P, n, n) of matrices, in which a singular one spoils only its point."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .solution import NAN

# Up to this size, a loop over the points beats one BLAS call per point.
_SMALL = 3


def fast_order(stack: np.ndarray) -> np.ndarray:
    """The same stack, in the memory order in which `product` is fastest."""
    return np.asfortranarray(stack) if stack.shape[-1] <= _SMALL else stack


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``."""
    size = left.shape[-1]
    if size > _SMALL:
        return left @ right
    total = left[:, :, :1] * right[:, :1, :]
    for inner in range(1, size):
        total += left[:, :, inner, None] * right[:, None, inner, :]
    return total


def inverse(stack: np.ndarray) -> np.ndarray:
    """The inverses; not finite where there is none."""
    size = stack.shape[-1]
    if size == 1:
        return 1 / stack
    if size == 2:
        (a, b), (c, d) = stack.T
        return (np.array([[d, -b], [-c, a]]) * (1 / (a * d - b * c))).T
    return fast_order(inverses(stack))


def plus_identity(stack: np.ndarray, factor: complex | np.ndarray = 1.0) -> np.ndarray:
    """``stack + factor * 1``, with one factor for all points or one for each."""
    result = stack.copy(order="K")
    np.einsum("pii->pi", result)[...] += np.reshape(factor, (-1, 1))
    return result


def scaled(stack: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Each matrix times the factor of its point."""
    return stack * factors[:, None, None]


def largest(stack: np.ndarray) -> np.ndarray:
    """The largest modulus in each matrix."""
    return np.abs(stack).max(axis=(-2, -1))


def dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert a stack, with NaN for the singular matrices."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, NAN, np.linalg.inv(regular))


def hermitian_part(matrix: NDArray) -> NDArray:
    """Return ``(A + A^H) / 2``."""
    return (matrix + dagger(matrix)) / 2
