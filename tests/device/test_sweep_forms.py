"""Sweeps over a list of parameter sets, and energies that are given by name."""

from types import SimpleNamespace

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf
from kwant_bgf._common import sweep as engine

from ..support import leads
from ..support.checks import S0, SX, SZ, assert_close
from ..support.devices import SQUARE, disorder, strip, wire

SETS = [{"gate": x / 7, "level": x % 2 / 3, "omega": (x % 5 - 2) / 2} for x in range(9)]


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(engine, "BATCH_BYTES", 3000)
        monkeypatch.setattr(engine, "_CHUNK_SECONDS", 1e-9)


def depends_on_omega(site, level, omega):
    return level + 0.2 * omega**2


@pytest.mark.parametrize("in_lead", [0, lambda site, level: level, depends_on_omega])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_device_at_the_energy_of_each_set(pieces, in_lead, vectorized):
    onsites = [lambda site, gate, omega: gate * omega, lambda site, level: level]
    fsyst = wire(onsites, left=in_lead, right=0).finalized()
    device, options = bgf.Device(fsyst), {"sweep": SETS, "vectorized": vectorized}
    ours = bgf.replace_leads(fsyst)
    expected = [kwant.smatrix(ours, x["omega"], params=x) for x in SETS]
    s = device.smatrix("omega", **options)
    assert_close(s.submatrix(1, 0), [x.submatrix(1, 0) for x in expected])
    assert_close(s.at(7).data, expected[7].data)
    ldos = [kwant.ldos(fsyst, x["omega"], params=x) for x in SETS]
    assert_close(device.ldos("omega", **options), ldos)
    assert_close(-device.green("omega", [1], **options)[:, 0].imag / np.pi, np.array(ldos)[:, 1:])


def test_a_named_energy_among_all_combinations():
    """No function takes it, and it lies on both band edges."""
    fsyst = wire([lambda site, gate: gate], left=0, right=0).finalized()
    device, gates, energies = bgf.Device(fsyst), np.array([1, 2.0]), np.array([1, -2, 0, 2, 0.5])
    s = device.smatrix("omega", sweep={"omega": energies, "gate": gates})
    squares = 4 - energies[:, None] ** 2
    assert_close(s.transmission(1, 0), squares / (squares + gates**2))
    s = device.smatrix("omega", params={"omega": 1}, sweep={"gate": gates})
    assert_close(s.transmission(1, 0), 3 / (3 + gates**2))
    with pytest.warns(bgf.SingularEnergyWarning, match=r"E = 2.5 \(omega = 2.5\)"):
        device.ldos("omega", params={"gate": 1.5}, sweep={"omega": [1, 2.5]})


def test_a_lead_with_only_a_self_energy_gets_each_energy():
    syst = wire([0.3], left=0)
    selfenergy = kwant.builder.SelfEnergyLead(
        lambda energy, args, params: leads.chain_selfenergy([[energy]]), syst.sites(), ["omega"]
    )
    syst.leads.append(selfenergy)
    energies = np.array([0.5, -1, 0])
    s = bgf.Device(syst.finalized()).smatrix("omega", sweep={"omega": energies})
    assert_close(s.transmission(1, 0), (4 - energies**2) / (4.09 - energies**2))


