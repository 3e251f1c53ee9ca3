"""An ordinary point: the cheapest way to the roots that passes the check."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import solve

from .._chain.blocks import bloch, enlarge
from .._chain.cell import bordered, factor, scatterer
from .._chain.reflection import Reflection
from .._chain.retarded import Retarded, Waves
from .._chain.scattering import Scatterer
from .._chain.sectors import Sectors
from .._common.matrices import largest, times
from .._common.solution import GOOD, Request
from .._common.tolerances import (
    CLEAR,
    EPS,
    NEWTON_GAIN,
    NO_DIGIT,
    RESONANT,
    ROUNDING,
    SAFETY,
    SHARP,
    TOLERANCE,
)
from . import cayley, doubling, halving
from .cayley import RetardedSubspace
from .modes import from_retarded
from .point import Answer, PointSolver, orthonormal


class Result(NamedTuple):
    retarded: Retarded  # In the solver's unit of energy.
    value: np.ndarray  # Sigma or g, if one of them was asked for.
    error: float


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
        value = sigma
        if quantity == "selfenergy":
            value = times(hopping.w_left, times(hopping.v_right.T, sigma.T).T)
        # The factors are orthogonal but for these weights, so norms can be taken without them.
        weights = hopping.weights
        scale = max(np.linalg.norm(weights * sigma), weights.max() ** 2 / size)
        return value, lambda error: float(
            np.linalg.norm(weights * ((b_error(error) - 0.5 * sigma @ error) @ inverse)) / scale
        )
    if quantity == "green":
        system = bordered(retarded.onsite, hopping, retarded.a, retarded.b)
        inverse = np.linalg.inv(system)
        value, left = -inverse[:n, :n], times(hopping.w_left.T, inverse[:n, :n].T).T
        scale = np.linalg.norm(value)
        return value, lambda error: float(
            np.linalg.norm((left @ b_error(error) - inverse[:n, n:] @ error / 2) @ inverse[n:, :n])
            / scale
            + SAFETY * EPS * size * scale
        )
    return reflection.matrix, lambda error: float(np.linalg.norm(error))


def _errors(reflection: Reflection, noise: float, separation: float) -> Iterator[np.ndarray]:
    """Yield matrices of the size of R's error: a cheap, pessimistic one, then a sharp one."""
    steps = math.ceil(math.log2(2 / separation))
    if steps > 3:
        yield reflection.error(noise, 2) * (1 / separation)
    yield SAFETY * reflection.error(noise, max(steps, 2))


def _wave_error(cell: Scatterer, subspace: RetardedSubspace, noise: float) -> float:
    """The error of the propagating waves, unless their residual is that of rounding."""
    before, after = cell.sides(subspace.waves / np.linalg.norm(subspace.waves, axis=0))
    residual = np.linalg.norm(before - after * subspace.roots, axis=0).max(initial=0)
    rounding = 2 * SAFETY * noise * np.sqrt(len(before))
    return 0.0 if residual <= rounding else residual / subspace.separation


class CayleySolver(PointSolver):
    """Leaves to the next solver every point that is singular, or fails its check."""

    def __init__(self, sectors: Sectors) -> None:
        super().__init__(sectors)
        self._prepared: dict[tuple[int, bool], _Prepared] = {}

    def answer(self, index: int, energy: complex, request: Request, error: float) -> Answer | None:
        if request.backward_stable:
            return None
        quantity = "green" if request.quantity == "trace" else request.quantity
        prepared, rest = self._prepare(index, energy)
        result, unit = prepared.solve(rest, quantity), prepared.unit
        if result is None:
            return None
        retarded, value, error = result
        if quantity == "subspace":
            return Answer(orthonormal(retarded.pairs(), energy), error, GOOD)
        if quantity == "modes":
            scale = np.full(self.sectors.size, unit**-0.5)
            modes = from_retarded(retarded, self.metric(index) / unit, scale, error, GOOD)
            return Answer(modes, error, GOOD) if modes.status == GOOD else None
        value = value * (unit if quantity == "selfenergy" else 1 / unit)
        return self.matrix(index, energy, Answer(value, error, GOOD), retarded)

    def _prepare(self, index: int, energy: complex) -> tuple[_Prepared, complex]:
        """Return a sector's set-up, and the energy that it still lacks."""
        sectors, below = self.sectors, energy.imag < 0
        if sectors.overlap is not None:
            cells, _, passive = self.equation(index, energy)
            return _Prepared(cells, passive, sectors.floor), 0j
        prepared = self._prepared.get((index, below))
        if prepared is None:
            cells, passive = enlarge(sectors.blocks[index]), sectors.passive[index, int(below)]
            prepared = _Prepared(cells.conj() if below else cells, bool(passive), sectors.floor)
            # A stack over k is used once, and could be large.
            kept = {
                key: x for key, x in self._prepared.items() if sectors.sets == 1 or key[0] == index
            }
            self._prepared = {**kept, (index, below): prepared}
        return prepared, energy.conjugate() if below else energy


