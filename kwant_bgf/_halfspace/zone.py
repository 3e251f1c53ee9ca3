"""Densities averaged over the surface's Brillouin zone, as in the paper's Eq. (9)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common.real_axis import is_pole, limit
from .._common.solution import INACCURATE, Solution
from .._common.tolerances import LARGE, NO_DIGIT, TOLERANCE
from .observable import density
from .quadrature import average

# (k (K, d - 1), energies (E,)) -> complex traces, shape (K, E) or (K, E, C), with their errors
Traces = Callable[[np.ndarray, np.ndarray], Solution]

_LINE_BATCH, _PLANE_BATCH = 2**18, 2**9
# Intervals of one energy that may be solved in vain to save a call of the solver.
_SPARE = 512
# The density at E + i0 from those at E + i eta (1, 2, 4).
_HEIGHTS = np.array([1.0, 2.0, 4.0])


@dataclass(frozen=True)
class Zone:
    """Averages of a trace over k."""

    sample: Traces
    directions: int
    components: int  # The number C of values at a point.
    size: int  # The orbitals of the enlarged cell, which set the cost of a point.
    width: float  # Of the spectrum.
    floor: float  # Errors are relative to the density plus this.

    def densities(
        self, energies: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The densities (E, C), their relative errors, and which of the energies are poles.

        On the real axis the integrand has delta peaks, which no rule can find. The average itself
        is smooth up to the axis, so it is extrapolated from above, from ever closer if need be.
        """
        values = np.full((len(energies), self.components), np.nan)
        errors, poles = np.full(len(energies), np.inf), np.zeros(len(energies), dtype=bool)
        close = np.abs(energies.imag) < TOLERANCE * self.width
        if not close.all():
            values[~close], errors[~close] = self._off_axis(energies[~close], tolerance)
        left, height = np.flatnonzero(close), np.sqrt(tolerance) / 64
        while left.size and height > max(TOLERANCE, min(tolerance, 1e-3) ** 2 / 64):
            value, error, singular = self._limit(energies[left], height * self.width, tolerance)
            better = error < errors[left]
            values[left[better]], errors[left[better]] = value[better], error[better]
            poles[left] = singular
            left, height = left[errors[left] > tolerance], height / 32
        poles &= (errors > tolerance) & (energies.imag == 0)
        values[poles] = np.nan
        return values, errors, poles

    def _scale(self, densities: np.ndarray) -> np.ndarray:
        return np.abs(densities).max(axis=-1) + self.floor

    def _limit(
        self, energies: np.ndarray, height: float, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The extrapolated densities, their errors, and where they grow as at a pole."""
        steps = np.where(energies.imag < 0, -1j, 1j)[:, None] * height * _HEIGHTS
        values, errors = self._off_axis((energies[:, None] + steps).ravel(), tolerance / 8)
        values, errors = values.reshape(len(energies), 3, -1), errors.reshape(-1, 3)
        value, change = limit(values.swapaxes(0, 1))
        weights = np.abs(limit(np.eye(len(_HEIGHTS)))[0])
        error = np.abs(change).max(axis=-1) + (errors * self._scale(values)) @ weights
        near, _, far = self._scale(values).T
        # A flat band keeps its weight in the peak, however narrow that is made.
        regular = np.maximum((1 - NO_DIGIT) * _HEIGHTS[-1] * far, LARGE * self.floor)
        return value, error / self._scale(value), is_pole(near, 1 - far / near, regular)

    def _off_axis(self, energies: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        if self.directions == 1:
            traces, errors = self._lines(np.zeros((len(energies), 0)), energies, tolerance)
        else:
            integrand = partial(self._on_lines, energies, tolerance / 3)
            allowed = partial(self._allowed, tolerance / 3)
            batch = max(1, _PLANE_BATCH // self.components)
            traces, errors = average(integrand, len(energies), allowed, 1, batch)
        values = density(traces)
        return values, errors / np.pi / self._scale(values)

    def _allowed(self, tolerance: float, traces: np.ndarray) -> np.ndarray:
        return 0.9 * tolerance * np.pi * self._scale(density(traces))

    def _on_lines(
        self, energies: np.ndarray, tolerance: float, tasks: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The integrand of the outer average over a plane: the average along a line."""
        repeated = np.repeat(energies[tasks], nodes.shape[1])
        values, errors = self._lines(nodes.reshape(-1, 1), repeated, tolerance)
        return values.reshape(*nodes.shape, -1), errors.reshape(nodes.shape)

    def _lines(
        self, fixed: np.ndarray, energies: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Average over the last component of k, with the others `fixed` for each energy.

        The rule is applied to the complex trace: its real part shows a narrow peak from afar.
        """
        integrand = partial(self._at_nodes, fixed, energies)
        batch = max(1, _LINE_BATCH // 16 // self.components)
        first_level = 3 if self.directions == 1 else 1
        return average(
            integrand, len(energies), partial(self._allowed, tolerance), first_level, batch
        )

    def _at_nodes(
        self, fixed: np.ndarray, energies: np.ndarray, tasks: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The traces at scattered points, from a few grids that enclose them."""
        keys = nodes[:, 0] + 1j * nodes[:, -1]
        places = np.unique(keys, return_inverse=True)[1]
        if fixed.shape[1]:
            places = places + len(tasks) * np.unique(fixed[tasks, 0], return_inverse=True)[1]
        columns = np.unique(energies[tasks], return_inverse=True)[1]
        values = np.empty((*nodes.shape, self.components), dtype=complex)
        errors = np.empty(nodes.shape)
        spare = _SPARE * 4 // max(4, self.size**2)
        for group in _groups(np.argsort(places, kind="stable"), places, columns, spare):
            _, rows, row = np.unique(places[group], return_index=True, return_inverse=True)
            some, column = np.unique(energies[tasks[group]], return_inverse=True)
            others = np.repeat(fixed[tasks[group[rows]]], nodes.shape[1], axis=0)
            found = self.sample(np.column_stack([others, nodes[group[rows]].ravel()]), some)
            grid = (len(rows), nodes.shape[1], len(some))
            values[group] = found.values.reshape(*grid, -1)[row, :, column]
            doubt = np.where(found.status >= INACCURATE, found.error, 0.0)
            errors[group] = doubt.reshape(grid)[row, :, column]
        return values, errors * np.abs(values).max(axis=-1)


def _groups(
    members: np.ndarray, rows: np.ndarray, columns: np.ndarray, spare: int
) -> Iterator[np.ndarray]:
    """Split points, sorted by row, into groups that fill about half of their enclosing grid."""
    distinct = np.unique(rows[members])
    if len(distinct) * len(np.unique(columns[members])) <= 2 * len(members) + spare:
        yield members
        return
    middle = np.searchsorted(rows[members], distinct[len(distinct) // 2])
    yield from _groups(members[:middle], rows, columns, spare)
    yield from _groups(members[middle:], rows, columns, spare)
