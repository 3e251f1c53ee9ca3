"""A system is read as kwant's solvers read it: afresh at each call, and through its own methods."""

import functools

import kwant
import numpy as np
import pytest
import scipy.sparse as sp

import kwant_bgf as bgf

from ..support.checks import assert_close
from ..support.devices import CHAIN, dense_green, disorder, strip, wire


def assert_follows_kwant(device, syst, energy=0.7, params=None):
    expected = kwant.smatrix(syst, energy, params=params).transmission(1, 0)
    assert_close(device.smatrix(energy, params=params).transmission(1, 0), expected)
    assert_close(device.ldos(energy, params=params), kwant.ldos(syst, energy, params=params))
    return expected


@pytest.mark.parametrize("make", [np.array, list], ids=["array", "list"])
@pytest.mark.parametrize("where", ["everywhere", "in the leads"])
def test_a_constant_that_is_changed_in_place(make, where):
    onsite = make([[0.0]])
    inner = onsite if where == "everywhere" else 0.2
    builder = wire([inner, lambda site, gate: gate, inner], left=onsite, right=onsite)
    syst, params = builder.finalized(), {"gate": 0.5}
    device, values = bgf.Device(syst), set()
    replaced = bgf.replace_leads(syst), bgf.replace_leads(builder).finalized()
    for onsite[0][0] in 0.0, 0.9, -0.4:
        values.add(expected := assert_follows_kwant(device, syst, params=params))
        assert_close(device.smatrix(0.7, sweep={"gate": [0.5]}).transmission(1, 0), [expected])
        for each in replaced:
            assert_close(kwant.smatrix(each, 0.7, params=params).transmission(1, 0), expected)
    assert len(values) == 3


def test_a_changed_constant_beside_a_swept_function_of_the_lead():
    hopping = np.array([[-1.0]])
    syst = wire([0.3], hopping, left=lambda site, mu: -mu, right=0).finalized()
    device = bgf.Device(syst)
    for hopping[0, 0] in -1, -1.7:
        found = device.smatrix(0.7, sweep={"mu": [0, 0.2]}).transmission(1, 0)[1]
        assert_close(found, kwant.smatrix(syst, 0.7, params={"mu": 0.2}).transmission(1, 0))


def test_a_lead_that_is_made_from_a_builder_keeps_its_constants():
    onsite, builder = np.zeros((1, 1)), kwant.Builder(kwant.TranslationalSymmetry([1]))
    builder[CHAIN(0)], builder[CHAIN(1), CHAIN(0)] = onsite, -1
    lead = bgf.Lead(builder)
    onsite += 1
    assert_close(lead.selfenergy(0), [[-1j]])


def test_a_lead_that_is_replaced():
    syst = wire([0.3], left=0, right=0).finalized()
    device = bgf.Device(syst)
    before = assert_follows_kwant(device, syst)
    syst.leads[1] = wire([0.3], right=2.1).finalized().leads[0]
    assert abs(assert_follows_kwant(device, syst) - before) > 0.01


def test_a_lead_that_gets_a_method_of_its_own():
    syst = wire([0.3], left=0, right=0).finalized()
    device, plain = bgf.Device(syst), syst.leads[0].hamiltonian
    before = assert_follows_kwant(device, syst)
    syst.leads[0].hamiltonian = lambda i, j, *args, params=None: plain(i, j) + 2.1 * (i == j)
    assert abs(assert_follows_kwant(device, syst) - before) > 0.01


def with_potential(plain, *args, params=None, **options):
    """kwant's ``hamiltonian_submatrix``, with a potential and a link that the graph lacks."""
    found = plain(*args, params=params, **options)
    matrix, *rest = found if isinstance(found, tuple) else (found,)
    extra = sp.diags(np.linspace(0, params["height"], 12)) + 0.2 * (
        sp.eye(12, k=7) + sp.eye(12, k=-7)
    )
    matrix = (matrix + extra).tocoo() if sp.issparse(matrix) else matrix + extra.toarray()
    return (matrix, *rest) if rest else matrix


class Screened(kwant.builder.FiniteSystem):
    def hamiltonian_submatrix(self, *args, **options):
        return with_potential(super().hamiltonian_submatrix, *args, **options)


@pytest.mark.parametrize("how", ["subclass", "attribute"])
def test_a_system_with_its_own_hamiltonian_submatrix(how):
    builder, heights = strip(4, 3, disorder), [0, 0.8, 2]
    syst = Screened(builder) if how == "subclass" else builder.finalized()
    if how == "attribute":
        syst.hamiltonian_submatrix = functools.partial(with_potential, syst.hamiltonian_submatrix)
    device, params = bgf.Device(syst), {"height": 2}
    expected = [assert_follows_kwant(device, syst, params={"height": x}) for x in heights]
    assert_close(device.smatrix(0.7, sweep={"height": heights}).transmission(1, 0), expected)
    assert_close(device.green(0.3j, range(12), params=params), dense_green(syst, 0.3j, params))
    with pytest.raises(ValueError, match="height = inf.*not finite"), np.errstate(invalid="ignore"):
        device.smatrix(0.7, sweep={"height": [0, np.inf]})


def test_a_system_without_a_hash_is_solved_too():
    fsyst = wire([2], left=0, right=0).finalized()
    for part in fsyst, *fsyst.leads:
        part.__class__ = type("Unhashable", (type(part),), {"__hash__": None})
    assert_close(bgf.smatrix(fsyst, 0).transmission(1, 0), 0.5, atol=1e-12)
