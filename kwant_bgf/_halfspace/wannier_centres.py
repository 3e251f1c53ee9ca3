"""The Wannier centres of the filled bands, as a function of the momentum k along a surface.

Carry the filled states u(q) once through the zone of the momentum q into the crystal:

    W(k) = prod_q <u(q)|u(q + dq)>.

The phases of the eigenvalues of this *Wilson loop* are the depths of the Wannier centres within a
cell, times 2 pi. Their sum is the *polarisation*. If it moves by a whole cell as k goes round, one
state has arrived at the boundary, or left it. So one edge level has crossed the gap.

The samples must be close enough to follow the states. Take H' = dH/dk or dH/dq between the bands,
whose energies e count from the middle of the gap. The *rate*

    |H'_mn| / max(|e_m|, |e_n|)

tells how fast a band nears that energy for m = n, and how fast two states mix for m != n. Each step
is kept below the inverse of the rates at both its ends. A place where the gap is tiny shows in the
rates from afar, so the steps shrink towards it. But flat bands take long steps, however narrow the
gap between them is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import bloch
from .._common.matrices import dagger, runs
from .._common.sweep import batches
from .gapped_line import GappedLine

#: The most that a step times a rate may be. A cone between two samples gives one of them 2 or more.
_STEP = 0.7
#: The most that the polarisation may change in a step, both as found and as its slope foretells.
_TURN = 1.5
_DIFFERENCE = 1e-5  # Of k, for dH/dk. Rounding and the third derivative then each cost 1e-10.
_SHORTEST_STEP = 1e-13  # Blocks that still change much over such a step have a jump.
_MOST_LINES = 40_000  # More would take minutes.
_MOST_SAMPLES = 5_000  # Of q at one k, where a tiny gap takes a few hundred.
#: The first steps from k = 0 to pi. They are uneven, so that no distant hopping hides between them.
_FIRST_LINES = np.pi * np.linspace(0, 1, 9) ** 1.07


class _Samples(NamedTuple):
    """Points (k, q), sorted by the number of their k and then by q."""

    owners: NDArray
    q: NDArray
    filled: NDArray  #: shape (samples, N, filled bands)
    rates: NDArray  #: shape (samples, 2): the largest along k, and along q
    curvature: NDArray  #: Berry's, of all the filled bands


class _Lines(NamedTuple):
    """What is known at some k, after the integral over q."""

    k: NDArray
    polarisation: NDArray  #: up to multiples of 2 pi
    slope: NDArray  #: its derivative by k
    rate: NDArray  #: the largest along k


class WannierCentres:
    """Follows them along a `line`, whose gap must be finite."""

    def __init__(self, line: GappedLine) -> None:
        self._line = line

    def flow(self) -> tuple[NDArray, NDArray]:
        """Return ascending k from -pi to pi, with 0 among them, and the continuous polarisation."""
        lines = self._lines(np.r_[-_FIRST_LINES[:0:-1], _FIRST_LINES])
        is_new = np.ones(len(lines.k), bool)
        while True:
            k, steps = lines.k, np.diff(lines.k)
            turns = np.angle(np.exp(1j * np.diff(lines.polarisation)))
            rates = np.maximum(lines.rate / _STEP, abs(lines.slope) / _TURN)
            # How many times too long each step is.
            excess = np.maximum(steps * np.maximum(rates[:-1], rates[1:]), abs(turns) / _TURN)
            untested = np.flatnonzero((is_new[:-1] | is_new[1:]) & (excess <= 1))
            excess[untested] = 2 * self._is_rough(k[untested], steps[untested])
            if (excess <= 1).all():
                return k, lines.polarisation[0] + np.r_[0, turns.cumsum()]
            worst = np.where(excess > 1, steps, np.inf).argmin()
            if steps[worst] < _SHORTEST_STEP:
                raise ValueError(
                    f"The blocks jump at k = {k[worst]:.6g}. {self._line.caller} needs them "
                    "continuous."
                )
            more = _cuts(k[:-1], steps, excess)[1]
            if len(k) + len(more) > _MOST_LINES:
                raise _too_narrow(k[worst])
            order = np.argsort(np.r_[k, more])
            is_new = order >= len(k)
            pairs = zip(lines, self._lines(more), strict=True)
            lines = _Lines(*(np.concatenate(pair)[order] for pair in pairs))

    def at(self, k: float) -> NDArray:
        """The phases of the Wilson loop at one k, in ascending order."""
        samples = self._resolved(np.array([k]))
        left, _, right = np.linalg.svd(_links(samples))
        loop = np.eye(left.shape[-1])
        for link in left @ right:  # Without their stretching, which is an error of the steps.
            loop = loop @ link
        return np.sort(np.angle(np.linalg.eigvals(loop)))

    def _is_rough(self, starts: NDArray, steps: NDArray) -> NDArray:
        """Whether the blocks bend so much within each step that its two ends cannot tell of it."""
        is_rough = np.zeros(len(steps), bool)
        for run in batches(len(steps), 4 * math.prod(self._line.shape)):
            # The inner point is generic, so that no oscillation fits in between.
            first, inner, last = (
                self._line.blocks(starts[run] + part * steps[run]) for part in (0, 0.47, 1)
            )
            bend = abs(inner - 0.53 * first - 0.47 * last).max(axis=(1, 2, 3))
            change = abs(last - first).max(axis=(1, 2, 3))
            # A jump bends by about half its height. One of a tenth of the gap does no harm.
            is_rough[run] = bend > 0.3 * change + 0.05 * self._line.gap
        return is_rough

    def _lines(self, k: NDArray) -> _Lines:
        parts = []
        # A line holds the states of a few hundred samples.
        for run in batches(len(k), 300 * self._line.shape[-1] ** 2):
            samples = self._resolved(k[run])
            starts = np.flatnonzero(np.diff(samples.owners, prepend=-1))
            following, steps = _following(samples)
            phases = np.angle(np.linalg.slogdet(_links(samples))[0])
            fluxes = steps * (samples.curvature + samples.curvature[following]) / 2
            rate = np.maximum.reduceat(samples.rates[:, 0], starts)
            parts.append([*np.add.reduceat([phases, fluxes], starts, axis=1), rate])
        return _Lines(k, *np.concatenate(parts, axis=1))

    def _resolved(self, k: NDArray) -> _Samples:
        """Samples at each k whose steps in q are short enough."""
        line = self._line
        blocks = line.blocks(k)
        # A function of k may be known within the zone only.
        before, after = np.clip([k - _DIFFERENCE, k + _DIFFERENCE], -np.pi, np.pi)
        along_k = (line.blocks(after) - line.blocks(before)) / (after - before)[:, None, None, None]
        powers = np.arange(line.shape[0]) - line.shape[0] // 2
        terms = np.stack([blocks, along_k, 1j * powers[:, None, None] * blocks], axis=1)

        owners = np.arange(len(k)).repeat(len(line.first_q))
        samples = self._sampled(k, terms, owners, np.tile(line.first_q, len(k)))
        while True:
            following, steps = _following(samples)
            rates = samples.rates[:, 1]
            excess = steps * np.maximum(rates, rates[following]) / _STEP
            if (excess <= 1).all():
                return samples
            cut, q = _cuts(samples.q, steps, excess)
            if (counts := np.bincount(samples.owners)).max() > _MOST_SAMPLES:
                raise _too_narrow(k[counts.argmax()])
            more = self._sampled(k, terms, samples.owners[cut], q)
            samples = _Samples(*map(np.concatenate, zip(samples, more, strict=True)))
            order = np.lexsort((samples.q, samples.owners))
            samples = _Samples(*(field[order] for field in samples))

    def _sampled(self, k: NDArray, terms: NDArray, owners: NDArray, q: NDArray) -> _Samples:
        """`terms` has the blocks of H, dH/dk and dH/dq at each k. The `owners` ascend."""
        line, count = self._line, self._line.filled
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        pairs = zip(owners[starts], np.split(np.exp(1j * q), starts[1:]), strict=True)
        matrices = np.concatenate([bloch(terms[owner], z[:, None]) for owner, z in pairs])
        levels, states = np.linalg.eigh(matrices[:, 0])
        line.note(levels, k[owners], q)
        line.check_middle()

        slopes = dagger(states)[:, None] @ matrices[:, 1:] @ states[:, None]
        distances = abs(levels - line.middle)
        rates = slopes / np.maximum(distances[:, :, None], distances[:, None])[:, None]
        # A state's rates add in squares. Berry's curvature is 2 Im <du/dk|du/dq>, and perturbation
        # theory gives the part of each derivative that lies in the empty bands.
        turns = slopes[..., count:, :count] / (
            levels[:, None, None, :count] - levels[:, None, count:, None]
        )
        curvature = 2 * (turns[:, 0].conj() * turns[:, 1]).imag.sum(axis=(1, 2))
        largest = np.linalg.norm(rates, axis=-1).max(axis=-1)
        return _Samples(owners, q, states[..., :count], largest, curvature)


def _following(samples: _Samples) -> tuple[NDArray, NDArray]:
    """The next sample of each one's line, which is closed, and the step in q to it."""
    firsts = np.flatnonzero(np.diff(samples.owners, prepend=-1))
    following = np.arange(1, len(samples.q) + 1)
    following[np.r_[firsts[1:], 0] - 1] = firsts
    return following, (samples.q[following] - samples.q) % (2 * np.pi)


def _links(samples: _Samples) -> NDArray:
    """<u(q)|u(q + dq)> for each sample."""
    return dagger(samples.filled) @ samples.filled[_following(samples)[0]]


def _cuts(starts: NDArray, steps: NDArray, excess: NDArray) -> tuple[NDArray, NDArray]:
    """Cut steps that are `excess` times too long. Return each new point's step, and its place."""
    # Beside a narrow point, most of many equal parts would be shorter than they need be.
    parts = np.ceil(excess.clip(1, 3)).astype(int)
    cut = np.arange(len(parts)).repeat(parts - 1)
    return cut, starts[cut] + steps[cut] * runs(np.ones_like(parts), parts - 1) / parts[cut]


def _too_narrow(k: float) -> ValueError:
    return ValueError(
        f"The gap near k = {k:.6g} is too narrow, for too long, to count edge modes in it. "
        "Choose an energy in a wider gap."
    )
