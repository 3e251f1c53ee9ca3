"""The solutions of a Hermitian lead that decay, at energies in its gaps."""

import math

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge
from .._chain.retarded import Subspace
from .._chain.scattering import close, join, one_cell
from .._common.matrices import plus_identity
from .._common.tolerances import EPS
from .._lead.solver import LeadSolver
from .inertia import orthonormal

# On larger cells FLA seldom gives the subspace to the last digits, which a level needs.
_FLA_ORBITALS = 6
# Enough for the decay length at the least distance from a band edge that is searched.
_DOUBLINGS = 30


class Decay:
    """Chooses the quickest way to the decaying solutions of one lead."""

    def __init__(self, solver: LeadSolver) -> None:
        self._solver = solver
        # The solver works on the hopping's rank, and so is the quicker where that is low.
        self.doubles = solver.size > _FLA_ORBITALS and (
            2 * np.linalg.matrix_rank(enlarge(solver.blocks[0])[0]) > solver.size
        )

    def at(self, energy: float, blocks: NDArray, doubling: bool = True) -> Subspace:
        """Return them at `energy`, given the enlarged cell's blocks of ``H - E S``.

        Beside an exactly flat band they are sharper without `doubling`.
        """
        if blocks.size == 3:
            return _scalar(blocks)
        unit = np.abs(blocks[0]).max()
        if doubling and self.doubles and unit > EPS * np.abs(blocks[1]).max():
            with np.errstate(all="ignore"):
                if found := _doubled(blocks / unit):
                    return found
        return self._solver.subspace(energy)


def _scalar(blocks: NDArray) -> Subspace:
    """Solve a chain of single orbitals in closed form. A wide strip is hundreds of them."""
    inward, cell, _ = blocks.ravel().tolist()
    ratio = 2 * inward / cell.real if inward else 0.0
    root = -ratio / (1 + math.sqrt(max(1 - abs(ratio), 0) * (1 + abs(ratio))))
    first = np.full((1, 1), 1 / math.hypot(1, abs(root)), complex)
    return Subspace(first, root * first, EPS if abs(ratio) < 1 else np.inf)


def _doubled(blocks: NDArray) -> Subspace | None:
    """Double a stretch of cells until nothing gets through it, or else return None.

    It then reflects as the half space does. No root has to be found, or told from another.
    """
    inward, onsite, outward = blocks
    stretch = cell = one_cell(inward, onsite, outward, hermitian=True)
    length = 1
    while not np.vdot(stretch.t, stretch.t).real < EPS:
        longer = join(stretch, stretch)
        if longer is None or length >> _DOUBLINGS:
            return None
        stretch, length = longer, 2 * length
    # On each bond psi is half the sum of the wave that arrives and the one that is reflected.
    first = plus_identity(stretch.r)
    basis = orthonormal(np.vstack([first, first @ close(cell, stretch.r)[1]]))
    return Subspace(basis[: len(first)], basis[len(first) :], EPS * length)
