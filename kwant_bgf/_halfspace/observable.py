"""What a sweep over a crystal computes at each point: a block of G, its density, or the roots.

The density is the paper's Eq. (9) for the retarded function, -Im tr(O G) / pi.

The complex band structure is the roots z of the retarded waves ``psi[n] = z^n psi[0]``. They are
the eigenvalues of the matrix that moves the retarded solutions on by one cell. So the lead's solver
has already told them from the advanced ones, at crossings and band edges too.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import at_energy, translation
from .._common.matrices import dagger, largest, product, random_phases
from .._common.solution import GOOD, INACCURATE, NAN, Solution
from .._common.threads import blas_for, checkpoint
from .._common.tolerances import EPS, ROUNDING, TOLERANCE, UNRESOLVED, WRONG
from .._fla.costs import bulk_is_tried
from .._lead.solver import LeadSolver
from .crystal import Crystal
from .points import GreenBlock, Points
from .singular_points import decide


@dataclass(frozen=True)
class Observable:
    """A function of a `LeadSolver` and some energies. It holds arrays only, and can be sent away.

    ==========  ===================================================================================
    `form`      The value at a point
    ==========  ===================================================================================
    "matrix"    The `block`.
    "diagonal"  The diagonal of (O G + G O) / 2, with G the block and O the `operator`, if any.
    "trace"     The sum of that.
    "nothing"   An empty array, for the block's errors and status alone.
    "roots"     The complex band structure.
    ==========  ===================================================================================
    """

    block: GreenBlock
    form: str = "matrix"
    operator: NDArray | None = None
    is_density: bool = False  # Give -Im / pi of the value.
    tolerance: float = TOLERANCE
    is_probed: bool = False  # Append v^H G v, for a generic v, to the diagonal or the trace.

    def shape(self, crystal: Crystal) -> tuple[int, ...]:
        """The shape of the value at one point."""
        size = crystal.size * (
            crystal.reach if self.block.selfenergy or self.form == "roots" else 1
        )
        if self.is_probed:
            return (2 if self.form == "trace" else size + 1,)
        return {"matrix": (size, size), "trace": (), "nothing": (0,)}.get(self.form, (size,))

    @property
    def matrices(self) -> int:
        """About how many matrices of the enlarged cell a point holds, for cutting a sweep."""
        if self.form == "roots" or self.block.bulk:
            return 6
        return 1 if self._is_plain_trace else 2 if self.block.is_plain else 3

    @property
    def _is_plain_trace(self) -> bool:
        is_trace = self.form == "trace" and self.operator is None and not self.is_probed
        return self.block.is_plain and is_trace

    def __call__(self, solver: LeadSolver, energies: NDArray) -> Solution:
        """The value at every set of the solver and every energy."""
        if self.form == "roots":
            return _complex_bands(solver, energies)
        if self._is_plain_trace:
            found = solver.solve(energies, "trace", self.tolerance)
            values = found.values
        else:
            found = self._blocks(solver, energies)
            values = self._reduce(found.values)
        return found._replace(values=density(values) if self.is_density else values)

    def _blocks(self, solver: LeadSolver, energies: NDArray) -> Solution:
        """The block of G or the self-energy, with the shape (sets, energies, rows, columns)."""
        block = self.block
        if block.bulk and block.cells == (0, 0) and bulk_is_tried(solver.reach):
            # The points that the residues leave are built from the two halves.
            found = solver.solve(energies, "bulk", self.tolerance)
            if (is_left := found.status != GOOD).any():
                points = Points.grid(solver, energies, self.tolerance)
                found.store(is_left, decide(block, points.select(is_left.ravel())))
            return found
        if not block.is_plain:
            found = decide(block, Points.grid(solver, energies, self.tolerance))
            return found.reshaped(len(solver.blocks), len(energies))
        if block.selfenergy:
            return solver.solve(energies, "selfenergy")
        found = solver.solve(energies, "green", self.tolerance)
        return found._replace(values=block.small_block(found.values, solver.blocks.shape[-1]))

    def _reduce(self, green: NDArray) -> NDArray:
        """Bring those matrices into the `form`."""
        if self.form == "matrix":
            return green
        if self.form == "nothing":
            return green[..., 0, :0]
        if self.operator is None:
            diagonal = np.einsum("...ii->...i", green)
        else:
            diagonal = np.einsum("ij,...ji->...i", self.operator / 2, green)
            diagonal += np.einsum("...ij,ji->...i", green, self.operator / 2)
        if self.form == "trace":
            diagonal = diagonal.sum(axis=-1, keepdims=self.is_probed)
        if not self.is_probed:
            return diagonal
        vector = random_phases(green.shape[-1])
        strength = 1 if self.operator is None else abs(self.operator).max()
        probe = green @ vector @ (strength * vector.conj())
        return np.concatenate([diagonal, probe[..., None]], axis=-1)


def density(trace: NDArray) -> NDArray:
    """Return -Im(trace) / pi, the paper's Eq. (9). It is NaN if either part of the trace is."""
    return np.where(np.isnan(trace), np.nan, 0.0 - trace.imag / np.pi)


