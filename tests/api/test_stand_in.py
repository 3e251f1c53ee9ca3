"""Changing ``kwant.`` to ``bgf.`` changes no number: bases, samples of disorder, and edits."""

import copy
import pickle
import random
import subprocess
import sys
from unittest import mock

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support import leads
from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.devices import SQUARE, strip, wire

TURN = np.cos(0.4) * S0 + 1j * np.sin(0.4) * (0.8 * SX + 0.6 * SY)
LEADS = {
    "two spins": lambda: leads.strip(3, 0.1 * S0, -S0, -S0, norbs=2),
    "Hermitian to rounding": lambda: leads.strip(3, 0.3 * TURN @ TURN.conj().T, -S0, -S0, norbs=2),
    "conserved spin": lambda: leads.strip(2, 0.2 * SY, -S0, -S0, norbs=2, conservation_law=SY),
    "time reversal": lambda: leads.wire(0.1 * S0, -S0 + 0.3j * SY, time_reversal=1j * SY),
    "particle-hole": lambda: leads.strip(2, 0.3 * SZ, -SZ, -SZ, norbs=2, particle_hole=SX),
    "electrons and holes": lambda: leads.wire(
        0.3 * SZ, -SZ, particle_hole=SY, conservation_law=-SZ
    ),
    "long range": lambda: leads.wire(0.1 * S0, -S0, 0.2 * S0, 0.1 * S0),
    "singular hopping": lambda: leads.ribbon((-1, 2), 2.2),
    "on the zone's border": lambda: leads.wire(0, None, 1),
}


@pytest.mark.parametrize("name", LEADS)
@pytest.mark.parametrize("energy", [0, 0.63])
def test_amplitudes_and_states_are_in_the_basis_of_kwants_leads(name, energy):
    fsyst = leads.device(LEADS[name](), cells=4, disorder=0.6).finalized()
    found, expected = (x.smatrix(fsyst, energy) for x in (bgf, kwant))
    assert_close(found.submatrix(1, 0), expected.submatrix(1, 0), atol=1e-10)
    assert_close(found.data, expected.data, atol=1e-10)
    for lead in 0, 1:
        assert_close(*(x.wave_function(fsyst, energy)(lead) for x in (bgf, kwant)))
        modes = fsyst.leads[lead].modes(energy)[0]
        for field in "wave_functions", "velocities", "momenta":
            assert_close(getattr(found.lead_info[lead], field), getattr(modes, field), atol=1e-10)


def test_a_lead_that_another_code_exports_keeps_its_basis():
    fsyst = strip(3, 2, 0.3).finalized()
    fsyst.leads[0] = leads.MatrixLead(np.zeros((2, 2)), -np.eye(2))
    assert_close(*(x.smatrix(fsyst, 0.4).data for x in (bgf, kwant)))


def test_only_the_lead_that_is_read_needs_kwants_modes():
    fsyst = wire([0.3], left=0, right=0.5).finalized()
    expected, solve = kwant.smatrix(fsyst, 0.2), kwant.physics.modes

    def only_left(cell, *others, **options):
        if cell[0, 0] != -0.2:
            pytest.fail("The other lead was solved.")
        return solve(cell, *others, **options)

    with mock.patch.object(kwant.physics, "modes", only_left):
        assert_close(bgf.smatrix(fsyst, 0.2).submatrix(0, 0), expected.submatrix(0, 0))
        bgf.wave_function(fsyst, 0.2)(0)


@pytest.mark.parametrize("error", [1e-5, 1e-2, "mixed", np.nan, RuntimeError])
def test_errors_of_kwants_modes_reach_no_result(error):
    fsyst = leads.device(LEADS["two spins"](), disorder=0.6).finalized()
    solve = kwant.physics.modes
    is_slight = error in (1e-5, 1e-2)  # Otherwise kwant offers no basis, and ours is kept.
    expected = kwant.smatrix(fsyst if is_slight else bgf.replace_leads(fsyst), 0.7)

    def spoiled(*arguments, **options):
        if error is RuntimeError:
            raise error
        propagating, stabilized = solve(*arguments, **options)
        if error == "mixed":
            stabilized.vecs = stabilized.vecs.cumsum(axis=1)
            stabilized.vecslmbdainv = stabilized.vecslmbdainv.cumsum(axis=1)
        else:
            stabilized.vecs = stabilized.vecs * (1 + error)
            propagating.momenta = propagating.momenta + error
        return propagating, stabilized

    with mock.patch.object(kwant.physics, "modes", spoiled):
        found = bgf.smatrix(fsyst, 0.7)
        leads.assert_unitary(found.data, 1e-12)
        assert_close(found.data, expected.data, 10 * error if is_slight else 1e-10)
        assert_close(found.lead_info[0].momenta, expected.lead_info[0].momenta)


