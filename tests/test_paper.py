"""The paper's equations as printed, against its closed forms, an integral and the fast solver."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval

import kwant_bgf as bgf
from kwant_bgf import paper

from .support.blocks import CHAIN, DIAMOND, chern, strip
from .support.checks import assert_close
from .support.hard_leads import generic

EDGES = {
    "Chern": bgf.SemiInfinite(bgf.models.chern_insulator(), (1, 0)),
    "Kitaev": bgf.SemiInfinite(bgf.models.kitaev_square(), (1, 0)),
    "Kitaev, four roots": bgf.SemiInfinite(bgf.models.kitaev_square(delta=0.6), (1, 0)),
    "checkerboard": bgf.SemiInfinite(bgf.models.checkerboard(doubled=True), (0, 1)),
}


@pytest.mark.parametrize("edge", EDGES.values(), ids=EDGES)
@pytest.mark.parametrize("k", [0.0, 0.9, -2.2])
def test_the_fast_solver_gives_what_the_paper_prints(edge, k):
    blocks = edge.blocks(k)
    for energy in (-1.3 - 0.05j, 0.4 - 0.02j, 2.04 + 0.1j):
        for side, half in (("right", edge), ("left", edge.reversed())):
            assert_close(half.green(energy, k), paper.boundary_green(blocks, energy, side))
        scale = abs(edge.bulk_green(energy, k)).max()
        for distance in (-4, -1, 0, 1, 3):
            fast = edge.bulk_green(energy, k, cells=(distance, 0))
            assert abs(fast - paper.bulk_green(blocks, energy, distance)).max() < 1e-10 * scale
    assert_close(edge.spectral_density(0.4 + 0.05j, k), paper.spectral_density(blocks, 0.4, 0.05))


def test_the_density_averaged_over_k():
    edge = EDGES["Chern"]
    printed = paper.ldos(edge.blocks, 0.3, 0.3, points=60)
    assert_close(printed, edge.ldos(0.3 + 0.3j, tolerance=1e-9), 1e-7)


def test_the_mean_over_k_of_a_square_lattice():
    """Each k has a chain whose g solves g = 1 / (E - onsite - g), with the smaller root."""
    energy, k = 0.3 - 0.5j, np.linspace(0, 2 * np.pi, 400, endpoint=False)
    half = (energy + 2 * np.cos(k)) / 2
    green = half * (1 - np.sqrt(1 - 1 / half**2))
    printed = paper.ldos(lambda k: [-1, -2 * np.cos(k), -1], 0.3, 0.5)
    assert_close(printed, green.imag.mean() / np.pi)


def test_the_recurrence_gives_the_determinant_and_the_adjugate():
    blocks, energy, z = generic(np.random.default_rng(2), 3, 1), 0.4 - 0.2j, 0.6 + 0.9j
    matrix = energy * np.eye(3) - paper.hamiltonian(blocks, z)
    determinant = np.linalg.det(matrix)
    adjugate = determinant * np.linalg.inv(matrix)

    C, M = paper.recurrence(blocks)
    assert_close(polyval(z, polyval(energy, C)) / z**3, determinant)
    assert_close(polyval(z, polyval(energy, M[::-1])) / z**3, adjugate)

    P, m, M, m_prime = paper.polynomials(blocks, energy)
    assert_close(polyval(z, P) / z**m, determinant)
    assert_close(polyval(z, M) / z**m_prime, adjugate)


def test_the_chern_determinant_and_its_roots():
    """Eq. (20), and the roots below Eq. (22)."""
    k, energy = 0.9, 0.7
    a, b = 1 - np.cos(k), energy**2 - 1 - 2 * (1 - np.cos(k))
    P, m, _, m_prime = paper.polynomials(chern(1, k), energy)
    assert_close(P, [a, b, a], 1e-14)
    assert m == m_prime == 1
    expected = (-b / a + np.array([-1, 1]) * np.sqrt((b / a) ** 2 - 4)) / 2
    assert_close(paper.roots(chern(1, k), energy), expected, 1e-13)


@pytest.mark.parametrize("distance", [-3, -1, 0, 2])
def test_residues_against_the_integral(distance):
    """Eq. (3), for a hopping of range two."""
    blocks, energy = generic(np.random.default_rng(1), 2, 2), 0.3 - 0.5j
    circle = np.exp(2j * np.pi * np.arange(600) / 600)
    terms = [
        z**distance * np.linalg.inv(energy * np.eye(2) - paper.hamiltonian(blocks, z))
        for z in circle
    ]
    assert_close(paper.bulk_green(blocks, energy, distance), np.mean(terms, axis=0))


def test_it_says_where_the_printed_method_fails():
    with pytest.warns(bgf.AccuracyWarning, match="lost digits"):
        paper.bulk_green(strip(14), 3.3 - 0.1j)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: paper.bulk_green(CHAIN, 0.5), "unit circle"),
        (lambda: paper.bulk_green(DIAMOND, 0), "flat band"),
        (lambda: paper.boundary_green([1, 1, 0, 1, 1], 1j), "Enlarge"),
        (lambda: paper.boundary_green(CHAIN, 1j, "top"), "side"),
        (lambda: paper.spectral_density(CHAIN, 0, -0.1), "eta"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("unit", [1, 40])
def test_the_grid_of_ldos_follows_from_eta(unit):
    def blocks(k):
        return unit * np.array([-1, -2 * np.cos(k), -1])

    expected = bgf.SemiInfinite.from_blocks(blocks).ldos(unit * (0.3 + 0.03j), tolerance=1e-8)
    assert_close(paper.ldos(blocks, 0.3 * unit, 0.03 * unit), expected, 1e-6)
    with pytest.raises(ValueError, match="needs a grid of"):
        paper.ldos(blocks, 0, 1e-9)
