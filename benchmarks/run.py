"""Time kwant_bgf beside its peers, on one thread. docs/speed.md has the main tables."""

import argparse
import platform
import warnings
from pathlib import Path

warnings.filterwarnings("ignore", "MUMPS is not available")


def machine() -> str:
    import kwant
    import numpy
    import scipy

    from kwant_bgf import _kernels

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{x.__name__} {x.__version__}" for x in (kwant, numpy, scipy))
    return (
        f"{names[0] if names else platform.machine()}, {_kernels.builds()[-1].lanes} lanes, "
        f"Python {platform.python_version()}, {versions}, {kwant.solvers.default.smodule.__name__}"
    )


def main() -> None:
    import calls
    import equilibrium
    import growth
    import hard_energies
    import jobs
    import large_cells
    import loops
    import surfaces
    import sweeps
    import threadpoolctl
    import waste

    parts = {
        "scripts": loops.scripts,
        "every-call": calls.every_call,
        "jobs": jobs.jobs,
        "job-growth": jobs.growth,
        "loops": loops.loops,
        "currents": loops.maps,
        "elements": loops.elements,
        "devices": sweeps.devices,
        "equilibrium": equilibrium.current_phase,
        "sweeps": sweeps.sweeps,
        "large-cells": large_cells.long_sweeps,
        "wide-leads": large_cells.wide_leads,
        "crystals": large_cells.crystals,
        "depths": surfaces.depths,
        "bound-states": surfaces.bound_states,
        "indices": surfaces.indices,
        "maps": sweeps.maps,
        "calls": sweeps.single_calls,
        "hard-energies": hard_energies.hard_energies,
        "waste": waste.waste,
        "job-threads": jobs.threads,
        "threads": growth.threads,
        "points": growth.points,
        "ranges": growth.ranges,
        "sizes": lambda: growth.sizes(args.plot),
    }
    usual = list(parts)
    parts["huge"] = jobs.large  # It measures the memory of the whole process.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(parts)}; by default all but huge"
    )
    parser.add_argument("--plot", help="save the plot of the sizes in this file")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    print(machine())
    with threadpoolctl.threadpool_limits(1):
        for name in args.parts or usual:
            parts[name]()


if __name__ == "__main__":
    main()
