"""One point of a device, as the results of kwant's solvers.

Most scripts ask only for transmissions, which need no modes. So these results solve for a lead's
modes when its amplitudes, states or wave functions are first asked for. Until then they hold the
leads' numbers, and nothing of the user's.

As in kwant, the arrays that a result hands out are its own, and its transmissions follow an edit.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._chain.modes import Modes
from .._common.caches import once
from .._common.report import AccuracyWarning, emit, warn
from .._common.solution import POLE, Solution
from .._common.sweep import DEFAULT
from .._device.batch import DeviceBatch
from .._device.contacts import OpaqueLead
from .._device.states import WaveFunctions, states_of_one_lead
from .._device.swept import SweptAmplitudes, rotate_rows
from .._device.transport import Amplitudes, LeadBlock
from .availability import require_kwant
from .basis import KwantsBasis

kwant = require_kwant()
common = kwant.solvers.common
_INTEGER = int, np.integer


def warn_of_doubts(doubts: Iterable[str]) -> None:
    """Give one warning for all the doubts about some modes."""
    if distinct := list(dict.fromkeys(doubts)):
        more = f" There are {len(distinct) - 3} more such doubts." if len(distinct) > 3 else ""
        emit(" ".join(distinct[:3]) + more, AccuracyWarning)


class _Transmissions:
    """What the results for S and G share.

    kwant deduces a transmission that was not asked for from the others, and wrongly if a lead is in
    neither list. Our amplitudes are between all the leads, so it is taken from those.
    """

    out_leads: list[int]
    in_leads: list[int]
    current_conserving: bool
    _leads: int
    _amplitudes: Amplitudes | None
    _transmission: Callable[[Any, Any], float]

    def transmission(self, lead_out: Any, lead_in: Any) -> float:
        """Return the transmission from `lead_in` to `lead_out`."""
        is_whole = isinstance(lead_out, _INTEGER) and isinstance(lead_in, _INTEGER)
        if not is_whole or (lead_out in self.out_leads and lead_in in self.in_leads):
            return self._transmission(lead_out, lead_in)
        # As in kwant, each list may lack one lead, if the current is conserved.
        is_known = all(
            lead in leads or (lead in range(self._leads) and len(leads) == self._leads - 1)
            for lead, leads in [(lead_out, self.out_leads), (lead_in, self.in_leads)]
        )
        if not (is_known and self.current_conserving and self._amplitudes):
            raise ValueError(
                f"Insufficient matrix elements to compute transmission({lead_out}, {lead_in})."
            )
        return self._amplitudes.transmission((lead_out, None), (lead_in, None))[0]

    def conductance_matrix(self) -> NDArray:
        """Return the matrix C with ``I = C V``."""
        # kwant's method only counts the leads in `lead_info`, which may be costly or may warn.
        counted = SimpleNamespace(lead_info=range(self._leads), transmission=self.transmission)
        return common.BlockResult.conductance_matrix(counted)


class _LeadModes(kwant.physics.PropagatingModes):  # type: ignore[name-defined]
    """An entry of ``lead_info``, whose `block_nmodes` are known before its modes are solved."""

    def __init__(self, counts: list[int], solve: Callable[[], Modes]) -> None:
        self.block_nmodes = counts
        self._solve = solve

    def __getattr__(self, name: str) -> NDArray:
        if name not in ("wave_functions", "velocities", "momenta"):
            raise AttributeError(f"'PropagatingModes' object has no attribute {name!r}")
        return self.__dict__.setdefault(name, getattr(self._modes, name).copy())

    @once
    def _modes(self) -> Modes:
        modes = self._solve()
        warn_of_doubts(modes.doubts)
        return modes

    def __reduce__(self) -> tuple[Any, ...]:
        """It pickles as kwant's own class."""
        arrays = self.wave_functions, self.velocities, self.momenta
        return kwant.physics.PropagatingModes, arrays, {"block_nmodes": self.block_nmodes}


