"""Band crossings and band edges that lie at the energy, to within rounding.

There an incoming and an outgoing root coincide, and an eigensolver returns arbitrary mixtures of
the two waves. The null space of H(z) - E holds the true ones: those that diagonalise the velocity.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._chain.blocks import bloch
from .._chain.cell import Hopping, groups
from .._chain.retarded import flow, velocity_basis
from .._common.matrices import dagger
from .._common.tolerances import CLEAR, COINCIDENT, CONVERGED, NEAR_CIRCLE, NEGLIGIBLE


class Degeneracy(NamedTuple):
    """The roots with these indices are all equal to `root`."""

    members: np.ndarray
    root: complex
    psi: np.ndarray
    direction: np.ndarray  # Of each column of psi: 1 outgoing, -1 incoming, 0 at a band edge.


def _null_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    _, values, vh = np.linalg.svd(matrix)
    return dagger(vh[values <= tolerance])


def _polished(cells: np.ndarray, z: complex) -> complex:
    """Move z along the unit circle to where the crossing bands are closest to the energy."""
    value = bloch(cells, z)
    psi = _null_space(value, COINCIDENT)
    slope = dagger(psi) @ (1j * z * cells[2] - 1j / z * cells[0]) @ psi
    steepness = np.vdot(slope, slope).real
    if steepness < CLEAR**2:
        return z
    return z * np.exp(-1j * np.vdot(slope, dagger(psi) @ value @ psi).real / steepness)


def _resolve(
    cells: np.ndarray, metric: np.ndarray, hopping: Hopping, roots: np.ndarray, tolerance: float
) -> tuple[complex, np.ndarray, np.ndarray] | None:
    """Try to explain these roots by crossing bands (one root each) and quadratic edges (two)."""
    z = _polished(cells, roots.mean() / abs(roots.mean()))
    psi = _null_space(bloch(cells, z), tolerance)
    edges = len(roots) - psi.shape[1]
    if edges > psi.shape[1]:
        return None
    psi = velocity_basis(cells, metric, z, psi)
    current = flow(hopping, np.asarray(z), psi)
    if np.count_nonzero(abs(current) < CLEAR) != abs(edges):
        return None
    direction = np.where(abs(current) < CLEAR, 0, np.sign(current))
    # Spare null vectors belong to flatter edges, whose roots have scattered out of this group.
    keep = (direction != 0) | (edges > 0)
    return z, psi[:, keep], direction[keep]


def degeneracies(
    cells: np.ndarray,
    metric: np.ndarray,
    hopping: Hopping,
    roots: np.ndarray,
    waves: np.ndarray,
    tolerance: float,
) -> Iterator[Degeneracy]:
    """Find them among the roots near the unit circle, whose (alpha, beta) are `waves`."""
    signs = np.repeat([1, -1], len(waves) // 2)[:, None]
    pending = [(np.arange(len(roots)), CONVERGED)]
    while pending:
        candidates, radius = pending.pop()
        candidates = candidates[abs(abs(roots[candidates]) - 1) < radius]
        for group in groups(roots[candidates], radius):
            members = candidates[group]
            if len(members) < 2:
                continue
            currents = np.linalg.eigvalsh(dagger(waves[:, members]) @ (signs * waves[:, members]))
            if currents[0] > 10 * NEAR_CIRCLE or currents[-1] < -10 * NEAR_CIRCLE:
                continue  # They all move one way, so any mixture will do.
            found = _resolve(cells, metric, hopping, roots[members], tolerance)
            if found is not None:
                yield Degeneracy(members, *found)
            elif radius > NEGLIGIBLE:
                pending.append((members, radius / 30))
