"""The scattering matrices of a device over a sweep, each point checked."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.solution import GOOD, INACCURATE, NAN, POLE
from .._common.sweep import Resources
from .._common.threads import checkpoint
from .._common.tolerances import (
    CLEAR,
    COINCIDENT,
    EPS,
    FAINT,
    LENIENT_PIVOT,
    NO_DIGIT,
    ROUNDING,
    SAFETY,
    STRICT_PIVOT,
    TOLERANCE,
)
from .chunks import Job, solved_chunks
from .contacts import PeriodicLead
from .elimination import REMAINDER, Points
from .ports import Mouth
from .regions import Regions
from .terminals import Members, Terminal


class Amplitudes(NamedTuple):
    """S at some points. Its rows and columns are those of the leads' mouths, one after another."""

    points: NDArray
    values: NDArray
    mouths: list[Mouth]
    error: NDArray
    status: NDArray
    closed: NDArray  #: where nothing absorbs, so that S is unitary


class Scattering:
    """Solves a chunk. Later `Amplitudes` in its result replace earlier ones."""

    def __init__(self, regions: Regions) -> None:
        self.plan = regions.hamiltonians.pattern.plan(regions.contacts)

    def __call__(self, regions: Regions, energies: NDArray) -> list[Amplitudes]:
        leads = [Terminal(regions, number, energies) for number in range(len(regions.leads))]
        points = regions.points(energies, [lead.scale for lead in leads])
        everywhere = np.arange(len(points.sets))
        closed = regions.hamiltonians.hermitian[points.sets]
        doubtful = np.zeros(len(closed), bool)
        for lead in leads:
            doubtful |= lead.doubtful
        results, remaining = [], everywhere
        if all(lead.port is not None for lead in leads) and not doubtful.all():
            ports = [(lead.port, lead.response) for lead in leads]
            first, suspect = self._solve(leads, ports, points, everywhere, closed, LENIENT_PIVOT)
            doubtful |= suspect
            results, remaining = [first], np.flatnonzero(doubtful)
        for point in remaining.tolist():
            checkpoint()
            one = slice(point, point + 1)
            for careful in (True,) if doubtful[point] else (False, True):
                ports = [lead.at(point, careful) for lead in leads]
                arguments = points.take(one), everywhere[one], closed[one]
                found, suspect = self._solve(
                    leads, ports, *arguments, STRICT_PIVOT if careful else LENIENT_PIVOT
                )
                if not suspect[0]:
                    break
            results.append(found)
        return results

    def _solve(
        self,
        leads: list[Terminal],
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
        # Rounding the input may excuse lost digits, but not an S that is visibly not unitary.
        allowed = np.minimum(TOLERANCE + SAFETY * error, CLEAR)
        broken = ~((defect <= allowed) & (rounding <= NO_DIGIT))
        status = np.maximum(status, np.where(broken, INACCURATE, GOOD).astype(np.uint8))
        values[status == POLE] = NAN
        error = np.where(status == POLE, np.inf, np.maximum(error, defect))
        mouths = [port.mouth for port, _ in ports]
        return Amplitudes(numbers, values, mouths, error, status, closed), suspect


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
