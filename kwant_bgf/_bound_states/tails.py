"""The part of a bound state that lies in a lead."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.tolerances import CLEAR, DEGENERATE, FAINT, SHARP


class Tail(NamedTuple):
    """One sector's part of a state: ``readout @ step**j @ start`` on the lead's enlarged cell `j`.

    Cell 0 is the first that lies outside the region.
    """

    lead: int
    readout: NDArray
    step: NDArray
    start: NDArray
    weight: float  #: the part of the norm that it holds

    def on(self, cells: NDArray) -> NDArray:
        """Return the wave function on distinct cells in ascending order, shape (cells, mN)."""
        values = np.empty((len(cells), len(self.readout)), complex)
        vector = self.start
        for row, distance in enumerate(np.diff(cells, prepend=0)):
            vector = np.linalg.matrix_power(self.step, int(distance)) @ vector
            values[row] = self.readout @ vector
        return values

    def decay_length(self) -> float:
        """Return the number of enlarged cells in which the amplitude falls by `e`, far out."""
        if self._ends():
            return 0.0
        triangle, basis = la.schur(self.step, output="complex")
        vector = dagger(basis) @ self.start
        # Peel off the slowest modes until some of them prove to be in the state.
        while len(triangle) and (slowest := np.abs(triangle.diagonal()).max()) > 0:
            bound = slowest * (1 - CLEAR)
            triangle, basis, faster = la.schur(
                triangle, output="complex", sort=lambda z, bound=bound: abs(z) < bound
            )
            vector = dagger(basis) @ vector
            if np.linalg.norm(vector[faster:]) > FAINT * np.linalg.norm(self.start):
                return float(-1 / np.log(slowest))
            triangle, vector = triangle[:faster, :faster], vector[:faster]
        return 0.0

    def _ends(self) -> bool:
        """Tell whether the state stops altogether, which rounded eigenvalues cannot show."""
        vector = self.start
        for _ in range(len(vector)):
            vector = self.step @ (vector / np.linalg.norm(vector))
            if np.linalg.norm(vector) < SHARP:
                return True
        return False


def longest_decay(tails: list[Tail]) -> float:
    """Return the longest decay length among the tails that are more than rounding noise."""
    # Beside a hard wall all the tails are faint, and the strongest one is real.
    strongest = max((tail.weight for tail in tails), default=0.0)
    faintest = np.clip(strongest, DEGENERATE**2, FAINT**2)
    return max((tail.decay_length() for tail in tails if tail.weight >= faintest), default=0.0)


def lead_values(tails: list[Tail], lead: int, cells: NDArray, size: int) -> NDArray:
    """Return a state on enlarged cells of one lead, shape ``cells.shape + (size,)``."""
    distinct, where = np.unique(cells, return_inverse=True)
    values = np.zeros((len(distinct), size), complex)
    for tail in tails:
        if tail.lead == lead:
            values += tail.on(distinct)
    return values[where.reshape(cells.shape)]


def as_cells(cells: object) -> NDArray:
    """Return `cells` as an array of cell numbers."""
    array = np.asarray(cells)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"cells must be an integer or an array of integers, not {cells!r}.")
    numbers = array.astype(np.int64)
    if (wrong := array[numbers < 0]).size:
        raise ValueError(
            f"cells are numbered 0, 1, 2, ... from the boundary, below 2**63; got {wrong[0]}."
        )
    return numbers
