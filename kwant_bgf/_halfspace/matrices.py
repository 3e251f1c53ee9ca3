"""Arithmetic on stacks (P, n, n) of matrices, in which a singular one spoils only its point."""

from __future__ import annotations

import numpy as np

from .._core.blocks import inverses

# Up to this size, a loop over the points beats one BLAS call per point.
_SMALL = 3


def arrange(stack: np.ndarray) -> np.ndarray:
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
    return arrange(inverses(stack))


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
