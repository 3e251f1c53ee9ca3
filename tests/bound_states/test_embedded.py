"""States inside a band that no symmetry of the cell protects, and levels beside hard walls."""

import kwant
import numpy as np
import pytest
import scipy.linalg

import kwant_bgf as bgf

from ..support.checks import S0, SX, SZ, assert_close
from ..support.devices import SQUARE, disorder, strip, wire

half_space = bgf.SemiInfinite.from_blocks


def unitary(random, size):
    return np.linalg.qr(random.normal(size=(size, size, 2)) @ [1, 1j])[0]


def interfering(weak, crossing=False):
    """A dimerised chain and a plain one, whose sites are mixed from one cell to the next.

    Its end state at zero has the weight 1 - weak^2 on cell 0. With `crossing`, a second copy of the
    opposite sign makes bands cross at that very energy.
    """
    cell = np.array([[0, weak, 0], [weak, 0, 0], [0, 0, 0]])
    hopping = np.array([[0, 0, -1.0], [-1, 0, 0], [0, 0, -1]])
    blocks = np.array([hopping, cell, hopping.T])
    return np.kron(SZ, blocks) if crossing else blocks


@pytest.mark.parametrize("unit, offset", [(1, 0), (1, 0.37), (1.6e-19, -50)])
@pytest.mark.parametrize("weak", [0.5, 0.05, 0.99])
@pytest.mark.parametrize("crossing", [False, True])
def test_an_end_state_inside_a_band(weak, unit, offset, crossing):
    blocks = interfering(weak, crossing)
    size = blocks.shape[-1]
    turn = unitary(np.random.default_rng(0), size)
    turned = turn @ blocks @ turn.conj().T
    turned[1] += offset * np.eye(size)
    edge, window = half_space(unit * turned), unit * (offset + np.array([-0.4, 0.3]))
    states = edge.bound_states(window=window)
    assert_close(states.energies / unit, [offset] * (1 + crossing), atol=1e-10)
    assert states.embedded.all()
    psi = states.wave_function(np.arange(4000))[0] @ turn.conj()
    assert_close(np.linalg.norm(psi), 1, 1e-8)
    pulled = psi @ blocks[1].T + np.vstack([0 * psi[:1], psi[:-1]]) @ blocks[0].T
    assert_close(pulled[:-1] + psi[1:] @ blocks[2].T, 0, atol=1e-10)
    assert not len(edge.bound_states(window=window, embedded=False))


def test_a_potential_or_an_overlap_keeps_or_frees_that_state():
    blocks = interfering(0.5)
    state = half_space(blocks).bound_states(window=(-0.3, 0.3)).wave_function(0)[0]
    on_node = 0.3 * (abs(state) < 1e-9)
    assert on_node.any()
    kept = half_space(blocks, potential={0: on_node}).bound_states(window=(-0.3, 0.3))
    assert_close(kept.energies, [0], atol=1e-12)
    assert not len(half_space(blocks, potential=1e-4).bound_states(window=(-0.3, 0.3)))
    overlap = np.array([0 * np.eye(3), np.eye(3), 0 * np.eye(3)]) + 0.1 * blocks
    found = half_space(blocks + 0.2 * overlap, overlap).bound_states(window=(0, 0.4))
    assert_close(found.energies, [0.2])


def planted(seed):
    """A device with an impurity in one of two chains, and the level that it binds there.

    That level lies in the band of the other chain. Gates on the bonds between the cells then mix
    the two, so that no basis of a cell tells them apart.
    """
    random, cells = np.random.default_rng(seed), 12
    hopping, impurity = random.uniform(0.2, 0.5), random.uniform(0.1, 0.9) * (-1) ** seed
    steps = np.diag([hopping, 1.0])
    matrix = np.kron(np.eye(cells, k=1) + np.eye(cells, k=-1), steps).astype(complex)
    matrix[0, 0] += hopping + abs(impurity)
    gates = scipy.linalg.block_diag(1, *[unitary(random, 2)] * (cells - 1), 1)
    matrix = gates @ matrix @ gates.conj().T
    chain = kwant.lattice.chain(norbs=6)
    syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([1]))
    syst[chain(0)], syst[chain(1)] = matrix[:6, :6], matrix[6:12, 6:12]
    lead[chain(0)] = matrix[6:12, 6:12]
    syst[chain(1), chain(0)], lead[chain(1), chain(0)] = matrix[6:12, :6], matrix[12:18, 6:12]
    syst.attach_lead(lead)
    potential = hopping + abs(impurity)
    return syst.finalized(), potential + hopping**2 / potential


@pytest.mark.parametrize("seed", range(5))
def test_a_level_of_a_device_whose_tail_lies_in_closed_channels(seed):
    fsyst, level = planted(seed)
    states = bgf.Device(fsyst).bound_states((-3, 3))
    assert_close(states.energies, [level])
    assert states.embedded.all()
    assert_close(states.weights + states.lead_weights.sum(), 1)


def test_the_bands_are_searched_whatever_the_size():
    """Two equal dots hang on a long wire. The state that is odd between them cannot leave."""
    syst = strip(300, 1, disorder)
    for y in 1, -1:
        syst[SQUARE(150, y)] = 0.4
        syst[SQUARE(150, y), SQUARE(150, 0)] = 0.7
    device = bgf.Device(syst.finalized())
    assert_close(device.bound_states((0.2, 0.6)).energies, [0.4])
    assert not len(device.bound_states((0.2, 0.6), embedded=False))


