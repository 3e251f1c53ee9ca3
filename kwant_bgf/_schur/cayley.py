"""Divide the roots into retarded and advanced ones, by an ordinary (not generalised) Schur form.

A Cayley transform about a point z0 on the unit circle turns the pencil into a matrix, without
inverting the hopping. It stays real where the lead allows, which is three times as fast.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import solve

from .._chain.cell import Hopping, by_current, current, separation, waves_from
from .._common.matrices import times
from .._common.tolerances import CLEAR, LARGE, NEAR_CIRCLE
from . import lapack


class RetardedSubspace(NamedTuple):
    """The retarded subspace, and the propagating waves, all as columns (alpha, beta)."""

    basis: np.ndarray
    separation: float
    decay: float  # The least |log |z|| of the roots that do not propagate.
    roots: np.ndarray
    waves: np.ndarray


class Cayley(NamedTuple):
    """A matrix with the eigenvalues ``unit (z + z0) / (z - z0)``."""

    matrix: np.ndarray
    z0: complex
    unit: complex
    to_waves: Callable[[np.ndarray], np.ndarray]

    def roots(self, values: np.ndarray) -> np.ndarray:
        below = values - self.unit
        return self.z0 * (values + self.unit) / np.where(below == 0, 1e-100, below)


def _best(make: Callable[[complex], Cayley], real: bool) -> Cayley:
    """Try several z0, since a root beside it makes the matrix large and its errors with it."""
    found: list[tuple[float, int, Cayley]] = []
    for z0 in (-1.0, 1.0) if real else (-1.0, 1.0, np.exp(2.2j)):
        try:
            cayley = make(z0)
        except np.linalg.LinAlgError:
            continue
        found.append((abs(cayley.matrix).max(), len(found), cayley))
        if found[-1][0] < LARGE:
            break
    if not found:
        raise np.linalg.LinAlgError("Every trial point is a root.")
    return min(found)[2]


def transfer_cayley(cells: np.ndarray, hopping: Hopping) -> Cayley:
    """1 + 2 z0 (T - z0)^-1, for the transfer matrix T of (a, b). It is real for a real lead."""
    v, onsite, w = cells
    rank = len(hopping.v_right)

    def make(z0: complex) -> Cayley:
        sources = np.hstack([hopping.v_left / z0, -hopping.w_left])
        psi = solve(v * (1 / z0) + onsite + w * z0, sources)
        matrix = np.vstack([2 * times(hopping.v_right, psi), 2 * z0 * times(hopping.w_right, psi)])
        matrix.flat[:: 2 * rank + 1] += np.repeat([-1, 1], rank)
        return Cayley(matrix, z0, 1, waves_from)

    return _best(make, np.isrealobj(cells))


def real_bloch_cayley(cells: np.ndarray, hopping: Hopping) -> Cayley:
    """A real matrix for a lead whose H(k) is real, such as a strip in the Landau gauge.

    With z = z0 (u + i) / (u - i), the equation for x is real and quadratic in u. This is its
    companion matrix, for (x, u x).
    """
    onsite, size = cells[1].real, len(cells[1])

    def make(z0: complex) -> Cayley:
        even, odd = 2 * (z0 * cells[2]).real, -2 * (z0 * cells[2]).imag
        matrix = np.eye(2 * size, k=size)
        matrix[size:] = -solve(onsite + even, np.hstack([onsite - even, 2 * odd]))

        def to_waves(vectors: np.ndarray) -> np.ndarray:
            x, ux = vectors[:size], vectors[size:]
            a, b = times(hopping.v_right, ux - 1j * x), z0 * times(hopping.w_right, ux + 1j * x)
            return waves_from(np.vstack([a, b]))

        return Cayley(matrix, z0, 1j, to_waves)

    return _best(make, real=False)


def complex_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    t, q = lapack.schur(matrix)
    if np.iscomplexobj(t):
        return t, q
    # Rotate each 2 x 2 block [[x, b], [c, x]] to triangular form, all at once, unlike rsf2csf.
    i = np.flatnonzero(t.diagonal(-1))
    b, c = abs(t[i, i + 1]), abs(t[i + 1, i])
    cos, sin = np.sqrt(b / (b + c)), 1j * np.sqrt(c / (b + c))
    t, q = t.astype(complex, order="F"), q.astype(complex, order="F")
    for part, sine in ((t, sin), (q, sin), (t.T, -sin)):
        left, right = part[:, i], part[:, i + 1]
        part[:, i], part[:, i + 1] = cos * left + sine * right, sine * left + cos * right
    t[i + 1, i] = 0
    return t, q


def choose(
    roots: np.ndarray, waves_of: Callable[[np.ndarray], np.ndarray], passive: bool, currents: bool
) -> tuple[np.ndarray, RetardedSubspace] | None:
    """Return the mask of the retarded roots, and the subspace without a basis. None if in doubt.

    ``waves_of(mask)`` gives the waves of some roots; they are needed only if `currents` is set.
    """
    rank = len(roots) // 2
    score = -np.log(abs(roots) + 1e-300)
    near = (abs(score) < NEAR_CIRCLE) & currents
    waves = waves_of(near)
    flows = current(waves)
    moving = by_current(roots[near], flows)[1]
    decays = abs(score)
    decays[np.flatnonzero(near)[moving]] = np.inf
    score[near] = np.where(moving, flows, score[near])
    if not passive:
        score -= np.sort(score)[rank - 1 : rank + 1].mean()
    chosen = score > 0
    gap = separation(roots[chosen], roots[~chosen])
    if np.count_nonzero(chosen) != rank or not min(abs(score).min(), gap) > CLEAR:
        return None
    return chosen, RetardedSubspace(
        waves[:, :0], gap, decays.min(), roots[near][moving], waves[:, moving]
    )


def ordered(
    cayley: Cayley, passive: bool, currents: bool
) -> tuple[np.ndarray, RetardedSubspace] | None:
    """Return the matrix's retarded invariant subspace, and a RetardedSubspace without its basis."""
    t, q = complex_schur(cayley.matrix)
    found = choose(
        cayley.roots(t.diagonal()),
        lambda mask: cayley.to_waves(q @ lapack.eigenvectors(t, mask)),
        passive,
        currents,
    )
    if found is None:
        return None
    lapack.reorder(t, q, found[0])
    return q[:, : len(q) // 2], found[1]


def divide(cayley: Cayley, passive: bool, currents: bool) -> RetardedSubspace | None:
    found = ordered(cayley, passive, currents)
    return found and found[1]._replace(basis=cayley.to_waves(found[0]))
