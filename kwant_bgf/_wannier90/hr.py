"""Read ``seedname_hr.dat``, as Wannier90 writes it and in WannierTools' sparse form.

The file has a line of free text, the number of Wannier functions, the number of lattice vectors R,
a degeneracy for each R, and then a row ``R1 R2 R3 m n real imaginary`` for each element
``<m, 0|H|n, R>``. An element enters the Hamiltonian divided by the degeneracy of its R.

The sparse form leaves out the zeros, and gives the number of rows before that of the Wannier
functions. The degeneracies may be missing, and with them the number of lattice vectors.
"""

from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from .elements import LARGEST_INDEX, Elements, pack
from .files import Opener
from .rows import (
    are_counts,
    divide_by_degeneracies,
    is_count,
    make_hermitian,
    read_degeneracies,
    read_header,
    read_table,
    to_count,
    to_elements,
)
from .text import Text, fields

_ROW = "a row of seven finite numbers, 'R1 R2 R3 m n real imaginary'"
_SIZE = "the number of Wannier functions"
_MOST_FILLED_IN = 10**8  # Elements of a sparse file with its zeros: 1.6 GB for each copy.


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
    second, third = next(iter(text), "0"), next(iter(text), "0")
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
    content, degeneracies = text.take(_ROW), np.ones(1, int)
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
