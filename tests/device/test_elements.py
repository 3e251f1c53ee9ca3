"""The elements of S and its eigenvalues, as arrays over a sweep."""

import kwant
import numpy as np
import pytest

import kwant_bgf as bgf

from ..support import leads
from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.devices import SQUARE, disorder, strip

CHARGE = np.kron(SZ, S0)


# Each has the same number of channels at all of ENERGIES.
ENERGIES = np.array([0.02, -0.01, 0, 0.03, 0.01, -0.02, 0.025, -0.03, 0.015, -0.015])
LEADS = {
    "many sectors": lambda: leads.strip(7, 1.1),
    "equal spins": lambda: leads.strip(3, 1.1 * S0, -S0, -S0, norbs=2),
    "long range": lambda: leads.wire(0.1, -1, 0.9j),
    "one small sector": lambda: leads.strip(4, 0.3, lambda to, _: -np.exp(0.2j * to.tag[1])),
    "one large sector": lambda: leads.strip(15, 2.2, lambda to, _: -np.exp(0.05j * to.tag[1])),
    "time reversal": lambda: leads.strip(
        2, 0.3 * S0, 0.3j * SY - S0, 0.2j * SX - S0, 2, time_reversal=SY
    ),
    "reversed blocks": lambda: leads.strip(
        3, 0.3 * S0, 0.3j * SZ - S0, -S0, 2, time_reversal=SY, conservation_law=SZ
    ),
    "real electrons and holes": lambda: leads.strip(
        2, 0.3 * CHARGE, -CHARGE, -CHARGE, 4, conservation_law=-CHARGE
    ),
    "particle-hole": lambda: leads.strip(
        3, 0.3 * SZ, -SZ, -SZ, 2, particle_hole=SY, conservation_law=-SZ
    ),
}


def scattering(lead):
    syst = leads.device(lead, 3)
    size = next(iter(syst.sites())).family.norbs
    noise = np.random.default_rng(0).normal(size=(len(syst.sites()), size, 2 * size)).view(complex)
    values = dict(zip(sorted(syst.sites()), noise + noise.conj().swapaxes(1, 2), strict=True))
    syst[list(syst.sites())] = lambda site, gate: gate * values[site]
    return syst.finalized()


@pytest.mark.parametrize("name", LEADS)
def test_submatrix_has_the_gauge_of_the_modes(name):
    lead, gates = LEADS[name](), [0.2, 0.5]
    fsyst = scattering(lead)
    s, ours = bgf.Device(fsyst).smatrix(ENERGIES, sweep={"gate": gates}), bgf.replace_leads(fsyst)
    expected = [[kwant.smatrix(ours, e, params={"gate": x}) for e in ENERGIES] for x in gates]
    pairs = [(0, 0), (1, 0), (0, 1)]
    if lead.conservation_law is not None:
        pairs += [((0, 1), (0, 0)), (1, (0, 1))]
    for pair in pairs:
        matrices = np.array([[x.submatrix(*pair) for x in row] for row in expected])
        assert_close(s.submatrix(*pair), matrices)
        assert_close(s.at((1, 4)).submatrix(*pair), matrices[1, 4])
        squares = np.linalg.svd(matrices, compute_uv=False) ** 2
        assert_close(s.transmission_eigenvalues(*pair), squares)


def test_leads_that_change_and_a_point_on_a_threshold():
    """The second band begins at E = -1 + level."""
    syst = strip(3, 2, disorder)
    syst.leads[0].builder[SQUARE(0, 0)] = syst.leads[0].builder[SQUARE(0, 1)] = lambda _, level: (
        level
    )
    fsyst, energies, levels = syst.finalized(), [-1.5, -1, -1.2], [0, 0.25, 0]
    found = bgf.Device(fsyst).smatrix(energies, sweep={"level": levels}).submatrix(1, 0)
    ours = bgf.replace_leads(fsyst)
    expected = [
        [kwant.smatrix(ours, e, params={"level": x}).submatrix(1, 0) for e in energies]
        for x in levels
    ]
    on_edge = np.add.outer(levels, -np.array(energies)) == 1
    assert_close(found[~on_edge], np.array(expected)[~on_edge])
    assert_close(found, expected, 1e-7)  # There kwant's solver gets a wave that decays by 1e-9.


def test_the_sign_of_det_r_tells_the_phase_of_a_kitaev_chain():
    hopping = -SZ + 0.5j * SY
    syst, chain = kwant.Builder(), kwant.lattice.chain(norbs=2)
    syst[map(chain, range(60))] = lambda site, mu: -mu * SZ
    syst[chain.neighbors()] = hopping
    lead = kwant.Builder(kwant.TranslationalSymmetry([-1]), particle_hole=SX)
    lead[chain(0)] = 0.2 * SZ
    lead[chain(1), chain(0)] = -SZ
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    s = bgf.Device(syst.finalized()).smatrix(0, sweep={"mu": [-4, -0.5, 0.5, 4]})
    assert_close(np.linalg.det(s.submatrix(0, 0)), [1, -1, -1, 1])


def test_changing_numbers_of_channels():
    fsyst, energies = strip(3, 3, disorder).finalized(), [-4, -3, -1.5, 0, -3]
    s = bgf.Device(fsyst).smatrix(energies)
    with pytest.raises(ValueError, match=r"0 at the index \(0,\), E = -4, and 1 at .*E = -3"):
        s.submatrix(1, 0)
    expected = np.zeros((5, 3))
    for row, energy in zip(expected[1:], energies[1:], strict=True):
        values = np.linalg.svd(kwant.smatrix(fsyst, energy).submatrix(1, 0), compute_uv=False)
        row[: len(values)] = values**2
    assert_close(s.transmission_eigenvalues(1, 0), expected)
    closed, empty = (bgf.Device(fsyst).smatrix(x) for x in ([-4, 5], []))
    assert closed.submatrix(1, 0).shape == (2, 0, 0) and empty.submatrix(1, 0).shape == (0, 0, 0)
    assert closed.transmission_eigenvalues(1, 0).shape == (2, 0)
    assert empty.transmission_eigenvalues(1, 0).shape == (0, 0)


def test_leads_of_other_kinds():
    fsyst = strip(3, 2, disorder).finalized()
    frozen = fsyst.precalculate(0.3)
    assert_close(
        bgf.Device(frozen).smatrix(0.3).submatrix(1, 0), kwant.smatrix(frozen, 0.3).submatrix(1, 0)
    )
    s = bgf.Device(fsyst.precalculate(0.3, what="selfenergy")).smatrix(0.3)
    with pytest.raises(ValueError, match="Lead 1 has only a self-energy"):
        s.submatrix(1, 0)
    squares = np.linalg.svd(kwant.smatrix(fsyst, 0.3).submatrix(1, 0), compute_uv=False) ** 2
    assert_close(s.transmission_eigenvalues(1, 0), squares)
