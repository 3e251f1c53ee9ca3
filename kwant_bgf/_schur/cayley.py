"""Divide the roots into retarded and advanced ones, by an ordinary (not generalised) Schur form.

A Cayley transform about a point z0 on the unit circle turns the pencil into a matrix, without
inverting the hopping. It stays real where the lead allows, which is three times as fast.

Everything here is a stack over P energies, so that threads seldom need the GIL. Where the number of
roots or waves differs between the points, they are padded with NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._chain.cell import Hopping, by_current, current, separation, waves_from
from .._common.matrices import dagger, largest, solve, times
from .._common.tolerances import CLEAR, FAINT, LARGE, NEAR_CIRCLE
from . import lapack

GENERIC_ROOT = np.exp(2.2j)


class RetardedSubspace(NamedTuple):
    """The retarded subspace, and the propagating waves, all as columns (alpha, beta)."""

    basis: np.ndarray  # Or just beta, if alpha is the identity.
    clear: np.ndarray  # Whether the choice of the roots is beyond doubt. If not, all else is void.
    separation: np.ndarray
    decay: np.ndarray  # The least |log |z|| of the roots that do not propagate.
    roots: np.ndarray
    waves: np.ndarray


class Cayley(NamedTuple):
    """Matrices with the eigenvalues ``unit (z + z0) / (z - z0)``; `z0` has the shape (P, 1)."""

    matrix: np.ndarray
    z0: np.ndarray
    unit: complex
    to_waves: Callable[[np.ndarray], np.ndarray]

    def roots(self, values: np.ndarray) -> np.ndarray:
        below = values - self.unit
        return self.z0 * (values + self.unit) / np.where(below == 0, 1e-100, below)


def packed(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each point's entries (P, n) or columns (P, rows, n) that its mask (P, n) picks."""
    if len(mask) == 1:
        return array[..., mask[0]]
    counts = mask.sum(axis=1)
    result = np.full((*array.shape[:-1], counts.max()), np.nan, array.dtype)
    result.swapaxes(1, -1)[_filled(counts)] = array.swapaxes(1, -1)[mask]
    return result


def _filled(counts: np.ndarray) -> np.ndarray:
    return np.arange(counts.max()) < counts[:, None]


