"""The short way to a block of G: eliminate the other cells, and solve Dyson's equation.

For the bulk this replaces the paper's residue sum, Eq. (5). A long stretch of cells is eliminated
by doubling. Every step inverts the equation of a finite stretch, which is singular at its levels.
So the error is measured, and the points that lose digits are left to the scatterers.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._chain.scattering import solved
from .._common.matrices import (
    dagger,
    fast_order,
    inverse,
    plus_identity,
    product,
    random_phases,
    scaled,
)
from .._common.tolerances import EPS, NODE, SAFETY
from .green_block import Estimate, GreenBlock, extract, natural_size, with_potential
from .points import Points


def eliminate(block: GreenBlock, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The values and their relative error: a bound where one suffices, else a second run's."""
    first = _Elimination(block, points, disturbed=False)
    found = first.solve()
    (again,) = np.nonzero(~(found.error <= points.tolerance))
    if again.size:
        second = _Elimination(block, points.select(again), disturbed=True).solve()
        change = Estimate(*(part[again] for part in found)).distance(second)
        # A term that swamps the rest of the equation does so in both runs alike.
        found.error[again] = SAFETY * (change + EPS * first.growth[again])
    return found.values, np.where(np.isnan(found.error), np.inf, found.error)


def _norm(stack: np.ndarray) -> np.ndarray:
    """The Frobenius norm of each matrix."""
    return np.sqrt(sum(np.einsum("pij,pij->p", part, part) for part in (stack.real, stack.imag)))


class _Link(NamedTuple):
    """What is left of the cells between two others: their self-energies, and the two hoppings."""

    on_left: Any
    on_right: Any
    v: np.ndarray
    w: np.ndarray

    def flipped(self) -> _Link:
        return _Link(self.on_right, self.on_left, self.w, self.v)


