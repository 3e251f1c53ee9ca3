"""Flat bands, end states, crossings and flat edges of wide leads."""

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf
from kwant_bgf._chain.sectors import Sectors
from kwant_bgf._common.solution import GOOD, POLE, Request
from kwant_bgf._lead.attempts import Attempts
from kwant_bgf._lead.solver import LeadSolver

from .. import fuzz
from ..support import reference
from ..support.blocks import (
    CHAIN,
    X,
    Y,
    Z,
    armchair,
    bearded,
    chain_selfenergy,
    chern,
    distance,
    kagome,
    kitaev,
    ladder,
    lieb,
    ssh,
    zigzag,
)
from ..support.checks import assert_close
from ..support.hard_leads import direct_sum, flat_edge, from_hoppings, hermitian, rotated


def selfenergy(blocks, energy):
    values, _, _, status = LeadSolver(blocks).solve([energy], "selfenergy")
    return values[0, 0], status[0, 0]


def limit(blocks, energy, eta):
    """Sigma(E + i0) to third order in eta, from where the problem is regular."""
    values = LeadSolver(blocks).solve(energy + 1j * eta * np.array([1, 2, 3]), "selfenergy").values
    return np.tensordot([3, -3, 1], values[0], 1)


def clean_wire(blocks, cells=4):
    chain = kwant.lattice.chain(norbs=blocks.shape[-1])
    wire, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([1]))
    wire[(chain(i) for i in range(cells))] = lead[chain(0)] = blocks[1]
    wire[kwant.HoppingKind((1,), chain)] = lead[chain(1), chain(0)] = blocks[0]
    bgf.attach_lead(wire, lead)
    bgf.attach_lead(wire, lead.reversed())
    return wire.finalized()


FLAT = {"bearded": (bearded(7), 0), "kagome": (kagome(2), 2), "Lieb": (lieb(2), 0)}


@pytest.mark.parametrize("mirrored", [1, -1])
@pytest.mark.parametrize("name", FLAT)
def test_on_and_beside_a_flat_band(name, mirrored):
    blocks, energy = FLAT[name][0][::mirrored], FLAT[name][1]
    for beside in (0, 1e-11, -1e-8, 1e-9j):
        expected = reference.fast_boundary(blocks, energy + beside)
        for quantity, exact in zip(("selfenergy", "green"), expected, strict=True):
            value, error, _, status = (
                x[0, 0] for x in LeadSolver(blocks).solve([energy + beside], quantity)
            )
            size = max(np.linalg.norm(exact), 1)
            assert status == (POLE if size > 1e20 else GOOD)
            if status == GOOD:
                assert np.linalg.norm(value - exact) <= max(error, 1e-10) * size
                assert error < (1e-12 / abs(beside) if beside else 1e-5)


@pytest.mark.parametrize("size", [39, 51, 121])
def test_a_bearded_ribbon_at_any_width(size):
    """All its solutions lie on the larger sublattice, so Sigma is zero at one end, and infinite."""
    statuses = []
    for blocks in (bearded(size), bearded(size)[::-1]):
        modes = LeadSolver(blocks).modes(0.0)
        assert not modes.count and not modes.status and fuzz.unitary(modes)
        sigma, status = selfenergy(blocks, 0)
        assert status == POLE or abs(sigma).max() < 1e-11
        statuses.append(status)
    assert sorted(statuses) == [GOOD, POLE]


def test_many_flat_bands_under_a_dispersive_one():
    """A wire, coupled to the corners of a Lieb ribbon, crosses its flat bands."""
    blocks = direct_sum(lieb(12), CHAIN)
    blocks[1, -1, -1] = 0.3
    blocks[1, 0, -1] = blocks[1, -1, 0] = 0.4
    sigma, status = selfenergy(blocks, 0)
    assert status == GOOD
    modes, beside = (LeadSolver(blocks).modes(energy) for energy in (0.0, 1e-6))
    assert modes.count == 1 and fuzz.unitary(modes)
    assert_close(modes.velocities, beside.velocities, rtol=1e-5)
    assert_close(abs(modes.wave_functions), abs(beside.wave_functions), atol=1e-4)
    assert distance(sigma, limit(blocks, 0, 1e-5)) < 1e-9


@pytest.mark.parametrize("blocks, energy", [(bearded(13), 0), (lieb(4), 0), (kagome(4), 2)])
def test_the_solutions_on_a_flat_band_are_the_limit_of_those_beside_it(blocks, energy):
    bases = [np.vstack(LeadSolver(blocks).subspace(energy + x)[:2]) for x in (0, 1e-9j)]
    assert distance(*(basis @ basis.conj().T for basis in bases)) < 1e-4


@pytest.mark.parametrize("width", [12, 18, 23])
def test_the_edge_that_touches_a_kagome_flat_band_is_closed(width):
    blocks = kagome(width)
    lead = clean_wire(blocks).leads[0]
    modes = lead.modes(2.0)[1]
    exact, above = lead.selfenergy([2, 2 + 1e-9])
    change, physical = (modes.selfenergy() - exact).real, (above - exact).real
    assert not modes.nmodes
    assert 1e-11 < abs(change).max() < 1e-7 and np.vdot(change, physical) > 0


@pytest.mark.parametrize("loss", [1e-6, 1e-9])
def test_a_flat_band_beside_a_nearly_flat_one(loss):
    star = np.zeros((2, 4, 4))
    star[:, 0, 1:] = [0.3, 0.5, 0.9], [0.8, -0.4, 0.2]
    blocks = from_hoppings(star[0] + star[0].T, star[1])
    blocks[1] -= 1j * loss * np.diag([1, 0, 0, 1])
    sigma, status = selfenergy(blocks, 0)
    assert status == GOOD and abs(sigma - reference.fast_boundary(blocks, 0)[0]).max() < 1e-12


