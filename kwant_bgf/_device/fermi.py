"""The Fermi function as a sum over a few imaginary frequencies.

Matsubara's sum ``f(x) = 1/2 - T sum_n 2x / (x^2 + w_n^2)`` converges slowly. But on a logarithmic
scale of the frequency its terms are smooth, whatever x is. So Gauss's rule for this sum, in that
variable, needs about eight frequencies for each decade between the temperature and the band width.
"""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from .._common.tolerances import TOLERANCE

# Beyond this many frequencies, the sum differs from an integral by less than the tolerance.
_DISCRETE = 2**14
# The widest spectrum, in units of the temperature. Its rule takes a second or two to find.
_WIDEST = 1e48


class Poles(NamedTuple):
    """``f(H) = 1/2 + sum(weights * (G + G^H))``, with G at ``mu + 1j * frequencies``."""

    frequencies: np.ndarray  # In ascending order.
    weights: np.ndarray

    def occupation(self, x: np.ndarray) -> np.ndarray:
        """The sum for levels at ``mu + x``."""
        x = x[..., None]
        return 0.5 - 2 * x / (x**2 + self.frequencies**2) @ self.weights

    def peak(self) -> np.ndarray:
        """Factors for ``-Im G`` at the lowest frequencies, whose sum is the weight near mu.

        They give a level the weight ``prod(1 / (1 + x^2 / w^2))``. With all of Matsubara's
        frequencies that is ``1 / cosh(x / 2T)``, so it bounds what cooling to zero can change.
        """
        lowest = self.frequencies[:4]
        ratios = 1 - (lowest[:, None] / lowest) ** 2 + np.eye(len(lowest))
        return lowest / ratios.prod(axis=1)


def fermi_poles(temperature: float, width: float) -> Poles:
    """The sum that is within the tolerance for all levels up to `width` away from mu."""
    if not width <= _WIDEST * temperature:
        raise ValueError(
            f"The Hamiltonian has terms of the size {width:.3g}, and the occupations must resolve "
            f"energies of {temperature:.3g}. Their ratio may be at most {_WIDEST:g}. Lower the "
            "hard walls, remove their sites, or raise the temperature."
        )
    ratio = 2.0 ** math.ceil(math.log2(max(width / temperature, 1.0)))
    return Poles(*(temperature * part for part in _reduced_poles(ratio)))


@functools.lru_cache(maxsize=32)
def _reduced_poles(width: float) -> Poles:
    """In units of the temperature: the shortest Gauss rule that passes on a grid of levels."""
    frequencies, weights = _matsubara(width)
    # This variable is log(w / width) below the width, and stays finite for w -> infinity.
    variable = -0.5 * np.log1p((width / frequencies) ** 2)
    diagonal, links, total = _lanczos(variable, weights * _envelope(frequencies, width), width)
    x = np.geomspace(1e-3 * min(width, 1), width, 20 * len(diagonal))

    def rule(count: int) -> Poles:
        nodes, vectors = eigh_tridiagonal(diagonal[:count], links[: count - 1])
        frequencies = width / np.sqrt(np.expm1(-2 * nodes))
        return Poles(frequencies, total * vectors[0] ** 2 / _envelope(frequencies, width))

    def passes(count: int) -> bool:
        return bool(abs(rule(count).occupation(x) - expit(-x)).max() <= TOLERANCE)

    count = bisect.bisect_left(range(len(diagonal) + 1), True, lo=4, key=passes)
    if count > len(diagonal):
        raise ValueError(f"The spectrum is {width:.3g} times as wide as the temperature: too wide.")
    return rule(count)


def _envelope(frequencies: np.ndarray, width: float) -> np.ndarray:
    """The size of a frequency's largest term, which Gauss's rule takes into its measure."""
    return 1 / (frequencies * np.hypot(1, frequencies / width))


def _matsubara(width: float) -> Poles:
    """Matsubara's frequencies, the high ones gathered at the nodes of an integral over log w."""
    start = 2 * np.pi * _DISCRETE
    panels = np.arange(math.ceil(math.log(max(width / start, 1) / TOLERANCE)))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    high = start * np.exp(panels[:, None] + (nodes + 1) / 2)
    return Poles(
        np.r_[np.pi * (2 * np.arange(_DISCRETE) + 1), high.ravel()],
        np.r_[np.ones(_DISCRETE), (high * weights / (4 * np.pi)).ravel()],
    )


def _lanczos(
    points: np.ndarray, measure: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The tridiagonal matrix of a measure's orthogonal polynomials, and the measure's total."""
    count = 8 + math.ceil(4 * math.log(width))
    basis, (diagonal, links) = np.zeros((count + 1, len(points))), np.zeros((2, count))
    basis[0] = np.sqrt(measure / measure.sum())
    for i in range(count):
        vector = points * basis[i]
        diagonal[i] = vector @ basis[i]
        for _ in range(2):
            vector -= (basis[: i + 1] @ vector) @ basis[: i + 1]
        links[i] = np.linalg.norm(vector)
        basis[i + 1] = vector / links[i]
    return diagonal, links, float(measure.sum())
