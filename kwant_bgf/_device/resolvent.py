"""A device's Green's function G = (E - H - Sigma(E))^-1 over a sweep, and its poles.

The elimination's pivots show where a point lies near a level of the device. Such a point is solved
again at E + i step and E + 2i step, with a step that rounding cannot resolve. If those two are
large and have no digit in common, the point is a pole. If they agree, their limit is the value.
So a level whose state avoids the wanted entries makes no pole, and nor does a flat band that is
merely close.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.poles import Limit
from .._common.solution import GOOD, INACCURATE, NAN, POLE, Solution, void_lost
from .._common.tolerances import (
    BACKWARD,
    EPS,
    RESOLVED,
    ROUNDING,
    SAFETY,
    TOLERANCE,
    VISIBLE,
    WRONG,
)
from .batch import DeviceBatch, DeviceJob, Terminal, blocks_of
from .contacts import Contact, OpaqueLead, open_rates
from .elimination import (
    COLUMNS,
    ENTRIES,
    LENIENT_PIVOT,
    REMAINDER,
    STRICT_PIVOT,
    WAVES,
    Block,
    Eliminated,
    Matrices,
)

_COLUMNS = 128  # The most columns of G that one elimination finds, if it takes several.


class GreenEntries(DeviceJob):
    """The `wanted` entries (rows, columns) of G. The result is a `Solution` with a row of them.

    A point whose relative error may pass the `limit` is inaccurate, even if rounding the input
    causes that. Subclasses give other values, as a flat row of `count` at each point.
    """

    task = ENTRIES

    def __init__(
        self, batch: DeviceBatch, wanted: tuple[NDArray, NDArray], limit: float = VISIBLE
    ) -> None:
        self.batch = batch
        self.count = len(wanted[0])
        self.limit = limit
        self.plan = batch.hamiltonians.pattern.plan(batch.interfaces, wanted)

    @property
    def entries(self) -> int:  # type: ignore[override]
        return 3 * self.count

    def green(self, matrices: Matrices, blocks: list[Block], threshold: float) -> Eliminated:
        """The entries of G itself, which tell whether there is a pole."""
        return self.plan.run(ENTRIES, matrices, blocks, threshold)

    def from_green(self, entries: NDArray) -> NDArray:
        """The values, given those entries."""
        return entries

    def values(
        self, matrices: Matrices, blocks: list[Block], contacts: list[Contact], threshold: float
    ) -> Eliminated:
        """The values. A subclass may have a more accurate way to them than through `green`."""
        return self.green(matrices, blocks, threshold)

    def __call__(self, energies: NDArray) -> Solution:
        result = super().__call__(energies).reshaped(len(self), energies.shape[-1])
        result.error[...] += self.batch.lead_blur()[:, None]
        result.status[(result.error > self.limit) & (result.status == GOOD)] = INACCURATE
        if np.isfinite(self.limit) and not self.batch.is_on_show:
            void_lost(result.error, result.status, result.values)
        result.values[result.status == POLE] = NAN if np.iscomplexobj(result.values) else np.nan
        return result

    def together(self, terminals: list[Terminal], matrices: Matrices) -> tuple[Any, NDArray]:
        """The result's `error` is the relative one that the leads and the walls cause."""
        contacts = [terminal.contact for terminal in terminals if terminal.contact]
        found = self.values(matrices, blocks_of(terminals, contacts), contacts, LENIENT_PIVOT)
        is_doubtful = self.plan.is_near_level(found)
        status = np.full(len(is_doubtful), GOOD, np.uint8)
        noise = np.zeros(len(is_doubtful))
        for contact in contacts:
            status = np.maximum(status, contact.status)
            noise = np.maximum(noise, np.clip(contact.error, EPS, 1) * contact.scale)
            is_doubtful |= contact.needs_border
            is_doubtful |= contact.is_rough & (contact.noise > TOLERANCE * found.smallest)
        # dG = G dSigma G, so G has the relative error |dSigma| |G|, with |G| about 1 / smallest.
        # Beside a threshold, both factors are large.
        with np.errstate(all="ignore"):
            error = noise / found.smallest + found.blur
        return Solution(found.values, error, 0 * status, status), is_doubtful | (error > self.limit)

    def mend(self, result: Any, terminals: list[Terminal], matrices: Matrices, point: int) -> None:
        """Use each lead's careful contact, and judge the point if it is still sensitive."""
        contacts = [terminal.carefully(point) for terminal in terminals]
        result.status[point] = max([GOOD, *(contact.status[0] for contact in contacts)])
        if result.status[point] == POLE:
            return
        sets = matrices.sets[[point]]
        energies = matrices.energies[[point]]
        matrix = self.batch.matrices(sets, energies, [contact.scale for contact in contacts])
        found = self.values(matrix, blocks_of(terminals, contacts), contacts, STRICT_PIVOT)
        result.values[point] = found.values[0]

        def green_beside(step: complex) -> NDArray:
            """The entries of G at E + step. An opaque lead keeps the contact that it has at E."""
            moved = [
                contact if isinstance(x.lead, OpaqueLead) else x.carefully(point, step)
                for x, contact in zip(terminals, contacts, strict=True)
            ]
            there = matrix._replace(energies=energies + step)
            return self.green(there, blocks_of(terminals, moved), STRICT_PIVOT).values[0]

        error = result.error[point]
        if not error <= self.limit or self.plan.is_near_level(found)[0]:
            # A device of weak links alone has a small scale, but its leads still round as ever.
            scale = max([matrix.scales[0], *(terminal.hopping(point) for terminal in terminals)])
            values, status, error = self._judge(found.values[0], green_beside, energies[0], scale)
            result.values[point] = values
            result.status[point] = max(status, result.status[point])
        # A lead's error is mostly that of its input, which the steps have measured.
        leads = (x.error[0] for x in contacts if x.status[0] or x.error[0] > WRONG)
        result.error[point] = max([error + found.blur[0], *leads])

    def _judge(
        self, values: NDArray, beside: Callable[[complex], NDArray], energy: complex, scale: float
    ) -> tuple[NDArray, int, float]:
        """Return the `values` of a point near a level, or their limit, the status and the error.

        ``beside(step)`` gives the entries of G at the `energy` plus that step.
        """
        # The step leads away from the real axis, so that G stays retarded, or stays advanced.
        step = 1j * ROUNDING * (scale + abs(energy)) * (-1 if energy.imag < 0 else 1)
        green = Limit.of([beside(step), beside(2 * step)], 1 / scale)
        error = green.error
        if green.is_pole:
            # Just off the axis there is no pole, but rounding has hidden the distance from one.
            # Further off, a device that absorbs or amplifies may have a true one.
            is_hidden = 0 < abs(energy.imag) < RESOLVED * (scale + abs(energy))
            return values, INACCURATE if is_hidden else POLE, np.inf
        limit = self.from_green(green.value)
        # G is smooth here. Values that miss its limit come from a nearly singular system.
        if not abs(values - limit).max() <= (SAFETY * error + TOLERANCE) * green.size:
            return limit, GOOD if error <= TOLERANCE else INACCURATE, error
        if not values.any():  # A density that vanishes, as it does in a gap, is exact.
            return values, GOOD, 0.0
        # Beside a band edge G may change fast. So a large change counts only as far as the smaller
        # step of a backward stable solver's rounding causes it too.
        if error > self.limit:
            step *= BACKWARD / ROUNDING
            error = Limit.of([beside(step), beside(2 * step)], green.size).error
        # Either step is at least SAFETY times the rounding of one number. The status keeps that
        # margin. The error that is reported does not, since it decides whether the value is NaN.
        return values, GOOD if error <= self.limit else INACCURATE, error / SAFETY


