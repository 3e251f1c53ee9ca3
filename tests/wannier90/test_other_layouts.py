"""_tb.dat, WannierTools' sparse form, and the files of other programs."""

import gzip
import tarfile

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
    tb_lines,
    win_lines,
    write,
)

MODEL = random_model()
K = (0.3, -1.1, 2.0)
CENTRES = np.array([(1.5, 0.2, 0.3), (0.1, -0.2, 0.3), (-0.4, 0.0, 7.0)])
TB = tb_lines(MODEL, CENTRES)
HALF = 7 + 7 * 11  # The lines before the positions.


def assert_reads(path, model=MODEL):
    builder = read_wannier90(path)
    assert_close(bloch(builder, K), expected_bloch(model, K), atol=1e-13)
    return builder


def positions(builder):
    return [site.pos for site in sorted(builder.sites())]


@pytest.mark.parametrize("name", ["a_tb.dat", "renamed_hr.dat", "model.txt"])
def test_tb_gives_the_cell_and_the_centres(tmp_path, name):
    builder = assert_reads(write(tmp_path / name, TB))
    assert_close(builder.symmetry.periods, PERIODS)
    assert_close(positions(builder), CENTRES)
    assert len(read_wannier90(tmp_path / name, centres=False).sites()) == 1


def test_tb_without_positions(tmp_path):
    assert len(assert_reads(write(tmp_path / "a_tb.dat", TB[:HALF])).sites()) == 1


def test_tb_with_the_files_of_its_run(tmp_path):
    path = write(tmp_path / "a_tb.dat", TB)
    write(tmp_path / "a_centres.xyz", centres_lines(CENTRES + PERIODS[0]))
    assert_close(positions(assert_reads(path)), CENTRES + PERIODS[0])
    write(tmp_path / "a.win", [*win_lines(), "translate_home_cell = true"])
    assert_close(positions(assert_reads(path)), CENTRES)
    write(tmp_path / "a.win", win_lines(unit="bohr"))
    with pytest.raises(ValueError, match="another cell"):
        read_wannier90(path)


def test_an_archive_gives_its_hr_file_or_else_its_tb_file(tmp_path):
    other = random_model(seed=1)
    files = write(tmp_path / "a_tb.dat", TB), write(tmp_path / "a_hr.dat", hr_lines(other))
    for members, model in (files, other), ([files[0], write(tmp_path / "notes", [])], MODEL):
        with tarfile.open(tmp_path / "run.tgz", "w:gz") as archive:
            for file in members:
                archive.add(file, file.name)
        assert_reads(tmp_path / "run.tgz", model)


def test_no_truncation_of_a_tb_file_passes(tmp_path):
    for length in set(range(4, len(TB))) - {HALF, HALF + 1}:
        with pytest.raises(ValueError, match=f"a_tb.dat, line {length}"):
            read_wannier90(write(tmp_path / "a_tb.dat", TB[:length]))


def sparse(model):
    """The rows of a sparse file, and the line with its degeneracies."""
    lines = hr_lines(model)
    return [row for row in lines[4:] if any(map(float, row.split()[5:]))], lines[3]


MASK = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 0]])
WEIGHTED = {vector: (weight, MASK * matrix) for vector, (weight, matrix) in MODEL.items()}
PLAIN = {vector: (1, matrix) for vector, (_, matrix) in WEIGHTED.items()}
ROWS, WEIGHTS = sparse(WEIGHTED)
START = ["! a model", f"{len(ROWS)}  ! Number of non-zeros lines of HmnR", "3 orbitals"]
HEADERS = {
    "two counts": ([], PLAIN),
    "three counts": (["7"], PLAIN),
    "degeneracies": (["7", WEIGHTS], WEIGHTED),
    "one degeneracy a line": (["7", *WEIGHTS.split()], WEIGHTED),
    "vectors without rows": (["9 ! Number of R points", " 1" * 9], PLAIN),
}


@pytest.mark.parametrize("header", HEADERS)
def test_sparse_form(tmp_path, header):
    lines, model = HEADERS[header]
    assert_reads(write(tmp_path / "a_hr.dat-sparse", START + lines + ROWS), model)


@pytest.mark.parametrize("header", [[], ["2"], ["2", "1 1"]])
def test_the_smallest_sparse_chain(tmp_path, header):
    lines = ["", "2", "1", *header, "1 0 0 1 1 -1 0", "-1 0 0 1 1 -1 0"]
    chain = {(n, 0, 0): (1, -np.eye(1)) for n in (1, -1)}
    assert_reads(write(tmp_path / "a_hr.dat", lines), chain)


FAULTS = {
    "sparse, truncated": (START + ROWS[:-1], 23, "ends after 20.*sparse form, promises 21"),
    "sparse, too long": (START + ROWS + ROWS[:1], 25, "goes on.*sparse form"),
    "sparse, one triangle": (["", "1", "2", "0 0 0 1 2 1.0 0.0"], 4, "no conjugate partner"),
    "sparse, repeated row": (START + ROWS[:-1] + ROWS[:1], 24, "twice"),
    "sparse, whose degeneracies?": (START + ["8", WEIGHTS + " 2"] + ROWS, r"\d+", "8 lattice"),
    "sparse, huge": (["", "1", "20000", "0 0 0 1 1 1.0 0.0"], 4, "20000 orbitals.*limit"),
    "tb, flat cell": ([*TB[:3], TB[2], *TB[4:]], 4, "independent"),
    "tb, row missing": (TB[:12] + TB[13:], 20, "three integers"),
    "tb, not Hermitian": ([*TB[:10], "2 1 7.0 0.0", *TB[11:]], 11, "not Hermitian"),
    "tb, twice": (TB + TB, len(TB) + 1, "goes on"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_refused_with_their_line(tmp_path, fault):
    lines, line, message = FAULTS[fault]
    with pytest.raises(ValueError, match=f"model, line {line}: .*{message}"):
        read_wannier90(write(tmp_path / "model", lines))


OTHERS = {
    "OpenMX": b"A Hamiltonian\nNumber of Wannier Function 2\nNumber of Wigner-Seitz supercell 3\n",
    "ABACUS": b"STEP: 0\nMatrix Dimension of H(R): 2\nMatrix number of H(R): 1\n0 0 0 0\n",
    "FPLO": b"RTG:\n1 0 0\nlattice_vectors:\n1 0 0\n0 1 0\n0 0 1\nnwan:\n2\n",
    "HDF5": b"\x89HDF\r\n\x1a\n\0\0\0",
    "zip": b"PK\x03\x04\x14\0\0\0\n\x9c",
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n",
    "web page": b"\n\n<!DOCTYPE html>\n<html>",
    "wt.in": b"&TB_FILE\nHrfile = 'a_hr.dat'\n/\n",
    "_wsvec.dat": b"## written with use_ws_distance=.true.\n0 0 0 1 1\n1\n0 0 0\n",
    "_centres.xyz": b"1\n Wannier centres, written by Wannier90\nX 0 0 0\n",
    "_r.dat": b" written on\n1\n1\n0 0 0 1 1" + b"  -0.100000" * 6 + b"\n",
    ".win": gzip.compress("\n".join(win_lines()).encode()),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_formats_are_told_what_is_expected(tmp_path, name):
    (tmp_path / "model").write_bytes(OTHERS[name])
    with pytest.raises(ValueError, match=r"model, line \d: .*(seedname_hr\.dat|degeneracy)"):
        read_wannier90(tmp_path / "model")
