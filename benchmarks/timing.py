"""Measure, and print Markdown tables."""

import time
from collections.abc import Callable
from typing import Any

from kwant_bgf._common.caches import KEPT


def race(*functions: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """Each function's best time and its result. They take turns, so all see the same machine."""
    best = [(float("inf"), None)] * len(functions)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            KEPT.clear()  # Our set-up counts each time.
            start = time.perf_counter()
            result = function()
            best[i] = min(time.perf_counter() - start, best[i][0]), result
    return best


def number(value: float) -> str:
    """Two or three significant digits."""
    rounded = float(f"{value:.3g}" if value >= 100 else f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def table(title: str, *headings: str) -> None:
    print(f"\n{title}\n")
    row(*headings)
    row(*("---" for _ in headings))
