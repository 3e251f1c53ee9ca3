"""Leads that a Builder did not make, or whose class changes what kwant's would do."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._chain.inputs import as_blocks
from .availability import require_kwant
from .cells import Blocks
from .values import check_params

kwant = require_kwant()

SOLVING = ("modes", "selfenergy")
"""The methods that our solver stands in for."""

DESCRIBING = (
    *("hamiltonian", "hamiltonian_submatrix", "cell_hamiltonian", "inter_cell_hopping"),
    "discrete_symmetry",
)
"""The methods through which kwant's solver learns what a lead is."""


def own_methods(lead: Any, names: Iterable[str] = SOLVING) -> list[str]:
    """Those of the methods that are neither kwant's nor ours."""

    def is_own(name: str) -> bool:
        module = next((c.__module__ for c in type(lead).__mro__ if name in vars(c)), "kwant.system")
        known = module in ("kwant.system", "kwant.builder") or module.startswith("kwant_bgf.")
        return not known or name in getattr(lead, "__dict__", ())

    return list(filter(is_own, names))


def describe_own(lead: Any, names: Iterable[str] = SOLVING) -> str:
    """Such as "a Regauged with its own modes", or nothing for a lead that has none of these."""
    own = own_methods(lead, names)
    return f"a {type(lead).__name__} with its own {' and '.join(own)}" if own else ""


def is_foreign(lead: Any) -> bool:
    """Whether this is a periodic lead whose Hamiltonian only its methods can tell."""
    return isinstance(lead, kwant.system.InfiniteSystem) and (
        not isinstance(lead, kwant.builder.InfiniteSystem) or bool(own_methods(lead, DESCRIBING))
    )


def attributes(lead: Any) -> dict[str, Any]:
    """What a stand-in needs to describe the same system. The methods stay bound to `lead`."""
    names = *DESCRIBING, "graph", "cell_size", "site_ranges", "parameters", "pos", "sites"
    return {name: getattr(lead, name) for name in names if hasattr(lead, name)}


class ForeignCell:
    """The cell of a lead, read as kwant's own solver reads it."""

    def __init__(self, lead: Any) -> None:
        self._lead = lead

    def evaluate(
        self, args: Sequence[Any], params: Mapping[str, Any] | None, known: Any
    ) -> tuple[Any, Blocks | None]:
        """As `Cell.evaluate`."""
        check_params(params)
        cell = np.asarray(self._lead.cell_hamiltonian(args, params=params))
        hopping = np.asarray(self._lead.inter_cell_hopping(args, params=params))
        if hopping.ndim != 2 or cell.shape != 2 * hopping.shape[:1] or len(hopping.T) > len(cell):
            raise ValueError(
                f"The lead's cell_hamiltonian has the shape {cell.shape} and its "
                f"inter_cell_hopping {hopping.shape}. They must be (n, n) and (n, s), with s <= n."
            )
        size, interface = hopping.shape
        forward = np.hstack([hopping, np.zeros((size, size - interface))])
        blocks = as_blocks([forward, cell, forward.conj().T], "lead")
        key = blocks.tobytes(), interface
        if key == known:
            return key, None
        return key, Blocks(blocks, np.arange(size), interface, np.ones(size, int))
