"""The retarded roots and the gaps, against closed forms and the roots of the determinant."""

import warnings

import mpmath
import numpy as np
import pytest
import scipy.linalg

import kwant_bgf as bgf

from ..support.checks import SX, SY, SZ, assert_close
from ..support.finite import CHAIN, chern, diamond, random_blocks, small_overlap, square, ssh
from ..support.hard_leads import bloch, direct_sum, from_hoppings, rotated

half_space = bgf.SemiInfinite.from_blocks
ONE = np.eye(2)


def rashba_wire(field, mu=0.4, delta=0.3):
    """It is topological for ``field > hypot(mu, delta)``, which is 0.5."""
    onsite = (2 - mu) * np.kron(SZ, ONE) + field * np.kron(ONE, SX) + delta * np.kron(SX, ONE)
    return from_hoppings(onsite, np.kron(SZ, -ONE + 0.4j * SY))


@pytest.mark.parametrize("method", ["auto", "fla", "schur", "recursive"])
@pytest.mark.parametrize("unit", [1, 1.6e-19])
def test_the_ssh_chain_at_its_end_state(method, unit):
    blocks = unit * rotated(np.random.default_rng(0), ssh().astype(complex))
    for edge in half_space(blocks, method=method), half_space(unit * ssh(), method=method):
        assert_close(edge.gap(0), [-0.5 * unit, 0.5 * unit], rtol=1e-13)
        assert_close(edge.complex_bands(0), [-0.5, 0], rtol=1e-13)


def test_a_chain_has_the_root_that_runs_inwards_or_decays():
    edge = half_space(CHAIN)
    inside = np.exp(1j * np.array([0.3, np.pi / 2, 3.0]))
    assert_close(edge.complex_bands(-2 * inside.real), inside[:, None], rtol=1e-13)
    assert_close(edge.complex_bands([2.5, -2.5, 1.5j, -1.5j])[:, 0], [-0.5, 0.5, 0.5j, -0.5j])
    assert_close(edge.complex_bands([-2, 2])[:, 0], [1, -1], rtol=1e-6)
    expected = [[-np.inf, -2], [-2, -2], [0.3, 0.3], [2, 2], [2, np.inf]]
    assert_close(edge.gap([-3, -2, 0.3, 2, 2 + 1e-12]), expected, rtol=1e-14)


@pytest.mark.parametrize(("size", "reach"), [(1, 3), (3, 1), (2, 2), (9, 3)])
@pytest.mark.parametrize("overlap", [False, True])
def test_the_roots_are_those_of_the_determinant(size, reach, overlap):
    blocks, count = random_blocks(size, reach, 3), size * reach
    metric = small_overlap(size, reach, 4) if overlap else np.eye(2 * reach + 1)[reach]
    metric = metric if overlap else metric[:, None, None] * np.eye(size)
    for energy in 0.2, 0.2 + 0.1j, -0.7 - 1e-3j:
        roots = half_space(blocks, metric if overlap else None).complex_bands(energy)
        shifted = blocks - (energy + 1e-9j) * metric
        left, right = np.eye(2 * count, k=size, dtype=complex), np.eye(2 * count, dtype=complex)
        left[-size:], right[-size:, -size:] = -np.hstack(shifted[:-1]), shifted[-1]
        expected = scipy.linalg.eigvals(left, right)
        expected = expected[abs(expected) < 1]
        assert roots.shape == expected.shape == (count,)
        assert abs(roots[:, None] - expected).min(axis=0).max() < 1e-6
        assert (np.diff(abs(roots)) < 1e-10).all()
        for z in roots[abs(roots) > 0.05]:
            sizes = scipy.linalg.svdvals(bloch(blocks - energy * metric, -1j * np.log(z)))
            assert sizes[-1] < 1e-11 / abs(z) ** reach


def test_missing_roots_are_exactly_zero():
    """Five cells of a chain taken as one, and three chains whose hopping only shifts a level."""
    blocks = from_hoppings(-np.eye(5, k=1) - np.eye(5, k=-1), -np.eye(5, k=4))
    roots = half_space(rotated(np.random.default_rng(1), blocks)).complex_bands(-2.5)
    assert_close(roots, [0.5**5, 0, 0, 0, 0], rtol=1e-10)
    finite = rotated(np.random.default_rng(2), from_hoppings(np.zeros((4, 4)), np.eye(4, k=1)))
    assert not half_space(finite).complex_bands([0.3, 1j]).any()


