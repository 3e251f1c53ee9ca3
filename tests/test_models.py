"""The ready-made models against the paper's Hamiltonians and against finite ribbons."""

import kwant
import numpy as np
import pytest
from numpy import cos, exp, pi, sin

from kwant_bgf import models

from .support.checks import SX, SY, SZ, assert_close

MOMENTA = np.random.default_rng(0).uniform(-pi, pi, (5, 2))
CHECKERBOARD = {"t": 1.3, "t1": 0.4, "t2": -0.15, "t3": 0.22, "phi": 0.6}


def bloch(model, kx, ky):
    """Return kwant's own H(k), and the sites in the order of its basis."""
    wrapped = kwant.wraparound.wraparound(model).finalized()
    return wrapped.hamiltonian_submatrix(params={"k_x": kx, "k_y": ky}), wrapped.sites


def edge_levels(model, axis, k, cells=40):
    """Return the levels of a ribbon that lie on its low edge along `axis`."""
    ribbon = kwant.Builder(kwant.TranslationalSymmetry(np.array(model.symmetry.periods)[1 - axis]))
    ribbon.fill(model, lambda site: 0 <= site.tag[axis] < cells, next(iter(model.sites())))
    wrapped = kwant.wraparound.wraparound(ribbon).finalized()
    hamiltonian = wrapped.hamiltonian_submatrix(params={"k_x": k})
    depth = np.array([s.tag[axis] for s in wrapped.sites for _ in range(s.family.norbs)])
    # Shifting the far half keeps the two edges' states from mixing where they are degenerate.
    energies, states = np.linalg.eigh(hamiltonian + np.diag(1e-3 * (depth >= cells - 4)))
    return energies[np.sum(abs(states[depth < 4]) ** 2, axis=0) > 0.7]


@pytest.mark.parametrize(("kx", "ky"), MOMENTA)
def test_chern_insulator_is_the_papers(kx, ky):
    expected = (0.7 - cos(kx) - cos(ky)) * SZ + sin(kx) * SX + sin(ky) * SY
    assert_close(bloch(models.chern_insulator(mass=0.7), kx, ky)[0], expected, atol=1e-14)


@pytest.mark.parametrize(("kx", "ky"), MOMENTA)
def test_kitaev_square_is_the_papers(kx, ky):
    expected = (0.7 - cos(kx) - cos(ky)) * SZ - 0.4 * (sin(kx) + sin(ky)) * SY
    assert_close(bloch(models.kitaev_square(mu=0.7, delta=0.4), kx, ky)[0], expected, atol=1e-14)


@pytest.mark.parametrize(("kx", "ky"), MOMENTA)
def test_checkerboard_has_the_documented_bloch_hamiltonian(kx, ky):
    t, t1, t2, t3, phi = CHECKERBOARD.values()
    expected = (
        ((t1 + t2) * (cos(kx) + cos(ky)) + 4 * t3 * cos(kx) * cos(ky)) * np.eye(2)
        + 4 * t * cos(phi) * cos(kx / 2) * cos(ky / 2) * SX
        + 4 * t * sin(phi) * sin(kx / 2) * sin(ky / 2) * SY
        + (t1 - t2) * (cos(ky) - cos(kx)) * SZ
    )
    hamiltonian, sites = bloch(models.checkerboard(**CHECKERBOARD), kx, ky)
    assert [site.family.name for site in sites] == ["A", "B"]
    phases = np.array([exp(1j * np.dot(site.pos, (kx, ky))) for site in sites])
    assert_close(phases.conj()[:, None] * hamiltonian * phases, expected, atol=1e-14)


@pytest.mark.parametrize(("kx", "ky"), MOMENTA)
def test_doubled_checkerboard_has_the_papers_blocks(kx, ky):
    t, t1, t2, t3, phi = CHECKERBOARD.values()
    plus, minus = (t * (exp(s * 1j * (kx + s * phi)) + exp(-1j * phi)) for s in (1, -1))
    a = np.array([[2 * t2 * cos(kx), minus], [minus.conj(), 2 * t1 * cos(kx)]])
    alpha1, alpha2 = (np.array([t1, t2]) + 2 * t3 * cos(kx)) * (1 + exp(1j * ky))
    b = np.array([[alpha1, exp(1j * ky) * plus.conj()], [plus, alpha2]])

    hamiltonian, sites = bloch(models.checkerboard(**CHECKERBOARD, doubled=True), kx, ky)
    inwards = np.argsort([-site.pos[1] for site in sites])
    assert_close(
        hamiltonian[np.ix_(inwards, inwards)], np.block([[a, b], [b.conj().T, a]]), atol=1e-14
    )


@pytest.mark.parametrize("k", [-0.6, 0.0, 0.3])
def test_chern_edge_state(k):
    levels = edge_levels(models.chern_insulator(), 0, k)
    assert_close(levels[abs(levels) < 0.9], [-sin(k)], atol=1e-10)


def test_kitaev_flat_band_ends_at_a_third_of_pi():
    assert_close(edge_levels(models.kitaev_square(), 0, 0.5), [0], atol=1e-7)
    assert np.all(abs(edge_levels(models.kitaev_square(), 0, 1.3)) > 0.1)


@pytest.mark.parametrize("doubled", [False, True])
def test_checkerboard_edge_state(doubled):
    levels = edge_levels(models.checkerboard(doubled=doubled), 1, 0.0)
    assert_close(levels[abs(levels) < 1.9], [1.496], atol=5e-4)


def test_checkerboard_flat_band():
    wrapped = kwant.wraparound.wraparound(models.checkerboard()).finalized()
    grid = np.linspace(0, pi, 25)
    band = [
        np.linalg.eigvalsh(wrapped.hamiltonian_submatrix(params={"k_x": kx, "k_y": ky}))[1]
        for kx in grid
        for ky in grid
    ]
    assert_close([min(band), max(band)], [2.000, 2.088], atol=5e-4)


@pytest.mark.parametrize(
    ("make", "arguments", "error"),
    [
        (models.chern_insulator, {"mass": "1"}, TypeError),
        (models.chern_insulator, {"mass": np.ones(3)}, TypeError),
        (models.kitaev_square, {"delta": 1j}, TypeError),
        (models.kitaev_square, {"mu": np.nan}, ValueError),
        (models.checkerboard, {"phi": np.inf}, ValueError),
        (models.checkerboard, {"doubled": "no"}, TypeError),
    ],
)
def test_bad_arguments_are_named(make, arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        make(**arguments)
