"""Cuts through Builders: Miller indices, periods, terminations and the sign of k."""

import itertools

import numpy as np
import pytest
import scipy.linalg

import kwant_bgf as bgf

from ..support.checks import assert_close
from ..support.finite import graphene

kwant = pytest.importorskip("kwant")


def random_crystal(dimension, seed=0):
    """An oblique lattice with sites of one and of two orbitals, and hoppings to all near cells."""
    rng = np.random.default_rng(seed)
    vectors = np.eye(dimension) + 0.25 * rng.normal(size=(dimension, dimension))
    basis = rng.random((2, dimension)) @ vectors
    families = kwant.lattice.general(vectors, basis, norbs=[1, 2]).sublattices
    model = kwant.Builder(kwant.TranslationalSymmetry(*vectors))
    home = (0,) * dimension
    for family in families:
        model[family(*home)] = np.diag(rng.normal(size=family.norbs))
    for step in itertools.product((-1, 0, 1), repeat=dimension):
        for a, b in itertools.product(families, repeat=2):
            if a(*step) != b(*home):
                model[a(*step), b(*home)] = rng.normal(size=(a.norbs, b.norbs, 2)) @ [0.2, 0.2j]
    return model


def blocks_from_positions(model, edge, k, reach):
    """The blocks read from the Builder site by site, using only what `edge` shows of its cut."""
    basis = np.vstack([edge.periods, edge.stacking])
    starts = np.cumsum([0] + [site.family.norbs for site in edge.sites])
    spans = [slice(*pair) for pair in itertools.pairwise(starts)]
    blocks = np.zeros((2 * reach + 1, starts[-1], starts[-1]), complex)
    for site, column in zip(edge.sites, spans, strict=True):
        blocks[reach, column, column] += model[site]
        for neighbor in model.neighbors(site):
            (row,) = (i for i, image in enumerate(edge.sites) if image.family == neighbor.family)
            steps = np.linalg.solve(basis.T, neighbor.pos - edge.sites[row].pos)
            assert_close(steps, np.rint(steps), atol=1e-12)
            phase = np.exp(-1j * np.rint(steps[:-1]) @ np.atleast_1d(k))
            blocks[reach - round(steps[-1]), spans[row], column] += phase * np.array(
                model[neighbor, site]
            )
    return blocks


NORMALS = [(1, 0), (0, -1), (1, 1), (-2, 3), (4, -2), (0, 1, 0), (1, 1, 1), (0, -2, 1), (2, 3, -5)]


