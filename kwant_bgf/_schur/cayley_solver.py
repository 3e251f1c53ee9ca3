"""Ordinary points, many at a time: the cheapest way to the roots that passes the check."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._chain.blocks import bloch, enlarge
from .._chain.cell import factor, unfactored
from .._chain.sectors import Sectors
from .._common.matrices import dagger, some_of
from .._common.solution import GOOD, NAN, POLE, Request
from .._common.threads import checkpoint, once
from .._common.tolerances import EPS, SAFETY, TOLERANCE
from . import cayley, doubling, halving
from .cayley import RetardedSubspace
from .check import Points, Result, checked
from .modes import from_retarded
from .point import Answer, Answers, PointSolver, orthonormal

_STACK = 1 << 16  # The entries of the cells that are solved together.

Route = Callable[[Points], RetardedSubspace]


class CayleySolver(PointSolver):
    """Leaves to the next solver every point that is singular, or fails its check."""

    def __init__(self, sectors: Sectors) -> None:
        super().__init__(sectors)
        self._prepared: dict[tuple[int, bool], _Prepared] = {}

    def answers(self, index: int, request: Request, errors: np.ndarray) -> Answers:
        if request.backward_stable:
            return
        quantity = "green" if request.quantity == "trace" else request.quantity
        for places, prepared, rest in self._stacks(index, request.energies):
            checkpoint()
            for i, result in prepared.solve(rest, quantity).items():
                energy = complex(request.energies[places[i]])
                if not result or _may_be_on_edge(result, prepared, request):
                    continue
                if found := self._answer(index, energy, quantity, result, prepared):
                    yield places[i], found

    def _answer(
        self, index: int, energy: complex, quantity: str, result: Result, prepared: _Prepared
    ) -> Answer | None:
        (retarded, value, error, _), unit = result, prepared.unit
        if quantity == "subspace":
            return Answer(orthonormal(retarded.pairs(), energy), error, GOOD)
        if quantity == "modes":
            scale = np.full(self.sectors.size, unit**-0.5)
            modes = from_retarded(retarded, self.metric(index) / unit, scale, error, GOOD)
            return Answer(modes, error, GOOD) if modes.status == GOOD else None
        if error == np.inf:
            return Answer(np.full(value.shape, NAN), error, POLE)
        value = value * (unit if quantity == "selfenergy" else 1 / unit)
        return self.matrix(index, energy, Answer(value, error, GOOD), retarded)

    def _stacks(
        self, index: int, energies: np.ndarray
    ) -> Iterator[tuple[np.ndarray, _Prepared, np.ndarray]]:
        """Yield the places of energies that go together, their set-up, and what it lacks of E."""
        sectors = self.sectors
        if sectors.overlap is not None:
            for i, energy in enumerate(energies.tolist()):
                cells, _, passive = self.equation(index, energy)
                yield np.array([i]), _Prepared(cells, passive, sectors.floor), np.zeros(1)
            return
        sides, most = np.sign(energies.imag), max(1, _STACK // sectors.size**2)
        for side in set(sides.tolist()):
            prepared, (alike,) = self._prepare(index, side < 0), np.nonzero(sides == side)
            rest = energies.real + 1j * abs(energies.imag) if side else energies.real
            for start in range(0, len(alike), most):
                places = alike[start : start + most]
                yield places, prepared, rest[places]

    def _prepare(self, index: int, below: bool) -> _Prepared:
        sectors, prepared = self.sectors, self._prepared.get((index, below))
        if prepared is None:
            cells, passive = enlarge(sectors.blocks[index]), sectors.passive[index, int(below)]
            prepared = _Prepared(cells.conj() if below else cells, bool(passive), sectors.floor)
            # A stack over k is used once, and could be large.
            kept = {
                key: x for key, x in self._prepared.items() if sectors.sets == 1 or key[0] == index
            }
            self._prepared = {**kept, (index, below): prepared}
        return prepared


def _may_be_on_edge(result: Result, prepared: _Prepared, request: Request) -> bool:
    """Whether a band edge may lie within the request's window of the energy.

    A change of the energy by its rounding causes the error. A change by its distance from an edge
    would make two roots meet, and so cause as much as their separation.
    """
    if request.quantity != "modes" or result.error <= TOLERANCE:
        return False
    distance = EPS * prepared.unit * result.separation / result.error
    return distance < SAFETY * request.marginal.window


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
        # A large dense hopping has few open channels, and as a rule no rank to lose.
        self.dense = len(v) >= 64 and bool(v.all()) and np.array_equal(dagger(v), w)
        self.hopping = (unfactored(v) if self.dense else None) or factor(v, w)
        self.ends, self.passive = self.cells[::2], passive
        self.currents = passive and self.hopping.reciprocal
        symmetric = self.currents and np.array_equal(h, h.T)
        self.real = symmetric and np.isrealobj(self.hopping.v_left)
        self.real_bloch = symmetric and not h.imag.any() and np.array_equal(v, v.T)

    @once
    def _bands(self) -> np.ndarray:
        return np.linalg.eigvalsh(bloch(self.cells, np.array([1, 1j, -1, -1j])))

    def _few_modes(self, energies: np.ndarray) -> np.ndarray:
        """Guess whether a good share of the modes decays, from the bands at four momenta."""
        rank, size = self.hopping.v_right.shape
        few = (energies.imag > 0.1) | (size > 3 * rank or self.dense)
        if few.all():
            return few
        below = (self._bands < energies.real[:, None, None]).sum(axis=2)
        return few | (abs(below - np.roll(below, 1, axis=1)).sum(axis=1) < 1.4 * rank)

    def _routes(
        self, energies: np.ndarray, modes: bool
    ) -> Iterator[tuple[Route, np.ndarray | bool]]:
        """The shortcut that the lead's structure allows, then the plain Schur form; and where."""
        ends, hopping = self.ends, self.hopping
        rank, size = hopping.v_right.shape

        def transfer(points: Points) -> cayley.Cayley:
            return cayley.transfer_cayley(ends, points.onsite, hopping)

        def real_bloch(points: Points) -> RetardedSubspace:
            return cayley.divide(cayley.real_bloch_cayley(ends, points.onsite, hopping), True, True)

        if self.real:
            yield (lambda points: halving.divide(transfer(points))), rank >= 16
        elif self.real_bloch and rank == size and np.isrealobj(energies):
            yield real_bloch, True
        elif self.currents and rank >= 18:
            yield (lambda points: doubling.divide(points.cell, modes)), self._few_modes(energies)
        yield (lambda points: cayley.divide(transfer(points), self.passive, self.currents)), True

    def solve(self, energies: np.ndarray, quantity: str) -> dict[int, Result | None]:
        """Find "selfenergy", "green", "subspace" or "modes", by the index of the energy.

        A point that is too hard is missing, or None.
        """
        results: dict[int, Result | None] = {}
        if not self.hopping.v_right.size:
            return results
        with np.errstate(all="ignore"):
            energies, h = energies / self.unit, self.cells[1]
            onsite = np.empty((len(energies), *h.shape), np.result_type(h, energies))
            onsite[...] = h
            np.einsum("pii->pi", onsite)[...] -= energies[:, None]
            points = Points.of(self.ends, onsite, self.hopping, self.floor)
            pending = (points.size < 1e60) & (points.noise < 1)
            for route, where in self._routes(energies, quantity == "modes"):
                if (pending & where).any():
                    some = some_of(points, pending & where)
                    results.update(checked(quantity, self.hopping, some, route(some), self.real))
                    pending[list(results)] = False
        return results
