"""The Schur route as a whole, on a lead for each of its ways to the roots."""

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf
from kwant_bgf._common.solution import GOOD
from kwant_bgf._schur import cayley
from kwant_bgf._schur.cayley_solver import CayleySolver
from kwant_bgf._schur.qz_solver import QZSolver

from .. import fuzz_sweeps
from ..support import large_cells, reference
from ..support.blocks import distance, path, strip, zigzag
from ..support.checks import assert_close
from ..support.hard_leads import from_hoppings, generic, hermitian, noise
from ..support.leads import device, wire
from ..support.solvers import alone

RNG = np.random.default_rng(3)
LEADS = {
    "real": zigzag(60, slanted=True),
    "real at range two": hermitian(noise(RNG, 5, 12, 12, real=True)) / 4,
    "few modes": hermitian(noise(RNG, 3, 30, 30)) / 5,
    "dense": hermitian(noise(np.random.default_rng(1), 3, 64, 64)) / 8,
    "in a field": strip(30, 0.15),
    "small": hermitian(noise(RNG, 3, 14, 14)) / 4,
}


def test_a_rough_division_of_the_roots_is_refined(monkeypatch):
    divide = cayley.divide

    def rough(*args):
        found = divide(*args)
        return found._replace(basis=found.basis + 1e-7 * noise(RNG, *found.basis.shape))

    monkeypatch.setattr(cayley, "divide", rough)
    blocks = generic(np.random.default_rng(0), 4)
    found = alone(CayleySolver, blocks, [0.3])
    assert found.status[0] == GOOD
    assert distance(found.values[0], reference.boundary(blocks, 0.3)[0]) < 1e-10


@pytest.mark.filterwarnings("ignore::kwant_bgf.SingularEnergyWarning")
@pytest.mark.parametrize("quantity", ["selfenergy", "green"])
@pytest.mark.parametrize("name", LEADS)
def test_a_stack_of_energies_gives_what_each_gives_alone(name, quantity):
    """They differ in their numbers of modes, and some are singular, or far outside the bands."""
    edge = bgf.SemiInfinite.from_blocks(LEADS[name], method="schur")
    level = np.linalg.eigvalsh(LEADS[name].sum(axis=0))[3]
    energies = [*np.linspace(-3, 3, 7), level, 1e70, 0.3 + 0.1j, 0.3 - 0.1j, 0.4 + 1e-3j]
    together, errors = getattr(edge, quantity)(energies), edge.diagnose(energies).error
    for energy, expected, error in zip(energies, together, errors, strict=True):
        found = getattr(edge, quantity)(energy)
        assert np.isnan(found).any() == np.isnan(expected).any()
        if not np.isnan(found).any():
            assert distance(found, expected) < max(1e-10, error)


def test_a_result_that_just_misses_the_tolerance_is_refined():
    _, blocks, energies, _ = fuzz_sweeps.case(1426)
    found = bgf.SemiInfinite.from_blocks(blocks[::-1], method="schur").selfenergy(energies[48])
    assert distance(found, alone(QZSolver, blocks[::-1], energies[[48]]).values[0]) < 1e-10


def spinful_strip(along, width=50):
    """A strip with a field and a slope. The hopping `along` it is a matrix in spin."""
    onsite = np.kron(np.diag(np.linspace(4, 4.3, width)) - path(width), np.eye(2))
    onsite = onsite + np.kron(np.eye(width), [[0.1, 0.2], [0.2, -0.1]])
    return from_hoppings(onsite, np.kron(np.eye(width), along))


WIDE_LEADS = {
    "complex": spinful_strip([[-1, 0.3 + 0.1j], [-0.2, -1 + 0.2j]]),
    "real": spinful_strip([[-1, 0.3], [-0.3, -1]]),
    "real H(k)": spinful_strip([[-1 + 0.2j, 0.3j], [0.3j, -1]]),
    "weak direction": spinful_strip([[-1, 1j], [-1, 1e-3 + 1j]]),
    "dense": large_cells.dense(np.random.default_rng(2), 100),
}


@pytest.mark.parametrize("name", WIDE_LEADS)
@pytest.mark.parametrize("energy", [1, 4], ids=["few channels", "many channels"])
def test_a_wide_lead_agrees_with_kwant(name, energy):
    forward, onsite, _ = blocks = WIDE_LEADS[name]
    lead = wire(onsite, forward)
    expected = lead.finalized().selfenergy(energy)
    assert distance(alone(CayleySolver, blocks, [energy]).values[0], expected) < 1e-9
    green = alone(CayleySolver, blocks, [energy], "green").values[0]
    assert distance(green, np.linalg.inv(energy * np.eye(100) - onsite - expected)) < 1e-9

    ours = device(lead, 1, 0.5, bgf.attach_lead).finalized()
    theirs = device(lead, 1, 0.5).finalized()
    assert_close(*(kwant.smatrix(x, energy).transmission(1, 0) for x in (ours, theirs)), atol=1e-9)


def test_a_rough_reflection_of_a_wide_lead_is_refined(monkeypatch):
    divide = cayley.divide_by_doubling

    def rough(*args):
        found = divide(*args)
        return found._replace(basis=found.basis + 1e-9 * noise(RNG, *found.basis.shape))

    monkeypatch.setattr(cayley, "divide_by_doubling", rough)
    forward, onsite, _ = blocks = WIDE_LEADS["complex"]
    expected = wire(onsite, forward).finalized().selfenergy(1)
    assert distance(alone(CayleySolver, blocks, [1]).values[0], expected) < 1e-10