class GreenAmong(GreenEntries):
    """G among some orbitals, flattened.

    If they are few, they are kept to the last front with the interfaces. With unit vectors as the
    recorded rows and columns, the remainder is then G. If they are too many for one dense front,
    G is found `_COLUMNS` columns at a time, each time by an elimination of its own.
    """

    def __init__(self, batch: DeviceBatch, orbitals: NDArray, limit: float = VISIBLE) -> None:
        self.batch = batch
        self.count = len(orbitals) ** 2
        self.limit = limit
        pattern = batch.hamiltonians.pattern
        interfaces = batch.interfaces
        further = np.setdiff1d(orbitals, interfaces)
        # Each of `_runs` is one elimination: the orbitals whose columns it finds, and its plan.
        # One front serves up to two runs, or up to a few times the usual front of a 2D device.
        if len(further) <= max(2 * _COLUMNS, len(interfaces), 3 * pattern.size**0.5):
            self.task = REMAINDER
            self._runs = [(orbitals, pattern.plan(np.concatenate([interfaces, further])))]
        else:
            self.task = COLUMNS
            self._runs = [
                (some, pattern.plan(np.r_[interfaces, some], (orbitals, orbitals)))
                for some in np.array_split(orbitals, math.ceil(len(orbitals) / _COLUMNS))
            ]
        self.plan = self._runs[0][1]

    def green(self, matrices: Matrices, blocks: list[Block], threshold: float) -> Eliminated:
        parts, blur = [], np.zeros(1)
        for some, plan in self._runs:
            # The block [[0, R], [L, 0]] with R = -1 makes -A^-1 R the columns of G.
            # For the remainder it also has L = 1, which makes -L A^-1 R the matrix G among `some`.
            sources = -np.eye(2 * len(some), k=len(some))
            picks = sources - sources.T if self.task == REMAINDER else sources
            found = plan.run(self.task, matrices, [*blocks, Block(picks[None], some)], threshold)
            parts.append(found.values.reshape(len(matrices.sets), -1, len(some)))
            blur = np.maximum(blur, found.blur)
        values = np.concatenate(parts, axis=2).reshape(-1, self.count)
        return found._replace(values=values, blur=blur)


