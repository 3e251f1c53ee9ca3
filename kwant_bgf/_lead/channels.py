"""A lead's scattering channels: its modes by conserved block, off any band edge, in their gauge."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._chain.blocks import bloch, enlarge, hermitian_blocks
from .._chain.gauge import TIME_REVERSAL, NoGauge, Symmetry, image, real_gauge, symmetric
from .._chain.modes import Modes, is_off_edges, joined
from .._common.solution import GOOD
from .._common.threads import blas_for
from .._common.tolerances import NO_DIGIT, ROUNDING, TOLERANCE
from .solver import LeadSolver
from .thresholds import beside_edges


class Open(NamedTuple):
    """The channels at one energy."""

    modes: Modes  # In the caller's order of orbitals. `coupling` has the interface's rows only.
    counts: list[int]  # The channels in each block of the conservation law.
    moved: bool  # Whether the energy is on a band edge, so that the modes are from beside it.
    doubts: tuple[str, ...]  # What the user must be warned of.


class _Block(NamedTuple):
    """A block that is solved, and gauged by its `own` symmetries, or else the image of another."""

    solver: LeadSolver
    own: dict[str, Symmetry]
    source: tuple[int, Symmetry] | None


class Channels:
    """The channels of one Hermitian set of blocks. It holds arrays only, and pickles.

    The caller's orbitals are the `rows` of the enlarged cell, and the first `interface` of them
    hop. The `bases` of a conservation law's blocks and the `symmetries` are in the solver's order,
    and the Hamiltonian must have them.
    """

    def __init__(
        self,
        solver: LeadSolver,
        rows: np.ndarray,
        interface: int,
        bases: Sequence[np.ndarray] = (),
        symmetries: Sequence[Symmetry] = (),
    ) -> None:
        self._whole, self._rows, self._interface = solver, rows, rows[:interface]
        self._bases = bases
        #: Whether nothing is declared, so that away from edges the modes are just the solver's.
        self.plain = not bases and not symmetries
        solvers = _block_solvers(solver, bases) if bases else [solver]
        # Particle-hole and chiral symmetry take only zero energy to itself.
        everywhere = [symmetry for symmetry in symmetries if symmetry.kind == TIME_REVERSAL]
        self._plans = [_plan(solvers, bases, some) for some in (everywhere, symmetries)]
        #: The distinct solvers of the blocks.
        self.solvers = list(dict.fromkeys(solvers))
        self._mirrored = len(symmetries) > len(everywhere)
        self._real = not self._mirrored and _real_electrons_and_holes(self.solvers)
        self._mirrored |= self._real

    def __call__(self, energy: float, solved: Mapping[LeadSolver, Modes] | None = None) -> Open:
        """The channels at a real energy. `solved` holds any of `solvers`' modes already known."""
        plan, found, gauged = self._plans[energy == 0], {}, True
        for solver, _, source in plan:
            if source is None and solver not in found:
                found[solver] = (solved and solved.get(solver)) or solver.modes(energy)
        if not is_off_edges(found.values()):
            found = beside_edges(found, self._whole.blocks[0], energy, self._mirrored)
        if self.plain:
            parts = [found[self._whole]]
        else:
            with blas_for(self._whole.size):
                parts, gauged = self._in_gauge(plan, found)
        modes = joined(parts)
        doubts = (
            () if gauged and not (modes.flat or modes.status) else _doubts(parts, gauged, energy)
        )
        waves, coupling = modes[0].take(self._rows, 0), modes.coupling.take(self._interface, 0)
        modes = modes._replace(wave_functions=waves, coupling=coupling)
        return Open(modes, [x.count for x in parts], any(x.moved for x in parts), tuple(doubts))

    def _in_gauge(
        self, plan: list[_Block], found: dict[LeadSolver, Modes]
    ) -> tuple[list[Modes], bool]:
        """Each block's modes on the whole cell, and whether they all have their gauge."""
        parts: list[Modes] = []
        gauged = True
        for solver, own, source in plan:
            if source is not None:
                parts.append(image(parts[source[0]], source[1]))
                continue
            try:
                modes = real_gauge(found[solver]) if self._real else found[solver]
                parts.append(symmetric(modes, own))
            except NoGauge:
                parts.append(found[solver])
                gauged = False
        if self._bases:
            parts = [part.placed(basis) for part, basis in zip(parts, self._bases, strict=True)]
        return parts, gauged


