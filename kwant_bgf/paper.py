"""The method of Alvarado and Levy Yeyati as it is printed, in plain NumPy. Read it from the top.

The numbers are those of the equations in arXiv:2107.10195. The `blocks` are H_1 ... H_2m+1 at one
momentum along the edge. Like the paper, the functions need simple roots and a small cell, and
inside a band a broadening. `SemiInfinite` has none of these limits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval

from ._chain.inputs import as_blocks, check_period
from ._common.report import AccuracyWarning, emit
from ._common.tolerances import TOLERANCE, ZERO

__all__ = [
    *("hamiltonian", "recurrence", "polynomials", "roots"),
    *("bulk_green", "boundary_green", "spectral_density", "ldos"),
]


def hamiltonian(blocks: Any, z: complex) -> np.ndarray:
    """Eq. (12): ``H(z) = H_1 z**-m + ... + H_2m+1 z**m``, with ``z = exp(ik)`` across the edge."""
    blocks = as_blocks(blocks)
    return polyval(z, blocks) / z ** (len(blocks) // 2)


def recurrence(blocks: Any) -> tuple[np.ndarray, np.ndarray]:
    """Eq. (10), the Faddeev-LeVerrier algorithm, on the polynomials in z of Eqs. (13) to (15).

    That is the appendix's Algorithm 2, and for a single block its Algorithm 1.
    Returns `C` and `M`, in which ``C[k, i]`` and ``M[k, i]`` multiply ``z**(i - m * N)``.
    """
    blocks = as_blocks(blocks)
    m, n = len(blocks) // 2, blocks.shape[-1]
    C = np.zeros((n + 1, 2 * m * n + 1), complex)
    M = np.zeros((n + 1, 2 * m * n + 1, n, n), complex)
    C[n, m * n], HM = 1, M[0]
    for k in range(1, n + 1):
        M[k] = HM + C[n - k + 1, :, None, None] * np.eye(n)
        # Multiplying by a power of z shifts the coefficients by as many places.
        HM = np.sum([np.roll(H @ M[k], i - m, axis=0) for i, H in enumerate(blocks)], axis=0)
        C[n - k] = -np.trace(HM, axis1=1, axis2=2) / k
    return C, M


def polynomials(blocks: Any, energy: complex) -> tuple[np.ndarray, int, np.ndarray, int]:
    """Eqs. (4) and (11): the determinant and the adjugate of ``energy - H(z)``.

    Returns ``(P, m, M, m')``. They are ``P(z) / z**m`` and ``M(z) / z**m'``, with the coefficients
    of `P` and `M` from the constant term upwards. This m is the determinant's degree in 1/z.
    """
    C, M = recurrence(blocks)
    return *_trimmed(polyval(energy, C)), *_trimmed(polyval(energy, M[::-1]))


def _trimmed(coefficients: np.ndarray) -> tuple[np.ndarray, int]:
    """Drop the extreme powers of z that vanish, as they do where the hopping is singular."""
    sizes = abs(coefficients).reshape(len(coefficients), -1).max(axis=1)
    if not sizes.any():
        raise ValueError("A flat band lies at this energy. Give the energy an imaginary part.")
    first, last = np.flatnonzero(sizes > ZERO * sizes.max())[[0, -1]]
    return coefficients[first : last + 1], len(coefficients) // 2 - int(first)


def roots(blocks: Any, energy: complex) -> np.ndarray:
    """Eq. (4): the roots z_n of the determinant, by rising modulus."""
    z = polyroots(polynomials(blocks, energy)[0]).astype(complex)
    return z[np.argsort(abs(z))]


def _residue_sum(blocks: Any, energy: complex, distance: int) -> np.ndarray:
    """The bulk function between two cells, from the residues on one side of the unit circle."""
    (P, m, M, m_prime), z = polynomials(blocks, energy), roots(blocks, energy)
    if (abs(abs(z) - 1) < 10 * TOLERANCE).any():  # Its own error could put it on either side.
        raise ValueError("A root lies on the unit circle. Give the energy an imaginary part.")
    q = distance + m - m_prime - 1

    def residues(chosen: np.ndarray) -> np.ndarray:
        total = 0 * M[0]
        for n in np.flatnonzero(chosen):
            total += z[n] ** q * polyval(z[n], M) / (P[-1] * np.prod(z[n] - np.delete(z, n)))
        return total

    if q < -1 and q + len(M) < len(P) - 1:  # Eq. (6), if the integrand vanishes at infinity.
        return -residues(abs(z) > 1)
    series = [0 * M[0]]  # Eq. (5), whose prime adds the pole at z = 0: the Taylor series of M / P.
    for i in range(-q):
        known = sum(p * term for p, term in zip(P[1:], series[::-1], strict=False))
        series.append(((M[i] if i < len(M) else 0 * M[0]) - known) / P[0])
    return residues(abs(z) < 1) + series[-1]


def bulk_green(blocks: Any, energy: complex, distance: int = 0) -> np.ndarray:
    """Eqs. (5) and (6): the uncut crystal's ``G_jj'`` for ``distance = j - j'``, by residues.

    They sum up the Fourier integral of ``(energy - H)^-1``, Eqs. (1) to (3).
    Below the real axis this is the paper's advanced function. The result is put back into
    ``(energy - H) G = 1``, and an `AccuracyWarning` tells if it does not fit.
    """
    blocks = as_blocks(blocks)
    m, one = len(blocks) // 2, np.eye(blocks.shape[-1])
    G = np.array([_residue_sum(blocks, energy, distance + d) for d in range(-m, m + 1)])
    misfit = energy * G[m] - (blocks @ G).sum(axis=0) - (distance == 0) * one
    if not abs(misfit).max() <= TOLERANCE * max(1, abs(blocks).max() * abs(G).max()):
        emit(
            "The residues have lost digits, as on large cells. Use SemiInfinite.",
            AccuracyWarning,
        )
    return G[m]


def boundary_green(blocks: Any, energy: complex, side: str = "right") -> np.ndarray:
    """Eqs. (7) and (8): Dyson's equation for an infinite potential on cell 0.

    `side` is "right" for cell 1, which is the boundary of `SemiInfinite`, or "left" for cell -1.
    """
    if side not in ("right", "left"):
        raise ValueError(f'side must be "right" or "left", not {side!r}.')
    if len(as_blocks(blocks)) > 3:
        raise ValueError("blocks hop over cell 0, so it does not cut them. Enlarge the cell.")
    j = 1 if side == "right" else -1
    G_00, G_j0, G_0j = (bulk_green(blocks, energy, distance) for distance in (0, j, -j))
    return G_00 - G_j0 @ np.linalg.solve(G_00, G_0j)


def spectral_density(blocks: Any, omega: float, eta: float, side: str = "right") -> float:
    """Eq. (9): ``Im tr G / pi`` on a boundary, for the advanced function at ``omega - i eta``."""
    if not eta > 0:
        raise ValueError(f"eta must be positive, not {eta!r}. SemiInfinite needs no broadening.")
    return float(np.trace(boundary_green(blocks, omega - 1j * eta, side)).imag / np.pi)


def ldos(
    blocks_at: Callable[[float], Any],
    omega: float,
    eta: float,
    side: str = "right",
    points: int | None = None,
) -> float:
    """Eq. (9): the mean of `spectral_density` over a grid of so many `points` in k.

    A peak has the width eta / v in k, and the mean's error is about 2 exp(-points eta / v). So by
    default there are 16 v / eta points, for the largest velocity v. That leaves less than 1e-6.
    """
    if not eta > 0:
        raise ValueError(f"eta must be positive, not {eta!r}. SemiInfinite needs no broadening.")

    def stack(momenta: np.ndarray) -> np.ndarray:
        return np.array([as_blocks(blocks_at(k)) for k in momenta.ravel().tolist()])

    check_period(lambda k: (stack(k), None), np.eye(1), "ldos")
    if points is None:
        # No level moves faster than the norm of dH/dk.
        k = np.linspace(-np.pi, np.pi, 65)
        slopes = np.diff(stack(k), axis=0) / (k[1] - k[0])
        velocity = np.linalg.norm(slopes, 2, axis=(2, 3)).sum(axis=1).max()
        # The grid's error is exp(-points eta / velocity), which this makes 1e-7.
        points = 16 + int(min(16 * velocity / eta, 1e18))
        if points > 10**6:
            raise ValueError(
                f"eta = {eta!r} needs a grid of {points:.1e} momenta, which would take hours. Use "
                "a larger eta, or SemiInfinite.ldos, whose grid adapts."
            )
    grid = 2 * np.pi * (np.arange(points) + 0.5) / points - np.pi
    return float(np.mean([spectral_density(blocks_at(k), omega, eta, side) for k in grid]))
