"""Device.bound_states, against closed forms and long finite systems."""

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.checks import SX, SY, SZ, assert_close
from ..support.devices import CHAIN, SQUARE, disorder, strip, wire


def levels(syst, window, **options):
    return bgf.Device(syst.finalized()).bound_states(window, **options)


@pytest.mark.parametrize("window", [(2, 3), (2.5, 3), (-5, 5), (-np.inf, np.inf)])
def test_impurity_in_a_chain(window):
    states = levels(wire([1.5], left=0, right=0), window)
    assert_close(states.energies, [2.5], rtol=1e-14)
    assert_close(states.wave_functions, [[0.6**0.5]], rtol=1e-13)
    assert_close(states.weights, [0.6])
    assert_close(states.lead_weights, [[0.2, 0.2]])
    assert_close(states.lead_wave_function(1, [0, 2])[0, :, 0], 0.6**0.5 / np.array([-2, -8]))
    assert not states.embedded.any()


@pytest.mark.parametrize("window", [(2.6, 3), (-1, 1), (-9, 2.4999999), (50, 60)])
def test_window_without_levels(window):
    states = levels(wire([1.5], left=0, right=0), window)
    assert states.energies.shape == (0,)
    assert states.wave_functions.shape == (0, 1)


@pytest.mark.parametrize("cells", [0, 200])
@pytest.mark.parametrize(("strength", "unit", "offset"), [(1e-4, 1, 0), (1, 1e-22, 0), (1, 1, 1e7)])
def test_weak_binding_units_and_offsets(strength, unit, offset, cells):
    syst = wire([unit * (offset + strength)], -unit, unit * offset, unit * offset, cells)
    states = levels(syst, (unit * (offset + 2), unit * (offset + 4)))
    energy = np.hypot(2, strength)
    assert_close(states.energies / unit, [offset + energy], rtol=1e-14)
    assert_close(abs(states.wave_functions[0, cells]) ** 2, strength / energy, rtol=1e-6)


@pytest.mark.parametrize("cells", [0, 200])
def test_level_beside_a_hard_wall(cells):
    states = levels(wire([1e12, 1.5] + [0] * cells, right=0), (2, np.inf))
    assert_close(states.energies, [13 / 6 - 5 / 9e12, 1e12], rtol=1e-14)


def junction(barrier, delta, add_cells=0):
    def left(site, phase):
        return delta * SX

    def right(site, phase):
        return delta * (np.cos(phase) * SX + np.sin(phase) * SY)

    return bgf.Device(wire([barrier * SZ], -SZ, left, right, add_cells).finalized())


@pytest.mark.parametrize("barrier", [0, 1.5])
@pytest.mark.parametrize("phase", [0.4, 2, np.pi])
def test_short_josephson_junction(barrier, phase):
    delta, transmission = 1e-4, 4 / (4 + barrier**2)
    states = junction(barrier, delta).bound_states((-delta, delta), params={"phase": phase})
    level = delta * np.sqrt(1 - transmission * np.sin(phase / 2) ** 2)
    assert_close(states.energies, [-level, level], atol=1e-3 * delta)
    assert_close(states.weights + states.lead_weights.sum(axis=1), 1, atol=1e-12)


@pytest.mark.parametrize("cells", [3, 100])
def test_levels_do_not_depend_on_where_the_leads_begin(cells):
    short, long = (
        junction(0.7, 0.02, added).bound_states((-0.02, 0.02), params={"phase": 2.0})
        for added in (0, cells)
    )
    assert len(short) == 2
    assert_close(long.energies, short.energies, atol=1e-14)
    parts = [short.lead_wave_function(0, np.arange(cells)[::-1]), short.wave_functions[:, None]]
    whole = np.concatenate([*parts, short.lead_wave_function(1, np.arange(cells))], axis=1)
    assert_close(abs(long.wave_functions), abs(whole).reshape(2, -1), atol=1e-12)


KITAEV = -SZ + 0.5j * SY


@pytest.mark.parametrize("length", [1, 150])
def test_majorana_at_the_end_of_a_lead(length):
    states = levels(wire([0.3 * SZ] * length, KITAEV, right=0.3 * SZ), (0, 0.5))
    assert_close(states.energies, [0], atol=1e-14)
    finite = wire([0.3 * SZ] * 150, KITAEV).finalized().hamiltonian_submatrix()
    pair = np.linalg.eigh(finite)[1][:2, 149:151]
    assert_close(abs(states.wave_functions[0, :2]) ** 2, (abs(pair) ** 2).sum(axis=1))


@pytest.mark.parametrize("length", [12, 36, 50, 120])
def test_pair_of_majoranas_between_trivial_leads(length):
    """The splitting falls from 1e-3 to nothing."""
    inner, outer = [0.3 * SZ] * length, [4 * SZ] * 30
    states = levels(wire(inner, KITAEV, 4 * SZ, 4 * SZ), (-0.5, 0.5))
    finite = wire(outer + inner + outer, KITAEV).finalized().hamiltonian_submatrix()
    energies = np.linalg.eigvalsh(finite)
    assert_close(states.energies, energies[abs(energies) < 0.5], atol=1e-14)
    assert len(states) == 2
    assert_close(states.weights + states.lead_weights.sum(axis=1), 1, atol=1e-12)


