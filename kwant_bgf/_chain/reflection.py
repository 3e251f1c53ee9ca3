"""Check, and refine, the reflection matrix R of a half space: beta = R alpha.

Adding a cell to a half space changes nothing, so R = r + t' R F with F = (1 - r' R)^-1 t. An error
D of R leaves the residual D - L D F, with L = t' (1 - R r')^-1. So D = sum(L^k residual F^k), and
doubling adds up 2^j terms in j steps. On the real axis the terms oscillate without decaying: once
there are 1 / separation of them, the partial sum has the size of D, and its mean tends to D.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._common.linear import solve
from .cell import Scatterer


@functools.lru_cache(maxsize=8)
def _unit_noise(size: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random((size, size)))


class Reflection:
    """A candidate for R, whose cell is known to within `noise` in each entry.

    If the cell is `symmetric`, as a real lead's is, then L is the transpose of F.
    """

    def __init__(
        self, cell: Scatterer, matrix: np.ndarray, separation: float, noise: float, symmetric: bool
    ) -> None:
        self.cell, self.matrix, self.symmetric = cell, matrix, symmetric
        self.separation, self.noise, rank = separation, noise, len(matrix)
        sources = np.hstack([cell.t, _unit_noise(rank)[:, :2] if symmetric else cell.r_back])
        both = solve(np.eye(rank) - cell.r_back @ matrix, sources)
        self.forward, self.beyond = both[:, :rank], matrix @ both[:, :rank]
        # Beside a flat band this is large, and R cannot tell the retarded side from the other.
        self.resonant = not abs(both[:, rank:]).max() < 1e5
        self.backward = self.forward.T
        if not symmetric:
            self.backward = cell.t_back + cell.t_back @ (matrix @ both[:, rank:])
        self.residual = cell.r + cell.t_back @ self.beyond - matrix

    def _powers(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield L and F to the powers 1, 2, 4, ..."""
        left, right = self.backward, self.forward
        while True:
            yield left, right
            right = right @ right
            left = right.T if self.symmetric else left @ left

    @property
    def backward_stable(self) -> bool:
        """Whether R solves a cell that differs from the true one by little more than rounding."""
        return bool(np.linalg.norm(self.residual) <= 8 * self.noise * len(self.matrix))

    def _partial_sum(self, steps: int) -> np.ndarray:
        """The sum of 2^steps terms. They are damped a little, so that they cannot cancel."""
        total = self.residual + self.noise * _unit_noise(len(self.matrix))
        for step, (left, right) in zip(range(steps), self._powers(), strict=False):
            total = total + 0.5 ** (2.0 ** (step - steps)) * (left @ total @ right)
        return total

    def errors(self) -> Iterator[np.ndarray]:
        """Yield matrices of the size of R's error: a cheap, pessimistic one, then a sharp one."""
        steps = math.ceil(math.log2(2 / self.separation))
        if steps > 3:
            yield self._partial_sum(2) * (1 / self.separation)
        yield 4 * self._partial_sum(max(steps, 2))

    def refined(self) -> "Reflection":
        """Take a Newton step."""
        total, mean = self.residual, np.zeros_like(self.residual)
        steps = math.ceil(math.log2(1e4 / self.separation))
        for left, right in itertools.islice(self._powers(), steps):
            mean = 0.5 * (mean + total + left @ mean @ right)
            total = total + left @ total @ right
        return Reflection(
            self.cell, self.matrix + mean, self.separation, self.noise, self.symmetric
        )
