"""On a band edge, take the lead's modes from just beside it.

There a channel has no velocity, and a clean device between exact leads has a pole: its linear
system is singular. So the lead is solved a small step away, on the side where that channel is
closed. If bands both begin and end at the energy, no side closes them all, and it is the one below.
"""

from typing import NamedTuple

import numpy as np

from .._chain.blocks import enlarge
from .._chain.modes import Modes, may_be_on_edge, uncrossed
from .._common.matrices import dagger
from .._common.tolerances import FAINT, LARGE, NEAR_CIRCLE, SAFETY, UNRESOLVED
from .solver import LeadSolver

#: A mode that is this many times faster a step away belongs to an edge at the energy. Velocities
#: go as the root of the distance, so the step is the square of this times what is UNRESOLVED.
SPEED_UP = 4.0
#: The steps to take where a marginal channel stays open, or bands cross on the edge. Rounding mixes
#: those waves by EPS / distance, and the distance costs its root, so EPS^(2/3) is best.
LONG_STEP = 32.0


class _Side(NamedTuple):
    """The modes a step away, and the mask of those that are not open at the energy itself."""

    modes: Modes
    marginal: np.ndarray
    opens: bool

    @property
    def slowest(self) -> float:
        return abs(self.modes.velocities[self.marginal]).min(initial=np.inf)


def step_size(blocks: np.ndarray, energy: float) -> float:
    """How far to step: about 1e-12 of the hopping, and well clear of the energy's own rounding.

    It is a power of two, so that similar leads take the very same step.
    """
    sizes = abs(blocks)
    np.fill_diagonal(sizes[len(sizes) // 2], 0)  # A far level, such as a hard wall, has no say.
    scale = SPEED_UP**2 * sizes.sum(axis=(0, 2)).max() + abs(energy)
    # The factor keeps round hoppings from the points where the power changes.
    return float(np.ldexp(0.5, np.frexp(1.3 * UNRESOLVED * scale)[1]))


def beside_edges(
    found: dict[LeadSolver, Modes], blocks: np.ndarray, energy: float, mirrored: bool
) -> dict[LeadSolver, Modes]:
    """Take the modes of each conserved block of a lead off any edge or crossing at the energy.

    A `mirrored` lead has a symmetry between E and -E, which at zero either side would break. So
    there the edges themselves are moved, each until its channel is closed.
    """
    step, edges = step_size(blocks, energy), dict[LeadSolver, list[_Side]]()
    close_all = mirrored and SPEED_UP**2 * abs(energy) < step
    if not close_all:  # What a solver has closed may have to be open on the side that is taken.
        found = {s: x._replace(moved=False) if x.closed else x for s, x in found.items()}
    for solver, modes in sorted(found.items(), key=lambda pair: -pair[1].error):
        # The clearance is an estimate, and the two ends of a wire must decide alike.
        suspect = may_be_on_edge(modes) and modes.clearance <= SAFETY * step
        if suspect or (edges and not modes.moved):
            sides = [_side(solver.modes(energy + shift), modes, step) for shift in (-step, step)]
            # Beside a crossing, rounding can open a gap, whose edges leave no digit in between.
            spoilt = modes.status > max(side.modes.status for side in sides)
            if spoilt or any(side.opens for side in sides):
                edges[solver] = sides
    # The step is a mismatch between lead and device, which turns a phase by step / v a cell.
    usual_speed = np.sqrt(step) * np.sqrt(abs(blocks[: len(blocks) // 2]).max())
    found, bottoms = dict(found), any(above.opens for _, above in edges.values())
    for solver, (below, above) in edges.items():
        flat = SPEED_UP**2 * min(below.slowest, above.slowest) < usual_speed
        if close_all and below.marginal.any() and above.marginal.any():
            modes = _pushed_apart(solver, below, above, energy, step)
        else:
            side, sign = (below, -1) if (above.opens if close_all else bottoms) else (above, 1)
            delicate = side.marginal.any() or side.modes.error > NEAR_CIRCLE
            far = delicate and not flat
            modes = solver.modes(energy + sign * LONG_STEP * step) if far else side.modes
        found[solver] = modes._replace(moved=True, flat=flat or modes.flat)
    return {solver: uncrossed(modes, step / SPEED_UP**2) for solver, modes in found.items()}


def _side(beside: Modes, centre: Modes, step: float) -> _Side:
    """An ordinary mode has a counterpart at the centre, with a momentum about step / v away."""
    velocities = beside.velocities[:, None]
    distance = abs(np.exp(1j * beside.momenta)[:, None] - np.exp(1j * centre.momenta))
    reach = SPEED_UP * step / np.maximum(abs(velocities), abs(centre.velocities)) + FAINT
    same = (distance <= reach) & (SPEED_UP * centre.velocities / velocities > 1)
    marginal = ~same.any(axis=1)
    return _Side(beside, marginal, bool(marginal.any()) or beside.count > centre.count)


def _pushed_apart(
    solver: LeadSolver, below: _Side, above: _Side, energy: float, step: float
) -> Modes:
    """The modes after an on-site term has lowered the tops of bands and raised the bottoms."""
    tops, bottoms = (side.modes.wave_functions[:, side.marginal] for side in (below, above))
    waves = np.hstack([tops, bottoms])
    shifts = np.repeat([-step, step], [len(tops.T), len(bottoms.T)])
    waves = waves / np.linalg.norm(waves, axis=0)
    weights = np.linalg.lstsq(abs(dagger(waves) @ waves) ** 2, shifts, rcond=1 / LARGE)[0]
    cells = enlarge(solver.blocks[0]).copy()
    term = (waves * weights) @ dagger(waves)
    cells[1] += (term + dagger(term)) / 2
    modes = LeadSolver(cells, method=solver.method).modes(energy)
    return modes if 2 * modes.count == np.count_nonzero(~below.marginal) else below.modes
