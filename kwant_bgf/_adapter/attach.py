"""Put our leads into kwant's systems."""

from __future__ import annotations

import copy
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

from .availability import require_kwant
from .cells import check_lead
from .lead import Lead, check_options

kwant = require_kwant()


class _BuilderLead(kwant.builder.BuilderLead):  # type: ignore[name-defined]
    """A lead of a Builder that becomes a `Lead` when the system is finalized."""

    def __init__(self, builder: Any, attached: Any, method: str, eta: float) -> None:
        super().__init__(builder, attached.interface, attached.padding)
        self._method, self._eta = method, eta

    def finalized(self) -> Lead:
        return Lead(super().finalized(), method=self._method, eta=self._eta)


def attach_lead(
    syst: Any,
    lead: Any,
    origin: Any = None,
    add_cells: int = 0,
    *,
    method: str = "auto",
    eta: float = 0.0,
) -> list[Any]:
    """Attach a lead as ``syst.attach_lead`` does; it becomes a `Lead` upon finalization.

    Parameters
    ----------
    syst : kwant.Builder
        The finite system. If attaching fails, it is left as it was.
    lead : kwant.Builder
        With a 1D ``TranslationalSymmetry`` and any hopping range.
    origin : kwant.builder.Site, optional
        A site of the cell where the lead begins, to attach it inside the system.
    add_cells : int
        The number of whole cells of the lead to add to the system.
    method, eta
        As for `Lead`.

    Returns
    -------
    list of kwant.builder.Site
        The sites that were added to the system.
    """
    eta = check_options(method, eta)
    for name, builder in [("syst", syst), ("lead", lead)]:
        if not isinstance(builder, kwant.Builder):
            raise TypeError(
                f"{name} must be a kwant.Builder, not {type(builder).__name__}. Attach leads "
                "before finalizing, or use replace_leads on the finalized system."
            )
    if origin is not None and not isinstance(origin, kwant.builder.Site):
        raise TypeError(f"origin must be a site, such as lattice(0, 0), or None, not {origin!r}.")
    if not isinstance(add_cells, numbers.Real) or not float(add_cells).is_integer():
        raise ValueError(f"add_cells must be an integer >= 0, not {add_cells!r}.")
    terms = check_lead(lead)

    # kwant empties a Builder in which attaching fails, so it works on a draft.
    draft = _with_graph(syst, _CopyOnAccess(syst.H))
    try:
        added = draft.attach_lead(lead, origin, int(float(add_cells)))
    except RuntimeError as error:
        if not isinstance(error.__cause__, ValueError):
            raise
        raise ValueError(f"{error.__cause__} Make syst at least as wide as lead.") from None
    attached = draft.leads[-1]
    if len(attached.builder.sites()) < len(terms.sites) * terms.offsets.max():
        warnings.warn(
            "The lead's hoppings skip some of its cells, and Builder.attach_lead leaves those "
            "out. To keep them, give the lead a period as long as its longest hopping.",
            RuntimeWarning,
            stacklevel=2,
        )
    # In place, as kwant does it: shallow copies of a Builder share its graph.
    syst.H.update(draft.H)
    for site in draft.H.deleted:
        syst.H.pop(site, None)
    syst.leads.append(_BuilderLead(attached.builder, attached, method, eta))
    return added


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


def replace_leads(
    syst: Any, leads: Iterable[int] | None = None, *, method: str = "auto", eta: float = 0.0
) -> Any:
    """Return a copy of a system in which leads are ours. The original is untouched.

    Parameters
    ----------
    syst : kwant.Builder or finalized system
    leads : sequence of int, optional
        The numbers of the leads to replace. By default, every one that was made from a
        translationally invariant Builder; the others stay as they are.
    method, eta
        As for `Lead`.

    Returns
    -------
    kwant.Builder or finalized system
        The same kind as `syst`.
    """
    eta = check_options(method, eta)
    if isinstance(syst, kwant.Builder) and not syst.symmetry.num_directions:
        result = _copy_builder(syst)
        for number in _chosen(syst.leads, leads, kwant.builder.BuilderLead):
            old = syst.leads[number]
            check_lead(old.builder)
            result.leads[number] = _BuilderLead(_copy_builder(old.builder), old, method, eta)
    elif isinstance(syst, kwant.system.FiniteSystem):
        result = copy.copy(syst)
        result.leads = list(syst.leads)
        for number in _chosen(syst.leads, leads, kwant.builder.InfiniteSystem):
            result.leads[number] = Lead(syst.leads[number], method=method, eta=eta)
    else:
        error = ValueError if isinstance(syst, kwant.Builder) else TypeError
        raise error(
            "syst must be a finite kwant system with leads, a Builder or a finalized one, not "
            f"this {type(syst).__name__}. For a lead on its own, use Lead(lead)."
        )
    return result


def _with_graph(builder: Any, graph: dict[Any, list[Any]]) -> Any:
    """A copy with this graph and its own list of leads, both of which ``copy.copy`` shares."""
    result = object.__new__(type(builder))
    result.__dict__.update(builder.__dict__, H=graph, leads=list(builder.leads))
    return result


def _copy_builder(builder: Any) -> Any:
    return _with_graph(builder, {site: list(edges) for site, edges in builder.H.items()})


def _chosen(leads: list[Any], wanted: Any, kind: type) -> list[int]:
    """The numbers of the leads to replace."""
    if wanted is None:
        return [number for number, lead in enumerate(leads) if isinstance(lead, kind)]
    chosen = list(wanted) if isinstance(wanted, Iterable) else [wanted]
    for number in chosen:
        if isinstance(number, bool) or not hasattr(number, "__index__"):
            raise TypeError(f"leads must hold lead numbers, such as [0, 1], not {number!r}.")
        if not 0 <= number < len(leads):
            raise ValueError(
                f"leads names lead {number}, but the system has {len(leads)}, numbered from 0."
            )
        if not isinstance(leads[number], kind):
            raise ValueError(
                f"leads names lead {number}, a {type(leads[number]).__name__}, which was not made "
                "from a translationally invariant Builder. Leave it out."
            )
    return chosen
