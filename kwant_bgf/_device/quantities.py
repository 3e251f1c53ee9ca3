"""What `Device.green` and `Device.ldos` ask of the elimination."""

import math

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger
from .contacts import open_channels
from .elimination import COLUMNS, REMAINDER, WAVES, Outcome, Piece, Points
from .regions import Regions
from .resolvent import Quantity

_COLUMNS = 128


class Block(Quantity):
    """G among some orbitals, which are kept to the last with the contacts."""

    task = REMAINDER

    def __init__(self, regions: Regions, orbitals: NDArray) -> None:
        size = len(orbitals)
        self.plan = regions.hamiltonians.pattern.plan(np.r_[regions.contacts, orbitals])
        self.count, self._orbitals = size**2, orbitals

    def entries(self, points: Points, pieces: list[Piece], threshold: float) -> Outcome:
        size = len(self._orbitals)
        picks = np.eye(2 * size, k=size) - np.eye(2 * size, k=-size)
        return self.plan.run(
            REMAINDER, points, [*pieces, Piece(picks[None], self._orbitals)], threshold
        )


class LargeBlock(Quantity):
    """G among too many orbitals for one dense front, some columns at a time."""

    task = COLUMNS

    def __init__(self, regions: Regions, orbitals: NDArray) -> None:
        pattern, self._size = regions.hamiltonians.pattern, len(orbitals)
        self._batches = [
            (some, pattern.plan(np.r_[regions.contacts, some], (orbitals, orbitals)))
            for some in np.array_split(orbitals, math.ceil(len(orbitals) / _COLUMNS))
        ]
        self.plan, self.count = self._batches[0][1], len(orbitals) ** 2

    def entries(self, points: Points, pieces: list[Piece], threshold: float) -> Outcome:
        parts = []
        for some, plan in self._batches:
            sources = Piece(-np.eye(2 * len(some), k=len(some))[None], some)
            found = plan.run(COLUMNS, points, [*pieces, sources], threshold)
            parts.append(found.values.reshape(-1, self._size, len(some)))
        return found._replace(values=np.concatenate(parts, axis=2).reshape(-1, self.count))


def block(regions: Regions, orbitals: NDArray) -> Quantity:
    """G among some orbitals. Each batch of columns costs a whole elimination."""
    further = len(np.setdiff1d(orbitals, regions.contacts))
    few = further <= max(2 * _COLUMNS, len(regions.contacts), 3 * regions.hamiltonians.size**0.5)
    return (Block if few else LargeBlock)(regions, orbitals)


class Density(Quantity):
    """``-Im <i|G|i> / pi`` of every orbital."""

    dtype = float

    def __init__(self, regions: Regions) -> None:
        orbitals = np.arange(regions.hamiltonians.size)
        super().__init__(regions, (orbitals, orbitals))

    def of(self, entries: NDArray) -> NDArray:
        return -entries.imag / np.pi

    def evaluate(
        self, points: Points, pieces: list[Piece], threshold: float, noise: list, closed: NDArray
    ) -> Outcome:
        """Where only the leads absorb, it is the diagonal of ``G^H Gamma G / 2 pi``.

        Unlike the imaginary part of G, that suffers no cancellation beside a bound state.
        """
        total = Outcome(np.empty((len(closed), self.count)), *np.empty((3, len(closed))))
        for some in filter(len, (np.flatnonzero(closed), np.flatnonzero(~closed))):
            own = [piece._replace(values=piece.values[some]) for piece in pieces]
            if closed[some[0]]:
                own = [_injecting(x, level[some]) for x, level in zip(own, noise, strict=True)]
                found = self.plan.run(WAVES, points.take(some), own, threshold)
                values = found.values.real
            else:
                found = self.entries(points.take(some), own, threshold)
                values = self.of(found.values)
            for whole, part in zip(total, (values, *found[1:]), strict=True):
                whole[some] = part
        return total


def _injecting(piece: Piece, noise: NDArray) -> Piece:
    """A lead in the adjoint system, with its open channels as sources and their rates."""
    values, orbitals, extra = piece
    size, own = values.shape[-1], slice(len(orbitals) if extra else 0, None)
    form = -values
    if extra:  # The self-energy as a form on the border's unknowns: first^H push.
        take, pull = values[:, own, : own.start], values[:, : own.start, own]
        form = dagger(values[:, own, own]) @ np.linalg.pinv(dagger(take)) @ pull
    rates, vectors = open_channels(form, noise)
    used = np.flatnonzero(rates.any(axis=0))
    whole = np.zeros((len(values), size + len(used), size + len(used)), complex)
    sources = size + np.arange(len(used))
    whole[:, :size, :size] = dagger(values)
    whole[:, own.start : size, size:] = vectors[:, :, used]
    whole[:, sources, sources] = rates[:, used] / (2 * np.pi)
    return Piece(whole, orbitals, extra)
