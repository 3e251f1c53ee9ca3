"""The net number of chiral edge modes and the Z2 index, from the boundary function at one energy.

Both count the edge levels that cross an energy in the gap, upwards less downwards, as k moves. Such
a level is a pole of the self-energy Sigma(k). A phase that is sampled and unwrapped can miss a
narrow pole, so the poles are counted. Join the half space at k to the other half at a fixed k0,

    G^-1 = -(A(k) + Sigma(k) + Sigma_other(k0)),        A = h - E,

where G is the Green's function of the cell at the joint. While ``|H(k) - H(k0)|`` is smaller than
the distance from the energy to the bands, G has no pole (`gapped_line.py` finds such steps). So an
eigenvalue of the Hermitian G^-1 changes its sign only by going through infinity, as Sigma does.
A level that rises through the energy leaves one negative eigenvalue fewer.

Every energy in the gap gives the same count, so it is taken at a *trial energy* near the middle.
As in `GappedLine`, those are measured from the user's energy.

With time reversal, the levels at k = 0 and pi come in Kramers pairs. So the number of crossings
between those two momenta has the same parity for every energy in the gap, and that is the Z2 index.

Unsymmetrised Wannier functions break time reversal a little, and their remote bands break it more.
So each pair of levels may be split by a small part of the smallest gap, plus a tenth of its
distance from that gap. Such a pair cannot lie on both sides of the energy unless it is near to it.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge, mirror_order
from .._common.matrices import dagger, frobenius, hermitian_part, largest, plus_identity
from .._common.solution import GOOD
from .._common.sweep import batches
from .._common.tolerances import NO_DIGIT, ROUNDING, SAFETY
from .._lead.solver import LeadSolver
from .gapped_line import GappedLine, Steps, bands

#: At the gap, the bands at k and -k may differ by the first part of the spectrum's width, as those
#: of Wannier fits do, or by the second of the gap if that is less, which cannot change the index.
_ASYMMETRY, _ASYMMETRY_IN_GAP = 1e-3, 0.1
#: A Kramers pair may be split by this part of that, since a weak magnetic term shows there first.
_SPLITTING = 0.1
#: They may differ further by this part of their distance from the gap.
_REMOTE_ASYMMETRY = 0.1
#: An energy that lies this part of the gap from every edge level is not within a split pair,
#: whose levels are at most 1% of the gap apart.
_CLEAR_OF_LEVELS = 0.015
#: In a gap, Sigma is better than this. What its error has beyond that belongs to a pole.
_REGULAR_ERROR = 1e-12


def net_chiral_modes(solver_at: Callable[[NDArray], LeadSolver], energy: float) -> int:
    """Return the number of edge modes with ``dE/dk > 0``, less those with ``dE/dk < 0``.

    `solver_at` gives the half space at some momenta. The energy must lie in a gap at all of them.
    """
    line = GappedLine(solver_at, energy, "chiral_modes")
    if np.isinf(line.gap):  # No level can cross an energy above or below all the bands.
        return 0
    steps = line.steps()
    crossings, is_certain = _crossings(line, steps, line.trials)
    if not is_certain:
        raise _uncertain()
    return int(crossings.sum())


def z2_index(solver_at: Callable[[NDArray], LeadSolver], energy: float) -> int:
    """Return 0 or 1. The arguments are those of `net_chiral_modes`."""
    line = GappedLine(solver_at, energy, "z2_index")
    _check_bulk(line)
    if np.isinf(line.gap):
        return 0
    sampled_gap = line.gap
    steps = line.steps()  # This may find that the gap is narrower, which calls for a new check.
    slack = _check_bulk(line) if line.gap < sampled_gap else _slack(line)

    def clear_trials() -> Iterator[float]:
        """Those that do not pass between the two levels of a pair that is split a little."""
        distances = {}
        for trial in line.trials.tolist():
            distances[trial] = _check_edge(line, trial, _SPLITTING * slack)
            if distances[trial] > _CLEAR_OF_LEVELS * line.gap:
                yield trial
        yield max(distances, key=distances.__getitem__)

    crossings, is_certain = _crossings(line, steps, clear_trials())
    if not is_certain:
        raise _uncertain()
    if crossings.sum():  # With time reversal the flows over the two halves of the zone cancel.
        raise _broken(f"its edge has chiral modes, {crossings.sum()} on balance")
    return int(crossings[steps.middles > 0].sum() % 2)


def _crossings(line: GappedLine, steps: Steps, trials: Iterable[float]) -> tuple[NDArray, bool]:
    """Return each step's net number of levels that rise through an energy, and if that is certain.

    The first of the `trials` is used at which no level lies too near to the end of a step.
    """
    size = math.prod(line.shape) * line.shape[0]
    for trial in trials:
        counted = [_count(line, steps, run, trial) for run in batches(len(steps.middles), size)]
        counts, is_certain = zip(*counted, strict=True)
        if all(is_certain):
            break
    return np.concatenate(counts), all(is_certain)


def _uncertain() -> ValueError:
    return ValueError(
        "The edge modes cannot be counted, since rounding errors are as large as the gap. Widen "
        "the gap, or lower the largest terms of the Hamiltonian."
    )


def _count(line: GappedLine, steps: Steps, run: range, energy: float) -> tuple[NDArray, bool]:
    """Return the crossings in a `run` of the steps, and whether they are certain."""
    own, own_noise = _inverse_green(line.blocks(steps.ends[run.start : run.stop + 1]), energy)
    other, other_noise = _selfenergy(line.blocks(steps.middles[run])[:, ::-1], energy)
    order = mirror_order(line.shape[0] // 2, line.shape[1])
    other = other[:, order[:, None], order]

    negative = []
    is_certain = True
    for end in np.s_[:-1], np.s_[1:]:
        values = np.linalg.eigvalsh(own[end] - other)
        is_certain &= bool((abs(values).min(axis=1) > own_noise[end] + other_noise).all())
        negative.append((values < 0).sum(axis=1))
    return negative[0] - negative[1], is_certain


def _selfenergy(blocks: NDArray, energy: complex) -> tuple[NDArray, NDArray]:
    """Return Sigma of each set of blocks, and how far its errors can move a small eigenvalue.

    Beside a pole the error is mostly that of one large eigenvalue, and so changes no sign.
    """
    found = LeadSolver(blocks).solve(np.array([energy]), "selfenergy").reshaped(len(blocks))
    sigma = np.nan_to_num(found.values)
    noise = SAFETY * frobenius(sigma) * np.clip(found.error, ROUNDING, _REGULAR_ERROR)
    return sigma, np.where((found.status == GOOD) & (found.error < NO_DIGIT), noise, np.inf)


def _inverse_green(blocks: NDArray, energy: complex) -> tuple[NDArray, NDArray]:
    """The same for the half space's g^-1 = E - h - Sigma."""
    sigma, noise = _selfenergy(blocks, energy)
    cells = enlarge(blocks)[:, 1]
    return plus_identity(-cells - sigma, energy), noise + ROUNDING * largest(cells)


