"""Our results in the forms that kwant's solvers consume: modes and a self-energy.

kwant's solvers go wrong on some input that is right: on a band edge, on a flat band, and with a
very large self-energy. So they get the form that suits them best. A lead that is `in_system`, as
those of `attach_lead` and `replace_leads` are, also warns where even that will not do.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._chain.modes import Modes, selfenergy_of
from .._common.matrices import dagger, hermitian_part, plus_identity
from .._common.report import AccuracyWarning, emit
from .._common.solution import GOOD, NAN, SINGULAR, Solution
from .._common.tolerances import (
    CLEAR,
    DEVICE_GOAL,
    EPS,
    FAR_OFFSET,
    LARGE,
    SAFETY,
    SLOW_RATE,
    TOLERANCE,
    VISIBLE,
    WRONG,
)
from .._lead.channels import FOR_KWANT, Channels
from . import internals
from .availability import require_kwant
from .leads import EvaluatedLead

physics = require_kwant().physics
#: A *rate* is an eigenvalue of Gamma = i (Sigma - Sigma^H). Beside a band edge, one of this many
#: hoppings makes kwant.greens_function lose more than 1e-6.
_LARGEST_RATE = 1e3
#: Right on the edge, G of a clean device is 1 / kappa, and the loss is about EPS * rate / kappa.
_LARGEST_RATE_ON_EDGE = 30.0


class _StabilizedModes(physics.StabilizedModes):  # type: ignore[name-defined]
    """kwant's class, with our way from the modes to the self-energy.

    ``precalculate(what="all")`` takes the self-energy from here, and not from the lead.
    """

    def selfenergy(self) -> NDArray:
        sigma = selfenergy_of(self.vecs, self.vecslmbdainv, self.nmodes, self.sqrt_hop)
        if np.isnan(self.vecs).any():
            return NAN * sigma
        for complaint in _too_large(sigma, self.nmodes, np.inf, "this energy"):
            emit(complaint, AccuracyWarning)
        return _with_rounding_uncounted(sigma)


def kwant_modes(
    lead: EvaluatedLead, channels: Channels, energy: float, in_system: bool
) -> tuple[Any, Any]:
    """kwant's ``PropagatingModes`` and ``StabilizedModes``."""
    modes = channels(energy, FOR_KWANT)
    if in_system and not modes.count and modes.unexcused_error > WRONG:
        # Without channels, S has no element that could be NaN. It is right only beside a gap.
        sides = (channels(energy + sign * CLEAR * lead.hopping) for sign in (-1, 1))
        if all(side.count or side.unexcused_error > WRONG for side in sides):
            raise ValueError(" ".join(modes.doubts))
    propagating = physics.PropagatingModes(modes.wave_functions, modes.velocities, modes.momenta)
    propagating.block_nmodes = list(modes.counts)
    for pitfall in *modes.doubts, *(_pitfalls_of_modes(lead, modes, energy) if in_system else ()):
        emit(pitfall, AccuracyWarning)
    if len(modes.coupling) and not len(modes.after):
        # kwant's solvers misnumber the leads after one with no unknowns: add a decoupled one.
        coupling = np.zeros((len(modes.coupling), 1))
        return propagating, _StabilizedModes(np.zeros((1, 1)), np.ones((1, 1)), 0, coupling)
    after = modes.after
    before = modes.before
    coupling = modes.coupling
    # In joules or hertz, the lead's equations must be as large as the device's, or kwant's pivoting
    # loses digits. They read coupling^H psi = before c, with a coupling of about sqrt(hopping).
    # So multiply both sides by that root. The term coupling @ after stays as it is.
    root = abs(coupling).max(initial=0) or 1.0
    if not 1 / LARGE < root < LARGE:
        after = after / root
        before = before * root
        coupling = coupling * root
    if modes.unexcused_error > WRONG:
        # The incoming modes are the sources of kwant's equations. So S and the states become NaN,
        # while its solver does not fail, and a loop over energies goes on.
        after = np.where(np.arange(after.shape[1]) < modes.count, NAN, after)
    return propagating, _StabilizedModes(after, before, modes.count, coupling)


