"""Read ``seedname_wsvec.dat``, and move each matrix element to its shortest lattice vectors.

After a line of free text, the file has for each element a line ``R1 R2 R3 m n``, a line with a
count, and that many shifts T. The element is shared equally among the vectors R + T.
"""

import re
from array import array

import numpy as np

from .._chain.blocks import adjoint
from .elements import LARGEST_INDEX, Elements, collect, describe, first_repeat, pack
from .text import Text

# With this option Wannier90 has put the shifts into _hr.dat already.
_APPLIED = re.compile(r"write_ndegen_applied\s*=\s*\.?t", re.IGNORECASE)
_REMEDY = "Use the files of one run, or pass wsvec=False."


def apply_wsvec(text: Text, elements: Elements) -> Elements:
    """Return the Hermitian `elements` of ``_hr.dat``, shifted as the file `text` says."""
    if _APPLIED.search(text.title()):
        return elements
    heads, shifts = _read_records(text)
    sources = _match(text, heads, elements)
    counts, lines = heads[:, 5], heads[:, 6]
    source = np.repeat(sources, counts)
    shifted = Elements(
        elements.size,
        elements.vectors[source] + shifts,
        elements.rows[source],
        elements.columns[source],
        elements.values[source] / np.repeat(counts, counts),
        np.repeat(lines, counts),
    )
    _check_hermitian(text, shifted)
    return shifted


def _read_records(text: Text) -> tuple[np.ndarray, np.ndarray]:
    """Return a row ``R1 R2 R3 m n count line`` for each element, and all the shifts in order."""
    heads, shifts = array("q"), array("q")

    def integers(content: str | None, count: int, what: str) -> list[int]:
        content = content or text.take(what)
        try:
            values = list(map(int, content.split()))
        except ValueError:
            values = []
        if len(values) != count or max(map(abs, values)) > LARGEST_INDEX:
            raise text.unexpected(content, what)
        return values

    for content in text:
        line = text.line
        heads.extend(integers(content, 5, "five integers, 'R1 R2 R3 m n'"))
        (count,) = integers(None, 1, "the number of shifts")
        if count < 1:
            raise text.unexpected(str(count), "a positive number of shifts")
        heads.extend((count, line))
        for _ in range(count):
            shifts.extend(integers(None, 3, "a shift of three integers"))
    return np.asarray(heads).reshape(-1, 7), np.asarray(shifts).reshape(-1, 3)


def _match(text: Text, heads: np.ndarray, elements: Elements) -> np.ndarray:
    """Return the index in `elements` of each record, and check that they pair off."""
    vectors, rows, columns, lines = heads[:, :3], heads[:, 3] - 1, heads[:, 4] - 1, heads[:, 6]
    known, slots = np.unique(pack(elements.vectors), return_inverse=True)
    index_at = np.empty((len(known), elements.size, elements.size), np.int64)
    index_at[slots, elements.rows, elements.columns] = np.arange(len(slots))

    orbitals = heads[:, 3:5]
    foreign = ~np.isin(pack(vectors), known) | ((orbitals < 1) | (orbitals > elements.size)).any(1)
    if foreign.any():
        i = foreign.argmax()
        name = describe(vectors[i], rows[i], columns[i])
        raise text.error(f"{name} is not in the _hr.dat file. {_REMEDY}", lines[i])
    sources = index_at[np.searchsorted(known, pack(vectors)), rows, columns]
    repeat = first_repeat(sources)
    if repeat is not None:
        name = elements.name(sources[repeat])
        raise text.error(f"{name} appears twice. {_REMEDY}", lines[repeat])
    if len(sources) < len(slots):
        name = elements.name(np.setdiff1d(np.arange(len(slots)), sources)[0])
        raise text.error(f"the file ends without {name}. It may be truncated. {_REMEDY}")
    return sources


def _check_hermitian(text: Text, shifted: Elements) -> None:
    """Refuse shifts that part an element from its conjugate."""
    model, places = collect(shifted)
    mismatch = abs(model.matrices - adjoint(model.matrices)).flat[places]
    worst = mismatch.argmax()
    if mismatch[worst] > 1e-12 * abs(shifted.values).max():
        raise text.error(
            "these shifts are not the opposite of those for -R with m and n exchanged, so the "
            f"Hamiltonian would not be Hermitian. {_REMEDY}",
            shifted.lines[worst],
        )
