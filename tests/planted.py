"""Show that the tests notice an error of 3e-9 in any public result: ``python -m tests.planted``.

A first run of the suite finds every array of floats that a public call returns, and the tests that
get it. Then each array in turn is made wrong, and one of those tests must fail. This module is also
the pytest plugin of those runs.
"""

import collections
import concurrent.futures
import copy
import functools
import json
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import kwant
import numpy as np
import sympy

import kwant_bgf as bgf
from kwant_bgf._adapter import results as for_kwant
from kwant_bgf._api.compare import Side

from .support import public

ERROR = 3e-9
#: These tell how small something is, so the error is added to them, and not relative.
ESTIMATES = "error", "difference", "residual", "causality"
#: These return no floats of their own: integers, pictures, or objects whose calls are covered.
WITHOUT_FLOATS = {
    *("attach_lead", "replace_leads", "Lead.method", "Lead.eta", "SMatrices.num_propagating"),
    *(f"SemiInfinite.{x}" for x in "chiral_modes z2_index dimension sites terminations".split()),
    *(f"SemiInfinite.{x}" for x in "from_blocks reversed with_potential".split()),
    *("Comparison.plot", "closed_form", *(f"plot.{name}" for name in bgf.plot.__all__)),
    *("smatrix", "greens_function", "wave_function"),
}
#: What gives the floats of the results of those last three functions.
OF_SOLVER = {
    for_kwant.SMatrix: ("data", "submatrix", "transmission", "conductance_matrix"),
    for_kwant.GreensFunction: ("data", "lead_info", "transmission", "conductance_matrix"),
    for_kwant.WaveFunction: ("__call__",),
}
RECORDS = (
    kwant.physics.PropagatingModes,
    kwant.physics.StabilizedModes,
    kwant.solvers.common.SMatrix,
)

_tests_of = collections.defaultdict(set)
_durations = {}
_running = threading.local()


def _is_numeric(value):
    if isinstance(value, kwant.Builder | sympy.MatrixBase | sympy.Expr):
        return not isinstance(value, sympy.Symbol)
    if isinstance(value, list | tuple) and value:
        return all(isinstance(each, sympy.Expr) for each in value)
    return isinstance(value, np.ndarray | float | complex) and np.asarray(value).dtype.kind in "fc"


def _made_wrong(value, path):
    if isinstance(value, kwant.Builder):
        for key, old in [*value.site_value_pairs(), *value.hopping_value_pairs()]:
            value[key] = old if callable(old) else np.asarray(old) * (1 + ERROR)
        return value
    if isinstance(value, list | tuple):
        return type(value)(_made_wrong(each, path) for each in value)
    return value + ERROR if path.rpartition(".")[2] in ESTIMATES else value * (1 + ERROR)


def _visited(value, path):
    """Note the numeric parts of a result, and return it with the chosen one made wrong."""
    if _is_numeric(value):
        _tests_of[path].add(os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" ")[0])
        return _made_wrong(value, path) if path == os.environ.get("PLANT") else value
    if isinstance(value, tuple):
        names = getattr(value, "_fields", range(len(value)))
        parts = [_visited(x, f"{path}.{name}") for name, x in zip(names, value, strict=True)]
        return getattr(value, "_make", tuple)(parts)
    if isinstance(value, list):  # Such as one entry for each lead.
        return [_visited(each, path) for each in value]
    if isinstance(value, _records()):
        value = copy.copy(value)
        for name in [name for name in vars(value) if not name.startswith("_")]:
            vars(value)[name] = _visited(vars(value)[name], f"{path}.{name}")
    return value


@functools.cache
def _records():
    own = (getattr(bgf.results, name) for name in bgf.results.__all__ if name != "ClosedForm")
    return *RECORDS, Side, *own


def _watched(function, path):
    """What the package gets from its own public calls is left alone."""

    @functools.wraps(function)
    def call(*arguments, **options):
        if getattr(_running, "inside", False):
            return function(*arguments, **options)
        _running.inside = True
        try:
            return _visited(function(*arguments, **options), path)
        finally:
            _running.inside = False

    return call


class _Member:
    """Stands in for a method or a property."""

    def __init__(self, original, path):
        self._original, self._path = original, path

    def __get__(self, instance, owner=None):
        if instance is None:
            return self._original.__get__(instance, owner)
        value = _watched(self._original.__get__, self._path)(instance, owner)
        return _watched(value, self._path) if hasattr(value, "__self__") else value

    def __set__(self, instance, value):  # So that a cached property does not hide this.
        vars(instance)[self._original.attrname] = value

    def __delete__(self, instance):
        del vars(instance)[self._original.attrname]


def _calls():
    """Each (owner, name of the attribute, path) of the public interface."""
    for module, name in public.functions():
        yield module, name, f"{module.__name__}.{name}".removeprefix("kwant_bgf.")
    for cls in public.classes().values():
        for name, base in public.members(cls).items():
            yield base, name, f"{cls.__name__}.{name}"
    for cls, names in OF_SOLVER.items():
        yield from ((cls, name, f"{cls.__name__}.{name}") for name in names)


def pytest_configure(config):
    for owner, name, path in list(_calls()):
        if path not in WITHOUT_FLOATS:
            watch = _Member if isinstance(owner, type) else _watched
            setattr(owner, name, watch(vars(owner)[name], path))


def pytest_runtest_logreport(report):
    if report.when == "call" and report.passed:
        _durations[report.nodeid] = report.duration


def pytest_sessionfinish(session):
    if "RECORD" in os.environ:
        tests = {x: sorted(y & set(_durations), key=_durations.get) for x, y in _tests_of.items()}
        Path(os.environ["RECORD"]).write_text(json.dumps(tests))


def _pytest(*arguments, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "tests.planted", *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def _first_failure(path, tests):
    """The quickest tests go first. One that passed before and now fails has seen the error."""
    lines = _pytest("-x", "--tb=no", *tests, PLANT=path).stdout.splitlines() if tests else []
    return next((line.split()[1] for line in lines if line.startswith("FAILED")), None)


def main():
    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder) / "results.json"
        # The manual's examples are not meant to be sharp, so they must not count.
        _pytest(
            "--ignore=tests/test_docs.py", "--ignore=tests/test_tutorials.py", RECORD=str(record)
        )
        tests_of = json.loads(record.read_text())
    for _, _, path in _calls():
        if path not in WITHOUT_FLOATS and not any(f"{x}.".startswith(f"{path}.") for x in tests_of):
            tests_of[path] = []
    paths, missed = sorted(tests_of), 0
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        failures = pool.map(_first_failure, paths, map(tests_of.get, paths))
        for path, failure in zip(paths, failures, strict=True):
            print(f"{path}: {failure or 'NOT NOTICED'}", flush=True)
            missed += failure is None
    print(f"{len(paths)} results, of which {missed} can be wrong unnoticed.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
