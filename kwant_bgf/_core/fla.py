"""The "fla" method for a stack of small sets of blocks: the kernel's caller."""

import numpy as np

from . import kernel
from .blocks import at_energy, dagger
from .residues import NULL, prepare
from .solution import FLA, GOOD, TOLERANCE, Modes

_OVERLAP_BATCH = 1 << 18  # Entries of adjugates that are held at a time.
_ZERO = np.zeros(1, complex)


class Residues:
    """Solves S sets of blocks. Each point's error is estimated, and infinite where FLA gave up."""

    def __init__(
        self, blocks: np.ndarray, overlap: np.ndarray | None, passive: np.ndarray, floor: float
    ) -> None:
        self.blocks, self.overlap, self.passive, self.floor = blocks, overlap, passive, floor
        self._frames: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        if overlap is None:
            with np.errstate(all="ignore"):
                self.polynomials = prepare(blocks, passive, floor)
            self.kernel = kernel.Kernel(*self.polynomials, TOLERANCE)

    def solve(self, energies: np.ndarray, quantity: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, of shape (S, energies, entries), and the relative errors."""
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
            values, error = Residues(blocks, None, passive, self.floor).solve(_ZERO, quantity)
            values[below] = values[below].conj()
            parts.append((values, error))
        values, error = (np.concatenate(x) for x in zip(*parts, strict=True))
        return values.reshape(sets, len(energies), -1), error.reshape(sets, -1)

    def _hopping_frames(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (u^H, u^H W, which rows of u^H hop), with u the right singular vectors of V."""
        if self._frames is None:
            cells = self.polynomials.cells
            _, values, rows = np.linalg.svd(cells[:, 0])
            floors = np.maximum(values[:, 0], self.floor / self.polynomials.scale)
            hops = values > NULL * floors[:, None]
            rows = rows * hops[..., None]
            self._frames = rows, rows @ cells[:, 2], hops
        return self._frames

    def modes(self, energy: complex, bases: np.ndarray) -> tuple[Modes, np.ndarray]:
        """Return the unsorted modes of the sets that pass the checks, and the mask of those sets.

        `bases`, of shape (S, orbitals, n), places each set in the whole lead.
        """
        sigma, error, waves = self.kernel.run(np.array([energy]), "modes")
        rows, rows_w, hops = self._hopping_frames()
        sets, n = hops.shape
        scale = self.polynomials.scale[:, None, None]
        error = error[:, 0]
        if not (error < np.inf).all():
            sigma, waves = np.nan_to_num(sigma) * (error < 1)[:, None, None], np.nan_to_num(waves)
        sigma = rows @ sigma.reshape(sets, n, n) @ dagger(rows) / scale
        psi, roots = waves[:, :n], waves[:, n]
        before, after = rows @ psi, rows_w @ psi * roots[:, None]
        velocities = -2 * (before.conj() * after).sum(axis=1).imag
        moving = roots != 0
        norms = (abs(velocities) + ~moving + 1e-300)[:, None] ** -0.5

        # The decaying solutions carry no current, so they are the null vectors of i(Sigma - Sigma^H).
        broadening = 1j * (sigma - dagger(sigma)) + ~hops[:, None] * np.eye(n)
        decaying = np.linalg.eigh(broadening)[1]
        count = moving[:, n:].sum(axis=1)
        used = np.concatenate([moving, np.arange(n) < (hops.sum(axis=1) - count)[:, None]], axis=1)
        before = np.concatenate([before * norms, decaying], axis=2) * used[:, None]
        after = np.concatenate([after * norms, sigma @ decaying], axis=2) * used[:, None]

        # The currents between all pairs of modes check what the kernel cannot: that S is unitary.
        currents = dagger(before) @ after
        expected = used * np.repeat([-1, 1, 0], n)
        defect = abs(1j * (currents - dagger(currents)) - expected[:, None] * np.eye(3 * n))
        error = np.maximum(error, 10 * defect.max(axis=(1, 2)))
        error[count != moving[:, :n].sum(axis=1)] = np.inf
        error[abs(sigma).max(axis=(1, 2)) > 300] = np.inf  # Sigma would swamp the modes.
        served = error <= TOLERANCE

        row_sets, row = np.nonzero(hops & served[:, None])
        mover_sets, mover = np.nonzero(moving & served[:, None])
        decay_sets, decay = np.nonzero(used[:, 2 * n :] & served[:, None])
        same = row_sets[:, None] == np.concatenate([mover_sets, decay_sets])
        entries = row_sets[:, None], row[:, None], np.concatenate([mover, decay + 2 * n])
        root_scale = np.sqrt(scale)
        found = Modes(
            wave_functions=(bases @ (psi * norms / root_scale))[mover_sets, :, mover].T,
            velocities=(velocities * scale[:, 0])[mover_sets, mover],
            momenta=np.angle(roots[mover_sets, mover]),
            after=after[entries] * same,
            before=before[entries] * same,
            count=len(mover) // 2,
            coupling=(bases @ dagger(rows) * root_scale)[row_sets, :, row].T,
            method=FLA if served.any() else 0,
            status=GOOD,
            error=float(error[served].max(initial=0)),
        )
        return found, served
