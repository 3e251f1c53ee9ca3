"""The eigenvalue problem of a region whose leads are gapped.

With the notation of `closure`, the levels are the energies at which the Hermitian matrix ::

    T(E) = [[H - E S + P B P^H,  -P source       ],
            [-source^H P^H,      source^H first  ]]

is singular; `P` places each lead's joint in the region. Up to a congruence `T` has no poles and
decreases with `E`. So its number of negative eigenvalues, its *inertia*, rises by one at each level
and changes nowhere else, and ``-dT/dE`` is the norm of a state over the region and the leads.

`T` is dense if it is small, and else sparse. The functions below `GappedProblem` take both.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .._common.caches import Memo
from .._common.matrices import Matrix, dagger, generic
from .._common.tolerances import DEGENERATE, EPS, LARGE, SHARP, UNRESOLVED, ZERO
from .closure import Closure, Frame

#: One more solve at a level this near shrinks the parts of far levels to below rounding.
_NEAR_NULL = 1e-9
#: Up to this size, dense matrices are quicker than sparse ones.
DENSE = 160
_PLAIN = 1500  # Up to this size, a region without leads is diagonalised in about a second.


class Joint(NamedTuple):
    """A gapped sector of a lead, and where it meets the region."""

    closure: Closure
    orbitals: NDArray  #: the region's orbitals that belong to the joint
    place: NDArray  #: the sector's basis on these orbitals


class Linearised(NamedTuple):
    """The levels near an energy, to first order in their distance from it."""

    energy: float
    steps: NDArray  #: the distances, in ascending order
    vectors: NDArray  #: as columns: the region's orbitals, then the coefficients of each joint
    errors: NDArray  #: how far errors in the matrix can move each level
    frames: list[Frame]


class GappedProblem:
    """A sparse Hermitian region, maybe empty, with gapped leads. `scale` is an ordinary entry."""

    def __init__(
        self, hamiltonian: Matrix, overlap: Matrix, joints: list[Joint], scale: float
    ) -> None:
        self.joints, self.scale = joints, scale
        gaps = np.array([(-np.inf, np.inf), *(joint.closure.gap for joint in joints)])
        #: The edges of the gap that all the joints share.
        self.gap = float(gaps[:, 0].max()), float(gaps[:, 1].min())
        # The search counts where a failed run of Newton's method began, a few energies ago.
        self._recent = Memo(4)
        self._blurred: set[float] = set()  # The energies at which doubling left a count in doubt.
        self.inner = hamiltonian.shape[0]
        ends = np.cumsum([self.inner, *(joint.closure.size for joint in joints)])
        #: The unknowns of each joint.
        self.slices = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.size = int(ends[-1])
        self._hamiltonian, self._overlap = self._padded(hamiltonian), self._padded(overlap)

    def count(self, energy: float) -> int | None:
        """Return the number of levels below `energy`, up to a constant; None if it is in doubt."""
        count = self._count(energy, self._frames(energy))
        # Beside a flat band doubling blurs the solutions, so ask the lead's solver instead.
        if count is None and any(joint.closure.decay.doubles for joint in self.joints):
            self._blurred.add(energy)
            return self._count(energy, self._frames(energy))
        return count

    def _count(self, energy: float, frames: list[Frame] | None) -> int | None:
        """The inertia of T, given each lead's solutions."""
        if frames is None:
            return None
        matrix = self._matrix(energy, frames)
        return inertia(matrix, self._noise(frames), max(self.scale, abs(energy)))

    def linearise(self, energy: float, count: int) -> Linearised | None:
        """Return Newton's steps from `energy` to about `count` levels near it; None on failure."""
        frames = self._frames(energy)
        if frames is None:
            return None
        matrix = self._matrix(energy, frames)
        scale = max(self.scale, abs(energy))
        try:
            steps, vectors = nearest_eigenpairs(matrix, self._metric(frames), count, scale)
        except (np.linalg.LinAlgError, RuntimeError):  # Rounding has made a slow solution grow.
            return None
        sizes = np.abs(vectors)
        rounding = EPS * (sizes * (abs(matrix) @ sizes)).sum(axis=0)
        errors = rounding + self._noise(frames) @ sizes**2
        return Linearised(energy, steps, vectors, errors, frames)

    def undamped(
        self, energy: float, frames: list[Frame], vectors: NDArray, exits: Matrix
    ) -> NDArray:
        """The states near some null `vectors` of T that stay sharp if the `exits` X absorb.

        A state with X psi = 0 is a null vector of T - i X^H X too, and any other level moves off
        the real axis. So one step of inverse iteration rids it of its neighbours.
        """
        scale, metric = max(self.scale, abs(energy)), sp.csc_array(self._metric(frames))
        damping = self.scale * exits.conj().T @ exits + EPS * scale * metric
        matrix = sp.csc_matrix(sp.csc_array(self._matrix(energy, frames)) - 1j * damping)
        waves = DEGENERATE * scale * splu(matrix).solve(metric @ vectors.astype(complex))
        # Those that have grown are nearer to the energy than DEGENERATE.
        norms, mixing = np.linalg.eigh(dagger(waves) @ (metric @ waves))
        return waves @ mixing[:, norms > 1] / np.sqrt(norms[norms > 1])

    def is_plain(self) -> bool:
        """Tell whether this is a linear problem that `diagonalise` solves quickly and well."""
        if self.joints or self.size > _PLAIN:
            return False
        return bool(abs(self._hamiltonian).max() <= LARGE * self.scale)

    def diagonalise(self, start: int, stop: int) -> tuple[NDArray, NDArray]:
        """Return the levels ``start ... stop - 1`` and their vectors, if `is_plain`."""
        pair = self._hamiltonian, self._overlap
        dense = (matrix.toarray() if sp.issparse(matrix) else matrix for matrix in pair)
        return la.eigh(*dense, subset_by_index=(start, stop - 1))

    def _frames(self, energy: float) -> list[Frame] | None:
        """Return each lead's solutions, or None if the solver cannot tell which of them decay."""
        doubling = energy not in self._blurred
        frames = (joint.closure.frame(energy, doubling) for joint in self.joints)
        try:
            return self._recent(doubling, energy, lambda: list(frames))
        except ValueError:
            return None

    def _matrix(self, energy: float, frames: list[Frame]) -> Matrix:
        """T(E)."""
        parts = [(frame.mirror, -frame.source, frame.form) for frame in frames]
        return self._bordered(self._hamiltonian - energy * self._overlap, parts)

    def _metric(self, frames: list[Frame]) -> Matrix:
        """The norm of a state over the region and the leads, which on null vectors of T is -dT/dE.

        Each joint's `share` of the overlap moves from the region's block to the lead's.
        """
        parts = []
        for (closure, _, _), frame in zip(self.joints, frames, strict=True):
            tail = closure.norm(frame) + dagger(frame.first) @ closure.share @ frame.first
            parts.append((-closure.share, np.zeros_like(frame.first), tail))
        return self._bordered(self._overlap, parts)

    def _noise(self, frames: list[Frame]) -> NDArray:
        """The uncertainty of each row of T. Only the leads' rows have one beyond rounding."""
        noise = np.zeros(self.size)
        for unknowns, frame in zip(self.slices, frames, strict=True):
            noise[unknowns] = frame.noise
        return noise

    def _padded(self, matrix: Matrix) -> Matrix:
        """A matrix on the region, with zeros for the leads' unknowns."""
        entries = sp.coo_array(matrix)
        padded = sp.csc_array(
            (entries.data, (entries.row, entries.col)), (self.size, self.size), complex
        )
        return padded.toarray() if self.size <= DENSE else padded

    def _bordered(self, base: Matrix, parts: list[tuple[NDArray, NDArray, NDArray]]) -> Matrix:
        """Add each joint's corner, border and own block to `base`."""
        if not self.inner and len(parts) == 1 and self.size <= DENSE:
            return parts[0][2]
        blocks = []
        corners: dict[bytes, tuple[NDArray, NDArray]] = {}
        for (_, orbitals, place), unknowns, (corner, border, block) in zip(
            self.joints, self.slices, parts, strict=True
        ):
            extra = np.arange(unknowns.start, unknowns.stop)
            border = place @ border
            blocks += [(orbitals, extra, border), (extra, orbitals, dagger(border))]
            blocks.append((extra, extra, block))
            # The many sectors of a wide lead share one dense corner.
            earlier = corners.get(orbitals.tobytes(), (orbitals, 0))[1]
            corners[orbitals.tobytes()] = orbitals, earlier + place @ corner @ dagger(place)
        blocks += [(orbitals, orbitals, corner) for orbitals, corner in corners.values()]
        return _add_blocks(base, blocks)


