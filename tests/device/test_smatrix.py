"""Device.smatrix, against closed forms and kwant."""

import pickle

import kwant
import mpmath
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.devices import CHAIN, SQUARE, disorder, strip, wire
from ..support.leads import IS_KWANT_1_4
from .agreement import faults


def assert_as_kwant(fsyst, energies, params=None, atol=1e-10, **options):
    """S itself against kwant with our leads, and the conductances against kwant with its own."""
    result, ours = bgf.Device(fsyst).smatrix(energies, params=params), bgf.replace_leads(fsyst)
    for index, energy in enumerate(energies):
        same, theirs = (kwant.smatrix(x, energy, params=params, **options) for x in (ours, fsyst))
        assert_close(result.at(index).data, same.data, atol=atol)
        assert_close(result.conductance_matrix()[index], theirs.conductance_matrix(), atol=atol)
        for lead in range(len(fsyst.leads)):
            assert result.num_propagating(lead)[index] == theirs.num_propagating(lead)
    return result


@pytest.mark.parametrize("seed", range(14))
def test_seeded_systems(seed):
    assert not faults(seed)[0]


def test_an_impurity_in_a_chain():
    energies = np.linspace(-2.5, 2.5, 24).reshape(4, 6)[::-1]
    result = bgf.Device(wire([0, 0.7, 0], left=0, right=0).finalized()).smatrix(energies)
    speed = np.maximum(4 - energies**2, 0)
    assert_close(result.transmission(1, 0), speed / (speed + 0.49), atol=1e-14)
    assert np.array_equal(result.num_propagating(0), speed > 0)
    assert result.shape == result.error.shape == (4, 6) and result.error.max() < 1e-12
    assert_close(result.at((0, 0)).transmission(1, 0), result.transmission(1, 0)[0, 0])
    assert result.at((-1, 0)).data.shape == (0, 0)
    assert pickle.loads(pickle.dumps(result)).at((1, 2)).data.shape == (2, 2)


def test_each_point_of_a_sweep_has_the_modes_of_its_leads():
    """In a chain E = -2 cos k, so v = 2 sin k, and a mode of unit current has |ψ|² = 1 / |v|."""
    energies = np.array([-1.9, 0, 1, 0.3])
    result = bgf.Device(wire([0, 0.7, 0], left=0, right=0).finalized()).smatrix(energies)
    for index, energy in enumerate(energies):
        momenta = np.arccos(-energy / 2) * np.array([-1, 1])
        velocities = 2 * np.sin(momenta)
        for modes in result.at(index).lead_info:
            assert_close(modes.momenta, momenta, atol=1e-13)
            assert_close(modes.velocities, velocities, atol=1e-13)
            assert_close(abs(modes.wave_functions[0]) ** 2, 1 / abs(velocities), atol=1e-13)


def test_a_ring_with_four_leads_and_mixed_orbitals():
    small, large = kwant.lattice.square(name="a", norbs=1), kwant.lattice.square(name="b", norbs=2)
    syst = kwant.Builder()
    tags = [(x, y) for x in range(-6, 7) for y in range(-6, 7) if max(abs(x), abs(y)) > 2]
    syst[(small(*tag) for tag in tags)] = disorder
    syst[small.neighbors()] = lambda to, start: -np.exp(0.1j * to.tag[1] * (to.tag - start.tag)[0])
    for tag in tags[::7]:
        syst[large(*tag)], syst[large(*tag), small(*tag)] = 0.4 * SY, [[0.3], [0.2j]]
    for period, width in ((1, 0), 3), ((-1, 0), 1), ((0, 1), 4), ((0, -1), 4):
        lead = kwant.Builder(kwant.TranslationalSymmetry(period))
        lead[(small(*(i * abs(np.array(period[::-1])))) for i in range(width))] = 0.1
        lead[small.neighbors()] = -1
        syst.attach_lead(lead)
    assert_as_kwant(syst.finalized(), [-3.1, 0, 1, 0.4, 2.5])


