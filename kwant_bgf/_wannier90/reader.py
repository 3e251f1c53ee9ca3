"""Join the files of a Wannier90 run into one Builder."""

import math
import numbers
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._adapter.availability import require_kwant
from .._adapter.builders import crystal_builder
from .._chain.blocks import hermitian_blocks
from .elements import Matrices, collect
from .files import Opener, open_run
from .geometry import read_centres, read_win
from .hr import read_hr
from .wsvec import apply_wsvec

# In angstrom. The centres of two spin partners agree to about this.
_SAME_CENTRE = 1e-3


def read_wannier90(
    path: str | os.PathLike[str], *, cutoff: float = 0.0, wsvec: bool = True, centres: bool = True
) -> Any:
    """Read a Wannier90 Hamiltonian into a Builder with a 3D translational symmetry.

    These files are used too, if they lie beside ``seedname_hr.dat``:

    - ``seedname_wsvec.dat`` moves each element to its shortest lattice vectors, as Wannier90's own
      interpolation does.
    - ``seedname.win`` gives the periods, in angstrom. Without it they are the unit vectors.
    - ``seedname_centres.xyz``, together with the ``.win`` file, gives the sites' positions.

    Parameters
    ----------
    path : str or path
        A ``seedname_hr.dat`` file. It may be compressed (gzip, bzip2, xz), or in a tar archive.
    cutoff : float
        Leave out the matrix elements whose modulus is below this energy, in the file's units and
        after division by the degeneracies. On-site energies always stay. By default nothing is
        left out.
    wsvec, centres : bool
        Pass False to ignore ``seedname_wsvec.dat`` or ``seedname_centres.xyz``.

    Returns
    -------
    kwant.Builder
        With centres, it has a site at each one; consecutive Wannier functions with the same centre
        share a site. Otherwise one site at the origin holds them all. Either way, the orbitals of
        ``sorted(builder.sites())`` are the Wannier functions in the file's order, and a site's tag
        is its lattice vector R.

    Raises
    ------
    ValueError
        If a file is truncated, malformed, not Hermitian, or at odds with another. The message names
        the file and the line.

    Notes
    -----
    A row of the file holds ``H_mn(R) = <m, 0|H|n, R>``, and the Bloch Hamiltonian is
    ``H_mn(k) = sum_R exp(i k.R) H_mn(R) / degeneracy(R)``. Printing rounds each element separately,
    so each is averaged with its conjugate partner, which makes the model exactly Hermitian.

    Examples
    --------
    The (001) surface, at the centre of its Brillouin zone::

        surface = bgf.SemiInfinite(bgf.read_wannier90("Bi2Se3_hr.dat"), (0, 0, 1))
        density = surface.spectral_density(energies + 0.01j, k=(0, 0))
    """
    _check_arguments(path, cutoff, wsvec=wsvec, centres=centres)
    require_kwant()
    with open_run(Path(path).expanduser()) as files:
        elements = read_hr(files["_hr.dat"])
        periods, positions = _read_geometry(files, elements.size, centres)
        if wsvec and "_wsvec.dat" in files:
            elements = apply_wsvec(files["_wsvec.dat"](), elements)
    vectors, matrices = _tidy(collect(elements)[0], cutoff)
    starts = _site_starts(positions)
    return crystal_builder(periods, positions[starts], starts, vectors, matrices)


def _check_arguments(path: Any, cutoff: Any, **switches: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a seedname_hr.dat file, not {path!r}.")
    if not isinstance(cutoff, numbers.Real):
        raise TypeError(f"cutoff must be a real number, not {cutoff!r}. Pass 0 to keep everything.")
    if not 0 <= float(cutoff) < math.inf:
        raise ValueError(f"cutoff must be finite and not negative, but it is {cutoff}.")
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(
                f"{name} must be True or False, not {value!r}. The file is found by its seedname."
            )


def _read_geometry(
    files: dict[str, Opener], size: int, centres: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the periods, shape (3, 3), and the position of each orbital, shape (size, 3)."""
    settings = read_win(files[".win"](), size) if ".win" in files else None
    periods = settings.periods if settings else np.eye(3)
    if centres and "_centres.xyz" in files:
        if settings and not settings.centres_moved:
            return periods, read_centres(files["_centres.xyz"](), size)
        reason = (
            "translate_home_cell has moved them to other cells than the Hamiltonian refers to"
            if settings
            else "there is no .win file to give the lattice that they lie in"
        )
        warnings.warn(
            f"The Wannier centres are not used, because {reason}. One site holds all orbitals, "
            "and the Hamiltonian is unaffected. Pass centres=False to silence this.",
            stacklevel=3,
        )
    return periods, np.zeros((size, 3))


def _tidy(model: Matrices, cutoff: float) -> Matrices:
    """Remove the last bit by which sums in another order break Hermiticity, and apply `cutoff`."""
    matrices = hermitian_blocks(model.matrices)
    small = abs(matrices) < cutoff
    np.fill_diagonal(small[len(small) // 2], False)
    matrices[small] = 0
    return Matrices(model.vectors, matrices)


def _site_starts(positions: np.ndarray) -> list[int]:
    """Return the first orbital of each run of orbitals with the same centre."""
    starts = [0]
    for orbital, position in enumerate(positions):
        if np.linalg.norm(position - positions[starts[-1]]) > _SAME_CENTRE:
            starts.append(orbital)
    return starts
