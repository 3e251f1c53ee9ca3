"""kwant's solvers on a band edge, and on the other special points of a lead's bands."""

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.leads import chain_selfenergy, device, diamond, ribbon, strip, wire

EPS = np.finfo(float).eps


def ours(lead, cells=3, **options):
    return bgf.replace_leads(device(lead, cells, **options).finalized())


def assert_transmits(syst, energy, channels):
    """A clean wire has these channels, and transmits them all, by every solver."""
    smatrix = kwant.smatrix(syst, energy)
    assert smatrix.num_propagating(0) == smatrix.num_propagating(1) == channels
    both = syst.precalculate(energy, what="all")
    for found in (
        smatrix,
        kwant.greens_function(syst, energy),
        kwant.greens_function(both, energy),
    ):
        assert abs(found.transmission(1, 0) - channels) < 1e-6
        assert abs(found.transmission(0, 0)) < 1e-6


def tube(side):
    cubic = kwant.lattice.cubic(norbs=1)
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0, 0)))
    lead[(cubic(0, y, z) for y, z in np.ndindex(side, side))] = 0
    lead[cubic.neighbors()] = -1
    return lead


@pytest.mark.parametrize(
    ("width", "cells", "energy", "channels"),
    [(8, 2, 1, 2), (3, 3, 2, 1), (8, 5, 7, 2), (3, 1, 6, 1), (5, 4, 3, 3), (2, 2, 1, 0)],
)
def test_a_marginal_channel_is_closed(width, cells, energy, channels):
    assert_transmits(ours(strip(width), cells), energy, channels)


@pytest.mark.parametrize(("unit", "offset"), [(1.6e-19, 4), (2.4e14, 0), (0.3, 1e3), (1, -100)])
@pytest.mark.parametrize("roundings", [-3, 0, 3])
def test_units_offsets_and_roundings(unit, offset, roundings):
    syst = ours(strip(5, unit * offset, -unit, -unit))
    for edge in (-1, 1):
        assert_transmits(syst, unit * (offset + edge) * (1 + roundings * EPS), 3)


def test_an_offset_that_dwarfs_the_hopping():
    assert_transmits(ours(strip(3, 1e6)), 1e6 - 2, 1)


def test_a_channel_that_is_open_beyond_rounding_stays_open():
    assert kwant.smatrix(ours(strip(3)), 2 + 1e-12).num_propagating(0) == 2
    assert_transmits(ours(strip(3)), 2 + 1e-10, 2)


def test_densities_are_those_of_the_closed_side():
    syst = ours(strip(3))
    # Only the lowest subband is open, with cos k = 1 - 1 / sqrt(2).
    profile = np.array([0.25, 0.5, 0.25]) / (2 * np.sqrt(1 - (1 - 0.5**0.5) ** 2))
    assert_close(kwant.ldos(syst, 2), np.tile(profile, 3) / np.pi, 1e-7)
    assert_close(abs(kwant.wave_function(syst, 2)(0)) ** 2, [np.tile(profile, 3)], 1e-7)


def test_disorder_gives_the_limit_of_the_closed_side():
    plain = device(strip(3), disorder=0.8).finalized()
    for energy, beside in [(2, 2 - 1e-10), (6, 6 + 1e-10)]:
        found = kwant.smatrix(bgf.replace_leads(plain), energy).data
        assert_close(abs(found), abs(kwant.smatrix(plain, beside).data), 1e-4)


@pytest.mark.parametrize("declared", [{}, {"conservation_law": SZ}, {"time_reversal": S0}])
def test_a_top_and_a_bottom_together_give_the_values_from_below(declared):
    syst = ours(wire(np.diag([-1.5, 2.5]), -S0, **declared))
    assert_transmits(syst, 0.5, 1)
    assert abs(syst.leads[0].modes(0.5)[0].wave_functions[1]).max() < 1e-6


def test_several_channels_on_their_thresholds():
    assert_transmits(ours(tube(2)), 0, 3)
    assert_transmits(ours(tube(2)), -2, 1)


def test_different_leads_with_the_same_threshold():
    syst = ours(wire(np.diag([0, 3]), -S0), other=wire(np.diag([0, -1]), -S0))
    smatrix, green = kwant.smatrix(syst, 1), kwant.greens_function(syst, 1)
    assert_close([smatrix.transmission(1, 0), green.transmission(1, 0)], [1, 1])
    assert smatrix.data.shape == (2, 2)


