"""Device.green and Device.ldos, against closed forms, dense inverses and kwant."""

import contextlib
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support import leads
from ..support.checks import SX, assert_close
from ..support.devices import CHAIN, SQUARE, dense_green, disorder, strip, wire

BOND = np.array([[0, 1], [0, 0]])


def with_selfenergy(syst, function):
    syst.leads.append(kwant.builder.SelfEnergyLead(function, [CHAIN(0)], []))
    return bgf.Device(syst.finalized())


def test_one_site_with_a_constant_selfenergy():
    device = with_selfenergy(wire([0]), lambda energy, args=(): np.array([[-0.5j]]))
    assert_close(device.ldos(0), [2 / np.pi], rtol=1e-14)
    energies = np.array([[0.3, 1j], [2 + 0.1j, -1]])
    assert_close(device.green(energies, [CHAIN(0)])[..., 0, 0], 1 / (energies + 0.5j))


@pytest.mark.parametrize("length", [3, 30])
def test_against_kwant_without_its_mode_solver(length, monkeypatch):
    fsyst = strip(length, 5, disorder).finalized()
    energies = [0.3, -2.2, 0.0 + 0.4j]
    densities = [kwant.ldos(fsyst, energy) for energy in energies[:2]]
    sites = [SQUARE(2, 4), SQUARE(0, 0), SQUARE(1, 2)]
    own = np.ix_(*2 * [[fsyst.id_by_site[site] for site in sites]])
    greens = [dense_green(fsyst, energy)[own] for energy in energies]
    for name in "modes", "selfenergy":
        monkeypatch.setattr(kwant.physics, name, None)
    for device in bgf.Device(fsyst), bgf.Device(bgf.replace_leads(fsyst)):
        assert_close(device.ldos(energies[:2]), densities, atol=1e-11)
        assert_close(device.green(energies, sites), greens, atol=1e-11)
        assert_close(device.green(-0.4j, sites), greens[2].conj().T, atol=1e-11)


def test_every_kind_of_lead():
    syst = strip(4, 3, disorder)
    fsyst = syst.finalized()
    expected = kwant.ldos(fsyst, 0.7)
    systems = [fsyst.precalculate(0.7, what=what) for what in ("modes", "selfenergy", "all")]
    for number, (kind, name) in enumerate(
        [("ModesLead", "modes"), ("SelfEnergyLead", "selfenergy")]
    ):
        function, interface = getattr(fsyst.leads[number], name), syst.leads[number].interface
        syst.leads[number] = getattr(kwant.builder, kind)(function, interface, [])
    for each in *systems, syst.finalized():
        assert_close(bgf.Device(each).ldos(0.7), expected, atol=1e-12)
    with pytest.raises(ValueError, match="precalculated"):
        bgf.Device(systems[0]).ldos([0.7, 0.8])


def test_low_level_and_absorbing_leads():
    fsyst = wire([0.2, 0], left=0.3, right=-0.1j).finalized()
    built = fsyst.leads[0]

    class LowLevel(kwant.system.InfiniteSystem):
        graph, cell_size, hamiltonian = built.graph, built.cell_size, built.hamiltonian

    fsyst.leads[0] = LowLevel()
    green = dense_green(fsyst, 0.5)
    assert_close(bgf.Device(fsyst).green(0.5, [0, 1]), green)
    assert_close(bgf.Device(fsyst).ldos(0.5), -green.diagonal().imag / np.pi)


def test_eta_broadens_the_lead_only():
    fsyst = wire([0.2], right=0).finalized()
    green = bgf.Device(bgf.replace_leads(fsyst, eta=0.1)).green(0.5, CHAIN(0))
    assert_close(green, 1 / (0.3 - fsyst.leads[0].selfenergy(0.5 + 0.1j)))


def test_long_range_lead_with_a_rectangular_hopping():
    a, b = kwant.lattice.general([[1.0]], [[0], [0.5]], norbs=[2, 1]).sublattices
    lead = kwant.Builder(kwant.TranslationalSymmetry([-1]))
    lead[a(0)], lead[b(0)] = 0.3 * SX, 0.1
    lead[a(0), b(0)], lead[a(1), b(0)], lead[b(2), b(0)] = [[1], [0.2j]], [[0.4], [1]], 0.3j
    syst = kwant.Builder()
    syst.fill(lead, lambda site: 0 <= site.pos[0] < 4, a(0))
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    fsyst = syst.finalized()
    for energy in 1.1, 0.2 + 0.3j:
        assert_close(
            bgf.Device(fsyst).green(energy, fsyst.sites), dense_green(fsyst, energy), atol=1e-10
        )


