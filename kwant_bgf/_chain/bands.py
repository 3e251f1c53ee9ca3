"""Exact band edges and gaps of a Hermitian chain.

A grid of momenta gives the bands roughly, and zooming in gives a local extremum exactly. To be sure
that it is the global one, we ask where an energy just beyond it cuts any band. Those momenta are
the roots of det(H(z) - E) on the unit circle, so a peak between two grid points is not missed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger, select
from .._common.sweep import batches
from .._common.tolerances import AMPLE, CLEAR, EPS, SAFETY, TINY
from .blocks import GENERIC_Z, at_energy, rough_roots

# A generic point off the unit circle, for `rough_roots`.
_PIVOT = 0.83 * GENERIC_Z[0]
# From three momenta to the four that cut both their steps into thirds.
_THIRDS = np.array([[2, 1, 0, 0], [1, 2, 2, 1], [0, 0, 1, 2]]) / 3


class _Tasks(NamedTuple):
    """For each, a maximum is wanted of its *height*: the sign times a band of a set."""

    sets: NDArray
    bands: NDArray
    signs: NDArray


class Bands:
    """The bands of a stack of Hermitian ``H(z) - E S(z)``, in ascending order at each momentum.

    All the band edges that a call needs are found together, each by its own *task*.
    """

    def __init__(self, blocks: NDArray, overlap: NDArray | None = None) -> None:
        self._blocks = blocks
        self._overlap = overlap
        count = 16 * blocks.shape[1]  # Over 32 for each period of the most distant hopping.
        self._step = 2 * np.pi / count
        self._grid = self._step * np.arange(count)
        #: The bands on a uniform grid of momenta, shape (sets, momenta, N).
        self.samples = self._at(np.arange(len(blocks)), self._grid)
        self._lowest, self._highest = self.samples.min(axis=1), self.samples.max(axis=1)
        #: For each set, the rounding error of a band energy.
        self._noise = SAFETY * EPS * np.maximum(-self._lowest[:, 0], self._highest[:, -1])

    def gaps(self, low: float = -np.inf, high: float = np.inf) -> list[list[tuple[float, float]]]:
        """For each set, the gaps that reach into ``(low, high)``, the infinite ones included."""
        tops, bottoms = self._sampled_gaps()
        # A true gap lies inside the sampled one, so none is missed here.
        may_be_gap = (bottoms - tops > self._noise[:, None]) & (bottoms > low) & (tops < high)
        sets, filled = np.nonzero(may_be_gap)
        found: list[list[tuple[float, float]]] = [[] for _ in tops]
        for number, (top, bottom) in zip(sets, self.gap(sets, filled).tolist(), strict=True):
            if top < bottom:
                found[number].append((top, bottom))
        return found

    def thresholds(self, number: int, low: float, high: float) -> NDArray:
        """The energies from `low` to `high` at which the grid shows a band of a set to turn round.

        They ascend. Among them are the crossings of bands that run opposite ways.
        """
        samples, noise = self.samples[number], self._noise[number]
        values = np.array([samples, -samples])
        rises = np.array([values - np.roll(values, step, axis=1) for step in (1, -1)])
        is_peak = (rises.min(axis=0) >= 0) & (rises.max(axis=0) > noise)
        # A peak is higher than its sample by less than that is above its neighbour.
        is_peak &= abs(samples - (low + high) / 2) < (high - low) / 2 + rises.max(axis=0)
        is_minimum, places, bands = np.nonzero(is_peak)
        tasks = _Tasks(np.full(len(bands), number), bands, 1 - 2 * is_minimum)
        turning = tasks.signs * self._climb(tasks, *self._on_grid(tasks, places))
        found = np.r_[turning, samples[0, np.ptp(samples, axis=0) <= AMPLE * noise]]
        return np.sort(found[(low < found) & (found < high)])

    def around(self, energies: NDArray) -> NDArray:
        """Return the gap (low, high) that holds each of the energies (sets, E), on a last axis.

        For an energy in a band, both ends are that energy.
        """
        ends = np.stack([energies, energies], axis=-1)
        # In a gap, each sampled band that reaches below the energy lies wholly below it.
        below = (self._highest[:, None] < energies[..., None]).sum(axis=-1)
        may_be_gap = below == (self._lowest[:, None] < energies[..., None]).sum(axis=-1)
        sets, columns = np.nonzero(may_be_gap)
        count = self.samples.shape[-1] + 1
        distinct, places = np.unique(sets * count + below[may_be_gap], return_inverse=True)
        gaps = self.gap(*np.divmod(distinct, count))[places]
        chosen, noise = energies[may_be_gap], self._noise[sets]
        inside = (gaps[:, 0] + noise < chosen) & (chosen < gaps[:, 1] - noise)
        ends[sets[inside], columns[inside]] = gaps[inside]
        return ends

    def gap(self, sets: NDArray, filled: NDArray) -> NDArray:
        """Return rows with the top of a set's lowest `filled` bands and the bottom of the others.

        Where the two groups overlap, the first number is not below the second, and neither is
        exact.
        """
        ends = np.column_stack([side[sets, filled] for side in self._sampled_gaps()])
        rows, is_bottom = np.nonzero(np.isfinite(ends))
        tasks = _Tasks(sets[rows], filled[rows] - 1 + is_bottom, 1 - 2 * is_bottom)
        enough = tasks.signs * ends[rows, 1 - is_bottom]
        ends[rows, is_bottom] = tasks.signs * self._maxima(tasks, enough)
        return ends

    def _sampled_gaps(self) -> tuple[NDArray, NDArray]:
        """For each set and each number of filled bands, their top and the others' bottom."""
        beyond = np.full((len(self._blocks), 1), np.inf)
        return np.hstack([-beyond, self._highest]), np.hstack([self._lowest, beyond])

    def _at(self, sets: NDArray, momenta: NDArray) -> NDArray:
        """The bands (sets, momenta, N). The momenta are one row for all the sets, or one each."""
        count, size, _ = self._blocks.shape[1:]
        phases = np.exp(1j * momenta[..., None] * (np.arange(count) - count // 2))
        shape = len(sets), momenta.shape[-1], size
        bands = np.empty(shape)
        for run in batches(len(sets), size**2 * (count + shape[1])):
            some = slice(run.start, run.stop)
            own = phases if momenta.ndim == 1 else phases[some]

            def summed(blocks: NDArray, some: slice = some, own: NDArray = own) -> NDArray:
                return (own @ blocks[sets[some]].reshape(-1, count, size**2)).reshape(
                    -1, size, size
                )

            matrices = summed(self._blocks)
            if self._overlap is not None:
                inverse = np.linalg.inv(np.linalg.cholesky(summed(self._overlap)))
                matrices = inverse @ matrices @ dagger(inverse)
            bands[some] = np.linalg.eigvalsh(matrices).reshape(-1, *shape[1:])
        return bands

    def _heights(self, tasks: _Tasks, momenta: NDArray) -> NDArray:
        """Each task's sign times its band, at its row of momenta."""
        bands = self._at(tasks.sets, momenta)[np.arange(len(momenta)), :, tasks.bands]
        return tasks.signs[:, None] * bands

    def _on_grid(self, tasks: _Tasks, places: NDArray) -> tuple[NDArray, NDArray]:
        """The momenta and the heights at one place of the grid for each task, and on both sides."""
        places = places[:, None] + [-1, 0, 1]
        values = self.samples[tasks.sets[:, None], places % len(self._grid), tasks.bands[:, None]]
        return self._step * places, tasks.signs[:, None] * values

    def _maxima(self, tasks: _Tasks, enough: NDArray) -> NDArray:
        """Return the maximum over k of each task's height.

        A search stops early at any value that reaches `enough`, since the gap is then closed.

        A local maximum is global if the band stays below it between all the momenta at which a
        slightly higher energy cuts any band. This finds peaks that the grid stepped over.
        """
        sampled = tasks.signs[:, None] * self.samples[tasks.sets, :, tasks.bands]
        best = self._climb(tasks, *self._on_grid(tasks, sampled.argmax(axis=1)))
        pending = np.flatnonzero(best < enough)
        # With a single orbital and nearest cells, the band is a cosine and has no second peak.
        while len(pending) and self._blocks[0].size > 3:
            some = select(tasks, pending)
            noise = self._noise[some.sets]
            # This height is clear of the noise, and of what counts as a higher peak below.
            cuts = self._cuts(some, best[pending] + 16 * noise)
            # Beside a flat band the roots are noise. Higher up they are not, and those that a peak
            # sends towards the unit circle still have its momentum as their phase.
            lowest, highest = self._lowest[some.sets], self._highest[some.sets]
            clearance = np.maximum(CLEAR * (highest - lowest).max(axis=1), AMPLE * noise)
            edges = (some.signs * best[pending])[:, None]
            is_flat = np.maximum(highest - edges, edges - lowest).min(axis=1) < clearance
            if is_flat.any():
                more = self._cuts(some, best[pending] + 2 * clearance)
                cuts = np.concatenate([cuts, more], axis=1)

            # Between two neighbouring cuts a band stays on one side, so the middle tells which.
            values = np.full(cuts.shape[:2], -np.inf)
            owners, columns = np.nonzero(np.isfinite(cuts[..., 1]))
            middles = cuts[owners, columns, 1:2]
            values[owners, columns] = self._heights(select(some, owners), middles)[:, 0]
            # Both numbers carry the noise, so a smaller gain could go on for ever.
            is_higher = values.max(axis=1) > best[pending] + 4 * noise
            pending, some = pending[is_higher], select(some, is_higher)
            if len(pending):
                momenta = cuts[is_higher, values.argmax(axis=1)[is_higher]]
                best[pending] = self._climb(some, momenta, self._heights(some, momenta))
                pending = pending[best[pending] < enough[pending]]
        return best

    def _climb(self, tasks: _Tasks, momenta: NDArray, heights: NDArray) -> NDArray:
        """Return each task's local maximum, given three ascending momenta around it.

        Each round samples both sides of the best momentum evenly, and keeps the best sample with
        its two neighbours. That needs no derivative, since the maximum may be a kink where two
        bands cross. There the momentum is needed to the last digit, and SciPy's minimisers stop at
        half the digits. Two pairs of samples around the top of a parabola make a smooth peak quick.
        """
        best = heights.max(axis=1)
        pending = np.arange(len(best))
        while len(pending):
            noise = self._noise[tasks.sets]
            steps = momenta[:, 1:] - momenta[:, :-1]
            width = momenta[:, 2] - momenta[:, 0]
            with np.errstate(all="ignore"):
                slopes = (heights[:, 1:] - heights[:, :-1]) / steps
                bend = (slopes[:, 0] - slopes[:, 1]) / width  # The parabola is -bend (k - top)^2.
                top = momenta[:, 0] + (steps[:, 0] + slopes[:, 0] / bend) / 2
                # Over the first distance the parabola falls by a quarter of the noise.
                # The second is about the error of its top.
                near = np.sqrt(noise / bend) / 2
                far = np.maximum(width**2 / 4, 3 * near)
                guesses = top[:, None] + np.array([-near, near, -far, far]).T
            is_inside = (momenta[:, :1] < guesses) & (guesses < momenta[:, 2:])
            new = np.hstack([np.where(is_inside, guesses, momenta[:, :1]), momenta @ _THIRDS])
            found = self._heights(tasks, new)
            # The peak is reached if the band is level across the nearer pair, and nowhere higher.
            highest = np.maximum(found.max(axis=1), best[pending])
            is_done = is_inside[:, :2].all(axis=1) & (found[:, :2].min(axis=1) >= highest - noise)
            best[pending] = highest

            # The columns are now the three old samples, the four guesses and the four thirds.
            momenta, heights = np.hstack([momenta, new]), np.hstack([heights, found])
            heights[:, 3:7][~is_inside] = -np.inf  # They are spare, and are sorted to the end.
            momenta[:, 3:7][~is_inside] = np.inf
            rows = np.arange(len(pending))[:, None]
            order = momenta.argsort(axis=1)
            last = 5 + is_inside.sum(axis=1)  # The place before the right end.
            peak = heights[rows, order].argmax(axis=1).clip(1, last)
            kept = order[rows, peak[:, None] + [-1, 0, 1]]
            momenta, heights = momenta[rows, kept], heights[rows, kept]
            goes_on = ~is_done & (highest - heights.min(axis=1) > noise) & (width > 16 * EPS)
            pending, momenta, heights = pending[goes_on], momenta[goes_on], heights[goes_on]
            tasks = select(tasks, goes_on)
        return best

    def _cuts(self, tasks: _Tasks, heights: NDArray) -> NDArray:
        """For each task, the intervals between the momenta at which a band may have its height.

        The last axis has an interval's start, middle and end, which are NaN for a spare one.
        The momenta are the phases of the roots near the unit circle. One too many costs a sample.
        """
        overlap = None if self._overlap is None else self._overlap[tasks.sets]
        blocks = at_energy(self._blocks[tasks.sets], overlap, tasks.signs * heights)
        blocks /= abs(blocks).max(axis=(1, 2, 3), keepdims=True) + TINY
        runs = batches(len(blocks), blocks.shape[1] * blocks[0].size * 4)
        roots = np.concatenate([rough_roots(blocks[run], _PIVOT) for run in runs])
        starts = np.sort(np.where(abs(abs(roots) - 1) < 0.1, np.angle(roots), np.nan))
        # The last interval closes the circle.
        ends = np.fmin(np.c_[starts[:, 1:], starts[:, :1] + np.nan], starts[:, :1] + 2 * np.pi)
        return np.stack([starts, (starts + ends) / 2, ends], axis=-1)
