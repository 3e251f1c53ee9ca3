"""Two ways to grow a half space, on stacks (P, 2m + 1, N, N) of the blocks of H - E S.

The blocks have a size of about one. Both ways give a list: this half, and on request the mirrored.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import solve
from scipy.linalg import lapack

from .._chain.blocks import enlarge
from .._chain.scattering import Scatterer, join
from .._common.matrices import dagger, largest
from .._common.threads import checkpoint
from .._common.tolerances import EPS, ROUNDING, SHARP, ZERO
from .small_cells import HalfSpace

_MOST_DOUBLINGS = 40


class Grown(NamedTuple):
    """The self-energies of those `points` of the stack that have converged.

    A round trip over `length` enlarged cells damps all waves to rounding, and one over `fast` cells
    all but the `slow` ones: orthonormal columns that W g keeps, and rows that g V keeps. `fast` is
    zero where the growth itself does not show that the waves decay.
    """

    points: np.ndarray
    sigma: np.ndarray
    length: int
    fast: int
    slow: tuple[np.ndarray, np.ndarray] | None = None


def cell_by_cell(blocks: np.ndarray, halves: int) -> list[Grown]:
    """Add small cells, each at a fraction of the cost of an enlarged one. This suits a wide gap."""
    m, size, found = blocks.shape[1] // 2, blocks.shape[-1], []
    most = round(32 / (1 / m + 1 / m**2 + 3 / m**3))  # So many cost as much as doubling would.
    for order in (1, -1)[:halves]:
        half = np.ascontiguousarray(blocks[:, ::order])
        sigma, counts = HalfSpace(m, size).grow(half, SHARP, most)
        done, length = np.flatnonzero(counts), math.ceil(counts.max() / m)
        found.append(Grown(done, sigma if counts.all() else sigma[done], length, 0))
        if not len(done):
            break
    return found


def _column_space(matrix: np.ndarray, floor: float) -> tuple[int, np.ndarray, np.ndarray]:
    """The rank, and the Householder form of a QR decomposition that reveals it."""
    packed, _, factors, *_ = lapack.zgeqp3(matrix, lwork=40 * len(matrix) + 40)
    sizes = abs(packed.diagonal())
    return max(1, int(np.count_nonzero(sizes > ZERO * max(sizes[0], floor)))), packed, factors


def _column_spaces(matrices: np.ndarray, floor: float) -> np.ndarray:
    """Orthonormal bases of one size that hold the columns of each matrix of a stack."""
    found = [_column_space(matrix, floor) for matrix in matrices]
    rank = max(rank for rank, _, _ in found)
    return np.array(
        [lapack.zungqr(x[:, :rank], factors[:rank], lwork=40 * rank)[0] for _, x, factors in found]
    )


def by_doubling(blocks: np.ndarray, halves: int) -> list[Grown]:
    """Decimate every other cell, again and again (Lopez Sancho et al., 1985).

    Only the slowly decaying waves couple the cells that are left, so the coupling's rank collapses.
    From then on the steps work on matrices of that size.
    """
    v, a, w = np.moveaxis(enlarge(blocks), 1, 0)
    count, n, _ = a.shape
    hopping = np.sqrt(largest(v) * largest(w))
    bulk, sides = -a, np.zeros((2, *a.shape), complex)
    hops, rank, slow = np.concatenate([v, w], axis=2), n + n, None
    for step in range(1, _MOST_DOUBLINGS):
        checkpoint()
        solved = solve(bulk, hops)
        onward, back = hops[..., :n] @ solved, hops[..., n:] @ solved
        sides[0] += back[..., :n]
        sides[1] += onward[..., n:]
        bulk -= back[..., :n]
        bulk -= onward[..., n:]
        onward[..., n:] = back[..., n:]
        hops, fast = onward, 2**step
        # The largest entries of the two hoppings; their rows lie side by side.
        length, parts = fast, hops.view(float).reshape(count, n, 2, -1)
        sizes = np.maximum(parts.max(axis=1), -parts.min(axis=1)).max(axis=2)
        if not (sizes.prod(axis=1) > ROUNDING * hopping**2).any():
            break
        # The rank is not worth measuring too early, nor once it has stayed full for long.
        if step >= (2 if blocks.shape[1] > 3 else 5) and (
            rank > n or rank <= 0.85 * n or step == 7
        ):
            before, rank = rank, _column_space(hops[count // 2, :, n:], hopping.min())[0]
            if rank <= 0.45 * n or before - 0.15 * n <= rank <= 0.65 * n:
                v, w = hops[..., :n], hops[..., n:]
                bases = _column_spaces(np.concatenate([w, dagger(v)]), hopping.min())
                slow = bases[:count], dagger(bases[count:])
                length *= _add_slow_waves(v, bulk, w, slow, sides[:halves])
                break
    found = [Grown(np.arange(count), sides[0], length, fast, slow)]
    if halves == 2:  # It numbers the m cells of an enlarged cell backwards.
        order = np.arange(n).reshape(-1, blocks.shape[-1])[::-1].ravel()
        if slow is not None:
            columns = np.linalg.qr(v @ dagger(slow[1]))[0]
            slow = columns[:, order], dagger(np.linalg.qr(dagger(w) @ slow[0])[0][:, order])
        found.append(found[0]._replace(sigma=sides[1][:, order[:, None], order], slow=slow))
    return found


def _add_slow_waves(
    v: np.ndarray,
    bulk: np.ndarray,
    w: np.ndarray,
    slow: tuple[np.ndarray, np.ndarray],
    sides: np.ndarray,
) -> int:
    """Add the self-energies of a chain with these hoppings of low rank; return the cells needed."""
    columns, rows = slow
    rank, v_left, w_right = rows.shape[1], v @ dagger(rows), dagger(columns) @ w
    inside = solve(bulk, np.concatenate([v_left, columns], axis=2))
    onward, back = rows @ inside, w_right @ inside
    stretch = Scatterer(back[..., :rank], onward[..., :rank], onward[..., rank:], back[..., rank:])
    step = 0
    while step < _MOST_DOUBLINGS and (largest(stretch.t) * largest(stretch.t_back) > EPS).any():
        stretch, step = join(stretch, stretch) or stretch, step + 1
    sides[0] += columns @ stretch.r @ rows
    if len(sides) == 2:
        sides[1] += v_left @ stretch.r_back @ w_right
    return 2**step
