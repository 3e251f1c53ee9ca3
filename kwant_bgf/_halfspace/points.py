"""A list of (k, E) points: their equations, and what the lead's solver says about them."""

from __future__ import annotations

import numpy as np

from .._chain.blocks import enlarge
from .._common.matrices import fast_order, inverse, largest, plus_identity, scaled
from .._common.solution import Solution
from .._common.threads import once
from .._common.tolerances import EPS, SHARP, TOLERANCE
from .._lead.solver import LeadSolver


class Points:
    """P points, each with the number `index` of its k in the solver's stack and its energy.

    `v`, `a` and `w` hold the enlarged cell's equation at each, with the shape (P, n, n).
    """

    def __init__(
        self, solver: LeadSolver, index: np.ndarray, energies: np.ndarray, tolerance: float
    ) -> None:
        self.solver, self.index, self.energies = solver, index, energies
        self.tolerance = tolerance
        self.orbitals: int = solver.blocks.shape[-1]
        self.reach: int = solver.blocks.shape[-3] // 2
        self._selfenergies: dict[bool, Solution] = {}

    @classmethod
    def grid(cls, solver: LeadSolver, energies: np.ndarray, tolerance: float = TOLERANCE) -> Points:
        """Every k of the solver with every energy."""
        count = len(solver.blocks)
        index = np.repeat(np.arange(count), len(energies))
        return cls(solver, index, np.tile(energies, count), tolerance)

    def select(self, chosen: np.ndarray | slice) -> Points:
        """Some of the points, with what is already known about them."""
        points = Points(self.solver, self.index[chosen], self.energies[chosen], self.tolerance)
        for mirrored, known in self._selfenergies.items():
            points._selfenergies[mirrored] = _take(known, chosen)
        return points

    def lifted(self, distance: np.ndarray, tolerance: float | None = None) -> Points:
        """The points moved away from the real axis, by a `distance` in the units of `a`."""
        if self.solver.overlap is not None:
            distance = distance / np.abs(self.solver.overlap).max(axis=(1, 2, 3))[self.index]
        energies = self.energies + 1j * self.side * distance
        return Points(self.solver, self.index, energies, tolerance or self.tolerance)

    @once
    def _equation(self) -> tuple[np.ndarray, ...]:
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
    def v(self) -> np.ndarray:
        return self._equation[0]

    @property
    def a(self) -> np.ndarray:
        return self._equation[1]

    @property
    def w(self) -> np.ndarray:
        return self._equation[2]

    @once
    def side(self) -> np.ndarray:
        """1 for retarded points and -1 for advanced ones."""
        return np.where(self.energies.imag < 0, -1.0, 1.0)

    @once
    def hopping(self) -> np.ndarray:
        """The size of the hopping between cells."""
        return np.maximum(largest(self.v), largest(self.w))

    @once
    def scale(self) -> np.ndarray:
        """The size of the equation's coefficients, to which their rounding is proportional."""
        scale = np.maximum(self.hopping, largest(self.a))
        return np.where(scale > 0, scale, 1.0)

    @once
    def unit(self) -> np.ndarray:
        """The scatterers' reference energy: the hopping, or how far the cell's levels are.

        With it no amplitude that matters is a small difference of large ones.
        """
        hopping = self.hopping / self.scale
        hopping = np.where(hopping > SHARP, hopping, 1.0)  # less than that makes no band
        damped = inverse(plus_identity(scaled(self.a, -1 / self.scale), 1j * self.side * hopping))
        return self.side * self.scale * np.fmax(hopping, 1 / largest(damped))

    def selfenergy(self, mirrored: bool) -> Solution:
        """The self-energy that the cells to the right, or to the left, give to a cell."""
        if mirrored not in self._selfenergies:
            self.solve(both=mirrored)
        return self._selfenergies[mirrored]

    def solve(self, both: bool) -> None:
        """Find the self-energies on the right, or on `both` sides, for all the points at once."""
        for mirrored, found in zip((False, True), self._halves(both), strict=False):
            values = found.values
            if mirrored and self.reach > 1:
                values = values[:, self.mirror_order[:, None], self.mirror_order]
            error = np.maximum(found.error, EPS)
            self._selfenergies[mirrored] = found._replace(values=fast_order(values), error=error)

    @once
    def mirror_order(self) -> np.ndarray:
        """The other half numbers the m cells of an enlarged cell backwards."""
        return np.arange(self.reach * self.orbitals).reshape(self.reach, -1)[::-1].ravel()

    def _halves(self, both: bool) -> list[Solution]:
        """The solver works on grids: use the enclosing one unless most of it would be wasted."""

        def solve(solver: LeadSolver, energies: np.ndarray) -> tuple[Solution, ...]:
            if both:
                return solver.both_halves(energies, self.tolerance)
            return (solver.solve(energies, "selfenergy", self.tolerance),)

        energies, column = np.unique(self.energies, return_inverse=True)
        if len(self.solver.blocks) * len(energies) <= 2 * len(self.index):
            chosen = self.index * len(energies) + column
            return [_take(_flat(half), chosen) for half in solve(self.solver, energies)]
        rows, order = np.unique(self.index), np.argsort(self.index, kind="stable")
        groups = np.split(self.energies[order], np.searchsorted(self.index[order], rows[1:]))
        parts = [
            solve(self.solver.part(slice(row, row + 1)), group)
            for row, group in zip(rows, groups, strict=True)
        ]
        halves = (
            Solution(*(np.concatenate(field, axis=1) for field in zip(*half, strict=True)))
            for half in zip(*parts, strict=True)
        )
        return [_take(_flat(half), np.argsort(order)) for half in halves]


def _take(solution: Solution, chosen: np.ndarray | slice) -> Solution:
    if isinstance(chosen, slice):
        return Solution(*(field[chosen] for field in solution))
    return Solution(*(field.take(chosen, axis=0) for field in solution))


def _flat(grid: Solution) -> Solution:
    return Solution(*(field.reshape(-1, *field.shape[2:]) for field in grid))
