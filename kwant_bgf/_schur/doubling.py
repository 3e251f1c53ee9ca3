"""Remove the quickly decaying modes with matrix products, which cost far less than a Schur form.

Seven doublings give the scattering matrix of 128 cells. Only the propagating and the slowly
decaying modes get through those, so the eigenproblem that is left is small. Unlike decimation this
needs no broadening and nothing in it can grow, since a scattering matrix is unitary.
"""

import numpy as np

from .._chain.cell import current, separation, sides
from .._chain.scattering import Scatterer, repeat
from .._common.matrices import dagger, generic, plus_identity, solve
from .._common.tolerances import ZERO
from . import cayley
from .cayley import GENERIC_ROOT, Cayley, RetardedSubspace

STEPS = 7


def _low_rank(*stacks: np.ndarray) -> list[np.ndarray]:
    """Factor each matrix as left @ right, with the least inner size that serves them all."""
    matrices = np.array(stacks)
    size = matrices.shape[-1]
    # Generic mixtures of the columns reveal the rank as pivoting would, which NumPy cannot stack.
    for width in (size,) if size < 64 else (2 * size // 5, size):
        left = np.linalg.qr(matrices @ generic(size, size)[:, :width])[0]
        right = dagger(left) @ matrices
        rank = 1 + np.flatnonzero((abs(right) > ZERO).any(axis=(0, 1, 3))).max(initial=0)
        if rank < width - 3:
            break
    return [x for q, r in zip(left, right, strict=True) for x in (q[..., :rank], r[:, :rank])]


def _unfolded(cell: Scatterer, waves: np.ndarray) -> np.ndarray:
    """The roots for one cell of the waves that were found for many."""
    before, after = sides(cell, waves)
    return (after.conj() * before).sum(axis=1) / (abs(after) ** 2).sum(axis=1)


def _unmixed(cell: Scatterer, waves: np.ndarray) -> np.ndarray:
    """Rounding mixes waves whose roots are close for many cells. One cell tells them apart."""
    before, after = sides(cell, waves)
    return waves @ np.linalg.eig(np.linalg.pinv(after) @ before)[1]


def divide(cell: Scatterer, for_modes: bool) -> RetardedSubspace:
    long = repeat(cell, 2**STEPS)
    assert long is not None
    left, right, left_back, right_back = _low_rank(long.t, long.t_back)
    count, _, slow = left.shape
    # The waves at a joint, from what arrives there through the stretch on either side.
    arriving = np.concatenate([left, long.r_back @ left_back], axis=2)
    alpha = solve(plus_identity(-long.r_back @ long.r), arriving)
    beta = long.r @ alpha
    beta[..., slow:] += left_back
    onward, back = right @ alpha, right_back @ beta

    # The arrivals (x, y) at one joint and (x', y') at the next obey x' = onward (x, y) and
    # y = back (x', y'). That is a pencil p - z q, whose roots are those of the long stretch.
    p, q = np.tile(np.eye(2 * slow, dtype=complex), (2, count, 1, 1))
    p[:, :slow], q[:, slow:] = onward, back
    z0, joint = GENERIC_ROOT, np.concatenate([alpha, beta], axis=1)
    transform = Cayley(solve(p - z0 * q, p + z0 * q), np.full((count, 1), z0), 1, joint.__matmul__)
    arrivals, folded = cayley.ordered(transform, True, True)
    returned = back @ arrivals @ solve(arrivals[:, :slow], right)
    reflection = long.r + left_back @ returned

    if for_modes and folded.clear.all() and folded.roots.size and np.isfinite(folded.roots).all():
        folded = folded._replace(waves=_unmixed(cell, folded.waves))
    roots = np.where(np.isnan(folded.roots), np.nan, _unfolded(cell, folded.waves))
    outgoing, decay = current(folded.waves) > 0, folded.decay / 2**STEPS
    gap = separation(np.where(outgoing, roots, np.nan), np.where(outgoing, np.nan, roots))
    return RetardedSubspace(
        reflection, folded.clear, np.minimum(gap, decay), decay, roots, folded.waves
    )
