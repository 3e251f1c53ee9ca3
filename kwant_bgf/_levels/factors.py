"""Linear equations with a large sparse matrix whose pattern is symmetric."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from .._core.blocks import EPS

# Below this size, pivoting costs less than refining.
_LARGE = 5000
_REFINEMENTS = 8
# Pivoted factors cost about as much as refining this many columns once.
_PATIENCE = 100


def unpivoted(matrix: Any) -> Any:
    """Return SuperLU's factors with pivots on the diagonal, in a symmetric order of low fill."""
    options = {"SymmetricMode": True}
    return splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


class SparseSolver:
    """Solves ``matrix x = b`` for the columns of `b`. Raises RuntimeError if exactly singular.

    Inside a band, pivoting makes the factors of a lattice several times as slow. So a large matrix
    is first factorised without it, after adding `shift` to the diagonal so that no pivot vanishes.
    Each solution is refined against the true matrix until its residual is at the level of
    rounding. If that fails, or has cost too much in all, the pivoted factors take over.
    """

    def __init__(self, matrix: Any, shift: complex) -> None:
        self._matrix = sp.csc_matrix(matrix)
        self._sizes = abs(self._matrix)
        self._rough = self._pivoted = None
        self._spent = 0
        if matrix.shape[0] < _LARGE:
            self._pivoted = splu(self._matrix)
        else:
            self._rough = unpivoted(self._matrix + shift * sp.identity(matrix.shape[0]))

    def __call__(self, columns: NDArray) -> NDArray:
        if self._pivoted is None:
            with np.errstate(all="ignore"):
                solution = self._refined(self._rough, columns)
            if solution is not None:
                return solution
            self._pivoted, self._rough = splu(self._matrix), None
        return self._pivoted.solve(columns)

    def _refined(self, factors: Any, columns: NDArray) -> NDArray | None:
        solution = factors.solve(columns)
        allowed = 64 * EPS * (self._sizes @ np.abs(solution)).max(axis=0)
        for _ in range(_REFINEMENTS):
            residual = columns - self._matrix @ solution
            if np.isfinite(allowed).all() and (np.abs(residual).max(axis=0) <= allowed).all():
                return solution
            self._spent += columns.shape[1]
            if self._spent > _PATIENCE:
                break
            solution += factors.solve(residual)
        return None
