"""Leads that other codes export, and subclasses of kwant's."""

import copy
import pickle

import kwant
import numpy as np
import pytest
import scipy.sparse

import kwant_bgf as bgf

from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.leads import MatrixLead, chain_selfenergy, device, wire, without_kwants_solver


class Subclass(kwant.builder.InfiniteSystem):
    def __init__(self, lead):
        vars(self).update(vars(lead))


class OwnModes(Subclass):
    def modes(self, energy=0, args=(), *, params=None):
        return super().modes(energy + 0.1, args, params=params)


class OwnSelfEnergy(bgf.Lead):
    def selfenergy(self, energy=0, args=(), *, params=None):
        return 2 * super().selfenergy(energy, args, params=params)


class Gated(Subclass):
    def hamiltonian(self, i, j, *args, params=None):
        return super().hamiltonian(i, j, *args, params=params) + (i == j) * params["gate"]


def patched(lead):
    lead = copy.copy(lead)
    lead.modes = OwnModes(lead).modes
    return lead


def with_leads(syst, leads):
    syst = copy.copy(syst)
    syst.leads = leads
    return syst


def test_low_level_leads_are_solved_by_us():
    theirs = device(wire(0.3 * SX, -S0 + 0.2j * SY), disorder=0.5).finalized()
    leads = [MatrixLead(x.cell_hamiltonian(), x.inter_cell_hopping()) for x in theirs.leads]
    expected = kwant.smatrix(theirs, 0.4).data
    with without_kwants_solver():
        syst = bgf.replace_leads(with_leads(theirs, leads))
        for twin in (syst, bgf.replace_leads(syst), pickle.loads(pickle.dumps(syst))):
            assert_close(abs(kwant.smatrix(twin, 0.4).data), abs(expected))
    assert_close(kwant.physics.Bands(syst.leads[0])(0.3), kwant.physics.Bands(leads[0])(0.3))
    assert set(bgf.compare(leads[0], [0.4, 3]).verdict) == {"agree"}


def test_low_level_lead_with_eta_and_changing_values():
    foreign = MatrixLead(np.zeros((1, 1)), -np.ones((1, 1)))
    lead = bgf.Lead(foreign, eta=0.5)
    assert not hasattr(lead, "modes")
    for foreign.cell[0, 0] in (0, 1):
        assert_close(lead.selfenergy(0.3), chain_selfenergy(0.3 + 0.5j - foreign.cell))


def test_low_level_lead_with_a_narrow_interface_and_symmetries():
    declared = kwant.physics.DiscreteSymmetry(chiral=scipy.sparse.csr_matrix(SZ))
    waves = bgf.Lead(MatrixLead(SX, np.array([[0], [1]]), declared)).modes(0)[0].wave_functions
    assert_close(waves[:, 1], SZ @ waves[:, 0])


def test_bad_low_level_lead():
    with pytest.raises(ValueError, match="finite"):
        bgf.Lead(MatrixLead(np.full((1, 1), np.nan), np.ones((1, 1)))).selfenergy(0)
    lead = MatrixLead(S0, S0)
    lead.inter_cell_hopping = lambda args, params: np.ones((2, 3))
    with pytest.raises(ValueError, match="inter_cell_hopping"):
        bgf.Lead(lead).modes(0)


def test_an_own_hamiltonian_is_used():
    lead = bgf.Lead(Gated(wire(0, -1).finalized()))
    assert_close(lead.selfenergy(0.5, params={"gate": 0.2}), [[chain_selfenergy(0.3)]])


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (OwnModes, "OwnModes with its own modes"),
        (OwnSelfEnergy, "OwnSelfEnergy with its own selfenergy"),
        (patched, "InfiniteSystem with its own modes"),
    ],
)
def test_own_solvers_are_kept_or_refused_by_name(wrap, name):
    syst = device(wire(0, -1)).finalized()
    syst.leads = [Subclass(syst.leads[0]), wrap(syst.leads[1])]
    with pytest.warns(RuntimeWarning, match=f"Lead 1 is a {name}"):
        replaced = bgf.replace_leads(syst)
    assert type(replaced.leads[0]) is bgf.Lead and replaced.leads[1] is syst.leads[1]
    assert bgf.replace_leads(syst, [0]).leads[1] is syst.leads[1]
    for call in (lambda: bgf.replace_leads(syst, [1]), lambda: bgf.Lead(syst.leads[1])):
        with pytest.raises(ValueError, match=name):
            call()


def test_compare_refuses_an_own_self_energy():
    with pytest.raises(ValueError, match="its own selfenergy"):
        bgf.compare(OwnSelfEnergy(wire(0, -1)), [0.5])


def test_a_builders_lead_that_finalizes_itself_is_kept():
    class Wrapping(kwant.builder.BuilderLead):
        def finalized(self):
            return OwnModes(super().finalized())

    syst = device(wire(0, -1))
    syst.leads[0] = Wrapping(syst.leads[0].builder, syst.leads[0].interface)
    with pytest.warns(RuntimeWarning, match="Wrapping with its own finalized"):
        leads = bgf.replace_leads(syst).finalized().leads
    assert list(map(type, leads)) == [OwnModes, bgf.Lead]


def test_replacing_nothing_is_reported():
    syst = device(wire(0, -1)).finalized()
    for system, leads, cause in [
        (syst.precalculate(0.5), None, "PrecalculatedLead"),
        (with_leads(syst, []), None, "none"),
        (kwant.Builder(), None, "none"),
        (syst, [], "leads is empty"),
    ]:
        with pytest.warns(RuntimeWarning, match=f"replaced nothing.*{cause}"):
            bgf.replace_leads(system, leads)
