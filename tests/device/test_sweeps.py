"""Sweeps over parameters: their values, their errors and where they run."""

import concurrent.futures
import multiprocessing
import operator
import signal
import threading
from types import SimpleNamespace

import kwant
import numpy as np
import pytest
import tinyarray

import kwant_bgf as bgf
from kwant_bgf._common import sweep as engine
from kwant_bgf._device.batch import DeviceJob
from kwant_bgf._device.elimination import Plan

from ..support.checks import S0, SX, SZ, assert_close
from ..support.devices import CHAIN, SQUARE, disorder, strip, wire

FLUXES, GATES, ENERGIES = np.linspace(0, 0.4, 7), [0, 0.3, -0.5], np.array([0.7, -1.1])
TINY_SZ = tinyarray.array(SZ)
may_fall_back = pytest.mark.filterwarnings("ignore:vectorized=True cannot use:RuntimeWarning")


def hall_bar():
    """The flux acts everywhere, and the gate on the device alone."""

    def potential(site, gate):
        return gate + disorder(site)

    def hopping(to, start, flux):
        return -np.exp(1j * flux * to.tag[1])

    syst = strip(4, 3, potential)
    for builder in syst, syst.leads[0].builder:
        builder[kwant.HoppingKind((1, 0), SQUARE)] = hopping
    del syst.leads[1]
    syst.attach_lead(syst.leads[0].builder.reversed())
    return syst.finalized()


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(engine, "BATCH_BYTES", 25_000)
        monkeypatch.setattr(engine, "_CHUNK_SECONDS", 1e-9)


@pytest.mark.parametrize("vectorized", [False, True])
def test_every_combination(pieces, vectorized):
    fsyst = hall_bar()
    device, ours = bgf.Device(fsyst), bgf.replace_leads(fsyst)
    options = {"sweep": {"flux": FLUXES, "gate": GATES}, "vectorized": vectorized}
    result, ldos = device.smatrix(ENERGIES, **options), device.ldos(ENERGIES, **options)
    green = device.green(ENERGIES, fsyst.lead_interfaces[0], **options)
    assert result.shape == (7, 3, 2) and ldos.shape == (7, 3, 2, 12)
    for index in list(np.ndindex(result.shape))[::5]:
        energy, params = ENERGIES[index[2]], {"flux": FLUXES[index[0]], "gate": GATES[index[1]]}
        same = kwant.smatrix(ours, energy, params=params)
        assert_close(result.at(index).data, same.data, atol=1e-11)
        assert_close(ldos[index], kwant.ldos(fsyst, energy, params=params), atol=1e-11)
        theirs = kwant.greens_function(fsyst, energy, params=params)
        assert_close(green[index], theirs.submatrix(0, 0), atol=1e-11)
        assert_close(result.transmission(1, 0)[index], theirs.transmission(1, 0))


@pytest.mark.parametrize(
    "onsite",
    [
        lambda site, v: v * SZ + SX,
        lambda site, v: SX,
        lambda site, v: v * SZ if v > 0.3 else S0,
        lambda site, v: np.array([[v, 0], [0, -v]]),
        lambda site, v: np.max(v) * SZ,
        lambda site, v: np.ravel(v)[0] * SZ,
        lambda site, v: np.linalg.norm([v, 0.1]) * SZ,
        lambda site, v: (v * (SX + 1j * SX @ SZ)) + (v * (SX + 1j * SX @ SZ)).conj().T,
    ],
)
@may_fall_back
def test_vectorized_is_right_whatever_the_function_makes_of_arrays(onsite):
    device = bgf.Device(wire([onsite] * 2, -S0, left=0 * S0, right=onsite).finalized())
    values = np.linspace(0, 0.8, 9)
    found = device.green(0.3j, [0], sweep={"v": values}, vectorized=True)
    assert_close(found, [device.green(0.3j, [0], params={"v": v}) for v in values], atol=1e-13)


def impurity_transmission(height):
    """At the band centre of a chain."""
    return 4 / (4 + np.asarray(height, float) ** 2)


UP_AND_DOWN = np.array([0, 1, 2, 3, 2, 1, 0])


