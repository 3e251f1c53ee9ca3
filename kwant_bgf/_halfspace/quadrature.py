"""Many adaptive averages over -pi < k < pi at once.

SciPy's adaptive rules refine one interval at a time, for all components together. Here every
energy has its peaks at other k, and the integrand is cheap only when it is asked for many points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ORDER = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
# The two highest Legendre coefficients of the values at the nodes: all that a Gauss rule of half
# the order would miss, and so a generous estimate of this rule's error.
_TAIL = (np.polynomial.legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None]).T[-2:]
_TAIL = _TAIL * np.sqrt(_ORDER)
# Narrower intervals than 2**-_DEEPEST of the zone would have nodes that coincide.
_DEEPEST = 46
_MOST_INTERVALS = 2000

# (tasks (A,), nodes (A, 16)) -> complex values (A, 16, C) and their absolute errors (A, 16)
Integrand = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Intervals(NamedTuple):
    """Interval `number` of the ``2**level`` equal parts of the zone, for one task."""

    task: np.ndarray
    level: np.ndarray
    number: np.ndarray
    value: np.ndarray
    error: np.ndarray  # of the rule, which halving reduces
    noise: np.ndarray  # of the integrand, which it does not


def average(
    integrand: Integrand,
    count: int,
    allowed: Callable[[np.ndarray], np.ndarray],
    first_level: int,
    batch: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The averages (count, C) of `count` tasks, and their absolute errors (count,).

    `allowed` gives the absolute error that each of the averages may have. The zone starts in
    ``2**first_level`` parts, and the integrand is given at most `batch` intervals at a time.
    """
    task, number = np.divmod(np.arange(count << first_level), 1 << first_level)
    parts = _evaluate(integrand, task, np.full_like(task, first_level), number, batch)
    while True:
        totals = np.zeros((count, parts.value.shape[1]), dtype=complex)
        np.add.at(totals, parts.task, parts.value)
        errors = np.bincount(parts.task, parts.error, count)
        sizes = np.bincount(parts.task, minlength=count)
        limits = allowed(totals)
        unfinished = (errors > limits) & (sizes < _MOST_INTERVALS)
        split = unfinished[parts.task] & (parts.level < _DEEPEST)
        split &= parts.error > np.maximum((limits / sizes)[parts.task], parts.noise)
        if not split.any():
            return totals, errors + np.bincount(parts.task, parts.noise, count)
        task, level = np.tile(parts.task[split], 2), np.tile(parts.level[split] + 1, 2)
        number = np.concatenate([2 * parts.number[split], 2 * parts.number[split] + 1])
        halves = _evaluate(integrand, task, level, number, batch)
        parts = _Intervals(
            *(np.concatenate([old[~split], new]) for old, new in zip(parts, halves, strict=True))
        )


def _evaluate(
    integrand: Integrand, task: np.ndarray, level: np.ndarray, number: np.ndarray, batch: int
) -> _Intervals:
    share = 0.5**level
    order = np.argsort((number + 0.5) * share, kind="stable")  # tasks that share nodes go together
    task, level, number, share = task[order], level[order], number[order], share[order]
    results = []
    for start in range(0, len(task), batch):
        some = slice(start, start + batch)
        nodes = np.pi * (share[some, None] * (2 * number[some, None] + 1 + _NODES) - 1)
        values, errors = integrand(task[some], nodes)
        tail = np.abs(_TAIL @ values).sum(axis=1).max(axis=1)
        results.append((_WEIGHTS @ values, tail, errors @ _WEIGHTS))
    value, error, noise = (np.concatenate(part) for part in zip(*results, strict=True))
    half = share / 2
    return _Intervals(task, level, number, value * half[:, None], error * half, noise * half)
