"""The one evaluator: any of kwant's systems as a list of terms, and those as entries of H.

A *term* is an on-site value or a hopping, <tail in cell 0|H|head in some cell>. A finite system has
only cell 0. The terms fall into *groups*: first all the constants, and then one group for each
value function. Evaluating a group gives a flat row of *elements* (`values.py`). Constants that are
one object share their elements, so a large lattice has only a few.

How many orbitals a site has is known only once its on-site function has been called. Then a
`Layout` says which row and column of H each element belongs to. `PeriodicTerms` puts them into
dense matrices between the cells, and `hamiltonians.py` into a sparse one.

All that follows from the graph is worked out once. The values of a finalized system are read anew
for each result (`Terms.renewed`), so nothing goes stale.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._common.arguments import check_result_size, check_size
from .._common.caches import Memo, once
from .._common.matrices import runs
from .availability import require_kwant
from .grid import Grid, Params, checked_args
from .internals import Storage, is_foreign, stored_terms
from .sweep_values import IMMUTABLE_VALUES
from .swept_calls import SweptCalls
from .values import Calls, Elements, describe, elements_of, evaluate, parameter_names


class Graph(NamedTuple):
    """The terms. The on-site ones come first, one for each site, and each hopping comes once."""

    sites: Sequence[Any]  # Those of cell 0.
    tails: NDArray  # The number of each term's site among those.
    heads: NDArray  # The same for its other site, moved to cell 0. On site, it is the tail.
    shifts: NDArray  # Shape (terms, periods): the cell of each head.
    kinds: NDArray  # Each term's index in `values`. Terms that share a value are of one *kind*.
    values: list[tuple[Any, Any]]  # A constant and None, or a function and its parameters' names.
    places: Callable[[NDArray], list[tuple[Any, ...]]]  # The sites of some terms of one kind.
    reads: NDArray  # The terms that have functions, in the order of their calls. Some may repeat.
    storage: Storage | None = None  # That of a finalized system.


def finalized_graph(syst: Any) -> Graph:
    """The terms of a finite system or a lead.

    A lead's graph holds one cell, and then the images of its first sites in the cell before it.
    """
    tails, heads, kinds, values, reads, storage = stored_terms(syst)
    sites = syst.sites
    size = len(syst.onsites)

    def places(terms: NDArray) -> list[tuple[Any, ...]]:
        ends = (tails,) if terms[0] < size else (tails, heads)
        found = list(zip(*(map(sites.__getitem__, x[terms].tolist()) for x in ends), strict=True))
        # As in kwant, a value function gets a hopping with its tail in the fundamental domain.
        for i in np.flatnonzero(tails[terms] >= size).tolist():
            found[i] = symmetry.to_fd(*found[i])
        return found

    symmetry: Any = getattr(syst, "symmetry", None)
    if isinstance(syst, require_kwant().system.FiniteSystem):
        shifts = np.zeros((len(tails), 0), int)
        return Graph(sites, tails, heads, shifts, kinds, values, places, reads, storage)
    # A node with a number from `size` on lies in cell -1.
    shifts = (tails // size - heads // size)[:, None]
    cell = tuple(sites[:size])
    return Graph(cell, tails % size, heads % size, shifts, kinds, values, places, reads, storage)


def _builder_graph(builder: Any) -> Graph:
    """The terms of a Builder, whose sites are sorted."""
    symmetry = builder.symmetry
    sites = tuple(sorted(builder.sites()))
    terms = [((site,), builder[site]) for site in sites] + list(builder.hopping_value_pairs())
    # Each site's number in its cell, and then that cell.
    addresses = {site: (i, *[0] * symmetry.num_directions) for i, site in enumerate(sites)}
    numbers: dict[tuple[int, int], int] = {}
    kinds: list[int] = []
    values: list[tuple[Any, Any]] = []
    for place, value in terms:
        if place[-1] not in addresses:
            image = addresses[symmetry.to_fd(place[-1])]
            addresses[place[-1]] = image[0], *symmetry.which(place[-1])
        kinds.append(numbers.setdefault((id(value), len(place)), len(values)))
        if kinds[-1] == len(values):
            values.append((value, parameter_names(value, len(place)) if callable(value) else None))
    tails = np.array([addresses[place[0]][0] for place, _ in terms])
    heads = np.array([addresses[place[-1]] for place, _ in terms])

    def places(some: NDArray) -> list[tuple[Any, ...]]:
        return [terms[term][0] for term in some.tolist()]

    reads = np.flatnonzero([callable(value) for _, value in terms])
    return Graph(sites, tails, heads[:, 0], heads[:, 1:], np.array(kinds), values, places, reads)


class Terms:
    """A snapshot of a system's terms: the elements of its `constants`, and its functions' `calls`.

    `memo` keeps what was last worked out from them. It is handed on when the terms are renewed.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph._replace(values=[], places=None)  # type: ignore[arg-type]
        self.memo = Memo()
        is_constant = np.array([not callable(value) for value, _ in graph.values])
        self._constant_kinds = np.flatnonzero(is_constant)
        constants = [graph.values[kind][0] for kind in self._constant_kinds.tolist()]
        self.constants = elements_of(constants, self._place_of_constant)
        # A finalized system shares its constants with the user, and kwant sees changes to them.
        is_fixed = all(issubclass(kind, IMMUTABLE_VALUES) for kind in set(map(type, constants)))
        self._shared = None if is_fixed or graph.storage is None else constants

        is_constant_term = is_constant[graph.kinds]
        terms = np.flatnonzero(is_constant_term)
        #: For each group, its terms, and the number of each one's matrix within the group.
        self._groups = [(terms, (is_constant.cumsum() - 1)[graph.kinds[terms]])]
        # Sort the other terms by kind and then by their first call, into a group for each function.
        called, firsts = np.unique(graph.reads, return_index=True)
        called = called[np.lexsort((firsts, graph.kinds[called]))]
        groups = np.split(called, np.flatnonzero(np.diff(graph.kinds[called])) + 1)
        self._groups += [(terms, np.arange(len(terms))) for terms in groups if len(terms)]
        addresses = np.zeros((len(graph.kinds), 2), np.intc)
        for number, (terms, places) in enumerate(self._groups[1:]):
            addresses[terms, 0], addresses[terms, 1] = number, places
        #: The `order` of `evaluate`: with kwant's repeated calls, and without them.
        self._kwants_order = addresses[graph.reads]
        self._order = addresses[graph.reads[np.sort(firsts)]]
        self._places = [graph.places(terms) for terms, _ in self._groups[1:]]
        self.calls = self._calls([graph.values[graph.kinds[x[0]]] for x, _ in self._groups[1:]])

    def _calls(self, functions: list[tuple[Any, Any]]) -> list[Calls]:
        # kwant stores an exception in place of names that it could not read.
        return [
            Calls(function, None if isinstance(names, Exception) else names, places)
            for (function, names), places in zip(functions, self._places, strict=True)
        ]

    def _replaced(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **changes)
        return other

    def without_functions(self) -> Self:
        """What can be kept for `renewed` without keeping the system alive."""
        return self._replaced(calls=None)

    def renewed(self, syst: Any) -> Self | None:
        """These terms with the values that a finalized system has now. None if it has others."""
        storage = self.graph.storage
        functions = None if storage is None else storage.functions(syst)
        if functions is None:
            return None
        constants = self.constants
        if self._shared is not None:
            constants = elements_of(self._shared, self._place_of_constant)
        return self._replaced(calls=self._calls(functions), constants=constants)

    @property
    def parameters(self) -> frozenset[str] | None:
        """The names that the functions take. As in kwant, None if a signature does not tell."""
        return union_of([calls.names for calls in self.calls])

    def place(self, term: int) -> tuple[Any, ...]:
        """The site or the two sites of one term, for an error message."""
        sites = self.graph.sites
        tail = sites[self.graph.tails[term]]
        return (tail,) if term < len(sites) else (tail, sites[self.graph.heads[term]])

    def _place_of_constant(self, number: int) -> tuple[Any, ...]:
        return self.place(int(np.argmax(self.graph.kinds == self._constant_kinds[number])))

    def over(self, grid: Grid) -> SweptCalls:
        """Call each function at the first set of a grid, and be ready for the others."""
        grid.refuse_complex_energy(self.hopping_parameters)
        return SweptCalls(self.calls, self._order, grid)

    def hopping_parameters(self) -> frozenset[str] | None:
        """Those of the `parameters` that may reach a hopping."""
        return union_of([
            calls.names
            for calls in self.calls
            # kwant.wraparound adds hoppings and their conjugates to the on-site values.
            if len(calls.places[0]) == 2
            or getattr(calls.function, "__module__", "") == "kwant.wraparound"
        ])  # fmt: skip

    def layout(self, called: Sequence[Elements]) -> Layout:
        """Find each site's orbitals from what the functions have returned, and check the shapes."""
        groups = [self.constants, *called]
        return self.memo("layout", [x.shape_data for x in groups], lambda: self._layout(groups))

    def _layout(self, elements: list[Elements]) -> Layout:
        graph, groups = self.graph, []
        heights, widths = np.empty((2, len(graph.tails)), np.intc)
        for (terms, matrices), given in zip(self._groups, elements, strict=True):
            height, width = given.shapes.T
            areas = height.astype(int) * width
            heights[terms] = height[matrices]
            widths[terms] = width[matrices]
            groups.append((terms, (areas.cumsum() - areas)[matrices], int(areas.sum())))

        # As in kwant's solvers, the on-site values decide, whatever the families' norbs say.
        norbs = np.maximum(heights[: len(graph.sites)], 1).astype(int)
        is_wrong = (heights != norbs[graph.tails]) | (widths != norbs[graph.heads])
        if is_wrong.any():
            term = int(is_wrong.argmax())  # A wrong on-site term explains the others, and is first.
            expected = int(norbs[graph.tails[term]]), int(norbs[graph.heads[term]])
            raise ValueError(
                f"Wrong shape: {describe(self.place(term))} has shape "
                f"({heights[term]}, {widths[term]}), not {expected}. On-site values must be "
                "square, and a hopping (a, b) needs a row for each orbital of a and a column for "
                "each of b. An array of values of a parameter belongs in sweep, not in params."
            )
        return Layout(graph, norbs, np.concatenate([[0], norbs.cumsum()]), groups)


