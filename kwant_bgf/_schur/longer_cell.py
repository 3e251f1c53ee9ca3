"""Avoid the band crossings that enlarging the cell creates.

On a cell of m cells, roots that differ by an m-th root of unity coincide, such as k = +-pi/2 for
m = 2. The enlarged problem is then ill-conditioned although the lead is not. A slightly
longer cell folds the bands elsewhere, and contains the answer.
"""

import itertools
from typing import Any

import numpy as np

from .._chain.blocks import padded
from .._chain.sectors import Sectors
from .._common.solution import GOOD, POLE, SCHUR, Request, Solution
from .._common.threads import checkpoint
from .._common.tolerances import TOLERANCE
from .cayley_solver import CayleySolver
from .point import Answer, Answers, PointSolver
from .qz_solver import QZSolver


def _next_prime(number: int) -> int:
    """The next prime from 5 on. Simple leads have roots at multiples of pi/2 and pi/3 at once."""
    return next(n for n in itertools.count(max(number + 1, 5)) if all(n % i for i in range(2, n)))


class LongerCell(PointSolver):
    """Retries the long-range points that miss the tolerance, even if their cell excuses that."""

    def takes(self, best: Solution) -> np.ndarray:
        missed = (best.method == SCHUR) & (best.status != POLE) & (best.error > TOLERANCE)
        return missed & (self.sectors.reach > 1)

    def answers(self, index: int, request: Request, errors: np.ndarray) -> Answers:
        for i, error in enumerate(errors):
            checkpoint()
            if found := self._answer(
                index, request._replace(energies=request.energies[[i]]), error
            ):
                yield i, found

    def _answer(self, index: int, request: Request, error: float) -> Answer | None:
        sectors, best, reach = self.sectors, None, self.sectors.reach + 1
        for longer in [reach, _next_prime(reach)] if sectors.size <= 40 else [reach]:
            if error <= TOLERANCE:
                break
            overlap = None if sectors.overlap is None else padded(sectors.overlap[[index]], longer)
            blocks = padded(sectors.blocks[[index]], longer)
            other = Sectors.unsplit(blocks, overlap, sectors.hermitian, sectors.floor)
            solvers, errors = (CayleySolver(other), QZSolver(other)), np.array([error])
            found = next(x for solver in solvers for _, x in solver.answers(0, request, errors))
            if found.error < error / 3 and found.status == GOOD:
                best, error = found._replace(value=self._cut(found.value, request)), found.error
        return best

    def _cut(self, value: Any, request: Request) -> Any:
        """The part of a longer cell's result that lies next to the boundary."""
        size, step = self.sectors.size, self.sectors.orbitals
        if request.quantity == "subspace":
            return np.linalg.svd(value[len(value) // 2 - size :][: 2 * size])[0][:, :size]
        if request.quantity != "modes":
            return (
                value[-size:, -size:] if request.quantity == "selfenergy" else value[:size, :size]
            )
        psi = value.wave_functions
        roots = (psi[:-step].conj() * psi[step:]).sum(axis=0)
        return value._replace(
            wave_functions=psi[-size:],
            velocities=value.velocities * len(psi) / size,
            momenta=np.angle(np.exp(1j * self.sectors.reach * np.angle(roots))),
            coupling=value.coupling[-size:],
        )
