"""Splitting, and each of the quick solver's routes to the roots."""

import numpy as np
import pytest

from kwant_bgf._core import doubling, halving, spectrum, stable
from kwant_bgf._core.blocks import enlarge
from kwant_bgf._core.reflection import Reflection
from kwant_bgf._core.solution import FLA
from kwant_bgf._core.solver import Solver
from kwant_bgf._core.split import split

from .. import fuzz, reference
from ..hard_leads import direct_sum, from_hoppings, generic, hermitian, noise, rotated
from .leads import CHAIN, armchair, chern, distance, path, strip, strip_selfenergy, zigzag

RNG = np.random.default_rng(3)
RING = np.roll(np.eye(5), 1, axis=0)
TWISTED_TUBE = from_hoppings(RING + RING.T, np.eye(5) + 0.4 * RING)


def block_sizes(blocks):
    families = split(blocks[None].astype(complex), None)
    return sorted(x for family in families for x in len(family.basis) * [family.basis.shape[2]])


@pytest.mark.parametrize(
    "blocks, sizes",
    [
        (strip(60), [1] * 60),
        (from_hoppings(np.diag(RNG.normal(size=30)) - path(30), -np.eye(30)), [1] * 30),
        (armchair(25), [4] * 25),
        (zigzag(100), [50, 50]),
        (rotated(RNG, direct_sum(*3 * [chern(1, 0.3)], CHAIN)), [1, 2, 2, 2]),
        (TWISTED_TUBE, [1] * 5),
        (strip(20, 0.1), [20]),
    ],
)
def test_splitting(blocks, sizes):
    assert block_sizes(blocks) == sizes
    rebuilt = sum(
        basis @ part @ basis.conj().T
        + family.shift * np.eye(3)[1, :, None, None] * (basis @ basis.conj().T)
        for family in split(blocks[None].astype(complex), None)
        for basis, part in zip(family.basis, family.blocks[0], strict=True)
    )
    assert abs(rebuilt - blocks).max() < 1e-13


@pytest.mark.parametrize("coupling", [1e-13, 1e-11, 1e-9])
def test_a_tiny_coupling_is_not_split_off(coupling):
    blocks = direct_sum(CHAIN, -CHAIN) + coupling * from_hoppings(path(2), np.zeros((2, 2)))
    blocks = rotated(np.random.default_rng(0), blocks)
    assert block_sizes(blocks) == [2]
    # It opens a gap at the crossing, where split chains would conduct.
    assert Solver(blocks).modes(0.0).count == 0


def test_fla_serves_a_wide_strip():
    energies = np.array([0.05, 1.7, 4.3 + 0.1j, 9.0])
    found = Solver(strip(100)).solve(energies, "selfenergy")
    assert (found.method == FLA).all()
    for energy, sigma in zip(energies, found.values[0], strict=True):
        assert distance(sigma, strip_selfenergy(100, energy)) < 1e-12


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
    "real bloch": (spectrum, "real_bloch_cayley", strip(30, 0.15)),
    "plain": (spectrum, "transfer_cayley", hermitian(noise(RNG, 3, 14, 14)) / 4),
}


@pytest.mark.parametrize("route", ROUTES)
def test_quick_routes(route, monkeypatch):
    module, name, blocks = ROUTES[route]
    solver, energy = Solver(blocks, method="schur"), 0.8123
    first, second, _ = solver.subspace(energy, backward_stable=True)
    v, h, w = enlarge(blocks)
    expected = w @ second @ np.linalg.inv(first)
    green = np.linalg.inv(energy * np.eye(len(h)) - h - expected)

    # One division must do: a second one would mean that the route had failed.
    used, checks, original, check = [], [], getattr(module, name), Reflection.__init__
    monkeypatch.setattr(module, name, lambda *args: used.append(1) or original(*args))
    monkeypatch.setattr(Reflection, "__init__", lambda *args: checks.append(1) or check(*args))
    monkeypatch.setattr(stable, "Careful", None)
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
    divide, refinements, refined = spectrum.divide, [], Reflection.refined

    def rough(*args):
        found = divide(*args)
        return found._replace(basis=found.basis + 1e-7 * noise(RNG, *found.basis.shape))

    monkeypatch.setattr(spectrum, "divide", rough)
    monkeypatch.setattr(Reflection, "refined", lambda self: refinements.append(1) or refined(self))
    monkeypatch.setattr(stable, "Careful", None)
    blocks = generic(np.random.default_rng(0), 4)
    sigma = Solver(blocks, method="schur").solve([0.3], "selfenergy").values[0, 0]
    assert refinements and distance(sigma, reference.boundary(blocks, 0.3)[0]) < 1e-10


def test_a_wide_lead_with_an_overlap():
    blocks, overlap = hermitian(noise(RNG, 3, 24, 24)) / 5, hermitian(noise(RNG, 3, 24, 24)) / 50
    overlap[1] += np.eye(24)
    energy = 0.3 + 0.02j
    sigma = Solver(blocks, overlap).solve([energy], "selfenergy").values[0, 0]
    assert distance(sigma, decimation(blocks - energy * overlap, 0)) < 1e-11
