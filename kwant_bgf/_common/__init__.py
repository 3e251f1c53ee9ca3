"""What every part shares: tolerances, arguments, results, sweeps and linear algebra."""

from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
if not (_PACKAGE / "_fla" / "kernel" / f"portable{EXTENSION_SUFFIXES[0]}").exists():
    raise ImportError(
        f"The copy of kwant_bgf in {_PACKAGE} is not compiled for this Python. If that is a clone "
        "and you have installed the package, start Python in another folder. To use the clone "
        "itself, run `pip install -e .` in it."
    )
