"""The "schur" method for one set of blocks, an energy at a time."""

import numpy as np

from . import modes
from .blocks import enlarge
from .careful import Careful
from .solution import Modes, Subspace


class Stable:
    """`passive` tells, for (above, below) the axis, whether the unit circle divides the roots."""

    def __init__(
        self, blocks: np.ndarray, overlap: np.ndarray | None, passive: np.ndarray, floor: float
    ) -> None:
        self.cells, self.passive, self.floor = enlarge(blocks), passive, floor
        self.metric = np.zeros(self.cells.shape) if overlap is None else enlarge(overlap)
        if overlap is None:
            np.fill_diagonal(self.metric[1], 1)

    def _careful(self, energy: complex) -> Careful:
        """Below the axis this solves the complex conjugate problem, which lies above it."""
        cells, metric, below = self.cells - energy * self.metric, self.metric, energy.imag < 0
        if below:
            cells, metric = cells.conj(), metric.conj()
        return Careful(cells, metric, bool(self.passive[int(below)]), self.floor)

    def solve(self, energy: complex, quantity: str) -> tuple[np.ndarray, float, int]:
        """Return Sigma or g, its error and its status."""
        point = self._careful(energy)
        value, error, status = point.selfenergy() if quantity == "selfenergy" else point.green()
        value = np.broadcast_to(value, self.cells.shape[1:])
        return value.conj() if energy.imag < 0 else value, error, status

    def subspace(self, energy: complex) -> Subspace:
        point = self._careful(energy)
        if point.found is None:
            raise _unsolved(energy)
        scale = point.scale / point.scale.max()
        pairs = np.r_[scale, point.skew * scale][:, None] * point.found.retarded.pairs()
        first, second = np.split(np.linalg.qr(pairs.conj() if energy.imag < 0 else pairs)[0], 2)
        return Subspace(first, second, point.subspace_error()[0])

    def modes(self, energy: complex) -> Modes:
        point = self._careful(energy)
        if point.found is None:
            raise _unsolved(energy)
        retarded = point.found.retarded
        return modes.from_retarded(retarded, point.metric, point.scale, *point.subspace_error())


def _unsolved(energy: complex) -> ValueError:
    return ValueError(
        f"The lead's retarded and advanced solutions cannot be told apart at the energy {energy}. "
        "Move the energy slightly."
    )
