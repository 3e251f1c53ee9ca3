"""Call a system's value functions over a sweep, set by set, as a loop over kwant's solver would.

A function is called again only when one of its own parameters changes.
"""

import collections
import functools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .values import Calls, describe, evaluate
from .vectorized import NotVectorized, rows_at_once

_FEWEST_AT_ONCE = 4  # Fewer values do not repay the plain calls that check an array's result.


class SweptCalls:
    """The elements that some functions return at all their places, one row for each set of a grid.

    `order` is that of `evaluate`. For each function, `swept` says whether it has to be called
    again, and `first` has its `Elements` at the first set.
    """

    def __init__(self, functions: list[Calls], order: NDArray, grid: Grid) -> None:
        self._functions = functions
        self._order = order
        self._grid = grid
        self.swept = [grid.varies(calls.names or ()) for calls in functions]
        self.first = []
        if functions:
            with grid.blaming(0, self._names(range(len(functions)))):
                self.first = evaluate(functions, order, grid.args, grid.at(0))
        self._known = [{0: x.row} for x in self.first]  # The rows of the latest sets.
        self._obstacles: dict[int, str] = {}  # Why a function cannot be vectorized.
        self._parts: dict[tuple[int, ...], tuple[list[Calls], NDArray, set[str]]] = {}

    def rows(self, sets: range | NDArray, wanted: Iterable[int]) -> list[NDArray]:
        """For each `wanted` function, its rows at these sets, with the shape (sets, elements)."""
        groups = {f: self._grid.distinct(self._functions[f].names or (), sets) for f in wanted}
        pending = collections.defaultdict(list)  # For each set, the functions to call.
        for f, (distinct, _) in groups.items():
            known = self._known[f]
            self._known[f] = known = {n: known[n] for n in distinct.tolist() if n in known}
            new = [n for n in distinct.tolist() if n not in known]
            if self._grid.vectorized and f not in self._obstacles and len(new) >= _FEWEST_AT_ONCE:
                new = self._left_by_vectorizing(f, new)
            for number in new:
                pending[number].append(f)
        for number, some in sorted(pending.items()):
            for f, row in zip(some, self._plain(tuple(some), number), strict=True):
                self._known[f][number] = row

        result = []
        for f, (distinct, members) in groups.items():
            rows = np.array([self._known[f][n] for n in distinct.tolist()])
            # A function that ignores the swept values at these places is not worth a warning.
            if f in self._obstacles and (rows != self.first[f].row).any():
                self._grid.warn_of_plain_calls(self._functions[f].label, self._obstacles[f])
            result.append(rows[members])
        return result

    def _left_by_vectorizing(self, f: int, sets: list[int]) -> list[int]:
        """Try to call one function for all these sets at once. Return those that are left."""
        plain = functools.partial(self._plain, (f,))
        try:
            rows = rows_at_once(
                self._functions[f], self.first[f], self._grid, sets, lambda n: plain(n)[0]
            )
        except NotVectorized as obstacle:
            self._obstacles[f] = str(obstacle)
            return sets
        self._known[f].update(zip(sets, rows, strict=True))
        return []

    def _names(self, some: Iterable[int]) -> set[str]:
        return {name for f in some for name in self._grid.among(self._functions[f].names or ())}

    def _plain(self, some: tuple[int, ...], number: int) -> list[NDArray]:
        """The rows of some functions at one set, from one call at each place."""
        if some not in self._parts:
            order = self._order[np.isin(self._order[:, 0], some)]
            order[:, 0] = np.searchsorted(some, order[:, 0])
            self._parts[some] = [self._functions[f] for f in some], order, self._names(some)
        functions, order, names = self._parts[some]
        with self._grid.blaming(number, names):
            found = evaluate(functions, order, (), self._grid.at(number))
            for f, now in zip(some, found, strict=True):
                before = self.first[f]
                if now.shape_data != before.shape_data:
                    i = int((now.shapes != before.shapes).any(axis=1).argmax())
                    new, old = (tuple(x.shapes[i].tolist()) for x in (now, before))
                    raise ValueError(
                        f"Wrong shape: {describe(self._functions[f].places[i])} has shape {new}, "
                        f"but had {old}. The numbers of orbitals must stay the same in a sweep."
                    )
        return [x.row for x in found]
