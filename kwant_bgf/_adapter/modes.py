"""A lead's channels in the form that kwant's solvers consume: as modes, or as a self-energy."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._common.report import AccuracyWarning, emit
from .._common.solution import POLE, Solution
from .._common.tolerances import LARGE, TOLERANCE
from .._lead.channels import Open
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


def kwant_selfenergy(
    lead: EvaluatedLead, declared: Callable[[], tuple[Any, Any]], energy: float, exact: Solution
) -> np.ndarray | None:
    """What ``kwant.greens_function`` needs in place of the `exact` self-energy, or else None.

    That is the self-energy of the modes, wherever the energy may be on a band edge, or kwant may
    miscount the channels. `declared` gives the arguments of `EvaluatedLead.channels`.
    """
    if not (lead.solver.hermitian and lead.solver.method in ("auto", "schur")):
        return None
    pole, size = exact.status[0, 0] == POLE, abs(exact.values).max(initial=0)
    flat = lead.is_on_flat_band(energy)
    usual = lead.hopping / LARGE**2 <= size <= lead.hopping * LARGE
    if usual and exact.error[0, 0] <= TOLERANCE and not flat:
        return None
    found = lead.channels(*declared())[0](energy)
    try:
        sigma = found.modes.selfenergy()
    except np.linalg.LinAlgError:
        return None
    doubts = [*found.doubts, *_too_large(sigma, found, lead.hopping, energy)]
    if flat and found.modes.count:
        doubts.append(
            f"The lead has a flat band at energy {energy!r}. If its states reach into the system, "
            "the Green's function is infinite, and the transmissions of kwant.greens_function are "
            "wrong. Use kwant.smatrix, or move the energy."
        )
    if pole and (doubts or not found.moved):
        return None
    if doubts:
        emit(" ".join(doubts), AccuracyWarning)
    return sigma


def _too_large(sigma: np.ndarray, found: Open, hopping: float, energy: float) -> Iterator[str]:
    """The complaint, if there is one, about a self-energy close to a pole."""
    rates = np.linalg.eigvalsh(1j * (sigma - sigma.conj().T))
    counted = np.count_nonzero(rates > internals.least_counted_rate(sigma))
    # Beside an edge G is as large as the rate, and a transmission takes two factors of each.
    swamped = found.moved and rates.max(initial=0) > LARGE**2 * hopping
    if swamped or counted != found.modes.count:
        yield (
            f"At energy {energy!r} the lead's self-energy is so large that the transmissions of "
            f"kwant.greens_function are unreliable. It finds {counted} of the {found.modes.count} "
            "open channels. Use kwant.smatrix, or move the energy."
        )
