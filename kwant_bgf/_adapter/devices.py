"""A finalized finite system as batches of arrays: its Hamiltonian, and its leads.

We solve each translationally invariant lead, unless it has its own way to solve itself. Any other
lead is *opaque*: we can only ask it for its self-energy or its modes.

Each call reads the system's values and its leads anew. What has been worked out from them is kept
in an `Analysis`, and serves again wherever it still fits.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from .._chain.modes import Modes
from .._common.caches import Memo
from .._common.sweep import batches
from .._device.batch import RECENT, DeviceBatch
from .._device.contacts import OpaqueLead, PeriodicLead
from .._device.elimination import Pattern
from . import internals
from .availability import require_kwant
from .basis import KwantsBasis, as_modes
from .grid import Grid, Params
from .hamiltonians import ForeignHamiltonian, SweptHamiltonian
from .internals import SOLVING, has_plain_terms, own_methods
from .leads import (
    CachedLead,
    ChannelMaker,
    LeadMemory,
    SweptLead,
    parameters_of,
    symmetries_of,
)
from .sites import orbitals_of
from .symmetries import warn_of_broken
from .terms import Terms, finalized_graph, union_of

kwant = require_kwant()
T = TypeVar("T")


def check_system(fsyst: Any, name: str) -> None:
    """Refuse anything but a finite system with sites. `name` is that of the argument."""
    if not isinstance(fsyst, kwant.system.FiniteSystem):
        raise TypeError(
            f"{name} must be a finalized finite system, not {type(fsyst).__name__}. Pass "
            "syst.finalized(), or use SemiInfinite for a model with a translational symmetry."
        )
    if not fsyst.graph.num_nodes:
        raise ValueError(f"{name} has no sites. Add some before you finalize it.")


def kept_for(syst: Any, table: WeakKeyDictionary[Any, T], make: Callable[[], T]) -> T:
    """What the `table` keeps for as long as a system or a lead lives. It must not refer to that."""
    try:
        return table.get(syst) or table.setdefault(syst, make())
    except TypeError:  # A user's own class may have no hash, as a dataclass has none.
        return make()


class Analysis:
    """What is kept of a system between calls. It refers neither to it nor to its functions."""

    def __init__(self, method: str = "auto") -> None:
        self._method = method
        self._terms: Terms | None = None
        self._memories: WeakKeyDictionary[Any, LeadMemory] = WeakKeyDictionary()
        #: That of the latest Hamiltonian, whose plans the next one may share.
        self.pattern: Pattern | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, (self._method,)

    def terms(self, syst: Any) -> Terms | None:
        """The system's terms as they are now. None if only its methods can tell its Hamiltonian."""
        if not has_plain_terms(syst):
            return None
        terms = self._terms and self._terms.renewed(syst)
        if terms is None:
            terms = Terms(finalized_graph(syst))
            self._terms = terms.without_functions()
        return terms

    def periodic(self, lead: Any, asked: Sequence[str] = SOLVING) -> CachedLead | None:
        """The lead as one that we solve, or None if it is opaque.

        `asked` are those of its methods that we would stand in for.
        """
        if not isinstance(lead, kwant.system.InfiniteSystem) or own_methods(lead, asked):
            return None
        if not isinstance(lead, CachedLead):
            return CachedLead(lead, self._method, memory=kept_for(lead, self._memories, LeadMemory))
        # These two methods may fail to find modes, which only the lead itself can tell at once.
        is_unsure = "selfenergy" not in asked and lead._method in ("fla", "recursive")
        return None if is_unsure else lead


