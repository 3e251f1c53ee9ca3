"""Call a value function with many values of its swept parameters at once.

That is right only if the function treats each value on its own. Take ``norm(x - tip) < 1`` with
`tip` swept: on an array the norm runs over all the values, and the result is wrong on so few sites
that no sample would show it. So the function gets no array but `_Values`, which allow only the
operations that act value by value. Any other sends it back to *plain* calls, with one value each.

A function can still differ by its state, or by asking for its argument's type. So some plain calls
check the result as well.
"""

import math
import numbers
import types
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from .._common.matrices import runs
from .._common.tolerances import ZERO
from .availability import TINYARRAYS
from .grid import Grid
from .values import Calls, Elements, as_matrix, elements_of

#: NumPy's functions that keep the values apart, besides its ufuncs. `where` needs three arguments.
_BY_VALUE = {np.where, np.clip, np.real, np.imag, np.angle, np.round, np.around, np.sinc, np.kron}


class NotVectorized(BaseException):
    """A function cannot take many values at once. The message says why.

    It is no `Exception`, so that the function's own ``except Exception`` does not swallow it.
    """


def _refuse(operation: str) -> NoReturn:
    raise NotVectorized(f"{operation} does not act on each value alone")


def _refusal(operation: str) -> Callable[..., NoReturn]:
    return lambda *_, **__: _refuse(operation)


