"""The points at which lead solvers fail, through the public interface."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import kwant_bgf as bgf
from kwant_bgf._lead.solver import LeadSolver

from .. import fuzz
from ..support import reference
from ..support.blocks import (
    CHAIN,
    DIAMOND,
    X,
    chain_selfenergy,
    chern,
    distance,
    kitaev,
    path,
    ssh,
    zigzag,
)
from ..support.checks import assert_close
from ..support.hard_leads import (
    bloch,
    direct_sum,
    from_hoppings,
    generic,
    kramers,
    rotated,
    unitary,
)


@pytest.fixture(params=["auto", "schur"])
def half_space(request):
    def make(blocks, overlap=None):
        return bgf.SemiInfinite.from_blocks(blocks, overlap, method=request.param)

    return make


@pytest.mark.parametrize(
    "energy, expected",
    [
        (2, 1),
        (-2, -1),
        (1e-12j, -1j),
        (1e-300j, -1j),
        (0.5 - 1e-12j, 0.25 + 1j * np.sqrt(15) / 4),
        (0.5 - 1e-300j, 0.25 + 1j * np.sqrt(15) / 4),
        (1e9, 1e-9),
        (1e200, 1e-200),
        (1e308, 1e-308),
    ],
)
def test_chain(half_space, energy, expected):
    assert_close(half_space(CHAIN).selfenergy(energy), [[expected]], rtol=1e-11)


def test_kitaev_with_a_vanishing_leading_coefficient(half_space):
    blocks = kitaev(1, 1 - 1e-9, 0.3)
    expected = reference.boundary(blocks, -0.9178)[0]
    assert distance(half_space(blocks).selfenergy(-0.9178), expected) < 1e-10


def test_diamond_chain_on_its_flat_band(half_space):
    edge = half_space(DIAMOND)
    expected = -1j / np.sqrt(2) * np.outer([0, 1, 1], [0, 1, 1])
    assert_close(edge.selfenergy(0), expected, atol=1e-13)
    with pytest.warns(bgf.SingularEnergyWarning, match="E = 0.*flat band") as caught:
        green = edge.green([0, 0.5])
    assert len(caught) == 1 and np.isnan(green[0]).all() and np.isfinite(green[1]).all()


def test_ssh_end_state(half_space):
    edge = half_space(ssh(0.5, 1))
    with pytest.warns(bgf.SingularEnergyWarning, match="pole at E = 0:"):
        sigma = edge.selfenergy([1e-6, 0, -1e-6j])
    assert np.isnan(sigma[1]).all()
    assert_close(sigma[[0, 2], 1, 1], 0.75 / np.array([1e-6, -1e-6j]), rtol=1e-9)
    assert not sigma[0].imag.any()  # kwant would count any noise as an open channel.


def test_a_state_on_the_other_half_is_no_pole(half_space):
    assert abs(half_space(ssh(1, 0.5)).selfenergy(0)).max() < 1e-15
    blocks = from_hoppings([[0.25, 0.5], [0.5, -0.25]], [[0, 1], [0, 0]])
    assert (
        distance(half_space(blocks).selfenergy(-0.25), reference.boundary(blocks, -0.25)[0]) < 1e-12
    )


def test_a_weak_hopping_two_cells_away_is_kept(half_space):
    blocks = from_hoppings([[0]], [[-1]], [[2e-5]])
    assert_close(half_space(blocks).selfenergy(0.3), reference.boundary(blocks, 0.3)[0], rtol=1e-9)


def test_no_hopping(half_space):
    edge = half_space(from_hoppings(X, 0 * X))
    assert not edge.selfenergy([0.5, 1]).any()
    assert_close(edge.green(0.5), np.linalg.inv(0.5 * np.eye(2) - X))
    with pytest.warns(bgf.SingularEnergyWarning):
        assert np.isnan(edge.green(1)).all()


def test_overlap_stretches_the_band(half_space):
    edge = half_space(CHAIN, [0.2, 1, 0.2])
    energies = np.array([-1.4287, -1.4285, 0.4, 3.3332, 3.3334, 1 + 1j, 1 - 1j])
    sigma = edge.selfenergy(energies)[:, 0, 0]
    assert list(sigma[:5].imag < 0) == [False, True, True, True, False]
    hopping = 1 + 0.2 * energies
    assert_close(sigma, hopping * chain_selfenergy(energies / hopping), rtol=1e-11)


@pytest.mark.parametrize("energy", [0.2j, -0.2j, 0.3, 2.5])
@pytest.mark.parametrize("forward, back", [(1, 0.5), (0.5, 1), (2.0**-30, 2.0**29)])
def test_non_hermitian_is_the_limit_of_a_long_chain(half_space, forward, back, energy):
    sigma = half_space([forward, 0, back]).selfenergy(energy)[0, 0]
    assert_close(sigma, chain_selfenergy(energy, np.sqrt(0.5)), rtol=1e-10)
    if np.imag(energy):
        chain = 0
        for _ in range(400):
            chain = forward * back / (energy - chain)
        assert_close(sigma, chain, rtol=1e-10)


def test_non_hermitian_blocks_choose_their_roots_apart(half_space):
    """The two smallest roots both belong to one of these chains."""
    one, u = np.array([4, 0, 0.25])[:, None, None], unitary(np.random.default_rng(0), 2)
    sigma = half_space(u @ direct_sum(one, one[::-1]) @ u.conj().T).selfenergy(0.3 + 0.2j)
    assert_close(sigma, chain_selfenergy(0.3 + 0.2j) * np.eye(2), atol=1e-12)


CUBIC = np.array([1j, -2j, 0, 2j, -1j])[:, None, None] / 4
LONG_FLAT = (
    np.array(  # |u><u| with u = (1 + z^2 / 2, z), so that the flat band's states span three cells.
        [
            [[0.5, 0], [0, 0]],
            [[0, 1], [0.5, 0]],
            [[1.25, 0], [0, 1]],
            [[0, 0.5], [1, 0]],
            [[0.5, 0], [0, 0]],
        ]
    )
)
LIEB = from_hoppings([[0, 1, 0], [1, 0, 0], [0, 0, 0]], [[0, 1, 1], [0, 0, 0], [0, 0, 0]])
EXACT = {
    "gap closing": (ssh(1, 1), 0),
    "opposite movers": (from_hoppings(0 * X, X), 0),
    "folded crossing": (from_hoppings([[0]], [[-1]], [[-0.25]]), 0.5),
    "beside a folded crossing": (from_hoppings([[0]], [[-1]], [[-0.25]]), 0.5 + 1e-11),
    "folded for two, three and four cells": (from_hoppings([[0]], [[-1]], [[-1]]), 2 + 3e-11),
    "only second neighbours": (from_hoppings([[0]], [[0]], [[-1]]), 0),
    "two velocities crossing": (from_hoppings(np.zeros((2, 2)), [[2j, 1j], [1j, -1j]]), 0),
    "sawtooth": (from_hoppings([[0, 2], [2, 2]], [[1, 2], [0, 0]]), -2),
    "flat band over three cells": (LONG_FLAT, 0),
    "flat band in a gap": (LIEB, 0),
    "flat band on a crossing": (
        from_hoppings([[0, 1, 2], [1, 0, 0], [2, 0, 0]], np.outer([1, 0, 0], [0, 1, 2])),
        0,
    ),
    "all bands flat": (from_hoppings(0 * X, np.array([[1, 1], [-1, -1]]) / 2), 1),
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_degeneracies(half_space, name):
    blocks, energy = EXACT[name]
    expected = reference.boundary(blocks, energy)[0]
    assert np.linalg.norm(half_space(blocks).selfenergy(energy) - expected) < 1e-11
    modes = LeadSolver(blocks).modes(energy)
    retarded = np.s_[:, modes.count :]
    sigma = (
        modes.coupling
        @ modes.after[retarded]
        @ np.linalg.solve(modes.before[retarded], modes.coupling.conj().T)
    )
    assert np.linalg.norm(sigma - expected) < 1e-11 and fuzz.unitary(modes) and not modes.status


@pytest.mark.parametrize(
    "blocks, energy, allowed",
    [
        (from_hoppings([[0]], [[-1]], [[0.25]]), -1.5, 2e-3),  # A quartic edge: eps^(1/4).
        (CUBIC, 0, 1e-4),
        (from_hoppings(path(3), -np.eye(3)), 2, 1e-7),
        (rotated(np.random.default_rng(1), direct_sum(CHAIN, CHAIN, 2 * CHAIN)), 2, 1e-7),
    ],
)
def test_flat_band_edges(half_space, blocks, energy, allowed):
    expected = reference.boundary(blocks, energy)[0]
    assert distance(half_space(blocks).selfenergy(energy), expected) < allowed
    error = half_space(blocks).diagnose(energy).error
    assert distance(half_space(blocks).selfenergy(energy), expected) < error
    modes = LeadSolver(blocks).modes(energy)
    assert fuzz.unitary(modes) and not modes.status


@pytest.mark.parametrize("seed", range(8))
def test_both_kramers_partners_propagate_beside_their_band_edge(seed):
    blocks = kramers(np.random.default_rng(seed))

    def lowest(k):
        return np.linalg.eigvalsh(bloch(blocks, k))[0]

    k = min(np.linspace(-np.pi, np.pi, 100), key=lowest)
    bottom = minimize_scalar(lowest, bounds=(k - 0.1, k + 0.1), options={"xatol": 1e-10}).fun
    for distance_to_edge in (1e-12, 1e-11):
        modes = LeadSolver(blocks).modes(bottom + distance_to_edge)
        assert modes.count in (2, 4) and fuzz.unitary(modes) and not modes.status


def test_a_tiny_gap_is_not_taken_for_a_crossing(half_space):
    blocks = np.exp(0.3j * np.arange(-1, 2))[:, None, None] * ssh(1 + 1e-9, 1)
    assert abs(half_space(blocks).selfenergy(-1e-15)).max() < 1e-4


@pytest.mark.parametrize("energy", [0, 1])
def test_zigzag_ribbon_poles(half_space, energy):
    with pytest.warns(bgf.SingularEnergyWarning):
        half_space(zigzag(12)).selfenergy(energy)
    assert fuzz.unitary(LeadSolver(zigzag(12)).modes(energy))


@pytest.mark.parametrize(
    "unit, offset", [(1.6e-19, 0), (2.4e14, 0), (1e-150, 0), (1e150, 0), (1, 2**20)]
)
def test_units_and_offsets(half_space, unit, offset):
    blocks = np.round(generic(np.random.default_rng(5), 3) * 64) / 64
    energies = np.array([-0.5, 0.75, 1 + 0.5j])
    expected = [reference.boundary(blocks, energy)[0] for energy in energies]
    blocks[1] += offset * np.eye(3)
    sigma = half_space(blocks * unit).selfenergy((energies + offset) * unit)
    assert distance(sigma / unit, expected) < 1e-12


def test_fla_alone_says_where_it_gives_up():
    edge, energies = bgf.SemiInfinite.from_blocks(ssh(1, 1), method="fla"), [-1, 0, 2]
    with pytest.warns(bgf.AccuracyWarning, match="at E = 0[.]") as caught:
        sigma = edge.selfenergy(energies)
    assert len(caught) == 1
    assert_close(sigma[::2, 1, 1], chain_selfenergy([-1, 2]))
    assert list(edge.diagnose(energies).method) == ["fla"] * 3
    served = bgf.SemiInfinite.from_blocks(ssh(1, 1)).diagnose(energies).method
    assert list(served[:2]) == ["fla", "schur"]  # The last is a band edge, which either may serve.


def test_a_grid_on_band_edges(half_space):
    """The Chern insulator has a band edge at E = -1 for every k."""
    momenta = [-3, -2.5, -1, 0.7, 2]
    edge = half_space(lambda k: chern(1, k))
    for k, green in zip(momenta, edge.green(-1.0, momenta), strict=True):
        assert distance(green, reference.boundary(chern(1, k), -1)[1]) < 2e-7


@pytest.mark.parametrize("width", [1e-6, 1e-8, 1e-10])
def test_the_retarded_side_of_a_very_narrow_band(half_space, width):
    hopping = np.array([[width, 1], [0, width]])
    for seed in range(10):
        blocks = rotated(np.random.default_rng(seed), from_hoppings(0 * X, hopping))
        assert (
            distance(half_space(blocks).selfenergy(1), reference.fast_boundary(blocks, 1)[0])
            < 1e-12
        )


def test_a_pole_is_nan_in_both_parts(half_space):
    with pytest.warns(bgf.SingularEnergyWarning):
        assert np.isnan(half_space([0, 1, 0]).green([1, 0])[0].imag).all()


def test_recursion_is_a_finite_chain_and_says_so():
    edge = bgf.SemiInfinite.from_blocks(CHAIN, method="recursive", steps=7)
    with pytest.warns(bgf.AccuracyWarning):
        green = edge.green(0.3 + 0.01j)
    assert_close(green[0, 0], np.linalg.inv((0.3 + 0.01j) * np.eye(7) + path(7))[0, 0])
    converged = bgf.SemiInfinite.from_blocks(CHAIN, method="recursive").selfenergy(3)
    assert_close(converged, [[chain_selfenergy(3)]])
