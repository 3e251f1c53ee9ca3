"""Rows that a huge potential switches off, in a device and in its leads."""

import warnings

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support import leads, reference
from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.devices import wire

WALLS = [1e12, 1e14, 1e16, -1e16, 1e30]


def channel(wall, field=0 * S0, wall_matrix=S0, **declared):
    """Three rows with a scatterer, beside a row that is a wall. With None, that row is absent."""
    lattice = kwant.lattice.square(norbs=2)
    lead, syst = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)), **declared), kwant.Builder()
    for y in range(wall is None, 4):
        onsite = 4 * S0 + field + (0 if y else wall) * wall_matrix
        lead[lattice(0, y)] = onsite
        for x in range(4):
            syst[lattice(x, y)] = onsite + (x == 1) * (0.2 * y * S0 + 0.5 * SY)
    lead[lattice.neighbors()] = syst[lattice.neighbors()] = -S0
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    return syst.finalized()


def free_orbitals(syst):
    return np.repeat([site.tag[1] > 0 for site in syst.sites], 2)


@pytest.mark.parametrize("declared", [{}, {"conservation_law": SZ}])
@pytest.mark.parametrize("wall", [*WALLS, 1e100])
def test_transport_is_that_without_the_row(wall, declared):
    """The two spins differ by far less than the wall's rounding."""
    syst, plain = (channel(x, 0.1 * SZ, **declared) for x in (wall, None))
    device, ours, energies = bgf.Device(syst), bgf.replace_leads(syst), [0.6, 2.2, 3.3]
    found, ldos = device.smatrix(energies), device.ldos(energies)[:, free_orbitals(syst)]
    for i, energy in enumerate(energies):
        expected = kwant.smatrix(plain, energy)
        assert found.num_propagating(0)[i] == expected.num_propagating(0)
        for result in found.at(i), kwant.smatrix(ours, energy), kwant.greens_function(ours, energy):
            assert_close(result.conductance_matrix(), expected.conductance_matrix(), atol=1e-10)
        assert_close(found.transmission(1, 0)[i], expected.transmission(1, 0), atol=1e-10)
        assert_close(ldos[i], kwant.ldos(plain, energy))


@pytest.mark.parametrize("wall", [1e4, 1e7, 1e10])
def test_the_self_energy_feels_how_far_a_wave_enters_the_wall(wall):
    lead = channel(wall).leads[0]
    hopping = lead.inter_cell_hopping()
    blocks = np.array([hopping, lead.cell_hamiltonian(), hopping.conj().T])
    expected = reference.fast_boundary(blocks, 2.2)[0]
    assert_close(bgf.Lead(lead).selfenergy(2.2), expected, 1e-12)


@pytest.mark.parametrize("wall", WALLS[:3])
def test_occupations_are_those_without_the_row(wall):
    syst = channel(wall)
    found = bgf.Device(syst).density(2.2, 0.05)
    assert_close(
        found[free_orbitals(syst)], bgf.Device(channel(None)).density(2.2, 0.05), atol=1e-9
    )
    assert_close(found[~free_orbitals(syst)], 0, atol=1e-9)


def test_occupations_refuse_a_wall_that_they_cannot_resolve():
    with pytest.raises(ValueError, match="e.100.*hard walls"):
        bgf.Device(channel(1e100)).density(0.3)


def test_an_absorbing_term_is_not_lost_beside_a_wall():
    syst, plain = (channel(x, -0.05j * S0) for x in (1e16, None))
    sites = [site for site in syst.sites if site.tag[1] > 0]
    assert_close(bgf.Device(syst).green(2.2, sites), bgf.Device(plain).green(2.2, sites))


@pytest.mark.parametrize(
    "declared, field, name",
    [
        ({"conservation_law": SZ}, 5e-3 * SX, "Conservation law"),
        ({"conservation_law": SZ}, 1e-11 * SX, "Conservation law"),
        ({"time_reversal": 1j * SY}, 5e-3 * SZ, "Time reversal"),
    ],
)
@pytest.mark.parametrize("wall", [1e12, 1e16])
def test_a_wall_does_not_excuse_a_broken_symmetry(wall, declared, field, name):
    syst, energy = channel(wall, field, **declared), 0.5868
    # kwant's own modes lose six digits to a splitting of 1e-11, whose true effect is nil.
    expected = kwant.smatrix(channel(None, field.round(9)), energy).transmission(1, 0)
    with pytest.warns(UserWarning, match=f"breaks {name}"):
        assert_close(bgf.Device(syst).smatrix(energy).transmission(1, 0), expected, atol=1e-8)
    with pytest.warns(UserWarning, match=f"breaks {name}"):
        found = kwant.smatrix(bgf.replace_leads(syst), energy)
    assert_close(found.transmission(1, 0), expected, atol=1e-8)


