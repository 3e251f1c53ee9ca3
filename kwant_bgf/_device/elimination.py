"""The one solver of a device: multifrontal elimination of ``E - H`` down to its contacts.

Eliminating some orbitals changes the matrix only among their neighbours. So the work is done in
small dense matrices, the *fronts*. A front holds some orbitals that are eliminated in it, and the
later ones that they touch. It hands its Schur complement on to the front above it. The graph is
analysed once into a tree of fronts (`dissection.pyx`), and uncoupled parts fall apart there by
themselves. The kernel (`_kernels/elimination.h`) then goes through the tree for each point, or for
several at once in the *lanes* of the processor's vector registers. It pivots, so it is backward
stable.

The leads enter as dense `Block` s in the last front. Beside some orbitals, a block may have a
*border* of further unknowns, and *recorded* rows and columns that are never pivots:

    [[A, R],        A: E - H and the blocks, on the orbitals and the borders;
     [L, D]]        R, L, D: the recorded columns and rows.

Once A is eliminated, D has become the remainder ``D - L A^-1 R``. With the leads' channels as R and
L that is the scattering matrix, and with unit vectors it is a part of G.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .. import _kernels
from .._common.arguments import check_result_size
from .._common.caches import Memo
from .._common.tolerances import ROUNDING
from .dissection import dissect

REMAINDER, ENTRIES, WAVES, COLUMNS = range(4)
"""The *tasks*: what to return for each point. Some columns c of ``x = -A^-1 R`` are the *waves*.

