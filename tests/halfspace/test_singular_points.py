"""Derived quantities at and near end states, band edges and flat bands."""

import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.checks import assert_close
from ..support.finite import CHAIN, chern, diamond, exact_green, finite_green, ssh
from ..support.hard_leads import unitary

half_space = bgf.SemiInfinite.from_blocks
NEAR = [1e-3, 1e-6, -1e-9, 1e-12, 1e-7j]


def rotated(blocks):
    """The same model in a basis in which no zero is exact."""
    basis = unitary(np.random.default_rng(0), blocks.shape[-1])
    return basis @ blocks @ basis.conj().T


def assert_one_pole(function, energies, where):
    with pytest.warns(bgf.SingularEnergyWarning) as caught:
        values = function(energies)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert np.isnan(values[where]).all()
    assert np.isfinite(np.delete(values, where, axis=0)).all()


@pytest.mark.parametrize("blocks", [ssh(), rotated(ssh())])
def test_the_bulk_and_slabs_do_not_feel_an_end_state(blocks):
    edge = half_space(blocks)
    for energy in [0.0, *NEAR]:
        for cells in [(0, 0), (3, 0), (0, 2)]:
            expected = exact_green(blocks, energy, cells, bulk=True)
            assert np.abs(edge.bulk_green(energy, cells=cells) - expected).max() < 1e-12
        slab = finite_green(blocks, energy, 6)
        assert_close(edge.green(energy, cells=(5, 1), thickness=6), slab[5, 1])


def test_a_potential_moves_the_end_state_away():
    edge = half_space(ssh(), potential=0.2)
    for energy in [0.0, *NEAR]:
        for cells in [(0, 0), (3, 3), (0, 2)]:
            expected = exact_green(ssh(), energy, cells, potential=0.2)
            assert_close(edge.green(energy, cells=cells), expected)
        v, _, w = ssh()
        assert_close(edge.selfenergy(energy), w @ exact_green(ssh(), energy, (0, 0), 0, 0.2) @ v)


@pytest.mark.parametrize("energy", NEAR)
def test_near_an_end_state_only_the_rounding_of_the_input_is_lost(energy):
    blocks, tolerance = rotated(ssh()), max(1e-10, 1e-14 / abs(energy))
    for cells in [(2, 2), (4, 1), (0, 3)]:
        expected = exact_green(blocks, energy, cells)
        assert_close(half_space(blocks).green(energy, cells=cells), expected, tolerance)


@pytest.mark.parametrize("cells", [(0, 0), (2, 2), (4, 1), (0, 30)])
def test_an_end_state_is_a_pole_at_any_depth(cells):
    edge = half_space(ssh())
    assert_one_pole(lambda energy: edge.green(energy, cells=cells), [0.1, 0.0, 1.0], 1)


def test_a_pole_made_by_the_potential():
    edge = half_space(CHAIN, potential=2.0)  # binds at 2 + 1/2
    assert_one_pole(edge.selfenergy, [2.5, 2.4], 0)
    assert_one_pole(lambda energy: edge.spectral_density(energy, cell=3), [2.5, 2.4], 0)
    assert edge.diagnose([2.5, 2.4]).pole.tolist() == [True, False]


def test_a_state_confined_to_one_cell_is_no_pole_of_the_others():
    edge = half_space(ssh(inside=0.0))
    assert_close(edge.green(0.0, cells=(3, 2)), np.array([[0, -1], [0, 0]]))
    assert np.abs(edge.green(0.0, cells=(7, 2))).max() < 1e-13
    assert_one_pole(edge.green, [0.0, 0.5], 0)


