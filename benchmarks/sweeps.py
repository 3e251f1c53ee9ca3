"""Our self-energies beside the peers'."""

import kwant
import leads
import numpy as np
import peers
from timing import number, race, row, table

import kwant_bgf as bgf

# Name, lead, and (lowest energy, highest, how many).
BANDS, GRAPHENE, LOWER_HALF = (-3, 3), (-2.9, 2.9), (0.1, 3.9)
SWEEPS = [
    ("N = 2", lambda: leads.random(2), (*BANDS, 2_000)),
    ("N = 2", lambda: leads.random(2), (*BANDS, 20_000)),
    ("Random N = 4", lambda: leads.random(4), (*BANDS, 10_000)),
    ("Random N = 8", lambda: leads.random(8), (*BANDS, 2_000)),
    ("Random N = 12", lambda: leads.random(12), (*BANDS, 2_000)),
    ("Random N = 32", lambda: leads.random(32), (*BANDS, 100)),
    ("Strip W = 100", lambda: leads.strip(100), (*LOWER_HALF, 200)),
    ("Armchair N = 100", lambda: leads.armchair(100), (*GRAPHENE, 200)),
    ("Zigzag N = 200", lambda: leads.zigzag(200), (*GRAPHENE, 30)),
    ("The same, slanted cell", lambda: leads.zigzag(200, False), (*GRAPHENE, 30)),
    ("Strip W = 100 in a field", lambda: leads.strip(100, 0.02), (*LOWER_HALF, 20)),
]


def matrices(lead: kwant.system.InfiniteSystem) -> tuple[np.ndarray, np.ndarray]:
    h, v = lead.cell_hamiltonian(), lead.inter_cell_hopping()
    return h, np.pad(v, [(0, 0), (0, len(h) - v.shape[1])])


def spread(energies: np.ndarray, count: int) -> np.ndarray:
    """The indices of `count` energies, evenly over the sweep."""
    count = min(count, len(energies))
    return ((np.arange(count) + 0.5) * len(energies) / count).astype(int)


def error(values: np.ndarray, expected: list[np.ndarray]) -> str:
    """The largest relative error, on the orbitals that `values` has."""
    pairs = [(x, y[: len(x), : len(x)]) for x, y in zip(values, expected, strict=True)]
    return f"{max(np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in pairs):.0e}"