def test_a_band_edge_among_many_crossings():
    """A zigzag ribbon at E = 1. Its edge is closed on the side below."""
    found = kwant.smatrix(clean_wire(zigzag(60, slanted=True)), 1)
    assert found.num_propagating(0) == 29
    assert_close(found.transmission(1, 0), 29, atol=1e-8)


def end_state(kind):
    blocks = {
        "SSH": ladder(ssh(0.5, 1), 0.1 * X + 0.05j * Y, 20),
        "Majorana": ladder(kitaev(1.5, 1, 0), -0.1 * Z + 0.07j * X, 21),
    }[kind]
    potential = np.random.default_rng(0).uniform(-0.1, 0.1, blocks.shape[-1] // 2)
    blocks[1] += np.kron(np.diag(potential), X if kind == "SSH" else Z)
    return blocks


@pytest.mark.parametrize("kind", ["SSH", "Majorana"])
def test_an_end_state(kind):
    blocks = end_state(kind)
    modes = LeadSolver(blocks).modes(0.0)
    assert not modes.status and modes.error < 1e-10 and fuzz.unitary(modes)
    assert selfenergy(blocks, 0)[1] == POLE
    (near, status), (far, _) = selfenergy(blocks, 1e-9), selfenergy(blocks, 1e-7)
    assert status == GOOD and distance(near, 100 * far) < 1e-4


def test_the_end_states_of_an_armchair_ribbon():
    modes = LeadSolver(armchair(24)).modes(0.0)
    assert not modes.status and fuzz.unitary(modes)
    beside = LeadSolver(armchair(24)).modes(1e-7)

    def projector(x):
        basis = np.linalg.qr(np.vstack([x.coupling @ x.before, x.coupling @ x.after]))[0]
        return basis @ basis.conj().T

    assert distance(projector(modes), projector(beside)) < 1e-5


def test_crossing_edge_modes():
    blocks = ladder(chern(2, 0), (1j * Y - Z) / 2, 30)
    sigma, status = selfenergy(blocks, 0)
    modes = LeadSolver(blocks).modes(0.0)
    assert status == GOOD
    assert_close(modes.velocities, [-1, 1], rtol=1e-12)
    assert distance(sigma, limit(blocks, 0, 1e-5)) < 1e-9


def test_mixtures_at_a_crossing_do_not_pass_for_outgoing_waves():
    for seed in range(60):
        turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
        blocks = hermitian(turn @ direct_sum(CHAIN, -0.3 * CHAIN, 3 * CHAIN) @ turn.T)
        whole = Attempts(Sectors.unsplit(blocks[None], None, True), "schur", 0)
        sigma = whole.solve(Request("selfenergy", np.zeros(1, complex))).values.reshape(3, 3)
        assert_close(sigma, -1j * turn * [1, 0.3, 3] @ turn.T, atol=1e-10)


def test_a_driven_lead_on_its_thresholds():
    """A uniform drive only shifts the bands, by multiples of its frequency."""
    count = 21
    drive = np.diag(np.arange(count) - 10.0) + 0.3 * (np.eye(count, k=1) + np.eye(count, k=-1))
    levels, states = np.linalg.eigh(drive)
    sigma, status = selfenergy(from_hoppings(drive, -np.eye(count)), 0)
    assert status == GOOD and distance(sigma, states * chain_selfenergy(-levels) @ states.T) < 1e-6


@pytest.mark.parametrize("energy", [1e-10, 1e-11, 3e-12, 1e-12, -1e-12])
@pytest.mark.parametrize("size", [20, 60])
def test_a_zigzag_ribbon_keeps_its_slow_channel(size, energy):
    found = kwant.smatrix(clean_wire(zigzag(size, slanted=True)), energy)
    assert found.num_propagating(0) == 1 and abs(found.transmission(1, 0) - 1) < 1e-4


def test_a_wide_zigzag_ribbon_at_zero():
    blocks = zigzag(80, slanted=True)
    assert selfenergy(blocks, 0)[1] == POLE
    assert abs(bgf.smatrix(clean_wire(blocks), 0).transmission(1, 0) - 1) < 1e-8


@pytest.mark.parametrize("seed", range(12))
def test_the_modes_of_a_flat_edge_are_unitary(seed):
    rng = np.random.default_rng(seed)
    blocks = rotated(rng, flat_edge(rng)) * rng.choice([1, 1.6e-19, 2.4e14])
    for energy in np.array([0, 1e-15, 1e-14, -1e-13, 1e-12]) * abs(blocks).max():
        modes = LeadSolver(blocks).modes(energy)
        assert not modes.status and fuzz.unitary(modes)


@pytest.mark.parametrize(
    "links", [[[1, 1, 0], [0, 1, 1]], [[1, 2, 1], [1, 1, 0]], [[1, 0, -1], [1, 1, 0]]]
)
def test_a_crossing_on_a_flat_band_that_does_not_split_off(links):
    """Two rim sites hop to the hubs of three cells, with amplitudes that vanish at k = pi."""
    blocks = np.zeros((5, 3, 3))
    blocks[2::-1, 0, 1:] = np.transpose(links)
    blocks = 2 * hermitian(blocks)
    found = bgf.SemiInfinite.from_blocks(blocks).selfenergy(0)
    assert_close(found, reference.fast_boundary(blocks, 0)[0])
