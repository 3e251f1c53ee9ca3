"""The inertia of a Hermitian matrix, dense or sparse, and its eigenvalues near zero."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .._common.caches import KEPT
from .._common.matrices import Matrix, dagger, generic, largest
from .._common.tolerances import LARGE, SHARP, TINY, UNRESOLVED, ZERO

#: One more solve at a level this near shrinks the parts of far levels to below rounding.
_NEAR_NULL = 1e-9

Solve = Callable[[NDArray], NDArray]


def inertia(matrix: Matrix, noise: NDArray, scale: float) -> int | None:
    """Return the number of negative eigenvalues, or None if errors could change it.

    `noise` is the uncertainty of each row beyond rounding, and `scale` the size of an ordinary
    entry.
    """
    weights = _balance(matrix, scale)  # A congruence keeps the inertia.
    noise = noise * weights**2 + ZERO * scale
    if sp.issparse(matrix):
        return _sparse_inertia(_scaled(matrix, weights, weights), noise)
    balanced = weights[:, None] * matrix * weights
    if not (np.isfinite(balanced).all() and np.isfinite(noise).all()):
        return None
    values = np.linalg.eigvalsh(balanced + np.multiply.outer([1, -1], np.diag(noise)))
    counts = (values < 0).sum(axis=1).tolist()
    return counts[0] if counts[0] == counts[1] else None


class _Unpivoted:
    """``L D L^H`` in a symmetric order of low fill. It raises `RuntimeError` at a zero pivot."""

    def __init__(self, matrix: Matrix) -> None:
        matrix = sp.csc_matrix(matrix)
        self._order: Any = slice(None)
        # Finding the order takes a third of the time, and it serves each matrix of this pattern.
        key = "order", matrix.indptr.tobytes(), matrix.indices.tobytes()
        known: list[NDArray] = KEPT(key, 8 * (matrix.nnz + 2 * matrix.shape[0]), list)
        if known:
            self._order = known[0]
            matrix = matrix[self._order][:, self._order]
        self._factors = splu(
            matrix,
            "NATURAL" if known else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            panel_size=4,  # On lattices this is a tenth quicker than SuperLU's own choice.
            options={"SymmetricMode": True},
        )
        if not np.array_equal(self._factors.perm_r, self._factors.perm_c):
            raise RuntimeError("A pivot lies off the diagonal.")
        if not known:
            known.append(np.argsort(self._factors.perm_c))

    def solve(self, columns: NDArray) -> NDArray:
        solution = np.empty(columns.shape, columns.dtype)
        solution[self._order] = self._factors.solve(columns[self._order])
        return solution

    def negative_pivots(self) -> int:
        return int((self._factors.U.diagonal().real < 0).sum())


def _sparse_inertia(matrix: Matrix, noise: NDArray) -> int | None:
    """Read the inertia off ``L D L^H``, if that proves to be the inertia of `matrix` +- `noise`."""
    try:  # The noise also keeps a pivot from vanishing at a round energy.
        factors = _Unpivoted(matrix + sp.diags(noise / 4))
    except RuntimeError:
        return None
    # Without pivoting the factors may be poor. If iterative refinement with them contracts, no
    # matrix between their product and the true one is singular, so the two have the same inertia.
    errors = _generic_like(matrix, 2).copy()
    for _ in range(3):
        errors /= np.linalg.norm(errors, axis=0) + TINY
        errors -= factors.solve(matrix @ errors + noise[:, None] * errors * [1, -1])
    # By the third step the slowest error dominates. It must shrink clearly, as this is one sample.
    if not np.linalg.norm(errors, axis=0).max() < 0.1:
        return None
    return factors.negative_pivots()


def _generic_like(matrix: Matrix, count: int) -> NDArray:
    """Generic columns for a matrix. They are real if it is, which halves the time of each step."""
    columns = generic(matrix.shape[0], count)
    return columns if np.iscomplexobj(matrix) else columns.real


def nearest_eigenpairs(
    matrix: Matrix, metric: Matrix, count: int, scale: float
) -> tuple[NDArray, NDArray]:
    """Estimate the `count` eigenpairs of ``matrix x = value metric x`` that are nearest to zero.

    This is block inverse iteration, which unlike Lanczos' method loses no degenerate copy. Values
    far closer to zero than the rest come out exact. Those far beyond `scale` are left out unless
    one is the smallest, and so are all that have not converged: the result may be empty. The values
    ascend, and the vectors are columns, orthonormal in the metric.
    """
    if count >= matrix.shape[0] and not sp.issparse(matrix) and abs(matrix).max() <= LARGE * scale:
        values, vectors, failed = lapack.zhegv(
            matrix, metric
        )  # All are wanted, and none is a wall's.
        if failed:
            raise np.linalg.LinAlgError("The metric is not positive.")
        return values, vectors
    # The shift keeps the factorisation regular on top of a level. It moves no eigenvector, and the
    # values come from the unshifted matrix.
    is_real = np.isrealobj(matrix) and np.isrealobj(metric)
    shifted = matrix - (1 if is_real else 1j) * UNRESOLVED * scale * metric
    solve = _factorized(shifted, scale)
    vectors = _generic_like(shifted, min(count, matrix.shape[0]))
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
    residuals, terms, sizes = _residuals(matrix, metric, values, vectors, scale)
    is_converged = residuals <= (np.abs(values) + SHARP * scale) * sizes + 2 * SHARP * terms
    return values[is_converged], vectors[:, is_converged] + 0j


def eigenpairs_within(
    matrix: Matrix, metric: Matrix, basis: NDArray, scale: float
) -> tuple[NDArray, NDArray] | None:
    """The same within the span of a `basis`, if that holds the null vectors to rounding."""
    values, vectors = _projected(matrix, metric, basis)
    tiny = np.abs(values) < _NEAR_NULL * scale
    residuals, terms, _ = _residuals(matrix, metric, values[tiny], vectors[:, tiny], scale)
    # If all are tiny, the basis may have been too small for a degenerate level.
    is_exact = 0 < tiny.sum() < len(values) and (residuals <= ZERO * terms).all()
    return (values, vectors) if is_exact else None


def _residuals(
    matrix: Matrix, metric: Matrix, values: NDArray, vectors: NDArray, scale: float
) -> tuple[NDArray, NDArray, NDArray]:
    """The norms of each eigenpair's residual, of the terms in that, and of ``metric @ vector``."""
    weighted = metric @ vectors
    parts = np.array([matrix @ vectors - weighted * values, abs(matrix) @ np.abs(vectors)])
    residuals, terms = np.linalg.norm(_balance(matrix, scale)[:, None] ** 2 * parts, axis=1)
    return residuals, terms, np.linalg.norm(weighted, axis=0)


