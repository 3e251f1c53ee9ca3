"""With transport or bands_plot_mode=cut, the Hamiltonian refers to other cells than the centres.

The crystal has a bond between any two centres within a reach, so each element's place is known.
"""

import itertools

import numpy as np
import pytest

from kwant_bgf import read_wannier90

from ..support.checks import assert_close
from .files import PERIODS, bloch, centres_lines, hr_lines, tb_lines, win_lines, write

# Reduced coordinates: in the cell around the atoms, and as the run has found them.
MIDDLE = np.array([0.25, 0.5, 0.0])
GATHERED = np.array([(0.7, 0.1, 0.1), (-0.2, 0.9, -0.3), (0.3, 0.4, 0.4)])
FOUND = GATHERED + [(-1, 0, 0), (0, 0, 0), (2, -1, 1)]
ATOMS = np.array([MIDDLE + 0.1, MIDDLE - 0.1])
K = np.array([0.3, -1.1, 2.0])
CUT, TRANSPORT = "bands_plot = .true.\nbands_plot_mode = Cut", "transport : T"


def block(name, rows, unit=""):
    lines = [f"Ang{i}, {x} {y} {z}" for i, (x, y, z) in enumerate(rows)]
    return "\n".join([f"begin {name}", unit, *lines, f"end {name}"])


def matrix(vector):
    lengths = np.linalg.norm((vector + GATHERED - GATHERED[:, None]) @ PERIODS, axis=-1)
    return np.where(lengths < 2.6, np.round(np.exp(-lengths), 6), 0)


VECTORS = list(itertools.product(range(-2, 3), range(-2, 3), range(-1, 2)))
MODEL = {vector: (1, matrix(vector)) for vector in VECTORS}
EXACT = sum(np.exp(1j * K @ vector) * matrix(vector) for vector in VECTORS)
FRAC = block("atoms_frac", ATOMS)


def make_run(folder, *settings, model=MODEL, found=FOUND):
    write(folder / "a.win", [*win_lines(), *settings])
    write(folder / "a_centres.xyz", centres_lines(found @ PERIODS))
    return write(folder / "a_hr.dat", hr_lines(model))


def assert_in_place(builder):
    assert_close([site.pos for site in sorted(builder.sites())], GATHERED @ PERIODS, atol=1e-7)
    for (a, b), value in builder.hopping_value_pairs():
        assert_close(value, np.exp(-np.linalg.norm(a.pos - b.pos)), atol=1e-6)
    assert_close(bloch(builder, K), EXACT, atol=1e-13)


@pytest.mark.parametrize("option", [CUT, TRANSPORT, CUT + "\ntranslate_home_cell = true"])
@pytest.mark.parametrize(
    "atoms",
    [
        FRAC,
        block("atoms_cart", ATOMS @ PERIODS),
        block("atoms_cart", ATOMS @ PERIODS / 0.529177, "Bohr"),
        block("atoms_frac", ATOMS + 0.4) + "\ntranslation_centre_frac = 0.25, 0.5, 0",
    ],
    ids=["frac", "cart", "bohr", "given"],
)
def test_sites_move_with_the_hamiltonian(tmp_path, option, atoms):
    assert_in_place(read_wannier90(make_run(tmp_path, option, atoms)))


def test_a_tb_file_keeps_the_order_that_lcr_spoils(tmp_path):
    make_run(tmp_path, TRANSPORT, "transport_mode = lcr", FRAC, found=GATHERED[::-1])
    assert_in_place(read_wannier90(write(tmp_path / "a_tb.dat", tb_lines(MODEL, FOUND @ PERIODS))))


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ([TRANSPORT, "transport_mode = lcr", FRAC], "sorted"),
        ([TRANSPORT, "tran_read_ht = true", FRAC], "tran_read_ht"),
        ([CUT], "no atoms"),
        ([CUT, "translation_centre_frac 0.2 0.5 0"], "face"),
    ],
)
def test_centres_whose_cells_cannot_be_told(tmp_path, settings, reason):
    path = make_run(tmp_path, *settings)
    with pytest.warns(UserWarning, match=f"centres are not used.*{reason}") as caught:
        assert len(read_wannier90(path).sites()) == 1
    assert caught[0].filename == __file__
    assert_close(bloch(read_wannier90(path, centres=False), K), EXACT, atol=1e-13)


def on_a_mesh():
    """What 5 x 5 x 1 points give: elements that differ by a supercell add up."""
    flat = [vector for vector in VECTORS if vector[2] == 0]
    return {R: (1, sum(matrix((*R[:2], z)) for z in (-1, 0, 1))) for R in flat}


@pytest.mark.parametrize("option", [CUT, TRANSPORT])
def test_the_shortest_vectors_are_found_again(tmp_path, option):
    path = make_run(tmp_path, option, FRAC, "mp_grid = 5 5 1", model=on_a_mesh())
    write(tmp_path / "a_wsvec.dat", ["## use_ws_distance=.true.", "0 0 0 1 1", "1", "3 -1 -1"])
    assert_in_place(read_wannier90(path))
    assert_close(bloch(read_wannier90(path, centres=False), K), EXACT, atol=1e-13)
    unshifted = bloch(read_wannier90(path, wsvec=False), K)
    assert abs(unshifted - EXACT).max() > 0.01

    write(tmp_path / "a_wsvec.dat", ["## use_ws_distance=.false."])
    assert_close(bloch(read_wannier90(path), K), unshifted)
    write(tmp_path / "a_wsvec.dat", ["## use_ws_distance=.true."])
    (tmp_path / "a_centres.xyz").unlink()
    with pytest.warns(UserWarning, match="_wsvec.dat file is not used"):
        assert_close(bloch(read_wannier90(path), K), unshifted)


def test_equally_short_vectors_share_an_element(tmp_path):
    model = {(n, 0, 0): (1 + abs(n), -abs(n) * 2 * np.eye(3)) for n in (-1, 0, 1)}
    path = make_run(tmp_path, CUT, FRAC, "mp_grid = 2 9 9", model=model)
    write(tmp_path / "a_wsvec.dat", ["## use_ws_distance=.true."])
    assert_close(bloch(read_wannier90(path), K), -2 * np.cos(K[0]) * np.eye(3), atol=1e-14)