@pytest.mark.parametrize(
    "height, values",
    [
        (lambda n: 1e-19 * n**3, (10**6 * UP_AND_DOWN).tolist()),
        (lambda n: n**3 % 7, (10**6 * UP_AND_DOWN + 1).tolist()),
        (lambda n: 1e-20 * n, [10**20 * n for n in range(7)]),
        (lambda on: on + on, [False, False, False, True, False, True, False]),
        (lambda n: [0.1, 0.5, 0.7, 0.9][n], UP_AND_DOWN.tolist()),
        # Each of these is right on arrays at the first, the third and the last value alone.
        (lambda v: np.maximum.accumulate(np.atleast_1d(v)), [0, 1.0, 2, 1, 3, 2, 4]),
        (lambda v: np.sort(np.atleast_1d(v), axis=0), [0, 1.0, 2, 4, 3, 5, 6]),
    ],
)
@pytest.mark.parametrize("length", [1, 20])
@may_fall_back
def test_vectorized_is_right_between_the_values_that_are_fully_checked(height, values, length):
    def onsite(site, value):
        return height(value) * (site.tag[0] == length - 1)

    device = bgf.Device(wire([onsite] * length, left=0, right=0).finalized())
    found = device.smatrix(0, sweep={"value": values}, vectorized=True).transmission(1, 0)
    assert_close(found, impurity_transmission([np.sum(height(x)) for x in values]), 1e-12)


@pytest.mark.parametrize(
    "distance, slope",
    [
        (lambda x, tip: np.linalg.norm(x - tip), 0),
        (lambda x, tip: np.linalg.norm(x - tip), 1e-14),
        (lambda x, tip: np.abs(x - tip).max(), 1e-14),
        (lambda x, tip: np.linalg.norm([x - tip, 0 * tip]), 0),
    ],
)
@may_fall_back
def test_vectorized_is_right_for_a_tip_that_acts_on_one_site_at_a_time(distance, slope):
    """The first, the third and the last place of the tip are outside the device."""

    def onsite(site, tip):
        height = 1.0 if distance(site.pos[0], tip) < 0.5 else 0.0
        return height + slope * tip if slope else height

    tips = np.array([-5.0, 7, -3, 2, 30, 11, 50])
    device = bgf.Device(wire([onsite] * 40, left=0, right=0).finalized())
    found = device.smatrix(0, sweep={"tip": tips}, vectorized=True).transmission(1, 0)
    assert_close(found, impurity_transmission((tips > 0) & (tips < 40)), 1e-9)


def beyond_reach(x, tip):
    try:
        return 1.0 * (float(tip) == x)
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    "bump",
    [
        lambda x, tip: 1.0 * (np.linalg.norm([x - tip, 0 * tip]) < 0.5),
        lambda x, tip: 1.0 * (np.abs(np.asarray(tip) - x).max() < 0.5),
        lambda x, tip: 1.0 * np.all([tip == x]),
        lambda x, tip: (tip == x) * np.isscalar(tip) * 1.0,
        lambda x, tip: 1.0 * (repr(x + 0.0) in repr(tip)),
        lambda x, tip: 1.0 * (abs((-1.0 * (tip == x)) ** 0.5) > 0),
        lambda x, tip: -1.0 * ~(tip == x) - 1,
        lambda x, tip: 1.0 * (np.linalg.norm(tinyarray.array([x]) - tip) < 0.5),
        beyond_reach,
    ],
)
@may_fall_back
def test_vectorized_is_right_where_no_sample_would_show_a_fault(bump):
    """Only one site differs, at one value. Another term varies everywhere, and is right."""

    def onsite(site, tip):
        return 1e-3 * tip + bump(site.tag[0], tip)

    tips = [-5.5, -4.5, -3.5, -2.5, -1.5, 17.0, -0.5, 0.5, 1.5]
    fsyst = wire([onsite] * 20, left=0, right=0).finalized()
    found = bgf.Device(fsyst).smatrix(0, sweep={"tip": tips}, vectorized=True).transmission(1, 0)
    assert_close(found[5], kwant.smatrix(fsyst, params={"tip": 17.0}).transmission(1, 0))


@pytest.mark.parametrize(
    "onsite",
    [
        lambda site, v: TINY_SZ + TINY_SZ * v + v**2 * tinyarray.array(SX),
        lambda site, v: np.where((v > 0.2) & (v < 0.6), np.exp(-v), np.clip(v, 0, 0.7)) * SZ,
        lambda site, v: (SX @ (v * SZ) @ SX + np.real(np.exp(1j * v)) * S0).conj().T,
        lambda site, v: np.kron(v * np.eye(1), SZ) + abs(v - 0.3) * SX,
    ],
)
def test_vectorized_takes_the_usual_arithmetic_without_a_warning(onsite):
    device = bgf.Device(wire([onsite] * 2, -S0, left=0 * S0).finalized())
    sweep = {"v": np.linspace(0, 0.8, 9)}
    assert_close(device.ldos(0.3, sweep=sweep, vectorized=True), device.ldos(0.3, sweep=sweep))


