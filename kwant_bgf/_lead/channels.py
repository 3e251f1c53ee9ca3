"""A lead's scattering channels: its modes by conserved block, in their gauge, and on a threshold.

Each block of a conservation law is solved by itself. As in kwant, a block that a declared symmetry
makes the image of an earlier one gets that one's modes, transformed.

On a band edge a wave has no velocity. The results are the limits from the side on which its channel
is closed. If bands both begin and end at the energy, no side closes them all. The limit is then
taken from below.

The energy is never moved. But a clean device between leads whose waves are exactly at rest has a
singular linear system, which kwant's solvers cannot take. So they get the wave with a small decay
kappa a cell (`BandEdge`). That changes a disordered device's results by a multiple of kappa, and
leaves in those of a clean one some EPS / kappa of the wave itself.
"""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import GENERIC_Z, at_energy, bloch, enlarge, hermitian_blocks
from .._chain.gauge import (
    TIME_REVERSAL,
    NoGauge,
    Symmetry,
    gauged_waves,
    image_modes,
    image_waves,
    in_gauge_of,
    in_symmetric_gauge,
    on_last_bond,
    real_gauge,
)
from .._chain.modes import (
    BOTTOM,
    OPEN,
    TOP,
    Modes,
    ModeStack,
    joined_modes,
    joined_waves,
    uncrossed,
)
from .._common.caches import Memo
from .._common.matrices import entry_sizes, hermitian_part, orbital_sizes, plus_identity
from .._common.report import REMEDY
from .._common.solution import Marginal
from .._common.sweep import batches
from .._common.threads import blas_for
from .._common.tolerances import (
    BACKWARD,
    DEGENERATE,
    EPS,
    ROUNDING,
    SAFETY,
    TOLERANCE,
    UNRESOLVED,
    VISIBLE,
)
from .solver import LeadSolver

#: Modes this near to a band edge are those of the edge. np.arange misses round energies by so much.
_ON_EDGE = 256 * EPS


class Slowness(NamedTuple):
    """The small decay or momentum that a wave on a band edge gets, in place of being at rest.

    The numbers hold for a band E = t q^2, as in a plain chain with the lead's hopping t.
    They fix a distance in energy from the edge, from which a band of another mass gets its own q.
    If `disturbed`, the energy moves by its rounding, and the momentum changes a little.
    """

    decay: float  # kappa, of a closed one.
    momentum: float = EPS**0.5 / 4  # Of one that stays open. Its two errors are about equal here.
    disturbed: bool = False  # Such modes are as good, so the difference shows the error.


#: For our own elimination, which can take a singular system. The others follow its gauge.
FOR_DEVICE = Slowness(decay=0.0)
#: For all of kwant's solvers. Their two errors, about 100 kappa and EPS / kappa, are equal here.
#: Rounding the energy acts like a decay that is ten times larger.
FOR_KWANT = Slowness(decay=EPS**0.5 / 16)


