"""A lead's channels in the form that kwant's solvers consume: as modes, or as a self-energy."""

from typing import Any

import numpy as np

from .._common.report import AccuracyWarning, emit
from .._common.solution import Solution
from .._common.tolerances import LARGE, TOLERANCE
from .._lead.channels import Channels, Open
from . import internals
from .availability import require_kwant
from .leads import EvaluatedLead

physics = require_kwant().physics


def kwant_modes(found: Open) -> tuple[Any, Any]:
    """kwant's ``PropagatingModes`` and ``StabilizedModes``."""
    modes = found.modes
    for doubt in found.doubts:
        emit(doubt, AccuracyWarning)
    propagating = physics.PropagatingModes(modes.wave_functions, modes.velocities, modes.momenta)
    propagating.block_nmodes = found.counts
    if len(modes.coupling) and not len(modes.after):
        # kwant's solvers misnumber the leads after one with no unknowns: add a decoupled one.
        coupling = np.zeros((len(modes.coupling), 1))
        return propagating, physics.StabilizedModes(np.zeros((1, 1)), np.ones((1, 1)), 0, coupling)
    stabilized = physics.StabilizedModes(modes.after, modes.before, modes.count, modes.coupling)
    return propagating, stabilized


def needs_modes(lead: EvaluatedLead, solution: Solution) -> bool:
    """Whether a real energy may be on a band edge, or Sigma so large as to hide channels."""
    if not (lead.solver.hermitian and lead.solver.method in ("auto", "schur")):
        return False
    size = abs(solution.values).max(initial=0)
    return not (solution.error[0, 0] <= TOLERANCE and size <= LARGE * lead.hopping)


def kwant_selfenergy(channels: Channels, energy: float, pole: bool) -> np.ndarray | None:
    """The self-energy of the channels, with a warning if kwant would not find them all in it.

    None at a `pole`, unless that is an ordinary band edge, beside which the self-energy is finite.
    """
    found = channels(energy)
    if pole and (found.doubts or not found.moved):
        return None
    try:
        sigma, doubts = found.modes.selfenergy(), list(found.doubts)
    except np.linalg.LinAlgError:
        return None
    counted = internals.counted_channels(sigma)
    if counted != found.modes.count:
        doubts.append(
            f"At energy {energy!r} the lead has {found.modes.count} open channels, but its "
            f"self-energy is so large beside their rates that kwant.greens_function counts "
            f"{counted}. Use kwant.smatrix, or move the energy."
        )
    if doubts:
        emit(" ".join(doubts), AccuracyWarning)
    return sigma
