"""Read what kwant keeps private. If a release of kwant breaks us, look here first.

That includes telling kwant's own classes from *foreign* ones, which a Builder did not make or which
override a method. Those are read through their methods, as kwant's solvers read them.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.tolerances import EPS
from . import reading
from .availability import require_kwant

SOLVING = ("modes", "selfenergy")
"""The methods that our solver stands in for."""
DESCRIBING = (
    *("hamiltonian", "hamiltonian_submatrix", "cell_hamiltonian", "inter_cell_hopping"),
    "discrete_symmetry",
)
"""The methods through which kwant's solver learns what a lead is."""


def own_methods(lead: Any, names: Iterable[str] = SOLVING) -> list[str]:
    """Those of these methods that the user has overridden, in a subclass or on the lead itself."""

    builder = require_kwant().builder
    if type(lead) in (builder.InfiniteSystem, builder.FiniteSystem):
        return [name for name in names if name in lead.__dict__]

    def is_own(name: str) -> bool:
        module = next((c.__module__ for c in type(lead).__mro__ if name in vars(c)), "kwant.system")
        known = module in ("kwant.system", "kwant.builder") or module.startswith("kwant_bgf.")
        return not known or name in getattr(lead, "__dict__", ())

    return list(filter(is_own, names))


def describe_own(lead: Any, names: Iterable[str] = SOLVING) -> str:
    """Such as "a Regauged with its own modes", or nothing for a lead that has none of these."""
    own = own_methods(lead, names)
    return f"a {type(lead).__name__} with its own {' and '.join(own)}" if own else ""


def is_foreign(lead: Any) -> bool:
    """Whether this is a periodic lead whose Hamiltonian only its methods can tell."""
    kwant = require_kwant()
    return isinstance(lead, kwant.system.InfiniteSystem) and (
        not isinstance(lead, kwant.builder.InfiniteSystem) or bool(own_methods(lead, DESCRIBING))
    )


def has_plain_terms(syst: Any) -> bool:
    """Whether the Hamiltonian of a finite system is just what its Builder stored."""
    is_built = isinstance(syst, require_kwant().builder.FiniteSystem)
    return is_built and not own_methods(syst, ["hamiltonian", "hamiltonian_submatrix"])


def attributes(lead: Any) -> dict[str, Any]:
    """What a stand-in needs to describe the same system. The methods stay bound to `lead`."""
    names = *DESCRIBING, "graph", "cell_size", "site_ranges", "parameters", "pos", "sites"
    return {name: getattr(lead, name) for name in names if hasattr(lead, name)}


class _CopyOnAccess(dict):
    """A Builder's graph that copies a site's list of edges before it can be changed.

    A deep copy of a large device would cost as much as attaching the lead.
    kwant's graph ``Builder.H`` maps a site to [site, on-site value, head, hopping, head, ...].
    """

    def __init__(self, graph: dict[Any, list[Any]]) -> None:
        super().__init__(graph)
        self._original: Any = graph
        self.deleted: list[Any] = []

    def __getitem__(self, site: Any) -> list[Any]:
        edges = super().__getitem__(site)
        if edges is self._original.get(site):
            self[site] = edges = list(edges)
        return edges

    def __delitem__(self, site: Any) -> None:
        super().__delitem__(site)
        self.deleted.append(site)


def _with_graph(builder: Any, graph: dict[Any, list[Any]]) -> Any:
    """A copy with this graph and its own list of leads, both of which ``copy.copy`` shares."""
    result = object.__new__(type(builder))
    result.__dict__.update(builder.__dict__, H=graph, leads=list(builder.leads))
    return result


def copy_builder(builder: Any) -> Any:
    return _with_graph(builder, {site: list(edges) for site, edges in builder.H.items()})


def draft_of(builder: Any) -> Any:
    """A cheap copy of a Builder, whose changes `adopt_draft` can bring back."""
    return _with_graph(builder, _CopyOnAccess(builder.H))


def adopt_draft(builder: Any, draft: Any) -> None:
    """In place, as kwant does it: shallow copies of a Builder share its graph."""
    builder.H.update(draft.H)
    for site in draft.H.deleted:
        builder.H.pop(site, None)


def declared_values(lead: Any) -> list[Any]:
    """The user's function or dict for each symmetry operator that a finalized lead declares.

    A constant matrix gives None, so the list is empty only if nothing is declared.
    """
    operators = (*(lead._cons_law or ()), *lead._symmetries)
    return [getattr(op.onsite, "onsite", None) for op in operators if op is not None]