def _pitfalls_of_modes(lead: EvaluatedLead, modes: Modes, energy: float) -> Iterator[str]:
    """What one of kwant's solvers will get wrong, although the modes themselves are right."""
    is_beside_edge = modes.error > TOLERANCE and not (modes.edges or modes.doubts)
    if is_beside_edge and _is_barely_open(modes, lead.hopping):
        yield (
            f"The energy {energy!r} is so near to a band edge of the lead that rounding reflects "
            "the slowest channel. Put the energy on the edge, or move it further away."
        )
    # kwant's own leads refuse here, since each clean cell makes its linear system singular.
    if modes.count and lead.flat_bands.fit_in_a_cell(energy):
        yield (
            f"The lead has a flat band at energy {energy!r}, with a state in each cell. If the "
            "system has such cells too, kwant's solvers fail or go wrong. Use Device.smatrix, or "
            "move the energy."
        )


def _is_barely_open(modes: Modes, hopping: float) -> bool:
    """Whether a mode is so near to its band edge that rounding visibly changes its transmission.

    In a parabolic band, a mode of velocity v lies d = v dk / 4 from the edge in energy. Here dk is
    the distance in momentum to its outgoing partner, and the unit is the hopping.
    Rounding reflects the mode with the amplitude EPS / d, whose square is compared with VISIBLE.
    """
    incoming, outgoing = np.exp(1j * modes.momenta).reshape(2, -1)
    apart = abs(incoming[:, None] - outgoing).min(axis=1, initial=np.inf)
    speeds = abs(modes.velocities[: modes.count]) / hopping
    is_reflected = speeds * apart / 4 < EPS / VISIBLE**0.5
    # A fast mode with a partner that close lies beside a band crossing, and not beside an edge.
    # Beside an edge, a mode that rounding reflects is a hundred times slower than this.
    return bool((is_reflected & (speeds < 1e-4)).any())


def kwant_selfenergy(
    lead: EvaluatedLead,
    declared: Callable[[], tuple[Any, Any]],
    energy: float,
    exact: Solution,
    in_system: bool,
) -> NDArray | None:
    """A self-energy at a real energy, in a form that ``kwant.greens_function`` can use.

    That solver finds the channels in Sigma - Sigma^H, so the `exact` one must be rid of its noise.
    Where the noise cannot be told from a slow channel, and on a band edge, which would make a clean
    device singular, the self-energy is that of the modes. It is None if those are of no use.
    `declared` gives the arguments of `EvaluatedLead.channels`.
    """
    sigma = exact.values[0, 0]
    if not lead.solver.hermitian:
        return sigma
    is_sharp = exact.error.item() <= TOLERANCE  # A band edge makes the error larger than that.
    slowest = CLEAR
    if not (is_sharp or lead.solver.is_on_show or abs(energy) > FAR_OFFSET * lead.hopping):
        # So does a narrow gap, and there the modes are no sharper. Its open channels are all fast.
        is_sharp = exact.status.item() == GOOD and not exact.method.item() & SINGULAR
        slowest = SLOW_RATE
    size = abs(sigma).max(initial=0)
    # Beside a pole or a zero of Sigma, its noise is not in proportion to the rates.
    # That noise is EPS times the hopping, which is below the lower limit times TOLERANCE / 10.
    is_usual = 1e-4 * lead.hopping <= size <= LARGE * lead.hopping
    if is_sharp and np.array_equal(sigma, dagger(sigma)):  # It has no rates at all.
        return sigma
    if is_sharp and is_usual and not (in_system and lead.flat_bands.lie_at(energy)):
        if (clean := _without_noise(sigma, size, slowest)) is not None:
            return _with_rounding_uncounted(clean)
    if lead.solver.is_on_show:
        if in_system and exact.status[0, 0] == GOOD and not is_sharp:
            emit(
                f"The energy {energy!r} may lie on a band edge of the lead, where "
                f'kwant.greens_function goes wrong with method="{lead.solver.method}". Use "auto".',
                AccuracyWarning,
            )
        return sigma

    modes = lead.channels(*declared())[0].in_any_gauge(energy, FOR_KWANT)
    if in_system and modes.unexcused_error > WRONG:
        return None
    try:
        of_modes = modes.selfenergy()
    except np.linalg.LinAlgError:
        return sigma
    if in_system and (pitfalls := _pitfalls_of_selfenergy(lead, modes, of_modes, energy)):
        emit(" ".join(pitfalls), AccuracyWarning)
    # The modes treat an energy within a small window of an edge as lying on it, and the exact Sigma
    # does not. So a lead on its own gives theirs only if the two agree.
    is_as_good = abs(of_modes - sigma).max() <= max(exact.error[0, 0], TOLERANCE) * size
    is_used = (is_as_good or in_system) and modes.status == GOOD
    return _with_rounding_uncounted(of_modes) if is_used else sigma


