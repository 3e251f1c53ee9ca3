"""`smatrix`, `greens_function`, `wave_function` and `ldos`, in the place of kwant's."""

import concurrent.futures
import copy
import gc
import inspect
import pickle
import weakref
from types import SimpleNamespace

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support import leads
from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.devices import SQUARE, disorder, strip, wire

NAMES = "smatrix", "greens_function", "wave_function", "ldos"
old_arguments = pytest.mark.filterwarnings("ignore:The 'args' parameter")


def in_field():
    """Three leads, one of them at the side."""
    syst = strip(5, 4, lambda site, gate: gate + disorder(site))
    syst[kwant.HoppingKind((1, 0), SQUARE)] = lambda to, _, flux: -np.exp(1j * flux * to.tag[1])
    probe = kwant.Builder(kwant.TranslationalSymmetry((0, 1)))
    probe[(SQUARE(x, 0) for x in (0, 1, 2))] = lambda site, gate: gate / 2
    probe[SQUARE.neighbors()] = -1
    syst.attach_lead(probe)
    return syst.finalized()


def superconducting():
    """Its leads declare a conservation law and particle-hole symmetry."""
    declared = {"conservation_law": -SZ, "particle_hole": SY}
    lead = leads.strip(3, 2.5 * SZ, -SZ, -SZ, norbs=2, **declared)
    syst = leads.device(lead)
    syst[list(syst.sites())] = lambda site, gate: (2.5 + gate * disorder(site)) * SZ + 0.3 * SX
    return syst.finalized()


PARAMS = {"gate": 0.4, "flux": 0.3}


@pytest.mark.parametrize("name", NAMES)
def test_signatures_are_kwants(name):
    def described(function):
        parameters = inspect.signature(function).parameters.values()
        return [(x.name, x.kind, x.default) for x in parameters]

    assert described(getattr(bgf, name)) == described(getattr(kwant, name))


@pytest.mark.parametrize(
    "make, energy", [(in_field, -0.7), (superconducting, 0), (superconducting, 0.1)]
)
@pytest.mark.parametrize("with_leads", [lambda fsyst: fsyst, bgf.replace_leads])
def test_results_are_those_of_kwant(make, energy, with_leads):
    fsyst = with_leads(make())
    with leads.without_kwants_solver():  # None of these needs a basis.
        s, g, waves, ldos = (getattr(bgf, name)(fsyst, energy, params=PARAMS) for name in NAMES)
        transmission = s.transmission(1, 0)
        assert sum(s.lead_info[0].block_nmodes) == s.num_propagating(0)
    reflection = s.submatrix(0, 0)
    data = s.data
    expected = kwant.smatrix(fsyst, energy, params=PARAMS)
    assert isinstance(s, kwant.solvers.common.SMatrix)
    assert_close(transmission, kwant.smatrix(fsyst, energy, params=PARAMS).transmission(1, 0))
    assert_close(reflection, expected.submatrix(0, 0))
    assert_close(data, expected.data)
    assert_close(s.conductance_matrix(), expected.conductance_matrix())
    states = kwant.wave_function(fsyst, energy, params=PARAMS)
    for lead, (found, info) in enumerate(zip(s.lead_info, expected.lead_info, strict=True)):
        for field in "wave_functions", "velocities", "momenta", "block_nmodes":
            assert_close(getattr(found, field), getattr(info, field))
        assert s.num_propagating(lead) == g.num_propagating(lead) == expected.num_propagating(lead)
        assert_close(waves(lead), states(lead))
    assert_close(ldos, kwant.ldos(fsyst, energy, params=PARAMS))

    green = kwant.greens_function(fsyst, energy, params=PARAMS)
    assert isinstance(g, kwant.solvers.common.GreensFunction)
    assert_close(g.conductance_matrix(), green.conductance_matrix())
    assert_close(g.transmission(0, 0), green.transmission(0, 0))
    assert_close(g.data, green.data)
    for found, sigma in zip(g.lead_info, green.lead_info, strict=True):
        assert_close(found, sigma)


def test_blocks_of_a_conservation_law():
    fsyst = superconducting()
    expected = kwant.smatrix(fsyst, 0.1, params=PARAMS)
    for out, in_ in ((0, 1), (0, 0)), ((1, 0), 0), (1, (0, 1)):
        s = bgf.smatrix(fsyst, 0.1, params=PARAMS)
        assert_close(s.transmission(out, in_), expected.transmission(out, in_))
        assert_close(s.submatrix(out, in_), expected.submatrix(out, in_))
        assert s.block_coords(out, in_) == expected.block_coords(out, in_)
    with pytest.raises(IndexError):
        s.transmission((0, 2), 0)
    with pytest.raises(ValueError):
        bgf.smatrix(fsyst, 0.1, out_leads=[1], params=PARAMS).submatrix((0, 1), 0)


