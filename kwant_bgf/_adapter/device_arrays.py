"""A finalized kwant system as arrays: its sparse Hamiltonian, and each lead in the form it has."""

import functools
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._chain.inputs import as_blocks
from .._device.contacts import Border, OpaqueLead, PeriodicLead, Region, from_modes
from .._lead.solver import LeadSolver
from . import internals
from .availability import require_kwant
from .leads import CachedLead, evaluated
from .values import check_params

kwant = require_kwant()

Params = Mapping[str, Any] | None


def adopted_leads(fsyst: Any, method: str) -> list[Any]:
    """Check a system, and return its leads: a Builder's plain ones as ours, others as they are."""
    if not isinstance(fsyst, kwant.system.FiniteSystem):
        raise TypeError(
            f"fsyst must be a finalized finite system, not {type(fsyst).__name__}. Pass "
            "syst.finalized(), or use SemiInfinite for a model with a translational symmetry."
        )
    if not fsyst.graph.num_nodes:
        raise ValueError("fsyst has no sites. Add some before you finalize it.")
    built = kwant.builder.InfiniteSystem
    return [
        CachedLead(lead, method) if isinstance(lead, built) and _is_plain(lead) else lead
        for lead in fsyst.leads
    ]


def is_precalculated(lead: Any) -> bool:
    return isinstance(lead, kwant.system.PrecalculatedLead)


def read(syst: Any, leads: list[Any], method: str, params: Params) -> tuple[Region, NDArray]:
    """Evaluate a system; return it with the first orbital of each site, and the total last."""
    matrix, norbs = _hamiltonian(syst, params)
    offsets = np.r_[0, np.cumsum(norbs)].astype(np.int64)
    broken = matrix.row[~np.isfinite(matrix.data)]
    if len(broken):
        site = int(np.searchsorted(offsets, broken[0], "right")) - 1
        raise ValueError(
            f"The Hamiltonian is not finite at site {getattr(syst, 'sites', {site: site})[site]}. "
            "Check its on-site value, its hoppings and params."
        )
    contacts = [
        _contact(number, lead, orbitals_of(interface, offsets), method, params)
        for number, (lead, interface) in enumerate(zip(leads, syst.lead_interfaces, strict=True))
    ]
    return Region(sp.csc_array(matrix, dtype=complex), contacts), offsets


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
    ranges = (np.arange(offsets[site], offsets[site + 1]) for site in sites)
    return np.concatenate([np.zeros(0, np.int64), *ranges])


def _hamiltonian(syst: Any, params: Params) -> tuple[Any, NDArray]:
    """Return the sparse Hamiltonian, and the number of orbitals of each site."""
    check_params(params)
    try:
        return syst.hamiltonian_submatrix(sparse=True, return_norb=True, params=params)[:2]
    except kwant.UserCodeError as error:
        # Given no params at all, kwant calls the functions without them and blames their code.
        names = getattr(syst, "parameters", None)
        if params or not names or not isinstance(error.__cause__, TypeError):
            raise
        raise TypeError(
            f"params is missing, but the system's value functions take {', '.join(sorted(names))}. "
            "Pass them as params=dict(name=value)."
        ) from error


def _is_plain(lead: Any) -> bool:
    """Tell whether a lead is what its Hamiltonian says, with no self-energy of its own making."""
    bases = kwant.system.InfiniteSystem, kwant.builder.InfiniteSystem
    return (
        isinstance(lead, bases)
        and "selfenergy" not in vars(lead)
        and any(type(lead).selfenergy is base.selfenergy for base in bases)
    )


def _contact(
    number: int, lead: Any, orbitals: NDArray, method: str, params: Params
) -> PeriodicLead | OpaqueLead:
    if isinstance(lead, CachedLead):
        arrays = evaluated(lead, params)
        _check_interface(number, arrays.cell.interface, len(orbitals))
        return PeriodicLead(arrays.solver, orbitals, arrays.cell.rows, lead._eta)
    if _is_plain(lead):
        cell = lead.cell_hamiltonian(params=params)
        hopping = lead.inter_cell_hopping(params=params)
        _check_interface(number, hopping.shape[1], len(orbitals))
        hopping = np.pad(hopping, [(0, 0), (0, len(cell) - len(orbitals))])
        blocks = as_blocks([hopping, cell, hopping.conj().T], f"lead {number}")
        return PeriodicLead(LeadSolver(blocks, method=method), orbitals, np.arange(len(cell)), 0.0)
    return OpaqueLead(functools.partial(_ask, number, lead, len(orbitals), params), orbitals)


def _ask(number: int, lead: Any, size: int, params: Params, energy: complex) -> NDArray | Border:
    """Return the self-energy of a lead that has only its methods to offer."""
    # Modes come first where they are what the lead really has: they stay finite at a pole.
    precalculated = is_precalculated(lead) and internals.holds_modes(lead)
    if (
        precalculated
        or isinstance(lead, kwant.builder.ModesLead)
        or not hasattr(lead, "selfenergy")
    ):
        modes = lead.modes(energy, (), params=params)[1]
        if not len(modes.vecs):
            return np.zeros((size, size))
        _check_interface(number, len(modes.sqrt_hop), size)
        outgoing = slice(modes.nmodes, None)
        return from_modes(modes.sqrt_hop, modes.vecslmbdainv[:, outgoing], modes.vecs[:, outgoing])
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
