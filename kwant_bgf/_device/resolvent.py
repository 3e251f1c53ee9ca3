"""A device's Green's function ``(E - H - Sigma(E))^-1`` over a sweep, and its poles."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.arguments import check_result_size
from .._common.matrices import dagger
from .._common.real_axis import is_pole, limit
from .._common.solution import GOOD, INACCURATE, NAN, POLE, Solution
from .._common.sweep import DEFAULT, Resources
from .._common.threads import checkpoint
from .._common.tolerances import (
    BACKWARD,
    FAINT,
    LENIENT_PIVOT,
    ROUNDING,
    SAFETY,
    STRICT_PIVOT,
    TOLERANCE,
    VISIBLE,
)
from .chunks import Job, solved_chunks
from .contacts import Border, Exact, OpaqueLead
from .elimination import ENTRIES, Outcome, Piece, Points
from .regions import Regions


class Quantity:
    """Something of G that a point gives as a flat array. `wanted` are entries (rows, columns)."""

    dtype: Any = complex
    task = ENTRIES
    #: A point with a larger relative error is inaccurate, even if rounding the input causes that.
    limit = VISIBLE

    def __init__(self, regions: Regions, wanted: tuple[NDArray, NDArray]) -> None:
        self.plan = regions.hamiltonians.pattern.plan(regions.contacts, wanted)
        self.count = len(wanted[0])

    def entries(self, points: Points, pieces: list[Piece], threshold: float) -> Outcome:
        """Those of G itself, which tell whether the quantity has a pole."""
        return self.plan.run(ENTRIES, points, pieces, threshold)

    def evaluate(
        self, points: Points, pieces: list[Piece], threshold: float, noise: list, closed: NDArray
    ) -> Outcome:
        """The quantity, given each lead's `noise`, and where only the leads can absorb."""
        return self.entries(points, pieces, threshold)

    def of(self, entries: NDArray) -> NDArray:
        """The quantity, given what `entries` returns."""
        return entries

    def __call__(self, regions: Regions, energies: NDArray) -> Solution:
        count = len(energies)
        responses = [
            regions.respond(number, energies).take(regions.places(number, count))
            for number in range(len(regions.leads))
        ]
        points = regions.points(energies, [response.scale for response in responses])
        pieces = [
            Piece(-response.selfenergy, lead.orbitals)
            for lead, response in zip(regions.leads, responses, strict=True)
        ]
        closed = regions.hamiltonians.hermitian[points.sets] & (points.energies.imag == 0)
        found = self.evaluate(points, pieces, LENIENT_PIVOT, [x.noise for x in responses], closed)
        values = found.values
        status: NDArray = np.full(len(closed), GOOD, np.uint8)
        doubtful, is_sensitive = self._near_level(found), np.zeros(len(closed), bool)
        for response in responses:
            status = np.maximum(status, response.status)
            doubtful |= response.large
            doubtful |= response.rough & (response.noise > TOLERANCE * found.smallest)
            # Beside a threshold, G amplifies an error of Sigma that is itself amplified.
            error = np.minimum(response.error, 1) * response.scale
            is_sensitive |= error / self.limit > found.smallest
        for point in np.flatnonzero(doubtful | is_sensitive).tolist():
            checkpoint()
            part = regions.part(slice(point // count, point // count + 1))
            energy = points.energies[point]
            values[point], status[point] = self._with_care(part, energy, is_sensitive[point])
        status[(regions.blur()[points.sets] > self.limit) & (status == GOOD)] = INACCURATE
        values[status == POLE] = NAN if self.dtype is complex else np.nan
        status = status.reshape(-1, count)
        values = values.reshape(*status.shape, self.count)
        return Solution(values, np.full(status.shape, np.nan), 0 * status, status)

    def _near_level(self, found: Outcome) -> NDArray:
        """Far more than an ordinary point gives, and a millionth of what a pole gives."""
        return ~(found.resonance < 1e7 + 1e3 * self.plan.size)

    def _with_care(self, part: Regions, energy: complex, is_sensitive: bool) -> tuple[Any, int]:
        """One point, with borders for leads near their poles, and a test for the device's own."""
        leads = [lead.exactly(energy) for lead in part.leads]
        status = max([GOOD, *(lead.status for lead in leads)])
        if status == POLE:
            return np.nan, POLE
        points = part.points(np.array([energy]), [lead.scale for lead in leads])
        noise = [np.array([lead.noise]) for lead in leads]
        closed = part.hamiltonians.hermitian & (not energy.imag)
        found = self.evaluate(points, _pieces(part, leads), STRICT_PIVOT, noise, closed)
        if not (is_sensitive or self._near_level(found)[0]):
            return found.values[0], status

        def entries_beside(step: complex) -> NDArray:
            """With the energy moved. A lead's own function is not asked again."""
            moved = [
                known if isinstance(lead, OpaqueLead) else lead.exactly(energy + step)
                for lead, known in zip(part.leads, leads, strict=True)
            ]
            there = points._replace(energies=np.array([energy + step]))
            return self.entries(there, _pieces(part, moved), STRICT_PIVOT).values[0]

        # A pole is where a step that rounding cannot resolve leaves no digit. A level whose state
        # avoids the entries makes none, and nor does a flat band that is merely close.
        scale = points.scales[0]
        step = 1j * ROUNDING * (scale + abs(energy)) * (-1 if energy.imag < 0 else 1)
        samples = [entries_beside(step), entries_beside(2 * step)]
        entries, change = limit(samples)
        size, change = max(abs(samples[0]).max(), 1 / scale), abs(change).max()
        if is_pole(np.inf, change / size, 0):
            # Just off the axis there is no pole, but rounding has hidden the distance from one.
            hidden = 0 < abs(energy.imag) < FAINT * scale
            return (found.values[0], INACCURATE) if hidden else (np.nan, POLE)
        values = found.values[0]
        if not abs(values - self.of(entries)).max() <= SAFETY * change + TOLERANCE * size:
            return self.of(entries), status if change <= TOLERANCE * size else INACCURATE

        # That step may have left a band edge, which rounding itself is too small to do. A density
        # that vanishes, as it does in a gap, is exact.
        if change > self.limit * size and values.any():
            step *= BACKWARD / ROUNDING
            if not abs(entries_beside(step) - entries_beside(2 * step)).max() <= self.limit * size:
                return values, INACCURATE
        return values, status


def _pieces(part: Regions, leads: list[Exact]) -> list[Piece]:
    pieces = []
    for lead, (term, *_) in zip(part.leads, leads, strict=True):
        if isinstance(term, Border):
            push, first, take = term
            size = len(lead.orbitals)
            values = np.block([[np.zeros((size, size)), -dagger(take) @ push], [-take, first]])
            pieces.append(Piece(values[None], lead.orbitals, len(first)))
        else:
            pieces.append(Piece(-term[None], lead.orbitals))
    return pieces


def evaluate(
    quantity: Callable[[Regions], Quantity],
    batches: Iterable[Regions],
    shape: tuple[int, int],
    dtype: Any,
    energies: NDArray,
    resources: Resources,
) -> Solution:
    """Return a quantity with the `shape` (sets, values) at 1D energies. Nothing is warned of."""

    def prepare(regions: Regions) -> Job:
        made = quantity(regions)
        return Job(made, made.plan, made.task, 3 * made.count)

    points = shape[0], len(energies)
    check_result_size((*points, shape[1]), dtype)
    total = Solution.empty(points, shape[1:], dtype, diagnose=False)
    total.status.fill(GOOD)
    chunks = solved_chunks(prepare, batches if shape[1] else (), shape[0], energies, resources)
    with contextlib.closing(chunks):
        for chunk, part in chunks:
            total.store(chunk, part)
    return total


class _Summands(Quantity):
    """Entries for a sum over energies, which weighs their errors itself."""

    limit = np.inf


def entries(
    regions: Regions,
    energies: NDArray,
    rows: NDArray,
    columns: NDArray,
    resources: Resources = DEFAULT,
) -> Solution:
    """Return ``<rows[n]|G|columns[n]>``, with the shape (sets, energies, entries)."""
    quantity = functools.partial(_Summands, wanted=(rows, columns))
    energies = np.asarray(energies, complex)
    return evaluate(quantity, [regions], (len(regions), len(rows)), complex, energies, resources)
