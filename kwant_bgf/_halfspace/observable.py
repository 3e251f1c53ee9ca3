"""What a sweep over a crystal computes at each point: a block of G, its density, or the roots.

The density is the paper's Eq. (9) for the retarded function, -Im tr(O G) / pi.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import random_phases
from .._common.solution import GOOD, Solution
from .._common.tolerances import TOLERANCE
from .._fla.costs import bulk_is_tried
from .._lead.solver import LeadSolver
from .complex_bands import complex_bands
from .crystal import Crystal
from .points import GreenBlock, Points
from .singular_points import decide


@dataclass(frozen=True)
class Observable:
    """A function of a `LeadSolver` and some energies. It holds arrays only, and can be sent away.

    ==========  ===================================================================================
    `form`      The value at a point
    ==========  ===================================================================================
    "matrix"    The `block`.
    "diagonal"  The diagonal of (O G + G O) / 2, with G the block and O the `operator`, if any.
    "trace"     The sum of that.
    "nothing"   An empty array, for the block's errors and status alone.
    "roots"     The complex band structure.
    ==========  ===================================================================================
    """

    block: GreenBlock
    form: str = "matrix"
    operator: NDArray | None = None
    is_density: bool = False  # Give -Im / pi of the value.
    tolerance: float = TOLERANCE
    is_probed: bool = False  # Append v^H G v, for a generic v, to the diagonal or the trace.

    def shape(self, crystal: Crystal) -> tuple[int, ...]:
        """The shape of the value at one point."""
        size = crystal.size * (
            crystal.reach if self.block.selfenergy or self.form == "roots" else 1
        )
        if self.is_probed:
            return (2 if self.form == "trace" else size + 1,)
        return {"matrix": (size, size), "trace": (), "nothing": (0,)}.get(self.form, (size,))

    @property
    def matrices(self) -> int:
        """About how many matrices of the enlarged cell a point holds, for cutting a sweep."""
        if self.form == "roots" or self.block.bulk:
            return 6
        return 1 if self._is_plain_trace else 2 if self.block.is_plain else 3

    @property
    def _is_plain_trace(self) -> bool:
        is_trace = self.form == "trace" and self.operator is None and not self.is_probed
        return self.block.is_plain and is_trace

    def __call__(self, solver: LeadSolver, energies: NDArray) -> Solution:
        """The value at every set of the solver and every energy."""
        if self.form == "roots":
            return complex_bands(solver, energies)
        if self._is_plain_trace:
            found = solver.solve(energies, "trace", self.tolerance)
            values = found.values
        else:
            found = self._blocks(solver, energies)
            values = self._reduce(found.values)
        return found._replace(values=density(values) if self.is_density else values)

    def _blocks(self, solver: LeadSolver, energies: NDArray) -> Solution:
        """The block of G or the self-energy, with the shape (sets, energies, rows, columns)."""
        block = self.block
        if block.bulk and block.cells == (0, 0) and bulk_is_tried(solver.reach):
            # The points that the residues leave are built from the two halves.
            found = solver.solve(energies, "bulk", self.tolerance)
            if (is_left := found.status != GOOD).any():
                points = Points.grid(solver, energies, self.tolerance)
                found.store(is_left, decide(block, points.select(is_left.ravel())))
            return found
        if not block.is_plain:
            found = decide(block, Points.grid(solver, energies, self.tolerance))
            return found.reshaped(len(solver.blocks), len(energies))
        if block.selfenergy:
            return solver.solve(energies, "selfenergy")
        found = solver.solve(energies, "green", self.tolerance)
        return found._replace(values=block.small_block(found.values, solver.blocks.shape[-1]))

    def _reduce(self, green: NDArray) -> NDArray:
        """Bring those matrices into the `form`."""
        if self.form == "matrix":
            return green
        if self.form == "nothing":
            return green[..., 0, :0]
        if self.operator is None:
            diagonal = np.einsum("...ii->...i", green)
        else:
            diagonal = np.einsum("ij,...ji->...i", self.operator / 2, green)
            diagonal += np.einsum("...ij,ji->...i", green, self.operator / 2)
        if self.form == "trace":
            diagonal = diagonal.sum(axis=-1, keepdims=self.is_probed)
        if not self.is_probed:
            return diagonal
        vector = random_phases(green.shape[-1])
        strength = 1 if self.operator is None else abs(self.operator).max()
        probe = green @ vector @ (strength * vector.conj())
        return np.concatenate([diagonal, probe[..., None]], axis=-1)


def density(trace: NDArray) -> NDArray:
    """Return -Im(trace) / pi, the paper's Eq. (9). It is NaN if either part of the trace is."""
    return np.where(np.isnan(trace), np.nan, 0.0 - trace.imag / np.pi)
