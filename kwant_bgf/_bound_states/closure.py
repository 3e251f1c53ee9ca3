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

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge, translation, unit_blocks
from .._chain.retarded import Subspace
from .._common.matrices import dagger, hermitian_part
from .._common.tolerances import EPS, NO_DIGIT, ROUNDING
from .._lead.solver import LeadSolver
from .decay import Decay

#: Generic places in an interval, in the order in which they are tried.
FRACTIONS = (0.4812, 0.5731, 0.3467, 0.6883, 0.2219)


class Frame(NamedTuple):
    """The decaying solutions of a lead at one energy in a gap, as functions of coefficients `c`."""

    first: NDArray  #: ``psi_0 = first c``
    second: NDArray  #: ``psi_1 = second c``
    blocks: NDArray  #: ``(V, h, W)`` of ``H - E S``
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
    cell = solver.blocks.shape[-1]
    values = solver.mirrored().solve(np.array([energy], complex), "selfenergy").values[0, 0]
    order = np.arange(len(values)).reshape(-1, cell)[::-1].ravel()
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
        self._solver, self.decay, self.gap = solver, Decay(solver), gap
        blocks = solver.blocks[0]
        self._hamiltonian = enlarge(blocks)
        self._overlap = enlarge(
            unit_blocks(blocks) if solver.overlap is None else solver.overlap[0]
        )
        #: The part of the joint's overlap that is counted with the lead, ``dB/dE``.
        self.share = self._lead_share(rivals)
        anchor, selfenergy = self._anchor(gap, scale)
        self._fixed = anchor * (self._overlap[1] - self.share) - self._hamiltonian[1] - selfenergy

    def frame(self, energy: float, doubling: bool = True) -> Frame:
        """Return the decaying solutions at `energy`."""
        blocks = self._hamiltonian - energy * self._overlap
        decaying = self.decay.at(energy, blocks, doubling)
        return frame_of(decaying, blocks, self._fixed + energy * self.share)

    def norm(self, frame: Frame) -> NDArray:
        """Return the matrix `A` for which ``c^H A c`` is all that the lead adds to the norm."""
        shared = dagger(frame.first) @ self._overlap[2] @ frame.second
        return self.tail_norm(frame) + 2 * hermitian_part(shared)

    def tail_norm(self, frame: Frame) -> NDArray:
        """The same without the overlap between the joint and the lead."""
        second, step = frame.second, frame.step()
        total = dagger(second) @ self._overlap[1] @ second
        total += 2 * hermitian_part(dagger(second) @ self._overlap[2] @ second @ step)
        power = step
        for _ in range(50):  # Each pass doubles the number of cells in the sum.
            if not EPS < np.vdot(power, power).real < EPS**-2:
                break
            total += dagger(power) @ total @ power
            power = power @ power
        return hermitian_part(total)

    def _lead_share(self, rivals: int) -> NDArray:
        """Split the joint's overlap so that the overlap of each half stays positive."""
        cell = self._overlap[1]
        if self._solver.overlap is None:
            return cell / (1 + rivals)
        metric = LeadSolver(self._solver.overlap)
        needed = -metric.solve(np.zeros(1, complex), "selfenergy").values[0, 0]
        return hermitian_part(
            needed + (cell - needed + mirror_selfenergy(metric, 0.0)) / (1 + rivals)
        )

    def _anchor(self, gap: tuple[float, float], scale: float) -> tuple[float, NDArray]:
        """Choose the mirror image's energy, away from the poles of its own self-energy."""
        low = gap[0] if np.isfinite(gap[0]) else gap[1] - scale
        high = gap[1] if np.isfinite(gap[1]) else gap[0] + scale
        tried = []
        for fraction in FRACTIONS:
            energy = low + fraction * (high - low)
            selfenergy = mirror_selfenergy(self._solver, energy)
            size = np.nan_to_num(np.abs(selfenergy).max(), nan=np.inf)
            tried.append((size, energy, selfenergy))
            if size <= 10 * scale:
                break
        return min(tried, key=lambda entry: entry[0])[1:]
