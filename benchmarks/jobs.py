"""Whole jobs: one call of Device.smatrix, with its set-up, beside a loop over kwant.smatrix."""

import itertools
import resource
import sys
import time
from typing import Any, NamedTuple

import kwant
import numpy as np
from leads import ONE, X, Y, Z
from timing import number, race, row, table

import kwant_bgf as bgf

SQUARE = kwant.lattice.square(norbs=1)
ALONG_X = kwant.TranslationalSymmetry((1, 0))


class Job(NamedTuple):
    name: str
    system: Any
    energies: Any
    sweep: dict[str, Any] = {}
    vectorized: bool = False


def cells(lead: Any, length: int) -> Any:
    """A finite piece of a lead."""
    syst, which = kwant.Builder(), lead.symmetry.which
    syst.fill(lead, lambda site: 0 <= which(site)[0] < length, list(lead.sites()))
    return syst


def two_terminal(syst: Any, lead: Any) -> Any:
    for each in lead.reversed(), lead:
        syst.attach_lead(each)
    return syst.finalized()


def strip(width: int) -> Any:
    lead = kwant.Builder(ALONG_X)
    lead[(SQUARE(0, y) for y in range(width))] = 4
    lead[SQUARE.neighbors()] = -1
    return lead


def disordered(width: int, length: int, energies: int) -> Job:
    syst, noise = kwant.Builder(), np.random.default_rng(0).uniform(-0.2, 0.2, (length, width))
    for (x, y), value in np.ndenumerate(noise):
        syst[SQUARE(x, y)] = 4 + float(value)
    syst[SQUARE.neighbors()] = -1
    name = f"Disordered wire, {width} x {length}, {energies} energies"
    return Job(name, two_terminal(syst, strip(width)), np.linspace(0.1, 0.9, energies))


def majorana() -> Job:
    chain, charge = kwant.lattice.chain(norbs=4), np.kron(Z, ONE)
    paired, spin = 39.85 * charge + 0.25 * np.kron(X, ONE), np.kron(ONE, X)
    lead = kwant.Builder(kwant.TranslationalSymmetry([1]), conservation_law=-charge)
    lead[chain(0)] = 20 * charge
    lead[chain.neighbors()] = -20 * charge + 1.5j * np.kron(Z, Y)
    syst = cells(lead, 300)
    syst[map(chain, range(1, 299))] = lambda site, field: paired + field * spin
    syst[map(chain, (0, 299))] = 65 * charge
    name = "Majorana wire, 300 sites of 4 orbitals, 20 fields x 101 biases"
    sweep = {"field": np.linspace(0, 0.8, 20)}
    return Job(name, two_terminal(syst, lead), np.linspace(-0.3, 0.3, 101), sweep)


def hall_strip() -> Job:
    lead = strip(30)
    lead[kwant.HoppingKind((1, 0), SQUARE)] = lambda to, _, flux: -np.exp(1j * flux * to.tag[1])
    syst, random = cells(lead, 50), np.random.default_rng(0)
    for site in sorted(syst.sites()):
        syst[site] = 4 + random.uniform(-0.2, 0.2)
    name = "Hall strip, 30 x 50, 100 fluxes that also change the leads, vectorized"
    return Job(name, two_terminal(syst, lead), 0.25, {"flux": np.linspace(0, 0.12, 100)}, True)


def hall_bar() -> Job:
    def hopping(to: Any, start: Any, flux: Any) -> Any:
        return -np.exp(0.5j * flux * (to.tag[0] - start.tag[0]) * (to.tag[1] + start.tag[1]))

    syst = cells(strip(24), 90)
    syst[SQUARE.neighbors()] = hopping
    for first, direction in itertools.product((20, 60), (1, -1)):
        probe = kwant.Builder(kwant.TranslationalSymmetry((0, direction)))
        probe[(SQUARE(first + x, 0) for x in range(10))] = 4
        probe[SQUARE.neighbors()] = -1
        syst.attach_lead(probe)
    name = "Hall bar with six leads, 24 x 90, 100 fluxes, vectorized"
    return Job(name, two_terminal(syst, strip(24)), 0.6, {"flux": np.linspace(0, 0.2, 100)}, True)


def graphene() -> Job:
    lattice = kwant.lattice.honeycomb(norbs=1)
    lead = kwant.Builder(ALONG_X)
    lead[lattice.shape(lambda position: 0.1 < position[1] < 17.5, (0, 1))] = 0
    lead[lattice.neighbors()] = -1
    syst = cells(lead, 80)
    syst[list(syst.sites())] = lambda site, step: step * np.tanh(site.pos[0] / 8 - 5)
    name = "Graphene p-n junction, 3,200 sites, 10 heights x 40 energies"
    sweep = {"step": np.linspace(0.05, 0.5, 10)}
    return Job(name, two_terminal(syst, lead), np.linspace(0.01, 0.4, 40), sweep)


