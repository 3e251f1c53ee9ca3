"""A gapped lead as a boundary condition that has no poles.

The self-energy of a lead has a pole wherever the lead alone has a bound state, so it cannot be used
to count or to bracket levels. Join the lead instead to its own mirror image, held at one fixed
energy in the same gap. That whole is the bulk crystal plus a perturbation smaller than the gap, so
its Green's function ``G = (B - Sigma)^-1`` on the joint has no pole anywhere in the gap. Here `B`
holds everything but the lead itself, and is linear in the energy. With the retarded solutions
``(psi_0, psi_1) = (first, second) c``, one has ``G = first source^-1``, where
``source = B first - W second`` is invertible throughout the gap.

All matrices are on the enlarged cell. Cell 0 is the joint, and the lead is the cells 1, 2, ...
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._chain.bands import Bands
from .._chain.blocks import enlarge, mirror_order, translation, unit_blocks
from .._chain.cell import Subspace
from .._chain.stretches import doubled_until_opaque, geometric_sum, one_cell, with_reflector
from .._common.caches import Memo, once
from .._common.matrices import dagger, frobenius, hermitian_part, pivoted_inverse, plus_identity
from .._common.sweep import DEFAULT, solved_chunks
from .._common.tolerances import DEGENERATE, EPS, LARGE, NO_CURRENT, NO_DIGIT, ROUNDING
from .._lead.solver import LeadJob, LeadSolver, Sector

#: A threshold is known to this part of the lead's scale.
THRESHOLD = 2 * DEGENERATE
#: Generic places in an interval, in the order in which they are tried.
FRACTIONS = (0.4812, 0.5731, 0.3467, 0.6883, 0.2219)
# Up to this size, one ordered QZ form is quicker than doubling or than the lead's solvers.
_QZ_ORBITALS = 12
# Enough for the decay length at the least distance from a band edge that is searched.
_DOUBLINGS = 30


class Decay:
    """Chooses the quickest way to the decaying solutions of one lead."""

    def __init__(self, solver: LeadSolver) -> None:
        self._solver = solver
        # Whether `_ordered` or `_doubled` may stand in for the lead's solver.
        # The solver works on the hopping's rank, and so beats doubling where that is low.
        self.has_shortcut = solver.size <= _QZ_ORBITALS or (
            2 * np.linalg.matrix_rank(enlarge(solver.blocks[0])[0]) > solver.size
        )

    def at(self, energy: float, blocks: NDArray, quickly: bool = True) -> Subspace:
        """Return the decaying solutions at `energy`, given the enlarged cell's (V, A, W) there.

        Beside an exactly flat band they are sharper if they are not found `quickly`.
        """
        found = self.directly(blocks) if quickly or blocks.size == 3 else None
        return found or self._solver.subspace(energy)

    def directly(self, blocks: NDArray) -> Subspace | None:
        """The same by a shortcut, if there is one and it succeeds."""
        if blocks.size == 3:
            return _scalar(blocks)
        unit = np.abs(blocks[0]).max()
        if not (self.has_shortcut and unit > EPS * np.abs(blocks[1]).max()):
            return None
        with np.errstate(all="ignore"):
            return (_ordered if len(blocks[0]) <= _QZ_ORBITALS else _doubled)(blocks / unit)


def _ordered(blocks: NDArray) -> Subspace | None:
    """The decaying solutions of V psi_0 + A psi_1 + W psi_2 = 0, in units of the hopping.

    In a gap no current has to be asked: they are the roots inside the unit circle. Return None if
    those are not half of all, or if a wall would spread its rounding.
    """
    size = blocks.shape[-1]
    if abs(blocks[1]).max() > LARGE:
        return None
    left, right = np.eye(2 * size, k=size, dtype=complex), np.eye(2 * size, dtype=complex)
    left[size:, :size], left[size:, size:], right[size:, size:] = -blocks[0], -blocks[1], blocks[2]
    *_, count, above, below, _, basis, _, failed = lapack.zgges(
        lambda above, below: abs(above) < abs(below), left, right, jobvsl=0, sort_t=1
    )
    # Beside a flat band a root is 0 / 0, and on a band edge its modulus is one.
    clearance = abs(abs(above) - abs(below)).min()
    if failed or count != size or not clearance > EPS**0.5:
        return None
    return Subspace(basis[:size, :size], basis[size:, :size], EPS / clearance)


def _scalar(blocks: NDArray) -> Subspace:
    """Solve a chain of single orbitals in closed form. A wide strip is hundreds of them."""
    # The root of V + A z + V* z^2 = 0 inside the unit circle, in the form that does not cancel.
    # A `ratio` of modulus 1 or more means that the energy lies in the band.
    inward, cell, _ = blocks.ravel().tolist()
    ratio = 2 * inward / cell.real if inward else 0.0
    root = -ratio / (1 + math.sqrt(max(1 - abs(ratio), 0) * (1 + abs(ratio))))
    first = np.full((1, 1), 1 / math.hypot(1, abs(root)), complex)
    return Subspace(first, root * first, EPS if abs(ratio) < 1 else np.inf)


def _doubled(blocks: NDArray) -> Subspace | None:
    """The decaying solutions from a stretch that is doubled until nothing passes through it.

    Return None if it stays transparent. No root has to be found, or told from another.
    """
    inward, onsite, outward = blocks
    cell = one_cell(inward, onsite, outward, hermitian=True)
    stretch, steps = doubled_until_opaque(cell, _DOUBLINGS)
    if not frobenius(stretch.t) * frobenius(stretch.t_back) <= EPS:
        return None
    # On each bond psi is half the sum of the wave that arrives and the one that is reflected.
    first = plus_identity(stretch.r)
    basis = np.linalg.qr(np.vstack([first, first @ with_reflector(cell, stretch.r)[1]]))[0]
    return Subspace(basis[: len(first)], basis[len(first) :], EPS * 2**steps)


@dataclass(eq=False)
class Frame:
    """The decaying solutions of a lead at one energy in a gap, as functions of coefficients `c`."""

    first: NDArray  #: ``psi_0 = first c``
    second: NDArray  #: ``psi_1 = second c``
    blocks: NDArray  #: ``(V, A, W)``, the blocks of ``H - E S``
    overlap: NDArray  #: those of ``S``
    mirror: NDArray  #: ``B``
    share: NDArray  #: ``dB/dE``
    source: NDArray  #: ``B first - W second``
    noise: float  #: bound on the error of `form`

    @once
    def form(self) -> NDArray:
        """``source^H G source``, which is singular where the bare lead has a bound state."""
        return hermitian_part(dagger(self.source) @ self.first)

    @once
    def step(self) -> NDArray:
        """The matrix that carries `c` from one cell to the next."""
        if self.blocks.size == 3:
            return self.second / self.first
        return translation(self.blocks, np.vstack([self.first, self.second]))

    @once
    def norm(self) -> NDArray:
        """The matrix `M` for which ``c^H M c`` is all that the lead adds to the norm.

        That is the norm of the cells 1, 2, ..., and the overlap between each of them and the one
        before it. From cell to cell, `c` is multiplied by ``step``.
        """
        first, second, step = self.first, self.second, self.step
        _, within, between = self.overlap
        cell = dagger(second) @ within @ second + 2 * dagger(first) @ between @ second
        if step.size == 1 and abs(step.item()) < 1:
            return cell.real / (1 - abs(step.item()) ** 2)
        # The sum stops once it has converged, which any resolved decay does within 2^50 cells.
        return hermitian_part(geometric_sum(dagger(step), cell, step, steps=50))

    @once
    def tail(self) -> NDArray:
        """The same with the lead's share of the joint."""
        return self.norm + dagger(self.first) @ self.share @ self.first


