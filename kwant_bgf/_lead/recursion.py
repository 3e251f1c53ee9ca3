"""The paper's baseline, Eqs. (33) to (35): add one cell at a time."""

import numpy as np

from .._chain.blocks import at_energy, enlarge
from .._chain.sectors import Sectors
from .._common.matrices import largest, pivoted_inverse
from .._common.solution import GOOD, INACCURATE, POLE, RECURSIVE, Request, Solution
from .._common.threads import checkpoint
from .._common.tolerances import EPS, TOLERANCE


class Recursion:
    """Iterates g = (E - h - W g V)^-1 from g = 0: the end of a chain of `steps` enlarged cells.

    The error is the change over the last step or over the second half of them, if that is more.
    A finite chain has no modes and no retarded subspace.
    """

    def __init__(self, sectors: Sectors, steps: int) -> None:
        self._sectors, self._steps = sectors, steps

    def improve(self, best: Solution, request: Request) -> None:
        sectors, steps, quantity = self._sectors, self._steps, request.quantity
        if quantity in ("modes", "subspace"):
            return
        overlap = None if sectors.overlap is None else sectors.overlap[:, None]
        cells = enlarge(at_energy(sectors.blocks[:, None], overlap, request.energies))
        v, a, w = np.moveaxis(cells, -3, 0)
        green = previous = halfway = np.zeros_like(a)
        with np.errstate(all="ignore"):
            for step in range(1, steps + 1):
                checkpoint()
                previous, green = green, -pivoted_inverse(a + w @ green @ v)
                if step == steps // 2:
                    halfway = green
            last, *earlier = (
                w @ g @ v if quantity == "selfenergy" else g for g in (green, previous, halfway)
            )
            change = np.maximum(*(largest(last - x) for x in earlier))
            error = np.where(change == 0, 0, change / largest(last)) + steps * EPS
        status = np.where(error <= TOLERANCE, GOOD, INACCURATE)
        status[~np.isfinite(largest(last))] = POLE
        if quantity == "trace":
            last = np.einsum("...ii", last[..., : sectors.orbitals, : sectors.orbitals])
        best.values[...], best.error[...] = last.reshape(best.values.shape), error
        best.method[...], best.status[...] = RECURSIVE, status
