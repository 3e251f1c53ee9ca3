"""Checks of what users pass to the functions of `plot`, before any long calculation."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._common.arguments import as_energies
from .semi_infinite import SemiInfinite

_DEFAULT_K_POINTS = 401


def check_request(edge: Any, options: dict[str, Any], *, draws_bulk: bool = False) -> None:
    """Refuse what is no half space, and options that cannot be drawn."""
    if not isinstance(edge, SemiInfinite):
        raise TypeError(
            f"edge must be a SemiInfinite, not {type(edge).__name__}. "
            "Cut a Builder with SemiInfinite(model, normal)."
        )
    if options.get("per_orbital"):
        raise ValueError("per_orbital cannot be drawn. Select orbitals with operator= instead.")
    if draws_bulk and "bulk" in options:
        raise ValueError("bulk is not an option here: the bulk is drawn beside the boundary.")


def energy_grid(energies: ArrayLike, eta: float | None) -> tuple[np.ndarray, float]:
    """Return the real parts of the energies, and the broadening."""
    points = as_energies(energies)
    check_ordered(points.real, "energies")
    if points.imag.any():
        if eta is not None or np.ptp(points.imag):
            raise ValueError(
                "Give the broadening once: as eta, or as one imaginary part of energies."
            )
        eta = points.imag[0]
    elif eta is None:
        eta = 2 * np.ptp(points.real) / len(points)
    if not isinstance(eta, numbers.Real) or not 0 <= float(eta) < math.inf:
        raise ValueError(f"eta, the broadening, must be real and not negative, not {eta!r}.")
    return points.real, float(eta)


def momentum_axis(edge: SemiInfinite, k: ArrayLike | None) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the k points, their places on the horizontal axis, and its label."""
    if edge.dimension == 1:
        raise ValueError("edge is of a 1D model, which has no k to draw a map over. Use plot.ldos.")
    if k is None and edge.dimension == 2:
        k = np.linspace(-np.pi, np.pi, _DEFAULT_K_POINTS)
    points = np.asarray(k)
    if edge.dimension == 3 and points.shape[1:] != (2,):
        raise ValueError(
            "k must be a path of shape (K, 2) for a 3D model, such as "
            "np.linspace((-np.pi, 0), (np.pi, 0), 400)."
        )
    if points.dtype.kind not in "iuf" or not np.isfinite(points).all():
        raise ValueError("k must consist of finite real numbers.")
    if edge.dimension == 2:
        check_ordered(points, "k")
        return points, points, r"$k_\parallel$"
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if not steps.any():
        raise ValueError("k must be a path through at least two different points.")
    points = points[np.r_[True, steps > 0]]  # Joined segments repeat their corners.
    for varying, fixed in [(0, 1), (1, 0)]:
        if not np.ptp(points[:, fixed]) and _is_ordered(points[:, varying]):
            label = f"$k_{varying + 1}$, at $k_{fixed + 1}$ = {points[0, fixed]:.3g}"
            return points, points[:, varying], label
    return points, np.r_[0, np.cumsum(steps[steps > 0])], r"distance along the path in $(k_1, k_2)$"


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return bool(np.all(steps > 0) or np.all(steps < 0))


def check_ordered(values: np.ndarray, name: str) -> None:
    """Refuse values that cannot be an axis."""
    if values.ndim != 1 or len(values) < 2 or not _is_ordered(values):
        raise ValueError(
            f"{name} must be a list of at least two numbers in ascending or descending order, "
            "such as np.linspace(-3, 3, 400)."
        )


def check_axes(ax: Any) -> None:
    """Check `ax`, and that matplotlib is there, before the long calculation."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("kwant_bgf.plot needs matplotlib: pip install matplotlib") from error
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
