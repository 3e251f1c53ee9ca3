"""A model at given parameters, as its blocks at any momentum along the surface."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Stack = tuple[np.ndarray, np.ndarray | None]


# Matrix elements of the enlarged cell, summed over k, that one stack of blocks may stand for.
_STACK_ELEMENTS = 2**18
# Generic points, as dense in each direction as those with which an average over k begins.
_PROBES = np.pi * (2 * (np.outer(np.arange(1, 129), [2**0.5, 3**0.5]) % 1) - 1)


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

    def dispersive(self, directions: int) -> np.ndarray:
        """The unit vectors, as rows, of those components of k that have any effect at all."""

        def matters(axis: np.ndarray) -> bool:
            for k in _PROBES[:, None, :directions]:
                pairs = zip(self.stack(k), self.stack(k * (1 - axis)), strict=True)
                if any(np.any(one != other) for one, other in pairs):
                    return True
            return False

        axes = np.eye(directions)
        return axes[[matters(axis) for axis in axes]]

    def along(self, axes: np.ndarray) -> Crystal:
        """The same crystal as a function of the components of k along these rows."""
        return self._replace(stack=lambda k: self.stack(k @ axes))

    def mirrored(self) -> Crystal:
        """The same crystal with its cells numbered the other way."""

        def stack(k: np.ndarray) -> Stack:
            blocks, overlap = self.stack(k)
            return blocks[:, ::-1], None if overlap is None else overlap[:, ::-1]

        return self._replace(stack=stack)
