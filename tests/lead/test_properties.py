"""What holds for every lead. The examples are derandomised, so each run tries the same ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kwant_bgf as bgf
from kwant_bgf._chain.blocks import enlarge
from kwant_bgf._lead.solver import LeadSolver

from .. import fuzz
from ..support import hard_leads, reference
from ..support.blocks import CHAIN, chain_selfenergy
from ..support.checks import assert_close

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
generators = st.integers(0, 2**32).map(np.random.default_rng)
KINDS = [
    getattr(hard_leads, x) for x in "generic long_range singular graded copies kramers".split()
]
leads = st.builds(lambda kind, rng: kind(rng), st.sampled_from(KINDS), generators)
ENERGIES = np.linspace(-3, 3, 20)
real_energies = generators.map(lambda rng: rng.uniform(-3, 3))
energies = st.builds(complex, real_energies, st.sampled_from([0, 0, 1e-13, -1e-13, 1e-3, -0.5]))


def selfenergy(blocks, energy, method="auto"):
    return bgf.SemiInfinite.from_blocks(blocks, method=method).selfenergy(energy)


def agree(first, second):
    return np.linalg.norm(first - second) <= 2e-10 * max(np.linalg.norm(second), 1e-3)


@quick
@given(leads, energies)
def test_dysons_equation(blocks, energy):
    v, h, w = enlarge(blocks)
    sigma = selfenergy(blocks, energy)
    assert agree(w @ np.linalg.solve(energy * np.eye(len(h)) - h - sigma, v), sigma)


@quick
@given(leads, energies)
def test_causality(blocks, energy):
    sigma = selfenergy(blocks, energy)
    rates = np.linalg.eigvalsh(1j * (sigma - sigma.conj().T)) * (-1 if energy.imag < 0 else 1)
    assert rates.min() >= -1e-11 * np.linalg.norm(sigma)
    if energy.imag:
        assert agree(selfenergy(blocks, energy.conjugate()), sigma.conj().T)


@quick
@given(leads, energies, generators, st.integers(-30, 30), st.floats(-100, 100))
def test_covariance(blocks, energy, rng, exponent, offset):
    m, size, unit = len(blocks) // 2, blocks.shape[-1], 10.0**exponent
    u = hard_leads.unitary(rng, size)
    moved = u @ blocks @ u.conj().T
    moved[m] += offset * np.eye(size)
    big = np.kron(np.eye(m), u)
    expected = big @ selfenergy(blocks, energy) @ big.conj().T
    assert agree(selfenergy(unit * moved, unit * (energy + offset)) / unit, expected)


@quick
@given(generators, st.integers(2, 4), energies)
def test_small_cell_against_enlarged_cell(rng, reach, energy):
    blocks = hard_leads.generic(rng, rng.integers(1, 4), reach)
    assert agree(selfenergy(blocks, energy), selfenergy(enlarge(blocks), energy))


@quick
@given(leads, energies)
def test_all_methods_agree(blocks, energy):
    expected = selfenergy(blocks, energy, "schur")
    assert agree(selfenergy(blocks, energy), expected)
    for method in ("fla", "recursive"):
        found = LeadSolver(blocks, method=method, steps=150).solve([energy], "selfenergy")
        value, error = found.values[0, 0], found.error[0, 0]
        if not found.status[0, 0]:
            assert agree(value, expected)
            continue
        # A flag needs a reason: the recursion converges off the axis, and FLA knows its error.
        assert error > 1e-10
        assert method == "fla" or abs(energy.imag) < 0.1
        if method == "fla" and np.isfinite(error):
            assert np.linalg.norm(value - expected) <= error * max(np.linalg.norm(expected), 0.1)


# Copies may be coupled so weakly that their roots nearly coincide.
@pytest.mark.parametrize(
    "kind", [x for x in KINDS if x is not hard_leads.copies], ids=lambda kind: kind.__name__
)
def test_fla_alone_serves_most_points(kind):
    found = [
        LeadSolver(kind(np.random.default_rng(seed)), method="fla").solve(ENERGIES, "selfenergy")
        for seed in range(10)
    ]
    assert np.mean([solution.status == 0 for solution in found]) > 0.9


@quick
@given(leads, real_energies)
def test_modes_conserve_current(blocks, energy):
    modes = LeadSolver(blocks).modes(energy)
    assert fuzz.unitary(modes) and not modes.status


@settings(quick, max_examples=15)
@given(leads, generators)
def test_the_order_of_the_energies_has_no_effect(blocks, rng):
    sweep, order = np.linspace(-3, 3, 50) + 1e-3j * rng.integers(2, size=50), rng.permutation(50)
    assert_close(selfenergy(blocks, sweep[order]), selfenergy(blocks, sweep)[order], 1e-12)


@settings(quick, max_examples=25)
@given(leads, energies, st.sampled_from(["auto", "schur"]))
def test_the_estimate_covers_the_true_error(blocks, energy, method):
    edge = bgf.SemiInfinite.from_blocks(blocks, method=method)
    expected = reference.fast_boundary(blocks, energy)[0]
    error = np.linalg.norm(edge.selfenergy(energy) - expected)
    estimate = edge.diagnose(energy).error
    assert error <= estimate * max(np.linalg.norm(expected), 0.1) and estimate <= 1e-10


@pytest.mark.parametrize("distance", [1e-4, 1e-8, 1e-12])
def test_the_estimate_follows_the_error_towards_a_band_edge(distance):
    blocks = np.exp(0.3j * np.arange(-1, 2))[:, None, None] * CHAIN
    edge, energy = bgf.SemiInfinite.from_blocks(blocks), 2 - distance
    error = abs(edge.selfenergy(energy) - reference.boundary(blocks, energy)[0]).item()
    assert error <= edge.diagnose(energy).error <= 1000 * 1e-16 / np.sqrt(distance)


def test_the_reference_itself():
    for energy in (0.3, 2, 0.5 - 0.1j):
        assert abs(reference.boundary(CHAIN, energy)[0] - chain_selfenergy(energy)) < 1e-13
    blocks = hard_leads.generic(np.random.default_rng(0), 2, 2)
    assert_close(reference.boundary(blocks, 0.3), reference.fast_boundary(blocks, 0.3), 1e-15)


# In 5410, two band edges lie 1e-11 apart, and their four roots are easily paired wrongly.
# In 820294, a hopping of 5e-11 is missing from the polynomial, and moves a root beside a band edge.
@pytest.mark.parametrize("seed", [*range(100), 5410, 820294])
def test_a_short_run_of_the_fuzzer(seed):
    rows = fuzz.score(seed)
    assert not [row for row in rows if row[1] in fuzz.FAULTS or row[:2] == ("auto", "warned")]
    assert any(verdict == "right" for _, verdict, _ in rows)
