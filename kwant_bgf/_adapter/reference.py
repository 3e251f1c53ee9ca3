"""One lead solved twice, by us and by kwant, as arrays for `compare`."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._common.solution import INACCURATE, POLE
from .._common.sweep import sweep
from .availability import require_kwant
from .foreign import describe_own
from .leads import CachedLead, evaluated


class Attempt(NamedTuple):
    """Self-energies, NaN where there is none, and what went wrong, by the energy's index."""

    values: np.ndarray
    failures: dict[int, str]


class BothSides(NamedTuple):
    """Two attempts, and the lead's matrices as kwant evaluates them: (n, n) and (n, s)."""

    ours: Attempt
    kwant: Attempt
    poles: np.ndarray
    cell: np.ndarray
    hopping: np.ndarray


def solve_both(
    lead: Any, energies: np.ndarray, params: Mapping[str, Any] | None, method: str
) -> BothSides:
    """Our self-energies and kwant's. Bad input raises; a solver's failure is recorded."""
    if own := describe_own(lead, ["selfenergy"]):
        raise ValueError(f"lead is {own}, which neither solver would use. Compare its Builder.")
    lead = CachedLead(lead, method)
    solution = sweep(evaluated(lead, params).selfenergy, energies)
    status = solution.status[0]
    notes = {POLE: "pole: the self-energy is infinite", INACCURATE: "may be inaccurate"}
    failures = {i: notes[code] for i, code in enumerate(status.tolist()) if code in notes}
    ours = Attempt(solution.values[0], failures)
    return BothSides(
        ours,
        _by_kwant(lead, energies, params, ours.values.shape),
        status == POLE,
        lead.cell_hamiltonian(params=params),
        lead.inter_cell_hopping(params=params),
    )


def _by_kwant(
    lead: CachedLead, energies: np.ndarray, params: Mapping[str, Any] | None, shape: tuple[int, ...]
) -> Attempt:
    selfenergy = require_kwant().system.InfiniteSystem.selfenergy
    values, failures = np.full(shape, np.nan, dtype=complex), {}
    with warnings.catch_warnings():
        # The residual judges the result, and a filter set to "error" must not make kwant fail.
        warnings.simplefilter("ignore")
        for index, energy in enumerate(energies.tolist()):
            try:
                value = selfenergy(lead, energy, params=params)
            except Exception as error:
                failures[index] = f"{type(error).__name__}: {' '.join(str(error).split())}"
                continue
            if np.isfinite(value).all():
                values[index] = value
            else:
                failures[index] = "the result is not finite"
    return Attempt(values, failures)
