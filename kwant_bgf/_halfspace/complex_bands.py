"""The complex band structure: the roots z of the retarded waves ``psi[n] = z**n psi[0]``.

They are the eigenvalues of the matrix that moves the retarded solutions on by one cell. So the
lead's solver has already told them from the advanced ones, at crossings and band edges too.
"""

import numpy as np

from .._chain.blocks import at_energy, translation
from .._common.matrices import dagger, largest, product
from .._common.solution import GOOD, INACCURATE, NAN, Solution
from .._common.threads import blas_for, checkpoint
from .._common.tolerances import DEGENERATE, NO_DIGIT, ROUNDING, TOLERANCE, UNRESOLVED
from .._lead.solver import LeadSolver
from .points import Points


class ComplexBands:
    """What a sweep computes for `complex_bands`, in the manner of an `Observable`."""

    density, workspace = False, 8

    def shape(self, reach: int, size: int) -> tuple[int, ...]:
        return (reach * size,)

    def __call__(self, solver: LeadSolver, energies: np.ndarray) -> Solution:
        points, found = Points.grid(solver, energies), solver.solve(energies, "green")
        with np.errstate(all="ignore"), blas_for(solver.size):
            steps, error = _from_green(points, found)
            for i in np.flatnonzero(~(error <= DEGENERATE * np.maximum(largest(steps), 1))):
                checkpoint()
                row = points.index[i]
                steps[i], error[i] = _from_subspace(
                    solver.part(slice(row, row + 1)), points.energies[i]
                )
            # An error above the tolerance is that of a band edge, which rounding moves as much.
            good = error < NO_DIGIT**2 * np.maximum(largest(steps), 1)
            roots = np.full(steps.shape[:2], NAN)
            known = np.isfinite(largest(steps))
            roots[known] = _in_order(_eigenvalues(steps[known], UNRESOLVED * largest(steps[known])))
        status, grid = np.where(good, GOOD, INACCURATE).astype(np.uint8), found.error.shape
        return Solution(
            roots.reshape(*grid, -1), error.reshape(grid), found.method, status.reshape(grid)
        )


def _from_green(points: Points, found: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The step from the cells -m ... -1 to the cells -m + 1 ... 0, and its absolute error."""
    green, size = found.values.reshape(points.v.shape), points.orbitals
    steps = np.broadcast_to(np.eye(points.solver.size, k=size), green.shape).astype(complex)
    steps[:, -size:] = product(green, points.v)[:, :size]
    return steps, (found.error.ravel() + ROUNDING) * largest(green) * largest(points.v)


def _from_subspace(solver: LeadSolver, energy: complex) -> tuple[np.ndarray | complex, float]:
    """The same in a basis that stays finite where an end state makes g infinite."""
    overlap = None if solver.overlap is None else solver.overlap[0]
    try:
        first, second, error = solver.subspace(energy)
        blocks = at_energy(solver.blocks[0], overlap, energy)
        return translation(blocks, np.vstack([first, second])), error
    except ValueError:  # The retarded solutions cannot be told from the others.
        return NAN, np.inf


def _eigenvalues(matrices: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Those of each matrix, with exact zeros for what it annihilates to within its `noise`.

    Rounding would scatter an n-fold zero over a circle whose radius is the n-th root of the noise.
    """
    values = np.zeros(matrices.shape[:2], complex)
    if not values.size:
        return values
    _, sizes, rows = np.linalg.svd(matrices)
    ranks = (sizes > noise[:, None]).sum(axis=1)
    for rank in np.unique(ranks):
        some = ranks == rank
        if rank == matrices.shape[-1]:
            values[some] = np.linalg.eigvals(matrices[some])
        else:
            kept = rows[some, :rank]
            values[some, :rank] = _eigenvalues(kept @ matrices[some] @ dagger(kept), noise[some])
    return values


def _in_order(roots: np.ndarray) -> np.ndarray:
    """By falling modulus, and by rising phase among those that only rounding would tell apart."""
    roots = np.take_along_axis(roots, np.argsort(-np.abs(roots)), axis=1)
    sizes = np.abs(roots)
    ranks = np.cumsum(-np.diff(sizes, prepend=sizes[:, :1]) > TOLERANCE * sizes, axis=1)
    return np.take_along_axis(roots, np.lexsort((np.angle(roots), ranks)), axis=1)
