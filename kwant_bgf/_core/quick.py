"""One ordinary point of the "schur" method: the cheapest way to the roots that passes the check."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from . import doubling, halving, spectrum
from .blocks import EPS, times
from .cell import Hopping, Scatterer, bordered, scatterer
from .reflection import Reflection
from .retarded import Retarded, Waves
from .solution import TOLERANCE
from .spectrum import Division


class Shortcuts(NamedTuple):
    """What a lead's structure allows at this energy."""

    passive: bool
    real: bool  # Real, symmetric blocks; the energy may be complex.
    real_bloch: bool  # H(k) - E is real.
    few_modes: Callable[[], bool]  # Whether a good share of the modes decays.


class Result(NamedTuple):
    retarded: Retarded
    value: np.ndarray  # Sigma or g, if one of them was asked for.
    error: float


def _divisions(
    cells: np.ndarray, hopping: Hopping, cell: Scatterer, shortcuts: Shortcuts
) -> Iterator[Callable[[], Division | None]]:
    rank, size = hopping.v_right.shape
    currents = shortcuts.passive and hopping.reciprocal
    if currents and shortcuts.real and rank >= 16:
        yield lambda: halving.divide(spectrum.transfer_cayley(cells, hopping))
    elif currents and shortcuts.real_bloch and rank == size:
        yield lambda: spectrum.divide(spectrum.real_bloch_cayley(cells, hopping), True, True)
    elif currents and not shortcuts.real and rank >= 18 and shortcuts.few_modes():
        yield lambda: doubling.divide(cell)
    cayley = spectrum.transfer_cayley
    yield lambda: spectrum.divide(cayley(cells, hopping), shortcuts.passive, currents)


def _evaluate(
    quantity: str, retarded: Retarded, reflection: Reflection, size: float
) -> tuple[np.ndarray, Callable[[np.ndarray], float]]:
    """Return the quantity, and the function that turns an error of R into its relative error."""
    hopping, n = retarded.hopping, len(retarded.onsite)

    def b_error(error: np.ndarray) -> np.ndarray:
        return 0.5j * reflection.backward @ error @ reflection.forward

    if quantity in ("selfenergy", "modes"):  # kwant also takes Sigma from the modes.
        inverse = np.linalg.inv(retarded.a)
        sigma = retarded.b @ inverse
        value = times(hopping.w_left, times(sigma, hopping.v_right))
        # The factors are orthogonal but for these weights, so norms can be taken without them.
        left, right = (
            np.linalg.norm(hopping.w_left, axis=0),
            np.linalg.norm(hopping.v_right, axis=1),
        )
        weights = left[:, None] * right
        scale = max(np.linalg.norm(weights * sigma), weights.max() ** 2 / size)
        return value, lambda error: float(
            np.linalg.norm(weights * ((b_error(error) - sigma @ error / 2) @ inverse)) / scale
        )
    if quantity == "green":
        inverse = np.linalg.inv(bordered(retarded.onsite, hopping, retarded.a, retarded.b))
        value, left = -inverse[:n, :n], inverse[:n, :n] @ hopping.w_left
        scale = np.linalg.norm(value)
        return value, lambda error: float(
            np.linalg.norm((left @ b_error(error) - inverse[:n, n:] @ error / 2) @ inverse[n:, :n])
            / scale
            + 4 * EPS * size * scale
        )
    return reflection.matrix, lambda error: float(np.linalg.norm(error))


def _wave_error(reflection: Reflection, division: Division) -> float:
    """The error of the propagating waves, unless their residual is that of rounding."""
    p, q = reflection.cell.pencil()
    waves = division.waves / np.linalg.norm(division.waves, axis=0)
    residual = np.linalg.norm(p @ waves - q @ waves * division.roots, axis=0).max(initial=0)
    rounding = 8 * reflection.noise * np.sqrt(len(p))
    return 0.0 if residual <= rounding else residual / division.separation


def solve(
    cells: np.ndarray, hopping: Hopping, shortcuts: Shortcuts, floor: float, quantity: str
) -> Result | None:
    """Solve (V, A, W) for "selfenergy", "green", "subspace" or "modes". None if it is too hard."""
    rank = len(hopping.v_right)
    cell, inside = scatterer(cells[1], hopping)
    size = float(np.sqrt((abs(cells) ** 2).sum(axis=2).max(axis=1)).sum()) + floor
    noise = EPS * (1 + size * (abs(inside) ** 2).sum(axis=0).max())
    for divide in _divisions(cells, hopping, cell, shortcuts):
        division = divide()
        if division is None:
            continue
        alpha, beta = division.basis[:rank], division.basis[rank:]
        matrix = np.linalg.solve(alpha.T, beta.T).T
        reflection = Reflection(cell, matrix, division.separation, noise)
        if quantity == "modes" and not _wave_error(reflection, division) <= TOLERANCE:
            continue
        waves = division.waves.copy()
        waves[:rank] /= division.roots
        for _ in range(3):
            psi = inside[:, :rank] + inside[:, rank:] @ reflection.beyond
            a = (np.eye(rank) + reflection.matrix) / 2
            retarded = Retarded(cells[1], hopping, a, psi, Waves(division.roots, inside @ waves))
            value, relative = _evaluate(quantity, retarded, reflection, size)
            for estimate in reflection.errors():
                error = relative(estimate) + 32 * EPS
                if error <= TOLERANCE:
                    return Result(retarded, value, error)
            if reflection.backward_stable and noise < 1000 * EPS:
                # The lead is this sensitive. Unless it is singular, nothing will do better.
                return Result(retarded, value, error) if error < 1e-6 else None
            if not np.linalg.norm(reflection.residual) < 1e-4 * division.separation:
                break
            reflection = reflection.refined()
    return None