class _Prepared:
    """Solves (V, h - E, W) at or above the real axis, in units in which the hopping is about one.

    `floor` is the size of the matrices whose rounding errors the cells carry.
    """

    def __init__(self, cells: np.ndarray, passive: bool, floor: float) -> None:
        cells = cells if cells.imag.any() else cells.real
        largest = abs(cells[::2]).max()
        self.unit = 4.0 ** np.round(np.log2(largest) / 2) if largest else 1.0
        with np.errstate(over="ignore"):
            self.cells, self.floor = cells * (1 / self.unit), floor / self.unit
        v, h, w = self.cells
        self.hopping, self.passive = factor(v, w), passive
        self.currents = passive and self.hopping.reciprocal
        symmetric = self.currents and np.array_equal(h, h.T)
        self.real = symmetric and np.isrealobj(self.hopping.v_left)
        self.real_bloch = symmetric and not h.imag.any() and np.array_equal(v, v.T)
        self._bands: np.ndarray | None = None

    def _few_modes(self, energy: complex) -> bool:
        """Guess whether a good share of the modes decays, from the bands at four momenta."""
        rank, size = self.hopping.v_right.shape
        if size > 3 * rank or energy.imag > 0.1:
            return True
        if self._bands is None:
            self._bands = np.linalg.eigvalsh(bloch(self.cells, np.array([1, 1j, -1, -1j])))
        below = (self._bands < energy.real).sum(axis=1)
        return abs(below - np.roll(below, 1)).sum() < 1.4 * rank

    def _subspaces(
        self, cells: np.ndarray, cell: Scatterer, energy: complex
    ) -> Iterator[RetardedSubspace | None]:
        """Try the shortcut that the lead's structure allows, and then the plain Schur form."""
        hopping = self.hopping
        rank, size = hopping.v_right.shape
        if self.real:
            if rank >= 16:
                yield halving.divide(cayley.transfer_cayley(cells, hopping))
        elif self.real_bloch and rank == size and not energy.imag:
            yield cayley.divide(cayley.real_bloch_cayley(cells, hopping), True, True)
        elif self.currents and rank >= 18 and self._few_modes(energy):
            yield doubling.divide(cell)
        yield cayley.divide(cayley.transfer_cayley(cells, hopping), self.passive, self.currents)

    def solve(self, energy: complex, quantity: str) -> Result | None:
        """Find "selfenergy", "green", "subspace" or "modes". Return None if it is too hard."""
        if not self.hopping.v_right.size:
            return None
        try:
            with np.errstate(all="ignore"):
                return self._solve(np.complex128(energy) / self.unit, quantity)
        except np.linalg.LinAlgError:
            return None

    def _solve(self, energy: complex, quantity: str) -> Result | None:
        cells = self.cells.astype(complex if energy.imag else self.cells.dtype)
        cells[1].flat[:: len(cells[1]) + 1] -= energy if energy.imag else energy.real
        size = np.sqrt(_squared_rows(cells).max(axis=1)).sum() + self.floor
        if not size < 1e60:
            return None
        hopping, rank = self.hopping, len(self.hopping.v_right)
        cell, inside = scatterer(cells[1], hopping)
        noise = EPS * (1 + size * _squared_rows(inside.T).max())
        for subspace in filter(None, self._subspaces(cells, cell, energy)):
            matrix = solve(subspace.basis[:rank].T, subspace.basis[rank:].T).T
            reflection = Reflection(cell, matrix, self.real)
            separation = subspace.separation
            if not largest(reflection.bounces) < RESONANT:
                return None
            waves = Waves(subspace.roots, inside[:, :0])
            if quantity == "modes":
                if not _wave_error(cell, subspace, noise) <= TOLERANCE:
                    continue
                alpha, beta = np.split(subspace.waves, 2)
                waves = Waves(subspace.roots, inside @ np.vstack([alpha / subspace.roots, beta]))
            for _ in range(3):
                psi = inside[:, :rank] + inside[:, rank:] @ reflection.beyond
                a = 0.5 * (np.eye(rank) + reflection.matrix)
                retarded = Retarded(cells[1], hopping, a, psi, waves)
                value, relative = _evaluate(quantity, retarded, reflection, size)
                for estimate in _errors(reflection, noise, separation):
                    error = relative(estimate) + SAFETY * ROUNDING
                    if error <= TOLERANCE:
                        return Result(retarded, value, error)
                residual = np.linalg.norm(reflection.residual)
                if residual <= 2 * SAFETY * noise * rank and noise < 2 * SHARP:
                    # The lead is this sensitive. Unless it is singular, nothing will do better.
                    return Result(retarded, value, error) if error < CLEAR else None
                if not residual < NEWTON_GAIN * separation:
                    break
                before = reflection.forward
                reflection = reflection.refined(math.ceil(-math.log2(NEWTON_GAIN * separation)))
                if not np.linalg.norm(reflection.forward - before) < NO_DIGIT * separation:
                    break  # It may be on its way to another choice of the roots.
        return None


def _squared_rows(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", matrices, matrices.conj()).real
