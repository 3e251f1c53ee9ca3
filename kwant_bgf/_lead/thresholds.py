"""Which side of a band edge a lead's modes belong to, and how far from rest their waves are.

On an edge a wave has no velocity. The results are the limits from the side on which its channel is
closed. If bands both begin and end at the energy, no side closes them all, and it is the one below.

The energy is never moved. But a clean device between leads whose waves are exactly at rest has a
singular linear system, which kwant's solvers cannot take. So they get the wave with a small decay
kappa a cell (`_schur/band_edges.py`). That changes a disordered device's results by a multiple of
kappa, and leaves in those of a clean one some EPS / kappa of the wave itself.
"""

from collections.abc import Collection

import numpy as np

from .._chain.modes import BOTTOM, TOP, Modes, uncrossed
from .._common.solution import Marginal
from .._common.tolerances import BACKWARD, EPS, ROUNDING, TOLERANCE, UNRESOLVED
from .solver import LeadSolver

#: kappa for S alone. The wave has no amplitude in an open channel, so S is free of its EPS / kappa.
DECAY_IN_SMATRIX = UNRESOLVED
#: kappa in modes for any other use. Wave functions suffer both errors.
DECAY_IN_MODES = EPS**0.5
#: kappa in a self-energy. Its transmissions suffer both too, and here they are about equal.
DECAY_IN_SELFENERGY = EPS**0.5 / 10
#: The momentum of a marginal wave that stays open, chosen likewise.
OPEN_MOMENTUM = EPS**0.5 / 4


class Thresholds:
    """The rules for one lead.

    A `mirrored` lead has a symmetry between E and -E, which at zero either side would break.
    """

    def __init__(self, blocks: np.ndarray, mirrored: bool) -> None:
        self._mirrored = mirrored
        self._hopping = float(abs(blocks[: len(blocks) // 2]).max())
        # A power of two, so that similar leads put their waves equally far from their edges.
        # The factor keeps round hoppings from the points where the power changes.
        self._unit = float(np.ldexp(0.5, np.frexp(1.3 * self._hopping)[1]))

    def modes(
        self, solvers: Collection[LeadSolver], energy: float, decay: float, disturbed: bool
    ) -> dict[LeadSolver, Modes]:
        """The modes of some blocks of the lead, in which a closed marginal wave has this kappa.

        `disturbed` modes are as good as the others, so their difference shows the error of both.
        """
        window = UNRESOLVED / 2 * self._hopping + ROUNDING * abs(energy)
        # An open wave must be fast enough not to be reflected by the rounding of the energy.
        depth = OPEN_MOMENTUM**2 * max(self._unit, abs(energy) / 8)
        if disturbed:
            energy += BACKWARD * (self._hopping + abs(energy))
            window, depth = 2 * window, 4 * depth
        closed = Marginal(window, outside=decay**2 * self._unit)
        found, edges = {}, 0
        for solver in solvers:
            found[solver] = solver.modes(energy, closed)
            edges |= found[solver].edges

        # All stay closed at the centre of a mirrored spectrum, and where they touch a flat band.
        if edges == BOTTOM | TOP and not (self._mirrored and abs(energy) < window):
            from_below = Marginal(window, outside=depth, inside=depth)
            for solver in solvers:
                if found[solver].edges:
                    modes = solver.modes(energy, from_below)
                    found[solver] = modes._replace(error=max(modes.error, OPEN_MOMENTUM))

        for solver, modes in found.items():
            if modes.error > TOLERANCE:
                found[solver] = uncrossed(modes, window)
        return found
