"""Read ``seedname_wsvec.dat``, and move each matrix element to its shortest lattice vectors.

After a line of free text, the file has for each element a line ``R1 R2 R3 m n``, a line with a
count, and that many shifts T. The element is shared equally among the vectors R + T.
"""

import functools
import itertools
import re
from array import array

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import adjoint
from .elements import LARGEST_INDEX, Elements, collect, describe, first_repeat, pack
from .text import Text

# With the first option Wannier90 has put the shifts into _hr.dat already.
_APPLIED = re.compile(r"write_ndegen_applied\s*=\s*\.?t", re.IGNORECASE)
_SWITCHED_OFF = re.compile(r"use_ws_distance\s*=\s*\.?f", re.IGNORECASE)
_SEARCH = range(-2, 3)  # Supercells around the nearest one.
_REMEDY = "Use the files of one run, or pass wsvec=False."


def has_shifts(text: Text) -> bool:
    """Tell from the title whether the run has left any shifts to apply."""
    title = text.title()
    return not (_APPLIED.search(title) or _SWITCHED_OFF.search(title))


def apply_wsvec(text: Text, elements: Elements) -> Elements:
    """Return the Hermitian `elements` of ``_hr.dat``, shifted as the file `text` says."""
    if _APPLIED.search(text.title()):
        return elements
    heads, shifts = _read_records(text)
    sources = _match(text, heads, elements)
    counts, lines = heads[:, 5], heads[:, 6]
    source = np.repeat(sources, counts)
    listed = source >= 0
    shifted = _shared(elements, source[listed], shifts[listed])
    _check_hermitian(text, shifted._replace(lines=np.repeat(lines, counts)[listed]))
    return shifted


def shortest_vectors(
    elements: Elements, periods: NDArray, centres: NDArray, mesh: NDArray, tie: float
) -> Elements:
    """Find the shifts that the file should list, and apply them.

    A `mesh` of k points defines an element only up to a vector T of its supercell. The shortest
    distances between the two centres are taken, and those within `tie` of them.
    """
    supercell = mesh[:, None] * periods
    bonds = elements.vectors @ periods + (centres[elements.columns] - centres[elements.rows])
    nearest = -np.rint(bonds @ np.linalg.inv(supercell)).astype(np.int64)
    bonds += nearest @ supercell
    steps = np.array(list(itertools.product(_SEARCH, repeat=3)))

    def lengths(step: NDArray) -> NDArray:
        return np.linalg.norm(bonds + step @ supercell, axis=1)

    shortest = functools.reduce(np.minimum, map(lengths, steps))
    chosen = [np.flatnonzero(lengths(step) <= shortest + tie) for step in steps]
    source = np.concatenate(chosen)
    shifts = nearest[source] + np.repeat(steps, list(map(len, chosen)), axis=0)
    return _shared(elements, source, shifts * mesh)


def _shared(elements: Elements, source: NDArray, shifts: NDArray) -> Elements:
    """Share each element equally among its shifts. `source` says whose each shift is."""
    return Elements(
        elements.size,
        elements.vectors[source] + shifts,
        elements.rows[source],
        elements.columns[source],
        elements.values[source] / np.bincount(source)[source],
        elements.lines[source],
    )


def _read_records(text: Text) -> tuple[NDArray, NDArray]:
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


def _match(text: Text, heads: NDArray, elements: Elements) -> NDArray:
    """Return the index in `elements` of each record, or -1 for a zero that a sparse file omits."""
    vectors = heads[:, :3]
    rows = heads[:, 3] - 1
    columns = heads[:, 4] - 1
    lines = heads[:, 6]
    size = elements.size
    count = len(elements.values)
    keys = pack(np.concatenate([elements.vectors, vectors]))
    known, slots = np.unique(keys, return_inverse=True)
    index_at = np.full((len(known), size, size), -1)
    index_at[slots[:count], elements.rows, elements.columns] = np.arange(count)
    sources = index_at[slots[count:], rows % size, columns % size]

    foreign = ((heads[:, 3:5] < 1) | (heads[:, 3:5] > size)).any(axis=1)
    if count == len(np.unique(slots[:count])) * size**2:  # The file omits nothing.
        foreign |= sources < 0
    if foreign.any():
        i = foreign.argmax()
        name = describe(vectors[i], rows[i], columns[i])
        raise text.error(f"{name} is not in the _hr.dat file. {_REMEDY}", lines[i])
    listed = sources[sources >= 0]
    repeat = first_repeat(listed)
    if repeat is not None:
        name = elements.name(listed[repeat])
        raise text.error(f"{name} appears twice. {_REMEDY}", lines[sources >= 0][repeat])
    if len(listed) < count:
        name = elements.name(np.setdiff1d(np.arange(count), listed)[0])
        raise text.error(f"the file ends without {name}. It may be truncated. {_REMEDY}")
    return sources


def _check_hermitian(text: Text, shifted: Elements) -> None:
    """Refuse shifts that part an element from its conjugate."""
    model, places = collect(shifted)
    mismatch = abs(model.matrices - adjoint(model.matrices)).flat[places]
    worst = mismatch.argmax()
    if mismatch[worst] > 1e-12 * abs(shifted.values).max():  # More than the rounding of a sum.
        raise text.error(
            "these shifts are not the opposite of those for -R with m and n exchanged, so the "
            f"Hamiltonian would not be Hermitian. {_REMEDY}",
            shifted.lines[worst],
        )
