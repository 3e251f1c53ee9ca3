"""``python -m kwant_bgf``. Building kwant for real is left to ``make install-check``."""

import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import kwant
import pytest

import kwant_bgf
from kwant_bgf.__main__ import _main
from kwant_bgf._commands import install, toolchain

ROOT = Path(kwant_bgf.__file__).parents[1]


def run(*arguments, folder=ROOT):
    command = [sys.executable, "-m", "kwant_bgf", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.fixture
def broken_kwant(tmp_path, monkeypatch):
    """Make new processes find a kwant that crashes, as one built for another NumPy may."""
    (tmp_path / "kwant.py").write_text("import os; os._exit(139)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize("arguments", [[], ["install"]])
def test_a_missing_or_unknown_command_lists_the_commands(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        _main(arguments)
    assert "{install-kwant,demo}" in capsys.readouterr().err


def test_a_working_kwant_is_left_alone(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")  # Any attempt to build would fail.
    result = run("install-kwant")
    assert result.returncode == 0
    assert f"Nothing to do: this Python has kwant {kwant.__version__}" in result.stdout


def test_a_missing_compiler_gets_a_plain_message(broken_kwant, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler -O2")
    result = run("install-kwant")
    assert result.returncode == 1
    assert "'no-such-compiler' was not found" in result.stderr
    assert "conda-forge" in result.stderr
    assert "Traceback" not in result.stderr


def test_missing_headers_get_a_plain_message(tmp_path, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    assert "-dev" in toolchain.missing_tools()
    (tmp_path / "Python.h").touch()
    assert toolchain.missing_tools() is None


def test_a_failed_step_leaves_its_log_and_nothing_else(broken_kwant, scratch, monkeypatch, capsys):
    (scratch.parent / "pip.py").write_text("raise SystemExit('the index is out of reach')")
    monkeypatch.setattr(install, "missing_tools", lambda language: None)
    assert _main(["install-kwant"]) == 1
    output = capsys.readouterr()
    assert "does not work, and will be replaced" in output.out
    assert "[1/4]" in output.out
    assert "the index is out of reach" in output.err
    log = Path(re.search("The whole log is in (.*)", output.err)[1])
    assert list(scratch.iterdir()) == [log]
    assert "install numpy scipy tinyarray\nthe index is out of reach" in log.read_text()


def test_a_long_step_shows_progress(scratch, monkeypatch, capsys):
    monkeypatch.setattr(install, "_SECONDS_PER_DOT", 0.001)
    build = install._Build(scratch, install._LATEST)
    build.call(sys.executable, "-c", "import time; time.sleep(0.2); print('x')")
    assert set(capsys.readouterr().out) == {"."}


def test_the_demo_without_kwant_says_how_to_get_it(tmp_path, monkeypatch):
    (tmp_path / "kwant.py").write_text("raise ModuleNotFoundError(name='kwant')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    result = run("demo")
    assert result.returncode == 1
    assert "python -m kwant_bgf install-kwant" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.fixture
def clone(tmp_path):
    """Return a folder with the package's sources and no compiled kernel."""
    built = shutil.ignore_patterns("*.so", "*.pyd", "*.cpp", "__pycache__")
    shutil.copytree(ROOT / "kwant_bgf", tmp_path / "clone" / "kwant_bgf", ignore=built)
    return tmp_path / "clone"


def test_in_a_clone_the_demo_comes_from_the_installed_package(clone, tmp_path, monkeypatch):
    installed = tmp_path / "site" / "kwant_bgf"
    installed.mkdir(parents=True)
    (installed / "__init__.py").touch()
    (installed / "__main__.py").write_text("import sys; print('installed', sys.argv[1])")
    monkeypatch.setenv("PYTHONPATH", str(installed.parent))
    assert run("demo", folder=clone).stdout == "installed demo\n"


def test_the_demo_without_a_kernel_says_how_to_build_it(clone, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(clone))
    result = run("demo", folder=clone)
    assert result.returncode == 1
    assert "not compiled" in result.stderr