def drawing(size):
    """A value function of either kind that draws from Python's stream, even if `size` is zero."""

    def onsite(site):
        return size * random.random()

    def hopping(to, start):
        return -np.exp(1j * size * random.random())

    return onsite, hopping


@pytest.mark.parametrize("name", ["smatrix", "greens_function", "ldos"])
@pytest.mark.parametrize("with_leads", [lambda fsyst: fsyst, bgf.replace_leads])
def test_a_seed_gives_kwants_samples(name, with_leads):
    syst, functions = strip(4, 3, leads=0), [drawing(1), drawing(0.4), (0.1, -1)]
    for number, site in enumerate(list(syst.sites())):
        syst[site] = functions[number % 3][0]
    for number, hopping in enumerate(list(syst.hoppings())):
        syst[hopping[:: (-1) ** (number // 2)]] = functions[number % 3][1]
    onsite, hopping = drawing(0)
    lead = leads.strip(3, onsite, hopping, hopping)
    del lead[SQUARE(0, 2), SQUARE(1, 2)]
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    fsyst, found = syst.finalized(), []
    for solver, system in (bgf, with_leads(fsyst)), (kwant, with_leads(fsyst)), (kwant, fsyst):
        random.seed(3)
        results = [getattr(solver, name)(system, 0.3) for _ in range(3)]
        found.append(results if name == "ldos" else [x.conductance_matrix() for x in results])
    assert_close(found[0], found[2])
    assert_close(found[1], found[2])


def halve(array):
    array *= 0.5


@pytest.mark.parametrize(
    "name, edit",
    [
        ("smatrix", lambda s: halve(s.submatrix(1, 0))),
        ("smatrix", lambda s: halve(s.submatrix((1, 1), (0, 1)))),
        ("smatrix", lambda s: (halve(s.submatrix(0, 0)), halve(s.data))),
        ("smatrix", lambda s: setattr(s, "data", s.data.T * 0.3)),
        ("greens_function", lambda g: halve(g.data)),
        ("greens_function", lambda g: halve(g.submatrix(1, 0))),
        ("greens_function", lambda g: halve(g.lead_info[1])),
    ],
)
def test_an_edit_acts_as_in_kwant(name, edit):
    fsyst = leads.device(LEADS["conserved spin"](), disorder=0.6).finalized()
    found, expected = (getattr(x, name)(fsyst, 0.4) for x in (bgf, kwant))
    before = found.transmission(1, 0)
    edit(found)
    edit(expected)
    for pair in np.ndindex(2, 2):
        assert_close(found.transmission(*pair), expected.transmission(*pair))
    assert_close(found.data, expected.data)
    assert_close(getattr(bgf, name)(fsyst, 0.4).transmission(1, 0), before)


@pytest.mark.parametrize("solve", [bgf.smatrix, bgf.greens_function])
@pytest.mark.parametrize("out, in_", list(np.ndindex(2, 2)))
@pytest.mark.parametrize(
    "passed", [copy.copy, lambda x: x, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_transmissions_that_were_not_asked_for(solve, out, in_, passed):
    found = passed(solve(wire([1], left=0, right=0).finalized(), out_leads=[out], in_leads=[in_]))
    expected = [[0.2, 0.8], [0.8, 0.2]]
    assert_close([[found.transmission(a, b) for b in (0, 1)] for a in (0, 1)], expected)
    assert_close(found.conductance_matrix(), [[0.8, -0.8], [-0.8, 0.8]])
    with pytest.raises(ValueError, match="Insufficient"):
        found.transmission(2, 0)


@pytest.mark.parametrize(
    "change",
    [
        "kwant.__version__ = '1.3.3'",
        "kwant.__version__ = '2.0.0'",
        "kwant.__version__ = '1.9'; kwant.builder.FiniteSystem.onsites = property(None, print)",
    ],
)
def test_a_kwant_that_we_cannot_read_is_refused_by_name(change):
    script = f"import kwant, kwant_bgf; {change}; kwant_bgf.smatrix"
    failed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    version = change.split("'")[1]
    assert f"ImportError: kwant_bgf cannot read the systems of kwant {version}" in failed.stderr