def _broken(reason: str) -> ValueError:
    return ValueError(
        f"z2_index needs time-reversal symmetry with spin 1/2, but this model has none: {reason}. "
        "Remove any magnetic terms, and include the spin. Without the symmetry, use chiral_modes."
    )


def _slack(line: GappedLine) -> float:
    """The difference in energy between k and -k that counts as symmetric, at the gap."""
    q = np.linspace(0, 2 * np.pi, 8, endpoint=False)  # The width is needed only roughly.
    width = np.ptp(bands(line.blocks(np.array([0, np.pi]))[:, None], q))
    return max(min(_ASYMMETRY * width, _ASYMMETRY_IN_GAP * line.gap), line.floor)


def _differ(line: GappedLine, first: NDArray, second: NDArray, slack: float) -> bool:
    """Whether two arrays of levels differ by more than time reversal may be broken.

    The gap runs from the `top` of the filled bands up to the `bottom` of the others.
    """
    beyond = np.maximum(
        line.top - np.maximum(first, second), np.minimum(first, second) - line.bottom
    )
    return bool((abs(first - second) > slack + _REMOTE_ASYMMETRY * np.maximum(beyond, 0)).any())


def _are_pairs(line: GappedLine, levels: NDArray, splitting: float) -> bool:
    """Whether ascending levels, along the last axis, come in Kramers pairs."""
    is_odd = levels.shape[-1] % 2
    return not (is_odd or _differ(line, levels[..., ::2], levels[..., 1::2], splitting))


