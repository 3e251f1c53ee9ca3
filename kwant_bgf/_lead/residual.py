"""Measure the error of self-energies that were grown, by their residual in Dyson's equation.

With F = g V and L = W g, an error D of Sigma leaves the residual R = W g V - Sigma = L D F - D. So
D is the sum of L^k R F^k, up to a sign. The first terms are applied to a few generic vectors. The
later ones hold the slow waves only, and are summed by doubling in the small space of those.
"""

import math

import numpy as np

from .._common.matrices import dagger, generic, largest, pivoted_inverse, random_phases
from .._common.tolerances import EPS, LARGE, NO_DIGIT, ROUNDING, SAFETY
from .growth import Grown

_PROBES = 4


def _norms(stack: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(stack).view(float)
    return np.sqrt(np.einsum("pij,pij->p", parts, parts))


def _apply(factors: list[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    for factor in reversed(factors):
        vectors = factor @ vectors
    return vectors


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

    # Enough terms for the fast waves to fade. If all are slow, more terms spare a costlier sum.
    slow, terms = grown.slow, max(2, grown.fast // 16 if grown.fast else grown.length // 2)
    terms = min(terms, 8 if slow is not None else max(8, min(64, n // 3)))
    left, right = ([w @ green], [green @ v]) if 8 * terms > n else ([w, green], [green, v])

    def residual(vectors: np.ndarray) -> np.ndarray:
        return _apply([w, *right], vectors) - sigma @ vectors

    probes = generic(n, _PROBES) / math.sqrt(2 * _PROBES)
    waves = [green @ probes if of_green else np.broadcast_to(probes, (len(v), n, _PROBES))]
    for _ in range(terms):
        waves.append(_apply(right, waves[-1]))
    *sources, source = np.split(residual(np.concatenate(waves, axis=2)), terms + 1, axis=2)
    sums = np.concatenate(
        [0 * source, source], axis=2
    )  # The first terms, and beside them the next.
    for source in reversed(sources):
        sums = _apply(left, sums)
        sums[..., :_PROBES] += source
    if of_green:
        values, sums, size = green, green @ sums, _norms(green)
        least = SAFETY * EPS * size * (1 + _norms(sigma) / math.sqrt(n))
    else:
        values, least = sigma, np.full(len(v), ROUNDING)
        size = np.maximum(_norms(sigma), largest(v) * largest(w) / math.sqrt(n))
    first, last = (SAFETY * _norms(part) / size for part in np.split(sums, 2, axis=2))

    # At worst, the slowest terms all add up, either one by one or in runs like the first.
    gain = 1 + grown.length / 32
    rest = gain * np.minimum(last, first / terms)
    ample = tolerance / (LARGE if slow is not None and slow[1].shape[1] <= 0.4 * n else 1)
    if ((first + rest > ample) & (first < tolerance)).any():
        columns, rows = slow or (np.eye(n), np.eye(n))
        onto, across = dagger(columns), dagger(rows)
        parts = onto @ _apply(left, columns), onto @ residual(across), rows @ _apply(right, across)
        rest = np.minimum(rest, last * (1 + _amplification(*parts, grown.length)))
    error = first + rest + least
    if not grown.fast:  # A solution that grows would solve the equation too.
        error[~(_norms(waves[-1]) < NO_DIGIT * _norms(waves[0]))] = np.inf
    return values, np.where(error < np.inf, error, np.inf)
