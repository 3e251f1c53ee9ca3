"""A translationally invariant Builder or a finalized lead, as matrices between its cells."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common.arguments import check_result_size, check_size
from .availability import require_kwant
from .foreign import is_foreign
from .internals import stored_values
from .values import (
    IMMUTABLE_VALUES,
    Calls,
    as_matrix,
    check_params,
    count_orbitals,
    describe,
    parameter_names,
)


class Hoppings(NamedTuple):
    """The Hamiltonian at given parameters. The arrays may be shared: do not write to them."""

    offsets: np.ndarray  # (R, d), in lexicographic order, closed under negation and with zero.
    matrices: np.ndarray  # (R, N, N): <cell offsets[r]|H|cell 0>.
    norbs: np.ndarray  # The number of orbitals of each site.


class _Term(NamedTuple):
    """``value = <site row of cell 0|H|site column of cell offset>``."""

    row: int
    column: int
    offset: tuple[int, ...]
    sites: tuple[Any, ...]  # what a value function is called with
    value: Any
    names: Any = ...  # parameter names, where kwant has already worked them out


class _Layout(NamedTuple):
    """Where the results of the value functions go, given their shapes."""

    shapes: list[tuple[int, int]]
    constants: Hoppings
    direct: np.ndarray  # flat index of each matrix element
    adjoint: np.ndarray  # the same for its conjugate; an on-site element repeats `direct`


class Terms:
    """A snapshot of a Builder or a finalized lead, which error messages call `name`.

    `sites` are the cell's: sorted for a Builder, and in its order for a lead. `offsets` are as in
    `Hoppings`, and follow from the graph alone. `parameters` is None if a value function's
    signature does not tell, as in kwant. `constant` says that there are no `calls` of any.
    """

    def __init__(self, model: Any, name: str = "model") -> None:
        self.sites, terms = _read(model, name)
        self.symmetry = model.symmetry
        self.periods = np.array(getattr(self.symmetry, "periods", [[]]), dtype=float)
        constants, self.calls, ordered = _group(terms)
        self._mutable = _mutable_constants(ordered[: len(constants)])
        self.constant = not self.calls
        names = [calls.names for calls in self.calls]
        self.parameters = None if None in names else frozenset(n for ns in names for n in ns or ())

        self._rows = np.array([term.row for term in ordered])
        self._columns = np.array([term.column for term in ordered])
        self.offsets, self._slots = _number_offsets([term.offset for term in ordered])
        self._constant_shapes = np.array([m.shape for m in constants], dtype=int).reshape(-1, 2)
        self._check_size(len(self.sites))
        self._constant_data = self._elements(constants, 0)
        self._layout = self._lay_out([]) if self.constant else None

    def is_outdated(self) -> bool:
        """Whether one of the constants has been changed in place since the snapshot."""
        for value, contents in self._mutable:
            if _contents(value) != contents:
                return True
        return False

    def evaluate(
        self, args: Sequence[Any] = (), params: Mapping[str, Any] | None = None
    ) -> Hoppings:
        """Call the value functions, and return the matrices between the cells."""
        check_params(params)
        if type(args) is not tuple:
            if hasattr(args, "keys") or not np.iterable(args):
                raise TypeError(f"args must be a tuple, not {args!r}. Pass names as params=.")
            args = tuple(args)
        if args and params:
            raise TypeError("'args' and 'params' are mutually exclusive: pass params alone.")
        layout = self._layout
        if layout is not None and self.constant:
            return layout.constants

        values = []
        for calls in self.calls:
            values += calls.evaluate(args, params)
        shapes = [value.shape for value in values]
        if layout is None or layout.shapes != shapes:
            self._layout = layout = self._lay_out(shapes)
        offsets, matrices, norbs = layout.constants
        matrices = matrices.copy()
        data = self._elements(values, len(self._constant_shapes))
        _place(matrices, data, layout.direct, layout.adjoint)
        return Hoppings(offsets, matrices, norbs)

    def stack(self, elements: np.ndarray, shapes: list[tuple[int, int]]) -> Hoppings:
        """The matrices on a leading axis, given rows of all the elements that `calls` return."""
        layout = self._lay_out(shapes)
        offsets, constants, norbs = layout.constants
        flat = np.tile(constants.ravel(), (len(elements), 1))
        flat[:, layout.adjoint] = elements.conj()
        flat[:, layout.direct] = elements
        return Hoppings(offsets, flat.reshape(-1, *constants.shape), norbs)

    def spans(self, normal: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The number of layers that each term crosses, with each site moved by its shift."""
        return (self.offsets @ normal)[self._slots] + shifts[self._rows] - shifts[self._columns]

    def _check_size(self, orbitals: int) -> None:
        # In 2D and 3D the range that counts depends on the cut, which is not known here.
        reach = int(self.offsets.max()) if len(self.periods) == 1 else 1
        check_size(orbitals, max(reach, 1))
        check_result_size((len(self.offsets), orbitals, orbitals), complex)

    def _describe(self, term: int) -> str:
        row, column = self.sites[self._rows[term]], self.sites[self._columns[term]]
        column = self.symmetry.act(self.offsets[self._slots[term]].tolist(), column)
        return describe((row,) if row == column else (row, column))

    def _elements(self, matrices: list[Any], first: int) -> np.ndarray:
        """All elements of the matrices of the terms from number `first` on, in one array."""
        data = np.frombuffer(b"".join(matrices), dtype=complex)
        if not np.isfinite(data).all():
            bad = next(i for i, matrix in enumerate(matrices) if not np.isfinite(matrix).all())
            raise ValueError(
                f"The Hamiltonian is not finite: {self._describe(first + bad)} contains NaN or "
                "infinity. Check that value, and the params that it depends on."
            )
        return data

    def _lay_out(self, function_shapes: list[tuple[int, int]]) -> _Layout:
        shapes = np.concatenate(
            [self._constant_shapes, np.array(function_shapes, dtype=int).reshape(-1, 2)]
        )
        last = len(self.offsets) - 1  # negating an offset turns slot r into last - r
        onsite = (self._rows == self._columns) & (2 * self._slots == last)
        norbs = count_orbitals(self._rows, self._columns, shapes, onsite, self._describe)
        size = int(norbs.sum())
        self._check_size(size)

        starts = np.cumsum(norbs) - norbs
        counts = shapes.prod(axis=1)
        term = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(term)) - (np.cumsum(counts) - counts)[term]
        row = starts[self._rows[term]] + within // shapes[term, 1]
        column = starts[self._columns[term]] + within % shapes[term, 1]
        slot = self._slots[term]
        direct = ((last - slot) * size + row) * size + column
        adjoint = np.where(onsite[term], direct, (slot * size + column) * size + row)

        matrices = np.zeros((last + 1, size, size), dtype=complex)
        split = len(self._constant_data)
        _place(matrices, self._constant_data, direct[:split], adjoint[:split])
        constants = Hoppings(self.offsets, matrices, norbs)
        for array in constants:
            array.flags.writeable = False
        return _Layout(function_shapes, constants, direct[split:].copy(), adjoint[split:].copy())


