"""The one judge of whether a value has a limit on the real axis, or a pole.

A value f is sampled at E + ih, E + 2ih, E + 4ih, ... If it is regular, it is a series in h, and
Richardson's extrapolation removes one term of that series with each further sample. So the last
sample changes the estimate by about its error. At a pole f goes as 1 / h, and that change stays
large. With two samples, the rule is

    |f(E + 2ih) - f(E + ih)| > NO_DIGIT |f(E + ih)|.

Three samples tell a pole too. With more, the change falls below NO_DIGIT, so a pole shows only as a
limit with an error of 1% or more.

The caller chooses h. If it is of the size of rounding, a pole is one for all that the input can
tell. Any other disturbance of that size will do as well as a step of the energy.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .tolerances import LARGE, NO_DIGIT


def is_pole(size: Any, change: Any, regular: Any) -> Any:
    """Whether a value is above the size of a `regular` one, and keeps no digit when disturbed.

    `change` is the disturbance's relative effect. A `size` or `change` that is NaN counts as large.
    """
    return ~np.logical_or(np.less_equal(size, regular), np.less_equal(change, NO_DIGIT))


def extrapolated(samples: Iterable[NDArray]) -> tuple[NDArray, NDArray]:
    """The limit of samples at h, 2h, 4h, ..., and what the last of them changed in it.

    Both are linear in the samples, so they may be integrated before they are judged.
    """
    table = list(samples)
    for order in range(1, len(table)):
        previous = table[0]
        # Each pass removes the term in h^order.
        table = [a + (a - b) / (2**order - 1) for a, b in itertools.pairwise(table)]
    return table[0], table[0] - previous


class Limit:
    """The verdict on an `extrapolated` value, at one point or at a stack of them.

    `usual` has the shape of the points. It is the value's size away from poles, against which the
    error is measured where the value itself is smaller.
    """

    def __init__(self, value: NDArray, change: NDArray, usual: Any) -> None:
        entries = tuple(range(np.ndim(usual), value.ndim))
        self.value = value
        #: The largest entry of the estimate before the last sample, or the `usual` size.
        self.size = np.maximum(abs(value - change).max(entries, initial=0), usual)
        #: Relative to that size. It is infinite if a sample is not finite.
        self.error = np.fmin(abs(change).max(entries, initial=0) / self.size, np.inf)
        self.is_pole = is_pole(self.size, self.error, LARGE * usual)

    @classmethod
    def of(cls, samples: Iterable[NDArray], usual: Any) -> "Limit":
        """Extrapolate and judge the samples at h, 2h, 4h, ..."""
        return cls(*extrapolated(samples), usual)
