"""What a sweep computes at each point: a job of arrays alone, fit to send to other processes."""

from dataclasses import dataclass

import numpy as np

from .._common.solution import Solution
from .._common.tolerances import TOLERANCE
from .._lead.solver import LeadSolver
from .green_block import GreenBlock
from .points import Points
from .singular_points import decide


@dataclass(frozen=True)
class Observable:
    """A block of a Green's function, or a trace of it."""

    block: GreenBlock
    form: str = "matrix"  # Or "trace", "diagonal", or "nothing" for the errors and status alone.
    operator: np.ndarray | None = None  # Take the trace or the diagonal of (O G + G O) / 2.
    density: bool = False  # Give -Im / pi of it.
    tolerance: float = TOLERANCE

    def shape(self, reach: int, size: int) -> tuple[int, ...]:
        """The shape of the result at one point."""
        size *= reach if self.block.selfenergy else 1
        return {"matrix": (size, size), "diagonal": (size,), "trace": (), "nothing": (0,)}[
            self.form
        ]

    @property
    def workspace(self) -> int:
        """How many matrices of the enlarged cell a point needs."""
        if self.block.plain:
            return 1 if self._only_trace else 2
        return 6 if self.block.bulk else 3

    @property
    def _only_trace(self) -> bool:
        return self.form == "trace" and self.operator is None

    def __call__(self, solver: LeadSolver, energies: np.ndarray) -> Solution:
        """The observable at every k of the solver and every energy."""
        if self.block.plain and self._only_trace:
            found = solver.solve(energies, "trace", self.tolerance)
            values = found.values
        else:
            found = self._matrices(solver, energies)
            values = self._reduce(found.values)
        if self.density:
            values = density(values)
        return found._replace(values=values)

    def _matrices(self, solver: LeadSolver, energies: np.ndarray) -> Solution:
        block = self.block
        if block.plain and block.selfenergy:
            return solver.solve(energies, "selfenergy")
        if block.plain:
            found = solver.solve(energies, "green", self.tolerance)
            values = block.small_block(found.values, solver.blocks.shape[-1])
            return found._replace(values=values)
        found = decide(block, Points.grid(solver, energies, self.tolerance))
        grid = (len(solver.blocks), len(energies))
        return Solution(*(field.reshape(grid + field.shape[1:]) for field in found))

    def _reduce(self, green: np.ndarray) -> np.ndarray:
        if self.form == "matrix":
            return green
        if self.form == "nothing":
            return green[..., 0, :0]
        if self.operator is None:
            diagonal = np.einsum("...ii->...i", green)
        else:
            diagonal = np.einsum("ij,...ji->...i", self.operator / 2, green)
            diagonal += np.einsum("...ij,ji->...i", green, self.operator / 2)
        return diagonal.sum(axis=-1) if self.form == "trace" else diagonal


def density(trace: np.ndarray) -> np.ndarray:
    """The paper's Eq. (9) for the retarded function. It is NaN also where only the real part is."""
    return np.where(np.isnan(trace), np.nan, 0.0 - trace.imag / np.pi)
