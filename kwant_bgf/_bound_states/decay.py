"""The solutions of a Hermitian lead that decay, at energies in its gaps."""

import contextlib
import math

import numpy as np
from numpy.typing import NDArray

from .._chain.cell import Hopping, factor, scatterer
from .._chain.retarded import Retarded, Subspace, Waves
from .._chain.scattering import join
from .._common.matrices import plus_identity
from .._common.tolerances import EPS
from .._lead.solver import LeadSolver

# On larger cells FLA seldom gives the subspace to the last digits, which a level needs.
_FLA_ORBITALS = 6
# Enough for the decay length at the least distance from a band edge that is searched.
_DOUBLINGS = 30


class Decay:
    """Chooses the quickest way to the decaying solutions of one lead."""

    def __init__(self, solver: LeadSolver) -> None:
        self._solver = solver
        self.doubles = solver.size > _FLA_ORBITALS
        self._hopping: Hopping | None = None

    def at(self, energy: float, blocks: NDArray, doubling: bool = True) -> Subspace:
        """Return them at `energy`, given the enlarged cell's blocks of ``H - E S``.

        Beside an exactly flat band they are sharper without `doubling`.
        """
        if blocks.size == 3:
            return _scalar(blocks)
        unit = np.abs(blocks[0]).max()
        if doubling and self.doubles and unit > EPS * np.abs(blocks[1]).max():
            if self._hopping is None or self._solver.overlap is not None:
                self._hopping = factor(blocks[0] / unit, blocks[2] / unit)
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                if found := _doubled(blocks[1] / unit, self._hopping):
                    return found
        return self._solver.subspace(energy)


def _scalar(blocks: NDArray) -> Subspace:
    """Solve a chain of single orbitals in closed form. A wide strip is hundreds of them."""
    inward, cell, _ = blocks.ravel().tolist()
    ratio = 2 * inward / cell.real if inward else 0.0
    root = -ratio / (1 + math.sqrt(max(1 - abs(ratio), 0) * (1 + abs(ratio))))
    first = np.full((1, 1), 1 / math.hypot(1, abs(root)), complex)
    return Subspace(first, root * first, EPS if abs(ratio) < 1 else np.inf)


def _doubled(onsite: NDArray, hopping: Hopping) -> Subspace | None:
    """Double a stretch of cells until nothing gets through it, or else return None.

    It then reflects as the half space does. No root has to be found, or told from another.
    """
    cell, inside = scatterer(onsite, hopping)
    stretch, rank, length = cell, len(cell.r), 1
    while not np.vdot(stretch.t, stretch.t).real < EPS:
        longer = join(stretch, stretch)
        if longer is None or length >> _DOUBLINGS:
            return None
        stretch, length = longer, 2 * length
    forward = np.linalg.solve(plus_identity(-cell.r_back @ stretch.r), cell.t)
    psi = inside[:, :rank] + inside[:, rank:] @ (stretch.r @ forward)
    no_waves = Waves(np.zeros(0), psi[:, :0])
    pairs = Retarded(onsite, hopping, plus_identity(stretch.r) / 2, psi, no_waves).pairs()
    basis = np.linalg.qr(pairs)[0]
    return Subspace(basis[: len(onsite)], basis[len(onsite) :], EPS * length)
