"""The compiled elimination, in one build for each instruction set.

``numbers.h`` and ``product.h`` have the arithmetic, ``front.h`` the pivoting, ``forward.h`` the way
to the contacts and ``backward.h`` the way back.
"""

import importlib
from typing import Any

from ..._fla import kernel as _fla


def builds() -> list[Any]:
    """The builds that this processor can run, the widest last."""
    names = [build.__name__.rpartition(".")[2] for build in _fla.builds()]
    return [importlib.import_module(f".{name}", __name__) for name in names]


widest = builds()[-1]
