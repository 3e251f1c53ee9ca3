import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.leads import assert_unitary, device, ssh, strip, wire, without_kwants_solver


def alternating(site):
    return SX * (-1) ** site.tag[0]


@pytest.mark.parametrize(
    "lead",
    [
        strip(3, 4 * S0 + 0.6 * SY, -S0, -S0, norbs=2, conservation_law=SY),
        wire(0.3 * SX, -S0, -0.5 * S0 + 0.1j * SX, conservation_law=SX),
        wire(0.3 * SX, 0 * S0, -S0, conservation_law=alternating),
        wire(S0 + SZ, np.diag([2, 1]), conservation_law={kwant.lattice.chain(norbs=2): SZ}),
    ],
)
def test_conservation_law(lead):
    syst = device(lead, 4, disorder=0.3).finalized()
    with without_kwants_solver():
        found = kwant.smatrix(bgf.replace_leads(syst), 1.23)
    expected = kwant.smatrix(syst, 1.23)
    assert_unitary(found.data)
    for ours, theirs in zip(found.lead_info, expected.lead_info, strict=True):
        assert ours.block_nmodes == theirs.block_nmodes
        assert_close(ours.momenta, theirs.momenta)
        assert_close(ours.velocities, theirs.velocities)
    pairs = [((1, a), (0, b)) for a in (0, 1) for b in (0, 1)]
    assert_close(*([s.transmission(*pair) for pair in pairs] for s in (found, expected)))


def test_identical_blocks_get_identical_modes():
    hopping = np.kron(S0, SY + 0.3 * SZ + 0.4j * S0)
    lead = bgf.Lead(wire(np.kron(S0, SX), hopping, conservation_law=np.kron(-SZ, S0)))
    modes = lead.modes(0.9)[0]
    down, up = (p.conj().T @ modes.wave_functions for p in lead.discrete_symmetry().projectors)
    count = modes.block_nmodes[0]
    assert count
    assert_close(down[:, :count], up[:, count : 2 * count], 1e-14)


def test_block_without_hopping():
    lead = wire(SZ, np.diag([0, 1]), conservation_law=SZ)
    smatrix = kwant.smatrix(device(lead, attach=bgf.attach_lead).finalized(), 0.3)
    assert smatrix.lead_info[0].block_nmodes == [1, 0]
    assert_close(smatrix.transmission((1, 0), (0, 0)), 1)


def test_law_that_depends_on_parameters():
    lead = bgf.Lead(wire(2 * SZ, -S0, conservation_law=lambda site, sign: sign * SZ))
    assert lead.modes(1, params={"sign": 1})[0].block_nmodes == [0, 1]
    assert lead.modes(1, params={"sign": -1})[0].block_nmodes == [1, 0]


@pytest.mark.parametrize("unit", [1, 1e-19])
@pytest.mark.parametrize(
    ("keyword", "name"),
    [
        ("conservation_law", "Conservation law"),
        ("time_reversal", "Time reversal"),
        ("particle_hole", "Particle-hole"),
        ("chiral", "Chiral"),
    ],
)
def test_broken_symmetry_is_ignored_with_a_warning(keyword, name, unit):
    lead = bgf.Lead(wire(unit * (0.2 * SX + 0.1 * S0), -unit * S0, **{keyword: SZ}))
    with without_kwants_solver(), pytest.warns(UserWarning, match=f"Hamiltonian breaks {name}"):
        propagating, stabilized = lead.modes(0)
    assert propagating.block_nmodes == [2]
    assert_close(stabilized.selfenergy(), lead.selfenergy(0))


@pytest.mark.parametrize(("mu", "invariant"), [(0.5, -1), (2.5, 1)])
def test_majorana_invariant(mu, invariant):
    normal = wire(-0.3 * SZ, -SZ, particle_hole=SX, conservation_law=-SZ)
    kitaev = wire(-mu * SZ, -SZ + 0.4j * SY, particle_hole=SX)
    syst = device(normal, other=kitaev, attach=bgf.attach_lead).finalized()
    assert_close(np.linalg.det(kwant.smatrix(syst, 0).submatrix(0, 0)), invariant)
    with without_kwants_solver():  # away from zero, particle-hole symmetry fixes no gauge
        assert_unitary(kwant.smatrix(syst, 0.05).data)


def test_a_mode_on_the_zone_boundary():
    """Rounding may give a mode and its partner the same k = -pi."""
    lead = wire(0.1 * S0, -S0 + 0.3j * SY, 0.2j * SZ, time_reversal=1j * SY)
    syst = device(lead, 4, disorder=0.5).finalized()
    ours = bgf.replace_leads(syst)
    assert_close(abs(kwant.smatrix(ours, 0.75).data), abs(kwant.smatrix(syst, 0.75).data))
    for energy in 0.7 + 1e-16 * np.arange(-10, 10):
        smatrix = kwant.smatrix(ours, energy).data
        assert_unitary(smatrix)
        assert_close(smatrix, -smatrix.T)


def test_chiral_lead_at_its_pole():
    assert bgf.Lead(ssh(chiral=SZ)).modes(0)[1].nmodes == 0