class SweptDevice:
    """A system over a grid of parameters, evaluated a batch at a time.

    If a lead has both methods, `asked` can name the one to follow, as each of kwant's solvers does.
    `others` are the parameters that something besides the system takes.
    """

    def __init__(
        self,
        syst: Any,
        analysis: Analysis,
        grid: Grid,
        asked: Sequence[str] = SOLVING,
        others: Collection[str] = (),
    ) -> None:
        self._analysis = analysis
        self._asked = asked
        self.grid = grid
        self.shape = grid.shape
        self._leads = list(syst.leads)
        periodic = [analysis.periodic(lead, asked) for lead in self._leads]
        terms = analysis.terms(syst)
        if grid.axes:
            names = [others, None if terms is None else terms.parameters]
            for lead, ours in zip(self._leads, periodic, strict=True):
                names.append(
                    parameters_of(ours) if ours else () if is_precalculated(lead) else None
                )
            grid.check_known(union_of(names))
        if not grid.size:
            # No function can be called, so only the sites can tell their orbitals.
            sites = getattr(syst, "sites", ())
            self.offsets = np.cumsum([0, *(site.family.norbs or 1 for site in sites)])
            return
        self._hamiltonians = (
            ForeignHamiltonian(syst, grid) if terms is None else SweptHamiltonian(terms, grid)
        )
        #: The first orbital of each site, and the total last.
        self.offsets = self._hamiltonians.offsets
        #: The orbitals that each lead is attached to.
        self.interfaces = [orbitals_of(x, self.offsets) for x in syst.lead_interfaces]
        self._swept = {i: SweptLead(lead, grid) for i, lead in enumerate(periodic) if lead}
        self._broken: set[str] = set()
        #: The leads' latest results, which all the batches share.
        self.recent = Memo(RECENT)
        #: If the modes are `asked` for, the bases of kwant's own leads in the latest batch.
        self.kwants_bases: dict[int, KwantsBasis] = {}

    def remember_leads(self) -> None:
        """Keep the leads' results for later calls, also with another system. For a single point."""
        singles = [lead.single for lead in self._swept.values() if lead.single]
        if singles:  # The largest lead keeps them all, since it is charged for the most memory.
            self.recent = max(singles, key=lambda lead: lead.solver.size).recent

    def batches(self, channels: bool = False) -> Iterator[DeviceBatch]:
        """The device at consecutive sets. With `channels`, leads know their declared symmetries.

        A batch then also ends wherever those change.
        """
        return (batch for _, batch in self.numbered_batches(channels))

    def numbered_batches(
        self, channels: bool = False, more: int = 0
    ) -> Iterator[tuple[range, DeviceBatch]]:
        """The same, each with its sets. The caller holds so many `more` numbers for each set."""
        if not self.grid.size:
            return
        entries = more + 2 * self._hamiltonians.entries_per_set
        entries += sum(x.entries_per_set for x in self._swept.values())
        for sets in batches(self.grid.size, entries):
            if not channels or not self._swept:
                yield sets, self._batch(sets, {})
                continue
            # For each set, each lead's pair of its symmetries and their key.
            by_set = zip(*(lead.declared(sets) for lead in self._swept.values()), strict=True)
            some = range(sets.start)
            for _, group in itertools.groupby(by_set, lambda pairs: [x[1] for x in pairs]):
                alike = list(group)
                some = range(some.stop, some.stop + len(alike))
                yield some, self._batch(some, dict(zip(self._swept, alike[0], strict=True)))

    def sample(self) -> Iterator[DeviceBatch]:
        """The device at up to 16 random sets, from which the size of a result can be estimated."""
        numbers = np.random.default_rng(0).integers(self.grid.size, size=16)
        for number in np.unique(numbers).tolist():
            yield self._batch(range(number, number + 1), {})

    def _batch(self, sets: range, declared: dict[int, Any]) -> DeviceBatch:
        """The device at some sets. `declared` has each lead's symmetries and their key."""
        hamiltonians = self._hamiltonians(sets)
        known = self._analysis.pattern
        if known is not None and known.equals(hamiltonians.pattern):
            hamiltonians = hamiltonians._replace(pattern=known)
        self._analysis.pattern = hamiltonians.pattern
        pairs = [
            self._periodic(number, sets, *declared.get(number, (None, None)))
            if number in self._swept
            else self._opaque(number, sets)
            for number in range(len(self._leads))
        ]
        return DeviceBatch(hamiltonians, [x for x, _ in pairs], [x for _, x in pairs], self.recent)

    def _periodic(
        self, number: int, sets: range, declared: Any, key: Any
    ) -> tuple[PeriodicLead, NDArray]:
        """One of our leads at these sets, and the member that each set has."""
        swept = self._swept[number]
        solver, members, cell = swept.stack(sets)
        orbitals = self.interfaces[number]
        _check_interface(number, cell.interface, len(orbitals))
        single = swept.single
        found = (
            single.symmetries(declared, key) if single else symmetries_of(solver, cell, declared)
        )
        if found.broken:
            warn_of_broken([name for name in found.broken if name not in self._broken])
            self._broken.update(found.broken)

        def lead() -> PeriodicLead:
            bases = [basis[cell.rows[: cell.interface]] for basis in found.bases]
            return PeriodicLead(
                solver,
                orbitals,
                cell.rows,
                eta=swept.eta,
                bases=tuple(basis[:, basis.any(axis=0)] for basis in bases),
                is_mixed=declared is not None and declared.projectors is not None and not bases,
                channels=ChannelMaker(cell, declared, key, single),
                symmetry_key=key,
                sorted_places=swept.sorted_places(cell),
            )

        if single is None:
            return lead(), members
        if self._asked == ["modes"] and not isinstance(self._leads[number], CachedLead):
            basis = functools.partial(KwantsBasis, cell.given, cell.interface, declared)
            self.kwants_bases[number] = single.memo("kwant's basis", key, basis)
        places = swept.sorted_places(cell)
        known = key, swept.eta, orbitals.tobytes(), None if places is None else places.tobytes()
        return single.memo(("in a device", number), known, lead), members

    def _opaque(self, number: int, sets: range) -> tuple[OpaqueLead, NDArray]:
        """The same for a lead that can only be asked."""
        lead = self._leads[number]
        orbitals = self.interfaces[number]
        grid = self.grid
        distinct, members = grid.distinct(() if is_precalculated(lead) else None, sets)
        offered = [name for name in ("selfenergy", "modes") if hasattr(lead, name)]
        if len(self._asked) == 1:  # For S, a lead without modes is asked for its self-energy.
            offered = ["modes"] if "modes" in self._asked and "modes" in offered else ["selfenergy"]
        elif is_precalculated(lead):
            offered = ["modes"] if internals.holds_modes(lead) else ["selfenergy"]
        elif isinstance(lead, kwant.builder.ModesLead):
            offered = ["modes"]  # They stay finite at a pole, and its self-energy is made of them.
        elif isinstance(lead, kwant.system.InfiniteSystem):
            offered = own_methods(lead)  # What it inherits would not know of the change.
        given = number, lead, len(orbitals), grid.args
        selfenergy = functools.partial(_ask_selfenergy, *given) if "selfenergy" in offered else None
        modes = functools.partial(_ask_modes, *given) if "modes" in offered else None
        points = [(grid.at(each), grid.label(each)) for each in distinct.tolist()]
        return OpaqueLead(selfenergy, modes, points, orbitals, Memo()), members


