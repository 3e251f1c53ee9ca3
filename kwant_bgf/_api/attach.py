"""Put our leads into kwant's systems."""

import functools
from collections.abc import Iterable
from typing import Any

from .._adapter.systems import Make, attach, with_leads_replaced
from .lead import Lead
from .lead_arguments import check_options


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
    return attach(syst, lead, origin, add_cells, _maker(method, eta))


def replace_leads(
    syst: Any, leads: Iterable[int] | None = None, *, method: str = "auto", eta: float = 0.0
) -> Any:
    """Return a copy of a system in which leads are ours. The original is untouched.

    Parameters
    ----------
    syst : kwant.Builder or finalized system
    leads : sequence of int, optional
        The numbers of the leads to replace. By default, every one that is translationally
        invariant: made from a Builder, or any other ``kwant.system.InfiniteSystem``.
    method, eta
        As for `Lead`.

    Returns
    -------
    kwant.Builder or finalized system
        The same kind as `syst`.

    Warns
    -----
    RuntimeWarning
        If no lead is replaced, or if one is left as it is since it has its own ``modes`` or
        ``selfenergy``. To name such a lead in `leads` is a ``ValueError``.
    """
    return with_leads_replaced(syst, leads, _maker(method, eta))


def _maker(method: str, eta: float) -> Make:
    return functools.partial(Lead, method=method, eta=check_options(method, eta))
