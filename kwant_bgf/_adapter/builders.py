"""Matrices between the cells of a crystal -> a Builder."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .availability import require_kwant
from .internals import edge_lists


def crystal_builder(
    periods: np.ndarray,
    positions: np.ndarray,
    starts: Sequence[int],
    vectors: np.ndarray,
    matrices: np.ndarray,
) -> Any:
    """Return the Builder of a Hermitian crystal, without the hoppings that are exactly zero.

    The sites of cell 0 lie at `positions` and sort in that order; `starts` holds the first orbital
    of each. ``matrices[r] = <cell 0|H|cell vectors[r]>``, and the `vectors` are sorted, and include
    zero and the negative of each.
    """
    kwant = require_kwant()
    ends = [*starts[1:], matrices.shape[1]]
    orbitals = [slice(start, end) for start, end in zip(starts, ends, strict=True)]
    families = _ordered_families(periods, positions, np.subtract(ends, starts).tolist())
    sites = [[family(*vector) for family in families] for vector in vectors.tolist()]
    home, last = len(vectors) // 2, len(vectors) - 1

    def value(r: int, a: int, b: int) -> Any:
        block = matrices[r, orbitals[a], orbitals[b]]
        return block.item() if block.size == 1 else block.copy()

    builder = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    for a, site in enumerate(sites[home]):
        builder[site] = value(home, a, a)

    coupled = np.logical_or.reduceat(np.logical_or.reduceat(matrices != 0, starts, 1), starts, 2)
    coupled[:home] = False  # kwant implies the conjugate of each hopping.
    coupled[home] = np.triu(coupled[home], 1)
    # Assigning a hopping makes kwant search all of the site's others, which takes hours if each
    # site has thousands. Ours are distinct, so we append them to kwant's lists of (head, value).
    edges, conjugate = edge_lists(builder, sites[home])
    for r, a, b in np.argwhere(coupled).tolist():
        edges[a] += sites[r][b], value(r, a, b)
        edges[b] += sites[last - r][a], conjugate
    return builder


def _ordered_families(periods: np.ndarray, positions: np.ndarray, norbs: list[int]) -> list[Any]:
    """Return a sublattice for each position, such that they sort in the order given."""
    kwant = require_kwant()
    families = []
    for index, (position, count) in enumerate(zip(positions, norbs, strict=True)):
        name = f"w{index:0{len(str(len(norbs) - 1))}}"
        family = kwant.lattice.Monatomic(periods, position, name, count)
        # kwant sorts families by their representation, in which the position precedes the name.
        kwant.builder.SiteFamily.__init__(family, f"{name}: {family!r}", name, count)
        families.append(family)
    return families
