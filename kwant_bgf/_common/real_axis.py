"""What happens to a value on the way to the real axis: it has a limit, or a pole."""

import itertools
from typing import Any

import numpy as np

from .tolerances import NO_DIGIT


def limit(samples: Any) -> tuple[Any, Any]:
    """Extrapolate values at the heights h, 2h, 4h, ... to zero, by Richardson's method.

    Returns the limit, and what the last of the samples changed in it, as a measure of its error.
    """
    table = list(samples)
    for order in range(1, len(table)):
        previous = table[0]
        table = [a + (a - b) / (2**order - 1) for a, b in itertools.pairwise(table)]
    return table[0], table[0] - previous


def is_pole(size: Any, change: Any, regular: Any) -> Any:
    """Whether a value is infinite, for all that the input can tell.

    It is if its `size` is above what a `regular` value would reach, and a disturbance of the input
    that cannot be resolved leaves it no digit. `change` is that disturbance's relative effect.
    Anything that is not a number counts as a pole.
    """
    return ~np.logical_or(np.less_equal(size, regular), np.less_equal(change, NO_DIGIT))
