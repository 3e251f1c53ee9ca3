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

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.bands import Bands
from .._chain.blocks import enlarge, mirror_order, translation, unit_blocks
from .._chain.cell import Subspace
from .._chain.stretches import doubled_until_opaque, geometric_sum, one_cell, with_reflector
from .._common.caches import once
from .._common.matrices import dagger, frobenius, hermitian_part, plus_identity
from .._common.sweep import DEFAULT, solved_chunks
from .._common.tolerances import DEGENERATE, EPS, NO_CURRENT, NO_DIGIT, ROUNDING
from .._lead.solver import LeadJob, LeadSolver, Sector

#: A threshold is known to this part of the lead's scale.
THRESHOLD = 2 * DEGENERATE
#: Generic places in an interval, in the order in which they are tried.
FRACTIONS = (0.4812, 0.5731, 0.3467, 0.6883, 0.2219)
# On larger cells FLA seldom gives the subspace to the last digits, which a level needs.
_FLA_ORBITALS = 6
# Enough for the decay length at the least distance from a band edge that is searched.
_DOUBLINGS = 30


class Decay:
    """Chooses the quickest way to the decaying solutions of one lead."""

    def __init__(self, solver: LeadSolver) -> None:
        self._solver = solver
        # `doubles` says whether to use `_doubled` in place of the lead's solver.
        # The solver works on the hopping's rank, and so is the quicker where that is low.
        self.doubles = solver.size > _FLA_ORBITALS and (
            2 * np.linalg.matrix_rank(enlarge(solver.blocks[0])[0]) > solver.size
        )

    def at(self, energy: float, blocks: NDArray, doubling: bool = True) -> Subspace:
        """Return the decaying solutions at `energy`, given the enlarged cell's (V, A, W) there.

        Beside an exactly flat band they are sharper without `doubling`.
        """
        if blocks.size == 3:
            return _scalar(blocks)
        unit = np.abs(blocks[0]).max()
        if doubling and self.doubles and unit > EPS * np.abs(blocks[1]).max():
            with np.errstate(all="ignore"):
                if found := _doubled(blocks / unit):
                    return found
        return self._solver.subspace(energy)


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


class Frame(NamedTuple):
    """The decaying solutions of a lead at one energy in a gap, as functions of coefficients `c`."""

    first: NDArray  #: ``psi_0 = first c``
    second: NDArray  #: ``psi_1 = second c``
    blocks: NDArray  #: ``(V, A, W)``, the blocks of ``H - E S``
    mirror: NDArray  #: ``B``
    source: NDArray  #: ``B first - W second``
    noise: float  #: bound on the error of `form`

    @property
    def form(self) -> NDArray:
        """``source^H G source``, which is singular where the bare lead has a bound state."""
        return hermitian_part(dagger(self.source) @ self.first)

    def step(self) -> NDArray:
        """Return the matrix that carries `c` from one cell to the next."""
        return translation(self.blocks, np.vstack([self.first, self.second]))


def mirror_selfenergy(solver: LeadSolver, energy: float) -> NDArray:
    """Return what the cells below 0 add to cell 0 at an energy in a gap; NaN at a pole."""
    values = solver.mirrored().solve(np.array([energy], complex), "selfenergy").values[0, 0]
    order = mirror_order(solver.reach, solver.blocks.shape[-1])
    return hermitian_part(values[np.ix_(order, order)])


