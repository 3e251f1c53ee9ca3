"""kwant's local operators, as quadratic forms in rho[i, j] = psi[i] conj(psi[j]).

With the operator's matrix M on each site, and the blocks H_ab of the Hamiltonian,

    Density on the site a:               psi_a^H M psi_a,
    Current from b to a:                 i (psi_b^H H_ab^H M psi_a - psi_a^H M H_ab psi_b),
    Source on the site a:                the same, with b = a.

If M is Hermitian, the two terms of a current are conjugate, and only the second one is listed.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.arguments import check_result_size
from .._common.caches import Memo
from .._common.matrices import runs
from .._common.tolerances import TOLERANCE
from .._device.batch import DeviceBatch
from .._device.elimination import Pattern
from .._device.states import QuadraticForm
from .availability import require_kwant
from .grid import Grid
from .internals import has_same_terms, operator_onsite
from .swept_calls import SweptCalls
from .values import Calls

kwant = require_kwant()


class LocalOperator:
    """An operator on the sites or the hoppings `where`, of the shape (values, 1 or 2).

    `source` is the kwant operator that gives M, or None for the identity. If `flows`, it is a
    current or a source. `parameters` are the names that M takes.
    """

    def __init__(self, source: Any, where: NDArray, flows: bool, is_summed: bool = False) -> None:
        self._where = where
        self._flows = flows
        self._is_summed = is_summed
        self.size = 1 if is_summed else len(where)
        self.is_real = source is None or bool(source.check_hermiticity)
        onsite: Any = (None, (), False) if source is None else operator_onsite(source)
        self._onsite, self.parameters, self.is_bound = onsite
        self._bound_sites = None if source is None else np.asarray(source.where)[:, 0]
        self._sites = np.unique(where[:, 0])
        self._memo = Memo()

    def entries_per_set(self, offsets: NDArray) -> int:
        """About how many complex numbers the form of one set takes to make, with its copies."""
        return 4 * int(np.diff(offsets)[self._where[:, [0, -1]]].prod(axis=1).sum())

    def over(self, grid: Grid, offsets: NDArray) -> Callable[[DeviceBatch, range], QuadraticForm]:
        """Return what gives the form at a batch of the grid's sets. `offsets` are the device's."""
        if self.is_bound and (grid.params or grid.axes):
            raise ValueError(
                "operator is bound to its parameters already, so it can take no others. Pass the "
                "operator itself, not operator.bind(...)."
            )
        sites = self._sites
        norbs = np.diff(offsets)[sites]
        # Each entry of M: its site's index among `sites`, and its row and column on that site.
        index = np.arange(len(sites)).repeat(norbs**2)
        down, across = np.divmod(runs(0 * norbs, norbs**2), norbs[index])
        rows = offsets[sites[index]] + down
        columns = offsets[sites[index]] + across
        mirrors = np.arange(len(index)) + (across - down) * (norbs[index] - 1)
        matrices_at = self._matrices(grid, offsets, norbs, (index, down, across))

        def form(batch: DeviceBatch, sets: range) -> QuadraticForm:
            matrices = matrices_at(sets)
            skew = abs(matrices - matrices[:, mirrors].conj())
            if self.is_real and (skew > TOLERANCE * abs(matrices).max(initial=0)).any():
                raise ValueError(f"{_REMEDY} Its matrix is not Hermitian.")
            used = np.flatnonzero(matrices.any(axis=0))
            return self._form(batch, offsets, rows[used], columns[used], matrices[:, used])

        return form

    def _matrices(
        self, grid: Grid, offsets: NDArray, norbs: NDArray, entries: tuple[NDArray, ...]
    ) -> Callable[[range], NDArray]:
        """Return what gives the `entries` of M at some sets, as (sets or 1, entries)."""
        index, down, across = entries
        onsite = self._onsite
        if onsite is None:
            return lambda sets: (down == across)[None].astype(complex)
        if not callable(onsite) and np.ndim(onsite) == 2:
            # kwant has made a number into a multiple of an identity that suits the largest site.
            return lambda sets: np.array(onsite)[None, down, across]
        if not callable(onsite):  # The bound matrices, one for each of the operator's own sites.
            assert self._bound_sites is not None
            areas = np.diff(offsets)[self._bound_sites] ** 2
            firsts = np.unique(self._bound_sites, return_index=True)[1]
            starts = (areas.cumsum() - areas)[firsts]
            return lambda sets: onsite[None, starts[index] + down * norbs[index] + across]

        function = functools.partial(
            onsite
        )  # A copy that can bear the name of the user's function.
        function.__name__ = getattr(getattr(onsite, "onsite", onsite), "__name__", "onsite")  # type: ignore[attr-defined]
        places = [(site,) for site in self._sites.tolist()]
        order = np.column_stack([np.zeros(len(places)), np.arange(len(places))]).astype(np.intc)
        with _explained():
            calls = SweptCalls([Calls(function, self.parameters, places)], order, grid)
        (first,) = calls.first
        if (is_wrong := (first.shapes != norbs[:, None]).any(axis=1)).any():
            wrong = int(is_wrong.argmax())
            raise ValueError(
                f"{_REMEDY} It has the shape {tuple(first.shapes[wrong].tolist())} on site "
                f"{self._sites[wrong]}, which has {norbs[wrong]} orbitals."
            )
        return lambda sets: calls.rows(sets, [0])[0] if calls.swept[0] else first.row[None]

    def _form(
        self,
        batch: DeviceBatch,
        offsets: NDArray,
        rows: NDArray,
        columns: NDArray,
        matrices: NDArray,
    ) -> QuadraticForm:
        """The form, given the entries of M that do not vanish."""
        where = self._where
        if not self._flows:
            # M[i, j] goes with psi[j] conj(psi[i]).
            owners, entry = _matches(where[:, 0], np.searchsorted(offsets, rows, "right") - 1)
            terms = [(columns[entry], rows[entry], matrices[:, entry], owners)]
        else:
            pattern, fixed, varying, *_ = batch.hamiltonians
            values, hops = self._memo("hops", pattern, lambda: self._hops(pattern, offsets))
            to = pattern.rows[hops]
            from_ = pattern.columns[hops]
            if not varying.size:
                varying = np.zeros((1, 0))
            check_result_size((len(varying), len(hops)))
            hoppings = np.empty((len(varying), len(hops)), complex)
            is_fixed = hops < len(fixed)
            hoppings[:, is_fixed] = fixed[hops[is_fixed]]
            hoppings[:, ~is_fixed] = varying[:, hops[~is_fixed] - len(fixed)]

            # -i M[j, k] H[k, l] goes with psi[l] conj(psi[j]).
            hop, entry = _matches(to, columns)
            products = (-2j if self.is_real else -1j) * matrices[:, entry] * hoppings[:, hop]
            terms = [(from_[hop], rows[entry], products, values[hop])]
            if not self.is_real:  # i conj(H[j, l]) M[j, k] goes with psi[k] conj(psi[l]).
                hop, entry = _matches(to, rows)
                products = 1j * hoppings[:, hop].conj() * matrices[:, entry]
                terms.append((columns[entry], from_[hop], products, values[hop]))

        left, right, coefficients, owners = (
            np.concatenate(x, -1) for x in zip(*terms, strict=True)
        )
        order = np.argsort(owners, kind="stable")
        owners = 0 * owners if self._is_summed else owners[order]
        return QuadraticForm(
            left[order], right[order], coefficients[:, order], owners, self.size, self.is_real
        )

    def _hops(self, pattern: Pattern, offsets: NDArray) -> tuple[NDArray, NDArray]:
        """The entries of H in each block H_ab of `where`: the block's number, and the entry's."""
        count = len(offsets)
        sites = np.arange(count - 1).repeat(np.diff(offsets))
        wanted = self._where[:, 0] * count + self._where[:, -1]
        return _matches(wanted, sites[pattern.rows] * count + sites[pattern.columns])


_REMEDY = (
    "operator must be a Hermitian matrix for each site, or a function or a dict that gives one, "
    "and the lattices need their norbs."
)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Tell what an operator must be, in any error that making or calling one gives."""
    try:
        yield
    except (TypeError, ValueError, KeyError, kwant.UserCodeError) as error:
        cause = error.__cause__ if isinstance(error, kwant.UserCodeError) else error
        if not isinstance(cause, TypeError | ValueError | KeyError):
            raise
        kind = TypeError if isinstance(cause, TypeError) else ValueError
        raise kind(f"{_REMEDY} kwant says: {error}") from error


