"""A finalized kwant system as arrays: its Hamiltonian, and each lead in the form it has."""

import functools
import itertools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._device.contacts import OpaqueLead, PeriodicLead, Stabilized
from .._device.elimination import Pattern
from .._device.regions import Regions
from .._lead.channels import Channels
from .._lead.solver import LeadSolver
from . import internals
from .availability import require_kwant
from .cells import Blocks
from .device_terms import DeviceTerms
from .foreign import has_plain_terms, method_sources, own_methods
from .foreign_terms import ForeignTerms
from .grid import Grid, Params
from .lead_sweeps import SweptLead, batches, parameters_of
from .leads import CachedLead, adopted
from .symmetries import validate, warn_of_broken

kwant = require_kwant()


class Setup:
    """A checked system and its leads: the periodic ones as ours, the others as they are."""

    def __init__(self, fsyst: Any, method: str) -> None:
        if not isinstance(fsyst, kwant.system.FiniteSystem):
            raise TypeError(
                f"fsyst must be a finalized finite system, not {type(fsyst).__name__}. Pass "
                "syst.finalized(), or use SemiInfinite for a model with a translational symmetry."
            )
        if not fsyst.graph.num_nodes:
            raise ValueError("fsyst has no sites. Add some before you finalize it.")
        self.system, self._method = fsyst, method
        self._given: list[Any] = []
        self.leads: list[Any] = []
        self.periodic: list[bool] = []
        self.follow_leads()
        #: That of the latest Hamiltonian, whose analysis the next one may share.
        self.pattern: Pattern | None = None

    def follow_leads(self) -> None:
        """Take up the leads that are in the system now, as kwant's solvers do at each call."""
        given = [(lead, *method_sources(lead)) for lead in self.system.leads]
        if [list(map(id, x)) for x in given] != [list(map(id, x)) for x in self._given]:
            self.leads = [adopted(lead, self._method) or lead for lead in self.system.leads]
            self.periodic = [isinstance(x, CachedLead) and not own_methods(x) for x in self.leads]
            self._given = given

    def parameters(self) -> set[str] | None:
        """The names that the value functions take, or None if that cannot be told."""
        syst = self.system
        lists: list[Any] = [syst.parameters if has_plain_terms(syst) else None]
        for lead, periodic in zip(self.leads, self.periodic, strict=True):
            lists.append(
                parameters_of(lead) if periodic else () if is_precalculated(lead) else None
            )
        return None if None in lists else set().union(*lists)


class Study:
    """A system over a grid of parameters, evaluated a batch at a time."""

    def __init__(self, setup: Setup, grid: Grid) -> None:
        if grid.axes:
            grid.check_known(setup.parameters())
        self._setup, self.grid, self.shape = setup, grid, grid.shape
        if not grid.size:
            # No function can be called, so only the sites can tell their orbitals.
            sites = getattr(setup.system, "sites", ())
            self.offsets = np.cumsum([0, *(site.family.norbs or 1 for site in sites)])
            return
        read = DeviceTerms if has_plain_terms(setup.system) else ForeignTerms
        self._terms = read(setup.system, grid)
        #: The first orbital of each site, and the total last.
        self.offsets = self._terms.offsets
        #: The orbitals that each lead is attached to.
        self.interfaces = [orbitals_of(x, self.offsets) for x in setup.system.lead_interfaces]
        self._swept = {
            number: SweptLead(lead, grid)
            for number, lead in enumerate(setup.leads)
            if setup.periodic[number]
        }
        self._recent: dict[Any, Any] = {}
        self._broken: set[str] = set()

    def batches(self, channels: bool = False) -> Iterator[Regions]:
        """The device at consecutive sets. With `channels`, leads know their declared symmetries."""
        if not self.grid.size:
            return
        width = 2 * self._terms.width + sum(lead.width for lead in self._swept.values())
        for sets in batches(self.grid.size, width):
            if not channels or not self._swept:
                yield self._regions(sets, {})
                continue
            start, rows = (
                sets.start,
                zip(*(x.declared(sets) for x in self._swept.values()), strict=True),
            )
            for _, group in itertools.groupby(rows, lambda row: [pair[1] for pair in row]):
                first, *others = group
                declared = dict(zip(self._swept, first, strict=True))
                yield self._regions(range(start, start + 1 + len(others)), declared)
                start += 1 + len(others)

    def sample(self) -> Iterator[Regions]:
        """The device at some single sets, which are spread over all the axes of the grid."""
        numbers = np.random.default_rng(0).integers(self.grid.size, size=16)
        for number in np.unique(numbers).tolist():
            yield self._regions(range(number, number + 1), {})

    def _regions(self, sets: range, declared: dict[int, Any]) -> Regions:
        hamiltonians = self._terms.hamiltonians(sets, self._setup.pattern)
        self._setup.pattern = hamiltonians.pattern
        pairs = [
            self._periodic(number, sets, *declared.get(number, (None, None)))
            if number in self._swept
            else self._opaque(number, sets)
            for number in range(len(self._setup.leads))
        ]
        return Regions(hamiltonians, [x for x, _ in pairs], [x for _, x in pairs], self._recent)

    def _periodic(
        self, number: int, sets: range, declared: Any, key: Any
    ) -> tuple[PeriodicLead, NDArray]:
        solver, members, cell = self._swept[number].stack(sets)
        orbitals, bases = self.interfaces[number], []
        _check_interface(number, cell.interface, len(orbitals))
        if declared is not None:
            found = validate(declared, cell._replace(blocks=solver.blocks))
            bases = [basis[cell.rows[: cell.interface]] for basis in found.bases]
            warn_of_broken([name for name in found.broken if name not in self._broken])
            self._broken.update(found.broken)
        lead = PeriodicLead(
            solver,
            orbitals,
            cell.rows,
            self._setup.leads[number]._eta,
            tuple(basis[:, basis.any(axis=0)] for basis in bases),
            declared is not None and declared.projectors is not None and not bases,
            functools.partial(_channels, cell._replace(blocks=np.zeros(0)), declared),
            key and tuple(key),
            self._swept[number].ranks(cell),
        )
        return lead, members

    def _opaque(self, number: int, sets: range) -> tuple[OpaqueLead, NDArray]:
        lead, orbitals, grid = self._setup.leads[number], self.interfaces[number], self.grid
        distinct, members = grid.distinct(() if is_precalculated(lead) else None, sets)
        offered = [name for name in ("selfenergy", "modes") if hasattr(lead, name)]
        if is_precalculated(lead):
            offered = ["modes"] if internals.holds_modes(lead) else ["selfenergy"]
        elif isinstance(lead, kwant.builder.ModesLead):
            offered = ["modes"]  # They stay finite at a pole, and its self-energy is made of them.
        elif isinstance(lead, kwant.system.InfiniteSystem):
            offered = own_methods(lead)  # What it inherits would not know of the change.
        given = number, lead, len(orbitals)
        selfenergy = functools.partial(_ask_selfenergy, *given) if "selfenergy" in offered else None
        modes = functools.partial(_ask_modes, *given) if "modes" in offered else None
        points = [(grid.at(each), grid.label(each)) for each in distinct.tolist()]
        return OpaqueLead(selfenergy, modes, points, orbitals), members