def union_of(lists: Sequence[Collection[str] | None]) -> frozenset[str] | None:
    """All the names in some lists of parameters, or None if one of those is unknown."""
    return None if None in lists else frozenset(name for names in lists for name in names or ())


class Entries(NamedTuple):
    """Entries of H: the on-site ones, then those of the `hoppings`, and then their conjugates.

    `rows` and `columns` are those of H. A *row of elements* is what evaluating some groups gives.
    """

    rows: NDArray
    columns: NDArray
    elements: NDArray  # Each entry's index in a row of elements.
    hoppings: slice  # Where the hoppings lie among the entries, without their conjugates.
    terms: NDArray  # Of each entry but the conjugates.

    def take(self, rows: NDArray) -> NDArray:
        """Their values, given rows of elements."""
        values = rows.take(self.elements, axis=-1)
        values[..., self.hoppings.stop :].imag *= -1
        return values


@dataclass(eq=False)
class Layout:
    """Where the elements of each group belong."""

    graph: Graph
    norbs: NDArray  # The number of orbitals of each site.
    offsets: NDArray  # The first orbital of each site, and the total last.
    # For each group: its terms, where each one's matrix starts in its row, and the row's length.
    groups: list[tuple[NDArray, NDArray, int]]

    @once
    def diagonals(self) -> list[NDArray]:
        """For each function's group, the mask of its elements that lie on the diagonal of H."""
        masks = []
        for terms, starts, length in self.groups[1:]:
            is_onsite = terms < len(self.norbs)
            counts = self.norbs[terms[is_onsite]]
            steps = runs(0 * counts, counts) * (counts + 1).repeat(counts)
            masks.append(np.zeros(length, bool))
            masks[-1][starts[is_onsite].repeat(counts) + steps] = True
        return masks

    def entries(self, groups: Sequence[int], is_used: NDArray) -> Entries:
        """The entries of H that some groups give, when their rows of elements are joined into one.

        `is_used` is a mask over that joined row. The other elements get no entry.
        """
        graph = self.graph
        chosen = [self.groups[group] for group in groups]
        bases = itertools.accumulate((length for _, _, length in chosen), initial=0)
        none = np.zeros(0, int)
        terms = np.concatenate([none, *(terms for terms, _, _ in chosen)])
        starts = np.concatenate(
            [none, *(x[1] + base for x, base in zip(chosen, bases, strict=False))]
        )
        order = np.argsort(terms >= len(graph.sites), kind="stable")  # The on-site terms first.
        terms, starts = terms[order], starts[order]

        # A term's matrix lies in C order from its start, so its used elements are consecutive among
        # all the used ones. `down` and `across` are their row and column within that matrix.
        widths = self.norbs[graph.heads[terms]]
        used_before = np.concatenate([[0], is_used.cumsum()])
        counts = used_before[starts + self.norbs[graph.tails[terms]] * widths] - used_before[starts]
        elements = np.flatnonzero(is_used)[runs(used_before[starts], counts)]
        down, across = np.divmod(elements - starts.repeat(counts), widths.repeat(counts))
        terms = terms.repeat(counts)
        rows = (self.offsets[graph.tails[terms]] + down).astype(np.intc)
        columns = (self.offsets[graph.heads[terms]] + across).astype(np.intc)

        hoppings = slice(int(np.count_nonzero(terms < len(graph.sites))), len(terms))
        return Entries(
            rows=np.concatenate([rows, columns[hoppings]]),
            columns=np.concatenate([columns, rows[hoppings]]),
            elements=np.concatenate([elements, elements[hoppings]]),
            hoppings=hoppings,
            terms=terms,
        )


