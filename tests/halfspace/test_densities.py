"""Spectral densities and their averages over k."""

import kwant
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special

import kwant_bgf as bgf

from ..support.checks import SX, SY, SZ, assert_close
from ..support.finite import CHAIN, chern, cubic, finite_green, random_blocks, small_overlap, square

half_space = bgf.SemiInfinite.from_blocks


def semicircle(energy):
    return np.sqrt(np.maximum(4 - energy**2, 0)) / (2 * np.pi)


def square_bulk(energy):
    return scipy.special.ellipk(1 - energy**2 / 16) / (2 * np.pi**2)


@pytest.mark.parametrize(
    ("options", "cell"),
    [({}, 0), ({"cell": 1}, 1), ({"cell": 5}, 5), ({"bulk": True}, 60)]
    + [({"cell": 119, "thickness": 120}, 119)],
)
@pytest.mark.parametrize("overlap", [None, small_overlap(2, 2, seed=3)])
def test_totals_orbitals_and_operators(options, cell, overlap):
    blocks, energy = random_blocks(2, 2, seed=2), 0.3 + 0.8j
    edge, green = (
        half_space(blocks, overlap),
        finite_green(blocks, energy, 120, overlap)[cell, cell],
    )
    spectral, spin = 1j * (green - green.conj().T) / (2 * np.pi), SY + 0.5 * SZ

    def density(**more):
        return edge.spectral_density(energy, **options, **more)

    assert_close(density(), np.trace(spectral).real)
    assert_close(density(per_orbital=True), np.diag(spectral).real)
    assert_close(density(operator=spin), np.trace(spin @ spectral).real)
    assert_close(density(operator=spin, per_orbital=True), np.diag(spin @ spectral).real)
    assert_close(density(operator=[1, 0]), spectral[0, 0].real)


def test_a_chain_on_the_real_axis():
    edge, energy = half_space(CHAIN), np.array([-3, -1.2, 0, 0.5, 1.9])
    assert_close(edge.spectral_density(energy), semicircle(energy))
    assert_close(edge.ldos(energy), semicircle(energy))
    assert_close(edge.ldos(energy[1:], bulk=True), 1 / (np.pi * np.sqrt(4 - energy[1:] ** 2)))


@pytest.mark.parametrize(
    "options", [{}, {"bulk": True}, {"cell": 2, "per_orbital": True}, {"operator": SY}]
)
def test_ldos_is_the_average_over_k(options):
    edge, energy = half_space(chern), np.array([[0.3, -1.5], [2.9, 7.0]]) + [0.05j, -0.1j]
    k = 2 * np.pi * np.arange(700) / 700
    expected = edge.spectral_density(energy, k, **options).mean(axis=0)
    assert_close(edge.ldos(energy, **options), expected, 1e-6)
    assert_close(edge.ldos(energy, tolerance=1e-10, **options), expected, 1e-10)


def test_ldos_of_the_square_lattice_at_real_energies():
    edge, energy = half_space(square), np.array([-3.99, -1.0, 0.02, 2.5])
    assert_close(edge.ldos(energy, bulk=True), square_bulk(energy), 1e-6)

    def surface(e):
        last = np.arccos(abs(e) / 2 - 1)
        return (
            scipy.integrate.quad(lambda k: semicircle(2 * np.cos(k) - abs(e)), 0, last)[0] / np.pi
        )

    assert_close(edge.ldos(energy), np.array([surface(e) for e in energy]), 1e-6)
    assert abs(edge.ldos(4.5)) < 1e-9


def test_ldos_in_a_gap_holds_the_edge_states_delta_peak():
    energy = np.array([0.0, 0.3, -0.8])
    velocity = np.sqrt(1 - energy**2)
    weight = 1 - (1 - velocity) ** 2
    assert_close(half_space(chern).ldos(energy), weight / (2 * np.pi * velocity), 1e-6)
    assert np.abs(half_space(chern).ldos(energy, bulk=True)).max() < 1e-8


