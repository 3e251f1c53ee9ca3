"""The energies of a lead's flat bands, whose states can make a device's equations singular."""

import numpy as np

from .._chain.blocks import at_energy, bloch
from .._common.tolerances import DEGENERATE, EPS, UNRESOLVED


class FlatBands:
    """The levels of Hermitian blocks that are the same at two arbitrary momenta."""

    def __init__(self, blocks: np.ndarray) -> None:
        self._hopping = abs(blocks[: len(blocks) // 2]).max()
        # A wall that is this high does less to the other levels than its rounding would.
        levels = abs(blocks[len(blocks) // 2].diagonal())
        is_free = EPS**0.5 * (levels - levels.min()) <= self._hopping
        self._blocks = blocks = blocks if is_free.all() else blocks[:, is_free][:, :, is_free]
        first, second = np.linalg.eigvalsh(bloch(blocks, np.exp([0.71j, 2.03j])))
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
        rows = np.vstack(list(at_energy(self._blocks, None, energy)))
        return np.linalg.svd(rows, compute_uv=False)[-1] < self._margin(energy)