class _Point:
    """One point of a sweep, in the `bases` that some leads have. The others keep ours."""

    def __init__(
        self, swept: SweptAmplitudes, number: int, bases: Mapping[int, KwantsBasis]
    ) -> None:
        self._swept = swept
        self._number = number
        self._bases = bases
        self._turns: dict[int, tuple[NDArray, Modes]] = {}
        self.amplitudes = swept.at(number)

    def _turn(self, lead: int) -> tuple[NDArray, Modes]:
        """As `KwantsBasis.turn`."""
        if lead not in self._turns:
            ours = self._swept.info(lead, self._number)
            self._turns[lead] = self._bases[lead].turn(ours, self._swept.energies.item().real)
        return self._turns[lead]

    def counts(self, lead: int) -> list[int] | None:
        """The open channels in each conserved block, or None for a lead without modes."""
        channels = self.amplitudes.channels[lead]
        if channels.couplings is not None and not self._swept.has_modes(lead, self._number):
            return None
        blocks = range(len(channels.widths))
        return [int(self.amplitudes.open_channels(lead, block)[0]) for block in blocks]

    def info(self, lead: int) -> Any:
        """kwant's ``lead_info``: our modes, a lead's own, or else its self-energy."""
        counts = self.counts(lead)
        if counts is None or not self._swept.has_modes(lead, self._number):
            return self._swept.info(lead, self._number)
        if lead in self._bases:
            return _LeadModes(counts, lambda: self._turn(lead)[1])
        return _LeadModes(counts, functools.partial(self._swept.info, lead, self._number))

    def elements(self, outs: list[int], ins: list[int]) -> NDArray:
        """S between the modes of these leads: U_out^H S U_in, from S between ours."""
        whole: Any = [[(lead, None) for lead in side] for side in (outs, ins)]
        values, doubts = self._swept.between_modes(np.array([self._number]), *whole)
        warn_of_doubts(doubts)
        if self._bases:
            rotate_rows(values, [self._rotation(lead, 1).T.conj() for lead in outs])
            rotate_rows(values.swapaxes(1, 2), [self._rotation(lead, 0).T for lead in ins])
        return values[0]

    def states(self, lead: int, orbitals: int) -> NDArray:
        """The states of a lead's incoming modes, as rows."""
        columns, mixing, doubts = self._swept.to_incoming_modes(lead)
        warn_of_doubts(doubts)
        assert self.amplitudes.states is not None
        states = self.amplitudes.states.reshape(orbitals, -1)
        # At a single point all of a lead's columns are open, so a slice spares a large copy.
        first = min(columns, default=0)
        return (mixing @ self._rotation(lead, 0)).T @ states[:, first : first + len(columns)].T

    def _rotation(self, lead: int, side: int) -> NDArray:
        """U among a lead's incoming modes, on `side` 0, or among its outgoing ones."""
        count = sum(self.counts(lead) or ())
        if lead not in self._bases or not count:
            return np.eye(count)
        own = slice(side * count, (side + 1) * count)
        return self._turn(lead)[0][own, own]


class SMatrix(_Transmissions, common.SMatrix):  # type: ignore[name-defined]
    """kwant's ``SMatrix``, for the point `number` of a sweep. Its blocks are filled on demand.

    By default it is between all the leads that have modes.
    """

    def __init__(
        self,
        swept: SweptAmplitudes,
        number: int,
        bases: Mapping[int, KwantsBasis],
        asked: tuple[list[int], list[int], bool] | None = None,
    ) -> None:
        self._point = point = _Point(swept, number, bases)
        self._amplitudes = point.amplitudes
        self._leads = len(point.amplitudes.channels)
        self._filled: set[tuple[int, int]] = set()
        if asked is None:
            leads = [lead for lead in range(self._leads) if point.counts(lead) is not None]
            asked = leads, list(leads), bool(point.amplitudes.is_unitary[0])
        self.out_leads, self.in_leads, self.current_conserving = asked

    def __getstate__(self) -> dict[str, Any]:
        """A copy has all the numbers, and nothing that is left to solve."""
        done = {"data": self.data, "lead_info": self.lead_info, "_outline": self._outline}
        return self.__dict__ | done | {"_point": None}

    @once
    def _outline(self) -> Any:
        """kwant's result without its numbers: it has only the right counts of modes."""
        infos = []
        for counts in map(self._point.counts, range(self._leads)):
            infos.append(kwant.physics.PropagatingModes(*np.zeros((3, 2 * sum(counts or ())))))
            infos[-1].block_nmodes = counts
        return common.SMatrix(None, infos, self.out_leads, self.in_leads, self.current_conserving)

    def __getattr__(self, name: str) -> Any:
        """Such as `sizes` and the offsets of the blocks, which kwant's methods need."""
        if name.endswith(("sizes", "offsets")):
            return getattr(self._outline, name)
        raise AttributeError(f"'SMatrix' object has no attribute {name!r}")

    @once
    def lead_info(self) -> list[Any]:
        return list(map(self._point.info, range(self._leads)))

    @once
    def data(self) -> NDArray:
        return self._with_blocks(self.out_leads, self.in_leads)

    @once
    def _elements(self) -> NDArray:
        """What becomes `data`. Only the blocks in `_filled` have their values."""
        return np.empty((self.out_offsets[-1], self.in_offsets[-1]), complex)

    def _with_blocks(self, outs: list[int], ins: list[int]) -> NDArray:
        """The elements, with the blocks of all the leads or of one pair filled in."""
        pairs = set(itertools.product(outs, ins))
        if missing := pairs - self._filled:
            values = self._point.elements(outs, ins)
            for pair in missing:  # The others may have been edited.
                place = self.block_coords(*pair)
                self._elements[place] = values if len(pairs) == 1 else values[place]
            self._filled |= missing
        return self._elements

    def _named(self, lead_out: Any, lead_in: Any) -> list[LeadBlock] | None:
        """The two as leads and blocks, if they name some among those that were asked for.

        None leaves them to kwant's methods and their errors, as it does once there is `data`.
        """
        if "data" in self.__dict__:
            return None
        found: list[LeadBlock] = []
        for chosen, leads in (lead_out, self.out_leads), (lead_in, self.in_leads):
            lead, block = (chosen, None) if isinstance(chosen, _INTEGER) else chosen
            if lead not in leads:
                return None
            blocks = range(len(self._point.amplitudes.channels[lead].widths))
            if block is not None and block not in blocks:
                return None
            found.append((int(lead), block))
        return found

    def submatrix(self, lead_out: Any, lead_in: Any) -> NDArray:
        """Return the matrix elements from `lead_in` to `lead_out`, as a view of `data`."""
        place = self.block_coords(lead_out, lead_in)
        if named := self._named(lead_out, lead_in):
            return self._with_blocks([named[0][0]], [named[1][0]])[place]
        return self.data[place]

    def _transmission(self, lead_out: Any, lead_in: Any) -> float:
        named = self._named(lead_out, lead_in)
        if self._amplitudes and self._amplitudes.status[0] >= POLE:
            return np.nan
        if named is None or (named[0][0], named[1][0]) in self._filled:
            return common.SMatrix._transmission(self, lead_out, lead_in)
        return self._point.amplitudes.transmission(*named)[0]


