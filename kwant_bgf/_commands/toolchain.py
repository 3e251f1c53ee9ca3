"""Find out, before a long build, whether this machine can compile Python extensions.

The Makefile and setup.py run this file before anything is installed, so it imports only the
standard library.
"""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

# For each language, the variable that names its compiler, and the compiler's usual name.
_COMPILERS = {"C": ("CC", "cc"), "C++": ("CXX", "c++")}


def missing_tools(*languages: str) -> str | None:
    """Return what is missing to compile `languages`, with the remedy, or None if nothing is."""
    # On Windows the compiler is not on the PATH, and setuptools explains its absence well.
    for language in languages if os.name == "posix" else ():
        variable, usual = _COMPILERS[language]
        command = os.environ.get(variable, "").strip() or sysconfig.get_config_var(variable)
        compiler = shlex.split(command or usual)[0]
        if shutil.which(compiler) is None:
            return (
                f"A {language} compiler is needed, and '{compiler}' was not found. Install one:\n"
                "    Debian, Ubuntu:  sudo apt install build-essential\n"
                "    Fedora:          sudo dnf install gcc gcc-c++\n"
                "    macOS:           xcode-select --install\n"
                f"or name yours in the environment variable {variable}."
            )
    header = Path(sysconfig.get_path("include"), "Python.h")
    if not header.is_file():
        version = sysconfig.get_python_version()
        return (
            f"Python's C headers are needed, and {header} was not found. Install them:\n"
            f"    Debian, Ubuntu:  sudo apt install python{version}-dev\n"
            f"    Fedora:          sudo dnf install python{version}-devel"
        )
    return None


if __name__ == "__main__":
    sys.exit(missing_tools("C", "C++"))