@pytest.mark.parametrize("length", [2, 40])
def test_absorbing_device_without_leads(length):
    fsyst = strip(length, 4, lambda site, loss: disorder(site) - 1j * loss, leads=0).finalized()
    params = {"loss": 0.05}
    expected = -dense_green(fsyst, 0.3, params).diagonal().imag / np.pi
    assert_close(bgf.Device(fsyst).ldos(0.3, params=params), expected, rtol=1e-11)


@pytest.mark.parametrize("unit", [1, 1.6e-19])
def test_at_a_pole_of_the_selfenergy(unit):
    """The lead's end state is no state of the whole, whose other end is open."""
    syst = wire([0.5 * unit * SX], unit * BOND, right=0.5 * unit * SX)
    syst.leads.append(
        kwant.builder.SelfEnergyLead(lambda e, args=(): -1j * unit * np.eye(2), [CHAIN(0)], [])
    )
    device = bgf.Device(syst.finalized())
    # Without its last orbital, a long chain has no state at its far end.
    long = wire([0.5 * SX] * 70, BOND).finalized().hamiltonian_submatrix()[:-1, :-1]
    long[:2, :2] -= 1j * np.eye(2)
    for energy in 0, 1e-14, 1e-9, 1e-5j:
        green = np.linalg.inv(energy * np.eye(len(long)) - long)[:2, :2]
        assert_close(unit * device.green(unit * energy, [0]), green, atol=1e-12)
        assert_close(unit * device.ldos(unit * energy), -np.diag(green.imag) / np.pi, atol=1e-12)


@pytest.mark.parametrize("kind", ["own", "modes"])
@pytest.mark.parametrize("cells", [1, 40])
def test_gapped_bulk_where_both_leads_have_a_pole(cells, kind):
    fsyst = wire([0.5 * SX] * cells, BOND, 0.5 * SX, 0.5 * SX).finalized()
    device = bgf.Device(fsyst if kind == "own" else fsyst.precalculate(0))
    phases = np.exp(2j * np.pi * np.arange(64) / 64)[:, None, None]
    bulk = np.linalg.inv(-(0.5 * SX + BOND / phases + BOND.T * phases)).mean(axis=0)
    assert_close(device.green(0, [CHAIN(0)]), bulk, atol=1e-13)
    assert_close(device.ldos(0), 0, atol=1e-13)


@pytest.mark.parametrize("length", [1, 100])
def test_true_poles(length):
    device = bgf.Device(wire([1.5] + [0] * (length - 1), left=0, right=0).finalized())
    with pytest.warns(bgf.SingularEnergyWarning, match="E = 2.5") as caught:
        values = device.green([3, 2.5, 2.5 + 2**-26], [CHAIN(0)])[:, 0, 0]
    assert len(caught) == 1
    assert_close(values, [1 / (5**0.5 - 1.5), np.nan, 0.6 * 2**26], rtol=1e-6)
    with pytest.warns(bgf.AccuracyWarning, match="E = 2.5"):  # Rounding leaves four digits.
        assert_close(device.green(2.5 + 2**-40, [CHAIN(0)]), 0.6 * 2**40, 1e-2)
    with pytest.warns(bgf.SingularEnergyWarning):
        assert np.isnan(device.ldos([2.5, 0])).all(axis=1).tolist() == [True, False]
    with pytest.warns(bgf.SingularEnergyWarning, match="E = 2"):
        assert np.isnan(bgf.Device(wire([0] * length, left=0, right=0).finalized()).ldos(2)).all()


@pytest.mark.parametrize("link", [0, 1e-12, np.cos(np.pi / 2)])
def test_a_pole_of_a_device_whose_only_hopping_is_a_weak_link(link):
    syst = wire([0.5], left=2.5)
    syst[CHAIN(1)], syst[CHAIN(0), CHAIN(1)] = 9, link
    device = bgf.Device(syst.finalized())
    with pytest.warns(bgf.SingularEnergyWarning):
        found = device.green([0, 0.25], [CHAIN(0)])[:, 0, 0]
    assert_close(found, [np.nan, 1 / (-0.25 - leads.chain_selfenergy(-2.25))])


