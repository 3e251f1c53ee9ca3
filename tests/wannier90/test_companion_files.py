"""The _wsvec.dat, .win and _centres.xyz files beside an _hr.dat file."""

import gzip
import itertools
import pickle
import tarfile

import kwant
import numpy as np
import pytest

from kwant_bgf import read_wannier90

from ..support.checks import assert_close
from .files import (
    PERIODS,
    bloch,
    centres_lines,
    expected_bloch,
    hr_lines,
    random_model,
    win_lines,
    write,
)

MODEL = random_model()
K = np.array([0.3, -1.1, 2.0])
# The first two share a site, and sorting by position would put the third first.
CENTRES = [(1.5, 0.2, 0.3), (1.5, 0.2, 0.3), (-0.4, 0.0, 7.0)]
# The element (R, m, n) = ((2, -1, 0), 1, 2) is shared between R and R + SHIFT.
SHIFT = np.array([-4, 0, 4])


def wsvec_lines(title="## written with use_ws_distance=.true."):
    shifts = {((2, -1, 0), 1, 2): SHIFT, ((-2, 1, 0), 2, 1): -SHIFT}
    lines = [title]
    for vector, m, n in itertools.product(MODEL, [1, 2, 3], [1, 2, 3]):
        shift = shifts.get((vector, m, n))
        lines.append(" ".join(map(str, (*vector, m, n))))
        lines += ["1", "0 0 0"] if shift is None else ["2", "0 0 0", " ".join(map(str, shift))]
    return lines


def shifted_bloch():
    element = MODEL[2, -1, 0][1][0, 1] / 4 * np.exp(1j * K @ (2, -1, 0))
    change = np.zeros((3, 3), complex)
    change[0, 1] = element * (np.exp(1j * K @ SHIFT) - 1) / 2
    return expected_bloch(MODEL, K) + change + change.conj().T


@pytest.fixture
def run(tmp_path):
    write(tmp_path / "a_wsvec.dat", wsvec_lines())
    write(tmp_path / "a.win", win_lines())
    write(tmp_path / "a_centres.xyz", centres_lines(CENTRES))
    return write(tmp_path / "a_hr.dat", hr_lines(MODEL))


def assert_complete(builder):
    sites = sorted(builder.sites())
    assert [site.family.norbs for site in sites] == [2, 1]
    assert_close([site.pos for site in sites], CENTRES[1:])
    assert_close(builder.symmetry.periods, PERIODS)
    assert_close(bloch(builder, K), shifted_bloch(), atol=1e-13)


def test_all_files_together(run):
    assert_complete(read_wannier90(run))
    assert_complete(pickle.loads(pickle.dumps(read_wannier90(run))))