def test_cells_that_a_long_hopping_skips():
    """The even and the odd cells are two chains, and the potential binds a state to the odd one."""
    edge = half_space([-1, 0, 0, 0, -1], potential={1: 2.0})
    assert_close(edge.green(2.5), np.array([[0.5]]))
    assert np.abs(edge.green(0.3, cells=(4, 1))).max() < 1e-13
    assert_one_pole(lambda energy: edge.green(energy, cells=(1, 1)), [2.5, 1.0], 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_at_a_band_edge_the_half_space_is_finite_and_the_bulk_is_not(sign):
    edge = half_space(CHAIN)
    for i, j in [(1, 1), (9, 4), (3, 50)]:
        expected = sign * (-sign) ** (i + j) * (min(i, j) + 1.0)
        assert_close(edge.green(2.0 * sign, cells=(i, j)), np.array([[expected]]), 1e-6)
    slab = finite_green(CHAIN, 2.0 * sign, 40)
    assert_close(edge.green(2.0 * sign, cells=(30, 7), thickness=40), slab[30, 7])
    assert_one_pole(edge.bulk_green, [2.0 * sign, 1.0], 0)
    assert_one_pole(lambda energy: edge.bulk_green(energy, cells=(5, 0)), [0.0, 2.0 * sign], 1)


@pytest.mark.parametrize("distance", [1e-4, -1e-8, 1e-12])
def test_beside_a_band_edge(distance):
    edge, energy = half_space(CHAIN), 2 + distance
    expected = exact_green(CHAIN, energy, (3, 0), bulk=True)
    assert_close(edge.bulk_green(energy, cells=(3, 0)), expected, max(1e-10, 1e-14 / abs(distance)))
    expected = exact_green(CHAIN, energy, (5, 4))
    assert_close(edge.green(energy, cells=(5, 4)), expected, 1e-10 + 1e-14 / abs(distance) ** 0.5)


def test_a_quartic_band_edge():
    """E = (2 - 2 cos q)**2, whose inverse on the half line is a convolution of ramps."""
    edge = half_space([1, -4, 6, -4, 1])
    ramp = np.arange(4.0, 0, -1)
    assert_close(edge.green(0.0, cells=(3, 3)), np.array([[-ramp @ ramp]]), 5e-3)
    assert_one_pole(edge.bulk_green, [0.0, 1.0], 0)


def test_a_flat_band_is_a_pole_everywhere_but_not_of_the_selfenergy():
    edge = half_space(diamond())
    assert_one_pole(edge.bulk_green, [0.0, 1.0], 0)
    assert_one_pole(lambda energy: edge.green(energy, cells=(2, 2)), [0.0, 1.0], 0)
    assert_one_pole(lambda energy: edge.green(energy, thickness=5), [0.0, 1.1], 0)
    v, _, w = diamond()
    on_hub = half_space(diamond(), potential={0: [0.3, 0, 0]})
    shifted = np.linalg.inv(
        np.linalg.inv(exact_green(diamond(), 1e-7, (0, 0))) - np.diag([0.3, 0, 0])
    )
    assert_close(on_hub.selfenergy(0.0), w @ shifted @ v, 1e-5)
    for energy in (1e-3, 1e-5j):
        assert_close(edge.bulk_green(energy), exact_green(diamond(), energy, (0, 0), bulk=True))


@pytest.mark.parametrize("energy", [1e-4, 1e-5, 1e-6, 1e-8])
def test_beside_a_flat_band_that_a_potential_disturbs(energy):
    forward = np.array([[0, 0, -1], [0, 0, 1], [-1, 0, 0]])
    blocks = np.array([forward, 0 * forward, forward.T])
    actual = half_space(blocks, potential=-2).green(energy, cells=(2, 2))
    assert_close(actual, exact_green(blocks, energy, (2, 2), potential=-2), 1e-14 / energy)


@pytest.mark.parametrize("energy", [1e-4, -1e-8, 1e-10j, 1e-11])
def test_beside_a_flat_band_whose_states_span_two_cells(energy):
    """The sawtooth chain. It is no pole, and loses no more digits than its input's rounding."""
    forward = np.array([[1, np.sqrt(2)], [0, 0]])
    blocks = np.array([forward, [[2, np.sqrt(2)], [np.sqrt(2), 2]], forward.T])
    edge, tolerance = half_space(blocks), 1e-14 / abs(energy)
    for cells in (2, 2), (4, 1):
        expected = exact_green(blocks, energy, cells)
        assert_close(edge.green(energy, cells=cells), expected, tolerance)
        expected = exact_green(blocks, energy, cells, bulk=True)
        assert_close(edge.bulk_green(energy, cells=cells), expected, tolerance)
    slab = finite_green(blocks, energy, 6)
    assert_close(edge.green(energy, cells=(2, 2), thickness=6), slab[2, 2], tolerance)


@pytest.mark.parametrize("cells", [(0, 0), (2, 2), (4, 1)])
def test_a_point_that_rounding_leaves_no_three_digits_is_nan(cells):
    blocks = rotated(ssh())
    with pytest.warns(bgf.AccuracyWarning, match="0.001 .relative. at E = 1e-13, and is NaN"):
        found = half_space(blocks).green([1e-13, 0.1], cells=cells)
    assert np.isnan(found[0]).all()
    assert_close(found[1], exact_green(blocks, 0.1, cells))


def test_a_slab_has_poles_at_its_own_levels_only():
    edge = half_space(CHAIN)
    assert_one_pole(lambda energy: edge.green(energy, thickness=5), [0.3, 0.0, 1.0], [1, 2])
    slab = finite_green(CHAIN, 0.0, 16)  # zero is a level of every odd part of it
    assert_close(edge.green(0.0, cells=(15, 0), thickness=16), slab[15, 0])
    assert abs(edge.green(0.0, thickness=16)) < 1e-13


def test_a_level_of_a_slab_leaves_the_elements_at_its_nodes_alone():
    edge = half_space([0.3j, 0, -0.3j])
    for energy in (0.0, 1e-12, 1e-9j):
        assert_close(edge.green(energy, cells=(1, 2), thickness=7), np.array([[2.5j / 3]]))


def test_a_distance_that_rounding_makes_meaningless_gives_a_warning():
    with pytest.warns(bgf.AccuracyWarning):
        half_space(CHAIN).green(0.3, cells=(10**17, 0))


def test_no_hopping_at_all():
    edge = half_space([0.0, 1.0, 0.0])
    assert_close(edge.bulk_green(3.0), np.array([[0.5]]))
    assert_close(edge.green(3.0, cells=(4, 4)), np.array([[0.5]]))
    assert edge.green(3.0, cells=(4, 1)) == 0
    assert_one_pole(lambda energy: edge.green(energy, cells=(4, 4)), [1.0, 0.0], 0)


@pytest.mark.parametrize("side", [1, -1])
def test_points_beside_an_edge_state(side):
    blocks = np.array(chern(0.4))
    energies = np.sin(0.4) * np.array([-1, 1]) + 1e-4j * side
    edge = half_space(blocks)
    expected = [exact_green(blocks, energy, (0, 0), bulk=True) for energy in energies]
    assert_close(edge.bulk_green(energies), expected)
    assert_close(edge.green(energies[1], cells=(3, 2)), exact_green(blocks, energies[1], (3, 2)))


def test_band_edges_of_the_bulk_are_named():
    with pytest.warns(bgf.SingularEnergyWarning):
        green = half_space(chern).bulk_green([-1, 0.5, 1], [2.0, 2.5, 3.0])
    assert np.isnan(green).all(axis=(2, 3)).tolist() == [[True, False, True]] * 3
