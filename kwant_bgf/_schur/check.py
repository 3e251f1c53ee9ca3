"""Turn retarded subspaces into a quantity, estimate its error, and refine what falls short."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._chain.cell import Hopping, bordered, scatterer, sides
from .._chain.reflection import Reflection
from .._chain.retarded import Retarded, Waves
from .._chain.scattering import Scatterer
from .._common.matrices import largest, pivoted_inverse, plus_identity, some_of, times
from .._common.real_axis import is_pole
from .._common.tolerances import (
    CLEAR,
    EPS,
    LARGE,
    NEWTON_GAIN,
    NO_DIGIT,
    RESONANT,
    ROUNDING,
    SAFETY,
    SHARP,
    TOLERANCE,
)
from .cayley import RetardedSubspace


class Points(NamedTuple):
    """One cell at several energies."""

    place: np.ndarray  # Of each energy, in the caller's list.
    onsite: np.ndarray
    cell: Scatterer
    inside: np.ndarray
    size: np.ndarray  # Of H(z) - E, without its hard walls.
    noise: np.ndarray  # The rounding error of the cell's scattering matrix.

    @classmethod
    def of(cls, ends: np.ndarray, onsite: np.ndarray, hopping: Hopping, floor: float) -> Points:
        rows = _longest_row(ends).sum() + _row_lengths(onsite) + floor
        cell, inside = scatterer(onsite, hopping)
        # Each orbital's equation is rounded, and counts with the wave's weight on that orbital. So
        # a hard wall, which the wave does not enter, costs no digits.
        rounded = np.minimum(rows.max(axis=1, keepdims=True), 2 * SAFETY * rows)
        noise = EPS * (1 + (rounded[:, None] @ (inside.real**2 + inside.imag**2)).max(axis=(1, 2)))
        return cls(np.arange(len(onsite)), onsite, cell, inside, rounded.min(axis=1), noise)


class Result(NamedTuple):
    retarded: Retarded
    value: np.ndarray  # Sigma or g, if one of them was asked for.
    error: float  # Infinite at a pole.
    separation: float


def _row_lengths(matrices: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(matrices).view(float)
    return np.sqrt(np.einsum("...j,...j->...", parts, parts))


def _longest_row(matrices: np.ndarray) -> np.ndarray:
    return _row_lengths(matrices).max(axis=-1)


def _norms(stack: np.ndarray) -> np.ndarray:
    return _longest_row(stack.reshape(len(stack), 1, -1))


def _times_right(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return times(matrix.T, stack.swapaxes(1, 2)).swapaxes(1, 2)


def _evaluate(
    quantity: str, retarded: Retarded, reflection: Reflection, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the quantity, how many times its usual size it is, and a function that turns an error
    of R into its relative error."""
    hopping, n = retarded.hopping, retarded.onsite.shape[-1]

    def b_error(error: np.ndarray) -> np.ndarray:
        return 0.5j * reflection.backward @ error @ reflection.forward

    if quantity in ("selfenergy", "modes"):  # kwant also takes Sigma from the modes.
        inverse = pivoted_inverse(retarded.a)
        value = sigma = retarded.b @ inverse
        if quantity == "selfenergy":
            value = times(hopping.w_left, _times_right(sigma, hopping.v_right))
        # The factors are orthogonal but for these weights, so norms can be taken without them.
        weights = hopping.weights
        usual = weights.max() ** 2 / size
        scale = np.maximum(_norms(weights * sigma), usual)

        def relative(error: np.ndarray) -> np.ndarray:
            return _norms(weights * ((b_error(error) - 0.5 * sigma @ error) @ inverse)) / scale

        return value, scale / usual, relative
    if quantity == "green":
        inverse = pivoted_inverse(bordered(retarded.onsite, hopping, retarded.a, retarded.b))
        value, left = -inverse[:, :n, :n], _times_right(inverse[:, :n, :n], hopping.w_left)
        scale = _norms(value)

        def relative(error: np.ndarray) -> np.ndarray:
            change = (left @ b_error(error) - inverse[:, :n, n:] @ error / 2) @ inverse[:, n:, :n]
            return _norms(change) / scale + SAFETY * EPS * size * scale

        return value, scale * size, relative
    return reflection.matrix, np.ones(len(size)), _norms


