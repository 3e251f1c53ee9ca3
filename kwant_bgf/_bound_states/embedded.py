"""Where inside a band a state may be bound, by a symmetry or by interference.

Levels cannot be counted over a wide range there, since the open channels have no natural boundary
condition. But between two thresholds, G is analytic except for its poles:

    tr G(E) = w / (E - E0) + a smooth function,

where w > 0 is the state's weight on the traced orbitals. On any panel that holds E0, a polynomial
misses the first term by about w over the panel's width. So panels are halved until they are
smooth, and the few that never become so are left to the count.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._common.gauss import NODES, TAIL

#: Gives tr G at some real energies, and NaN at a pole.
Trace = Callable[[NDArray], NDArray]

# The least weight that is seen. A lighter state decays over a million cells, and so lies too near
# to a threshold to be told from it.
_LIGHTEST = 1e-7
# The lead hardly changes over so small a part of the range between two thresholds.
_HALVINGS = 14


def suspects(trace: Trace, pieces: NDArray) -> list[tuple[float, float]]:
    """Return short intervals that hold every pole, given the (start, stop) between thresholds.

    With E = middle - radius cos(angle), the roots at a piece's ends become smooth in the angle.
    """
    middles, radii = pieces.mean(axis=1), np.diff(pieces)[:, 0] / 2
    piece, number = np.arange(len(pieces)), np.zeros(len(pieces), int)
    for level in range(_HALVINGS + 1):
        if level:
            piece, number = piece.repeat(2), (2 * number[:, None] + [0, 1]).ravel()
        if not len(piece):
            return []
        width = np.pi / 2**level
        angles = width * (number[:, None] + (NODES + 1) / 2)
        energies = middles[piece, None] - radii[piece, None] * np.cos(angles)
        values = trace(energies.ravel()).reshape(angles.shape) * radii[piece, None] * np.sin(angles)
        is_rough = ~(abs(values @ TAIL.T).sum(axis=1) * width < _LIGHTEST)
        piece, number = piece[is_rough], number[is_rough]

    # A pole may lie on the very end of a panel, so each is joined with its neighbours.
    angles = width * np.clip(number[:, None] + [-1, 2], 0, 2**_HALVINGS)
    ends = middles[piece, None] - radii[piece, None] * np.cos(angles)
    joined: list[tuple[float, float]] = []
    for (start, stop), slack in zip(ends.tolist(), radii[piece] * width**2, strict=True):
        if joined and start <= joined[-1][1] + slack:
            start = joined.pop()[0]
        joined.append((start, stop))
    return joined
