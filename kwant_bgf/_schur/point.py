"""What the solvers of the Schur route share: they take one sector and one energy at a time."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._chain.blocks import enlarge, unit_blocks
from .._chain.retarded import Retarded
from .._chain.sectors import Sectors
from .._common.matrices import dagger
from .._common.solution import INACCURATE, SCHUR, Request, Solution
from .._common.threads import checkpoint
from .._common.tolerances import COINCIDENT


class Answer(NamedTuple):
    """A matrix, a basis (2n, n) of the retarded solutions, or `Modes`, in the sector's basis."""

    value: Any
    error: float
    status: int


class PointSolver(ABC):
    """Meets the solvers' contract for a subclass that answers a single point."""

    def __init__(self, sectors: Sectors) -> None:
        self.sectors = sectors

    @abstractmethod
    def answer(self, index: int, energy: complex, request: Request, error: float) -> Answer | None:
        """Solve one sector, whose best result so far has this `error`. None leaves that result."""

    def takes(self, best: Solution) -> np.ndarray:
        """The mask of the points to try."""
        return best.status == INACCURATE

    def improve(self, best: Solution, request: Request) -> None:
        for i, j in np.argwhere(self.takes(best)).tolist():
            checkpoint()
            found = self.answer(i, complex(request.energies[j]), request, best.error[i, j])
            if found is None:
                continue
            value, best.error[i, j], best.status[i, j] = found
            best.method[i, j] = SCHUR
            if request.quantity == "modes":
                best.values[i, j, 0] = value.placed(self.sectors.bases[i])
            elif request.quantity == "trace":
                best.values[i, j] = value.diagonal()[: self.sectors.orbitals].sum()
            else:
                best.values[i, j] = value.ravel()

    def metric(self, index: int) -> np.ndarray:
        """The overlap's blocks on the enlarged cell."""
        sectors = self.sectors
        overlap = unit_blocks(sectors.blocks) if sectors.overlap is None else sectors.overlap[index]
        return enlarge(overlap)

    def equation(self, index: int, energy: complex) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return (V, A, W), the metric, and whether they are passive.

        Below the axis they are those of the complex conjugate problem, which lies above it.
        """
        metric, (above, below) = self.metric(index), self.sectors.passive[index].tolist()
        cells = enlarge(self.sectors.blocks[index]) - energy * metric
        return (cells.conj(), metric.conj(), below) if energy.imag < 0 else (cells, metric, above)

    def matrix(self, index: int, energy: complex, found: Answer, retarded: Retarded) -> Answer:
        """Turn Sigma or g of `equation` into the lead's own."""
        value = found.value.conj() if energy.imag < 0 else found.value
        if self.sectors.passive[index].all() and not energy.imag:
            value = _with_channels(value, len(retarded.waves.roots) // 2, found.error)
        return found._replace(value=value)


def orthonormal(pairs: np.ndarray, energy: complex) -> np.ndarray:
    """Turn a basis of the retarded solutions of `equation` into an orthonormal one of the lead."""
    return np.linalg.qr(pairs.conj() if energy.imag < 0 else pairs)[0]


def _with_channels(value: np.ndarray, count: int, error: float) -> np.ndarray:
    """Give the anti-Hermitian part its true rank, since kwant would count its noise as channels."""
    if error < COINCIDENT and count:
        return value
    hermitian = 0.5 * (value + dagger(value))
    cleaned = hermitian
    if count:
        rates, vectors = np.linalg.eigh(1j * (value - hermitian))
        cleaned = hermitian - 1j * (vectors * rates)[:, -count:] @ dagger(vectors[:, -count:])
    return cleaned if abs(cleaned - value).max() <= error * abs(value).max() else value
