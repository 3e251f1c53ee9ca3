"""A semi-infinite crystal as a reflector, by three routes of rising cost and accuracy."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._chain.reflection import Reflection
from .._chain.scattering import one_cell, reflection
from .._common.matrices import (
    fast_order,
    inverse,
    largest,
    plus_identity,
    product,
    random_phases,
    scaled,
)
from .._common.solution import GOOD, INACCURATE
from .._common.threads import checkpoint
from .._common.tolerances import BACKWARD, NO_DIGIT, SAFETY, UNRESOLVED
from .points import Points

# Enough terms for Newton's step, unless a band edge lies within the rounding of the energy.
_DOUBLINGS = 24


class End(NamedTuple):
    """A semi-infinite crystal behind a bond: the states (u, w) that it allows there.

    They are psi[-1] and W psi[0], with the sign of `w` changed for a crystal on the left.
    `u_error` and `w_error` are the absolute errors of their elements.
    """

    u: np.ndarray
    w: np.ndarray
    u_error: np.ndarray
    w_error: np.ndarray

    def reflection(self, unit: np.ndarray, disturbed: bool) -> np.ndarray:
        """Its reflection amplitude; if `disturbed`, with errors of the estimated size added."""
        u, w = self.u, self.w
        if disturbed:
            phases = random_phases(2, 1, *u.shape[1:])
            u = u + fast_order(scaled(phases[0], self.u_error))
            w = w + fast_order(scaled(phases[1], self.w_error))
        return reflection(u, scaled(w, 1 / unit))

    def uncertainty(self, unit: np.ndarray) -> np.ndarray:
        """A bound on the error of the reflection amplitude."""
        gain = largest(inverse(self.u + 1j * scaled(self.w, 1 / unit)))
        return np.nan_to_num(gain * (self.u_error + self.w_error / np.abs(unit)), nan=np.inf)


#: Gives the crystal to the right of a bond or, if its second argument is true, to the left.
Route = Callable[[Points, bool], End]


def plain_end(points: Points, mirrored: bool) -> End:
    """From the self-energy, which near its poles has lost the digits of its regular part."""
    sigma = points.selfenergy(mirrored)
    return End(
        plus_identity(np.zeros_like(points.a)),
        sigma.values + points.a if mirrored else sigma.values.copy(order="K"),
        np.zeros(len(points.a)),
        sigma.error * largest(sigma.values),
    )


def refined_end(points: Points, mirrored: bool) -> End:
    """With those digits restored by a step of Newton's method, at all the points together."""
    end = plain_end(points, mirrored)
    good = points.selfenergy(mirrored).status == GOOD
    return _improved(end, points, good, lambda some: _newton_end(some, mirrored))


def careful_end(points: Points, mirrored: bool) -> End:
    """Where that is better, from the subspace of retarded solutions, one point at a time."""
    end, sigma = plain_end(points, mirrored), points.selfenergy(mirrored)
    # A point that is good although it misses the tolerance is limited by its input alone.
    stable = (sigma.status == GOOD) & (sigma.error > points.tolerance)
    end.w_error[stable] = BACKWARD * largest(sigma.values[stable])
    return _improved(end, points, True, lambda some: _subspace_end(some, mirrored))


def _improved(end: End, points: Points, usable: Any, solve: Callable[[Points], End]) -> End:
    """Solve again the `usable` points that have lost digits, and keep the better of each two."""
    uncertainty = end.uncertainty(points.unit)
    (poor,) = np.nonzero(usable & (uncertainty > UNRESOLVED))
    if poor.size:
        other = solve(points.select(poor))
        better = other.uncertainty(points.unit[poor]) < uncertainty[poor]
        for old, new in zip(end, other, strict=True):
            old[poor[better]] = new[better]
    return end


def _newton_end(points: Points, mirrored: bool) -> End:
    unit, size = points.unit, points.solver.size
    v, a, w = (scaled(part, 1 / unit) for part in (points.v, points.a, points.w))
    cell = one_cell(v, a, w, points.solver.hermitian)
    start = plain_end(points, mirrored).reflection(unit, False)
    steps = _DOUBLINGS
    if points.solver.hermitian and points.solver.overlap is None:
        # Every wave has died out after about hopping / Im E cells.
        cells = (size**0.5 * points.hopping / np.abs(points.energies.imag)).max()
        steps = int(np.fmin(steps, np.log2(2 + cells) + 3))
    found = Reflection(cell.flipped() if mirrored else cell, start).refined(
        min(steps + 5, _DOUBLINGS)
    )
    errors = found.error(BACKWARD * (1 + largest(a)), steps)
    error = SAFETY * np.linalg.norm(errors, axis=(1, 2)) / size
    return End(
        plus_identity(found.matrix),
        scaled(plus_identity(-found.matrix), -1j * unit),
        error,
        error * np.abs(unit),
    )


def _subspace_end(points: Points, mirrored: bool) -> End:
    solver = points.solver.mirrored() if mirrored else points.solver
    part = lru_cache(1)(lambda row: solver.part(slice(row, row + 1)))  # one set-up for each k
    found = []
    for row, energy in zip(points.index, points.energies, strict=True):
        checkpoint()
        found.append(part(row).subspace(energy, backward_stable=True))
    first, second, error = (np.array(field) for field in zip(*found, strict=True))
    sound = (points.selfenergy(mirrored).status != INACCURATE) & (error < NO_DIGIT**2)
    error = np.where(sound, BACKWARD, error)
    if not mirrored:
        return End(first, product(points.w, second), error, error * points.hopping)
    first, second = first[:, points.mirror_order], second[:, points.mirror_order]
    w = product(points.v, second) + product(points.a, first)
    return End(first, w, error, error * points.scale)