def declared_constants(lead: Any) -> tuple[tuple[Any, ...], int] | None:
    """A key for all that a lead's declared symmetries are made of, and about their size in bytes.

    It is None unless each of them is one matrix for all the sites.
    """
    if any(value is not None for value in declared_values(lead)):
        return None
    operators = (*(lead._cons_law or (None, None)), *lead._symmetries)
    matrices = [None if op is None else np.asarray(op.onsite, complex) for op in operators]
    contents = [None if x is None else x.tobytes() for x in matrices]
    ranges = tuple(map(tuple, np.asarray(lead.site_ranges).tolist()))
    size = 8 * lead.cell_size * sum(map(len, filter(None, contents))) + (1 << 16)
    return ("symmetries", lead.cell_size, ranges, *contents), size


def holds_modes(precalculated: Any) -> bool:
    return precalculated._modes is not None


def counted_rates(sigma: NDArray) -> tuple[float, float]:
    """The two sizes above which kwant takes an eigenvalue of Gamma for a channel.

    The first is that of ``GreensFunction.num_propagating``, and the second that of its reflection.
    The factors are kwant's.
    """
    norms = abs(np.array([sigma - sigma.conj().T, sigma])).sum(axis=2).max(axis=1, initial=0)
    return 1e3 * EPS * norms[0], 1e6 * EPS * norms[1]


