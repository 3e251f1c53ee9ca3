"""Levels beside a lead with a hard wall, whose rounding would hide gaps and move the band edges.

An orbital at the height U, with the hopping t, acts on the others as -t^2 / (U - E). Scale its
amplitude by d, so that its height is U' = d^2 U and its hopping d t. That effect is then
-t^2 / (U - E / d^2), which differs by t^2 E / (U U'). So at energies well below U', a far lower
wall stands in for it. Higher energies are searched with higher walls, up to the true one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._chain.bands import Bands
from .._chain.blocks import cell_mixing, enlarge, largest_coupling, largest_hopping, unit_blocks
from .._common.matrices import Matrix, hermitian_part, largest
from .._common.tolerances import DEGENERATE, VISIBLE
from .embedded import Trace
from .system import AttachedLead, LevelFinder, Levels, Probe, State, Tail

#: A term this many times the hopping hides levels that are VISIBLE beside a band.
HIGHEST = VISIBLE / DEGENERATE
_LOWEST = 1e3  # A lowered wall stays this many hoppings clear of the bands.


class Walls(NamedTuple):
    """The orbitals of a chain whose levels lie `heights` above or below those near `centre`."""

    centre: float
    heights: NDArray  # Zero for the other orbitals.
    least: float  # The lowest U' that changes nothing but rounding.

    @classmethod
    def of(cls, blocks: NDArray, overlap: NDArray | None, highest: float = HIGHEST) -> "Walls":
        """A wall is more than `highest` hoppings from the centre."""
        m = len(blocks) // 2
        levels = blocks[m].diagonal().real / (1 if overlap is None else overlap[m].diagonal().real)
        centre = float(levels[abs(levels).argmin()])
        hopping = largest_coupling(blocks)
        heights = abs(levels - centre)
        is_wall = (heights > highest * hopping) & (hopping > 0)
        if not is_wall.any():
            return cls(centre, 0 * heights, np.inf)
        # With U' = t^2 / (DEGENERATE U), the error is DEGENERATE times the energy.
        # It must also stay well above the levels that are no walls.
        least = hopping * max(hopping / heights[is_wall].min() / DEGENERATE, _LOWEST)
        return cls(centre, heights * is_wall, max(least, 10 * heights[~is_wall].max()))

    def lowered(
        self, blocks: NDArray, overlap: NDArray | None, height: float
    ) -> tuple[NDArray, NDArray | None, NDArray]:
        """The blocks and the overlap with no wall above this `height`, and each orbital's d."""
        scales = np.sqrt(height / np.maximum(self.heights, height))
        metric = unit_blocks(blocks) if overlap is None else overlap
        kept = unit_blocks(blocks) * metric * (1 - scales**2)  # The orbitals keep their norms.
        weights = np.outer(scales, scales)
        blocks = blocks * weights + self.centre * kept
        return blocks, None if overlap is None else overlap * weights + kept, scales


def refuse_mixing_wall(height: float, owner: str) -> None:
    """Refuse terms off the diagonal of `height` hoppings, which no scaling can lower."""
    if height > HIGHEST:
        raise ValueError(
            f"{owner} has a hard wall of {height:.1g} times the hopping on a combination of "
            f"orbitals, whose rounding would hide gaps and levels. Lower it to {HIGHEST:.0e}, or "
            "use a basis in which it is diagonal."
        )


