"""The command line: ``python -m kwant_bgf install-kwant`` and ``python -m kwant_bgf demo``."""

import argparse
import sys
from collections.abc import Sequence

from ._adapter.availability import require_kwant
from ._install import install_kwant


def _demo() -> int:
    """Run the demo, or say how to get kwant."""
    try:
        require_kwant()
    except ImportError as error:
        print(error, file=sys.stderr)
        return 1
    from . import _demo

    return _demo.main()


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
        ("demo", _demo, "compute a device's conductance with our leads and with kwant's"),
    ]:
        commands.add_parser(name, help=summary, description=summary).set_defaults(run=run)
    try:
        return parser.parse_args(arguments).run()
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(_main())
