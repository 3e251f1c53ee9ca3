"""Call a Builder's value functions at one set of parameters, and read what they return.

A function's matrices at all the sites where it is used are joined into one flat *row* of complex
elements. The calls come in kwant's order, since a function may draw from a stream of random
numbers, and a seed must then give kwant's sample.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .availability import require_kwant, tinyarray
from .reading import Row, call_in_order


def describe(sites: Sequence[Any]) -> str:
    """Name the on-site term (one site) or the hopping (two sites) for an error message."""
    if len(sites) == 1:
        return f"the on-site value of {sites[0]}"
    return f"the hopping ({sites[0]}, {sites[1]})"


def as_matrix(value: Any, sites: Any) -> Any:
    """Copy a value into a 2D complex tinyarray, whose buffer is contiguous.

    `sites` are for the error message. They may be a function, if it takes long to find them.
    """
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
    where = describe(sites() if callable(sites) else sites)
    raise ValueError(f"{where} must be a number or a matrix of numbers, not {value!r}.")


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


def finite_matrix(value: Any, sites: Any) -> Any:
    """`as_matrix`, for a value that must be finite."""
    matrix = as_matrix(value, sites)
    if not np.isfinite(matrix).all():
        raise not_finite(sites() if callable(sites) else sites)
    return matrix


def not_finite(sites: Sequence[Any]) -> ValueError:
    """The error for a term that holds NaN or infinity."""
    return ValueError(
        f"The Hamiltonian is not finite at site {sites[0]}: {describe(sites)} contains NaN or "
        "infinity. Check that value, and the params that it depends on."
    )


class Elements(NamedTuple):
    """Some matrices, joined into a row. They are held as bytes, which are quick to compare."""

    data: bytes
    shape_data: bytes

    @property
    def row(self) -> NDArray:
        return np.frombuffer(self.data, complex)

    @property
    def shapes(self) -> NDArray:
        """The shape of each matrix, as an array (matrices, 2)."""
        return np.frombuffer(self.shape_data, np.intc).reshape(-1, 2)


def elements_of(values: list[Any], place_of: Callable[[int], Sequence[Any]]) -> Elements:
    """Copy some constants. ``place_of(i)`` gives the sites of value i, for an error message."""
    row = Row(lambda value, number: finite_matrix(value, functools.partial(place_of, number)))
    row.extend(values)
    return Elements(*row.contents())


class Calls(NamedTuple):
    """A value function, the names of its parameters, and the sites it is called with."""

    function: Callable[..., Any]
    names: tuple[str, ...] | None
    places: list[tuple[Any, ...]]  # A *place* is the site or the two sites of one call.

    @property
    def label(self) -> str:
        return repr(getattr(self.function, "__name__", self.function))

    def matrix(self, value: Any, place: int) -> Any:
        """What the function has returned at one of its places, as a finite matrix."""
        return finite_matrix(value, self.places[place])

    def failure(self, error: Exception, sites: Sequence[Any]) -> Exception:
        return require_kwant().UserCodeError(
            f"The value function {self.label} failed for {describe(sites)}: {error!r}"
        )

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


def evaluate(
    functions: list[Calls], order: NDArray, args: Sequence[Any], params: Mapping[str, Any] | None
) -> list[Elements]:
    """Call some functions. Each row of `order` is a call: the number of a function and of a place.

    Each function meets its places in their order. One that comes again keeps its first value.
    """
    if not functions:
        return []
    rows = [Row(calls.matrix) for calls in functions]
    for row, calls in zip(rows, functions, strict=True):
        row.bind(calls.function, calls.places, tuple(args or calls.arguments(params)))
    call_in_order(rows, order, lambda f, error, sites: functions[f].failure(error, sites))
    return [Elements(*row.contents()) for row in rows]
