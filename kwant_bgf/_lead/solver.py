"""The one door to a lead's solvers: split the lead, solve its sectors, and add them up.

`LeadJob` offers that work to a sweep, with a rough model of what it costs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import (
    at_energy,
    cell_mixing,
    enlarge,
    hermitian_blocks,
    is_hermitian,
    largest_hopping,
    wall_height,
)
from .._chain.cell import Subspace
from .._chain.modes import (
    Modes,
    ModeStack,
    in_kwants_order,
    joined_modes,
    joined_waves,
    sorted_waves,
)
from .._chain.sectors import Sectors, split_sectors
from .._common.caches import once
from .._common.matrices import dagger, hermitian_part
from .._common.solution import (
    AT_REST,
    GOOD,
    INACCURATE,
    NAN,
    Marginal,
    Request,
    Solution,
    void_lost,
)
from .._common.sweep import Cost
from .._common.threads import blas_for
from .._common.tolerances import EPS, HARD_WALL, ROUNDING, SAFETY, SHARP, TOLERANCE, VISIBLE
from .._fla import costs
from .attempts import Attempts

_LONG_RUN = 340  # Energies, which repay the nodes of several windows of the interpolation.
_MOST_BYTES = 320 << 20  # For the results of a lengthened chunk: ten times the usual workspace.
#: Splitting one set into sectors, and finding its polynomials, takes as long as so many points.
_SET_UP = 20
#: The solvers after FLA gain no more from a stack of more points, or of more entries in all.
_STACK_POINTS, _STACK_ENTRIES = 32, 2**17


class Sector(NamedTuple):
    """A part of a lead that couples to no other."""

    solver: LeadSolver
    basis: NDArray  # Orthonormal columns: its enlarged cell within the whole one.


def _of_like_size(blocks: NDArray) -> list[Any]:
    """Group the sets of a stack, so that within a group their sizes differ by less than 100 times.

    Sets that are solved together share one measure of rounding. That of a far larger set would hide
    another's weak coupling or loss.
    """
    if len(blocks) < 2:
        return [slice(None)]
    sizes = abs(blocks).max(axis=(1, 2, 3))
    least = sizes.min(initial=np.inf, where=sizes > 0)
    if not sizes.max() >= 100 * least:
        return [slice(None)]
    levels = (np.log10(np.maximum(sizes, least)) - np.log10(least)) // 2
    return [np.flatnonzero(levels == level) for level in np.unique(levels)]


class LeadSolver:
    """Solves a stack of sets of blocks, of shape (K, 2m + 1, N, N), at any energies.

    A single set counts as K = 1. The set-up is done once, when first needed. Calls with one energy
    also note which solver serves them, and that can change only the last digits of later ones.
    So threads can share a solver without a lock: at worst two of them do the same work.
    """

    def __init__(
        self,
        blocks: NDArray,
        overlap: NDArray | None = None,
        method: str = "auto",
        steps: int = 100,
    ) -> None:
        blocks = np.asarray(blocks, complex)
        blocks = blocks[None] if blocks.ndim == 3 else blocks
        self._groups = _of_like_size(blocks)
        self.hermitian: bool = not len(blocks) or all(is_hermitian(blocks[x]) for x in self._groups)
        self.blocks: NDArray = hermitian_blocks(blocks) if self.hermitian else blocks
        self.overlap: NDArray | None = None
        if overlap is not None:
            overlap = hermitian_blocks(np.asarray(overlap, complex))
            self.overlap = np.broadcast_to(overlap, blocks.shape)
        self.method: str = method
        #: These two methods are there to be studied. They show how they fail, and may lack modes.
        self.is_on_show: bool = method in ("fla", "recursive")
        self.steps: int = steps
        self.reach: int = blocks.shape[1] // 2
        self.size: int = self.reach * blocks.shape[-1]
        self._attempts: dict[str, list[Attempts]] = {}
        self._mirrored: LeadSolver | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LeadSolver, (self.blocks, self.overlap, self.method, self.steps)

    def sector_sizes(self) -> list[tuple[int, int]]:
        """For cost estimates: (the number of sectors, the orbitals in each), for each size.

        Several sets count as one unsplit sector, because each chunk finds its own sectors later.
        """
        if len(self.blocks) > 1:
            return [(1, self.blocks.shape[-1])]
        return [(x.sectors.copies, x.sectors.orbitals) for x in self._split(self.method)]

    @once
    def largest_sector(self) -> int:
        """The most orbitals that any sector has on the enlarged cell."""
        if len(self._groups) > 1:
            return max(solver.largest_sector for _, solver in self._group_solvers)
        return max(attempts.sectors.size for attempts in self._split(self.method))

    @once
    def blur(self) -> NDArray:
        """For each set, the relative error that a wall on the diagonal causes in any solver.

        Devices add it to their own. A high wall is kept apart, so its effect has a limit.
        """
        return EPS * np.minimum(wall_height(self.blocks), HARD_WALL)

    @once
    def _cancelling(self) -> tuple[NDArray, NDArray] | None:
        """The levels of each set's cell, and their rounding, if that may drown the hopping.

        So it may where a wall such as U (1 + sigma_x) leaves a free level by cancellation.
        """
        couplings = cell_mixing(self.blocks)
        if not (EPS * couplings.max(axis=(1, 2)) > SHARP * self.hopping).any():
            return None
        levels, states = np.linalg.eigh(hermitian_part(self.blocks[:, self.reach]))
        rounding = EPS * (abs(states) * (couplings @ abs(states))).sum(axis=1)
        return levels, rounding * (self.hopping > 0)[:, None]

    def _drowning(self, energies: NDArray) -> NDArray:
        """The relative error that this rounding causes at each set and energy.

        A solver cannot be relied on to measure it, since it may have lost the level altogether.
        """
        assert self._cancelling is not None
        levels, rounding = self._cancelling
        # A level that is far from the energy does no harm, however weak the hopping is.
        apart = abs(levels[:, None] - energies[:, None]) - SAFETY * rounding[:, None]
        usual = np.where(self.hopping > 0, self.hopping, np.inf)[:, None, None]
        return (rounding[:, None] / np.maximum(apart, usual)).max(axis=2)

    @once
    def hopping(self) -> NDArray:
        """For each set, the largest element of the hopping between cells."""
        return largest_hopping(self.blocks)

    @once
    def _group_solvers(self) -> list[tuple[NDArray, LeadSolver]]:
        return [(group, self._like(group)) for group in self._groups]

    def _like(self, index: Any) -> LeadSolver:
        overlap = None if self.overlap is None else self.overlap[index]
        return LeadSolver(self.blocks[index], overlap, self.method, self.steps)

    def part(self, sets: slice | NDArray) -> LeadSolver:
        """The solver of some of the stack. If that is all of it, the set-up is kept."""
        every = np.arange(len(self.blocks))
        return self if np.array_equal(every[sets], every) else self._like(sets)

    def mirrored(self) -> LeadSolver:
        """The solver of the other half of the cut, whose cells count away from it."""
        if self._mirrored is None:
            other = self._like(np.s_[:, ::-1])
            if len(self._groups) == 1 and len(self.blocks):  # It has the same sectors.
                other._attempts[self.method] = [
                    Attempts(x.sectors.mirrored(), self.method, self.steps)
                    for x in self._split(self.method)
                ]
            self._mirrored = other
        return self._mirrored

    def _split(self, method: str) -> list[Attempts]:
        """The sectors, in one stack for each size, with the solvers that the `method` allows."""
        if method not in self._attempts:
            arguments = self.blocks, self.overlap, self.hermitian
            with blas_for(self.blocks.shape[-1]):
                found = (
                    [Sectors.unsplit(*arguments)]
                    if method == "recursive"
                    else split_sectors(*arguments)
                )
            self._attempts[method] = [Attempts(sectors, method, self.steps) for sectors in found]
        return self._attempts[method]

    def sectors(self) -> Iterator[Sector]:
        """The independent parts of a single Hermitian set of blocks, each with its own solver."""
        for stack in (attempts.sectors for attempts in self._split(self._exact)):
            for index, basis in enumerate(stack.bases):
                overlap = None if stack.overlap is None else stack.overlap[index]
                blocks = at_energy(stack.blocks[index], overlap, -stack.shift)
                yield Sector(LeadSolver(blocks, overlap, self._exact), basis)

    @property
    def _exact(self) -> str:
        """The method for what must get past poles, which the recursion and FLA alone cannot."""
        return "schur" if self.method == "schur" else "auto"

    def solve(
        self,
        energies: NDArray,
        quantity: str,
        tolerance: float = TOLERANCE,
        among: NDArray | None = None,
        shared: dict | None = None,
    ) -> Solution:
        """Return "selfenergy" or "green" on the enlarged cell, or the "trace" of g over cell 0.

        The "bulk" function on a small cell is given only where FLA finds it, and else INACCURATE.
        The points have the shape (K, len(energies)). FLA's results are kept where their error is
        within `tolerance`. A matrix is given `among` some orbitals only, if those are named.
        Nothing is warned of: see `status`. For `shared`, see `Request`.
        """
        energies = np.ascontiguousarray(energies, complex)
        points = len(self.blocks), len(energies)
        if not all(points) or len(self._groups) > 1:
            size = self.blocks.shape[-1] if quantity == "bulk" else self.size
            shape = () if quantity == "trace" else 2 * (size if among is None else len(among),)
            total = Solution.empty(points, shape, complex, diagnose=True)
            for group, solver in self._group_solvers if all(points) else ():
                total.store(group, solver.solve(energies, quantity, tolerance, among, shared))
            return total
        with blas_for(self.size):
            found = self._sum_of_sectors(
                Request(quantity, energies, tolerance, shared=shared), among
            )
        if self._cancelling is not None:
            error = self._drowning(energies)
            np.maximum(found.error, error, out=found.error)
            found.status[(error > VISIBLE) & (found.status == GOOD)] = INACCURATE
        return found

    def _sum_of_sectors(self, request: Request, among: NDArray | None) -> Solution:
        """Add up the stacks of sectors. A point has the error and the status of its worst one."""
        first, *others = self._split(self.method)
        quantity = request.quantity
        if first.sectors.whole:
            return first.total(request, among)
        # If nearly all the orbitals hop, leaving out the others would not repay the extra copy.
        if quantity == "selfenergy" and among is None and len(self._interface) < 0.8 * self.size:
            return self._through_interface(request)
        total = first.total(request, among)
        for attempts in others:
            part = attempts.total(request, among)
            total = Solution(
                np.add(total.values, part.values, out=total.values),
                np.maximum(total.error, part.error),
                total.method | part.method,
                np.maximum(total.status, part.status),
            )
        if total.error.size == 1 and quantity == "selfenergy" and self.hermitian:
            # In a gap each sector's Sigma is Hermitian. kwant needs the sum to be exactly so too.
            # It asks for one point at a time, so a sweep is spared this test.
            sigma = total.values[0, 0]
            if abs(sigma.diagonal().imag).sum() < ROUNDING * abs(sigma).max(initial=0) * len(sigma):
                if abs(sigma - dagger(sigma)).max() < ROUNDING * abs(sigma).max():
                    sigma[...] = (sigma + dagger(sigma)) / 2
        return total

    @once
    def _interface(self) -> NDArray:
        """The orbitals that hop to the next enlarged cell. Sigma is zero on the others."""
        linked = self.blocks.any(axis=0)
        if self.overlap is not None:
            linked = linked | self.overlap.any(axis=0)
        forward, _, backward = enlarge(np.asarray(linked))
        return np.flatnonzero(forward.any(axis=0) | backward.any(axis=1))

    def _through_interface(self, request: Request) -> Solution:
        """Add up the sectors' self-energies on the interface alone, which saves time."""
        among = self._interface
        found = self._sum_of_sectors(request, among)
        values = np.zeros((*found.error.shape, self.size, self.size), complex)
        values[:, :, among[:, None], among] = found.values
        values[np.isnan(found.values).any(axis=(2, 3))] = NAN
        return found._replace(values=values)

    def subspace(self, energy: complex, *, backward_stable: bool = False) -> Subspace:
        """The retarded solutions of a single set of blocks, in a form that has no poles."""
        request = Request("subspace", np.array([energy], complex), SHARP, backward_stable)
        columns, error = [], 0.0
        with blas_for(self.size):
            for attempts in self._split(self._exact):
                found = attempts.solve(request)
                bases = attempts.sectors.bases
                pairs = found.values.reshape(len(bases), 2, -1, bases.shape[-1])
                columns += list(bases[:, None] @ pairs)
                error = max(error, float(found.error.max()))
        first, second = np.concatenate(columns, axis=-1)
        if self._cancelling is not None:
            error = max(error, self._drowning(request.energies).item())
        return Subspace(first, second, error)

    def modes(self, energy: float, marginal: Marginal = AT_REST) -> Modes:
        """The modes of a single Hermitian set of blocks at a real energy."""
        if len(self.blocks) != 1 or not self.hermitian or complex(energy).imag:
            raise ValueError("Only a Hermitian lead at a real energy has modes.")
        request = Request("modes", np.array([energy], complex), marginal=marginal)
        with blas_for(self.size):
            solved = [attempts.solve(request).values for attempts in self._split(self.method)]
            # Sectors that were solved together share one `Modes`, which must count once.
            parts = list({id(part): part for values in solved for part in values.flat}.values())
            if any(part is None for part in parts):
                raise ValueError(
                    f'method="{self.method}" cannot find accurate modes at the energy {energy}. '
                    'Use method="auto", or kwant.greens_function, which needs no modes.'
                )
            modes = in_kwants_order(joined_modes(parts))
        if self._cancelling is None:
            return modes
        return modes._replace(drowning=self._drowning(request.energies).item())

    def waves(self, energies: NDArray) -> ModeStack:
        """The propagating modes of a single Hermitian set at many real energies, where FLA serves.

        They are those of `modes`, to rounding.
        """
        with blas_for(self.size):
            parts = [attempts.waves(energies) for attempts in self._split(self.method)]
        return sorted_waves(joined_waves(parts))


