"""The geometry of a run: its lattice from ``seedname.win``, and its Wannier centres.

Wannier90's own rules for that file are loose. Case does not matter. A keyword is followed by "=",
":" or a blank. A block lies between a line that starts with "begin" and one that starts with "end",
if both hold its name. Only what is asked for is interpreted, so the rest cannot stand in the way.

Some of its settings move the centres to other cells, in ``seedname_centres.xyz`` or in the
Hamiltonian. `find_centres` puts each in the cell that the Hamiltonian refers to.
"""

import re

import numpy as np
from numpy.typing import NDArray
from scipy.constants import angstrom, physical_constants

from .elements import Hamiltonian
from .files import Opener
from .text import Text

# In angstrom. Centres are printed with eight decimals or eight digits, and a cell's face is
# computed from typed numbers.
_ON_THE_FACE = 1e-6
_BOHR = physical_constants["Bohr radius"][0] / angstrom
_SAME_CELL = 1e-4  # In angstrom: people type fewer digits than _tb.dat has.
_ONE_RUN = "Use the files of one run, or move this one away."
Line = tuple[int, str]


class Win:
    """The settings of a run of `size` Wannier functions. Without a file, they are the defaults."""

    def __init__(self, text: Text | None, size: int) -> None:
        self._lines = [(text.line, content.lower()) for content in text] if text else []
        if text:
            self._text = text
        for line, value in self._entries("num_wann"):
            if self._text.typed_numbers(value, 1, "a number after num_wann", line) != [size]:
                raise self._text.error(
                    f"num_wann is {value}, but the Hamiltonian has {size} Wannier functions. "
                    + _ONE_RUN,
                    line,
                )

    def word(self, keyword: str) -> str:
        """Return the value of a keyword, or nothing."""
        return " ".join(value for _, value in self._entries(keyword))

    def flag(self, keyword: str) -> bool:
        """Return a logical value that is false by default. A "t" anywhere makes it true."""
        return "t" in self.word(keyword)

    def moves_centres(self) -> bool:
        """Tell whether the Hamiltonian refers to centres that are gathered in one cell."""
        cut = self.flag("bands_plot") and "cut" in self.word("bands_plot_mode")
        return cut or self.flag("transport")

    def periods(self, known: NDArray | None) -> NDArray | None:
        """Return the lattice vectors as rows, in angstrom. They must agree with any `known`."""
        rows = self._block("unit_cell_cart")
        if not rows:
            return known
        unit, rows = self._unit(rows)
        what = "a lattice vector of three numbers"
        periods = np.array([self._text.typed_numbers(x, 3, what, line) for line, x in rows[:3]])
        if len(rows) > 3:
            raise self._text.unexpected(rows[3][1], "'end unit_cell_cart'", rows[3][0])
        last = rows[-1][0] if rows else None
        if len(rows) < 3 or np.linalg.matrix_rank(periods) < 3:
            raise self._text.error("unit_cell_cart needs three independent lattice vectors.", last)
        if known is not None and abs(known - unit * periods).max() > _SAME_CELL:
            raise self._text.error(f"the _tb.dat file has another cell. {_ONE_RUN}", last)
        return unit * periods if known is None else known

    def translation_centre(self, periods: NDArray) -> NDArray | None:
        """Return the middle of the cell that centres are gathered in, in reduced coordinates."""
        given = self._numbers("translation_centre_frac", 3)
        if given is not None:
            return given
        rows = self._block("atoms_frac")
        to_reduced = np.eye(3)
        if not rows:
            rows = self._block("atoms_cart")
            to_reduced = np.linalg.inv(periods)
        unit, rows = self._unit(rows)
        what = "three coordinates after the atom's name"
        atoms = [
            self._text.typed_numbers(re.sub(r"^[^\s,]+[\s,]*", "", content), 3, what, line)
            for line, content in rows
        ]
        return unit * np.mean(atoms, axis=0) @ to_reduced if atoms else None

    def mesh(self) -> NDArray | None:
        """Return the number of k points along each reciprocal vector, or None if it is not given.

        This and `distance_tolerance` are needed only to find the shifts of ``_wsvec.dat`` anew.
        """
        mesh = self._numbers("mp_grid", 3)
        return None if mesh is None or (mesh < 1).any() else mesh.astype(np.int64)

    def distance_tolerance(self) -> float:
        """Return the difference in angstrom below which two distances count as equal."""
        given = self._numbers("ws_distance_tol", 1)
        return 1e-5 if given is None else abs(float(given[0]))  # Wannier90's default.

    def _entries(self, keyword: str) -> list[Line]:
        pattern = re.compile(rf"{keyword}(?![a-z_])[\s=:]*(.*)")
        return [(line, found[1]) for line, x in self._lines if (found := pattern.match(x))]

    def _numbers(self, keyword: str, count: int) -> NDArray | None:
        for line, value in self._entries(keyword):
            what = f"{count} number{'s' * (count > 1)} after {keyword}"
            return np.array(self._text.typed_numbers(value, count, what, line))
        return None

    def _block(self, name: str) -> list[Line]:
        """Return the lines inside a block, or none if the file has no such block."""
        marks = [(i, content) for i, (_, content) in enumerate(self._lines) if name in content]
        begins, ends = ([i for i, x in marks if x.startswith(word)] for word in ("begin", "end"))
        if not marks:
            return []
        if len(begins) > 1:
            line = self._lines[begins[1]][0]
            raise self._text.error(f"a second block {name} begins. Keep only one.", line)
        if not begins or not ends or ends[0] < begins[0]:
            problem = f"the block needs 'begin {name}' and then 'end {name}', each on its own line."
            raise self._text.error(problem, self._lines[marks[0][0]][0])
        return self._lines[begins[0] + 1 : ends[0]]

    @staticmethod
    def _unit(rows: list[Line]) -> tuple[float, list[Line]]:
        """Take off a block's first line if it names the unit, and return that in angstrom."""
        for name, unit in ("ang", 1.0), ("bohr", _BOHR):
            if rows and name in rows[0][1] and not re.search(r"\d[\s,;]+[+-]?\.?\d", rows[0][1]):
                return unit, rows[1:]
        return 1.0, rows


