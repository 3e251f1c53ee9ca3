"""Device.smatrix beside kwant.smatrix, on seeded whole systems.

python -m tests.device.agreement [first seed] [how many]
"""

import sys
import warnings

import kwant
import numpy as np

import kwant_bgf as bgf

from ..support.systems import bands_meet, case

AGREEMENT = 1e-9
ON_EDGE = 1e-6  # In kwant's solver, our marginal waves decay by 1e-9 a cell.
#: Here the energy lies 6e-9 from a crossing, and rounding moves our T and kwant's by 4e-9 each.
#: This system must have that one disagreement.
BEYOND_PRECISION = 549


def _unitary(system, energy):
    """kwant's result, or None unless it is unitary."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = kwant.smatrix(system, energy)
    except Exception:
        return None
    defect = found.data.conj().T @ found.data - np.eye(len(found.data))
    return found if np.all(abs(defect) < AGREEMENT / 10) else None


def _is_on_threshold(lead, energy):
    below, above = (lead.modes(energy + step)[1].nmodes for step in (-1e-5, 1e-5))
    return below != above or bands_meet(lead, energy)


def _transmissions(result, blocks):
    ends = [(lead, block) for lead in (0, 1) for block in range(blocks)] if blocks else [0, 1]
    return np.array([[result.transmission(out, in_) for in_ in ends] for out in ends])


def faults(seed):
    """Return a line for each disagreement, and how many energies kwant's own leads could judge.

    With our leads, kwant must give the same S everywhere. With its own, it must give the same
    transmissions wherever they are stable: on a threshold they depend on the side.
    """
    made = case(seed)
    name, system, energies, unit = made.name, made.system, made.energies, made.unit
    ours, found, judged = bgf.replace_leads(system), [], 0
    blocks = 2 if "conservation_law" in made.declared else 0
    energies = [*energies, *(energies[0] + unit * np.linspace(-2.13, 1.71, 6))]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bgf.Device(system).smatrix(energies)
    got = _transmissions(result, blocks)
    for index, energy in enumerate(energies[:5]):
        if any(f"E = {energy:.15g}" in str(warning.message) for warning in caught):
            continue
        differences = {}
        is_ordinary = not _is_on_threshold(made.plain.leads[0], energy / unit - made.offset)
        if (same := _unitary(ours, energy)) is not None:
            with warnings.catch_warnings(action="ignore", category=bgf.AccuracyWarning):
                data = result.at(index).data
            differences["S"] = data - same.data if data.shape == same.data.shape else np.inf
            differences["T"] = got[..., index] - _transmissions(same, blocks)
        step = 1e-11 * (unit + abs(energy) / 10)
        # In joules, kwant takes all the blocks of a conservation law for equal.
        # Beside a hard wall its leads lose channels. `fuzz_systems` judges those without the wall.
        is_beyond_kwant = made.wall or (blocks and unit < 1e-8)
        shifts = () if is_beyond_kwant else (0, -step, step)
        theirs = [_unitary(system, energy + shift) for shift in shifts]
        if theirs and None not in theirs:
            centre, *sides = (_transmissions(each, blocks) for each in theirs)
            if abs(np.array(sides) - centre).max() < 100 * AGREEMENT:
                differences["T with kwant's leads"] = got[..., index] - centre
                judged += 1
        for what, difference in differences.items():
            # Beside a threshold, rounding shifts the phase of a slow channel.
            limit = AGREEMENT + (result.error[index] if what == "S" else 0)
            if what != "T with kwant's leads" and not is_ordinary:
                limit += ON_EDGE
            if not (worst := np.abs(difference).max(initial=0)) <= limit:
                found.append(f"seed {seed}, {name}, E = {energy!r}: {what} is off by {worst:.1e}")
    return found, judged


def main(first=0, count=1000):
    total = judged = 0
    for seed in range(first, first + count):
        found, more = faults(seed)
        if seed == BEYOND_PRECISION:
            found = [] if len(found) == 1 and "e-09" in found[0] else [f"seed {seed}: {found}"]
        total, judged = total + len(found), judged + more
        for line in found:
            print(line, flush=True)
    print(f"{count} systems, {judged} energies that kwant's leads could judge, {total} faults.")
    return int(total > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
