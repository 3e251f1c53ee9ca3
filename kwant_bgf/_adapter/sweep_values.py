"""The values that a user lists in a sweep, and the ways in which they could be stale.

A loop over kwant's solver sees each value when its turn comes. A sweep sees them all after they
have been listed, and copies none. So an object that was changed from point to point would give its
last state everywhere. Whatever shows that is refused.
"""

import collections
import enum
import hashlib
import itertools
import numbers
import pickle
import types
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from .._common.arguments import check_length, most_values
from .availability import TINYARRAYS

#: The numbers and matrices that cannot be changed in place.
IMMUTABLE_VALUES = numbers.Number, *TINYARRAYS
_ATOMS = (*IMMUTABLE_VALUES, np.generic, str, bytes, enum.Enum, types.NoneType)
_FUNCTIONS = types.FunctionType, types.BuiltinFunctionType, np.ufunc, type
_IMMUTABLE = (*_ATOMS, *_FUNCTIONS, tuple, frozenset)
_SET = "set, with the same mutable objects in it,"
_COPIES = "If you change it from point to point, list copies, such as copy.deepcopy(value)."


def sameness(value: Any) -> Any:
    """A key that is equal for two values only if no function can tell them apart."""
    is_plain = isinstance(value, int | float | complex | np.number | str)
    return (type(value), repr(value)) if is_plain else id(value)


def as_sets(sweep: Any, params: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    """A sweep that is a list of sets of parameters. A generator must leave `params` alone."""

    def copied(each: Any) -> dict[str, Any]:
        if not hasattr(each, "keys"):
            raise TypeError(
                'sweep must be a dictionary such as {"B": [0, 0.1]}, or a list of them such as '
                f'[{{"B": 0}}, {{"B": 0.1}}], not {sweep!r:.60}.'
            )
        return {name: each[name] for name in each.keys()}

    if isinstance(sweep, str | bytes) or not np.iterable(sweep):
        copied(sweep)
    if _is_stored(sweep):
        check_length(sweep, "sweep")
        sets = list(map(copied, sweep))
        _refuse_one_object("sweep", list(sweep))
    else:  # One dictionary that is updated for each set is fine, since it is copied at once.
        sets = _drawn("sweep", map(copied, sweep), dict.values, params)
    for number, each in enumerate(sets):
        if differing := each.keys() ^ sets[0].keys():
            raise ValueError(
                f"The sets of a sweep must have the same names, but only one of sweep[0] and "
                f"sweep[{number}] has {differing.pop()!r}. What they share belongs in params."
            )
    # Sets that have the same objects are as much alike as one dictionary is. But an object that
    # all of them share beside other values is a constant.
    alike: dict[Any, Any] = {}
    suspects = (each for each in sets if any(_is_mutable(type(x)) for x in each.values()))
    keyed = ((tuple(sameness(each[name]) for name in sets[0]), each) for each in suspects)
    _refuse_one_object("sweep", [alike.setdefault(*pair) for pair in keyed], len(sets), _SET)
    return sets


def as_values(name: Any, values: Any) -> Any:
    """The values of one swept parameter, as a sequence."""
    owner = f'sweep["{name}"]'
    if isinstance(values, str | bytes | Mapping | set | frozenset) or not np.iterable(values):
        raise TypeError(
            f"{owner} must be a sequence of values, not {values!r:.60}. A single value belongs in "
            "params."
        )
    if isinstance(values, Sized):
        check_length(values, owner)
    if type(values) in (range, np.ndarray) and getattr(values, "dtype", int) != np.dtype(object):
        return values  # As a list it might not fit, before the size of the result can be checked.
    listed = list(values) if _is_stored(values) else _drawn(owner, values, lambda value: [value])
    _refuse_one_object(owner, listed)
    return listed


def _is_stored(values: Any) -> bool:
    """Whether they exist already. Otherwise the user's code runs between one and the next."""
    return isinstance(values, list | tuple | range | np.ndarray)


def _drawn(owner: str, source: Iterable[Any], parts: Any, shared: Any = None) -> list[Any]:
    """List what a generator yields. The ``parts(item)`` of each must stay as they were yielded.

    So must what all the items have `shared`.
    """
    items = []
    states = []
    # A tenth of what a sequence may have, since an endless generator must be refused soon.
    most = int(min(most_values() / 10, 2**62))
    for item in itertools.islice(source, most + 1):
        items.append(item)
        if shared and len(items) == 1:
            states += [(x, _state(x)) for x in shared.values()]
        states += [(x, _state(x)) for x in parts(item) if not isinstance(x, _ATOMS)]
    if len(items) > most:
        raise ValueError(f"{owner} yields more than {most:.2g} values. Ask for fewer at a time.")
    final: dict[int, bytes] = {}
    for value, state in states:
        if id(value) not in final:
            final[id(value)] = _state(value)
        if final[id(value)] != state:
            raise ValueError(
                f"{owner} changes a {type(value).__name__} after it has yielded it, or one in "
                f"params, so the points would get its last state. {_COPIES} A function must not "
                "read the loop's variable."
            )
    return items


class _StatePickler(pickle.Pickler):
    """Writes down any object's state, though not in a form that could be loaded."""

    def reducer_override(self, value: Any) -> Any:
        if value is int:
            return NotImplemented
        if isinstance(value, types.FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or () if cell != _EMPTY]
            # The variable of a loop at the top of a script is a global one.
            named = map(value.__globals__.get, value.__code__.co_names)
            data = [x for x in named if not isinstance(x, _FUNCTIONS)]
            return int, (id(value),), (cells, value.__defaults__, data)
        try:
            reduced = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:  # Such as a class, a module or a file. Only its identity counts.
            reduced = ""
        return (int, (id(value),)) if isinstance(reduced, str) else reduced


_EMPTY = types.CellType()


def _state(value: Any) -> bytes:
    digest = hashlib.blake2b()
    _StatePickler(types.SimpleNamespace(write=digest.update)).dump(value)
    return digest.digest()


def _is_mutable(kind: type) -> bool:
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    return not (is_frozen or issubclass(kind, _IMMUTABLE))


def _refuse_one_object(
    owner: str, values: list[Any], points: int | None = None, kind: str = ""
) -> None:
    """A loop that updates one object and lists it each time leaves only its last state.

    The `values` are those of so many `points`, by default of all. `kind` is their name.
    """
    mutable = set(filter(_is_mutable, set(map(type, values))))
    if not mutable:
        return
    counts = collections.Counter(id(value) for value in values if type(value) in mutable)
    ((address, count),) = counts.most_common(1)
    # A sweep up and down again lists each of its objects twice.
    if count > 2 or count == (points or len(values)) == 2:
        kind = kind or next(type(value).__name__ for value in values if id(value) == address)
        raise ValueError(
            f"{owner} lists one and the same {kind} {count} times, so all those points would get "
            f"its present state. {_COPIES} A constant belongs in params."
        )
