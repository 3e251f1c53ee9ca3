"""The scattering matrices of a device at the points of a chunk, each one checked.

S is the remainder of the elimination, when each lead records its open channels (`contacts.py`).
Its error has three sources: the rounding of E - H, the errors of the self-energies, and those of
the channels. The first two act in proportion to the time that a wave dwells in the device. Where
nothing absorbs, the defect of unitarity must be explained by them, or the point is inaccurate.

The linear system may be singular: a state may be confined to the device, and a clean device has a
wave at rest on each threshold. Such a state carries no current, so it has no amplitude in any open
channel. All the solutions then give the same S, and the elimination takes one of them.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.modes import OPEN, Modes
from .._common.matrices import dagger, largest
from .._common.solution import INACCURATE, NAN, POLE, void_lost
from .._common.threads import checkpoint
from .._common.tolerances import (
    BACKWARD,
    DEVICE_GOAL,
    EPS,
    ROUNDING,
    SAFETY,
    TOLERANCE,
    UNITARY,
    VISIBLE,
)
from .._lead.channels import FOR_DEVICE
from .batch import DeviceBatch, DeviceJob, Terminal, blocks_of
from .contacts import Contact, OpenChannels
from .elimination import LENIENT_PIVOT, REMAINDER, STRICT_PIVOT, Eliminated, Matrices

#: A row and column below this part of the terms are rounded zeros: those of a confined state.
#: They have gone through many steps of the elimination, so they are far above one rounding.
CONFINED = 512 * EPS
#: The momenta k to try for a wave on a band edge whose channel stays open.
#: Rounding causes an error of EPS / k. A clean device has no other, so the larger k suits it.
#: Any other device also has an error of the order of k, and one of the smaller k balances the two.
_OPEN_MOMENTA = 3e-7, 4e-8, FOR_DEVICE.momentum
#: The distances from a very flat band edge at which S is tried, from 2e-13 to 2e-7 of the hopping.
_LADDER = 1024 * EPS * 16.0 ** np.arange(6)
#: T - T(0) grows by this part from rung to rung on an edge of the form k^280, as in a zigzag
#: ribbon of 280 chains. A slower growth cannot be told from the noise.
_LEAST_GROWTH = 0.01

#: A lead's number, and that of one of its conserved blocks or None for all of them.
LeadBlock = tuple[int, int | None]


def rows_of(channels: list[OpenChannels], lead: int, block: int | None) -> tuple[slice, NDArray]:
    """The rows of S that belong to a lead or to one of its blocks, and their signs."""
    widths = channels[lead].widths
    if block is not None and block >= len(widths):
        raise ValueError(
            f"Lead {lead} has no block {block}: it has {len(widths)}, from 0. Blocks come from the "
            "conservation_law of the lead's Builder."
        )
    first = 0 if block is None else sum(widths[:block])
    last = sum(widths) if block is None else first + widths[block]
    start = sum(sum(earlier.widths) for earlier in channels[:lead])
    return slice(start + first, start + last), channels[lead].signs[:, first:last]


class Amplitudes(NamedTuple):
    """S at some points. Its rows and columns are the leads' channels, one lead after another."""

    points: NDArray  #: their numbers in the chunk, or in the sweep once `SweptAmplitudes` has them
    values: NDArray  #: shape (points, rows, rows), with zeros in the rows that a point does not use
    channels: list[OpenChannels]  #: of each lead
    error: NDArray
    status: NDArray
    is_unitary: NDArray  #: where nothing absorbs
    states: NDArray | None = (
        None  #: what `states.py` has made of the waves, as a row for each point
    )

    def take(self, row: int) -> "Amplitudes":
        """One of the points, without its states."""
        if len(self.points) == 1:
            return self
        one = slice(row, row + 1)
        channels = [x.take(one) for x in self.channels]
        rest = (x[one] for x in (self.error, self.status, self.is_unitary))
        return Amplitudes(self.points[one], self.values[one], channels, *rest)

    def open_channels(self, lead: int, block: int | None) -> NDArray:
        """Their number in a lead or in one of its blocks, at each point.

        A lead without modes brings its own `counts`, which leave out noise. They are for all of it.
        """
        channels = self.channels[lead]
        signs = rows_of(self.channels, lead, block)[1]
        is_whole = channels.counts is not None and signs.shape == channels.signs.shape
        return np.asarray(channels.counts) if is_whole else (signs > 0).sum(axis=1)

    def transmission(self, out: LeadBlock, in_: LeadBlock) -> NDArray:
        """T = sum_ij s_i s_j |S_ij|^2, where s is 1 for a channel, and -1 if it amplifies."""
        rows, left = rows_of(self.channels, *out)
        columns, right = rows_of(self.channels, *in_)
        block = self.values[:, rows, columns]
        total = (left[:, None] @ abs(block) ** 2 @ right[:, :, None])[:, 0, 0]
        if rows == columns and out[0] == in_[0]:
            # The 1 in S = 1 - i K^H G K adds one to the reflection for each row in use.
            # As in kwant, only open channels add one: not those that amplify or are just noise.
            total += self.open_channels(*out) - abs(left).sum(axis=1)
        return self._or_nan(total)

    def transmissions(self) -> NDArray:
        """Those between all the leads, shape (points, out, in). No gauge of the modes matters.

        T[a, b] is the sum of s_i s_j |S_ij|^2 over the channels i of lead a and j of lead b.
        The sign s is -1 for a channel that amplifies.
        """
        leads = np.arange(len(self.channels))
        owners = leads.repeat([sum(x.widths) for x in self.channels])
        signs = np.hstack([x.signs for x in self.channels])
        sums = signs[:, :, None] * (owners[:, None] == leads).astype(float)
        return self._or_nan(sums.swapaxes(1, 2) @ abs(self.values) ** 2 @ sums)

    def _or_nan(self, sums: NDArray) -> NDArray:
        """A point without a value may also have lost its channels, and so would sum to zero."""
        if np.count_nonzero(self.status):
            sums[self.status >= POLE] = np.nan
        return sums


