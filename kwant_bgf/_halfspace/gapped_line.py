"""The bulk's gap along a closed line of surface momenta, and steps in k that cannot close it.

The bands depend on the momentum k along the line and on the momentum q into the crystal. The gap
lies between the highest point of the filled ones and the lowest point of the others. Those two
points are found by climbing from the best of some samples.

That can miss a narrow peak, so it is then proved that the middle of the gap stays empty. No level
moves further than the Hamiltonian changes (Weyl's inequality). So around a sample (k0, q0),

    distance(k, q) >= distance(k0, q0) - |H(k) - H(k0)| - |q - q0| max |dH/dq|,

where the distance is that from the bands to the middle of the gap. Intervals of k and of q are
divided until this is positive on each. They get short only where the gap is narrow, and so a band
that touches the energy is found after few samples. The intervals of k are the *steps*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import at_energy, bloch
from .._common.arguments import as_real
from .._common.matrices import runs
from .._common.sweep import batches
from .._common.tolerances import TOLERANCE, ZERO
from .._lead.solver import LeadSolver

#: The places in the gap of the energies that `steps` are safe for. They are generic, since an edge
#: level often lies right in the middle.
_TRIALS = 0.4812, 0.5219, 0.4467

_FIRST_STEPS = 12  # It is even, so that k = 0 and k = pi are ends of steps.
_SHORTEST_STEP = 1e-13  # Blocks that still change much over such a step have a jump.
_MOST_STEPS = 40_000  # More would take minutes.
_MOST_SAMPLES = 2_000_000  # In one round of halving.
#: A sample may move an end of the gap by this part of it, before the steps must be found anew.
_PLAY = 0.02
_CLIMBS = 3  # For each of the gap's two ends, from samples that lie well apart.
_MOST_ZOOMS = 200  # Some 40 reach the last digit. The others are for following a ridge.
#: The first half width of a climb: a little over half the distance between the first samples of k.
_WIDEST_ZOOM = 0.15
_STENCIL = np.array([0, -1, 1, -0.41, 0.47])  # Where a climb samples each of the two momenta.


class Steps(NamedTuple):
    """Intervals of k, in ascending order from -pi to pi."""

    ends: NDArray  #: shape (steps + 1,)
    middles: NDArray


class _GapHasNarrowed(Exception):
    """A sample has shown a peak that the climbs had missed."""


class GappedLine:
    """A closed line of momenta, along which the energy must stay in one and the same gap.

    `solver_at` gives the half space at some momenta. `caller` is the name to use in messages.
    Energies count from the given one. So the `top` of the filled bands is negative, and the
    `bottom` of the others is positive. Either is infinite if there are no such bands.
    """

    def __init__(
        self, solver_at: Callable[[NDArray], LeadSolver], energy: float, caller: str
    ) -> None:
        self._solver_at = solver_at
        self._caller = caller
        self._energy = as_real(energy, "energy", "Choose one in a gap of the bulk.")
        #: A distance in energy that is too small to count.
        self.floor = 0.0
        self.top = -np.inf
        self.bottom = np.inf
        #: The (k, q) of the top and of the bottom.
        self.places = np.zeros((2, 2))
        # For each of the two, the best samples so far: rows (distance from the energy, k, q).
        self._candidates: list[list[NDArray]] = [[], []]

        # The first samples need only be rough. Their offset avoids the symmetric momenta.
        k = np.linspace(-np.pi, np.pi, 24, endpoint=False) + 0.0317
        blocks = self.blocks(k)
        self.shape = blocks.shape[1:]
        # Over four for each period of the most distant hopping.
        self._q = np.linspace(-np.pi, np.pi, 2 * self.shape[0] + 6, endpoint=False)
        self._filled = int((bands(blocks[:1], self._q[:1]) < 0).sum())
        owners = np.arange(len(k)).repeat(len(self._q))
        self._sample(k, blocks, owners, np.tile(self._q, len(k)))
        self._climb(0)
        self._climb(1)

    @property
    def gap(self) -> float:
        return self.bottom - self.top

    @property
    def trials(self) -> NDArray:
        """The trial energies, near the middle of the gap, at which edge levels are counted."""
        return self.top + self.gap * np.array(_TRIALS)

    def blocks(self, momenta: NDArray) -> NDArray:
        """Those of H - E S. A positive overlap does not change which way a level crosses E."""
        solver = self._solver_at(momenta)
        if not solver.hermitian:
            raise ValueError(
                f"{self._caller} needs a Hermitian model. Check its values and params."
            )
        stack = at_energy(solver.blocks, solver.overlap, self._energy)
        floor = TOLERANCE * np.abs(stack).max() + ZERO * np.abs(solver.blocks).max()
        self.floor = max(self.floor, floor)
        return stack

    def steps(self) -> Steps:
        """Return steps within which the Hamiltonian changes less than `trials` lie from any band.

        This may correct `top` and `bottom`, and with them the trials. The gap must be finite.
        """
        while True:
            before = self.top, self.bottom
            try:
                steps = self._divided_steps()
                # That has proved the middle of the gap empty, but the energy may lie nearer an end.
                if not self.trials.min() < 0 < self.trials.max():
                    self._climb(int(self.bottom < -self.top))
                self._check_unchanged(*before)
                return steps
            except _GapHasNarrowed:
                self._climb(0)
                self._climb(1)

    def _check_unchanged(self, top: float, bottom: float) -> None:
        if max(self.top - top, bottom - self.bottom) > _PLAY * (bottom - top):
            raise _GapHasNarrowed

    def _sample(self, k: NDArray, blocks: NDArray, owners: NDArray, q: NDArray) -> NDArray:
        """Return the two bands beside the gap, (2, samples), at the momenta ``(k[owners], q)``.

        Raise `ValueError` if one of them reaches the energy.
        """
        edges = np.empty((2, len(q)))
        for run in batches(len(q), blocks[0].size):
            some = slice(run.start, run.stop)
            levels = bands(blocks[owners[some]], q[some])
            beyond = np.full((len(levels), 1), np.inf)
            edges[:, some] = np.hstack([-beyond, levels, beyond]).T[self._filled :][:2]
        for side, distances in enumerate([-edges[0], edges[1]]):
            best = np.argsort(distances)[:256]  # Enough to hold the foothills of several peaks.
            rows = np.column_stack([distances[best], k[owners[best]], q[best]])
            self._candidates[side].append(rows)
            if not rows[0, 0] > self.floor:
                raise ValueError(
                    f"energy {self._energy} is not in a gap of the bulk: a band reaches it at "
                    f"k = {np.angle(np.exp(1j * rows[0, 1])):.6g}. {self._caller} needs a gap "
                    "that is open for every k. The method gap gives its ends at each."
                )
            if rows[0, 0] < (-self.top, self.bottom)[side]:
                self.places[side] = rows[0, 1:]
        self.top = max(self.top, edges[0].max())
        self.bottom = min(self.bottom, edges[1].min())
        return edges

    def _climb(self, side: int) -> None:
        """From the best samples, follow the filled band (0) or the empty one (1) to its extreme."""
        rows = np.concatenate(self._candidates[side])
        rows = rows[np.argsort(rows[:, 0])]
        for _ in range(_CLIMBS):
            if not len(rows) or np.isinf(rows[0, 0]):
                break
            self._climb_from(side, rows[0, 1:])
            apart = abs(np.exp(1j * rows[:, 1:]) - np.exp(1j * rows[0, 1:])).max(axis=1)
            rows = rows[apart > 0.7]  # Nearer ones would most likely lead to the same peak.

    def _climb_from(self, side: int, place: NDArray) -> None:
        """Zoom in on a least distance from the energy, starting at (k, q). `_sample` keeps it.

        No derivative is used, since a Dirac cone has none at its tip.
        """
        width = _WIDEST_ZOOM
        owners, columns = np.divmod(np.arange(len(_STENCIL) ** 2), len(_STENCIL))
        for _ in range(_MOST_ZOOMS):
            k, q = place[:, None] + width * _STENCIL
            distances = abs(self._sample(k, self.blocks(k), owners, q[columns])[side])
            best = distances.argmin()
            if np.ptp(distances) < 0.05 * distances[best]:  # The steps will prove the rest.
                return
            place = np.array([k[owners[best]], q[columns[best]]])
            # The extreme may lie further on if the best sample is on the rim.
            # Otherwise the next stencil reaches about to the samples beside the best one.
            is_on_rim = abs(_STENCIL[[owners[best], columns[best]]]).max() == 1
            width = min(1.5 * width, _WIDEST_ZOOM) if is_on_rim else width / 2.5

    def _divided_steps(self) -> Steps:
        ends = np.pi * (2 * np.arange(_FIRST_STEPS + 1) / _FIRST_STEPS - 1)
        starts = ends[:-1]  # Of the steps that are still to be tried.
        lengths = np.diff(ends)
        done = np.zeros(0)
        gap = self.top, self.bottom
        while len(starts):
            if lengths.min() < _SHORTEST_STEP:
                raise ValueError(
                    f"The blocks jump at k = {starts[lengths.argmin()]:.6g}. {self._caller} needs "
                    "them continuous."
                )
            if len(done) + len(starts) > _MOST_STEPS:
                raise self._too_narrow(starts[lengths.argmin()])
            # A step holds about eight sets of blocks.
            batched = batches(len(starts), 8 * math.prod(self.shape))
            parts = np.concatenate([self._parts(starts[x], lengths[x], gap) for x in batched])
            done = np.concatenate([done, starts[parts == 1]])
            parts[parts == 1] = 0
            lengths = lengths.repeat(parts) / parts.repeat(parts)
            starts = starts.repeat(parts) + lengths * runs(0 * parts, parts)
        ends = np.append(np.sort(done), np.pi)
        return Steps(ends, (ends[:-1] + ends[1:]) / 2)

    def _parts(self, starts: NDArray, lengths: NDArray, gap: tuple[float, float]) -> NDArray:
        """Into how many parts each step should be cut: 1 if it is proved short enough.

        `gap` has the top and the bottom that the trial energies are placed by.
        """
        k = starts + lengths / 2
        blocks = self.blocks(k)
        # Besides the change up to either end, take what the slope in the middle would make of it.
        # That shows an H which oscillates within the step.
        changes = [self.blocks(end) - blocks for end in (starts, starts + lengths)]
        changes.append(100 * (self.blocks(k + lengths / 200) - blocks))
        # The margin is for a change that is largest between those places.
        change = 1.05 * np.max([_largest_norm(each) for each in changes], axis=0)
        powers = np.arange(self.shape[0]) - self.shape[0] // 2
        speed = _largest_norm(1j * powers[:, None, None] * blocks)
        places = np.array([min(_TRIALS) - _PLAY, max(_TRIALS) + _PLAY])
        low, high = gap[0] + (gap[1] - gap[0]) * places

        excess = np.zeros(len(k))  # How many times too long each step is.
        owners = np.arange(len(k)).repeat(len(self._q))
        q = np.tile(self._q, len(k))
        width = np.pi / len(self._q)  # Half that of an interval of q.
        while len(owners):
            if len(owners) > _MOST_SAMPLES:
                raise self._too_narrow(k[owners[0]])
            filled, empty = self._sample(k, blocks, owners, q)
            self._check_unchanged(*gap)
            room = np.minimum(low - filled, empty - high)
            # With little to spare, cutting the step takes fewer samples than going on in q.
            np.maximum.at(excess, owners, 1.25 * change[owners] / room)
            is_open = (excess[owners] <= 1) & (room <= change[owners] + width * speed[owners])
            width /= 2
            owners = owners[is_open].repeat(2)
            q = np.add.outer(q[is_open], [-width, width]).ravel()
        # Beside a narrow point, most of a step's parts would be shorter than they need be.
        return np.where(excess <= 1, 1, np.ceil(1.1 * excess).clip(max=4)).astype(int)

    def _too_narrow(self, k: float) -> ValueError:
        return ValueError(
            f"The gap near k = {k:.6g} is too narrow, for too long, to count edge modes in it. "
            "Choose an energy in a wider gap."
        )


def bands(blocks: NDArray, q: NDArray) -> NDArray:
    """The levels (..., N) of a stack of blocks, whose shape broadcasts with the momenta `q`."""
    return np.linalg.eigvalsh(bloch(blocks, np.exp(1j * q)))


def _largest_norm(blocks: NDArray) -> NDArray:
    """For each set of Hermitian blocks, a bound on the spectral norm of H(q) at any q.

    Between two samples d apart, H(q) departs from a straight line by |H''| d^2 / 8 at most.
    """
    count = blocks.shape[1]
    step = 2 * np.pi / (count + 3)
    sampled = abs(bands(blocks[:, None], step * np.arange(count + 3))).max(axis=(1, 2))
    curvature = np.linalg.norm(blocks, axis=(2, 3)) @ (np.arange(count) - count // 2) ** 2
    return sampled + curvature * step**2 / 8
