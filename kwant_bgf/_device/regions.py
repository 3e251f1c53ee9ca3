"""A device at several sets of parameters. Its points are each set at each energy, set by set."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._common.threads import once
from .._common.tolerances import EPS, LEAD_TOLERANCE
from .contacts import OpaqueLead, PeriodicLead, Region, Response
from .elimination import Pattern, Points

SAME, TRANSPOSED, REVERSED = range(3)
"""How a lead may follow from another. In a field, a lead's reverse is often its transpose."""


class Hamiltonians(NamedTuple):
    """Sparse matrices of one pattern, whose entries are `fixed` and then a row of `varying`."""

    pattern: Pattern
    fixed: NDArray
    varying: NDArray
    scales: NDArray  #: each set's size of an ordinary term; zero if it has none
    hermitian: NDArray  #: for each set

    @property
    def size(self) -> int:
        return self.pattern.size

    @property
    def rows(self) -> NDArray:
        return self.pattern.rows

    @property
    def columns(self) -> NDArray:
        return self.pattern.columns

    def values(self) -> NDArray:
        """All the entries, with the shape (sets, entries)."""
        fixed = np.broadcast_to(self.fixed, (len(self.varying), len(self.fixed)))
        return np.hstack([fixed, self.varying])

    def part(self, sets: slice) -> Hamiltonians:
        return Hamiltonians(self.pattern, self.fixed, *(field[sets] for field in self[2:]))