class Density(GreenEntries):
    """``-Im <i|G|i> / pi`` of every orbital.

    Where only the leads absorb, it is the diagonal of ``G^H Gamma G / 2 pi``. Unlike the imaginary
    part of G, that suffers no cancellation beside a bound state.
    """

    def __init__(self, batch: DeviceBatch) -> None:
        orbitals = np.arange(batch.hamiltonians.pattern.size)
        super().__init__(batch, (orbitals, orbitals))

    def from_green(self, entries: NDArray) -> NDArray:
        return -entries.imag / np.pi

    def values(
        self, matrices: Matrices, blocks: list[Block], contacts: list[Contact], threshold: float
    ) -> Eliminated:
        is_lossless = self.batch.hamiltonians.is_hermitian[matrices.sets]
        is_lossless &= matrices.energies.imag == 0
        points = len(is_lossless)
        total = Eliminated._make(
            [np.empty((points, self.count)), *np.empty((4, points)), np.empty((points, 0, 0))]
        )
        for some in filter(len, (np.flatnonzero(is_lossless), np.flatnonzero(~is_lossless))):
            there = [block._replace(values=block.values[some]) for block in blocks]
            if is_lossless[some[0]]:
                pairs = [_injecting(x, y.noise[some]) for x, y in zip(there, contacts, strict=True)]
                there = [block for block, _ in pairs]
                rates = np.hstack([np.zeros((len(some), 0)), *(rates for _, rates in pairs)])
                weights = np.ascontiguousarray(rates / (2 * np.pi))
                found = self.plan.run(WAVES, matrices.take(some), there, threshold, weights=weights)
                values = found.values.real
            else:
                found = self.green(matrices.take(some), there, threshold)
                values = self.from_green(found.values)
            for whole, part in zip(total[:-1], (values, *found[1:-1]), strict=True):
                whole[some] = part
        return total


def _injecting(block: Block, noise: NDArray) -> tuple[Block, NDArray]:
    """A lead's block in the adjoint system and its rates, of which WAVES makes the density.

    With Gamma = sum_c rate_c v_c v_c^H over the open channels,

        <i|G^H Gamma G|i> / 2 pi = sum_c (rate_c / 2 pi) |<i|G^H|v_c>|^2.

    So the block is conjugated, and its recorded columns R are the v_c.
    The lead's `noise` tells the open channels from the closed ones.
    """
    values, orbitals, border = block
    size = values.shape[-1]
    first = len(orbitals) if border else 0  # The channels act on the rows from here on.
    sigma = -values
    if border:
        # Sigma may be infinite. On the lead's amplitudes c (`contacts.py`) it is finite:
        # psi^H Sigma psi = c^H before^H after c.
        coupling = dagger(values[:, first:, :first])
        pull = values[:, :first, first:]
        sigma = dagger(values[:, first:, first:]) @ np.linalg.pinv(coupling) @ pull
    rates, vectors = open_rates(sigma, noise)
    used = np.flatnonzero(rates.any(axis=0))
    whole = np.zeros((len(values), size + len(used), size + len(used)), complex)
    whole[:, :size, :size] = dagger(values)
    whole[:, first:size, size:] = vectors[:, :, used]
    return Block(whole, orbitals, border), rates[:, used]