def unitarity_defect(smatrix: NDArray, signs: NDArray) -> NDArray:
    """Return max |S^H S - 1| over the open channels, at each point.

    `smatrix` has the shape (points, rows, rows), with zeros where `signs` says a row is unused.
    """
    defect = dagger(smatrix) @ smatrix
    defect.reshape(len(signs), -1)[:, :: signs.shape[1] + 1] -= signs  # The diagonal.
    return abs(defect).max(axis=(1, 2), initial=0)


def edges_of(amplitudes: Amplitudes) -> int:
    """The bits of `Modes.edges` that any lead has, at a single point."""
    edges = (x.info.edges for x in amplitudes.channels if isinstance(x.info, Modes))
    return functools.reduce(operator.or_, edges, 0)


def _has_blurred_modes(amplitudes: Amplitudes) -> bool:
    """Whether a lead's modes belong to a very flat band edge, or have lost a channel there."""
    infos = (x.info for x in amplitudes.channels if isinstance(x.info, Modes))
    return any(modes.is_blurred or modes.status for modes in infos)


def _with_doubts(channels: OpenChannels, other: OpenChannels) -> OpenChannels:
    if not isinstance(other.info, Modes):
        return channels
    doubts = {"doubts": other.info.doubts, "is_blurred": other.info.is_blurred}
    return channels._replace(info=channels.info._replace(**doubts))


def _distance(first: Amplitudes, second: Amplitudes) -> NDArray:
    """The largest difference in a transmission, at each point."""
    return largest(first.transmissions() - second.transmissions())


def _limit(solve: Callable[[float], Amplitudes], scale: float) -> Amplitudes | None:
    """S on a very flat band edge, given ``solve(step)`` for S at E + step. None if that fails.

    The slow wave dwells so long that any mismatch of energies between a lead and the device would
    reflect it. So the whole system moves off the edge, to the side with fewer channels, or else
    below. Near the edge rounding spoils S, and further off it is not yet the limit. The result is
    the rung of `_LADDER` at which the sum of those two errors is least.
    """
    steps = scale * _LADDER
    # The channels are counted high on the ladder, where rounding blurs none.
    counts = [len(solve(side * steps[-2]).values[0]) for side in (-1, 1)]
    side = 1 if counts[1] < counts[0] else -1
    rungs = [solve(side * step) for step in steps]
    rungs = [x for x in rungs if len(x.values[0]) == min(counts) and not _has_blurred_modes(x)]
    if len(rungs) < 3:
        return None
    # Each rung has measured its rounding by one trial. That is at least as large nearer the edge.
    noise = np.maximum.accumulate([x.error[0] for x in rungs[::-1]])[::-1]
    changes = np.array([_distance(*pair)[0] for pair in itertools.pairwise(rungs)])
    changes[changes <= SAFETY * noise[:-1]] = 0
    # T - T(0) goes as a power of the step, so below the first true change the series is geometric.
    first, second, *_ = *np.trim_zeros(changes, "f"), 0, 0
    remainder = first and first / max(second / first - 1, _LEAST_GROWTH)
    errors = noise + remainder + np.r_[0, changes.cumsum()]
    best = int(errors.argmin())
    status = np.maximum(rungs[best].status, INACCURATE * (errors[best] > VISIBLE))
    return rungs[best]._replace(error=errors[[best]], status=status.astype(np.uint8))


