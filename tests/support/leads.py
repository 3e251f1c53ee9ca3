"""Leads and devices that the adapter's tests share."""

from contextlib import contextmanager
from unittest import mock

import kwant
import numpy as np

from .checks import S0, SX, SY, assert_close

#: Its ``smatrix`` takes no lead that has only a self-energy.
IS_KWANT_1_4 = kwant.__version__.startswith("1.4.")


@contextmanager
def without_kwants_solver():
    """Make every route to kwant's mode solver fail."""
    refuse = mock.Mock(side_effect=NotImplementedError("kwant's mode solver was called"))
    with (
        mock.patch.multiple(kwant.physics, modes=refuse, selfenergy=refuse),
        mock.patch.multiple(kwant.physics.leads, modes=refuse, compute_block_modes=refuse),
    ):
        yield
    refuse.assert_not_called()


def wire(onsite, *hoppings, norbs=None, direction=1, **declared):
    """A chain of single sites, with hoppings[d - 1] = <n + d|H|n>."""
    chain = kwant.lattice.chain(norbs=norbs or (1 if np.ndim(onsite) == 0 else len(onsite)))
    lead = kwant.Builder(kwant.TranslationalSymmetry([direction]), **declared)
    lead[chain(0)] = onsite
    for distance, hopping in enumerate(hoppings, 1):
        if hopping is not None:
            lead[chain(distance), chain(0)] = hopping
    return lead


class MatrixLead(kwant.system.InfiniteSystem):
    """A lead as other codes export it: with no Builder, and one orbital on each site."""

    parameters = frozenset()

    def __init__(self, cell, hopping, declared=None):
        self.cell, self.hopping, self.cell_size = cell, hopping, len(cell)
        self.declared = declared or kwant.physics.DiscreteSymmetry()
        graph, size = kwant.graph.Graph(), sum(hopping.shape)
        graph.num_nodes = size
        for i, j in np.argwhere(np.triu(np.hstack([cell, hopping]), 1)).tolist():
            graph.add_edges([(i, j), (j, i)])
        self.graph, self.site_ranges = graph.compressed(), [(0, 1, 0), (size, 0, size)]

    def hamiltonian(self, i, j, *args, params=None):
        size = self.cell_size
        if i == j or max(i, j) < size:
            return complex(self.cell[i % size, j % size])
        return complex(
            self.hopping[i, j - size] if i < j else self.hopping[j, i - size].conjugate()
        )

    def discrete_symmetry(self, args=(), *, params=None):
        return self.declared


def ssh(unit=1, **declared):
    """0.5 in the cell and 1 between: a state is bound to the end at zero energy."""
    return wire(0.5 * unit * SX, unit * np.array([[0, 1], [0, 0]]), **declared)


def diamond():
    """A hub joined to the two rim sites on either side of it; the band at zero is flat."""
    return wire([[0, 1, 1], [1, 0, 0], [1, 0, 0]], [[0, 1, 1], [0, 0, 0], [0, 0, 0]])


def strip(width, onsite=4, along=-1, across=-1, norbs=1, **declared):
    square = kwant.lattice.square(norbs=norbs)
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)), **declared)
    lead[(square(0, y) for y in range(width))] = onsite
    lead[kwant.builder.HoppingKind((1, 0), square)] = along
    lead[kwant.builder.HoppingKind((0, 1), square)] = across
    return lead


def ribbon(period, width, neighbours=1):
    """Graphene: the period (1, 0) gives zigzag edges, (-1, 2) armchair ones."""
    graphene = kwant.lattice.honeycomb(norbs=1)
    vector = np.array(graphene.vec(period))
    normal = np.array([-vector[1], vector[0]]) / np.linalg.norm(vector)
    lead = kwant.Builder(kwant.TranslationalSymmetry(vector))
    lead[graphene.shape(lambda pos: -0.1 - width <= normal @ pos < 0.7, (0, 0))] = 0
    for order in range(1, neighbours + 1):
        lead[graphene.neighbors(order)] = -(0.2 ** (order - 1))
    lead.eradicate_dangling()
    return lead


def rashba_onsite(site, field):
    return 2 * S0 + field * SX


def rashba_hopping(to, source, alpha):
    return -S0 + 1j * alpha * SY


def rashba_wire():
    return wire(rashba_onsite, rashba_hopping, norbs=2)


def scatterer(lead, cells=3, disorder=0.0):
    """Some cells of a lead, with a seeded random potential."""
    syst = kwant.Builder()
    syst.fill(lead, lambda site: 0 <= lead.symmetry.which(site)[0] < cells, lead.sites())
    random = np.random.default_rng(0)
    for site in sorted(syst.sites()):
        potential = disorder * random.uniform(-1, 1) * np.eye(site.family.norbs)
        syst[site] = potential + (0 if callable(syst[site]) else syst[site])
    return syst


def device(lead, cells=3, disorder=0.0, attach=kwant.Builder.attach_lead, other=None):
    """A scatterer between a lead and the reverse of `other`, by default of the same one."""
    syst = scatterer(lead, cells, disorder)
    attach(syst, lead)
    attach(syst, (other or lead).reversed())
    return syst


def assert_unitary(matrix, tolerance=1e-9):
    assert_close(matrix.conj().T @ matrix, np.eye(len(matrix)), tolerance)


def chain_selfenergy(energy):
    """Of on-site 0 and hopping -1: the root of s^2 - E s + 1 that is analytic off the band."""
    energy = np.asarray(energy, dtype=complex)
    return (energy - np.sqrt(energy - 2) * np.sqrt(energy + 2)) / 2
