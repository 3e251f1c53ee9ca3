"""Boundary Green's functions and leads for kwant, by the Faddeev-LeVerrier algorithm."""

import importlib
from typing import Any

from ._core.report import AccuracyWarning, SingularEnergyWarning

__all__ = [
    "AccuracyWarning",
    "Device",
    "Lead",
    "SemiInfinite",
    "SingularEnergyWarning",
    "attach_lead",
    "compare",
    "faddeev_leverrier",
    "models",
    "plot",
    "read_wannier90",
    "replace_leads",
]

# Where each name lives. They are loaded on first use, since some need kwant or matplotlib.
_HOMES = {
    "Device": "._adapter.device",
    "Lead": "._adapter.lead",
    "SemiInfinite": "._halfspace.semi_infinite",
    "attach_lead": "._adapter.attach",
    "compare": "._compare",
    "faddeev_leverrier": "._core.faddeev",
    "read_wannier90": "._wannier90.reader",
    "replace_leads": "._adapter.attach",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
