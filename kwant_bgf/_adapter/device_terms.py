"""The Hamiltonian of a finalized Builder, as lists of entries for the sets of a sweep."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.tolerances import NEGLIGIBLE
from .._device.elimination import Pattern
from .._device.regions import Hamiltonians
from .grid import Grid
from .internals import edges, stored_lists
from .swept_calls import SweptCalls, not_finite
from .values import Calls, as_matrix, count_orbitals, describe

_NUMBERS = {int, float, complex, np.float64, np.complex128}


class _Graph(NamedTuple):
    """Each on-site term and each hopping once, with the number of its value among `values`."""

    tails: NDArray
    heads: NDArray
    kinds: NDArray
    values: list[tuple[Any, Any]]  # A constant and None, or a function and its parameters' names.
    sites: Any  # What the functions are called with.


class _Entries(NamedTuple):
    """Where elements of the values go. A hopping's conjugate is an entry of its own."""

    rows: NDArray
    columns: NDArray
    elements: NDArray
    hoppings: slice  # Those before are on-site, and those after are the conjugates.

    def take(self, elements: NDArray) -> NDArray:
        values = elements.take(self.elements, axis=-1)
        values[..., self.hoppings.stop :].imag *= -1
        return values


def _graph(syst: Any) -> _Graph:
    count = syst.graph.num_nodes
    tails, heads = (np.concatenate([np.arange(count), ends]) for ends in edges(syst.graph))
    onsites, hoppings, implied = stored_lists(syst)
    stored = [*onsites, *hoppings]
    # Terms that were given one object share one record.
    addresses = np.fromiter(map(id, stored), np.uintp, len(stored))
    _, firsts, kinds = np.unique(addresses, return_index=True, return_inverse=True)
    values = [stored[first] for first in firsts.tolist()]
    given = np.array([value is not implied for value, _ in values])
    values, terms = list(itertools.compress(values, given)), given[kinds]
    return _Graph(tails[terms], heads[terms], given.cumsum()[kinds[terms]] - 1, values, syst.sites)


