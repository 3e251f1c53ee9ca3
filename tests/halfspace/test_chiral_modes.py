"""The net number of chiral edge modes, against the Chern number of the bulk."""

import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.checks import PAULI


def chern_number(edge, filled, points=30):
    """The Berry flux of A = i <u|grad u> over 2 pi, with x into the crystal and y along k."""
    grid = 2 * np.pi * np.arange(points) / points
    blocks = edge.blocks(grid)
    powers = np.arange(blocks.shape[1]) - blocks.shape[1] // 2
    bloch = np.einsum("xd,ydij->xyij", np.exp(1j * np.outer(grid, powers)), blocks)
    u = np.linalg.eigh(bloch)[1][..., :filled]
    x, y = (np.linalg.det(u.conj().swapaxes(2, 3) @ np.roll(u, -1, axis)) for axis in (0, 1))
    loops = x * np.roll(y, -1, 0) * np.roll(x, -1, 1).conj() * y.conj()
    return round(-np.angle(loops).sum() / (2 * np.pi))


def chern_edge(mass, normal=(1, 0)):
    return bgf.SemiInfinite(bgf.models.chern_insulator(mass=mass), normal)


@pytest.mark.parametrize(("mass", "count"), [(-3, 0), (-1, 1), (1, -1), (3, 0)])
def test_count_is_the_chern_number(mass, count):
    edge = chern_edge(mass)
    assert edge.chiral_modes(0) == chern_number(edge, 1) == count
    assert edge.reversed().chiral_modes(0.999) == -count


def test_oblique_cut_and_flat_band():
    edge = chern_edge(1, (2, 1))
    assert edge.chiral_modes(-0.4) == chern_number(edge, 1) != 0
    edge = bgf.SemiInfinite(bgf.models.checkerboard(), (0, 1))
    assert edge.chiral_modes(1.99) == chern_number(edge, 1) != 0


def test_either_side_of_a_transition():
    assert chern_edge(2 - 1e-6).chiral_modes(0) == -1
    assert chern_edge(2 + 1e-6).chiral_modes(0) == 0


def test_several_modes_with_an_overlap_in_joules():
    edge = chern_edge(1)
    faster = bgf.SemiInfinite.from_blocks(
        lambda k: 1.6e-19 * edge.blocks(3 * k), np.kron([[[0.2]], [[1]], [[0.2]]], np.eye(2))
    )
    assert faster.chiral_modes(1e-20) == -3


@pytest.mark.parametrize("turns", [12, 24])
def test_blocks_that_oscillate_quickly(turns):
    edge = chern_edge(1)
    assert bgf.SemiInfinite.from_blocks(lambda k: edge.blocks(turns * k)).chiral_modes(0) == -turns


def test_flat_edge_band_is_not_chiral():
    hopping = np.array([[0, 1], [0, 0]])
    edge = bgf.SemiInfinite.from_blocks(
        lambda k: [hopping, (0.3 + 0.1 * np.cos(k)) * (hopping + hopping.T), hopping.T]
    )
    assert edge.chiral_modes(0) == 0
    assert edge.chiral_modes(7) == 0


@pytest.mark.parametrize(("mass", "energy"), [(1, 1.5), (2, 0), (1.5, 0.5 + 1e-7), (1, 3 - 1e-6)])
def test_energy_must_be_in_a_gap(mass, energy):
    with pytest.raises(ValueError, match="not in a gap"):
        chern_edge(mass).chiral_modes(energy)


@pytest.mark.parametrize("energy", [0.1j, np.nan, [0, 1], "0"])
def test_bad_energy(energy):
    with pytest.raises((TypeError, ValueError), match="energy"):
        chern_edge(1).chiral_modes(energy)


@pytest.mark.parametrize("seed", range(2))
def test_random_models_of_range_two(seed):
    """``H = d . sigma`` with a random `d` has a gap at 0, and any Chern number."""
    d = np.random.default_rng(seed).normal(size=(3, 5, 6)).view(complex)
    terms = np.tensordot(d + d[::-1, ::-1].conj(), PAULI, 1)
    edge = bgf.SemiInfinite.from_blocks(
        lambda k: np.tensordot(np.exp(1j * k * np.arange(-1, 2)), terms, 1)
    )
    assert edge.chiral_modes(0) == chern_number(edge, 1, points=150)


@pytest.mark.parametrize(("p", "q", "count"), [(2, 11, 5), (3, 10, 3), (1, 9, 1)])
def test_the_lowest_of_hofstadters_gaps(p, q, count):
    """Its Chern number t solves p t = 1 modulo q, with |t| <= q / 2. The first gap is 2.5e-4."""

    def blocks(k):
        cell = -np.eye(q, k=1) - np.eye(q, k=-1)
        cell -= np.diag(2 * np.cos(k + 2 * np.pi * p * np.arange(q) / q))
        return [-np.eye(q, k=q - 1), cell, -np.eye(q, k=1 - q)]

    corners = [
        sum(x * z**i for i, x in enumerate(blocks(k), -1)) for k in (0, np.pi / q) for z in (1, -1)
    ]
    levels = np.linalg.eigvalsh(corners)
    energy = (levels[:, 0].max() + levels[:, 1].min()) / 2
    assert abs(bgf.SemiInfinite.from_blocks(blocks).chiral_modes(energy)) == count


@pytest.mark.parametrize("seed", range(6))
def test_a_tiny_inverted_pocket_at_any_momentum_counts_and_a_closed_gap_is_refused(seed):
    random = np.random.default_rng(seed)
    (k0, q0), speed = random.uniform(-3, 3, 2), 10 ** -random.uniform(0, 2)
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

    def edge(mass):
        def blocks(k):
            onward = (0.5j * speed * y - z / 2) * np.exp(1j * q0)
            cell = (mass - np.cos(k - k0)) * z + speed * np.sin(k - k0) * x
            return [onward, cell, onward.conj().T]

        return bgf.SemiInfinite.from_blocks(blocks)

    distance = 10 ** -random.uniform(4, 8)
    assert edge(2 - distance).chiral_modes(0) == chern_number(edge(1), 1) != 0
    assert edge(2 + distance).chiral_modes(0) == 0
    with pytest.raises(ValueError, match="not in a gap"):
        edge(2).chiral_modes(0)