@pytest.mark.parametrize("name", NAMES[:2])
def test_some_of_the_leads(name):
    fsyst, options = in_field(), {"out_leads": [0, 2], "in_leads": [1], "params": PARAMS}
    found = getattr(bgf, name)(fsyst, 0.3, **options)
    expected = getattr(kwant, name)(fsyst, 0.3, **options)
    for lead in range(3):  # The reflection follows from the conservation of current.
        assert_close(found.transmission(lead, 1), expected.transmission(lead, 1))
    assert_close(found.data, expected.data)
    with pytest.raises(ValueError, match="Insufficient"):
        found.transmission(0, 0)


@old_arguments
def test_args_reach_the_device_the_leads_and_their_symmetries():
    def selfenergy(energy, args):
        return -1j * args[0].rate * S0

    lead = leads.wire(
        lambda site, p: p.field * SZ, -S0, norbs=2, conservation_law=lambda site, p: SZ
    )
    syst = leads.device(lead, 2)
    syst[list(syst.sites())] = lambda site, p: p.field * SX
    syst.leads.append(kwant.builder.SelfEnergyLead(selfenergy, list(syst.sites())[:1], ()))
    fsyst, args = syst.finalized(), [SimpleNamespace(field=0.3, rate=0.2)]
    for name in NAMES[:2]:
        theirs = kwant.greens_function if leads.IS_KWANT_1_4 else getattr(kwant, name)
        found, expected = (f(fsyst, 0.1, args, [0, 1], [0]) for f in (getattr(bgf, name), theirs))
        assert_close(found.transmission(1, 0), expected.transmission(1, 0))
        assert_close(found.lead_info[2], expected.lead_info[2])
    with pytest.raises(TypeError, match="mutually exclusive"):
        bgf.wave_function(fsyst, 0.1, args, params={"p": 1})


def test_an_absorbing_device_and_a_complex_energy():
    fsyst = wire([0.2, -0.1j, 0.3], left=0, right=0).finalized()
    for name in NAMES:
        with pytest.raises(ValueError, match="not Hermitian.*check_hermiticity=False"):
            getattr(bgf, name)(fsyst, 0.5)
    for name, energy in ("smatrix", 0.5), ("greens_function", 0.5), ("greens_function", 0.5 + 0.1j):
        found, expected = (
            getattr(x, name)(fsyst, energy, check_hermiticity=False) for x in (bgf, kwant)
        )
        assert not found.current_conserving
        assert_close(found.conductance_matrix(), expected.conductance_matrix())
        assert_close(abs(found.data), abs(expected.data))
    found, expected = (x.wave_function(fsyst, 0.5, check_hermiticity=False) for x in (bgf, kwant))
    assert_close(abs(found(1)), abs(expected(1)))


CLEAN = wire([0, 0], left=0, right=0).finalized()
LOSSY_LEAD = wire([0, 0], left=0, right=-0.1j).finalized()


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: bgf.smatrix(wire([0], left=0)), TypeError, "sys must be a finalized"),
        (lambda: bgf.ldos(wire([0]).finalized()), ValueError, "no leads"),
        (lambda: bgf.smatrix(CLEAN, [0, 1]), ValueError, "one number"),
        (lambda: bgf.smatrix(CLEAN, np.nan), ValueError, "finite"),
        (lambda: bgf.smatrix(CLEAN, 1j), ValueError, "not Hermitian, since the energy is complex"),
        (lambda: bgf.smatrix(CLEAN, 1j, check_hermiticity=False), ValueError, "must be real"),
        (lambda: bgf.smatrix(CLEAN, in_leads=[1, 0]), ValueError, "sorted"),
        (lambda: bgf.greens_function(CLEAN, out_leads=[2]), IndexError, "has 2 leads"),
        (lambda: bgf.smatrix(LOSSY_LEAD), ValueError, "Lead 1 is not Hermitian"),
        (lambda: bgf.ldos(LOSSY_LEAD), ValueError, "Lead 1 is not Hermitian"),
        (lambda: bgf.wave_function(LOSSY_LEAD)(1), ValueError, "Lead 1 has no scattering states"),
        (lambda: bgf.smatrix(bgf.replace_leads(CLEAN, eta=0.1)), ValueError, "self-energy"),
        (lambda: bgf.ldos(CLEAN, check_hermiticity=False), NotImplementedError, "Device.ldos"),
        (lambda: bgf.smatrix(in_field(), params={"gate": 0}), TypeError, 'missing.*"flux"'),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_each_function_follows_the_method_of_a_lead_that_kwants_would():
    class Shifted(kwant.builder.InfiniteSystem):
        def selfenergy(self, energy=0, args=(), *, params=None):
            return super().selfenergy(energy, args, params=params) + 0.5

    fsyst = wire([0.2], left=0, right=0).finalized()
    fsyst.leads[1].__class__ = Shifted
    for name in NAMES[:2]:
        found, expected = (getattr(x, name)(fsyst, 0.3).transmission(1, 0) for x in (bgf, kwant))
        assert_close(found, expected)