def beside_wall(wall, in_device=True, matrix=S0):
    """Three rows with a well, and a fourth that is a wall. With None, that row is absent."""
    lattice = kwant.lattice.square(norbs=2)
    lead, syst = kwant.Builder(kwant.TranslationalSymmetry((-1, 0))), kwant.Builder()
    for y in range(wall is None, 4):
        lead[lattice(0, y)] = onsite = 4 * S0 + 0.01 * SZ + (0 if y else wall) * matrix
        for x in range(3):
            syst[lattice(x, y)] = onsite if in_device else 4 * S0
    syst[lattice(1, 2)] = 3.8 * S0
    lead[lattice.neighbors()] = syst[lattice.neighbors()] = -S0
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    return syst


@pytest.mark.parametrize("wall", [1e12, -1e14, 1e30])
def test_levels_and_gaps_are_those_without_the_wall(wall):
    fsyst, plain = (beside_wall(x).finalized() for x in (wall, None))
    found, expected = (bgf.Device(x).bound_states((-1e3, 1e3)) for x in (fsyst, plain))
    assert len(expected) == 2
    assert_close(found.energies, expected.energies)
    assert_close(found.lead_weights, expected.lead_weights, 1e-7)
    tails = [abs(x.lead_wave_function(0, [0, 1, 30])) for x in (found, expected)]
    assert_close(tails[0][..., 2:], tails[1], 1e-7)
    bottom = 2 - 2**0.5 - 0.01
    ends = bgf.SemiInfinite(fsyst.leads[0]).gap([0, 3, 20])
    assert_close(ends[0], [-np.inf if wall > 0 else wall + 6, bottom], rtol=1e-10)
    assert_close(ends[1], [3, 3])
    assert_close(ends[2], [8 - bottom, wall + 2 if wall > 0 else np.inf], rtol=1e-10)


@pytest.mark.parametrize("wall", [1e5, 3e6, 1e8, 1e10])
@pytest.mark.parametrize("in_device", [True, False])
def test_a_level_feels_how_far_it_enters_a_wall(wall, in_device):
    """The level is a pole of G, which is solved with the true wall."""
    device = bgf.Device(beside_wall(wall, in_device).finalized())
    level, step = device.bound_states((0, 0.5757)).energies[0], 1e-7
    below, above = (1 / np.trace(device.green(level + x, range(12))).real for x in (-step, step))
    assert_close(step * (below + above) / (below - above), 0, atol=1e-11)


def test_an_end_state_beside_a_wall_and_one_of_the_wall_itself():
    dimers = np.array([[[0, 1], [0, 0]], 0.5 * SX, [[0, 0], [1, 0]]])
    blocks = np.kron(S0, dimers) + np.kron([[0, 0.3], [0.3, 0]], [0 * S0, S0, 0 * S0])
    blocks[1, 2:, 2:] += 1e9 * S0
    states = half_space(blocks).bound_states()
    assert_close(states.energies, [-0.09e-9, 1e9], rtol=1e-15, atol=1e-12)
    assert_close(states.weights, 0.75, 1e-5)
    assert_close(states.decay_lengths, 1 / np.log(2), 1e-5)


def test_a_wall_on_a_combination_is_right_or_refused():
    def device(wall, matrix):
        return bgf.Device(wire([S0, wall * matrix, 0.5 * S0], -S0, 0 * S0, 0 * S0).finalized())

    found, expected = (device(5e5, x).bound_states((-4, 4)) for x in (S0 + SX, S0 + SZ))
    assert_close(found.energies, expected.energies, 1e-9)
    mixed = beside_wall(1e12, matrix=S0 + SX).finalized()
    for call in (
        lambda: device(1e12, S0 + SX).bound_states((-4, 4)),
        lambda: bgf.Device(mixed).bound_states((0, 1)),
        bgf.SemiInfinite(mixed.leads[0]).bound_states,
        lambda: bgf.SemiInfinite(mixed.leads[0]).gap(0),
    ):
        with pytest.raises(ValueError, match="wall .* on a combination of orbitals"):
            call()


def side_pair(level, coupled, imbalance=0.0):
    """Two sites on one site of a wire. Their odd state is bound at `level` unless they differ.

    The wire's two bands are those of separate chains, unless they are `coupled`.
    """
    side = kwant.lattice.square(norbs=1, name="side")
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    lead[SQUARE(0, 0)] = lead[SQUARE(0, 1)] = 4
    lead[SQUARE.neighbors()] = -1
    if coupled:
        lead[SQUARE(1, 1), SQUARE(0, 1)], lead[SQUARE(0, 1)] = -0.5, 4.3
    syst = kwant.Builder()
    syst.fill(lead, lambda site: 0 <= site.pos[0] < 3, (0, 0))
    for i in 0, 1:
        syst[side(i, 9)], syst[side(i, 9), SQUARE(1, 0)] = level + i * imbalance, -1
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    return syst.finalized()


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("distance", [0, 1e-6])
def test_a_level_on_or_beside_a_threshold(distance, coupled):
    bands = kwant.physics.Bands(side_pair(0, coupled).leads[0])
    for level in np.r_[bands(0)[1], bands(np.pi)[1]] + distance:  # An inner one, and the top.
        window = level - 0.01, level + 0.01
        states = bgf.Device(side_pair(level, coupled)).bound_states(window)
        (odd,) = np.flatnonzero(states.weights > 0.99)
        assert_close(states.energies[odd], level, atol=1e-11)
        assert len(states) == 1
    # An imbalance makes it a resonance, however narrow.
    level = bands(0)[1] + distance
    assert not len(
        bgf.Device(side_pair(level, coupled, 1e-4)).bound_states((level - 0.01, level + 0.01))
    )