class _Elimination:
    """One run, in units of the points' scale. If `disturbed`, all its errors are other ones."""

    def __init__(self, block: GreenBlock, points: Points, disturbed: bool) -> None:
        self.block, self.points, self.disturbed = block, points, disturbed
        self.factor = (1.37 if disturbed else 1.0) / points.scale
        self.row, self.column = (cell // points.reach for cell in block.cells)
        self.last = ((block.thickness or block.extent) - 1) // points.reach
        self.special = {cell // points.reach for cell in block.potential}
        self.perfect = self._in_units(points.a)
        self.identity = np.eye(points.solver.size)[None]
        self.links: list[_Link] = []  # Across 1, 2, 4, ... bonds.
        #: The norm of the largest equation that was solved, to which rounding is proportional.
        self.growth = np.zeros(len(points.energies))
        #: The norm of the error in the self-energies of the half spaces.
        self.end_error = np.zeros(len(points.energies))

    def solve(self) -> Estimate:
        block, points = self.block, self.points
        right = self._end(mirrored=False) if block.thickness is None else 0.0
        left = self._end(mirrored=True) if block.bulk else 0.0
        self._double(max(self.column, self.last - self.column))
        right, onward = self._towards_column(self.last, right)
        left, back = self._towards_column(0, left)
        green = self._green(self.column, right + left, self.identity)
        local = distant = scaled(green, self.factor)
        for transfer in reversed(onward + back):
            distant = product(transfer, distant)
        values, natural = extract(block, points, distant), natural_size(block, points, points.scale)
        error = self._bound(green)
        local = values if block.selfenergy else local
        return Estimate(values, local, natural, error, np.zeros_like(error))

    def _bound(self, green: np.ndarray) -> np.ndarray:
        """The relative error of the block, from its column's G; infinite if there is no telling.

        An error D of a cell's equation changes G by G D G. Over all the eliminated cells, Ward's
        identity sums that to at most ``|D| |Im G| / Im E``.
        """
        block, points, size = self.block, self.points, green.shape[-1]
        direct = block.thickness is not None or self.column == self.last
        if block.selfenergy or self.row != self.column or not direct:
            return np.full(len(green), np.inf)
        rows, columns = block.orbitals(points.orbitals, size)
        # An error in no particular direction keeps 1 / size of the product of the norms.
        gain = _norm(green[:, rows]) * _norm(green[:, :, columns]) * min(1, SAFETY / size)
        usual = np.maximum(_norm(green[:, rows, columns]), NODE)
        error = gain * (self.end_error + EPS * self.growth) / usual
        if not self.last:
            return error
        hermitian = all(np.array_equal(u, dagger(u)) for u in block.potential.values())
        hermitian &= points.solver.hermitian and points.solver.overlap is None
        if rows != columns or not hermitian:
            return np.full(len(green), np.inf)
        rounding = SAFETY * EPS * self.growth / size**0.5
        width = np.abs(points.energies.imag) * self.factor
        return error + rounding / width

    def _end(self, mirrored: bool) -> np.ndarray:
        found = self.points.selfenergy(mirrored)
        sigma = scaled(found.values, self.factor)
        error, size = found.error * _norm(sigma), sigma.shape[-1]
        self.end_error += error
        if self.disturbed:
            # The solver's estimate has a margin of its own, which a large sample need not repeat.
            error = error / np.clip(size / SAFETY, 1, SAFETY)
            sigma += fast_order(
                scaled(random_phases(2, 1, size, size)[int(mirrored)], error / size)
            )
        return sigma

    def _double(self, distance: int) -> None:
        """Make the links that pay for crossing this many bonds."""
        if distance:
            v, w = (scaled(hopping, self.factor) for hopping in (self.points.v, self.points.w))
            self.links.append(_Link(0.0, 0.0, v, w))
        while distance >= 2 << len(self.links):
            on_left, on_right, v, w = self.links[-1]
            onward, back = self._respond(self.perfect + on_left + on_right, v, w)
            on_left, on_right = on_left + product(w, onward), on_right + product(v, back)
            self.links.append(_Link(on_left, on_right, product(v, onward), product(w, back)))

    def _towards_column(self, cell: int, sigma: Any) -> tuple[Any, list[np.ndarray]]:
        """Eliminate the cells from this one, which has the self-energy `sigma`, up to the column.

        Returns what they add to the column's cell, and the matrices that carry a wave from there
        to the row if that is among them, the last one first.
        """
        side, transfers = 1 if cell > self.column else -1, []
        while cell != self.column:
            ahead = (side * (cell - stop) for stop in (self.column, self.row, *self.special))
            level = min(min(d for d in ahead if d > 0).bit_length(), len(self.links)) - 1
            link = self.links[level] if side > 0 else self.links[level].flipped()
            transfer = self._green(cell, sigma + link.on_right, link.v)
            if side * (self.row - cell) >= 0:
                transfers.append(transfer)
            sigma, cell = link.on_left + product(link.w, transfer), cell - (side << level)
        return sigma, transfers

    def _green(self, cell: int, sigma: Any, sources: np.ndarray) -> np.ndarray:
        """``-(A + U + sigma)^-1 sources`` on one enlarged cell, within which a slab may end."""
        block, points, onsite = self.block, self.points, self.perfect
        if cell in self.special:
            onsite = self._in_units(with_potential(block, points, cell))
        matrix = onsite + sigma
        kept = (block.thickness or 0) % points.reach * points.orbitals
        if cell != self.last or not kept:
            return self._respond(matrix, sources)[0]
        waves = np.zeros_like(matrix)
        waves[:, :kept] = solved(self._noted(-matrix[:, :kept, :kept]), sources[:, :kept])
        return waves

    def _respond(self, matrix: np.ndarray, *sources: np.ndarray) -> list[np.ndarray]:
        """``-matrix^-1`` times each source. Up to two orbitals, the inverse is far quicker."""
        matrix = self._noted(-matrix)
        if matrix.shape[-1] <= 2:
            green = inverse(matrix)
            return [green if x is self.identity else product(green, x) for x in sources]
        return np.split(solved(matrix, np.concatenate(sources, axis=-1)), len(sources), axis=-1)

    def _noted(self, matrix: np.ndarray) -> np.ndarray:
        self.growth = np.maximum(self.growth, 1 + _norm(matrix))
        return matrix

    def _in_units(self, onsite: np.ndarray) -> np.ndarray:
        onsite = scaled(onsite, self.factor)
        return plus_identity(onsite, -1j * EPS * self.points.side) if self.disturbed else onsite
