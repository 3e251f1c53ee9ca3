"""Run an observable over k points and energies, or average it over k, in bounded memory."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._chain.blocks import unit_blocks
from .._common.arguments import check_result_size
from .._common.report import AccuracyWarning, emit, name_points, warn
from .._common.solution import GOOD, POLE, Solution
from .._common.sweep import DEFAULT, Resources, progress_bar, sweep
from .._common.tolerances import TOLERANCE
from .._lead.job import LeadJob
from .._lead.solver import LeadSolver
from .complex_bands import ComplexBands
from .crystal import Crystal
from .observable import Observable
from .zone import Zone

#: What can be computed on a grid.
Quantity = Observable | ComplexBands


class Solvers:
    """Makes the solvers of one half space, and keeps the last single one for its set-up."""

    def __init__(self, method: str, steps: int) -> None:
        self.method, self.steps = method, steps
        self._last: LeadSolver | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Solvers, (self.method, self.steps)

    def at(self, crystal: Crystal, k: np.ndarray) -> LeadSolver:
        """The solver of the k points (K, d - 1)."""
        blocks, overlap = crystal.stack(k)
        last = self._last
        # Value functions may read mutable state, so only the blocks themselves can be the key.
        if last is not None and np.array_equal(last.blocks, blocks):
            if overlap is None or np.all(last.overlap == overlap):
                return last
        solver = LeadSolver(blocks, overlap, self.method, self.steps)
        if len(k) == 1:
            self._last = solver
        return solver


@dataclass(frozen=True)
class SurfaceSweep:
    """A crystal, how it is solved, and where the work runs."""

    crystal: Crystal
    solvers: Solvers
    resources: Resources = DEFAULT

    def grid(
        self, observable: Quantity, k: np.ndarray, energies: np.ndarray, diagnose: bool = False
    ) -> Solution:
        """The observable at each of the k points (K, d - 1) and energies (E,)."""
        shape = observable.shape(self.crystal.reach, self.crystal.size)
        dtype = float if observable.density else complex
        points, batch = (len(k), len(energies)), self.crystal.batch

        def run(some: np.ndarray, progress: bool) -> Solution:
            solver = self.solvers.at(self.crystal, some)
            job = LeadJob(solver, observable, shape, dtype, observable.workspace)
            return sweep(job, energies, self.resources._replace(progress=progress), diagnose)

        check_result_size(points + shape, dtype)
        if 0 < len(k) <= batch:
            return run(k, self.resources.progress)
        total = Solution.empty(points, shape, dtype, diagnose)
        with progress_bar(self.resources.progress, math.prod(points)) as advance:
            for start in range(0, len(k), batch):
                found = run(k[start : start + batch], False)
                total.store(slice(start, start + batch), found)
                advance(found.status.size)
        return total

    def average(
        self, observable: Observable, directions: int, energies: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """The density of a trace or a diagonal, averaged over k; warns where it is doubtful."""
        shape = observable.shape(self.crystal.reach, self.crystal.size)
        check_result_size((len(energies), *shape), float)
        components = math.prod(shape)
        quiet = replace(self, resources=self.resources._replace(progress=False))
        traces = replace(observable, density=False, tolerance=max(TOLERANCE, tolerance / 20))
        values, errors = np.empty((len(energies), components)), np.empty(len(energies))
        poles = np.empty(len(energies), dtype=bool)
        # Neighbouring energies have their peaks at nearly the same k, and so share the solvers.
        order, batch = np.argsort(energies), max(16, 1024 // components)

        def sample(k: np.ndarray, some: np.ndarray) -> Solution:
            found = quiet.grid(traces, k, some, diagnose=True)
            advance(found.status.size)
            return found

        size = self.crystal.reach * self.crystal.size
        zone = Zone(sample, directions, components, size, *self._scales(observable, directions))
        # The number of points is not known ahead; with a total of zero the bar just counts them.
        with progress_bar(self.resources.progress, 0) as advance, np.errstate(invalid="ignore"):
            for start in range(0, len(energies), batch):
                some = order[start : start + batch]
                values[some], errors[some], poles[some] = zone.densities(energies[some], tolerance)
        _warn_of_average(errors, poles, energies, tolerance)
        return values.reshape(len(energies), *shape)

    def _scales(self, observable: Observable, directions: int) -> tuple[float, float]:
        """A bound on the width of the spectrum, and the density of one level spread over it."""
        k = np.outer([0.3, 1.4, -2.1, 2.9], [1.0, -0.7])[:, :directions]
        blocks, overlap = self.crystal.stack(k)
        middle = self.crystal.reach
        overlap = unit_blocks(blocks)[None] if overlap is None else overlap
        weight = np.einsum("kii->ki", overlap[:, middle]).real.mean()
        centre = np.einsum("kii->ki", blocks[:, middle]).real.mean() / weight
        norms = np.linalg.norm(blocks - centre * overlap, 2, axis=(-2, -1))
        width = float(2 * norms.sum(axis=1).max() / weight) or abs(centre) or 1.0
        strength = 1.0 if observable.operator is None else np.abs(observable.operator).max() or 1.0
        return width, strength / weight / width


def _warn_of_average(
    errors: np.ndarray, poles: np.ndarray, energies: np.ndarray, tolerance: float
) -> None:
    status = np.where(poles, POLE, GOOD).astype(np.uint8)[None]
    warn(Solution(errors, errors, status, status), energies, "local density of states")
    missed = ~poles & ~(errors <= tolerance)
    if missed.any():
        emit(
            f"The average over k missed the tolerance {tolerance:g} at "
            f"{name_points(missed, energies, None)}; the estimated error is up "
            f"to {errors[missed].max():.1e}. The density may jump or diverge there. Move the "
            "energy, give it a larger imaginary part, or raise `tolerance`.",
            AccuracyWarning,
        )