def _best(
    make: Callable[[np.ndarray, complex], np.ndarray], onsite: np.ndarray, real: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Try several z0, since a root beside it makes the matrix large and its errors with it."""
    matrix, z0 = make(onsite, -1.0), np.full((len(onsite), 1), -1.0 + 0j)
    size = np.fmin(largest(matrix), np.inf)
    for trial in (1.0,) if real else (1.0, GENERIC_ROOT):
        (poor,) = np.nonzero(size >= LARGE)
        if not len(poor):
            break
        other = make(onsite[poor], trial)
        sizes = largest(other)
        # Complex arithmetic has to earn its price.
        better = sizes * (1 if other.dtype == matrix.dtype else 10) < size[poor]
        if better.any():
            matrix, poor = matrix.astype(other.dtype, copy=False), poor[better]
            matrix[poor], z0[poor], size[poor] = other[better], trial, sizes[better]
    matrix[size > 1 / CLEAR] = np.nan  # As beside a flat band. Its Schur form would be in vain.
    return matrix, z0


def transfer_cayley(
    ends: np.ndarray, onsite: np.ndarray, hopping: Hopping, stay_real: bool = True
) -> Cayley:
    """1 + 2 z0 (T - z0)^-1, for the transfer matrix T of (a, b). `ends` holds V and W."""
    (v, w), rank = ends, len(hopping.v_right)

    def make(onsite: np.ndarray, z0: complex) -> np.ndarray:
        sources = np.hstack([hopping.v_left / z0, -hopping.w_left])
        psi = solve(onsite + (v * (1 / z0) + w * z0), sources)
        halves = 2 * times(hopping.v_right, psi), 2 * z0 * times(hopping.w_right, psi)
        matrix = np.concatenate(halves, axis=1)
        np.einsum("...ii->...i", matrix)[...] += np.repeat([-1, 1], rank)
        return matrix

    return Cayley(*_best(make, onsite, stay_real and np.isrealobj(onsite)), 1, waves_from)


def real_bloch_cayley(ends: np.ndarray, onsite: np.ndarray, hopping: Hopping) -> Cayley:
    """A real matrix for a lead whose H(k) is real, such as a strip in the Landau gauge.

    With z = z0 (u + i) / (u - i), the equation for x is real and quadratic in u. This is its
    companion matrix, for (x, u x).
    """
    size = onsite.shape[-1]

    def make(onsite: np.ndarray, z0: complex) -> np.ndarray:
        even, odd = 2 * (z0 * ends[1]).real, -2 * (z0 * ends[1]).imag
        matrix = np.tile(np.eye(2 * size, k=size), (len(onsite), 1, 1))
        matrix[:, size:, :size], matrix[:, size:, size:] = even - onsite, -2 * odd
        matrix[:, size:] = solve(onsite + even, matrix[:, size:])
        return matrix

    matrix, z0 = _best(make, onsite.real, real=False)

    def to_waves(vectors: np.ndarray) -> np.ndarray:
        x, ux = 1j * vectors[:, :size], vectors[:, size:]
        a, b = times(hopping.v_right, ux - x), z0[:, None] * times(hopping.w_right, ux + x)
        return waves_from(np.concatenate([a, b], axis=1))

    return Cayley(matrix, z0, 1j, to_waves)


def complex_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (T, Q, eigenvalues)."""
    t, q = lapack.schur(matrix)
    if np.isrealobj(t):
        # Rotate each 2 x 2 block [[x, b], [c, x]] to triangular form, all at once, unlike rsf2csf.
        p, i = np.nonzero(t.diagonal(-1, 1, 2))
        b, c = abs(t[p, i, i + 1, None]), abs(t[p, i + 1, i, None])
        cos, sin = np.sqrt(b / (b + c)), 1j * np.sqrt(c / (b + c))
        t, q = (x.swapaxes(1, 2).astype(complex).swapaxes(1, 2) for x in (t, q))
        for part, sine in ((t, sin), (q, sin), (t.swapaxes(1, 2), -sin)):
            left, right = part[p, :, i], part[p, :, i + 1]
            part[p, :, i], part[p, :, i + 1] = cos * left + sine * right, sine * left + cos * right
        t[p, i + 1, i] = 0
    return t, q, t.diagonal(0, 1, 2).copy()


def _one_way(roots: np.ndarray, waves: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Whether the waves that share a root all move one way, however they are mixed.

    Two mixtures of an incoming and an outgoing wave can both look outgoing.
    """
    shared = (abs(roots[:, :, None] - roots[:, None]) < CLEAR) & (
        flows[:, :, None] * flows[:, None] > 0
    )
    if np.count_nonzero(shared) == np.count_nonzero(flows * flows > 0):
        return np.ones(len(roots), bool)
    waves = waves / np.sqrt(abs(flows) * (abs(waves) ** 2).sum(axis=1))[:, None]
    currents = dagger(waves) * np.repeat([1, -1], waves.shape[1] // 2) @ waves
    currents = np.where(shared, currents * np.sign(flows)[:, None], np.eye(roots.shape[1]))
    return np.linalg.eigvalsh(currents)[:, 0] > FAINT


def choose(
    roots: np.ndarray, waves_of: Callable[[np.ndarray], np.ndarray], passive: bool, currents: bool
) -> tuple[np.ndarray, RetardedSubspace]:
    """Return the mask of the retarded roots, and the subspace without a basis.

    ``waves_of(mask)`` gives the waves of some roots; they are needed only if `currents` is set.
    """
    rank = roots.shape[1] // 2
    score = -np.log(abs(roots) + 1e-300)
    near = (abs(score) < NEAR_CIRCLE) & currents
    filled, waves, propagating = _filled(near.sum(axis=1)), waves_of(near), packed(roots, near)
    flows = current(waves)
    moving = by_current(propagating, flows)[1]
    decays = abs(score)
    decays[near] = np.where(moving[filled], np.inf, decays[near])
    score[near] = np.where(moving[filled], flows[filled], score[near])
    if not passive:
        score -= np.sort(score)[:, rank - 1 : rank + 1].mean(axis=1, keepdims=True)
    chosen = score > 0
    gap = separation(packed(roots, chosen), packed(roots, ~chosen))
    clear = (chosen.sum(axis=1) == rank) & (np.minimum(abs(score).min(axis=1), gap) > CLEAR)
    clear &= _one_way(propagating, waves, np.where(moving, flows, np.nan))
    return chosen & clear[:, None], RetardedSubspace(
        waves[..., :0], clear, gap, decays.min(axis=1), np.where(moving, propagating, np.nan), waves
    )


def ordered(cayley: Cayley, passive: bool, currents: bool) -> tuple[np.ndarray, RetardedSubspace]:
    """Return the matrix's retarded invariant subspace, and a RetardedSubspace without its basis."""
    t, q, values = complex_schur(cayley.matrix)
    chosen, found = choose(
        cayley.roots(values),
        lambda mask: cayley.to_waves(q @ lapack.eigenvectors(t, mask)),
        passive,
        currents,
    )
    lapack.reorder(t, q, chosen)
    return q[..., : q.shape[-1] // 2], found


def divide(cayley: Cayley, passive: bool, currents: bool) -> RetardedSubspace:
    vectors, found = ordered(cayley, passive, currents)
    return found._replace(basis=cayley.to_waves(vectors))
