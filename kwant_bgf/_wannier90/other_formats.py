"""Name the files that people mistake for a Wannier90 Hamiltonian, once reading one has failed."""

import re

from .files import Opener

_LINES = 60
_CONVERT = "Convert it to Wannier90's _hr.dat format."
_OF_THE_RUN = "Pass the run's seedname_hr.dat (write_hr = true) or _tb.dat (write_tb = true)."
_FETCH = "Download the file itself."

# What the file is, the remedy, and how its first lines or else its name give it away.
_FORMATS = [
    ("an OpenMX .HWR file", _CONVERT, r"^number of wigner-seitz supercell|^r ?\(.*\)", r"\.hwr"),
    ("an OpenMX .scfout file", _CONVERT, None, r"\.scfout"),
    ("an ABACUS sparse matrix", _CONVERT, r"^matrix dimension of \w+\(r\)", r"\.csr"),
    ("an FPLO +hamdata file", _CONVERT, r"^(nwan|wancenters|tij, hij):", r"\+hamdata"),
    ("a SIESTA Hamiltonian", _CONVERT, None, r"\.(hsx|tshs)"),
    ("an HDF5 file, such as TBmodels writes", _CONVERT, r"\A.hdf$", None),
    ("a NetCDF file", _CONVERT, r"\Acdf[\x01\x02\x05]", None),
    ("a NumPy array", _CONVERT, r"\A.numpy", r"\.npz"),
    ("a zip archive", "Unpack it.", r"\Apk\x03\x04", None),
    ("a Matrix Market file", _CONVERT, r"\A%+matrixmarket", None),
    ("a Git LFS pointer", _FETCH, r"\Aversion \S*git-lfs", None),
    ("a web page", _FETCH, r"^<(!doctype html|html)", None),
    ("WannierTools' input, wt.in", "Pass the file that it names as Hrfile.", r"^&tb_file", None),
    ("Wannier90's _wsvec.dat", _OF_THE_RUN, r"\A##.*use_ws_distance", r"_wsvec\.dat"),
    ("Wannier90's _centres.xyz", _OF_THE_RUN, r"\A\d+\nwannier centres", r"_centres\.xyz"),
    (
        "Wannier90's position operator, _r.dat",
        _OF_THE_RUN,
        r"\A.*\n\d+\n\d+\n(-?\d+ ){5}(-?\d*\.\d+\s){6}",
        r"_r\.dat",
    ),
    ("Wannier90's input, a .win file", _OF_THE_RUN, r"^num_wann\b|^begin.?unit_cell", r"\.win"),
    ("Wannier90's log, a .wout file", _OF_THE_RUN, r"^\| wannier90 \|", r"\.wout"),
    ("Wannier90's checkpoint", _OF_THE_RUN, None, r"\.chk(\.fmt)?"),
    ("Wannier90's band structure", _OF_THE_RUN, None, r"_band\.dat"),
    (
        "one of Wannier90's matrices in k space",
        _OF_THE_RUN,
        None,
        r"\.(amn|mmn|eig)|_u(_dis)?\.mat",
    ),
]


def refuse_other_formats(open_file: Opener) -> None:
    """Raise a `ValueError` that names the file's format, if it is a known one."""
    text = open_file()
    start = "\n".join(" ".join(text.title()[:500].lower().split()) for _ in range(_LINES))
    by_content = [x for x in _FORMATS if x[2] and re.search(x[2], start, re.MULTILINE)]
    by_name = [x for x in _FORMATS if x[3] and re.search(f"(?i)({x[3]})(\\.gz)?$", text.name)]
    for what, remedy, *_ in by_content + by_name:
        raise ValueError(f"{text.name} looks like {what}, which is not read here. {remedy}")