def has_only_selfenergy(lead: Any) -> bool:
    return hasattr(lead, "selfenergy") and not hasattr(lead, "modes")


def is_precalculated(lead: Any) -> bool:
    return isinstance(lead, kwant.system.PrecalculatedLead)


def _ask_modes(
    number: int, lead: Any, size: int, args: tuple, params: Params, energy: complex
) -> tuple[Modes, Any]:
    """A lead's own modes, with what a contact needs of them, and kwant's ``PropagatingModes``."""
    propagating, stabilized = lead.modes(energy, args, params=params)
    modes = as_modes(propagating, stabilized, size)
    _check_interface(number, len(modes.coupling), size)
    return modes, propagating


def _ask_selfenergy(
    number: int, lead: Any, size: int, args: tuple, params: Params, energy: complex
) -> NDArray:
    """A lead's own self-energy, which must fit its interface of this `size`."""
    selfenergy = np.atleast_2d(np.asarray(lead.selfenergy(energy, args, params=params), complex))
    if selfenergy.shape != (size, size):
        raise ValueError(
            f"The self-energy of lead {number} has the shape {selfenergy.shape}, but its "
            f"interface has {size} orbitals. Return a matrix of shape {(size, size)}."
        )
    return selfenergy


def _check_interface(number: int, lead: int, device: int) -> None:
    if lead != device:
        raise ValueError(
            f"Lead {number} couples to {lead} orbitals, but its interface in the device has "
            f"{device}. Give the sites the same numbers of orbitals in both."
        )
