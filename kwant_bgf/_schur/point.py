"""What the solvers of the Schur route share: they take one sector at a time.

They work at or above the real axis. Below it they solve the complex conjugate problem, and
conjugate the result.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge, unit_blocks
from .._chain.cell import Retarded
from .._chain.sectors import Sectors
from .._common.matrices import dagger
from .._common.solution import INACCURATE, SCHUR, Request, Solution
from .._common.tolerances import UNITARY


class Answer(NamedTuple):
    """One sector's result at one energy, with its relative error.

    `value` is Sigma or g, a basis (2n, n) of the retarded solutions, or `Modes`.
    It is in the sector's basis. For "trace" it is the whole of g.
    """

    value: Any
    error: float
    status: int
    flags: int = 0  # For `Solution.method`, besides SCHUR.


Answers = Iterator[tuple[int, Answer]]


class PointSolver(ABC):
    """Meets the solvers' contract for a subclass that answers the points of a single sector."""

    def __init__(self, sectors: Sectors) -> None:
        self.sectors = sectors

    @abstractmethod
    def answers(self, index: int, request: Request, errors: NDArray) -> Answers:
        """Solve one sector, whose best results so far have these `errors`.

        Yield the place of an energy and its answer, wherever that is to replace the result.
        """

    def takes(self, best: Solution) -> NDArray:
        """The mask of the points to try."""
        return best.status == INACCURATE

    def improve(self, best: Solution, request: Request) -> None:
        """Collect each sector's `answers`, and store them in the form that the request has."""
        taken = self.takes(best)
        for i in np.flatnonzero(taken.any(axis=1)).tolist():
            (places,) = np.nonzero(taken[i])
            part = request._replace(energies=request.energies[places])
            for place, found in self.answers(i, part, best.error[i, places]):
                j = places[place]
                value, best.error[i, j], best.status[i, j], flags = found
                best.method[i, j] = SCHUR | flags
                if request.quantity == "modes":
                    best.values[i, j, 0] = value.placed(self.sectors.bases[i])
                elif request.quantity == "trace":
                    best.values[i, j] = value.diagonal()[: self.sectors.orbitals].sum()
                else:
                    best.values[i, j] = value.ravel()

    def metric(self, index: int) -> NDArray:
        """The overlap's blocks on the enlarged cell."""
        sectors = self.sectors
        overlap = unit_blocks(sectors.blocks) if sectors.overlap is None else sectors.overlap[index]
        return enlarge(overlap)

    def equation(self, index: int, energy: complex) -> tuple[NDArray, NDArray, bool]:
        """Return (V, A, W), the metric, and whether they are passive.

        Below the axis they are those of the complex conjugate problem, which lies above it.
        """
        metric = self.metric(index)
        above, below = self.sectors.passive[index].tolist()
        cells = enlarge(self.sectors.blocks[index]) - energy * metric
        return (cells.conj(), metric.conj(), below) if energy.imag < 0 else (cells, metric, above)

    def matrix(self, index: int, energy: complex, found: Answer, retarded: Retarded) -> Answer:
        """Turn Sigma or g of `equation` into the lead's own.

        Below the axis that is its conjugate. On the axis, a Hermitian sector has one open channel
        for each two propagating roots.
        """
        value = found.value.conj() if energy.imag < 0 else found.value
        if self.sectors.passive[index].all() and not energy.imag:
            value = _with_channels(value, len(retarded.waves.roots) // 2, found.error)
        return found._replace(value=value)


def orthonormal_pairs(pairs: NDArray, energy: complex) -> NDArray:
    """Turn a basis of the retarded solutions of `equation` into an orthonormal one of the lead."""
    return np.linalg.qr(pairs.conj() if energy.imag < 0 else pairs)[0]


def _with_channels(value: NDArray, count: int, error: float) -> NDArray:
    """Give the anti-Hermitian part its true rank, since kwant would count its noise as channels.

    That rank is the `count` of open channels. The change is made only if it is within the `error`.
    """
    if error < UNITARY and count:
        return value
    hermitian = 0.5 * (value + dagger(value))
    cleaned = hermitian
    if count:
        rates, vectors = np.linalg.eigh(1j * (value - hermitian))
        cleaned = hermitian - 1j * (vectors * rates)[:, -count:] @ dagger(vectors[:, -count:])
    return cleaned if abs(cleaned - value).max() <= error * abs(value).max() else value
