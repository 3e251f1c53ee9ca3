"""The conditions under which the suite runs."""

import contextlib
import os

import pytest

from kwant_bgf import _kernels
from kwant_bgf._common.caches import KEPT

#: A test that needs one of these is skipped without it. `make test` installs them all.
OPTIONAL = {"dask", "gmpy2", "hypothesis", "jupytext", "matplotlib", "mpmath", "sympy"}


@contextlib.contextmanager
def skipping_without_optional_packages():
    """An example or a tutorial shows what it needs only when it runs, so this goes by the error."""
    try:
        yield
    except Exception as error:
        cause = error
        while cause is not None:
            if isinstance(cause, ModuleNotFoundError) and str(cause.name).split(".")[0] in OPTIONAL:
                pytest.skip(f"needs {cause.name}")
            cause = cause.__cause__ or cause.__context__
        raise


class Module(pytest.Module):
    def collect(self):
        with skipping_without_optional_packages():
            return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipping_without_optional_packages():
        return (yield)


pytest_runtest_setup = pytest_runtest_call


def pytest_addoption(parser):
    parser.addoption(
        "--portable", action="store_true", help="use the kernels that need no vector instructions"
    )


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # The workers' BLAS threads would fight for cores.
        os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    if config.getoption("--portable"):
        _kernels.widest = _kernels.builds()[0]


@pytest.fixture(autouse=True)
def no_earlier_leads():
    """The last digits of a test must not depend on which tests ran before it."""
    KEPT.clear()


@pytest.fixture(scope="session", autouse=True)
def repeatable_mumps():
    """Its default order of the sites is random, so rounding would depend on the earlier tests."""
    from kwant.solvers import default

    if hasattr(default.hidden_instance, "options"):
        default.hidden_instance.options(ordering="amd")
