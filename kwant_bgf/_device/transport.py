"""The scattering matrices of a device over a sweep, each point checked."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import is_hermitian
from .._common.matrices import dagger
from .._common.solution import GOOD, INACCURATE, NAN, POLE
from .._common.sweep import Resources
from .._common.threads import checkpoint, once
from .._common.tolerances import COINCIDENT, EPS, FAINT, ROUNDING, SAFETY, TOLERANCE
from .._lead.channels import Channels, Open
from .._lead.solver import LeadSolver
from .chunks import Job, solved_chunks
from .contacts import OpaqueLead, PeriodicLead, Response, Stabilized
from .elimination import LENIENT, REMAINDER, STRICT, Points
from .ports import Mouth, Port, from_modes, from_selfenergy
from .regions import SAME, Regions


class Amplitudes(NamedTuple):
    """S at some points. Its rows and columns are those of the leads' mouths, one after another."""

    points: NDArray
    values: NDArray
    mouths: list[Mouth]
    error: NDArray
    status: NDArray
    closed: NDArray  #: where nothing absorbs, so that S is unitary


class Members:
    """The members of a periodic lead, without their zeros: a result needs them for its modes."""

    def __init__(self, lead: PeriodicLead) -> None:
        blocks = lead.solver.blocks
        self._used = blocks.any(axis=0)
        self._values, self._method = blocks[:, self._used], lead.solver.method
        self._make, self._eta = lead.channels, lead.eta
        self._latest: tuple[int, Channels | None] = -1, None

    def channels(self, member: int) -> Channels | None:
        """None if the member has no modes."""
        latest = self._latest
        if latest[0] != member:
            blocks = np.zeros(self._used.shape, complex)
            blocks[self._used] = self._values[member]
            solver = LeadSolver(blocks, method=self._method)
            has_modes = self._make is not None and solver.hermitian and not self._eta
            self._latest = latest = member, self._make(solver) if self._make and has_modes else None
        return latest[1]


def stabilized(found: Open) -> Stabilized:
    modes = found.modes
    return Stabilized(modes.coupling, modes.before, modes.after, found.counts, found)


class Scattering:
    """Solves a chunk. Later `Amplitudes` in its result replace earlier ones."""

    def __init__(self, regions: Regions) -> None:
        self.plan = regions.hamiltonians.pattern.plan(regions.contacts)

    def __call__(self, regions: Regions, energies: NDArray) -> list[Amplitudes]:
        leads = [_Lead(regions, number, energies) for number in range(len(regions.leads))]
        points = regions.points(energies, [lead.scale for lead in leads])
        everywhere = np.arange(len(points.sets))
        closed = regions.hamiltonians.hermitian[points.sets]
        doubtful = np.zeros(len(closed), bool)
        for lead in leads:
            doubtful |= lead.doubtful
        results, remaining = [], everywhere
        if all(lead.port is not None for lead in leads) and not doubtful.all():
            ports = [(lead.port, lead.response) for lead in leads]
            first, suspect = self._solve(leads, ports, points, everywhere, closed, LENIENT)
            doubtful |= suspect
            results, remaining = [first], np.flatnonzero(doubtful)
        for point in remaining.tolist():
            checkpoint()
            one = slice(point, point + 1)
            for careful in (True,) if doubtful[point] else (False, True):
                ports = [lead.at(point, careful) for lead in leads]
                arguments = points.take(one), everywhere[one], closed[one]
                found, suspect = self._solve(
                    leads, ports, *arguments, STRICT if careful else LENIENT
                )
                if not suspect[0]:
                    break
            results.append(found)
        return results

    def _solve(
        self,
        leads: list[_Lead],
        ports: list,
        points: Points,
        numbers: NDArray,
        closed: NDArray,
        threshold: float,
    ) -> tuple[Amplitudes, NDArray]:
        """Return the amplitudes, and where more care may improve them."""
        pieces = [port.piece(x.orbitals) for x, (port, _) in zip(leads, ports, strict=True)]
        found = self.plan.run(REMAINDER, points, pieces, threshold)
        signs = np.hstack([port.mouth.signs for port, _ in ports])
        values = found.values.reshape(len(signs), len(signs.T), len(signs.T))
        closed = closed & (signs >= 0).all(axis=1)
        # The time that a wave spends in the device turns the rounding of E - H into a phase.
        rounding = ROUNDING + EPS * found.dwell
        error, status = rounding, np.full(len(signs), GOOD, np.uint8)
        suspect = ~closed & (rounding > FAINT)
        for port, response in ports:
            amplified = response.noise / np.maximum(found.smallest, ROUNDING * points.scales)
            amplified = np.minimum(amplified, response.noise * found.dwell / points.scales)
            error = error + np.maximum(port.error, amplified)
            suspect |= response.rough & (amplified > TOLERANCE)
            status = np.maximum(status, response.status)
        defect = dagger(values) @ values
        np.einsum("pii->pi", defect)[...] -= signs
        defect = np.where(closed, abs(defect).max(axis=(1, 2), initial=0), 0)
        suspect |= ~(defect <= COINCIDENT + rounding / SAFETY)
        broken = ~(defect <= TOLERANCE + SAFETY * error) | ~np.isfinite(values).all(axis=(1, 2))
        status = np.maximum(status, np.where(broken, INACCURATE, GOOD).astype(np.uint8))
        values[status == POLE] = NAN
        error = np.where(status == POLE, np.inf, np.maximum(error, defect))
        mouths = [port.mouth for port, _ in ports]
        return Amplitudes(numbers, values, mouths, error, status, closed), suspect