def _matches(wanted: NDArray, offered: NDArray) -> tuple[NDArray, NDArray]:
    """All the pairs (i, j) with ``wanted[i] == offered[j]``, by rising i."""
    order = np.argsort(offered, kind="stable")
    ordered = offered[order]
    starts = np.searchsorted(ordered, wanted, "left")
    counts = np.searchsorted(ordered, wanted, "right") - starts
    return np.arange(len(wanted)).repeat(counts), order[runs(starts, counts)]


def as_operator(operator: Any, syst: Any) -> LocalOperator:
    """Read one of kwant's operators, which must have been made for this system."""
    kinds = kwant.operator.Density, kwant.operator.Current, kwant.operator.Source
    kind = next((kind for kind in kinds if isinstance(operator, kind)), None)
    if kind is None or any(
        getattr(type(operator), name) is not getattr(kind, name)
        for name in ("__call__", "_operate")
    ):
        raise TypeError(
            "operator must be a kwant.operator.Density, Current or Source as kwant evaluates it, "
            f"not this {type(operator).__name__}. For any other, loop over wave_function."
        )
    if not has_same_terms(operator.syst, syst):
        raise ValueError(
            "operator was made for another system than the device's. Make both from the result "
            "of one call of finalized()."
        )
    where = np.array(operator.where, np.int64)
    return LocalOperator(operator, where, kind is not kinds[0], bool(operator.sum))


def current_operator(syst: Any, onsite: Any, hoppings: NDArray) -> LocalOperator:
    """The current on the `hoppings` (to, from) of what kwant takes as `onsite`, or of None."""
    source = None
    if onsite is not None and len(hoppings):
        sites = getattr(syst, "sites", range(syst.graph.num_nodes))
        with _explained():
            source = kwant.operator.Density(syst, onsite, [sites[hoppings[0, 0]]])
    return LocalOperator(source, hoppings, flows=True)
