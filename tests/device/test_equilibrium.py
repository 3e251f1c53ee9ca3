"""Densities and currents in equilibrium, against closed forms and the states of finite systems."""

import kwant
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

import kwant_bgf as bgf

from ..support.checks import SX, SZ, assert_close
from ..support.hard_leads import noise

LINE, PAIRS = kwant.lattice.chain(norbs=1), kwant.lattice.chain(norbs=2)


def wire(onsite=0.0, length=2, unit=1.0, offset=0.0, **options):
    """A chain with hopping -1, whose site 0 has another on-site value."""
    syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([1]))
    syst[(LINE(x) for x in range(length))] = lead[LINE(0)] = offset * unit
    syst[LINE(0)] = onsite if callable(onsite) else (onsite + offset) * unit
    syst[LINE.neighbors()] = lead[LINE.neighbors()] = -unit
    for each in (lead.reversed(), lead):
        bgf.attach_lead(syst, each, **options)
    return bgf.Device(syst.finalized())


@pytest.mark.parametrize("unit, offset", [(1, 0), (1.6e-22, 0), (1e9, 0), (1, 1e5)])
def test_a_half_filled_chain(unit, offset):
    device, mu = wire(unit=unit, offset=offset), offset * unit
    expected = [[0.5, 1 / np.pi], [1 / np.pi, 0.5]]
    assert_close(device.density_matrix([LINE(0), LINE(1)], mu), expected, atol=1e-9)
    assert_close(device.density(mu), [0.5, 0.5], atol=1e-9)
    assert abs(device.current([(LINE(1), LINE(0))], mu)) < 1e-9 * unit


def test_a_chain_at_any_filling_and_temperature():
    mu = np.array([[-3, -1.99, -1], [0.3, 2.5, 1e4]])
    filling = np.arccos(np.clip(-mu / 2, -1, 1)) / np.pi
    assert_close(wire().density(mu), np.stack([filling, filling], axis=-1), atol=1e-9)
    for temperature in (0.01, 1, 300):
        warm = quad(lambda k, t=temperature: expit((2 * np.cos(k) - 1) / t), 0, np.pi, epsabs=1e-12)
        assert_close(wire().density(-1, temperature), warm[0] / np.pi, atol=1e-9)


@pytest.mark.parametrize("mu, weight", [(-2.2, 0.6), (-2.5 + 1e-6, 0.6), (-2.5 - 1e-6, 0)])
def test_a_bound_state_is_filled(mu, weight):
    assert_close(wire(-1.5).density(mu), [weight, weight / 4], atol=1e-9)


def test_a_level_or_a_band_edge_on_mu_is_named():
    with pytest.warns(bgf.AccuracyWarning, match="mu = -2.5.*half filled") as caught:
        found = wire(-1.5).density([-2.5, -2.4])
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_close(found[:, 0], [0.3, 0.6], atol=1e-5)
    assert_close(wire(-1.5).density(-2.5, 1e-3)[0], 0.3, atol=1e-9)
    with pytest.warns(bgf.AccuracyWarning):  # Rounding costs digits, but the side is resolved.
        assert_close(wire(-1.5).density([-2.5 - 1e-11, -2.5 + 1e-11])[:, 0], [0, 0.6], atol=1e-4)
    with pytest.warns(bgf.AccuracyWarning, match="band edge"):
        assert abs(wire().density(-2)).max() < 1e-6


def test_a_hard_wall_does_not_hide_the_rest():
    """Beside it the chain ends, and the first site holds (2 / pi) int sin^2 k dk."""
    assert_close(wire(1e12).density(-1), [0, 1 / 3 - 3**0.5 / (4 * np.pi)], atol=1e-9)


def filled_states(fsyst, mu, temperature, params=None):
    levels, states = np.linalg.eigh(fsyst.hamiltonian_submatrix(params=params))
    return expit((mu - levels) / temperature) if temperature else 1.0 * (levels < mu), states.T


@pytest.mark.parametrize("temperature", [0, 0.05])
def test_a_ring_carries_the_persistent_current_of_its_states(temperature):
    ring = kwant.Builder()
    ring[(LINE(x) for x in range(7))] = lambda site: 0.2 * np.sin(site.tag[0])
    ring[LINE.neighbors()] = -1
    ring[LINE(0), LINE(6)] = lambda to, from_, flux: -np.exp(1j * flux)
    fsyst, fluxes = ring.finalized(), [0.4, 2.0, -1.0]
    bonds = [(LINE(3), LINE(2)), (LINE(0), LINE(6)), (LINE(2), LINE(3))]
    found = bgf.Device(fsyst).current(bonds, 0.1, temperature, sweep={"flux": fluxes})
    operator = kwant.operator.Current(fsyst, where=bonds)
    for flux, current in zip(fluxes, found, strict=True):
        weights, states = filled_states(fsyst, 0.1, temperature, {"flux": flux})
        expected = weights @ [operator(psi, params={"flux": flux}) for psi in states]
        assert abs(expected).min() > 0.01
        assert_close(current, expected, atol=1e-9)


