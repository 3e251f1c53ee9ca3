"""The two cells of a long-range lead: kwant's enlarged one, and the solver's small one.

kwant needs a cell that hops to its neighbours only, while the polynomial is of lowest order on
the small cell. The small cell is recovered from the enlarged one, whoever enlarged it, and is used
only if it reproduces the evaluated Hamiltonian: a value function may have the longer period alone.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._chain.blocks import enlarge, padded
from .._chain.inputs import as_blocks
from .._common.tolerances import ROUNDING
from .availability import require_kwant
from .terms import Terms
from .values import check_params


def hopping_range(builder: Any) -> int:
    """The number of cells that the longest hopping of a 1D Builder spans."""
    which = builder.symmetry.which
    return max((abs(which(head)[0]) for _, head in builder.hoppings()), default=0)


def check_lead(lead: Any) -> Terms:
    """The terms of a lead, or a clear error if it is not one."""
    terms = Terms(lead, "lead")
    if len(terms.periods) != 1:
        raise ValueError(
            f"lead must have a translational symmetry in one direction, not {len(terms.periods)}. "
            "Use kwant.wraparound.wraparound(lead, keep=...), or SemiInfinite for a surface."
        )
    return terms


def enlarged(builder: Any) -> Any:
    """The same lead with neighbouring cells coupled only, on the cell that kwant would choose."""
    while (reach := hopping_range(builder)) > 1:
        small = builder.symmetry
        larger = require_kwant().Builder(
            small.subgroup((reach,)),
            conservation_law=builder.conservation_law,
            time_reversal=builder.time_reversal,
            particle_hole=builder.particle_hole,
            chiral=builder.chiral,
        )
        # Start from every cell: the hoppings alone may skip some.
        start = [small.act((n,), site) for n in range(reach) for site in builder.sites()]
        larger.fill(builder, lambda site: True, start, max_sites=math.inf)
        builder = larger
    return builder


class Blocks(NamedTuple):
    """An evaluated lead, as the solver wants it."""

    blocks: np.ndarray  # (2m + 1, N, N), of the small cell.
    rows: np.ndarray  # For each orbital of kwant's cell, its place in the solver's enlarged cell.
    interface: int  # The number of interface orbitals, which come first in kwant's cell.
    norbs: np.ndarray  # The orbitals of each site of kwant's cell.


class Cell:
    """The cell of a finalized lead, and the ways in which it may consist of smaller ones."""

    def __init__(self, lead: Any) -> None:
        self.terms = check_lead(lead)
        self._interface_sites = lead.graph.num_nodes - lead.cell_size
        self._layerings = _layerings(self.terms.sites, lead.symmetry)

    def evaluate(
        self, args: Sequence[Any], params: Mapping[str, Any] | None, known: Any
    ) -> tuple[Any, Blocks | None]:
        """A key that is equal for equal numbers, and the blocks, unless that key is `known`."""
        _, matrices, norbs = self.terms.evaluate(args, params)
        key = self.terms.constant or (matrices.tobytes(), norbs.tobytes())
        return key, None if key == known else self.blocks(matrices, norbs)

    def blocks(self, matrices: np.ndarray, norbs: np.ndarray) -> Blocks:
        """Turn what `terms` evaluated to into blocks on the smallest cell."""
        size = matrices.shape[-1]
        whole = padded(matrices[::-1], 1)
        interface = int(norbs[: self._interface_sites].sum())
        for count, ranks in self._layerings:
            order = np.argsort(np.repeat(ranks, norbs), kind="stable")
            small = _small_blocks(whole, order, count)
            if small is not None:
                return Blocks(small, np.argsort(order), interface, norbs)
        return Blocks(np.ascontiguousarray(whole), np.arange(size), interface, norbs)


class ForeignCell:
    """The cell of a lead, read as kwant's own solver reads it."""

    def __init__(self, lead: Any) -> None:
        self._lead = lead

    def evaluate(
        self, args: Sequence[Any], params: Mapping[str, Any] | None, known: Any
    ) -> tuple[Any, Blocks | None]:
        """As `Cell.evaluate`."""
        check_params(params)
        cell = np.asarray(self._lead.cell_hamiltonian(args, params=params))
        hopping = np.asarray(self._lead.inter_cell_hopping(args, params=params))
        if hopping.ndim != 2 or cell.shape != 2 * hopping.shape[:1] or len(hopping.T) > len(cell):
            raise ValueError(
                f"The lead's cell_hamiltonian has the shape {cell.shape} and its "
                f"inter_cell_hopping {hopping.shape}. They must be (n, n) and (n, s), with s <= n."
            )
        size, interface = hopping.shape
        forward = np.hstack([hopping, np.zeros((size, size - interface))])
        blocks = as_blocks([forward, cell, forward.conj().T], "lead")
        key = blocks.tobytes(), interface
        if key == known:
            return key, None
        return key, Blocks(blocks, np.arange(size), interface, np.ones(size, int))


def _small_blocks(whole: np.ndarray, order: np.ndarray, count: int) -> np.ndarray | None:
    """The blocks of range `count` whose enlargement is `whole` with its orbitals in `order`."""
    size, rest = divmod(len(order), count)
    first = order[:size]
    farthest = whole[0][np.ix_(first, first)]
    if rest or not farthest.any():
        return None
    forward, cell, backward = whole = whole[:, order[:, None], order]
    column = cell[:, :size].reshape(count, size, size)  # <d|H|0>
    row = cell[:size].reshape(size, count, size).swapaxes(0, 1)  # <0|H|d>
    small = np.concatenate(
        [[forward[:size, :size]], column[::-1], row[1:], [backward[:size, :size]]]
    )
    # GreenBlock by element, so that no weak term is lost beside a strong one.
    return small if np.all(abs(enlarge(small) - whole) <= ROUNDING * abs(whole)) else None


def _layerings(sites: Sequence[Any], symmetry: Any) -> list[tuple[int, np.ndarray]]:
    """Each (m, ranks) for which the sites, sorted by rank, are m translates of a smaller cell."""
    if not isinstance(symmetry, require_kwant().TranslationalSymmetry):
        return []
    samples = {site.family: site for site in sites}
    periods = {family: symmetry.act((1,), site).tag - site.tag for family, site in samples.items()}
    common = math.gcd(len(sites), *(n for period in periods.values() for n in period))
    found = []
    for count in range(common, 1, -1):
        if common % count == 0:
            steps = {family: period // count for family, period in periods.items()}
            order = _layer_order(sites, steps, count)
            if order is not None:
                found.append((count, np.argsort(order)))
    return found


def _layer_order(sites: Sequence[Any], steps: Mapping[Any, Any], count: int) -> list[int] | None:
    index = {(family, tag): i for i, (family, tag) in enumerate(sites)}
    first = [(family, tag) for family, tag in sites if (family, tag - steps[family]) not in index]
    order = [
        index.get((family, tag + layer * steps[family]), -1)
        for layer in range(count)
        for family, tag in first
    ]
    return order if len(order) == len(sites) and -1 not in order else None