def _norm(matrix: NDArray) -> float:
    """The largest sum of a column."""
    return abs(matrix.item()) if matrix.size == 1 else float(abs(matrix).sum(axis=0).max(initial=0))


def mirror_selfenergy(solver: LeadSolver, energy: float) -> NDArray:
    """Return what the cells below 0 add to cell 0 at an energy in a gap; NaN at a pole."""
    values = solver.mirrored().solve(np.array([energy], complex), "selfenergy").values[0, 0]
    order = mirror_order(solver.reach, solver.blocks.shape[-1])
    return hermitian_part(values[np.ix_(order, order)])


class Closure:
    """The boundary condition that a Hermitian lead imposes at the energies of one of its gaps.

    One edge of the `gap` may be infinite. `scale` is the lead's energy scale, and `rivals` the
    number of leads, this one included, that may meet the same orbitals of the region.
    """

    def __init__(
        self, solver: LeadSolver, gap: tuple[float, float], scale: float, rivals: int
    ) -> None:
        self._solver = solver
        self.decay = Decay(solver)
        self.gap = gap
        self._latest = Memo()
        #: The number of solutions.
        self.size = solver.size
        blocks = solver.blocks[0]
        self._hamiltonian = enlarge(blocks)
        self._overlap = enlarge(
            unit_blocks(blocks) if solver.overlap is None else solver.overlap[0]
        )
        #: The part of the joint's overlap that is counted with the lead, ``dB/dE``.
        self.share = self._lead_share(rivals)
        anchor, selfenergy = self._anchor(gap, scale)
        # The mirror image and its part of the joint stay at the energy `anchor`:
        #     B(E) = anchor (S - share) + E share - h - Sigma_mirror(anchor).
        self._fixed = anchor * (self._overlap[1] - self.share) - self._hamiltonian[1] - selfenergy

    def frame(self, energy: float, quickly: bool = True) -> Frame:
        """Return the decaying solutions at `energy`."""

        def found() -> Frame:
            blocks = self._hamiltonian - energy * self._overlap
            return self._frame(self.decay.at(energy, blocks, quickly), blocks, energy)

        return self._latest("frame", (energy, quickly), found)  # Equal leads ask one after another.

    def _frame(self, decaying: Subspace, blocks: NDArray, energy: float) -> Frame:
        """The `Frame` of some solutions, given the blocks of ``H - E S``."""
        first, second, error = decaying
        mirror = self._fixed + energy * self.share
        pull = blocks[2] @ second
        # An error that keeps the lead Hermitian moves a level by no more than rounding, however
        # large it makes `error` near a band. Any other shows as a current, which no decaying
        # solution has.
        current = dagger(first) @ pull
        size = _norm(mirror) + _norm(blocks[2])
        noise = 2 * _norm(current - dagger(current)) + ROUNDING * size
        if not error < NO_DIGIT:
            noise += size
        source = mirror @ first - pull
        return Frame(first, second, blocks, self._overlap, mirror, self.share, source, noise)

    def _lead_share(self, rivals: int) -> NDArray:
        """Return the lead's `share` of the joint's overlap, such that each half's stays positive.

        Each half first gets the least that it needs, which is minus its self-energy for the chain S
        at zero energy. The lead then gets one of ``1 + rivals`` equal parts of the rest.
        """
        cell = self._overlap[1]
        if self._solver.overlap is None:
            return cell / (1 + rivals)
        metric = LeadSolver(self._solver.overlap)
        needed = -metric.solve(np.zeros(1, complex), "selfenergy").values[0, 0]
        return hermitian_part(
            needed + (cell - needed + mirror_selfenergy(metric, 0.0)) / (1 + rivals)
        )

    def _anchor(self, gap: tuple[float, float], scale: float) -> tuple[float, NDArray]:
        """Return the mirror image's energy, away from its poles, and its self-energy there."""
        low = gap[0] if np.isfinite(gap[0]) else gap[1] - scale
        high = gap[1] if np.isfinite(gap[1]) else gap[0] + scale
        tried = []
        for fraction in FRACTIONS:
            energy = low + fraction * (high - low)
            selfenergy = self._mirror_selfenergy(energy)
            size = np.fmin(np.abs(selfenergy).max(), np.inf)
            tried.append((size, energy, selfenergy))
            if size <= 10 * scale:  # It then costs less than a digit.
                break
        return min(tried, key=lambda entry: entry[0])[1:]

    def _mirror_selfenergy(self, energy: float) -> NDArray:
        """As `mirror_selfenergy`. A shortcut spares the set-up of a second solver."""
        blocks = (self._hamiltonian - energy * self._overlap)[::-1]
        if found := self.decay.directly(blocks):
            return hermitian_part(blocks[2] @ found.second @ pivoted_inverse(found.first))
        return mirror_selfenergy(self._solver, energy)


