"""Band crossings and band edges that lie at the energy, to within rounding.

There an incoming and an outgoing root coincide, and an eigensolver returns arbitrary mixtures of
the two waves. The null space of H(z) - E holds the true ones: those that diagonalise the velocity.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._chain.blocks import adjoint, bloch
from .._chain.cell import Hopping, groups
from .._chain.retarded import flow, velocity_basis
from .._common.matrices import dagger, generic, plus_identity
from .._common.tolerances import (
    CLEAR,
    COINCIDENT,
    CONVERGED,
    LARGE,
    NEAR_CIRCLE,
    NEGLIGIBLE,
    NULL_SPACE,
    SAFETY,
)

_FEW = 6


class Degeneracy(NamedTuple):
    """The roots with these indices are all equal to `root`."""

    members: np.ndarray
    root: complex
    psi: np.ndarray
    direction: np.ndarray  # Of each column of psi: 1 outgoing, -1 incoming, 0 at a band edge.


def is_hermitian(cells: np.ndarray) -> bool:
    """Whether H(z) - E is exactly Hermitian on the unit circle."""
    return np.array_equal(cells, adjoint(cells))


def null_space(
    cells: np.ndarray, z: complex, tolerance: float, least: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of H(z) - E up to `tolerance`, but at `least` so many, and their vectors.

    They ascend. z is on the unit circle, and the lead passive.
    """
    matrix, size = bloch(cells, z), len(cells[1])
    if size > 6 * _FEW and least < _FEW:  # Mostly there are few, and inverse iteration finds them.
        shifted, basis = plus_identity(matrix, -1j * tolerance), generic(size, _FEW + 2)
        for _ in range(2):
            basis = np.linalg.qr(np.linalg.solve(shifted, basis))[0]
        _, values, vh = np.linalg.svd(matrix @ basis, full_matrices=False)
        count = max(least, int(np.count_nonzero(values <= tolerance)))
        if values[2] > LARGE * tolerance:
            return values[::-1][:count], basis @ dagger(vh[::-1][:count])
    if is_hermitian(cells):  # NumPy 1's Hermitian SVD would zero the vector of an exact zero.
        values, vectors = np.linalg.eigh(matrix)
    else:
        _, values, vh = np.linalg.svd(matrix)
        vectors = dagger(vh)
    order = abs(values).argsort()[: max(least, int(np.count_nonzero(abs(values) <= tolerance)))]
    return abs(values[order]), vectors[:, order]


def _crossing(cells: np.ndarray, z: complex, tolerance: float) -> tuple[complex, np.ndarray]:
    """Move z along the unit circle to where the bands cross, and return the null space there."""
    values, psi = null_space(cells, z, COINCIDENT)
    slope = dagger(psi) @ (1j * z * cells[2] - 1j / z * cells[0]) @ psi
    steepness = np.vdot(slope, slope).real
    if steepness >= CLEAR**2 and values[-1] > tolerance / NULL_SPACE:
        level = dagger(psi) @ bloch(cells, z) @ psi
        z *= np.exp(-1j * np.vdot(slope, level).real / steepness)
        values, psi = null_space(cells, z, COINCIDENT)
    # The limit must not fall between two bands that rounding has split: one would pass for an edge.
    is_reached = (values <= tolerance).any()
    return z, psi[:, values <= SAFETY * tolerance * is_reached]


def _resolve(
    cells: np.ndarray, metric: np.ndarray, hopping: Hopping, roots: np.ndarray, tolerance: float
) -> tuple[complex, np.ndarray, np.ndarray] | None:
    """Try to explain these roots by crossing bands (one root each) and quadratic edges (two)."""
    z, psi = _crossing(cells, roots.mean() / abs(roots.mean()), tolerance)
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
    pending = [(np.arange(len(roots)), CONVERGED, len(roots) + 1)]
    while pending:
        candidates, radius, tried = pending.pop()
        candidates = candidates[abs(abs(roots[candidates]) - 1) < radius]
        for group in groups(roots[candidates], radius):
            members = candidates[group]
            if len(members) < 2:
                continue
            currents = np.linalg.eigvalsh(dagger(waves[:, members]) @ (signs * waves[:, members]))
            if currents[0] > 10 * NEAR_CIRCLE or currents[-1] < -10 * NEAR_CIRCLE:
                continue  # They all move one way, so any mixture will do.
            found = None
            if len(members) < tried:  # A group that has not shrunk would fail again.
                found = _resolve(cells, metric, hopping, roots[members], tolerance)
            if found is not None:
                yield Degeneracy(members, *found)
            elif radius > NEGLIGIBLE:
                pending.append((members, radius / 30, len(members)))
