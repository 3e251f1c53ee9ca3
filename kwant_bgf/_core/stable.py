"""The "schur" method for one set of blocks, an energy at a time."""

from typing import NamedTuple

import numpy as np

from . import modes, quick
from .blocks import EPS, bloch, dagger, enlarge
from .careful import Careful
from .cell import Hopping, factor
from .retarded import Retarded
from .solution import GOOD, Modes, Subspace


class Value(NamedTuple):
    matrix: np.ndarray
    error: float
    status: int


def _with_channels(value: np.ndarray, count: int, error: float) -> np.ndarray:
    """Give the anti-Hermitian part its true rank, since kwant would count its noise as channels."""
    hermitian = (value + dagger(value)) / 2
    if error < 1e-11 and count:
        return value
    cleaned = hermitian
    if count:
        rates, vectors = np.linalg.eigh(1j * (value - hermitian))
        cleaned = hermitian - 1j * (vectors * rates)[:, -count:] @ dagger(vectors[:, -count:])
    return cleaned if abs(cleaned - value).max() <= error * abs(value).max() else value


def _solutions(point: Careful) -> Retarded:
    if point.found is None:
        raise ValueError(
            "The lead's retarded and advanced solutions cannot be told apart at this energy. "
            "Move it slightly."
        )
    return point.found.retarded


class Stable:
    """Tries the quick solver, and then the careful one.

    `passive` is that of `passive_sides`, and `floor` the size of the matrices whose rounding errors
    the blocks carry. Below the axis the complex conjugate problem is solved, which lies above it.
    """

    def __init__(
        self, blocks: np.ndarray, overlap: np.ndarray | None, passive: np.ndarray, floor: float
    ) -> None:
        self.blocks, self.cells, self.passive, self.floor = blocks, enlarge(blocks), passive, floor
        self.orthogonal = overlap is None
        self.metric = np.zeros(self.cells.shape) if overlap is None else enlarge(overlap)
        if overlap is None:
            np.fill_diagonal(self.metric[1], 1)
        self._hopping: Hopping | None = None
        self._bands: np.ndarray | None = None

    def _problem(self, energy: complex) -> tuple[np.ndarray, np.ndarray, bool]:
        cells = self.cells - energy * self.metric
        if energy.imag < 0:
            return cells.conj(), self.metric.conj(), bool(self.passive[1])
        return cells, self.metric, bool(self.passive[0])

    def _open_channels(self, energy: float) -> float:
        """A cheap lower bound on the number of propagating modes, to choose an algorithm by."""
        if self._bands is None:
            samples = bloch(self.blocks, np.array([1, 1j, -1, -1j]))
            samples = (samples + dagger(samples)) / 2
            self._bands = np.linalg.eigvalsh(samples if samples.imag.any() else samples.real)
        below = (self._bands < energy).sum(axis=1)
        return abs(below - np.roll(below, 1)).sum() / 2

    def _quick(self, energy: complex, quantity: str) -> tuple[quick.Result | None, float]:
        """Return the result, and the unit of energy that it is in."""
        cells, _, passive = self._problem(energy)
        largest = abs(cells[::2]).max()
        if not largest > 1e-100 * abs(cells[1]).max():
            return None, 1.0
        unit = 4.0 ** np.round(np.log2(largest) / 2)
        cells, floor = cells / unit, self.floor / unit
        if not self.orthogonal or energy.imag < 0:
            hopping = factor(cells[0], cells[2])
        else:
            hopping = self._hopping = self._hopping or factor(cells[0], cells[2])
        rank, size = hopping.v_right.shape
        symmetric = np.array_equal(cells[1], cells[1].T)
        shortcuts = quick.Shortcuts(
            passive,
            real=symmetric and np.isrealobj(hopping.v_left),
            real_bloch=symmetric and not cells[1].imag.any() and (cells[0] == cells[0].T).all(),
            few_modes=lambda: (
                size > 3 * rank
                or abs(energy.imag) > 0.1 * unit
                or (self.orthogonal and self._open_channels(energy.real) < 0.7 * rank)
            ),
        )
        try:
            with np.errstate(all="ignore"):
                return quick.solve(cells, hopping, shortcuts, floor, quantity), unit
        except np.linalg.LinAlgError:
            return None, unit

    def _careful(self, energy: complex, shift: float = 0.0) -> Careful:
        cells, metric, passive = self._problem(energy)
        return Careful(cells - shift * metric, metric, passive, self.floor)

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
                return Value(np.full(self.cells.shape[1:], np.nan), error, status)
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
