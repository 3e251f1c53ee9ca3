"""Find every level in an interval: counting says how many, and Newton's method where."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.blocks import EPS
from .closure import FRACTIONS, Frame
from .problem import Linearised, Problem

_BATCH = 6  # the most levels that Newton's method is asked to find from one starting point
_SPARE = 4  # extra vectors in the inverse iteration
_CLUSTER = 1e-12  # levels closer than this, relative to the scale, are solved together


class Cluster(NamedTuple):
    """Levels that are equal, or so nearly equal that one linearisation gives them all."""

    energies: NDArray
    vectors: NDArray
    error: float
    frames: list[Frame]


class Mark(NamedTuple):
    """An energy at which the count of levels is certain."""

    energy: float
    levels: int


def mark_near(problem: Problem, energy: float, step: float, limit: float) -> Mark | None:
    """Return a `Mark` at `energy`, or else as near as possible, within `limit` along `step`."""
    distance = 0.0
    while abs(distance) <= limit:
        count = problem.count(energy + distance)
        if count is not None:
            return Mark(energy + distance, count)
        distance = 7.3 * distance or step
    return None


def search(problem: Problem, low: Mark, high: Mark) -> tuple[list[Cluster], list[tuple]]:
    """Return the levels between two marks, and the intervals whose levels were not all found."""
    if problem.is_plain() and high.levels - low.levels > problem.size / 50:
        energies, vectors = problem.diagonalise(low.levels, high.levels)
        groups = _groups(energies, _CLUSTER * problem.scale)
        members = (groups == group for group in range(groups[-1] + 1))
        return [Cluster(energies[i], vectors[:, i], EPS * problem.scale, []) for i in members], []
    found: list[Cluster] = []
    failed = []
    pending = [(low, high, 0)]
    while pending:
        left, right, depth = pending.pop()
        number = right.levels - left.levels
        narrow = right.energy - left.energy < 1e-5 * problem.scale
        if len(_between(found, left, right)) < number and (number <= _BATCH or narrow):
            _collect(problem, left, right, found)
        if len(_between(found, left, right)) == number:
            continue
        fractions: tuple[float, ...] = FRACTIONS
        if depth >= 2 and number <= _BATCH and (left is low or right is high):
            # Newton's method fails for levels that hug a band edge, so close in on the edge.
            fractions = (0.113 if left is low else 0.887, *FRACTIONS)
        middle = _divide(problem, left, right, fractions)
        if middle is None:
            failed.append((left.energy, right.energy))
        else:
            pending += [(middle, right, depth + 1), (left, middle, depth + 1)]
    return found, failed


def _between(found: list[Cluster], left: Mark, right: Mark) -> NDArray:
    energies = np.concatenate([np.zeros(0), *(cluster.energies for cluster in found)])
    return energies[(left.energy < energies) & (energies < right.energy)]


def _divide(problem: Problem, left: Mark, right: Mark, fractions: tuple[float, ...]) -> Mark | None:
    width = right.energy - left.energy
    if width > 64 * EPS * max(problem.scale, abs(left.energy)):
        for fraction in fractions:
            energy = left.energy + fraction * width
            count = problem.count(energy)
            if count is not None and left.levels <= count <= right.levels:
                return Mark(energy, count)
    return None


def _collect(problem: Problem, left: Mark, right: Mark, found: list[Cluster]) -> None:
    """Add to `found` the new levels that Newton's method reaches from the middle."""
    number = right.levels - left.levels
    middle = (left.energy + right.energy) / 2
    local = problem.linearise(middle, number + _SPARE)
    guesses = middle + (np.zeros(0) if local is None else local.steps)
    guesses = guesses[(left.energy < guesses) & (guesses < right.energy)]
    guesses = _without_nearest(guesses, _between(found, left, right))
    while len(guesses) and len(known := _between(found, left, right)) < number:
        cluster = _newton(problem, guesses[0], left, right)
        if cluster is None:
            guesses = guesses[1:]
            continue
        distances = np.abs(known[:, None] - cluster.energies)
        if not (distances < _resolution(problem, cluster.energies[0], cluster.error) / 2).any():
            found.append(cluster)
        guesses = _without_nearest(guesses[1:], cluster.energies[1:])


def _without_nearest(guesses: NDArray, levels: NDArray) -> NDArray:
    for level in levels[: len(guesses)]:
        guesses = np.delete(guesses, np.abs(guesses - level).argmin())
    return guesses


def _resolution(problem: Problem, energy: float, error: float) -> float:
    return max(_CLUSTER * max(problem.scale, abs(energy)), 4 * error)


def _newton(problem: Problem, energy: float, left: Mark, right: Mark) -> Cluster | None:
    """Follow the nearest level; give up if the steps stop shrinking or leave the interval."""
    previous = np.inf
    while left.energy < energy < right.energy:
        local = problem.linearise(energy, right.levels - left.levels + _SPARE)
        if local is None:
            break
        target = int(np.abs(local.steps).argmin())
        step = local.steps[target]
        rounding = 4 * EPS * max(problem.scale, abs(energy))
        stalled = not abs(step) < 0.6 * previous
        if abs(step) <= rounding or (stalled and abs(step) <= 4 * local.errors[target]):
            return _cluster(problem, energy, local, target)
        if stalled:
            break
        energy, previous = energy + step, abs(step)
    return None


def _cluster(problem: Problem, energy: float, local: Linearised, target: int) -> Cluster:
    groups = _groups(local.steps, _resolution(problem, energy, local.errors[target]))
    members = groups == groups[target]
    error = float(local.errors[members].max())
    return Cluster(energy + local.steps[members], local.vectors[:, members], error, local.frames)


def _groups(values: NDArray, resolution: float) -> NDArray:
    """Number the runs of sorted values that follow each other within `resolution`."""
    return np.r_[0, np.cumsum(np.diff(values) > resolution)]