@pytest.mark.parametrize(("length", "width"), [(9, 9), (31, 14), (2, 8)])
def test_a_clean_strip_at_its_band_centre_and_thresholds(length, width):
    """Pieces of it have levels at these energies, and on a threshold the whole has one."""
    levels = 2 * np.cos(np.pi * np.arange(1, width + 1) / (width + 1))
    energies = np.r_[0, 1, -1, 2, 1e-9, levels[:3] - 2, levels[-1] - 2 + 1e-10]
    result = bgf.Device(strip(length, width).finalized()).smatrix(energies)
    channels = (abs(energies[:, None] - levels) < 2 - 1e-13).sum(axis=1)
    assert np.array_equal(result.num_propagating(0), channels)
    assert_close(result.transmission(1, 0), channels, atol=1e-10)


def test_a_level_bound_inside_the_device():
    """The odd state of two side sites couples to nothing, and the even one reflects all."""
    syst, side = wire([0] * 9, left=0, right=0), kwant.lattice.chain(name="side", norbs=1)
    for n in range(2):
        syst[side(n)], syst[side(n), CHAIN(4)] = 0.5, 1
    energies = 0.5 + np.array([0, 1e-15, 1e-9, 1e-3, 0.5])
    detuning = (4 - energies**2) * (energies - 0.5) ** 2
    result = bgf.Device(syst.finalized()).smatrix(energies)
    assert_close(result.transmission(1, 0), detuning / (detuning + 4), rtol=1e-10, atol=1e-14**2)


def test_a_pole_of_a_lead():
    """A Majorana state ends the superconducting lead, so an electron comes back as a hole."""
    lattice = kwant.lattice.chain(norbs=2)
    normal = kwant.Builder(kwant.TranslationalSymmetry([-1]), conservation_law=-SZ)
    paired, syst = kwant.Builder(kwant.TranslationalSymmetry([1])), kwant.Builder()
    normal[lattice(0)] = paired[lattice(0)] = 0.3 * SZ
    normal[lattice.neighbors()], paired[lattice.neighbors()] = -SZ, -SZ + 0.5j * SY
    syst[lattice(0)] = 2 * SZ
    syst.attach_lead(normal)
    syst.attach_lead(paired)
    result = assert_as_kwant(syst.finalized(), [0, 1e-12, 1e-7, 0.1])
    assert_close(result.andreev_conductance(0, 0)[:2], 2, atol=1e-10)


@pytest.mark.parametrize("width", [1, 5])
def test_a_long_barrier_keeps_its_relative_accuracy(width):
    length, height, energies = 45, 1.0, np.linspace(-1.9, -1.5, 9)
    shift = 2 * np.cos(np.pi / (width + 1))
    result = bgf.Device(strip(length, width, height).finalized()).smatrix(energies - shift)
    for energy, found in zip(energies.tolist(), result.transmission(1, 0), strict=True):
        cosh, cos = mpmath.mpf(height - energy) / 2, -mpmath.mpf(energy) / 2
        waves = mpmath.sinh(length * mpmath.acosh(cosh)) ** 2
        exact = 1 / (1 + height**2 * waves / (4 * (cosh**2 - 1) * (1 - cos**2)))
        assert exact < 1e-26
        assert_close(found, float(exact), rtol=1e-11)


def test_the_error_of_a_narrow_resonance():
    """Rounding the energy moves it across the level by that much."""
    syst = wire([0] * 5, left=0, right=0)
    syst[CHAIN(2)] = 0.3
    syst[CHAIN(2), CHAIN(1)] = syst[CHAIN(3), CHAIN(2)] = lambda to, start, link: link
    device = bgf.Device(syst.finalized())
    result = device.smatrix([0.3, 1], params={"link": 2e-4})
    assert 1e-10 < result.error[0] < 1e-6 and result.error[1] < 1e-12
    with pytest.warns(bgf.AccuracyWarning, match=r"at E = 0.3\."):
        assert 1e-6 < device.smatrix([0.3, 1], params={"link": 1e-6}).error[0] < 1e-2


