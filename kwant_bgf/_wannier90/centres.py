"""Read ``seedname_centres.xyz``, and put each centre in the cell that the Hamiltonian refers to."""

import numpy as np

from .elements import Hamiltonian
from .files import Opener
from .text import Text
from .win import Win

# In angstrom. Centres are printed with eight decimals or eight digits, and a cell's face is
# computed from typed numbers.
_ON_THE_FACE = 1e-6


class Unplaced(Exception):
    """The run has centres, but their cells cannot be told. The message gives the reason."""


def find_centres(
    hamiltonian: Hamiltonian, periods: np.ndarray | None, win: Win, open_xyz: Opener | None
) -> np.ndarray | None:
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


def _gathered(centres: np.ndarray, periods: np.ndarray, win: Win) -> np.ndarray:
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


def _read_xyz(text: Text, size: int) -> np.ndarray:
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
