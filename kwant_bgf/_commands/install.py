"""Build kwant from its source on PyPI, for the running interpreter.

pip cannot do so alone: kwant does not declare what its build needs, and the C files that it ships
predate NumPy 2. Here they are translated anew. The build tools go into a scratch folder, so the
user's environment gains only kwant and what kwant needs to run, and its NumPy stays as it is.
"""

import importlib.util
import os
import shlex
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from .toolchain import missing_tools


class Release(NamedTuple):
    """A version of kwant, and what it takes to build it."""

    version: str
    sha256: str  #: The build executes the archive's code, so it must be the one that was released.
    cython: str  #: The requirement.


_LATEST = Release(
    "1.5.0", "9859451d0e20364ce30777a5dd7ecb7a06956822612935a408ed4d81e5c8321b", "Cython>=3.0,<4"
)
_REQUIREMENTS = ("numpy", "scipy", "tinyarray")
_BUILD_TOOLS = ("setuptools>=70.1", "packaging")
# kwant's heavy work is in LAPACK and MUMPS, so more optimisation would only slow the build.
_CFLAGS = "-O1 -g0 -DNDEBUG -fwrapv"
_OTHER_WAY = "kwant is also available ready-made: conda install -c conda-forge kwant"
_SECONDS_PER_DOT = 3
_LOG_LINES_SHOWN = 20

# An import alone does not prove that the compiled parts match this NumPy and SciPy.
_PROBE = """
import sys, kwant
chain = kwant.lattice.chain(norbs=1)
syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([1]))
syst[chain(0)] = lead[chain(0)] = 0
lead[chain(0), chain(1)] = -1
syst.attach_lead(lead)
syst.attach_lead(lead.reversed())
if not abs(kwant.smatrix(syst.finalized(), 0.5).transmission(1, 0) - 1) < 1e-8:
    sys.exit("kwant gives a wrong transmission for a clean chain")
solver = "MUMPS" if kwant.solvers.default.smodule.__name__.endswith("mumps") else "SciPy"
print(f"kwant {kwant.__version__}, with the sparse solver of {solver}")
"""


class InstallError(Exception):
    """The installation cannot go on. The message is meant for the user."""


def install_kwant(release: Release = _LATEST) -> int:
    """Install kwant unless a working one is there, and return an exit status."""
    found = _working_kwant()
    if found:
        print(f"Nothing to do: this Python has {found}.")
        return 0
    try:
        problem = missing_tools("C")
        if problem:
            raise InstallError(problem)
        if importlib.util.find_spec("kwant"):
            print("The kwant that is installed does not work, and will be replaced.")
        print(f"Building kwant {release.version} for {sys.executable}", flush=True)
        with tempfile.TemporaryDirectory(prefix="kwant-build-") as scratch:
            _Build(Path(scratch), release).run()
    except (InstallError, OSError) as error:
        print(f"\nkwant was not installed. {error}\n{_OTHER_WAY}", file=sys.stderr)
        return 1
    print(f"Installed {_working_kwant()}.")
    return 0


def _working_kwant() -> str | None:
    """Describe this interpreter's kwant if it solves a small problem, else return None."""
    # In a process of its own, because a kwant built for another NumPy can crash on import.
    probe = subprocess.run([sys.executable, "-P", "-c", _PROBE], capture_output=True, text=True)
    return probe.stdout.strip().rpartition("\n")[2] if probe.returncode == 0 else None


