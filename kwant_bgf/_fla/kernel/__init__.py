"""The compiled per-energy loop of FLA, in one build for each instruction set."""

import importlib.util
from typing import Any


def builds() -> list[Any]:
    """The builds that this processor can run, the widest last."""
    found = [importlib.import_module(".portable", __name__)]
    for name, lanes in (("avx2", 4), ("avx512", 8)):
        if lanes <= found[0].widest_lanes and importlib.util.find_spec(f".{name}", __name__):
            found.append(importlib.import_module(f".{name}", __name__))
    return found


Kernel, InterpolatingKernel = builds()[-1].Kernel, builds()[-1].InterpolatingKernel
