"""The net number of chiral edge modes and the Z2 index, from the flow of the Wannier centres.

Both count the edge levels that cross an energy in the gap, upwards less downwards, as k moves. Each
such level takes one Wannier centre of the filled bands out through the boundary, or brings one in.
So the chiral modes are the turns that the polarisation makes (`wannier_centres.py`).

With time reversal, the centres at k = 0 and pi come in Kramers pairs. Counting each pair as twice
one phase fixes the polarisation there up to 4 pi, and not just 2 pi. The turns that it makes
between those two values then have a definite parity, which is the Z2 index.

Unsymmetrised Wannier functions break time reversal a little, and their remote bands break it more.
So each pair of levels may be split by a small part of the smallest gap, plus a tenth of its
distance from that gap. Such a pair cannot lie on both sides of the energy unless it is near to it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge
from .._common.matrices import dagger, hermitian_part, plus_identity
from .._common.solution import GOOD
from .._common.tolerances import NO_DIGIT
from .._lead.solver import LeadSolver
from .gapped_line import GappedLine, bands
from .wannier_centres import WannierCentres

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
#: The places in the gap from which the edge levels are looked at, until one is clear of them.
#: They are generic, since a level often lies right in the middle.
_TRIALS = 0.4812, 0.5219, 0.4467


def net_chiral_modes(solver_at: Callable[[NDArray], LeadSolver], energy: float) -> int:
    """Return the number of edge modes with ``dE/dk > 0``, less those with ``dE/dk < 0``.

    `solver_at` gives the half space at some momenta. The energy must lie in a gap at all of them.
    """
    line = GappedLine(solver_at, energy, "chiral_modes")
    if np.isinf(line.gap):  # No level can cross an energy above or below all the bands.
        return 0
    return _chirality(line.proved(WannierCentres(line).flow)[1])


def _chirality(polarisation: NDArray) -> int:
    return round((polarisation[-1] - polarisation[0]) / (2 * np.pi))


def z2_index(solver_at: Callable[[NDArray], LeadSolver], energy: float) -> int:
    """Return 0 or 1. The arguments are those of `net_chiral_modes`."""
    line = GappedLine(solver_at, energy, "z2_index")
    _check_bulk(line)
    if np.isinf(line.gap):
        return 0
    sampled_gap = line.gap
    centres = WannierCentres(line)
    k, polarisation = line.proved(centres.flow)
    if line.gap < sampled_gap:
        _check_bulk(line)
    for place in _TRIALS:
        if _check_edge(line, line.top + place * line.gap) > _CLEAR_OF_LEVELS * line.gap:
            break
    if chiral := _chirality(polarisation):
        raise _broken(f"its edge has chiral modes, {chiral} on balance")
    first, last = line.proved(lambda: [_sum_of_pairs(centres.at(x), x) for x in (0, np.pi)])
    moved = polarisation[-1] - polarisation[k == 0].item()
    return round((moved - (last - first)) / (2 * np.pi)) % 2


def _sum_of_pairs(phases: NDArray, k: float) -> float:
    """The sum of some ascending phases, on a branch whose cut passes through no Kramers pair."""
    for ordered in phases, np.r_[phases[1:], phases[0] + 2 * np.pi]:
        # The splittings of the two pairings add up to 2 pi. This one must have clearly less.
        if (ordered[1::2] - ordered[::2]).sum() < np.pi / 2:
            return ordered.sum()
    raise _broken(f"its Wannier centres at k = {k:.6g} do not come in Kramers pairs")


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


def _check_bulk(line: GappedLine) -> None:
    """Raise if the bulk bands lack time reversal."""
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


def _check_edge(line: GappedLine, energy: float) -> float:
    """Raise unless the edge levels at k = 0 and pi are in pairs. Return the nearest one's distance.

    Just off the axis, g^-1(E + i eta) = K + i eta N, where N >= 1 is the norm of the waves. So g^-1
    is about K + (e - E) N at a nearby energy e, and the roots e of its determinant estimate the
    levels. They are accurate near E, and under time reversal they are in pairs at any distance.
    """
    invariant = np.array([0, np.pi])
    blocks = line.blocks(invariant)
    # A smaller eta would leave N too few digits beside a pole.
    eta = max(0.03 * line.gap, 1e-5 * abs(blocks[:, : len(blocks[0]) // 2]).max())
    sigma = LeadSolver(blocks).solve(np.array([energy + 1j * eta]), "selfenergy")
    if not ((sigma.status == GOOD) & (sigma.error < NO_DIGIT)).all():
        raise ValueError(
            "The edge states cannot be checked, since rounding errors are as large as the gap. "
            "Widen the gap, or lower the largest terms of the Hamiltonian."
        )
    inverses = plus_identity(-enlarge(blocks)[:, 1] - sigma.values[:, 0], energy + 1j * eta)
    nearest = np.inf
    for k, inverse in zip(invariant, inverses, strict=True):
        norms, waves = np.linalg.eigh(hermitian_part(inverse / (1j * eta)))
        waves = waves / np.sqrt(np.maximum(norms, 1))
        shifts = np.linalg.eigvalsh(dagger(waves) @ hermitian_part(-inverse) @ waves)
        is_paired = _are_pairs(line, energy + shifts, _SPLITTING * _slack(line))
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