def test_a_lead_with_its_own_modes_keeps_its_gauge():
    fsyst = in_field().precalculate(0.3, params=PARAMS)
    assert_close(*(x.smatrix(fsyst, 0.3, params=PARAMS).data for x in (bgf, kwant)))
    assert_close(*(x.wave_function(fsyst, 0.3, params=PARAMS)(2) for x in (bgf, kwant)))


def test_nothing_goes_stale():
    state, matrix, in_lead = SimpleNamespace(gate=0.0), 0.1 * SX, 0.2 * SZ
    fsyst = wire(
        [lambda site: state.gate * SZ, matrix], -S0, left=in_lead, right=0 * S0
    ).finalized()
    other = wire([S0], -S0, left=lambda site: state.gate * SY).finalized().leads[0]
    changes = [
        lambda: None,
        lambda: setattr(state, "gate", 0.7),
        lambda: matrix.__imul__(3),
        lambda: matrix.__iadd__(S0),  # More entries than before.
        lambda: in_lead.__iadd__(SX / 2),
        lambda: fsyst.leads.__setitem__(0, other),
        lambda: setattr(state, "gate", -0.4),
        lambda: fsyst.onsites.__setitem__(1, (SZ, None)),
        lambda: fsyst.onsites.__setitem__(1, (lambda site: SY, ())),
        lambda: fsyst.onsites.__setitem__(1, (lambda site: S0, ())),
        lambda: other.onsites.__setitem__(0, (0.9 * SX, None)),
    ]
    for change in changes:
        change()
        assert_close(*(x.ldos(fsyst, 0.3) for x in (bgf, kwant)))
        assert_close(*(x.smatrix(fsyst, 0.3).transmission(1, 0) for x in (bgf, kwant)))
        assert_close(*(x.greens_function(fsyst, 0.3).data for x in (bgf, kwant)))


def test_a_result_does_not_follow_later_changes():
    p = SimpleNamespace(field=0.3)
    fsyst = wire(
        [lambda site, p: p.field * SX], -S0, *[lambda site, p: p.field * SZ] * 2
    ).finalized()
    params = {"p": p}
    expected = [getattr(kwant, name)(fsyst, 0.2, params=params) for name in NAMES[:3]]
    s, g, waves = (getattr(bgf, name)(fsyst, 0.2, params=params) for name in NAMES[:3])
    spoiled = bgf.smatrix(fsyst, 0.2, params=params)
    spoiled.data[...] = spoiled.lead_info[0].wave_functions[...] = waves(0)[...] = 0
    assert spoiled.transmission(1, 0) == 0  # As in kwant, it follows its own data.
    p.field = 0.9
    bgf.smatrix(fsyst, 0.5, params=params)
    assert_close(s.data, expected[0].data)
    assert_close(s.lead_info[0].wave_functions, expected[0].lead_info[0].wave_functions)
    assert_close(g.data, expected[1].data)
    assert_close(waves(0), expected[2](0))


def test_the_system_is_neither_changed_nor_kept_alive():
    class Model:
        """Its value functions refer to the finalized system."""

        def __init__(self):
            self.fsyst = wire([self.onsite], left=self.onsite, right=0).finalized()

        def onsite(self, site):
            return 0.5

    model = Model()
    before = [set(vars(x)) for x in (model.fsyst, *model.fsyst.leads)]
    results = [getattr(bgf, name)(model.fsyst, 0.1) for name in NAMES]
    expected = kwant.smatrix(model.fsyst, 0.1)
    assert before == [set(vars(x)) for x in (model.fsyst, *model.fsyst.leads)]
    references = list(map(weakref.ref, (model, model.fsyst, *model.fsyst.leads)))
    del model
    gc.collect()
    assert [reference() for reference in references] == [None] * 4
    assert_close(abs(results[0].data), abs(expected.data))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_results_can_be_sent_to_another_process(duplicate):
    s, g, waves = (getattr(bgf, name)(in_field(), 0.3, params=PARAMS) for name in NAMES[:3])
    for result in s, g:
        other = duplicate(result)
        assert_close(other.transmission(2, 0), result.transmission(2, 0))
        assert_close(other.data, result.data)
    assert_close(duplicate(waves)(1), waves(1))


