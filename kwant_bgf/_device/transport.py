"""The scattering matrices of a device over a sweep, each point checked.

All the points of a chunk are first solved together, from the leads' self-energies and with lenient
pivots. A point that this leaves in doubt is solved again by itself, from the leads' modes and with
strict pivots.

The linear system may be singular: a state may be confined to the device, and a clean device has a
wave at rest on each threshold. Such a state carries no current, so it has no amplitude in any open
channel. All the solutions then give the same S, and the elimination takes one of them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.modes import OPEN
from .._common.arguments import room_for_a_result, too_large
from .._common.matrices import dagger
from .._common.solution import GOOD, INACCURATE, NAN, POLE
from .._common.sweep import Resources
from .._common.threads import checkpoint
from .._common.tolerances import (
    BACKWARD,
    COINCIDENT,
    CONFINED,
    EPS,
    FAINT,
    LENIENT_PIVOT,
    ROUNDING,
    SAFETY,
    STRICT_PIVOT,
    TOLERANCE,
    VISIBLE,
)
from .._lead.channels import Open
from .._lead.thresholds import FOR_MODES, Slowness
from .chunks import Job, solved_chunks
from .contacts import PeriodicLead, Response
from .elimination import REMAINDER, Points
from .ports import Mouth, Port
from .regions import Regions
from .terminals import Members, Terminal

#: For a marginal wave that stays open. Rounding costs EPS / momentum. That is all in a clean
#: device, which the first suits. In any other, the momentum itself costs too.
_OPEN_MOMENTA = 3e-7, FOR_MODES.momentum


class Amplitudes(NamedTuple):
    """S at some points. Its rows and columns are those of the leads' mouths, one after another."""

    points: NDArray
    values: NDArray
    mouths: list[Mouth]
    error: NDArray
    status: NDArray
    closed: NDArray  #: where nothing absorbs, so that S is unitary


def unitarity_defect(smatrix: NDArray, signs: NDArray) -> NDArray:
    """Return max |S^H S - 1| over the open channels, at each point.

    `smatrix` has the shape (points, rows, rows), with zeros where `signs` says a row is unused.
    """
    defect = dagger(smatrix) @ smatrix
    np.einsum("pii->pi", defect)[...] -= signs
    return abs(defect).max(axis=(1, 2), initial=0)


def _transmissions(found: Amplitudes) -> NDArray:
    """Those between all the leads, at a single point. They do not depend on the modes' gauge."""
    leads = np.arange(len(found.mouths))
    owners = leads.repeat([sum(mouth.widths) for mouth in found.mouths])
    in_lead = (owners[:, None] == leads).astype(float)
    return in_lead.T @ abs(found.values[0]) ** 2 @ in_lead


def _has_open_edge(found: Amplitudes) -> bool:
    """Whether a marginal channel has stayed open, at a single point."""
    return any(isinstance(x.info, Open) and x.info.modes.edges & OPEN for x in found.mouths)


class _Attempt(NamedTuple):
    """S at some points. Its `error` is so far that of the leads' self-energies alone."""

    amplitudes: Amplitudes
    rounding: NDArray  #: what the rounding of the device causes
    channel_error: NDArray  #: what the errors of the leads' channels cause, as a rule
    channel_bound: NDArray  #: what they cause at most
    defect: NDArray  #: of unitarity, or zero where the device absorbs
    needs_care: NDArray  #: where strict pivots or the leads' modes may give more digits

    def judged(self, more: NDArray) -> Amplitudes:
        """The amplitudes with `more` added to their error, and the status that follows from it."""
        error, status = self.amplitudes.error + more, self.amplitudes.status
        is_explained = self.defect <= TOLERANCE + SAFETY * np.maximum(error, self.rounding)
        error = np.maximum(error, self.defect)
        is_accurate = is_explained & (error <= VISIBLE)
        status = np.maximum(status, np.where(is_accurate, GOOD, INACCURATE).astype(np.uint8))
        self.amplitudes.values[status == POLE] = NAN
        return self.amplitudes._replace(
            error=np.where(status == POLE, np.inf, error), status=status
        )


