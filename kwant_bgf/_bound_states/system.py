"""All bound states of a region with leads, in a window of energies.

The band edges of the leads' sectors cut the window into intervals. In each, the gapped sectors
are solved exactly. If some sector is open, only the short parts are searched where G may have a
pole (`embedded.py`). The open channels are left out there, and a state is kept only if it does not
reach them.

A null vector of the `GappedProblem` holds psi on the region, and then the coefficients c of each
gapped sector's decaying solutions. Those give the state's `Tail` in that sector, at any depth.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray

from .._chain.blocks import at_energy, hermitian_blocks
from .._common.matrices import Matrix, dagger, ordinary_size
from .._common.report import AccuracyWarning, emit
from .._common.tolerances import (
    AMPLE,
    DEGENERATE,
    FAINT,
    NO_DIGIT,
    SHARP,
    TOLERANCE,
    UNRESOLVED,
    WRONG,
    ZERO,
)
from .._lead.solver import LeadSolver
from .closure import THRESHOLD, Closure, SectorGaps
from .embedded import Trace, suspects
from .problem import GappedProblem, Joint
from .search import Cluster, Mark, mark_near, search

# The search starts this far outside the window, since a level may lie on its very end.
# The number is odd, so that the search does not start on a round level either.
_PADDING = 1.37e-5
# A level this near to a band decays over more than 1e4 cells. So narrow a strip beside the band
# may be left unsearched without a word.
_UNSEARCHED = 1e-9
# A wider strip than this could hold a level that decays within 1e3 cells, so it is an error.
_MOST_UNSEARCHED = 1e-6
# Roots whose moduli differ by less have one decay length, for any lead of under 1e6 cells.
_SAME_DECAY = 1e-6
# The solvers' errors can put a tail of this weight, the square of ten times SHARP, into any state.
_NOISE_WEIGHT = 1e-24


class Tail(NamedTuple):
    """One sector's part of a state: ``readout @ step**j @ start`` on the enlarged cell `first + j`.

    The lead's cell 0 is the first that lies outside the region.
    """

    lead: int
    readout: NDArray  #: from the coefficients c to psi on the lead's enlarged cell
    step: NDArray  #: carries c from one cell to the next
    start: NDArray  #: c on the cell `first`
    weight: float  #: the part of the norm that it holds
    first: int = 0

    def on(self, cells: NDArray) -> NDArray:
        """Return the wave function on distinct cells in ascending order, shape (cells, mN)."""
        values = np.empty((len(cells), len(self.readout)), complex)
        vector = self.start
        for row, distance in enumerate(np.diff(np.maximum(cells, self.first), prepend=self.first)):
            vector = np.linalg.matrix_power(self.step, int(distance)) @ vector
            values[row] = self.readout @ vector * (cells[row] >= self.first)
        return values

    def decay_length(self) -> float:
        """Return the number of enlarged cells in which the amplitude falls by `e`, far out."""
        if self._ends():
            return 0.0
        triangle, basis = la.schur(self.step, output="complex")
        vector = dagger(basis) @ self.start
        # The slowest mode that the state contains sets the length, as -1 / log |z|.
        # So sort the slowest modes to the end of the Schur form, and drop them if it has none.
        while len(triangle) and (slowest := np.abs(triangle.diagonal()).max()) > 0:
            bound = slowest * (1 - _SAME_DECAY)
            triangle, basis, faster = la.schur(
                triangle, output="complex", sort=lambda z, bound=bound: abs(z) < bound
            )
            vector = dagger(basis) @ vector
            if np.linalg.norm(vector[faster:]) > FAINT * np.linalg.norm(self.start):
                return float(-1 / np.log(slowest))
            triangle = triangle[:faster, :faster]
            vector = vector[:faster]
        return 0.0

    def _ends(self) -> bool:
        """Tell whether the state vanishes beyond a few cells.

        The eigenvalues of `step` cannot show that, since rounding scatters a repeated zero.
        """
        vector = self.start
        for _ in range(len(vector)):
            vector = self.step @ (vector / np.linalg.norm(vector))
            if np.linalg.norm(vector) < SHARP:
                return True
        return False


class State(NamedTuple):
    """A bound state, normalised over the region and the leads."""

    energy: float
    inner: NDArray  #: the wave function on the region
    tails: list[Tail]

    def decay_length(self) -> float:
        """Return the longest decay length in any lead, in enlarged cells."""
        return longest_decay(self.tails)


#: A linear map from a state to a vector. Degenerate states are chosen orthogonal under it.
Probe = Callable[[State], NDArray]


class AttachedLead(NamedTuple):
    """A Hermitian lead, and where it meets the region."""

    blocks: NDArray  #: shape (2m+1, N, N)
    overlap: NDArray | None
    method: str
    orbitals: NDArray  #: the region's orbitals that the lead couples to
    rows: NDArray  #: the place of each of them in the lead's enlarged cell


class Levels(NamedTuple):
    """The result of `LevelFinder.levels`."""

    states: list[State]  #: in ascending order of energy
    embedded: NDArray  #: for each state, whether it lies inside a band of a lead


class _Interval(NamedTuple):
    """Energies at which each sector is in one gap, or has none."""

    start: float
    stop: float
    opened: list[tuple[int, SectorGaps]]  #: the sectors in a band, as (lead, sector)
    closed: list[tuple[int, SectorGaps, int]]  #: those in a gap, as (lead, sector, gap)
    #: The open sectors that hold tails in their closed channels. They are not among `opened`.
    mixed: Sequence[tuple[int, SectorGaps, Closure]] = ()


class _Bracket(NamedTuple):
    """An interval that is known to hold levels."""

    interval: _Interval
    problem: GappedProblem
    low: Mark
    high: Mark


class LevelFinder:
    """Finds the bound states of a sparse region, maybe empty, with leads attached.

    The `window` is finite, and includes its ends. `probe` chooses the basis among degenerate
    states. `trace` gives tr G over the region. Without it, the bands are not searched.

    Internally all energies count from ``_shift``, a typical on-site energy.
    """

    def __init__(
        self,
        hamiltonian: Matrix,
        overlap: Matrix | None,
        leads: list[AttachedLead],
        window: tuple[float, float],
        probe: Probe,
        trace: Trace | None,
    ) -> None:
        self._leads, self._probe = leads, probe
        self._trace = trace
        self._overlap = (
            sp.identity(hamiltonian.shape[0], format="csr") if overlap is None else overlap
        )
        self._shift = _offset(hamiltonian, leads)
        self._hamiltonian = hamiltonian - self._shift * self._overlap
        centred = [at_energy(attached.blocks, attached.overlap, self._shift) for attached in leads]
        sizes = [ordinary_size(self._hamiltonian), *(np.abs(blocks).max() for blocks in centred)]
        # A matrix that was a multiple of the identity leaves only rounding, which sets no scale.
        sizes = [size * (size > UNRESOLVED * abs(self._shift)) for size in sizes]
        self._scale = float(max(sizes)) or abs(self._shift) or 1.0
        rounding = ZERO * (self._scale + abs(self._shift))
        self._window = window[0] - self._shift - rounding, window[1] - self._shift + rounding
        padding = _PADDING * self._scale
        self._padded = self._window[0] - padding, self._window[1] + padding
        self._parts: list[tuple[int, SectorGaps]] = []
        known: dict[Any, list[SectorGaps]] = {}  # Equal leads share all that is found of them.
        for lead, (attached, blocks, size) in enumerate(
            zip(leads, centred, sizes[1:], strict=True)
        ):
            key = blocks.shape, blocks.tobytes(), attached.method, id(attached.overlap)
            if key not in known:
                solver = LeadSolver(hermitian_blocks(blocks), attached.overlap, attached.method)
                known[key] = list(SectorGaps.of_lead(solver, size or self._scale, self._padded))
            self._parts += [(lead, sector) for sector in known[key]]
        self._doubts: dict[str, list[tuple[float, float]]] = {}

    def levels(self) -> Levels:
        """Find the bound states, and give one `AccuracyWarning` if rounding has blurred any."""
        if self._hamiltonian.shape[0]:
            found = self._states(self._parts)
        else:  # Nothing joins the sectors, and none can have a level beyond all of its bands.
            found = [state for part in self._parts for state in self._states([part], bare=True)]
        found.sort(key=lambda state: state.energy)
        inside = [any(x.gap_at(state.energy) is None for _, x in self._parts) for state in found]
        keep = [i for i, flag in enumerate(inside) if not flag or self._trace is not None]
        if self._doubts:
            emit(" ".join(self._describe_doubts()), AccuracyWarning)
        shifted = [found[i]._replace(energy=found[i].energy + self._shift) for i in keep]
        return Levels(shifted, np.array(inside, bool)[keep])

    def _states(self, parts: list[tuple[int, SectorGaps]], bare: bool = False) -> list[State]:
        """Return the states of the region with these sectors, interval by interval."""
        intervals = list(self._intervals(parts, bare))
        gaps = [interval for interval in intervals if not interval.opened]
        bands = [interval for interval in intervals if interval.opened]
        bands = self._narrowed(bands, parts[0][1].trace if bare else None) if self._trace else []
        brackets = self._brackets(gaps + bands)
        found = (state for bracket in brackets for state in self._solve(bracket))
        return [state for state in found if self._window[0] <= state.energy <= self._window[1]]

    def _describe_doubts(self) -> list[str]:
        """Describe what could not be certified."""
        messages = []
        for text, intervals in self._doubts.items():
            ends = np.array(intervals) + self._shift
            if len(ends) > 3:
                ends = np.array([[ends.min(), ends.max()]])
            where = ", ".join(f"[{low:.12g}, {high:.12g}]" for low, high in ends)
            messages.append(text.format(where))
        return messages

    def _intervals(self, parts: list[tuple[int, SectorGaps]], bare: bool) -> Iterator[_Interval]:
        """Cut the window at the band edges of these sectors.

        A lead is `bare` if it has no region.
        """
        low, high = self._padded
        edges = {edge for _, sector in parts for gap in sector.gaps for edge in gap}
        for start, stop in pairwise([low, *sorted(e for e in edges if low < e < high), high]):
            if stop < self._window[0] or start > self._window[1]:
                continue
            gaps = [sector.gap_at((start + stop) / 2) for _, sector in parts]
            if bare and not parts[0][1].can_bind_alone(gaps[0]):
                continue
            if None in gaps and stop - start < 2 * THRESHOLD * self._scale:
                continue  # a flat band, or one band edge that two sectors round differently
            pairs = list(zip(parts, gaps, strict=True))
            opened = [part for part, gap in pairs if gap is None]
            yield _Interval(start, stop, opened, [(*p, gap) for p, gap in pairs if gap is not None])

    def _brackets(self, intervals: list[_Interval]) -> Iterator[_Bracket]:
        """Count the levels of each interval, leaving its open sectors out."""
        for interval in intervals:
            start, stop, _, closed, mixed = interval
            closures = [(lead, x, x.closure(gap, len(self._leads))) for lead, x, gap in closed]
            joints = [self._joint(*part) for part in (*closures, *mixed)]
            problem = GappedProblem(self._hamiltonian, self._overlap, joints, self._scale)
            low = self._mark(problem, start, stop) if problem.size else None
            high = self._mark(problem, stop, start) if problem.size else None
            if low is not None and high is not None and low.levels < high.levels:
                yield _Bracket(interval, problem, low, high)

    def _narrowed(self, bands: list[_Interval], own_trace: Trace | None) -> list[_Interval]:
        """The intervals to search inside the bands. A bare sector brings its `own_trace`."""
        margin = 2 * THRESHOLD * self._scale  # Two thresholds that are closer may be the same.
        found: list[_Interval] = []
        scanned = []
        for interval in bands:
            inner = [x.thresholds for _, x in interval.opened if x.has_closed_channels]
            cuts = np.sort(np.concatenate([[interval.start], *inner]))
            cuts = cuts[(interval.start <= cuts) & (cuts < interval.stop - margin)]
            # Several bands have the same threshold, but for rounding.
            cuts = cuts[np.diff(cuts, prepend=-np.inf) > margin]
            cuts = np.r_[cuts, interval.stop]
            low, high = np.clip(np.add(self._window, [-2 * margin, 2 * margin]), cuts[0], cuts[-1])
            if high - low < 4 * margin:  # The window just ends on the band.
                found += self._short(interval, low, high, cuts)
            else:
                scanned.append((interval, cuts))
        pieces = np.reshape([pair for _, cuts in scanned for pair in pairwise(cuts)], (-1, 2))
        whole: Any = self._trace
        for low, high in suspects(own_trace or (lambda x: whole(x + self._shift)), pieces):
            for interval, cuts in scanned:
                if max(low, cuts[0]) < min(high, cuts[-1]):
                    found += self._short(interval, max(low, cuts[0]), min(high, cuts[-1]), cuts)
        return found

    def _short(
        self, interval: _Interval, start: float, stop: float, cuts: NDArray
    ) -> list[_Interval]:
        """A short part of an interval, cut at those `cuts` at which channels open or close."""
        margin = 2 * THRESHOLD * self._scale

        def between(low: float, high: float) -> _Interval:
            gap = cuts[cuts <= low + margin][-1], cuts[cuts >= high - margin][0]
            closures = [
                (lead, x, x.open_closure((low + high) / 2, gap, len(self._leads)))
                for lead, x in interval.opened
                if x.has_closed_channels
            ]
            mixed = [part for part in closures if part[2].size]
            opened = [pair for pair in interval.opened if pair not in [x[:2] for x in mixed]]
            return _Interval(low, high, opened, interval.closed, mixed)

        inside = cuts[(start + margin < cuts) & (cuts < stop - margin)]
        found, *others = (between(*pair) for pair in pairwise([start, *inside, stop]))
        parts = [found]
        # A symmetry often puts a level right on a cut, so each cut must lie within one part.
        for part in others:
            before = parts.pop()
            if _sizes(before.mixed) == _sizes(part.mixed):  # Bands merely cross there.
                parts.append(between(before.start, part.stop))
            else:  # It goes to the side with fewer closed channels.
                below, above = (sum(size for _, size in _sizes(x.mixed)) for x in (before, part))
                cut = part.start + np.copysign(margin / 2, above - below)
                parts += [before._replace(stop=cut), part._replace(start=cut)]
        return parts

    def _solve(self, bracket: _Bracket) -> list[State]:
        """Find the levels of a bracket, and keep the states that leak into no open sector."""
        (_, _, opened, closed, mixed), problem, low, high = bracket
        clusters, failed = search(problem, low, high)
        for start, stop in failed:
            self._doubt("The levels in {} cannot be told apart.", start, stop, 0)
        in_bands = [x for _, x in opened] + [x for _, x, _ in mixed]
        places = [(lead, sector.basis) for lead, sector, _ in (*closed, *mixed)]
        found = []
        for cluster in clusters:
            energy, error = cluster.energies[0], cluster.error
            if in_bands:
                # A level at the energy of a lead's flat band counts as a part of that band.
                if any(sector.is_flat_at(energy) for sector in in_bands):
                    continue
                exits = [self._exit(*part, energy) for part in opened]
                exits += (mismatch(problem, cluster, i) for i in range(len(closed), len(places)))
                # The leak of a true state is its own error.
                limit = max(TOLERANCE, AMPLE * error / max(sector.scale for sector in in_bands))
                cluster = bound_part(problem, cluster, exits, limit)
            size = max(self._scale, abs(energy))
            if len(cluster.energies) and error > TOLERANCE * size:
                text = "Levels are only known to lie in {}."
                self._doubt(text, energy - error, energy + error, WRONG * size)
            found += states(problem, cluster, places, self._probe)
        return found

    def _joint(self, lead: int, sector: SectorGaps, closure: Closure) -> Joint:
        """A sector's boundary condition, placed on the region's orbitals."""
        attached = self._leads[lead]
        return Joint(closure, attached.orbitals, sector.basis[attached.rows])

    def _exit(self, lead: int, sector: SectorGaps, energy: float) -> tuple[NDArray, NDArray]:
        """The region's orbitals, and the hopping from them into an open sector."""
        attached = self._leads[lead]
        return attached.orbitals, sector.entrance(energy)[:, attached.rows]

    def _mark(self, problem: GappedProblem, end: float, other: float) -> Mark | None:
        """Count at one end of an interval, or as near to it as the count is certain."""
        step = np.sign(other - end) * DEGENERATE * self._scale
        mark = mark_near(problem, end, step, abs(other - end) / 2)
        low, high = sorted([end, other if mark is None else mark.energy])
        low = max(low, self._window[0])
        high = min(high, self._window[1])
        if high - low > _UNSEARCHED * self._scale:
            text = "Rounding cannot tell whether a level in {} is apart from the band."
            self._doubt(text, low, high, _MOST_UNSEARCHED * max(self._scale, abs(end)))
        return mark

    def _doubt(self, text: str, low: float, high: float, widest: float) -> None:
        """Note an interval for the one warning, whose `text` has a place for all such intervals.

        One that is wider than `widest` is no matter of lost digits, and so is an error.
        """
        if high - low >= widest:
            where = f"[{low + self._shift:.12g}, {high + self._shift:.12g}]"
            raise ValueError(f"{text.format(where)} Choose a window that leaves this out.")
        self._doubts.setdefault(text, []).append((low, high))