@pytest.mark.parametrize(("length", "width"), [(4, 3), (30, 6)])
def test_many_levels_against_a_longer_system(length, width):
    def well(site):
        return disorder(site) - 2

    states = levels(strip(length, width, well), (-5.2, -4.3))
    finite = strip(length + 60, width, leads=0)
    for x in range(length):
        for y in range(width):
            finite[SQUARE(x + 30, y)] = well(SQUARE(x, y))
    energies, vectors = np.linalg.eigh(finite.finalized().hamiltonian_submatrix())
    inside = (energies > -5.2) & (energies < -4.3)
    assert inside.any()
    assert_close(states.energies, energies[inside], atol=1e-12)
    expected = vectors[30 * width : -30 * width, inside].T
    assert_close(abs(states.wave_functions), abs(expected), atol=1e-9)


@pytest.mark.parametrize(("size", "window"), [(5, (-9, 9)), (15, (-0.01, 0.01)), (41, (0, 0.02))])
def test_degenerate_levels_of_a_closed_square(size, window):
    states = levels(strip(size, size, leads=0), window)
    line = 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))
    exact = np.sort(np.add.outer(line, line), axis=None)
    exact = exact[(exact > window[0] - 1e-12) & (exact < window[1])]
    assert_close(states.energies, exact, atol=1e-13)
    psi = states.wave_functions
    assert_close(psi.conj() @ psi.T, np.eye(len(psi)), atol=1e-10)


def test_state_in_the_continuum():
    """The odd channel of a ladder has its band at 1 +- 2, and the even one at -1 +- 2."""
    syst = strip(1, 2, 1.5)
    states = levels(syst, (-4, 4))
    assert_close(states.energies, [1.5, 3.5])
    assert_close(states.weights, [0.6, 0.6])
    assert states.embedded.tolist() == [True, False]
    assert_close(levels(syst, (-4, 4), embedded=False).energies, [3.5])
    syst[SQUARE(0, 0)] = 1.501
    assert len(levels(syst, (-4, 3))) == 0


def test_what_has_no_bound_states_is_refused():
    syst = wire([1.5], right=0)
    fsyst = syst.finalized()
    with pytest.raises(ValueError, match="eta=0.1"):
        bgf.Device(bgf.replace_leads(fsyst, eta=0.1)).bound_states((2, 3))
    syst.leads.append(kwant.builder.SelfEnergyLead(lambda e, args=(): [[0]], [CHAIN(0)], []))
    with pytest.raises(ValueError, match="lead 1 gives only a self-energy"):
        levels(syst, (2, 3))
    with pytest.raises(ValueError, match="Hermitian device"):
        levels(wire([1j], right=0), (2, 3))
    with pytest.raises(ValueError, match="Lead 0 is not Hermitian"):
        levels(wire([1], right=-1j), (2, 3))
    for window in 1, (3, 2), (0, 1j), (0, np.nan), (0, 1, 2), "ab":
        with pytest.raises((TypeError, ValueError), match="window"):
            bgf.Device(fsyst).bound_states(window)


def test_a_level_in_a_large_device():
    states = levels(wire([1.5], left=0, right=0, add_cells=3000), (2.1, 3))
    assert_close(states.energies, [2.5], rtol=1e-13)
    assert_close(np.abs(states.wave_functions).max() ** 2, 0.6, rtol=1e-10)


@pytest.mark.parametrize("embedded", ["yes", np.array([True, False])])
def test_embedded_is_a_flag(embedded):
    with pytest.raises(TypeError, match="embedded must be"):
        levels(wire([1.5]), (1, 2), embedded=embedded)


def test_a_degenerate_level_with_one_state_deep_inside_and_one_in_the_lead():
    """The two ends of a long topological stretch of the SSH chain, whose lead is trivial."""
    chain, length = kwant.lattice.chain(norbs=2), 150
    syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([1]))
    flip, onward = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]])
    syst[map(chain, range(length))] = 0.5 * flip
    lead[chain(0)] = 1.3 * flip
    syst[kwant.HoppingKind((1,), chain)] = lead[kwant.HoppingKind((1,), chain)] = onward
    syst.attach_lead(lead)
    for window in (-0.1, 0.1), (-0.01, 0.25):
        states = bgf.Device(syst.finalized()).bound_states(window)
        assert_close(states.energies, [0, 0], atol=1e-14)
        # On its one sublattice, the second state falls by 0.5 a cell inside, and 1 / 1.3 outside.
        inside, outside = 1 / (1 - 0.5**2), 1 / (1.3**2 - 1)
        assert_close(np.sort(states.weights), [inside / (inside + outside), 1], 1e-10)
