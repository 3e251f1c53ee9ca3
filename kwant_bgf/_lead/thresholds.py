"""Which side of a band edge a lead's modes belong to, and how far from rest their waves are.

On an edge a wave has no velocity. The results are the limits from the side on which its channel is
closed. If bands both begin and end at the energy, no side closes them all, and it is the one below.

The energy is never moved. But a clean device between leads whose waves are exactly at rest has a
singular linear system, which kwant's solvers cannot take. So they get the wave with a small decay
kappa a cell (`_schur/band_edges.py`). That changes a disordered device's results by a multiple of
kappa, and leaves in those of a clean one some EPS / kappa of the wave itself.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._chain.modes import BOTTOM, OPEN, TOP, Modes, uncrossed
from .._common.solution import Marginal
from .._common.tolerances import BACKWARD, EPS, ON_EDGE, ROUNDING, SAFETY, TOLERANCE, UNRESOLVED
from .solver import LeadSolver


class Slowness(NamedTuple):
    """The momenta that marginal waves get, in a band as heavy as that of a plain chain."""

    decay: float  # kappa, of a closed one.
    momentum: float = EPS**0.5 / 4  # Of one that stays open. Its two errors are about equal here.
    disturbed: bool = False  # Such modes are as good, so the difference shows the error.


#: For S alone. A closed wave has no amplitude in an open channel, so S is free of its EPS / kappa.
FOR_SMATRIX = Slowness(decay=UNRESOLVED)
#: For modes in any other use. Wave functions suffer both errors.
FOR_MODES = Slowness(decay=EPS**0.5)
#: For a self-energy. Its transmissions suffer both too, and here they are about equal.
FOR_SELFENERGY = Slowness(decay=EPS**0.5 / 8)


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
        self, solvers: Collection[LeadSolver], energy: float, slowness: Slowness
    ) -> dict[LeadSolver, Modes]:
        """The modes of some blocks of the lead."""
        window = ON_EDGE * self._hopping + ROUNDING * abs(energy)
        momentum = slowness.momentum
        if slowness.disturbed:
            energy += BACKWARD * (self._hopping + abs(energy))
            momentum *= 1 + 1 / SAFETY  # The change is multiplied by SAFETY to give the error.

        closed = Marginal(window, outside=slowness.decay**2 * self._unit)
        found, edges = {}, 0
        for solver in solvers:
            found[solver] = solver.modes(energy, closed)
            edges |= found[solver].edges

        # All stay closed at the centre of a mirrored spectrum, and where they touch a flat band.
        if edges == BOTTOM | TOP and not (self._mirrored and abs(energy) < window):
            # An open wave must also outrun the rounding of a large energy.
            depth = momentum**2 * max(self._unit, abs(energy) / 8)
            from_below = Marginal(window, outside=depth, inside=depth)
            for solver in solvers:
                if found[solver].edges:
                    modes = solver.modes(energy, from_below)
                    found[solver] = modes._replace(edges=modes.edges | OPEN)

        for solver, modes in found.items():
            if modes.error > TOLERANCE:
                found[solver] = uncrossed(modes, window)
        return found