def _waves_are_accurate(points: Points, subspace: RetardedSubspace) -> np.ndarray:
    """Whether the propagating waves meet the tolerance, or have the residual of rounding."""
    before, after = sides(points.cell, subspace.waves)
    residuals = np.linalg.norm(before - after * subspace.roots[:, None], axis=1)
    residual = np.fmax.reduce(residuals / np.linalg.norm(subspace.waves, axis=1), 1, initial=0)
    rounding = 2 * SAFETY * points.noise * np.sqrt(before.shape[1])
    return residual <= np.maximum(rounding, TOLERANCE * subspace.separation)


def _waves(inside: np.ndarray, roots: np.ndarray, waves: np.ndarray, wanted: bool) -> Waves:
    moving, rank = ~np.isnan(roots), len(waves) // 2
    if not wanted:
        return Waves(roots[moving], inside[:, :0])
    roots, waves = roots[moving], waves[:, moving]
    return Waves(roots, inside @ np.vstack([waves[:rank] / roots, waves[rank:]]))


def checked(
    quantity: str, hopping: Hopping, points: Points, subspace: RetardedSubspace, symmetric: bool
) -> Iterator[tuple[int, Result | None]]:
    """Yield the place and the result of each point that another Schur form would not improve.

    The result is None if the point is singular.
    """
    rank = len(hopping.v_right)
    yield from ((i, None) for i in points.place[~subspace.clear].tolist())
    keep = subspace.clear
    if quantity == "modes" and keep.any():
        keep = keep & _waves_are_accurate(points, subspace)
    if not keep.any():
        return
    points, subspace = some_of(points, keep), some_of(subspace, keep)
    reflection = Reflection.of_basis(points.cell, subspace.basis, symmetric)
    for _ in range(3):
        separation, noise = subspace.separation, points.noise
        psi = points.inside[..., :rank] + points.inside[..., rank:] @ reflection.beyond
        a, none = 0.5 * plus_identity(reflection.matrix), Waves(psi[0, 0, :0], psi[0, :, :0])
        retarded = Retarded(points.onsite, hopping, a, psi, none)
        values, excess, relative = _evaluate(quantity, retarded, reflection, points.size)
        # First a cheap, pessimistic estimate of R's error, and then a sharp one.
        steps, error = Reflection.steps_for(separation.min()), np.full(len(a), np.inf)
        if steps > 3:
            estimate = reflection.error(noise, 2) * (1 / separation[:, None, None])
            error = relative(estimate) + SAFETY * ROUNDING
        sure = SAFETY * error <= TOLERANCE  # The cheap one, too, only samples the error.
        if not sure.all():
            estimate = SAFETY * reflection.error(noise, steps)
            error = np.where(sure, error, relative(estimate) + SAFETY * ROUNDING)
        singular = ~(largest(reflection.bounces) < RESONANT)
        good, residual = (error <= TOLERANCE) & ~singular, _norms(reflection.residual)
        if not good.all():
            # With the residual of rounding, the lead is this sensitive and nothing will do better.
            # R has no poles, so where it is well determined it can also tell one.
            settled = ~good & ~singular & (residual <= 2 * SAFETY * noise * rank)
            settled &= noise < 2 * SHARP
            own = _norms(estimate) + SAFETY * ROUNDING
            pole = settled & (own < CLEAR) & is_pole(excess, NO_DIGIT * error, LARGE)
            if quantity == "modes":
                error = np.where(good, error, np.fmin(error, own))
            else:
                error[pole] = np.inf
            good |= pole | settled & (error < np.where(own < CLEAR, NO_DIGIT, CLEAR))
            singular |= settled & ~good
        yield from ((i, None) for i in points.place[singular].tolist())
        for i in np.flatnonzero(good).tolist():
            roots, waves = subspace.roots[i], subspace.waves[i]
            waves = _waves(points.inside[i], roots, waves, quantity == "modes")
            found = Retarded(points.onsite[i], hopping, a[i], psi[i], waves)
            yield points.place[i], Result(found, values[i], float(error[i]), separation[i])

        keep = ~good & ~singular & (residual < NEWTON_GAIN * separation)
        if not keep.any():
            return
        points, subspace = some_of(points, keep), some_of(subspace, keep)
        before = Reflection(points.cell, reflection.matrix[keep], symmetric)
        reflection = before.refined(math.ceil(-math.log2(NEWTON_GAIN * subspace.separation.min())))
        # After a long step, it may be on its way to another choice of the roots.
        keep = _norms(reflection.forward - before.forward) < NO_DIGIT * subspace.separation
        if not keep.any():
            return
        if not keep.all():
            points, subspace = some_of(points, keep), some_of(subspace, keep)
            reflection = Reflection(points.cell, reflection.matrix[keep], symmetric)
