"""Check, and refine, the reflection matrix R of a half space: beta = R alpha.

Adding a cell to a half space changes nothing, so R = r + t' R F with F = (1 - r' R)^-1 t. An error
D of R leaves the residual D - L D F, with L = t' (1 - R r')^-1. So D = sum(L^k residual F^k), and
doubling adds up 2^j terms in j steps. On the real axis the terms oscillate without decaying: once
there are 1 / separation of them, the partial sum has the size of D, and its mean tends to D.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._common.matrices import inverse, plus_identity, product, random_phases, scaled, solve
from .scattering import Scatterer


class Reflection:
    """A candidate for R, or a stack of them.

    If the cell is `symmetric`, as a real lead's is, then L is the transpose of F.
    """

    def __init__(self, cell: Scatterer, matrix: np.ndarray, symmetric: bool = False) -> None:
        self.cell, self.matrix, self.symmetric = cell, matrix, symmetric
        self.bounces = inverse(plus_identity(-product(cell.r_back, matrix)))
        self.forward = product(self.bounces, cell.t)
        self.beyond = product(matrix, self.forward)
        self.backward = self.forward.swapaxes(-1, -2)
        if not symmetric:
            returned = product(matrix, product(self.bounces, cell.r_back))
            self.backward = cell.t_back + product(cell.t_back, returned)
        self.residual = cell.r + product(cell.t_back, self.beyond) - matrix

    @classmethod
    def of_basis(cls, cell: Scatterer, basis: np.ndarray, symmetric: bool = False) -> Reflection:
        """From columns (alpha, beta) that span the half space's solutions, or R itself."""
        rows, rank = basis.swapaxes(-1, -2), basis.shape[-1]
        if rows.shape[-1] == rank:
            return cls(cell, basis, symmetric)
        return cls(cell, solve(rows[..., :rank], rows[..., rank:]).swapaxes(-1, -2), symmetric)

    @staticmethod
    def steps_for(separation: float) -> int:
        """The steps that `error` needs, if retarded and advanced roots come this close."""
        return max(2, math.ceil(math.log2(2 / separation)))

    def _powers(self, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield L and F to the powers 1, 2, 4, ... 2^(steps - 1)."""
        left, right = self.backward, self.forward
        for step in range(steps):
            if step:
                right = product(right, right)
                left = right.swapaxes(-1, -2) if self.symmetric else product(left, left)
            yield left, right

    def error(self, noise: float | np.ndarray, steps: int) -> np.ndarray:
        """A matrix of the size of D, from 2^steps terms, if the cell is known to within `noise`.

        The terms are damped a little, so that they cannot cancel.
        """
        total = self.residual + scaled(random_phases(*self.matrix.shape[-2:]), noise)
        for step, (left, right) in enumerate(self._powers(steps)):
            total = total + 0.5 ** (2.0 ** (step - steps)) * product(product(left, total), right)
        return total

    def refined(self, steps: int) -> Reflection:
        """Take a Newton step, from 2^steps terms."""
        total, mean = self.residual, np.zeros_like(self.residual)
        for left, right in self._powers(steps):
            mean = 0.5 * (mean + total + product(product(left, mean), right))
            total = total + product(product(left, total), right)
        return Reflection(self.cell, self.matrix + mean, self.symmetric)
