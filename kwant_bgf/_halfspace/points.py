"""A list of (k, E) points: their equations, and what the core's solver says about them."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .._core.blocks import EPS, enlarge
from .._core.solution import GOOD, INACCURATE, TOLERANCE, Solution
from .._core.solver import Solver
from .matrices import arrange, inverse, largest, plus_identity, product, scaled
from .scattering import reflection

# A backward stable result is exact, up to this, for a nearby input, which the promise allows.
# Its whole error, taken for noise in any direction, would be vastly overrated at flat bands.
_ROUNDING = 2 * EPS


class End(NamedTuple):
    """A semi-infinite crystal behind a bond: the states (u, w) that it allows there.

    `u` and `w` are as in `scattering`, but the sign of `w` is changed for a crystal on the left.
    `u_error` and `w_error` are the absolute errors of their elements.
    """

    u: np.ndarray
    w: np.ndarray
    u_error: np.ndarray
    w_error: np.ndarray

    def reflection(self, unit: np.ndarray, disturbed: bool) -> np.ndarray:
        """Its reflection amplitude; if `disturbed`, with errors of the estimated size added."""
        u, w = self.u, self.w
        if disturbed:
            phases = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 1, *u.shape[1:])))
            u = u + arrange(scaled(phases[0], self.u_error))
            w = w + arrange(scaled(phases[1], self.w_error))
        return reflection(u, scaled(w, 1 / unit))

    def uncertainty(self, unit: np.ndarray) -> np.ndarray:
        """A bound on the error of the reflection amplitude."""
        gain = largest(inverse(self.u + 1j * scaled(self.w, 1 / unit)))
        return np.nan_to_num(gain * (self.u_error + self.w_error / np.abs(unit)), nan=np.inf)


class Points:
    """P points, each with the number `index` of its k in the solver's stack and its energy.

    Attributes
    ----------
    v, d, w : ndarray, shape (P, n, n)
        The enlarged cell's equation ``d psi[p] = v psi[p-1] + w psi[p+1]``.
    tolerance : float
        The relative error that is good enough.
    """

    def __init__(
        self, solver: Solver, index: np.ndarray, energies: np.ndarray, tolerance: float
    ) -> None:
        self.solver, self.index, self.energies = solver, index, energies
        self.tolerance = tolerance
        self.orbitals: int = solver.blocks.shape[-1]
        self.reach: int = solver.blocks.shape[-3] // 2
        self._selfenergies: dict[bool, Solution] = {}
        blocks = enlarge(solver.blocks)
        if solver.overlap is None:
            self.v, h, self.w = (arrange(blocks[index, part]) for part in range(3))
            self.d = plus_identity(-h, energies)
        else:
            shifted = blocks[index] - energies[:, None, None, None] * enlarge(solver.overlap)[index]
            self.v, h, self.w = (arrange(shifted[:, part]) for part in range(3))
            self.d = -h

    @classmethod
    def grid(cls, solver: Solver, energies: np.ndarray, tolerance: float = TOLERANCE) -> Points:
        """Every k of the solver with every energy."""
        count = len(solver.blocks)
        index = np.repeat(np.arange(count), len(energies))
        return cls(solver, index, np.tile(energies, count), tolerance)

    def select(self, chosen: np.ndarray) -> Points:
        """Some of the points, with what is already known about them."""
        points = Points(self.solver, self.index[chosen], self.energies[chosen], self.tolerance)
        for mirrored, known in self._selfenergies.items():
            points._selfenergies[mirrored] = _take(known, chosen)
        return points

    def lifted(self, distance: np.ndarray) -> Points:
        """The points moved away from the real axis, by a `distance` in the units of `d`."""
        if self.solver.overlap is not None:
            distance = distance / np.abs(self.solver.overlap).max(axis=(1, 2, 3))[self.index]
        return Points(
            self.solver, self.index, self.energies + 1j * self.side * distance, self.tolerance
        )

    @cached_property
    def side(self) -> np.ndarray:
        """1 for retarded points and -1 for advanced ones."""
        return np.where(self.energies.imag < 0, -1.0, 1.0)

    @cached_property
    def hopping(self) -> np.ndarray:
        """The size of the hopping between cells."""
        return np.maximum(largest(self.v), largest(self.w))

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of the equation's coefficients, to which their rounding is proportional."""
        scale = np.maximum(self.hopping, largest(self.d))
        return np.where(scale > 0, scale, 1.0)

    @cached_property
    def unit(self) -> np.ndarray:
        """The scatterers' reference energy: the hopping, or how far the cell's levels are.

        With it no amplitude that matters is a small difference of large ones.
        """
        hopping = self.hopping / self.scale
        hopping = np.where(hopping > 1e3 * EPS, hopping, 1.0)  # less than that makes no band
        damped = inverse(plus_identity(scaled(self.d, 1 / self.scale), 1j * self.side * hopping))
        return self.side * self.scale * np.fmax(hopping, 1 / largest(damped))

    def selfenergy(self, mirrored: bool) -> Solution:
        """The self-energy that the cells to the right, or to the left, give to a cell."""
        if mirrored not in self._selfenergies:
            found = self._solve(self.solver.mirrored() if mirrored else self.solver)
            values = found.values
            if mirrored:
                values = values[:, self._mirror_order[:, None], self._mirror_order]
            error = np.maximum(found.error, EPS)
            self._selfenergies[mirrored] = Solution(
                arrange(values), error, found.method, found.status
            )
        return self._selfenergies[mirrored]

    def end(self, mirrored: bool, careful: bool) -> End:
        """The crystal to the right or to the left of a bond.

        Near its poles the self-energy has lost the digits of its regular part. If `careful`, such
        points are taken from the subspace of retarded solutions, which has no poles.
        """
        sigma = self.selfenergy(mirrored)
        # A point that is good although it misses the tolerance is limited by its input alone.
        stable = careful & (sigma.status == GOOD) & (sigma.error > self.tolerance)
        end = End(
            plus_identity(np.zeros_like(self.d)),
            sigma.values - self.d if mirrored else sigma.values.copy(order="K"),
            np.zeros(len(self.d)),
            np.where(stable, _ROUNDING, sigma.error) * largest(sigma.values),
        )
        if not careful:
            return end
        uncertainty = end.uncertainty(self.unit)
        (poor,) = np.nonzero(uncertainty > 32 * _ROUNDING)
        if poor.size:
            other = self._subspace_end(poor, mirrored)
            better = other.uncertainty(self.unit[poor]) < uncertainty[poor]
            for old, new in zip(end, other, strict=True):
                old[poor[better]] = new[better]
        return end

    @cached_property
    def _mirror_order(self) -> np.ndarray:
        """The other half numbers the m cells of an enlarged cell backwards."""
        return np.arange(self.reach * self.orbitals).reshape(self.reach, -1)[::-1].ravel()

    def _subspace_end(self, chosen: np.ndarray, mirrored: bool) -> End:
        solver = self.solver.mirrored() if mirrored else self.solver
        part = lru_cache(1)(lambda row: solver.part(slice(row, row + 1)))  # one set-up for each k
        found = [
            part(self.index[p]).subspace(self.energies[p], backward_stable=True) for p in chosen
        ]
        first = np.array([space.first for space in found])
        second = np.array([space.second for space in found])
        error = np.array([space.error for space in found])
        sound = (self.selfenergy(mirrored).status[chosen] != INACCURATE) & (error < 1e-2)
        error = np.where(sound, _ROUNDING, error)
        if not mirrored:
            return End(first, product(self.w[chosen], second), error, error * self.hopping[chosen])
        first, second = first[:, self._mirror_order], second[:, self._mirror_order]
        w = product(self.v[chosen], second) - product(self.d[chosen], first)
        return End(first, w, error, error * self.scale[chosen])

    def _solve(self, solver: Solver) -> Solution:
        """The solver works on grids: use the enclosing one unless most of it would be wasted."""
        energies, column = np.unique(self.energies, return_inverse=True)
        rows = np.unique(self.index)
        spare = 2**11 // self.d.shape[-1] ** 3  # points that cost as much as one more call
        if len(solver.blocks) * len(energies) <= 2 * len(self.index) + spare * len(rows):
            return _take(solver.solve(energies, "selfenergy", self.tolerance), (self.index, column))
        order = np.argsort(self.index, kind="stable")
        groups = np.split(self.energies[order], np.searchsorted(self.index[order], rows[1:]))
        parts = [
            solver.part(slice(row, row + 1)).solve(group, "selfenergy", self.tolerance)
            for row, group in zip(rows, groups, strict=True)
        ]
        joined = Solution(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))
        return _take(joined, (0, np.argsort(order)))


def _take(solution: Solution, chosen: np.ndarray | tuple[int | np.ndarray, ...]) -> Solution:
    return Solution(*(field[chosen] for field in solution))
