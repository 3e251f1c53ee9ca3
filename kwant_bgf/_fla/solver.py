"""The "fla" method for a stack of small sets of blocks: the kernel's caller."""

from typing import Any, NamedTuple

import numpy as np

from .._chain.blocks import at_energy
from .._chain.modes import Modes
from .._common.matrices import dagger
from .._common.solution import FLA, GOOD
from .._common.tolerances import TOLERANCE
from . import kernel
from .polynomials import NULL, prepare
from .waves import normalised_waves

_OVERLAP_BATCH = 1 << 18  # Entries of adjugates that are held at a time.
_ZERO = np.zeros(1, complex)


class _Frames(NamedTuple):
    """With u the right singular vectors of V, in the kernel's units."""

    rows: np.ndarray  # u^H
    rows_w: np.ndarray  # u^H W
    columns: np.ndarray  # u / scale
    hops: np.ndarray  # Which of the singular values are not zero.
    root_scale: np.ndarray


class FLASolver:
    """Solves S sets of blocks. See the kernel's `run` for the meaning of the errors."""

    def __init__(
        self, blocks: np.ndarray, overlap: np.ndarray | None, passive: np.ndarray, floor: float
    ) -> None:
        self.blocks, self.overlap, self.passive, self.floor = blocks, overlap, passive, floor
        self._frames: _Frames | None = None
        if overlap is None:
            with np.errstate(all="ignore"):
                self.polynomials = prepare(blocks, passive, floor)
            self.kernel = kernel.Kernel(*self.polynomials, TOLERANCE)

    def solve(self, energies: np.ndarray, quantity: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, of shape (S, energies, entries), and the kernel's errors."""
        if self.overlap is None:
            return self.kernel.run(energies, quantity)[:2]
        # FLA expands det(E - H), so with an overlap it runs on H - E S, once for each energy.
        sets, points = len(self.blocks), len(self.blocks) * len(energies)
        batch = max(1, _OVERLAP_BATCH // (self.blocks[0].size * self.blocks.shape[-1]))
        parts = []
        for start in range(0, points, batch):
            s, j = np.divmod(np.arange(start, min(start + batch, points)), len(energies))
            blocks = at_energy(self.blocks[s], self.overlap[s], energies[j])
            below = energies[j].imag < 0
            blocks[below] = blocks[below].conj()
            passive = np.stack([self.passive[s, below.astype(int)], self.passive[s].all(axis=1)], 1)
            passive[:, 1] &= energies[j].imag == 0
            values, error = FLASolver(blocks, None, passive, self.floor).solve(_ZERO, quantity)
            values[below] = values[below].conj()
            parts.append((values, error))
        values, error = (np.concatenate(x) for x in zip(*parts, strict=True))
        return values.reshape(sets, len(energies), -1), error.reshape(sets, -1)

    def _hopping_frames(self) -> _Frames:
        if self._frames is None:
            cells, scale = self.polynomials.cells, self.polynomials.scale
            _, values, rows = np.linalg.svd(cells[:, 0])
            hops = values > NULL * np.maximum(values[:, 0], self.floor / scale)[:, None]
            rows, roots = rows * hops[..., None], np.sqrt(scale)[:, None, None]
            self._frames = _Frames(rows, rows @ cells[:, 2], dagger(rows) / roots**2, hops, roots)
        return self._frames

    def modes(self, energy: complex, bases: np.ndarray) -> tuple[Modes, np.ndarray]:
        """Return the unsorted modes of the sets that pass the checks, and the mask of those sets.

        `bases`, of shape (S, orbitals, n), places each set in the whole lead.
        """
        sigma, error, waves = self.kernel.run(np.array([energy]), "modes")
        rows, rows_w, columns, hops, root_scale = self._hopping_frames()
        ranks, n = hops.sum(axis=1), hops.shape[1]
        with np.errstate(all="ignore"):  # The sets that failed hold anything.
            sigma = rows @ sigma.reshape(rows.shape) @ columns
            vectors, speeds, roots, counts, defects = normalised_waves(
                sigma, waves, rows, rows_w, ranks
            )
            psi = bases @ (vectors[2].swapaxes(1, 2) / root_scale)
        coupling, speeds = bases @ (columns * root_scale**3), speeds * root_scale[:, 0] ** 2
        error = np.maximum(error[:, 0], 4 * defects)
        served = error <= TOLERANCE

        if len(served) == 1 and served[0]:
            rank, count = ranks[0], counts[0]
            before, after = vectors[:2, 0, : rank + count, :rank].swapaxes(1, 2)
            moving: tuple[Any, ...] = 0, slice(2 * count)
            psi, coupling = psi[0, :, : 2 * count], coupling[0, :, :rank]
        else:
            index, ends = np.arange(2 * n), ((ranks + counts) * served)[:, None]
            propagating = index < 2 * (counts * served)[:, None]
            moving, decaying = np.nonzero(propagating), np.nonzero(~propagating & (index < ends))
            sets, mode = np.concatenate([moving, decaying], axis=1)
            row_sets, row = np.nonzero(hops & served[:, None])
            before, after = vectors[:2, sets, mode, row[:, None]] * (row_sets[:, None] == sets)
            psi, coupling = psi[moving[0], :, moving[1]].T, coupling[row_sets, :, row].T
        momenta = np.angle(roots[moving])
        method, worst = (FLA, float(error[served].max())) if served.any() else (0, 0.0)
        found = psi, speeds[moving], momenta, after, before, len(momenta) // 2, coupling
        return Modes(*found, method, GOOD, worst), served