@pytest.mark.parametrize("normal", NORMALS)
@pytest.mark.parametrize("termination", [None, 0.4, -2.7])
def test_blocks_are_those_of_the_cell_and_periods_that_the_edge_shows(normal, termination):
    model = random_crystal(len(normal))
    edge = bgf.SemiInfinite(model, normal, termination=termination)
    k = 0.7 if len(normal) == 2 else (0.7, -1.9)
    for side in (edge, edge.reversed()):
        blocks = side.blocks(k)
        assert_close(blocks, blocks_from_positions(model, side, k, len(blocks) // 2), 1e-13)
        assert np.abs(blocks[0]).max() > 0

    to_layers = np.linalg.solve(model.symmetry.periods, normal) / np.gcd.reduce(normal)
    assert_close(edge.periods @ to_layers, 0, atol=1e-12)
    assert_close(edge.stacking @ to_layers, 1, atol=1e-12)
    volumes = np.linalg.det([np.vstack([edge.periods, edge.stacking]), model.symmetry.periods])
    assert_close(abs(volumes[0] / volumes[1]), 1, atol=1e-12)
    if termination is None:
        assert edge.sites == tuple(sorted(model.sites()))
    else:
        assert all(termination <= site.pos @ to_layers < termination + 1 for site in edge.sites)


@pytest.mark.parametrize("normal", NORMALS)
def test_the_opposite_normal_gives_the_other_half_at_the_same_k(normal):
    model = random_crystal(len(normal))
    other, opposite = (
        bgf.SemiInfinite(model, normal).reversed(),
        bgf.SemiInfinite(model, -np.array(normal)),
    )
    k = np.full(len(normal) - 1, 0.4)
    assert_close(other.blocks(k), opposite.blocks(k), 1e-14)
    assert np.array_equal(other.periods, opposite.periods)
    assert np.array_equal(other.stacking, opposite.stacking)


def test_the_periods_of_an_axial_cut_are_the_remaining_ones_in_order():
    model = random_crystal(3)
    for axis in range(3):
        edge = bgf.SemiInfinite(model, -3 * np.eye(3, dtype=int)[axis])
        assert_close(edge.periods, np.delete(model.symmetry.periods, axis, axis=0), atol=1e-12)


def test_the_periods_of_a_general_cut_are_the_shortest():
    lattice = kwant.lattice.cubic(norbs=1)
    model = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
    model[lattice(0, 0, 0)] = 0
    for normal, squares in [((1, 1, 1), [2, 2]), ((1, 1, 0), [1, 2]), ((2, 3, 5), [3, 13])]:
        assert sorted((bgf.SemiInfinite(model, normal).periods ** 2).sum(axis=1)) == squares


def test_the_bulk_density_does_not_depend_on_the_cut():
    model, energy = random_crystal(2), np.array([-1.0, 0.4]) + 0.2j
    cuts = [bgf.SemiInfinite(model, n, termination=0.3) for n in [(1, 0), (1, -1), (1, 2)]]
    first, *others = (edge.ldos(energy, bulk=True, per_orbital=True) for edge in cuts)
    for other in others:
        assert_close(other, first, 1e-6)


def test_a_lead_and_its_reverse_have_the_selfenergies_of_kwant():
    model = random_crystal(1)
    edge = bgf.SemiInfinite(model)
    for ours, builder in (edge, model), (edge.reversed(), model.reversed()):
        lead = builder.finalized()
        assert ours.sites == tuple(lead.sites[:2])
        assert_close(ours.selfenergy(0.3), lead.selfenergy(0.3), 1e-9)
        assert_close(bgf.SemiInfinite(lead).blocks(), ours.blocks(), 1e-15)
        assert_close(bgf.SemiInfinite(builder).blocks(), ours.blocks(), 1e-15)
    assert_close(bgf.SemiInfinite(model, -1).blocks(), edge.reversed().blocks(), 1e-15)


def test_zigzag_bearded_and_armchair_edges_from_one_graphene():
    model, eta = graphene(), 1e-7
    k = np.array([0.0, 1.0, 2.0, 2.2, 2.9, -2.5])
    coupling = 2 * np.cos(k / 2)

    def zero_mode_weight(edge):
        return np.pi * eta * edge.spectral_density(1j * eta, k)

    bearded, zigzag = (
        bgf.SemiInfinite(model, (0, 1), termination=plane)
        for plane in bgf.SemiInfinite(model, (0, 1)).terminations
    )
    by_site = bgf.SemiInfinite(model, (0, 1), termination=lambda site: site.family.name == "0")
    assert by_site.sites == zigzag.sites
    for edge in (zigzag, zigzag.reversed()):
        assert edge.blocks(0.0).shape == (3, 2, 2)
        assert_close(zero_mode_weight(edge), np.maximum(1 - coupling**2, 0), atol=1e-9)
    assert_close(zero_mode_weight(bearded), np.maximum(1 - coupling**-2.0, 0), atol=1e-9)
    for normal in [(2, 1), (1, -1)]:
        armchair = bgf.SemiInfinite(model, normal, termination=0)
        assert len(armchair.terminations) == 1
        assert_close(np.linalg.norm(armchair.periods), np.sqrt(3), atol=1e-12)
        assert_close(zero_mode_weight(armchair), 0, atol=1e-6)


def test_the_checkerboard_with_two_sites_against_the_doubled_cell():
    small = bgf.SemiInfinite(bgf.models.checkerboard(), (0, 1))
    large = bgf.SemiInfinite(bgf.models.checkerboard(doubled=True), (0, 1))
    energy, k = np.linspace(-4, 3, 15) + 0.01j, np.array([0.0, 0.9, -2.4])
    rows = np.array([site.tag[1] for site in large.sites])
    for ours, doubled, order in (
        (small, large, [0, 1]),
        (small.reversed(), large.reversed(), [1, 0]),
    ):
        green = doubled.green(energy, k)
        for i, j in itertools.product(range(2), repeat=2):
            expected = green[..., rows == order[i], :][..., rows == order[j]]
            assert_close(ours.green(energy, k, cells=(i, j)), expected)
    bulk = large.spectral_density(energy, k, bulk=True)
    assert_close(2 * small.spectral_density(energy, k, bulk=True), bulk)


def test_the_chern_edge_state_runs_opposite_ways_on_the_two_sides():
    edge, k = bgf.SemiInfinite(bgf.models.chern_insulator(), (1, 0)), 0.6
    weight, eta = 1 - (1 - np.cos(k)) ** 2, 1e-6
    for side, expected in (edge, [weight, 0]), (edge.reversed(), [0, weight]):
        peaks = side.spectral_density(np.array([-1, 1]) * np.sin(k) + 1j * eta, k)
        assert_close(np.pi * eta * peaks, expected, atol=1e-8)


def test_value_functions_are_called_afresh_each_time():
    lattice, state = kwant.lattice.square(norbs=1), {"shift": 0.0}

    def onsite(site, mu):
        return state["shift"] - mu

    model = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    model[lattice(0, 0)] = onsite
    model[lattice.neighbors()] = -1
    model[lattice(2, 0), lattice(0, 0)] = lambda a, b, second: second
    edge, params = bgf.SemiInfinite(model, (1, 0)), {"mu": 0.5, "second": 0.0}
    assert edge.selfenergy([0.1, 0.2], np.linspace(0, 1, 20), params=params).shape == (20, 2, 2, 2)

    before = edge.green(0.1, 0.3, params=params)
    state["shift"] = 0.25
    assert_close(edge.green(0.35, 0.3, params=params), before)
    with pytest.raises((TypeError, ValueError), match="mu"):
        edge.green(0.1, 0.3)


def test_potentials_and_operators_as_functions_of_sites():
    model = random_crystal(2)
    edge, spin = bgf.SemiInfinite(model, (1, 1)), np.array([[0, 1], [1, 0]])

    def function(site):
        return spin if site.family.norbs == 2 else 0.3

    def density(value):
        return edge.with_potential({1: value}).spectral_density(0.2 + 0.1j, 0.5, operator=value)

    matrix = scipy.linalg.block_diag(*map(function, edge.sites))
    assert_close(density(function), density(matrix), 1e-14)


@pytest.mark.parametrize(
    ("normal", "options", "message"),
    [
        (None, {}, "normal is needed"),
        ((0, 0), {}, "normal must not be zero"),
        ((1, 0, 0), {}, "does not fit"),
        ((1, 0.5), {}, "integers"),
        ((np.nan, 1), {}, "integers"),
        ("x", {}, "integers"),
        ((1, 99_999), {}, "limit"),
        ((1, 0), {"termination": "zigzag"}, "termination"),
        ((1, 0), {"termination": np.nan}, "termination"),
        ((1, 0), {"termination": lambda site: 0.5}, "termination"),
    ],
)
def test_bad_cuts(normal, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bgf.SemiInfinite(graphene(), normal, **options)