def test_a_lead_and_a_surface(pieces):
    builder = leads.wire(depends_on_omega, -1, norbs=1)
    sets = [{"level": x["level"], "omega": x["omega"]} for x in SETS]
    expected = leads.chain_selfenergy([x["omega"] - depends_on_omega(None, **x) for x in sets])
    assert_close(bgf.Lead(builder).selfenergy("omega", sweep=sets)[:, 0, 0], expected)
    assert bgf.Lead(builder).diagnose("omega", sweep=sets).error.shape == (9,)

    crystal = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    crystal[SQUARE(0, 0)] = lambda site, level: level
    crystal[SQUARE.neighbors()] = -1
    edge, k = bgf.SemiInfinite(crystal, (1, 0)), np.array([0.3, 2.0])
    sets = [{**x, "omega": x["omega"] + 0.1j * x["level"]} for x in sets]
    expected = leads.chain_selfenergy([x["omega"] - x["level"] + 2 * np.cos(k) for x in sets])
    assert_close(edge.green("omega", k, sweep=sets)[..., 0, 0], expected)
    assert_close(edge.spectral_density("omega", k, sweep=sets), -expected.imag / np.pi)
    gaps = edge.gap("omega", np.pi / 2, sweep=[{"level": 1, "omega": 5}, {"level": 0, "omega": -3}])
    assert_close(gaps, [[3, np.inf], [-np.inf, -2]])


def test_a_list_adds_one_axis_before_the_energys():
    fsyst = wire([lambda site, gate: gate], left=lambda site, level: level, right=0).finalized()
    device, sets = bgf.Device(fsyst), [{"gate": x["gate"], "level": x["level"]} for x in SETS]
    expected = [[kwant.ldos(fsyst, energy, params=x) for energy in (0, 1)] for x in sets]
    assert_close(device.ldos([0, 1], sweep=iter(sets)), expected)
    assert_close(
        device.density(0.1, sweep=sets[:3]), [device.density(0.1, params=x) for x in sets[:3]]
    )
    params = sets[0]
    assert device.smatrix([0, 1], params=params, sweep=[]).transmission(1, 0).shape == (0, 2)
    assert device.smatrix(0, params=params, sweep=[{}, {}]).transmission(1, 0).shape == (2,)


def test_sets_of_functions():
    """As kwant's gauge returns them: a new function for each field."""
    syst = strip(3, 3, disorder)
    syst[SQUARE.neighbors()] = lambda to, start, phase: -phase(to, start)
    fsyst = syst.finalized()

    def gauge(field):
        return {"phase": lambda a, b: np.exp(1j * field * a.pos[1] * (a.pos[0] - b.pos[0]))}

    sets = list(map(gauge, [0, 0.3, 0.6]))
    expected = [kwant.smatrix(fsyst, 0.2, params=x).transmission(1, 0) for x in sets]
    assert_close(bgf.Device(fsyst).smatrix(0.2, sweep=sets).transmission(1, 0), expected)


def test_values_that_are_equal_but_not_the_same():
    def onsite(site, x):
        return np.copysign(1, x) + isinstance(x, int)

    device = bgf.Device(wire([onsite], left=0, right=0).finalized())
    found = device.smatrix(0, sweep=[{"x": x} for x in (0.0, -0.0, 0)]).transmission(1, 0)
    assert_close(found, [0.8, 0.8, 0.5])


def test_one_set_that_is_listed_many_times_is_refused():
    device = bgf.Device(wire([lambda site, p, x: x], left=0, right=0).finalized())
    p = SimpleNamespace()
    for sets in [{"p": 0, "x": 1}] * 3, [{"p": p, "x": 1} for _ in range(3)]:
        with pytest.raises(ValueError, match="one and the same"):
            device.smatrix(0, sweep=sets)
    found = device.smatrix(0, sweep=[{"p": p, "x": x} for x in (0, 1, 2)]).transmission(1, 0)
    assert_close(found, [1, 0.8, 0.5])


def updating_an_array():
    heights = np.zeros(1)
    for heights[0] in 0, 1, 2:
        yield {"height": heights, "x": heights[0]}


def wrapping_one_array():
    heights = np.zeros(1)
    for heights[0] in 0, 1, 2:
        yield {"height": SimpleNamespace(of=heights[:]), "x": 0}


@pytest.mark.parametrize(
    "sets",
    [
        updating_an_array,
        wrapping_one_array,
        lambda: ({"height": lambda: x, "x": x} for x in range(3)),  # noqa: B023
        lambda: {"height": (each["height"] for each in wrapping_one_array()), "x": [0]},
    ],
)
def test_a_generator_that_changes_what_it_has_yielded_is_refused(sets):
    device = bgf.Device(wire([lambda site, height, x: x], left=0, right=0).finalized())
    with pytest.raises(ValueError, match="after it has yielded it"):
        device.smatrix(0, sweep=sets())


