"""Read ``seedname.win`` by Wannier90's own rules, which are loose.

Case does not matter. A keyword is followed by "=", ":" or a blank. A block lies between a line that
starts with "begin" and one that starts with "end", if both hold its name. Only what is asked for is
interpreted, so the rest of the file cannot stand in the way.
"""

import re

import numpy as np
from scipy.constants import angstrom, physical_constants

from .text import Text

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

    def periods(self, known: np.ndarray | None) -> np.ndarray | None:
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

    def translation_centre(self, periods: np.ndarray) -> np.ndarray | None:
        """Return the middle of the cell that centres are gathered in, in reduced coordinates."""
        given = self._numbers("translation_centre_frac", 3)
        if given is not None:
            return given
        rows, to_reduced = self._block("atoms_frac"), np.eye(3)
        if not rows:
            rows, to_reduced = self._block("atoms_cart"), np.linalg.inv(periods)
        unit, rows = self._unit(rows)
        what = "three coordinates after the atom's name"
        atoms = [
            self._text.typed_numbers(re.sub(r"^[^\s,]+[\s,]*", "", content), 3, what, line)
            for line, content in rows
        ]
        return unit * np.mean(atoms, axis=0) @ to_reduced if atoms else None

    def mesh(self) -> np.ndarray | None:
        """Return the number of k points along each reciprocal vector."""
        mesh = self._numbers("mp_grid", 3)
        return None if mesh is None or (mesh < 1).any() else mesh.astype(np.int64)

    def distance_tolerance(self) -> float:
        """Return the difference in angstrom below which two distances count as equal."""
        given = self._numbers("ws_distance_tol", 1)
        return 1e-5 if given is None else abs(float(given[0]))

    def _entries(self, keyword: str) -> list[Line]:
        pattern = re.compile(rf"{keyword}(?![a-z_])[\s=:]*(.*)")
        return [(line, found[1]) for line, x in self._lines if (found := pattern.match(x))]

    def _numbers(self, keyword: str, count: int) -> np.ndarray | None:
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
