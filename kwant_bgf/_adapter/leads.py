"""A finalized kwant lead that keeps its solver at the latest parameters."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._common.solution import Solution
from .._lead.job import LeadJob
from .._lead.solver import LeadSolver
from .availability import require_kwant
from .cells import Blocks, Cell, check_lead, enlarged
from .modes import ModeSolver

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
        self._modes: tuple[Any, ModeSolver] | None = None

    def mode_solver(self, declared: Any, key: Any) -> ModeSolver:
        """The solver of the modes under the declared symmetries, which `key` stands for."""
        modes = self._modes
        if modes is None or modes[0] != key:
            if not self.solver.hermitian:
                raise ValueError(
                    "The lead is not Hermitian, so it has no modes. Check its on-site values. If "
                    "they are meant to absorb, use selfenergy or kwant.greens_function."
                )
            self._modes = modes = key, ModeSolver(self.cell, self.solver, declared)
        return modes[1]


def _selfenergy(among: np.ndarray | None, solver: LeadSolver, energies: np.ndarray) -> Solution:
    return solver.solve(energies, "selfenergy", among=among)


class LeadCache:
    """Evaluates a finalized lead, and keeps the set-up for as long as the numbers stay the same."""

    def __init__(self, lead: Any, method: str) -> None:
        self._cell, self.method = Cell(lead), method
        # Replaced whole and never locked, so that threads and forks need no care.
        self._latest: EvaluatedLead | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None}

    def evaluate(self, args: Sequence[Any], params: Mapping[str, Any] | None) -> EvaluatedLead:
        """Call the value functions."""
        terms = self._cell.terms
        _, matrices, norbs = terms.evaluate(args, params)
        key = None if terms.constant else (matrices.tobytes(), norbs.tobytes())
        latest = self._latest
        if latest is None or latest.key != key:
            self._latest = latest = EvaluatedLead(
                key, self._cell.blocks(matrices, norbs), self.method
            )
        return latest


class CachedLead(kwant.builder.InfiniteSystem):  # type: ignore[name-defined]
    """A copy of a finalized lead, or a Builder finalized on a long enough cell, with a cache."""

    def __init__(self, lead: Any, method: str, eta: float = 0.0) -> None:
        if not isinstance(lead, kwant.builder.InfiniteSystem):
            check_lead(lead)  # before enlarging, which an absurd range would never finish
            lead = enlarged(lead).finalized()
        self.__dict__.update(lead.__dict__)
        self._cache, self._eta = LeadCache(lead, method), eta


def evaluated(lead: CachedLead, params: Mapping[str, Any] | None) -> EvaluatedLead:
    """The arrays and the solver behind a lead."""
    return lead._cache.evaluate((), params)
