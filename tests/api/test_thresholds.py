"""kwant's solvers and `Device` on a band edge, and on a lead's other special points."""

import copy
import warnings

import kwant
import kwant.solvers.sparse
import mpmath
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.blocks import zigzag
from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.leads import device, diamond, ribbon, strip, wire

EPS = np.finfo(float).eps
KAPPA = 1e-9  # The decay of a marginal wave in kwant's solvers, by the manual.


def ours(lead, cells=3, **options):
    return bgf.replace_leads(device(lead, cells, **options).finalized())


def assert_transmits(syst, energy, channels, tolerance=1e-9, solver=kwant.solvers.default):
    """A clean wire has these channels, and transmits them all, by every solver."""
    smatrix = solver.smatrix(syst, energy)
    assert smatrix.num_propagating(0) == smatrix.num_propagating(1) == channels
    assert_close(smatrix.conductance_matrix()[1, 0], -channels, atol=tolerance)
    assert_close(smatrix.transmission(0, 0), 0, atol=tolerance)
    for each in syst, syst.precalculate(energy, what="all"):
        found = solver.greens_function(each, energy)
        assert_close(found.transmission(1, 0), channels, atol=1e-6)
        assert_close(found.transmission(0, 0), 0, atol=1e-6)
    found = bgf.Device(syst).smatrix(energy)
    assert found.num_propagating(0) == found.num_propagating(1) == channels
    assert_close(found.transmission(1, 0), channels, atol=min(1e-8, 1e-9 + found.error))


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


def test_a_channel_that_is_barely_open_is_reported():
    with pytest.warns(bgf.AccuracyWarning, match="rounding reflects"):
        found = kwant.smatrix(ours(strip(3)), 2 + 1.3e-13)
    assert_close(found.transmission(1, 0), 2, atol=1e-2)


def test_densities_are_those_of_the_closed_side():
    syst = ours(strip(3))
    # Only the lowest subband is open, with cos k = 1 - 1 / sqrt(2).
    profile = np.array([0.25, 0.5, 0.25]) / (2 * np.sqrt(1 - (1 - 0.5**0.5) ** 2))
    assert_close(kwant.ldos(syst, 2), np.tile(profile, 3) / np.pi, 10 * EPS / KAPPA)
    assert_close(abs(kwant.wave_function(syst, 2)(0)) ** 2, [np.tile(profile, 3)], 10 * EPS / KAPPA)
    assert_close(bgf.ldos(syst, 2), np.tile(profile, 3) / np.pi, 1e-8)


def test_a_scattering_state_in_a_field_holds_none_of_the_marginal_wave():
    """In a field the modes are not orthogonal, so only the true decaying wave leaves them alone."""
    lead = strip(9, along=lambda to, start: -np.exp(0.1j * (to.tag[1] - 4)))
    plain = device(lead).finalized()
    edge = kwant.physics.Bands(plain.leads[0])(0)[2]
    found = kwant.ldos(bgf.replace_leads(plain), edge)
    assert_close(found, kwant.ldos(plain, edge - 1e-7), 1e-5)


def exact_transmission(potential, subband, side):
    """T of a square strip, on the bottom (side -1) or top (1) of a subband, to 40 digits.

    Returns it with the energy. `potential` has the shape (length, width).
    """
    length, width = potential.shape
    with mpmath.workdps(50):
        q = [mpmath.pi * (n + 1) / (width + 1) for n in range(width)]
        energy = 4 - 2 * mpmath.cos(q[subband]) + 2 * side
        sigma = mpmath.zeros(width)
        for n, each in enumerate(q):
            wave = mpmath.matrix([mpmath.sin(each * (y + 1)) for y in range(width)])
            half = mpmath.mpc(side if n == subband else (energy - 4) / 2 + mpmath.cos(each))
            root = half - mpmath.sqrt(half - 1) * mpmath.sqrt(half + 1)
            sigma += 2 * root * wave * wave.T / (width + 1)
        across = mpmath.matrix(np.eye(width, k=1) + np.eye(width, k=-1))
        green, through = sigma, mpmath.eye(width)
        for x, row in enumerate(potential):
            cell = (energy - 4) * mpmath.eye(width) + across - mpmath.diag(row.tolist())
            green = (cell - green - sigma * (x == length - 1)) ** -1
            through = green * through
        gamma = 1j * (sigma - sigma.H)
        product = gamma * through * gamma * through.H
        return float(energy), float(sum(product[i, i] for i in range(width)).real)


