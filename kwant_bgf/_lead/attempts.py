"""Solve independent blocks of one size: FLA first, and the stable solver where it fails."""

import numpy as np

from .._chain.blocks import hermitian_blocks, passive_sides
from .._chain.modes import Modes
from .._chain.retarded import Subspace
from .._chain.sectors import Sectors
from .._common.linear import times
from .._common.matrices import dagger
from .._common.solution import FLA, INACCURATE, NAN, SCHUR, Solution
from .._common.threads import checkpoint
from .._fla.solver import FLASolver
from .._schur.longer_cell import LongerCell

# The most (orbitals, orbitals times range) that FLA is tried on. Past the first pair it passes its
# check too seldom to pay, and past the second it has no digit left.
FLA_LIMITS = {"auto": (20, 40), "fla": (40, 100), "schur": (0, 0)}


def fla_is_tried(method: str, orbitals: int, reach: int) -> bool:
    most_orbitals, most_enlarged = FLA_LIMITS[method]
    return orbitals <= most_orbitals and orbitals * reach <= most_enlarged


class SectorSolver:
    """The K x B sets of a Sectors, as one flat stack. Results are in the whole lead's basis."""

    def __init__(self, family: Sectors, method: str, hermitian: bool) -> None:
        self.basis, blocks, overlap, self.shift, self.floor = family
        self.sets, self.copies, count, self.orbitals, _ = blocks.shape
        self.reach, self.method = count // 2, method
        self.size = self.reach * self.orbitals
        self.blocks = blocks.reshape(-1, *blocks.shape[2:])
        self.overlap = None
        if overlap is not None:
            self.overlap = hermitian_blocks(overlap).reshape(self.blocks.shape)
        if hermitian:
            self.blocks = hermitian_blocks(self.blocks)
            self.passive = np.ones((len(self.blocks), 2), bool)
        else:
            self.passive = passive_sides(self.blocks)
        self.whole = self.basis.shape[1] == self.orbitals
        self._residues: FLASolver | None = None
        self._stables: dict[int, LongerCell] = {}
        self._bases: np.ndarray | None = None

    def _stable(self, index: int) -> LongerCell:
        stable = self._stables.get(index)
        if stable is None:
            overlap = None if self.overlap is None else self.overlap[index]
            stable = LongerCell(self.blocks[index], overlap, self.passive[index], self.floor)
            if self.sets == 1:  # A stack over k is used once, and could be large.
                self._stables[index] = stable
        return stable

    @property
    def residues(self) -> FLASolver:
        if self._residues is None:
            self._residues = FLASolver(self.blocks, self.overlap, self.passive, self.floor)
        return self._residues

    @property
    def bases(self) -> np.ndarray:
        """Each block's basis on the enlarged cell."""
        if self._bases is None:
            self._bases = np.kron(np.eye(self.reach), self.basis) if self.reach > 1 else self.basis
        return self._bases

    def _solve_blocks(self, energies: np.ndarray, quantity: str, tolerance: float) -> Solution:
        """Solve the flat stack in each block's own basis, with flattened matrices."""
        points = len(self.blocks), len(energies)
        if fla_is_tried(self.method, self.orbitals, self.reach):
            values, error = self.residues.solve(energies, quantity)
        else:
            values = np.full((*points, 1 if quantity == "trace" else self.size**2), NAN)
            error = np.full(points, np.inf)
        method, status = np.full(points, FLA, np.uint8), np.zeros(points, np.uint8)
        if error.max() <= tolerance:
            return Solution(values, np.abs(error, out=error), method, status)
        failed, error = ~(error <= tolerance), abs(error)
        if self.method == "fla":
            values[~(error < np.inf)] = NAN
            status[failed] = INACCURATE
            return Solution(values, error, method, status)
        method[failed] = SCHUR
        for i in np.flatnonzero(failed.any(axis=1)).tolist():
            stable = self._stable(i)
            for j in np.flatnonzero(failed[i]):
                checkpoint()
                value, error[i, j], status[i, j] = stable.solve(
                    complex(energies[j]), "green" if quantity == "trace" else quantity
                )
                trace = quantity == "trace"
                values[i, j] = value.diagonal()[: self.orbitals].sum() if trace else value.ravel()
        return Solution(values, error, method, status)

    def _embed(self, values: np.ndarray, among: np.ndarray | None) -> np.ndarray:
        """Sum U x U^H over the blocks, for x of shape (K, B, energies, entries)."""
        sets, copies, count, entries = values.shape
        bases = self.bases if among is None else self.bases[:, among]
        n = bases.shape[1]
        if not n:
            return np.zeros((sets, count, 0, 0), complex)
        if copies * entries * n**2 <= 1 << 13:  # One product serves all the points of a small lead.
            table = np.einsum("bik,bjl->bklij", bases, bases.conj())
            rows = values.swapaxes(1, 2).reshape(sets * count, -1)
            return (rows @ table.reshape(copies * entries, n * n)).reshape(sets, count, n, n)
        blocks = values.swapaxes(1, 2).reshape(sets * count, copies, self.size, self.size)
        if self.size > 24:
            return np.array(
                [
                    sum(times(u, times(u.conj(), x.T).T) for u, x in zip(bases, point, strict=True))
                    for point in blocks
                ]
            ).reshape(sets, count, n, n)
        left, right = bases.swapaxes(0, 1).reshape(n, -1), dagger(bases).astype(complex, order="C")
        result = np.empty((sets * count, n, n), complex)
        out = result if np.iscomplexobj(left) else result.view(float)
        batch = max(1, (1 << 14) // n**2)  # What stays in the cache.
        for start in range(0, sets * count, batch):
            part = blocks[start : start + batch]
            halves = np.multiply(part, right, order="C") if self.size == 1 else part @ right
            halves = np.ascontiguousarray(halves).reshape(len(part), -1, n).view(out.dtype)
            np.matmul(left, halves, out=out[start : start + batch])
        return result.reshape(sets, count, n, n)

    def solve(
        self, energies: np.ndarray, quantity: str, tolerance: float, among: np.ndarray | None
    ) -> Solution:
        values, error, method, status = self._solve_blocks(
            energies - self.shift, quantity, tolerance
        )
        shape = self.sets, self.copies, len(energies)
        if self.whole:
            if quantity == "trace":
                values = values[..., 0]
            elif among is None:
                values = values.reshape(*error.shape, self.size, self.size)
            else:
                values = values.take(among[:, None] * self.size + among, axis=2)
            return Solution(values, error, method, status)
        values = values.reshape(*shape, -1)
        with np.errstate(invalid="ignore"):
            values = (
                values[..., 0].sum(axis=1) if quantity == "trace" else self._embed(values, among)
            )
        return Solution(
            values,
            error.reshape(shape).max(axis=1),
            np.bitwise_or.reduce(method.reshape(shape), axis=1),
            status.reshape(shape).max(axis=1),
        )

    def subspaces(self, energy: complex, careful: bool) -> list[Subspace]:
        parts = []
        for i, basis in enumerate(self.bases):
            first, second, error = self._stable(i).subspace(energy - self.shift, careful)
            parts.append(Subspace(basis @ first, basis @ second, error))
        return parts

    def modes(self, energy: complex) -> list[Modes]:
        """The unsorted modes, in one or more parts."""
        parts, served = [], np.zeros(self.copies, bool)
        # The waves get no Newton step, so FLA gives them accurately for fewer orbitals.
        if fla_is_tried(self.method, 3 * self.orbitals // 2, self.reach) and self.overlap is None:
            part, served = self.residues.modes(energy - self.shift, self.bases)
            if served.all():
                return [part]
            parts.append(part)
        if self.method == "fla":
            raise ValueError(
                f"FLA alone cannot find this lead's modes accurately at the energy {energy.real}. "
                'Use method="auto".'
            )
        for i in np.flatnonzero(~served).tolist():
            part, basis = self._stable(i).modes(energy - self.shift), self.bases[i]
            waves, coupling = times(basis, part.wave_functions), times(basis, part.coupling)
            parts.append(part._replace(wave_functions=waves, coupling=coupling))
        return parts
