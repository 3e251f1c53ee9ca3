"""The command line: ``python -m kwant_bgf install-kwant`` and ``python -m kwant_bgf demo``."""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from pathlib import Path

from ._adapter.availability import require_kwant
from ._commands.install import install_kwant


def _is_compiled() -> bool:
    """Return whether this copy of the package has a kernel for this Python."""
    return any(Path(__file__).parent.rglob(f"*{EXTENSION_SUFFIXES[0]}"))


def _demo_from_installation() -> int:
    """Run the installed package's demo: after ``pip install .``, the sources here hide it."""
    if not sys.flags.safe_path and PathFinder.find_spec("kwant_bgf", sys.path[1:]):
        return subprocess.call([sys.executable, "-P", "-m", "kwant_bgf", "demo"])
    print(
        "kwant_bgf is not compiled for this Python. Run `make demo`, or `pip install .` first.",
        file=sys.stderr,
    )
    return 1


def _demo() -> int:
    """Run the demo, or say what it lacks."""
    if not _is_compiled():
        return _demo_from_installation()
    try:
        require_kwant()
    except ImportError as error:
        print(error, file=sys.stderr)
        return 1
    from ._commands import demo

    return demo.main()


def _main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that `arguments` names, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m kwant_bgf", description="Boundary Green's functions and leads for kwant."
    )
    commands = parser.add_subparsers(title="commands", required=True)
    for name, run, summary in [
        (
            "install-kwant",
            install_kwant,
            "build kwant for this Python, unless it has a working one",
        ),
        ("demo", _demo, "compute a device's conductance in one call, and with kwant"),
    ]:
        commands.add_parser(name, help=summary, description=summary).set_defaults(run=run)
    try:
        return parser.parse_args(arguments).run()
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(_main())