=========  ========================================================================================
REMAINDER  ``D - L A^-1 R``, flattened.
ENTRIES    The entries (i, j) of ``A^-1`` that the plan was made for.
WAVES      ``sum_c weight[c] x[i, c] conj(x[j, c])`` for the same entries.
COLUMNS    The rows i of the waves, flattened.
=========  ========================================================================================
"""


#: The least ratio of a pivot to its row and column: ordinarily, and for a doubtful point.
#: The first lets the lanes agree on most pivots. The second lets a step cost less than a digit.
LENIENT_PIVOT, STRICT_PIVOT = 0.02, 0.25

_LEAF = 8  # A part of the graph that is this small is one front.
_LANE_FRONT_BYTES = 8 << 20  # Beyond this a front leaves the cache, and BLAS is faster.
_LANE_FACTOR_BYTES = 128 << 20  # The most that the triangular factors of all lanes may take.
# How many of the two triangular factors of A a task keeps, for its back substitution.
_TRIANGLES = {REMAINDER: 0, ENTRIES: 2, WAVES: 1, COLUMNS: 1}
_NONE = np.zeros(0, np.intc)


class Tree(NamedTuple):
    """The fronts, each straight after those below it.

    The last one holds the *kept* orbitals: those on which a `Block` may lie.
    """

    order: NDArray  #: the orbitals, front by front
    starts: NDArray  #: of each front in `order`, and the end
    children: NDArray  #: how many fronts hand on to each
    boundary: NDArray  #: the later orbitals that each front touches
    boundary_starts: NDArray  #: of each front in `boundary`, and the end


class Block(NamedTuple):
    """A dense matrix that is added to E - H in the last front.

    Its m rows and columns are the `orbitals`, then `border` further unknowns, and the rest are
    recorded.
    """

    values: NDArray  #: shape (points, m, m), or (1, m, m) for the same at all
    orbitals: NDArray
    border: int = 0


class Matrices(NamedTuple):
    """E - H at some points.

    The entries of H, in the order of its `Pattern`, are `fixed` followed by one row of `varying`.
    """

    fixed: NDArray  #: the entries that all sets share
    varying: NDArray  #: the others, with the shape (sets, entries)
    sets: NDArray  #: each point's row of `varying`
    energies: NDArray
    scales: NDArray  #: each point's size of an ordinary term
    #: `fixed` and `varying` once more, changed by their rounding, if that is more than the scale's
    shaken: tuple[NDArray, NDArray] | None = None

    def take(self, some: NDArray | slice) -> "Matrices":
        """Some of the points."""
        sets, energies, scales = (field[some] for field in self[2:5])
        return self._replace(sets=sets, energies=energies, scales=scales)


class Eliminated(NamedTuple):
    """The values at each point, and what the pivots tell of their accuracy.

    The kernel estimates `resonance` and `dwell` from one generic right-hand side, which stands for
    the rounding errors. Both are pure numbers. Their "size of the terms" is the scale plus |E|.
    For S, a row of L A^-1 is a wave of unit current, so its squared norm is a dwell time.
    """

    values: NDArray  #: shape (points, values of the task)
    resonance: NDArray  #: about the size of the terms times the sum of 1 / |E - level|
    smallest: NDArray  #: the last front's smallest pivot: about 1 / |G| on the kept orbitals
    dwell: NDArray  #: about the size of the terms times the largest squared row of L A^-1
    blur: NDArray  #: the relative change of the values with the `shaken` entries, or zero
    remainder: NDArray  #: shape (points, recorded, recorded), whatever the task


class Plan:
    """How to eliminate a pattern down to the `kept` orbitals, and find the `wanted` entries."""

    def __init__(self, pattern: "Pattern", kept: NDArray, wanted: tuple[NDArray, NDArray]) -> None:
        size = pattern.size
        # A^-1 is found only within fronts, so each wanted entry counts as an edge of the graph.
        rows = np.r_[pattern.rows, wanted[0]]
        columns = np.r_[pattern.columns, wanted[1]]
        graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        graph = graph + graph.T
        starts, neighbours = (np.asarray(each, np.intc) for each in (graph.indptr, graph.indices))
        self._tree = tree = Tree(*dissect(starts, neighbours, kept, _LEAF))
        pivots = np.diff(tree.starts)  # How many orbitals each front eliminates.
        self.size = size
        fronts = np.empty(size, np.intc)  # The front that eliminates each orbital.
        fronts[tree.order] = np.arange(len(pivots)).repeat(pivots)
        self._hamiltonian = _listing(fronts, len(pivots), pattern.rows, pattern.columns)
        self._wanted = _listing(fronts, len(pivots), *wanted)
        sizes = (pivots + np.diff(tree.boundary_starts)).astype(float)
        #: The size of the largest front.
        self.widest = int(sizes.max())
        # The entries of one triangular factor, the multiplications, and the entries of all fronts.
        self._factors = int(pivots @ sizes)
        self._products = float(pivots @ (sizes * (sizes - pivots) + pivots**2.0 / 3))
        self._entries = float(sizes @ sizes)
        check_result_size((3, self.widest, self.widest))  # A front and its two factors.

    def lanes(self, task: int, real: bool) -> int:
        """How many points are best solved at a time. `real` says that E - H is real."""
        lanes = _kernels.widest.lanes
        # The bytes of one entry in all lanes. Only the remainder is ever found in real arithmetic.
        size = 8 * lanes * (1 if real and task == REMAINDER else 2)
        fits = size * self.widest**2 <= _LANE_FRONT_BYTES
        fits &= size * _TRIANGLES[task] * self._factors <= _LANE_FACTOR_BYTES
        return lanes if fits else 1

    def seconds(self, task: int, real: bool) -> float:
        """Roughly the time of a point. Complex numbers and a back substitution each add to it."""
        # The coefficients are rough fits to timings on one core.
        single = 3e-11 * self._products + 5e-10 * self._entries
        return single * (1 if real and task == REMAINDER else 2.5 if task == REMAINDER else 6)

    def run(
        self,
        task: int,
        points: Matrices,
        blocks: Sequence[Block],
        threshold: float = LENIENT_PIVOT,
        null: float = ROUNDING,
        sources: range | None = None,
        weights: NDArray | None = None,
    ) -> Eliminated:
        """Solve at least one point. The blocks' recorded rows follow each other in the result.

        A pivot is at least `threshold` times its row and column. If those are all below `null`
        times the point's scale, they belong to a state that couples to nothing.

        The waves are those of the recorded columns `sources`, or by default of all.
        Their `weights` have the shape (points, waves), and are one by default.
        """
        placed = []
        borders = recorded = 0
        for values, orbitals, border in blocks:
            placed.append((np.ascontiguousarray(values, complex), orbitals, border))
            borders += border
            recorded += values.shape[-1] - len(orbitals) - border

        fixed, varying, sets, energies, scales, shaken = points
        real = not any(np.count_nonzero(x.imag) for x in (energies, varying, fixed))
        wanted = len(self._wanted[3])
        sources = range(recorded) if sources is None else sources
        shape = len(sets), (0, wanted, wanted, wanted * len(sources))[task]
        check_result_size(shape)
        values = np.empty(shape, complex)
        remainder = np.empty((len(sets), recorded, recorded), complex)
        statistics = np.empty((len(sets), 3))
        # The lanes are used if there are points for a third of them.
        in_lanes = len(sets) > 1 and 1 < self.lanes(task, real) <= 3 * len(sets)
        # An orbital that finds no pivot moves up to the next front, and the factors grow.
        # Room for that costs nothing until it is used.
        factors = int(1.25 * self._factors) * _TRIANGLES[task]
        check_result_size((factors,))
        _kernels.widest.eliminate(
            task, self._tree, self._hamiltonian, self._wanted, fixed, varying,
            placed, borders, recorded, sources, weights,
            sets.astype(np.intc), np.array(energies, complex), np.array(scales, float),
            threshold, null, factors, self.widest, real, in_lanes, values, remainder, statistics,
        )  # fmt: skip
        if task == REMAINDER:
            values = remainder.reshape(len(sets), -1)
        blur = np.zeros(len(sets))
        if shaken is not None and values.size:
            other = points._replace(fixed=shaken[0], varying=shaken[1], shaken=None)
            moved = self.run(task, other, blocks, threshold, null, sources, weights).values
            with np.errstate(all="ignore"):
                change = abs(moved - values).max(axis=1)
                blur = np.where(change == 0, 0, np.fmin(change / abs(values).max(axis=1), np.inf))
        return Eliminated._make([values, *statistics.T, blur, remainder])

    def is_near_level(self, found: Eliminated) -> NDArray:
        """The points that may lie on a level of the device, or whose elimination gave NaN.

        `resonance` is a sum over all levels, so the limit grows with the number of orbitals.
        Lenient pivots give an ordinary point up to some 2e3 for each. A pole gives 1 / ROUNDING.
        """
        return ~(found.resonance < 1e7 + 1e4 * self.size)


def _listing(fronts: NDArray, count: int, rows: NDArray, columns: NDArray) -> tuple[NDArray, ...]:
    """Sort the entries of a matrix by the first front that holds them, among `count` fronts.

    Return where each front's entries start, their rows, their columns, and their former numbers.
    """
    first = np.minimum(fronts[rows], fronts[columns])
    order = np.argsort(first.astype(np.min_scalar_type(count)), kind="stable")
    starts = np.concatenate([[0], np.bincount(first, minlength=count).cumsum()])
    return tuple(each.astype(np.intc) for each in (starts, rows[order], columns[order], order))


class Pattern:
    """The places of a Hamiltonian's entries, with the latest plans for it."""

    def __init__(self, size: int, rows: NDArray, columns: NDArray) -> None:
        self.size = size
        self.rows = rows
        self.columns = columns
        self._plans = Memo(3)  # A script often asks for S, the states and G in turn.

    def with_cliques(self, groups: list[NDArray]) -> "Pattern":
        """The pattern that goes on with a dense matrix, row by row, on each group of orbitals."""

        def extended() -> Pattern:
            rows = [self.rows, *(x.repeat(len(x)) for x in groups)]
            columns = [self.columns, *(np.tile(x, len(x)) for x in groups)]
            return Pattern(self.size, *(np.concatenate(x).astype(np.intc) for x in (rows, columns)))

        return self._plans("cliques", [x.tobytes() for x in groups], extended)

    def equals(self, other: "Pattern") -> bool:
        if other is self:
            return True
        same = np.array_equal(self.rows, other.rows) and np.array_equal(self.columns, other.columns)
        return same and self.size == other.size

    def plan(self, kept: NDArray, wanted: tuple[NDArray, NDArray] = (_NONE, _NONE)) -> Plan:
        """The plan that keeps some orbitals to the last, and finds the entries (rows, columns)."""
        kept, rows, columns = (np.asarray(each, np.intc) for each in (kept, *wanted))
        key = kept.tobytes(), rows.tobytes(), columns.tobytes()
        return self._plans("plan", key, lambda: Plan(self, np.unique(kept), (rows, columns)))
