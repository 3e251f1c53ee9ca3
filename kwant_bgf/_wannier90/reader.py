"""Join the files of a Wannier90 run into one Builder."""

import math
import numbers
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._adapter.availability import require_kwant
from .._adapter.internals import crystal_builder
from .._chain.blocks import hermitian_blocks
from .elements import Elements, LatticeMatrices, collect
from .files import Opener, open_run
from .hamiltonian import read_hamiltonian
from .win import Unplaced, Win, find_centres
from .wsvec import apply_wsvec, has_shifts, shortest_vectors

# In angstrom. The centres of two spin partners agree to about this.
_SAME_CENTRE = 1e-3


def read_wannier90(
    path: str | os.PathLike[str], *, cutoff: float = 0.0, wsvec: bool = True, centres: bool = True
) -> Any:
    """Read a Wannier90 Hamiltonian into a Builder with a 3D translational symmetry.

    These files are used too, if they lie beside ``seedname_hr.dat`` or ``seedname_tb.dat``:

    - ``seedname_wsvec.dat`` moves each element to its shortest lattice vectors, as Wannier90's own
      interpolation does.
    - ``seedname.win`` gives the periods, in angstrom. Without it, or if it has no cell, they are
      the unit vectors.
    - ``seedname_centres.xyz``, together with the ``.win`` file, gives the sites' positions.

    A ``_tb.dat`` file has the periods and the centres itself. If ``transport`` or
    ``bands_plot_mode=cut`` has moved the centres in the Hamiltonian, the sites move with them.

    Parameters
    ----------
    path : str or path
        A ``seedname_hr.dat`` file, also in WannierTools' sparse form, or a ``seedname_tb.dat``
        file. It may be compressed (gzip, bzip2, xz), or in a tar archive.
    cutoff : float
        Leave out the matrix elements whose modulus is below this energy, in the file's units and
        after division by the degeneracies. On-site energies always stay. By default nothing is
        left out.
    wsvec, centres : bool
        Pass False to ignore ``seedname_wsvec.dat``, or to put all orbitals on one site.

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
        elements, periods, positions = _read_run(files, wsvec, centres)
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


def _read_run(
    files: dict[str, Opener], wsvec: bool, centres: bool
) -> tuple[Elements, NDArray, NDArray]:
    """Return the elements, the periods, shape (3, 3), and the orbitals' positions, shape (N, 3)."""
    hamiltonian = read_hamiltonian(files["hamiltonian"])
    elements = hamiltonian.elements
    win = Win(files[".win"]() if ".win" in files else None, elements.size)
    periods = win.periods(hamiltonian.periods)
    open_wsvec = files.get("_wsvec.dat") if wsvec else None
    # _wsvec.dat has the shifts that take each element to its shortest lattice vectors. A run that
    # moves the centres to other cells writes wrong ones: it computes them before the move, and with
    # bands_plot_mode=cut also lists them under the wrong vectors. We then compute them ourselves.
    recompute_shifts = bool(open_wsvec and win.moves_centres() and has_shifts(open_wsvec()))

    positions = None
    if centres or recompute_shifts:
        try:
            positions = find_centres(hamiltonian, periods, win, files.get("_centres.xyz"))
        except Unplaced as reason:
            if centres:
                _warn(
                    f"The Wannier centres are not used, because {reason}. One site holds all "
                    "orbitals. Pass centres=False to silence this."
                )
    if not recompute_shifts:
        if open_wsvec and not win.moves_centres():
            elements = apply_wsvec(open_wsvec(), elements)
    elif positions is not None and periods is not None and (mesh := win.mesh()) is not None:
        elements = shortest_vectors(elements, periods, positions, mesh, win.distance_tolerance())
    else:
        _warn(
            "The _wsvec.dat file is not used: transport or bands_plot_mode=cut makes it wrong, and "
            "without mp_grid and each centre's cell it cannot be mended. The bands are exact only "
            "on the mesh of k points. Run again without that option, or pass wsvec=False."
        )
    if positions is None or not centres:
        positions = np.zeros((elements.size, 3))
    return elements, np.eye(3) if periods is None else periods, positions


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


def _tidy(model: LatticeMatrices, cutoff: float) -> LatticeMatrices:
    """Remove the last bit by which sums in another order break Hermiticity, and apply `cutoff`."""
    matrices = hermitian_blocks(model.matrices)
    small = abs(matrices) < cutoff
    np.fill_diagonal(small[len(small) // 2], False)
    matrices[small] = 0
    return LatticeMatrices(model.vectors, matrices)


def _site_starts(positions: NDArray) -> list[int]:
    """Return the first orbital of each run of orbitals with the same centre."""
    starts = [0]
    for orbital, position in enumerate(positions):
        if np.linalg.norm(position - positions[starts[-1]]) > _SAME_CENTRE:
            starts.append(orbital)
    return starts