@pytest.mark.parametrize("disorder", [1, 0.1])
@pytest.mark.parametrize(
    "length, width, subband, side",
    [(1, 2, 1, -1), (3, 3, 1, -1), (4, 3, 1, 1), (2, 5, 2, -1), (6, 8, 2, -1), (3, 7, 4, 1)],
)
def test_a_disordered_strip_on_a_threshold(length, width, subband, side, disorder):
    potential = disorder * np.random.default_rng(width).uniform(-0.5, 0.5, (length, width))
    syst = device(strip(width), length)
    for site in syst.sites():
        syst[site] = 4 + potential[abs(site.tag[0]), site.tag[1]]
    syst, (energy, exact) = syst.finalized(), exact_transmission(potential, subband, side)
    found, replaced = bgf.Device(syst).smatrix(energy), bgf.replace_leads(syst)
    assert_close(found.transmission(1, 0), exact, atol=1e-11)
    assert found.error < 1e-9
    assert_close(kwant.smatrix(replaced, energy).transmission(1, 0), exact, atol=100 * KAPPA)
    assert_close(bgf.smatrix(replaced, energy).transmission(1, 0), exact, atol=1e-11)
    assert_close(kwant.greens_function(replaced, energy).transmission(1, 0), exact, atol=1e-6)


def test_a_marginal_channel_that_stays_open_reports_its_error():
    """Chains with a bottom, a top and a band centre at zero, which one site couples."""
    levels, coupling = np.diag([2.0, -2, 0]), np.array([[3, 1, 2], [1, -4, 3], [2, 3, 1]]) / 10
    syst = device(wire(levels, -np.eye(3)), 1)
    syst[next(iter(syst.sites()))] = levels + coupling
    green = np.linalg.inv(-levels - coupling - 2 * np.diag([-1, 1, -1j]))
    found = bgf.Device(syst.finalized()).smatrix(0)
    assert found.num_propagating(0) == 2 and found.error < 1e-6
    assert_close(found.transmission(1, 0), 4 * abs(green[2, 2]) ** 2, atol=2 * found.error)


def test_the_side_decides_what_a_state_between_a_top_and_a_bottom_transmits():
    """The scatterer turns the wave on the top into that on the bottom, and binds nothing."""
    levels, turn = np.diag([2.0, -2]), np.array([[0.6, 0.8], [-0.8, 0.6]])
    syst = device(wire(levels, -S0), 2)
    first, second = sorted(syst.sites())
    syst[second, first] = -turn
    syst[first], syst[second] = (SZ + x @ SZ @ x.T for x in (turn.T, turn))
    plain = syst.finalized()
    expected = kwant.smatrix(plain, -1e-10).transmission(1, 0)
    assert_close(kwant.smatrix(bgf.replace_leads(plain), 0).transmission(1, 0), expected, atol=1e-4)


@pytest.mark.parametrize("declared", [{}, {"conservation_law": SZ}, {"time_reversal": S0}])
def test_a_top_and_a_bottom_together_give_the_values_from_below(declared):
    syst = ours(wire(np.diag([-1.5, 2.5]), -S0, **declared))
    assert_transmits(syst, 0.5, 1, 1e-6)
    assert abs(syst.leads[0].modes(0.5)[0].wave_functions[1]).max() < 1e-6


def test_several_channels_on_their_thresholds():
    assert_transmits(ours(tube(2)), 0, 3, 1e-6)
    assert_transmits(ours(tube(2)), -2, 1)


@pytest.mark.parametrize("cells", [3, 100])
def test_a_cylinder_at_its_band_centre(cells):
    """One subband ends there, and another begins.

    The open marginal channel magnifies the rounding of kwant's solver. That of SciPy's is steady,
    while that of MUMPS scatters a hundredfold with the order in which it takes the sites.
    """
    lead = strip(8, onsite=0)
    first, *_, last = sorted(lead.sites())
    lead[first, last] = -1
    assert_transmits(ours(lead, cells), 0, 7, 1e-6, kwant.solvers.sparse)


