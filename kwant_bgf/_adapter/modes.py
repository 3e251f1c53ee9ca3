"""The solver's modes in the form that kwant's solvers consume."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._core.blocks import enlarge
from .._core.report import AccuracyWarning, emit
from .._core.solution import GOOD, TOLERANCE
from .._core.solver import Solver
from .availability import require_kwant
from .cells import ROUNDING, Blocks
from .symmetries import Symmetries, validate

physics = require_kwant().physics

# Beyond this relative error, symmetric modes are worth less than right ones in another gauge.
_UNUSABLE = 1e-6


class _Sector(NamedTuple):
    """A block of the conservation law. `basis` maps its enlarged cell into kwant's cell."""

    solver: Solver
    basis: np.ndarray


class ModeSolver:
    """The modes of one evaluated Hermitian lead, at any real energy.

    Parameters
    ----------
    cell : Blocks
    solver : Solver
        The solver of ``cell.blocks``.
    declared : kwant.physics.DiscreteSymmetry or None
    """

    def __init__(self, cell: Blocks, solver: Solver, declared: Any) -> None:
        self._cell, self._solver = cell, solver
        self._symmetries = Symmetries(None, {}, [])
        self._sectors: list[_Sector] = []
        if declared is not None:
            self._hopping, self._onsite = enlarge(cell.blocks)[:2, cell.rows[:, None], cell.rows]
            self._symmetries = validate(declared, self._onsite, self._hopping)
        if self._symmetries.projectors is not None:
            self._sectors = _sectors(cell, self._symmetries.projectors, solver.method)

    def __call__(self, energy: float) -> tuple[Any, Any]:
        for name in self._symmetries.broken:
            # kwant's wording, so that a filter set for its warning catches this one.
            emit(
                f"Hamiltonian breaks {name}, ignoring the symmetry in the computation.", UserWarning
            )
        if self._symmetries.discrete and self._symmetries.at(energy) and self._hopping.any():
            modes = self._in_symmetric_gauge(energy)
            if modes is not None:
                return modes

        if self._sectors:
            solved = {s: s.modes(energy) for s in {sector.solver for sector in self._sectors}}
            parts = [solved[sector.solver] for sector in self._sectors]
            propagating, stabilized = _joined(parts, self._sectors, self._cell.interface)
        else:
            parts = [self._solver.modes(energy)]
            propagating, stabilized = _single(parts[0], self._cell)
        propagating.block_nmodes = [part.count for part in parts]
        for part in parts:
            if part.status != GOOD:
                _warn_inaccurate(
                    energy, part.error, "Move the energy slightly, or try method='auto'."
                )
                break
        if not len(stabilized.vecs):
            # kwant's solvers misnumber the leads after one with no unknowns: add a decoupled one.
            coupling = np.zeros((self._cell.interface, 1))
            stabilized = physics.StabilizedModes(np.zeros((1, 1)), np.ones((1, 1)), 0, coupling)
        return propagating, stabilized

    def _in_symmetric_gauge(self, energy: float) -> tuple[Any, Any] | None:
        """kwant's modes, whose gauge invariants rely on, if our self-energy bears them out."""
        try:
            modes = self._kwant_modes(energy)
            error = self._deviation(modes[1], energy)
        except (ValueError, RuntimeError, IndexError, AssertionError):
            error = np.inf
        if not error < _UNUSABLE:
            emit(
                f"kwant's mode solver fails at energy {energy!r}, so the modes there are not in "
                "the gauge of the declared discrete symmetries. Transmissions are unaffected. For "
                "a topological invariant, move the energy or the parameters slightly.",
                AccuracyWarning,
            )
            return None
        if error:
            _warn_inaccurate(energy, error, "Without declared discrete symmetries they are exact.")
        return modes

    def _kwant_modes(self, energy: float) -> tuple[Any, Any]:
        # kwant's thresholds are absolute. Ordinary units are left alone, to keep its very phases.
        largest = abs(self._hopping).max()
        root = 1.0 if 1e-3 < largest < 1e3 else 2.0 ** round(np.log2(largest) / 2)
        propagating, stabilized = physics.modes(
            (self._onsite - energy * np.eye(len(self._onsite))) / root**2,
            self._hopping[:, : self._cell.interface] / root**2,
            projectors=self._symmetries.projectors,
            **self._symmetries.at(energy),
        )
        propagating.wave_functions = propagating.wave_functions / root
        propagating.velocities = propagating.velocities * root**2
        stabilized.sqrt_hop = stabilized.sqrt_hop * root
        return propagating, stabilized

    def _deviation(self, stabilized: Any, energy: float) -> float:
        """The relative error of the modes' self-energy; zero if none can be established."""
        ours = self._solver.solve(np.array([energy], dtype=complex), "selfenergy")
        if ours.status[0, 0] != GOOD:
            return 0.0
        rows = self._cell.rows[: self._cell.interface]
        expected = ours.values[0, 0][rows[:, None], rows]
        outgoing, coupling = slice(stabilized.nmodes, None), stabilized.sqrt_hop
        amplitudes = np.linalg.solve(stabilized.vecslmbdainv[:, outgoing], coupling.conj().T)
        found = coupling @ stabilized.vecs[:, outgoing] @ amplitudes
        # The self-energy may vanish, so the hopping bounds its scale from below.
        scale = max(abs(expected).max(), abs(self._hopping).max())
        error = float(abs(found - expected).max() / scale)
        return 0.0 if error <= max(TOLERANCE, 10 * ours.error[0, 0]) else error


