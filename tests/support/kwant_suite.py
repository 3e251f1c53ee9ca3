"""The solver tests that ship with kwant 1.5 or 1.4. They run on the fixture ``solver``."""

import pytest

try:
    from kwant.solvers.tests.test_solvers import *  # noqa: F403
except ModuleNotFoundError:  # Those of kwant 1.4 take a solver's functions as their arguments.
    from kwant.solvers.tests import _test_sparse
    from kwant.solvers.tests._test_sparse import *  # noqa: F403

    pytestmark = pytest.mark.filterwarnings("ignore:The 'args' parameter has been deprecated")

    _REFUSALS = NotImplementedError, ValueError

    def _function_of_solver(name):
        return pytest.fixture(name=name)(lambda solver: getattr(solver, name))

    smatrix, greens_function, ldos, wave_function = map(
        _function_of_solver, ("smatrix", "greens_function", "ldos", "wave_function")
    )

    def test_many_leads(solver):
        _test_sparse.test_many_leads(solver.greens_function, solver.smatrix)

    def test_wavefunc_ldos_consistency(solver, monkeypatch):
        """It ends with a lead that has no modes. We refuse its states as kwant 1.5 does."""
        monkeypatch.setattr(_test_sparse, "NotImplementedError", _REFUSALS, raising=False)
        _test_sparse.test_wavefunc_ldos_consistency(solver.wave_function, solver.ldos)
