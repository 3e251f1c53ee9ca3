"""Modes in the gauge of declared discrete symmetries: the one job left to kwant's solver.

Users take topological invariants from the reflection matrix, and those depend on that gauge.
"""

from typing import Any

import numpy as np

from .._common.report import AccuracyWarning, emit
from .._common.solution import GOOD
from .._common.tolerances import CLEAR, DEGENERATE, TOLERANCE
from .._lead.solver import LeadSolver
from .availability import require_kwant
from .cells import Blocks
from .symmetries import Symmetries


def symmetric_modes(
    cell: Blocks, solver: LeadSolver, symmetries: Symmetries, energy: float
) -> tuple[Any, Any] | None:
    """kwant's modes, checked; None if its solver fails or they are of no use."""
    hopping, onsite = cell.in_kwants_order()
    shifted, hopping = onsite - energy * np.eye(len(onsite)), hopping[:, : cell.interface]
    try:
        modes = _by_kwant(shifted, hopping, symmetries, energy)
        sigma = _selfenergy(modes[1])
    except (ValueError, RuntimeError, IndexError, AssertionError):
        return None
    # The self-energy may vanish, so the hopping bounds its scale from below.
    scale = max(abs(hopping).max(), abs(sigma).max())
    leak = _leak(modes[1])
    if leak < DEGENERATE and _residual(sigma, shifted, hopping) < DEGENERATE * scale:
        return modes

    ours = solver.solve(np.array([energy], dtype=complex), "selfenergy")
    if ours.status[0, 0] != GOOD:  # at a pole, there is nothing to compare
        return modes if leak < CLEAR else None
    rows = cell.rows[: cell.interface]
    error = abs(sigma - ours.values[0, 0][rows[:, None], rows]).max() / scale
    error = np.maximum(error, leak)
    if error <= max(TOLERANCE, 10 * ours.error[0, 0]):
        return modes
    if not (error < CLEAR and modes[1].nmodes):
        return None
    emit(
        f"The modes at energy {energy!r} have a relative error of {error:.1e}. They come from "
        "kwant's solver, because the lead declares a discrete symmetry. If you do not need its "
        "gauge, leave it undeclared.",
        AccuracyWarning,
    )
    return modes


def _by_kwant(
    shifted: np.ndarray, hopping: np.ndarray, symmetries: Symmetries, energy: float
) -> tuple[Any, Any]:
    # kwant's thresholds are absolute. Ordinary units are left alone, to keep its very phases.
    largest = abs(hopping).max()
    root = 1.0 if 1e-3 < largest < 1e3 else 2.0 ** round(np.log2(largest) / 2)
    propagating, stabilized = require_kwant().physics.modes(
        shifted / root**2,
        hopping / root**2,
        projectors=symmetries.projectors,
        **symmetries.at(energy),
    )
    propagating.wave_functions = propagating.wave_functions / root
    propagating.velocities = propagating.velocities * root**2
    stabilized.sqrt_hop = stabilized.sqrt_hop * root
    return propagating, stabilized


def _outgoing(stabilized: Any) -> tuple[np.ndarray, np.ndarray]:
    return stabilized.vecslmbdainv[:, stabilized.nmodes :], stabilized.vecs[:, stabilized.nmodes :]


def _selfenergy(stabilized: Any) -> np.ndarray:
    """As ``stabilized.selfenergy()``, but NaN at a pole, with neither warning nor error."""
    (before, after), coupling = _outgoing(stabilized), stabilized.sqrt_hop
    if before.shape[0] != before.shape[1]:
        raise ValueError("Some modes are missing.")
    try:
        return coupling @ after @ np.linalg.solve(before, coupling.conj().T)
    except np.linalg.LinAlgError:
        return np.full((len(coupling),) * 2, np.nan)


def _leak(stabilized: Any) -> float:
    """How far the currents are from -1 coming in, 1 going out, and zero for all else."""
    before, after, count = stabilized.vecslmbdainv, stabilized.vecs, stabilized.nmodes
    flow = 1j * before.conj().T @ after
    expected = np.repeat([-1, 1, 0], [count, count, len(flow) - 2 * count])
    return abs(flow + flow.conj().T - np.diag(expected)).max()


def _residual(sigma: np.ndarray, shifted: np.ndarray, hopping: np.ndarray) -> float:
    """The largest error in Dyson's equation; `shifted` is h - E."""
    dressed = shifted.copy()
    dressed[: len(sigma), : len(sigma)] += sigma
    try:
        return abs(sigma + hopping.conj().T @ np.linalg.solve(dressed, hopping)).max()
    except np.linalg.LinAlgError:
        return np.inf
