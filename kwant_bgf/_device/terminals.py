"""Which port a lead offers at each point: that of its self-energy, or that of its modes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import is_hermitian
from .._common.solution import GOOD, INACCURATE
from .._common.threads import once
from .._lead.channels import Channels, Open
from .._lead.solver import LeadSolver
from .._lead.thresholds import Slowness
from .contacts import OpaqueLead, PeriodicLead, Response, Stabilized
from .ports import Port, from_modes, from_selfenergy
from .regions import SAME, Regions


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


class Terminal:
    """One lead at the points of a chunk. It has no `port` if only its own modes can tell."""

    def __init__(self, regions: Regions, number: int, energies: NDArray) -> None:
        self._lead = lead = regions.leads[number]
        self._members, self._energies = regions.members[number], energies
        self._known: dict[tuple[int, complex, Any], tuple[Port, Response]] = {}  # Made of modes.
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
            port, self._known = regions.remembered(
                (twin.solver, energies.tobytes(), len(lead.bases), lead.declared),
                lambda: (from_selfenergy(response, lead.bases, has_modes), {}),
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

    def at(self, point: int, slowness: Slowness | None = None) -> tuple[Port, Response]:
        """The port at one point: of the modes, if they are all there is or `slowness` is given."""
        lead, (row, column) = self._lead, divmod(point, len(self._energies))
        member, energy = int(self._members[row]), self._energies[column]
        if self.port is not None and not (slowness and self._has_modes[member]):
            one = slice(point, point + 1)
            return self.port.take(one), self.response.take(one)
        key = member, energy, None if isinstance(lead, OpaqueLead) else slowness
        if key not in self._known:
            if isinstance(lead, OpaqueLead):
                modes, error, status = lead.ask(lead.modes, member, energy), 0.0, GOOD
            else:
                channels = self._kept.channels(member)
                assert channels is not None and slowness is not None
                found = channels(float(energy.real), slowness)
                modes, error = stabilized(found), found.modes.error
                status = INACCURATE if found.doubts else GOOD
            zero, no = np.zeros(1), np.zeros(1, bool)
            response = Response(zero, np.array([status], np.uint8), zero, zero, no, no)
            self._known[key] = from_modes(modes, error), response
        return self._known[key]
