"""A lead's scattering channels: its modes by conserved block, and in their gauge."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._chain.blocks import bloch, enlarge, hermitian_blocks
from .._chain.gauge import TIME_REVERSAL, NoGauge, Symmetry, image, real_gauge, symmetric
from .._chain.modes import Modes, joined
from .._common.matrices import entry_sizes, hermitian_part, orbital_sizes, plus_identity
from .._common.solution import GOOD
from .._common.threads import blas_for
from .._common.tolerances import NO_DIGIT, ROUNDING, TOLERANCE
from .solver import LeadSolver
from .thresholds import FOR_MODES, Slowness, Thresholds


class Open(NamedTuple):
    """The channels at one energy."""

    modes: Modes  # In the caller's order of orbitals. `coupling` has the interface's rows only.
    counts: list[int]  # The channels in each block of the conservation law.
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
        self._plain = not bases and not symmetries
        solvers = _block_solvers(solver, bases) if bases else [solver]
        # Particle-hole and chiral symmetry take only zero energy to itself.
        everywhere = [symmetry for symmetry in symmetries if symmetry.kind == TIME_REVERSAL]
        self._plans = [_plan(solvers, bases, some) for some in (everywhere, symmetries)]
        mirrored = len(symmetries) > len(everywhere)
        self._real = not mirrored and _real_electrons_and_holes(list(dict.fromkeys(solvers)))
        self._thresholds = Thresholds(solver.blocks[0], mirrored or self._real)

    def __call__(self, energy: float, slowness: Slowness = FOR_MODES) -> Open:
        """The channels at a real energy."""
        plan, gauged = self._plans[energy == 0], True
        solvers = dict.fromkeys(block.solver for block in plan if block.source is None)
        found = self._thresholds.modes(solvers, energy, slowness)
        if self._plain:
            parts = [found[self._whole]]
        else:
            with blas_for(self._whole.size):
                parts, gauged = self._in_gauge(plan, found)
        modes = joined(parts)
        is_sure = gauged and not (modes.blurred or modes.status)
        doubts = () if is_sure else _doubts(parts, gauged, energy)
        waves, coupling = modes[0].take(self._rows, 0), modes.coupling.take(self._interface, 0)
        modes = modes._replace(wave_functions=waves, coupling=coupling)
        return Open(modes, [x.count for x in parts], tuple(doubts))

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
    if any(part.blurred for part in parts):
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
    # The inverse about a point off the axis is accurate for the bands, whatever walls there are.
    hopping = max(abs(solver.blocks[0, 0]).max() for solver in solvers) or 1.0
    levels = []
    for solver in solvers:
        matrix = bloch(enlarge(solver.blocks[0]), np.exp(0.71j)) / hopping
        resolvent = np.linalg.inv(plus_identity(matrix, 1j))
        levels.append(np.linalg.eigvalsh(hermitian_part(resolvent)))  # E / (E^2 + 1), which is odd.
    return all(
        any(
            other is not own
            and other.shape == own.shape
            and abs(own + other[::-1]).max() <= TOLERANCE
            for other in levels
        )
        for own in levels
    )


def _block_solvers(whole: LeadSolver, bases: Sequence[np.ndarray]) -> list[LeadSolver]:
    """A solver for each block of a conservation law. Equal blocks share one, and so their modes."""
    solvers: list[LeadSolver] = []
    for basis in bases:
        blocks = _project(whole.blocks[0], basis)
        limit = ROUNDING * entry_sizes(orbital_sizes(blocks))
        twins = (
            solver
            for solver in solvers
            if solver.blocks[0].shape == blocks.shape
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
