"""`Device.expectation`, against kwant's operators on kwant's scattering states."""

import concurrent.futures
import multiprocessing

import kwant
import numpy as np
import pytest
from kwant.operator import Current, Density, Source

import kwant_bgf as bgf
from kwant_bgf._common import sweep as engine

from ..support import leads
from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.devices import SQUARE, disorder, strip

ENERGIES = np.array([1.9, 0.8])
FIELDS = np.linspace(0, 0.6, 5)


@pytest.fixture(scope="module")
def fsyst():
    """The leads conserve spin. The device has a Zeeman field and spin-orbit coupling."""
    lead = leads.strip(3, 3 * S0 + 0.1 * SZ, -S0, -S0, norbs=2, conservation_law=SZ)
    syst = leads.device(lead)
    syst[list(syst.sites())] = lambda site, field: (3 + disorder(site)) * S0 + field * SX
    along = kwant.HoppingKind((1, 0), next(iter(syst.sites())).family)
    syst[along] = lambda to, start, field: -S0 + 1j * field * SY
    return syst.finalized()


def summed(fsyst, operator, energy, lead, params=None, modes=slice(None)):
    states = kwant.wave_function(fsyst, energy, params=params)(lead)[modes]
    return sum(operator(psi, params=params) for psi in states)


def texture(site, field):
    return np.cos(field * site.pos[1]) * SZ + np.sin(field * site.pos[1]) * SY


def on_cut(to, start):
    return (to.pos[0], start.pos[0]) == (0, -1)


@pytest.mark.parametrize("kind", [Density, Current, Source])
@pytest.mark.parametrize(
    "onsite, options",
    [
        (1, {}),
        (SY + SZ, {}),
        (texture, {}),
        (SZ, {"sum": True}),
        ([[1, 2j], [0, 3]], {"check_hermiticity": False}),
    ],
)
def test_each_operator_through_a_sweep(fsyst, kind, onsite, options):
    operator = kind(fsyst, onsite, **options)
    found = bgf.Device(fsyst).expectation(operator, ENERGIES, 1, sweep={"field": FIELDS})
    expected = [[summed(fsyst, operator, e, 1, {"field": b}) for e in ENERGIES] for b in FIELDS]
    assert found.dtype == np.array(expected).dtype
    assert_close(found, expected, atol=1e-11)


def test_the_current_through_a_cut_is_the_transmission(fsyst):
    device, options = bgf.Device(fsyst), {"sweep": {"field": FIELDS}, "vectorized": True}
    through = Current(fsyst, where=on_cut, sum=True)
    s = device.smatrix(ENERGIES, **options)
    for lead in 0, (0, 0), (0, 1):
        assert_close(
            device.expectation(through, ENERGIES, lead, **options), s.transmission(1, lead)
        )


def test_one_block_and_places_in_any_order(fsyst):
    sites, params = [fsyst.sites[i] for i in (7, 2, 7, 0)], {"field": 0.3}
    operator = Density(fsyst, {sites[0].family: SX}, where=sites)
    first = kwant.smatrix(fsyst, 1.9, params=params).lead_info[0].block_nmodes[0]
    found = bgf.Device(fsyst).expectation(operator, 1.9, (0, 1), params=params)
    assert_close(found, summed(fsyst, operator, 1.9, 0, params, slice(first, None)))


def test_a_parameter_that_only_the_operator_takes():
    fsyst = strip(3, 2, disorder).finalized()
    device, operator = bgf.Device(fsyst), Current(fsyst, lambda site, n: site.pos[0] ** n)
    expected = [summed(fsyst, operator, 0.2, 0, {"n": n}) for n in (1, 2)]
    assert_close(device.expectation(operator, 0.2, 0, sweep={"n": [1, 2]}), expected)
    bound = operator.bind(params={"n": 2})
    assert_close(device.expectation(bound, 0.2, 0), expected[1])
    with pytest.raises(ValueError, match="bound"):
        device.expectation(bound, 0.2, 0, params={"n": 1})


