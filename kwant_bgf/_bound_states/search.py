"""Find every level in an interval: counting says how many, and Newton's method where."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.tolerances import CONVERGED, DEGENERATE, EPS, SAFETY, SHARP, UNRESOLVED
from .closure import FRACTIONS, Frame
from .problem import GappedProblem, Linearised

_BATCH = 8  # the most levels that Newton's method is asked to find from one starting point
_SPARE = 4  # extra vectors in the inverse iteration
_FEELS_EDGE = 0.1  # from this weight in the leads on, a state feels their band edge in full
_WIDE = 4  # a ratio of distances from a band edge that Newton's method does not bridge


class Cluster(NamedTuple):
    """Levels that are equal, or so nearly equal that one linearisation gives them all."""

    energies: NDArray
    vectors: NDArray  #: the null vectors of T, one column for each level
    error: float  #: the absolute uncertainty of the energies
    frames: list[Frame]  #: each joint's decaying solutions, to which the vectors refer


class Mark(NamedTuple):
    """An energy at which the count of levels is certain."""

    energy: float
    levels: int  #: the number of levels below it, up to a constant


def mark_near(problem: GappedProblem, energy: float, step: float, limit: float) -> Mark | None:
    """Return a `Mark` at `energy`, or else nearby; None if there is none within `limit`.

    Where the count is in doubt, move away by `step`, and then by ever larger multiples of it.
    """
    distance = 0.0
    while abs(distance) <= limit:
        count = problem.count(energy + distance)
        if count is not None:
            return Mark(energy + distance, count)
        distance = 7.3 * distance or step  # An odd factor, to miss round energies.
    return None


def search(problem: GappedProblem, low: Mark, high: Mark) -> tuple[list[Cluster], list[tuple]]:
    """Return the levels between two marks, and the intervals whose levels were not all found.

    An interval with few levels is given to Newton's method. One with many, or in which that
    method misses some, is cut in two by a new count.
    """
    # For more than one level in fifty, a diagonalisation is quicker than the search.
    if problem.is_plain() and high.levels - low.levels > problem.size / 50:
        energies, vectors = problem.diagonalise(low.levels, high.levels)
        groups = _groups(energies, DEGENERATE * problem.scale)
        members = (groups == group for group in range(groups[-1] + 1))
        return [Cluster(energies[i], vectors[:, i], EPS * problem.scale, []) for i in members], []
    found: list[Cluster] = []
    failed = []
    pending = [(low, high, 0)]
    while pending:
        left, right, depth = pending.pop()
        number = right.levels - left.levels
        width = right.energy - left.energy
        if len(_between(found, left, right)) == number:
            continue
        cuts = [left.energy + fraction * width for fraction in FRACTIONS]
        # What Newton's method has missed so far hugs a band edge. Close in on it by counting.
        closer = _towards_edge(problem, left, right) if depth >= 2 and number <= _BATCH else []
        cuts = closer + cuts
        if not closer and (number <= _BATCH or width < CONVERGED * problem.scale):
            _collect(problem, cuts[0], left, right, found)
            if len(_between(found, left, right)) == number:
                continue
        middle = None
        if width > UNRESOLVED * max(problem.scale, abs(left.energy)):
            middle = _divide(problem, cuts, left, right)
        if middle is None:
            failed.append((left.energy, right.energy))
        else:
            pending += [(middle, right, depth + 1), (left, middle, depth + 1)]
    return found, failed


def _towards_edge(problem: GappedProblem, left: Mark, right: Mark) -> list[float]:
    """Return a list with one energy at which to cut an interval that nearly touches a band edge.

    Its distance from the edge is the geometric mean of those of the two marks.
    The list is empty unless these differ by more than the factor `_WIDE`.
    """
    low, high = problem.gap
    for edge, near, far in (low, left, right), (high, right, left):
        if 0 < _WIDE * abs(near.energy - edge) < abs(far.energy - edge):
            return [
                edge + (far.energy - edge) * ((near.energy - edge) / (far.energy - edge)) ** 0.5
            ]
    return []


def _energies(found: list[Cluster]) -> NDArray:
    return np.concatenate([np.zeros(0), *(cluster.energies for cluster in found)])


def _between(found: list[Cluster], left: Mark, right: Mark) -> NDArray:
    """The levels that have been found between two marks."""
    energies = _energies(found)
    return energies[(left.energy < energies) & (energies < right.energy)]


def _divide(problem: GappedProblem, energies: list[float], left: Mark, right: Mark) -> Mark | None:
    """A mark at the first of the `energies` whose count is certain, and fits between the two."""
    for energy in energies:
        count = problem.count(energy)
        if count is not None and left.levels <= count <= right.levels:
            return Mark(energy, count)
    return None


def _collect(
    problem: GappedProblem, start: float, left: Mark, right: Mark, found: list[Cluster]
) -> None:
    """Add to `found` the levels that Newton's method reaches from `start`, and from each other."""
    number = right.levels - left.levels
    local = problem.linearise(start, number + _SPARE)
    # Earlier vectors may hold only some states of a degenerate level. A second visit finds all.
    reuses = not len(_between(found, left, right))
    while local is not None and len(known := _between(found, left, right)) < number:
        guesses = _guesses(problem, local)
        guesses = guesses[(left.energy < guesses) & (guesses < right.energy)]
        # Each level that is known already explains the guess that is nearest to it.
        for level in known[np.argsort(np.abs(known - local.energy))][: len(guesses)]:
            guesses = np.delete(guesses, np.abs(guesses - level).argmin())
        if not len(guesses):
            return
        guess = guesses[np.abs(guesses - local.energy).argmin()]
        local = _newton(problem, guess, left, right, local if reuses else None)
        if not _add(problem, local, found):
            return


