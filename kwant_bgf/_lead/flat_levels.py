"""The energies of a lead's flat bands, whose states can make a device's equations singular."""

import numpy as np

from .._chain.blocks import at_energy, bloch
from .thresholds import step_size


class FlatBands:
    """The levels of Hermitian blocks that are the same at two arbitrary momenta."""

    def __init__(self, blocks: np.ndarray) -> None:
        first, second = np.linalg.eigvalsh(bloch(blocks, np.exp([0.71j, 2.03j])))
        margin = step_size(blocks, abs(first).max())
        flat = first[abs(first[:, None] - second).min(axis=1) <= margin]
        self._blocks = blocks
        self._levels = [(level, step_size(blocks, level)) for level in flat.tolist()]

    def lie_at(self, energy: float) -> bool:
        return any(abs(energy - level) < margin for level, margin in self._levels)

    def fit_in_a_cell(self, energy: float) -> bool:
        """Whether one lies at the energy, and has a state that is confined to a single cell."""
        if not self.lie_at(energy):
            return False
        rows = np.vstack(list(at_energy(self._blocks, None, energy)))
        return np.linalg.svd(rows, compute_uv=False)[-1] < step_size(self._blocks, energy)