class OpenClosure(Closure):
    """The same with the decaying solutions alone, for a short range of energies inside a band.

    A state that is bound there is a level of this boundary condition too. Its other levels do not
    match the region on the whole joint, and so leak. `gap` is the range between two thresholds.
    """

    def __init__(
        self, solver: LeadSolver, gap: tuple[float, float], scale: float, rivals: int, energy: float
    ) -> None:
        margin = THRESHOLD * scale
        self._energy, self._inside = energy, (gap[0] + margin, gap[1] - margin)
        super().__init__(solver, (gap[0] - 2 * margin, gap[1] + 2 * margin), scale, rivals)
        self.decay.has_shortcut = False  # Both need a gap.
        self.size = self.decaying(energy).first.shape[1]

    def decaying(self, energy: float) -> Subspace:
        """The retarded solutions that carry no current."""
        first, second, error = self._solver.subspace(energy)
        hopping = self._hamiltonian[2] - energy * self._overlap[2]
        currents, vectors = np.linalg.eigh(hermitian_part(1j * dagger(first) @ hopping @ second))
        vectors = vectors[:, abs(currents) < NO_CURRENT * abs(hopping).max()]
        # The solver's error is mostly that of the open channels. `_frame` measures what is left.
        return Subspace(first @ vectors, second @ vectors, 0 * error)

    def frame(self, energy: float, quickly: bool = True) -> Frame:
        """The solutions go on smoothly through a threshold, so those just inside it serve there."""
        found = self.decaying(float(np.clip(energy, *self._inside)))
        if found.first.shape[1] != self.size:
            raise ValueError("A channel has opened or closed.")
        blocks = self._hamiltonian - energy * self._overlap
        return self._frame(found, blocks, energy)

    def _anchor(self, gap: tuple[float, float], scale: float) -> tuple[float, NDArray]:
        """In a band the mirror image has no Hermitian self-energy. Any generic one will do."""
        return self._energy, FRACTIONS[0] * scale * np.eye(self._solver.size)