class Storage:
    """How a finalized system stores its values, by which a later change of them shows.

    kwant has one pair for each site and each edge: a constant and None, or a function and the names
    of its parameters. Terms that were given one object share their pair, and are of one *kind*.
    This holds none of the functions, since they may refer to the system and so keep it alive.
    """

    def __init__(self, syst: Any, firsts: list[int], pairs: list[Any]) -> None:
        self._graph = syst.graph
        self._addresses = reading.addresses(syst.onsites), reading.addresses(syst.hoppings)
        self._functions = []  # For each function, the first of its terms.
        self._constants = []  # While these pairs are held, no new one can get their addresses.
        conjugate = require_kwant().builder.Other
        for first, pair in zip(firsts, pairs, strict=True):
            if callable(pair[0]) and pair[0] is not conjugate:
                self._functions.append(first)
            else:
                self._constants.append(pair)

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in another process, so it pickles as None."""
        return type(None), ()

    def functions(self, syst: Any) -> list[Any] | None:
        """The pairs of the value functions that the system has now. None if its terms differ."""
        onsites = syst.onsites
        addresses = reading.addresses(onsites), reading.addresses(syst.hoppings)
        if syst.graph is not self._graph or addresses != self._addresses:
            return None
        size = len(onsites)
        pairs = [onsites[i] if i < size else syst.hoppings[i - size] for i in self._functions]
        return pairs if all(callable(value) for value, _ in pairs) else None


class StoredTerms(NamedTuple):
    """The terms of a finalized system. The on-site ones come first, and each hopping comes once."""

    tails: NDArray
    heads: NDArray
    kinds: NDArray  # Each term's index in `pairs`.
    pairs: list[Any]
    reads: NDArray  # The terms that have functions, as often and in the order that kwant asks.
    storage: Storage


def stored_terms(syst: Any) -> StoredTerms:
    """Read a finalized finite system or lead."""
    graph = syst.graph
    sites = np.arange(len(syst.onsites))
    # The graph's pickled state has its edges in compressed rows: where each node's edges start, and
    # their heads. Iterating over the graph takes far longer.
    starts, heads = map(np.asarray, graph.__reduce__()[2][1][:2])
    tails = np.concatenate([sites, np.arange(graph.num_nodes).repeat(np.diff(starts))])
    heads = np.concatenate([sites, heads[: starts[-1]]])

    stored = syst.onsites + syst.hoppings
    kinds, firsts = reading.kinds(stored)
    pairs = [stored[first] for first in firsts.tolist()]
    storage = Storage(syst, firsts.tolist(), pairs)
    # kwant stores each hopping both ways. `Other` marks the way that is the other one's conjugate.
    conjugate = require_kwant().builder.Other
    is_given = np.array([value is not conjugate for value, _ in pairs])
    kept = np.flatnonzero(is_given[kinds])
    is_called = (is_given & [callable(value) for value, _ in pairs])[kinds]
    reads = np.searchsorted(kept, _reads(syst, tails, heads, is_called))
    pairs = list(itertools.compress(pairs, is_given.tolist()))
    kinds = (is_given.cumsum() - 1)[kinds[kept]]
    return StoredTerms(tails[kept], heads[kept], kinds, pairs, reads, storage)


def _reads(syst: Any, tails: NDArray, heads: NDArray, is_called: NDArray) -> NDArray:
    """The entries of ``onsites + hoppings`` whose functions kwant's solvers call, in that order.

    They read a finite system's sites, and then each hopping from its lower site. They read a lead
    in two goes: its cell with each hopping both ways, and then the hopping from the cell before,
    for whose shape they read the sites of both cells again.
    """
    size, nodes = len(syst.onsites), syst.graph.num_nodes
    sites = np.flatnonzero(is_called[:size])
    given = size + np.flatnonzero(is_called[size:])
    sources = np.zeros(0, int)
    edges = np.zeros(0, int)
    if len(given):
        # An edge is read from its own entry, or from that of its reverse.
        keys = tails * nodes + heads
        by_key = np.argsort(keys, kind="stable")
        reverses = by_key[np.searchsorted(keys[by_key], heads[given] * nodes + tails[given])]
        source_of = np.full(len(keys), -1)
        source_of[given] = source_of[reverses] = given
        edges = np.flatnonzero(source_of >= 0)
        sources = source_of[edges]
    tails, heads = tails[edges], heads[edges]
    if isinstance(syst, require_kwant().system.FiniteSystem):
        return np.concatenate([sites, sources[tails < heads]])
    within = sources[(tails < size) & (heads < size)]
    return np.concatenate(
        [sites, within, sites[sites < nodes - size], sites, sources[tails >= size]]
    )


def has_same_terms(first: Any, second: Any) -> bool:
    """Whether two finalized systems share their Hamiltonian, as one does with its copies."""
    if first is second:
        return True
    return (
        has_plain_terms(first)
        and has_plain_terms(second)
        and all(getattr(first, x) is getattr(second, x) for x in ("graph", "onsites", "hoppings"))
    )


def operator_onsite(operator: Any) -> tuple[Any, tuple[str, ...], bool]:
    """Return the `onsite` of one of kwant's operators, its parameters, and whether it is bound.

    It is a matrix, or a function of a site's number and of those parameters. If the operator was
    bound, such a function is replaced by the row of its elements, in the order of `where`.
    """
    _, (_, onsite, names), _, (bound_onsite, bound_hamiltonian) = operator.__getstate__()
    if bound_onsite is not None:
        _, shapes, _, elements = bound_onsite.__getstate__()
        if (shapes[:, 0] != shapes[:, 1]).any():
            raise ValueError(
                "kwant binds a wrong onsite to a hopping between sites with different numbers of "
                "orbitals. Pass the operator itself, not operator.bind(...)."
            )
        return elements, (), True
    return onsite, tuple(names), bound_hamiltonian is not None


def crystal_builder(
    periods: NDArray,
    positions: NDArray,
    starts: Sequence[int],
    vectors: NDArray,
    matrices: NDArray,
) -> Any:
    """Return the Builder of a Hermitian crystal, without the hoppings that are exactly zero.

    The sites of cell 0 lie at `positions` and sort in that order; `starts` holds the first orbital
    of each. ``matrices[r] = <cell 0|H|cell vectors[r]>``, and the `vectors` are sorted, and include
    zero and the negative of each.
    """
    kwant = require_kwant()
    ends = [*starts[1:], matrices.shape[1]]
    orbitals = [slice(start, end) for start, end in zip(starts, ends, strict=True)]
    families = _ordered_families(periods, positions, np.subtract(ends, starts).tolist())
    sites = [[family(*vector) for family in families] for vector in vectors.tolist()]
    home = len(vectors) // 2  # The index of cell 0.
    last = len(vectors) - 1  # vectors[last - r] is -vectors[r].

    def value(r: int, a: int, b: int) -> Any:
        block = matrices[r, orbitals[a], orbitals[b]]
        return block.item() if block.size == 1 else block.copy()

    builder = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    for a, site in enumerate(sites[home]):
        builder[site] = value(home, a, a)

    # coupled[r, a, b]: whether site a of cell 0 hops to site b of the cell vectors[r].
    coupled = np.logical_or.reduceat(np.logical_or.reduceat(matrices != 0, starts, 1), starts, 2)
    coupled[:home] = False  # kwant implies the conjugate of each hopping.
    coupled[home] = np.triu(coupled[home], 1)
    # Assigning a hopping makes kwant search all of the site's others, which takes hours if each
    # site has thousands. Ours are distinct, so we append them to kwant's lists of (head, value).
    edges = [builder.H[site] for site in sites[home]]
    for r, a, b in np.argwhere(coupled).tolist():
        edges[a] += sites[r][b], value(r, a, b)
        edges[b] += sites[last - r][a], kwant.builder.Other
    return builder


def _ordered_families(periods: NDArray, positions: NDArray, norbs: list[int]) -> list[Any]:
    """Return a sublattice for each position, such that they sort in the order given."""
    kwant = require_kwant()
    families = []
    for index, (position, count) in enumerate(zip(positions, norbs, strict=True)):
        name = f"w{index:0{len(str(len(norbs) - 1))}}"
        family = kwant.lattice.Monatomic(periods, position, name, count)
        # kwant sorts families by their representation, in which the position precedes the name.
        kwant.builder.SiteFamily.__init__(family, f"{name}: {family!r}", name, count)
        families.append(family)
    return families