def spin_hall() -> Job:
    lattice, orbital, unit = kwant.lattice.square(norbs=4), np.kron(ONE, Z), np.eye(4)
    lead = kwant.Builder(ALONG_X)
    lead[(lattice(0, y) for y in range(40))] = 3.7 * orbital + 1.2 * unit
    lead[kwant.HoppingKind((1, 0), lattice)] = -orbital + 0.6j * np.kron(Z, X)
    lead[kwant.HoppingKind((0, 1), lattice)] = -orbital + 0.6j * np.kron(ONE, Y)
    syst = cells(lead, 40)
    syst[list(syst.sites())] = lambda site, gate: 3.7 * orbital + gate * unit
    name = "Quantum spin Hall bar, 40 x 40 sites of 4 orbitals, 16 gate voltages"
    return Job(name, two_terminal(syst, lead), 0.0, {"gate": np.linspace(-0.6, 0.6, 16)})


def cube() -> Job:
    lattice, random = kwant.lattice.cubic(norbs=1), np.random.default_rng(0)
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0, 0)))
    lead[(lattice(0, y, z) for y, z in np.ndindex(16, 16))] = 0
    lead[lattice.neighbors()] = -1
    syst = cells(lead, 16)
    for site in sorted(syst.sites()):
        syst[site] = random.uniform(-4, 4)
    name = "Anderson cube, 16 x 16 x 16, 16 energies"
    return Job(name, two_terminal(syst, lead), np.linspace(-3.9, -0.1, 16))


def _compare(job: Job) -> list[str]:
    """The cells of a row. kwant is timed at three of the points, and must agree there."""
    points = list(itertools.product(*job.sweep.values(), np.ravel(job.energies)))
    sample = [len(points) * i // 4 for i in (1, 2, 3)]
    arguments = [(points[i][-1], dict(zip(job.sweep, points[i], strict=False))) for i in sample]
    options = {"sweep": job.sweep, "vectorized": job.vectorized, "threads": 1}
    (ours, got), (theirs, want), (single, _) = race(
        lambda: bgf.Device(job.system).smatrix(job.energies, **options).transmission(1, 0),
        lambda: [kwant.smatrix(job.system, e, params=p).transmission(1, 0) for e, p in arguments],
        lambda: [bgf.Device(job.system).smatrix(e, params=p, threads=1) for e, p in arguments],
        rounds=2,
    )
    loop, difference = theirs / len(sample) * len(points), abs(got.ravel()[sample] - want).max()
    return [*map(number, (ours, loop, loop / ours, theirs / single)), f"{difference:.0e}"]


_HEADINGS = "Ours (s)", "kwant (s)", "Gain", "Gain on one point", "Difference in T"


def jobs() -> None:
    table("Whole jobs, with our set-up included", "Job", *_HEADINGS)
    wires = (10, 30, 400), (30, 60, 100), (100, 200, 20)
    others = (make() for make in (majorana, hall_strip, hall_bar, graphene, spin_hall, cube))
    for job in itertools.chain(itertools.starmap(disordered, wires), others):
        row(job.name, *_compare(job))


def growth(sizes: Any = None) -> None:
    """With the length at one width, and then with the width at one length."""
    table("A disordered wire at 32 energies", "Width", "Length", *_HEADINGS)
    by_length, by_width = [(20, 50), (20, 200), (20, 800)], [(10, 100), (40, 100), (160, 100)]
    for width, length in sizes or by_length + by_width:
        row(str(width), str(length), *_compare(disordered(width, length, 32)))


def threads() -> None:
    table("Whole jobs on two threads", "Job", "One (s)", "Two (s)", "Gain")
    for job in disordered(30, 60, 4000), disordered(100, 200, 160), majorana():
        device, options = bgf.Device(job.system), {"sweep": job.sweep, "vectorized": True}
        (one, _), (two, _) = race(
            *(
                lambda n=n, job=job, device=device, options=options: device.smatrix(
                    job.energies, threads=n, **options
                )
                for n in (1, 2)
            ),
            rounds=3,
        )
        row(job.name, *map(number, (one, two, one / two)))


def _peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def large(side: int = 1000) -> None:
    """The memory is the peak of the whole process, so run this by itself."""
    table(
        f"One energy of a disordered square of {side:,} x {side:,}", "Step", "Time (s)", "Peak (GB)"
    )
    start = time.perf_counter()
    system = disordered(side, side, 1).system
    row("Building it with kwant", number(time.perf_counter() - start), number(_peak_gigabytes()))
    start = time.perf_counter()
    result = bgf.Device(system).smatrix(0.1, threads=1)
    name = (
        f"`smatrix`, with {result.num_propagating(0)} channels and an error of {result.error:.0e}"
    )
    row(name, number(time.perf_counter() - start), number(_peak_gigabytes()))
