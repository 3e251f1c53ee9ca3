"""Independent parts of a lead, stacked so that one call solves all those of one size."""

from __future__ import annotations

import numpy as np

from .._common.matrices import dagger, times
from .._common.threads import once
from .blocks import hermitian_blocks, passive_sides


class Sectors:
    """B sectors of b orbitals each, for each of K sets of blocks, as one flat stack.

    `basis` has the shape (B, N, b). `blocks` and `overlap` come as (K, B, 2m + 1, b, b), and the
    blocks are those of ``H - shift * S``. They carry the rounding of matrices of the size `floor`.
    """

    def __init__(
        self,
        basis: np.ndarray,
        blocks: np.ndarray,
        overlap: np.ndarray | None,
        hermitian: bool,
        shift: float = 0.0,
        floor: float = 0.0,
    ) -> None:
        self.basis, self.hermitian, self.shift, self.floor = basis, hermitian, shift, floor
        self.sets, self.copies, count, self.orbitals, _ = blocks.shape
        self.reach, self.size = count // 2, count // 2 * self.orbitals
        self.whole = basis.shape[1] == self.orbitals
        blocks = blocks.reshape(-1, *blocks.shape[2:])
        self.blocks = hermitian_blocks(blocks) if hermitian else blocks
        self.overlap = None if overlap is None else hermitian_blocks(overlap).reshape(blocks.shape)
        self.passive = np.ones((len(blocks), 2), bool) if hermitian else passive_sides(blocks)

    @classmethod
    def unsplit(
        cls, blocks: np.ndarray, overlap: np.ndarray | None, hermitian: bool, floor: float = 0.0
    ) -> Sectors:
        """Each set of a stack (K, 2m + 1, N, N) as a single sector."""
        overlap = None if overlap is None else overlap[:, None]
        return cls(np.eye(blocks.shape[-1])[None], blocks[:, None], overlap, hermitian, 0.0, floor)

    @once
    def bases(self) -> np.ndarray:
        """Each sector's basis on the enlarged cell."""
        return np.kron(np.eye(self.reach), self.basis) if self.reach > 1 else self.basis

    def embed(self, values: np.ndarray, among: np.ndarray | None) -> np.ndarray:
        """Sum U x U^H over the sectors, for x of shape (K, B, energies, entries)."""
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
