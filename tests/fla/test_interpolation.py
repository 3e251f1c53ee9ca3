"""Residues by interpolation, against kwant, high precision and the Schur route."""

import kwant
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kwant_bgf as bgf
from kwant_bgf._chain.blocks import enlarge
from kwant_bgf._chain.sectors import Sectors
from kwant_bgf._common.solution import FLA, GOOD, SCHUR, Request
from kwant_bgf._fla import kernel, nodes
from kwant_bgf._lead.attempts import Attempts
from kwant_bgf._lead.job import fewest_points
from kwant_bgf._lead.solver import LeadSolver

from .. import fuzz_sweeps
from ..support import large_cells, reference
from ..support.blocks import distance, strip
from ..support.hard_leads import direct_sum

ENERGIES = np.linspace(-1.01, 1.03, 101)


def lead(kind, size=24, seed=1):
    return large_cells.KINDS[kind](np.random.default_rng(seed), size)


def kwants(blocks, energy):
    v, h, _ = enlarge(blocks)
    return kwant.physics.selfenergy(h - energy * np.eye(len(h)), v)


@pytest.fixture
def windows(monkeypatch):
    """The energies at which nodes have been placed."""
    placed, prepare = [], nodes.prepare
    monkeypatch.setattr(nodes, "prepare", lambda x, at: placed.append(at) or prepare(x, at))
    return placed


@pytest.mark.parametrize("build", kernel.builds(), ids=lambda x: x.__name__.rpartition(".")[2])
@pytest.mark.parametrize("size", [23, 50])  # Neither is a whole number of tiles.
def test_every_build_agrees_with_kwant(monkeypatch, build, size):
    monkeypatch.setattr(kernel, "InterpolatingKernel", build.InterpolatingKernel)
    blocks, energies = lead("dense", size), ENERGIES[40:59]
    found = LeadSolver(blocks, method="fla").solve(energies, "selfenergy")
    assert found.error.max() < 1e-10
    for j in (0, 18):
        assert distance(found.values[0, j], kwants(blocks, energies[j])) < 1e-10


@pytest.mark.parametrize(
    "kind", ["real", "singular", "graded", "long_range", "long_and_singular", "kramers", "sparse"]
)
def test_auto_serves_a_sweep_by_residues(kind, windows):
    blocks = lead(kind, 44 if "long" in kind else 24)
    solver = LeadSolver(blocks)
    sigma, green, trace = (solver.solve(ENERGIES, x) for x in ("selfenergy", "green", "trace"))
    assert windows and (sigma.status == GOOD).all()
    assert (sigma.method == FLA).mean() > 0.95 and (green.method == FLA).mean() > 0.95
    h, size = enlarge(blocks)[1], blocks.shape[-1]
    for j in (0, 37, 100):
        expected = kwants(blocks, ENERGIES[j])
        assert distance(sigma.values[0, j], expected) < 1e-9
        expected = np.linalg.inv(ENERGIES[j] * np.eye(len(h)) - h - expected)
        assert distance(green.values[0, j], expected) < 1e-9
    assert_allclose(trace.values, np.einsum("keii->ke", green.values[..., :size, :size]), 1e-12)


def test_the_estimate_is_sharp(windows):
    blocks, energies = strip(16, 0.3), np.linspace(1, 3, 201) - 0.02j
    found = LeadSolver(blocks).solve(energies, "selfenergy")
    error = distance(found.values[0, 150], reference.fast_boundary(blocks, energies[150])[0])
    assert windows and found.method[0, 150] == FLA
    assert error < found.error[0, 150] < 100 * max(error, 1e-15)


def test_a_few_energies_do_not_pay_for_nodes(windows):
    found = LeadSolver(lead("dense")).solve(ENERGIES[:3], "selfenergy")
    assert not windows and (found.method == SCHUR).all()


def test_a_wide_range_gets_several_windows(windows):
    found = LeadSolver(strip(24, 0.02)).solve(np.linspace(0.1, 7.9, 400), "trace")
    assert 1 < len(windows) < 12 and (found.method == FLA).mean() > 0.95


def test_a_hopeless_lead_gets_one_window(windows):
    """Two leads that nothing couples have double roots, but not Kramers pairs, beside a third."""
    blocks = direct_sum(*2 * [lead("dense", 10)], lead("dense", 11))
    solver = Attempts(Sectors.unsplit(blocks[None], None, True), "auto", 0)
    found = solver.solve(Request("selfenergy", ENERGIES + 0j))
    assert len(windows) == 1 and (found.method == SCHUR).all() and not found.status.any()


@pytest.mark.parametrize("splitting", [1e-11, 1e-7, 1e-4])
def test_nearly_double_bands(splitting):
    blocks = lead("kramers") + splitting * lead("dense", seed=2)
    found = LeadSolver(blocks).solve(ENERGIES, "selfenergy")
    assert (found.method == FLA).mean() > 0.9
    assert distance(found.values[0, 9], kwants(blocks, ENERGIES[9])) < 1e-10


def test_only_a_long_sweep_gets_long_chunks():
    solver = LeadSolver(lead("dense", 100))
    assert fewest_points(solver, 100**2, 20) < 20 < 300 < fewest_points(solver, 100**2, 1000)


def test_sigma_is_hermitian_in_a_gap(windows):
    found = LeadSolver(lead("dense")).solve(ENERGIES + 9, "selfenergy")
    assert windows and (found.method == FLA).all()
    assert_array_equal(found.values, found.values.conj().swapaxes(2, 3))


def test_each_k_of_a_stack_gets_its_own_nodes():
    stack = np.array([lead("dense", seed=seed) for seed in range(3)])
    found = LeadSolver(stack).solve(ENERGIES, "selfenergy")
    assert (found.method == FLA).all()
    for blocks, values in zip(stack, found.values, strict=True):
        assert distance(values[7], kwants(blocks, ENERGIES[7])) < 1e-10


def test_neither_order_nor_threads_change_a_bit():
    edge, energies = bgf.SemiInfinite.from_blocks(lead("dense", 22)), np.linspace(-2, 2, 600)
    order = np.random.default_rng(0).permutation(len(energies))
    expected = edge.selfenergy(energies, threads=1)
    assert_array_equal(edge.selfenergy(energies[order], threads=3), expected[order])
    assert set(edge.diagnose(energies).method) == {"fla"}


@pytest.mark.parametrize("seed", range(len(large_cells.KINDS)))
def test_fuzzed_sweeps(seed):
    verdicts = [verdict for _, _, verdict, _ in fuzz_sweeps.score(seed, ordinary=2)]
    assert "silently wrong" not in verdicts


def test_the_fuzzer_sees_a_wrong_value():
    blocks = lead("dense")
    wrong = kwants(blocks, 0.3) * (1 + 1e-9)
    assert fuzz_sweeps.judge(blocks, 0.3, "selfenergy", wrong, 1e-12) == "silently wrong"