def test_ldos_of_a_slab_at_a_real_energy_counts_its_subbands():
    levels = -2 * np.cos(np.pi * np.arange(1, 4) / 4)
    expected = [0.25, 0.5, 0.25] @ (1 / (np.pi * np.sqrt(4 - (0.3 - levels) ** 2)))
    assert_close(half_space(square).ldos(0.3, thickness=3), expected, 1e-6)


def test_ldos_resolves_a_gap_far_narrower_than_its_first_broadening():
    def paired(k):
        return [-SZ, -2 * np.cos(k) * SZ + 2e-5 * SY, -SZ]

    assert abs(half_space(paired).ldos(0.0, tolerance=1e-5)) < 1e-5


@pytest.mark.parametrize("depth", [1e-2, 1e-4])
def test_ldos_near_the_bottom_of_a_band_in_3d(depth):
    """The pocket lies at a generic momentum. Each subband adds a semicircle from its own bottom."""

    def line(k):
        rest = depth - 4 * np.sin(k / 2) ** 2
        last = 2 * np.arcsin(np.sqrt(rest) / 2)
        across = scipy.integrate.quad(
            lambda q: semicircle(rest - 4 * np.sin(q / 2) ** 2 - 2), 0, last, epsabs=0, epsrel=1e-7
        )
        return across[0]

    expected = scipy.integrate.quad(line, 0, 2 * np.arcsin(depth**0.5 / 2), epsabs=0, epsrel=1e-6)
    lattice = kwant.lattice.cubic(norbs=1)
    model = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
    model[lattice(0, 0, 0)] = 6
    for step, phase in zip(np.eye(3, dtype=int), (0, 0.4, 1.1), strict=True):
        model[lattice(*step), lattice(0, 0, 0)] = -np.exp(1j * phase)
    found = bgf.SemiInfinite(model, (1, 0, 0)).ldos([depth, 0, -depth])
    assert_close(found, [expected[0] / np.pi**2, 0, 0], 1e-3)


def test_ldos_sees_helical_edge_states_where_they_cross():
    """There the real parts of their Green's functions cancel."""

    def helical(k):
        return [scipy.linalg.block_diag(*x) for x in zip(chern(k), np.conj(chern(-k)), strict=True)]

    assert_close(half_space(helical).ldos([0, 1e-9j]), 1 / np.pi, 1e-6)


def test_ldos_sees_a_gap_at_the_loosest_tolerance():
    def paired(k):
        return [-SZ, (1 - 2 * np.cos(k)) * SZ + 1e-5 * SY, -SZ]

    assert abs(half_space(paired).ldos(0.0, tolerance=1e-2)) < 1e-7


@pytest.mark.parametrize("period", [3**0.5, 0.5, 2 * np.pi, 1.001])
def test_calls_that_span_the_zone_need_the_period_of_k(period):
    edge = half_space(lambda k: chern(period * k))
    for call in edge.chiral_modes, edge.z2_index, edge.ldos:
        with pytest.raises(ValueError, match=r"k \+ 2 pi"):
            call(0)
    with pytest.raises(ValueError, match=r"k \+ 2 pi"):
        bgf.paper.ldos(edge.blocks, 0, 0.1)
    assert_close(edge.green(0.5j, 1 / period), half_space(chern).green(0.5j, 1))


def test_a_gauge_need_not_have_that_period():
    def gauged(k):
        orbitals, cells = np.exp([0, 0.5j * k]), np.exp(0.37j * k * np.arange(-1, 2))
        return cells[:, None, None] * np.outer(orbitals, orbitals.conj()) * chern(k)

    def tabulated(k):
        if abs(k) > np.pi:
            raise ValueError("k is outside the table.")
        return chern(k)

    for blocks in gauged, tabulated:
        assert_close(half_space(blocks).ldos(0.0), 1 / (2 * np.pi), 1e-6)
        assert half_space(blocks).chiral_modes(0) == half_space(chern).chiral_modes(0)


def test_ldos_of_a_flat_edge_band_is_a_pole():
    def zigzag(k):
        inside = 1 + np.exp(1j * k)
        return [[[0, 1], [0, 0]], [[0, inside], [inside.conjugate(), 0]], [[0, 0], [1, 0]]]

    with pytest.warns(bgf.SingularEnergyWarning, match="E = 0:"):
        values = half_space(zigzag).ldos([0.0, 0.5], tolerance=1e-3)
    assert np.isnan(values).tolist() == [True, False]


