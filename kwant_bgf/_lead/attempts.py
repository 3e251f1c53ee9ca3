"""The attempts that a point goes through, in order, and the contract that each solver meets."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from .._chain.sectors import Sectors
from .._common.solution import INACCURATE, Request, Solution
from .._common.threads import once
from .._fla.interpolation import InterpolationSolver
from .._fla.solver import FLASolver
from .._schur.cayley_solver import CayleySolver
from .._schur.longer_cell import LongerCell
from .._schur.qz_solver import QZSolver
from .decimation import Decimation
from .recursion import Recursion


class Solver(Protocol):
    """A way to solve a stack of `Sectors`, from which it is built. Building it must be cheap."""

    def improve(self, best: Solution, request: Request) -> None:
        """Overwrite, in all four fields, those points of `best` that this solver can do better.

        The points have the shape (sectors, energies), and start as INACCURATE with an infinite
        error. A solver measures its own error, and calls a point GOOD only if that is within the
        tolerance or within what the rounding of the input allows. It never warns, and may leave
        any point to the solvers after it. Several threads may call it at once.
        """


ATTEMPTS: tuple[Callable[[Sectors], Solver], ...] = (
    FLASolver,  # The paper's method. Microseconds a point, and accurate on small sectors.
    InterpolationSolver,  # The same for large sectors, where there are enough energies.
    Decimation,  # For a few points of a large sector, if all their waves decay.
    CayleySolver,  # An ordinary Schur form, for any point that is not singular.
    QZSolver,  # Backward stable, and knows crossings, band edges and flat bands.
    LongerCell,  # The last two again, where enlarging the cell has folded two roots together.
)


class Attempts:
    """Takes the points of some sectors through the solvers that a `method` allows."""

    def __init__(self, sectors: Sectors, method: str, steps: int) -> None:
        allowed: dict[str, tuple[Callable[[Sectors], Solver], ...]] = {
            "auto": ATTEMPTS,
            "schur": ATTEMPTS[ATTEMPTS.index(CayleySolver) :],
            "fla": (partial(FLASolver, alone=True), partial(InterpolationSolver, alone=True)),
            "recursive": (partial(Recursion, steps=steps),),
        }
        self.sectors, self._solvers = sectors, [solver(sectors) for solver in allowed[method]]
        self._options = method, steps

    def _unsolved(self, request: Request) -> Solution:
        sectors, quantity = self.sectors, request.quantity
        points, size = (len(sectors.blocks), len(request.energies)), sectors.size
        entries = {"trace": 1, "modes": 1, "subspace": 2 * size**2}.get(quantity, size**2)
        values = np.empty((*points, entries), object if quantity == "modes" else complex)
        best = Solution(values, np.empty(points), *np.zeros((2, *points), np.uint8))
        best.error.fill(np.inf)
        best.status.fill(INACCURATE)
        return best

    def solve(self, request: Request) -> Solution:
        """Solve each sector of the flat stack by itself."""
        if self.sectors.shift:
            request = request._replace(energies=request.energies - self.sectors.shift)
        best = self._unsolved(request)
        for solver in self._solvers:
            solver.improve(best, request)
            if best.error.max() <= request.tolerance:
                break
        return best

    @once
    def _mirrored(self) -> "Attempts":
        sectors = self.sectors
        overlap = None if sectors.overlap is None else sectors.overlap[:, ::-1]
        mirrored = Sectors.unsplit(sectors.blocks[:, ::-1], overlap, sectors.hermitian)
        return Attempts(mirrored, *self._options)

    def both_halves(self, request: Request) -> list[Solution]:
        """Solve a lead that has not been split, and its mirror image. Decimation serves both."""
        halves = [self._unsolved(request), self._unsolved(request)]
        for solvers in zip(self._solvers, self._mirrored._solvers, strict=True):
            if isinstance(solvers[0], Decimation):
                solvers[0].improve_halves(halves, request)
                continue
            for solver, best in zip(solvers, halves, strict=True):
                if not best.error.max() <= request.tolerance:
                    solver.improve(best, request)
        shape = *halves[0].error.shape, self.sectors.size, self.sectors.size
        return [half._replace(values=half.values.reshape(shape)) for half in halves]

    def total(self, request: Request, among: np.ndarray | None) -> Solution:
        """Add up a matrix or a trace over the sectors of each set, in the whole lead's basis."""
        sectors, trace = self.sectors, request.quantity == "trace"
        values, error, method, status = self.solve(request)
        if sectors.whole:
            if trace:
                values = values[..., 0]
            elif among is None:
                values = values.reshape(*error.shape, sectors.size, sectors.size)
            else:
                values = values.take(among[:, None] * sectors.size + among, axis=2)
            return Solution(values, error, method, status)
        shape = sectors.sets, sectors.copies, len(request.energies)
        values = values.reshape(*shape, -1)
        with np.errstate(invalid="ignore"):
            values = values[..., 0].sum(axis=1) if trace else sectors.embed(values, among)
        return Solution(
            values,
            error.reshape(shape).max(axis=1),
            np.bitwise_or.reduce(method.reshape(shape), axis=1),
            status.reshape(shape).max(axis=1),
        )