class _ConservedBlock(NamedTuple):
    """A block that is solved, and gauged by the symmetries `within` it, or else another's image."""

    solver: LeadSolver
    within: dict[str, Symmetry]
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
        rows: NDArray,
        interface: int,
        bases: Sequence[NDArray] = (),
        symmetries: Sequence[Symmetry] = (),
    ) -> None:
        self._whole = solver
        self._memo = Memo()
        self._rows = rows
        self._interface = rows[:interface]
        self._bases = bases
        self._plain = not bases and not symmetries
        solvers = _block_solvers(solver, bases) if bases else [solver]
        # Particle-hole and chiral symmetry take only zero energy to itself.
        # So the first plan is for E != 0, with time reversal alone, and the second is for E = 0.
        everywhere = [symmetry for symmetry in symmetries if symmetry.kind == TIME_REVERSAL]
        self._plans = [_plan(solvers, bases, some) for some in (everywhere, symmetries)]
        self._has_mirror = has_mirror = len(symmetries) > len(everywhere)
        # A real BdG lead with neither of the two declared takes its phases from `real_gauge`.
        self._real = not has_mirror and _real_electrons_and_holes(list(dict.fromkeys(solvers)))
        # With a symmetry between E and -E, either side of an edge at zero would break it.
        self._is_mirrored = has_mirror or self._real
        self._hopping = float(solver.hopping[0])
        # The t of `Slowness`.
        # It is a power of two, so that similar leads put their waves equally far from their edges.
        # The factor keeps round hoppings from the points where the power changes.
        self._unit = float(np.ldexp(0.5, np.frexp(1.3 * self._hopping)[1]))

    def __call__(self, energy: float, slowness: Slowness = FOR_KWANT) -> Modes:
        """The modes at a real energy, in the caller's order of orbitals.

        Their `coupling` has the rows of the interface only. Their gauge is the same for any
        `slowness`, so that S and the scattering states belong to the same modes.
        """

        def resting() -> Modes:
            return self._memo("resting", energy, lambda: self.in_any_gauge(energy, FOR_DEVICE))

        if slowness == FOR_DEVICE:
            return resting()
        modes = self.in_any_gauge(energy, slowness)
        if modes.count and (modes.edges or slowness.disturbed):
            return in_gauge_of(resting(), modes)
        return modes

    def in_any_gauge(self, energy: float, slowness: Slowness) -> Modes:
        """The same modes, but the basis among degenerate ones may depend on the `slowness`."""
        plan = self._plans[energy == 0]
        is_gauged = True
        solvers = dict.fromkeys(block.solver for block in plan if block.source is None)
        found = self._on_threshold(solvers, energy, slowness)
        if self._plain:
            parts = [found[self._whole]]
        else:
            with blas_for(self._whole.size):
                parts, is_gauged = self._in_gauge(plan, found)
        modes = joined_modes(parts)
        is_doubtful = modes.status or modes.unexcused_error > VISIBLE or not is_gauged
        return modes._replace(
            wave_functions=modes.wave_functions.take(self._rows, 0),
            coupling=modes.coupling.take(self._interface, 0),
            counts=[part.count for part in parts],
            doubts=tuple(_doubts(parts, is_gauged, energy)) if is_doubtful else (),
        )

    def remembered(self, energy: float) -> Modes:
        """The modes at an energy, which may be those of the last call. Do not change them."""
        return self._memo("modes", energy, lambda: self(energy))

    def on_interface(
        self, energies: NDArray, block: int | None, count: int
    ) -> tuple[NDArray, list[str]]:
        """Return the propagating modes of a conserved `block` or of all, and the doubts about them.

        They have the shape (incoming / outgoing, energies, count, orbitals of the interface).
        Where the lead does not have this `count` of open channels, they are zero.
        """
        psi = np.zeros((2, len(energies), count, len(self._interface)), complex)
        is_found = np.zeros(len(energies), bool)
        # A single energy is solved whole, since the caller may want its `Modes` as well.
        entries = 8 * self._whole.size**2  # FLA's vectors, and the self-energy, at one point.
        for run in batches(len(energies), entries) if len(energies) > 1 else ():
            some = np.array(run)
            waves = self._waves(energies[some], block)
            is_used = waves.velocities != 0
            is_good = waves.is_found & (is_used.sum(axis=2) == count).all(axis=0)
            if self._has_mirror:  # The gauge of such a symmetry needs the whole `Modes`.
                is_good &= energies[some] != 0
            stacked = waves.psi[is_used & is_good[:, None]].take(self._interface, axis=1)
            psi[:, some[is_good]] = stacked.reshape(2, is_good.sum(), *psi.shape[2:])
            is_found[some] = is_good
        doubts: list[str] = []
        for point in np.flatnonzero(~is_found).tolist():
            modes = self.remembered(float(energies[point]))
            found = _interface_waves(modes, block)
            psi[:, point] = found if found.shape[1] == count else 0
            doubts += modes.doubts
        return psi, doubts

    def _waves(self, energies: NDArray, block: int | None) -> ModeStack:
        """What `_in_gauge` does away from zero energy, for a stack of energies."""
        plan = self._plans[0]
        solve = functools.cache(lambda solver: solver.waves(energies))

        def of_block(number: int) -> ModeStack:
            solver, within, source = plan[number]
            if source is not None:
                return image_waves(of_block(source[0]), source[1])
            return gauged_waves(solve(solver), self._real, within.get(TIME_REVERSAL))

        parts = []
        for number in range(len(plan)) if block is None else [block]:
            part = of_block(number)
            parts.append(
                part._replace(psi=part.psi @ self._bases[number].T) if self._bases else part
            )
        return joined_waves(parts)

    def _on_threshold(
        self, solvers: Collection[LeadSolver], energy: float, slowness: Slowness
    ) -> dict[LeadSolver, Modes]:
        """The modes of some blocks, which on a band edge all belong to the same side of it."""
        window = _ON_EDGE * self._hopping + ROUNDING * abs(energy)
        momentum = slowness.momentum
        if slowness.disturbed:
            energy += BACKWARD * (self._hopping + abs(energy))
            # SAFETY times the change is then twice the error that is in proportion to the momentum.
            momentum *= 1 + 2 / SAFETY

        # First take every edge as closed. That also tells which kinds of edge lie at the energy.
        closed = Marginal(window, outside=slowness.decay**2 * self._unit)
        found, edges = {}, 0
        for solver in solvers:
            found[solver] = solver.modes(energy, closed)
            edges |= found[solver].edges

        # Where bands both begin and end, solve again from below, so that those that end are open.
        # But all stay closed at the centre of a mirrored spectrum.
        # They also do where they touch a flat band, since `edges` then has a further bit.
        if edges == BOTTOM | TOP and not (self._is_mirrored and abs(energy) < window):
            # An open wave must also outrun the rounding of an energy beyond a usual band's width.
            depth = momentum**2 * max(self._unit, abs(energy) / 8)
            from_below = Marginal(window, outside=depth, inside=depth)
            for solver in solvers:
                if found[solver].edges:
                    modes = solver.modes(energy, from_below)
                    found[solver] = modes._replace(edges=modes.edges | OPEN)

        # A large error may come from a band crossing, at which rounding has mixed the directions.
        for solver, modes in found.items():
            if modes.error > TOLERANCE:
                found[solver] = uncrossed(modes, window)
        return found

    def _in_gauge(
        self, plan: list[_ConservedBlock], found: dict[LeadSolver, Modes]
    ) -> tuple[list[Modes], bool]:
        """Each block's modes on the whole cell, and whether they all have their gauge."""
        parts: list[Modes] = []
        is_gauged = True
        for solver, within, source in plan:
            if source is not None:
                parts.append(image_modes(parts[source[0]], source[1]))
                continue
            try:
                modes = real_gauge(found[solver]) if self._real else found[solver]
                parts.append(in_symmetric_gauge(modes, within))
            except NoGauge:
                parts.append(found[solver])
                is_gauged = False
        if self._bases:
            parts = [part.placed(basis) for part, basis in zip(parts, self._bases, strict=True)]
        return parts, is_gauged


