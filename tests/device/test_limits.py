"""A result that cannot fit in memory is refused before the work starts."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kwant_bgf as bgf
from kwant_bgf._common import arguments

from ..support.checks import assert_close
from ..support.devices import strip, wire


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(arguments, "usable_memory", lambda: 20e6)


def test_the_channels_of_a_sweep_are_counted(small_machine):
    """The strip has 40 channels at its band centre, and one just above its bottom."""
    device = bgf.Device(strip(2, 40).finalized())
    with pytest.raises(ValueError, match="scattering matrix at 400 points needs.*fewer points"):
        device.smatrix(np.linspace(-0.1, 0.1, 400))
    assert_close(device.smatrix(np.linspace(-3.99, -3.98, 400)).transmission(1, 0), 1)


def tunable_leads():
    builder = strip(2, 40)
    for lead in builder.leads:
        lead.builder[lead.builder.sites()] = lambda site, wall: wall
    return bgf.Device(builder.finalized())


@pytest.mark.parametrize("order", [1, -1])
def test_the_count_covers_the_whole_sweep(small_machine, monkeypatch, order):
    """The leads are wide open at one end of the sweep, which is evaluated in many batches."""
    monkeypatch.setattr("kwant_bgf._common.sweep.BATCH_BYTES", 1 << 20)
    device, walls = tunable_leads(), np.r_[0, 0, np.full(58, 10)][::order]
    assert device.smatrix(np.linspace(0, 0.1, 16), sweep={"wall": walls}).shape == (60, 16)
    walls = np.r_[np.zeros(50), np.full(10, 10)][::order]
    with pytest.raises(ValueError, match="scattering matrix at 960 points"):
        device.smatrix(np.linspace(0, 0.1, 16), sweep={"wall": walls})


def test_channels_that_the_count_has_missed_stop_the_sweep(small_machine):
    walls = np.r_[0, np.full(200, 10)]
    with pytest.raises(ValueError, match="part of the scattering matrix"):
        tunable_leads().smatrix(np.linspace(0, 0.1, 200), sweep={"wall": walls}, threads=1)


def test_other_results(small_machine):
    device, many = bgf.Device(wire([0] * 100, left=0).finalized()), np.linspace(0, 1, 50_000)
    for call in device.ldos, device.density, lambda energies: device.green(energies, range(10)):
        with pytest.raises(ValueError, match="fewer points"):
            call(many)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
def test_under_a_limit_on_the_address_space():
    script = """
import resource
import numpy as np
import kwant_bgf as bgf
from tests.support.devices import strip

device = bgf.Device(strip(2, 100).finalized())
device.smatrix(0.1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
for call, count in (device.smatrix, 3000), (device.ldos, 10**6):
    try:
        call(np.linspace(-0.5, 0.5, count), threads=1)
    except ValueError as error:
        assert "fewer points" in str(error)
    else:
        raise AssertionError(call)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_a_density_matrix_among_many_sites():
    """So many are solved some columns at a time. A closed chain has f(H) by diagonalisation."""
    fsyst = wire(np.cos(np.arange(300.0)).tolist()).finalized()
    levels, states = np.linalg.eigh(fsyst.hamiltonian_submatrix())
    expected = states / (np.exp((levels - 0.3) / 0.5) + 1) @ states.conj().T
    sites = [7, *range(299, 0, -1)]
    found = bgf.Device(fsyst).density_matrix(sites, 0.3, 0.5)
    assert_close(found, expected[np.ix_(sites, sites)], atol=1e-9)
