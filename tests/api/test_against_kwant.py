"""Whole devices give kwant's physics, with kwant's mode solver disabled."""

import kwant
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kwant_bgf as bgf

from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.leads import (
    assert_unitary,
    device,
    rashba_wire,
    ribbon,
    strip,
    wire,
    without_kwants_solver,
)


def junction():
    normal = strip(4, 3.2 * SZ, -SZ, -SZ, norbs=2, conservation_law=-SZ)
    return device(normal, disorder=0.1, other=strip(4, 3.2 * SZ + 0.2 * SX, -SZ, -SZ, norbs=2))


def hall_bar():
    return device(strip(40, along=lambda a, b: -np.exp(0.1j * a.pos[1])), disorder=0.3)


def wrapped():
    model = bgf.models.chern_insulator()
    return device(kwant.wraparound.wraparound(model, keep=0))


def mixed_orbitals():
    a, b = kwant.lattice.general([(1, 0), (0, 1)], [(0, 0), (0.5, 0)], norbs=[1, 2]).sublattices
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 1)))
    for y in range(2):
        lead[a(0, y)], lead[b(0, y)] = 0.2 * y, 0.3 * SY
    lead[kwant.HoppingKind((0, 0), a, b)] = [[1, 0.5j]]
    lead[kwant.HoppingKind((1, 0), a, b)] = [[0.4, 1]]
    lead[kwant.HoppingKind((0, 1), b, b)] = -S0 + 0.2j * SX
    return device(lead, disorder=0.2)


# name: (system, energies, params)
SYSTEMS = {
    "second neighbours": (lambda: device(wire(0, -1, -0.6), 4, 0.5), [-1.1, 1.0, 3], None),
    "square strip": (lambda: device(strip(50), disorder=0.5), [0.3, 3.1], None),
    "zigzag": (lambda: device(ribbon((1, 0), 8), disorder=0.3), [0.1, 0.85], None),
    "narrow zigzag": (lambda: device(ribbon((1, 0), 2.1), disorder=0.3), [0.2, 1.3], None),
    "armchair": (lambda: device(ribbon((-1, 2), 5), disorder=0.3), [0.35, 1.3], None),
    "Rashba": (lambda: device(rashba_wire(), 4, 0.5), [0.05, 1.2], {"field": 0.3, "alpha": 0.4}),
    "junction": (junction, [0.05, 0.3], None),
    "Hall bar": (hall_bar, [0.2, 0.4], None),
    "wrapped": (wrapped, [0.1, 1.2], {"k_y": 0.8}),
    "mixed orbitals": (mixed_orbitals, [-1.3, 0.7], None),
    "long-range graphene": (lambda: device(ribbon((1, 0), 2.1, 4), 5, 0.3), [0.9, -1.6], None),
}


def physics(syst, energy, params):
    smatrix = kwant.smatrix(syst, energy, params=params)
    green = kwant.greens_function(syst, energy, params=params)
    wave = kwant.wave_function(syst, energy, params=params)(0)
    modes = smatrix.lead_info[0]
    blocks = [(0, block) for block in range(len(modes.block_nmodes))]
    return {
        # One is added so that a vanishing transmission is compared absolutely.
        "transmission": 1 + smatrix.transmission(1, 0),
        "reflection": [1 + smatrix.transmission(a, b) for a in blocks for b in blocks],
        "noise": 1 + kwant.physics.two_terminal_shotnoise(smatrix),
        "conductance from G": 1 + green.conductance_matrix(),
        "channels": modes.block_nmodes,
        # In a gap, kwant counts the rounding errors of its own self-energy.
        "channels from G": green.num_propagating(0) if len(modes.momenta) else 0,
        "ldos": kwant.ldos(syst, energy, params=params),
        "density matrix": wave.T @ wave.conj(),
        "momenta": modes.momenta,
        "velocities": modes.velocities,
        "mode densities": abs(modes.wave_functions) ** 2,
        **{f"self-energy {i}": sigma for i, sigma in enumerate(green.lead_info)},
    }


@pytest.mark.parametrize("name", SYSTEMS)
def test_same_physics(name):
    build, energies, params = SYSTEMS[name]
    syst = build().finalized()
    expected = [physics(syst, energy, params) for energy in energies]
    with without_kwants_solver():
        ours = bgf.replace_leads(syst)
        found = [physics(ours, energy, params) for energy in energies]
    assert any(len(result["momenta"]) for result in expected)
    for left, right in zip(found, expected, strict=True):
        for quantity in right:
            assert_close(left[quantity], right[quantity])


@pytest.mark.parametrize("name", ["second neighbours", "square strip", "armchair", "narrow zigzag"])
def test_fla_alone_agrees(name):
    build, energies, _ = SYSTEMS[name]
    syst = build().finalized()
    for theirs, ours in zip(syst.leads, bgf.replace_leads(syst, method="fla").leads, strict=True):
        assert_close(ours.selfenergy(energies), [theirs.selfenergy(e) for e in energies])


@pytest.mark.parametrize("name", ["second neighbours", "armchair", "mixed orbitals"])
def test_no_phantom_channels(name):
    syst = SYSTEMS[name][0]().finalized()
    ours = bgf.replace_leads(syst)
    for energy in np.linspace(-4.1, 4.3, 7):
        channels = kwant.greens_function(ours, energy).num_propagating(0)
        assert channels == syst.leads[0].modes(energy)[1].nmodes


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 3), st.integers(1, 4), st.booleans()
)
def test_scattering_is_unitary(seed, size, reach, rank, doubled):
    random = np.random.default_rng(seed)

    def matrix(rank):
        left, right = random.normal(size=(2, size, rank, 2)) @ [1, 1j]
        return np.kron(left @ right.T / rank, S0 if doubled else 1)

    onsite = matrix(size)
    lead = wire(onsite + onsite.conj().T, *(matrix(rank) for _ in range(reach)))
    syst = device(lead, reach + 1, disorder=1, attach=bgf.attach_lead).finalized()
    energy = random.choice(kwant.physics.Bands(syst.leads[0])(random.uniform(0.2, 3)))
    with without_kwants_solver():
        assert_unitary(kwant.smatrix(syst, energy).data)
