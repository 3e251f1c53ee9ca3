"""A device at several sets of parameters, and the loop that each of its quantities goes through.

The points of a batch are each set at each energy, set by set. A lead is solved as seldom as can be:
once for all the sets that leave it alone, and once for all the leads that are related to it.
A lead's *members* are the distinct Hamiltonians that it has among the sets.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._common.caches import Memo, once
from .._common.matrices import Matrix
from .._common.sweep import Cost
from .._common.threads import blas_for, checkpoint
from .._common.tolerances import DEGENERATE, EPS, SHARP
from .._lead.channels import Slowness
from .._lead.solver import fewest_points, seconds_per_point
from .contacts import Contact, OpaqueLead, PeriodicLead, contact_of_modes, with_channels
from .elimination import Block, Matrices, Pattern, Plan
from .relations import Original, originals_of

_STACK = 32  # Enough sets for the stacked solvers of a lead.
#: A lead's results are kept for so many chunks of energies, which threads may work on at once.
RECENT = 4


class Hamiltonians(NamedTuple):
    """The sparse H of each set. Its entries are `fixed`, followed by that set's row of `varying`.

    `pattern` has the row and the column of each entry, and is the same for all the sets.
    """

    pattern: Pattern
    fixed: NDArray
    varying: NDArray  #: shape (sets, entries)
    scales: NDArray  #: each set's size of an ordinary term; zero if it has none
    is_hermitian: NDArray  #: for each set
    mixing: NDArray  #: each set's largest entry between the orbitals of a site, over its scale

    def sparse(self, number: int) -> Matrix:
        """The matrix of one set."""
        pattern = self.pattern
        entries = np.r_[self.fixed, self.varying[number]]
        return sp.csc_array((entries, (pattern.rows, pattern.columns)), (pattern.size,) * 2)


class DeviceBatch:
    """The Hamiltonians and the leads of a device at some sets.

    ``members[i][s]`` is the number of the member that lead i has at set s.
    `recent` holds the leads' latest results, for all the batches of a sweep to share.
    """

    def __init__(
        self,
        hamiltonians: Hamiltonians,
        leads: list[PeriodicLead | OpaqueLead],
        members: list[NDArray],
        recent: Memo,
    ) -> None:
        self.hamiltonians = hamiltonians
        self.leads = leads
        self.members = members
        self.recent = recent
        self._parts: dict[tuple[int, bytes], PeriodicLead | OpaqueLead] = {}

    def __reduce__(self) -> tuple:
        return DeviceBatch, (self.hamiltonians, self.leads, self.members, self.recent)

    def __len__(self) -> int:
        return len(self.hamiltonians.varying)

    @once
    def interfaces(self) -> NDArray:
        """The orbitals that leads are attached to."""
        return np.concatenate([np.zeros(0, int), *(lead.orbitals for lead in self.leads)])

    def part(self, sets: slice) -> DeviceBatch:
        """Some of the sets."""
        leads, members = [], []
        for number, of_sets in enumerate(self.members):
            used, places = np.unique(of_sets[sets], return_inverse=True)
            leads.append(self.lead_part(number, used))
            members.append(places)
        whole = self.hamiltonians
        hamiltonians = Hamiltonians(whole.pattern, whole.fixed, *(x[sets] for x in whole[2:]))
        return DeviceBatch(hamiltonians, leads, members, self.recent)

    def absorbing(self, number: int, selfenergies: list[NDArray]) -> DeviceBatch:
        """A single set with one lead only. The others' `selfenergies` have become terms of H."""
        pattern, fixed, varying, scales, _, mixing = self.hamiltonians
        others = [lead.orbitals for i, lead in enumerate(self.leads) if i != number]
        fixed = np.concatenate([fixed, varying[0], *(x.ravel() for x in selfenergies)])
        pattern, is_hermitian = pattern.with_cliques(others), np.zeros(1, bool)
        hamiltonians = Hamiltonians(pattern, fixed, varying[:, :0], scales, is_hermitian, mixing)
        return DeviceBatch(hamiltonians, [self.leads[number]], [self.members[number]], Memo())

    def with_a_member_for_each_set(self) -> DeviceBatch:
        """The same device, in the form in which each set can have an energy of its own."""
        leads = [lead.part(own) for lead, own in zip(self.leads, self.members, strict=True)]
        return DeviceBatch(self.hamiltonians, leads, [np.arange(len(self))] * len(leads), Memo())

    def lead_part(self, number: int, members: NDArray) -> PeriodicLead | OpaqueLead:
        """A lead with some of its members. Whoever asks for the same ones shares its solver."""
        key = number, members.tobytes()
        if key not in self._parts:
            self._parts[key] = self.leads[number].part(members)
        return self._parts[key]

    def matrices(
        self, sets: NDArray, energies: NDArray, lead_scales: Iterable[NDArray]
    ) -> Matrices:
        """E - H at some points. A device without terms takes the scale of a lead or of E."""
        scales = self._scales[sets]
        if np.count_nonzero(scales) < len(scales):
            for other in *lead_scales, abs(energies), np.ones(1):
                scales = np.where(scales > 0, scales, other)
        _, fixed, varying, *_ = self.hamiltonians
        return Matrices(fixed, varying, sets, energies, scales, self._shaken)

    @once
    def _scales(self) -> NDArray:
        """Each set's ordinary term. Links that may be rounded zeros do not set it."""
        scales = self.hamiltonians.scales
        least = min(scales.tolist()) / DEGENERATE
        for lead, own in zip(self.leads, self.members, strict=True):
            if isinstance(lead, PeriodicLead) and least <= max(lead.solver.hopping.tolist()):
                hopping = lead.solver.hopping[own]
                scales = np.where(scales > DEGENERATE * hopping, scales, hopping)
        return scales

    @once
    def _shaken(self) -> tuple[NDArray, NDArray] | None:
        """The entries of H changed by their rounding, if a wall mixes orbitals.

        A wall such as U (1 + sigma_x) leaves a free state only because its entries cancel. Their
        rounding moves that state by EPS U, and the most if the diagonal goes against the rest.
        """
        pattern, fixed, varying, _, _, mixing = self.hamiltonians
        if not np.count_nonzero(mixing > SHARP / EPS):
            return None
        factors = np.where(pattern.rows == pattern.columns, 1 + EPS, 1 - EPS)
        return fixed * factors[: len(fixed)], varying * factors[len(fixed) :]

    @once
    def is_on_show(self) -> bool:
        """Whether a lead has a method whose failures the user wants to see."""
        return any(isinstance(x, PeriodicLead) and x.solver.is_on_show for x in self.leads)

    def lead_blur(self) -> NDArray:
        """For each set, the relative error from rounding the leads' walls.

        No solver can avoid it.
        """
        blurs = (lead.blur[own] for lead, own in zip(self.leads, self.members, strict=True))
        return sum(blurs, np.zeros(len(self)))

    def closed_leads(self, call: str) -> list[PeriodicLead]:
        """The leads, if nothing absorbs and their spectra are known. Else say why `call` fails."""
        if not self.hamiltonians.is_hermitian.all():
            raise ValueError(
                f"{call} needs a Hermitian device, since the poles of any other are not on the "
                "real axis. Check its on-site values, or look at ldos instead."
            )
        periodic = []
        for number, lead in enumerate(self.leads):
            if isinstance(lead, OpaqueLead):
                raise ValueError(
                    f"{call} needs the Hamiltonian of each lead, to know its spectrum, but lead "
                    f"{number} gives only a self-energy or modes. Attach a translationally "
                    "invariant lead, or look at green or ldos at complex energies."
                )
            if lead.eta or not lead.solver.hermitian:
                cause = f"has eta={lead.eta}" if lead.eta else "is not Hermitian"
                raise ValueError(
                    f"Lead {number} {cause}, so every level has a width, and {call} is not "
                    "defined. Use a Hermitian lead with eta=0, or look at ldos."
                )
            periodic.append(lead)
        return periodic

    def require_modes(self, leads: Iterable[int], remedy: str) -> None:
        """Refuse those of these leads that have no modes, at any of the sets."""
        for number in leads:
            lead = self.leads[number]
            if not lead.has_modes.all():
                cause = "has only a self-energy"
                if isinstance(lead, PeriodicLead):
                    cause = f"{cause} (eta={lead.eta})" if lead.eta else "is not Hermitian"
                raise ValueError(f"Lead {number} {cause}, so it has no modes. {remedy}.")

    def contact(self, number: int, energies: NDArray) -> Contact:
        """Each member of a lead at each energy, as a self-energy."""
        lead = self.leads[number]
        original, is_transposed, _, pair = self.originals[number]
        if isinstance(lead, OpaqueLead):
            return lead.contact(energies)
        if original == number:
            key = lead.solver, energies.tobytes(), lead.eta
            shared: dict | None = None
            if pair is not None:
                first: Any = self.leads[pair[0]]
                shared = self.recent(("pair", pair[0]), (first.solver, *key[1:]), dict)
            solved = lead if pair is None else pair[1]
            return self.recent(
                ("self-energy", number), key, lambda: solved.contact(energies, shared)
            )
        contact = self.contact(original, energies)
        return contact._replace(values=contact.values.swapaxes(1, 2)) if is_transposed else contact

    @once
    def originals(self) -> list[Original]:
        """For each lead, the earlier one whose results it can share."""
        key = tuple(lead if isinstance(lead, PeriodicLead) else None for lead in self.leads)
        return self.recent("originals", key, lambda: originals_of(self.leads))