class PeriodicTerms(Terms):
    """The terms of a Builder with a translational symmetry or of a finalized lead.

    They evaluate to matrices ``<cell offsets[r]|H|cell 0>``. The `offsets` are sorted, and include
    zero and the negative of each. They follow from the graph alone. `name` is for error messages.
    """

    def __init__(self, model: Any, name: str = "model") -> None:
        _check_periodic(model, name)
        is_builder = isinstance(model, require_kwant().Builder)
        self.symmetry = model.symmetry
        super().__init__(_builder_graph(model) if is_builder else finalized_graph(model))
        self.sites = self.graph.sites
        self.periods = np.array(getattr(self.symmetry, "periods", [[]]), dtype=float)
        shifts = list(map(tuple, self.graph.shifts.tolist()))
        opposites = {shift: tuple(-n for n in shift) for shift in set(shifts)}
        slots = {x: r for r, x in enumerate(sorted({*opposites, *opposites.values()}))}
        self.offsets = np.array(list(slots))
        # Each term's r: <cell 0|H|cell R> is <cell -R|H|cell 0>.
        self._slots = np.array([slots[opposites[shift]] for shift in shifts])
        self._check_size(len(self.sites))

        if not self.calls:  # Tell of a wrong shape at once.
            self.evaluate()

    def call(self, args: Sequence[Any], params: Params) -> list[Elements]:
        """Call each function as kwant's solvers do."""
        args = checked_args(args, params)
        return evaluate(self.calls, self._kwants_order, args, params)

    def evaluate(self, called: Sequence[Elements] = ()) -> tuple[NDArray, NDArray]:
        """The matrices and each site's number of orbitals, given what `call` has returned.

        The matrices have the shape (offsets, N, N), for a cell of N orbitals.
        """
        matrices, norbs = self._assemble(called, [x.row[None] for x in called], 1)
        return matrices[0], norbs

    def stack(self, calls: SweptCalls, sets: range | NDArray) -> tuple[NDArray, NDArray]:
        """The same with a first axis over some sets, given what `over` has returned."""
        return self._assemble(calls.first, calls.rows(sets, range(len(calls.first))), len(sets))

    def spans(self, normal: NDArray, shifts: NDArray) -> NDArray:
        """The signed number of layers that each term crosses, for a surface with this `normal`.

        Layer 0 holds each site of cell 0 moved by its number of layers in `shifts`.
        """
        return self.graph.shifts @ normal + shifts[self.graph.tails] - shifts[self.graph.heads]

    def _assemble(
        self, called: Sequence[Elements], rows: list[NDArray], count: int
    ) -> tuple[NDArray, NDArray]:
        """Put each function's rows of elements, for `count` sets, into the constants' matrices.

        The rows are of matrices with the shapes of those in `called`.
        """
        layout = self.layout(called)
        key = layout, self.constants
        constants, entries, places = self.memo("places", key, lambda: self._prepare(layout))
        matrices = constants[None].repeat(count, axis=0)
        if rows:
            matrices.reshape(count, -1)[:, places] = entries.take(np.concatenate(rows, axis=1))
        return matrices, layout.norbs

    def _prepare(self, layout: Layout) -> tuple[Any, ...]:
        """Return the constants' matrices, and the functions' entries and flat places."""
        size = int(layout.offsets[-1])
        last = len(self.offsets) - 1
        self._check_size(size)

        def places(entries: Entries) -> NDArray:
            slots = self._slots[entries.terms]
            # A conjugate has the negative offset, and so the slot that is as far from the end.
            slots = np.concatenate([slots, last - slots[entries.hoppings]])
            return (slots * size + entries.rows) * size + entries.columns

        constants = np.zeros((last + 1, size, size), complex)
        fixed = layout.entries([0], self.constants.row != 0)
        constants.reshape(-1)[places(fixed)] = fixed.take(self.constants.row)
        if not self.calls:
            return constants, None, None
        every = np.ones(sum(length for _, _, length in layout.groups[1:]), bool)
        called = layout.entries(range(1, len(layout.groups)), every)
        return constants, called, places(called)

    def _check_size(self, orbitals: int) -> None:
        """Refuse a cell whose dense matrices would be too large, before they are made."""
        # In 2D and 3D the range that counts depends on the cut, which is not known here.
        reach = int(self.offsets.max()) if len(self.periods) == 1 else 1
        check_size(orbitals, max(reach, 1))
        check_result_size((len(self.offsets), orbitals, orbitals), complex)

    def place(self, term: int) -> tuple[Any, ...]:
        *tail, head = super().place(term)
        return *tail, self.symmetry.act(self.graph.shifts[term].tolist(), head)


def _check_periodic(model: Any, name: str) -> None:
    """Refuse a model whose terms cannot be read as those of a crystal."""
    kwant = require_kwant()
    if not isinstance(model, (kwant.Builder, kwant.builder.InfiniteSystem)):
        raise TypeError(
            f"{name} must be a kwant.Builder with a TranslationalSymmetry or a finalized lead, "
            f"not {type(model).__name__}. A finalized system's leads are in its `leads`."
        )
    if is_foreign(model):
        raise TypeError(
            f"{name} is a {type(model).__name__} whose Hamiltonian only its own methods can tell. "
            "Use Lead for it, or SemiInfinite.from_blocks."
        )
    # Like kwant, a lead accepts a user's own Symmetry class. A surface needs real periods.
    most = 3 if isinstance(model.symmetry, kwant.TranslationalSymmetry) else 1
    if not 1 <= model.symmetry.num_directions <= most:
        raise ValueError(
            f"{name} must have a translational symmetry in 1, 2 or 3 directions. Create it as "
            "kwant.Builder(kwant.TranslationalSymmetry(...))."
        )
    if not (model.sites() if isinstance(model, kwant.Builder) else model.sites):
        raise ValueError(f"{name} is empty: it has no sites. Add the sites of one cell.")
