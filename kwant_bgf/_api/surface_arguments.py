"""Checks of what users pass to `SemiInfinite`, each returning plain numbers or arrays."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._common.arguments import as_finite, as_integer
from .._common.matrices import dagger, is_adjoint
from .._common.tolerances import CLEAR, TOLERANCE


def as_cells(cells: Any) -> tuple[int, int]:
    """The pair (i, j) of ``<i|G|j>``."""
    try:
        row, column = cells
    except (TypeError, ValueError):
        raise TypeError(f"cells must be a pair of integers (i, j), not {cells!r}.") from None
    return as_integer(row, "Each of cells"), as_integer(column, "Each of cells")


def as_momenta(k: Any, directions: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """The k points as an array (K, directions), and the shape that they give to results."""
    if directions == 0:
        if k is not None:
            raise ValueError(
                "k was given, but a 1D model has no surface momentum. Leave it out; params is "
                "passed by keyword."
            )
        return np.zeros((1, 0)), ()
    if k is None:
        form = "a number or an array" if directions == 1 else "an array of shape (..., 2)"
        raise ValueError(
            f"k is needed for a {directions + 1}D model: pass {form}, the phase per period along "
            "the surface. ldos gives the average over k."
        )
    points = as_finite(k, "k")
    if points.imag.any():
        raise ValueError("k must be real. If it holds the energies, swap the two arguments.")
    points = points.real.copy()
    if directions == 1:
        return points.reshape(-1, 1), points.shape
    if points.shape == (0,):
        points = points.reshape(0, 2)
    if points.shape[-1:] != (2,):
        raise ValueError(f"k must have shape (..., 2) for a 3D model, not {points.shape}.")
    return points.reshape(-1, 2), points.shape[:-1]


def as_line(line: Any, directions: int, caller: str) -> tuple[np.ndarray, np.ndarray]:
    """A point on a line through the surface's zone, and the line's direction."""
    if directions == 0:
        raise ValueError(f"{caller} needs a 2D or 3D model: a 1D one has no edge to run along.")
    if directions == 1:
        if line is not None:
            raise ValueError("line is for 3D models only: the zone of an edge is one line already.")
        return np.zeros(1), np.ones(1)
    parts = list(line) if np.iterable(line) else []
    running = [part is None for part in parts]
    if sorted(running) != [False, True]:
        raise ValueError(
            f"A 3D model needs a line of its surface's zone, not line={line!r}. Pass a k point "
            "with None for the component that runs, such as line=(None, 0)."
        )
    origin, _ = as_momenta([0 if part is None else part for part in parts], directions)
    return origin[0], np.array(running, dtype=float)


def as_invariant(origin: np.ndarray) -> np.ndarray:
    """The point that fixes a line, which time reversal must map to itself."""
    exact = np.pi * np.rint(origin / np.pi)
    if np.abs(origin - exact).max() > CLEAR:
        raise ValueError(
            f"The fixed component of line must be 0 or pi, not {origin.sum():.8g}: time reversal "
            "maps only those lines to themselves."
        )
    return exact


def as_tolerance(tolerance: Any) -> float:
    """A relative tolerance that sums of results within 1e-10 can meet."""
    if not isinstance(tolerance, Real):
        raise TypeError(f"tolerance must be a number, not {tolerance!r}.")
    if not TOLERANCE <= float(tolerance) < 1:
        raise ValueError(f"tolerance must be at least 1e-10 and below 1, not {tolerance!r}.")
    return float(tolerance)


def as_potential(potential: Any) -> dict[int, Any]:
    """A private copy of a potential, as a value for each cell that it touches."""
    if potential is None:
        return {}
    if not isinstance(potential, Mapping):
        if not callable(potential) and as_finite(potential, "potential").ndim == 1:
            raise ValueError(
                "potential is a list, which could run over cells or over orbitals. Write "
                "{0: first, 1: second} for cells, or {0: [...]} for the orbitals of cell 0."
            )
        potential = {0: potential}
    return {
        as_integer(cell, "Each cell of potential", 0): (
            value if callable(value) else as_finite(value, "potential")
        )
        for cell, value in potential.items()
    }


def as_cell_matrix(value: Any, name: str, sites: Any, norbs: np.ndarray) -> np.ndarray:
    """An (N, N) matrix from a number, a diagonal, a matrix, or a value for each site.

    `sites` is None for a model without sites, whose `norbs` is ``[N]``.
    """
    if callable(value):
        if sites is None:
            raise TypeError(f"{name} is a function of sites, but blocks have none. Pass a matrix.")
        parts = [
            _as_square(as_finite(value(site), name), count, f"{name} at {site}")
            for site, count in zip(sites, norbs, strict=True)
        ]
        return scipy.linalg.block_diag(*parts)
    numbers = as_finite(value, name)
    if (norbs == norbs[0]).all() and numbers.shape == (norbs[0], norbs[0]):
        return np.kron(np.eye(len(norbs)), numbers)
    return _as_square(numbers, int(norbs.sum()), name)


def check_hermitian(matrix: np.ndarray, name: str, remedy: str) -> None:
    """Refuse a matrix that differs from its adjoint by more than rounding."""
    if not is_adjoint(matrix, dagger(matrix), np.abs(matrix).max()):
        raise ValueError(f"{name} must be Hermitian. {remedy}")


def _as_square(numbers: np.ndarray, size: int, name: str) -> np.ndarray:
    if numbers.shape == (size, size):
        return numbers
    if numbers.shape in ((), (size,)):
        return np.eye(size, dtype=complex) * numbers
    raise ValueError(
        f"{name} has shape {numbers.shape}, but there are {size} orbitals. Pass a number, "
        f"{size} diagonal elements or a ({size}, {size}) matrix."
    )
