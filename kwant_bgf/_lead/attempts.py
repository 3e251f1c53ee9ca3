"""The solvers' ordered list, and the contract that each of them meets.

A point goes down the list until one solver shows that its result is good enough. The quick solvers
come first, and each later one takes harder points. So a new solver needs no rule for where it
applies: it only has to know when it has failed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import at_energy, enlarge
from .._chain.modes import ModeStack, no_waves
from .._chain.sectors import Sectors
from .._common.matrices import largest, pivoted_inverse
from .._common.solution import (
    FLA,
    GOOD,
    INACCURATE,
    NAN,
    POLE,
    RECURSIVE,
    SINGULAR,
    Request,
    Solution,
)
from .._common.threads import checkpoint
from .._common.tolerances import EPS, TOLERANCE
from .._fla.interpolation import InterpolationSolver
from .._fla.solver import FLASolver
from .._schur.cayley_solver import CayleySolver
from .._schur.qz_solver import LongerCell, QZSolver
from .decimation import Decimation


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
_BY_RESIDUES = (FLASolver, InterpolationSolver)  # Only these know the bulk.


class Recursion:
    """The paper's baseline, Eqs. (33) to (35), which is a method of its own.

    It iterates g = (E - h - W g V)^-1 from g = 0: the end of a chain of `steps` enlarged cells.
    The error is the change over the last step or over the second half of them, if that is more.
    A finite chain has no modes and no retarded subspace.
    """

    def __init__(self, sectors: Sectors, steps: int) -> None:
        self._sectors, self._steps = sectors, steps

    def improve(self, best: Solution, request: Request) -> None:
        sectors = self._sectors
        steps = self._steps
        quantity = request.quantity
        if quantity in ("modes", "subspace"):
            return
        overlap = None if sectors.overlap is None else sectors.overlap[:, None]
        cells = enlarge(at_energy(sectors.blocks[:, None], overlap, request.energies))
        v, a, w = np.moveaxis(cells, -3, 0)
        green = previous = halfway = np.zeros_like(a)
        with np.errstate(all="ignore"):
            for step in range(1, steps + 1):
                checkpoint()
                previous = green
                green = -pivoted_inverse(a + w @ green @ v)
                if step == steps // 2:
                    halfway = green
            last, *earlier = (
                w @ g @ v if quantity == "selfenergy" else g for g in (green, previous, halfway)
            )
            change = np.maximum(*(largest(last - x) for x in earlier))
            error = np.where(change == 0, 0, change / largest(last)) + steps * EPS
        status = np.where(error <= TOLERANCE, GOOD, INACCURATE)
        status[~np.isfinite(largest(last))] = POLE
        if quantity == "trace":
            last = np.einsum("...ii", last[..., : sectors.orbitals, : sectors.orbitals])
        best.values[...] = last.reshape(best.values.shape)
        best.error[...] = error
        best.method[...] = RECURSIVE
        best.status[...] = status


class Attempts:
    """Takes the points of some sectors through the solvers that a `method` allows."""

    def __init__(self, sectors: Sectors, method: str, steps: int) -> None:
        allowed: dict[str, tuple[Callable[[Sectors], Solver], ...]] = {
            "auto": ATTEMPTS,
            "schur": ATTEMPTS[ATTEMPTS.index(CayleySolver) :],
            "fla": (partial(FLASolver, alone=True), partial(InterpolationSolver, alone=True)),
            "recursive": (partial(Recursion, steps=steps),),
        }
        self.sectors = sectors
        self._solvers = [solver(sectors) for solver in allowed[method]]

    def _unsolved(self, request: Request) -> Solution:
        """The `Solution` that the first solver starts from: no point has a value yet."""
        sectors = self.sectors
        quantity = request.quantity
        points = (len(sectors.blocks), len(request.energies))
        size = sectors.size
        special = {"trace": 1, "modes": 1, "subspace": 2 * size**2, "bulk": sectors.orbitals**2}
        entries = special.get(quantity, size**2)
        values = np.empty((*points, entries), object if quantity == "modes" else complex)
        if quantity == "bulk":  # Its unsolved points, too, are added up over the sectors.
            values.fill(NAN)
        best = Solution(values, np.empty(points), *np.zeros((2, *points), np.uint8))
        best.error.fill(np.inf)
        best.status.fill(INACCURATE)
        return best

    def solve(self, request: Request) -> Solution:
        """Solve each sector by itself. The values have the shape (sectors, energies, entries).

        The first axis runs over all the sectors of all the sets.
        """
        if self.sectors.shift:  # The sectors' blocks are those of H - shift * S.
            request = request._replace(energies=request.energies - self.sectors.shift)
        best = self._unsolved(request)
        for solver in self._solvers:
            if request.quantity == "bulk" and not isinstance(solver, _BY_RESIDUES):
                break
            solver.improve(best, request)
            if best.error.max() <= request.tolerance:
                return best
        # FLA calls so poor a result good only on a band edge.
        is_poor = best.error > max(request.tolerance, TOLERANCE)
        best.method[is_poor & (best.method == FLA) & (best.status == GOOD)] |= SINGULAR
        return best

    def waves(self, energies: NDArray) -> ModeStack:
        """The sectors' propagating modes at real energies. Only FLA finds those in stacks.

        Wherever `is_found` is false, the caller has to ask for that energy's `Modes` instead.
        """
        sectors = self.sectors
        first = self._solvers[0]
        request = Request("modes", energies.astype(complex) - sectors.shift)
        found = first.waves(request) if isinstance(first, FLASolver) else None
        return found or no_waves(len(energies), sectors.bases.shape[1])

    def total(self, request: Request, among: NDArray | None) -> Solution:
        """Add up a matrix or a trace over the sectors of each set, in the whole lead's basis.

        The points have the shape (sets, energies).
        A matrix has only the rows and columns `among`, if those are given.
        """
        sectors = self.sectors
        trace = request.quantity == "trace"
        values, error, method, status = self.solve(request)
        if sectors.whole:
            if trace:
                values = values[..., 0]
            elif among is None:
                size = math.isqrt(values.shape[-1])
                values = values.reshape(*error.shape, size, size)
            else:
                values = values.take(among[:, None] * sectors.size + among, axis=2)
            return Solution(values, error, method, status)
        shape = sectors.sets, sectors.copies, len(request.energies)
        values = values.reshape(*shape, -1)
        with np.errstate(invalid="ignore"):
            values = values[..., 0].sum(axis=1) if trace else sectors.embed(values, among)
        # A set is as bad as its worst sector.
        error, status = (field.reshape(shape).max(axis=1) for field in (error, status))
        return Solution(values, error, np.bitwise_or.reduce(method.reshape(shape), axis=1), status)
