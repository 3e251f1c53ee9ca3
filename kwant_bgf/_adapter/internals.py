"""All that relies on how kwant stores things. If a release of kwant breaks us, look here."""

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np

from .._common.tolerances import EPS
from .availability import require_kwant

_SOLVERS = {"smatrix", "greens_function", "ldos", "wave_function", "precalculate"}
_SOLVING_MODULES = "kwant.solvers.common", "kwant.system"


class _CopyOnAccess(dict):
    """A Builder's graph that copies a site's list of edges before it can be changed.

    A deep copy of a large device would cost as much as attaching the lead.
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


def edge_lists(builder: Any, sites: list[Any]) -> tuple[list[list[Any]], Any]:
    """Each site's list (head, value, head, ...), and the value that stands for a conjugate."""
    return [builder.H[site] for site in sites], require_kwant().builder.Other


def stored_values(lead: Any) -> Iterator[tuple[int, int, Any, Any]]:
    """The (tail, head, value, parameter names) of a finalized lead, each hopping once."""
    implied = require_kwant().builder.Other
    for index, (value, names) in enumerate(lead.onsites):
        yield index, index, value, names
    for (tail, head), (value, names) in zip(lead.graph, lead.hoppings, strict=True):
        if value is not implied:
            yield tail, head, value, names


def edges(graph: Any) -> tuple[np.ndarray, np.ndarray]:
    """The tails and heads of a graph, in its order. Iterating over it takes far longer."""
    starts, heads = map(np.asarray, graph.__reduce__()[2][1][:2])
    return np.arange(graph.num_nodes).repeat(np.diff(starts)), heads[: starts[-1]]


def stored_lists(syst: Any) -> tuple[list[Any], list[Any], Any]:
    """The (value, parameter names) of each site and edge, and the value of a conjugate."""
    return syst.onsites, syst.hoppings, require_kwant().builder.Other


def declared_values(lead: Any) -> list[Any]:
    """For each symmetry operator of a finalized lead, the user's function or dict, if any."""
    operators = (*(lead._cons_law or ()), *lead._symmetries)
    return [getattr(op.onsite, "onsite", None) for op in operators if op is not None]


def holds_modes(precalculated: Any) -> bool:
    return precalculated._modes is not None


def least_counted_rate(sigma: np.ndarray) -> float:
    """``GreensFunction.transmission`` takes each eigenvalue of Gamma above this for a channel."""
    return 1e6 * EPS * abs(sigma).sum(axis=1).max(initial=0)


def calling_solver() -> str | None:
    """Which of kwant's functions is asking a lead in this thread, if any is."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        name = frame.f_code.co_name
        if name in _SOLVERS and frame.f_globals.get("__name__") in _SOLVING_MODULES:
            return name
        frame = frame.f_back
    return None
