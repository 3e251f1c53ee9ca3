"""The hoppings and the on-site operator of a current, as numbers and matrices."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .availability import require_kwant
from .device_arrays import site_numbers
from .grid import Params

kwant = require_kwant()


def hopping_numbers(syst: Any, hoppings: Any) -> NDArray:
    """Return the numbers of the sites (to, from) of some hoppings, with the shape (hoppings, 2)."""
    remedy = "Pass a list of pairs (to, from), such as [(lattice(1), lattice(0))]."
    if not isinstance(hoppings, Iterable):
        raise TypeError(f"hoppings must be a sequence, not {hoppings!r}. {remedy}")
    found = []
    for pair in hoppings:
        if isinstance(pair, kwant.builder.Site) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"hoppings holds {pair!r}, which is no pair of sites. {remedy}")
        try:
            found.append(site_numbers(syst, pair))
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("sites", "hoppings", 1)) from None
        if not syst.graph.has_edge(*found[-1]):
            raise ValueError(
                f"hoppings holds ({pair[0]}, {pair[1]}), which the system does not have."
            )
    return np.array(found, int).reshape(-1, 2)


def onsite_operator(syst: Any, operator: Any, numbers: NDArray) -> Callable[[Params], Any]:
    """Read anything that ``kwant.operator`` takes as `onsite`, on the sites of these numbers.

    The result gives the sparse matrix on all the device's orbitals, at given parameters.
    """
    sites = getattr(syst, "sites", range(syst.graph.num_nodes))
    where = [sites[number] for number in np.unique(numbers).tolist()]

    def explained(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        try:
            return function(*args, **options)
        except (TypeError, ValueError, KeyError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                "operator must be a Hermitian matrix for each site, or a function or a dict that "
                f"gives one, and the lattices need their norbs. kwant says: {error}"
            ) from error

    density = explained(kwant.operator.Density, syst, operator, where)
    return lambda params: sp.csr_array(explained(density.tocoo, params=params))
