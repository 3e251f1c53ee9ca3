"""Work that is shared, kept or left out changes no result, and nothing that is kept goes stale."""

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf
from kwant_bgf._common import caches

from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.leads import chain_selfenergy, device, strip, wire

SQUARE = kwant.lattice.square(norbs=1)


def assert_as_kwant(syst, energy, **options):
    ours, theirs = (x.smatrix(syst, energy, **options) for x in (bgf, kwant))
    assert [x.block_nmodes for x in ours.lead_info] == [x.block_nmodes for x in theirs.lead_info]
    assert_close(ours.conductance_matrix(), theirs.conductance_matrix(), atol=1e-9)
    assert_close(ours.data, theirs.data, atol=1e-8)


def test_systems_that_are_built_anew_and_differ_in_one_thing():
    """Each is solved at the same energy right after the others, twice round."""
    variants = [
        {},
        {"onsite": 4.001 * S0},
        {"along": -1.1 * S0},
        {"along": -S0 + 0.2j * SY},
        {"along": -S0 - 0.2j * SY},
        {"conservation_law": SZ.real},
        {"conservation_law": -SZ.real},
        {"conservation_law": SX.real},
        {"time_reversal": 1j * SY},
    ]
    plain = {"onsite": 4 * S0, "along": -S0, "across": -S0, "norbs": 2}
    for changes in 2 * variants:
        for disorder in 0.3, 0.6:
            assert_as_kwant(device(strip(3, **plain | changes), 3, disorder).finalized(), 1.7)


def test_equal_leads_with_another_broadening_method_or_interface():
    syst = device(wire(0, -1), disorder=0.5).finalized()
    for _ in range(2):
        for eta in 0, 0.1, 0.2:
            green = bgf.greens_function(bgf.replace_leads(syst, eta=eta), 0.5)
            assert_close(green.lead_info[0].item(), chain_selfenergy(0.5 + 1j * eta))
    assert bgf.Lead(wire(0, -1), method="schur").diagnose(0.5).method == "schur"
    assert bgf.Lead(wire(0, -1), method="fla").diagnose(0.5).method == "fla"


def test_an_edit_of_a_result_does_not_reach_the_next_system():
    build = lambda: device(strip(3), disorder=0.5).finalized()  # noqa: E731
    first, green = bgf.smatrix(build(), 1.7), bgf.greens_function(build(), 1.7)
    propagating, stabilized = bgf.Lead(strip(3)).modes(1.7)
    arrays = [first.data, first.lead_info[0].wave_functions, green.data, *green.lead_info]
    for array in *arrays, propagating.wave_functions, stabilized.vecs, stabilized.sqrt_hop:
        array[...] = 7
    assert_as_kwant(build(), 1.7)
    expected = kwant.greens_function(build(), 1.7)
    assert_close(bgf.greens_function(build(), 1.7).data, expected.data)
    found = kwant.smatrix(bgf.replace_leads(build()), 1.7)
    assert_close(found.transmission(1, 0), expected.transmission(1, 0))


def test_what_is_kept_stays_within_its_bound():
    kept = caches.ByContent(most=100)
    values = [kept(key, 40, list) for key in "abac"]
    assert values[0] is values[2] is kept("a", 40, list)
    assert kept("b", 40, list) is not values[1]
    assert kept("huge", 101, list) is not kept("huge", 101, list)


@pytest.mark.parametrize("order", ["rising", "random"])
def test_a_loop_over_a_lead_of_twenty_orbitals(order):
    lead = strip(10, 4 * S0 + 0.08 * SZ, -S0 + 0.25j * SY, -S0 - 0.25j * SX, norbs=2)
    ours, theirs = bgf.Lead(lead), lead.finalized()
    energies = np.linspace(-0.29, 0.7, 40)
    for energy in energies if order == "rising" else np.random.default_rng(0).uniform(0, 7, 40):
        found = ours.selfenergy(energy)
        assert_close(found, theirs.selfenergy(energy), 1e-10)
        assert np.array_equal(found, ours.selfenergy(energy))