def test_crossing_bands_and_a_flat_one():
    both = rotated(np.random.default_rng(0), direct_sum(*2 * [np.reshape(CHAIN, (3, 1, 1)) + 0j]))
    assert_close(half_space(both).complex_bands(0), [1j, 1j], rtol=1e-12)
    lieb = from_hoppings([[0, 1, 0.5], [1, 0, 0], [0.5, 0, 0]], [[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    root = (np.sqrt(2.25**2 - 4) - 2.25) / 2  # of 2 + z + 1 / z + 0.25 = 0
    assert_close(half_space(lieb).complex_bands(0), [root, 0, 0], rtol=1e-10)
    # Beside the flat band, rounding the input changes the root by 1e-16 / energy.
    assert_close(half_space(lieb).complex_bands(1e-9), [root, 0, 0], rtol=1e-6)
    assert_close(half_space(lieb).gap([0, 1e-9]), [[0, 0], [0, 0.5]], atol=1e-14)
    assert half_space(diamond()).gap(0).tolist() == [0, 0]


def test_a_rashba_wire_closes_its_gap_where_the_majorana_length_diverges():
    assert half_space(rashba_wire(0.5)).gap(0).tolist() == [0, 0]
    lengths = []
    for distance in 1e-2, 1e-4, 1e-6:
        for field in 0.5 - distance, 0.5 + distance:
            wire = half_space(rashba_wire(field))
            assert_close(wire.gap(0), [-distance, distance], rtol=1e-8)
        lengths.append(-1 / np.log(abs(wire.complex_bands(0)[0])))
        majorana = wire.bound_states(window=(-distance / 2, distance / 2))
        assert_close(majorana.decay_lengths, lengths[-1:], rtol=1e-6)
    # The Dirac point has the velocity 2 alpha delta / field.
    assert_close(np.array(lengths) * [1e-2, 1e-4, 1e-6], 0.48, rtol=0.1)


def test_shapes_over_k_and_energy():
    k, energies = np.array([[0.3], [2.0]]), np.array([-9.0, -0.1, 9.0])
    edge = half_space(square)
    assert edge.complex_bands(energies, k).shape == (2, 1, 3, 1)
    assert_close(edge.gap(energies, k)[:, :, 0, 1], -2 - 2 * np.cos(k))
    assert edge.gap([], k).shape == (2, 1, 0, 2) and edge.complex_bands(1, []).shape == (0, 1)
    assert_close(half_space(chern).gap(0, np.pi), [-1, 1])


def test_a_gap_that_a_grid_of_momenta_would_overrate():
    """Two bands that cross at a generic momentum, and repel a little."""
    blocks = from_hoppings(0.7 * SZ + 1e-7 * SX, -SZ)
    assert_close(half_space(blocks).gap(0), [-1e-7, 1e-7], rtol=1e-7)
    assert half_space(blocks).gap(2e-7).tolist() == [2e-7, 2e-7]


def test_bad_input():
    with pytest.raises(ValueError, match="must be real"):
        half_space(CHAIN).gap(1j)
    with pytest.raises(ValueError, match="Hermitian"):
        half_space([1, 0, 2]).gap(5)
    for method in half_space(square).gap, half_space(square).complex_bands:
        with pytest.raises(ValueError, match="k is needed"):
            method(0)
        with pytest.raises(ValueError, match="finite"):
            method(np.nan, 0)


@pytest.mark.parametrize("top", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_band_that_pokes_out_from_behind_a_flat_one(top, sign):
    """Its peak lies between the sampled momenta. The basis mixes the orbitals of two cells."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        hopping = np.diag([0, np.exp(1j * rng.uniform(-np.pi, np.pi)), 0.2])
        near = rotated(rng, from_hoppings(np.diag([0, top - 2, 5]), hopping))
        shifted = np.zeros((5, 3, 3), complex)  # Orbital 0 is counted to the next cell.
        for row, column in np.ndindex(3, 3):
            start = 1 + (column == 0) - (row == 0)
            shifted[start : start + 3, row, column] = near[:, row, column]
        edge = bgf.SemiInfinite.from_blocks(sign * rotated(rng, shifted))
        in_gap, in_band = edge.gap(sign * np.array([1, top / 2]))
        assert_close(np.sort(sign * in_gap), [top, 4.6], atol=1e-12)
        assert in_band[0] == in_band[1]


@pytest.mark.parametrize(("reach", "decay"), [(8, 0.01), (12, 0.03), (20, 0.1)])
def test_the_small_roots_of_a_long_range_are_right_or_nan(reach, decay):
    hoppings = np.exp(1j * np.arange(reach) ** 2) * decay ** np.arange(reach)
    blocks = np.r_[hoppings[::-1], 0.4, hoppings.conj()]
    with mpmath.workdps(60):
        polynomial = (blocks - 0.1j * (np.arange(len(blocks)) == reach))[::-1].tolist()
        expected = np.array(mpmath.polyroots(polynomial, 200, extraprec=200), complex)
    with warnings.catch_warnings(record=True, action="always") as caught:
        roots = half_space(blocks).complex_bands(0.1j)
    is_found = np.isfinite(roots)
    assert is_found[0] and is_found.all() != bool(caught) and (reach > 12 or is_found.all())
    assert abs(roots[is_found, None] - expected).min(axis=1).max() < 1e-10