def test_round_energies_that_arange_misses():
    energies = np.arange(-4, 4, 0.05)[100:141:20]
    assert 1e-14 < abs(energies - [1, 2, 3]).max() < 5e-14
    syst = ours(strip(5, onsite=0), disorder=0.5)
    expected = bgf.Device(syst).smatrix([1, 2, 3]).transmission(1, 0)
    assert_close(bgf.Device(syst).smatrix(energies).transmission(1, 0), expected)
    found = [kwant.smatrix(syst, x).transmission(1, 0) for x in energies]
    assert_close(found, expected, atol=100 * KAPPA)
    # By itself, the self-energy is that of the very energy.
    lead = bgf.Lead(syst.leads[0])
    assert_close(lead.selfenergy(energies[2]), lead.selfenergy(energies)[2], 1e-7)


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


@pytest.mark.parametrize("energy", [2, -2, 2 - 4 * EPS])
def test_one_self_energy_serves_every_caller_on_an_edge(energy):
    lead, exact = bgf.Lead(wire(0, -1)), np.sign(energy)
    sigma = lead.selfenergy(energy)
    assert_close(lead.selfenergy(energy, ()), sigma, 1e-14)
    assert_close(lead.modes(energy)[1].selfenergy(), sigma, 1e-14)
    assert_close(sigma, exact, 1e-8)
    assert not sigma.imag
    if abs(energy) == 2:
        assert_close(lead.selfenergy([energy]), exact)
        assert_close(bgf.compare(lead, [energy]).ours.selfenergy, exact)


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
    expected = np.mean([kwant.smatrix(plain, x).transmission(1, 0) for x in (-1e-5, 1e-5)])
    assert_close(found, expected, 1e-7)
    assert_close(bgf.Device(plain).smatrix(distance).transmission(1, 0), expected, 1e-7)


def test_a_self_energy_that_diverges_on_the_edge():
    """A zigzag ribbon at E = 1. The Green's function is finite, so kwant's solver can go on."""
    hopping, onsite, _ = zigzag(12).real
    syst = ours(wire(onsite, hopping), disorder=0.5)
    for args in (), [()]:
        with pytest.raises(ValueError, match="pole"):
            bgf.Lead(syst.leads[0]).selfenergy(1, *args)
    expected = bgf.Device(syst).smatrix(1).transmission(1, 0)
    assert_close(kwant.greens_function(syst, 1).transmission(1, 0), expected, atol=1e-6)


@pytest.mark.parametrize("size", [6, 8, 20, 60])
@pytest.mark.parametrize("unit, offset", [(1, 0), (1.6e-19, 4)])
def test_a_clean_zigzag_ribbon_transmits_its_channel_at_zero(size, unit, offset):
    hopping, onsite, _ = unit * zigzag(size).real
    syst = device(wire(onsite + unit * offset * np.eye(size), hopping), 6).finalized()
    energies = unit * (offset + np.array([0, 2e-16, 0.01]))
    assert_close(bgf.Device(syst).smatrix(energies).transmission(1, 0), 1, atol=2e-9)
    assert_close(bgf.greens_function(syst, energies[0]).transmission(1, 0), 1, atol=2e-9)
    smatrix = bgf.smatrix(syst, energies[0])
    with pytest.warns(bgf.AccuracyWarning, match="modes have no limit"):
        assert_close(abs(smatrix.data), [[0, 1], [1, 0]], atol=1e-4)
    with pytest.warns(bgf.AccuracyWarning, match="is NaN"):  # The channel has no velocity.
        assert np.isnan(bgf.ldos(syst, energies[0])).all()


def test_a_zigzag_ribbon_with_disorder_has_its_limit_or_no_value():
    """A potential on each site reflects the slow channel of four chains more and more."""
    hopping, onsite, _ = zigzag(8).real
    for disorder, is_known in (0.5, True), (1e-4, False):
        syst = device(wire(onsite, hopping), 4)
        for number, site in enumerate(sorted(syst.sites())):
            syst[site] = onsite + disorder * np.diag(np.cos(np.arange(8) * (number + 1.3)) + 1)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = bgf.Device(syst.finalized()).smatrix(0)
        assert bool(caught) == (not found.error <= 1e-6)
        assert_close(
            found.transmission(1, 0), 0 if is_known else np.nan, atol=min(2 * found.error, 1e-3)
        )


