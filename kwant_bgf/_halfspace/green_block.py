"""Blocks <i|G|j> of a half space, a slab or the bulk, each with an estimate of its error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._chain.scattering import Scatterer, close, join, one_cell, repeat, respond
from .._common.matrices import largest, plus_identity, product, scaled
from .._common.tolerances import EPS, NODE, SAFETY
from .ends import End, Route
from .points import Points


@dataclass(frozen=True)
class GreenBlock:
    """Which block of which Green's function is wanted. Cells are the small ones, of N orbitals."""

    cells: tuple[int, int] = (0, 0)
    bulk: bool = False  # The uncut crystal in place of the cells 0, 1, 2, ...
    thickness: int | None = None  # The crystal ends again after this many cells.
    potential: Mapping[int, np.ndarray] = field(default_factory=dict)  # (N, N) on some cells.
    selfenergy: bool = False  # Give W G V of the enlarged cell 0 in place of a block of G.

    @property
    def plain(self) -> bool:
        """Whether it lies at the surface of the perfect half space, which a `LeadSolver` solves."""
        changed = self.bulk or self.thickness is not None or bool(self.potential)
        return self.cells == (0, 0) and not changed

    @property
    def extent(self) -> int:
        """The number of cells between the walls, potentials and cells that it involves."""
        if self.bulk:
            return abs(self.cells[0] - self.cells[1]) + 1
        return max(*self.cells, *self.potential, self.thickness or 0) + 1

    def orbitals(self, size: int, enlarged: int) -> tuple[slice, slice]:
        """The rows and the columns of the block, of this `size`, within their enlarged cells."""
        row, column = (cell * size % enlarged for cell in self.cells)
        return slice(row, row + size), slice(column, column + size)

    def small_block(self, enlarged: np.ndarray, size: int) -> np.ndarray:
        """The wanted (size, size) block of the matrices between the enlarged cells."""
        return enlarged[..., *self.orbitals(size, enlarged.shape[-1])]


class Estimate(NamedTuple):
    """A block at P points, with what is needed to compare it with another evaluation."""

    values: np.ndarray  # (P, N, N), or (P, n, n) for a self-energy.
    local: np.ndarray  # The diagonal block in that column, which shows the error of decayed values.
    natural: np.ndarray  # The size that the values have away from poles and nodes.
    error: np.ndarray  # Relative.
    noise: np.ndarray  # The absolute error of `values` alone.

    def distance(self, other: Estimate) -> np.ndarray:
        """How far another evaluation is from this one, on the scale of `error`."""
        return np.maximum(
            relative(largest(other.values - self.values), self.values, self.natural),
            relative(largest(other.local - self.local), self.local, self.natural),
        )


def relative(error: np.ndarray, values: np.ndarray, natural: np.ndarray) -> np.ndarray:
    """An absolute error made relative; infinite where anything is not a number."""
    ratio = error / np.maximum(largest(values), NODE * natural)
    return np.where(np.isnan(ratio), np.inf, ratio)


def estimate(block: GreenBlock, points: Points, route: Route) -> Estimate:
    """The block from scattering amplitudes.

    The error is the change in a second run, with another reference energy so that every rounding
    differs, and with the inputs disturbed by their own errors. Bounds by norms would grow
    exponentially with the distance, and so reject nearly every point.
    """
    left = route(points, True) if block.bulk else None  # first, since that solves both halves
    right = None if block.thickness is not None else route(points, False)
    natural = natural_size(block, points, np.abs(points.unit))
    zero = np.zeros_like(natural)

    def run(disturbed: bool) -> Estimate:
        distant, local = _Chain(block, points, disturbed).solve(left, right)
        values = extract(block, points, distant)
        return Estimate(values, values if block.selfenergy else local, natural, zero, zero)

    found, again = run(False), run(True)
    noise = largest(again.values - found.values)
    return found._replace(error=SAFETY * found.distance(again), noise=noise)


