"""Inertia and the smallest eigenvalues of Hermitian matrices, dense or sparse."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._common.matrices import dagger
from .._common.sparse import Matrix, balance, factorized, random_vectors, unpivoted
from .._common.tolerances import FAINT, NO_DIGIT, SHARP, UNRESOLVED, ZERO


def inertia(matrix: Matrix, noise: NDArray, scale: float) -> int | None:
    """Return the number of negative eigenvalues, or None if errors could change it.

    `noise` is the uncertainty of each row beyond rounding, and `scale` the size of an ordinary
    entry.
    """
    weights = balance(matrix, scale)  # A congruence keeps the inertia.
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
        factors = unpivoted(matrix)
    except RuntimeError:
        return None
    if not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    # Without pivoting the factors may be poor. If iterative refinement with them contracts, no
    # matrix between their product and the true one is singular, so the two have the same inertia.
    error = random_vectors(matrix.shape[0], 1)
    for _ in range(3):
        error /= np.linalg.norm(error) or 1.0
        error -= factors.solve(matrix @ error)
    if not np.linalg.norm(error) < NO_DIGIT:
        return None
    return int((factors.U.diagonal().real < 0).sum())


def nearest(matrix: Matrix, metric: Matrix, count: int, scale: float) -> tuple[NDArray, NDArray]:
    """Estimate the `count` eigenpairs of ``matrix x = value metric x`` that are nearest to zero.

    This is block inverse iteration, which unlike Lanczos' method loses no degenerate copy. Values
    far closer to zero than the rest come out exact. Values far beyond `scale` are left out. The
    values ascend, and the vectors are columns, orthonormal in the metric.
    """
    # The imaginary shift keeps the factorisation regular on top of a level. It moves no
    # eigenvector, and the values come from the unshifted matrix.
    solve = factorized(matrix - 1j * UNRESOLVED * scale * metric, scale)
    vectors = random_vectors(matrix.shape[0], min(count, matrix.shape[0]))
    for _ in range(2):
        for _ in range(2):
            vectors = orthonormal(solve(metric @ vectors))
        values, vectors = _projected(matrix, metric, vectors)
        close = np.abs(values) <= max(1e3 * scale, np.abs(values).min())
        values, vectors = values[close], vectors[:, close]
    tiny = np.abs(values) < FAINT * scale
    if tiny.any():  # Beside these the other vectors are mostly noise, of which they took a little.
        purer = orthonormal(solve(metric @ vectors[:, tiny]))
        values[tiny], vectors[:, tiny] = _projected(matrix, metric, purer)
    # A vector that still mixes eigenvalues of both signs can have any value, zero included.
    weighted = metric @ vectors
    parts = np.array([matrix @ vectors - weighted * values, abs(matrix) @ np.abs(vectors)])
    residuals, terms = np.linalg.norm(balance(matrix, scale)[:, None] ** 2 * parts, axis=1)
    sizes = np.linalg.norm(weighted, axis=0)
    true = residuals <= (np.abs(values) + SHARP * scale) * sizes + 2 * SHARP * terms
    return values[true], vectors[:, true]


def orthonormal(columns: NDArray) -> NDArray:
    """The Q of a thin QR. On small problems SciPy's own wrapper takes longer than LAPACK."""
    return lapack.zungqr(*lapack.zgeqrf(columns)[:2])[0]


def _projected(matrix: Matrix, metric: Matrix, basis: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenpairs within the span of `basis`."""
    values, mixing = la.eigh(dagger(basis) @ (matrix @ basis), dagger(basis) @ (metric @ basis))
    return values, basis @ mixing