def test_ldos_is_nan_at_a_van_hove_singularity():
    with pytest.warns(bgf.AccuracyWarning, match="tolerance 0.001 at E = 0;"):
        values = half_space(square).ldos([0.0, 1.0], bulk=True, tolerance=1e-3)
    assert_close(values, [np.nan, square_bulk(1.0)], 1e-3)


def test_ldos_of_a_3d_surface():
    lattice = kwant.lattice.cubic(norbs=1)
    model = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
    model[lattice(0, 0, 0)] = 0
    model[lattice.neighbors()] = -1
    surface, energy = bgf.SemiInfinite(model, (0, 0, 1)), np.array([0.5, -3.0]) + 0.3j

    line = 2 * np.pi * np.arange(96) / 96
    k = np.stack(np.meshgrid(line, line), axis=-1)
    expected = surface.spectral_density(energy, k).mean(axis=(0, 1))
    assert_close(surface.ldos(energy, tolerance=1e-6), expected, 1e-6)
    assert_close(half_space(cubic).green(energy, k[:2, :3]), surface.green(energy, k[:2, :3]))

    def folded(e):
        return square_bulk(e) * semicircle(3.0 - e)

    assert_close(surface.ldos(3.0), scipy.integrate.quad(folded, 1, 4)[0], 1e-3)


def test_ldos_at_the_weyl_nodes_is_the_weight_of_the_fermi_arc():
    """The arc at k[0] = 0 has velocity 1 and weight 1 - (1 - cos q)**2, for |q| < pi / 2."""
    lattice = kwant.lattice.cubic(norbs=2)
    model = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
    model[lattice(0, 0, 0)] = 2 * SZ
    for step, sigma in zip(np.eye(3, dtype=int), (SX, SY, 0), strict=True):
        model[lattice(*step), lattice(0, 0, 0)] = (1j * sigma - SZ) / 2
    expected = (4 - np.pi / 2) / (2 * np.pi) ** 2
    assert_close(bgf.SemiInfinite(model, (1, 0, 0)).ldos(0.0), expected, 1e-3)


def test_ldos_in_other_units_and_with_an_overlap():
    unit, energy = 1.6e-19, np.array([0.4, 1.0 + 0.1j])
    scaled = half_space(lambda k: unit * np.array(square(k)), overlap=[4.0])
    assert_close(unit * scaled.ldos(unit * energy / 4), half_space(square).ldos(energy), 1e-6)


@pytest.mark.parametrize("axis", [0, 1])
def test_ldos_does_not_average_along_a_direction_without_hopping(axis):
    idle = []

    def sheet(k):
        idle.append(k[1 - axis])
        return square(k[axis])

    energies = np.array([-1.0, 0.5]) + 0.1j
    values = half_space(sheet).ldos(energies, tolerance=1e-6)
    assert_close(values, half_space(square).ldos(energies))
    assert np.count_nonzero(idle) < 200 < idle.count(0)
    for dimension in 2, 3:
        wire = half_space(lambda k: [-1, 0, -1], dimension=dimension)
        assert_close(wire.ldos([1.0, 3.0]), np.array([np.sqrt(3) / 2 / np.pi, 0]))


@pytest.mark.parametrize("wall", [1e5, 1e12])
def test_ldos_beside_a_hard_wall(wall):
    """An orbital at that height only shifts the band of a square lattice, by -1 / wall."""

    def blocks(k):
        onsite = np.array([[-2 * np.cos(k), -1], [-1, wall]])
        return np.array([-np.diag([1, 0]), onsite, -np.diag([1, 0])])

    def bare(k):
        return [-1, -2 * np.cos(k) - 1 / wall, -1]

    energies = [-3.99, 1, 1 + 0.01j]
    found, expected = (bgf.SemiInfinite.from_blocks(x).ldos(energies) for x in (blocks, bare))
    assert abs(found / expected - 1).max() < 2e-6
