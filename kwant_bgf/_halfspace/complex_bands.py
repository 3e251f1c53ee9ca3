"""The complex band structure: the roots z of the retarded waves ``psi[n] = z^n psi[0]``.

They are the eigenvalues of the *step*, the matrix that moves the retarded solutions on by one small
cell. So the lead's solver has already told them from the advanced ones, at crossings and band edges
too.
"""

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import GENERIC_Z, at_energy, rough_roots, translation
from .._common.matrices import dagger, frobenius, inverse, largest, product, random_phases
from .._common.solution import GOOD, INACCURATE, NAN, Solution
from .._common.threads import blas_for, checkpoint
from .._common.tolerances import (
    EPS,
    ROUNDING,
    SAFETY,
    TOLERANCE,
    UNRESOLVED,
    VISIBLE,
    WRONG,
    ZERO,
)
from .._lead.solver import LeadSolver
from .points import Points


def complex_bands(solver: LeadSolver, energies: NDArray) -> Solution:
    """The mN retarded roots at each point.

    The error that is returned is the step's, relative to the larger of it and one.
    A root that this error moves by more than WRONG is NaN.
    """
    points = Points.grid(solver, energies)
    found = solver.solve(energies, "green")
    with np.errstate(all="ignore"), blas_for(solver.size):
        roots, error, is_left = _from_green(points, found)
        # Where g gives poor roots, as it does beside an end state, take the slower way.
        for i in np.flatnonzero(is_left):
            checkpoint()
            one = solver.part(slice(points.index[i], points.index[i] + 1))
            roots[i], error[i] = _from_subspace(one, points.energies[i])
    # On a band edge, rounding itself moves the roots by more than the tolerance.
    is_good = (error <= WRONG) & np.isfinite(roots).all(axis=1)
    status = np.where(is_good, GOOD, INACCURATE).astype(np.uint8)
    return Solution(roots, error, found.method.ravel(), status).reshaped(*found.status.shape)


def _weights(points: Points) -> NDArray:
    """A weight rho^r for each orbital of the cells -r = -m ... -1, at each point.

    Cell -r enters by hoppings of the range r or more. If those fall off as rho^r, so do the small
    roots. A weighted step keeps such roots clear of its rounding.
    """
    size, ranges = points.orbitals, np.arange(points.reach, 0, -1)
    hoppings = abs(points.v[:, :size]).reshape(-1, size, points.reach, size).max(axis=(1, 3))
    ratios = hoppings[:, :-1] / hoppings.max(axis=1, keepdims=True)
    rho = np.fmax.reduce(ratios ** (1 / (ranges[:-1] - 1)), axis=1, initial=EPS ** (1 / ranges[0]))
    return (rho[:, None] ** ranges).repeat(size, axis=1)


def _from_green(points: Points, found: Solution) -> tuple[NDArray, NDArray, NDArray]:
    """Return the roots, their relative error, and the points at which `_from_subspace` may gain.

    The step leads from the cells -m ... -1 to the cells -m + 1 ... 0.
    """
    green = found.values.reshape(points.v.shape)
    size, weights = points.orbitals, _weights(points)
    # The step shifts the cells along by one. The new cell 0 is the first N rows of F = g V.
    steps = np.broadcast_to(np.eye(points.solver.size, k=size), green.shape).astype(complex)
    steps[:, -size:] = product(green, points.v)[:, :size]
    steps *= weights[:, :, None] / weights[:, None]
    error = (found.error.ravel() + ROUNDING) * largest(green) * largest(points.v)
    sizes = largest(steps)
    noise = UNRESOLVED * sizes
    steps = _on_hopping(points.solver, steps, points.index)
    count = steps.shape[-1]

    # Several roots can amplify the step's error, so they get a margin. The slower way has no
    # weights, so it is no gain unless the step is poorer than their spread.
    least = TOLERANCE / 100 if count > 2 else TOLERANCE
    allowed = np.clip(ROUNDING * weights[:, -1] / weights[:, 0], least, TOLERANCE)
    is_good = error <= allowed * np.maximum(sizes, 1)
    roots = np.zeros(green.shape[:2], complex)
    arguments = steps[is_good], error[is_good], noise[is_good], points.reach
    roots[is_good, :count] = _determined_roots(*arguments)
    error /= np.fmax(sizes, 1)

    # That error is only a bound. The roots of the determinant show what it really is.
    some = np.flatnonzero(~is_good & np.isfinite(error) & (found.status.ravel() == GOOD))
    if count and len(some):
        own = _in_order(_eigenvalues(steps[some], noise[some]))
        solver, index = points.solver, points.index[some]
        overlap = None if solver.overlap is None else solver.overlap[index]
        blocks = at_energy(solver.blocks[index], overlap, points.energies[some])
        every = rough_roots(blocks, 0.83 * GENERIC_Z[0])  # Off the circle, where many roots lie.
        measured = SAFETY * abs(own[:, :, None] - every[:, None]).min(axis=2).max(axis=1)
        # On a band edge no way is better than rounding allows. A zero would pass any such check.
        inherent = np.minimum(found.error.ravel()[some], WRONG / 2)
        is_met = measured <= np.where(inherent > VISIBLE / 2, inherent, allowed[some])
        is_met &= own.all(axis=1)
        roots[some, :count], error[some], is_good[some] = own, measured, is_met
    return roots, error, ~is_good