def test_local_and_nonlocal_andreev_conductance_with_absorption():
    lattice, charge = kwant.lattice.chain(norbs=4), np.kron(SZ, S0)
    lead, syst = (
        kwant.Builder(kwant.TranslationalSymmetry([1]), conservation_law=-charge),
        kwant.Builder(),
    )
    lead[lattice(0)] = onsite = 1.2 * charge + 0.4 * np.kron(S0, SX)
    syst[map(lattice, range(12))] = onsite + 0.2 * np.kron(SX, S0) - 1e-3j * np.eye(4)
    lead[lattice.neighbors()] = syst[lattice.neighbors()] = -charge + 0.3j * np.kron(SZ, SY)
    syst.attach_lead(lead.reversed())
    syst.attach_lead(lead)
    fsyst, energies = syst.finalized(), [0, 0.1, -0.7]
    result = assert_as_kwant(fsyst, energies, check_hermiticity=False)
    for index, energy in enumerate(energies):
        s = kwant.smatrix(fsyst, energy, check_hermiticity=False)
        for out in 0, 1:
            expected = (out == 0) * s.lead_info[0].block_nmodes[0]
            expected += s.transmission((out, 1), (0, 0)) - s.transmission((out, 0), (0, 0))
            assert_close(result.andreev_conductance(out, 0)[index], expected, atol=1e-11)


def test_andreev_conductance_needs_the_charges_of_further_blocks():
    """A clean contact to a superconductor conducts 4, of which blocks 0 and 1 see a quarter."""
    lattice, charge = kwant.lattice.chain(norbs=4), np.kron(SZ, S0)
    syst = kwant.Builder()
    syst[lattice(0)] = 0 * charge
    for direction, gap, law in (-1, 0, np.diag(range(4))), (1, 1e-4, None):
        lead = kwant.Builder(kwant.TranslationalSymmetry([direction]), conservation_law=law)
        lead[lattice(0)], lead[lattice.neighbors()] = gap * np.kron(SX, S0), -charge
        syst.attach_lead(lead)
    result = bgf.Device(syst.finalized()).smatrix(0)
    assert_close(result.andreev_conductance(0, 0, charges=[1, 1, -1, -1]), 4, 1e-8)
    for charges in None, (1, -1), (1, 1, 1, 1), (2, 2, -2, -2), 1:
        with pytest.raises(ValueError, match="charges"):
            result.andreev_conductance(0, 0, charges=charges)


@pytest.mark.parametrize("rate", [0.4, -0.1, 1e-13])
def test_a_selfenergy_lead_is_a_further_contact(rate):
    syst, energies = strip(5, 3, disorder), [0.3, -1.2]

    def probe(energy, args=()):
        return 0.1 * energy * SX - 1j * np.diag([rate, 0.2])

    syst.leads.insert(1, kwant.builder.SelfEnergyLead(probe, [SQUARE(2, 0), SQUARE(3, 1)], []))
    fsyst = syst.finalized()
    result = bgf.Device(fsyst).smatrix(energies)
    for index, energy in enumerate(energies):
        green = kwant.greens_function(fsyst, energy)
        assert_close(result.conductance_matrix()[index], green.conductance_matrix(), atol=1e-11)
        assert_close(result.at(index).lead_info[1], probe(energy))
        if IS_KWANT_1_4:  # It also counts a rate of 1e-13 as a channel.
            continue
        assert_close(result.transmission(1, 1)[index], green.transmission(1, 1))
        same = kwant.smatrix(bgf.replace_leads(fsyst), energy, in_leads=[0, 2], out_leads=[0, 2])
        assert_close(result.at(index).data, same.data, atol=1e-11)


def test_broadened_leads_are_contacts_without_modes():
    fsyst = bgf.replace_leads(strip(4, 2, disorder).finalized(), [1], eta=0.05)
    result = bgf.Device(fsyst).smatrix(0.3)
    expected = kwant.greens_function(fsyst, 0.3).transmission(1, 0)
    assert_close(result.transmission(1, 0), expected, atol=1e-12)
    assert result.at().in_leads == [0]