@pytest.mark.parametrize("link", [1e-30, np.cos(np.pi / 2), 1e-14])
def test_a_level_behind_a_rounded_zero_is_cut_off(link):
    syst = wire([0], left=0)
    syst[CHAIN(1)], syst[CHAIN(0), CHAIN(1)] = 0.5, link
    fsyst, sigma = syst.finalized(), leads.chain_selfenergy(0.5)
    green = 1 / (0.5 - sigma)
    assert_close(bgf.ldos(fsyst, 0.5), [-green.imag / np.pi, 0])
    cut = kwant.smatrix(wire([0], left=0).finalized(), 0.5)
    assert_close(bgf.smatrix(fsyst, 0.5).data, cut.data)


def test_a_level_that_avoids_the_sites_is_no_pole():
    device = bgf.Device(wire([0, 0, 0]).finalized())
    assert_close(device.green(0, [CHAIN(1)]), 0, atol=1e-13)
    with pytest.warns(bgf.SingularEnergyWarning):
        assert np.isnan(device.green(0, [CHAIN(0)]))


@pytest.mark.parametrize("energy", [0, 1e-9, 1, 1e-12j])
def test_ldos_where_parts_of_the_device_are_singular(energy):
    """The clean ends, cut off anywhere from the absorbing middle, have levels at these energies."""
    syst = strip(36, 8, lambda site: -1j * (site.tag[0] in (17, 18, 19)), leads=0)
    syst[SQUARE(40, 40)] = 0.5
    syst[SQUARE(18, 3)] = 1e12
    fsyst = syst.finalized()
    green = dense_green(fsyst, energy)
    assert_close(bgf.Device(fsyst).ldos(energy), -green.diagonal().imag / np.pi, atol=1e-11)


@pytest.mark.parametrize("cells", [0, 40])
def test_ldos_beside_a_bound_state(cells):
    """It is 0 in a gap, and that of the even channel where the odd one has its level at -1.5."""
    in_gap = bgf.Device(wire([1.5], left=0, right=0, add_cells=cells).finalized())
    assert not in_gap.ldos(2.5 + 1e-9).any()
    syst = strip(1 + cells, 2, lambda site: -1.5 * (site.tag[0] == 0))
    energy = -1.5 + 1e-7
    even = 1 / (1.5 + 1j * np.sqrt(4 - (energy + 1) ** 2))
    assert_close(bgf.Device(syst.finalized()).ldos(energy)[:2], -even.imag / (2 * np.pi), rtol=1e-7)


@pytest.mark.parametrize("cells", [1, 100])
@pytest.mark.parametrize("wall", [1e9, 1e13])
def test_hard_wall(wall, cells):
    device = bgf.Device(wire([0] * cells + [0.3, wall], left=0).finalized())
    energies = np.linspace(-1.9, 1.9, 9)
    selfenergy = energies / 2 - 1j * np.sqrt(1 - energies**2 / 4) + 1 / (energies - wall)
    green = device.green(energies, CHAIN(cells))[:, 0, 0]
    assert_close(green, 1 / (energies - 0.3 - selfenergy), rtol=1e-12)


def test_a_parameter_of_the_device_and_its_lead():
    def onsite(site, shift):
        return shift

    device = bgf.Device(wire([onsite] * 3, right=onsite).finalized())
    shifted = device.ldos(np.linspace(0, 1, 50) + 0.5, params={"shift": 0.5})
    assert_close(shifted, device.ldos(np.linspace(0, 1, 50), params={"shift": 0.0}), atol=1e-14)


def test_a_hundred_thousand_sites():
    size = 100_000
    syst = kwant.Builder()
    sites = [CHAIN(x) for x in range(size)]
    syst[iter(sites)] = 0
    syst[zip(sites, sites[1:], strict=False)] = -1
    for end in sites[0], sites[-1]:
        syst.leads.append(kwant.builder.SelfEnergyLead(lambda e, args=(): [[-1j]], [end], []))
    device = bgf.Device(syst.finalized())
    green = device.green(0, [sites[7], sites[90_007]])
    assert_close(green, np.full((2, 2), -0.5j), atol=1e-10)


