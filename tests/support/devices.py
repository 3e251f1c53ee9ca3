"""Small systems for the tests of Device."""

import warnings

import kwant
import numpy as np

with warnings.catch_warnings(action="ignore"):
    CHAIN = kwant.lattice.chain()  # norbs is left unset on purpose
SQUARE = kwant.lattice.square(norbs=1)


def wire(onsites, hopping=-1.0, left=None, right=None, add_cells=0):
    """A chain of these on-site values; `left` and `right` are those of the leads."""
    syst = kwant.Builder()
    for x, value in enumerate(onsites):
        syst[CHAIN(x)] = value
    syst[kwant.HoppingKind((1,), CHAIN)] = hopping
    for direction, value in (-1, left), (1, right):
        if value is not None:
            lead = kwant.Builder(kwant.TranslationalSymmetry([direction]))
            lead[CHAIN(0)] = value
            lead[kwant.HoppingKind((1,), CHAIN)] = hopping
            syst.attach_lead(lead, add_cells=add_cells)
    return syst


def strip(length, width, onsite=0, leads=2):
    syst = kwant.Builder()
    syst[(SQUARE(x, y) for x in range(length) for y in range(width))] = onsite
    syst[SQUARE.neighbors()] = -1
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    lead[(SQUARE(0, y) for y in range(width))] = 0
    lead[SQUARE.neighbors()] = -1
    for each in (lead, lead.reversed())[:leads]:
        syst.attach_lead(each)
    return syst


def disorder(site):
    return kwant.digest.uniform(repr(site.tag)) - 0.5


def dense_green(fsyst, energy, params=None):
    """The Green's function from a dense inverse, with kwant's own self-energies."""
    hamiltonian, norbs, _ = fsyst.hamiltonian_submatrix(return_norb=True, params=params)
    orbitals = np.split(np.arange(len(hamiltonian)), np.cumsum(norbs)[:-1])
    for lead, interface in zip(fsyst.leads, fsyst.lead_interfaces, strict=True):
        own = np.concatenate([orbitals[site] for site in interface])
        hamiltonian[np.ix_(own, own)] += lead.selfenergy(energy, params=params)
    return np.linalg.inv(energy * np.eye(len(hamiltonian)) - hamiltonian)
