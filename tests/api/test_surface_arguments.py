"""What SemiInfinite accepts and refuses, and how it behaves in threads and processes."""

import multiprocessing
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import tinyarray

import kwant_bgf as bgf

from ..support.checks import assert_close
from ..support.finite import CHAIN, chern, cubic, dense, random_blocks, ssh

half_space = bgf.SemiInfinite.from_blocks


def test_shapes():
    lead, edge, surface = half_space(random_blocks(2, 3, 0)), half_space(chern), half_space(cubic)
    energy = np.full((4, 1), 0.3 + 0.1j)
    assert [part.dimension for part in (lead, edge, surface)] == [1, 2, 3]
    assert lead.selfenergy(energy).shape == (4, 1, 6, 6)
    assert lead.green(0.3).shape == (2, 2)
    assert isinstance(lead.spectral_density(0.3), float)
    assert isinstance(edge.ldos(0.3j), float)
    assert edge.blocks(np.zeros((5, 2))).shape == (5, 2, 3, 2, 2)
    assert edge.bulk_green(energy, np.zeros((3, 2))).shape == (3, 2, 4, 1, 2, 2)
    assert edge.spectral_density(energy, 0.1, per_orbital=True).shape == (4, 1, 2)
    assert edge.diagnose(energy, [0.1, 0.2]).error.shape == (2, 4, 1)
    assert surface.green(energy, (0.1, 0.2)).shape == (4, 1, 1, 1)
    assert surface.spectral_density(energy, np.zeros((3, 2))).shape == (3, 4, 1)
    assert lead.sites is None


def test_empty_sweeps():
    edge = half_space(chern)
    assert edge.green([], [0.1, 0.2], cells=(3, 1)).shape == (2, 0, 2, 2)
    assert edge.selfenergy([0.1], []).shape == (0, 1, 2, 2)
    assert edge.blocks([]).shape == (0, 3, 2, 2)
    assert edge.ldos([], per_orbital=True).shape == (0, 2)
    assert edge.diagnose([], []).method.shape == (0, 0)
    assert half_space(cubic).spectral_density(0.1, []).shape == (0,)


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, np.float32, np.int8, tinyarray.array, scipy.sparse.csr_array]
)
def test_kinds_of_matrices(convert):
    blocks = ssh(2, 1).astype(float)
    edge = half_space([convert(block) for block in blocks], potential=convert(blocks[1]))
    actual = edge.spectral_density(np.float32(2), cell=np.int8(2), operator=convert(blocks[1]))
    plain = half_space(blocks, potential=blocks[1])
    assert actual == plain.spectral_density(2.0, cell=2, operator=blocks[1]) != 0


def test_arrays_are_neither_kept_nor_handed_out():
    blocks, potential = ssh().astype(complex), np.eye(2)
    edge = half_space(blocks, potential=potential)
    before = edge.green(1.0)
    blocks[:] = potential[:] = edge.blocks()[:] = 7
    assert_close(edge.green(1.0), before, 1e-13)


def test_an_overlap_that_depends_on_k():
    def overlap(k):
        return [0.1, 1 + 0.2 * np.cos(k), 0.1]

    values = half_space(CHAIN, overlap).green(0.3, [0.0, 2.0], cells=(2, 0))
    for value, k in zip(values, [0.0, 2.0], strict=True):
        assert_close(value, half_space(CHAIN, overlap(k)).green(0.3, cells=(2, 0)))
    with pytest.raises(ValueError, match="positive"):
        half_space(CHAIN, lambda k: [0.1, np.cos(k), 0.1]).green(0.3, 3.0)


def test_chiral_modes_along_a_line_of_a_surface():
    def weyl(k):
        """Chern layers with the mass 2 - cos k[1], which are topological for |k[1]| < pi / 2."""
        forward, onsite, backward = chern(k[0])
        return [forward, onsite + np.diag([1, -1]) * (1 - np.cos(k[1])), backward]

    surface = half_space(weyl)
    assert [surface.chiral_modes(0.0, line=(None, fixed)) for fixed in (0.4, 2.5)] == [-1, 0]
    assert surface.reversed().chiral_modes(0.0, line=(None, 0.4)) == 1
    assert surface.chiral_modes(0.0, line=(0.4, None)) == 0


def test_bound_states_feel_the_potential_of_their_own_half():
    edge = half_space(CHAIN, potential={1: 2.0}, method="recursive")
    levels = np.linalg.eigvalsh(dense(CHAIN, 60) + np.diag(2.0 * (np.arange(60) == 1)))
    assert_close(edge.bound_states().energies, levels[-1:])
    assert edge.reversed().bound_states().energies.size == 0


