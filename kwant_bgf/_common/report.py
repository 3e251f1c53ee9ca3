"""Tell the user about poles, doubtful points and the method that served."""

import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .solution import FLA, GOOD, INACCURATE, LOST, POLE, RECURSIVE, SCHUR, SINGULAR, Solution
from .tolerances import TOLERANCE, WRONG

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

#: What a warning about an inaccurate point advises.
REMEDY = (
    "The usual cause is a very flat band edge or a level right at the energy: move the energy "
    "slightly. Another is a high wall on a combination of orbitals: lower it. "
    'If you have chosen a method, try the default, method="auto".'
)

#: Names a set of a sweep by its number, as in "B = 0.1, k = 0.3".
Label = Callable[[int], str] | None


class SingularEnergyWarning(RuntimeWarning):
    """The quantity is infinite at some of the points, and the result is NaN there."""


class AccuracyWarning(RuntimeWarning):
    """Some points have lost digits. Those that may be off by more than 1e-3 are NaN."""


@dataclass(frozen=True)
class Diagnostics:
    """How each point of a sweep was solved. All the arrays have the shape of the points.

    Attributes
    ----------
    method : array of str
        ``"fla"``, ``"schur"``, ``"recursive"``, or ``"mixed"`` where the lead splits into
        independent sectors that different methods served. The meaning of ``"recursive"`` follows
        the method that was asked for. Under ``method="auto"`` it is a decimation of the whole half
        space, which is checked and as accurate as the others. Under ``method="recursive"`` it is
        the paper's finite stack of cells, which ``"auto"`` never uses.
    error : array of float
        The estimated relative error.
    accurate : array of bool
        Whether the point keeps the :doc:`promise of accuracy <accuracy>`.
    pole : array of bool
        Whether the quantity is infinite at the point.
    """

    method: NDArray
    error: NDArray
    accurate: NDArray
    pole: NDArray


def diagnostics(solution: Solution, shape: tuple[int, ...]) -> Diagnostics:
    """The record of a solver's result."""
    names = np.full(8, "mixed", dtype="U9")  # One for each combination of the three flags.
    names[[FLA, SCHUR, RECURSIVE]] = "fla", "schur", "recursive"
    status = solution.status.reshape(shape)
    return Diagnostics(
        method=np.asarray(names[solution.method.reshape(shape) % SINGULAR]),
        error=solution.error.reshape(shape),
        accurate=np.asarray(status == GOOD),
        pole=np.asarray(status == POLE),
    )


def emit(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the nearest caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def name_points(mask: NDArray, energies: NDArray, label: Label = None) -> str:
    """Name the first few of the points (sets, energies) that the `mask` picks."""
    points = np.flatnonzero(mask)
    names = []
    for point in points[:6].tolist():
        row = point // energies.shape[-1]
        energy = complex(energies.flat[point % energies.size])
        name = f"E = {energy if energy.imag else energy.real:.15g}"
        names.append(f"{name} ({label(row)})" if label and label(row) else name)
    more = f", and {len(points) - len(names)} more points" if len(points) > len(names) else ""
    return ", ".join(names) + more


def warn(status: NDArray, energies: NDArray, quantity: str, label: Label = None) -> None:
    """Give at most one warning of each kind, given the status of the points (sets, energies)."""
    if not np.count_nonzero(status):
        return
    poles = status == POLE
    if poles.any():
        emit(
            f"The {quantity} has a pole at {name_points(poles, energies, label)}: a bound state, a "
            "flat band or a band edge lies exactly there. The result is NaN at these points. "
            "Move the energy, or give it a small imaginary part.",
            SingularEnergyWarning,
        )
    claims = [
        f"The {quantity} may be off by more than {limit:g} (relative) at "
        f"{name_points(status == kind, energies, label)}{consequence}."
        for kind, limit, consequence in [(LOST, WRONG, ", and is NaN"), (INACCURATE, TOLERANCE, "")]
        if (status == kind).any()
    ]
    if claims:
        emit(
            f"{' '.join(claims)} {REMEDY} "
            "A lead's `diagnose`, or a scattering matrix's `error`, gives each point's estimate.",
            AccuracyWarning,
        )
