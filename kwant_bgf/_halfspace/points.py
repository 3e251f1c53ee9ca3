"""Which block <i|G|j> is wanted, and the (k, E) points at which it is.

The cells i and j are the crystal's small ones. The equations are those of the enlarged cell, so a
block is a part of the matrix between two enlarged cells.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge, mirror_order
from .._common.caches import once
from .._common.matrices import fast_order, inverse, largest, plus_identity, product, scaled, select
from .._common.solution import Solution
from .._common.tolerances import EPS, NODE, TOLERANCE
from .._lead.solver import LeadSolver

#: A weaker hopping, relative to the other terms, makes a band of only some hundred roundings.
_NO_BAND = 1e-13


@dataclass(frozen=True)
class GreenBlock:
    """Which block of which Green's function is wanted. Cells are the small ones, of N orbitals."""

    cells: tuple[int, int] = (0, 0)
    bulk: bool = False  # The uncut crystal in place of the cells 0, 1, 2, ...
    thickness: int | None = None  # The crystal ends again after this many cells.
    potential: Mapping[int, NDArray] = field(default_factory=dict)  # (N, N) on some cells.
    selfenergy: bool = False  # Give W G V of the enlarged cell 0 in place of a block of G.

    @property
    def is_plain(self) -> bool:
        """Whether it lies at the surface of the perfect half space, which a `LeadSolver` solves."""
        changed = self.bulk or self.thickness is not None or bool(self.potential)
        return self.cells == (0, 0) and not changed

    @property
    def extent(self) -> int:
        """The length, in small cells, of the stretch that holds its cells, potentials and slab."""
        if self.bulk:
            return abs(self.cells[0] - self.cells[1]) + 1
        return max(*self.cells, *self.potential, self.thickness or 0) + 1

    def orbitals(self, size: int, enlarged: int) -> tuple[slice, slice]:
        """The block's rows and columns within their enlarged cells. The sizes are N and mN."""
        row, column = (cell * size % enlarged for cell in self.cells)
        return slice(row, row + size), slice(column, column + size)

    def small_block(self, enlarged: NDArray, size: int) -> NDArray:
        """The wanted (size, size) block of the matrices between the enlarged cells."""
        return enlarged[..., *self.orbitals(size, enlarged.shape[-1])]