class Unplaced(Exception):
    """The run has centres, but their cells cannot be told. The message gives the reason."""


def find_centres(
    hamiltonian: Hamiltonian, periods: NDArray | None, win: Win, open_xyz: Opener | None
) -> NDArray | None:
    """Return the position of each Wannier function of cell 0, if the run gives them."""
    centres = hamiltonian.centres
    if centres is None and open_xyz is None:
        return None
    if periods is None:
        raise Unplaced("there is no .win file with a unit_cell_cart to give their lattice")
    if win.flag("transport") and win.flag("tran_read_ht"):
        raise Unplaced("with tran_read_ht, the .win file is not of the run that wrote them")

    spoilt = ""
    if win.flag("transport") and "lcr" in win.word("transport_mode"):
        spoilt = "transport_mode=lcr has sorted them in another order than the Hamiltonian's"
    elif win.flag("translate_home_cell") and not win.moves_centres():
        spoilt = "translate_home_cell has moved them to other cells than the Hamiltonian refers to"
    if open_xyz and not spoilt:
        centres = _read_xyz(open_xyz(), hamiltonian.elements.size)
    if centres is None:
        raise Unplaced(spoilt)
    return _gathered(centres, periods, win) if win.moves_centres() else centres


def _gathered(centres: NDArray, periods: NDArray, win: Win) -> NDArray:
    """Move the centres into the one cell around the atoms, as Wannier90 did for the Hamiltonian."""
    moved = "transport or bands_plot_mode=cut has moved them"
    middle = win.translation_centre(periods)
    if middle is None:
        raise Unplaced(f"{moved} to the cell around the atoms, and the .win file lists no atoms")
    inverse = np.linalg.inv(periods)
    reduced = centres @ inverse - middle + 0.5
    if (abs(reduced - np.rint(reduced)) < _ON_THE_FACE * np.linalg.norm(inverse, axis=0)).any():
        raise Unplaced(f"{moved} into one cell, and one lies too near its face to tell which way")
    return centres - np.floor(reduced) @ periods


def _read_xyz(text: Text, size: int) -> NDArray:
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