def is_precalculated(lead: Any) -> bool:
    return isinstance(lead, kwant.system.PrecalculatedLead)


def site_numbers(syst: Any, sites: Any) -> list[int]:
    """Return the numbers of some sites, each given as a kwant site or by its number."""
    if isinstance(sites, kwant.builder.Site | numbers.Integral):
        sites = [sites]
    if not isinstance(sites, Iterable):
        raise TypeError(f"sites must be a sequence of the device's sites, not {sites!r}.")
    known = getattr(syst, "id_by_site", {})
    found = []
    for site in sites:
        if isinstance(site, kwant.builder.Site):
            number = known.get(site, -1)
        elif isinstance(site, numbers.Integral) and not isinstance(site, bool):
            number = int(site)
        else:
            raise TypeError(f"sites must hold kwant sites, such as lattice(0, 1), not {site!r}.")
        if not 0 <= number < syst.graph.num_nodes:
            raise ValueError(
                f"sites holds {site}, which is not in the device. To reach into a lead, attach "
                "it with add_cells."
            )
        found.append(number)
    return found


def orbitals_of(sites: Iterable[int], offsets: NDArray) -> NDArray:
    """Return the orbitals of these sites, in their order."""
    numbers = np.fromiter(sites, np.int64)
    counts = offsets[numbers + 1] - offsets[numbers]
    return np.arange(counts.sum()) + (offsets[numbers + 1] - counts.cumsum()).repeat(counts)


def _channels(cell: Blocks, declared: Any, solver: LeadSolver) -> Channels:
    """The channels of a single set of blocks, under those declared symmetries that it has."""
    if declared is None:
        return Channels(solver, cell.rows, cell.interface)
    found = validate(declared, cell._replace(blocks=solver.blocks[0]))
    return Channels(solver, cell.rows, cell.interface, found.bases, found.discrete)


def _ask_modes(number: int, lead: Any, size: int, params: Params, energy: complex) -> Stabilized:
    propagating, modes = lead.modes(energy, (), params=params)
    counts = list(getattr(propagating, "block_nmodes", None) or [modes.nmodes])
    if not len(modes.vecs):
        empty = np.zeros((0, 0))
        return Stabilized(np.zeros((size, 0)), empty, empty, counts, propagating)
    coupling = np.eye(size) if modes.sqrt_hop is None else modes.sqrt_hop
    _check_interface(number, len(coupling), size)
    return Stabilized(coupling, modes.vecslmbdainv, modes.vecs, counts, propagating)


def _ask_selfenergy(number: int, lead: Any, size: int, params: Params, energy: complex) -> NDArray:
    selfenergy = np.atleast_2d(np.asarray(lead.selfenergy(energy, (), params=params), complex))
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
