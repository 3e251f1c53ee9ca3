"""Boundary Green's functions and leads for kwant, by the Faddeev-LeVerrier algorithm."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import models, plot
    from ._adapter.attach import attach_lead, replace_leads
    from ._adapter.device import Device
    from ._adapter.lead import Lead
    from ._compare import compare
    from ._core.faddeev import faddeev_leverrier
    from ._core.report import AccuracyWarning, SingularEnergyWarning
    from ._halfspace.semi_infinite import SemiInfinite
    from ._wannier90.reader import read_wannier90

__version__ = "0.1.0"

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
    "AccuracyWarning": "._core.report",
    "Device": "._adapter.device",
    "Lead": "._adapter.lead",
    "SemiInfinite": "._halfspace.semi_infinite",
    "SingularEnergyWarning": "._core.report",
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