def _doubts(parts: list[Modes], gauged: bool, energy: float) -> Iterator[str]:
    if any(part.flat for part in parts):
        yield (
            f"The energy {energy!r} lies on a very flat band edge of the lead, as zero does in a "
            "zigzag ribbon. The results are only roughly those beside it. Move the energy."
        )
    if not gauged:
        yield (
            f"The lead's modes at energy {energy!r} cannot be put in the gauge of its symmetries. "
            "For a topological invariant, move the parameters slightly."
        )
    if errors := [part.error for part in parts if part.status != GOOD]:
        yield (
            f"The lead's modes at energy {energy!r} may be inaccurate: their estimated relative "
            f'error is {max(errors):.1e}. Use method="auto"; if you do already, move the energy '
            "slightly."
        )


def _plan(
    solvers: list[LeadSolver], bases: Sequence[np.ndarray], symmetries: Sequence[Symmetry]
) -> list[_Block]:
    """As in kwant, a block is the image of the first one that a symmetry takes to it."""
    if not bases:
        return [_Block(solvers[0], {symmetry.kind: symmetry for symmetry in symmetries}, None)]
    plan = []
    for target, solver in enumerate(solvers):
        parts = [
            (source, symmetry.between(bases[target], bases[source]))
            for source in range(target + 1)
            for symmetry in symmetries
        ]
        # Each of these is either unitary or zero.
        parts = [pair for pair in parts if np.linalg.norm(pair[1].unitary) > NO_DIGIT]
        own = {part.kind: part for source, part in parts if source == target}
        plan.append(_Block(solver, own, parts[0] if len(parts) > len(own) else None))
    return plan


def _real_electrons_and_holes(solvers: list[LeadSolver]) -> bool:
    """Whether the blocks are real, and each one's bands are minus another's, as in a BdG lead."""
    if len(solvers) < 2 or any(solver.blocks.imag.any() for solver in solvers):
        return False
    levels = [np.linalg.eigvalsh(bloch(enlarge(x.blocks[0]), np.exp(0.71j))) for x in solvers]
    limit = TOLERANCE * max(abs(own).max() for own in levels)
    return all(
        any(
            other is not own and other.shape == own.shape and abs(own + other[::-1]).max() <= limit
            for other in levels
        )
        for own in levels
    )


def _block_solvers(whole: LeadSolver, bases: Sequence[np.ndarray]) -> list[LeadSolver]:
    """A solver for each block of a conservation law. Equal blocks share one, and so their modes."""
    limit = ROUNDING * abs(whole.blocks[0]).max(axis=(1, 2), keepdims=True)
    solvers: list[LeadSolver] = []
    for basis in bases:
        blocks = _project(whole.blocks[0], basis)
        twins = (
            solver
            for solver in solvers
            if solver.blocks[0].shape == blocks.shape
            and len(blocks) == len(limit)
            and np.all(abs(solver.blocks[0] - blocks) <= limit)
        )
        solvers.append(next(twins, None) or LeadSolver(blocks, method=whole.method))
    return solvers


def _project(blocks: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The blocks in a basis of the enlarged cell; on the small cell, if the basis repeats."""
    reach, size = len(blocks) // 2, blocks.shape[-1]
    small = basis[:size, : basis.shape[1] // reach]
    if reach > 1 and not np.array_equal(np.kron(np.eye(reach), small), basis):
        blocks, small = enlarge(blocks), basis
    projected = small.conj().T @ blocks @ small
    return hermitian_blocks(projected)
