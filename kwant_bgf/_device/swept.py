"""The scattering matrices of a whole sweep, and their elements between the leads' modes.

The sweep finds S between the channels of the self-energies (`contacts.py`). No modes are solved
until someone asks for the elements of S, which depend on their gauge. Then the propagating modes
psi on the interface are enough. With Gamma = K K^H, the matrices

    a_in = K^H psi_in,        a_out = K^H psi_out

are unitary, since each mode carries a unit current. An incoming mode drives the device with the
source i Gamma psi_in, and the outgoing wave is what the interface holds beyond psi_in. So

    S_modes = a_out^H (i K^H G K - 1) a_in = -a_out^H S a_in.
"""

import bisect
import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.arguments import SURELY_FITS, check_result_size, room_for_a_result, too_large
from .._common.caches import once
from .._common.matrices import dagger, largest, plus_identity
from .._common.solution import NAN
from .._common.sweep import Resources, solved_chunks
from .._common.tolerances import VISIBLE, WRONG
from .batch import DeviceBatch, Terminal
from .contacts import KeptLead, PeriodicLead
from .transport import Amplitudes, LeadBlock, Scattering, rows_of


class _Modal(NamedTuple):
    """A lead or one of its blocks at P points, at all of which it has c open channels."""

    rows: NDArray  #: (P, c): the rows of those channels in each point's S
    left: NDArray  #: (P, c, c): a_out^H, or the identity where the channels are modes already
    right: NDArray  #: -a_in, or the identity