def test_compressed_companions(run):
    for file in list(run.parent.iterdir()):
        file.with_name(file.name + ".gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    assert_complete(read_wannier90(run.with_name("a_hr.dat.gz")))


def test_companions_in_an_archive(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("elsewhere") / "results.tar.gz"
    with tarfile.open(path, "w:gz") as archive:
        archive.add(run.parent, "run")
    assert_complete(read_wannier90(path))


def test_other_runs_files_are_not_used(run):
    builder = read_wannier90(run.rename(run.with_name("ab_hr.dat")))
    assert_close(builder.symmetry.periods, np.eye(3))
    assert_close(bloch(builder, K), expected_bloch(MODEL, K), atol=1e-13)


def test_companions_can_be_ignored(run):
    builder = read_wannier90(run, wsvec=False, centres=False)
    assert len(builder.sites()) == 1
    assert_close(bloch(builder, K), expected_bloch(MODEL, K), atol=1e-13)


def test_shifts_are_not_applied_twice(run):
    title = "## with use_ws_distance=.true.  write_ndegen_applied=.true."
    write(run.with_name("a_wsvec.dat"), wsvec_lines(title))
    assert_close(bloch(read_wannier90(run), K), expected_bloch(MODEL, K), atol=1e-13)


@pytest.mark.parametrize(("unit", "length"), [("Ang", 1), ("BOHR", 0.529177211)])
def test_units_of_the_cell(run, unit, length):
    write(run.with_name("a.win"), win_lines(unit=unit))
    assert_close(read_wannier90(run).symmetry.periods, PERIODS * length, rtol=1e-8)


CELL = "begin unit_cell_cart\n4 0 0\n0 9 0\n0 0 1.5\nend unit_cell_cart"
SPELLINGS = [
    ("end unit", "end_unit"),
    ("begin unit", "BEGIN_Unit"),
    ("begin unit", "beginunit"),
    ("begin unit", "\tbegin : the unit"),
    ("cart\n4", "cart bohr\n4"),  # Wannier90 takes a unit only from a line of its own.
    ("cart\n4", "cart\nAngstroms\n4"),
    ("cart\n4", "cart\nunits = [Ang] ! not bohr\n\n# a1\n4"),
    ("4 0 0", "4 0 0 a1, in Ang"),
    ("4 0 0", "4 0 0 7"),
    ("4 0 0", "4,0 , 0,"),
    ("4 0 0", "4;0;0"),
    ("4 0 0", "+4. 2*0"),
    ("4 0 0", ".4+1 0q0 0D0/"),
    ("begin", "num_wann 3,\nbegin"),
    ("begin", "NUM_WANN:+03 bands\nbegin"),
    ("begin", "transport_mode = bulk\ntransport = F ! true\nbands_plot_mode = cut\nbegin"),
    ("begin", "begin atoms_frac\nnever needed\nend atoms_frac\nbegin"),
]


@pytest.mark.parametrize(("old", "new"), SPELLINGS)
def test_spellings_that_wannier90_accepts(run, old, new):
    write(run.with_name("a.win"), [CELL.replace(old, new)])
    builder = read_wannier90(run)
    assert_close(builder.symmetry.periods, np.diag([4, 9, 1.5]))
    assert_close([site.pos for site in sorted(builder.sites())], CENTRES[1:])


@pytest.mark.parametrize("lines", [[], win_lines()[:2], [win_lines()[2], win_lines()[-1]]])
def test_a_win_file_without_a_cell(run, lines):
    write(run.with_name("a.win"), lines)
    with pytest.warns(UserWarning, match="centres.*unit_cell_cart"):
        read_wannier90(run)
    run.with_name("a_centres.xyz").unlink()
    builder = read_wannier90(run)
    assert_close(builder.symmetry.periods, np.eye(3))
    assert_close(bloch(builder, K), shifted_bloch(), atol=1e-13)


def test_a_sparse_file_takes_the_shifts_of_the_full_one(run):
    rows = [row for row in hr_lines(MODEL)[4:] if row.split()[3:5] in (["1", "2"], ["2", "1"])]
    write(run, ["", str(len(rows)), "3", *hr_lines(MODEL)[2:4], *rows])
    kept = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    assert_close(bloch(read_wannier90(run), K), kept * shifted_bloch(), atol=1e-13)


@pytest.mark.parametrize("reason", ["translate_home_cell", "no .win file"])
def test_centres_that_cannot_be_placed(run, reason):
    win = write(run.with_name("a.win"), [*win_lines(), "translate_home_cell = .TRUE."])
    if reason == "no .win file":
        win.unlink()
    with pytest.warns(UserWarning, match=reason):
        builder = read_wannier90(run)
    assert len(builder.sites()) == 1
    assert_close(bloch(builder, K), shifted_bloch(), atol=1e-13)


def test_many_sites_keep_the_files_order(tmp_path):
    model = random_model(size=11)
    centres = np.random.default_rng(1).normal(size=(11, 3))
    write(tmp_path / "a.win", win_lines(11))
    write(tmp_path / "a_centres.xyz", centres_lines(centres))
    builder = read_wannier90(write(tmp_path / "a_hr.dat", hr_lines(model)))
    assert_close([site.pos for site in sorted(builder.sites())], centres, atol=1e-8)
    assert_close(bloch(builder, K), expected_bloch(model, K), atol=1e-13)


def test_the_builder_is_an_ordinary_one(run):
    builder = read_wannier90(run)
    a, b = (site.family for site in sorted(builder.sites()))
    hopping = MODEL[1, 0, 0][1]
    assert_close(builder[b(6, 5, 5), a(5, 5, 5)], hopping[:2, 2:].conj().T)

    pair = kwant.Builder()
    pair.fill(builder, lambda site: site.tag in [(0, 0, 0), (1, 0, 0)], a(0, 0, 0))
    onsite = MODEL[0, 0, 0][1]
    assert_close(
        np.linalg.eigvalsh(pair.finalized().hamiltonian_submatrix()),
        np.linalg.eigvalsh(np.block([[onsite, hopping], [hopping.conj().T, onsite]])),
    )

    count = len(list(builder.hoppings()))
    builder[b(1, 0, 0), a(0, 0, 0)] = np.ones((1, 2))
    assert len(list(builder.hoppings())) == count
    del builder[a(0, 0, 0)]
    assert {site.family for hop in builder.hoppings() for site in hop} == {b}


WSVEC, WIN, XYZ = wsvec_lines(), win_lines(), centres_lines(CENTRES)
FAULTS = {
    "cut in a record": ("a_wsvec.dat", WSVEC[:7], 7, "truncated"),
    "cut between records": ("a_wsvec.dat", WSVEC[:8], 8, "truncated"),
    "title only": ("a_wsvec.dat", WSVEC[:1], 1, "truncated"),
    "unknown R": ("a_wsvec.dat", [WSVEC[0], "5 5 5 1 1", *WSVEC[2:]], 2, "not in the _hr"),
    "unknown orbital": ("a_wsvec.dat", [WSVEC[0], "0 0 0 1 4", *WSVEC[2:]], 2, "not in the _hr"),
    "repeated record": ("a_wsvec.dat", [*WSVEC[:4], *WSVEC[1:]], 5, "twice"),
    "no shifts": ("a_wsvec.dat", [*WSVEC[:2], "0", *WSVEC[4:]], 3, "positive"),
    "too few shifts": ("a_wsvec.dat", [*WSVEC[:2], "2", *WSVEC[3:]], 5, "three integers"),
    "one-sided shift": ("a_wsvec.dat", [*WSVEC[:3], "8 0 0", *WSVEC[4:]], 2, "Hermitian"),
    "other num_wann": ("a.win", win_lines(30), 1, "num_wann is 30"),
    "cell without an end": ("a.win", WIN[:-1], 3, "end unit_cell_cart"),
    "misspelt begin": ("a.win", [*WIN[:2], "bgin unit_cell_cart", *WIN[3:]], 3, "begin unit_cell"),
    "two vectors": ("a.win", [*WIN[:5], WIN[6]], 5, "three independent"),
    "empty field": ("a.win", [*WIN[:3], "2,,0.1", *WIN[4:]], 4, "three numbers"),
    "decimal commas": ("a.win", [*WIN[:3], "2,0 0,0 0,1", *WIN[4:]], 4, "decimal points"),
    "two cells": ("a.win", WIN + WIN[2:], 8, "second"),
    "unknown unit": ("a.win", win_lines(unit="nm"), 4, "lattice vector"),
    "flat cell": ("a.win", [*WIN[:5], WIN[4], WIN[6]], 6, "independent"),
    "four vectors": ("a.win", [*WIN[:6], "1 2 3", WIN[6]], 7, "end unit_cell_cart"),
    "too few centres": ("a_centres.xyz", XYZ[:4], 4, "2 centres"),
    "short centre": ("a_centres.xyz", [*XYZ[:3], "X 1 2", *XYZ[4:]], 4, "three coordinates"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_refused_with_their_line(run, fault):
    name, lines, line, message = FAULTS[fault]
    write(run.with_name(name), lines)
    with pytest.raises(ValueError, match=f"{name}, line {line}: .*{message}"):
        read_wannier90(run)