@dataclass
class LeadJob:
    """``evaluate(solver, energies)``, which holds some n x n `matrices` for each point."""

    solver: LeadSolver
    evaluate: Callable[[LeadSolver, NDArray], Solution]
    matrices: int = 1

    def __len__(self) -> int:
        return len(self.solver.blocks)

    def cost(self, energies: NDArray) -> Cost:
        entries = self.matrices * self.solver.size**2
        return Cost(
            seconds_per_point(self.solver),
            4 * entries,  # With the temporaries.
            fewest_points(self.solver, entries, len(energies)),
            largest=self.solver.size,
            set_up=_SET_UP,
        )

    def part(self, sets: slice) -> LeadJob:
        return LeadJob(self.solver.part(sets), self.evaluate, self.matrices)

    def __call__(self, energies: NDArray) -> Solution:
        found = at_energies(self.evaluate, self.solver, energies)
        if not self.solver.is_on_show:
            void_lost(found.error, found.status, found.values)
        return found


def at_energies(
    evaluate: Callable[[LeadSolver, NDArray], Solution], solver: LeadSolver, energies: NDArray
) -> Solution:
    """Return ``evaluate(solver, energies)``, also if each set has its own energy (`sweep.py`).

    The solvers take grids of sets and energies. So the sets are then grouped by their energy or by
    their blocks, whichever gives fewer groups.
    """
    if energies.ndim == 1:
        return evaluate(solver, energies)
    own = energies[:, 0]
    by_energy: dict[complex, list[int]] = {}
    by_blocks: dict[bytes, list[int]] = {}
    for number in np.argsort(own, kind="stable").tolist():
        by_energy.setdefault(own[number], []).append(number)
        by_blocks.setdefault(solver.blocks[number].tobytes(), []).append(number)
    if len(by_blocks) < len(by_energy):
        grids = [(sets, sets[:1], own[sets]) for sets in by_blocks.values()]
    else:
        grids = [(sets, sets, own[sets[:1]]) for sets in by_energy.values()]
    total = None
    for sets, members, some in grids:
        found = evaluate(solver.part(np.array(members)), some).reshaped(len(sets), 1)
        values = found.values
        total = total or Solution.empty(energies.shape, values.shape[2:], values.dtype, True)
        total.store(sets, found)
    assert total is not None
    return total


