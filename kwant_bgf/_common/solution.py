"""What every solver is asked, and what it delivers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .tolerances import TOLERANCE, WRONG

# The value at a pole. Both parts are NaN, or else -Im G would read as a density of zero.
NAN = complex(np.nan, np.nan)
FLA, SCHUR, RECURSIVE = 1, 2, 4
"""Bit flags of `Solution.method`. A lead that splits into sectors can have several."""
SINGULAR = 8
"""A further flag of Sigma or g: the energy lies at a band edge, a crossing or a flat band."""
GOOD, INACCURATE, POLE, LOST = range(4)
"""Values of `Solution.status`. GOOD is within TOLERANCE, or what the input's rounding allows.

No solver says LOST. A finished result does, where `void_lost` has made it NaN.
"""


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
    "bulk"        G of the uncut crystal on one small cell, flattened. Only FLA offers it.
    "subspace"    Orthonormal (psi[0], psi[1]) of the retarded solutions, 2n x n and flattened.
    "modes"       A `Modes` in the whole lead's basis. Sectors that are solved together share one.
    ============  =================================================================================

    g is the Green's function on the first enlarged cell, which has n orbitals.
    A result within `tolerance` is good enough. If `backward_stable`, it must be exact for blocks
    that differ by rounding errors only: no flat band nearby then amplifies its errors unduly.
    If the reversed lead gets the same request, one decomposition can serve both. The two then have
    one `shared` dict, which starts empty.
    """

    quantity: str
    energies: NDArray
    tolerance: float = TOLERANCE
    backward_stable: bool = False
    marginal: Marginal = AT_REST
    shared: dict | None = None


class Solution(NamedTuple):
    """Values at some points, with each one's estimated relative error, method and status.

    The last three have the shape of the points, such as (sets, energies). `values` has those axes
    first, and then the axes of one value.
    """

    values: NDArray
    error: NDArray
    method: NDArray
    status: NDArray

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

    def reshaped(self, *points: int) -> "Solution":
        """The same points, arranged in another shape."""
        axes = self.status.ndim
        return Solution(*(field.reshape(points + field.shape[axes:]) for field in self))

    def store(self, where: Any, part: "Solution") -> None:
        """Copy `part` to the points `where`, in the fields that `empty` made room for."""
        for whole, piece in zip(self, part, strict=True):
            if whole.flags.writeable:
                whole[where] = piece


def void_lost(error: NDArray, status: NDArray, *values: NDArray) -> None:
    """The rule of every result: a point that may be off by more than WRONG has no value.

    Its `values` become NaN and its `status` LOST, in place. Rounding is no excuse here.
    """
    if np.count_nonzero(error <= WRONG) < error.size:
        # A GOOD point has only the error of its input's rounding, and beside a pole the estimates
        # of that are as a rule more than five times too high.
        limit = np.where(status == GOOD, 5 * WRONG, WRONG)
        is_lost = ~(error <= limit) & (status != POLE)
        status[is_lost] = LOST
        for each in values:
            each[is_lost] = NAN if np.iscomplexobj(each) else np.nan
