"""How much memory this process may use: the machine's, or less under a limit of any kind."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def _physical() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows, where allocation itself refuses.
        return math.inf


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:
        return ""


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of the process's control group and of all above it, in both of Linux's layouts.

    A container mounts its own group at the top, whatever path the process is listed under.
    """
    top = root / "sys/fs/cgroup"
    for line in ["0::/", "1:memory:/", *_read(root / "proc/self/cgroup").splitlines()]:
        controllers, _, path = line.partition(":")[2].partition(":")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield top / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield top / controllers / folder / "memory.limit_in_bytes"


@functools.cache
def _allotted(root: Path) -> float:
    limits = map(_read, _limit_files(root))
    return min([_physical(), *(int(limit) for limit in limits if limit.isdecimal())])


def _left_by_ulimit(root: Path) -> float:
    """What ``ulimit -v`` and ``ulimit -d`` leave. Libraries and threads take much of those."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    # With their use in statm.
    for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            pages = _read(root / "proc/self/statm").split()
            left = min(left, limit - (int(pages[column]) * resource.getpagesize() if pages else 0))
    return max(left, 0)


def usable_memory(root: Path = Path("/")) -> float:
    """In bytes. `root` is that of the file system."""
    return min(_allotted(root), _left_by_ulimit(root))
