"""How many threads to use, BLAS's share of them, and stopping a worker."""

import contextlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import threadpoolctl

from .caches import once

#: BLAS uses one thread by itself up to the first size. From the second on, more threads gain.
_BLAS_SPLITS, _BLAS_GAINS = 24, 600

worker = threading.local()
"""In a worker thread, ``worker.stop`` is the Event that asks it to give up."""


def checkpoint() -> None:
    """Let a slow loop in a worker thread end when its sweep has been interrupted."""
    stop = getattr(worker, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def default_threads() -> int:
    """The cores that this process may use, within a container's quota, up to OMP_NUM_THREADS."""
    import joblib  # Only a sweep of several chunks repays the time of this import.

    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    cores = joblib.cpu_count()
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


class _SerialBlas:
    """Hold BLAS to one thread.

    Some libraries have one setting for the whole process, and others, such as MKL, one for each
    thread. So every thread takes its own hold, and itself restores only what it has changed.
    """

    def __init__(self) -> None:
        self._holds: dict[object, list[tuple[Any, int]]] = {}  # Libraries, with their old threads.

    @once
    def _libraries(self) -> list[Any]:
        return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers

    def after_fork(self) -> None:
        """The threads that would end their holds do not exist in the child."""
        for hold in list(self._holds):
            self._release(hold)

    def _release(self, hold: object) -> None:
        for library, threads in self._holds.pop(hold, ()):
            library.set_num_threads(threads)

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        hold = object()
        self._holds[hold] = changed = []
        try:
            for library in self._libraries:
                if (threads := library.get_num_threads() or 1) > 1:
                    changed.append((library, threads))
                    library.set_num_threads(1)
            yield
        finally:
            self._release(hold)


serial_blas = _SerialBlas()
_UNCHANGED = contextlib.nullcontext()


def blas_for(size: int, threads: int | None = None) -> contextlib.AbstractContextManager:
    """Hold BLAS to one thread for matrices of a size at which it would use more, and lose by it.

    NumPy and SciPy often bring a BLAS each, whose idle threads then spin against each other.
    If the user allows only one of the `threads`, it is held for larger matrices too.
    """
    is_held = size > _BLAS_SPLITS and (size < _BLAS_GAINS or threads == 1)
    return serial_blas() if is_held else _UNCHANGED


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.after_fork)