def frame_of(decaying: Subspace, blocks: NDArray, mirror: NDArray) -> Frame:
    """Return the `Frame` of some solutions, given the blocks of ``H - E S`` and the matrix `B`."""
    first, second, error = decaying
    pull = blocks[2] @ second
    # An error that keeps the lead Hermitian moves a level by no more than rounding, however large
    # it makes `error` near a band. Any other shows as a current, which no decaying solution has.
    current = dagger(first) @ pull
    size = np.linalg.norm(mirror, 1) + np.linalg.norm(blocks[2], 1)
    noise = 2 * np.linalg.norm(current - dagger(current), 1) + ROUNDING * size
    if not error < NO_DIGIT:
        noise += size
    return Frame(first, second, blocks, mirror, mirror @ first - pull, float(noise))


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

    def frame(self, energy: float, doubling: bool = True) -> Frame:
        """Return the decaying solutions at `energy`."""
        blocks = self._hamiltonian - energy * self._overlap
        decaying = self.decay.at(energy, blocks, doubling)
        return frame_of(decaying, blocks, self._fixed + energy * self.share)

    def norm(self, frame: Frame) -> NDArray:
        """Return the matrix `M` for which ``c^H M c`` is all that the lead adds to the norm.

        That is the norm of the cells 1, 2, ..., and the overlap between each of them and the one
        before it. From cell to cell, `c` is multiplied by ``step``.
        """
        first = frame.first
        second = frame.second
        step = frame.step()
        _, within, between = self._overlap
        cell = dagger(second) @ within @ second + 2 * dagger(first) @ between @ second
        # The sum stops once it has converged, which any resolved decay does within 2^50 cells.
        return hermitian_part(geometric_sum(dagger(step), cell, step, steps=50))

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
            selfenergy = mirror_selfenergy(self._solver, energy)
            size = np.nan_to_num(np.abs(selfenergy).max(), nan=np.inf)
            tried.append((size, energy, selfenergy))
            if size <= 10 * scale:  # It then costs less than a digit.
                break
        return min(tried, key=lambda entry: entry[0])[1:]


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
        self.decay.doubles = False  # An open channel never lets a stretch become opaque.
        self.size = self.decaying(energy).first.shape[1]

    def decaying(self, energy: float) -> Subspace:
        """The retarded solutions that carry no current."""
        first, second, error = self._solver.subspace(energy)
        hopping = self._hamiltonian[2] - energy * self._overlap[2]
        currents, vectors = np.linalg.eigh(hermitian_part(1j * dagger(first) @ hopping @ second))
        vectors = vectors[:, abs(currents) < NO_CURRENT * abs(hopping).max()]
        # The solver's error is mostly that of the open channels. `frame_of` measures what is left.
        return Subspace(first @ vectors, second @ vectors, 0 * error)

    def frame(self, energy: float, doubling: bool = True) -> Frame:
        """The solutions go on smoothly through a threshold, so those just inside it serve there."""
        found = self.decaying(float(np.clip(energy, *self._inside)))
        if found.first.shape[1] != self.size:
            raise ValueError("A channel has opened or closed.")
        blocks = self._hamiltonian - energy * self._overlap
        return frame_of(found, blocks, self._fixed + energy * self.share)

    def _anchor(self, gap: tuple[float, float], scale: float) -> tuple[float, NDArray]:
        """In a band the mirror image has no Hermitian self-energy. Any generic one will do."""
        return self._energy, FRACTIONS[0] * scale * np.eye(self._solver.size)


class SectorGaps:
    """The gaps of one sector of a lead, whose energies are of the order of `scale`.

    `edges` holds those that reach into the window, and `gaps` the same less a margin at each end.
    """

    def __init__(self, sector: Sector, scale: float, window: tuple[float, float]) -> None:
        solver, self.basis = sector
        self._solver, self.scale = solver, scale
        self._window = window
        self._overlap = None if solver.overlap is None else solver.overlap[0]
        margin = DEGENERATE * scale
        self._bands = Bands(solver.blocks[0], self._overlap)
        gaps = self._bands.gaps(*window)
        # A narrower gap would have no room to count in between its two margins.
        self.edges = [(low, high) for low, high in gaps if high - low > 4 * margin]
        self.gaps = [(low + margin, high - margin) for low, high in self.edges]
        self._closures: dict[int, Closure] = {}

    def gap_at(self, energy: float) -> int | None:
        """Return the number of the gap that holds `energy`, or None in a band."""
        return next((i for i, (low, high) in enumerate(self.gaps) if low < energy < high), None)

    def is_flat_at(self, energy: float) -> bool:
        """Tell whether a flat band lies at `energy`."""
        distances = np.abs(self._bands.samples - energy).min(axis=1)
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
        return self._bands.thresholds(*self._window)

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
