"""The values of a Builder, constants and functions, as small complex matrices."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tinyarray

from .availability import require_kwant

IMMUTABLE_VALUES = (
    numbers.Number,
    tinyarray.ndarray_int,
    tinyarray.ndarray_float,
    tinyarray.ndarray_complex,
)
"""The numbers and matrices that cannot be changed in place."""


def check_params(params: Any) -> None:
    """Refuse anything but None or a mapping."""
    if params is not None and not hasattr(params, "keys"):
        raise TypeError(f"params must be a dictionary of names and values, not {params!r}.")


def describe(sites: Sequence[Any]) -> str:
    """Name the on-site term (one site) or the hopping (two sites) for an error message."""
    if len(sites) == 1:
        return f"the on-site value of {sites[0]}"
    return f"the hopping ({sites[0]}, {sites[1]})"


def as_matrix(value: Any, sites: Sequence[Any]) -> Any:
    """Copy a value into a 2D complex tinyarray, whose buffer is contiguous."""
    if type(value) is not np.ndarray or (value.dtype.char in "dD" and value.flags.c_contiguous):
        try:
            return tinyarray.matrix(value, complex)
        except (TypeError, ValueError, OverflowError):
            pass
    array = value.toarray() if hasattr(value, "toarray") else value
    try:
        array = np.asarray(array)
        if array.dtype.kind not in "SU" and value is not None:
            return tinyarray.matrix(array.astype(complex, order="C"), complex)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{describe(sites)} must be a number or a matrix of numbers, not {value!r}.")


def count_orbitals(
    rows: np.ndarray,
    columns: np.ndarray,
    shapes: np.ndarray,
    onsite: np.ndarray,
    name: Callable[[int], str],
) -> np.ndarray:
    """The orbitals of each site, after checking the shape of every term against them."""
    # As in kwant's solvers, the on-site values decide, whatever the families' norbs say.
    norbs = np.empty(np.count_nonzero(onsite), dtype=int)
    norbs[rows[onsite]] = np.maximum(shapes[onsite, 0], 1)
    expected = np.stack([norbs[rows], norbs[columns]], axis=1)
    wrong = np.flatnonzero((shapes != expected).any(axis=1))
    if wrong.size:
        term = wrong[np.argmax(onsite[wrong])]  # a wrong on-site term explains the others
        raise ValueError(
            f"Wrong shape: {name(term)} has shape {tuple(shapes[term].tolist())}, "
            f"not {tuple(expected[term].tolist())}. On-site values must be square, and a "
            "hopping (a, b) needs a row for each orbital of a and a column for each of b."
        )
    return norbs


def parameter_names(function: Callable[..., Any], sites: int) -> tuple[str, ...] | None:
    """Names of the arguments after the sites, or None if kwant could not pass them by name."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return None
    for argument in arguments:
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        if not positional or argument.default is not argument.empty:
            return None
    return tuple(argument.name for argument in arguments[sites:])


class Calls(NamedTuple):
    """A value function, the names of its parameters, and the sites it is called with."""

    function: Callable[..., Any]
    names: tuple[str, ...] | None
    places: list[tuple[Any, ...]]

    @property
    def label(self) -> str:
        return repr(getattr(self.function, "__name__", self.function))

    def evaluate(self, args: Sequence[Any], params: Mapping[str, Any] | None) -> list[Any]:
        """Call the function at each of its places."""
        function = self.function
        arguments = args or self.arguments(params)
        matrices = []
        for sites in self.places:
            try:
                value = function(*sites, *arguments)
            except Exception as error:
                raise require_kwant().UserCodeError(
                    f"The value function {self.label} failed for {describe(sites)}: {error!r}"
                ) from error
            matrices.append(as_matrix(value, sites))
        return matrices

    def arguments(self, params: Mapping[str, Any] | None) -> Sequence[Any]:
        """What follows the sites in a call."""
        if self.names is None:
            if params:
                raise ValueError(
                    f"params cannot be passed to the value function {self.label}. Give it plain "
                    "positional arguments: no default values, keyword-only ones, *args or **kwargs."
                )
            return ()
        params = {} if params is None else params
        try:
            return [params[name] for name in self.names]
        except KeyError:
            missing = ", ".join(f'"{name}"' for name in self.names if name not in params)
            raise TypeError(
                f"params is missing required arguments of the value function {self.label}: "
                f"{missing}. Pass them as params=dict(name=value)."
            ) from None
