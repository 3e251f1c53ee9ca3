"""A flat band exactly at the energy, where det(H(z) - E) vanishes for every z.

A flat band is spanned by states on a few cells. Those that lie wholly in the half space are its
eigenstates and do not couple to the boundary, so raising their energy changes neither Sigma nor
the other modes, and makes the problem regular.
"""

import numpy as np

from .._chain.blocks import bloch, enlarge, padded
from .._chain.cell import factor
from .._chain.retarded import Retarded, Waves, complement
from .._common.matrices import dagger
from . import qz

_PROBES = np.exp(1j * np.array([0.437, 2.591, 4.703]))  # Generic, and far apart.
_MAX_SIZE = 1500


def count_flat_bands(cells: np.ndarray, tolerance: float) -> int:
    """The number of bands that stay within `tolerance` of the energy."""
    count = len(cells[1])
    for z in _PROBES:
        if count:
            values = np.linalg.svd(bloch(cells, z), compute_uv=False)
            count = min(count, int(np.count_nonzero(values <= tolerance)))
    return count


def _compact_states(cells: np.ndarray, count: int, tolerance: float) -> np.ndarray | None:
    """Orthonormal states on as few cells as it takes for their translates to span the bands."""
    size, known = len(cells[1]), 0
    for length in range(1, min(size + 1, max(2, _MAX_SIZE // size)) + 1):
        system = sum(np.kron(np.eye(length + 2, length, -i), cells[2 - i]) for i in range(3))
        _, values, vh = np.linalg.svd(system, full_matrices=False)
        states = dagger(vh[values <= tolerance])
        if states.shape[1] - known == count:
            return states
        known = states.shape[1]
    return None


def solve(cells: np.ndarray, metric: np.ndarray, count: int, tolerance: float) -> qz.Found | None:
    """Find the retarded solutions that are orthogonal to the half space's flat-band states."""
    states = _compact_states(cells, count, tolerance)
    if states is None:
        return None
    size = len(cells[1])
    length = len(states) // size
    reach = max(length - 1, 1)
    width = reach * size

    projector = states @ dagger(states)
    projector = (projector + dagger(projector)) / 2
    lift = np.zeros((2 * reach + 1, size, size), complex)
    for i, j in np.ndindex(length, length):
        lift[reach - i + j] += projector.reshape(length, size, length, size)[i, :, j]
    lift[reach + 1 :] = dagger(lift[:reach][::-1])
    bulk = enlarge(padded(cells, reach) + lift)
    found = qz.solve(bulk, enlarge(padded(metric, reach)), passive=True)
    if found is None:
        return None

    # At the boundary, only the states that start inside the half space are raised.
    boundary = enlarge(padded(cells, reach))[1].copy()
    for start in range(0, width, size):
        boundary[start:, start:] += projector[: width - start, : width - start]
    hopping = factor(cells[0], cells[2])
    rank = len(hopping.v_right)
    first, second = np.split(found.retarded.pairs(), 2)
    source = np.pad(hopping.v_left, [(0, width - size), (0, 0)])
    kernel = complement(dagger(np.hstack([source, boundary @ first + bulk[2] @ second])))

    roots, psi = found.retarded.waves
    if reach > 1:  # The roots are those of `reach` cells.
        here, there = psi[:size], psi[size : 2 * size]
        roots = (here.conj() * there).sum(axis=0) / (abs(here) ** 2).sum(axis=0)
    waves = Waves(roots, psi[:size])
    retarded = Retarded(cells[1], hopping, kernel[:rank], first[:size] @ kernel[rank:], waves)
    return found._replace(retarded=retarded, flat=True)