class Terminal:
    """One lead at the points of a chunk, from which its contact can be had in each form.

    Nothing is solved before it is asked for.
    """

    def __init__(
        self, batch: DeviceBatch, number: int, energies: NDArray, for_smatrix: bool
    ) -> None:
        self._batch = batch
        self._number = number
        self._energies = energies
        self._for_smatrix = for_smatrix
        self.lead = batch.leads[number]
        self._members = batch.members[number]
        self._points = len(self._members) * energies.shape[-1]

    @once
    def contact(self) -> Contact | None:
        """The self-energies at all the points, and for S their open channels.

        It is None for S with an opaque lead that gives modes: `at` asks for those point by point.
        """
        batch = self._batch
        lead = self.lead
        energies = self._energies
        if not self._for_smatrix:
            contact = batch.contact(self._number, energies)
        elif isinstance(lead, OpaqueLead):
            if lead.modes is not None:
                return None
            contact = with_channels(batch.contact(self._number, energies), (), None)
        else:
            # Copies of a lead with the same symmetries share their channels.
            # A transposed copy shares only the self-energy.
            original, is_transposed, *_ = batch.originals[self._number]
            owner = self._number if is_transposed else original
            equal: Any = batch.leads[owner]
            # If only some members have modes, those still get them through `needs_modes`.
            has_modes = lead.solver.hermitian and not lead.eta
            hopping = lead.solver.hopping.repeat(energies.shape[-1]) if has_modes else None
            contact = batch.recent(
                ("channels", owner),
                (equal.solver, energies.tobytes(), lead.eta, len(lead.bases), lead.symmetry_key),
                lambda: with_channels(batch.contact(self._number, energies), lead.bases, hopping),
            )
        # So far the contact runs over members and energies. The points run over sets and energies.
        members = self._members
        if members.tolist() == list(range(len(members))):
            return contact
        count = energies.shape[-1]
        return contact.take((members[:, None] * count + np.arange(count)).ravel())

    @property
    def scale(self) -> NDArray:
        """The size of the terms that the lead adds at each point."""
        return np.zeros(self._points) if self.contact is None else self.contact.scale

    @property
    def needs_modes(self) -> NDArray:
        """The points at which S needs a periodic lead's modes, as near a threshold or a pole."""
        contact = self.contact
        if contact is None or not np.count_nonzero(contact.needs_border):
            return np.zeros(self._points, bool)
        return contact.needs_border & self._has_modes[self._members].repeat(
            self._energies.shape[-1]
        )

    def at(self, point: int, slowness: Slowness | None = None, step: float = 0) -> Contact:
        """The contact for S at one point.

        It is made of the modes if `slowness` is given and we can solve for them, or if `contact` is
        None. Otherwise it is made of the self-energy. A wave on a band edge is at rest, and so has
        no direction. The `slowness` is the small decay or momentum that the caller wants it to get.
        Our modes are taken at E + `step`.
        """
        lead = self.lead
        member, energy = self._place(point)
        uses_our_modes = slowness is not None and self._has_modes[member]
        if not uses_our_modes and self.contact is not None:
            return self.contact.take(slice(point, point + 1))
        energy += step * isinstance(lead, PeriodicLead)
        key = member, energy, None if isinstance(lead, OpaqueLead) else slowness
        if key not in self._from_modes:
            if isinstance(lead, OpaqueLead):
                modes, info = lead.ask(lead.modes, member, energy)
            else:
                assert slowness is not None
                modes = info = lead.kept.channels(member)(float(energy.real), slowness)
            self._from_modes[key] = contact_of_modes(modes, info)
        return self._from_modes[key]

    def carefully(self, point: int, step: complex = 0) -> Contact:
        """The contact for G at one point. It has a border if that gains digits.

        It is taken at E + `step`, so that a caller can see how sensitive G is.
        """
        member, energy = self._place(point)
        lead = self._batch.lead_part(self._number, np.array([member]))
        return lead.careful_contact(energy + step)

    def hopping(self, point: int) -> float:
        """The size of a periodic lead's hopping at one point, and zero for any other lead."""
        lead = self.lead
        return lead.solver.hopping[self._place(point)[0]] if isinstance(lead, PeriodicLead) else 0

    def _place(self, point: int) -> tuple[int, complex]:
        """A point's member and energy."""
        energies = self._energies
        return int(self._members[point // energies.shape[-1]]), energies.flat[point % energies.size]

    @once
    def _from_modes(self) -> dict[tuple[int, complex, Slowness | None], Contact]:
        """The contacts that have been made of modes. A periodic lead shares them with its twins."""
        number = self._batch.originals[self._number].twin
        twin = self._batch.leads[number]
        if isinstance(twin, OpaqueLead):
            return {}
        key = twin.solver, self._energies.tobytes(), twin.symmetry_key
        return self._batch.recent(("modes", number), key, dict)

    @once
    def _has_modes(self) -> NDArray:
        """For each member, whether our solver may be asked for its modes."""
        lead = self.lead
        return lead.has_modes & (isinstance(lead, PeriodicLead) and not lead.solver.is_on_show)


class DeviceJob(ABC):
    """A quantity of a batch, as a job of a sweep.

    All the points of a chunk are first solved together, from the leads' self-energies and with
    lenient pivots. Each point that this leaves in doubt is solved again by itself, with a border
    for each lead that needs one, and with strict pivots.

    A subclass sets the elimination's `plan` and `task`. It also sets `entries`: how many complex
    numbers a point holds in memory, beside those of the leads.
    """

    batch: DeviceBatch
    plan: Plan
    task: int
    entries: int
    for_smatrix = False

    @abstractmethod
    def together(self, terminals: list[Terminal], matrices: Matrices) -> tuple[Any, NDArray]:
        """Return the result at all the points, and the mask of those that are in doubt."""

    @abstractmethod
    def mend(self, result: Any, terminals: list[Terminal], matrices: Matrices, point: int) -> None:
        """Solve one point with care, and put it into the result."""

    def __call__(self, energies: NDArray) -> Any:
        """Solve one chunk: every set of the batch at every one of these energies, or at its own."""
        batch = self.batch if energies.ndim == 1 else self.batch.with_a_member_for_each_set()
        terminals = [
            Terminal(batch, i, energies, self.for_smatrix) for i in range(len(batch.leads))
        ]
        points = np.arange(len(batch) * energies.shape[-1])
        sets = points // energies.shape[-1]
        own = energies.take(points % energies.size)
        matrices = batch.matrices(sets, own, (terminal.scale for terminal in terminals))
        with blas_for(self._largest):
            result, is_doubtful = self.together(terminals, matrices)
            for point in points[is_doubtful].tolist():
                checkpoint()
                self.mend(result, terminals, matrices, point)
        return result

    @property
    def _largest(self) -> int:
        """About the size of the largest matrices."""
        return max(self.plan.widest, 2 * len(self.batch.interfaces))

    def __len__(self) -> int:
        return len(self.batch)

    def part(self, sets: slice) -> Self:
        part = copy.copy(self)
        part.batch = self.batch.part(sets)
        return part

    def cost(self, energies: NDArray) -> Cost:
        """That of the elimination, plus that of each lead that has to be solved."""
        batch = self.batch
        _, fixed, varying, *_ = batch.hamiltonians
        is_real = not (energies.imag.any() or fixed.imag.any() or varying.imag.any())
        seconds = self.plan.seconds(self.task, is_real)
        entries = self.entries
        fewest = 1
        for number, lead in enumerate(batch.leads):
            held = 6 * lead.size**2  # Its self-energy, channels and block, with their temporaries.
            entries += held
            seconds += 1e-6 + 2e-8 * lead.size**2  # To make the block.
            if isinstance(lead, OpaqueLead):
                seconds += 1e-4
            elif batch.originals[number].number == number:
                # Each member is solved once, and all the sets share that time.
                seconds += len(lead.solver.blocks) / len(batch) * seconds_per_point(lead.solver)
                fewest = max(fewest, fewest_points(lead.solver, held, len(energies)))
        # A lead gains nothing from more points than all the energies, or than a stack of sets.
        fewest = min(fewest, max(len(energies), _STACK))
        half = math.ceil(len(batch) * len(energies) / 2)  # Two threads still have a chunk each.
        return Cost(
            seconds,
            entries,
            fewest=min(fewest, half),
            largest=self._largest,
            lanes=self.plan.lanes(self.task, is_real),
            shares_leads=True,
            calls_back=any(isinstance(lead, OpaqueLead) for lead in batch.leads),
        )


def blocks_of(terminals: list[Terminal], contacts: list[Contact]) -> list[Block]:
    """Put each lead's contact on its orbitals."""
    pairs = zip(terminals, contacts, strict=True)
    return [Block(contact.values, x.lead.orbitals, contact.border) for x, contact in pairs]
