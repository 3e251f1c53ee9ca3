"""Run a job over a device's sets and energies in chunks, wherever the `Resources` say."""

import contextlib
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.sweep import (
    REMOTE_CHUNK_SECONDS,
    Resources,
    as_executor,
    ascending,
    completed,
    progress_bar,
)
from .._common.threads import thread_count
from .._lead.job import fewest_points, seconds_per_point
from .contacts import OpaqueLead
from .elimination import Plan
from .regions import Regions

CHUNK_BYTES = 32 << 20
CHUNK_SECONDS = 0.03
_STACK = 32  # Enough sets for the stacked solvers of a lead.
_PENDING = 256  # Each chunk that waits for an executor holds its share of the Hamiltonians.
_SHARED_FRONT = 600  # From this size on, a front gains from the threads of BLAS.


class Job(NamedTuple):
    """``solve(regions, energies)`` on a chunk, by a `task` of a `plan`. It is made of arrays."""

    solve: Callable[[Regions, NDArray], Any]
    plan: Plan
    task: int
    workspace: int  #: the complex numbers that a point needs, beside those of the leads


class Chunk(NamedTuple):
    """Some sets, numbered through the whole sweep, at some of the energies."""

    sets: slice
    energies: NDArray


def _points(job: Job, regions: Regions, energies: NDArray, seconds: float) -> tuple[int, int]:
    """The points of a chunk, and of a vector. Neither depends on the threads, so nor do results."""
    own = regions.hamiltonians
    real = not (energies.imag.any() or own.fixed.imag.any() or own.varying.imag.any())
    cost, workspace, fewest = job.plan.seconds(job.task, real), job.workspace, 1
    for number, lead in enumerate(regions.leads):
        workspace += 6 * lead.size**2
        cost += 1e-6 + 2e-8 * lead.size**2
        if isinstance(lead, OpaqueLead):
            cost += 1e-4
        elif regions.twins[number][0] == number:
            share = len(lead.solver.blocks) / len(regions)
            cost += share * seconds_per_point(lead.solver)
            fewest = max(fewest, fewest_points(lead.solver, 6 * lead.size**2, len(energies)))
    lanes = job.plan.lanes(job.task, real)
    points = min(CHUNK_BYTES // (16 * workspace + 1), int(seconds / cost))
    half = math.ceil(len(regions) * len(energies) / 2)  # Two threads still have a chunk each.
    return max(points, lanes, min(fewest, half, max(len(energies), _STACK))), lanes


def _tasks(
    job: Job, regions: Regions, start: int, energies: NDArray, seconds: float
) -> Iterator[tuple]:
    count, order = len(energies), ascending(energies)
    order = np.arange(count) if order is None else order
    points, lanes = _points(job, regions, energies, seconds)

    def evenly(total: int, most: int, unit: int) -> int:
        return unit * math.ceil(total / math.ceil(total / most) / unit)

    columns = evenly(count, points, lanes)
    rows = evenly(len(regions), max(1, points // count), math.ceil(lanes / count))
    parts = [(i, regions.part(slice(i, i + rows))) for i in range(0, len(regions), rows)]
    # Energy by energy, so that neighbouring chunks can share a lead that the sets leave alone.
    for first in range(0, count, columns):
        some = order[first : first + columns]
        for i, part in parts:
            yield (
                Chunk(slice(start + i, start + i + len(part)), some),
                job.solve,
                part,
                energies[some],
            )


def solved_chunks(
    prepare: Callable[[Regions], Job],
    batches: Iterable[Regions],
    sets: int,
    energies: NDArray,
    resources: Resources,
) -> Generator[tuple[Chunk, Any], None, None]:
    """Yield the result of each chunk, in any order. The batches are drawn as they are needed."""
    threads, executor = thread_count(resources.threads), as_executor(resources.executor)
    seconds = CHUNK_SECONDS if executor is None else REMOTE_CHUNK_SECONDS
    widest = 0

    def all_tasks() -> Iterator[tuple]:
        nonlocal widest
        start = 0
        for regions in batches if len(energies) else ():
            job = prepare(regions)
            widest = job.plan.widest
            yield from _tasks(job, regions, start, energies, seconds)
            start += len(regions)

    with progress_bar(resources.progress, sets * len(energies)) as advance:
        tasks = all_tasks()
        first = list(itertools.islice(tasks, 2))
        # The user's functions need not be safe in threads.
        calls_back = first and any(isinstance(lead, OpaqueLead) for lead in first[0][2].leads)
        alone = len(first) < 2 or (calls_back and resources.threads is None)
        limit_blas = threads == 1 or widest < _SHARED_FRONT
        results = completed(
            itertools.chain(first, tasks), executor, 1 if alone else threads, limit_blas, _PENDING
        )
        with contextlib.closing(results):
            for chunk, result in results:
                yield chunk, result
                advance((chunk.sets.stop - chunk.sets.start) * len(chunk.energies))