def test_a_generator_may_update_its_dictionary_and_share_constants():
    def sets():
        each = {"p": SimpleNamespace(scale=np.ones(1), module=np, f=lambda x: x)}
        for each["x"] in 0, 1, 2:
            yield each

    device = bgf.Device(wire([lambda site, p, x: p.f(x)], left=0, right=0).finalized())
    assert_close(device.smatrix(0, sweep=sets()).transmission(1, 0), [1, 0.8, 0.5])


@pytest.mark.parametrize("form", ["list", "dict"])
def test_each_repeated_set_is_a_new_sample_and_that_of_kwants_loop(pieces, form):
    random = np.random.default_rng()

    def restart():
        random.bit_generator.state = np.random.default_rng(1).bit_generator.state

    onsites = [lambda site, w: w * random.random(), lambda site, w: -w * random.random()]
    fsyst = wire(2 * onsites, left=0, right=0).finalized()
    restart()
    expected = [kwant.smatrix(fsyst, 0.3, params={"w": 2}).transmission(1, 0) for _ in range(30)]
    restart()
    sweep = {"w": [2] * 30} if form == "dict" else [{"w": 2} for _ in range(30)]
    assert_close(bgf.Device(fsyst).smatrix(0.3, sweep=sweep).transmission(1, 0), expected)


def test_sets_that_differ_in_another_parameter_share_their_sample():
    random = np.random.default_rng(0)
    onsites = [lambda site, w: w * random.random(), lambda site, gate: 0 * gate]
    sets = [{"w": 2, "gate": gate} for gate in (0, 1, 0, 1)]
    device = bgf.Device(wire(onsites, left=0, right=0).finalized())
    first, second = device.smatrix(0, sweep=sets).transmission(1, 0).reshape(2, 2).T
    assert_close(first, second)
    assert abs(first[0] - first[1]) > 0.01


def test_a_complex_energy_is_refused_in_a_hopping_and_right_on_a_site():
    z = 1 + 0.3j
    in_lead = wire([1.5], lambda to, start, omega: -1 - 0.2 * omega, left=0)
    lead = in_lead.leads[0].builder
    in_device = wire([0, 0], lambda to, start, omega: omega, left=0)
    for call in (
        lambda **given: bgf.Device(in_lead.finalized()).green("omega", [0], **given),
        lambda **given: bgf.Device(in_device.finalized()).ldos("omega", **given),
        lambda **given: bgf.Lead(lead).selfenergy("omega", **given),
        lambda **given: bgf.SemiInfinite(lead).green("omega", **given),
    ):
        assert np.isfinite(call(sweep={"omega": [0.5]})).all()
        for given in {"sweep": {"omega": [0.5, z]}}, {"params": {"omega": z}}:
            with pytest.raises(ValueError, match='"omega" is complex'):
                call(**given)
    device = bgf.Device(wire([lambda site, omega: 0.2 * omega], left=0).finalized())
    found = device.green("omega", [0], sweep={"omega": [z]})
    assert_close(found.item(), 1 / (0.8 * z - leads.chain_selfenergy(z)))


@pytest.mark.parametrize(
    "energy, sweep",
    [
        (0, {"gate": range(10**12)}),
        (0, {"gate": range(10**30)}),
        (0, {"gate": np.broadcast_to(0.0, 10**12)}),
        (range(10**12), {"gate": [0]}),
        (np.zeros(10**6), {"gate": range(10**7)}),
    ],
)
def test_a_sweep_is_refused_before_it_is_written_out(energy, sweep):
    device = bgf.Device(wire([lambda site, gate: gate], left=0).finalized())
    with pytest.raises(ValueError, match="fewer points"):
        device.smatrix(energy, sweep=sweep)


