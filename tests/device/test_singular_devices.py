"""States that are confined to a device make its linear system singular, but S is well defined."""

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support import systems
from ..support.checks import assert_close
from ..support.devices import SQUARE


def between_leads(tags, rows):
    syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    syst[(SQUARE(*tag) for tag in tags)] = lead[(SQUARE(0, y) for y in rows)] = 0
    syst[SQUARE.neighbors()] = lead[SQUARE.neighbors()] = -1
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    return syst.finalized()


def carpet(side, width):
    """Sierpinski's, with holes of 2 x 2 sites and more."""
    holes = [2 * 3**n for n in range(4) if 2 * 3**n < side]
    tags = [
        (x, y)
        for x, y in np.ndindex(side, side)
        if not any(x // n % 3 == y // n % 3 == 1 for n in holes)
    ]
    return between_leads(tags, range((side - width) // 2, (side + width) // 2))


def perforated(seed):
    """A square with random vacancies, which leave many states at zero energy."""
    present = np.random.default_rng(seed).random((30, 30)) > 0.12
    present[[0, -1]] = True
    return between_leads(np.argwhere(present).tolist(), range(30))


def antidots():
    """Every other site of every other row is missing, as in the Lieb lattice."""
    tags = [(x, y) for x, y in np.ndindex(31, 21) if not (x % 2 and y % 2)]
    return between_leads(tags, range(21))


def limit(syst, energy):
    """T from just beside the energy, where kwant's linear system is regular."""
    below, above = (kwant.smatrix(syst, energy + x).transmission(1, 0) for x in (-1e-9, 1e-9))
    return (below + above) / 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: carpet(54, 4),
        lambda: carpet(54, 14),
        lambda: carpet(18, 8),
        lambda: perforated(0),
        lambda: perforated(1),
        antidots,
    ],
)
def test_a_lattice_with_holes_at_its_band_centre(make):
    syst = make()
    device, expected = bgf.Device(syst), limit(syst, 0)
    for energies in [0.0], np.linspace(0, 0.01, 16):
        found = device.smatrix(energies)
        assert_close(found.transmission(1, 0)[0], expected, atol=1e-8)
        assert found.error[0] < 1e-8


def test_a_confined_state_in_a_device_that_absorbs():
    """No unitarity can be checked here."""
    syst = carpet(54, 14)

    class Absorbing(type(syst)):
        def hamiltonian(self, i, j, *args, params=None):
            return super().hamiltonian(i, j) - 0.3j * (i == j == 27)

    syst.__class__ = Absorbing
    sides = [kwant.smatrix(syst, x, check_hermiticity=False) for x in (-1e-9, 1e-9)]
    expected = np.mean([side.transmission(1, 0) for side in sides])
    assert_close(bgf.Device(syst).smatrix(0).transmission(1, 0), expected, atol=1e-8)


def test_a_true_pole_of_s_is_reported():
    """A site whose gain makes up for the loss to both leads is on its lasing threshold."""
    syst = between_leads([(0, 0)], [0])
    syst.onsites[0] = 2j, None
    with pytest.warns(bgf.AccuracyWarning):
        assert bgf.Device(syst).smatrix(0).error > 1e-6


@pytest.mark.parametrize("seed, index, expected", [(149, 0, 0), (3297, 0, 2)])
def test_a_vanishing_pivot_far_below_the_other_rounding_errors(seed, index, expected):
    """Exact cancellations leave such pivots on a threshold, with or without a confined state."""
    case = systems.case(seed)
    found = bgf.Device(case.system).smatrix(case.energies[index])
    assert_close(found.transmission(1, 0), expected, atol=1e-10)