def _complex_bands(solver: LeadSolver, energies: NDArray) -> Solution:
    """The mN retarded roots at each point.

    They are the eigenvalues of the *step*, the matrix that moves the retarded solutions on by one
    small cell. The error that is returned is the step's, relative to the larger of it and one.
    A root that this error moves by more than WRONG is NaN.
    """
    points = Points.grid(solver, energies)
    found = solver.solve(energies, "green")
    with np.errstate(all="ignore"), blas_for(solver.size):
        weights = _weights(points)
        steps, error = _from_green(points, found, weights)
        # Where g gives a poor step, as it does beside an end state, take the slower way.
        # That has no weights, so it is no gain unless the step is poorer than their spread.
        allowed = np.clip(ROUNDING * weights[:, -1] / weights[:, 0], TOLERANCE / 100, TOLERANCE)
        for i in np.flatnonzero(~(error <= allowed * np.maximum(largest(steps), 1))):
            checkpoint()
            one = solver.part(slice(points.index[i], points.index[i] + 1))
            steps[i], error[i] = _from_subspace(one, points.energies[i])
        roots = np.full(steps.shape[:2], NAN)
        is_finite = np.isfinite(largest(steps) + error)
        roots[is_finite] = _determined_roots(steps[is_finite], error[is_finite], points.reach)
        error /= np.fmax(largest(steps), 1)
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


def _from_green(points: Points, found: Solution, weights: NDArray) -> tuple[NDArray, NDArray]:
    """The step from the cells -m ... -1 to the cells -m + 1 ... 0, and its absolute error."""
    green = found.values.reshape(points.v.shape)
    size = points.orbitals
    # The step shifts the cells along by one. The new cell 0 is the first N rows of F = g V.
    steps = np.broadcast_to(np.eye(points.solver.size, k=size), green.shape).astype(complex)
    steps[:, -size:] = product(green, points.v)[:, :size]
    steps *= weights[:, :, None] / weights[:, None]
    return steps, (found.error.ravel() + ROUNDING) * largest(green) * largest(points.v)


def _from_subspace(solver: LeadSolver, energy: complex) -> tuple[NDArray | complex, float]:
    """The same in a basis that stays finite where an end state makes g infinite."""
    overlap = None if solver.overlap is None else solver.overlap[0]
    try:
        first, second, error = solver.subspace(energy)
        blocks = at_energy(solver.blocks[0], overlap, energy)
        return translation(blocks, np.vstack([first, second])), error
    except ValueError:  # The retarded solutions cannot be told from the others.
        return NAN, np.inf


def _determined_roots(steps: NDArray, error: NDArray, reach: int) -> NDArray:
    """The eigenvalues in order, with NaN for those that the steps' `error` leaves open."""
    noise = UNRESOLVED * largest(steps)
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


def _in_order(roots: NDArray) -> NDArray:
    """Sort each row by falling modulus, and by rising phase where the moduli are equal."""
    roots = np.take_along_axis(roots, np.argsort(-np.abs(roots)), axis=1)
    sizes = np.abs(roots)
    ranks = np.cumsum(-np.diff(sizes, prepend=sizes[:, :1]) > TOLERANCE * sizes, axis=1)
    return np.take_along_axis(roots, np.lexsort((np.angle(roots), ranks)), axis=1)
