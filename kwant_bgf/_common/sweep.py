"""The one engine that runs a sweep: in this thread, in several, or on an executor.

The points of a sweep are its *sets* times its *energies*. A set is one Hamiltonian: a combination
of parameters, a momentum along a surface, or both. The caller evaluates consecutive sets in
batches that fit in memory, and offers each batch as a `Job`. The engine cuts each job into
*chunks* of some sets at some energies, by what the job says it costs.

The energies are a flat array that all the sets share. Or else each set has a single energy of its
own, and the array has the shape (sets, 1).

Two rules keep results reproducible. The cuts do not depend on the number of threads. And energies
are solved in ascending order, whatever order they were given in, so that each one's roots start
from its neighbour's.
"""

import concurrent.futures as futures
import contextlib
import functools
import itertools
import math
import operator
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .arguments import as_integer, check_result_size
from .solution import Solution
from .threads import blas_for, default_threads, serial_blas, worker

BATCH_BYTES = 32 << 20  # The evaluated Hamiltonians that are held at a time.
CHUNK_BYTES = 32 << 20  # The workspace of a chunk.
_CHUNK_SECONDS = 0.025  # Long beside a chunk's overhead, and short enough to share out evenly.
_REMOTE_CHUNK_SECONDS = 0.25  # Enough to repay the journey and the repeated set-up.
_REMOTE_PENDING = 512  # Each chunk that waits for an executor holds its Hamiltonians.


class Resources(NamedTuple):
    """Where a sweep runs, and whether it shows a bar: the options that every sweep takes."""

    threads: int | None = None
    executor: Any = None
    progress: bool = False


DEFAULT = Resources()


class Cost(NamedTuple):
    """What the engine needs to know of a job. Rough figures will do."""

    seconds: float  # The time of one point.
    entries: int  # How many complex numbers one point holds in memory.
    fewest: int  # The points that a chunk needs, to repay its set-up.
    largest: int  # The size of its largest matrices, which tells what BLAS's threads are worth.
    lanes: int = 1  # The points that are solved in one go.
    set_up: int = 0  # Setting up one set takes as long as this many points.
    shares_leads: bool = False  # Whether chunks at the same energies should follow each other.
    calls_back: bool = False  # Whether it calls the user's functions, which threads may upset.


class Job(Protocol):
    """The work on some sets. It holds no value functions, so that it can be sent away."""

    def __len__(self) -> int:
        """The number of sets."""

    def cost(self, energies: NDArray) -> Cost:
        """What a sweep over these energies takes."""

    def part(self, sets: slice) -> "Job":
        """The same work on fewer sets."""

    def __call__(self, energies: NDArray) -> Any:
        """Solve every set at every energy, or each at its own."""


class Chunk(NamedTuple):
    """The place of some points in the whole sweep."""

    sets: slice
    energies: slice | NDArray  # An array of indices if the energies had to be sorted.


# A chunk's place, with the job and the energies that give its result.
_Task = tuple[Chunk, Callable[[np.ndarray], Any], np.ndarray]
_Results = Generator[tuple[Chunk, Any], None, None]


