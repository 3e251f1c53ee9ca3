"""Caches that threads may share without a lock: at worst two of them compute the same thing.

A lock would make threads wait for each other's work, and a forked process could inherit it held.
"""

import functools
from collections.abc import Callable, Hashable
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


class ByContent:
    """Keeps the results that were last used, within `most` bytes in all.

    A key holds all the numbers that its result was computed from, so no result can go stale.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._kept: dict[Hashable, tuple[Any, int]] = {}  # The last used come last.

    def __call__(self, key: Hashable, size: int, compute: Callable[[], T]) -> T:
        """Return the result for a key. With its key, it may come to take `size` bytes."""
        known = self._kept.pop(key, None)
        value = compute() if known is None else known[0]
        if size <= self._most:
            self._kept[key] = value, size
        if known is None:
            total = 0
            for older, (_, taken) in reversed(self._kept.copy().items()):
                if (total := total + taken) > self._most:
                    self._kept.pop(older, None)
        return value

    def clear(self) -> None:
        self._kept.clear()


#: What outlives the user's systems, so that a script that builds its system anew goes on from it.
KEPT = ByContent(256 << 20)