class GreensFunction(_Transmissions, common.GreensFunction):  # type: ignore[name-defined]
    """kwant's ``GreensFunction``, with the transmissions of the scattering `amplitudes`.

    Those stay accurate where G or a self-energy is infinite. So the warnings about `data` and
    `lead_info` come only when these are asked for. A complex energy has no amplitudes.
    """

    def __init__(
        self,
        green: Solution,
        selfenergies: list[Solution],
        amplitudes: Amplitudes | None,
        energies: NDArray,
        asked: tuple[list[int], list[int], bool],
    ) -> None:
        super().__init__(None, [x.values for x in selfenergies], *asked)
        del self.data, self.lead_info
        self._green = green
        self._selfenergies = selfenergies
        self._amplitudes = amplitudes
        self._energies = energies
        self._leads = len(selfenergies)

    @once
    def data(self) -> NDArray:
        warn(self._green.status, self._energies, "Green's function")
        return self._green.values.copy()

    @once
    def lead_info(self) -> list[NDArray]:
        warn(np.max([x.status for x in self._selfenergies], axis=0), self._energies, "self-energy")
        return [x.values.copy() for x in self._selfenergies]

    def _unedited_amplitudes(self) -> Amplitudes | None:
        """The amplitudes, unless the user has changed `data` or `lead_info`."""
        given = self.__dict__
        pairs = [(given["data"], self._green)] if "data" in given else []
        pairs += zip(given.get("lead_info", ()), self._selfenergies, strict=False)
        is_intact = all(np.array_equal(x, found.values, equal_nan=True) for x, found in pairs)
        return self._amplitudes if is_intact else None

    def num_propagating(self, lead: int) -> int:
        """Return the number of open channels in a lead."""
        if amplitudes := self._unedited_amplitudes():
            return amplitudes.open_channels(range(self._leads)[lead], None)[0]
        return super().num_propagating(lead)

    def _transmission(self, lead_out: int, lead_in: int) -> float:
        self.block_coords(lead_out, lead_in)  # kwant's error, if they are no leads.
        if amplitudes := self._unedited_amplitudes():
            return amplitudes.transmission((lead_out, None), (lead_in, None))[0]
        return common.GreensFunction._transmission(self, lead_out, lead_in)


class WaveFunction(common.WaveFunction):  # type: ignore[name-defined]
    """kwant's ``WaveFunction``: call it with a lead's number to get that lead's states as rows.

    Of many leads, a script mostly wants one or all. So the first that is asked for is solved alone,
    and a second one brings all the others.
    """

    def __init__(
        self,
        batch: DeviceBatch,
        modes_leads: list[int],
        energies: NDArray,
        bases: Mapping[int, KwantsBasis],
    ) -> None:
        self._problem = batch, energies, bases
        self._first: tuple[int, _Point] | None = None
        self.modes_leads = modes_leads
        self.num_orb = batch.hamiltonians.pattern.size
        # Two leads cost hardly more than one, and a lead's own functions must be called now.
        if len(batch.leads) <= 2 or any(isinstance(x, OpaqueLead) for x in batch.leads):
            self._whole  # noqa: B018

    @once
    def _whole(self) -> _Point:
        batch, energies, bases = self._problem
        point = _Point(SweptAmplitudes([batch], 1, energies, DEFAULT, WaveFunctions), 0, bases)
        warn(point.amplitudes.status, energies, "wave function")
        return point

    def __call__(self, lead: int) -> NDArray:
        if lead not in self.modes_leads:
            raise ValueError(
                f"Lead {lead!r} has no scattering states, which need modes and not only a "
                f"self-energy. The leads with modes are {self.modes_leads}."
            )
        lead = int(lead)
        batch, energies, bases = self._problem
        if self._first is None and "_whole" not in vars(self):
            if swept := states_of_one_lead(batch, lead, energies):
                self._first = lead, _Point(swept, 0, {0: bases[lead]} if lead in bases else {})
        if self._first and self._first[0] == lead:
            return self._first[1].states(0, self.num_orb)
        return self._whole.states(lead, self.num_orb)