def test_sites_with_different_numbers_of_orbitals():
    syst, dot = strip(3, 1), kwant.lattice.square(name="dot", norbs=2)(1, 1)
    syst[dot] = 0.3 * SX
    syst[dot, SQUARE(1, 0)] = [[0.5], [0.2j]]
    fsyst = syst.finalized()
    device = bgf.Device(fsyst)
    density, source = (x(fsyst, lambda site: SZ if site == dot else 2) for x in (Density, Source))
    for operator in density, source:
        assert_close(device.expectation(operator, 0.1, 0), summed(fsyst, operator, 0.1, 0))
    # kwant's own current is wrong on such a hopping. The spin that flows in must precess away.
    current = Current(fsyst, lambda site: SZ, where=[(dot, SQUARE(1, 0))])
    assert_close(device.expectation(current, 0.1, 0), -summed(fsyst, source, 0.1, 0)[-1:])
    with pytest.raises(ValueError, match="different numbers of orbitals"):
        device.expectation(current.bind(), 0.1, 0)


def test_gaps_thresholds_and_nothing_at_all():
    """In a clean strip, each open channel carries a unit current along it."""
    fsyst = strip(4, 2).finalized()
    device = bgf.Device(fsyst)
    through = Current(fsyst, where=lambda to, start: to.pos[0] == start.pos[0] + 1 == 2, sum=True)
    found = device.expectation(through, [-4, -3, -2, -1, 0, 1, 3], 0)
    assert_close(found, [0, 0, 1, 1, 2, 1, 0], atol=1e-8)
    assert_close(device.expectation(Source(fsyst), 0.1, 0), np.zeros(8), atol=0)
    assert device.expectation(Density(fsyst), [], 0).shape == (0, 8)


def test_in_pieces_and_on_other_processes(fsyst, monkeypatch):
    monkeypatch.setattr(engine, "BATCH_BYTES", 25_000)
    monkeypatch.setattr(engine, "_CHUNK_SECONDS", 1e-9)
    device, operator = bgf.Device(fsyst), Current(fsyst, texture)
    sets = [{"field": b, "omega": 1 + b} for b in np.linspace(0, 1, 19)]
    expected = [summed(fsyst, operator, x["omega"], 0, x) for x in sets]
    assert_close(device.expectation(operator, "omega", 0, sweep=sets, threads=2), expected)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        assert_close(device.expectation(operator, "omega", 0, sweep=sets, executor=pool), expected)


@pytest.mark.filterwarnings("ignore:plotly is not available:RuntimeWarning")
def test_kwants_plotter_takes_the_results():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    fsyst = strip(4, 3, disorder).finalized()
    device, axes = bgf.Device(fsyst), plt.subplots(3)[1]
    density, current = (
        device.expectation(kind(fsyst), [0.1, 0.2], 0) for kind in (Density, Current)
    )
    kwant.plotter.map(fsyst, density[1], ax=axes[0])
    kwant.plotter.density(fsyst, density[1], relwidth=0.5, ax=axes[1])
    kwant.plotter.current(fsyst, current[1], relwidth=0.5, ax=axes[2])
    assert all(ax.images for ax in axes)
    plt.close("all")


def test_bad_input(fsyst):
    class Doubled(Density):
        def __call__(self, *arguments, **options):
            return 2 * super().__call__(*arguments, **options)

    device, density = bgf.Device(fsyst), Density(fsyst)
    for error, message, arguments in [
        (TypeError, "operator must be a kwant.operator", (abs, 1.9, 0)),
        (TypeError, "not this Doubled", (Doubled(fsyst), 1.9, 0)),
        (ValueError, "another system", (Density(strip(2, 2).finalized()), 1.9, 0)),
        (ValueError, "not Hermitian", (Density(fsyst, lambda site: 1j * SX), 1.9, 0)),
        (ValueError, "shape", (Density(fsyst, lambda site: 1), 1.9, 0)),
        (ValueError, "must be real", (density, 1j, 0)),
        (ValueError, "no lead 2", (density, 1.9, 2)),
        (ValueError, "no block 2", (density, 1.9, (0, 2))),
    ]:
        with pytest.raises(error, match=message):
            device.expectation(*arguments, params={"field": 0})
    broadened = bgf.Device(bgf.replace_leads(fsyst, eta=0.1))
    with pytest.raises(ValueError, match="Lead 0 has only a self-energy"):
        broadened.expectation(density, 1.9, 0, params={"field": 0})