class Scattering:
    """Solves a chunk. Later `Amplitudes` in its result replace earlier ones."""

    def __init__(self, regions: Regions) -> None:
        self.plan = regions.hamiltonians.pattern.plan(regions.contacts)

    def __call__(self, regions: Regions, energies: NDArray) -> list[Amplitudes]:
        leads = [Terminal(regions, number, energies) for number in range(len(regions.leads))]
        points = regions.points(energies, [lead.scale for lead in leads])
        everywhere = np.arange(len(points.sets))
        is_hermitian = regions.hamiltonians.hermitian[points.sets]
        blur = regions.lead_blur()[points.sets]

        def attempt(
            some: slice, ports: list[tuple[Port, Response]], threshold: float, shift: float = 0.0
        ) -> _Attempt:
            there = points.take(some)
            there = there._replace(energies=there.energies + shift)
            place = everywhere[some], is_hermitian[some], blur[some]
            return self._attempt(leads, ports, there, *place, threshold)

        def from_modes(point: int, momentum: float) -> Amplitudes:
            # The elimination can take a singular system, so closed marginal waves stay at rest.
            one, slowness = slice(point, point + 1), Slowness(decay=0.0, momentum=momentum)
            found = attempt(one, [lead.at(point, slowness) for lead in leads], STRICT_PIVOT)
            if found.channel_bound[0] <= FAINT and not _has_open_edge(found.amplitudes):
                return found.judged(found.rounding + found.channel_bound)
            # The bounds are far too high on and beside a threshold or a crossing. So measure the
            # error, with the leads and the device rounded in opposite directions.
            ports = [lead.at(point, slowness._replace(disturbed=True)) for lead in leads]
            shift = -BACKWARD * (points.scales[point] + abs(points.energies[point]))
            other = attempt(one, ports, STRICT_PIVOT, shift)
            change = abs(_transmissions(other.amplitudes) - _transmissions(found.amplitudes))
            return found.judged(ROUNDING + SAFETY * change.max(keepdims=True)[0])

        def with_care(point: int) -> Amplitudes:
            tried = []
            for momentum in _OPEN_MOMENTA:
                tried.append(from_modes(point, momentum))
                if tried[-1].error[0] <= FAINT or not _has_open_edge(tried[-1]):
                    break
            return min(tried, key=lambda found: found.error[0])

        needs_care = np.zeros(len(everywhere), bool)
        for lead in leads:
            needs_care |= lead.doubtful
        # A lead that gives only its own modes has to be asked point by point.
        is_stacked = all(lead.port is not None for lead in leads)
        stacks = [slice(None)] if is_stacked else [slice(i, i + 1) for i in everywhere.tolist()]
        results = []
        for some in stacks:
            checkpoint()
            if needs_care[some].all():
                continue
            if is_stacked:
                ports: list[Any] = [(lead.port, lead.response) for lead in leads]
            else:
                ports = [lead.at(some.start) for lead in leads]
            found = attempt(some, ports, LENIENT_PIVOT)
            needs_care[some] |= found.needs_care
            results.append(found.judged(found.rounding + found.channel_error))
        for point in np.flatnonzero(needs_care).tolist():
            checkpoint()
            results.append(with_care(point))
        return results

    def _attempt(
        self,
        leads: list[Terminal],
        ports: list[tuple[Port, Response]],
        points: Points,
        numbers: NDArray,
        is_hermitian: NDArray,
        blur: NDArray,
        threshold: float,
    ) -> _Attempt:
        """Eliminate the device with one port for each lead, at the points with these `numbers`."""
        pieces = [port.piece(x.orbitals) for x, (port, _) in zip(leads, ports, strict=True)]
        found = self.plan.run(REMAINDER, points, pieces, threshold, null=CONFINED)
        signs = np.hstack([port.mouth.signs for port, _ in ports])
        values = found.values.reshape(len(signs), len(signs.T), len(signs.T))
        is_unitary = is_hermitian & (signs >= 0).all(axis=1)
        defect = np.where(is_unitary, unitarity_defect(values, signs), 0)

        # The time that a wave spends in the device turns the rounding of E - H into a phase.
        rounding = ROUNDING + EPS * found.dwell
        # A large estimate is no excuse: an elimination that has failed gives one too.
        needs_care = ~(rounding <= FAINT) | ~(defect <= COINCIDENT + rounding / SAFETY)

        error, status = blur, np.full(len(signs), GOOD, np.uint8)
        channel_error = np.zeros(len(signs))
        for port, response in ports:
            # An error of Sigma acts on the waves at the contacts, or at most on all of them.
            amplified = response.noise / np.maximum(found.smallest, ROUNDING * points.scales)
            amplified = np.minimum(amplified, response.noise * found.dwell / points.scales)
            needs_care |= (amplified > VISIBLE) | response.rough & (amplified > TOLERANCE)
            error = error + np.maximum(amplified, response.error)
            channel_error = channel_error + port.error
            status = np.maximum(status, response.status)

        mouths = [port.mouth for port, _ in ports]
        amplitudes = Amplitudes(numbers, values, mouths, error, status, is_unitary)
        # The dwell time counts in units that include the energy, and a lead's error does not.
        weight = found.dwell * points.scales / (points.scales + abs(points.energies))
        channel_bound = channel_error * np.maximum(weight, 1)
        return _Attempt(amplitudes, rounding, channel_error, channel_bound, defect, needs_care)


