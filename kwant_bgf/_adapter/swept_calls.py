"""A value function over a sweep: called only when one of its own parameters changes."""

import numbers

import numpy as np
from numpy.typing import NDArray

from .._common.tolerances import ZERO
from .grid import Grid
from .values import Calls, as_matrix, describe

_FEWEST_AT_ONCE = 4  # Fewer values do not repay the plain calls that check an array's result.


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
        for name in self.swept:
            values = np.array(grid.axes[name])[grid.index(name, np.array(sets))]
            values.flags.writeable = False
            params[name] = values.reshape(count, 1, 1)
        arguments, starts = calls.arguments(params), np.cumsum([0, *map(_area, self.shapes)])
        rows = np.empty((count, starts[-1]), complex)
        try:
            with np.errstate(all="ignore"):
                for sites, shape, start in zip(calls.places, self.shapes, starts, strict=False):
                    value = calls.function(*sites, *arguments)
                    if np.shape(value) != (count, *shape):
                        value = np.asarray(as_matrix(value, sites))[None]
                    rows[:, start : start + _area(shape)] = value.reshape(len(value), _area(shape))
        except Exception:
            return None  # If the fault is not the arrays', a plain call will tell of it.
        if not np.isfinite(rows).all():
            return None
        # No one value would show up both a function that takes the first and one that takes the
        # largest. The arithmetic of arrays may round differently.
        sizes = np.maximum.reduceat(abs(rows).max(axis=0), starts[:-1])
        for index in 0, count // 3, count - 1:
            plain = self._plain(sets[index]) if sets[index] else self.first
            if (
                np.maximum.reduceat(abs(rows[index] - plain), starts[:-1]) > 4 * ZERO * sizes
            ).any():
                return None
        return rows


def _area(shape: tuple[int, int]) -> int:
    return shape[0] * shape[1]


def not_finite(sites: tuple) -> ValueError:
    """The error for a term that holds NaN or infinity."""
    return ValueError(
        f"The Hamiltonian is not finite at site {sites[0]}: {describe(sites)} contains NaN or "
        "infinity. Check that value, and the params that it depends on."
    )