def _warn_inaccurate(energy: float, error: float, remedy: str) -> None:
    emit(
        f"The lead's modes at energy {energy!r} may be inaccurate: the estimated relative error "
        f"is {error:.1e}. {remedy}",
        AccuracyWarning,
    )


def _single(modes: Any, cell: Blocks) -> tuple[Any, Any]:
    wave_functions = modes.wave_functions.take(cell.rows, axis=0)
    coupling = modes.coupling.take(cell.rows[: cell.interface], axis=0)
    return (
        physics.PropagatingModes(wave_functions, modes.velocities, modes.momenta),
        physics.StabilizedModes(modes.after, modes.before, modes.count, coupling),
    )


def _joined(parts: list[Any], sectors: list[_Sector], interface: int) -> tuple[Any, Any]:
    """Join the sectors' modes: incoming, outgoing, then evanescent, each by sector."""
    counts = [part.count for part in parts]
    bases = [sector.basis for sector in sectors]

    def by_kind(widths: Sequence[int]) -> np.ndarray:
        kinds = [
            np.repeat([0, 1, 2], [p, p, w - 2 * p]) for p, w in zip(counts, widths, strict=True)
        ]
        return np.argsort(np.concatenate(kinds), kind="stable")

    moving = by_kind([2 * count for count in counts])
    every = by_kind([part.after.shape[1] for part in parts])
    pairs = list(zip(bases, parts, strict=True))
    propagating = physics.PropagatingModes(
        np.hstack([basis @ part.wave_functions for basis, part in pairs])[:, moving],
        np.concatenate([part.velocities for part in parts])[moving],
        np.concatenate([part.momenta for part in parts])[moving],
    )
    stabilized = physics.StabilizedModes(
        scipy.linalg.block_diag(*(part.after for part in parts))[:, every],
        scipy.linalg.block_diag(*(part.before for part in parts))[:, every],
        sum(counts),
        np.hstack([basis[:interface] @ part.coupling for basis, part in pairs]),
    )
    return propagating, stabilized


def _sectors(cell: Blocks, projectors: list[Any], method: str) -> list[_Sector]:
    """Project the blocks. Equal sectors share a solver, which gives them equal modes."""
    order = np.argsort(cell.rows)
    site_starts = np.repeat(cell.rows[np.cumsum(cell.norbs) - cell.norbs], cell.norbs)
    limit = ROUNDING * abs(cell.blocks).max(axis=(1, 2), keepdims=True)
    sectors: list[_Sector] = []
    for projector in projectors:
        basis = projector.toarray()
        # Each column lives on one site: order the columns as the solver orders the sites.
        basis = basis[:, np.argsort(site_starts[abs(basis).argmax(axis=0)], kind="stable")]
        blocks = _project(cell.blocks, basis[order])
        twins = (
            solver
            for solver, _ in sectors
            if solver.blocks[0].shape == blocks.shape
            and len(blocks) == len(limit)
            and np.all(abs(solver.blocks[0] - blocks) <= limit)
        )
        sectors.append(_Sector(next(twins, None) or Solver(blocks, method=method), basis))
    return sectors


def _project(blocks: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The blocks in a basis of the enlarged cell; on the small cell, if the basis repeats."""
    reach, size = len(blocks) // 2, blocks.shape[-1]
    small = basis[:size, : basis.shape[1] // reach]
    if not np.array_equal(np.kron(np.eye(reach), small), basis):
        blocks, small = enlarge(blocks), basis
    projected = small.conj().T @ blocks @ small
    return (projected + projected[::-1].conj().swapaxes(1, 2)) / 2
