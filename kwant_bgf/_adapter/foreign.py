"""Systems and leads that a Builder did not make, or whose class changes what kwant's would do."""

from collections.abc import Iterable
from typing import Any

from .availability import require_kwant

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


def method_sources(lead: Any) -> list[Any]:
    """A lead's class and the methods set on the lead itself. `own_methods` changes with these."""
    return [type(lead), *map(getattr(lead, "__dict__", {}).get, SOLVING + DESCRIBING)]


def describe_own(lead: Any, names: Iterable[str] = SOLVING) -> str:
    """Such as "a Regauged with its own modes", or nothing for a lead that has none of these."""
    own = own_methods(lead, names)
    return f"a {type(lead).__name__} with its own {' and '.join(own)}" if own else ""


def is_foreign(lead: Any) -> bool:
    """Whether this is a periodic lead whose Hamiltonian only its methods can tell."""
    kwant = require_kwant()
    return isinstance(lead, kwant.system.InfiniteSystem) and (
        not isinstance(lead, kwant.builder.InfiniteSystem) or bool(own_methods(lead, DESCRIBING))
    )


def has_plain_terms(syst: Any) -> bool:
    """Whether the Hamiltonian of a finite system is just what its Builder stored."""
    is_built = isinstance(syst, require_kwant().builder.FiniteSystem)
    return is_built and not own_methods(syst, ["hamiltonian", "hamiltonian_submatrix"])


def attributes(lead: Any) -> dict[str, Any]:
    """What a stand-in needs to describe the same system. The methods stay bound to `lead`."""
    names = *DESCRIBING, "graph", "cell_size", "site_ranges", "parameters", "pos", "sites"
    return {name: getattr(lead, name) for name in names if hasattr(lead, name)}
