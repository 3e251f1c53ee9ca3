"""Read a Hamiltonian's matrix elements ``<m, 0|H|n, R>``, from any of three layouts.

``seedname_hr.dat`` has a line of free text, the number of Wannier functions, the number of lattice
vectors R, a degeneracy for each R, and then a row ``R1 R2 R3 m n real imaginary`` for each element.
An element enters the Hamiltonian divided by the degeneracy of its R.

WannierTools' sparse form leaves out the zeros, and gives the number of rows before that of the
Wannier functions. The degeneracies may be missing, and with them the number of lattice vectors.

``seedname_tb.dat`` has a line of free text, the three periods, and the counts and degeneracies of
``_hr.dat``. For each R there follow a line ``R1 R2 R3`` and rows ``m n real imaginary``. Then the
same comes again for the position operator, with three complex numbers in a row.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import adjoint
from .elements import LARGEST_INDEX, Elements, Hamiltonian, collect, first_repeat, pack
from .files import Opener
from .text import Text, fields, last_place, to_number

_MOST_ELEMENTS = 10**9  # A file of 50 GB.
_ROWS_AT_ONCE = 50_000  # Enough to repay a call of NumPy's parser.
# Relative to the largest element. A lack of Hermiticity below the first is rounding, however many
# digits are printed, and one above the second is a mistake, however few.
_ALWAYS_ROUNDING = 1e-6
_NEVER_ROUNDING = 1e-3
_MOST_FILLED_IN = 10**8  # Elements of a sparse file with its zeros: 1.6 GB for each copy.
_EXPECTED = (
    "The file must be Wannier90's seedname_hr.dat (write_hr = true) or seedname_tb.dat (write_tb = "
    "true), and not a zip archive, another file of the run, or another program's Hamiltonian."
)
_ROW = "a row of seven finite numbers, 'R1 R2 R3 m n real imaginary'"
_SIZE = "the number of Wannier functions"
_PERIOD = "a lattice vector of three numbers"
_VECTOR = "three integers, 'R1 R2 R3'"
_POSITION = "a row of eight finite numbers, 'm n' and a complex position"
_TB_ROW = "a row of four finite numbers, 'm n real imaginary'"


def read_hamiltonian(open_file: Opener) -> Hamiltonian:
    """Tell the layout from the content, since people rename their files."""
    if is_tb(open_file):
        return read_tb(open_file)
    return Hamiltonian(read_sparse(open_file) if is_sparse(open_file) else read_hr(open_file))


def read_hr(open_file: Opener) -> Elements:
    """Return the file's elements, divided by their degeneracies and made exactly Hermitian."""
    text = open_file()
    size, degeneracies = read_header(text, text.first(_SIZE))
    total = size**2 * len(degeneracies)
    promise = f"the header promises {size} x {size} x {len(degeneracies)} = {total}"
    elements = _read_rows(text, text, size, total, promise)
    divide_by_degeneracies(text, elements, degeneracies)
    return make_hermitian(text, elements, open_file)


def is_sparse(open_file: Opener) -> bool:
    """Tell whether the third line fits the sparse form, and the file is too short for the other."""
    text = open_file()
    first = to_count(text, text.first(_SIZE), _SIZE)
    second = next(iter(text), "0")
    third = next(iter(text), "0")
    is_row = len(fields(third)) == 7 and not are_counts(third.split())
    if not (is_count(second) and (is_count(third) or is_row)):
        return False
    full = first**2 * int(second.split()[0])
    return sum(1 for _ in zip(range(full), text, strict=False)) < full


def read_sparse(open_file: Opener) -> Elements:
    """As `read_hr`, for the sparse form."""
    text = open_file()
    total = to_count(text, text.first("the number of rows"), "the number of rows")
    size = to_count(text, text.take(_SIZE), _SIZE)
    if size > LARGEST_INDEX:
        raise text.error(f"the limit for {_SIZE} is {LARGEST_INDEX}.")
    content = text.take(_ROW)
    degeneracies = np.ones(1, int)
    if is_count(content):
        count = int(content.split()[0])
        content = text.take(_ROW)
        if are_counts(content.split()):
            degeneracies = read_degeneracies(text, count, content)
            content = text.take(_ROW)
    promise = f"the header, which is in WannierTools' sparse form, promises {total}"
    elements = _read_rows(text, chain([content], text), size, total, promise)
    filled_in = size**2 * len(np.unique(pack(elements.vectors)))
    if filled_in > _MOST_FILLED_IN:
        raise text.error(
            f"with its zeros, this Hamiltonian of {size} orbitals has {filled_in:.1e} elements. "
            f"They are held as dense matrices, for which the limit is {_MOST_FILLED_IN:.0e}."
        )
    if (degeneracies > 1).any():  # Otherwise it does no harm if some R has no rows.
        divide_by_degeneracies(text, elements, degeneracies)
    return make_hermitian(text, elements, open_file)


def _read_rows(text: Text, rows: Iterable[str], size: int, total: int, promise: str) -> Elements:
    """Return the elements in the rest of the file, which must be `total` rows."""
    table, lines = read_table(text, islice(rows, total), 7, _ROW)
    if len(table) < total:
        raise text.error(
            f"the file ends after {len(table)} matrix elements, but {promise}. It is truncated, "
            "or its counts are wrong, or it leaves out elements that it should list."
        )
    if next(iter(text), None):
        raise text.error(f"the file goes on after the last matrix element: {promise}.")
    return to_elements(text, table, lines, size)