def test_a_function_that_takes_a_number_or_a_pair_needs_its_dimension():
    surface = half_space(lambda k: [-1, -2 * np.cos(k).sum(), -1], dimension=3)
    assert_close(surface.green(0.3, (1, 2)), half_space(cubic).green(0.3, (1, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: half_space(CHAIN, method="fast"), "method"),
        (lambda: half_space(CHAIN, steps=5), "steps"),
        (lambda: half_space(CHAIN, method="recursive", steps=0), "steps"),
        (lambda: half_space(CHAIN, dimension=2), "dimension"),
        (lambda: half_space([1, 1]), "blocks"),
        (lambda: half_space(lambda k: [1, np.nan, 1]), "blocks"),
        (lambda: half_space(lambda k: [1] * (3 if k < 1 else 5)).green(0, 2), "one shape"),
        (lambda: half_space(CHAIN, lambda k: None), "overlap"),
        (lambda: half_space(CHAIN).green(np.nan), "energy"),
        (lambda: half_space(CHAIN).green(0, 0.3), "k was given"),
        (lambda: half_space(chern).green(0), "k is needed"),
        (lambda: half_space(chern).green(0, 1j), "k must be real"),
        (lambda: half_space(chern).green(0, [np.inf]), "k.* finite"),
        (lambda: half_space(chern).green(0, "x"), "k.* must hold numbers"),
        (lambda: half_space(cubic).green(0, [1, 2, 3]), "k must have shape"),
        (lambda: half_space(CHAIN).green(0, cells=3), "cells"),
        (lambda: half_space(CHAIN).green(0, cells=(0.5, 0)), "cells"),
        (lambda: half_space(CHAIN).green(0, cells=(-1, 0)), "no cell -1"),
        (lambda: half_space(CHAIN).green(0, cells=(10**30, 0)), "cells"),
        (lambda: half_space(CHAIN).green(0, thickness=0), "thickness"),
        (lambda: half_space(CHAIN).green(0, cells=(3, 0), thickness=3), "thickness"),
        (lambda: half_space(CHAIN, potential={3: 1}).green(0, thickness=3), "thickness"),
        (lambda: half_space(CHAIN).ldos(0, bulk=True, thickness=3), "thickness"),
        (lambda: half_space(chern).ldos(0, tolerance=0), "tolerance"),
        (lambda: half_space(ssh()).ldos(0, operator=np.eye(3)), "operator"),
        (lambda: half_space(ssh()).ldos(0, operator=[[0, 1], [0, 0]]), "Hermitian"),
        (lambda: half_space(ssh(), potential=[1, 2]), "over cells or over orbitals"),
        (lambda: half_space(ssh(), potential={-1: 2}), "potential"),
        (lambda: half_space(ssh(), potential=np.nan), "potential"),
        (lambda: half_space(ssh(), potential=abs).green(0), "function of sites"),
        (lambda: half_space(ssh(), potential=1j).bound_states(), "Hermitian"),
        (lambda: half_space(chern).bound_states([0, 1]), "one point"),
        (lambda: half_space(CHAIN).chiral_modes(0), "2D"),
        (lambda: half_space(cubic).chiral_modes(9), "line"),
        (lambda: half_space(cubic).chiral_modes(9, line=(0, 1)), "line"),
        (lambda: half_space(chern).chiral_modes(0, line=(None, 1)), "line"),
        (lambda: half_space(chern).green(np.zeros(10**6), np.zeros(10**6)), "GB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_batches_threads_and_progress_do_not_change_the_result(monkeypatch, capsys):
    edge, energy, k = half_space(chern), np.array([0.5, -2, 1.5]) + 0.01j, np.linspace(-3, 3, 11)
    expected = edge.green(energy, k, cells=(2, 1))
    monkeypatch.setattr("kwant_bgf._halfspace.crystal._STACK_ELEMENTS", 16)
    assert_close(edge.green(energy, k, cells=(2, 1), threads=2, progress=True), expected)
    assert "100%" in capsys.readouterr().err
    assert edge.diagnose(energy, k).accurate.all()


def test_ldos_counts_its_points_and_runs_on_an_executor(capsys):
    edge, energy = half_space(chern), [0.3 + 0.5j, 2 + 0.5j]
    with ThreadPoolExecutor(2) as pool:
        assert_close(edge.ldos(energy, executor=pool, progress=True), edge.ldos(energy))
    assert "point" in capsys.readouterr().err


def test_a_warning_names_k_and_the_energy():
    with pytest.warns(bgf.SingularEnergyWarning, match=r"E = 0 \(k = 0\)"):
        values = half_space(chern).spectral_density([0.0, 0.1], [0.5, 0.0])
    assert np.isnan(values).tolist() == [[False, False], [True, False]]


def test_one_object_in_many_threads():
    edge, k = half_space(chern, potential=0.1), np.linspace(-3, 3, 24)
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda point: edge.green(0.4j, point, cells=(1, 2)), k))
    assert_close(np.array(values), edge.green(0.4j, k, cells=(1, 2)))


def test_pickling():
    pytest.importorskip("kwant")
    model = bgf.SemiInfinite(bgf.models.checkerboard(), (1, 1), termination=0.2, potential=0.3)
    for edge in (half_space(chern, potential={1: 0.2}), model, model.reversed()):
        expected = edge.green(0.3j, 0.2)
        assert_close(pickle.loads(pickle.dumps(edge)).green(0.3j, 0.2), expected, 1e-13)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_get_arrays_and_no_lambdas():
    edge, energy, k = half_space(lambda k: chern(k), potential=0.2), [0.1j, 2.0], [0.3, 1.0]
    expected = edge.spectral_density(energy, k, cell=2, threads=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # forking beside other tests' threads
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            assert_close(edge.spectral_density(energy, k, cell=2, executor=pool), expected)


def test_blocks_need_no_kwant():
    script = (
        "import sys; sys.modules['kwant'] = None; import kwant_bgf as bgf;"
        "assert abs(bgf.SemiInfinite.from_blocks([-1, 0, -1]).bulk_green(0) + 0.5j) < 1e-12"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_function_of_more_than_k_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="blocks must be a function of k alone"):
        half_space(lambda kx, ky: CHAIN)
    with pytest.raises(TypeError, match="overlap must be a function of k alone"):
        half_space(CHAIN, lambda: [0, 1, 0])


def test_blocks_check_the_params_that_they_ignore():
    with pytest.raises(TypeError, match="params must be a dictionary"):
        half_space(CHAIN).green(1j, params=3)


@pytest.mark.parametrize("cell", [-1, 2**63])
def test_a_wave_function_beyond_the_cells_is_refused(cell):
    with pytest.raises(ValueError, match=f"got {cell}"):
        half_space(ssh()).bound_states().wave_function(cell)
