"""Estimate all the levels of a bare half space in a gap, by the method of Rayleigh and Ritz.

The trial functions are its decaying solutions at a few energies. They fail to be eigenstates on the
first cell only, which gives their matrix elements in closed form. The method is applied to the
resolvent at an energy in the gap: on the Hamiltonian itself it would find spurious levels.
"""

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray
from scipy.special import expit

from .._common.matrices import dagger, hermitian_part
from .._common.tolerances import SHARP
from .closure import Closure

# Places in the gap, which crowd towards its edges as the levels do. The first is the resolvent's.
_PLACES = expit(np.array([0.07, -14.3, -5.6, -2.3, -0.8, 0.9, 2.2, 5.4, 14.1]))


def estimates(closure: Closure, low: float, high: float) -> NDArray:
    """Return approximate levels between two energies in the closure's gap, in ascending order."""
    energies = low + _PLACES * (high - low)
    try:
        frames = [closure.frame(energy) for energy in energies]
        size = len(frames[0].first)
        matching = np.linalg.solve(frames[0].first, np.hstack([x.first for x in frames[1:]]))
    except ValueError:  # The solver cannot tell which solutions decay, or has met a level.
        return np.zeros(0)
    each = np.repeat(energies, size)
    apart = each[:, None] - each
    # Green's identity turns the overlap of two solutions into a current through the first bond.
    pushes = np.hstack([x.blocks[0] @ x.first for x in frames])
    action = -dagger(np.hstack([x.second for x in frames])) @ pushes
    overlap = (action - dagger(action)) / np.where(apart, apart, np.inf)
    overlap += la.block_diag(*map(closure.tail_norm, frames))
    overlap, mixed = overlap[size:, size:], overlap[size:, :size]
    resolvent = (overlap - mixed @ matching) / apart[size:, 0]

    # The trial functions are all but linearly dependent.
    weights = np.abs(overlap.diagonal()).clip(SHARP) ** -0.5
    norms, basis = np.linalg.eigh(weights[:, None] * overlap * weights)
    basis = weights[:, None] * basis[:, norms > SHARP] / np.sqrt(norms[norms > SHARP])
    inverses = np.linalg.eigvalsh(hermitian_part(dagger(basis) @ resolvent @ basis))
    levels = np.sort(energies[0] + 1 / inverses[inverses != 0])
    return levels[(low < levels) & (levels < high)]