def _tries_fla_recurrence(solver: LeadSolver, orbitals: int) -> bool:
    alone = solver.method == "fla"
    return solver.method != "schur" and costs.recurrence_is_tried(orbitals, solver.reach, alone)


def seconds_per_point(solver: LeadSolver) -> float:
    """Roughly the seconds that a point takes, for cutting a sweep into chunks."""
    if solver.method == "recursive":
        return solver.steps * costs.dyson_step(solver.size)
    total = costs.embedding(solver.size)
    for copies, orbitals in solver.sector_sizes():
        if _tries_fla_recurrence(solver, orbitals):
            each = costs.recurrence(orbitals, solver.reach, solver.overlap is not None)
        else:
            each = costs.fallback(orbitals, solver.reach, orbitals * solver.reach, broadened=False)
        total += copies * each
    return total


def fewest_points(solver: LeadSolver, entries: int, energies: float = math.inf) -> int:
    """How many points of so many complex `entries` a chunk needs, in a sweep over `energies`.

    Interpolation wants hundreds to repay its nodes. The solvers after it want a stack, and no more
    than that, so that a short sweep still has chunks for several threads.
    """
    points, sets = 1.0, len(solver.blocks)
    interpolates = solver.method in ("auto", "fla") and solver.overlap is None
    for _, orbitals in solver.sector_sizes() if solver.method != "recursive" else []:
        if orbitals <= costs.ALWAYS_RECURRENCE and _tries_fla_recurrence(solver, orbitals):
            continue
        n = orbitals * solver.reach
        if interpolates and costs.fewest_energies(orbitals, solver.reach, n, False) < energies:
            nodes, each = costs.interpolation(orbitals, solver.reach, n)
            # The nodes should take no more than a fifth of the time of the points.
            points = max(points, _LONG_RUN, 5 * nodes / each)
        else:
            stack = min(_STACK_POINTS, _STACK_ENTRIES // n**2)
            # The engine counts each set as `_SET_UP` more points, so this makes a stack of sets.
            points = max(points, stack if sets == 1 else stack * _SET_UP)
    return max(1, min(int(points), _MOST_BYTES // (16 * entries)))
