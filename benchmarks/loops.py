"""Our four functions in the place of kwant's, and the arrays that a sweep gives beside T."""

import copy
import itertools
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jobs
import kwant
import numpy as np
from timing import number, race, row, table

import kwant_bgf as bgf
from kwant_bgf._common.caches import KEPT


def _points(job: jobs.Job, most: int) -> list[dict[str, Any]]:
    """The arguments of the calls at some of a job's points, which lie evenly among them all."""
    points = list(itertools.product(*job.sweep.values(), np.ravel(job.energies)))
    return [
        {"energy": energy, "params": dict(zip(job.sweep, values, strict=True))}
        for *values, energy in points[:: max(1, len(points) // most)]
    ]


def _wires() -> list[jobs.Job]:
    return [jobs.disordered(*x) for x in ((10, 30, 400), (30, 60, 100), (100, 200, 20))]


def _short_name(job: jobs.Job) -> str:
    return ", ".join(job.name.split(", ")[:2])


def _gain(job: jobs.Job, call: Any, calls: list[dict[str, Any]]) -> str:
    """A copy of the system has no analysis yet, so each of our loops includes the set-up."""

    def loop(solver: Any, some: list[dict[str, Any]]) -> list[Any]:
        system = copy.copy(job.system)
        return [call(solver, system, options) for options in some]

    step = max(1, len(calls) // 3)
    (ours, got), (theirs, want) = race(
        lambda: loop(bgf, calls), lambda: loop(kwant, calls[::step]), rounds=2
    )
    np.testing.assert_allclose(got[::step], want, atol=1e-8, rtol=0)
    return number(theirs / len(want) / (ours / len(got)))


def _transmission(solver: Any, system: Any, options: dict[str, Any]) -> float:
    return solver.smatrix(system, **options).transmission(1, 0)


def _start_up() -> tuple[float, float]:
    """The time that Python needs to start and import kwant, without us and with us."""
    lines = "import kwant", "import kwant; from kwant_bgf import Device, smatrix, replace_leads"
    commands = ([sys.executable, "-W", "ignore", "-c", line] for line in lines)
    (alone, _), (with_us, _) = race(*(partial(subprocess.run, x, check=True) for x in commands))
    return alone, with_us


def _script_row(make: Callable[[], jobs.Job], start_alone: float, start_with_us: float) -> None:
    """Loops are timed at a sample of the points. Our set-up counts once, as it does in a script."""
    ((building, job),) = race(make, rounds=2)
    count = len(_points(job, sys.maxsize))
    first, *sample = _points(job, 6)

    def whole_loop(solver: Any, prepare: Callable[[Any], Any]) -> float:
        KEPT.clear()
        start = time.perf_counter()
        system = prepare(job.system)
        _transmission(solver, system, first)
        middle = time.perf_counter()
        for options in sample:
            _transmission(solver, system, options)
        return middle - start + (time.perf_counter() - middle) * (count - 1) / len(sample)

    def one_call() -> float:
        KEPT.clear()
        start = time.perf_counter()
        options = {"sweep": job.sweep, "vectorized": job.vectorized, "threads": 1}
        bgf.Device(job.system).smatrix(job.energies, **options).transmission(1, 0)
        return time.perf_counter() - start

    ways = (kwant, copy.copy), (kwant, bgf.replace_leads), (bgf, copy.copy)
    rounds = [[*itertools.starmap(whole_loop, ways), one_call()] for _ in range(2)]
    theirs, *ours = np.min(rounds, axis=0)
    script = start_alone + building + theirs
    gains = [
        f"{number(script / (start_with_us + building + x))} ({number(theirs / x)})" for x in ours
    ]
    row(job.name, number(script), *gains)


def scripts() -> None:
    table(
        "What a whole script gains, imports and building included. In brackets, the solver alone.",
        *("Script", "With kwant (s)", "`replace_leads`", "`bgf.smatrix`", "`Device.smatrix`"),
    )
    start_up = _start_up()
    wires = (partial(jobs.disordered, *x) for x in ((10, 30, 400), (100, 200, 200)))
    others = jobs.majorana, jobs.hall_strip, jobs.graphene, jobs.spin_hall, jobs.cube
    for make in itertools.chain(wires, others):
        _script_row(make, *start_up)

    wire = jobs.disordered(30, 60, 200)
    for name, point in {
        "Wire of 30 x 60, 200 energies, reading the amplitudes": (
            lambda solver, energy: np.linalg.norm(
                solver.smatrix(wire.system, energy).submatrix(1, 0)
            )
        ),
        "The same wire, built anew at each energy": (
            lambda solver, energy: _transmission(
                solver, jobs.disordered(30, 60, 1).system, {"energy": energy}
            )
        ),
    }.items():
        _loop_row(name, point, wire.energies, *start_up)


def _loop_row(
    name: str, point: Callable, energies: np.ndarray, start_alone: float, start_with_us: float
) -> None:
    """A script that only the changed word can port. It is timed at every tenth energy."""
    loops = (lambda x=x: [point(x, energy) for energy in energies[::10]] for x in (kwant, bgf))
    (theirs, want), (ours, got) = race(*loops, rounds=2)
    np.testing.assert_allclose(got, want, atol=1e-8, rtol=0)
    script = start_alone + 10 * theirs
    gain = f"{number(script / (start_with_us + 10 * ours))} ({number(theirs / ours)})"
    row(name, number(script), "", gain, "")


def loops() -> None:
    """Each call returns a number that no gauge changes."""
    others = {
        "`smatrix(...).data`": lambda x, s, o: np.linalg.norm(x.smatrix(s, **o).data),
        "`greens_function`": lambda x, s, o: x.greens_function(s, **o).transmission(1, 0),
        "`wave_function`": lambda x, s, o: np.mean(abs(x.wave_function(s, **o)(0)) ** 2),
        "`ldos`": lambda x, s, o: x.ldos(s, **o).mean(),
    }
    table("One point a call: times kwant", "System", "`smatrix`", "Its first call", *others)
    makers = jobs.majorana, jobs.hall_strip, jobs.graphene, jobs.spin_hall
    for job in itertools.chain(_wires(), (make() for make in makers)):
        calls = _points(job, 40)[:40]
        first = _gain(job, _transmission, calls[-1:])
        gains = [_gain(job, call, calls[::4]) for call in others.values()]
        row(_short_name(job), _gain(job, _transmission, calls), first, *gains)


def _map_gain(job: jobs.Job) -> float:
    current, sample = kwant.operator.Current(job.system), job.energies[:: len(job.energies) // 2]
    bound = current.bind()
    (ours, got), (theirs, want) = race(
        lambda: bgf.Device(job.system).expectation(current, job.energies, 0, threads=1),
        lambda: [sum(map(bound, kwant.wave_function(job.system, e)(0))) for e in sample],
        rounds=2,
    )
    np.testing.assert_allclose(got[:: len(got) // 2], want, atol=1e-8, rtol=0)
    return theirs / len(want) / (ours / len(got))


def maps() -> None:
    table("The current on every bond, by `expectation`", "Job", "Times kwant")
    for job in _wires():
        row(job.name, number(_map_gain(job)))


def _submatrix_costs(job: jobs.Job) -> list[str]:
    options = {"sweep": job.sweep, "vectorized": job.vectorized, "threads": 1}
    best = np.full(3, np.inf)
    for _ in range(2):
        start = time.perf_counter()
        s = bgf.Device(job.system).smatrix(job.energies, **options)
        sweep = time.perf_counter() - start
        found = race(lambda s=s: s.submatrix(0, 0), lambda s=s: s.submatrix(1, 0), rounds=1)
        best = np.minimum(best, [sweep, found[0][0], found[1][0]])
    return [number(seconds / best[0]) for seconds in best[1:]]


def elements() -> None:
    """The sweeps lie on one plateau, since the numbers of channels must not change."""
    table("The time of `submatrix` over that of its sweep", "Job", "Reflection", "Transmission")
    wire, contact = jobs.disordered(10, 30, 400), jobs.disordered(30, 60, 100)
    for job in (
        wire._replace(energies=np.linspace(0.7, 1.1, 400)),
        contact._replace(energies=np.linspace(0.27, 0.35, 100)),
        jobs.majorana(),
        jobs.hall_strip()._replace(sweep={"flux": np.linspace(0.1, 0.12, 100)}),
    ):
        row(job.name, *_submatrix_costs(job))
