"""A finalized kwant lead that keeps its solver at the latest parameters."""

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


class CachedLead(kwant.builder.InfiniteSystem):  # type: ignore[name-defined]
    """A copy of a finalized lead, or a Builder finalized on a long enough cell."""

    def __init__(self, lead: Any, method: str, eta: float = 0.0) -> None:
        if not isinstance(lead, kwant.builder.InfiniteSystem):
            check_lead(lead)  # before enlarging, which an absurd range would never finish
            lead = enlarged(lead).finalized()
        self.__dict__.update(lead.__dict__)
        self._cell, self._method, self._eta = Cell(lead), method, eta
        # Replaced whole and never locked, so that threads and forks need no care.
        self._latest: EvaluatedLead | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None}


def evaluated(
    lead: CachedLead, params: Mapping[str, Any] | None, args: Sequence[Any] = ()
) -> EvaluatedLead:
    """Call the value functions, and keep the set-up for as long as the numbers stay the same."""
    cell, latest = lead._cell, lead._latest
    _, matrices, norbs = cell.terms.evaluate(args, params)
    key = None if cell.terms.constant else (matrices.tobytes(), norbs.tobytes())
    if latest is None or latest.key != key:
        lead._latest = latest = EvaluatedLead(key, cell.blocks(matrices, norbs), lead._method)
    return latest