def _add(problem: GappedProblem, local: Linearised | None, found: list[Cluster]) -> bool:
    """Add the level at which Newton's method has arrived, if that brings any new state."""
    if local is None:
        return False
    cluster = _cluster(problem, local)
    limit = _resolution(problem, local.energy, cluster.error) / 2
    is_same = [abs(x.energies[:, None] - cluster.energies).min() < limit for x in found]
    known = list(itertools.compress(found, is_same))
    if len(_energies(known)) >= len(cluster.energies):
        return False
    found[:] = [x for x, same in zip(found, is_same, strict=True) if not same] + [cluster]
    return True


def _guesses(problem: GappedProblem, local: Linearised) -> NDArray:
    """Return the energies to which Newton's steps lead, if taken in x = sqrt(|E - edge|).

    The decaying solutions are smooth in x near a band edge, and not in the energy.
    A step s in the energy is dx = s / 2x, which moves E by s (1 + ratio / 4), with
    ratio = s / (E - edge). A step that would cross the edge has ratio <= -2, and gives NaN.
    """
    edge = min(problem.gap, key=lambda edge: abs(edge - local.energy))
    ratio = local.steps / (local.energy - edge)
    # Only the leads make the problem nonlinear, so the correction counts with their weight.
    weights = np.clip(1 - (abs(local.vectors[: problem.inner]) ** 2).sum(axis=0), 0, 1)
    steps = local.steps * (1 + np.minimum(weights / _FEELS_EDGE, 1) * np.minimum(ratio, 1) / 4)
    return np.where(ratio > -2, local.energy + steps, np.nan)


def _newton(
    problem: GappedProblem, energy: float, left: Mark, right: Mark, earlier: Linearised | None
) -> Linearised | None:
    """Follow the nearest level; give up if the steps stop shrinking or leave the interval.

    `earlier` is the linearisation that has led to this `energy`, if its vectors may be reused.
    """
    previous = np.inf
    number = right.levels - left.levels  # The most levels that can lie on top of each other.
    while left.energy < energy < right.energy:
        local = problem.linearise(energy, number + _SPARE, earlier)
        if local is None or not len(local.steps):
            break
        target = int(np.abs(local.steps).argmin())
        step = abs(local.steps[target])
        # The tails are those at `energy`: they are off by the step over the distance to a band.
        room = min(problem.scale, *(abs(edge - energy) for edge in problem.gap))
        if step <= max(SAFETY * EPS * max(problem.scale, abs(energy)), SHARP * room):
            return local
        # Steps that no longer shrink have still arrived, if they are within the level's own error.
        # Even at a double root they would halve.
        if not step < 0.6 * previous:
            return local if step <= SAFETY * local.errors[target] else None
        energy = _guesses(problem, local)[target]
        previous = step
        earlier = None if earlier is None else local
    return None


def _cluster(problem: GappedProblem, local: Linearised) -> Cluster:
    """Return the level on which `local` was taken, with all that cannot be told from it."""
    target = np.abs(local.steps).argmin()
    groups = _groups(local.steps, _resolution(problem, local.energy, local.errors[target]))
    members = groups == groups[target]
    energies = local.energy + local.steps[members]
    error = float(local.errors[members].max())
    return Cluster(energies, local.vectors[:, members], error, local.frames)


def _resolution(problem: GappedProblem, energy: float, error: float) -> float:
    """The distance below which two levels cannot be told apart."""
    return max(DEGENERATE * max(problem.scale, abs(energy)), SAFETY * error)


def _groups(values: NDArray, resolution: float) -> NDArray:
    """Number the runs of sorted values that follow each other within `resolution`."""
    return np.r_[0, np.cumsum(np.diff(values) > resolution)]
