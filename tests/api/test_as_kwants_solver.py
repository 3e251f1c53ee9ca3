"""The solver tests that ship with kwant, on our four functions."""

import kwant
import pytest

import kwant_bgf as bgf

from ..support.kwant_suite import *  # noqa: F403


@pytest.fixture
def solver(monkeypatch):
    """Without their linear system, none of kwant's own solvers can run."""
    monkeypatch.delattr(kwant.solvers.common.SparseSolver, "_make_linear_sys")
    return bgf