def _on_hopping(solver: LeadSolver, steps: NDArray, index: NDArray) -> NDArray:
    """The steps without the states on which the farthest hopping vanishes, whose roots are zero.

    Those are the same at every energy, unless there is an overlap.
    """
    _, sizes, rows = np.linalg.svd(solver.blocks[:, 0])
    size, rank = sizes.shape[1], int((sizes > ZERO * sizes[:, :1]).sum(axis=1).max(initial=0))
    if solver.overlap is not None or rank == size:
        return steps
    kept = np.zeros((len(rows), solver.size - size + rank, solver.size), complex)
    kept[:, :rank, :size] = rows[:, :rank]
    kept[:, rank:, size:] = np.eye(solver.size - size)
    return product(product(kept[index], steps), dagger(kept)[index])


def _from_subspace(solver: LeadSolver, energy: complex) -> tuple[NDArray | complex, float]:
    """The roots and their error, from a basis that stays finite where g has a pole."""
    overlap = None if solver.overlap is None else solver.overlap[0]
    try:
        first, second, error = solver.subspace(energy)
        blocks = at_energy(solver.blocks[0], overlap, energy)
        step = translation(blocks, np.vstack([first, second]))[None]
    except ValueError:  # The retarded solutions cannot be told from the others.
        return NAN, np.inf
    size = largest(step)
    if not np.isfinite(size + error).all():
        return NAN, np.inf
    roots = _determined_roots(step, np.array([error]), UNRESOLVED * size, solver.reach)
    return roots[0], error / max(size[0], 1)


def _determined_roots(steps: NDArray, error: NDArray, noise: NDArray, reach: int) -> NDArray:
    """The eigenvalues in order, with NaN for those that the steps' `error` leaves open."""
    roots = _in_order(_eigenvalues(steps, noise))
    # A root is set by z^m, so it moves by up to error / |z|^(m - 1). As a rule it moves far less.
    least = abs(roots).min(axis=1, where=roots != 0, initial=1)
    for i in np.flatnonzero(error > WRONG * least ** (reach - 1)):
        shaken = steps[i] + error[i] / len(steps[i]) * random_phases(*steps[i].shape)
        moved = _eigenvalues(shaken[None], noise[i, None] + error[i])
        roots[i, abs(roots[i, :, None] - moved).min(axis=1) > WRONG] = NAN
    return roots


def _eigenvalues(matrices: NDArray, noise: NDArray) -> NDArray:
    """The eigenvalues of each matrix, with exact zeros for what it annihilates within its `noise`.

    Rounding would scatter an n-fold zero over a circle whose radius is the n-th root of the noise.
    So the null space is projected out, again and again, until what is left is regular.
    """
    values = np.zeros(matrices.shape[:2], complex)
    if not values.size:
        return values
    size = matrices.shape[-1]
    # The inverse mostly shows that there is no null space, and is far quicker than an SVD.
    is_unsure = ~(frobenius(inverse(matrices)) * noise < 1)
    ranks, rows = np.full(len(matrices), size), np.empty_like(matrices)
    _, sizes, rows[is_unsure] = np.linalg.svd(matrices[is_unsure])
    ranks[is_unsure] = (sizes > noise[is_unsure, None]).sum(axis=1)
    for rank in np.unique(ranks):
        some = ranks == rank
        if rank == size:
            values[some] = matrices[some, 0] if size == 1 else np.linalg.eigvals(matrices[some])
        else:
            kept = rows[some, :rank]
            values[some, :rank] = _eigenvalues(kept @ matrices[some] @ dagger(kept), noise[some])
    return values


def _in_order(roots: NDArray) -> NDArray:
    """Sort each row by falling modulus, and by rising phase where the moduli are equal."""
    roots = np.take_along_axis(roots, np.argsort(-np.abs(roots)), axis=1)
    sizes = np.abs(roots)
    ranks = np.cumsum(-np.diff(sizes, prepend=sizes[:, :1]) > TOLERANCE * sizes, axis=1)
    return np.take_along_axis(roots, np.lexsort((np.angle(roots), ranks)), axis=1)