def _sizes(mixed: Sequence[tuple[int, SectorGaps, Closure]]) -> list[tuple[SectorGaps, int]]:
    return [(sector, closure.size) for _, sector, closure in mixed]


def _offset(hamiltonian: Matrix, leads: list[AttachedLead]) -> float:
    """Return a typical on-site energy, which would only cost digits if it were carried along."""
    onsite = hamiltonian.diagonal()
    if leads:
        blocks = leads[0].blocks
        overlap = leads[0].overlap
        onsite = blocks[len(blocks) // 2].diagonal()
        if overlap is not None:
            onsite = onsite / overlap[len(blocks) // 2].diagonal()
    return float(np.median(onsite.real))


def longest_decay(tails: list[Tail]) -> float:
    """Return the longest decay length among the tails that are more than rounding noise."""
    # Beside a hard wall all the tails are faint, and the strongest one is real.
    strongest = max((tail.weight for tail in tails), default=0.0)
    faintest = np.clip(strongest, _NOISE_WEIGHT, FAINT**2)
    return max((tail.decay_length() for tail in tails if tail.weight >= faintest), default=0.0)


def lead_values(tails: list[Tail], lead: int, cells: NDArray, size: int) -> NDArray:
    """Return a state on enlarged cells of one lead, shape ``cells.shape + (size,)``."""
    distinct, where = np.unique(cells, return_inverse=True)
    values = np.zeros((len(distinct), size), complex)
    for tail in tails:
        if tail.lead == lead:
            values += tail.on(distinct)
    return values[where.reshape(cells.shape)]


def as_cell_numbers(cells: object) -> NDArray:
    """Return `cells` as an array of cell numbers."""
    array = np.asarray(cells)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"cells must be an integer or an array of integers, not {cells!r}.")
    numbers = array.astype(np.int64)
    if (wrong := array[numbers < 0]).size:
        raise ValueError(
            f"cells are numbered 0, 1, 2, ... from the boundary, below 2**63; got {wrong[0]}."
        )
    return numbers


def mismatch(problem: GappedProblem, cluster: Cluster, number: int) -> tuple[NDArray, NDArray]:
    """The exit of a joint with an `OpenClosure`: psi there, less that of its decaying solutions."""
    _, orbitals, place = problem.joints[number]
    unknowns = np.r_[orbitals, problem.slices[number]]
    return unknowns, np.hstack([dagger(place), -cluster.frames[number].first])


def bound_part(
    problem: GappedProblem, cluster: Cluster, exits: list[tuple[NDArray, NDArray]], limit: float
) -> Cluster:
    """Keep the combinations of a cluster's states that send nothing into an open channel.

    Each of the `exits` is a pair: some unknowns, and the matrix that makes a leak of them.
    A leak within the `limit` gives a width, its square, below the level's own error.
    """
    picks = sp.identity(problem.size, format="csr")
    leaks = sp.vstack([sp.csr_matrix(hopping) @ picks[unknowns] for unknowns, hopping in exits])
    sizes = np.linalg.svd(leaks @ cluster.vectors, compute_uv=False)
    # Rounding mixes a state with a leaking neighbour, by up to EPS / DEGENERATE.
    # So any leak that is not plainly a resonance's gets a second look.
    if ((limit < sizes) & (sizes < NO_DIGIT)).any():
        energy = cluster.energies.mean()
        vectors = problem.undamped(energy, cluster.frames, cluster.vectors, leaks)
        cluster = cluster._replace(energies=np.full(vectors.shape[1], energy), vectors=vectors)
    leak = leaks @ cluster.vectors
    _, sizes, right = np.linalg.svd(leak)
    mixing = dagger(right[(sizes > limit).sum() :])
    # The combinations that are left must diagonalise the energy again.
    energies, rotation = np.linalg.eigh(dagger(mixing) * cluster.energies @ mixing)
    return cluster._replace(energies=energies, vectors=cluster.vectors @ mixing @ rotation)


def states(
    problem: GappedProblem, cluster: Cluster, places: list[tuple[int, NDArray]], probe: Probe
) -> list[State]:
    """Return the states of a cluster; `places` holds the lead and the basis of each joint."""
    if not len(cluster.energies):
        return []
    parts = [
        (unknowns, lead, basis @ frame.second, frame.step, frame.norm)
        for unknowns, (lead, basis), frame in zip(
            problem.slices, places, cluster.frames, strict=True
        )
    ]

    def state(energy: float, vector: NDArray) -> State:
        tails = [
            Tail(
                lead,
                readout,
                step,
                vector[unknowns],
                np.vdot(vector[unknowns], norm @ vector[unknowns]).real,
            )
            for unknowns, lead, readout, step, norm in parts
        ]
        return State(float(energy), vector[: problem.inner], tails)

    vectors = cluster.vectors
    # Among exactly degenerate states, choose those that are orthogonal under the probe.
    if len(cluster.energies) > 1 and np.ptp(cluster.energies) <= ZERO * problem.scale:
        seen = np.transpose([probe(state(0.0, vector)) for vector in vectors.T])
        vectors = vectors @ np.linalg.eigh(-dagger(seen) @ seen)[1]
    return [
        state(energy, vector / _phase(state(energy, vector)))
        for energy, vector in zip(cluster.energies, vectors.T, strict=True)
    ]


def _phase(state: State) -> complex:
    """Return the phase of a large amplitude. Dividing by it makes real problems' states real."""
    values = np.concatenate([state.inner, *(tail.readout @ tail.start for tail in state.tails)])
    # Take the amplitude from the region, or from the strongest tail's lead if it is hardly there.
    if state.inner.size == 0 or np.abs(state.inner).max() < 1e-3 * np.abs(values).max():
        lead = max(state.tails, key=lambda tail: tail.weight).lead
        values = np.sum([t.readout @ t.start for t in state.tails if t.lead == lead], axis=0)
    else:
        values = state.inner
    # The first of the large ones, so that rounding does not choose among equals.
    chosen = values[np.argmax(np.abs(values) > 0.9 * np.abs(values).max())]
    return chosen / abs(chosen)