class Batch(NamedTuple):
    """What a result keeps of the leads at some consecutive sets."""

    stop: int
    leads: list[tuple[Members, NDArray] | None]  #: with the member of each set, if periodic


class Sweep(NamedTuple):
    """All the points of a sweep, numbered set by set. Each is in one row of one of the `parts`."""

    parts: list[Amplitudes]
    part_of: NDArray
    row_of: NDArray
    batches: list[Batch]
    mixed: set[int]  #: the leads that break their conservation law somewhere

    def gather(
        self, field: Callable[[Amplitudes], NDArray], dtype: type = float, shape: tuple = ()
    ) -> NDArray:
        """Collect a value of this `shape` for each point."""
        result: NDArray = np.empty((len(self.part_of), *shape), dtype)
        for part in self.parts:
            result[part.points] = field(part)
        return result


def refuse_if_too_large(
    sets: int, energies: NDArray, interfaces: list[int], sample: Iterable[Regions]
) -> None:
    """A result keeps S and each lead's channels on its interface, which has so many orbitals.

    If those could be too many, the channels are counted in a `sample` of single sets.
    """
    room, points, orbitals = room_for_a_result(), sets * len(energies), np.array(interfaces)

    def size(channels: NDArray) -> NDArray:
        return 16.0 * points * (channels.sum(axis=-1) ** 2 + channels @ orbitals)

    if size(orbitals) <= room:
        return
    ordered, sizes = np.sort(energies), []
    for turn, regions in enumerate(sample):
        # Each set takes other energies, which are spread evenly by the golden ratio.
        count = 16 if sets == 1 else 3
        shares = (0.5 + 0.618034 * (count * turn + np.arange(count))) % 1
        some = ordered[np.sort(shares * len(ordered)).astype(int)]
        ports = [Terminal(regions, number, some).port for number in range(len(orbitals))]
        none = np.zeros(count)  # A lead's own modes are counted only as they come.
        channels = [none if port is None else abs(port.mouth.signs).sum(axis=1) for port in ports]
        sizes += size(np.transpose(channels)).tolist()
    if np.mean(sizes) - 2 * np.std(sizes) / len(sizes) ** 0.5 > room:
        raise too_large(f"The scattering matrix at {points} points", float(np.mean(sizes)), room)


def _bytes_held(part: Amplitudes) -> int:
    """Roughly. Equal leads, and the sets that leave a lead alone, may share its channels."""
    couplings = (mouth.couplings for mouth in part.mouths if mouth.couplings is not None)
    return part.values.nbytes + sum(each.nbytes for each in couplings)


def scatter(
    batches: Iterable[Regions], sets: int, energies: NDArray, resources: Resources
) -> Sweep:
    """Solve all the sets at real 1D energies. Nothing is warned of."""
    count = len(energies)
    part_of, row_of = np.empty((2, sets * count), np.intc)
    result = Sweep([], part_of, row_of, [], set())
    room, held = room_for_a_result(), 0

    def prepare(regions: Regions) -> Job:
        leads = [
            (Members(lead), members) if isinstance(lead, PeriodicLead) else None
            for lead, members in zip(regions.leads, regions.members, strict=True)
        ]
        start = result.batches[-1].stop if result.batches else 0
        result.batches.append(Batch(start + len(regions), leads))
        result.mixed.update(i for i, x in enumerate(regions.leads) if getattr(x, "mixed", False))
        job = Scattering(regions)
        return Job(job, job.plan, REMAINDER, len(regions.contacts) ** 2)

    with contextlib.closing(solved_chunks(prepare, batches, sets, energies, resources)) as chunks:
        for (rows, columns), parts in chunks:
            points = (np.arange(rows.start, rows.stop)[:, None] * count + columns).ravel()
            for part in parts:
                own = points[part.points]
                result.part_of[own], result.row_of[own] = len(result.parts), np.arange(len(own))
                result.parts.append(part._replace(points=own))
                held += _bytes_held(part)
            if held > room:  # `refuse_if_too_large` has missed the points with the most channels.
                raise too_large("A part of the scattering matrix", held, room)
    return result