def _interface_waves(modes: Modes, block: int | None) -> NDArray:
    """The incoming and the outgoing modes that S is built from, with the shape (2, count, s)."""
    if not modes.count:
        return np.zeros((2, 0, len(modes.coupling)), complex)
    psi = on_last_bond(modes)[0].T.reshape(2, modes.count, -1)
    return psi if block is None else psi[:, sum(modes.counts[:block]) :][:, : modes.counts[block]]


def _doubts(parts: list[Modes], is_gauged: bool, energy: float) -> Iterator[str]:
    """The warnings that these blocks' modes call for."""
    if any(part.is_blurred for part in parts):
        yield (
            f"The energy {energy!r} lies on a very flat band edge of the lead, as zero does in a "
            "zigzag ribbon. Its modes have no limit there, and are those of an energy beside it. "
            "Move the energy. For transmissions, bgf.smatrix takes the limit."
        )
    if not is_gauged:
        yield (
            f"The lead's modes at energy {energy!r} cannot be put in the gauge of its symmetries. "
            "For a topological invariant, move the parameters slightly."
        )
    if errors := [max(x.error, x.drowning) for x in parts if x.status or x.drowning > VISIBLE]:
        yield (
            f"The lead's modes at energy {energy!r} may be inaccurate: their estimated relative "
            f"error is {max(errors):.1e}. {REMEDY}"
        )


