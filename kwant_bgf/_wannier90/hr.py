"""Read ``seedname_hr.dat``.

The file has a line of free text, the number of Wannier functions, the number of lattice vectors R,
a degeneracy for each R, and then a row ``R1 R2 R3 m n real imaginary`` for each element
``<m, 0|H|n, R>``. An element enters the Hamiltonian divided by the degeneracy of its R.
"""

from itertools import islice

import numpy as np

from .._chain.blocks import adjoint
from .elements import LARGEST_INDEX, Elements, collect, first_repeat, pack
from .files import Opener
from .text import Text, fields, last_place, to_number

_ROW = "a row of seven finite numbers, 'R1 R2 R3 m n real imaginary'"
_MOST_ELEMENTS = 10**9  # A file of 50 GB.
_ROWS_AT_ONCE = 50_000
# Relative to the largest element. A lack of Hermiticity below the first is rounding, however many
# digits are printed, and one above the second is a mistake, however few.
_ALWAYS_ROUNDING = 1e-6
_NEVER_ROUNDING = 1e-3


def read_hr(open_file: Opener) -> Elements:
    """Return the file's elements, divided by their degeneracies and made exactly Hermitian."""
    text = open_file()
    size, count = _read_counts(text)
    degeneracies = _read_degeneracies(text, count)
    table, lines = _read_rows(text, size, count)
    elements = _to_elements(text, table, lines, size)
    elements.values[:] /= degeneracies[_number_vectors(text, elements, count)]
    return _make_hermitian(text, elements, open_file)


def _read_counts(text: Text) -> tuple[int, int]:
    """Return the numbers of Wannier functions and of lattice vectors."""
    names = ["the number of Wannier functions", "the number of lattice vectors"]
    titled = bool(text.title())
    content = text.take(names[0])
    if not titled and not content.split()[0].isdecimal():  # The title follows blank lines.
        content = text.take(names[0])
    size = _count(text, content, names[0])
    count = _count(text, text.take(names[1]), names[1])
    if size**2 * count > _MOST_ELEMENTS:
        raise text.error(
            f"{size} Wannier functions and {count} lattice vectors make {size**2 * count:.1e} "
            f"matrix elements, and the limit is {_MOST_ELEMENTS:.0e}. Check these two counts."
        )
    return size, count


def _count(text: Text, content: str, what: str) -> int:
    """Return the positive integer that a line begins with. Words may follow it, numbers not."""
    first, *rest = content.split()
    if not _are_counts([first]) or (rest and rest[0].isdecimal()):
        raise text.unexpected(content, f"{what} (the file's first line is a comment)")
    return int(first)


def _are_counts(words: list[str]) -> bool:
    return all(word.isdecimal() and len(word) < 19 and int(word) > 0 for word in words)


def _read_degeneracies(text: Text, count: int) -> np.ndarray:
    """Return the first `count` degeneracies. Like Fortran, skip spare ones on the last line."""
    found: list[int] = []
    while len(found) < count:
        what = f"degeneracy {len(found) + 1} of {count}, a positive integer"
        content = text.take(what)
        if not _are_counts(content.split()):
            raise text.unexpected(content, what)
        found += map(int, content.split())
    return np.array(found[:count])


def _read_rows(text: Text, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of all rows, and their lines. Memory follows the data, not the header."""
    total = size**2 * count
    promise = f"the header promises {size} x {size} x {count} = {total}"
    rows = ((content, text.line) for content in text)
    tables, lines = [], []
    remaining = total
    while chunk := list(islice(rows, min(remaining, _ROWS_AT_ONCE))):
        tables.append(_parse(text, chunk))
        lines.append(np.array([line for _, line in chunk]))
        remaining -= len(chunk)
    if remaining:
        raise text.error(
            f"the file ends after {total - remaining} matrix elements, but {promise}. It is "
            "truncated, or its counts are wrong, or it leaves out the elements that are zero."
        )
    if next(rows, None):
        raise text.error(f"the file goes on after the last matrix element: {promise}.")
    return np.concatenate(tables), np.concatenate(lines)


def _parse(text: Text, chunk: list[tuple[str, int]]) -> np.ndarray:
    """Return some rows as an array of shape (rows, 7)."""
    try:
        table = np.loadtxt([content.upper().replace("D", "E") for content, _ in chunk], ndmin=2)
        if table.shape[1] == 7 and np.isfinite(table).all():
            return table
    except ValueError:
        pass
    # The slow way knows Fortran's rarer forms, and finds the line that is wrong.
    return np.array([text.numbers(content, 7, _ROW, line) for content, line in chunk])


def _to_elements(text: Text, table: np.ndarray, lines: np.ndarray, size: int) -> Elements:
    """Check the five indices of each row."""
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
    return Elements(size, table[:, :3].astype(np.int64), rows, columns, values, lines)


def _number_vectors(text: Text, elements: Elements, count: int) -> np.ndarray:
    """Number each row's R by first appearance, and check that no element is missing."""
    _, first, slots = np.unique(pack(elements.vectors), return_index=True, return_inverse=True)
    if len(first) > count:
        # A mistyped R is rarer than the true ones, which each have the same number of rows.
        culprit = first[np.lexsort((-first, np.bincount(slots)))[0]]
        raise text.error(
            f"the header promises {count} lattice vectors, but the rows have {len(first)}. "
            f"Check {elements.name(culprit)}.",
            elements.lines[culprit],
        )
    repeat = first_repeat(
        (slots * elements.size + elements.rows) * elements.size + elements.columns
    )
    if repeat is not None:
        problem = f"{elements.name(repeat)} appears twice, so another element is missing."
        raise text.error(problem, elements.lines[repeat])
    return first.argsort().argsort()[slots]


def _make_hermitian(text: Text, elements: Elements, open_file: Opener) -> Elements:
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
                f"{elements.name(i)} has no conjugate partner, because the file lacks -R. "
                "It must list both R and -R.",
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
    return last_place(max(fields(row)[5:], key=lambda field: abs(to_number(field))))