@pytest.mark.parametrize("wall", [1e12, 1e16])
def test_a_wall_that_mixes_orbitals_drowns_the_hopping_and_is_reported(wall):
    device = bgf.Device(channel(wall, wall_matrix=np.outer([0.6, 0.8], [0.6, 0.8])))
    for call in device.smatrix, device.ldos, lambda mu: device.density(mu, 0.05):
        with pytest.warns((bgf.AccuracyWarning, bgf.SingularEnergyWarning)):
            call(2.2)


def with_a_filter(wall, along, sign):
    """A wall across a wire, on the spin along one axis. The two bases give the same physics."""
    onsites = [0.3 * sign * SY + (x == 2) * wall * (S0 + along) for x in range(4)]
    return wire(onsites, -S0, left=0 * S0, right=0 * S0).finalized()


@pytest.mark.parametrize("wall", [1e6, 1e8, 1e10, 1e12, 1e13, 1e14, 1e16])
@pytest.mark.parametrize("is_in_lead", [False, True])
def test_a_wall_on_a_combination_has_an_honest_error_or_no_value(wall, is_in_lead):
    mixed, diagonal = (
        wire([0.3 * sign * SY], -S0, left=wall * (S0 + along), right=0 * S0).finalized()
        if is_in_lead
        else with_a_filter(wall, along, sign)
        for along, sign in [(SX, 1), (SZ, -1)]
    )
    expected = kwant.smatrix(bgf.replace_leads(diagonal), 0.5).transmission(1, 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = bgf.Device(mixed).smatrix(0.5)
    assert bool(caught) == (not found.error <= 1e-6)
    assert found.error <= 1e-3 or wall > 1e10
    value = expected if found.error <= 1e-3 else np.nan
    assert_close(found.transmission(1, 0), value, atol=1e-10 + found.error)
    for call in (
        lambda x: bgf.Device(x).ldos(0.5).sum(),
        lambda x: bgf.ldos(x, 0.5).sum(),
        lambda x: bgf.Device(x).density(0.5, 0.1).sum(),
        lambda x: np.trace(bgf.Lead(x.leads[0]).selfenergy(0.5)),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            value = call(mixed)
        assert (
            caught
            if np.isnan(value)
            else abs(value / call(diagonal) - 1) < 1e-6 + 1e-3 * len(caught)
        )


def test_a_lead_whose_hopping_nearly_cancels_is_no_wall():
    syst = wire([0 * S0], -S0, left=0 * S0, right=0 * S0)
    closed = wire([0], 1e-17 * S0, left=0.7 * SX).leads[0]
    syst.leads.append(closed)
    found = bgf.Device(syst.finalized()).smatrix(0.2)
    assert_close(found.transmission(1, 0), 2)


def test_a_hopping_that_cancels_at_one_k_is_no_wall():
    edge = bgf.SemiInfinite.from_blocks(lambda k: [np.cos(k) * SX, SZ, np.cos(k) * SX])
    assert_close(edge.gap(0, np.pi / 2), [-1, 1])


def test_the_rounding_of_a_large_phase_breaks_no_symmetry():
    lattice = kwant.lattice.square(norbs=1)
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0)), time_reversal=1)
    lead[lattice(0, 300)] = lead[lattice(0, 301)] = 0
    lead[lattice.neighbors()] = lambda to, start: np.exp(1j * np.pi * to.tag[1])
    assert bgf.Lead(lead).modes(1.5)[1].nmodes == 2


def test_kwants_solver_gets_an_error_where_a_mixing_wall_hides_every_channel():
    lead = leads.wire(1e15 * (S0 + SX), -S0, norbs=2)
    syst = bgf.replace_leads(leads.device(lead, 2).finalized())
    with pytest.raises(ValueError, match="modes"):
        kwant.smatrix(syst, 1.3)
