"""Score kwant's solvers with our leads: ``python -m tests.fuzz_systems --systems 5000``.

No solver of ours judges. S must be unitary and have the declared symmetries, a clean wire must
transmit as many channels as kwant finds a little below or above the energy, and ``smatrix``,
``greens_function``, ``ldos`` and ``wave_function`` must agree. Anything else needs a warning.
"""

import argparse
import collections
import concurrent.futures
import faulthandler
import sys
import time
import warnings

import kwant
import numpy as np
import scipy.linalg

import kwant_bgf as bgf
from kwant_bgf._common.threads import serial_blas

from .support import systems

FAULTS = ("silently wrong", "crashed", "stalled")
LIMIT = 1e-5  # A lead is solved up to 3e-11 beside a band edge, and results change by its root.
STALL = 5.0  # Seconds of CPU for one system, about a hundred times the usual.


def channels_beside(case, energy):
    """The numbers of channels a little below and above the energy, by kwant's mode solver."""
    lead = case.system.leads[0]
    cell, hopping = lead.cell_hamiltonian(), lead.inter_cell_hopping() / case.unit
    cell, one = (cell - energy * np.eye(len(cell))) / case.unit, np.eye(len(cell))
    return [kwant.physics.modes(cell - shift * one, hopping)[1].nmodes for shift in (-1e-5, 1e-5)]


def crossings(case, energy):
    """The channels that a grid of momenta shows. A narrow band may lie between the steps."""
    bands = kwant.physics.Bands(case.system.leads[0])
    filled = [np.count_nonzero(bands(k) < energy) for k in np.linspace(-np.pi, np.pi, 129)]
    return abs(np.diff(filled)).sum() // 2


def all_close(case, energy):
    """Whether tops and bottoms close together: on a flat band, or for electrons and holes at 0."""
    levels = [*kwant.physics.Bands(case.system.leads[0])(1.0), *[0] * case.paired]
    return min(abs(level - energy) for level in levels) < 1e-12 * max(case.unit, abs(energy))


def has_compact_state(case, energy):
    """Whether a state at the energy is confined to the system, whatever the leads do.

    Then the linear system of kwant's solvers is singular. Flat bands have such states.
    """
    system = case.system
    hamiltonian, norbs, _ = system.hamiltonian_submatrix(return_norb=True)
    orbitals = np.arange(len(hamiltonian)).reshape(len(norbs), -1)
    rows = [hamiltonian - energy * np.eye(len(hamiltonian))]
    for lead, interface in zip(system.leads, system.lead_interfaces, strict=True):
        rows.append(
            lead.inter_cell_hopping() @ np.eye(len(hamiltonian))[orbitals[interface].ravel()]
        )
    return scipy.linalg.svdvals(np.vstack(rows))[-1] < 1e-11 * case.unit


