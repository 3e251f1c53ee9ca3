"""The solver tests that ship with kwant, with every lead swapped for ours."""

import kwant
import pytest

import kwant_bgf as bgf

from ..support.kwant_suite import *  # noqa: F403


@pytest.fixture
def solver():
    """The default linear solver alone: the choice has no bearing on the leads."""
    return kwant.solvers.default


@pytest.fixture(autouse=True)
def our_leads(monkeypatch):
    finalize, swapped = kwant.builder.BuilderLead.finalized, []

    def finalized(lead):
        swapped.append(bgf.Lead(finalize(lead)))
        return swapped[-1]

    monkeypatch.setattr(kwant.builder.BuilderLead, "finalized", finalized)
    monkeypatch.delattr(kwant.system.InfiniteSystem, "modes")
    monkeypatch.delattr(kwant.system.InfiniteSystem, "selfenergy")
    yield
    assert swapped