def test_leads_that_bring_their_own_modes_or_selfenergy():
    class Shifted(kwant.builder.InfiniteSystem):
        def modes(self, energy=0, args=(), *, params=None):
            return super().modes(energy - 0.5, args, params=params)

    class Flat(kwant.builder.InfiniteSystem):
        def selfenergy(self, energy=0, args=(), *, params=None):
            return -0.5j * np.eye(3)

    syst = strip(4, 3, disorder)
    fsyst = syst.finalized()
    fsyst.leads[1].__class__ = Shifted
    device, same = bgf.Device(fsyst), kwant.smatrix(bgf.replace_leads(fsyst, [0]), 0.9)
    assert_close(device.smatrix([0.9]).at(0).data, same.data, atol=1e-12)
    assert_close(device.ldos(0.9), kwant.ldos(fsyst, 0.9), atol=1e-12)
    frozen = fsyst.precalculate(0.9)
    assert_close(bgf.Device(frozen).smatrix(0.9).at().data, kwant.smatrix(frozen, 0.9).data)

    fsyst.leads[1].__class__ = Flat
    device, green = bgf.Device(fsyst), kwant.greens_function(fsyst, 0.9)
    assert_close(device.smatrix(0.9).transmission(1, 0), green.transmission(1, 0))
    assert_close(device.green(0.9, fsyst.lead_interfaces[1]), green.submatrix(1, 1))


def test_a_hard_wall_and_a_lead_that_is_cut_off():
    syst = strip(6, 3, lambda site: 1e14 * (site.tag[1] == 2 and 0 < site.tag[0] < 5))
    open_ = strip(6, 3)
    del open_[(SQUARE(x, 2) for x in range(1, 5))]
    walled, cut = (bgf.Device(x.finalized()).smatrix([0, 0.3, 1.1]) for x in (syst, open_))
    assert_close(walled.transmission(1, 0), cut.transmission(1, 0), atol=1e-12)
    del open_[(SQUARE(3, y) for y in range(2))]
    assert not bgf.Device(open_.finalized()).smatrix([0, 0.3]).transmission(1, 0).any()


def test_a_broken_conservation_law_has_no_blocks():
    lattice = kwant.lattice.chain(norbs=2)
    lead, syst = (
        kwant.Builder(kwant.TranslationalSymmetry([1]), conservation_law=SZ),
        kwant.Builder(),
    )
    lead[lattice(0)] = syst[lattice(0)] = lambda site, mixing: mixing * SX
    lead[lattice.neighbors()] = S0
    syst.attach_lead(lead)
    with pytest.warns(UserWarning, match="breaks Conservation law"):
        result = bgf.Device(syst.finalized()).smatrix(0.3, sweep={"mixing": [0, 0.1]})
    assert_close(result.transmission(0, 0), 2)
    with pytest.raises(ValueError, match="breaks its conservation law"):
        result.transmission((0, 0), (0, 0))


def test_bad_input():
    device = bgf.Device(wire([0], left=0, right=0).finalized())
    assert device.smatrix([]).conductance_matrix().shape == (0, 2, 2)
    result = device.smatrix([0, 1])
    for call, error, words in [
        (lambda: device.smatrix(1j), ValueError, "must be real"),
        (lambda: bgf.Device(wire([0]).finalized()).smatrix(0), ValueError, "no leads"),
        (lambda: result.transmission(2, 0), ValueError, "no lead 2"),
        (lambda: result.transmission("left", 0), TypeError, "integer"),
        (lambda: result.transmission([0, 1], 0), TypeError, "several leads"),
        (lambda: result.num_propagating(np.arange(2)), TypeError, "several leads"),
        (lambda: result.andreev_conductance(0, 0), ValueError, "conservation_law"),
        (lambda: result.at(2), IndexError, "shape"),
        (lambda: result.at(), IndexError, "shape"),
        (lambda: result.at(0.5), TypeError, "integers"),
    ]:
        with pytest.raises(error, match=words):
            call()
