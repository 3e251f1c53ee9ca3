"""Check and normalise what the user gives, once, at the door."""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .memory import usable_memory

METHODS = ("auto", "fla", "schur", "recursive")
MAX_ORBITALS = 10_000
"""The limit on cell size times range. At the limit, each matrix on the cell takes 1.6 GB."""


def check_method(method: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"`method` must be one of {', '.join(map(repr, METHODS))}: {method!r}.")


def check_size(orbitals: int, reach: int) -> None:
    """Refuse a lead whose enlarged cell would be too large."""
    size = int(orbitals) * max(int(reach), 1)
    if size > MAX_ORBITALS:
        raise ValueError(
            f"The cell has {orbitals} orbitals and a hopping range of {reach} cells. Their "
            f"product, {size}, is above the limit of {MAX_ORBITALS}: use a smaller cell or range."
        )


SURELY_FITS = 1 << 20  # Bytes. Asking the system would slow a small call down.


def room_for_a_result() -> float:
    """In bytes. A fifth is left for the work."""
    return 0.8 * usable_memory()


def too_large(what: str, size: float, room: float) -> ValueError:
    """The error for a result of `size` bytes."""
    return ValueError(
        f"{what} needs {size / 1e9:.3g} GB, and this process has room for {room / 1e9:.3g} GB. "
        "Ask for fewer points at a time, or for less at each."
    )


def check_result_size(shape: tuple[int, ...], dtype: Any = complex) -> None:
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size > SURELY_FITS and size > (room := room_for_a_result()):
        raise too_large(f"A result of shape {tuple(shape)}", size, room)


def most_values() -> float:
    """How many values a sequence may have. Each costs about 100 bytes before any result does."""
    return room_for_a_result() / 100


def check_length(values: Any, name: str) -> None:
    """Refuse a sequence such as ``range(10**9)``, which is small only until it is written out."""
    try:
        length: float = len(values)
    except OverflowError:
        length = math.inf
    if 100 * length > SURELY_FITS and length > most_values():
        raise ValueError(
            f"{name} has more than {most_values():.2g} values, for which this process has no room. "
            "Ask for fewer points at a time."
        )


def as_numbers(value: Any, name: str) -> NDArray:
    """Return a numeric array, which may be the user's own. `name` is for the error message."""
    if isinstance(value, range):
        check_length(value, f"`{name}`")
    try:
        array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged: its parts must all have one shape.") from error
    if array.dtype.kind == "O" and not any(x is None or isinstance(x, str) for x in array.flat):
        try:
            array = array.astype(complex)
        except OverflowError:
            raise ValueError(f"`{name}` must be finite, but is too large for a float.") from None
        except (TypeError, ValueError):
            pass
    if array.dtype.kind not in "biufc":
        raise TypeError(f"`{name}` must hold numbers, not {value!r:.60}.")
    return array


def as_finite(value: Any, name: str) -> NDArray:
    """Return a complex copy of a number or an array."""
    array = as_numbers(value, name)
    check_result_size(array.shape)
    result = np.array(array, dtype=complex, order="C")
    finite = np.isfinite(result)
    if not finite.all():
        where = tuple(np.argwhere(~finite)[0].tolist())
        place = f" at index {where}" if where else ""
        raise ValueError(f"`{name}` must be finite, but is {array[where]}{place}.")
    return result


def as_energies(energy: Any) -> NDArray:
    """Return a complex array of the same shape."""
    if isinstance(energy, float) and math.isfinite(energy):  # The usual one, in a loop.
        return np.array(energy, complex)
    return as_finite(energy, "energy")


def as_integer(value: Any, name: str, lowest: int | None = None) -> int:
    """A Python integer. Whole floats such as 1e6 are welcome."""
    whole = isinstance(value, (float, np.floating)) and float(value).is_integer()
    if isinstance(value, bool) or not (whole or hasattr(type(value), "__index__")):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if lowest is not None and value < lowest:
        raise ValueError(f"{name} must be at least {lowest}, not {value!r}.")
    if abs(int(value)) > 2**62:  # It must fit in 64 bits, with room to spare.
        raise ValueError(f"{name} must be smaller than 2**62 in size, not {value!r}.")
    return int(value)


def as_real(value: Any, name: str, remedy: str) -> float:
    """One finite real number. A complex one is welcome if its imaginary part is zero."""
    number = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    if isinstance(number, bool) or not isinstance(number, numbers.Complex):
        raise TypeError(f"{name} must be one real number, not {value!r}. {remedy}")
    if number.imag or not abs(number.real) < 2**1023:  # type: ignore[operator]
        raise ValueError(f"{name} must be real and finite, not {value!r}. {remedy}")
    return complex(number).real