@pytest.mark.parametrize("law", [{}, {"conservation_law": -SZ}])
@pytest.mark.parametrize("symmetry", [{}, {"particle_hole": SX}])
def test_electrons_and_holes_close_together_at_zero_energy(law, symmetry):
    """One side would open a hole channel alone, whose reflection flips the sign of det r."""
    charge, spin = np.kron(SZ, S0), np.kron(S0, SZ)
    declared = {name: np.kron(matrix, S0) for name, matrix in (law | symmetry).items()}
    normal = wire(1.5 * charge + 0.5 * charge @ spin, -charge, **declared)
    kitaev = wire(0.5 * charge + 3 * charge @ (spin + np.eye(4)), np.kron(0.4j * SY - SZ, S0))
    reflection = kwant.smatrix(ours(normal, other=kitaev), 0).submatrix(0, 0)
    if declared:
        assert reflection.shape == (2, 2)
        assert_close(np.linalg.det(reflection), -1, 1e-6)
    else:
        assert reflection.shape == (3, 3)


def test_only_kwants_solvers_get_the_self_energy_from_beside_the_edge():
    lead = bgf.Lead(wire(0, -1))
    for energy in (2, -2, 2 - 4 * EPS):
        exact = chain_selfenergy(energy)
        assert_close(lead.selfenergy(energy), [[exact]], 1e-10 if abs(energy) == 2 else 1e-7)
        assert np.array_equal(lead.selfenergy([energy], ())[0], lead.selfenergy(energy))
        beside = lead.selfenergy(energy, ())
        assert 1e-7 < abs(beside - exact) < 1e-6 and not beside.imag
    assert_close(bgf.compare(lead, [2]).ours.selfenergy, [[[1]]])


@pytest.mark.parametrize("distance", [1e-15, -1e-14, 1e-13, 1e-11])
def test_beside_a_band_crossing(distance):
    """Rounding must not open a gap there, which would reflect."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3, 2)) @ [1, 1j])[0]
    onsite, hopping = np.diag([0, 0, 3.0]) + 0j, np.diag([1j, -0.6j, 0.2])
    onsite[2, :2] = onsite[:2, 2] = 0.4, 0.7
    hopping[2, :2] = -0.4, -0.7  # The third orbital decouples at k = 0, where the others cross.
    lead = wire(*(rotation @ x @ rotation.conj().T for x in (onsite, hopping)))
    plain = device(lead, disorder=0.5).finalized()
    found = kwant.smatrix(bgf.replace_leads(plain), distance).transmission(1, 0)
    assert_close(
        found, np.mean([kwant.smatrix(plain, x).transmission(1, 0) for x in (-1e-5, 1e-5)]), 1e-7
    )


def test_a_very_flat_edge_is_reported():
    syst = ours(ribbon((1, 0), 4))
    with pytest.warns(bgf.AccuracyWarning, match="very flat band edge"):
        assert abs(kwant.smatrix(syst, 0).transmission(1, 0) - 1) < 1e-2


def test_a_channel_that_greens_function_misses_is_reported():
    """Beside the pole of an end state, kwant takes the rate of an open channel for noise."""
    onsite, hopping = np.zeros((2, 3, 3), complex)
    onsite[:2, :2], hopping[0, 1], hopping[2, 2] = 0.5 * SX, 1, -1
    syst = ours(wire(onsite, hopping))
    assert_transmits(syst, 1e-6, 1)
    with pytest.warns(bgf.AccuracyWarning, match="finds 0 of the 1 open"):
        kwant.greens_function(syst, 1e-11)
    with pytest.warns(bgf.AccuracyWarning, match="finds 0 of the 1 open"):
        syst.precalculate(1e-11, what="all")


def test_fla_alone_cannot_step_off_an_edge_and_says_so():
    syst = bgf.replace_leads(device(strip(3)).finalized(), method="fla")
    with pytest.raises(ValueError, match='method="auto"'):
        kwant.smatrix(syst, 2)
    with pytest.warns(bgf.AccuracyWarning, match="band edge"):
        syst.precalculate(2, what="selfenergy")


def test_greens_function_on_a_flat_band_is_reported():
    lead = bgf.Lead(diamond())
    with pytest.warns(bgf.AccuracyWarning, match="flat band"):
        assert_close(lead.selfenergy(0, ()), lead.selfenergy(0))
    assert_close(lead.selfenergy(1e-9, ()), lead.selfenergy(0), 1e-8)


def test_states_confined_to_a_cell_are_reported():
    with pytest.warns(bgf.AccuracyWarning, match="a state in each cell"):
        ours(diamond()).precalculate(0)
    assert_transmits(ours(diamond()), 1e-6, 1)