def _plan(
    solvers: list[LeadSolver], bases: Sequence[NDArray], symmetries: Sequence[Symmetry]
) -> list[_ConservedBlock]:
    """As in kwant, a block is the image of the first one that a symmetry takes to it."""
    if not bases:
        return [
            _ConservedBlock(solvers[0], {symmetry.kind: symmetry for symmetry in symmetries}, None)
        ]
    plan = []
    for target, solver in enumerate(solvers):
        parts = [
            (source, symmetry.between(bases[target], bases[source]))
            for source in range(target + 1)
            for symmetry in symmetries
        ]
        # A symmetry takes one block wholly to another. So each of these is either unitary or zero.
        parts = [pair for pair in parts if np.linalg.norm(pair[1].unitary) > 0.1]
        within = {part.kind: part for source, part in parts if source == target}
        plan.append(_ConservedBlock(solver, within, parts[0] if len(parts) > len(within) else None))
    return plan


def _real_electrons_and_holes(solvers: list[LeadSolver]) -> bool:
    """Whether the blocks are real, and each one's bands are minus another's, as in a BdG lead."""
    if len(solvers) < 2 or any(solver.blocks.imag.any() for solver in solvers):
        return False
    # The inverse about a point off the axis is accurate for the bands, whatever walls there are.
    hopping = max(abs(solver.blocks[0, 0]).max() for solver in solvers) or 1.0
    levels = []
    for solver in solvers:
        matrix = bloch(enlarge(solver.blocks[0]), GENERIC_Z[0]) / hopping
        resolvent = np.linalg.inv(plus_identity(matrix, 1j))
        levels.append(np.linalg.eigvalsh(hermitian_part(resolvent)))  # E / (E^2 + 1), which is odd.
    return all(
        any(
            other is not one
            and other.shape == one.shape
            and abs(one + other[::-1]).max() <= TOLERANCE
            for other in levels
        )
        for one in levels
    )


def _block_solvers(whole: LeadSolver, bases: Sequence[NDArray]) -> list[LeadSolver]:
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


def _project(blocks: NDArray, basis: NDArray) -> NDArray:
    """The blocks in a basis of the enlarged cell; on the small cell, if the basis repeats."""
    reach = len(blocks) // 2
    size = blocks.shape[-1]
    small = basis[:size, : basis.shape[1] // reach]
    if reach > 1 and not np.array_equal(np.kron(np.eye(reach), small), basis):
        blocks, small = enlarge(blocks), basis
    projected = small.conj().T @ blocks @ small
    return hermitian_blocks(projected)


class FlatBands:
    """The energies of a lead's flat bands, whose states can make a device's equations singular.

    They are the levels of its Hermitian blocks that are the same at two arbitrary momenta.
    """

    def __init__(self, blocks: NDArray) -> None:
        self._hopping = abs(blocks[: len(blocks) // 2]).max()
        # A wall U shifts the other levels by t^2 / U, and rounds them by EPS U.
        # So the orbitals with U > t / sqrt(EPS) are better left out.
        levels = abs(blocks[len(blocks) // 2].diagonal())
        is_free = EPS**0.5 * (levels - levels.min()) <= self._hopping
        self._blocks = blocks = blocks if is_free.all() else blocks[:, is_free][:, :, is_free]
        first, second = np.linalg.eigvalsh(bloch(blocks, GENERIC_Z))
        distances = abs(first[:, None] - second).min(axis=1)
        self._levels = first[distances <= self._margin(abs(first).max())].tolist()

    def _margin(self, energy: float) -> float:
        """Levels this close to an energy lie at it."""
        return DEGENERATE * self._hopping + UNRESOLVED * abs(energy)

    def lie_at(self, energy: float) -> bool:
        return any(abs(energy - level) < self._margin(level) for level in self._levels)

    def fit_in_a_cell(self, energy: float) -> bool:
        """Whether one lies at the energy, and has a state that is confined to a single cell."""
        if not self.lie_at(energy):
            return False
        # Such a state is a null vector of each block of H - E by itself.
        rows = np.vstack(list(at_energy(self._blocks, None, energy)))
        return np.linalg.svd(rows, compute_uv=False)[-1] < self._margin(energy)
