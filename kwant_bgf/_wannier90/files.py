"""Find the files of one Wannier90 run, in a folder or in a tar archive."""

import contextlib
import os
import re
import tarfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from .text import DAMAGE, Text

_PACKED = r"(?:\.gz|\.bz2|\.xz)?"
_HAMILTONIAN = re.compile(rf"(.*)_(?:hr|tb)(?:\.dat)?(?:\.tar|\.tgz)?{_PACKED}", re.IGNORECASE)
_COMPANIONS = ("_wsvec.dat", ".win", "_centres.xyz")

Opener = Callable[[], Text]


@contextlib.contextmanager
def open_run(path: Path) -> Iterator[dict[str, Opener]]:
    """Yield a function that opens each file of the run, under its suffix, such as ``".win"``.

    The key ``"hamiltonian"`` is always there. A companion inside an archive takes precedence over
    one that lies beside the archive.
    """
    with contextlib.ExitStack() as stack:

        def on_disk(name: str) -> Text:
            file = path.with_name(name)
            return Text(str(file), stack.enter_context(file.open("rb")))

        def in_archive(name: str) -> Text:
            stream: Any = archive.extractfile(name)
            return Text(f"{name} in {path}", stack.enter_context(stream))

        packed = _is_archive(path)
        found = _find(path.name, os.listdir(path.parent), on_disk)
        if packed:
            with _reporting_damage(path):
                archive = stack.enter_context(tarfile.open(path))
                names = [member.name for member in archive if member.isfile()]
            found |= _find(_only_hamiltonian(names, path), names, in_archive)
        yield found


def _find(hamiltonian: str, names: Iterable[str], read: Callable[[str], Text]) -> dict[str, Opener]:
    """Return the openers of `hamiltonian`, and of those `names` that share its seedname."""
    found: dict[str, Opener] = {"hamiltonian": partial(read, hamiltonian)}
    seed = _HAMILTONIAN.fullmatch(hamiltonian)
    if seed:
        # Sorting puts a plain file before its compressed copy.
        for name in sorted(name for name in names if name.startswith(seed[1])):
            for suffix in _COMPANIONS:
                if re.fullmatch(re.escape(suffix) + _PACKED, name[len(seed[1]) :], re.IGNORECASE):
                    found.setdefault(suffix, partial(read, name))
    return found


def _is_archive(path: Path) -> bool:
    if path.is_dir():
        raise ValueError(f"path must be a seedname_hr.dat or _tb.dat file, but {path} is a folder.")
    with path.open("rb") as stream:
        try:
            return tarfile.is_tarfile(stream)
        except DAMAGE:
            return False  # Reading it as text reports the damage.


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise ValueError(f"{path} is damaged or truncated ({error}). Copy it again.") from error


def _only_hamiltonian(names: list[str], path: Path) -> str:
    """Return the name of the one ``_hr.dat`` file in an archive, or else of the one ``_tb.dat``."""
    # macOS adds a file "._name" of its own for each file.
    names = [name for name in names if not Path(name).name.startswith("._")]
    candidates = names if len(names) == 1 else list(filter(_HAMILTONIAN.fullmatch, names))
    candidates = [x for x in candidates if "_hr" in Path(x).name.lower()] or candidates
    if len(candidates) != 1:
        raise ValueError(
            f"The archive {path} holds {len(candidates)} files named like seedname_hr.dat or "
            "_tb.dat, not one. Unpack it, and pass the path of the one that you want."
        )
    return candidates[0]