class _Build:
    """The steps of one build in the folder `scratch`. Their output goes to a log."""

    def __init__(self, scratch: Path, release: Release) -> None:
        self.scratch = scratch
        self.release = release
        self.source = scratch / f"kwant-{release.version}"
        self.tools = scratch / "tools"
        self.pip = [sys.executable, "-m", "pip"]
        # Outside the scratch folder, so that it outlives a failure.
        handle, name = tempfile.mkstemp(prefix="kwant-build-", suffix=".log")
        os.close(handle)
        self.log = Path(name)

    def run(self) -> None:
        """Do every step, or raise an InstallError."""
        steps = {
            "Fetching the build tools": self.prepare,
            "Fetching kwant's source": self.download,
            "Compiling, which takes a minute or two": self.compile,
            "Installing and testing": self.install,
        }
        for number, (title, step) in enumerate(steps.items(), start=1):
            print(f"[{number}/{len(steps)}] {title} ", end="", flush=True)
            start = time.monotonic()
            step()
            print(f" {time.monotonic() - start:.0f} s", flush=True)
        self.log.unlink()

    def prepare(self) -> None:
        """Install what kwant needs to run, and put what it needs to build in the scratch folder."""
        if importlib.util.find_spec("pip") is None:
            # Environments made by uv have no pip. One from elsewhere can install into them.
            helper = self.scratch / "pip"
            self.call(sys.executable, "-m", "venv", helper)
            python = helper / ("Scripts" if os.name == "nt" else "bin") / "python"
            self.pip = [str(python), "-m", "pip", "--python", sys.executable]
        # This also fails early where pip may not touch the environment at all.
        self.call(*self.pip, "install", *_REQUIREMENTS)
        tools = *_BUILD_TOOLS, self.release.cython
        self.call(*self.pip, "install", "--no-user", "--target", self.tools, *tools)

    def download(self) -> None:
        """Unpack kwant's source, without the C files that it ships."""
        wanted = self.scratch / "requirements.txt"
        wanted.write_text(f"kwant=={self.release.version} --hash=sha256:{self.release.sha256}\n")
        options = ["--no-deps", "--no-build-isolation", "--no-binary=kwant"]
        self.call(*self.pip, "download", *options, "--requirement", wanted, building=True)
        with tarfile.open(f"{self.source}.tar.gz") as archive:
            # Python has had extraction filters since 3.11.4, and warns if none is chosen.
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(self.scratch)
        for cython_file in self.source.rglob("*.pyx"):
            cython_file.with_suffix(".c").unlink(missing_ok=True)

    def compile(self) -> None:
        """Build a wheel against the NumPy and SciPy that are installed."""
        # kwant takes MUMPS's libraries for proof that its headers are there too. If they are
        # not, the build should go on without MUMPS.
        (self.source / "build.conf").write_text("[mumps]\noptional = 1\n")
        commands = ["build_ext", f"--parallel={os.cpu_count() or 1}", "bdist_wheel"]
        self.call(sys.executable, "setup.py", "--cython", *commands, building=True, cwd=self.source)

    def install(self) -> None:
        """Install the wheel, over a broken kwant if there is one, and try it."""
        (wheel,) = (self.source / "dist").glob("*.whl")
        self.call(*self.pip, "install", "--no-deps", "--force-reinstall", wheel)
        self.call(sys.executable, "-P", "-c", _PROBE)

    def call(self, *command: str | Path, building: bool = False, cwd: Path | None = None) -> None:
        """Run a command, printing dots while it lasts. With `building`, it sees the build tools."""
        environment = {**os.environ, "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
        if building:
            paths = [str(self.tools), os.environ.get("PYTHONPATH")]
            environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
            environment.setdefault("CFLAGS", _CFLAGS)
        with self.log.open("a", encoding="utf-8") as log:
            print("$", shlex.join(map(str, command)), file=log, flush=True)
            with subprocess.Popen(
                command,
                cwd=cwd or self.scratch,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            ) as process:
                status = _wait(process)
        if status:
            lines = self.log.read_text(encoding="utf-8", errors="replace").splitlines()
            tail = "".join(f"    {line}\n" for line in lines[-_LOG_LINES_SHOWN:])
            raise InstallError(f"A command failed:\n{tail}The whole log is in {self.log}")


def _wait(process: subprocess.Popen) -> int:
    """Return the exit status of `process`, showing meanwhile that it is alive."""
    while True:
        try:
            return process.wait(_SECONDS_PER_DOT)
        except subprocess.TimeoutExpired:
            print(".", end="", flush=True)
        except KeyboardInterrupt:
            process.kill()
            raise
