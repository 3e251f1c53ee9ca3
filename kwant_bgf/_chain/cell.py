"""One cell at one energy, as a scatterer: the form that the Schur route works in.

With V = v_left v_right and W = w_left w_right, all that crosses the bond between the cells -1 and
0 is a = v_right psi[-1] and b = w_right psi[0], so the problem has the size of the hopping's rank.
The waves alpha = a + ib and beta = a - ib carry the current (|alpha|^2 - |beta|^2) / 2. A
Hermitian cell scatters them unitarily, so nothing is large, even where the hopping or the cell is
singular or the self-energy has a pole. The on-site block may be a stack over energies.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._common.matrices import dagger, solve, times
from .._common.tolerances import BACKWARD, NODE
from .scattering import Scatterer


class Hopping(NamedTuple):
    """Balanced factors of V and W. If `reciprocal`, W = V^H and so are their factors."""

    v_left: np.ndarray
    v_right: np.ndarray
    w_left: np.ndarray
    w_right: np.ndarray
    reciprocal: bool
    opening: np.ndarray  # What absorbing both waves that leave the cell adds to A.
    sources: np.ndarray  # What the two waves that arrive add to the cell's equation.
    weights: np.ndarray  # The norms of w_left's columns times those of v_right's rows.


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A thin SVD, padded with zeros. In a large cell few orbitals hop, so skip the others."""
    matrix = matrix if matrix.imag.any() else matrix.real
    rows, columns = np.flatnonzero(matrix.any(axis=1)), np.flatnonzero(matrix.any(axis=0))
    u, vh = np.zeros((2, *matrix.shape), matrix.dtype)
    values, count = np.zeros(len(matrix)), min(len(rows), len(columns))
    if np.count_nonzero(matrix) == len(rows) == len(columns):  # Each orbital has one partner.
        rows, columns = np.nonzero(matrix)
        order = np.argsort(-abs(matrix[rows, columns]), kind="stable")
        rows, columns, index = rows[order], columns[order], np.arange(count)
        values[index] = abs(matrix[rows, columns])
        u[rows, index], vh[index, columns] = matrix[rows, columns] / values[index], 1
    else:
        u[rows, :count], values[:count], vh[:count, columns] = np.linalg.svd(
            matrix[rows[:, None], columns], full_matrices=False
        )
    return u, values, vh


def factor(forward: np.ndarray, backward: np.ndarray) -> Hopping:
    """Factor V and W, without the singular values that are rounding errors."""
    reciprocal = np.array_equal(dagger(forward), backward)
    matrices = [forward] if reciprocal else [forward, dagger(backward)]
    svds = [_svd(x) for x in matrices]
    rank = max(np.count_nonzero(s > BACKWARD * s[0]) for _, s, _ in svds)
    halves = [
        (u[:, :rank] * np.sqrt(s[:rank]), np.sqrt(s[:rank, None]) * vh[:rank]) for u, s, vh in svds
    ]
    (v_left, v_right), (w_right, w_left) = halves[0], map(dagger, halves[-1])
    weights = np.outer(np.sqrt(svds[-1][1][:rank]), np.sqrt(svds[0][1][:rank]))
    return _hopping(v_left, v_right, w_left, w_right, reciprocal, weights)


def unfactored(forward: np.ndarray) -> Hopping | None:
    """V times 1 and its adjoint, which will do if V is far from singular, and saves the SVD."""
    forward = forward if forward.imag.any() else forward.real
    pivots = abs(scipy.linalg.get_lapack_funcs("getrf", [forward])(forward)[0].diagonal())
    if not pivots.min() > NODE * pivots.max():
        return None
    size = np.linalg.norm(forward) / np.sqrt(len(forward))
    left, right = forward / np.sqrt(size), np.sqrt(size) * np.eye(len(forward))
    return _hopping(left, right, right, dagger(left), True, np.full(forward.shape, size))


def _hopping(
    v_left: np.ndarray,
    v_right: np.ndarray,
    w_left: np.ndarray,
    w_right: np.ndarray,
    reciprocal: bool,
    weights: np.ndarray,
) -> Hopping:
    opening = -1j * (times(v_left, w_right) + times(w_left, v_right))
    sources = -np.hstack([v_left, 1j * w_left])
    return Hopping(v_left, v_right, w_left, w_right, reciprocal, opening, sources, weights)