def _mutable_constants(terms: list[_Term]) -> list[tuple[Any, Any]]:
    """Each array, list or sparse matrix among the terms' values, once, with its contents."""
    values = {id(term.value): term.value for term in terms}
    return [(x, _contents(x)) for x in values.values() if not isinstance(x, IMMUTABLE_VALUES)]


def _contents(value: Any) -> tuple[Any, bytes]:
    if type(value) is not np.ndarray:
        value = np.asarray(value.toarray() if hasattr(value, "toarray") else value, complex)
    return value.shape, value.tobytes()


def _place(matrices: np.ndarray, data: np.ndarray, direct: np.ndarray, adjoint: np.ndarray) -> None:
    flat = matrices.reshape(-1)
    flat[adjoint] = data.conj()
    flat[direct] = data  # last, so that an absorbing on-site term stays as it was given


def _number_offsets(offsets: list[tuple[int, ...]]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct offsets with their negatives, sorted, and the place of each given one."""
    distinct = set(offsets)
    ordered = sorted(distinct | {tuple(-n for n in offset) for offset in distinct})
    slot = {offset: r for r, offset in enumerate(ordered)}
    return np.array(ordered), np.array([slot[offset] for offset in offsets])


def _group(terms: Iterator[_Term]) -> tuple[list[Any], list[Calls], list[_Term]]:
    """The constants' matrices, the calls of each function, and the terms in that order."""
    matrices, ordered = [], []
    by_function: dict[Any, list[_Term]] = {}
    for term in terms:
        if callable(term.value):
            by_function.setdefault((id(term.value), len(term.sites), term.names), []).append(term)
        else:
            matrices.append(as_matrix(term.value, term.sites))
            ordered.append(term)
    calls = []
    for group in by_function.values():
        function, names = group[0].value, group[0].names
        if names is ...:
            names = parameter_names(function, len(group[0].sites))
        places = [term.sites for term in group]
        calls.append(Calls(function, None if isinstance(names, Exception) else names, places))
        ordered += group
    return matrices, calls, ordered


def _read(model: Any, name: str) -> tuple[tuple[Any, ...], Iterator[_Term]]:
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
    if isinstance(model, kwant.Builder):
        sites = tuple(sorted(model.sites()))
        terms = _builder_terms(model, sites)
    else:
        sites = tuple(model.sites[: model.cell_size])
        terms = _lead_terms(model)
    if not sites:
        raise ValueError(f"{name} is empty: it has no sites. Add the sites of one cell.")
    return sites, terms


def _builder_terms(builder: Any, sites: tuple[Any, ...]) -> Iterator[_Term]:
    symmetry = builder.symmetry
    home = (0,) * symmetry.num_directions
    places: dict[Any, tuple[int, tuple[int, ...]]] = {s: (i, home) for i, s in enumerate(sites)}
    for site, value in builder.site_value_pairs():
        yield _Term(places[site][0], *places[site], (site,), value)
    for (tail, head), value in builder.hopping_value_pairs():
        place = places.get(head)
        if place is None:
            place = places[head] = places[symmetry.to_fd(head)][0], tuple(symmetry.which(head))
        yield _Term(places[tail][0], place[0], place[1], (tail, head), value)


def _lead_terms(lead: Any) -> Iterator[_Term]:
    """The graph holds one cell, then the images of its first sites in the previous cell."""
    size, sites = lead.cell_size, lead.sites
    for tail, head, value, names in stored_values(lead):
        pair = (sites[tail],) if tail == head else (sites[tail], sites[head])
        pair = lead.symmetry.to_fd(*pair) if tail >= size else pair
        yield _Term(
            tail % size, head % size, ((tail >= size) - (head >= size),), pair, value, names
        )