@pytest.mark.parametrize(
    "height",
    [
        lambda x, tip: (x == 7) + (x == tip),
        lambda x, tip: (x == tip) + (x == 7),
        lambda x, tip: operator.iadd(x == tip, x == 7),
        lambda x, tip: (tip > x - 1) * (tip < x + 1) + (x == 7) * (tip < 99),
    ],
)
@may_fall_back
def test_vectorized_adds_comparisons_as_plain_calls_do(height):
    """Only on one site, and at one of the values, do the tip and the impurity overlap."""

    def onsite(site, tip):
        return 1.0 * height(site.tag[0], tip)

    device = bgf.Device(wire([onsite] * 12, left=0, right=0).finalized())
    found = device.smatrix(0, sweep={"tip": range(12)}, vectorized=True).transmission(1, 0)
    assert_close(found[7], impurity_transmission(2.0))


@pytest.mark.parametrize(
    "make", [SimpleNamespace, dict, list, lambda: np.zeros(2), type("Parameters", (), {})]
)
def test_one_object_that_is_listed_many_times_is_refused(make):
    fsyst = wire([lambda site, p: 0.5], left=lambda site, p: 0, right=0).finalized()
    device, lead, objects = bgf.Device(fsyst), bgf.Lead(fsyst.leads[0]), [make(), make(), make()]
    for call in device.smatrix, device.ldos, device.density, lead.selfenergy:
        for values in objects[:1] * 2, objects[:1] * 5, objects[:2] * 3:
            with pytest.raises(ValueError, match='"p".*one and the same.*copies'):
                call(0.3, sweep={"p": values})
    for values in objects + objects[::-1], ["salt"] * 5, [None] * 5, [np.sin, abs] * 3:
        found = device.smatrix(0, sweep={"p": values}).transmission(1, 0)
        assert_close(found, impurity_transmission([0.5] * len(values)), 1e-12)


@may_fall_back
def test_values_that_are_not_numbers():
    def onsite(site, salt, shape):
        return kwant.digest.uniform(repr(site.tag), salt) * shape(site.tag[0])

    fsyst = wire([onsite] * 4, left=0, right=0).finalized()
    sweep = {"salt": list("abcde"), "shape": (np.cos, np.sin)}
    result = bgf.Device(fsyst).smatrix(0.2, sweep=sweep, vectorized=True)
    expected = kwant.smatrix(fsyst, 0.2, params={"salt": "d", "shape": np.sin}).transmission(1, 0)
    assert_close(result.transmission(1, 0)[3, 1], expected)


def test_a_result_does_not_follow_later_changes_but_a_new_call_does():
    state = {"height": 1.0}
    onsites = [lambda site: state["height"]]
    device = bgf.Device(wire(onsites, left=lambda site: state["height"] - 1, right=0).finalized())
    result = device.smatrix(0)
    state["height"] = 0.0
    assert_close(result.at().transmission(1, 0), 0.8)
    assert_close(device.smatrix(0).transmission(1, 0), 4 * 3**0.5 / (4 + 2 * 3**0.5))


def test_a_low_level_system_and_a_lead_with_parameters_of_its_own():
    syst = wire([lambda site, gate: gate] * 3, left=0)

    def probe(energy, args=(), *, params):
        return [[-1j * params["rate"]]]

    syst.leads.append(kwant.builder.SelfEnergyLead(probe, [CHAIN(2)], ["rate"]))
    built = syst.finalized()

    class LowLevel(kwant.system.FiniteSystem):
        graph, leads, lead_interfaces = built.graph, built.leads, built.lead_interfaces

        def hamiltonian(self, i, j, *args, params=None):
            return 2 * built.hamiltonian(i, j, params=params)

    result = bgf.Device(LowLevel()).smatrix(0.2, sweep={"rate": [0.5, 2], "gate": [0, 0.4]})
    expected = kwant.greens_function(LowLevel(), 0.2, params={"rate": 2, "gate": 0.4})
    assert_close(result.transmission(1, 0)[1, 1], expected.transmission(1, 0))


def test_a_long_range_lead_whose_small_cell_comes_and_goes():
    lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
    lead[CHAIN(0)] = lambda site, far: 0.1
    lead[CHAIN(1), CHAIN(0)], lead[CHAIN(2), CHAIN(0)] = -1, lambda to, start, far: far
    syst, values = wire([0.3, 0, 0], left=0), [0.2, 0, 0.5]
    syst.attach_lead(lead)
    fsyst = syst.finalized()
    found = bgf.Device(fsyst).ldos(0.4, sweep={"far": values})
    assert_close(found, [kwant.ldos(fsyst, 0.4, params={"far": x}) for x in values], atol=1e-12)


