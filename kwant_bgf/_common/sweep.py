"""Run a job over a (k, E) grid in chunks: in this thread, in several, or on an executor."""

import concurrent.futures as futures
import contextlib
import itertools
import math
import operator
import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arguments import check_result_size
from .solution import Solution
from .threads import serial_blas, thread_count, worker


class Job(Protocol):
    """Work on a grid of sets x energies, made of arrays alone so that it can be sent away."""

    @property
    def shape(self) -> tuple[int, ...]: ...  # Of one point's value.
    @property
    def dtype(self) -> Any: ...
    @property
    def size(self) -> tuple[int, int]: ...  # The sets, and the complex numbers that a point needs.
    @property
    def cost(self) -> float: ...  # Roughly the seconds that a point takes.
    def shortest_chunk(self, energies: int) -> int: ...  # The points that repay a costly set-up.
    def part(self, sets: slice) -> "Job": ...
    def __call__(self, energies: np.ndarray) -> Solution: ...


class Resources(NamedTuple):
    """Where a sweep runs, and whether it shows a bar: the options that every sweep takes."""

    threads: int | None = None
    executor: Any = None
    progress: bool = False


DEFAULT = Resources()

Chunk = tuple[slice, slice]
Results = Generator[tuple[Any, Any], None, None]

CHUNK_BYTES = 8 << 20
CHUNK_SECONDS = 0.02
REMOTE_CHUNK_SECONDS = 0.25  # Enough to repay the journey and the repeated set-up.
REMOTE_PENDING = 1024


def _chunks(job: Job, count: int, seconds: float) -> list[Chunk]:
    """Cut the grid. The cuts do not depend on the number of threads, so nor do the results."""
    sets, workspace = job.size
    points = max(1, min(CHUNK_BYTES // (16 * workspace), int(seconds / job.cost)))
    points = max(points, job.shortest_chunk(count))
    columns = math.ceil(count / math.ceil(count / points))
    # Setting up one set of blocks costs about as much as twenty of its points.
    rows = max(1, points // (columns + 20))
    return [
        (slice(i, i + rows), slice(j, j + columns))
        for i in range(0, sets, rows)
        for j in range(0, count, columns)
    ]


def _tasks(job: Job, energies: np.ndarray, chunks: list[Chunk]) -> Iterable[tuple]:
    for rows, group in itertools.groupby(chunks, key=lambda chunk: chunk[0]):
        part = job.part(rows)
        for chunk in group:
            yield chunk, part, energies[chunk[1]]


def _on_executor(executor: Any, tasks: Iterable[tuple], limit: int) -> Results:
    """Yield results as they come, with at most `limit` chunks under way."""
    pending: dict[futures.Future, Any] = {}
    tasks = iter(tasks)
    try:
        while True:
            for chunk, *arguments in itertools.islice(tasks, limit - len(pending)):
                pending[executor.submit(operator.call, *arguments)] = chunk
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


def _on_threads(count: int, tasks: Iterable[tuple]) -> Results:
    stop = threading.Event()
    pool = futures.ThreadPoolExecutor(count, initializer=setattr, initargs=(worker, "stop", stop))
    with serial_blas():
        try:
            yield from _on_executor(pool, tasks, 2 * count)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)


def _in_this_thread(tasks: Iterable[tuple], limit_blas: bool) -> Results:
    with serial_blas() if limit_blas else contextlib.nullcontext():
        for chunk, function, *arguments in tasks:
            yield chunk, function(*arguments)


def as_executor(executor: Any) -> Any:
    """Return an executor or None. A Dask ``Client`` has futures of its own, but offers one."""
    if callable(getattr(executor, "get_executor", None)):
        return executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return executor


def completed(
    tasks: Iterable[tuple],
    executor: Any,
    threads: int,
    limit_blas: bool,
    pending: int = REMOTE_PENDING,
) -> Results:
    """Run tasks (label, function, *arguments), and yield (label, result) in any order.

    The tasks are drawn in this thread, as they are needed. Close the generator to stop the rest.
    """
    if executor is not None:
        return _on_executor(executor, tasks, pending)
    return _on_threads(threads, tasks) if threads > 1 else _in_this_thread(tasks, limit_blas)


def ascending(energies: np.ndarray) -> np.ndarray | None:
    """Return the sorting permutation, or None if the energies are sorted already."""
    real = energies.real
    if len(real) < 2 or (real[1:] > real[:-1]).all():
        return None
    return np.argsort(energies if energies.imag.any() else real, kind="stable")


def sweep(
    job: Job, energies: np.ndarray, resources: Resources = DEFAULT, diagnose: bool = False
) -> Solution:
    """Evaluate a job at the points (its sets, the energies).

    The energies are solved in ascending order, so that each one's roots start from its
    neighbour's and the order in which they are given has no effect. Unless `diagnose` is set, the
    errors and methods in the result may be placeholders.
    """
    (threads, executor, progress), shape, dtype = resources, job.shape, job.dtype
    executor = as_executor(executor)
    points = job.size[0], len(energies)
    if points == (1, 1) and resources == DEFAULT:
        return job(energies)
    count = thread_count(threads)
    check_result_size(points + shape, dtype)
    seconds = CHUNK_SECONDS if executor is None else REMOTE_CHUNK_SECONDS
    chunks = _chunks(job, points[1], seconds) if all(points) else []
    order = ascending(energies)
    if len(chunks) == 1 and order is None and executor is None and not progress:
        return job(energies)

    tasks = _tasks(job, energies if order is None else energies[order], chunks)
    results = completed(tasks, executor, count if len(chunks) > 1 else 1, limit_blas=count == 1)
    total = Solution.empty(points, shape, dtype, diagnose)
    with contextlib.closing(results), progress_bar(progress, math.prod(points)) as advance:
        for (rows, columns), part in results:
            total.store((rows, columns if order is None else order[columns]), part)
            advance(part.status.size)
    return total


@contextlib.contextmanager
def progress_bar(show: bool, total: int) -> Generator[Callable[[int], Any], None, None]:
    if not show:
        yield lambda done: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="point", unit_scale=True) as bar:
        yield bar.update
