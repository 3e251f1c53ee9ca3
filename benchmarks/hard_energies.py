"""The time at singular energies: flat bands, end states, crossings and band edges."""

import warnings
from collections.abc import Callable
from typing import Any

import kwant
import leads
import numpy as np
import scipy.special
from timing import number, race, row, table

import kwant_bgf as bgf

KAGOME = kwant.lattice.kagome(norbs=1)
LIEB = kwant.lattice.general([(1, 0), (0, 1)], [(0, 0), (0.5, 0), (0, 0.5)], norbs=1)
X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
BESIDE = 0.0123


def ribbon(lattice: Any, width: float) -> kwant.Builder:
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    lead[lattice.shape(lambda r: 0 <= r[1] < width, (0, 0))] = 0
    lead[lattice.neighbors()] = -1
    return lead


def superconductor(width: int, along: np.ndarray, across: np.ndarray) -> kwant.Builder:
    """A spinless strip with a little disorder across it, so that it does not split."""
    square, rng = kwant.lattice.square(norbs=2), np.random.default_rng(0)
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    for y in range(width):
        lead[square(0, y)] = rng.uniform(0.4, 0.6) * Z
    lead[kwant.HoppingKind((1, 0), square)] = along
    lead[kwant.HoppingKind((0, 1), square)] = across
    return lead


def driven(width: int, photons: int) -> kwant.Builder:
    """A strip in an oscillating field along it, with a site for each number of photons."""
    order, one = np.arange(-photons, photons + 1), np.eye(2 * photons + 1)
    square = kwant.lattice.square(norbs=len(order))
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    lead[(square(0, y) for y in range(width))] = np.diag(order)
    lead[kwant.HoppingKind((1, 0), square)] = -scipy.special.jv(order[:, None] - order, 0.5)
    lead[kwant.HoppingKind((0, 1), square)] = -one
    return lead


CASES: list[tuple[str, Callable[[], kwant.Builder], list[float]]] = [
    ("Bearded graphene ribbon", lambda: ribbon(leads.HONEYCOMB, 17), [0, 1]),
    ("Bearded graphene ribbon", lambda: ribbon(leads.HONEYCOMB, 69.5), [0, 1]),
    ("Zigzag ribbon", lambda: leads.zigzag(116, False), [0, 1e-9, 1]),
    ("Zigzag ribbon", lambda: leads.zigzag(300, False), [0, 1e-9, 1]),
    ("Armchair ribbon", lambda: leads.armchair(104), [0, 1]),
    ("Kagome ribbon", lambda: ribbon(KAGOME, 30), [2, 2 - 1e-9, 0, -1]),
    ("Lieb ribbon", lambda: ribbon(LIEB, 40.2), [0, 1e-9, 2]),
    ("Majorana end state", lambda: superconductor(61, (1j * X - Z) / 2, 0.05j * Y - 0.1 * Z), [0]),
    ("Chiral Majorana edges", lambda: superconductor(60, (1j * X - Z) / 2, (1j * Y - Z) / 2), [0]),
    ("Square strip", lambda: leads.strip(59), [2, 3, 4]),
    ("Strip at flux 1/8", lambda: leads.strip(60, np.pi / 4), [2, 4]),
    ("Driven strip, 13 replicas", lambda: driven(5, 6), [0, 0.5, 1]),
]


def _call(function: Callable[[float], Any], energy: float) -> Callable[[], bool]:
    """A call that tells whether it gave a result. Both solvers refuse at a pole."""

    def call() -> bool:
        try:
            function(energy)
        except (ValueError, RuntimeError):
            return False
        return True

    return call


def _worst(ours: Any, theirs: Any, energies: list[float]) -> list[str]:
    """The energy at which we are slowest, and the times there."""
    found = []
    for energy in map(float, energies):
        calls = _call(ours, energy), _call(theirs, energy), _call(ours, energy - BESIDE)
        (time, _), (other, answered), (usual, _) = race(*calls, rounds=3)
        kwants = number(1e3 * other) + ("" if answered else ", fails")
        found.append((time, [f"{energy:.10g}", number(1e3 * time), kwants, number(1e3 * usual)]))
    return max(found)[1]


def hard_energies(cases: list = CASES) -> None:
    times = "Ours", "kwant", "Ours nearby"
    table(
        "The slowest of each lead's singular energies, in milliseconds.",
        *("Lead", "Orbitals", "`modes` at", *times, "`selfenergy` at", *times),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, make, energies in cases:
            theirs = make().finalized()
            ours = bgf.Lead(theirs)
            modes = _worst(ours.modes, theirs.modes, energies)
            sigma = _worst(ours.selfenergy, theirs.selfenergy, energies)
            row(name, str(len(theirs.cell_hamiltonian())), *modes, *sigma)
