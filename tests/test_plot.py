"""What the pictures show, read back from their axes."""

import sys

import numpy as np
import pytest
from matplotlib import pyplot

import kwant_bgf as bgf
from kwant_bgf import plot

from .support.checks import assert_close

ENERGIES = np.linspace(-0.9, 0.9, 61)


@pytest.fixture(autouse=True)
def figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def chern():
    return bgf.SemiInfinite(bgf.models.chern_insulator(), (1, 0))


def chain(onsite=0.0):
    return np.array([-1, onsite, -1]).reshape(3, 1, 1)


def cubic():
    return bgf.SemiInfinite.from_blocks(lambda k: chain(np.cos(k[0]) + 0.5 * np.sin(k[1])))


def chain_densities(energy):
    """Return the bulk and boundary densities of a chain with hopping -1."""
    root = np.sqrt(energy - 2 + 0j) * np.sqrt(energy + 2 + 0j)
    return -(1 / root).imag / np.pi, -((energy - root) / 2).imag / np.pi


def drawn(ax):
    (mesh,) = ax.collections
    ax.figure.canvas.draw()
    rows = len(mesh.get_coordinates()) - 1  # Before matplotlib 3.8 the array is flat.
    return mesh, np.asarray(mesh.get_array()).reshape(rows, -1)


def test_the_map_shows_the_chiral_edge_state(chern):
    k = np.linspace(-1, 1, 9)
    ax = pyplot.figure().add_subplot()
    assert plot.spectral_map(chern, ENERGIES, k, ax=ax) is ax
    mesh, density = drawn(ax)
    assert_close(ENERGIES[density.argmax(axis=0)], -np.sin(k), atol=0.016)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$k_\parallel$", "energy")
    assert mesh.colorbar.ax.get_ylabel().endswith(f"= {2 * 1.8 / 61:.2g}")
    assert len(pyplot.get_fignums()) == 1


def test_a_signed_density_gets_a_symmetric_scale(chern):
    mesh, density = drawn(plot.spectral_map(chern, 3 * ENERGIES, [0, 1], operator=np.diag([1, -1])))
    assert density.min() < 0 < density.max()
    assert_close(mesh.norm(0), 0.5)


def test_a_gap_without_broadening_has_a_colour():
    edge = bgf.SemiInfinite.from_blocks(lambda k: chain(5 + np.cos(k)))
    mesh, density = drawn(plot.spectral_map(edge, ENERGIES, [0, 1], eta=0))
    assert_close(density, 0, atol=1e-14)
    assert np.all(mesh.to_rgba(density)[..., 3] == 1)


@pytest.mark.parametrize(
    ("path", "points", "limits"),
    [
        ([(1, -1), (1, 0), (1, 2)], [(1, -1), (1, 0), (1, 2)], (-1, 2)),
        ([(0, 0), (1, 0), (1, 0), (1, 2)], [(0, 0), (1, 0), (1, 2)], (0, 3)),
    ],
)
def test_a_path_on_a_surface(path, points, limits):
    ax = plot.spectral_map(cubic(), ENERGIES + 0.1j, path)
    onsite = np.array([np.cos(a) + 0.5 * np.sin(b) for a, b in points])
    assert_close(drawn(ax)[1], chain_densities(ENERGIES[:, None] + 0.1j - onsite)[1])
    assert ax.get_xlim() == limits


@pytest.mark.parametrize("eta", [0, 0.1])
def test_ldos_of_a_chain(eta):
    ax = plot.ldos(bgf.SemiInfinite.from_blocks(chain()), ENERGIES, eta=eta)
    assert [line.get_label() for line in ax.lines] == ["bulk", "boundary"]
    for line, expected in zip(ax.lines, chain_densities(ENERGIES + 1j * eta), strict=True):
        assert_close(line.get_data(), (ENERGIES, expected))


def test_the_papers_figure(chern):
    left, right = plot.edge_spectrum(chern, np.linspace(-0.1, 0.1, 3), eta=0.01)
    assert drawn(left)[1].shape == (3, 401)
    assert left.get_ylim() == right.get_ylim()
    # In the gap the bulk is empty, and the edge state has weight 1 and speed 1 at E = 0.
    bulk, boundary = (line.get_xdata()[1] for line in right.lines)
    assert bulk < 0.005
    assert_close(boundary, 1 / (2 * np.pi), atol=0.005)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"edge": "model"}, TypeError, "SemiInfinite"),
        ({"energies": [0.0]}, ValueError, "energies"),
        ({"energies": [0, 2, 1]}, ValueError, "energies"),
        ({"energies": ENERGIES + 0.1j, "eta": 0.1}, ValueError, "once"),
        ({"eta": -0.1}, ValueError, "eta"),
        ({"k": [[0, 1], [1, 2]]}, ValueError, "k must"),
        ({"ax": "left"}, TypeError, "ax must"),
        ({"per_orbital": True}, ValueError, "operator"),
    ],
)
@pytest.mark.parametrize("draw", [plot.spectral_map, plot.edge_spectrum])
def test_bad_arguments_open_no_figure(chern, draw, arguments, error, message):
    with pytest.raises(error, match=message):
        draw(**{"edge": chern, "energies": ENERGIES, **arguments})
    assert not pyplot.get_fignums()


def test_complex_bands_of_a_chain():
    chain = bgf.SemiInfinite.from_blocks([-1, 0, -1])
    running, decaying, _ = plot.complex_bands(chain, np.linspace(-2.9, 2.9, 30)).lines
    q, energy = running.get_data()
    assert_close(energy, -2 * np.cos(q), atol=1e-12)
    kappa, beyond = decaying.get_data()
    assert_close(abs(beyond), 2 * np.cosh(kappa), atol=1e-12)
    assert (len(q), len(kappa)) == (20, 10) and kappa.max() < 0


def test_complex_bands_are_drawn_at_one_k(chern):
    with pytest.raises(ValueError, match="one point"):
        plot.complex_bands(chern, [0, 1], [0.1, 0.2])
    assert not pyplot.get_fignums()
    decaying = plot.complex_bands(chern, [-np.sin(0.3), 0], 0.3).lines[1].get_xdata()
    assert_close(decaying[0], np.log(1 - np.cos(0.3)))  # that of the edge state


def test_a_map_needs_momenta():
    with pytest.raises(ValueError, match="plot.ldos"):
        plot.spectral_map(bgf.SemiInfinite.from_blocks(chain()), ENERGIES)
    with pytest.raises(ValueError, match=r"path of shape \(K, 2\)"):
        plot.spectral_map(cubic(), ENERGIES)


def test_without_matplotlib_the_error_says_so(chern, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.edge_spectrum(chern, ENERGIES)