def orthonormal(columns: NDArray) -> NDArray:
    """The Q of a thin QR. On small problems SciPy's own wrapper takes longer than LAPACK."""
    factor, form = lapack.get_lapack_funcs(("geqrf", "orgqr"), [columns])
    return form(*factor(columns)[:2])[0]


def _projected(matrix: Matrix, metric: Matrix, basis: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenpairs within the span of `basis`."""
    values, mixing = la.eigh(dagger(basis) @ (matrix @ basis), dagger(basis) @ (metric @ basis))
    return values, basis @ mixing


def _scaled(matrix: Matrix, rows: NDArray, columns: NDArray) -> Matrix:
    """A sparse matrix with its rows and its columns multiplied by these weights."""
    matrix = sp.csc_matrix(matrix, copy=True)
    matrix.data *= rows[matrix.indices] * columns.repeat(np.diff(matrix.indptr))
    return matrix


def _balance(matrix: Matrix, scale: float) -> NDArray:
    """Return weights for rows and columns that stop a hard wall from drowning the other entries."""
    return np.maximum(1, np.abs(matrix.diagonal()) / scale) ** -0.5


def _factorized(matrix: Matrix, scale: float) -> Solve:
    """Return a function that solves ``matrix x = b`` for the columns of a 2D array `b`.

    An exactly singular sparse matrix raises `RuntimeError`.
    """
    # Unscaled, a hard wall's row could be the pivot of a neighbour, and spread its rounding.
    rows = _balance(matrix, scale) ** 2
    if sp.issparse(matrix):
        solve = _sparse_solver(_scaled(matrix, rows, np.ones(len(rows))), scale)
    else:
        solve = partial(la.lu_solve, la.lu_factor(rows[:, None] * matrix), check_finite=False)
    return lambda columns: solve(rows[:, None] * columns)


def _sparse_solver(matrix: Matrix, scale: float) -> Solve:
    """With no pivoting the factors are half as large. Near an end of the spectrum they will do."""
    with contextlib.suppress(RuntimeError):
        factors, source = _Unpivoted(matrix), _generic_like(matrix, 1)
        trial = factors.solve(source)
        if largest(matrix @ trial - source) < SHARP * scale * largest(trial):
            return factors.solve
    return splu(matrix).solve
