"""A value function over a sweep: called only when one of its own parameters changes."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.tolerances import ZERO
from .grid import Grid
from .values import Calls, as_matrix, describe

_FEWEST_AT_ONCE = 4  # Fewer values do not repay the plain calls that check an array's result.


class _Values(np.ndarray):
    """Swept values, one for each index of the first axis. What would merge them raises an error.

    A result such as ``1 if norm(x - tip) < 1 else 0`` is then wrong on so few sites that no sample
    of plain calls would show it.
    """

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, _Values) and self.shape[:1] != source.shape[:1]:
            raise TypeError("The swept values are merged.")

    def __array_function__(self, *call: Any) -> Any:
        result = super().__array_function__(*call)
        if not isinstance(result, np.ndarray) or result.shape[:1] != self.shape[:1]:
            raise TypeError("The swept values are merged.")
        return result.view(_Values)


class SweptCalls:
    """The elements that a function returns at all its places, one row for each set of a grid.

    `shapes` are those of its matrices, and `first` is the row of the first set.
    """

    def __init__(self, calls: Calls, grid: Grid) -> None:
        self._calls, self._grid = calls, grid
        self.swept = grid.among(calls.names or ())
        self.shapes: list[tuple[int, int]] = []
        self.first = self._plain(0)
        self._known = {0: self.first}  # The rows of the latest sets.
        self._at_once = grid.vectorized and all(
            isinstance(value, numbers.Number) for name in self.swept for value in grid.axes[name]
        )

    def elements(self, sets: NDArray) -> NDArray:
        """The rows of these sets, in each of which the function has other arguments."""
        listed = sets.tolist()
        known = {number: self._known[number] for number in listed if number in self._known}
        result = None
        if self._at_once and len(listed) - len(known) >= _FEWEST_AT_ONCE:
            result = self._together(listed)
            self._at_once = result is not None
        if result is None:
            result = np.array([known[n] if n in known else self._plain(n) for n in listed])
        self._known = dict(zip(listed, result, strict=True))
        return result

    def _plain(self, number: int) -> NDArray:
        calls = self._calls
        with self._grid.blaming(number, self.swept):
            matrices = calls.evaluate((), self._grid.at(number))
            shapes = [matrix.shape for matrix in matrices]
            self.shapes = self.shapes or shapes
            if shapes != self.shapes:
                i = next(i for i, shape in enumerate(shapes) if shape != self.shapes[i])
                raise ValueError(
                    f"Wrong shape: {describe(calls.places[i])} has shape {shapes[i]}, but had "
                    f"{self.shapes[i]}. The numbers of orbitals must stay the same in a sweep."
                )
            row = np.frombuffer(b"".join(matrices), complex)
            if not np.isfinite(row).all():
                i = next(i for i, matrix in enumerate(matrices) if not np.isfinite(matrix).all())
                raise not_finite(calls.places[i])
        return row

    def _together(self, sets: list[int]) -> NDArray | None:
        """Call the function once at each place. None unless it gives what plain calls give."""
        calls, grid, count = self._calls, self._grid, len(sets)
        params = dict(grid.params or {})
        starts = np.cumsum([0, *map(_area, self.shapes)])
        rows, has_axis = np.empty((count, starts[-1]), complex), False
        try:
            for name in self.swept:
                values = _as_array(grid.axes[name])[grid.index(name, np.array(sets))]
                values.flags.writeable = False
                params[name] = values.reshape(count, 1, 1).view(_Values)
            arguments = calls.arguments(params)
            with np.errstate(all="ignore"):
                for sites, shape, start in zip(calls.places, self.shapes, starts, strict=False):
                    value = calls.function(*sites, *arguments)
                    if getattr(value, "shape", None) == (count, *shape):
                        value, has_axis = np.asarray(value), True
                    else:
                        value = np.asarray(as_matrix(value, sites))[None]
                    rows[:, start : start + _area(shape)] = value.reshape(len(value), _area(shape))
        except Exception:
            return None  # If the fault is not the arrays', a plain call will tell of it.
        is_plausible = has_axis and np.isfinite(rows).all()
        return rows if is_plausible and self._is_confirmed(sets, rows, starts) else None

    def _is_confirmed(self, sets: list[int], rows: NDArray, starts: NDArray) -> bool:
        """Whether plain calls give these rows, whose places begin at the columns `starts`.

        Every place is checked at three sets, and every set at one place.
        """
        calls, count = self._calls, len(sets)
        # The arithmetic of arrays may round differently, also where terms cancel.
        sizes = np.maximum.reduceat(abs(rows), starts[:-1], axis=1)
        limits = 4 * ZERO * np.maximum(sizes, np.median(sizes, axis=0))

        for index in 0, count // 3, count - 1:
            plain = self._plain(sets[index]) if sets[index] else self.first
            if (np.maximum.reduceat(abs(rows[index] - plain), starts[:-1]) > limits[index]).any():
                return False

        # The places take turns. Those at which the function ignores the sweep would tell nothing.
        varies = np.logical_or.reduceat((rows != rows[0]).any(axis=0), starts[:-1])
        places = np.resize(np.flatnonzero(varies if varies.any() else ~varies), count)
        matrices = []
        for number, place in zip(sets, places.tolist(), strict=True):
            sites = calls.places[place]
            try:
                value = calls.function(*sites, *calls.arguments(self._grid.at(number)))
                matrices.append(as_matrix(value, sites))
            except Exception:
                return False  # The plain calls that follow will tell of it.
        if [matrix.shape for matrix in matrices] != [self.shapes[i] for i in places.tolist()]:
            return False
        areas = np.diff(starts)[places]
        owners = np.arange(count).repeat(areas)
        columns = np.arange(len(owners)) + (starts[places] - (areas.cumsum() - areas))[owners]
        plain = np.frombuffer(b"".join(matrices), complex)
        return bool((abs(rows[owners, columns] - plain) <= limits[owners, places[owners]]).all())


def _as_array(values: list[numbers.Number]) -> NDArray:
    """Python's integers never overflow, and its booleans add up, so they become floats."""
    return np.array([float(value) if isinstance(value, int) else value for value in values])


def _area(shape: tuple[int, int]) -> int:
    return shape[0] * shape[1]


def not_finite(sites: tuple) -> ValueError:
    """The error for a term that holds NaN or infinity."""
    return ValueError(
        f"The Hamiltonian is not finite at site {sites[0]}: {describe(sites)} contains NaN or "
        "infinity. Check that value, and the params that it depends on."
    )
