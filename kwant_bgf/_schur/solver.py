"""The "schur" method for one set of blocks, an energy at a time."""

from typing import NamedTuple

import numpy as np

from .._chain import modes
from .._chain.blocks import enlarge
from .._chain.modes import Modes
from .._chain.retarded import Retarded, Subspace
from .._common.matrices import dagger
from .._common.solution import GOOD, NAN
from .._common.tolerances import EPS
from .cayley_solver import CayleySolver, Result
from .qz_solver import QZSolver


class Value(NamedTuple):
    matrix: np.ndarray
    error: float
    status: int


def _with_channels(value: np.ndarray, count: int, error: float) -> np.ndarray:
    """Give the anti-Hermitian part its true rank, since kwant would count its noise as channels."""
    if error < 1e-11 and count:
        return value
    hermitian = 0.5 * (value + dagger(value))
    cleaned = hermitian
    if count:
        rates, vectors = np.linalg.eigh(1j * (value - hermitian))
        cleaned = hermitian - 1j * (vectors * rates)[:, -count:] @ dagger(vectors[:, -count:])
    return cleaned if abs(cleaned - value).max() <= error * abs(value).max() else value


def _solutions(point: QZSolver) -> Retarded:
    if point.found is None:
        raise ValueError(
            "The lead's retarded and advanced solutions cannot be told apart at this energy. "
            "Move it slightly."
        )
    return point.found.retarded


class SchurSolver:
    """Tries the quick solver, and then the careful one.

    `passive` is that of `passive_sides`, and `floor` the size of the matrices whose rounding errors
    the blocks carry. Below the axis the complex conjugate problem is solved, which lies above it.
    """

    def __init__(
        self, blocks: np.ndarray, overlap: np.ndarray | None, passive: np.ndarray, floor: float
    ) -> None:
        self.blocks, self.cells, self.passive, self.floor = blocks, enlarge(blocks), passive, floor
        self.overlap = None if overlap is None else enlarge(overlap)
        self._sides: dict[bool, CayleySolver] = {}

    @property
    def metric(self) -> np.ndarray:
        if self.overlap is not None:
            return self.overlap
        return np.array([0, 1, 0])[:, None, None] * np.eye(self.cells.shape[1])

    def _problem(self, energy: complex) -> tuple[np.ndarray, np.ndarray, bool]:
        metric = self.metric
        if energy.imag < 0:
            return (self.cells - energy * metric).conj(), metric.conj(), bool(self.passive[1])
        return self.cells - energy * metric, metric, bool(self.passive[0])

    def _quick(self, energy: complex, quantity: str) -> tuple[Result | None, float]:
        """Return the result, and the unit of energy that it is in."""
        below = energy.imag < 0
        if self.overlap is not None:
            cells, _, passive = self._problem(energy)
            quick, energy = CayleySolver(cells, passive, self.floor), 0j
        elif below in self._sides:
            quick = self._sides[below]
        else:
            cells, passive = self.cells.conj() if below else self.cells, self.passive[int(below)]
            quick = self._sides[below] = CayleySolver(cells, bool(passive), self.floor)
        return quick.solve(energy.conjugate() if below else energy, quantity), quick.unit

    def _careful(self, energy: complex, shift: float = 0.0) -> QZSolver:
        cells, metric, passive = self._problem(energy)
        return QZSolver(cells - shift * metric, metric, passive, self.floor)

    def solve(self, energy: complex, quantity: str) -> Value:
        """Return "selfenergy" or "green", its error and its status."""
        result, unit = self._quick(energy, quantity)
        if result is not None:
            value = result.value * (unit if quantity == "selfenergy" else 1 / unit)
            retarded, error, status = result.retarded, result.error, GOOD
        else:
            point = self._careful(energy)
            value, error, status = point.selfenergy() if quantity == "selfenergy" else point.green()
            if not value.ndim or point.found is None:
                return Value(np.full(self.cells.shape[1:], NAN), error, status)
            retarded = point.found.retarded
        if self.passive.all() and not energy.imag:
            value = _with_channels(value, len(retarded.waves.roots) // 2, error)
        return Value(value.conj() if energy.imag < 0 else value, error, status)

    def subspace(self, energy: complex, careful: bool) -> Subspace:
        result = None if careful else self._quick(energy, "subspace")[0]
        if result is not None:
            pairs, error = result.retarded.pairs(), result.error
        else:
            point = self._careful(energy)
            scale = point.scale / point.scale.max()
            pairs = np.r_[scale, point.skew * scale][:, None] * _solutions(point).pairs()
            error = point.subspace_error()[0]
        first, second = np.split(np.linalg.qr(pairs.conj() if energy.imag < 0 else pairs)[0], 2)
        return Subspace(first, second, error)

    def modes(self, energy: complex) -> Modes:
        result, unit = self._quick(energy, "modes")
        if result is not None:
            scale = np.full(self.cells.shape[1], unit**-0.5)
            found = modes.from_retarded(
                result.retarded, self.metric / unit, scale, result.error, GOOD
            )
            if found.status == GOOD:
                return found
        # At an inflection point of a band, a channel is open but has no velocity. Within the
        # energy's rounding errors to either side, it has.
        step = 64 * EPS * max(abs(self.cells - energy * self.metric).max(), self.floor)
        attempts = []
        for shift in (0, step, -step, 4 * step, -4 * step):
            point = self._careful(energy, shift)
            retarded, (error, status) = _solutions(point), point.subspace_error()
            attempts.append(modes.from_retarded(retarded, point.metric, point.scale, error, status))
            if attempts[-1].status == GOOD or status != GOOD:
                break
        return attempts[-1 if attempts[-1].status == GOOD else 0]
