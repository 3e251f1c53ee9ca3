"""A model at given parameters, as its blocks at any momentum along the surface."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Stack = tuple[np.ndarray, np.ndarray | None]


# Matrix elements of the enlarged cell, summed over k, that one stack of blocks may stand for.
_STACK_ELEMENTS = 2**18


class Crystal(NamedTuple):
    """A model at given parameters."""

    stack: Callable[[np.ndarray], Stack]  # From k points (K, d - 1) to blocks and overlap.
    reach: int
    norbs: np.ndarray  # The orbitals of each site; [N] for a model without sites.

    @property
    def size(self) -> int:
        """The number N of orbitals in a cell."""
        return int(self.norbs.sum())

    @property
    def batch(self) -> int:
        """How many k points to hold in memory at once."""
        return max(1, min(2**13, _STACK_ELEMENTS // (self.reach * self.size) ** 2))

    def mirrored(self) -> Crystal:
        """The same crystal with its cells numbered the other way."""

        def stack(k: np.ndarray) -> Stack:
            blocks, overlap = self.stack(k)
            return blocks[:, ::-1], None if overlap is None else overlap[:, ::-1]

        return self._replace(stack=stack)
