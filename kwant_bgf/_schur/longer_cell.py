"""Avoid the band crossings that enlarging the cell creates.

On a cell of m cells, roots that differ by an m-th root of unity coincide, such as k = +-pi/2 for
m = 2. The enlarged problem is then ill-conditioned although the lead is not. A slightly
longer cell folds the bands elsewhere, and contains the answer.
"""

import itertools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._chain.blocks import padded
from .._chain.modes import Modes
from .._chain.retarded import Subspace
from .._common.solution import INACCURATE, POLE
from .._common.tolerances import TOLERANCE
from .solver import SchurSolver, Value

Result = TypeVar("Result", Value, Subspace, Modes)


def _next_prime(number: int) -> int:
    """The next prime from 5 on. Simple leads have roots at multiples of pi/2 and pi/3 at once."""
    return next(n for n in itertools.count(max(number + 1, 5)) if all(n % i for i in range(2, n)))


class LongerCell:
    """The stable solver, with the same methods, on whichever cell conditions a point best."""

    def __init__(
        self, blocks: np.ndarray, overlap: np.ndarray | None, passive: np.ndarray, floor: float
    ) -> None:
        self.stable, self.overlap = SchurSolver(blocks, overlap, passive, floor), overlap
        self.reach, self.orbitals = len(blocks) // 2, blocks.shape[-1]
        self.size = self.reach * self.orbitals

    def _best(
        self, solve: Callable[[SchurSolver], Result], cut: Callable[[Result], Result]
    ) -> Result:
        best, stable = solve(self.stable), self.stable
        if self.reach == 1 or getattr(best, "status", None) == POLE:
            return best
        for reach in [self.reach + 1, *([_next_prime(self.reach + 1)] if self.size <= 40 else [])]:
            if best.error <= TOLERANCE:
                break
            overlap = None if self.overlap is None else padded(self.overlap, reach)
            other = solve(
                SchurSolver(padded(stable.blocks, reach), overlap, stable.passive, stable.floor)
            )
            if other.error < best.error / 3 and getattr(other, "status", 0) < INACCURATE:
                best = cut(other)
        return best

    def solve(self, energy: complex, quantity: str) -> Value:
        part = np.s_[-self.size :] if quantity == "selfenergy" else np.s_[: self.size]
        return self._best(
            lambda stable: stable.solve(energy, quantity),
            lambda found: found._replace(matrix=found.matrix[part, part]),
        )

    def subspace(self, energy: complex, careful: bool) -> Subspace:
        def cut(found: Subspace) -> Subspace:
            pairs = np.vstack([found.first[-self.size :], found.second[: self.size]])
            first, second = np.split(np.linalg.svd(pairs)[0][:, : self.size], 2)
            return Subspace(first, second, found.error)

        return self._best(lambda stable: stable.subspace(energy, careful), cut)

    def modes(self, energy: complex) -> Modes:
        def cut(found: Modes) -> Modes:
            psi, step = found.wave_functions, self.orbitals
            roots = (psi[:-step].conj() * psi[step:]).sum(axis=0)
            return found._replace(
                wave_functions=psi[-self.size :],
                velocities=found.velocities * len(psi) / self.size,
                momenta=np.angle(np.exp(1j * self.reach * np.angle(roots))),
                coupling=found.coupling[-self.size :],
            )

        return self._best(lambda stable: stable.modes(energy), cut)
