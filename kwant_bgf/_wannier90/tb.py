"""Read ``seedname_tb.dat``.

The file has a line of free text, the three periods, and the counts and degeneracies of ``_hr.dat``.
For each lattice vector there follow a line ``R1 R2 R3`` and rows ``m n real imaginary``. Then the
same comes again for the position operator, with three complex numbers in a row.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from .elements import Hamiltonian
from .files import Opener
from .rows import divide_by_degeneracies, make_hermitian, read_header, read_table, to_elements
from .text import Text, fields, to_number

_PERIOD = "a lattice vector of three numbers"
_VECTOR = "three integers, 'R1 R2 R3'"
_ROW = "a row of four finite numbers, 'm n real imaginary'"
_POSITION = "a row of eight finite numbers, 'm n' and a complex position"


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
            yield from _block(text, size, _ROW)

    table, lines = read_table(text, rows(), 4, _ROW)
    table = np.c_[np.repeat(vectors, size**2, axis=0), table]
    elements = to_elements(text, table, lines, size)
    divide_by_degeneracies(text, elements, degeneracies)
    centres = _read_centres(text, size, len(degeneracies))
    return Hamiltonian(make_hermitian(text, elements, open_file), periods, centres)


def _block(text: Text, size: int, what: str) -> Iterator[str]:
    return (text.take(what) for _ in range(size**2))


def _read_centres(text: Text, size: int, count: int) -> np.ndarray | None:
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
