"""Score the solvers on difficult random leads: ``python -m tests.fuzz --leads 10000``.

A result is right if it is within 1e-10 of the high-precision one, or within 100 times what
rounding the input does to that. Anything else must come with a warning, and be NaN if it is off by
more than 1e-3.
"""

import argparse
import collections
import concurrent.futures
import faulthandler
import functools
import sys

import numpy as np

from kwant_bgf._common.solution import GOOD, LOST, POLE, Marginal, void_lost
from kwant_bgf._common.threads import serial_blas
from kwant_bgf._lead.solver import LeadSolver

from . import fuzz_depths
from .support import hard_leads, reference

EPS = np.finfo(float).eps
FAULTS = ("silently wrong", "wrong, with a warning", "false pole", "not unitary")


class Truth:
    """The reference for one point, and how far from it a result may be."""

    def __init__(self, case, energy):
        self.solve = functools.partial(reference.fast_boundary, case.blocks, energy, case.overlap)
        self.case, self.energy, self.values, self.changes = case, energy, self.solve(), []
        m, size = len(case.blocks) // 2, case.blocks.shape[-1]
        metric = case.overlap
        if metric is None:
            metric = np.eye(2 * m + 1)[m, :, None, None] * np.eye(size)
        norms = np.linalg.norm(case.blocks - energy * metric, 2, axis=(1, 2))
        usual = norms[:m].max() * norms[m + 1 :].max() / (norms.max() or 1)
        self.sizes = np.maximum(
            [np.linalg.norm(x) for x in self.values], [usual + 1e-15 * (not norms.any()), 0]
        )

    def sensitive(self, which, amount):
        """Whether any of a few random roundings of the input changes Sigma or g by `amount`."""
        blocks = self.case.blocks
        for trial in range(6):
            if trial == len(self.changes):
                change = hard_leads.noise(np.random.default_rng(trial // 2), *blocks.shape)
                change *= (-1) ** trial * EPS * max(abs(blocks).max(), abs(self.energy))
                pairs = zip(self.solve(hard_leads.hermitian(change)), self.values, strict=True)
                self.changes.append([np.linalg.norm(new - old) for new, old in pairs])
            if self.changes[trial][which] >= amount:
                return True
        return False

    def judge(self, which, value, estimate, status):
        error, size = np.linalg.norm(value - self.values[which]), self.sizes[which]
        if status == POLE:
            infinite = size > 1e20 * (abs(self.case.blocks).max() or 1) ** (1 - 2 * which)
            return "right" if infinite or self.sensitive(which, 1e-3 * size) else "false pole"
        if status == LOST and self.sensitive(which, 1e-5 * size):
            return "right"  # It is NaN, and rounding the input leaves it few digits.
        if status != GOOD:
            return "wrong, with a warning" if error > 1e-3 * size else "warned"
        if not (error <= 1e-10 * size or self.sensitive(which, error / 100)):
            return "silently wrong"
        # On an exact crossing or pole, rounding the input leaves no digit to estimate.
        if error > estimate * size and not self.sensitive(which, 1e-3 * size):
            return "right, error underestimated"
        return "right"


def unitary(modes):
    """Whether the modes carry unit currents and no others, which makes every S-matrix unitary."""
    currents = modes.before.conj().T @ modes.after
    expected = np.zeros(len(currents.T))
    expected[: 2 * modes.count] = np.repeat([-1, 1], modes.count)
    norms = np.linalg.norm(np.vstack([modes.before, modes.after]), axis=0)
    rounding = 1e-14 * np.outer(norms, norms)
    return (abs(1j * (currents - currents.conj().T) - np.diag(expected)) <= 1e-9 + rounding).all()


def score(seed):
    """Return (method, verdict, description) for each check of one lead."""
    case, rows = hard_leads.case(seed), []
    solvers = [LeadSolver(case.blocks, case.overlap, method) for method in ("auto", "fla", "schur")]
    results = [
        (solver.method, which, solver.solve(case.energies, quantity))
        for solver in solvers
        for which, quantity in enumerate(("selfenergy", "green"))
    ]
    for _, _, found in results[:2] + results[4:]:  # As the public calls do. "fla" is on show.
        void_lost(found.error, found.status, found.values)
    for i, energy in enumerate(case.energies):
        place = f"seed {seed} ({case.kind}), energy {i}"
        try:
            truth = Truth(case, energy)
        except (ArithmeticError, ValueError):
            rows.append(("reference", "has no limit", place))
            continue
        for method, which, (values, errors, _, status) in results:
            verdict = truth.judge(which, values[0, i], errors[0, i], status[0, i])
            verdict = "warned" if method == "fla" and "warning" in verdict else verdict
            rows.append((method, verdict, f"{place}, {('Sigma', 'g')[which]}"))
        if solvers[0].hermitian and not energy.imag:
            # Marginal waves are as slow as in a self-energy, and for odd seeds the tops are open.
            depth = EPS / 64 * abs(case.blocks[: len(case.blocks) // 2]).max()
            modes = solvers[0].modes(
                energy.real, Marginal(outside=depth, inside=depth * (seed % 2))
            )
            verdict = "warned" if modes.status else "right" if unitary(modes) else "not unitary"
            if verdict == "right" and truth.sizes[0] < 1e6 * abs(case.blocks).max():
                retarded = np.s_[:, modes.count :]
                ratio = modes.after[retarded] @ np.linalg.pinv(modes.before[retarded], 0)
                sigma = modes.coupling @ ratio @ modes.coupling.conj().T
                verdict = truth.judge(0, sigma, 1.0, GOOD)
            rows.append(("modes", verdict, place))
    return rows


def _score_or_die(seed):
    faulthandler.dump_traceback_later(120, exit=True)  # A hang must fail the run, not stall it.
    try:
        with serial_blas():
            return score(seed) + fuzz_depths.score(seed)
    except Exception as error:
        raise RuntimeError(f"Seed {seed} crashed.") from error
    finally:
        faulthandler.cancel_dump_traceback_later()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leads", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int)
    parser.add_argument("--verbose", action="store_true", help="list the warned points too")
    args = parser.parse_args()
    seeds, counts = range(args.first_seed, args.first_seed + args.leads), collections.Counter()
    with concurrent.futures.ProcessPoolExecutor(args.processes) as pool:
        for rows in pool.map(_score_or_die, seeds, chunksize=10):
            for method, verdict, place in rows:
                counts[method, verdict] += 1
                routine = verdict == "right" or (method, verdict) == ("fla", "warned")
                if verdict in FAULTS or (args.verbose and not routine):
                    print(f"{method}: {verdict}: {place}", flush=True)
    for (method, verdict), count in sorted(counts.items()):
        print(f"{method:>10} {count:>7} {verdict}")
    return any(verdict in FAULTS for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
