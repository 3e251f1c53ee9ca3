"""The Z2 index of an insulator with time reversal, from the edge's crossings in half the zone.

At k = 0 and pi the levels come in Kramers pairs. So the number of times that they cross a line in
the gap between those two momenta has the same parity for every such line, and that is the index.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._chain.bands import Bands
from .._common.tolerances import ASYMMETRY, NO_DIGIT
from .._lead.solver import LeadSolver
from .bound_states import find
from .chiral import LINES, GappedLine, Sample, spectral_flow

_MOMENTA = np.pi * np.arange(-18, 19) / 18


def z2_index(solver_at: Callable[[NDArray], LeadSolver], energy: float) -> int:
    """Return 0 or 1. `solver_at` gives the half space at some momenta."""
    line = GappedLine(solver_at, energy, "z2_index")
    coarse = line.at(_MOMENTA)
    zero, pi = coarse[len(coarse) // 2], coarse[-1]
    slack = _check_bulk(line, zero, pi)
    samples = line.refined(coarse)
    if not samples:
        return 0
    places = np.concatenate([_edge_levels(sample, NO_DIGIT * slack) for sample in (zero, pi)])
    # The line must not pass between the two levels of a pair that is split a little.
    lines = sorted(LINES, key=lambda x: bool((np.abs(places - x) < NO_DIGIT**2).any()))
    forward = spectral_flow([sample for sample in samples if sample.k >= 0], lines)
    backward = spectral_flow([sample for sample in samples if sample.k <= 0], lines)
    if forward + backward:
        raise _broken(f"its edge has chiral modes, {forward + backward} on balance")
    return forward % 2


def _broken(reason: str) -> ValueError:
    return ValueError(
        f"z2_index needs time-reversal symmetry with spin 1/2, but this model has none: {reason}. "
        "Remove any magnetic terms, and include the spin. Without the symmetry, use chiral_modes."
    )


def _check_bulk(line: GappedLine, *invariant: Sample) -> float:
    """Refuse bands that time reversal forbids. Return the asymmetry that is taken for none."""
    bands = [Bands(sample.blocks).samples for sample in invariant]
    gap = min(sample.bottom - sample.top for sample in invariant)
    slack = max(min(ASYMMETRY * np.ptp(bands), NO_DIGIT * gap), line.floor)
    for sample, levels in zip(invariant, bands, strict=True):
        pairs = levels[:: len(levels) // 2]  # where the momentum across the edge is 0 or pi
        if pairs.shape[1] % 2 or (pairs[:, 1::2] - pairs[:, ::2]).max() > NO_DIGIT * slack:
            raise _broken(f"its bands at k = {sample.k:.6g} do not come in Kramers pairs")
    for k in 0.0, 0.7, 2.3, np.pi:
        here, opposite = (Bands(sample.blocks).samples for sample in line.at(np.array([k, -k])))
        if np.abs(here - opposite[-np.arange(len(here))]).max() > slack:
            raise _broken(f"its bands at k = {k:.6g} differ from those at the opposite momentum")
    return float(slack)


def _edge_levels(sample: Sample, splitting: float) -> NDArray:
    """Refuse edge levels that are not in pairs. Return their places in the gap, from 0 to 1."""
    low, high = sample.top + splitting, sample.bottom - splitting
    levels = find(LeadSolver(sample.blocks), None, (low, high)).energies
    # The partner of a level at the end of the window may lie outside it.
    ends = np.r_[low, levels, high]
    inner = np.split(ends, np.flatnonzero(np.diff(ends) > splitting) + 1)[1:-1]
    if any(len(group) % 2 for group in inner):
        raise _broken(f"its edge states at k = {sample.k:.6g} do not come in Kramers pairs")
    return (levels - sample.top) / (sample.bottom - sample.top)
