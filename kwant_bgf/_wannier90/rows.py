"""What all layouts of a Hamiltonian share: counts, degeneracies, rows, and Hermiticity."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from .._chain.blocks import adjoint
from .elements import LARGEST_INDEX, Elements, collect, first_repeat, pack
from .files import Opener
from .text import Text, fields, last_place, to_number

_MOST_ELEMENTS = 10**9  # A file of 50 GB.
_ROWS_AT_ONCE = 50_000
# Relative to the largest element. A lack of Hermiticity below the first is rounding, however many
# digits are printed, and one above the second is a mistake, however few.
_ALWAYS_ROUNDING = 1e-6
_NEVER_ROUNDING = 1e-3


def read_header(text: Text, first: str) -> tuple[int, np.ndarray]:
    """Return the number of Wannier functions, from the line `first`, and the degeneracies."""
    size = to_count(text, first, "the number of Wannier functions")
    what = "the number of lattice vectors"
    count = to_count(text, text.take(what), what)
    if size**2 * count > _MOST_ELEMENTS:
        raise text.error(
            f"{size} Wannier functions and {count} lattice vectors make {size**2 * count:.1e} "
            f"matrix elements, and the limit is {_MOST_ELEMENTS:.0e}. Check these two counts."
        )
    return size, read_degeneracies(text, count)


def to_count(text: Text, content: str, what: str) -> int:
    """Return the positive integer that a line must begin with."""
    if not is_count(content):
        raise text.unexpected(content, f"{what} (the file's first line is a comment)")
    return int(content.split()[0])


def is_count(content: str) -> bool:
    """Tell whether a line begins with a positive integer. Words may follow it, numbers not."""
    first, *rest = content.split()
    return are_counts([first]) and not (rest and rest[0].lstrip("+-").isdecimal())


def are_counts(words: list[str]) -> bool:
    return all(word.isdecimal() and len(word) < 19 and int(word) > 0 for word in words)


def read_degeneracies(text: Text, count: int, first: str = "") -> np.ndarray:
    """Return `count` degeneracies, from the line `first` on if that has been read already.

    Like Fortran, skip spare ones on the last line.
    """
    found: list[int] = []
    while len(found) < count:
        what = f"degeneracy {len(found) + 1} of {count}, a positive integer"
        content = first if first and not found else text.take(what)
        if not are_counts(content.split()):
            raise text.unexpected(content, what)
        found += map(int, content.split())
    return np.array(found[:count])


def read_table(
    text: Text, rows: Iterable[str], columns: int, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers in `rows`, and their lines. Memory follows the data, not the header."""
    numbered = ((content, text.line) for content in rows)
    tables, lines = [np.empty((0, columns))], [np.empty(0, np.int64)]
    while chunk := list(islice(numbered, _ROWS_AT_ONCE)):
        tables.append(_parse(text, chunk, columns, what))
        lines.append(np.array([line for _, line in chunk]))
    return np.concatenate(tables), np.concatenate(lines)


def _parse(text: Text, chunk: list[tuple[str, int]], columns: int, what: str) -> np.ndarray:
    """Return some rows as an array of shape (rows, columns)."""
    try:
        table = np.loadtxt([content.upper().replace("D", "E") for content, _ in chunk], ndmin=2)
        if table.shape[1] == columns and np.isfinite(table).all():
            return table
    except ValueError:
        pass
    # The slow way knows Fortran's rarer forms, and finds the line that is wrong.
    return np.array([text.numbers(content, columns, what, line) for content, line in chunk])


def to_elements(text: Text, table: np.ndarray, lines: np.ndarray, size: int) -> Elements:
    """Check the five indices of each row ``R1 R2 R3 m n real imaginary``."""
    indices, orbitals = table[:, :5], table[:, 3:5]
    for wrong, problem in [
        (indices != np.round(indices), "R1, R2, R3, m and n must be integers."),
        ((orbitals < 1) | (orbitals > size), f"m and n must be from 1 to {size}."),
        (abs(indices) > LARGEST_INDEX, f"R1, R2 and R3 must not exceed {LARGEST_INDEX}."),
    ]:
        if wrong.any():
            raise text.error(problem, lines[wrong.any(axis=1).argmax()])
    rows, columns = orbitals.T.astype(np.int64) - 1
    values = table[:, 5] + 1j * table[:, 6]
    elements = Elements(size, table[:, :3].astype(np.int64), rows, columns, values, lines)
    slots = np.unique(pack(elements.vectors), return_inverse=True)[1]
    repeat = first_repeat((slots * size + rows) * size + columns)
    if repeat is not None:
        raise text.error(f"{elements.name(repeat)} appears twice. List it once.", lines[repeat])
    return elements


def divide_by_degeneracies(text: Text, elements: Elements, degeneracies: np.ndarray) -> None:
    """The degeneracies belong to the vectors R in the order in which these first appear."""
    _, first, slots = np.unique(pack(elements.vectors), return_index=True, return_inverse=True)
    if len(first) != len(degeneracies):
        # A mistyped R is rarer than the true ones.
        culprit = first[np.lexsort((-first, np.bincount(slots)))[0]]
        raise text.error(
            f"the header promises {len(degeneracies)} lattice vectors, but the rows have "
            f"{len(first)}. Check {elements.name(culprit)}.",
            elements.lines[culprit],
        )
    elements.values[:] /= degeneracies[first.argsort().argsort()[slots]]


def make_hermitian(text: Text, elements: Elements, open_file: Opener) -> Elements:
    """Average each element with its conjugate partner, if they differ by rounding only."""
    model, places = collect(elements)
    line_at = np.zeros(model.matrices.shape, np.int64)
    line_at.flat[places] = elements.lines
    partner_lines = line_at[::-1].swapaxes(1, 2).flat[places]
    partners = adjoint(model.matrices).flat[places]
    difference = elements.values - partners
    mismatch = np.maximum(abs(difference.real), abs(difference.imag))
    scale = abs(elements.values).max()

    # An element without a partner cannot be averaged, so it must be zero.
    suspects = np.flatnonzero(mismatch > _ALWAYS_ROUNDING * scale * (partner_lines > 0))
    resolution = _resolutions(open_file, elements.lines[suspects])
    for i in suspects.tolist():
        line, partner = elements.lines[i], partner_lines[i]
        if not partner:
            raise text.error(
                f"{elements.name(i)} has no conjugate partner, at -R with m and n exchanged. "
                "The file must list both R and -R.",
                line,
            )
        digit = min(resolution[line], resolution[partner])
        if mismatch[i] > min(1.5 * digit, _NEVER_ROUNDING * scale):
            raise text.error(
                f"the Hamiltonian is not Hermitian. Divided by its degeneracy, {elements.name(i)} "
                f"is {elements.values[i]:.8g}, but line {partner} requires {partners[i]:.8g}.",
                line,
            )
    return elements._replace(values=(elements.values + partners) / 2)


def _resolutions(open_file: Opener, lines: np.ndarray) -> dict[int, float]:
    """Return, for the rows on these lines, what the last printed digit is worth."""
    wanted = set(lines.tolist())
    if not wanted:
        return {}
    text = open_file()
    rows = ((text.line, content) for content in text)
    return {line: _resolution(content) for line, content in rows if line in wanted}


def _resolution(row: str) -> float:
    # The larger part has the coarser digits if there are exponents. A bare 0 tells nothing.
    return last_place(max(fields(row)[-2:], key=lambda field: abs(to_number(field))))