def mixing_wall(blocks: NDArray) -> float:
    """The height of such a wall in a chain, over the hopping or the cell's lowest level.

    A weak hopping between cells whose levels are all large is no wall.
    """
    mixing, hopping = cell_mixing(blocks).max(), largest_hopping(blocks)
    if not 0 < HIGHEST * hopping < mixing:
        return 0.0
    levels = np.linalg.eigvalsh(hermitian_part(blocks[len(blocks) // 2]))
    return float(mixing / max(hopping, abs(levels).min()))


def gaps_around(blocks: NDArray, overlap: NDArray | None, energies: NDArray) -> NDArray:
    """As `Bands.around`, for a stack of chains that may have walls on the diagonal."""
    ends = Bands(blocks, overlap).around(energies)
    for i in may_have_walls(blocks, overlap):
        metric = None if overlap is None else overlap[i]
        if (walls := Walls.of(blocks[i], metric)).heights.any():
            ends[i] = _gaps_beside(walls, blocks[i], metric, energies[i])
    return ends


def may_have_walls(blocks: NDArray, overlap: NDArray | None) -> list[int]:
    """A quick look at a stack of chains. Those that it does not name have no wall of any kind."""
    m = blocks.shape[1] // 2
    norms = 1 if overlap is None else np.einsum("sii->si", overlap[:, m]).real.min(axis=1)
    heights = 2 * largest(blocks[:, m]) / np.minimum(norms, 1)
    return np.flatnonzero(heights > HIGHEST * largest_hopping(blocks)).tolist()


def _gaps_beside(
    walls: Walls, blocks: NDArray, overlap: NDArray | None, energies: NDArray
) -> NDArray:
    """The same for one chain with these `walls`."""

    def around(blocks: NDArray, overlap: NDArray | None, energies: NDArray) -> NDArray:
        return Bands(blocks[None], None if overlap is None else overlap[None]).around(
            energies[None]
        )[0]

    # The ends of gaps near the centre come from the lowered walls, and the others from the true.
    near, far = walls.least / 2, max(walls.least, walls.heights[walls.heights > 0].min()) / 2
    offsets = energies - walls.centre
    is_near = abs(offsets) < near
    lowered = walls.lowered(blocks, overlap, walls.least)[:2]
    inner = around(*lowered, np.where(is_near, energies, walls.centre + near * np.sign(offsets)))
    below, above = (
        around(blocks, overlap, np.where(is_near, walls.centre + x, energies)) for x in (-far, far)
    )
    outer = np.column_stack([below[:, 0], above[:, 1]])
    distances = abs(np.where(is_near[:, None], inner, outer) - walls.centre)
    return np.where(distances < near + DEGENERATE * far * ~is_near[:, None], inner, outer)


def find_levels(
    hamiltonian: Matrix,
    overlap: Matrix | None,
    leads: list[AttachedLead],
    window: tuple[float, float],
    probe: Probe,
    trace: Trace | None,
) -> Levels:
    """As `LevelFinder`, for leads that may have walls on the diagonal."""
    walls = [Walls.of(lead.blocks, lead.overlap) for lead in leads]
    if not any(x.heights.any() for x in walls):
        return LevelFinder(hamiltonian, overlap, leads, window, probe, trace).levels()
    states, embedded = [], []
    for height, part in _ranges([x for x in walls if x.heights.any()], window):
        system = _Lowered(hamiltonian, overlap, leads, walls, height)
        found = system.levels(part, probe, trace)
        states += found.states
        embedded += found.embedded.tolist()
    return Levels(states, np.array(embedded, bool))


def _ranges(
    walls: list[Walls], window: tuple[float, float]
) -> Iterator[tuple[float, tuple[float, float]]]:
    """Cut the window, in ascending order, into parts and the height of the walls for each."""
    centre = walls[0].centre
    # The first must also be well above the distance between the leads' centres.
    heights = [max(x.least + 10 * abs(x.centre - centre) for x in walls)]
    while heights[-1] < max(x.heights.max() for x in walls):
        heights.append(heights[-1] * HIGHEST)
    # A height serves up to a generic part of itself. The last one lowers nothing, and serves all.
    radii = 0.437 * np.array(heights[:-1])
    cuts = np.clip(np.r_[-np.inf, centre - radii[::-1], centre + radii, np.inf], *window)
    for height, low, high in zip(heights[:0:-1] + heights, cuts, cuts[1:], strict=False):
        if low < high:
            yield height, (low, high)


class _Lowered:
    """The system with lower walls, whose levels near the centre are those of the true one.

    The region's own orbitals are not scaled. So it gains one cell of each lead, as a joint.
    """

    def __init__(
        self,
        hamiltonian: Matrix,
        overlap: Matrix | None,
        leads: list[AttachedLead],
        walls: list[Walls],
        height: float,
    ) -> None:
        self._size = hamiltonian.shape[0]
        self._scales = []
        lowered = []
        for lead, own in zip(leads, walls, strict=True):
            blocks, metric, scales = own.lowered(lead.blocks, lead.overlap, height)
            scales = np.tile(scales, len(blocks) // 2)
            rows = np.arange(len(scales))
            lowered.append(
                AttachedLead(blocks, metric, lead.method, hamiltonian.shape[0] + rows, rows)
            )
            hamiltonian = _with_cell(hamiltonian, lead, lead.blocks, blocks, scales)
            if overlap is not None:
                overlap = _with_cell(overlap, lead, lead.overlap, metric, scales)
            self._scales.append(scales)
        self._system = hamiltonian, overlap, lowered

    def levels(self, window: tuple[float, float], probe: Probe, trace: Trace | None) -> Levels:
        """As `find_levels`."""
        finder = LevelFinder(*self._system, window, lambda x: probe(self._restored(x)), trace)
        found = finder.levels()
        return found._replace(states=list(map(self._restored, found.states)))

    def _restored(self, state: State) -> State:
        """One of its states, as a state of the true system."""
        tails = [
            x._replace(readout=self._scales[x.lead][:, None] * x.readout, first=1)
            for x in state.tails
        ]
        for number, (lead, scales) in enumerate(zip(self._system[2], self._scales, strict=True)):
            psi = scales * state.inner[lead.orbitals]
            weight = np.vdot(psi, psi).real
            tails.append(Tail(number, psi[:, None], np.zeros((1, 1)), np.ones(1), weight))
        return State(state.energy, state.inner[: self._size], tails)


def _with_cell(
    matrix: Matrix, lead: AttachedLead, true: Any, lowered: Any, scales: NDArray
) -> Matrix:
    """A region's H or S with a lead's first cell, from that lead's `true` and `lowered` blocks."""
    count = len(lead.orbitals)
    picks = sp.csr_array(
        (np.ones(count), (np.arange(count), lead.orbitals)), (count, matrix.shape[0])
    )
    coupling = sp.csr_array(scales[:, None] * enlarge(true)[0][:, lead.rows]) @ picks
    cell = sp.csr_array(enlarge(lowered)[1])
    return sp.csr_array(sp.bmat([[matrix, coupling.conj().T], [coupling, cell]]))