def is_tb(open_file: Opener) -> bool:
    """Tell whether three lattice vectors follow the title."""
    text = open_file()
    rows = [fields(text.first("the number of Wannier functions"))]
    rows += [fields(next(iter(text), "")) for _ in range(2)]
    return all(len(row) == 3 and np.isfinite(to_number(row[1])) for row in rows)


def read_tb(open_file: Opener) -> Hamiltonian:
    """Return the elements as `read_hr` does, with the periods and the centres."""
    text = open_file()
    periods = np.array([text.numbers(text.first(_PERIOD), 3, _PERIOD)])
    periods = np.r_[periods, [text.numbers(text.take(_PERIOD), 3, _PERIOD) for _ in range(2)]]
    if np.linalg.matrix_rank(periods) < 3:
        raise text.error("the three lattice vectors are not linearly independent.")
    size, degeneracies = read_header(text, text.take("the number of Wannier functions"))

    vectors: list[list[float]] = []

    def rows() -> Iterator[str]:
        for _ in degeneracies:
            vectors.append(text.numbers(text.take(_VECTOR), 3, _VECTOR))
            yield from _block(text, size, _TB_ROW)

    table, lines = read_table(text, rows(), 4, _TB_ROW)
    table = np.c_[np.repeat(vectors, size**2, axis=0), table]
    elements = to_elements(text, table, lines, size)
    divide_by_degeneracies(text, elements, degeneracies)
    centres = _read_centres(text, size, len(degeneracies))
    return Hamiltonian(make_hermitian(text, elements, open_file), periods, centres)


def _block(text: Text, size: int, what: str) -> Iterator[str]:
    return (text.take(what) for _ in range(size**2))


def _read_centres(text: Text, size: int, count: int) -> NDArray | None:
    """Return the diagonal of the position operator at R = 0. Some scripts write no positions."""
    first = next(iter(text), None)
    if first is None:
        return None
    centres = None
    for content in chain([first], (text.take(_VECTOR) for _ in range(count - 1))):
        if any(text.numbers(content, 3, _VECTOR)):
            for _ in _block(text, size, _POSITION):
                pass
            continue
        table, _lines = read_table(text, _block(text, size, _POSITION), 8, _POSITION)
        diagonal = table[table[:, 0] == table[:, 1]]
        if sorted(diagonal[:, 0]) != list(range(1, size + 1)):
            raise text.error(f"the positions at R = 0 must have each m = n from 1 to {size} once.")
        centres = diagonal[diagonal[:, 0].argsort(), 2::2]
    if next(iter(text), None):
        raise text.error(f"the file goes on after the positions of its {count} lattice vectors.")
    return centres


def read_header(text: Text, first: str) -> tuple[int, NDArray]:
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
        error = text.unexpected(content, f"{what} (the file's first line is a comment)")
        raise ValueError(f"{error} {_EXPECTED}")
    return int(content.split()[0])


def is_count(content: str) -> bool:
    """Tell whether a line begins with a positive integer. Words may follow it, numbers not."""
    first, *rest = content.split()
    return are_counts([first]) and not (rest and rest[0].lstrip("+-").isdecimal())


def are_counts(words: list[str]) -> bool:
    """Tell whether all are positive integers that fit in 64 bits."""
    return all(word.isdecimal() and len(word) < 19 and int(word) > 0 for word in words)


def read_degeneracies(text: Text, count: int, first: str = "") -> NDArray:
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


def read_table(text: Text, rows: Iterable[str], columns: int, what: str) -> tuple[NDArray, NDArray]:
    """Return the numbers in `rows`, and their lines. Memory follows the data, not the header."""
    numbered = ((content, text.line) for content in rows)
    tables = [np.empty((0, columns))]
    lines = [np.empty(0, np.int64)]
    while chunk := list(islice(numbered, _ROWS_AT_ONCE)):
        tables.append(_parse(text, chunk, columns, what))
        lines.append(np.array([line for _, line in chunk]))
    return np.concatenate(tables), np.concatenate(lines)


def _parse(text: Text, chunk: list[tuple[str, int]], columns: int, what: str) -> NDArray:
    """Return some rows as an array of shape (rows, columns)."""
    try:
        table = np.loadtxt([content.upper().replace("D", "E") for content, _ in chunk], ndmin=2)
        if table.shape[1] == columns and np.isfinite(table).all():
            return table
    except ValueError:
        pass
    # The slow way knows Fortran's rarer forms, and finds the line that is wrong.
    return np.array([text.numbers(content, columns, what, line) for content, line in chunk])


def to_elements(text: Text, table: NDArray, lines: NDArray, size: int) -> Elements:
    """Check the five indices of each row ``R1 R2 R3 m n real imaginary``."""
    indices = table[:, :5]
    orbitals = table[:, 3:5]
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


def divide_by_degeneracies(text: Text, elements: Elements, degeneracies: NDArray) -> None:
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
        line = elements.lines[i]
        partner = partner_lines[i]
        if not partner:
            raise text.error(
                f"{elements.name(i)} has no conjugate partner, at -R with m and n exchanged. "
                "The file must list both R and -R.",
                line,
            )
        # Rounding makes them differ by one last digit, and a mistake by at least two.
        digit = min(resolution[line], resolution[partner])
        if mismatch[i] > min(1.5 * digit, _NEVER_ROUNDING * scale):
            raise text.error(
                f"the Hamiltonian is not Hermitian. Divided by its degeneracy, {elements.name(i)} "
                f"is {elements.values[i]:.8g}, but line {partner} requires {partners[i]:.8g}.",
                line,
            )
    return elements._replace(values=(elements.values + partners) / 2)


def _resolutions(open_file: Opener, lines: NDArray) -> dict[int, float]:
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
