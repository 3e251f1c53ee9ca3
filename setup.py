"""Build the compiled parts. The metadata is in setup.cfg.

With KWANT_BGF_SANITIZE=1, they get bounds checks and AddressSanitizer.
"""

import os
import platform
import sys
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = ["_fla/kernel", "_device/kernel"]
LANES = "kwant_bgf/_fla/kernel"  # Where lanes.h is.
SANITIZE = os.environ.get("KWANT_BGF_SANITIZE") == "1"
GCC_LIKE = sys.platform != "win32"

# A kernel picks among these when it is imported, so a wheel runs on any processor of its kind.
BUILDS = {"portable": []}
if sys.platform == "linux" and platform.machine() == "x86_64":
    BUILDS["avx2"] = ["-DLANES=4", "-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-DLANES=8", "-mavx512f", "-mavx512dq", "-mfma"]


def extension(name: str, flags: list[str]) -> Extension:
    # No -ffast-math: NaN is how the kernel notices that a point has failed.
    common = ["-std=c++14", "-O3", "-g0", "-fno-math-errno"] if GCC_LIKE else []
    checks = ["-fsanitize=address", "-fno-omit-frame-pointer", "-O1", "-g"] if SANITIZE else []
    return Extension(
        f"kwant_bgf/{name}".replace("/", "."),
        [f"kwant_bgf/{name}.pyx"],
        language="c++",
        include_dirs=[LANES],
        depends=sorted({*glob(f"{LANES}/*.h"), *glob(f"kwant_bgf/{Path(name).parent}/*.h")}),
        extra_compile_args=common + flags + checks,
        extra_link_args=checks,
    )


extensions = [
    extension(f"{kernel}/{name}", flags) for kernel in KERNELS for name, flags in BUILDS.items()
]
others = sorted(Path("kwant_bgf").glob("*/*.pyx"))
extensions += [extension(f"{path.parent.name}/{path.stem}", []) for path in others]
directives = {
    "language_level": 3,
    "cdivision": True,
    "wraparound": False,
    "boundscheck": SANITIZE,
    "initializedcheck": SANITIZE,
}
setup(
    ext_modules=cythonize(extensions, compiler_directives=directives, force=SANITIZE),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
