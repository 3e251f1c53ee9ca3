"""Caches that threads may share without a lock: at worst two of them compute the same thing.

A lock would make threads wait for each other's work, and a forked process could inherit it held.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class once(functools.cached_property[T]):
    """The cached property, without the lock that all objects of a class share in Python 3.11."""

    def __get__(self, instance: Any, owner: Any = None) -> T:  # type: ignore[override]
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self.attrname, self.func(instance))


class Memo:
    """Keeps the `most` recent results under each name, with the keys that they were computed for.

    Keys are compared with ``==``, and need no hash. It pickles as empty.
    """

    def __init__(self, most: int = 1) -> None:
        self._most = most
        self._recent: dict[Any, tuple[tuple[Any, Any], ...]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._most,)

    def __call__(self, name: Any, key: Any, compute: Callable[[], T]) -> T:
        for known, value in self._recent.get(name, ()):
            if known == key:
                return value
        value = compute()  # Other threads may add their results meanwhile.
        self._recent[name] = ((key, value), *self._recent.get(name, ())[: self._most - 1])
        return value