def test_threads_executors_and_pickles_agree():
    device = bgf.Device(strip(20, 4, disorder).finalized())
    energies = np.linspace(3, -3, 25)
    expected = device.ldos(energies, threads=1)
    assert_close(pickle.loads(pickle.dumps(device)).ldos(energies, threads=2), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_close(device.ldos(energies, executor=pool), expected)


def test_shapes_and_bad_input():
    syst = wire([SX, SX], np.eye(2), right=SX)
    device = bgf.Device(syst.finalized())
    assert device.green([], [CHAIN(0)]).shape == (0, 2, 2)
    assert device.green([[1j]], []).shape == (1, 1, 0, 0)
    assert device.ldos([]).shape == (0, 4)
    with pytest.raises(TypeError, match="finalized"):
        bgf.Device(syst)
    with pytest.raises(ValueError, match="not in the device"):
        device.green(0, [CHAIN(5)])
    with pytest.raises(TypeError, match="sites"):
        device.green(0, [(0,)])
    with pytest.raises(ValueError, match="energy"):
        device.ldos(np.nan)
    with pytest.raises(ValueError, match="not finite at site"):
        bgf.Device(wire([0, np.inf]).finalized()).ldos(0)
    with pytest.raises(ValueError, match="shape"):
        with_selfenergy(wire([0]), lambda energy, args=(): np.eye(2)).ldos(0)


@pytest.mark.parametrize("params", [None, {}, {"other": 1}])
def test_a_missing_parameter_is_named(params):
    device = bgf.Device(wire([lambda site, gate: gate], right=0).finalized())
    with pytest.raises(TypeError, match="gate"):
        device.ldos(0.1, params=params)


@pytest.mark.parametrize("energy", [0, 1, 0.37, -2.5, 0.3 + 1e-3j, 0.3 - 1e-3j])
def test_a_large_clean_wire_whose_pivots_vanish(energy):
    """At E = 0 and 1, pieces of the wire have a level."""
    sites = np.array([0, 17, 3001, 5999])
    device = bgf.Device(wire([0] * 6000, left=0, right=0).finalized())
    root = np.sqrt(energy - 2 + 0j) * np.sqrt(energy + 2 + 0j)
    expected = ((root - energy) / 2) ** abs(sites[:, None] - sites) / root
    assert_close(device.green(energy, sites), expected)


def test_a_pole_of_a_large_closed_wire():
    device = bgf.Device(wire([0] * 6001).finalized())
    with pytest.warns(bgf.SingularEnergyWarning):
        assert np.isnan(device.green(0, [0])).all()
    assert abs(device.green(0, [1])) < 1e-10  # The state has a node there.


def test_a_block_among_hundreds_of_sites():
    fsyst = strip(30, 12, disorder).finalized()
    sites, energies = np.random.default_rng(0).permutation(360)[:330], [0, 0.3 + 0.1j, 1.2]
    expected = [dense_green(fsyst, energy)[np.ix_(sites, sites)] for energy in energies]
    assert_close(bgf.Device(fsyst).green(energies, sites), expected, atol=1e-10)


@pytest.mark.parametrize("cells", [1, 30])
@pytest.mark.parametrize("mixing", [0, 0.6])
def test_close_to_a_flat_band_is_no_pole(cells, mixing):
    """A cross-stitch ladder: its odd states are flat at 0.5, and its even ones form a chain."""
    turn = np.array([[np.cos(mixing), -np.sin(mixing)], [np.sin(mixing), np.cos(mixing)]])
    even, odd = (turn @ (np.eye(2) + sign * SX) @ turn.T / 2 for sign in (1, -1))
    device = bgf.Device(wire([0.5 * odd] * cells, -even, 0.5 * odd, 0.5 * odd).finalized())
    for distance in 1e-6, -1e-8, 1e-11, -1e-12:
        energy = 0.5 + distance
        chain = -1j / np.sqrt(4 - energy**2)
        expected = chain * even + odd / (energy - 0.5)
        allowed = 1e-15 / abs(distance)  # Rounding the Hamiltonian mixes the two by so much.
        with pytest.warns(bgf.AccuracyWarning) if allowed > 1e-6 else contextlib.nullcontext():
            assert_close(device.green(energy, [0]), expected, rtol=allowed)
        density = -chain.imag * even.diagonal() / np.pi
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = device.ldos(energy)[:2]
        assert_close(found, density, atol=allowed / (2 * np.pi))
        assert caught or abs(found - density).max() < 1e-6
        assert_close(device.smatrix(energy).transmission(1, 0), 1, atol=1e-10)
    with pytest.warns(bgf.SingularEnergyWarning):
        assert np.isnan(device.green(0.5, [0])).all()