def batches(count: int, entries: int, most: float = math.inf) -> Iterator[range]:
    """Cut `count` sets, of so many complex `entries` each, into runs that fit in memory."""
    # Each set also has its bookkeeping.
    step = max(1, int(min(most, BATCH_BYTES // (16 * entries + 256))))
    return (range(start, min(start + step, count)) for start in range(0, count, step))


def sweep(
    jobs: Iterable[Job],
    shape: tuple[int, ...],
    dtype: Any,
    energies: NDArray,
    resources: Resources = DEFAULT,
    diagnose: bool = False,
) -> Solution:
    """Collect the `Solution` of jobs, as values of the `shape` (sets, energies, ...).

    Unless `diagnose` is set, the errors and methods in the result may be placeholders.
    """
    points = shape[:2]
    if points == (1, 1) and resources == DEFAULT:
        return next(iter(jobs))(energies)
    check_result_size(shape, dtype)
    total = None
    with contextlib.closing(solved_chunks(jobs, points[0], energies, resources)) as results:
        for chunk, part in results:
            if part.status.shape == points and isinstance(chunk.energies, slice):
                total = part  # It is the whole sweep, and needs no copying.
            else:
                total = total or Solution.empty(points, shape[2:], dtype, diagnose)
                total.store(chunk, part)
    return total or Solution.empty(points, shape[2:], dtype, diagnose)


def solved_chunks(
    jobs: Iterable[Job], sets: int, energies: NDArray, resources: Resources
) -> _Results:
    """Yield the place and the result of each chunk, in any order. Close this to stop the rest.

    `sets` is the number of sets of all the jobs together. The jobs are drawn in this thread, as
    they are needed. Drawing one may call the user's value functions.
    """
    count = energies.shape[-1]
    if sets == count == 1 and resources == DEFAULT:  # A single point has nothing to be cut.
        yield Chunk(slice(0, 1), slice(None)), next(iter(jobs))(energies)
        return
    threads = None if resources.threads is None else as_integer(resources.threads, "`threads`", 1)
    executor = _as_executor(resources.executor)
    seconds = _CHUNK_SECONDS if executor is None else _REMOTE_CHUNK_SECONDS
    costs: list[Cost] = []

    def all_tasks() -> Iterator[_Task]:
        start = 0
        for job in jobs if sets and count else ():
            costs.append(job.cost(energies if energies.ndim == 1 else energies[start]))
            yield from _cut(job, costs[-1], start, energies, seconds)
            start += len(job)

    with progress_bar(resources.progress, sets * count) as advance:
        # Look two chunks ahead: a sweep of a single chunk needs no threads.
        later = all_tasks()
        first = list(itertools.islice(later, 2))
        tasks = itertools.chain(first, later)
        if executor is not None:
            results = _on_executor(executor, tasks, _REMOTE_PENDING)
        elif len(first) < 2 or (costs[0].calls_back and not threads):
            # A job that calls the user's functions gets threads only if the user asks for them.
            size = max((cost.largest for cost in costs), default=0)
            results = _in_this_thread(tasks, blas_for(size, threads))
        elif (threads := threads or default_threads()) > 1:
            results = _on_threads(threads, tasks)
        else:
            results = _in_this_thread(tasks, serial_blas())
        with contextlib.closing(results):
            for chunk, result in results:
                yield chunk, result
                columns = energies[..., chunk.energies].shape[-1]
                advance((chunk.sets.stop - chunk.sets.start) * columns)


def _cut(job: Job, cost: Cost, start: int, energies: NDArray, seconds: float) -> Iterator[_Task]:
    """Cut a job, whose first set has the number `start`, into chunks of about so many seconds."""
    sets, count = len(job), energies.shape[-1]
    # The points of a chunk: what memory and time allow, but no fewer than the job asks for.
    points = min(CHUNK_BYTES // (16 * cost.entries + 1), int(seconds / cost.seconds))
    points = max(points, cost.lanes, cost.fewest)
    height = max(1, points // (count + cost.set_up))  # The sets of a chunk.

    # The sweep is a table, with a row for each set and a column for each energy.
    order = _ascending(energies) if count > 1 else None
    columns = [x if order is None else order[x] for x in _even_slices(count, points, cost.lanes)]
    rows = _even_slices(sets, height, math.ceil(cost.lanes / count))
    parts = ((slice(start + x.start, start + x.stop), job.part(x)) for x in rows)
    if cost.shares_leads:  # All the sets at the same energies, while the leads' results are cached.
        pairs = ((part, some) for some, part in itertools.product(columns, parts))
    else:  # Only one part is held at a time, with its set-up.
        pairs = ((part, some) for part in parts for some in columns)
    for (place, part), some in pairs:
        yield Chunk(place, some), part, energies[some if energies.ndim == 1 else place]


def _even_slices(total: int, most: int, unit: int) -> list[slice]:
    """Cut ``range(total)`` evenly into slices of at most `most`, rounded up to a whole `unit`.

    The last slice may be shorter.
    """
    length = unit * math.ceil(total / math.ceil(total / most) / unit)
    return [slice(start, min(start + length, total)) for start in range(0, total, length)]


def _ascending(energies: NDArray) -> NDArray | None:
    """Return the sorting permutation, or None if the energies are sorted already."""
    real = energies.real
    if (real[1:] > real[:-1]).all():
        return None
    return np.argsort(energies if energies.imag.any() else real, kind="stable")


def _as_executor(executor: Any) -> Any:
    """Return an executor or None. A Dask ``Client`` has futures of its own, but offers one."""
    if callable(getattr(executor, "get_executor", None)):
        return executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return executor


def _on_executor(executor: Any, tasks: Iterator[_Task], limit: int) -> _Results:
    """Yield results as they come, with at most `limit` chunks under way."""
    pending: dict[futures.Future, Chunk] = {}
    try:
        while True:
            for chunk, job, energies in itertools.islice(tasks, limit - len(pending)):
                pending[executor.submit(operator.call, job, energies)] = chunk
            if not pending:
                return
            # The timeout lets Ctrl-C through on every platform.
            done = futures.wait(pending, 0.2, futures.FIRST_COMPLETED).done
            # A future that is cancelled before a worker has taken it never counts as done.
            if any(future.cancelled() for future in done or pending):
                raise futures.CancelledError("The executor has cancelled a part of the sweep.")
            for future in done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _on_threads(count: int, tasks: Iterator[_Task]) -> _Results:
    """Run the tasks on so many threads.

    When the sweep is interrupted, the chunks under way end at their next `checkpoint`.
    """
    stop = threading.Event()
    pool = futures.ThreadPoolExecutor(count, initializer=setattr, initargs=(worker, "stop", stop))
    # Where BLAS has a setting for each thread, this thread's hold does not cover the workers.
    held = ((chunk, functools.partial(_with_serial_blas, job), x) for chunk, job, x in tasks)
    with serial_blas():
        try:
            yield from _on_executor(pool, held, 2 * count)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)


def _with_serial_blas(job: Callable[[NDArray], Any], energies: NDArray) -> Any:
    with serial_blas():
        return job(energies)


def _in_this_thread(tasks: Iterator[_Task], blas: contextlib.AbstractContextManager) -> _Results:
    with blas:
        for chunk, job, energies in tasks:
            yield chunk, job(energies)


@contextlib.contextmanager
def progress_bar(show: bool, total: int) -> Generator[Callable[[int], Any], None, None]:
    """Give a function that advances the bar by some points, or that does nothing."""
    if not show:
        yield lambda done: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="point", unit_scale=True) as bar:
        yield bar.update
