"""Find the files of one Wannier90 run, in a folder or in a tar archive, and read their lines."""

import contextlib
import io
import os
import re
import tarfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import webencodings
from xopen import xopen

from .text import Text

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
    if path.is_dir():
        raise ValueError(f"path must be a seedname_hr.dat or _tb.dat file, but {path} is a folder.")
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(path.open("rb"))

        def on_disk(name: str) -> Opener:
            file = path.with_name(name)
            return _opener(str(file), file.read_bytes)

        def in_archive(name: str) -> Opener:
            member: Any = archive.extractfile(name)
            return _opener(f"{name} in {path}", stack.enter_context(member).read)

        found = _find(path.name, os.listdir(path.parent), on_disk)
        with _reporting_damage(str(path)):
            is_archive = tarfile.is_tarfile(stream)
            archive: Any = is_archive and stack.enter_context(tarfile.open(path))
            names = [member.name for member in archive or () if member.isfile()]
        if is_archive:
            found |= _find(_only_hamiltonian(names, path), names, in_archive)
        yield found


def _opener(name: str, read: Callable[[], bytes]) -> Opener:
    """A file is read when it is first opened. Telling its layout opens it several times."""
    plain = cache(lambda: _as_utf8(name, read()))
    return lambda: Text(name, io.TextIOWrapper(io.BytesIO(plain()), "utf-8"))


def _as_utf8(name: str, content: bytes) -> bytes:
    with _reporting_damage(name), xopen(io.BytesIO(content), "rb", threads=0) as unpacked:
        # Only comments can hold more than ASCII, so a file in a code page reads as well.
        return webencodings.decode(unpacked.read(), "utf-8")[0].encode()


def _find(
    hamiltonian: str, names: Iterable[str], opener: Callable[[str], Opener]
) -> dict[str, Opener]:
    """Return the openers of `hamiltonian`, and of those `names` that share its seedname."""
    found = {"hamiltonian": opener(hamiltonian)}
    seed = _HAMILTONIAN.fullmatch(hamiltonian)
    if seed:
        # Sorting puts a plain file before its compressed copy.
        for name in sorted(name for name in names if name.startswith(seed[1])):
            for suffix in _COMPANIONS:
                if re.fullmatch(re.escape(suffix) + _PACKED, name[len(seed[1]) :], re.IGNORECASE):
                    found.setdefault(suffix, opener(name))
    return found


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise ValueError(f"{name} is damaged or truncated ({error}). Copy it again.") from error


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
