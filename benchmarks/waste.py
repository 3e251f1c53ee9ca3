"""Work that must not be done: needless calls, memory, and slow routes at ordinary points.

Each row is a ratio within one run. The tests check results alone, so these guard the shortcuts.
"""

import collections
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import kwant
import numpy as np
from timing import number, race, row, table

import kwant_bgf as bgf

SQUARE = kwant.lattice.square(norbs=1)


def strip(
    length: int, width: int, onsite: Any, lead_onsite: Any = 0, along: Any = -1
) -> bgf.Device:
    syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    syst[(SQUARE(x, y) for x in range(length) for y in range(width))] = onsite
    lead[(SQUARE(0, y) for y in range(width))] = lead_onsite
    for builder in syst, lead:
        builder[kwant.HoppingKind((1, 0), SQUARE)] = along
        builder[kwant.HoppingKind((0, 1), SQUARE)] = -1
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    return bgf.Device(syst.finalized())


def disorder(site: Any) -> float:
    return kwant.digest.uniform(repr(site.tag)) - 0.5


def slowdown(slow: Callable[[], Any], usual: Callable[[], Any]) -> str:
    (first, _), (second, _) = race(slow, usual, rounds=3)
    return number(first / second)


def peak_bytes(function: Callable[[], Any]) -> int:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def calls() -> None:
    counts: collections.Counter = collections.Counter()

    def potential(site: Any, gate: float) -> float:
        counts["gate"] += 1
        return gate

    def hopping(to: Any, start: Any, flux: float) -> complex:
        return -np.exp(1j * flux * to.tag[1])

    device, values = strip(10, 30, potential, along=hopping), np.linspace(0, 0.1, 50)
    device.smatrix([0.3, 0.7], sweep={"flux": values[:7], "gate": values})
    least = 300 * len(values)
    row(
        "Calls of a value function in a sweep",
        "one a site and value",
        number(counts["gate"] / least),
    )
    counts.clear()
    device.smatrix(0.7, params={"flux": 0.1}, sweep={"gate": values}, vectorized=True)
    row("The same, vectorized", "the same", number(counts["gate"] / least))

    def swept(name: str, other: str) -> Callable[[], Any]:
        options: Any = {"params": {other: 0.1}, "sweep": {name: values}, "vectorized": True}
        return lambda: device.smatrix(0.7, threads=1, **options)

    ratio = slowdown(swept("gate", "flux"), swept("flux", "gate"))
    row("A sweep that leaves the leads alone", "one that changes them", ratio)


def memory() -> None:
    device, values = strip(200, 1, lambda site, gate: gate), np.linspace(0, 1, 50_000)
    peak = peak_bytes(lambda: device.smatrix(0, sweep={"gate": values}, vectorized=True, threads=1))
    row("Memory of a sweep", "all its Hamiltonians", number(peak / (16 * 200 * len(values))))

    blocks = np.ones((3, 16, 16), complex)
    edge, k = bgf.SemiInfinite.from_blocks(lambda k: blocks * np.cos(k)), np.linspace(0, 1, 20_000)
    peak = peak_bytes(lambda: edge.spectral_density([], k))
    row("Memory of a long grid of k", "all its blocks", number(peak / (len(k) * blocks.nbytes)))

    wire = strip(100_000, 1, 0)
    peak = peak_bytes(lambda: wire.green(0, [7, 90_007]))
    row("Memory of `green` on 100,000 sites", "its Hamiltonian", number(peak / (48 * 100_000)))


def slow_routes() -> None:
    edge, k = bgf.SemiInfinite(bgf.models.chern_insulator(), (1, 0)), np.linspace(0.2, 1.2, 200)

    def bulk(energies: Any, momenta: Any) -> Callable[[], Any]:
        return lambda: edge.bulk_green(energies, momenta, threads=1)

    usual, beside_state = bulk(k + 0.1j, 0.4), bulk(np.sin(0.4) + 1e-4 * (k + 1j), 0.4)
    row("The bulk beside an edge state", "elsewhere", slowdown(beside_state, usual))
    row("The bulk on band edges", "in a gap", slowdown(bulk(1, k + 1.9), bulk(0.5, k + 1.9)))

    device = strip(30, 11, disorder)
    ratio = slowdown(lambda: device.smatrix(-1), lambda: device.smatrix(-1.01))
    row("One scattering matrix on a threshold", "beside it", ratio)

    def wall(site: Any) -> float:
        return 1e12 * (site.tag[1] == 0)

    walled, energies = strip(30, 12, wall, wall), np.linspace(-3, -0.1, 100)
    ratio = slowdown(lambda: walled.smatrix(energies), lambda: device.smatrix(energies))
    row("A sweep with a hard wall in the leads", "one without that row", ratio)


def waste() -> None:
    table("Work that must not be done.", "Work", "Over", "Ratio")
    with warnings.catch_warnings(action="ignore"):
        calls()
        memory()
        slow_routes()
