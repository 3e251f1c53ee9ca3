"""Each of the Cayley solver's routes to the roots."""

import numpy as np
import pytest

from kwant_bgf._chain.blocks import enlarge
from kwant_bgf._chain.reflection import Reflection
from kwant_bgf._lead.solver import LeadSolver
from kwant_bgf._schur import cayley, doubling, halving
from kwant_bgf._schur.qz_solver import QZSolver

from .. import fuzz, fuzz_sweeps
from ..support import reference
from ..support.blocks import distance, strip, zigzag
from ..support.hard_leads import generic, hermitian, noise

RNG = np.random.default_rng(3)


def decimation(blocks, energy):
    v, bulk, w = forward, surface, backward = enlarge(blocks)
    for _ in range(30):
        middle = np.linalg.inv(energy * np.eye(len(bulk)) - bulk)
        gained = backward @ middle @ forward
        surface, bulk = surface + gained, bulk + gained + forward @ middle @ backward
        forward, backward = forward @ middle @ forward, backward @ middle @ backward
    return w @ np.linalg.solve(energy * np.eye(len(bulk)) - surface, v)


ROUTES = {
    "halving": (halving, "divide", zigzag(60, slanted=True)),
    "halving at range two": (halving, "divide", hermitian(noise(RNG, 5, 12, 12, real=True)) / 4),
    "doubling": (doubling, "divide", hermitian(noise(RNG, 3, 30, 30)) / 5),
    "dense": (doubling, "divide", hermitian(noise(np.random.default_rng(1), 3, 64, 64)) / 8),
    "real bloch": (cayley, "real_bloch_cayley", strip(30, 0.15)),
    "plain": (cayley, "transfer_cayley", hermitian(noise(RNG, 3, 14, 14)) / 4),
}


@pytest.mark.parametrize("route", ROUTES)
def test_quick_routes(route, monkeypatch):
    module, name, blocks = ROUTES[route]
    solver, energy = LeadSolver(blocks, method="schur"), 0.8123
    first, second, _ = solver.subspace(energy, backward_stable=True)
    v, h, w = enlarge(blocks)
    expected = w @ second @ np.linalg.inv(first)
    green = np.linalg.inv(energy * np.eye(len(h)) - h - expected)

    # One division must do: a second one would mean that the route had failed.
    used, checks, original, check = [], [], getattr(module, name), Reflection.__init__
    monkeypatch.setattr(module, name, lambda *args: used.append(1) or original(*args))
    monkeypatch.setattr(Reflection, "__init__", lambda *args: checks.append(1) or check(*args))
    monkeypatch.setattr(QZSolver, "answer", None)
    found = solver.solve([energy], "selfenergy")
    assert len(used) == len(checks) == 1
    assert distance(found.values[0, 0], expected) < 1e-11
    assert distance(solver.solve([energy], "green").values[0, 0], green) < 1e-11
    modes = solver.modes(energy)
    gamma = np.linalg.eigvalsh(1j * (expected - expected.conj().T))
    assert modes.count == np.count_nonzero(gamma > 1e-8) > 0 and fuzz.unitary(modes)
    bands = (
        v / np.exp(1j * modes.momenta)[:, None, None]
        + h
        + w * np.exp(1j * modes.momenta)[:, None, None]
    )
    psi = modes.wave_functions.T[:, :, None]
    assert abs(bands @ psi - energy * psi).max() < 1e-9
    for off_axis in (energy + 0.05j, energy - 0.05j):
        sigma = solver.solve([off_axis], "selfenergy").values[0, 0]
        assert distance(sigma, decimation(blocks, off_axis)) < 1e-11


def test_a_rough_division_is_refined(monkeypatch):
    divide, refinements, refined = cayley.divide, [], Reflection.refined

    def rough(*args):
        found = divide(*args)
        return found._replace(basis=found.basis + 1e-7 * noise(RNG, *found.basis.shape))

    monkeypatch.setattr(cayley, "divide", rough)
    monkeypatch.setattr(
        Reflection, "refined", lambda *args: refinements.append(1) or refined(*args)
    )
    monkeypatch.setattr(QZSolver, "answer", None)
    blocks = generic(np.random.default_rng(0), 4)
    sigma = LeadSolver(blocks, method="schur").solve([0.3], "selfenergy").values[0, 0]
    assert refinements and distance(sigma, reference.boundary(blocks, 0.3)[0]) < 1e-10


def test_a_wide_lead_with_an_overlap():
    blocks, overlap = hermitian(noise(RNG, 3, 24, 24)) / 5, hermitian(noise(RNG, 3, 24, 24)) / 50
    overlap[1] += np.eye(24)
    energy = 0.3 + 0.02j
    sigma = LeadSolver(blocks, overlap).solve([energy], "selfenergy").values[0, 0]
    assert distance(sigma, decimation(blocks - energy * overlap, 0)) < 1e-11


@pytest.mark.parametrize("quantity", ["selfenergy", "green"])
@pytest.mark.parametrize("route", ROUTES)
def test_a_stack_of_energies_gives_what_each_gives_alone(route, quantity):
    """They differ in their numbers of modes, and some are singular, or far outside the bands."""
    blocks = ROUTES[route][2]
    level = np.linalg.eigvalsh(blocks.sum(axis=0))[3]
    energies = [*np.linspace(-3, 3, 7), level, 1e70, 0.3 + 0.1j, 0.3 - 0.1j, 0.4 + 1e-3j]
    solver = LeadSolver(blocks, method="schur")
    together = solver.solve(energies, quantity)
    for i, energy in enumerate(energies):
        values, error, _, status = solver.solve([energy], quantity)
        assert status[0, 0] == together.status[0, i]
        if not status[0, 0]:
            assert distance(together.values[0, i], values[0, 0]) < max(1e-10, error[0, 0])


def test_a_result_that_just_misses_the_tolerance_is_refined():
    _, blocks, energies, _ = fuzz_sweeps.case(1426)
    solver, energy = LeadSolver(blocks[::-1], method="schur"), energies[48]
    first, second, _ = solver.subspace(energy, backward_stable=True)
    expected = enlarge(blocks[::-1])[2] @ second @ np.linalg.inv(first)
    assert distance(solver.solve([energy], "selfenergy").values[0, 0], expected) < 5e-11
