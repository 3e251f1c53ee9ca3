"""The paper's baseline: add one cell at a time."""

import numpy as np

from .._chain.blocks import at_energy, enlarge
from .._common.matrices import inverses
from .._common.solution import GOOD, INACCURATE, POLE, RECURSIVE, Solution
from .._common.threads import checkpoint
from .._common.tolerances import EPS, TOLERANCE


def solve(
    blocks: np.ndarray, overlap: np.ndarray | None, energies: np.ndarray, quantity: str, steps: int
) -> Solution:
    """Iterate g = (E - h - W g V)^-1 from g = 0: the end of a chain of `steps` enlarged cells.

    The error is the change over the last step or over the second half of them, if that is more.
    """
    stacked = None if overlap is None else overlap[:, None]
    cells = enlarge(at_energy(blocks[:, None], stacked, energies))
    v, a, w = np.moveaxis(cells, -3, 0)
    green = previous = halfway = np.zeros_like(a)
    with np.errstate(all="ignore"):
        for step in range(1, steps + 1):
            checkpoint()
            previous, green = green, -inverses(a + w @ green @ v)
            if step == steps // 2:
                halfway = green
        last, *earlier = (
            w @ g @ v if quantity == "selfenergy" else g for g in (green, previous, halfway)
        )
        change = np.maximum(*(abs(last - x).max(axis=(-2, -1)) for x in earlier))
        error = np.where(change == 0, 0, change / abs(last).max(axis=(-2, -1))) + steps * EPS
    status = np.where(error <= TOLERANCE, GOOD, INACCURATE).astype(np.uint8)
    status[~np.isfinite(last).all(axis=(-2, -1))] = POLE
    if quantity == "trace":
        size = blocks.shape[-1]
        last = np.trace(last[..., :size, :size], axis1=-2, axis2=-1)
    return Solution(last, error, np.full(error.shape, RECURSIVE, np.uint8), status)