class _Lead:
    """One lead at the points of a chunk. It has no `port` if only its own modes can tell."""

    def __init__(self, regions: Regions, number: int, energies: NDArray) -> None:
        self._lead = lead = regions.leads[number]
        self._members, self._energies = regions.members[number], energies
        self._known: tuple[tuple[int, complex], tuple[Port, Response]] | None = None
        self.orbitals, count = lead.orbitals, len(regions) * len(energies)
        self.port: Port | None = None
        self.scale, self.doubtful = np.zeros(count), np.zeros(count, bool)
        if isinstance(lead, OpaqueLead) and lead.modes is not None:
            return
        response, places = regions.respond(number, energies), regions.places(number, len(energies))
        if isinstance(lead, OpaqueLead):
            port = from_selfenergy(response, (), False)
        else:
            has_modes = lead.solver.hermitian and not lead.eta
            source, relation = regions.twins[number]
            twin = regions.leads[source if relation == SAME else number]
            assert isinstance(twin, PeriodicLead)
            port = regions.remembered(
                (twin.solver, energies.tobytes(), *(basis.tobytes() for basis in lead.bases), None),
                lambda: from_selfenergy(response, lead.bases, has_modes),
            )
        self.port, self.response = port.take(places), response.take(places)
        self.scale = self.response.scale
        if self._has_modes.any():
            self.doubtful = self.port.doubtful & self._has_modes[self._members].repeat(
                len(energies)
            )

    @once
    def _has_modes(self) -> NDArray:
        """For each member, whether our solver may be asked for them."""
        lead = self._lead
        if isinstance(lead, OpaqueLead):
            return np.zeros(len(lead.members), bool)
        allowed, stack = not lead.eta and lead.solver.method != "fla", lead.solver.blocks
        return allowed & np.array([lead.solver.hermitian or is_hermitian(each) for each in stack])

    @once
    def _kept(self) -> Members:
        assert isinstance(self._lead, PeriodicLead)
        return Members(self._lead)

    def at(self, point: int, careful: bool) -> tuple[Port, Response]:
        """The port at one point: of the modes, if they are all there is or `careful` is set."""
        lead, (row, column) = self._lead, divmod(point, len(self._energies))
        key = member, energy = int(self._members[row]), self._energies[column]
        if self.port is not None and not (careful and self._has_modes[member]):
            one = slice(point, point + 1)
            return self.port.take(one), self.response.take(one)
        if self._known is None or self._known[0] != key:
            if isinstance(lead, OpaqueLead):
                modes, error, status = lead.ask(lead.modes, member, energy), 0.0, GOOD
            else:
                channels = self._kept.channels(member)
                assert channels is not None
                found = channels(float(energy.real))
                modes, error = stabilized(found), found.modes.error
                status = INACCURATE if found.doubts else GOOD
            zero, no = np.zeros(1), np.zeros(1, bool)
            response = Response(zero, np.array([status], np.uint8), zero, zero, no, no)
            self._known = key, (from_modes(modes, error), response)
        return self._known[1]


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

    def gather(self, field: Callable[[Amplitudes], NDArray], dtype: type = float) -> NDArray:
        """Collect one number for each point."""
        result: NDArray = np.empty(len(self.part_of), dtype)
        for part in self.parts:
            result[part.points] = field(part)
        return result


def scatter(
    batches: Iterable[Regions], sets: int, energies: NDArray, resources: Resources
) -> Sweep:
    """Solve all the sets at real 1D energies. Nothing is warned of."""
    count = len(energies)
    part_of, row_of = np.empty((2, sets * count), np.intc)
    result = Sweep([], part_of, row_of, [], set())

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
    return result
