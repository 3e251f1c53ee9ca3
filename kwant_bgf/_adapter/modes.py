"""A lead's channels in the form that kwant's solvers consume: as modes, or as a self-energy."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._chain.modes import selfenergy_of
from .._common.report import AccuracyWarning, emit
from .._common.solution import GOOD, POLE, Solution
from .._common.tolerances import LARGE, NEAR_CIRCLE, TOLERANCE
from .._lead.channels import Open
from . import internals
from .availability import require_kwant
from .leads import EvaluatedLead

physics = require_kwant().physics


class _StabilizedModes(physics.StabilizedModes):  # type: ignore[name-defined]
    """``precalculate(what="all")`` takes the self-energy from here, and not from the lead."""

    def selfenergy(self) -> np.ndarray:
        sigma = selfenergy_of(self.vecs, self.vecslmbdainv, self.nmodes, self.sqrt_hop)
        for complaint in _too_large(sigma, self.nmodes, np.inf, "this energy"):
            emit(complaint, AccuracyWarning)
        return sigma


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
        return propagating, _StabilizedModes(np.zeros((1, 1)), np.ones((1, 1)), 0, coupling)
    after, before, coupling = modes.after, modes.before, modes.coupling
    # In joules or hertz, the lead's equations must be as large as the device's, or kwant's pivoting
    # loses digits. The coupling is about the root of the hopping, and the scale of a row is free.
    root = abs(coupling).max(initial=0) or 1.0
    if not 1 / LARGE < root < LARGE:
        after, before, coupling = after / root, before * root, coupling * root
    return propagating, _StabilizedModes(after, before, modes.count, coupling)


def warn_of_confined_states(lead: EvaluatedLead, energy: float) -> None:
    """Where kwant's own leads refuse, since each clean cell makes its linear system singular."""
    if lead.flat_bands.fit_in_a_cell(energy):
        emit(
            f"The lead has a flat band at energy {energy!r}, with a state in each cell. If the "
            "system has such cells too, kwant's solvers fail or go wrong. Move the energy.",
            AccuracyWarning,
        )


def kwant_selfenergy(
    lead: EvaluatedLead, declared: Callable[[], tuple[Any, Any]], energy: float, exact: Solution
) -> np.ndarray | None:
    """What ``kwant.greens_function`` needs in place of the `exact` self-energy, or else None.

    That is the self-energy of the modes, wherever the energy may be on a band edge, or kwant may
    miscount the channels. `declared` gives the arguments of `EvaluatedLead.channels`.
    """
    if not lead.solver.hermitian:
        return None
    if lead.solver.method in ("fla", "recursive"):  # These find no modes at such points.
        if exact.status[0, 0] == GOOD and exact.error[0, 0] > TOLERANCE:
            emit(
                f"The energy {energy!r} may lie on a band edge of the lead, where "
                f'kwant.greens_function goes wrong with method="{lead.solver.method}". Use "auto".',
                AccuracyWarning,
            )
        return None
    pole, size = exact.status[0, 0] == POLE, abs(exact.values).max(initial=0)
    flat = lead.flat_bands.lie_at(energy)
    usual = lead.hopping / LARGE**2 <= size <= lead.hopping * LARGE
    if usual and exact.error[0, 0] <= TOLERANCE and not flat:
        return None
    found = lead.channels(*declared())[0](energy)
    try:
        sigma = found.modes.selfenergy()
    except np.linalg.LinAlgError:
        return None
    # Beside an edge, where two roots meet, G is as large as a rate, and T has two of each.
    incoming, outgoing = np.exp(1j * found.modes.momenta).reshape(2, -1)
    near_edge = found.moved or (abs(incoming[:, None] - outgoing) < NEAR_CIRCLE).any()
    limit = LARGE**2 * lead.hopping if near_edge else np.inf
    doubts = [*found.doubts, *_too_large(sigma, found.modes.count, limit, f"energy {energy!r}")]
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


def _too_large(sigma: np.ndarray, count: int, limit: float, where: str) -> Iterator[str]:
    """The complaint, if kwant would not find `count` channels or their rates pass the `limit`."""
    rates = np.linalg.eigvalsh(1j * (sigma - sigma.conj().T))
    counted = np.count_nonzero(rates > internals.least_counted_rate(sigma))
    if counted != count or rates.max(initial=0) > limit:
        yield (
            f"At {where} the lead's self-energy is so large that the transmissions of "
            f"kwant.greens_function are unreliable. It finds {counted} of the {count} open "
            "channels. Use kwant.smatrix, or move the energy."
        )
