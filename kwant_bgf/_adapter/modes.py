"""The solver's modes in the form that kwant's solvers consume."""

from typing import Any

import numpy as np

from .._chain.blocks import enlarge, hermitian_blocks
from .._chain.modes import joined
from .._common.report import AccuracyWarning, emit
from .._common.solution import GOOD
from .._common.tolerances import ROUNDING
from .._lead.solver import LeadSolver, Sector
from .availability import require_kwant
from .cells import Blocks
from .gauge import symmetric_modes
from .symmetries import Symmetries, validate

physics = require_kwant().physics


class ModeSolver:
    """The modes of one evaluated Hermitian lead. `declared` is kwant's DiscreteSymmetry or None."""

    def __init__(self, cell: Blocks, solver: LeadSolver, declared: Any) -> None:
        self._cell, self._solver = cell, solver
        self._symmetries = Symmetries(None, {}, [])
        if declared is not None:
            self._symmetries = validate(declared, *cell.in_kwants_order())
        self._sectors: list[Sector] | None = None

    def __call__(self, energy: float) -> tuple[Any, Any]:
        cell, symmetries = self._cell, self._symmetries
        for name in symmetries.broken:
            # kwant's wording, so that a filter set for its warning catches this one.
            message = f"Hamiltonian breaks {name}, ignoring the symmetry in the computation."
            emit(message, UserWarning)
        if not (symmetries.discrete and symmetries.at(energy) and cell.blocks[0].any()):
            return self._from_our_roots(energy)
        modes = symmetric_modes(cell, self._solver, symmetries, energy)
        if modes is None:
            modes = self._from_our_roots(energy)
            if modes[1].nmodes:
                emit(
                    f"kwant's mode solver fails at energy {energy!r}, so the modes there are not "
                    "in the gauge of the declared discrete symmetries. Transmissions are "
                    "unaffected. For a topological invariant, move the parameters slightly.",
                    AccuracyWarning,
                )
        return modes

    def _from_our_roots(self, energy: float) -> tuple[Any, Any]:
        cell, symmetries = self._cell, self._symmetries
        if symmetries.projectors is None:
            parts = [self._solver.modes(energy)]
            modes, rows = parts[0], cell.rows
        else:
            if self._sectors is None:
                self._sectors = _sectors(cell, symmetries.projectors, self._solver.method)
            solved = {s: s.modes(energy) for s in {sector.solver for sector in self._sectors}}
            parts = [solved[solver].placed(basis) for solver, basis in self._sectors]
            modes, rows = joined(parts), np.arange(len(cell.rows))
        waves = modes.wave_functions.take(rows, axis=0)
        coupling = modes.coupling.take(rows[: cell.interface], axis=0)
        propagating = physics.PropagatingModes(waves, modes.velocities, modes.momenta)
        stabilized = physics.StabilizedModes(modes.after, modes.before, modes.count, coupling)
        propagating.block_nmodes = [part.count for part in parts]
        if errors := [part.error for part in parts if part.status != GOOD]:
            emit(
                f"The lead's modes at energy {energy!r} may be inaccurate: their estimated "
                f'relative error is {max(errors):.1e}. Use method="auto"; if you do already, move '
                "the energy slightly.",
                AccuracyWarning,
            )
        if cell.interface and not len(stabilized.vecs):
            # kwant's solvers misnumber the leads after one with no unknowns: add a decoupled one.
            coupling = np.zeros((cell.interface, 1))
            stabilized = physics.StabilizedModes(np.zeros((1, 1)), np.ones((1, 1)), 0, coupling)
        return propagating, stabilized


def _sectors(cell: Blocks, projectors: list[Any], method: str) -> list[Sector]:
    """Project the blocks, with bases in kwant's cell. Equal sectors share a solver and modes."""
    order = np.argsort(cell.rows)
    site_starts = np.repeat(cell.rows[np.cumsum(cell.norbs) - cell.norbs], cell.norbs)
    limit = ROUNDING * abs(cell.blocks).max(axis=(1, 2), keepdims=True)
    sectors: list[Sector] = []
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
        sectors.append(Sector(next(twins, None) or LeadSolver(blocks, method=method), basis))
    return sectors


def _project(blocks: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The blocks in a basis of the enlarged cell; on the small cell, if the basis repeats."""
    reach, size = len(blocks) // 2, blocks.shape[-1]
    small = basis[:size, : basis.shape[1] // reach]
    if reach > 1 and not np.array_equal(np.kron(np.eye(reach), small), basis):
        blocks, small = enlarge(blocks), basis
    projected = small.conj().T @ blocks @ small
    return hermitian_blocks(projected)