@pytest.mark.parametrize(
    ("size", "is_real", "rank"),
    [(24, True, 24), (24, False, 24), (24, False, 12), (64, True, 64), (70, False, 70)],
)
@pytest.mark.parametrize("loss", [0, 0.05])
def test_a_lead_and_its_reverse_that_are_not_each_others_transpose(size, is_real, rank, loss):
    random = np.random.default_rng(size + rank)
    onsite, hopping = random.normal(size=(2, size, size, 2)) @ [1, 0 if is_real else 1j] / size**0.5
    hopping[:, rank:] = 0
    lead = wire(onsite + onsite.conj().T - 1j * loss * np.eye(size), hopping)
    syst = device(lead, 2, disorder=0.3).finalized()
    energies = np.array([-0.4, 0.1, 0.8])
    found = bgf.Device(syst).green(energies, [0, 1])
    for energy, green in zip(energies, found, strict=True):
        matrix = energy * np.eye(2 * size) - syst.hamiltonian_submatrix()
        for each, (site,) in zip(syst.leads, syst.lead_interfaces, strict=True):
            own = slice(site * size, (site + 1) * size)
            matrix[own, own] -= each.selfenergy(energy)
        assert_close(green, np.linalg.inv(matrix), 1e-9)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_a_contact_to_a_superconductor_with_a_tiny_gap(gap):
    """Blonder, Tinkham and Klapwijk's conductance, which holds to the order of the gap."""
    chain, barrier = kwant.lattice.chain(norbs=2), 1.2
    syst = kwant.Builder()
    syst[chain(0)] = barrier * SZ
    syst.attach_lead(wire(0 * SZ, -SZ, direction=-1, conservation_law=-SZ.real))
    syst.attach_lead(wire(gap * SX, -SZ))
    x, beta = np.array([0.02, 0.5, 0.97, 1.03, 1.5, 3]), 1 + barrier**2 / 2
    below = 2 / (x**2 + (1 - x**2) * beta**2)
    above = 2 * x / (x + beta * np.sqrt(abs(x**2 - 1)))
    found = bgf.Device(syst.finalized()).smatrix(gap * x).andreev_conductance(0, 0)
    assert_close(found, np.where(x < 1, below, above), atol=10 * gap + 1e-15 / gap)


@pytest.mark.parametrize(("gap", "energy"), [(1e-4, 1.001), (1e-4, 1.0001), (1e-5, 1.01)])
def test_just_above_a_narrow_gap_there_is_no_warning(gap, energy):
    syst = device(wire(0.7 * SZ + gap * SX, -SZ)).finalized()
    assert_close(bgf.smatrix(syst, gap * energy).transmission(1, 0), 2, 1e-8)


def test_a_band_edge_far_from_zero_is_no_narrow_gap():
    """Each of these energies lies on the edge, to its rounding, and so has the edge's value."""
    plain, shifted = (device(strip(3, 4 + x), disorder=1).finalized() for x in (0, 1000))
    expected = kwant.smatrix(plain, 2 - 1e-15).transmission(1, 0)
    found = bgf.Device(shifted).smatrix(1002 - np.spacing(1002.0) * np.arange(8))
    assert_close(found.transmission(1, 0), np.full(8, expected), atol=2e-7)


def comb(teeth=3):
    syst, random = kwant.Builder(), np.random.default_rng(0)
    for x, y in np.ndindex(5 * teeth, 4):
        syst[SQUARE(x, y)] = 4 + random.uniform(-0.3, 0.3)
    syst[SQUARE.neighbors()] = -1
    for tooth in range(teeth):
        lead = kwant.Builder(kwant.TranslationalSymmetry((0, 1)))
        lead[(SQUARE(5 * tooth + x, 0) for x in range(2 + tooth))] = 4
        lead[SQUARE.neighbors()] = -1
        syst.attach_lead(lead)
        syst.attach_lead(lead.reversed())
    return syst.finalized()


@pytest.mark.parametrize("energy", [0.7, 1.9, 3.3])
@pytest.mark.parametrize("first", [0, 3, 5])
def test_the_states_of_one_lead_of_many_and_then_of_the_others(energy, first):
    syst = comb()
    ours, theirs = (x.wave_function(syst, energy) for x in (bgf, kwant))
    for lead in first, 4, 1, first:
        assert_close(ours(lead), theirs(lead), atol=1e-10)


def test_the_states_of_one_lead_while_another_is_on_its_threshold():
    syst = comb()
    assert_close(bgf.wave_function(syst, 1)(4), kwant.wave_function(syst, 1 - 1e-14)(4), atol=1e-5)


def test_states_that_are_asked_for_later_are_those_of_the_call():
    onsite = np.array([[4.0]])
    builder = device(strip(3, onsite), disorder=0)
    builder.attach_lead(strip(3, 4.2))
    syst = builder.finalized()
    ours, expected = bgf.wave_function(syst, 1.7), kwant.wave_function(syst, 1.7)(0)
    onsite += 0.5
    assert_close(ours(0), expected, atol=1e-10)