class SweptAmplitudes:
    """S at all the sets and real energies of a sweep. Nothing is warned of.

    The points are numbered set by set. Point p has its S in ``parts[part_of[p]]``, at the index
    ``row_of[p]``. The parts stay apart, since the size of S differs among them.
    `mixed` has the leads that break their conservation law somewhere. A `job` may add states.
    """

    def __init__(
        self,
        batches: Iterable[DeviceBatch],
        sets: int,
        energies: NDArray,
        resources: Resources,
        job: Callable[[DeviceBatch], Scattering] = Scattering,
    ) -> None:
        self.energies = energies
        count = energies.shape[-1]
        self.parts: list[Amplitudes] = []
        self._size = sets * count
        self.mixed: set[int] = set()
        # For each batch, its first set, and its periodic leads with the member of each set.
        self._starts = [0]
        self._leads: list[dict[int, tuple[KeptLead, NDArray]]] = []

        held = room = 0.0
        chunks = solved_chunks(map(job, map(self._noted, batches)), sets, energies, resources)
        with contextlib.closing(chunks):
            for (rows, columns), parts in chunks:
                if self._size > 1:  # Number the chunk's points as the sweep does.
                    firsts = np.arange(rows.start, rows.stop)[:, None] * count
                    points = (firsts + np.arange(count)[columns]).ravel()
                    parts = [part._replace(points=points[part.points]) for part in parts]
                self.parts += parts
                for part in parts:
                    couplings = (x.couplings for x in part.channels if x.couplings is not None)
                    held += part.values.nbytes + sum(x.nbytes for x in couplings)
                # `refuse_if_too_large` may have missed the points with the most channels.
                if held > SURELY_FITS and held > (room := room or room_for_a_result()):
                    raise too_large("A part of the scattering matrix", held, room)

    @once
    def part_of(self) -> NDArray:
        numbers = itertools.count()
        return self.gather(lambda part: next(numbers), np.intc)

    @once
    def row_of(self) -> NDArray:
        return self.gather(lambda part: np.arange(len(part.points)), np.intc)

    def _noted(self, batch: DeviceBatch) -> DeviceBatch:
        """Note what the modes will need of a batch."""
        kept: dict[int, tuple[KeptLead, NDArray]] = {}
        for number, lead in enumerate(batch.leads):
            if isinstance(lead, PeriodicLead):
                twin: Any = batch.leads[batch.originals[number].twin]
                kept[number] = twin.kept, batch.members[number]
                if lead.is_mixed:
                    self.mixed.add(number)
        self._starts.append(self._starts[-1] + len(batch))
        self._leads.append(kept)
        return batch

    def gather(
        self, field: Callable[[Amplitudes], Any], dtype: type = float, shape: tuple = ()
    ) -> NDArray:
        """Collect a value of this `shape` for each point."""
        result: NDArray = np.empty((self._size, *shape), dtype)
        for part in self.parts:
            result[part.points] = field(part)
        return result

    def at(self, point: int) -> Amplitudes:
        """The amplitudes of one point."""
        if self._size == 1:
            return self.parts[-1]
        return self.parts[self.part_of[point]].take(self.row_of[point])

    def _member_at(self, lead: int, point: int) -> tuple[KeptLead, int] | None:
        """A periodic lead's member at one point."""
        number = point // self.energies.shape[-1]
        batch = bisect.bisect_right(self._starts, number) - 1
        if lead not in self._leads[batch]:
            return None
        kept, members = self._leads[batch][lead]
        return kept, int(members[number - self._starts[batch]])

    def has_modes(self, lead: int, point: int) -> bool:
        """Whether we solve for a lead's modes at one point."""
        found = self._member_at(lead, point)
        return found is not None and bool(found[0].has_modes[found[1]])

    def info(self, lead: int, point: int) -> Any:
        """What kwant calls a lead's ``lead_info``: its modes, or else its self-energy.

        Our modes come as `Modes`, which must not be changed.
        """
        channels = self.parts[self.part_of[point]].channels[lead]
        if channels.couplings is None:
            return channels.info
        if (found := self._member_at(lead, point)) and self.has_modes(lead, point):
            return found[0].channels(found[1]).remembered(float(self._energies_of(point)))
        return channels.info[self.row_of[point]].copy()

    def between_modes(
        self, points: NDArray, outs: list[LeadBlock], ins: list[LeadBlock]
    ) -> tuple[NDArray, list[str]]:
        """Return S from the modes of `ins` to those of `outs`, and the doubts about those modes.

        Each of them must have the same number of channels at all the `points`.
        """
        doubts: list[str] = []
        known: dict[Any, NDArray] = {}
        modal = {x: self._modal(points, *x, known, doubts) for x in dict.fromkeys(outs + ins)}
        none = np.zeros((len(points), 0), int)
        rows, columns = (np.hstack([none, *(modal[x].rows for x in side)]) for side in (outs, ins))
        check_result_size((2, len(points), rows.shape[1], columns.shape[1]))
        values = np.empty((len(points), rows.shape[1], columns.shape[1]), complex)
        for part, some, own in self._by_part(points):
            values[some] = part.values[own[:, None, None], rows[some, :, None], columns[some, None]]
        rotate_rows(values, [modal[x].left for x in outs])
        rotate_rows(values.swapaxes(1, 2), [modal[x].right.swapaxes(1, 2) for x in ins])
        return values, doubts

    def to_incoming_modes(self, lead: int) -> tuple[NDArray, NDArray, list[str]]:
        """For a single point, return a lead's open columns of S, a matrix M, and the doubts.

        If x holds the states of those columns, the incoming modes have the states x M.
        A self-energy's channels have M = a_in. Those that are modes have M = -1, since the
        elimination solves for minus their sources (`elimination.py`).
        """
        doubts: list[str] = []
        modal = self._modal(np.zeros(1, int), lead, None, {}, doubts)
        return modal.rows[0], -modal.right[0], doubts

    def _modal(
        self,
        points: NDArray,
        lead: int,
        block: int | None,
        known: dict[Any, NDArray],
        doubts: list[str],
    ) -> _Modal:
        """The way from a lead's channels to its modes. `known` has modes that a twin may share."""
        rows = couplings = None
        needs_modes = np.zeros(len(points), bool)
        for part, some, own in self._by_part(points):
            span, signs = rows_of(part.channels, lead, block)
            used = np.nonzero(signs[own])[1].reshape(len(own), -1)
            rows = np.empty((len(points), used.shape[1]), int) if rows is None else rows
            rows[some] = span.start + used
            if (given := part.channels[lead].couplings) is not None:
                if couplings is None:  # K^T, with the shape (P, c, s).
                    couplings = np.zeros((*rows.shape, given.shape[1]), complex)
                first = span.start - rows_of(part.channels, lead, None)[0].start
                couplings[some] = given[own[:, None], :, first + used]
                needs_modes[some] = True
            elif not part.status.any():  # Otherwise the solver has warned already.
                doubts += getattr(part.channels[lead].info, "doubts", ())
        assert rows is not None
        count = rows.shape[1]
        # a_in and a_out. These values leave S as it is.
        overlaps = np.empty((2, len(points), count, count), complex)
        overlaps[0] = -np.eye(count)
        overlaps[1] = np.eye(count)
        if couplings is None or not count:
            return _Modal(rows, dagger(overlaps[1]), -overlaps[0])

        pending = np.flatnonzero(needs_modes)
        for kept, member, some in self._members(lead, points[pending]):
            some = pending[some]
            energies, places = np.unique(self._energies_of(points[some]), return_inverse=True)
            key = kept, member, block, count, energies.tobytes()
            if key not in known:
                known[key], more = kept.channels(member).on_interface(energies, block, count)
                doubts += more
            overlaps[:, some] = couplings[some].conj() @ known[key][:, places].swapaxes(2, 3)

        # Both are unitary if the modes and the self-energy have the same open channels. Beside a
        # band crossing they have rounded differently, which one Newton-Schulz step makes up for.
        excess = plus_identity(dagger(overlaps) @ overlaps, -1)
        overlaps -= overlaps @ excess / 2
        misfit = largest(excess).max(axis=0)
        overlaps[:, ~(misfit <= WRONG)] = NAN
        if len(misfits := points[~(misfit <= VISIBLE)]):
            doubts.append(
                f"At energy {float(self._energies_of(misfits[0]))!r} the open modes of lead {lead} "
                f"do not fit the {count} channels of its self-energy, so the elements of S are "
                f"inaccurate, or NaN if by more than {WRONG:g}. Move the energy."
            )
        return _Modal(rows, dagger(overlaps[1]), -overlaps[0])

    def lacks_modes(self, lead: int) -> bool:
        """Whether a lead has only a self-energy, at any of the points."""
        if self._leads and lead in self._leads[0]:
            return not all(leads[lead][0].has_modes.all() for leads in self._leads)
        return any(part.channels[lead].couplings is not None for part in self.parts)

    def _energies_of(self, points: Any) -> NDArray:
        return self.energies.take(points % self.energies.size).real

    def _by_part(self, points: NDArray) -> Iterator[tuple[Amplitudes, NDArray, NDArray]]:
        """Yield each part, the indices of those `points` that it holds, and their rows in it."""
        for number, some in _groups(self.part_of[points]):
            yield self.parts[number], some, self.row_of[points[some]]

    def _members(self, lead: int, points: NDArray) -> Iterator[tuple[KeptLead, int, NDArray]]:
        """Yield each member of a periodic lead, with the indices of those `points` that have it."""
        sets = points // self.energies.shape[-1]
        for batch, some in _groups(np.searchsorted(self._starts, sets, "right") - 1):
            if lead in self._leads[batch]:
                kept, members = self._leads[batch][lead]
                for member, places in _groups(members[sets[some] - self._starts[batch]]):
                    yield kept, member, some[places]