@pytest.mark.parametrize(
    "energy, options, error, message",
    [
        (0, {"sweep": [{"gate": 1}, {"gait": 1}]}, ValueError, r"same names.*sweep\[1\]"),
        (0, {"sweep": [1, 2]}, TypeError, "or a list of them"),
        (0, {"sweep": [{"gate": 1, "x": 2}]}, ValueError, '"x", which no value function takes'),
        (0, {"sweep": [{"gate": 1}], "params": {"gate": 1}}, ValueError, "both params and sweep"),
        ("omega", {"sweep": {"gate": [1]}}, TypeError, "neither sweep nor params has 'omega'"),
        ("gate", {"sweep": {"gate": [[1, 2]]}}, ValueError, "one number"),
        ("gate", {"sweep": {"gate": [1j]}}, ValueError, "must be real"),
        ("gate", {"sweep": {"gate": ["a"]}}, TypeError, "gate.*numbers"),
    ],
)
def test_bad_sweeps(energy, options, error, message):
    device = bgf.Device(wire([lambda site, gate: gate], left=0).finalized())
    with pytest.raises(error, match=message):
        device.smatrix(energy, **options)


@pytest.mark.parametrize(
    "value, values, reason",
    [
        (lambda v: SZ * float(v), np.linspace(0, 1, 9), "such as math.exp"),
        (lambda v: SX * np.sort(-np.atleast_1d(v), axis=0), np.linspace(0, 1, 9), "np.atleast_1d"),
        (lambda v: SX * v * (type(v) is np.float64), np.linspace(0, 1, 9), "other numbers"),
        (lambda v: SZ * len(v), ["a" * n for n in range(5)], '"v" are not numbers'),
    ],
)
def test_a_function_that_vectorized_cannot_use_is_named_once(value, values, reason):
    def potential(site, v):
        return value(v)

    device = bgf.Device(wire([potential], -S0, potential, potential).finalized())
    with pytest.warns(RuntimeWarning, match=f"vectorized.*'potential'.*{reason}") as caught:
        device.smatrix(0.1, sweep={"v": values}, vectorized=True)
    assert len(caught) == 1


def test_a_repeated_set_is_a_new_sample_whatever_the_function_takes():
    draws = iter([0, 1, 2])
    device = bgf.Device(wire([lambda site: next(draws)], left=0, right=0).finalized())
    found = device.smatrix("E", sweep=[{"E": 0} for _ in range(3)]).transmission(1, 0)
    assert_close(found, [1, 0.8, 0.5])


def test_a_generator_that_changes_params_is_refused():
    p = SimpleNamespace()
    device = bgf.Device(wire([lambda site, p: p.x], left=0, right=0).finalized())
    with pytest.raises(ValueError, match="one in params"):
        device.smatrix("E", params={"p": p}, sweep=({"E": p.x} for p.x in (0, 1, 2)))


@pytest.mark.parametrize("start", [lambda x: np.zeros((2, 2)), lambda x: x * np.zeros((2, 2))])
def test_a_vectorized_function_may_change_a_matrix_in_place(start):
    """The change acts at one site and one value, which no sample of plain calls need meet."""

    def add_tip(matrix, site, x):
        matrix += (abs(site.pos[0] - x) < 0.5) * np.eye(2)

    def onsite(site, x):
        add_tip(matrix := start(x), site, x)
        return matrix

    syst = leads.device(leads.wire(0 * np.eye(2), -np.eye(2), norbs=2), 2)
    syst[list(syst.sites())] = onsite
    tips = [5, 6, 7, 8, 9, 0, 10, 11, 12]
    with pytest.warns(RuntimeWarning, match="in place"):
        found = bgf.Device(syst.finalized()).smatrix(0, sweep={"x": tips}, vectorized=True)
    assert_close(found.transmission(1, 0), np.where(tips, 2, 1.6))
