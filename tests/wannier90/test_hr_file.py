"""_hr.dat files as people have them: read rightly, or refused with the line."""

import bz2
import gzip
import io
import lzma
import tarfile

import numpy as np
import pytest

from kwant_bgf import read_wannier90

from ..support.checks import assert_close
from .files import bloch, expected_bloch, hr_lines, random_model, write

MODEL = random_model()
LINES = hr_lines(MODEL)
TEXT = "\n".join(LINES) + "\n"
K = (0.3, -1.1, 2.0)


def assert_reads(path, model=MODEL, atol=1e-13):
    assert_close(bloch(read_wannier90(path), K), expected_bloch(model, K), atol=atol)


def archive(members, mode="w:gz"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as tar:
        for name, text in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(text)
            tar.addfile(info, io.BytesIO(text.encode()))
    return buffer.getvalue()


def edited(line, content):
    """Return the sample with one line, counted from 1, replaced."""
    return [*LINES[: line - 1], content, *LINES[line:]]


def with_field(line, field, content):
    words = LINES[line - 1].split()
    words[field] = content
    return edited(line, " ".join(words))


def test_a_row_is_the_hopping_from_n_in_cell_r_to_m_in_cell_zero(tmp_path):
    builder = read_wannier90(str(write(tmp_path / "a_hr.dat", LINES)))
    (site,) = builder.sites()
    assert_close(builder.symmetry.periods, np.eye(3))
    assert_close(builder[site, site.family(2, -1, 0)], MODEL[2, -1, 0][1] / 4)
    assert_close(builder[site, site.family(-2, 1, 0)], MODEL[-2, 1, 0][1] / 4)


LAYOUTS = {
    "Wannier90's": LINES,
    "blank title": edited(1, ""),
    "numeric title": edited(1, "2 7"),
    "comment as title": edited(1, "# 4-band model"),
    "blank lines first": ["", " ", *LINES],
    "more comments": [LINES[0], "# more", *LINES[1:9], "! between", *LINES[9:], "# end"],
    "blank lines": [part for line in LINES for part in (line, "  ")],
    "tabs": ["\t".join(line.split()) for line in LINES],
    "words after the counts": [LINES[0], "3 !num_wann", "7 nrpts", *LINES[3:]],
    "spare degeneracies": edited(4, LINES[3] + " 1 1 1"),
    "one degeneracy a line": [*LINES[:3], *LINES[3].split(), *LINES[4:]],
    "R varies fastest": [*LINES[:4], *sorted(LINES[4:], key=lambda line: line[15:25])],
    "D exponents": hr_lines(MODEL, lambda x: f" {x:.8E}".replace("E", "D")),
    "d exponents": hr_lines(MODEL, lambda x: f" {x:+.8e}".replace("e", "d")),
    "exponents without a letter": hr_lines(MODEL, lambda x: f" {x * 1e6:.1f}-006"),
    "numbers that touch": hr_lines(MODEL, lambda x: f"{x: .6f}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert_reads(write(tmp_path / "a_hr.dat", LAYOUTS[layout]))


BYTES = {
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "no last line end": TEXT.rstrip().encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16, big-endian": f"\ufeff{TEXT}".encode("utf-16-be"),
    "code page": ("Schrödinger…" + TEXT).encode("cp1252"),
    "form feed in the title": ("page\f1\N{LINE SEPARATOR}" + TEXT).encode(),
    "no-break spaces": TEXT.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "gzip": gzip.compress(TEXT.encode("utf-8-sig")),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "tar": archive({"run/b_hr.dat": TEXT, "run/._b_hr.dat": "", "run/notes": ""}, "w"),
    "tar and gzip": archive({"any name": TEXT}),
}


@pytest.mark.parametrize("form", BYTES)
def test_encodings_and_packings(tmp_path, form):
    (tmp_path / "a_hr.dat").write_bytes(BYTES[form])
    assert_reads(tmp_path / "a_hr.dat")


def test_a_file_that_a_browser_has_unpacked_keeps_its_name(tmp_path):
    assert_reads(write(tmp_path / "a_hr.dat.gz", LINES))


def test_one_orbital_and_several_lines_of_degeneracies(tmp_path):
    model = {(n, 0, 0): (1 + abs(n) % 3, np.array([[abs(n) + 0.5j * n]])) for n in range(-17, 18)}
    assert_reads(write(tmp_path / "a_hr.dat", hr_lines(model)), model)


FAULTS = {
    "no title": (LINES[1:], 3, "first line is a comment"),
    "count is a word": (edited(2, "three"), 2, "number of Wannier functions"),
    "count is zero": (edited(3, "0"), 3, "number of lattice vectors"),
    "absurd size": (edited(2, "2000000000"), 3, "limit"),
    "absurd count": (edited(3, "99999999999"), 3, "limit"),
    "endless count": (edited(2, "9" * 5000), 2, "number of Wannier functions"),
    "large count": (edited(3, "10000000"), 5, "degeneracy 8 of 10000000"),
    "large size": (edited(2, "10000"), 67, "ends after 63"),
    "small size": (edited(2, "2"), 33, "goes on"),
    "zero degeneracy": (with_field(4, 2, "0"), 4, "positive integer"),
    "unequal degeneracies": (with_field(4, 0, "2"), 5, "not Hermitian"),
    "ends in the header": (LINES[:2], 2, "truncated"),
    "ends in the rows": (LINES[:40], 40, "truncated"),
    "row is missing": ([*LINES[:20], *LINES[21:]], 66, "ends after 62"),
    "two files in one": (LINES + LINES, 68, "goes on"),
    "short row": (edited(30, "0 0 0 1 1 0.5"), 30, "seven"),
    "overflow": (with_field(30, 5, "************"), 30, "seven"),
    "NaN": (with_field(30, 5, "NaN"), 30, "finite"),
    "infinity": (with_field(30, 6, "1e999"), 30, "finite"),
    "decimal comma": (with_field(30, 5, "0,5"), 30, "seven"),
    "fractional R": (with_field(30, 0, "0.5"), 30, "integers"),
    "huge R": (with_field(30, 0, "1e30"), 30, "exceed"),
    "mistyped R": (with_field(30, 0, "9"), 30, "7 lattice vectors"),
    "orbital zero": (with_field(30, 3, "0"), 30, "from 1 to 3"),
    "orbital too large": (with_field(30, 4, "4"), 30, "from 1 to 3"),
    "repeated row": (edited(30, LINES[28]), 30, "twice"),
    "not Hermitian": (with_field(6, 5, "7.000000"), 6, "line 17 requires"),
    "complex on-site energy": (with_field(23, 6, "0.000100"), 23, "not Hermitian"),
    "no -R": (hr_lines({R: MODEL[R] for R in [(0, 0, 0), (1, 0, 0)]}), 14, "both R and -R"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_refused_with_their_line(tmp_path, fault):
    lines, line, message = FAULTS[fault]
    with pytest.raises(ValueError, match=rf"a_hr\.dat, line {line}: .*{message}"):
        read_wannier90(write(tmp_path / "a_hr.dat", lines))


def test_no_truncation_changes_the_model_silently(tmp_path):
    model = random_model(size=1)
    text = "\n".join(hr_lines(model))
    refused = 0
    for length in range(len(text)):
        (tmp_path / "a_hr.dat").write_text(text[:length])
        try:
            assert_reads(tmp_path / "a_hr.dat", model, atol=3e-6)
        except ValueError as error:
            assert "a_hr.dat" in str(error)
            refused += 1
    assert refused >= len(text) - 2


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "tar and gzip"])
@pytest.mark.parametrize("length", [20, -60])
def test_truncated_packing(tmp_path, form, length):
    (tmp_path / "a_hr.dat.gz").write_bytes(BYTES[form][:length])
    with pytest.raises(ValueError, match="damaged or truncated"):
        read_wannier90(tmp_path / "a_hr.dat.gz")


def test_ambiguous_archive(tmp_path):
    (tmp_path / "a.tgz").write_bytes(archive({"up_hr.dat": TEXT, "down_hr.dat": TEXT}))
    with pytest.raises(ValueError, match="holds 2 files"):
        read_wannier90(tmp_path / "a.tgz")


@pytest.mark.parametrize(
    ("forward", "back", "mean"),
    [
        ("0.100001", "0.100002", 0.1000015),
        ("0.5001", "0.5002", 0.50015),
        ("0.500100", "0.500200", None),
        ("1.0", "1.1", None),
        ("1.0e-20", "2.0e-20", None),
    ],
)
def test_partners_may_differ_in_the_last_printed_digit_only(tmp_path, forward, back, mean):
    rows = [f"1 0 0 1 1 {forward} 0", f"-1 0 0 1 1 {back} 0"]
    path = write(tmp_path / "a_hr.dat", ["", "1", "2", "1 1", *rows])
    if mean is None:
        with pytest.raises(ValueError, match="line 5: .*not Hermitian"):
            read_wannier90(path)
    else:
        assert_reads(path, {(1, 0, 0): (1, mean), (-1, 0, 0): (1, mean)})


def test_only_a_cutoff_drops_elements(tmp_path):
    onsite, near, far = np.diag([1e-6, 2.0]), np.array([[1, 2e-6], [0, 0]]), np.full((2, 2), 1e-6)
    model = {(0, 0, 0): (1, onsite), (1, 0, 0): (1, near), (-1, 0, 0): (1, near.T)}
    model |= {(0, 0, s * n): (4, far * (n == 3)) for s in (1, -1) for n in (3, 4)}
    path = write(tmp_path / "a_hr.dat", hr_lines(model))
    assert_reads(path, model)
    assert len(list(read_wannier90(path).hoppings())) == 2

    builder = read_wannier90(path, cutoff=1e-5)
    assert len(list(builder.hoppings())) == 1
    assert_close(bloch(builder, K), np.diag([1e-6 + 2 * np.cos(K[0]), 2]), atol=1e-14)


def test_bad_arguments(tmp_path):
    path = write(tmp_path / "a_hr.dat", LINES)
    for options, error in [
        ({"cutoff": -1}, ValueError),
        ({"cutoff": np.nan}, ValueError),
        ({"cutoff": "1e-3"}, TypeError),
        ({"wsvec": "other_wsvec.dat"}, TypeError),
    ]:
        with pytest.raises(error, match=next(iter(options))):
            read_wannier90(path, **options)
    with pytest.raises(TypeError, match="path"):
        read_wannier90(3)
    with pytest.raises(ValueError, match="folder"):
        read_wannier90(tmp_path)
    with pytest.raises(FileNotFoundError, match="b_hr.dat"):
        read_wannier90(tmp_path / "b_hr.dat")