class Regions:
    """`members` says, for each lead, which of its members each set has.

    `recent` holds the leads' latest results, for all the parts of a sweep to share: a lead that a
    parameter leaves alone is solved once.
    """

    def __init__(
        self,
        hamiltonians: Hamiltonians,
        leads: list[PeriodicLead | OpaqueLead],
        members: list[NDArray],
        recent: dict[Any, Any],
    ) -> None:
        self.hamiltonians, self.leads, self.members = hamiltonians, leads, members
        self._recent = recent
        self._parts: dict[tuple[int, bytes], PeriodicLead | OpaqueLead] = {}

    def __reduce__(self) -> tuple:
        return Regions, (self.hamiltonians, self.leads, self.members, {})

    def __len__(self) -> int:
        return len(self.hamiltonians.varying)

    @property
    def contacts(self) -> NDArray:
        """The orbitals that leads are attached to."""
        return np.concatenate([np.zeros(0, int), *(lead.orbitals for lead in self.leads)])

    def part(self, sets: slice) -> Regions:
        """Some of the sets. Parts with the same members of a lead share its solver."""
        leads, members = [], []
        for number, (lead, own) in enumerate(zip(self.leads, self.members, strict=True)):
            used, places = np.unique(own[sets], return_inverse=True)
            key = number, used.tobytes()
            if key not in self._parts:
                self._parts[key] = lead.part(used)
            leads.append(self._parts[key])
            members.append(places)
        return Regions(self.hamiltonians.part(sets), leads, members, self._recent)

    def region(self, number: int) -> Region:
        """One of the sets."""
        part = self.part(slice(number, number + 1))
        own = part.hamiltonians
        entries = own.values()[0], (own.rows, own.columns)
        return Region(sp.csc_array(entries, (own.size, own.size)), part.leads)

    def points(self, energies: NDArray, lead_scales: list[Any]) -> Points:
        """The Hamiltonian at each point, given the sizes of the leads' terms there."""
        own, sets = self.hamiltonians, np.arange(len(self)).repeat(len(energies))
        energies, scales = np.tile(energies, len(self)), own.scales[sets]
        for each in lead_scales:
            scales = np.where(scales > 0, scales, each)
        scales = np.where(scales > 0, scales, np.where(energies == 0, 1, abs(energies)))
        return Points(own.fixed, own.varying, sets, energies, scales)

    def lead_blur(self) -> NDArray:
        """For each set, the relative error that the leads' `blur` causes."""
        blurs = (lead.blur[own] for lead, own in zip(self.leads, self.members, strict=True))
        return sum(blurs, np.zeros(len(self)))

    def blur(self) -> NDArray:
        """The same, with that of the device's own couplings."""
        own = self.hamiltonians
        is_fixed, is_varying = np.split(own.rows != own.columns, [len(own.fixed)])
        couplings = abs(own.varying[:, is_varying]).max(axis=1, initial=0)
        couplings = np.maximum(couplings, abs(own.fixed[is_fixed]).max(initial=0))
        return self.lead_blur() + EPS * couplings / np.where(own.scales > 0, own.scales, np.inf)

    def places(self, number: int, count: int) -> NDArray | slice:
        """Where each point lies among a lead's own, with `count` energies."""
        members = self.members[number]
        if np.array_equal(members, np.arange(len(members))):
            return slice(None)
        return (members[:, None] * count + np.arange(count)).ravel()

    def remembered(self, key: Any, compute: Callable[[], Any]) -> Any:
        """What `compute` gave when `key` last stood for it, if that was lately."""
        recent = self._recent
        found = recent.pop(key, None)
        recent[key] = found = compute() if found is None else found
        for old in list(recent)[: -4 * len(self.leads)]:
            recent.pop(old, None)
        return found

    def respond(self, number: int, energies: NDArray) -> Response:
        """A lead at its own points. A lead and its copies or reverse are solved once."""
        lead = self.leads[number]
        if isinstance(lead, OpaqueLead):
            return lead.respond(energies)
        source, relation = self.twins[number]
        if relation != REVERSED and source != number:
            found = self.respond(source, energies)
            sigma = found.selfenergy
            return found._replace(selfenergy=sigma if relation == SAME else sigma.swapaxes(1, 2))
        first, key = self.leads[source], energies.tobytes()
        assert isinstance(first, PeriodicLead)
        if (source, REVERSED) not in self.twins:
            return self.remembered((lead.solver, key), lambda: lead.respond(energies))
        halves = self.remembered(
            (first.solver, key, REVERSED),
            lambda: first.solver.both_halves(energies + 1j * lead.eta, LEAD_TOLERANCE),
        )
        half, rows = halves[relation == REVERSED], _places(first, lead)[lead.rows]
        return lead.judge(half._replace(values=half.values[:, :, rows[:, None], rows]))

    @once
    def twins(self) -> list[tuple[int, int]]:
        """For each lead, the first that it follows from, and how."""
        found: list[tuple[int, int]] = []
        for number, lead in enumerate(self.leads):
            earlier = enumerate(found if isinstance(lead, PeriodicLead) else [])
            sources = (i for i, (source, _) in earlier if source == i)
            related = ((i, _relation(self.leads[i], lead)) for i in sources)
            found.append(next(((i, r) for i, r in related if r is not None), (number, SAME)))
        return found


def _places(first: PeriodicLead, second: PeriodicLead) -> NDArray:
    """For each orbital of the second solver's enlarged cell, its place in the first's."""
    if first.ranks is None or second.ranks is None:
        return np.arange(second.size)
    return np.argsort(first.ranks)[second.ranks]


def _relation(first: PeriodicLead | OpaqueLead, second: PeriodicLead | OpaqueLead) -> int | None:
    if isinstance(first, OpaqueLead) or isinstance(second, OpaqueLead):
        return None
    if (first.eta, first.solver.method) != (second.eta, second.solver.method):
        return None
    own, other = first.solver.blocks, second.solver.blocks
    if own.shape != other.shape:
        return None
    places = _places(first, second)
    if first.solver.reach == 1:
        own = own[:, :, places[:, None], places]
    if np.array_equal(first.rows, places[second.rows]):
        if np.array_equal(own, other):
            return SAME
        if np.array_equal(own[:, ::-1].swapaxes(2, 3), other):
            return TRANSPOSED
    return REVERSED if np.array_equal(own[:, ::-1], other) else None
