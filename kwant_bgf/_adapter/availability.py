"""Import kwant, or say how to get it."""

import functools
import re
from typing import Any

try:
    import tinyarray
except ImportError:  # It comes with kwant, and without kwant no value needs it.
    tinyarray = None
#: The types of kwant's small matrices, which cannot be changed in place.
TINYARRAYS = (
    (tinyarray.ndarray_int, tinyarray.ndarray_float, tinyarray.ndarray_complex) if tinyarray else ()
)


@functools.cache
def require_kwant() -> Any:
    """Return the kwant module, or raise an ImportError that gives the remedy."""
    try:
        import kwant
    except ImportError as error:
        raise ImportError(
            f"This part of kwant_bgf needs kwant, which could not be imported ({error}). "
            "Run `python -m kwant_bgf install-kwant`, or get it from conda-forge: "
            "`conda install -c conda-forge kwant`."
        ) from error
    if not _is_readable(kwant):
        raise ImportError(
            f"kwant_bgf cannot read the systems of kwant {kwant.__version__}, which stores them in "
            "another way than kwant 1.4 and 1.5. Run `pip uninstall kwant` and then "
            "`python -m kwant_bgf install-kwant`, or `conda install -c conda-forge kwant=1.5`."
        )
    return kwant


def _is_readable(kwant: Any) -> bool:
    """Whether a finalized pair of sites is stored as `internals.py` expects.

    Only a later kwant 1 is given this trial. Any other differs in more than a trial could show.
    """
    try:
        major, minor = map(int, re.findall(r"\d+", kwant.__version__)[:2])
        if major != 1 or minor < 4:
            return False
        chain = kwant.lattice.chain(norbs=1)
        builder = kwant.Builder()
        builder[chain(0)], builder[chain(1)], builder[chain(0), chain(1)] = 1, 2, 3
        syst = builder.finalized()
        edges = [list(x) for x in syst.graph.__reduce__()[2][1][:2]]
        values = [value for value, _ in syst.onsites + syst.hoppings]
        return edges == [[0, 1, 2], [1, 0]] and values == [1, 2, 3, kwant.builder.Other]
    except (AttributeError, LookupError, TypeError, ValueError):
        return False
