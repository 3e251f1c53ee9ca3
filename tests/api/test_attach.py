import copy

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.checks import assert_close
from ..support.leads import device, ribbon, scatterer, strip, wire

SQUARE = kwant.lattice.square(norbs=1)


def contents(builder):
    return [(site, list(edges)) for site, edges in builder.H.items()], list(builder.leads)


@pytest.mark.parametrize("lead", [strip(3), wire(0, -1, 0, 0.3), ribbon((1, 0), 2.1, 4)])
@pytest.mark.parametrize("add_cells", [0, 2])
def test_attaches_as_kwant_does(lead, add_cells):
    ours, theirs, before = scatterer(lead, 5), scatterer(lead, 5), contents(lead)
    origin, beyond = (lead.symmetry.act((cell,), min(lead.sites())) for cell in (7, 40))
    ours[beyond] = theirs[beyond] = 0
    added = bgf.attach_lead(ours, lead, origin, add_cells, method="schur")
    assert added == theirs.attach_lead(lead, origin, add_cells)
    assert contents(ours)[0] == contents(theirs)[0] and contents(lead) == before
    ours, theirs = ours.finalized(), theirs.finalized()
    assert np.array_equal(ours.lead_interfaces, theirs.lead_interfaces)
    assert np.array_equal(ours.lead_paddings, theirs.lead_paddings)
    assert ours.leads[0].diagnose(0.7).method == "schur"


@pytest.mark.parametrize(
    ("lead", "options", "error", "message"),
    [
        (strip(5), {}, ValueError, "does not interrupt"),
        (ribbon((1, 0), 2), {}, ValueError, "site families"),
        (strip(3, onsite=np.nan), {}, ValueError, "NaN"),
        (strip(0), {}, ValueError, "empty"),
        (kwant.Builder(), {}, ValueError, "symmetry"),
        (strip(3).finalized(), {}, TypeError, "replace_leads"),
        (strip(3), {"method": "best"}, ValueError, "method"),
        (strip(3), {"eta": "0"}, TypeError, "eta"),
        (strip(3), {"add_cells": -1}, ValueError, "add_cells"),
        (strip(3), {"add_cells": np.inf}, ValueError, "add_cells"),
        (strip(3), {"origin": (0, 0)}, TypeError, "origin"),
    ],
)
def test_failure_changes_nothing(lead, options, error, message):
    syst = scatterer(strip(3))
    syst.attach_lead(strip(3).reversed())
    before, alias = contents(syst), copy.copy(syst)
    with pytest.raises(error, match=message):
        bgf.attach_lead(syst, lead, **options)
    assert contents(syst) == contents(alias) == before


def test_cells_that_kwant_drops_are_reported():
    with pytest.warns(RuntimeWarning, match="skip some of its cells"):
        bgf.attach_lead(scatterer(wire(0, -1), 4), wire(0, None, -1))


def test_replacing_in_a_builder_makes_a_copy():
    syst = device(strip(3))
    before = contents(syst)
    result = bgf.replace_leads(syst, [1])
    result[SQUARE(0, 0)] = 9
    result.leads[1].builder[SQUARE(0, 0)] = 9
    result.attach_lead(strip(3))
    assert contents(syst) == before and syst.leads[1].builder[SQUARE(0, 0)] == 4
    assert [isinstance(lead, bgf.Lead) for lead in result.finalized().leads] == [False, True, False]


@pytest.mark.parametrize("what", ["modes", "selfenergy", "all"])
def test_mixed_with_kwants_leads_and_precalculated(what):
    syst = device(strip(3), disorder=1).finalized()
    mixed = bgf.replace_leads(syst, np.array([0]))
    assert not isinstance(syst.leads[0], bgf.Lead) and mixed.leads[1] is syst.leads[1]
    solve = kwant.smatrix if what == "modes" else kwant.greens_function
    found = solve(mixed.precalculate(2.2, what=what), 2.2)
    assert_close(found.conductance_matrix(), solve(syst, 2.2).conductance_matrix())


def test_other_kinds_of_lead_stay():
    syst = device(wire(0, -1))
    syst.leads.append(
        kwant.builder.SelfEnergyLead(lambda e, args: [[-1j]], [min(syst.sites())], [])
    )
    for system in (syst, syst.finalized()):
        assert bgf.replace_leads(system).leads[2] is system.leads[2]
        for leads, message in [([2], "SelfEnergyLead"), ([3], "has 3"), ([-1], "has 3")]:
            with pytest.raises(ValueError, match=message):
                bgf.replace_leads(system, leads)
        with pytest.raises(TypeError, match="lead numbers"):
            bgf.replace_leads(system, [0.5])
    with pytest.raises(ValueError, match="use Lead"):
        bgf.replace_leads(wire(0, -1))
    with pytest.raises(TypeError, match="use Lead"):
        bgf.replace_leads(wire(0, -1).finalized())


@pytest.mark.filterwarnings("ignore::Warning:kwant.*")
def test_plot_shows_the_leads():
    figures = pytest.importorskip("matplotlib.figure")

    def drawn(syst):
        ax = figures.Figure().subplots()
        kwant.plot(syst, ax=ax)
        return [np.sort(collection.get_offsets(), axis=0).tolist() for collection in ax.collections]

    syst = device(strip(2))
    for system in (syst, syst.finalized()):
        assert drawn(bgf.replace_leads(system)) == drawn(system)
