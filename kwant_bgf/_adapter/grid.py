"""The parameters of a sweep: those that stay, and the sets of those that are swept."""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.arguments import as_energies, as_finite, check_result_size
from .._common.caches import once
from .._common.report import emit
from .availability import require_kwant
from .sweep_values import as_sets, as_values, sameness

Params = Mapping[str, Any] | None
Sweep = Mapping[str, Any] | Iterable[Mapping[str, Any]] | None


def checked_args(args: Any, params: Any) -> tuple[Any, ...]:
    """Check the two ways in which kwant passes arguments to value functions, and return `args`."""
    if params is not None and not hasattr(params, "keys"):
        raise TypeError(f"params must be a dictionary of names and values, not {params!r}.")
    if type(args) is not tuple:
        if hasattr(args, "keys") or not np.iterable(args):
            raise TypeError(f"args must be a tuple, not {args!r}. Pass names as params=.")
        args = tuple(args)
    if args and params:
        raise TypeError("'args' and 'params' are mutually exclusive: pass params alone.")
    return args


class Grid:
    """The sets of parameters of a sweep, numbered in C order of `shape`.

    `params` stay the same in all sets, and `axes` has the values of each swept parameter.
    A `sweep` that is a dictionary has an axis for each name, and so all their combinations.
    One that is a list of dictionaries has a single axis, along which all the names change together.
    Without a sweep there is one set, and the shape is (). That set may be given by `args`.
    """

    def __init__(
        self, params: Params, sweep: Sweep = None, vectorized: bool = False, args: Any = ()
    ) -> None:
        self.args = checked_args(args, params)
        if not isinstance(vectorized, bool | np.bool_):
            raise TypeError(f"vectorized must be True or False, not {vectorized!r:.60}.")
        self.params = params
        self.vectorized = bool(vectorized)
        self._is_list = not (sweep is None or hasattr(sweep, "keys"))
        given: Any = {} if sweep is None else sweep
        if self._is_list:
            sets = as_sets(sweep, self.params)
            self.axes: dict[str, Any] = {x: [s[x] for s in sets] for x in (sets[0] if sets else ())}
            self.shape: tuple[int, ...] = (len(sets),)
        else:
            self.axes = {name: as_values(name, given[name]) for name in given.keys()}
            self.shape = tuple(map(len, self.axes.values()))
        for name in self.axes:
            if not isinstance(name, str):
                raise TypeError(f"The keys of sweep must be the names of parameters, not {name!r}.")
            if params is not None and name in params:
                raise ValueError(f'"{name}" is in both params and sweep. Leave it out of one.')
        self.size = math.prod(self.shape)
        # A list has a single axis, so all its strides are one.
        self._strides = {name: math.prod(self.shape[i + 1 :]) for i, name in enumerate(self.axes)}
        self._energy_name: str | None = None
        self._complex_energy: str | None = None  # Its name again, if it is off the real axis.
        self._firsts: dict[tuple[str, ...], NDArray] = {}
        self._warned: set[str] = set()

    def energies(self, energy: Any) -> tuple[NDArray, tuple[int, ...]]:
        """Return the complex energies in the form that a sweep takes, and their axes in a result.

        Numbers give a flat array, which all the sets share. The name of a swept parameter gives
        each set its own energy, in an array of the shape (sets, 1), and adds no axis.
        """
        if not isinstance(energy, str):
            energies = as_energies(energy)
            return energies.ravel(), energies.shape
        if energy in self.axes:
            values = self.axes[energy]
        elif self.params is not None and energy in self.params:
            values = [self.params[energy]]
        elif self.size:
            raise TypeError(
                f"`energy` must hold numbers, or name a parameter, but neither sweep nor params "
                f"has {energy!r:.60}."
            )
        else:
            values = []
        energies = as_finite(values, energy)
        if energies.ndim != 1:
            raise ValueError(f'"{energy}" is the energy, so each of its values must be one number.')
        self._complex_energy = energy if energies.imag.any() else None
        if energy not in self.axes:
            return np.resize(energies, 1), ()
        self._energy_name = energy
        check_result_size(self.shape)
        return energies[self.index(energy, np.arange(self.size)), None], ()

    def refuse_complex_energy(self, in_hoppings: Callable[[], Collection[str] | None]) -> None:
        """Refuse a complex energy that is among the parameters of the hoppings, or may be.

        With a hopping t(E), the one back is conj(t(E)), where G needs conj(t(conj(E))).
        """
        name = self._complex_energy
        if name is not None and ((names := in_hoppings()) is None or name in names):
            raise ValueError(
                f'The energy "{name}" is complex, and a hopping may depend on it. kwant takes the '
                "conjugate for the hopping back, which would conjugate the energy too. Use real "
                "energies, or let only on-site values depend on it, in a system without wraparound."
            )

    def warn_of_plain_calls(self, function: str, obstacle: str) -> None:
        """Say once for each function that ``vectorized=True`` does not speed it up."""
        if function not in self._warned:
            self._warned.add(function)
            emit(
                f"vectorized=True cannot use the value function {function}, since {obstacle}. "
                "It is called value by value, which is right but slower.",
                RuntimeWarning,
            )

    def check_known(self, known: Collection[str] | None) -> None:
        """Refuse to sweep what no function takes. None stands for unknown parameters."""
        for name in self.axes:
            if known is not None and name not in known and name != self._energy_name:
                listed = ", ".join(f'"{other}"' for other in sorted(known))
                raise ValueError(
                    f'sweep has "{name}", which no value function takes. '
                    + (f"The parameters are {listed}." if known else "There are no parameters.")
                )

    def among(self, names: Collection[str] | None) -> list[str]:
        """Those of the names that are swept. None stands for all."""
        return [name for name in self.axes if names is None or name in names]

    def varies(self, names: Collection[str] | None) -> bool:
        """Whether a function of these parameters must be called again in the sweep."""
        return bool(self.among(names) or (self._is_list and self._repeats[1].any()))

    def index(self, name: str, sets: Any) -> Any:
        """The index in ``axes[name]`` of the value that each of these sets has."""
        return sets // self._strides[name] % len(self.axes[name])

    def value(self, name: str, number: int) -> Any:
        """The value of a swept parameter in one set."""
        return self.axes[name][self.index(name, number)]

    def distinct(
        self, names: Collection[str] | None, sets: range | NDArray
    ) -> tuple[NDArray, NDArray]:
        """Group the `sets` that agree in the parameters `names`.

        Return a set that stands for each group, and the number of each set's group.
        That set is the first of the whole grid with those values, so it may not be among `sets`.
        """
        first = np.zeros(len(sets), int)
        swept = self.among(names)
        if not self.varies(names):
            return first[:1], first
        if self._is_list:
            first = self._first_alike(tuple(swept))[sets]
        else:
            for name in swept:
                first += self.index(name, np.asarray(sets)) * self._strides[name]
        return np.unique(first, return_inverse=True)

    def _first_alike(self, names: tuple[str, ...]) -> NDArray:
        """For each set of a list, the first one that has the same values of these parameters.

        A set that repeats a whole earlier one can only be meant as a new sample of disorder. So it
        is alike only to sets that have been repeated as often.
        """
        if names not in self._firsts:
            columns, repeats = self._repeats
            seen: dict[Any, int] = {}
            keys = zip(repeats.tolist(), *(columns[name] for name in names), strict=True)
            self._firsts[names] = np.array([seen.setdefault(key, n) for n, key in enumerate(keys)])
        return self._firsts[names]

    @once
    def _repeats(self) -> tuple[dict[str, list[Any]], NDArray]:
        """The `sameness` of a list's values, and how often each whole set has come before."""
        columns = {name: list(map(sameness, values)) for name, values in self.axes.items()}
        counters: dict[Any, Iterator[int]] = defaultdict(itertools.count)
        wholes = zip([None] * self.size, *columns.values(), strict=True)
        return columns, np.array([next(counters[whole]) for whole in wholes])

    def at(self, number: int) -> Params:
        """All the parameters of one set."""
        if not self.axes:
            return self.params
        swept = {name: self.value(name, number) for name in self.axes}
        return {**(self.params or {}), **swept}

    def label(self, number: int, names: Collection[str] | None = None) -> str:
        """A set's name in a message, such as "B = 0.1, gate = 2", by these swept `names` or all."""
        values = ((name, self.value(name, number)) for name in self.among(names))
        return ", ".join(
            f"{name} = {value:.8g}" if isinstance(value, float) else f"{name} = {value!s:.40}"
            for name, value in values
        )

    @contextlib.contextmanager
    def blaming(self, number: int, names: Collection[str] | None = None) -> Iterator[None]:
        """Name the set in any error."""
        try:
            yield
        except Exception as error:
            if not self.among(names):
                raise
            where = f"At {self.label(number, names)} of the sweep"
            if type(error) in (ValueError, require_kwant().UserCodeError):
                raise type(error)(f"{where}: {error}") from error.__cause__ or error
            error.add_note(f"{where}.")
            raise
