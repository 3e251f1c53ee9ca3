"""Build the compiled parts. The metadata is in setup.cfg.

With KWANT_BGF_SANITIZE=1, they get bounds checks and AddressSanitizer.
"""

import os
import platform
import runpy
import sys
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Say so at once if nothing can be compiled. The package itself cannot be imported yet.
if problem := runpy.run_path("kwant_bgf/_commands/toolchain.py")["missing_tools"]("C", "C++"):
    sys.exit(f"kwant_bgf cannot be built here. {problem}\nA wheel of kwant_bgf needs none of this.")

SANITIZE = os.environ.get("KWANT_BGF_SANITIZE") == "1"
GCC_LIKE = sys.platform != "win32"

# `_kernels` picks among these when it is imported, so a wheel runs on any processor of its kind.
BUILDS = {"portable": []}
if sys.platform == "linux" and platform.machine() == "x86_64":
    BUILDS["avx2"] = ["-DLANES=4", "-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-DLANES=8", "-mavx512f", "-mavx512dq", "-mfma"]

# Cython's support for arrays is most of the code that it generates. This module holds it for all.
SHARED = "kwant_bgf._kernels.arrays"


def options(flags: list[str]) -> dict[str, list[str]]:
    # No -ffast-math: NaN is how the kernel notices that a point has failed.
    common = ["-g0", "-fno-math-errno", *flags] if GCC_LIKE else []
    checks = ["-fsanitize=address", "-fno-omit-frame-pointer", "-O1", "-g"] if SANITIZE else []
    return {"extra_compile_args": common + checks, "extra_link_args": checks}


def module(source: Path, flags: list[str]) -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        language="c++",
        include_dirs=["kwant_bgf/_kernels"],
        depends=sorted(glob("kwant_bgf/_kernels/*.h")),
        **options(["-std=c++14", *flags]),
    )


# Only the kernels' inner loops gain from the compiler's slowest optimisations.
kernels = Path("kwant_bgf/_kernels")
extensions = [module(kernels / f"{name}.pyx", ["-O3", *flags]) for name, flags in BUILDS.items()]
others = [path for path in sorted(Path("kwant_bgf").glob("*/*.pyx")) if path.parent != kernels]
extensions += [module(path, ["-O2"]) for path in others]
extensions.append(Extension(SHARED, ["kwant_bgf/_kernels/arrays.c"], **options(["-O1"])))
directives = {
    "language_level": 3,
    "cdivision": True,
    "wraparound": False,
    "boundscheck": SANITIZE,
    "initializedcheck": SANITIZE,
    "auto_pickle": False,
    "binding": False,
}
setup(
    ext_modules=cythonize(
        extensions,
        compiler_directives=directives,
        force=SANITIZE,
        shared_utility_qualified_name=SHARED,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