class DeviceTerms:
    """A system's terms. `offsets` has the first orbital of each site, and the total last.

    Constants and the functions that the sweep leaves alone are evaluated once, here.
    """

    def __init__(self, syst: Any, grid: Grid) -> None:
        self._graph = graph = _graph(syst)
        self._grid = grid
        # Each constant is one matrix, and so is each call of a function.
        is_constant = np.array([names is None for _, names in graph.values])
        constants, shapes = self._constants(np.flatnonzero(is_constant))
        self._matrix_of = is_constant.cumsum()[graph.kinds] - 1
        functions = self._functions(np.flatnonzero(~is_constant[graph.kinds]))
        functions.sort(key=lambda function: bool(function[1].swept))
        count, self._varies = len(shapes), np.zeros(len(graph.kinds), bool)
        for terms, calls in functions:
            self._matrix_of[terms] = count + np.arange(len(terms))
            self._varies[terms] = bool(calls.swept)
            count += len(terms)
        called = [shape for _, calls in functions for shape in calls.shapes]
        self._shapes = np.concatenate([shapes, np.array(called, int).reshape(-1, 2)])
        self._starts = np.concatenate([[0], self._shapes.prod(axis=1).cumsum()])
        self._onsite = graph.tails == graph.heads
        norbs = count_orbitals(
            graph.tails,
            graph.heads,
            self._shapes[self._matrix_of],
            self._onsite,
            lambda term: describe(self._place(term)),
        )
        self.offsets = np.concatenate([[0], norbs.cumsum()]).astype(np.int64)

        self._swept = [calls for _, calls in functions if calls.swept]
        fixed = np.concatenate([constants, *(f.first for _, f in functions if not f.swept)])
        self._fixed_count = len(fixed)
        #: The complex numbers that each set takes.
        self.width = int(self._starts[-1]) - len(fixed)
        self._entries = self._lay_out(np.flatnonzero(fixed), ~self._varies, 0)
        self._fixed = self._entries.take(fixed)
        self._sizes = self._measure(fixed[None], self._fixed[None], self._entries, 0)

    def hamiltonians(self, sets: range, known: Pattern | None) -> Hamiltonians:
        """The Hamiltonians of some sets. The `known` pattern keeps its analysis, if it serves."""
        rows, columns, sizes = self._entries.rows, self._entries.columns, self._sizes
        varying = np.zeros((len(sets), 0), complex)
        if self._swept:
            parts = []
            for calls in self._swept:
                distinct, members = self._grid.distinct(calls.swept, sets)
                parts.append(calls.elements(distinct)[members])
            elements, first = np.hstack(parts), self._fixed_count
            entries = self._lay_out(
                first + np.flatnonzero(elements.any(axis=0)), self._varies, first
            )
            varying = entries.take(elements)
            rows, columns = np.r_[rows, entries.rows], np.r_[columns, entries.columns]
            sizes = np.maximum(sizes, self._measure(elements, varying, entries, first))
        hopping, onsite, gain = np.broadcast_to(sizes, (3, len(sets)))
        pattern = Pattern(int(self.offsets[-1]), rows, columns)
        scales: Any = np.where(hopping > 0, hopping, onsite)
        return Hamiltonians(
            known if known is not None and known.equals(pattern) else pattern,
            self._fixed,
            varying,
            scales,
            gain <= NEGLIGIBLE * scales,
        )

    def _place(self, term: int) -> tuple[Any, ...]:
        tail, head, sites = (
            int(self._graph.tails[term]),
            int(self._graph.heads[term]),
            self._graph.sites,
        )
        return (sites[tail],) if tail == head else (sites[tail], sites[head])

    def _constants(self, kinds: NDArray) -> tuple[NDArray, NDArray]:
        """All the elements of these values, and their shapes."""
        values = [self._graph.values[kind][0] for kind in kinds.tolist()]
        users = np.empty(len(self._graph.values), int)
        users[self._graph.kinds] = np.arange(len(self._graph.kinds))
        users = users[kinds]
        if set(map(type, values)) <= _NUMBERS:
            elements, shapes = np.array(values, complex), np.ones((len(values), 2), int)
        else:
            values = list(map(as_matrix, values, map(self._place, users.tolist())))
            elements = np.frombuffer(b"".join(values), complex)
            shapes = np.array([value.shape for value in values])
        if not np.isfinite(elements).all():
            bad = next(i for i, value in enumerate(values) if not np.isfinite(value).all())
            raise not_finite(self._place(users[bad]))
        return elements, shapes

    def _functions(self, terms: NDArray) -> list[tuple[NDArray, SweptCalls]]:
        """These terms by their function, with its calls."""
        graph, found = self._graph, []
        terms = terms[np.argsort(graph.kinds[terms], kind="stable")]
        groups = np.split(terms, np.flatnonzero(np.diff(graph.kinds[terms])) + 1)
        for group in groups if len(terms) else ():
            function, names = graph.values[graph.kinds[group[0]]]
            ends = (graph.tails, graph.heads)[: len(self._place(group[0]))]
            sites = (map(graph.sites.__getitem__, end[group].tolist()) for end in ends)
            names = None if isinstance(names, Exception) else names
            calls = Calls(function, names, list(zip(*sites, strict=True)))
            found.append((group, SweptCalls(calls, self._grid)))
        return found

    def _lay_out(self, elements: NDArray, among: NDArray, first: int) -> _Entries:
        """The entries that some elements, in ascending order, give in the terms `among`."""
        graph, terms = self._graph, np.flatnonzero(among)  # The on-site terms come first.
        bounds, matrices = np.searchsorted(elements, self._starts), self._matrix_of[terms]
        counts = np.diff(bounds)[matrices]
        skips = bounds[matrices] - (counts.cumsum() - counts)
        elements = elements[np.arange(counts.sum()) + skips.repeat(counts)]
        terms, matrices = terms.repeat(counts), matrices.repeat(counts)
        down, across = np.divmod(elements - self._starts[matrices], self._shapes[matrices, 1])
        rows = (self.offsets[graph.tails[terms]] + down).astype(np.intc)
        columns = (self.offsets[graph.heads[terms]] + across).astype(np.intc)
        hops = slice(int(np.count_nonzero(self._onsite[terms])), len(terms))
        return _Entries(
            np.concatenate([rows, columns[hops]]),
            np.concatenate([columns, rows[hops]]),
            np.concatenate([elements, elements[hops]]) - first,
            hops,
        )

    def _measure(
        self, elements: NDArray, values: NDArray, entries: _Entries, first: int
    ) -> NDArray:
        """For each set: the largest hopping, an ordinary on-site entry, and the gain or loss."""
        onsite, sizes = slice(entries.hoppings.start), np.zeros((3, len(values)))
        sizes[0] = abs(values[:, entries.hoppings]).max(axis=1, initial=0)
        if onsite.stop:
            moduli, own = abs(values[:, onsite]), entries.elements[onsite]
            if not sizes[0].all():
                sizes[1] = np.quantile(moduli, 0.5, axis=1, method="lower")
            matrices = np.searchsorted(self._starts, own + first, "right") - 1
            steps = entries.columns[onsite] - entries.rows[onsite]
            mirrored = elements.take(own + steps * (self._shapes[matrices, 1] - 1), axis=1)
            sizes[2] = (abs(values[:, onsite] - mirrored.conj()) - NEGLIGIBLE * moduli).max(axis=1)
        return sizes
