"""Where all waves decay, grow the half space until its far end no longer matters.

That needs matrix products alone, and so beats any eigenproblem for a few points of a large cell.
It can also lose every digit near the real axis, so `residual.py` checks each result.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._chain.blocks import at_energy, enlarge
from .._chain.sectors import Sectors
from .._common.matrices import hermitian_part, largest
from .._common.solution import GOOD, INACCURATE, RECURSIVE, Request, Solution
from .._common.threads import checkpoint
from .._common.tolerances import FAINT
from .growth import Grown, by_doubling, cell_by_cell
from .residual import checked

_BATCH_ENTRIES = 30_000  # Stacks of about this size stay in the cache.
_SMALLEST = 12  # Below it, whatever FLA has left is a singular point.

Growth = Callable[[np.ndarray, int], list[Grown]]


class Decimation:
    """Takes the broadened points of passive sectors, and for a longer range those in a gap."""

    def __init__(self, sectors: Sectors) -> None:
        self._sectors = sectors

    def improve(self, best: Solution, request: Request) -> None:
        self.improve_halves([best], request)

    def improve_halves(self, halves: list[Solution], request: Request) -> None:
        """As `improve`. A second solution is that of the mirrored sectors."""
        sectors, energies = self._sectors, request.energies
        if sectors.size < _SMALLEST or request.quantity in ("modes", "subspace"):
            return
        if request.backward_stable:
            return
        passive = sectors.passive[:, (energies.imag < 0).astype(int)]
        with np.errstate(all="ignore"):
            if sectors.reach > 1:
                self._attempt(cell_by_cell, passive, halves, request)
            if energies.imag.any():
                self._attempt(by_doubling, passive & self._damped(energies), halves, request)

    def _damped(self, energies: np.ndarray) -> np.ndarray:
        """Where the broadening outweighs rounding, and doubling is quicker than a Schur form."""
        sectors, m = self._sectors, self._sectors.reach
        sizes = largest(sectors.blocks)
        unit = 1 if sectors.overlap is None else largest(sectors.overlap[:, m, None])
        rate = abs(energies.imag) * unit
        damped = rate > FAINT * (sizes.max(axis=1)[:, None] + abs(energies) * unit)
        if m == 1:  # Few waves decay fast, so each doubling costs about the same.
            linked = sectors.blocks[:, 0] != 0
            rank = np.minimum(linked.any(axis=1).sum(axis=1), linked.any(axis=2).sum(axis=1))
            damped &= (rate > 2e-5 * sizes[:, :1]) & (rank > 0.7 * sectors.size)[:, None]
        return damped

    def _batches(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        sets, columns = np.nonzero(wanted)
        count = min(len(sets), math.ceil(len(sets) * self._sectors.size**2 / _BATCH_ENTRIES))
        for some in np.array_split(np.arange(len(sets)), count) if count else []:
            checkpoint()
            yield sets[some], columns[some]

    def _attempt(
        self, grow: Growth, allowed: np.ndarray, halves: list[Solution], request: Request
    ) -> None:
        sectors = self._sectors
        unsolved = np.any([half.status == INACCURATE for half in halves], axis=0)
        for sets, columns in self._batches(allowed & unsolved):
            overlap = None if sectors.overlap is None else sectors.overlap[sets]
            blocks = at_energy(sectors.blocks[sets], overlap, request.energies[columns])
            unit = np.ldexp(1.0, np.frexp(largest(blocks).max(axis=1))[1])
            blocks *= 1 / unit[:, None, None, None]
            try:
                found = grow(blocks, len(halves))
            except np.linalg.LinAlgError:
                continue
            for best, grown, order in zip(halves, found, (1, -1), strict=False):
                done = grown.points
                if len(done):
                    cells = enlarge(blocks[done, ::order])
                    self._keep(best, (sets[done], columns[done]), request, cells, grown, unit[done])

    def _keep(
        self,
        best: Solution,
        points: tuple[np.ndarray, np.ndarray],
        request: Request,
        cells: np.ndarray,
        grown: Grown,
        unit: np.ndarray,
    ) -> None:
        """Check the results, and store those that pass."""
        sectors, of_green = self._sectors, request.quantity != "selfenergy"
        values, error = checked(cells, grown, of_green, request.tolerance)
        values = values * (1 / unit if of_green else unit)[:, None, None]
        # kwant would count the rounding errors of Im Sigma in a gap as open channels.
        gapped = (request.energies[points[1]].imag == 0) & sectors.passive[points[0]].all(axis=1)
        values[gapped] = hermitian_part(values[gapped])
        if request.quantity == "trace":
            values = np.einsum("pii->p", values[:, : sectors.orbitals, : sectors.orbitals])
        good = error <= np.minimum(request.tolerance, best.error[points])
        values = values.reshape(len(good), -1)[good]
        where = points[0][good], points[1][good]
        best.values[where], best.error[where] = values, error[good]
        best.method[where], best.status[where] = RECURSIVE, GOOD