def _check_bulk(line: GappedLine) -> float:
    """Raise if the bulk bands lack time reversal. Return the `_slack`."""
    slack = _slack(line)
    invariant = np.array([0, np.pi])
    for k, blocks in zip(invariant, line.blocks(invariant), strict=True):
        if not _are_pairs(line, bands(blocks, invariant), _SPLITTING * slack):
            raise _broken(f"its bands at k = {k:.6g} do not come in Kramers pairs")
    # Time reversal reverses both momenta. The places of the gap's ends are among those tried,
    # besides a coarse grid of q and two generic k.
    q = np.r_[np.linspace(0, 2 * np.pi, 12, endpoint=False), line.places[:, 1]]
    for k in 0.7, 2.3, *invariant, *line.places[:, 0]:
        here, opposite = line.blocks(np.array([k, -k]))
        if _differ(line, bands(here, q), bands(opposite, -q), slack):
            raise _broken(f"its bands at k = {k:.6g} differ from those at the opposite momentum")
    return slack


def _check_edge(line: GappedLine, energy: float, splitting: float) -> float:
    """Raise unless the edge levels at k = 0 and pi are in pairs. Return the nearest one's distance.

    Just off the axis, g^-1(E + i eta) = K + i eta N, where N >= 1 is the norm of the waves. So g^-1
    is about K + (e - E) N at a nearby energy e, and the roots e of its determinant estimate the
    levels. They are accurate near E, and under time reversal they are in pairs at any distance.
    """
    invariant = np.array([0, np.pi])
    blocks = line.blocks(invariant)
    # A smaller eta would leave N too few digits beside a pole.
    eta = max(0.03 * line.gap, 1e-5 * abs(blocks[:, : len(blocks[0]) // 2]).max())
    inverses, noise = _inverse_green(blocks, energy + 1j * eta)
    if not np.isfinite(noise).all():
        raise _uncertain()
    nearest = np.inf
    for k, inverse in zip(invariant, inverses, strict=True):
        norms, waves = np.linalg.eigh(hermitian_part(inverse / (1j * eta)))
        waves = waves / np.sqrt(np.maximum(norms, 1))
        shifts = np.linalg.eigvalsh(dagger(waves) @ hermitian_part(-inverse) @ waves)
        is_paired = _are_pairs(line, energy + shifts, splitting)
        if is_paired and abs(shifts).min() > _CLEAR_OF_LEVELS * line.gap:
            # Through Sigma, a level e also makes a pole of g^-1: K = -w / (E - e), N = dK / dE.
            # That adds the estimate 2E - e, so two levels on opposite sides of E can pass for
            # pairs. But then K's own eigenvalues are not in pairs: of one sign, and within a factor
            # of four.
            first, second = np.linalg.eigvalsh(hermitian_part(inverse)).reshape(-1, 2).T
            is_paired = bool((abs(first - second) < 0.6 * abs(first + second)).all())
        if not is_paired:
            raise _broken(f"its edge states at k = {k:.6g} do not come in Kramers pairs")
        nearest = min(nearest, abs(shifts).min())
    return nearest