def test_kwants_solvers_get_no_number_on_a_very_flat_edge():
    syst = ours(ribbon((1, 0), 4))
    with pytest.warns(bgf.AccuracyWarning, match="very flat band edge"):
        assert np.isnan(kwant.smatrix(syst, 0).transmission(1, 0))
    with pytest.raises(ValueError, match="very flat"):
        kwant.greens_function(syst, 0)


def in_field(width, field):
    return strip(width, along=lambda to, start: -np.exp(1j * field * to.tag[1]))


@pytest.mark.parametrize("width, field", [(20, 0.05), (9, 0.3), (40, 0.02), (12, 0)])
def test_greens_function_counts_no_closed_channel(width, field):
    plain = device(in_field(width, field), 2).finalized()
    by_hand = copy.copy(plain)
    by_hand.leads = list(map(bgf.Lead, plain.leads))
    bottom = kwant.physics.Bands(plain.leads[0])(0).min() if not field else 0
    # Just above the bottom, the one rate is far below the rounding of the rest of Sigma.
    for energy in *np.linspace(0.11, 3.91, 9), bottom + 1e-9, -1:
        channels = kwant.smatrix(plain, energy).num_propagating(0)
        replaced = bgf.replace_leads(plain)
        for syst in replaced, by_hand, replaced.precalculate(energy, what="all"):
            found = kwant.greens_function(syst, energy, out_leads=[1], in_leads=[0])
            assert found.num_propagating(0) == channels
            assert_close(found.transmission(0, 0), 0, atol=1e-6)


def test_greens_function_counts_a_slow_channel_of_a_complex_lead():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6, 2)) @ [1, 1j])[0]
    syst = ours(wire(rotation * np.arange(6) @ rotation.conj().T, -np.eye(6)))
    for depth in 1e-6, 1e-8, 1e-10, 1e-12:
        assert kwant.greens_function(syst, depth - 2).num_propagating(0) == 1


@pytest.mark.parametrize("energy", [0.3, 2, 2 + 1e-14])
def test_no_number_depends_on_who_asks(energy):
    syst = ours(strip(3), disorder=0.3)
    held = syst.precalculate(energy, what="modes"), syst.precalculate(energy, what="selfenergy")
    assert np.array_equal(held[1].leads[0].selfenergy(), syst.leads[0].selfenergy(energy))
    assert_close(kwant.smatrix(held[0], energy).data, kwant.smatrix(syst, energy).data, atol=1e-13)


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


def test_fla_alone_finds_no_modes_on_an_edge_and_says_so():
    syst = bgf.replace_leads(device(strip(3)).finalized(), method="fla")
    with pytest.raises(ValueError, match='method="auto"'):
        kwant.smatrix(syst, 2)
    with pytest.warns(bgf.AccuracyWarning, match="band edge"):
        syst.precalculate(2, what="selfenergy")


def test_greens_function_on_a_flat_band_is_reported():
    """The self-energy itself is right, so only a lead in a system warns of it."""
    syst = ours(diamond())
    with pytest.warns(bgf.AccuracyWarning, match="flat band"):
        sigma = syst.leads[0].selfenergy(0)
    assert_close(bgf.Lead(syst.leads[0]).selfenergy(0), sigma)
    assert_close(syst.leads[0].selfenergy(1e-9), sigma, 1e-8)


def test_states_confined_to_a_cell_are_reported():
    with pytest.warns(bgf.AccuracyWarning, match="a state in each cell"):
        ours(diamond()).precalculate(0)
    assert_transmits(ours(diamond()), 1e-6, 1)


@pytest.mark.parametrize(
    "depths", [(1e-12, 1e-10, 2e-10), (1e-11, 1e-9, 2e-9), (1e-10, 1e-8, 2e-8)]
)
def test_long_range_bands_just_above_their_bottoms_have_one_channel_each(depths):
    """Three chains with the bands -2 t1 cos k - 2 t2 cos 2k, in a basis that mixes them."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    t1, t2 = np.array([1, 1.3, 1.7]), np.array([0.1, 0.15, 0.2])
    chain = kwant.lattice.chain(norbs=3)
    lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
    lead[chain(0)] = basis * (2 * t1 + 2 * t2 - depths) @ basis.T
    lead[chain(1), chain(0)] = basis * -t1 @ basis.T
    lead[chain(2), chain(0)] = basis * -t2 @ basis.T
    assert bgf.Lead(lead).modes(0.0)[1].nmodes == 3
