"""What every solver is asked, and what it delivers."""

from typing import Any, NamedTuple

import numpy as np

from .tolerances import TOLERANCE

NAN = complex(np.nan, np.nan)  # With a zero imaginary part, a pole would read as no density.

FLA, SCHUR, RECURSIVE = 1, 2, 4
"""Bit flags of `Solution.method`. A lead that splits into sectors can have several."""

GOOD, INACCURATE, POLE = 0, 1, 2
"""Values of `Solution.status`. GOOD is within TOLERANCE, or what the input's rounding allows."""


class Marginal(NamedTuple):
    """How `Modes` treat the wave at rest on a band edge. All three numbers are energies."""

    window: float = 0.0  # An edge or a crossing this near to the energy lies on it.
    outside: float = 0.0  # A closed wave decays as if the energy were this far outside its band.
    inside: float = 0.0  # If not zero, the tops of bands are open, as if it were this far inside.


AT_REST = Marginal()


class Request(NamedTuple):
    """A quantity of the half space, on the enlarged cell, at some complex energies.

    ============  =================================================================================
    "selfenergy"  Sigma, flattened.
    "green"       g, flattened.
    "trace"       The trace of g over cell 0.
    "subspace"    Orthonormal (psi[0], psi[1]) of the retarded solutions, 2n x n and flattened.
    "modes"       A `Modes` in the whole lead's basis. Sectors that are solved together share one.
    ============  =================================================================================

    A result within `tolerance` is good enough. If `backward_stable`, it must be exact for blocks
    that differ by rounding errors only: no flat band nearby then amplifies its errors unduly.
    """

    quantity: str
    energies: np.ndarray
    tolerance: float = TOLERANCE
    backward_stable: bool = False
    marginal: Marginal = AT_REST


class Solution(NamedTuple):
    """Values at some points, with each one's estimated relative error, method and status."""

    values: np.ndarray
    error: np.ndarray
    method: np.ndarray
    status: np.ndarray

    @classmethod
    def empty(
        cls, points: tuple[int, ...], shape: tuple[int, ...], dtype: Any, diagnose: bool
    ) -> "Solution":
        """Make room for a grid. Without `diagnose`, the errors and methods take no memory."""
        return cls(
            np.empty(points + shape, dtype),
            np.empty(points) if diagnose else np.broadcast_to(np.nan, points),
            np.empty(points, np.uint8) if diagnose else np.broadcast_to(np.uint8(0), points),
            np.empty(points, np.uint8),
        )

    def store(self, where: Any, part: "Solution") -> None:
        """Copy `part` to the points `where`, in the fields that `empty` made room for."""
        for whole, piece in zip(self, part, strict=True):
            if whole.flags.writeable:
                whole[where] = piece