def extract(block: GreenBlock, points: Points, green: np.ndarray) -> np.ndarray:
    """The wanted values, from G between the enlarged cells."""
    if block.selfenergy:
        return product(points.w, product(green, points.v))
    return block.small_block(green, points.orbitals)


def natural_size(block: GreenBlock, points: Points, energy: np.ndarray) -> np.ndarray:
    """The size of the block if that of the Green's function is ``1 / energy``."""
    if not block.selfenergy:
        return 1 / energy
    return np.maximum(largest(points.w) / energy * largest(points.v), np.finfo(float).tiny)


def with_potential(block: GreenBlock, points: Points, enlarged: int) -> np.ndarray:
    """``A + U`` of one enlarged cell."""
    a, size = points.a.copy(order="K"), points.orbitals
    for place in range(points.reach):
        potential = block.potential.get(enlarged * points.reach + place)
        if potential is not None:
            orbitals = slice(place * size, (place + 1) * size)
            a[:, orbitals, orbitals] += potential
    return a


class _Chain:
    """The crystal as a row of enlarged cells, all alike but for a few."""

    def __init__(self, block: GreenBlock, points: Points, disturbed: bool) -> None:
        self.block, self.points, self.disturbed = block, points, disturbed
        self.unit = points.unit * (1.37 if disturbed else 1.0)
        self.special = {cell // points.reach for cell in block.potential}
        if block.thickness is not None and block.thickness % points.reach:
            self.special.add(block.thickness // points.reach)
        self.hermitian = points.solver.hermitian
        self.perfect = self._scatterer(points.v, points.a, points.w)

    def solve(self, left: End | None, right: End | None) -> tuple[np.ndarray, np.ndarray]:
        """The wanted block of G, and the diagonal block of its column. None is a hard wall."""
        row, column = (cell // self.points.reach for cell in self.block.cells)
        first, last = min(row, column) + 1, max(row, column) + 1  # the bonds to their right
        identity = plus_identity(np.zeros_like(self.points.a))
        if left is None:
            before = self._stretch(0, first)
            to_left, _ = close(before and before.flipped(), -identity)
        else:
            to_left = left.reflection(self.unit, self.disturbed)
        if right is None:
            stop, end = -(-(self.block.thickness or 0) // self.points.reach), identity
        else:
            stop = max([last, *(cell + 1 for cell in self.special)])
            end = right.reflection(self.unit, self.disturbed)
        to_right, _ = close(self._stretch(last, stop), end)

        between = self._stretch(first, last)
        if row >= column:
            distant, local = respond(to_left, between, to_right)
        else:
            distant, local = respond(to_right, between and between.flipped(), to_left)
        return scaled(distant, 1 / self.unit), scaled(local, 1 / self.unit)

    def _stretch(self, start: int, stop: int) -> Scatterer | None:
        total = None
        for cell in sorted(cell for cell in self.special if start <= cell < stop):
            total = join(join(total, repeat(self.perfect, cell - start)), self._special_cell(cell))
            start = cell + 1
        return join(total, repeat(self.perfect, stop - start))

    def _special_cell(self, enlarged: int) -> Scatterer:
        points, thickness = self.points, self.block.thickness
        v, a, w = points.v, with_potential(self.block, points, enlarged), points.w
        if thickness is not None and thickness // points.reach == enlarged:
            # The slab ends within this cell. What lies beyond is cut off and given a damped level.
            inside = np.arange(a.shape[-1]) < thickness % points.reach * points.orbitals
            v, w = v * inside[:, None], w * inside
            a = a * np.outer(inside, inside) - scaled(np.diag(~inside)[None], 1j * self.unit)
        return self._scatterer(v, a, w)

    def _scatterer(self, v: np.ndarray, a: np.ndarray, w: np.ndarray) -> Scatterer:
        if self.disturbed:
            a = plus_identity(a, -1j * EPS * self.points.side * self.points.scale)
        factor = 1 / self.unit
        return one_cell(scaled(v, factor), scaled(a, factor), scaled(w, factor), self.hermitian)