class Attempt(NamedTuple):
    """S at some points. Its `error` is so far that of the leads' self-energies and of walls."""

    amplitudes: Amplitudes
    rounding: NDArray  #: what the rounding of the device causes
    channel_error: NDArray  #: what the errors of the leads' channels cause, as a rule
    channel_bound: NDArray  #: what they cause at most
    defect: NDArray  #: of unitarity, or zero where the device absorbs
    needs_care: NDArray  #: where strict pivots or the leads' modes may give more digits
    eliminated: Eliminated

    def judged(self, more: NDArray) -> Amplitudes:
        """The amplitudes with `more` added to their error, and the status that follows from it."""
        error = self.amplitudes.error + more
        status = self.amplitudes.status
        # A defect of unitarity that the estimates do not account for shows that they are wrong.
        is_explained = self.defect <= TOLERANCE + SAFETY * np.maximum(error, self.rounding)
        error = np.maximum(error, self.defect)
        is_accurate = is_explained & (error <= VISIBLE)
        status = np.where(is_accurate, status, np.maximum(status, INACCURATE))
        if np.count_nonzero(is_pole := status == POLE):
            self.amplitudes.values[is_pole] = NAN
            error[is_pole] = np.inf
        return self.amplitudes._replace(error=error, status=status)


class Scattering(DeviceJob):
    """The job that finds S.

    Its result is a list of `Amplitudes`. A point that was solved again comes twice, and the later
    one counts.
    """

    task, for_smatrix = REMAINDER, True

    def __init__(self, batch: DeviceBatch) -> None:
        self.batch = batch
        self.entries = len(batch.interfaces) ** 2
        self.plan = batch.hamiltonians.pattern.plan(batch.interfaces)

    def __call__(self, energies: NDArray) -> Any:
        parts = super().__call__(energies)
        for part in () if self.batch.is_on_show else parts:
            arrays = (x for x in (part.values, part.states) if x is not None)
            void_lost(part.error, part.status, *arrays)
        return parts

    def together(self, terminals: list[Terminal], matrices: Matrices) -> tuple[Any, NDArray]:
        """Solve from the leads' self-energies. A point at which one needs its modes is in doubt."""
        is_doubtful = functools.reduce(np.logical_or, [x.needs_modes for x in terminals])
        stacked: list[Any] = [terminal.contact for terminal in terminals]
        # A lead that gives only its own modes has to be asked point by point.
        is_stacked = all(contact is not None for contact in stacked)
        points = np.arange(len(is_doubtful))
        results = []
        for some in [points] if is_stacked else points[:, None]:
            checkpoint()
            if np.count_nonzero(is_doubtful[some]) == len(some):
                continue
            contacts = stacked if is_stacked else [x.at(some[0]) for x in terminals]
            there = matrices if is_stacked else matrices.take(some)
            attempt = self._attempt(terminals, contacts, there, some, LENIENT_PIVOT)
            results.append(attempt.judged(attempt.rounding + attempt.channel_error))
            # Before a bound causes a warning, the modes must measure the error.
            is_doubtful[some] |= attempt.needs_care | (results[-1].status == INACCURATE)
        return results, is_doubtful

    def mend(self, result: Any, terminals: list[Terminal], matrices: Matrices, point: int) -> None:
        """Solve from the leads' modes.

        If a channel is open on its band edge, try `_OPEN_MOMENTA` and keep the most accurate S.
        """
        solve = functools.partial(self._from_modes, terminals, matrices, point)
        tried = []
        for momentum in _OPEN_MOMENTA:
            tried.append(solve(momentum=momentum))
            if tried[-1].error[0] <= DEVICE_GOAL or not edges_of(tried[-1]) & OPEN:
                break
        best = min(tried, key=lambda amplitudes: amplitudes.error[0])
        if _has_blurred_modes(best):
            hoppings = (terminal.hopping(point) for terminal in terminals)
            if limit := _limit(solve, max(hoppings) + abs(matrices.energies[point])):
                # Only the transmissions have a limit, so the modes keep their doubts.
                channels = map(_with_doubts, limit.channels, best.channels)
                best = limit._replace(channels=list(channels))
        result.append(best)

    def _from_modes(
        self,
        terminals: list[Terminal],
        matrices: Matrices,
        point: int,
        step: float = 0,
        momentum: float = FOR_DEVICE.momentum,
    ) -> Amplitudes:
        """One point at E + `step`, from the leads' modes. A marginal open one gets `momentum`."""
        one = np.array([point])
        matrix = matrices.take(one)
        matrix = matrix._replace(energies=matrix.energies + step)
        slowness = FOR_DEVICE._replace(momentum=momentum)
        contacts = [terminal.at(point, slowness, step) for terminal in terminals]
        first = self._attempt(terminals, contacts, matrix, one, STRICT_PIVOT)
        edges = edges_of(first.amplitudes)
        is_bounded = first.channel_bound[0] <= DEVICE_GOAL and not edges & OPEN
        if is_bounded and not edges:
            return first.judged(first.rounding + first.channel_bound)

        # The bounds are far too high beside a threshold or a crossing. On the edge of a narrow gap
        # they are too low, as they leave out the wave at rest. So measure the error.
        # Solve again with E raised by its rounding in the leads, and lowered in the device.
        contacts = [x.at(point, slowness._replace(disturbed=True), step) for x in terminals]
        shift = BACKWARD * (matrix.scales + abs(matrix.energies))
        matrix = matrix._replace(energies=matrix.energies - shift)
        second = self._attempt(terminals, contacts, matrix, one, STRICT_PIVOT)
        if is_bounded and edges_of(second.amplitudes) != edges:  # A huge E has left the edge.
            return first.judged(first.rounding + first.channel_bound)
        return first.judged(ROUNDING + SAFETY * _distance(second.amplitudes, first.amplitudes))

    def _attempt(
        self,
        terminals: list[Terminal],
        contacts: list[Contact],
        matrices: Matrices,
        points: NDArray,
        threshold: float,
        null: float = CONFINED,
    ) -> Attempt:
        """Eliminate the device at some of the chunk's `points`. `Plan.run` has the last two."""
        blocks = blocks_of(terminals, contacts)
        channels = [contact.channels for contact in contacts if contact.channels]
        found = self.plan.run(self.task, matrices, blocks, threshold, null, self._sources(channels))
        _, _, smallest, dwell, blur, values = found
        signs = np.concatenate([x.signs for x in channels], axis=1)
        is_unitary = self.batch.hamiltonians.is_hermitian[matrices.sets]
        if np.count_nonzero(signs < 0):
            is_unitary &= (signs >= 0).all(axis=1)
        defect = np.where(is_unitary, unitarity_defect(values, signs), 0)

        # The time that a wave spends in the device turns the rounding of E - H into a phase.
        rounding = ROUNDING + EPS * dwell
        # A large `rounding` must not excuse a defect: a failed elimination makes it large too.
        # As an estimate it has the margin SAFETY, so a larger defect is a sign of poor pivots.
        needs_care = ~((rounding <= DEVICE_GOAL) & (defect <= UNITARY + rounding / SAFETY))

        # An error dSigma changes S by psi^H dSigma psi, for waves psi of unit current.
        # On the interface |psi|^2 is about |G| = 1 / smallest, and at most the dwell time.
        scales = matrices.scales
        density = np.minimum(1 / np.maximum(smallest, ROUNDING * scales), dwell / scales)
        errors = np.array([contact.error for contact in contacts])  # Shape (leads, points).
        sizes = np.array([contact.scale for contact in contacts])
        is_rough = np.array([contact.is_rough for contact in contacts])
        amplified = sizes * np.minimum(np.maximum(errors, ROUNDING), 1) * density
        needs_care |= (amplified > np.where(is_rough, TOLERANCE, VISIBLE)).any(axis=0)
        error = self.batch.lead_blur()[matrices.sets] + np.maximum(amplified, errors).sum(axis=0)
        error += blur
        status = functools.reduce(np.maximum, [contact.status for contact in contacts])
        amplitudes = Amplitudes(points, values, channels, error, status, is_unitary)

        # `dwell` is the dwell time times (scale + |E|). A lead's error is weighed by scale alone.
        channel_error = functools.reduce(np.add, [x.error for x in channels])
        weight = dwell * scales / (scales + abs(matrices.energies))
        bound = channel_error * np.maximum(weight, 1)
        return Attempt(amplitudes, rounding, channel_error, bound, defect, needs_care, found)

    def _sources(self, channels: list[OpenChannels]) -> range | None:
        """The columns of S whose waves a subclass wants. None stands for all."""
        return None