def rotate_rows(stack: NDArray, blocks: list[NDArray]) -> None:
    """Multiply a stack from the left, in place, by the block diagonal matrix of these blocks."""
    start = 0
    for block in blocks:
        rows = stack[:, start : start + block.shape[-1]]
        rows[...] = block @ rows
        start += block.shape[-1]


def _groups(labels: NDArray) -> list[tuple[int, NDArray]]:
    """Each label, with the indices that have it."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    bounds = [0, *(np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist(), len(labels)]
    return [(int(ordered[a]), order[a:b]) for a, b in itertools.pairwise(bounds) if a < b]


def refuse_if_too_large(
    sets: int, energies: NDArray, interfaces: list[int], sample: Iterable[DeviceBatch]
) -> None:
    """Refuse a sweep whose scattering matrices would not fit in memory, before it is solved.

    `interfaces` has the number of orbitals on each lead's interface, which bounds its channels.
    If that bound does not fit, the open channels are counted in a `sample` of single sets.
    """
    room = room_for_a_result()
    points = sets * energies.shape[-1]
    orbitals = np.array(interfaces)

    def size(channels: NDArray) -> NDArray:
        """The bytes of S and of the leads' couplings K, if every point has so many channels."""
        return 16.0 * points * (channels.sum(axis=-1) ** 2 + channels @ orbitals)

    if size(orbitals) <= room:
        return
    ordered, sizes = np.sort(energies, axis=None), []
    for turn, batch in enumerate(sample):
        # Each set takes other energies, which are spread evenly by the golden ratio.
        count = 16 if sets == 1 else 3
        shares = (0.5 + 0.618034 * (count * turn + np.arange(count))) % 1
        some = ordered[np.sort(shares * len(ordered)).astype(int)]
        contacts = [Terminal(batch, i, some, True).contact for i in range(len(orbitals))]
        none = np.zeros(count)  # A lead's own modes are counted only as they come.
        channels = [
            abs(x.channels.signs).sum(axis=1) if x and x.channels else none for x in contacts
        ]
        sizes += size(np.transpose(channels)).tolist()
    # Refuse only if the mean is too large by two standard errors.
    if np.mean(sizes) - 2 * np.std(sizes) / len(sizes) ** 0.5 > room:
        raise too_large(f"The scattering matrix at {points} points", float(np.mean(sizes)), room)