def sweep(name: str, builder: kwant.Builder, energies: np.ndarray) -> None:
    lead = builder.finalized()
    h, v = matrices(lead)
    # The peers cost the same at each energy of a stack, so a share of the energies will do.
    looped = energies[spread(energies, 30 if len(h) < 50 else 10)]
    stacked = energies[spread(energies, max(2, 20_000 // len(h) ** 2))]
    solvers = [
        (lambda e: bgf.Lead(lead).selfenergy(e, threads=1), energies),
        (lambda e: [lead.selfenergy(x) for x in e], looped),
        (lambda e: peers.decimation(h, v, e), stacked),
        (peers.sisl_solver(h, v), looped[:: 1 if len(h) < 50 else 5]),
        (lambda e: peers.recursion(h, v, e), stacked),
    ]
    runs = [lambda solve=solve, e=e: solve(e) for solve, e in solvers]
    results = race(*runs[:3]) + race(*runs[3:], rounds=2)
    times = [1e6 * time / len(e) for (time, _), (_, e) in zip(results, solvers, strict=True)]

    checked = spread(energies, 20 if len(h) < 50 else 3)
    kwants = [lead.selfenergy(energy) for energy in energies[checked]]
    expected = [
        peers.refined(h, v, energy, np.pad(sigma, (0, len(h) - len(sigma))))
        for energy, sigma in zip(energies[checked], kwants, strict=True)
    ]
    values = [results[0][1][checked], kwants, *(f(energies[checked]) for f, _ in solvers[2:])]
    cells = [f"{number(t)} ({error(x, expected)})" for t, x in zip(times, values, strict=True)]
    gains = [number(time / times[0]) for time in times[1:3]]
    row(f"{name}, {len(energies):,} energies", *gains, *cells)


def sweeps() -> None:
    table(
        "Sweeps. Gains, then microseconds per energy with their (errors).",
        *("Work", "Times kwant", "Times decimation"),
        *("Ours", "kwant", "Decimation", "sisl", "Recursion"),
    )
    for name, make, energies in SWEEPS:
        sweep(name, make(), np.linspace(*energies))


def maps() -> None:
    table(
        "Spectral maps of 400 x 400 points, in seconds.",
        *("Model", "Times decimation", "Ours", "Decimation", "Difference at the same eta"),
    )
    k, energies = np.linspace(-np.pi, np.pi, 400), np.linspace(-3, 3, 400)
    for name, model, normal in [
        ("Chern insulator", bgf.models.chern_insulator(), (1, 0)),
        ("Checkerboard", bgf.models.checkerboard(), (0, 1)),
    ]:

        def ours(eta: complex = 0, model: kwant.Builder = model, normal: tuple = normal):
            return bgf.SemiInfinite(model, normal).spectral_density(energies + eta, k, threads=1)

        def theirs(blocks: np.ndarray = bgf.SemiInfinite(model, normal).blocks(k)):  # noqa: B008
            greens = [peers.decimated_green(h, v, energies) for v, h, _ in blocks]
            return -np.trace(greens, axis1=2, axis2=3).imag / np.pi

        (time, _), (other, expected) = race(ours, theirs, rounds=3)
        difference = f"{abs(ours(1j * peers.ETA) - expected).max() / expected.max():.0e}"
        row(name, number(other / time), number(time), number(other), difference)


def single_calls() -> None:
    table(
        "One energy per call: times kwant.",
        *("Lead", "`selfenergy`", "`modes`", "`selfenergy`, new `params`", "`modes`, new `params`"),
    )
    for name, builder, bands in [
        ("N = 2", leads.random(2), BANDS),
        ("Random N = 16", leads.random(16), BANDS),
        ("Random N = 32", leads.random(32), BANDS),
        ("Strip W = 100", leads.strip(100), LOWER_HALF),
        ("Armchair N = 100", leads.armchair(100), GRAPHENE),
        ("Zigzag N = 200", leads.zigzag(200), GRAPHENE),
        ("The same, slanted cell", leads.zigzag(200, False), GRAPHENE),
        ("Strip W = 100 in a field", leads.strip(100, 0.02), LOWER_HALF),
    ]:
        theirs = leads.with_parameter(builder).finalized()
        both, energies = (bgf.Lead(theirs), theirs), np.linspace(*bands, 13)[1::2] + 0.0123
        gains = []
        for step in (0, 1e-3):
            for method in ("selfenergy", "modes"):
                calls = [(energy, {"mu": step * i}) for i, energy in enumerate(energies)]
                (time, _), (other, _) = race(*(_loop(getattr(x, method), calls) for x in both))
                gains.append(number(other / time))
        row(name, *gains)


def _loop(function, calls: list[tuple[float, dict]]):
    return lambda: [function(energy, params=params) for energy, params in calls]


def devices() -> None:
    table(
        "Whole `kwant.smatrix` sweeps, in milliseconds per energy.",
        *("Device", "Times faster", "Our leads", "kwant's leads", "No lead solver", "Difference"),
    )
    for name, builder, energies in [
        ("Nanowire, 200 sites of 4 orbitals", leads.nanowire(), np.linspace(0.01, 0.49, 40)),
        ("Point contact, 20 x 100 sites", leads.point_contact(), np.linspace(0.15, 0.6, 10)),
        ("Point contact, 200 x 100 sites", leads.point_contact(100, 200), np.linspace(0.2, 0.6, 3)),
    ]:
        system = builder.finalized()
        ready = [system.precalculate(energy) for energy in energies]

        def solve(systems: list, energies: np.ndarray = energies) -> np.ndarray:
            pairs = zip(systems, energies, strict=True)
            return np.array([kwant.smatrix(x, energy).transmission(1, 0) for x, energy in pairs])

        results = race(
            lambda system=system, ready=ready: solve(len(ready) * [bgf.replace_leads(system)]),
            lambda system=system, ready=ready: solve(len(ready) * [system]),
            lambda ready=ready: solve(ready),
            rounds=3,
        )
        times = [1e3 * time / len(energies) for time, _ in results]
        difference = f"{abs(results[0][1] - results[1][1]).max():.0e}"
        row(name, number(times[1] / times[0]), *map(number, times), difference)

    lead = leads.random(2).finalized()
    pencil = np.random.default_rng(0).normal(size=(1000, 4, 8)).view(complex)
    (call, _), (work, _) = race(lambda: lead.selfenergy(0.3), lambda: np.linalg.eig(pencil))
    print(
        f"\nAt N = 2 kwant takes {number(1e6 * call)} microseconds, and LAPACK needs "
        f"{number(1e3 * work)} for an eigenproblem of that size."
    )
