"""The bulk's gap along a closed line of surface momenta.

The bands depend on the momentum k along the line and on the momentum q into the crystal. The gap
lies between the highest point of the filled ones and the lowest point of the others. Those two
points are found by climbing from the best of some samples.

That can miss a narrow peak. The samples of `wannier_centres.py` do not, since they crowd wherever a
band nears the middle of the gap. So they are noted here too, and may correct the gap's ends.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import at_energy, bloch
from .._common.arguments import as_real
from .._common.sweep import batches
from .._common.tolerances import TOLERANCE, ZERO
from .._lead.solver import LeadSolver

T = TypeVar("T")

_CLIMBS = 3  # For each of the gap's two ends, from samples that lie well apart.
_MOST_ZOOMS = 200  # Some 40 reach the last digit. The others are for following a ridge.
#: The first half width of a climb: a little over half the distance between the first samples of k.
_WIDEST_ZOOM = 0.15
_STENCIL = np.array([0, -1, 1, -0.41, 0.47])  # Where a climb samples each of the two momenta.


class _GapHasNarrowed(Exception):
    """A sample has shown a peak that the climbs had missed."""


class GappedLine:
    """A closed line of momenta, along which the energy must stay in one and the same gap.

    `solver_at` gives the half space at some momenta. `caller` is the name to use in messages.
    Energies count from the given one. So the `top` of the filled bands is negative, and the
    `bottom` of the others is positive. Either is infinite if there are no such bands.
    """

    def __init__(
        self, solver_at: Callable[[NDArray], LeadSolver], energy: float, caller: str
    ) -> None:
        self._solver_at = solver_at
        self.caller = caller
        self._energy = as_real(energy, "energy", "Choose one in a gap of the bulk.")
        #: A distance in energy that is too small to count.
        self.floor = 0.0
        self.top = -np.inf
        self.bottom = np.inf
        #: The energy that the bands must stay well away from, while `proved` is at work.
        self.middle = 0.0
        #: The (k, q) of the top and of the bottom.
        self.places = np.zeros((2, 2))
        # For each of the two, the best samples so far: rows (distance from the energy, k, q).
        self._candidates: list[list[NDArray]] = [[], []]

        # The first samples need only be rough. Their offset avoids the symmetric momenta.
        k = np.linspace(-np.pi, np.pi, 24, endpoint=False) + 0.0317
        blocks = self.blocks(k)
        self.shape = blocks.shape[1:]
        # Over four for each period of the most distant hopping.
        self.first_q = np.linspace(-np.pi, np.pi, 2 * self.shape[0] + 6, endpoint=False)
        self.filled = int((bands(blocks[:1], self.first_q[:1]) < 0).sum())
        owners = np.arange(len(k)).repeat(len(self.first_q))
        self._sample(k, blocks, owners, np.tile(self.first_q, len(k)))
        self._climb(0)
        self._climb(1)

    @property
    def gap(self) -> float:
        return self.bottom - self.top

    def blocks(self, momenta: NDArray) -> NDArray:
        """Those of H - E S. A positive overlap does not change which way a level crosses E."""
        solver = self._solver_at(momenta)
        if not solver.hermitian:
            raise ValueError(f"{self.caller} needs a Hermitian model. Check its values and params.")
        stack = at_energy(solver.blocks, solver.overlap, self._energy)
        floor = TOLERANCE * np.abs(stack).max() + ZERO * np.abs(solver.blocks).max()
        self.floor = max(self.floor, floor)
        return stack

    def proved(self, search: Callable[[], T]) -> T:
        """Run a `search` that notes its samples. Start it again if they show a far narrower gap."""
        while True:
            self.middle = (self.top + self.bottom) / 2
            try:
                found = search()
                # No band comes near to the middle, but the energy may lie nearer to an end.
                if abs(self.middle) > self.gap / 20:
                    self._climb(int(self.bottom < -self.top))
                return found
            except _GapHasNarrowed:
                self._climb(0)
                self._climb(1)

    def check_middle(self) -> None:
        """A search whose middle lies in an outer quarter of the gap would take needless steps."""
        if min(self.middle - self.top, self.bottom - self.middle) < self.gap / 4:
            raise _GapHasNarrowed

    def _sample(self, k: NDArray, blocks: NDArray, owners: NDArray, q: NDArray) -> NDArray:
        """As `note`, for the bands at the momenta ``(k[owners], q)``."""
        runs = batches(len(q), blocks[0].size)
        levels = np.concatenate([bands(blocks[owners[run]], q[run]) for run in runs])
        return self.note(levels, k[owners], q)

    def note(self, levels: NDArray, k: NDArray, q: NDArray) -> NDArray:
        """Note the `levels` at some momenta, and return the two beside the gap, as (2, samples).

        Raise `ValueError` if one of them reaches the energy.
        """
        beyond = np.full((len(levels), 1), np.inf)
        edges = np.hstack([-beyond, levels, beyond]).T[self.filled :][:2]
        for side, distances in enumerate([-edges[0], edges[1]]):
            best = np.argsort(distances)[:256]  # Enough to hold the foothills of several peaks.
            rows = np.column_stack([distances[best], k[best], q[best]])
            self._candidates[side].append(rows)
            if not rows[0, 0] > self.floor:
                raise ValueError(
                    f"energy {self._energy} is not in a gap of the bulk: a band reaches it at "
                    f"k = {np.angle(np.exp(1j * rows[0, 1])):.6g}. {self.caller} needs a gap "
                    "that is open for every k. The method gap gives its ends at each."
                )
            if rows[0, 0] < (-self.top, self.bottom)[side]:
                self.places[side] = rows[0, 1:]
        self.top = max(self.top, edges[0].max())
        self.bottom = min(self.bottom, edges[1].min())
        return edges

    def _climb(self, side: int) -> None:
        """From the best samples, follow the filled band (0) or the empty one (1) to its extreme."""
        rows = np.concatenate(self._candidates[side])
        rows = rows[np.argsort(rows[:, 0])]
        for _ in range(_CLIMBS):
            if not len(rows) or np.isinf(rows[0, 0]):
                break
            self._climb_from(side, rows[0, 1:])
            apart = abs(np.exp(1j * rows[:, 1:]) - np.exp(1j * rows[0, 1:])).max(axis=1)
            rows = rows[apart > 0.7]  # Nearer ones would most likely lead to the same peak.

    def _climb_from(self, side: int, place: NDArray) -> None:
        """Zoom in on a least distance from the energy, starting at (k, q). `_sample` keeps it.

        No derivative is used, since a Dirac cone has none at its tip.
        """
        width = _WIDEST_ZOOM
        owners, columns = np.divmod(np.arange(len(_STENCIL) ** 2), len(_STENCIL))
        for _ in range(_MOST_ZOOMS):
            k, q = place[:, None] + width * _STENCIL
            distances = abs(self._sample(k, self.blocks(k), owners, q[columns])[side])
            best = distances.argmin()
            if np.ptp(distances) < 0.05 * distances[best]:  # That is near enough.
                return
            place = np.array([k[owners[best]], q[columns[best]]])
            # The extreme may lie further on if the best sample is on the rim.
            # Otherwise the next stencil reaches about to the samples beside the best one.
            is_on_rim = abs(_STENCIL[[owners[best], columns[best]]]).max() == 1
            width = min(1.5 * width, _WIDEST_ZOOM) if is_on_rim else width / 2.5


def bands(blocks: NDArray, q: NDArray) -> NDArray:
    """The levels (..., N) of a stack of blocks, whose shape broadcasts with the momenta `q`."""
    return np.linalg.eigvalsh(bloch(blocks, np.exp(1j * q)))
