"""A finalized kwant lead that keeps its solver at the latest parameters."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._common.solution import Solution
from .._common.threads import once
from .._lead.channels import Channels
from .._lead.flat_levels import FlatBands
from .._lead.job import LeadJob
from .._lead.solver import LeadSolver
from .availability import require_kwant
from .cells import Blocks, Cell, ForeignCell, check_lead, enlarged
from .foreign import attributes, is_foreign, own_methods
from .symmetries import Declarations, Symmetries, validate

kwant = require_kwant()


class EvaluatedLead:
    """A lead at given parameters: everything that does not depend on the energy."""

    def __init__(self, key: Any, cell: Blocks, method: str) -> None:
        self.key = key
        self.cell = cell
        self.solver = LeadSolver(cell.blocks, method=method)
        rows = cell.rows[: cell.interface]
        whole = len(rows) == len(cell.rows) and np.array_equal(rows, np.arange(len(rows)))
        #: The job that gives the self-energy on the interface, in kwant's order.
        self.selfenergy = LeadJob(
            self.solver, functools.partial(_selfenergy, None if whole else rows), (len(rows),) * 2
        )
        #: The largest element of the hopping between cells.
        self.hopping = float(abs(cell.blocks[: self.solver.reach]).max())
        self._channels: tuple[Any, Channels, list[str]] | None = None

    @once
    def flat_bands(self) -> FlatBands:
        return FlatBands(self.solver.blocks[0])

    def channels(self, declared: Any, key: Any) -> tuple[Channels, list[str]]:
        """The channels under declared symmetries, which `key` stands for, and the broken ones."""
        known, cell = self._channels, self.cell
        if known is None or known[0] != key:
            if not self.solver.hermitian:
                raise ValueError(
                    "The lead is not Hermitian, so it has no modes. Check its on-site values. If "
                    "they are meant to absorb, use selfenergy or kwant.greens_function."
                )
            found = Symmetries([], [], []) if declared is None else validate(declared, cell)
            made = Channels(self.solver, cell.rows, cell.interface, found.bases, found.discrete)
            self._channels = known = key, made, found.broken
        return known[1:]


def _selfenergy(among: np.ndarray | None, solver: LeadSolver, energies: np.ndarray) -> Solution:
    return solver.solve(energies, "selfenergy", among=among)


class CachedLead(kwant.builder.InfiniteSystem):  # type: ignore[name-defined]
    """A copy of a finalized lead, or a Builder finalized on a long enough cell.

    A finalized lead shares its constants with a system, in which kwant sees an array that is
    changed in place. So a copy of one sees that too.
    """

    def __init__(self, lead: Any, method: str, eta: float = 0.0) -> None:
        is_finalized = isinstance(lead, kwant.system.InfiniteSystem)
        if not is_finalized:
            check_lead(lead)  # before enlarging, which an absurd range would never finish
            lead = enlarged(lead).finalized()
        foreign = is_foreign(lead)
        self.__dict__.update(lead.__dict__, **(attributes(lead) if foreign else {}))
        self._cell = ForeignCell(lead) if foreign else Cell(lead)
        self._follows_changes = is_finalized and not foreign
        self._method, self._eta, self._declarations = method, eta, Declarations(lead)
        # Replaced whole and never locked, so that threads and forks need no care.
        self._latest: EvaluatedLead | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None}


def current_cell(lead: CachedLead) -> Cell | ForeignCell:
    """The lead's cell, read again if one of its constants has changed."""
    cell = lead._cell
    if lead._follows_changes and cell.terms.is_outdated():  # type: ignore[union-attr]
        lead._cell = cell = Cell(lead)
    return cell


def evaluated(
    lead: CachedLead, params: Mapping[str, Any] | None, args: Sequence[Any] = ()
) -> EvaluatedLead:
    """Call the value functions, and keep the set-up for as long as the numbers stay the same."""
    latest: Any = lead._latest
    cell = current_cell(lead)
    known = latest.key[1] if latest is not None and latest.key[0] is cell else None
    key, blocks = cell.evaluate(args, params, known)
    if blocks is not None:
        lead._latest = latest = EvaluatedLead((cell, key), blocks, lead._method)
    return latest


def declared_symmetries(
    lead: CachedLead, params: Mapping[str, Any] | None, args: Sequence[Any]
) -> tuple[Any, Any]:
    """The arguments of `EvaluatedLead.channels`."""
    declarations = lead._declarations
    return (None, None) if declarations.empty else declarations.evaluate(lead, args, params)


def adopted(lead: Any, method: str) -> CachedLead | None:
    """The lead as one of ours, or None if it is not periodic or solves itself in its own way."""
    if not isinstance(lead, kwant.system.InfiniteSystem) or own_methods(lead):
        return None
    return lead if isinstance(lead, CachedLead) else CachedLead(lead, method)