class SectorGaps:
    """The gaps of one sector of a lead, whose energies are of the order of `scale`.

    `edges` holds those that reach into the window, and `gaps` the same less a margin at each end.
    """

    def __init__(
        self,
        sector: Sector,
        scale: float,
        window: tuple[float, float],
        bands: tuple[Bands, int],
        gaps: list[tuple[float, float]],
    ) -> None:
        solver, self.basis = sector
        self._solver, self.scale = solver, scale
        self._window = window
        self._overlap = None if solver.overlap is None else solver.overlap[0]
        margin = DEGENERATE * scale
        self._bands, self._number = bands  # Those of a stack, and the sector's place in it.
        # A narrower gap would have no room to count in between its two margins.
        self.edges = [(low, high) for low, high in gaps if high - low > 4 * margin]
        self.gaps = [(low + margin, high - margin) for low, high in self.edges]
        self._closures: dict[int, Closure] = {}

    @classmethod
    def of_lead(
        cls, solver: LeadSolver, scale: float, window: tuple[float, float]
    ) -> Iterator["SectorGaps"]:
        """Those of each sector. The bands of sectors of one size are found together."""
        for _, group in itertools.groupby(solver.sectors(), lambda x: x.solver.size):
            sectors = list(group)
            blocks = np.concatenate([x.solver.blocks for x in sectors])
            overlaps: Any = [x.solver.overlap for x in sectors]
            bands = Bands(blocks, None if solver.overlap is None else np.concatenate(overlaps))
            for number, (sector, gaps) in enumerate(zip(sectors, bands.gaps(*window), strict=True)):
                yield cls(sector, scale, window, (bands, number), gaps)

    def gap_at(self, energy: float) -> int | None:
        """Return the number of the gap that holds `energy`, or None in a band."""
        return next((i for i, (low, high) in enumerate(self.gaps) if low < energy < high), None)

    def is_flat_at(self, energy: float) -> bool:
        """Tell whether a flat band lies at `energy`."""
        distances = np.abs(self._bands.samples[self._number] - energy).min(axis=1)
        return bool(distances.max() < 2 * DEGENERATE * self.scale)

    def closure(self, gap: int, rivals: int) -> Closure:
        """Return the boundary condition in the gap of this number; see `Closure`."""
        if gap not in self._closures:
            self._closures[gap] = Closure(self._solver, self.edges[gap], self.scale, rivals)
        return self._closures[gap]

    @once
    def has_closed_channels(self) -> bool:
        """Whether it can have any while another is open, which takes a hopping of rank two."""
        return bool(np.linalg.matrix_rank(self.entrance(FRACTIONS[0] * self.scale)) > 1)

    @once
    def thresholds(self) -> NDArray:
        """The energies in the window at which a channel may open or close."""
        return self._bands.thresholds(self._number, *self._window)

    def can_bind_alone(self, gap: int | None) -> bool:
        """Whether its bare end can hold a level in this gap, or for None in its bands."""
        return self.has_closed_channels if gap is None else bool(np.isfinite(self.gaps[gap]).all())

    def open_closure(self, energy: float, gap: tuple[float, float], rivals: int) -> OpenClosure:
        """Return the boundary condition near an `energy` in a band."""
        return OpenClosure(self._solver, gap, self.scale, rivals, energy)

    def trace(self, energies: NDArray) -> NDArray:
        """tr G on the first enlarged cell of the sector by itself."""
        job = LeadJob(self._solver, partial(LeadSolver.solve, quantity="green"))
        parts = solved_chunks([job], 1, energies.astype(complex), DEFAULT)
        traces = np.empty(len(energies), complex)
        for chunk, found in parts:
            traces[chunk.energies] = np.einsum("eii->e", found.values[0])
        return traces

    def entrance(self, energy: float) -> NDArray:
        """Return the hopping V from the joint into this sector, scaled to unit size.

        Its rows are the sector's orbitals, and its columns those of the lead's enlarged cell.
        It is zero for a sector that has no hopping to speak of.
        """
        hopping = enlarge(self._solver.blocks[0])[0]
        if self._overlap is not None:
            hopping = hopping - energy * enlarge(self._overlap)[0]
        size = np.abs(hopping).max()
        if size < 0.1 * DEGENERATE * self.scale:  # Its band then counts as flat.
            return np.zeros_like(dagger(self.basis))
        return hopping @ dagger(self.basis) / size