def test_errors_name_the_parameter_and_the_point():
    def onsite(site, gate):
        return {2: np.nan, 3: np.eye(2)}.get(gate, 0) if gate != 1 else 1 / 0

    device = bgf.Device(wire([onsite], right=0).finalized())
    assert device.smatrix([0, 1], sweep={"gate": []}).transmission(0, 0).shape == (0, 2)
    for options, error, words in [
        ({"sweep": {"gait": [0]}}, ValueError, '"gait", which no value function takes.*"gate"'),
        ({"sweep": {"gate": [0]}, "params": {"gate": 0}}, ValueError, "both params and sweep"),
        ({"sweep": {"gate": 0.5}}, TypeError, "belongs in params"),
        ({"sweep": [0, 1]}, TypeError, "dictionary"),
        ({"vectorized": "yes"}, TypeError, "True or False"),
        ({}, TypeError, '"gate"'),
        ({"sweep": {"gate": [0, 1]}}, kwant.UserCodeError, "gate = 1 .*ZeroDivisionError"),
        ({"sweep": {"gate": [0, 2]}}, ValueError, "gate = 2 .*not finite"),
        ({"sweep": {"gate": [0, 3]}}, ValueError, "gate = 3 .*shape"),
    ]:
        with pytest.raises(error, match=words):
            device.smatrix(0, **options)


def test_a_warning_names_the_point():
    device = bgf.Device(wire([lambda site, v: v], left=0, right=0).finalized())
    with pytest.warns(bgf.SingularEnergyWarning, match=r"at E = 2.5 \(v = 1.5\):"):
        green = device.green([3, 2.5], [0], sweep={"v": [1.0, 1.5]})
    assert np.isnan(green[..., 0, 0]).tolist() == [[False, False], [False, True]]


def test_threads_and_processes_agree(monkeypatch, capsys):
    monkeypatch.setattr(engine, "_CHUNK_SECONDS", 1e-9)
    device, sweep = bgf.Device(hall_bar()), {"flux": FLUXES, "gate": GATES}

    def run(**options):
        return device.smatrix([1, 2, 0.3], sweep=sweep, **options).transmission(1, 0)

    expected = run(threads=1, progress=True)
    assert "63.0/63.0" in capsys.readouterr().err
    assert_close(run(threads=2), expected, 1e-13)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_close(run(executor=pool), expected, atol=1e-10)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_the_compiled_loop(monkeypatch, threads):
    """Each of the two chunks would take a minute."""
    monkeypatch.setattr(DeviceJob, "cost", lambda *_: engine.Cost(1.0, 1, 50_000, 100))
    started, stopped, run = threading.Semaphore(0), threading.Semaphore(0), Plan.run

    def watched(*arguments, **options):
        try:
            started.release()
            return run(*arguments, **options)
        finally:
            stopped.release()

    def interrupt():
        for _ in range(threads):
            started.acquire()
        threading.Event().wait(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr(Plan, "run", watched)
    device = bgf.Device(strip(70, 70, leads=0).finalized())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            device.green(np.linspace(0, 1, 100_000) + 1j, [0], threads=threads)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert all(stopped.acquire(timeout=20) for _ in range(threads))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_leads_selfenergy(pieces, vectorized):
    builder = kwant.Builder(kwant.TranslationalSymmetry([1]))
    builder[CHAIN(0)] = lambda site, mu: -mu
    builder[CHAIN(1), CHAIN(0)] = lambda to, start, t, phase: t * np.exp(1j * phase)
    mu, t, lead = np.linspace(-1, 1, 30), np.linspace(1, 2, 5), bgf.Lead(builder)
    options = {"params": {"phase": 0.3}, "vectorized": vectorized}
    sigma = lead.selfenergy(ENERGIES / 2, sweep={"mu": mu, "t": t}, **options)
    half = (ENERGIES / 2 + mu[:, None, None]) / 2
    assert_close(sigma[..., 0, 0], half - 1j * np.sqrt(t[:, None] ** 2 - half**2), atol=1e-13)
    assert lead.selfenergy(0, sweep={"mu": [], "t": t}, **options).shape == (0, 5, 1, 1)
    with pytest.raises(ValueError, match='"nu"'):
        lead.selfenergy(0, sweep={"nu": mu, "t": t}, **options)


def test_neighbouring_points_that_share_no_pivot():
    """At the band centre only hoppings are pivots, and under a wall only on-site terms."""
    device = bgf.Device(strip(60, 60, lambda site, height: height).finalized())
    result = device.smatrix(0, sweep={"height": [0, 1e6] * 2}, vectorized=True)
    assert_close(result.transmission(1, 0), [60, 0] * 2, atol=1e-10)


def test_the_recursion_warns_of_what_it_cannot_converge_and_keeps_the_rest():
    device = bgf.Device(strip(1, 3).finalized(), method="recursive")
    with pytest.warns(bgf.AccuracyWarning, match="scattering matrix"):
        transmission = device.smatrix([-9.0, 0.3, 2.3]).transmission(1, 0)
    assert transmission[0] == 0
