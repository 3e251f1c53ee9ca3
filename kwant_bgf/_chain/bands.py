"""Exact band edges and gaps of a Hermitian chain.

A grid of momenta gives the bands roughly, and zooming in gives a local extremum exactly. To be sure
that it is the global one, we ask where an energy just beyond it cuts any band. Those momenta are
the roots of det(H(z) - E) on the unit circle, so a peak between two grid points is not missed.
"""

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.tolerances import AMPLE, CLEAR, EPS, SAFETY
from .blocks import GENERIC_Z, at_energy, rough_roots

# A generic point off the unit circle, for `rough_roots`.
_PIVOT = 0.83 * GENERIC_Z[0]
# Where `_climb` samples an interval, in units of half its width.
_ZOOM = np.linspace(-1, 1, 17)


class Bands:
    """The bands of a Hermitian ``H(z) - E S(z)``, in ascending order at each momentum."""

    def __init__(self, blocks: NDArray, overlap: NDArray | None = None) -> None:
        self._blocks = blocks
        self._overlap = overlap
        self._powers = np.arange(len(blocks)) - len(blocks) // 2
        count = 16 * len(blocks)  # Over 32 for each period of the most distant hopping.
        self._step = 2 * np.pi / count
        self._grid = self._step * np.arange(count)
        #: The bands on a uniform grid of momenta, shape (momenta, N).
        self.samples = self._at(self._grid)
        #: The rounding error of a band energy.
        self._noise = SAFETY * EPS * np.abs(self.samples).max()
        #: This far from a flat band, the roots of the other bands are accurate.
        self._clearance = max(CLEAR * np.ptp(self.samples, axis=0).max(), AMPLE * self._noise)

    def gaps(self, low: float = -np.inf, high: float = np.inf) -> list[tuple[float, float]]:
        """Return the gaps that reach into ``(low, high)``, the two infinite ones included."""
        tops = np.r_[-np.inf, self.samples.max(axis=0)]
        bottoms = np.r_[self.samples.min(axis=0), np.inf]
        # A true gap lies inside the sampled one, so none is missed here.
        may_be_gap = (bottoms - tops > self._noise) & (bottoms > low) & (tops < high)
        found = (self.gap(filled) for filled in np.flatnonzero(may_be_gap).tolist())
        return [(top, bottom) for top, bottom in found if top < bottom]

    def thresholds(self, low: float, high: float) -> NDArray:
        """Return the energies from `low` to `high` at which the grid shows a band to turn round.

        They ascend. Among them are the crossings of bands that run opposite ways.
        """
        found = []
        for sign in 1, -1:
            values = sign * self.samples
            rises = np.array([values - np.roll(values, step, axis=0) for step in (1, -1)])
            is_peak = (rises.min(axis=0) >= 0) & (rises.max(axis=0) > self._noise)
            # A peak is higher than its sample by less than that is above its neighbour.
            is_peak &= abs(self.samples - (low + high) / 2) < (high - low) / 2 + rises.max(axis=0)
            for place, band in np.argwhere(is_peak).tolist():
                found.append(sign * self._climb(band, sign, self._grid[place], self._step))
        found += self.samples[0, np.ptp(self.samples, axis=0) <= AMPLE * self._noise].tolist()
        return np.sort([energy for energy in found if low < energy < high])

    def around(self, energies: NDArray) -> NDArray:
        """Return the gap (low, high) that holds each energy, with the shape (energies, 2).

        For an energy in a band, both ends are that energy.
        """
        ends = np.column_stack([energies, energies])
        # In a gap, each sampled band that reaches below the energy lies wholly below it.
        below = np.searchsorted(self.samples.max(axis=0), energies)
        may_be_gap = below == np.searchsorted(self.samples.min(axis=0), energies)
        for filled in np.unique(below[may_be_gap]).tolist():
            top, bottom = self.gap(filled)
            inside = (top + self._noise < energies) & (energies < bottom - self._noise)
            ends[inside] = top, bottom
        return ends

    def gap(self, filled: int) -> tuple[float, float]:
        """Return the top of the lowest `filled` bands and the bottom of the others.

        Where the two groups overlap, the first number is not below the second, and neither is
        exact.
        """
        top, bottom = -np.inf, np.inf
        if filled < self.samples.shape[1]:
            bottom = self.samples[:, filled].min()
        if filled > 0:
            top = self._highest(filled - 1, 1, bottom)
        if np.isfinite(bottom) and top < bottom:
            bottom = -self._highest(filled, -1, -top)
        return float(top), float(bottom)

    def _at(self, momenta: NDArray) -> NDArray:
        """The bands at some momenta, with the shape (momenta, N)."""
        phases = np.exp(1j * np.outer(momenta, self._powers))
        matrices = np.tensordot(phases, self._blocks, 1)
        if self._overlap is not None:
            inverse = np.linalg.inv(np.linalg.cholesky(np.tensordot(phases, self._overlap, 1)))
            matrices = inverse @ matrices @ dagger(inverse)
        return np.linalg.eigvalsh(matrices)

    def _highest(self, band: int, sign: int, enough: float) -> float:
        """Return the maximum over k of ``sign`` times a band.

        The search stops early at any value that reaches `enough`, since the gap is then closed.

        A local maximum is global if the band stays below it between all the momenta at which a
        slightly higher energy cuts any band. This finds peaks that the grid stepped over.
        """
        values = sign * self.samples[:, band]
        momentum = self._grid[values.argmax()]
        width = self._step
        while True:
            best = self._climb(band, sign, momentum, width)
            if best >= enough:
                return best
            # Beside a flat band the roots are noise. Higher up they are not, and those that a peak
            # sends towards the unit circle still have its momentum as their phase.
            # The first height is clear of the noise, and of what counts as a higher peak below.
            heights = [16 * self._noise]
            if (np.abs(sign * self.samples - best).max(axis=0) < self._clearance).any():
                heights.append(2 * self._clearance)
            # Between two neighbouring cuts a band stays on one side, so the middle tells which.
            cuts = [self._cuts(sign * (best + height)) for height in heights]
            halves = [np.diff(each, append=each[:1] + 2 * np.pi) / 2 for each in cuts]
            widths = np.concatenate(halves)
            if not len(widths):
                return best
            middles = np.concatenate(cuts) + widths
            values = sign * self._at(middles)[:, band]
            peak = values.argmax()
            # Both numbers carry the noise, so a smaller gain could go on for ever.
            if values[peak] <= best + 4 * self._noise:
                return best
            momentum = middles[peak]
            width = widths[peak]

    def _climb(self, band: int, sign: int, momentum: float, width: float) -> float:
        """Return the maximum of ``sign`` times a band near a momentum, by zooming in.

        No derivative is used, since the maximum may be a kink where two bands cross. There the
        momentum is needed to the last digit, and SciPy's minimisers stop at half the digits.
        """
        best = -np.inf
        while True:
            momenta = momentum + width * _ZOOM
            values = sign * self._at(momenta)[:, band]
            peak = int(values.argmax())
            best = max(best, values[peak])
            if values[peak] - values[max(peak - 1, 0) : peak + 2].min() <= self._noise:
                return best
            if width < EPS:
                return best
            momentum = momenta[peak]
            width = width * (_ZOOM[1] - _ZOOM[0])

    def _cuts(self, energy: float) -> NDArray:
        """Return, sorted, the momenta at which a band may have this energy.

        They are the phases of the roots near the unit circle. One too many only costs a sample.
        """
        blocks = at_energy(self._blocks, self._overlap, energy)
        try:
            roots = rough_roots(blocks / (np.abs(blocks).max() or 1.0), _PIVOT)
        except np.linalg.LinAlgError:  # A flat band at this very energy: every z is a root.
            return self._grid
        return np.sort(np.angle(roots[np.abs(np.abs(roots) - 1) < 0.1]))