def _without_noise(sigma: NDArray, size: float, slowest: float) -> NDArray | None:
    """Sigma with Gamma = K K^H, where K has just the open channels. None if one is too slow.

    Cholesky's factorisation with pivots finds them one by one, and stops where only noise is left.
    """
    gamma = 1j * (sigma - dagger(sigma))
    # Most self-energies are far better than the promise, and to drop such a rate keeps it.
    noise = TOLERANCE / 10 * size
    # LAPACK does not compare the first pivot with the noise.
    factor, order, count, _ = lapack.zpstrf(gamma, noise, lower=True)
    count *= bool(gamma.real.max() > noise)
    if count and abs(factor[count - 1, count - 1]) ** 2 < slowest * size:
        return None
    couplings = np.empty((len(sigma), count), complex)
    couplings[order - 1] = np.tril(factor[:, :count])
    return hermitian_part(sigma) - 0.5j * hermitian_part(couplings @ dagger(couplings))


def _with_rounding_uncounted(sigma: NDArray) -> NDArray:
    """Sigma with no closed channel's rate above kwant's threshold.

    Rounding Sigma's entries leaves rates of EPS |Sigma| with either sign. Where all the true rates
    are small, kwant would count those. So they are then lowered by that much.
    """
    least, reflecting = internals.counted_rates(sigma)
    rounding = 1e-6 * reflecting  # EPS |Sigma|
    return plus_identity(sigma, 0.5j * rounding) if 0 < least < SAFETY * rounding else sigma


def _pitfalls_of_selfenergy(
    lead: EvaluatedLead, modes: Modes, sigma: NDArray, energy: float
) -> list[str]:
    """What ``kwant.greens_function`` will get wrong with the self-energy of these modes."""
    # T = tr(Gamma G Gamma G^H) amplifies rounding where the rates and G are both large.
    # G can be large beside an edge, where an incoming and an outgoing root meet.
    incoming, outgoing = np.exp(1j * modes.momenta).reshape(2, -1)
    limit = np.inf
    if EPS * abs(sigma).max(initial=0) > DEVICE_GOAL * lead.hopping:
        limit = 0  # Beside a pole, the rounding of Sigma disturbs every open channel.
    elif modes.edges:
        limit = _LARGEST_RATE_ON_EDGE * lead.hopping
    elif (abs(incoming[:, None] - outgoing) < 1 / _LARGEST_RATE).any():
        limit = _LARGEST_RATE * lead.hopping
    pitfalls = [*modes.doubts, *_too_large(sigma, modes.count, limit, f"energy {energy!r}")]
    if modes.count and lead.flat_bands.lie_at(energy):
        pitfalls.append(
            f"The lead has a flat band at energy {energy!r}. If its states reach into the system, "
            "the Green's function is infinite, and the transmissions of kwant.greens_function are "
            "wrong. Use kwant.smatrix, or move the energy."
        )
    return pitfalls


def beside_divergence(
    lead: EvaluatedLead, declared: Callable[[], tuple[Any, Any]], energy: float
) -> NDArray | None:
    """A finite self-energy for kwant's solvers, where the exact one diverges on a band edge.

    It is that of the modes, in which the marginal wave decays slightly. The device's G is finite
    there as a rule. Other poles, and a result too large for kwant, get None.
    """
    if not lead.solver.hermitian or lead.solver.is_on_show:
        return None
    modes = lead.channels(*declared())[0](energy)
    if modes.doubts or not modes.edges:
        return None
    try:
        sigma = modes.selfenergy()
    except np.linalg.LinAlgError:
        return None
    limit = _LARGEST_RATE * lead.hopping
    # The marginal wave's decay keeps Sigma below hopping / decay. A larger one has a true pole.
    is_usable = abs(sigma).max() * FOR_KWANT.decay < lead.hopping
    is_usable &= not any(_too_large(sigma, modes.count, limit, ""))
    return _with_rounding_uncounted(sigma) if is_usable else None


def _too_large(sigma: NDArray, count: int, limit: float, where: str) -> Iterator[str]:
    """Yield a warning if kwant would not find `count` channels, or a rate is above the `limit`."""
    rates = np.linalg.eigvalsh(1j * (sigma - sigma.conj().T))
    counted = np.count_nonzero(rates > internals.counted_rates(sigma)[1])
    if counted != count or rates.max(initial=0) > limit:
        yield (
            f"At {where} the lead's self-energy is so large that the transmissions of "
            f"kwant.greens_function are unreliable. It finds {counted} of the {count} open "
            "channels. Use kwant.smatrix, or move the energy."
        )