def inertia(matrix: Matrix, noise: NDArray, scale: float) -> int | None:
    """Return the number of negative eigenvalues, or None if errors could change it.

    `noise` is the uncertainty of each row beyond rounding, and `scale` the size of an ordinary
    entry.
    """
    weights = _balance(matrix, scale)  # A congruence keeps the inertia.
    noise = noise * weights**2 + ZERO * scale
    if sp.issparse(matrix):
        balanced = sp.diags(weights) @ matrix @ sp.diags(weights)
        counts = [_sparse_inertia(balanced + sp.diags(sign * noise)) for sign in (1, -1)]
    else:
        balanced = weights[:, None] * matrix * weights
        if not (np.isfinite(balanced).all() and np.isfinite(noise).all()):
            return None
        values = np.linalg.eigvalsh(balanced + np.multiply.outer([1, -1], np.diag(noise)))
        counts = (values < 0).sum(axis=1).tolist()
    return counts[0] if counts[0] == counts[1] else None


def _sparse_inertia(matrix: Matrix) -> int | None:
    """Read the inertia off ``L D L^H``, if that factorisation proves accurate enough."""
    try:
        # With pivots on the diagonal, in a symmetric order of low fill.
        options = {"SymmetricMode": True}
        factors = splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        return None
    if not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    # Without pivoting the factors may be poor. If iterative refinement with them contracts, no
    # matrix between their product and the true one is singular, so the two have the same inertia.
    error = generic(matrix.shape[0], 1).copy()
    for _ in range(3):
        error /= np.linalg.norm(error) or 1.0
        error -= factors.solve(matrix @ error)
    # By the third step the slowest error dominates. It must shrink clearly, as this is one sample.
    if not np.linalg.norm(error) < 0.1:
        return None
    return int((factors.U.diagonal().real < 0).sum())


