"""Residues by interpolation: the FLA route for cells that are too large for the recurrence.

Nodes serve the energies around those at which they were found, and no rule tells how far. So they
are placed in the middle of the energies, the kernel works outwards until its check fails, and
what is left on either side gets nodes of its own.
"""

import math

import numpy as np

from .._chain.sectors import Sectors
from .._common.solution import FLA, GOOD, INACCURATE, Request, Solution
from .._common.threads import checkpoint
from .._common.tolerances import CLEAR
from . import costs, kernel, nodes
from .cells import Normalised

_BLOCK_SECONDS = 0.5  # How long the kernel may run without a chance to interrupt it.


def fewest_energies(sectors: Sectors, request: Request, rank: int | None = None) -> float:
    """The shortest run that is tried. An overlap would put the energy into the nodes' forms."""
    wanted = request.quantity in ("selfenergy", "green", "trace") and not request.backward_stable
    if not wanted or sectors.overlap is not None:
        return math.inf
    broadened, rank = bool(request.energies.imag.all()), sectors.size if rank is None else rank
    return costs.fewest_energies(sectors.orbitals, sectors.reach, rank, broadened)


class InterpolationSolver:
    """Takes the runs of unsolved energies that repay their nodes, or if `alone` all of them."""

    def __init__(self, sectors: Sectors, alone: bool = False) -> None:
        self._sectors, self._alone = sectors, alone

    def _fewest(self, request: Request, rank: int | None = None) -> float:
        fewest = fewest_energies(self._sectors, request, rank)
        return 1 if self._alone and fewest_energies(self._sectors, request) < math.inf else fewest

    def improve(self, best: Solution, request: Request) -> None:
        sectors, energies, fewest = self._sectors, request.energies, self._fewest(request)
        if len(energies) < fewest:
            return
        order, unsolved = np.argsort(energies, kind="stable"), best.status == INACCURATE
        for index in np.flatnonzero(unsolved.sum(axis=1) >= fewest):
            some = slice(index, index + 1)
            # Closer bands' roots would drown in noise. Newton's steps make up for the splitting.
            lead = Normalised(sectors.blocks[some], sectors.passive[some], sectors.floor, CLEAR)
            if lead.ranks.all():
                points, todo = Solution(*(x[index] for x in best)), order[unsolved[index, order]]
                _cover(lead, points, request, todo, self._fewest(request, lead.ranks.max()))


def _cover(
    lead: Normalised, best: Solution, request: Request, todo: np.ndarray, fewest: float
) -> None:
    """Solve the energies `todo`, in ascending order, by windows of at least `fewest`."""
    # In units of what a served energy saves. Failures may cost an eighth of the fallback's time.
    price = fewest + 16 if fewest > 1 else 1
    runs, credit = [todo], price + len(todo) / 8
    while runs and credit >= price:
        run = runs.pop(0)
        if len(run) >= fewest:
            _solve_window(lead, best, request, run)
            credit += np.count_nonzero(best.status[run] == GOOD) / 2 - price
            if len(run) > 1:
                runs += [side[best.status[side] != GOOD] for side in np.array_split(run, 2)]


@np.errstate(all="ignore")
def _solve_window(lead: Normalised, best: Solution, request: Request, run: np.ndarray) -> None:
    """Solve as many of these energies, in ascending order, as one set of nodes can."""
    energies, middle = (request.energies[run] - lead.shift) / lead.scale, len(run) // 2
    hopping = lead.sizes[0, : lead.reach].sum() + lead.sizes[0, lead.reach + 1 :].sum()
    height = np.clip(abs(energies - energies[middle]).max() / 2, 0.01 * hopping, 0.08 * hopping)
    try:
        found = nodes.prepare(
            lead, energies[middle] + np.copysign(height, energies[middle].imag) * 1j
        )
    except np.linalg.LinAlgError:
        return
    solver = kernel.InterpolatingKernel(*found)
    seconds = costs.interpolation(lead.orbitals, lead.reach, lead.ranks.max())[1]
    block = 8 * math.ceil(_BLOCK_SECONDS / 8 / seconds)
    middle -= middle % 8  # Fill the lanes.
    for side in (run[middle:], run[:middle][::-1]):
        for start in range(0, len(side), block):
            checkpoint()
            points = side[start : start + block]
            values = np.empty((1, len(points), best.values.shape[-1]), complex)
            error = np.full((1, len(points)), np.inf)
            status = np.full(error.shape, INACCURATE, np.uint8)
            arguments = request.energies[points], request.quantity, request.tolerance
            solver.run(*arguments, values, error, status)
            better = error[0] < best.error[points]
            kept = points[better]
            best.values[kept] = values[0] if better.all() else values[0, better]
            best.error[kept], best.status[kept] = error[0, better], status[0, better]
            best.method[kept] = FLA
            if (status[0, -8:] != GOOD).all():
                break
        if (best.status[side] != GOOD).all():
            return