class Points:
    """P points, each with the number `index` of its k in the solver's stack and its energy.

    `v`, `a` and `w` hold the enlarged cell's equation at each, with the shape (P, n, n).
    """

    def __init__(
        self, solver: LeadSolver, index: NDArray, energies: NDArray, tolerance: float
    ) -> None:
        self.solver = solver
        self.index = index
        self.energies = energies
        self.tolerance = tolerance
        self.orbitals: int = solver.blocks.shape[-1]
        self.reach: int = solver.blocks.shape[-3] // 2
        self._selfenergies: dict[bool, Solution] = {}

    @classmethod
    def grid(cls, solver: LeadSolver, energies: NDArray, tolerance: float = TOLERANCE) -> Points:
        """Every k of the solver with every energy."""
        count = len(solver.blocks)
        index = np.repeat(np.arange(count), len(energies))
        return cls(solver, index, np.tile(energies, count), tolerance)

    def select(self, chosen: NDArray | slice) -> Points:
        """Some of the points, with what is already known about them."""
        points = Points(self.solver, self.index[chosen], self.energies[chosen], self.tolerance)
        for mirrored, known in self._selfenergies.items():
            points._selfenergies[mirrored] = select(known, chosen)
        return points

    def lifted(self, distance: NDArray, tolerance: float | None = None) -> Points:
        """The points moved away from the real axis, by a `distance` in the units of `a`."""
        if self.solver.overlap is not None:
            distance = distance / np.abs(self.solver.overlap).max(axis=(1, 2, 3))[self.index]
        energies = self.energies + 1j * self.side * distance
        return Points(self.solver, self.index, energies, tolerance or self.tolerance)

    @once
    def _equation(self) -> tuple[NDArray, ...]:
        """(V, A, W) at each point."""
        solver = self.solver
        rows, index = np.unique(self.index, return_inverse=True)
        blocks = enlarge(solver.blocks[rows])
        if solver.overlap is None:
            v, h, w = (fast_order(blocks[:, part].take(index, axis=0)) for part in range(3))
            return v, plus_identity(h, -self.energies), w
        overlap = enlarge(solver.overlap[rows])[index]
        shifted = blocks[index] - self.energies[:, None, None, None] * overlap
        return tuple(fast_order(shifted[:, part]) for part in range(3))

    @property
    def v(self) -> NDArray:
        return self._equation[0]

    @property
    def a(self) -> NDArray:
        return self._equation[1]

    @property
    def w(self) -> NDArray:
        return self._equation[2]

    @once
    def side(self) -> NDArray:
        """1 for retarded points and -1 for advanced ones."""
        return np.where(self.energies.imag < 0, -1.0, 1.0)

    @once
    def hopping(self) -> NDArray:
        """The size of the hopping between cells."""
        return np.maximum(largest(self.v), largest(self.w))

    @once
    def scale(self) -> NDArray:
        """The size of the equation's coefficients, to which their rounding is proportional."""
        scale = np.maximum(self.hopping, largest(self.a))
        return np.where(scale > 0, scale, 1.0)

    @once
    def unit(self) -> NDArray:
        """The scatterers' reference energy, which has the sign of Im E.

        Its size is the hopping or, if larger, about the distance to the isolated cell's levels.
        With it no amplitude that matters is a small difference of large ones.
        """
        hopping = self.hopping / self.scale
        hopping = np.where(hopping > _NO_BAND, hopping, 1.0)
        damped = inverse(plus_identity(scaled(self.a, -1 / self.scale), 1j * self.side * hopping))
        return self.side * self.scale * np.fmax(hopping, 1 / largest(damped))

    def selfenergy(self, mirrored: bool) -> Solution:
        """The self-energy that the cells to the right give to a cell, or if `mirrored` the left."""
        if mirrored not in self._selfenergies:
            found = self._solve(self.solver.mirrored() if mirrored else self.solver)
            values = found.values
            error = np.maximum(found.error, EPS)
            if mirrored and self.reach > 1:
                order = mirror_order(self.reach, self.orbitals)
                values = values[:, order[:, None], order]
            self._selfenergies[mirrored] = found._replace(values=fast_order(values), error=error)
        return self._selfenergies[mirrored]

    def _solve(self, solver: LeadSolver) -> Solution:
        """The self-energy at these points, from a solver that works on grids of k and E.

        It solves the whole enclosing grid if the points fill half of it, or else one k at a time.
        """
        energies, column = np.unique(self.energies, return_inverse=True)
        if len(solver.blocks) * len(energies) <= 2 * len(self.index):
            grid = solver.solve(energies, "selfenergy", self.tolerance)
            chosen = self.index * len(energies) + column
            return Solution(*(x.take(chosen, axis=0) for x in grid.reshaped(grid.status.size)))
        shape = solver.size, solver.size
        total = Solution.empty(self.index.shape, shape, complex, diagnose=True)
        for row in np.unique(self.index):
            (some,) = np.nonzero(self.index == row)
            found = solver.part(slice(row, row + 1)).solve(
                self.energies[some], "selfenergy", self.tolerance
            )
            total.store(some, found.reshaped(len(some)))
        return total


class Estimate(NamedTuple):
    """A block at P points, with what is needed to compare it with another evaluation."""

    values: NDArray  # (P, N, N), or (P, n, n) for a self-energy.
    local: NDArray  # G on the column's cell. It shows an error where `values` have decayed away.
    natural: NDArray  # The size that the values have away from poles and nodes.
    error: NDArray  # Relative.
    noise: NDArray  # The absolute error of `values` alone.

    def distance(self, other: Estimate) -> NDArray:
        """How far another evaluation is from this one, on the scale of `error`."""
        return np.maximum(
            relative(largest(other.values - self.values), self.values, self.natural),
            relative(largest(other.local - self.local), self.local, self.natural),
        )


def relative(error: NDArray, values: NDArray, natural: NDArray) -> NDArray:
    """An absolute error over the size of the values, or over NODE * `natural` where they vanish.

    It is infinite where anything is not a number.
    """
    ratio = error / np.maximum(largest(values), NODE * natural)
    return np.where(np.isnan(ratio), np.inf, ratio)


def extract(block: GreenBlock, points: Points, green: NDArray) -> NDArray:
    """The wanted values, from G between the enlarged cells."""
    if block.selfenergy:
        return product(points.w, product(green, points.v))
    return block.small_block(green, points.orbitals)


def natural_size(block: GreenBlock, points: Points, energy: NDArray) -> NDArray:
    """The size of the block if that of the Green's function is ``1 / energy``."""
    if not block.selfenergy:
        return 1 / energy
    return np.maximum(largest(points.w) / energy * largest(points.v), np.finfo(float).tiny)


def with_potential(block: GreenBlock, points: Points, enlarged: int) -> NDArray:
    """``A + U`` of one enlarged cell."""
    a = points.a.copy(order="K")
    size = points.orbitals
    for place in range(points.reach):
        potential = block.potential.get(enlarged * points.reach + place)
        if potential is not None:
            orbitals = slice(place * size, (place + 1) * size)
            a[:, orbitals, orbitals] += potential
    return a
