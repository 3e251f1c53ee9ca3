"""The public interface, found by inspection, for the checks that must cover all of it."""

import inspect
import pkgutil
import re
from pathlib import Path

import kwant_bgf as bgf

REFERENCE = Path(__file__).parents[2] / "docs" / "reference.md"
_ENTRY = re.compile(r"^\.\. auto\w+:: ([\w.]+).*\n((?:   :.*\n)*)", re.MULTILINE)


def reference_entries():
    """Each name in the reference, with its options, such as ``{"members": ""}``."""
    entries = _ENTRY.findall(REFERENCE.read_text(encoding="utf-8"))
    return {name: dict(re.findall(r":([\w-]+): ?(.*)", options)) for name, options in entries}


def classes():
    """The public classes and result records, by their names in the reference."""
    found = {name: pkgutil.resolve_name(name) for name in reference_entries()}
    return {name: value for name, value in found.items() if inspect.isclass(value)}


def members(cls):
    """The public methods and properties that the package gives a class, and who defines each."""
    return {
        name: base
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("kwant_bgf")
        for name, value in vars(base).items()
        if not name.startswith("_") and hasattr(value, "__get__")
        if name not in getattr(base, "_fields", ())
    }


def functions():
    """Each public function, as (module, name)."""
    for module in bgf, bgf.models, bgf.paper, bgf.plot:
        yield from ((module, x) for x in module.__all__ if inspect.isfunction(getattr(module, x)))
