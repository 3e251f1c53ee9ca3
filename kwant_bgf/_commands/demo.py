"""The demo: the conductance of a disordered Chern insulator, in one call and in kwant's loop."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .._adapter.availability import require_kwant
from .._api.device import Device
from ..models import chern_insulator

_WIDTH, _LENGTH, _DISORDER = 24, 20, 1.5  # Small enough for kwant's loop to take seconds.
_ENERGIES = np.linspace(0.03, 2.43, 49)
_AGREEMENT = 1e-9  # Each solver may be off by its promise, times the number of channels.
_PICTURE = "kwant_bgf_demo.png"


class _Run(NamedTuple):
    conductance: NDArray
    channels: NDArray
    seconds: float


def _ribbon() -> Any:
    """A ribbon with a random potential, between two metal contacts."""
    kwant = require_kwant()
    model = chern_insulator()
    syst = kwant.Builder()
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    syst.fill(model, lambda site: 0 <= site.tag[0] < _LENGTH and 0 <= site.tag[1] < _WIDTH, (0, 0))
    lattice = next(iter(model.sites())).family
    lead[(lattice(0, y) for y in range(_WIDTH))] = np.diag([1.1, 0.7])
    lead[lattice.neighbors()] = -np.eye(2)
    random = np.random.default_rng(1)
    for site in sorted(syst.sites()):
        syst[site] = syst[site] + _DISORDER * random.uniform(-0.5, 0.5) * np.eye(2)
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    return syst.finalized()


def _in_one_call(syst: Any) -> _Run:
    start = time.perf_counter()
    result = Device(syst).smatrix(_ENERGIES, threads=1)
    conductance = result.transmission(1, 0)
    return _Run(conductance, result.num_propagating(0), time.perf_counter() - start)


def _in_a_loop(syst: Any) -> _Run:
    start = time.perf_counter()
    results = [require_kwant().smatrix(syst, energy) for energy in _ENERGIES]
    conductance = np.array([result.transmission(1, 0) for result in results])
    channels = np.array([result.num_propagating(0) for result in results])
    return _Run(conductance, channels, time.perf_counter() - start)


def _save_picture(ours: _Run, theirs: _Run) -> str:
    """Save the plot in the working directory, and say what happened."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return "Install matplotlib to get a plot as well."
    figure = Figure(figsize=(6.4, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])  # type: ignore[misc]
    top.plot(_ENERGIES, ours.conductance, label="kwant_bgf")
    top.plot(_ENERGIES, theirs.conductance, "o", fillstyle="none", label="kwant")
    top.set(title="A disordered Chern insulator ribbon", ylabel="conductance ($e^2/h$)")
    top.set_ylim(bottom=0)
    top.legend()
    bottom.semilogy(_ENERGIES, np.maximum(abs(ours.conductance - theirs.conductance), 1e-16), "k.")
    bottom.set(xlabel="energy", ylabel="difference")
    path = Path(_PICTURE).resolve()
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        return f"The plot could not be saved: {error}"
    return f"Saved the plot as {path}"


def main() -> int:
    """Run the demo. The exit status is 1 if the two conductances disagree, and else 0."""
    print(f"A Chern insulator ribbon of {_LENGTH} x {_WIDTH} disordered sites, with metal leads.")
    print("The whole sweep: bgf.Device(fsyst).smatrix(energies).transmission(1, 0)\n", flush=True)
    syst = _ribbon()
    with threadpool_limits(1):
        ours = _in_one_call(syst)
        theirs = _in_a_loop(syst)
    difference = abs(ours.conductance - theirs.conductance)

    print(f"{'':18}{'conductance (e^2/h)':^32}".rstrip())
    print(f"{'energy':>8}{'channels':>10}{'kwant_bgf':>16}{'kwant':>16}{'difference':>12}")
    for i in range(0, len(_ENERGIES), 4):
        print(
            f"{_ENERGIES[i]:8.2f}{ours.channels[i]:10}{ours.conductance[i]:16.10f}"
            f"{theirs.conductance[i]:16.10f}{difference[i]:12.1e}"
        )
    print(f"\nTime for {len(_ENERGIES)} energies, on one thread:")
    print(f"{'':18}{ours.seconds:14.3f} s{theirs.seconds:14.3f} s")
    print(f"The one call is {theirs.seconds / ours.seconds:.0f} times as fast as kwant's loop.\n")
    print(_save_picture(ours, theirs))
    agree = bool(np.all(difference <= _AGREEMENT))
    outcome = "The two agree" if agree else f"FAILED: the two differ by more than {_AGREEMENT:.0e}"
    print(f"{outcome}: the largest difference is {difference.max():.1e}.")
    return 0 if agree else 1
