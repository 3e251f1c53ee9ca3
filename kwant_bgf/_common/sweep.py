"""Run a job over a (k, E) grid in chunks: in this thread, in several, or on an executor."""

import concurrent.futures as futures
import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Generator, Iterable, Sized
from typing import Any, Protocol

import numpy as np

from .arguments import check_result_size
from .solution import Solution
from .threads import serial_blas, thread_count, worker


class Sweepable(Protocol):
    """What a sweep needs of a LeadSolver."""

    @property
    def blocks(self) -> Sized: ...
    @property
    def size(self) -> int: ...
    @property
    def cost(self) -> float: ...
    @property
    def gains_from_threads(self) -> bool: ...
    def part(self, sets: slice) -> "Sweepable": ...


Job = Callable[[Any, np.ndarray], Solution]
Chunk = tuple[slice, slice]

CHUNK_BYTES = 8 << 20
CHUNK_SECONDS = 0.02
REMOTE_CHUNK_SECONDS = 0.25  # Enough to repay the journey and the repeated set-up.
REMOTE_PENDING = 1024


def _chunks(solver: Sweepable, count: int, workspace: int, seconds: float) -> list[Chunk]:
    """Cut the grid. The cuts do not depend on the number of threads, so nor do the results."""
    sets, size = len(solver.blocks), solver.size
    points = max(1, min(CHUNK_BYTES // (16 * size**2 * workspace), int(seconds / solver.cost)))
    columns = math.ceil(count / math.ceil(count / points))
    # Setting up one set of blocks costs about as much as twenty of its points.
    rows = max(1, points // (columns + 20))
    return [
        (slice(i, i + rows), slice(j, j + columns))
        for i in range(0, sets, rows)
        for j in range(0, count, columns)
    ]


def _tasks(solver: Sweepable, energies: np.ndarray, chunks: list[Chunk]) -> Iterable[tuple]:
    for rows, group in itertools.groupby(chunks, key=lambda chunk: chunk[0]):
        part = solver.part(rows)
        for chunk in group:
            yield chunk, part, energies[chunk[1]]


def _on_executor(
    executor: Any, job: Job, tasks: Iterable[tuple], limit: int
) -> Generator[tuple[Chunk, Solution], None, None]:
    """Yield results as they come, with at most `limit` chunks under way."""
    pending: dict[futures.Future, Chunk] = {}
    tasks = iter(tasks)
    try:
        while True:
            for chunk, *arguments in itertools.islice(tasks, limit - len(pending)):
                pending[executor.submit(job, *arguments)] = chunk
            if not pending:
                return
            # The timeout lets Ctrl-C through on every platform.
            for future in futures.wait(pending, 0.2, futures.FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _on_threads(
    count: int, job: Job, tasks: Iterable[tuple]
) -> Generator[tuple[Chunk, Solution], None, None]:
    stop = threading.Event()
    pool = futures.ThreadPoolExecutor(count, initializer=setattr, initargs=(worker, "stop", stop))
    with serial_blas():
        try:
            yield from _on_executor(pool, job, tasks, 2 * count)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)


def _in_this_thread(
    job: Job, tasks: Iterable[tuple], limit_blas: bool
) -> Generator[tuple[Chunk, Solution], None, None]:
    with serial_blas() if limit_blas else contextlib.nullcontext():
        for chunk, *arguments in tasks:
            yield chunk, job(*arguments)


def _ascending(energies: np.ndarray) -> np.ndarray | None:
    """Return the sorting permutation, or None if the energies are sorted already."""
    real = energies.real
    if len(real) < 2 or (real[1:] > real[:-1]).all():
        return None
    return np.argsort(energies if energies.imag.any() else real, kind="stable")


def sweep(
    job: Job,
    solver: Sweepable,
    energies: np.ndarray,
    shape: tuple[int, ...],
    *,
    dtype: Any = complex,
    workspace: int = 1,
    diagnose: bool = False,
    threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Solution:
    """Evaluate ``job(solver, energies)``, with points (len(solver.blocks), len(energies)).

    The energies are solved in ascending order, so that each one's roots start from its
    neighbour's and the order in which they are given has no effect. `shape` and `dtype` describe
    one point's value, and `workspace` is the number of n x n matrices that it needs. Unless
    `diagnose` is set, the errors and methods in the result may be placeholders.
    """
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")
    points = len(solver.blocks), len(energies)
    if points == (1, 1) and threads is None and executor is None and not progress:
        return job(solver, energies)
    count = thread_count(threads)
    check_result_size(points + shape, dtype)
    seconds = CHUNK_SECONDS if executor is None else REMOTE_CHUNK_SECONDS
    chunks = _chunks(solver, points[1], workspace, seconds) if all(points) else []
    order = _ascending(energies)
    if len(chunks) == 1 and order is None and executor is None and not progress:
        return job(solver, energies)

    tasks = _tasks(solver, energies if order is None else energies[order], chunks)
    if executor is not None:
        results = _on_executor(executor, job, tasks, REMOTE_PENDING)
    elif count > 1 and len(chunks) > 1 and (threads or solver.gains_from_threads):
        results = _on_threads(count, job, tasks)
    else:
        results = _in_this_thread(job, tasks, limit_blas=count == 1)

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