class _Values(NDArrayOperatorsMixin):
    """A number or a matrix for each of P sets, with the shape (P, rows, columns)."""

    __slots__ = ("array",)

    def __init__(self, array: NDArray) -> None:
        self.array = array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        targets = options.pop("out", ())
        if method != "__call__" or options or (ufunc.signature and ufunc is not np.matmul):
            _refuse(f"np.{ufunc.__name__}.{method}")
        arrays = list(map(_operand, inputs))
        # For Python, True + True is 2 and ~True is -2. For NumPy they are True and False.
        if ufunc in (np.add, np.invert) and all(np.result_type(x).kind == "b" for x in arrays):
            raise NotVectorized("it adds or inverts comparisons. Multiply each by 1.0 first")
        if ufunc is np.matmul and min(map(np.ndim, arrays)) < 2:
            _refuse("the product with a vector")
        result = ufunc(*arrays)
        # `x += y` makes a new x, as for a number. A matrix would change under all of its names
        # instead, so the old one must not be used again.
        for target in targets:
            if type(target) is not _Values:
                _refuse("changing an array in place")
            if target.array.shape[1:] != (1, 1):
                del target.array
        if ufunc is np.power and np.isnan(result).any():  # Python's (-1) ** 0.5 is complex.
            raise NotVectorized("it takes a root of a negative number")
        return _Values(result) if ufunc.nout == 1 else tuple(map(_Values, result))

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        is_product = function is np.kron  # Of two stacks, it would pair all their values.
        if function not in _BY_VALUE or options or (function is np.where and len(inputs) != 3):
            _refuse(f"np.{function.__name__}")
        if is_product and all(type(x) is _Values for x in inputs):
            _refuse("np.kron of two swept matrices")
        return _Values(function(*map(_operand, inputs)))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So `isinstance` and `np.isscalar` take the branch that they do in a plain call."""
        return self.array.dtype.type if self.array.shape[1:] == (1, 1) else np.ndarray

    @property
    def real(self) -> "_Values":
        return _Values(self.array.real)

    @property
    def imag(self) -> "_Values":
        return _Values(self.array.imag)

    @property
    def T(self) -> "_Values":
        return _Values(self.array.swapaxes(1, 2))

    def conjugate(self) -> "_Values":
        return _Values(self.array.conj())

    conj = conjugate
    __array__ = _refusal("putting the value into an array")
    __bool__ = _refusal("a condition such as `if`")
    __float__ = __complex__ = __int__ = __index__ = _refusal("a function such as math.exp")
    __repr__ = __format__ = __hash__ = _refusal("using the value as a text or a key")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):  # Libraries ask for their protocols, and expect this answer.
            raise AttributeError(name)
        _refuse("changing a matrix in place" if name == "array" else f"the attribute `{name}`")


def _operand(x: Any) -> Any:
    """What NumPy gets in place of x. A third axis of a constant would pair with the values."""
    if type(x) is _Values:
        return x.array
    if isinstance(x, float | int | complex):
        return x
    if (array := np.asarray(x)).ndim > 2:
        _refuse("an array with three axes")
    return array


def _with_numpy_constants(function: Any) -> Any:
    """A copy of a function in whose scope each tinyarray, such as a Pauli matrix, is NumPy's.

    On the left of a product, a tinyarray would try to convert the `_Values`, and not defer to them.
    """
    if not isinstance(function, types.FunctionType):
        return function
    scope = {name: _as_numpy(value) for name, value in function.__globals__.items()}
    cells = tuple(types.CellType(_as_numpy(x.cell_contents)) for x in function.__closure__ or ())
    return types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)


def _as_numpy(value: Any) -> Any:
    return np.array(value) if type(value) in TINYARRAYS else value


def rows_at_once(
    calls: Calls, first: Elements, grid: Grid, sets: list[int], plain: Callable[[int], NDArray]
) -> NDArray:
    """A function's rows of elements at these sets, from one call at each place.

    `first` has the shapes of its matrices, and ``plain(set)`` gives a row by plain calls.
    Raises `NotVectorized` unless the two ways agree.
    """
    params = dict(grid.params or {})
    for name in grid.among(calls.names or ()):
        values = [grid.value(name, number) for number in sets]
        if not all(isinstance(value, numbers.Number) for value in values):
            raise NotVectorized(f'the values of "{name}" are not numbers')
        # In an array of their own type, Python's integers could overflow.
        array = np.array([float(value) if isinstance(value, int) else value for value in values])
        params[name] = _Values(array.reshape(-1, 1, 1))
    shapes = first.shapes.tolist()
    starts = np.cumsum([0, *map(math.prod, shapes)])
    rows = np.empty((len(sets), starts[-1]), complex)
    try:
        function = _with_numpy_constants(calls.function)
        arguments = list(map(_as_numpy, calls.arguments(params)))
        with np.errstate(all="ignore"):
            for sites, shape, start in zip(calls.places, shapes, starts, strict=False):
                value = function(*sites, *arguments)
                is_swept = type(value) is _Values
                stack = value.array if is_swept else np.asarray(as_matrix(value, sites))[None]
                if list(stack.shape[1:]) != shape:
                    raise NotVectorized("the shape of its result changes")
                rows[:, start : start + math.prod(shape)] = stack.reshape(len(stack), -1)
    except Exception as error:  # If the fault is not the arrays', a plain call will tell of it.
        raise NotVectorized(f"with arrays it fails with {error!r:.150}") from None
    if not (np.isfinite(rows).all() and _is_confirmed(calls, first, grid, sets, rows, plain)):
        raise NotVectorized("with arrays it returns other numbers than with single values")
    return rows


def _is_confirmed(
    calls: Calls,
    first: Elements,
    grid: Grid,
    sets: list[int],
    rows: NDArray,
    plain: Callable[[int], NDArray],
) -> bool:
    """Whether plain calls give these rows: every place at three sets, and every set at a place."""
    count = len(sets)
    areas = first.shapes.prod(axis=1)
    starts = areas.cumsum() - areas
    # The arithmetic of arrays may round differently. Where terms cancel, a matrix is smaller
    # than the terms that were rounded, so its median size over the sets counts too.
    # `sizes` and `limits` have the shape (sets, places).
    sizes = np.maximum.reduceat(abs(rows), starts, axis=1)
    limits = 4 * ZERO * np.maximum(sizes, np.median(sizes, axis=0))

    for index in 0, count // 3, count - 1:
        expected = plain(sets[index]) if sets[index] else first.row
        if (np.maximum.reduceat(abs(rows[index] - expected), starts) > limits[index]).any():
            return False

    # The places take turns. Those at which the function ignores the sweep would tell nothing.
    varies = np.logical_or.reduceat((rows != rows[0]).any(axis=0), starts)
    places = np.resize(np.flatnonzero(varies if varies.any() else ~varies), count)
    try:
        values = (
            calls.function(*calls.places[place], *calls.arguments(grid.at(number)))
            for number, place in zip(sets, places.tolist(), strict=True)
        )
        checks = elements_of([as_matrix(x, ()) for x in values], calls.places.__getitem__)
    except Exception:
        return False  # The plain calls that follow will tell of it.
    if not np.array_equal(checks.shapes, first.shapes[places]):
        return False
    # Gather from each set's row the elements of the one place at which it was checked.
    owners = np.arange(count).repeat(areas[places])
    deviations = abs(rows[owners, runs(starts[places], areas[places])] - checks.row)
    return bool((deviations <= limits[owners, places[owners]]).all())