def nearest_eigenpairs(
    matrix: Matrix, metric: Matrix, count: int, scale: float
) -> tuple[NDArray, NDArray]:
    """Estimate the `count` eigenpairs of ``matrix x = value metric x`` that are nearest to zero.

    This is block inverse iteration, which unlike Lanczos' method loses no degenerate copy. Values
    far closer to zero than the rest come out exact. Those far beyond `scale` are left out unless
    one is the smallest, and so are all that have not converged: the result may be empty. The values
    ascend, and the vectors are columns, orthonormal in the metric.
    """
    # The imaginary shift keeps the factorisation regular on top of a level. It moves no
    # eigenvector, and the values come from the unshifted matrix.
    solve = _factorized(matrix - 1j * UNRESOLVED * scale * metric, scale)
    vectors = generic(matrix.shape[0], min(count, matrix.shape[0]))
    for _ in range(2):
        for _ in range(2):
            vectors = orthonormal(solve(metric @ vectors))
        values, vectors = _projected(matrix, metric, vectors)
        # A larger value is no level's, but a hard wall's, whose rounding would spoil the others.
        close = np.abs(values) <= max(1e3 * scale, np.abs(values).min())
        values = values[close]
        vectors = vectors[:, close]
    tiny = np.abs(values) < _NEAR_NULL * scale
    # The projection has mixed a little of the noisy far vectors into these. One solve removes that.
    if tiny.any():
        purer = orthonormal(solve(metric @ vectors[:, tiny]))
        values[tiny], vectors[:, tiny] = _projected(matrix, metric, purer)
    # A vector that still mixes eigenvalues of both signs can have any value, zero included.
    weighted = metric @ vectors
    parts = np.array([matrix @ vectors - weighted * values, abs(matrix) @ np.abs(vectors)])
    residuals, terms = np.linalg.norm(_balance(matrix, scale)[:, None] ** 2 * parts, axis=1)
    sizes = np.linalg.norm(weighted, axis=0)
    is_converged = residuals <= (np.abs(values) + SHARP * scale) * sizes + 2 * SHARP * terms
    return values[is_converged], vectors[:, is_converged]


def orthonormal(columns: NDArray) -> NDArray:
    """The Q of a thin QR. On small problems SciPy's own wrapper takes longer than LAPACK."""
    return lapack.zungqr(*lapack.zgeqrf(columns)[:2])[0]


def _projected(matrix: Matrix, metric: Matrix, basis: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenpairs within the span of `basis`."""
    values, mixing = la.eigh(dagger(basis) @ (matrix @ basis), dagger(basis) @ (metric @ basis))
    return values, basis @ mixing


def _balance(matrix: Matrix, scale: float) -> NDArray:
    """Return weights for rows and columns that stop a hard wall from drowning the other entries."""
    return np.maximum(1, np.abs(matrix.diagonal()) / scale) ** -0.5


def _add_blocks(base: Matrix, blocks: list[tuple[NDArray, NDArray, NDArray]]) -> Matrix:
    """Return a dense or sparse matrix plus dense blocks, given as (rows, columns, values)."""
    if not blocks:
        return base
    rows = np.concatenate([np.repeat(i, len(j)) for i, j, _ in blocks])
    columns = np.concatenate([np.tile(j, len(i)) for i, j, _ in blocks])
    values = np.concatenate([block.ravel() for _, _, block in blocks])
    if sp.issparse(base):
        return base + sp.csc_array((values, (rows, columns)), base.shape)
    total = base.copy()
    np.add.at(total, (rows, columns), values)
    return total


def _factorized(matrix: Matrix, scale: float) -> Callable[[NDArray], NDArray]:
    """Return a function that solves ``matrix x = b`` for the columns of a 2D array `b`.

    An exactly singular sparse matrix raises `RuntimeError`.
    """
    # Unscaled, a hard wall's row could be the pivot of a neighbour, and spread its rounding.
    rows = _balance(matrix, scale) ** 2
    if sp.issparse(matrix):
        solve: Callable[[NDArray], NDArray] = splu(sp.csc_matrix(sp.diags(rows) @ matrix)).solve
    else:
        solve = partial(la.lu_solve, la.lu_factor(rows[:, None] * matrix), check_finite=False)
    return lambda columns: solve(rows[:, None] * columns)