def scatterer(onsite: np.ndarray, hopping: Hopping) -> tuple[Scatterer, np.ndarray]:
    """Return the cell's scattering matrix, and the matrix that gives psi from (alpha, beta')."""
    v_right, w_right = hopping.v_right, hopping.w_right
    rank = len(v_right)
    inside = solve(onsite + hopping.opening, hopping.sources)
    left, right, one = -2j * times(w_right, inside), 2 * times(v_right, inside), np.eye(rank)
    r, r_back = one + left[..., :rank], right[..., rank:] - one
    return Scatterer(r, right[..., :rank], r_back, left[..., rank:]), inside


def sides(cell: Scatterer, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (P waves, Q waves) for the cell's pencil."""
    alpha, beta = _halves(waves)
    before = np.concatenate([cell.t @ alpha, beta - cell.r @ alpha], axis=-2)
    return before, np.concatenate([alpha - cell.r_back @ beta, cell.t_back @ beta], axis=-2)


def _halves(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = columns.shape[-2] // 2
    return columns[..., :half, :], columns[..., half:, :]


def waves_from(ab: np.ndarray) -> np.ndarray:
    """Turn columns (a, b) into (alpha, beta)."""
    a, b = _halves(ab)
    b = 1j * b
    return np.concatenate([a + b, a - b], axis=-2)


def current(waves: np.ndarray) -> np.ndarray:
    """The current of each column (alpha, beta), relative to its norm: between -1 and 1."""
    forward, backward = (half.sum(axis=-2) for half in _halves(abs(waves) ** 2))
    return (forward - backward) / (forward + backward)


def nearest(places: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The distance from each root's place to the nearest other root, at most 1. NaN is no root."""
    distances = abs(places[..., None] - roots[..., None, :]) + np.eye(roots.shape[-1])
    return np.fmin.reduce(distances, axis=-1, initial=1.0)


def by_current(roots: np.ndarray, currents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a passive lead's roots near the unit circle, return (retarded?, propagating?).

    A propagating wave is retarded if its current is positive, and any other if it decays. Rounding
    gives the first kind a little decay and the second a little current, so size alone cannot tell
    them apart. But a root off the circle has a partner at its mirror image 1/z*.
    """
    decay = -np.log(abs(roots))
    neighbour, partner = nearest(roots, roots), nearest(1 / roots.conj(), roots)
    unpaired = (partner > abs(decay)) & (abs(currents) > 4 * abs(decay))
    moving = (neighbour > 10 * abs(decay)) | unpaired | (abs(currents) > 0.3)
    return np.where(moving, currents, decay) > 0, moving


def bordered(onsite: np.ndarray, hopping: Hopping, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The matrix whose inverse starts with -g, given a basis (a, b) of the retarded solutions.

    This is Dyson's equation without the self-energy, which near a pole would swamp the cell.
    """
    rank, n = hopping.v_right.shape
    matrix = np.empty((*a.shape[:-2], n + rank, n + rank), complex)
    matrix[..., :n, :n], matrix[..., :n, n:] = onsite, hopping.w_left @ b
    matrix[..., n:, :n], matrix[..., n:, n:] = hopping.v_right, -a
    return matrix


def separation(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The least relative distance between a chosen root and a rejected one, at most 1."""
    with np.errstate(all="ignore"):
        distances = abs(1 - inner[..., None] / outer[..., None, :])
    return np.fmin.reduce(distances, axis=(-2, -1), initial=1.0)


def groups(roots: np.ndarray, radius: float) -> list[np.ndarray]:
    """Group the indices of roots near the unit circle: neighbours within `radius` go together."""
    order = np.argsort(np.angle(roots))
    breaks = np.flatnonzero(abs(roots[order] - np.roll(roots[order], 1)) > radius)
    if not len(breaks):
        return [order] if len(order) else []
    return np.split(np.roll(order, -breaks[0]), breaks[1:] - breaks[0])
