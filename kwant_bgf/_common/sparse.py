"""Assemble, scale and factorise matrices, dense or sparse, whose pattern is symmetric."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

#: A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any


def ordinary_size(hamiltonian: Matrix) -> float:
    """Return the size of the matrix elements, disregarding a few hard walls."""
    if not hamiltonian.shape[0]:
        return 0.0
    hoppings = np.abs(sp.triu(hamiltonian, 1).data)
    if hoppings.any():
        return float(hoppings.max())
    return float(np.quantile(np.abs(hamiltonian.diagonal()), 0.5, method="lower"))


def balance(matrix: Matrix, scale: float) -> NDArray:
    """Return weights for rows and columns that stop a hard wall from drowning the other entries."""
    return np.maximum(1, np.abs(matrix.diagonal()) / scale) ** -0.5


def add_blocks(base: Matrix, blocks: list[tuple[NDArray, NDArray, NDArray]]) -> Matrix:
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


def factorized(matrix: Matrix, scale: float) -> Callable[[NDArray], NDArray]:
    """Return a function that solves ``matrix x = b`` for the columns of a 2D array `b`.

    An exactly singular sparse matrix raises `RuntimeError`.
    """
    # Unscaled, a hard wall's row could be the pivot of a neighbour, and spread its rounding.
    rows = balance(matrix, scale) ** 2
    if sp.issparse(matrix):
        solve: Callable[[NDArray], NDArray] = splu(sp.csc_matrix(sp.diags(rows) @ matrix)).solve
    else:
        solve = partial(la.lu_solve, la.lu_factor(rows[:, None] * matrix), check_finite=False)
    return lambda columns: solve(rows[:, None] * columns)


def random_vectors(rows: int, columns: int) -> NDArray:
    """Return generic complex columns, the same ones at each call."""
    return np.random.default_rng(0).normal(size=(rows, 2 * columns)).view(complex)


def unpivoted(matrix: Matrix) -> Any:
    """Return SuperLU's factors with pivots on the diagonal, in a symmetric order of low fill."""
    options = {"SymmetricMode": True}
    return splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
