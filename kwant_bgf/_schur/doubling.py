"""Remove the quickly decaying modes with matrix products, which cost far less than a Schur form.

Seven doublings give the scattering matrix of 128 cells. Only the propagating and the slowly
decaying modes get through those, so the eigenproblem that is left is small. Unlike decimation this
needs no broadening and nothing in it can grow, since a scattering matrix is unitary.
"""

import numpy as np
import scipy.linalg
from numpy.linalg import solve

from .._chain.cell import current, separation
from .._chain.scattering import Scatterer, repeat
from .._common.tolerances import ZERO
from . import cayley
from .cayley import Cayley, RetardedSubspace

STEPS = 7


def _low_rank(*matrices: np.ndarray) -> list[np.ndarray]:
    """Factor each matrix as left @ right, with the least inner size that serves them all."""
    parts = [scipy.linalg.qr(x, pivoting=True, check_finite=False) for x in matrices]
    rank = max(1, *(np.count_nonzero(abs(r.diagonal()) > ZERO) for _, r, _ in parts))
    return [x for q, r, order in parts for x in (q[:, :rank], r[:rank, np.argsort(order)])]


def _unfolded(cell: Scatterer, waves: np.ndarray) -> np.ndarray:
    """The roots for one cell of the waves that were found for many."""
    before, after = cell.sides(waves)
    return (after.conj() * before).sum(axis=0) / (abs(after) ** 2).sum(axis=0)


def divide(cell: Scatterer) -> RetardedSubspace | None:
    long = repeat(cell, 2**STEPS)
    assert long is not None
    left, right, left_back, right_back = _low_rank(long.t, long.t_back)
    rank, slow = left.shape
    # The waves at a joint, from what arrives there through the stretch on either side.
    alpha = solve(np.eye(rank) - long.r_back @ long.r, np.hstack([left, long.r_back @ left_back]))
    beta = long.r @ alpha
    beta[:, slow:] += left_back
    onward, back = right @ alpha, right_back @ beta

    # The arrivals (x, y) at one joint and (x', y') at the next obey x' = onward (x, y) and
    # y = back (x', y'). That is a pencil p - z q, whose roots are those of the long stretch.
    p, q = np.eye(2 * slow, dtype=complex), np.eye(2 * slow, dtype=complex)
    p[:slow], q[slow:] = onward, back
    z0, joint = np.exp(2.2j), np.vstack([alpha, beta])
    transform = Cayley(solve(p - z0 * q, p + z0 * q), z0, 1, joint.__matmul__)
    found = cayley.ordered(transform, True, True)
    if found is None:
        return None
    arrivals, folded = found
    returned = back @ arrivals @ solve(arrivals[:slow], right)
    basis = np.vstack([np.eye(rank), long.r + left_back @ returned])

    roots, outgoing = _unfolded(cell, folded.waves), current(folded.waves) > 0
    decay = folded.decay / 2**STEPS
    gap = min(separation(roots[outgoing], roots[~outgoing]), decay)
    return RetardedSubspace(basis, gap, decay, roots, folded.waves)
