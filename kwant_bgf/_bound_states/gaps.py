"""The parts of a lead that do not couple to each other, each with its own gaps."""

import numpy as np
from numpy.typing import NDArray

from .._chain.bands import Bands
from .._chain.blocks import enlarge
from .._common.matrices import dagger
from .._common.tolerances import DEGENERATE
from .._lead.solver import Sector
from .closure import Closure


class SectorGaps:
    """The gaps of one sector of a lead, whose energies are of the order of `scale`.

    `edges` holds those that reach into the window, and `gaps` the same less a margin at each end.
    """

    def __init__(self, sector: Sector, scale: float, window: tuple[float, float]) -> None:
        solver, self.basis = sector
        self._solver, self._scale = solver, scale
        self._overlap = None if solver.overlap is None else solver.overlap[0]
        margin = DEGENERATE * scale
        self._bands = Bands(solver.blocks[0], self._overlap)
        gaps = self._bands.gaps(*window)
        self.edges = [(low, high) for low, high in gaps if high - low > 4 * margin]
        self.gaps = [(low + margin, high - margin) for low, high in self.edges]
        self._closures: dict[int, Closure] = {}

    def gap_at(self, energy: float) -> int | None:
        """Return the number of the gap that holds `energy`, or None in a band."""
        return next((i for i, (low, high) in enumerate(self.gaps) if low < energy < high), None)

    def is_flat_at(self, energy: float) -> bool:
        """Tell whether a flat band lies at `energy`."""
        distances = np.abs(self._bands.samples - energy).min(axis=1)
        return bool(distances.max() < 2 * DEGENERATE * self._scale)

    def closure(self, gap: int, rivals: int) -> Closure:
        """Return the boundary condition in the gap of this number; see `Closure`."""
        if gap not in self._closures:
            self._closures[gap] = Closure(self._solver, self.edges[gap], self._scale, rivals)
        return self._closures[gap]

    def entrance(self, energy: float) -> NDArray:
        """Return the hopping from the joint into this part, scaled to unit size."""
        hopping = enlarge(self._solver.blocks[0])[0]
        if self._overlap is not None:
            hopping = hopping - energy * enlarge(self._overlap)[0]
        size = np.abs(hopping).max()
        if size < 0.1 * DEGENERATE * self._scale:
            return np.zeros_like(dagger(self.basis))
        return hopping @ dagger(self.basis) / size
