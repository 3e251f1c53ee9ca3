"""Measure the error of self-energies that were grown, by their residual in Dyson's equation.

With F = g V and L = W g, an error D of Sigma leaves the residual R = W g V - Sigma = L D F - D. So
D is the sum of L^k R F^k, up to a sign. The first terms are applied to a few generic vectors. The
later ones hold the slow waves only, and are summed by doubling in the small space of those.
"""

import math

import numpy as np

from .._common.matrices import dagger, generic, largest, pivoted_inverse, random_phases
from .._common.tolerances import EPS, LARGE, NODE, ROUNDING, SAFETY
from .growth import Grown

_PROBES = 4


def _norms(stack: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(stack).view(float)
    return np.sqrt(np.einsum("pij,pij->p", parts, parts))


def _amplification(
    left: np.ndarray, residual: np.ndarray, right: np.ndarray, length: int
) -> np.ndarray:
    """How much larger the sum of `length` terms is than the first."""
    total = residual = residual + EPS * largest(residual)[:, None, None] + 1e-100
    for _ in range(max(1, math.ceil(math.log2(length / 16)))):  # The last ones are negligible.
        total, left, right = total + left @ total @ right, left @ left, right @ right
    return _norms(total) / _norms(residual)


def checked(
    cells: np.ndarray, grown: Grown, of_green: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """For a stack of (V, h - E, W) of a size of about one, return Sigma or g, and its error."""
    (v, a, w), sigma, n = np.moveaxis(cells, 1, 0), grown.sigma, cells.shape[-1]
    inverse_green = -(a + sigma)
    # Where the levels' rounding matters, the residual must show it.
    np.einsum("pii->pi", inverse_green)[...] += EPS * random_phases(n).real
    green = pivoted_inverse(inverse_green)
    right, left = green @ v, w @ green
    residual = w @ right - sigma

    probes = generic(n, _PROBES) / math.sqrt(2 * _PROBES)
    waves = [green @ probes if of_green else np.broadcast_to(probes, (len(v), n, _PROBES))]
    converged = grown.length == grown.fast
    for _ in range(grown.length if grown.length <= 16 else min(16, max(2, grown.fast // 4))):
        waves.append(right @ waves[-1])
    # The sum of the terms before the last, and beside it the last.
    sums = residual @ np.concatenate([0 * waves[0], waves[-1]], axis=2)
    for wave in waves[-2::-1]:
        sums = left @ sums
        sums[..., :_PROBES] += residual @ wave
    if of_green:
        values, sums, size = green, green @ sums, _norms(green)
        least = SAFETY * EPS * size * (1 + _norms(sigma) / math.sqrt(n))
    else:
        values, least = sigma, np.full(len(v), ROUNDING)
        size = np.maximum(_norms(sigma), largest(v) * largest(w) / math.sqrt(n))
    first, last = (SAFETY * _norms(part) / size for part in np.split(sums, 2, axis=2))

    gain = np.full(len(v), 1 + grown.length / 32)  # If the slowest terms all add up.
    slow = grown.slow
    ample = tolerance / (LARGE if slow is not None else 1)
    if ((gain * last > ample) & (first < tolerance)).any():
        if slow is not None:
            columns, rows = slow
            back, down = dagger(columns), dagger(rows)
            left, residual = back @ left @ columns, back @ residual @ down
            right = rows @ right @ down
        gain = np.minimum(gain, 1 + _amplification(left, residual, right, grown.length))
    error = first + gain * last + least
    if converged and grown.length <= 16:  # A solution that grows would solve the equation too.
        error[~(_norms(waves[-1]) < NODE * _norms(waves[0]))] = np.inf
    return values, np.where(error < np.inf, error, np.inf)