def test_threads_may_share_a_system():
    fsyst, points = in_field(), [{"gate": x % 3 / 4, "flux": x / 30} for x in range(24)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda p: bgf.smatrix(fsyst, 0.3, params=p).submatrix(2, 0), points))
    for matrix, params in zip(found, points, strict=True):
        assert_close(matrix, kwant.smatrix(fsyst, 0.3, params=params).submatrix(2, 0))


@pytest.mark.parametrize("unit", [1, 1.6e-19])
def test_a_clean_strip_on_a_threshold(unit):
    """At E = -1 the second of two bands begins. G is infinite there, but the states are not."""
    lead = leads.strip(2, 0, -unit, -unit)
    fsyst = leads.device(lead, 4).finalized()
    green = bgf.greens_function(fsyst, -unit)
    assert_close(bgf.smatrix(fsyst, -unit).transmission(1, 0), 1)
    assert_close(green.conductance_matrix(), [[1, -1], [-1, 1]])
    with pytest.warns(bgf.SingularEnergyWarning, match="Green's function"):
        assert np.isnan(green.data).all()
    # The open mode has k = pi / 2 and the velocity 2, and is even across the strip.
    (psi,) = bgf.wave_function(fsyst, -unit)(0) * unit**0.5
    x = np.array([site.tag[0] for site in fsyst.sites])
    assert_close(psi, psi[0] * 1j ** (x - x[0]), 1e-8)
    assert_close(abs(psi), 0.5, 1e-8)
    assert_close(bgf.ldos(fsyst, -unit) * unit, 1 / (4 * np.pi), 1e-8)


def test_a_disordered_strip_on_a_threshold():
    """The states are the limit from below, which is a series in the root of the distance."""
    fsyst = strip(4, 2, lambda site: 2 * disorder(site)).finalized()
    a, b, c = (kwant.ldos(fsyst, -1 - (n * 1e-4) ** 2) for n in (1, 2, 3))
    assert_close(bgf.ldos(fsyst, -1), 3 * a - 3 * b + c, 1e-7)
    density = sum(abs(bgf.wave_function(fsyst, -1)(lead)[0]) ** 2 for lead in (0, 1))
    assert_close(density / (2 * np.pi), bgf.ldos(fsyst, -1))


@pytest.mark.parametrize("couplings", [(1, 1), (0.3, 0.7)])
def test_a_confined_state_is_left_out_of_the_scattering_states(couplings):
    """Two equal dots hang on one site. The combination that does not couple lies at the energy."""
    syst = strip(3, 1)
    for y, coupling in zip((1, -1), couplings, strict=True):
        syst[SQUARE(1, y)] = 0.4
        syst[SQUARE(1, y), SQUARE(1, 0)] = coupling
    fsyst = syst.finalized()
    ours = bgf.replace_leads(fsyst)
    beside = [kwant.wave_function(ours, 0.4 + step)(0) for step in (-1e-5, 1e-5)]
    assert_close(bgf.wave_function(ours, 0.4)(0), np.mean(beside, axis=0), 1e-8)
    beside = [kwant.ldos(fsyst, 0.4 + step) for step in (-1e-5, 1e-5)]
    assert_close(bgf.ldos(fsyst, 0.4), np.mean(beside, axis=0), 1e-8)


def test_a_narrow_resonance_is_not_smoothed_over():
    """On resonance a dot with the coupling c reflects all, and holds |psi|^2 = 2 / c^2."""
    syst = strip(3, 1)
    syst[SQUARE(1, 1)] = 0
    syst[SQUARE(1, 1), SQUARE(1, 0)] = 1e-4
    fsyst = syst.finalized()
    (psi,) = bgf.wave_function(fsyst, 0)(0)
    assert_close(abs(psi[fsyst.id_by_site[SQUARE(1, 1)]]) ** 2, 2e8, 1e-6)


def test_states_that_diverge_are_warned_of():
    """At zero, one band of this strip begins and another ends. The open one has no velocity."""
    fsyst = leads.device(leads.strip(2, 0, -1, -2)).finalized()
    with pytest.warns(bgf.AccuracyWarning, match="wave function"):
        bgf.wave_function(fsyst, 0)


def test_a_pole_of_the_self_energy_spoils_only_the_self_energy():
    fsyst = leads.device(leads.ssh(), 2, disorder=0.3).finalized()
    green = bgf.greens_function(fsyst, 0)
    assert green.transmission(1, 0) == green.num_propagating(0) == 0
    with pytest.warns(bgf.SingularEnergyWarning, match="self-energy"):
        assert np.isnan(green.lead_info[0]).all()