def _actions(unitary, direction, modes):
    """The matrix of an antiunitary symmetry on a lead's modes. Each image must be a single mode."""
    waves = modes.wave_functions * np.sqrt(abs(modes.velocities))
    images = np.kron(np.eye(len(waves) // len(unitary)), unitary) @ waves.conj()
    opposite = abs(np.exp(1j * modes.momenta)[:, None] - np.exp(-1j * modes.momenta)) < 1e-12
    signs = np.sign(modes.velocities)
    overlaps = (waves.conj().T @ images) * (opposite & (np.outer(signs, signs) == direction))
    return np.round(overlaps) * (abs(overlaps - np.round(overlaps)) < 1e-3)


def symmetry_defects(case, energy, smatrix):
    """How far S is from the declared symmetries, as they act on the leads' wave functions."""
    s, count = smatrix.data, smatrix.num_propagating(0)
    incoming, outgoing = np.s_[:count], np.s_[count:]
    for name, direction in [("time_reversal", -1), ("particle_hole", 1)]:
        if name not in case.declared or (direction == 1 and energy):
            continue
        actions = [_actions(case.declared[name], direction, info) for info in smatrix.lead_info]
        of_in, of_out = (
            scipy.linalg.block_diag(*(action[rows, columns] for action in actions))
            for rows, columns in zip(
                (incoming, outgoing)[::direction], (incoming, outgoing), strict=True
            )
        )
        # The image of a scattering state, (1, S), is a scattering state too.
        left, right = (of_out @ s.conj(), s @ of_in)
        if direction == -1:
            left, right = s @ of_out @ s.conj(), of_in
        yield f"{name} of the modes", abs(abs(of_in).sum(axis=0) - 1).max(initial=0)
        yield f"{name} of S", abs(left - right).max(initial=0)


def smatrix_defects(case, ours, energy, solved):
    """The scattering matrix is left in the list `solved`."""
    solved.append(smatrix := kwant.smatrix(ours, energy))
    s, count = smatrix.data, smatrix.num_propagating(0)
    yield "unitarity", abs(s.conj().T @ s - np.eye(len(s))).max(initial=0)
    yield "channels of the reversed lead", abs(count - smatrix.num_propagating(1))
    if count != smatrix.num_propagating(1):
        return
    below, above = channels_beside(case, energy)
    if count < min(below, above):
        yield "channels", not all_close(case, energy)
    elif count not in (below, above):
        yield "channels", abs(count - crossings(case, energy))
    # Rounding the Hamiltonian reflects a slow mode, with an amplitude that goes as 1 / v^2.
    slowest = abs(smatrix.lead_info[0].velocities).min(initial=np.inf) / case.unit
    rounding = min(4 * np.finfo(float).eps / slowest**2, 1e-2)
    if case.clean:
        yield "whole transmission", abs(smatrix.transmission(1, 0) - count) - rounding**2
    for name, defect in symmetry_defects(case, energy, smatrix):
        yield name, defect - rounding


def green_defects(ours, energy, solved):
    (smatrix,), green = solved, kwant.greens_function(ours, energy)
    for pair in (1, 0), (0, 0):
        yield f"T{pair} by G", abs(green.transmission(*pair) - smatrix.transmission(*pair))


def density_defects(case, ours, energy, solved):
    """The current that each wave function carries into the other lead is its transmission."""
    waves = kwant.wave_function(ours, energy)
    left, right = waves(0), waves(1)
    density = (abs(left) ** 2).sum(axis=0) + (abs(right) ** 2).sum(axis=0)
    ldos = kwant.ldos(ours, energy)
    yield "ldos", abs(2 * np.pi * ldos - density).max() / (density.max() or 1)
    if case.cells > 1:
        cell = ours.leads[0].symmetry.which
        cut = [
            (ours.sites[i], ours.sites[j])
            for i, j in ours.graph
            if (cell(ours.sites[i])[0], cell(ours.sites[j])[0]) == (0, 1)
        ]
        current = kwant.operator.Current(ours, where=cut, sum=True)
        yield "current", abs(sum(map(current, left)) - solved[0].transmission(1, 0))


def judge(case, energy, defects):
    """Return the verdict on an iterator of (name, size), and what is wrong."""
    found, crash = {}, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found.update(defects)
        except Exception as error:
            crash = error
    wrong = ", ".join(f"{name} {size:.1e}" for name, size in found.items() if not size <= LIMIT)
    if isinstance(crash, ValueError) and "self-energy has a pole" in str(crash):
        return "refused: the self-energy has a pole", ""
    if isinstance(crash, RuntimeError) and has_compact_state(case, energy):
        return "refused by kwant: a state is confined to the system", ""
    if crash is not None:
        return "crashed", repr(crash)
    if any(issubclass(warning.category, bgf.AccuracyWarning) for warning in caught):
        return "warned", f"{wrong} {caught[0].message}"
    return "silently wrong" if wrong else "right", wrong


def score(seed):
    """Return (solver, verdict, description) at the round energy of a system, and at one more."""
    case, rows = systems.case(seed), []
    ours = bgf.replace_leads(case.system)
    for i in (0, 1 + seed % 2):
        energy, solved = case.energies[i], []
        checks = {"smatrix": smatrix_defects(case, ours, energy, solved)}
        checks["greens_function"] = green_defects(ours, energy, solved)
        if seed % 5 == i:
            checks["wave_function"] = density_defects(case, ours, energy, solved)
        for solver, defects in checks.items():
            verdict, details = judge(case, energy, defects)
            place = f"seed {seed} ({case.name}), E[{i}] = {energy!r}: {details}"
            rows.append((solver, verdict, place))
            if solver == "smatrix" and verdict != "right":
                break  # The others are judged by it.
    return rows


def _timed_score(seed):
    faulthandler.dump_traceback_later(300, exit=True)  # A hang must fail the run, not stall it.
    try:
        with serial_blas():
            start = time.process_time()
            rows = score(seed)
            seconds = time.process_time() - start
    finally:
        faulthandler.cancel_dump_traceback_later()
    return rows + [("any", "stalled", f"seed {seed}: {seconds:.0f} s")] * (seconds > STALL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int)
    parser.add_argument("--verbose", action="store_true", help="list the warned energies too")
    args = parser.parse_args()
    seeds, counts = range(args.first_seed, args.first_seed + args.systems), collections.Counter()
    with concurrent.futures.ProcessPoolExecutor(args.processes) as pool:
        for rows in pool.map(_timed_score, seeds, chunksize=10):
            for solver, verdict, place in rows:
                counts[solver, verdict] += 1
                if verdict in FAULTS or (args.verbose and verdict != "right"):
                    print(f"{verdict}: {solver}: {place}", flush=True)
    for (solver, verdict), count in sorted(counts.items()):
        print(f"{solver:>15} {count:>7} {verdict}")
    return any(verdict in FAULTS for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
