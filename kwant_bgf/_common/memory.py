"""How much memory this process may use: the machine's, or less in a container or a batch job."""

import math
import os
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


def usable_memory(root: Path = Path("/")) -> float:
    """In bytes. `root` is that of the file system."""
    limits = map(_read, _limit_files(root))
    return min([_physical(), *(int(limit) for limit in limits if limit.isdecimal())])
