"""The three lattice models of Alvarado and Levy Yeyati's paper, as kwant Builders.

Each function returns a new Builder with a 2D translational symmetry and constant values. The
defaults are those of the paper's figures. The Bloch Hamiltonians below follow the convention
``psi(r + a) = exp(i k.a) psi(r)``, so the hopping ``<r + a|H|r>`` multiplies ``exp(-i k.a)``.
"""

import cmath
import math
import numbers
from typing import Any

import numpy as np

from ._adapter.availability import require_kwant

__all__ = ["checkerboard", "chern_insulator", "kitaev_square"]

_SIGMA_X = np.array([[0, 1], [1, 0]], complex)
_SIGMA_Y = np.array([[0, -1j], [1j, 0]], complex)
_SIGMA_Z = np.array([[1, 0], [0, -1]], complex)


def chern_insulator(*, mass: float = 1.0) -> Any:
    """Return the two-band Chern insulator on a square lattice.

    ``H(k) = (mass - cos kx - cos ky) sigma_z + sin kx sigma_x + sin ky sigma_y``

    Parameters
    ----------
    mass : float
        The paper's M. The model is topological for ``0 < |mass| < 2``, and its Chern number
        changes sign at ``mass = 0``.

    Returns
    -------
    kwant.Builder
        One site with two orbitals per cell, and the periods (1, 0) and (0, 1).

    Notes
    -----
    The paper cuts it with ``normal=(1, 0)``. For ``mass = 1`` that edge has a state at
    ``E = -sin k`` for ``|k| < pi / 2``.
    """
    _check_real(mass=mass)
    return _square_lattice(
        onsite=mass * _SIGMA_Z,
        along_x=(1j * _SIGMA_X - _SIGMA_Z) / 2,
        along_y=(1j * _SIGMA_Y - _SIGMA_Z) / 2,
    )


def kitaev_square(*, mu: float = 1.0, delta: float = 1.0) -> Any:
    """Return the Kitaev square lattice, a gapless p-wave superconductor.

    ``H(k) = (mu - cos kx - cos ky) sigma_z - delta (sin kx + sin ky) sigma_y``

    Parameters
    ----------
    mu : float
        The chemical potential. The model has nodes for ``|mu| < 2``.
    delta : float
        The pairing potential.

    Returns
    -------
    kwant.Builder
        One site with an electron and a hole orbital per cell, and the periods (1, 0) and (0, 1).

    Notes
    -----
    The paper cuts it with ``normal=(1, 0)``. With the defaults that edge has a flat band of
    Majorana states at ``E = 0`` for ``|k| < pi / 3``.
    """
    _check_real(mu=mu, delta=delta)
    hopping = (-_SIGMA_Z - 1j * delta * _SIGMA_Y) / 2
    return _square_lattice(onsite=mu * _SIGMA_Z, along_x=hopping, along_y=hopping)


def checkerboard(
    *,
    t: float = 1.0,
    t1: float = 1 / (2 + math.sqrt(2)),
    t2: float = -1 / (2 + math.sqrt(2)),
    t3: float = -1 / (2 + 2 * math.sqrt(2)),
    phi: float = -math.pi / 4,
    doubled: bool = False,
) -> Any:
    """Return the checkerboard lattice, whose upper band is topological and nearly flat.

    In the basis of the sublattices (A, B), with the phases taken at the sites' positions::

        H(k) = (t1 + t2) (cos kx + cos ky) + 4 t3 cos kx cos ky
               + 4 t cos(phi) cos(kx / 2) cos(ky / 2) sigma_x
               + 4 t sin(phi) sin(kx / 2) sin(ky / 2) sigma_y
               + (t1 - t2) (cos ky - cos kx) sigma_z

    Parameters
    ----------
    t : float
        The size of the hopping between the sublattices.
    t1, t2 : float
        The paper's t'_1 and t'_2. A hops by `t1` along y and by `t2` along x, and B the other
        way round. The defaults are those for ``t = 1``; they do not scale with `t`.
    t3 : float
        The paper's t'', the hopping along the diagonals of either sublattice.
    phi : float
        The phase of the hopping between the sublattices.
    doubled : bool
        Use the paper's cell of four sites, with the period (0, 2), instead of the primitive cell.
        The crystal and its edges are the same.

    Returns
    -------
    kwant.Builder
        Sites with one orbital each: A at (-1/2, 1/2) and B at (0, 0). The periods are (1, 0) and
        (0, 1), or (1, 0) and (0, 2) if `doubled`.

    Notes
    -----
    The paper cuts it with ``normal=(0, 1)``. With the defaults the flat band spans 2.000 to 2.088,
    and the edge has a state at ``E = 1.496`` for ``k = 0``.

    This is the crystal of the paper's 4 x 4 blocks. The paper's 2 x 2 form has x and y exchanged:
    it is the mirror image, with the same bands and the opposite chirality.
    """
    _check_real(t=t, t1=t1, t2=t2, t3=t3, phi=phi)
    if not isinstance(doubled, bool | np.bool_):
        raise TypeError(f"doubled must be True or False, not {doubled!r}.")
    kwant = require_kwant()
    rows = 2 if doubled else 1
    a, b = kwant.lattice.general(
        [(1, 0), (0, 1)], [(-0.5, 0.5), (0, 0)], name=["A", "B"], norbs=1
    ).sublattices
    model = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, rows)))
    for row in range(rows):
        model[a(0, row)] = model[b(0, row)] = 0.0

    kind = kwant.HoppingKind
    rising = t * cmath.exp(1j * phi)
    model[kind((1, 0), a, b)] = model[kind((0, -1), a, b)] = rising
    model[kind((0, 0), a, b)] = model[kind((1, -1), a, b)] = rising.conjugate()
    model[kind((0, 1), a)] = model[kind((1, 0), b)] = t1
    model[kind((1, 0), a)] = model[kind((0, 1), b)] = t2
    for sublattice in (a, b):
        model[kind((1, 1), sublattice)] = model[kind((1, -1), sublattice)] = t3
    return model


def _square_lattice(onsite: np.ndarray, along_x: np.ndarray, along_y: np.ndarray) -> Any:
    """Return a square lattice with the hoppings ``<r + x|H|r>`` and ``<r + y|H|r>``."""
    kwant = require_kwant()
    lattice = kwant.lattice.square(norbs=len(onsite))
    model = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    model[lattice(0, 0)] = onsite
    model[lattice(1, 0), lattice(0, 0)] = along_x
    model[lattice(0, 1), lattice(0, 0)] = along_y
    return model


def _check_real(**arguments: float) -> None:
    """Refuse anything but finite real numbers, which alone keep a model Hermitian."""
    for name, value in arguments.items():
        if not isinstance(value, numbers.Real):
            raise TypeError(
                f"{name} must be a real number, not {value!r}. "
                "To scan it, make one model for each value."
            )
        if not math.isfinite(value):
            raise ValueError(f"{name} must be finite, not {value}.")
