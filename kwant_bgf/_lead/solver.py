"""The solver's front: split the lead, solve its blocks, and put the results together."""

import numbers
from typing import Any

import numpy as np

from .._chain import modes
from .._chain.blocks import enlarge, hermitian_blocks, is_hermitian
from .._chain.modes import Modes
from .._chain.retarded import Subspace
from .._chain.sectors import split
from .._common.arguments import check_method
from .._common.matrices import dagger
from .._common.solution import NAN, Solution
from .._common.threads import blas_for
from .._common.tolerances import EPS, TOLERANCE
from . import recursion
from .attempts import SectorSolver, fla_is_tried


class LeadSolver:
    """Solves a stack of sets of blocks, of shape (K, 2m + 1, N, N), at any energies.

    A single set counts as K = 1. The set-up is done once, when first needed. Nothing else ever
    changes, so threads can share a solver without a lock: at worst two of them do the set-up.
    """

    def __init__(
        self,
        blocks: np.ndarray,
        overlap: np.ndarray | None = None,
        method: str = "auto",
        steps: int = 100,
    ) -> None:
        check_method(method)
        if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or steps < 1:
            raise ValueError(f"`steps` must be a positive integer, not {steps!r}.")
        blocks = np.asarray(blocks, complex)
        blocks = blocks[None] if blocks.ndim == 3 else blocks
        self.hermitian: bool = not len(blocks) or is_hermitian(blocks)
        self.blocks: np.ndarray = hermitian_blocks(blocks) if self.hermitian else blocks
        self.overlap: np.ndarray | None = None
        if overlap is not None:
            overlap = hermitian_blocks(np.asarray(overlap, complex))
            self.overlap = np.broadcast_to(overlap, blocks.shape)
        self.method: str = method
        self.steps: int = int(steps)
        self.reach: int = blocks.shape[1] // 2
        self.size: int = self.reach * blocks.shape[-1]
        self._families: list[SectorSolver] | None = None
        self._hopping_orbitals: np.ndarray | None = None
        self._mirrored: LeadSolver | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LeadSolver, (self.blocks, self.overlap, self.method, self.steps)

    def _block_sizes(self) -> list[tuple[int, int]]:
        """(How many, orbitals). A stack is split only chunk by chunk, so it counts as one block."""
        if len(self.blocks) > 1 or self.method == "recursive":
            return [(1, self.blocks.shape[-1])]
        return [(family.copies, family.orbitals) for family in self._split()]

    @property
    def cost(self) -> float:
        """Roughly the seconds that a point takes, for cutting a sweep into chunks."""
        if self.method == "recursive":
            return self.steps * (1e-6 + 2e-9 * self.size**3)
        total = 1e-10 * self.size**3
        for copies, orbitals in self._block_sizes():
            n = orbitals * self.reach
            if fla_is_tried(self.method, orbitals, self.reach):
                total += copies * (3e-8 * n**2 + 3e-9 * n**3) * (1 if self.overlap is None else 50)
            else:
                total += copies * (5e-4 + 3e-8 * n**3)
        return total

    @property
    def gains_from_threads(self) -> bool:
        """Not if the Schur solver gets small blocks: its short steps would queue for the GIL."""
        return self.method == "recursive" or all(
            orbitals * self.reach >= 48 or (self.method != "schur" and orbitals <= 16)
            for _, orbitals in self._block_sizes()
        )

    def _like(self, index: Any) -> "LeadSolver":
        overlap = None if self.overlap is None else self.overlap[index]
        return LeadSolver(self.blocks[index], overlap, self.method, self.steps)

    def part(self, sets: slice) -> "LeadSolver":
        """The solver of some of the stack."""
        count = len(self.blocks)
        return self if sets.indices(count) == (0, count, 1) else self._like(sets)

    def mirrored(self) -> "LeadSolver":
        """The solver of the other half of the cut, whose cells count away from it."""
        if self._mirrored is None:
            self._mirrored = self._like(np.s_[:, ::-1])
        return self._mirrored

    def _split(self) -> list[SectorSolver]:
        if self._families is None:
            with blas_for(self.blocks.shape[-1]):
                families = split(self.blocks, self.overlap)
            self._families = [SectorSolver(x, self.method, self.hermitian) for x in families]
        return self._families

    def solve(
        self,
        energies: np.ndarray,
        quantity: str,
        tolerance: float = TOLERANCE,
        among: np.ndarray | None = None,
    ) -> Solution:
        """Return "selfenergy" or "green" on the enlarged cell, or the "trace" of g over cell 0.

        The points have the shape (K, len(energies)). FLA's results are kept where their error is
        within `tolerance`. A matrix is given `among` some orbitals only, if those are named.
        Nothing is warned of: see `status`.
        """
        energies = np.ascontiguousarray(energies, complex)
        points = len(self.blocks), len(energies)
        if not all(points):
            shape = () if quantity == "trace" else 2 * (self.size if among is None else len(among),)
            flags = np.zeros(points, np.uint8)
            return Solution(np.zeros(points + shape, complex), np.zeros(points), flags, flags)
        if self.method == "recursive":
            total = recursion.solve(self.blocks, self.overlap, energies, quantity, self.steps)
            rows = np.s_[...] if among is None else np.s_[..., among[:, None], among]
            return total._replace(values=total.values[rows])
        with blas_for(self.size):
            return self._sum_of_blocks(energies, quantity, tolerance, among)

    def _sum_of_blocks(
        self, energies: np.ndarray, quantity: str, tolerance: float, among: np.ndarray | None
    ) -> Solution:
        first, *others = self._split()
        if first.whole:
            return first.solve(energies, quantity, tolerance, among)
        if quantity == "selfenergy" and among is None and len(self._interface) < 0.8 * self.size:
            return self._through_interface(energies, tolerance)
        total = first.solve(energies, quantity, tolerance, among)
        for family in others:
            part = family.solve(energies, quantity, tolerance, among)
            total = Solution(
                np.add(total.values, part.values, out=total.values),
                np.maximum(total.error, part.error),
                total.method | part.method,
                np.maximum(total.status, part.status),
            )
        if total.error.size == 1 and quantity == "selfenergy" and self.hermitian:
            # In a gap each block's Sigma is Hermitian. kwant needs the sum to be exactly so too.
            sigma = total.values[0, 0]
            if abs(sigma.diagonal().imag).sum() < 8 * EPS * abs(sigma).max(initial=0) * len(sigma):
                if abs(sigma - dagger(sigma)).max() < 8 * EPS * abs(sigma).max():
                    sigma[...] = (sigma + dagger(sigma)) / 2
        return total

    @property
    def _interface(self) -> np.ndarray:
        """The orbitals that hop to the next enlarged cell. Sigma is zero on the others."""
        if self._hopping_orbitals is None:
            linked = self.blocks.any(axis=0)
            if self.overlap is not None:
                linked = linked | self.overlap.any(axis=0)
            forward, _, backward = enlarge(np.asarray(linked))
            self._hopping_orbitals = np.flatnonzero(forward.any(axis=0) | backward.any(axis=1))
        return self._hopping_orbitals

    def _through_interface(self, energies: np.ndarray, tolerance: float) -> Solution:
        among = self._interface
        found = self.solve(energies, "selfenergy", tolerance, among)
        values = np.zeros((*found.error.shape, self.size, self.size), complex)
        values[:, :, among[:, None], among] = found.values
        values[np.isnan(found.values).any(axis=(2, 3))] = NAN
        return found._replace(values=values)

    def subspace(
        self, energy: complex, index: int = 0, *, backward_stable: bool = False
    ) -> Subspace:
        """The retarded solutions of one set of the stack, in a form that has no poles.

        If `backward_stable`, they are those of blocks that differ by rounding errors only. That is
        slower, but no flat band nearby amplifies such errors more than those of the input.
        """
        if len(self.blocks) > 1:
            return self.part(slice(index, index + 1)).subspace(
                energy, backward_stable=backward_stable
            )
        with blas_for(self.size):
            parts = [
                x for f in self._split() for x in f.subspaces(complex(energy), backward_stable)
            ]
        return Subspace(
            np.hstack([part.first for part in parts]),
            np.hstack([part.second for part in parts]),
            max(part.error for part in parts),
        )

    def modes(self, energy: float) -> Modes:
        """The modes of a single Hermitian set of blocks at a real energy."""
        if len(self.blocks) != 1 or not self.hermitian or complex(energy).imag:
            raise ValueError("Only a Hermitian lead at a real energy has modes.")
        with blas_for(self.size):
            return modes.merged([part for f in self._split() for part in f.modes(complex(energy))])