def test_mixed_orbitals_and_an_operator_that_depends_on_the_sweep():
    rng, syst = np.random.default_rng(0), kwant.Builder()
    sites = [PAIRS(0), LINE(1), PAIRS(2), PAIRS(3)]
    for site in sites:
        syst[site] = rng.normal() * np.eye(site.family.norbs)
    for site, other in zip(sites, [*sites[1:], sites[0]], strict=True):
        syst[site, other] = noise(rng, site.family.norbs, other.family.norbs)
    syst[PAIRS(0)] = lambda site, angle: angle * SX

    def spin(site, angle):
        return np.cos(angle) * SZ + np.sin(angle) * SX if site.family.norbs == 2 else 0.7

    fsyst, bonds = syst.finalized(), [sites[:2], sites[1:3], sites[2:]]
    device, angles = bgf.Device(fsyst), [0.3, 1.1]
    found = device.current(bonds, 0.2, 0.1, operator=spin, sweep={"angle": angles})
    operator = kwant.operator.Current(fsyst, spin, [tuple(bond) for bond in bonds])
    for angle, current in zip(angles, found, strict=True):
        params = {"angle": angle}
        weights, states = filled_states(fsyst, 0.2, 0.1, params)
        expected = weights @ [operator(psi, params=params) for psi in states]
        # From one orbital to two, kwant departs from the formula that it documents.
        hopping, (from_, to) = syst[sites[0], sites[1]], np.split(states[:, :3], [1], axis=1)
        expected[0] = 2 * weights @ (to.conj() @ spin(sites[0], angle) @ hopping * from_).imag[:, 0]
        assert_close(current, expected, atol=1e-9)
        matrix = device.density_matrix(fsyst.sites, 0.2, 0.1, params=params)
        assert_close(matrix, states.T * weights @ states.conj(), atol=1e-9)


def junction(gap, normal=0, tails=0):
    """Two superconducting chains, `normal` sites and one weak bond; `tails` replace the leads."""
    syst = kwant.Builder()

    def paired(sign):
        def onsite(site, phase):
            pairing = gap * np.exp(0.5j * sign * phase)
            return np.array([[0, pairing], [pairing.conjugate(), 0]])

        return onsite

    ends = max(tails, 1)
    syst[(PAIRS(x) for x in range(1 - ends, 1))] = paired(-1)
    syst[(PAIRS(1 + x) for x in range(normal))] = 0.3 * SZ
    syst[(PAIRS(1 + normal + x) for x in range(ends))] = paired(1)
    syst[PAIRS.neighbors()] = -SZ
    syst[PAIRS(1), PAIRS(0)] = lambda to, from_, w: -w * SZ
    for sign in () if tails else (-1, 1):
        lead = kwant.Builder(kwant.TranslationalSymmetry([sign]))
        lead[PAIRS(0)], lead[PAIRS.neighbors()] = paired(sign), -SZ
        syst.attach_lead(lead)
    return syst.finalized()


WEAK = [(PAIRS(1), PAIRS(0))]
GAP = 1e-4  # The laws neglect a part of the order of GAP * log(1 / GAP).


@pytest.mark.parametrize("temperature", [0, 0.3])
def test_a_tunnel_junction_follows_ambegaokar_and_baratoff(temperature):
    w, phases = 0.01, np.array([0.5, np.pi / 2, 2.5])
    options = {"operator": SZ, "params": {"w": w}, "sweep": {"phase": phases}}
    found = bgf.Device(junction(GAP)).current(WEAK, 0, temperature * GAP, **options)[:, 0]
    thermal = np.tanh(0.5 / temperature) if temperature else 1
    assert_close(found, GAP * 2 * w**2 * np.sin(phases) * thermal, rtol=2e-3)


@pytest.mark.parametrize("temperature", [0, 0.1])
def test_a_clean_contact_follows_kulik_and_omelyanchuk(temperature):
    phases = np.array([0.5, 2.0, 3.0])
    options = {"operator": SZ, "params": {"w": 1}, "sweep": {"phase": phases}}
    found = bgf.Device(junction(GAP)).current(WEAK, 0, temperature * GAP, **options)[:, 0]
    thermal = np.tanh(np.cos(phases / 2) / (2 * temperature)) if temperature else 1
    assert_close(found, GAP * np.sin(phases / 2) * thermal, rtol=2e-3)


def test_the_supercurrent_is_the_same_through_every_cut_and_that_of_a_long_finite_system():
    params, cuts = {"w": 0.8, "phase": 2.0}, [(PAIRS(x + 1), PAIRS(x)) for x in range(6)]
    found = bgf.Device(junction(0.5, 5)).current(cuts, 0, operator=SZ, params=params)
    finite = junction(0.5, 5, tails=60)
    weights, states = filled_states(finite, 0, 0, params)
    operator = kwant.operator.Current(finite, SZ, WEAK).bind(params=params)
    expected = weights @ [operator(psi)[0] for psi in states]
    assert abs(expected) > 0.01
    assert_close(found, expected, atol=1e-9)


def test_shapes():
    device = wire(lambda site, gate: gate)
    assert device.density([0.1, 0.2, 0.3], sweep={"gate": [0, 1]}).shape == (2, 3, 2)
    assert device.density([], params={"gate": 0}).shape == (0, 2)
    assert device.density_matrix([], 0, sweep={"gate": [0, 1]}).shape == (2, 0, 0)
    assert device.current([], 0, params={"gate": 0}).shape == (0,)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: wire().density(0, -0.1), ValueError, "temperature must not be negative"),
        (lambda: wire().density(0, [1, 2]), TypeError, "temperature must be one real"),
        (lambda: wire().density(1j), ValueError, "mu must be real"),
        (lambda: wire().density(np.nan), ValueError, "mu"),
        (lambda: wire(eta=0.1).density(0), ValueError, "eta=0.1"),
        (lambda: wire(-0.1j).density(0), ValueError, "Hermitian device"),
        (lambda: wire(0, 3).current([(LINE(2), LINE(0))], 0), ValueError, "does not have"),
        (lambda: wire().current([(LINE(9), LINE(0))], 0), ValueError, "hoppings holds.*not in"),
        (lambda: wire().current((LINE(1), LINE(0)), 0), TypeError, "pair"),
        (lambda: wire().current([(1, 0)], 0, operator=SZ), ValueError, "operator must"),
        (lambda: wire().current([(1, 0)], 0, operator=1j), ValueError, "operator must"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
