"""The geometry of a cut: from Miller indices to surface periods and layers. Arrays only."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._common.tolerances import FAINT


class Cut(NamedTuple):
    """A basis of the lattice that is adapted to a surface, in units of the symmetry's periods."""

    normal: np.ndarray  # Coprime Miller indices.
    stacking: np.ndarray  # From one cell to the next deeper one: stacking @ normal == 1.
    surface: np.ndarray  # The d - 1 periods along the surface: surface @ normal == 0.

    def along_surface(self, offsets: np.ndarray) -> np.ndarray:
        """The components (R, d - 1) of lattice vectors (R, d) along the surface's periods."""
        inverse = np.rint(np.linalg.inv(np.vstack([self.surface, self.stacking]))).astype(int)
        return offsets @ inverse[:, :-1]


def as_normal(normal: Any, dimension: int) -> np.ndarray:
    """Miller indices without their common factor, which does not change the surface."""
    if normal is None and dimension == 1:
        return np.ones(1, dtype=int)
    remedy = f"Pass {dimension} Miller indices, such as normal={(0,) * (dimension - 1) + (1,)}."
    if normal is None:
        raise ValueError(f"normal is needed to cut a {dimension}D model. {remedy}")
    try:
        indices = np.atleast_1d(np.asarray(normal, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"normal must hold integers, not {normal!r}. {remedy}") from None
    if indices.shape != (dimension,):
        raise ValueError(f"normal={normal!r} does not fit a {dimension}D symmetry. {remedy}")
    if not (np.abs(indices) < 2**20).all() or (indices != np.rint(indices)).any():
        raise ValueError(f"normal must hold small integers, not {normal!r}. {remedy}")
    if not indices.any():
        raise ValueError(f"normal must not be zero. {remedy}")
    integers = indices.astype(int)
    return integers // math.gcd(*integers.tolist())


def make_cut(normal: np.ndarray, periods: np.ndarray) -> Cut:
    """The cut with coprime Miller indices `normal` of a lattice with the given periods."""
    (nonzero,) = np.nonzero(normal)
    if len(nonzero) == 1:
        return Cut(normal, normal, np.delete(np.eye(len(normal), dtype=int), nonzero, axis=0))
    # Opposite normals must get the same surface periods and opposite stacking vectors.
    sign = np.sign(normal[nonzero[0]])
    stacking, surface = _euclid(sign * normal)
    surface = _shortest(surface, periods / np.abs(periods).max())
    oriented = [row if row[np.nonzero(row)[0][0]] > 0 else -row for row in surface]
    surface = np.array(sorted(oriented, key=tuple, reverse=True))
    sideways = np.linalg.lstsq((surface @ periods).T, stacking @ periods, rcond=None)[0]
    return Cut(normal, sign * (stacking - _nearest(sideways) @ surface), surface)


def heights(normal: np.ndarray, periods: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """How deep each position lies along the normal, in layers from the origin."""
    return normal @ np.linalg.lstsq(periods.T, positions.T, rcond=None)[0]


def layers_below(plane: float, site_heights: np.ndarray) -> np.ndarray:
    """By how many layers each site must move to lie in ``plane <= height < plane + 1``."""
    return np.ceil(plane - site_heights - FAINT).astype(int)


def planes_between(site_heights: np.ndarray) -> np.ndarray:
    """The heights halfway between consecutive planes of sites, one for each termination."""
    levels = np.sort(site_heights + layers_below(0.0, site_heights))
    below = np.append(levels[-1] - 1, levels[:-1])
    return ((levels + below) / 2)[levels - below > 4 * FAINT]


def _nearest(values: np.ndarray) -> np.ndarray:
    """Round, with the ties of symmetric lattices decided alike whatever the rounding errors."""
    return np.trunc(values + np.copysign(0.5 - FAINT, values)).astype(int)


def _euclid(normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integer row operations that leave one basis vector in layer 1 and the rest in layer 0."""
    basis, layers = np.eye(len(normal), dtype=int), normal.copy()
    while np.count_nonzero(layers) > 1:
        pivot = min(np.flatnonzero(layers), key=lambda i: abs(layers[i]))
        factors = layers // layers[pivot]
        factors[pivot] = 0
        basis -= np.outer(factors, basis[pivot])
        layers = basis @ normal
    return layers @ basis, basis[layers == 0]


def _shortest(surface: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Lagrange's reduction: the two shortest vectors that span the same plane lattice."""
    if len(surface) == 1:
        return surface
    metric = periods @ periods.T
    short, long = surface
    while True:
        long = long - _nearest((long @ metric @ short) / (short @ metric @ short)) * short
        if long @ metric @ long >= (1 - FAINT) * (short @ metric @ short):
            return np.array([short, long])
        short, long = long, short
