"""The one solver of a device: multifrontal elimination of ``E - H`` down to its contacts.

The graph is analysed once, into a tree of small dense fronts (`dissection`). Uncoupled sectors
fall apart there by themselves. The compiled `kernel` then goes through the tree for each point, or
for several points at once in the lanes of a vector. It pivots, so it is backward stable.

The leads enter as `Piece` s in the last front. A piece may bring unknowns of its own, and rows and
columns that are only recorded: with [[A, R], [L, D]] for the whole, those end as ``D - L A^-1 R``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._common.arguments import check_result_size
from .._common.tolerances import LENIENT_PIVOT, ROUNDING
from . import kernel
from .dissection import dissect

REMAINDER, ENTRIES, WAVES, COLUMNS = range(4)
"""What to return for each point.

=========  ========================================================================================
REMAINDER  ``D - L A^-1 R``, flattened.
ENTRIES    The entries of ``A^-1`` that the plan was made for.
WAVES      ``sum_c D[c, c] |(A^-1 R)[i, c]|^2`` for each orbital i, where L is zero.
COLUMNS    The rows of ``-A^-1 R`` that the plan was made for, flattened.
=========  ========================================================================================
"""


_LEAF = 8  # A part of the graph that is this small is one front.
_LANE_FRONT_BYTES = 8 << 20  # Beyond this a front leaves the cache, and BLAS is faster.
_LANE_FACTOR_BYTES = 128 << 20
_TRIANGLES = {REMAINDER: 0, ENTRIES: 2, WAVES: 1, COLUMNS: 1}  # The factors that a task keeps.
_NONE = np.zeros(0, np.intc)


class Tree(NamedTuple):
    """The fronts, each straight after those below it. The last holds the kept orbitals."""

    order: NDArray  #: the orbitals, front by front
    starts: NDArray  #: of each front in `order`, and the end
    children: NDArray  #: how many fronts hand on to each
    boundary: NDArray  #: the later orbitals that each front touches
    boundary_starts: NDArray


class Piece(NamedTuple):
    """A dense term on some orbitals, on `extra` unknowns, and on recorded rows and columns."""

    values: NDArray  #: shape (points, m, m), or (1, m, m) for the same at all
    orbitals: NDArray
    extra: int = 0


class Points(NamedTuple):
    """The entries of H, which are `fixed` and then a row of `varying`, and where to evaluate."""

    fixed: NDArray
    varying: NDArray
    sets: NDArray  #: each point's row of `varying`
    energies: NDArray
    scales: NDArray  #: each point's size of an ordinary term

    def take(self, some: NDArray | slice) -> "Points":
        return Points(self.fixed, self.varying, *(field[some] for field in self[2:]))


class Outcome(NamedTuple):
    """The values at each point, and what the pivots tell of their accuracy."""

    values: NDArray
    resonance: NDArray  #: about the size of the terms times the sum of 1 / |E - level|
    smallest: NDArray  #: the last front's smallest pivot: about 1 / |G| on the kept orbitals
    dwell: NDArray  #: about the size of the terms times the largest squared row of L A^-1


class Plan:
    """How to eliminate a pattern down to the `kept` orbitals, and find the `wanted` entries."""

    def __init__(self, pattern: "Pattern", kept: NDArray, wanted: tuple[NDArray, NDArray]) -> None:
        size = pattern.size
        rows, columns = np.r_[pattern.rows, wanted[0]], np.r_[pattern.columns, wanted[1]]
        graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        graph = graph + graph.T
        starts, neighbours = (np.asarray(each, np.intc) for each in (graph.indptr, graph.indices))
        self._tree = tree = Tree(*dissect(starts, neighbours, kept, _LEAF))
        pivots, self.size = np.diff(tree.starts), size
        fronts = np.empty(size, np.intc)
        fronts[tree.order] = np.arange(len(pivots)).repeat(pivots)
        self._hamiltonian = _listing(fronts, len(pivots), pattern.rows, pattern.columns)
        self._wanted = _listing(fronts, len(pivots), *wanted)
        sizes = (pivots + np.diff(tree.boundary_starts)).astype(float)
        #: The size of the largest front.
        self.widest = int(sizes.max())
        self._factors = int(pivots @ sizes)
        self._products = float(pivots @ (sizes * (sizes - pivots) + pivots**2.0 / 3))
        self._entries = float(sizes @ sizes)
        check_result_size((3, self.widest, self.widest))

    def lanes(self, task: int, real: bool) -> int:
        """How many points are best solved at a time."""
        lanes = kernel.widest.lanes
        size = 8 * lanes * (1 if real and task == REMAINDER else 2)
        fits = size * self.widest**2 <= _LANE_FRONT_BYTES
        return (
            lanes if fits and size * _TRIANGLES[task] * self._factors <= _LANE_FACTOR_BYTES else 1
        )

    def seconds(self, task: int, real: bool) -> float:
        """Roughly the time of a point."""
        single = 3e-11 * self._products + 5e-10 * self._entries
        return single * (1 if real and task == REMAINDER else 2.5 if task == REMAINDER else 6)

    def run(
        self,
        task: int,
        points: Points,
        pieces: Sequence[Piece],
        threshold: float = LENIENT_PIVOT,
        null: float = ROUNDING,
    ) -> Outcome:
        """Solve at least one point. The pieces' recorded rows follow each other in the result.

        A pivot is at least `threshold` times its row and column. If those are all below `null`
        times the point's scale, they belong to a state that couples to nothing.
        """
        extra, placed = sum(piece.extra for piece in pieces), []
        unknown, recorded = self.size, 0
        for values, orbitals, own in pieces:
            count = values.shape[-1] - len(orbitals) - own
            beyond = unknown + np.arange(own), self.size + extra + recorded + np.arange(count)
            places = np.concatenate([orbitals, *beyond]).astype(np.intc)
            placed.append((np.ascontiguousarray(values, complex), places))
            unknown, recorded = unknown + own, recorded + count
        fixed, varying, sets, energies, scales = points
        real = not (energies.imag.any() or fixed.imag.any() or varying.imag.any())
        wanted = len(self._wanted[3])
        width = (recorded**2, wanted, self.size, wanted * recorded)[task]
        values, gauges = np.empty((len(sets), width), complex), np.empty((len(sets), 3))
        lanes = self.lanes(task, real)
        in_lanes = 1 < lanes <= 3 * len(sets) and len(sets) > 1
        # Room for pivots that come late, which costs nothing until it is used.
        factors = int(1.25 * self._factors) * _TRIANGLES[task]
        check_result_size((factors,))
        kernel.widest.run(
            *(task, self._tree, self._hamiltonian, self._wanted, fixed, varying),
            *(placed, extra, recorded, sets.astype(np.intc), np.array(energies, complex)),
            *(np.array(scales, float), threshold, null, factors, self.widest),
            *(real, in_lanes, values, gauges),
        )
        return Outcome(values, *gauges.T)


def _listing(fronts: NDArray, count: int, rows: NDArray, columns: NDArray) -> tuple[NDArray, ...]:
    """Sort entries by the first front that holds them: (starts, rows, columns, their numbers)."""
    first = np.minimum(fronts[rows], fronts[columns])
    order = np.argsort(first.astype(np.min_scalar_type(count)), kind="stable")
    starts = np.concatenate([[0], np.bincount(first, minlength=count).cumsum()])
    return tuple(each.astype(np.intc) for each in (starts, rows[order], columns[order], order))


class Pattern:
    """The places of a Hamiltonian's entries, with the latest plans for it."""

    def __init__(self, size: int, rows: NDArray, columns: NDArray) -> None:
        self.size, self.rows, self.columns = size, rows, columns
        self._plans: list[tuple[list[bytes], Plan]] = []

    def __reduce__(self) -> tuple:
        return Pattern, (self.size, self.rows, self.columns)

    def equals(self, other: "Pattern") -> bool:
        same = np.array_equal(self.rows, other.rows) and np.array_equal(self.columns, other.columns)
        return same and self.size == other.size

    def plan(self, kept: NDArray, wanted: tuple[NDArray, NDArray] = (_NONE, _NONE)) -> Plan:
        """The plan that keeps some orbitals to the last, and finds the entries (rows, columns)."""
        arrays = [np.asarray(each, np.intc) for each in (np.unique(kept), *wanted)]
        key, plans = [each.tobytes() for each in arrays], self._plans
        plan = next((plan for known, plan in plans if known == key), None)
        if plan is None:
            plan = Plan(self, arrays[0], (arrays[1], arrays[2]))
            self._plans = [(key, plan), *plans[:2]]  # Replaced whole, so threads need no lock.
        return plan
