"""Read the lattice from ``seedname.win`` and the Wannier centres from ``seedname_centres.xyz``."""

import re
from typing import NamedTuple

import numpy as np
from scipy.constants import angstrom, physical_constants

from .text import Text

_UNITS = {"ang": 1.0, "angstrom": 1.0, "bohr": physical_constants["Bohr radius"][0] / angstrom}
# Keywords ignore case, and are parted from their values by "=", ":" or blanks.
_KEYWORD = re.compile(r"(\w+)[\s=:]*(.*)")
_BEGIN_CELL = re.compile(r"begin[\s=:]*unit_cell_cart")
_END_CELL = re.compile(r"end[\s=:]*unit_cell_cart")


class Settings(NamedTuple):
    """What we use of a ``.win`` file.

    ``translate_home_cell`` moves the centres in ``_centres.xyz``, but not in the Hamiltonian.
    """

    periods: np.ndarray  # The lattice vectors as rows, in angstrom.
    centres_moved: bool  # Whether translate_home_cell is set.


def read_win(text: Text, size: int) -> Settings:
    """Return the settings, and check that they are for `size` Wannier functions."""
    periods, centres_moved = None, False
    for content in map(str.lower, text):
        if _BEGIN_CELL.match(content):
            if periods is not None:
                raise text.error("a second block unit_cell_cart begins. Keep only one.")
            periods = _read_cell(text)
        elif entry := _KEYWORD.match(content):
            keyword, value = entry.groups()
            if keyword == "translate_home_cell":
                centres_moved = value.lstrip(".").startswith("t")
            elif keyword == "num_wann" and not re.match(rf"\+?0*{size}\b", value):
                raise text.error(
                    f"num_wann is {value}, but the _hr.dat file has {size} Wannier functions. "
                    "Use the files of one run, or move this one away."
                )
    if periods is None:
        raise text.error("the file ends without a block unit_cell_cart. Add it, or move the file.")
    return Settings(periods, centres_moved)


def _read_cell(text: Text) -> np.ndarray:
    """Return the lattice vectors of a block whose first line has been read."""
    what = "a lattice vector of three numbers"
    lines = [(text.take(what), text.line)]
    unit = _UNITS.get(lines[0][0].lower())
    if unit:
        lines.clear()
    while len(lines) < 3:
        lines.append((text.take(what), text.line))
    periods = np.array([text.numbers(row.replace(",", " "), 3, what, line) for row, line in lines])
    if np.linalg.matrix_rank(periods) < 3:
        raise text.error("the three lattice vectors are not linearly independent.")
    end = text.take("'end unit_cell_cart'")
    if not _END_CELL.match(end.lower()):
        raise text.unexpected(end, "'end unit_cell_cart'")
    return periods * (unit or 1.0)


def read_centres(text: Text, size: int) -> np.ndarray:
    """Return the centres of the `size` Wannier functions in angstrom, with shape (size, 3).

    The file has a count, a line of free text, and then a line ``symbol x y z`` for each centre,
    whose symbol is X, and for each atom.
    """
    text.take("the number of entries")
    text.title()
    centres = []
    for content in text:
        symbol, *position = content.split()
        if symbol.upper() == "X":
            centres.append(text.numbers(" ".join(position), 3, "three coordinates after X"))
    if len(centres) != size:
        raise text.error(
            f"the file ends with {len(centres)} centres (lines that begin with X), but the _hr.dat "
            f"file has {size} Wannier functions. Use the files of one run, or pass centres=False."
        )
    return np.array(centres)
