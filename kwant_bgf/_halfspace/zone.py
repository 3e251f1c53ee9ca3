"""Densities averaged over the surface's Brillouin zone, as in the paper's Eq. (9).

Off the real axis the trace of G is smooth in k, with narrow peaks that lie elsewhere for each
energy. SciPy's adaptive rules refine one interval at a time, for all components together, while our
integrand is cheap only when it is asked for many points. So `_average` refines the intervals of all
the energies at once. A plane is an average over lines.

A narrow peak has no tail in the density, but the real part of G shows it from afar. In a trace the
tails of two peaks can cancel, as at the crossing of helical edge states. So the intervals are also
refined on a *probe*, v^H G v with a generic v.

On the real axis the peaks are delta functions, which no rule can find. But the average itself is
continuous up to the axis, so the trace is extrapolated from just above it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._bound_states.walls import Walls
from .._chain.blocks import unit_blocks
from .._common.arguments import check_result_size
from .._common.gauss import NODES, TAIL, WEIGHTS
from .._common.poles import Limit, extrapolated
from .._common.report import AccuracyWarning, emit, name_points, warn
from .._common.solution import GOOD, POLE, Solution
from .._common.tolerances import TOLERANCE, WRONG
from .crystal import Crystal
from .observable import Observable, density

# (k (K, d - 1), energies (E,), whether to add the probe) -> complex traces, shape (K, E, ...)
Traces = Callable[[np.ndarray, np.ndarray, bool], Solution]
# The most values in one call of a line's integrand, and intervals times components in a plane's.
_LINE_BATCH, _PLANE_BATCH = 2**18, 2**9
# Intervals of one energy that may be solved in vain to save a call of the solver.
_SPARE = 512
# The density at E + i0 comes from those at E + i eta times these. Their roots double each time,
# since on a van Hove singularity in 3D it is a series in the root of eta.
# The last changes a band edge's 1 / sqrt(eta) by 0.07, and a flat band's 1 / eta by 0.11. So only
# the second is a pole to `Limit`, at the first height at which it dominates the rest.
_HEIGHTS = 4.0 ** np.arange(4)
# In units of the spectrum's width. Further down, rounding would blur the peaks.
_LOWEST_HEIGHT = 1e-13
# A level that is this many hoppings away does not count towards that width.
_WALL = 100.0
# A density below this counts as zero, in units of one level that is spread over the spectrum. The
# search for so light a peak would take long, and in a narrow gap G's noise is hardly less.
_NOTHING = 1e-7

# Narrower intervals than 2**-_DEEPEST of the zone would have nodes that coincide.
_DEEPEST = 46
_MOST_INTERVALS = 2000  # Enough for some 20 peaks that each go down to the deepest level.
# The shares of the tolerance for the average along a line, and for the outer and the inner one of a
# plane. What they leave is for the extrapolation to the axis.
_LINE_SHARE, _OUTER_SHARE, _INNER_SHARE = 0.7, 0.4, 0.3
# A *task* is one average: over a line or a plane of k, at one energy. A is a number of intervals.
# (tasks (A,), nodes (A, 16)) -> complex values (A, 16, C) and two absolute errors (A, 16, 2).
# Halving stops at the first, their noise. The second is the part of it that may not average out.
Integrand = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def zone_average(
    sample: Traces,
    crystal: Crystal,
    observable: Observable,
    directions: int,
    energies: NDArray,
    tolerance: float,
) -> NDArray:
    """Return the density of the traces that `sample` gives, averaged over k. It may warn."""
    shape = observable.shape(crystal)
    check_result_size((len(energies), *shape), float)
    components = math.prod(shape)
    scales = _scales(crystal, observable.operator, directions)
    zone = _Zone(sample, directions, components, crystal.reach * crystal.size, *scales, tolerance)

    values = np.empty((len(energies), components))
    errors = np.empty(len(energies))
    poles = np.empty(len(energies), dtype=bool)
    # Neighbouring energies have their peaks at nearly the same k, and so share the solvers.
    # A batch of about a thousand components keeps all their intervals in memory.
    order = np.argsort(energies)
    batch = max(16, 1024 // components)
    with np.errstate(invalid="ignore"):
        for start in range(0, len(energies), batch):
            some = order[start : start + batch]
            values[some], errors[some], poles[some] = zone.densities(energies[some])

    warn(np.where(poles, POLE, GOOD), energies, "local density of states")
    missed = ~poles & ~(errors <= tolerance)
    if missed.any():
        is_lost = ~(errors <= max(tolerance, WRONG))
        values[is_lost] = np.nan
        lost = f" Where it is above {max(tolerance, WRONG):g}, the result is NaN." * bool(
            is_lost.any()
        )
        emit(
            f"The average over k missed the tolerance {tolerance:g} at "
            f"{name_points(missed, energies)}; the estimated error is up "
            f"to {errors[missed].max():.1e}.{lost} The density may jump or diverge there. Move the "
            "energy, give it a larger imaginary part, or raise `tolerance`.",
            AccuracyWarning,
        )
    return values.reshape(len(energies), *shape)


def _scales(crystal: Crystal, operator: NDArray | None, directions: int) -> tuple[float, float]:
    """Return the width of the spectrum, and the density of one level that is spread over it.

    The width is a rough one, from the norms of the blocks at four generic k, without hard walls.
    """
    blocks, overlap = crystal.chains(np.outer([0.3, 1.4, -2.1, 2.9], [1.0, -0.7])[:, :directions])
    overlap = unit_blocks(blocks)[None] if overlap is None else overlap
    is_free = Walls.of(blocks[0], overlap[0], _WALL).heights == 0
    blocks, overlap = (x[..., is_free, :][..., is_free] for x in (blocks, overlap))
    weight = np.einsum("kii->ki", overlap[:, crystal.reach]).real.mean()
    centre = np.einsum("kii->ki", blocks[:, crystal.reach]).real.mean() / weight
    norms = np.linalg.norm(blocks - centre * overlap, 2, axis=(-2, -1))
    width = float(2 * norms.sum(axis=1).max() / weight) or abs(centre) or 1.0
    strength = 1.0 if operator is None else np.abs(operator).max() or 1.0
    return width, strength / weight / width


@dataclass(frozen=True)
class _Zone:
    """Averages of a trace over k."""

    sample: Traces
    directions: int
    components: int  # The number C of values at a point.
    size: int  # The orbitals of the enlarged cell, which set the cost of a point.
    width: float  # Of the spectrum.
    usual: float  # The density of one level that is spread over that width.
    tolerance: float
    # If it is not zero, the trace is extrapolated to the axis from the `_HEIGHTS` times this. The
    # C values are then followed by what the last of those samples changed in them.
    height: float = 0.0

    def densities(self, energies: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The densities (E, C), their relative errors, and which of the energies are poles.

        At a real energy they are extrapolated from above, from ever lower heights if need be.
        """
        values = np.full((len(energies), self.components), np.nan)
        errors = np.full(len(energies), np.inf)
        poles = np.zeros(len(energies), dtype=bool)
        is_on_axis = np.abs(energies.imag) < TOLERANCE * self.width
        if not is_on_axis.all():
            found, error = self._averages(energies[~is_on_axis])
            values[~is_on_axis], errors[~is_on_axis] = found, error / self._scale(found)
        pending = np.flatnonzero(is_on_axis)
        # In units of the width. A gap changes the samples by (gap / height)^2, so this height shows
        # any gap that is well above TOLERANCE.
        height = TOLERANCE / np.sqrt(self.tolerance)
        while pending.size and height > _LOWEST_HEIGHT:
            lifted = replace(self, height=height * self.width)
            value, error, singular = lifted._limit(energies[pending])
            better = error < errors[pending]
            values[pending[better]] = value[better]
            errors[pending[better]] = error[better]
            poles[pending] = singular
            pending = pending[(errors[pending] > self.tolerance) & ~singular]
            height = height / 100  # The new samples all lie below the old ones.
        poles &= (errors > self.tolerance) & (energies.imag == 0)
        values[poles] = np.nan
        return values, errors, poles

    def _scale(self, densities: NDArray) -> NDArray:
        """What the errors of these densities are relative to.

        One that counts as zero may be off by as much. Any other keeps the promise for G at least.
        """
        size = np.abs(densities[..., : self.components]).max(axis=-1)
        floor = np.where(size < _NOTHING * self.usual, _NOTHING, TOLERANCE)
        return size + floor * self.usual / self.tolerance

    def _limit(self, energies: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The densities on the axis, their relative errors, and where they grow as at a pole."""
        found, error = self._averages(energies)
        value, change = np.split(found, 2, axis=1)
        limit = Limit(value, change, np.full(len(value), self.usual))
        return value, (error + limit.error * limit.size) / self._scale(value), limit.is_pole

    def _averages(self, energies: NDArray) -> tuple[NDArray, NDArray]:
        """The densities, and their absolute errors."""
        if self.directions == 1:
            traces, errors = self._lines(np.zeros((len(energies), 0)), energies, _LINE_SHARE)
        else:
            integrand = partial(self._on_lines, energies)
            batch = max(1, _PLANE_BATCH // self.components)
            traces, errors = _average(
                integrand, len(energies), partial(self._allowed, _OUTER_SHARE), 1, batch
            )
        return density(traces[:, :-1]), errors / np.pi

    def _allowed(self, share: float, traces: NDArray) -> NDArray:
        """This `share` of the absolute errors (tasks, 2) that `_average` may leave."""
        sizes = np.abs(traces[:, : self.components].imag).max(axis=-1, keepdims=True)
        floors = np.pi * self.usual * np.array([TOLERANCE, _NOTHING])
        return share * (self.tolerance * sizes + floors)

    def _on_lines(
        self, energies: NDArray, tasks: NDArray, nodes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The integrand of the outer average over a plane: the average along a line."""
        repeated = np.repeat(energies[tasks], nodes.shape[1])
        values, errors = self._lines(nodes.reshape(-1, 1), repeated, _INNER_SHARE)
        return values.reshape(*nodes.shape, -1), errors.repeat(2).reshape(*nodes.shape, 2)

    def _lines(self, fixed: NDArray, energies: NDArray, share: float) -> tuple[NDArray, NDArray]:
        """Average over the last component of k, with the others `fixed` for each energy."""
        integrand = partial(self._at_nodes, fixed, energies)
        batch = max(1, _LINE_BATCH // len(NODES) // self.components)
        # A plane has many lines, so each starts small.
        first_level = 3 if self.directions == 1 else 1
        return _average(integrand, len(energies), partial(self._allowed, share), first_level, batch)

    def _traces(self, k: NDArray, energies: NDArray) -> tuple[NDArray, NDArray]:
        """The traces and last the probe, as (k, energies, values), and their absolute errors."""
        heights = self.height * _HEIGHTS if self.height else np.zeros(1)
        lifted = energies + np.where(energies.imag < 0, -1j, 1j) * heights[:, None]
        # The imaginary part shows a peak from afar too, if that is not much narrower than this.
        is_probed = bool(np.abs(lifted.imag).min() < self.tolerance * self.width)
        found = self.sample(k, lifted.ravel(), is_probed)
        values = found.values.reshape(len(k), *lifted.shape, -1).swapaxes(0, 1)
        traces = values[..., : self.components]
        errors = np.stack([found.error, found.error * (found.status != GOOD)], axis=-1)
        errors = errors.reshape(len(k), *lifted.shape, 2).max(axis=1)
        errors *= np.abs(traces[0]).max(axis=-1, keepdims=True)
        parts = extrapolated(traces) if self.height else [traces[0]]
        return np.concatenate([*parts, values[0, ..., -1:].real], axis=-1), errors

    def _at_nodes(
        self, fixed: NDArray, energies: NDArray, tasks: NDArray, nodes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The traces at the nodes of some intervals, and their absolute errors.

        The solver works on grids of k and E, so the points are gathered into a few such grids.
        """
        # `places` numbers the distinct intervals of k, and `columns` the distinct energies.
        # An interval is known by its first and last node, and in a plane by its line as well.
        keys = nodes[:, 0] + 1j * nodes[:, -1]
        places = np.unique(keys, return_inverse=True)[1]
        if fixed.shape[1]:
            places = places + len(tasks) * np.unique(fixed[tasks, 0], return_inverse=True)[1]
        columns = np.unique(energies[tasks], return_inverse=True)[1]
        values = np.empty((*nodes.shape, self.components * (2 if self.height else 1) + 1), complex)
        errors = np.empty((*nodes.shape, 2))
        # Fewer, where a point costs more than that of two orbitals.
        spare = _SPARE * 4 // max(4, self.size**2)
        for group in _groups(np.argsort(places, kind="stable"), places, columns, spare):
            _, rows, row = np.unique(places[group], return_index=True, return_inverse=True)
            some, column = np.unique(energies[tasks[group]], return_inverse=True)
            others = np.repeat(fixed[tasks[group[rows]]], nodes.shape[1], axis=0)
            found, doubt = self._traces(np.column_stack([others, nodes[group[rows]].ravel()]), some)
            grid = (len(rows), nodes.shape[1], len(some))
            values[group] = found.reshape(*grid, -1)[row, :, column]
            errors[group] = doubt.reshape(*grid, 2)[row, :, column]
        return values, errors


def _groups(members: NDArray, rows: NDArray, columns: NDArray, spare: int) -> Iterator[NDArray]:
    """Split points, sorted by row, into groups that fill about half of their enclosing grid."""
    distinct = np.unique(rows[members])
    if len(distinct) * len(np.unique(columns[members])) <= 2 * len(members) + spare:
        yield members
        return
    middle = np.searchsorted(rows[members], distinct[len(distinct) // 2])
    yield from _groups(members[:middle], rows, columns, spare)
    yield from _groups(members[middle:], rows, columns, spare)


class _Intervals(NamedTuple):
    """Interval `number` of the ``2**level`` equal parts of the zone, for one task."""

    task: NDArray
    level: NDArray
    number: NDArray
    value: NDArray
    error: NDArray  # of the rule, which halving reduces: in the imaginary and the real parts
    noise: NDArray  # of the integrand, which it does not


def _average(
    integrand: Integrand,
    count: int,
    allowed: Callable[[NDArray], NDArray],
    first_level: int,
    batch: int,
) -> tuple[NDArray, NDArray]:
    """The averages (count, C) of `count` tasks, and their absolute errors (count,).

    `allowed` gives the absolute errors that the imaginary and the real part of each average may
    have. The zone starts in ``2**first_level`` parts, and the integrand is given at most `batch`
    intervals at a time.
    """
    task, number = np.divmod(np.arange(count << first_level), 1 << first_level)
    parts = _evaluate(integrand, task, np.full_like(task, first_level), number, batch)
    while True:
        totals = np.zeros((count, parts.value.shape[1]), dtype=complex)
        np.add.at(totals, parts.task, parts.value)
        limits, of_real = allowed(totals).T
        # The real part only has to show the peaks. So its error counts in proportion to what it is
        # allowed, and not at all within the noise.
        is_clear = parts.error > parts.noise[:, :1]
        weights = (limits / of_real)[parts.task] * is_clear[:, 1]
        error = np.maximum(parts.error[:, 0], weights * parts.error[:, 1])
        errors = np.bincount(parts.task, error, count)
        sizes = np.bincount(parts.task, minlength=count)
        # Halve the intervals that have more than an equal share of an unfinished task's error.
        unfinished = (errors > limits) & (sizes < _MOST_INTERVALS)
        split = unfinished[parts.task] & (parts.level < _DEEPEST)
        split &= (error > (limits / sizes)[parts.task]) & is_clear.any(axis=1)
        if not split.any():
            return totals, errors + np.bincount(parts.task, parts.noise[:, 1], count)
        task = np.tile(parts.task[split], 2)
        level = np.tile(parts.level[split] + 1, 2)
        number = np.concatenate([2 * parts.number[split], 2 * parts.number[split] + 1])
        halves = _evaluate(integrand, task, level, number, batch)
        parts = _Intervals(
            *(np.concatenate([old[~split], new]) for old, new in zip(parts, halves, strict=True))
        )


def _evaluate(
    integrand: Integrand, task: NDArray, level: NDArray, number: NDArray, batch: int
) -> _Intervals:
    """Apply Gauss's rule to some intervals."""
    share = 0.5**level
    order = np.argsort((number + 0.5) * share, kind="stable")  # tasks that share nodes go together
    task = task[order]
    level = level[order]
    number = number[order]
    share = share[order]
    results = []
    for start in range(0, len(task), batch):
        some = slice(start, start + batch)
        # The zone is -pi ... pi, and each interval is the part `share` of it.
        nodes = np.pi * (share[some, None] * (2 * number[some, None] + 1 + NODES) - 1)
        values, errors = integrand(task[some], nodes)
        tails = TAIL @ values
        tail = np.stack([abs(x).sum(axis=1).max(axis=1) for x in (tails.imag, tails.real)], axis=1)
        results.append((WEIGHTS @ values, tail, WEIGHTS @ errors))
    value, error, noise = (np.concatenate(part) for part in zip(*results, strict=True))
    half = share[:, None] / 2  # Gauss's weights add up to 2.
    return _Intervals(task, level, number, value * half, error * half, noise * half)
