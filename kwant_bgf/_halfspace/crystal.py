"""A crystal with a cut through it: the geometry of the cut, and the blocks at any momentum.

Miller indices `normal` put the cell at the integer coordinates n into the layer n . normal. A `Cut`
is a basis of the lattice with one vector from layer to layer, and the others within a layer. A
Fourier transform along those others turns the crystal into one chain of layers for each k.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.sweep import batches

#: The blocks (K, 2m + 1, N, N) of some chains, and their overlap or None.
Chains = tuple[np.ndarray, np.ndarray | None]

# Matrix elements of the enlarged cell, summed over k, that one stack of blocks may stand for.
_STACK_ELEMENTS = 2**18
# Generic points, as dense in each direction as those with which an average over k begins.
_PROBES = np.pi * (2 * (np.outer(np.arange(1, 129), [2**0.5, 3**0.5]) % 1) - 1)
#: Depths and lengths that differ by less than this are equal, but for rounding.
_TIE = 1e-9


class Crystal(NamedTuple):
    """A model at some sets of parameters."""

    # Takes a range of sets and k points (K, d - 1). Gives a stack of chains, with k fastest.
    chains_of: Callable[[range, NDArray], Chains]
    reach: int  # The range m of the hopping, in layers.
    norbs: NDArray  # The orbitals of each site; [N] for a model without sites.
    sets: range = range(1)
    entries: int = 0  # The complex numbers that evaluating a set takes.

    @property
    def size(self) -> int:
        """The number N of orbitals in a cell."""
        return int(self.norbs.sum())

    def chains(self, k: NDArray) -> Chains:
        """The chains at these k points."""
        return self.chains_of(self.sets, k)

    def batches(self, k: NDArray) -> Iterator[Chains]:
        """The same, in runs that fit in memory."""
        # A longer run of small chains saves no more time.
        most = max(1, min(2**13, _STACK_ELEMENTS // (self.reach * self.size) ** 2))
        for sets in batches(len(self.sets), self.entries, most / max(len(k), 1)):
            for start in range(0, len(k), most):
                yield self.chains_of(self.sets[sets.start : sets.stop], k[start : start + most])

    def dispersive(self, directions: int) -> NDArray:
        """The unit vectors, as rows, of those components of k on which the blocks depend.

        A component is tested by setting it to zero at the `_PROBES`.
        """

        def matters(axis: NDArray) -> bool:
            for k in _PROBES[:, None, :directions]:
                pairs = zip(self.chains(k), self.chains(k * (1 - axis)), strict=True)
                if any(np.any(one != other) for one, other in pairs):
                    return True
            return False

        axes = np.eye(directions)
        return axes[[matters(axis) for axis in axes]]

    def along(self, axes: NDArray) -> Crystal:
        """The same crystal as a function of the components of k along these rows."""
        return self._replace(chains_of=lambda sets, k: self.chains_of(sets, k @ axes))

    def mirrored(self) -> Crystal:
        """The same crystal with its cells numbered the other way."""

        def chains_of(sets: range, k: NDArray) -> Chains:
            blocks, overlap = self.chains_of(sets, k)
            return blocks[:, ::-1], None if overlap is None else overlap[:, ::-1]

        return self._replace(chains_of=chains_of)


class Cut(NamedTuple):
    """A basis of the lattice that is adapted to a surface, in units of the symmetry's periods."""

    normal: NDArray  # Coprime Miller indices.
    stacking: NDArray  # From one cell to the next deeper one: stacking @ normal == 1.
    surface: NDArray  # The d - 1 periods along the surface: surface @ normal == 0.

    def along_surface(self, offsets: NDArray) -> NDArray:
        """The components (R, d - 1) of lattice vectors (R, d) along the surface's periods."""
        inverse = np.rint(np.linalg.inv(np.vstack([self.surface, self.stacking]))).astype(int)
        return offsets @ inverse[:, :-1]


def as_normal(normal: Any, dimension: int) -> NDArray:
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
    # Products of three must fit in 64 bits.
    if not (np.abs(indices) < 2**20).all() or (indices != np.rint(indices)).any():
        raise ValueError(f"normal must hold small integers, not {normal!r}. {remedy}")
    if not indices.any():
        raise ValueError(f"normal must not be zero. {remedy}")
    integers = indices.astype(int)
    return integers // math.gcd(*integers.tolist())


def make_cut(normal: NDArray, periods: NDArray) -> Cut:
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
    # Subtract surface periods from the stacking vector, to bring it near the surface's normal.
    sideways = np.linalg.lstsq((surface @ periods).T, stacking @ periods, rcond=None)[0]
    return Cut(normal, sign * (stacking - _nearest(sideways) @ surface), surface)


def depths(normal: NDArray, periods: NDArray, positions: NDArray) -> NDArray:
    """How deep each position lies along the normal, in layers from the origin."""
    return normal @ np.linalg.lstsq(periods.T, positions.T, rcond=None)[0]


def layers_below(plane: float, site_depths: NDArray) -> NDArray:
    """By how many layers each site must move to lie in ``plane <= depth < plane + 1``."""
    return np.ceil(plane - site_depths - _TIE).astype(int)


def planes_between(site_depths: NDArray) -> NDArray:
    """The depths halfway between consecutive planes of sites, one for each termination."""
    levels = np.sort(site_depths + layers_below(0.0, site_depths))
    below = np.append(levels[-1] - 1, levels[:-1])
    # Halfway between two planes must be clearly more than a tie from both.
    return ((levels + below) / 2)[levels - below > 4 * _TIE]


def _nearest(values: NDArray) -> NDArray:
    """Round to integers. A tie, as symmetric lattices have, goes towards zero despite rounding."""
    return np.trunc(values + np.copysign(0.5 - _TIE, values)).astype(int)


def _euclid(normal: NDArray) -> tuple[NDArray, NDArray]:
    """Return a lattice vector in layer 1, and d - 1 in layer 0, which together are a basis.

    This is Euclid's algorithm on the layers of the basis vectors.
    """
    basis = np.eye(len(normal), dtype=int)
    layers = normal.copy()
    while np.count_nonzero(layers) > 1:
        pivot = min(np.flatnonzero(layers), key=lambda i: abs(layers[i]))
        factors = layers // layers[pivot]
        factors[pivot] = 0
        basis -= np.outer(factors, basis[pivot])
        layers = basis @ normal
    return layers @ basis, basis[layers == 0]


def _shortest(surface: NDArray, periods: NDArray) -> NDArray:
    """Lagrange's reduction: the two shortest vectors that span the same plane lattice."""
    if len(surface) == 1:
        return surface
    metric = periods @ periods.T
    short, long = surface
    while True:
        long = long - _nearest((long @ metric @ short) / (short @ metric @ short)) * short
        if long @ metric @ long >= (1 - _TIE) * (short @ metric @ short):
            return np.array([short, long])
        short, long = long, short
