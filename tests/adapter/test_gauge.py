"""The modes' gauge, judged by what it is for: the symmetry of S, and invariants taken from it."""

import kwant
import numpy as np
import pytest
import scipy.linalg

import kwant_bgf as bgf

from ..support.checks import S0, SX, SY, SZ, assert_close
from ..support.leads import assert_unitary, device, ribbon, strip, wire, without_kwants_solver

CHARGE = np.kron(SZ, S0)


def smatrix(lead, energy=0, cells=3, **options):
    with without_kwants_solver():
        syst = device(lead, cells, attach=bgf.attach_lead, **options).finalized()
        return kwant.smatrix(syst, energy)


def operators(name, size):
    """Those of a symmetry class, in the basis of kwant's random matrices."""
    matrices = {"chiral": SZ} if name == "AIII" else {}
    if kwant.rmt.t(name):
        matrices["time_reversal"] = np.array(kwant.rmt.h_t_matrix[name])
    if kwant.rmt.p(name):
        matrices["particle_hole"] = np.array(kwant.rmt.h_p_matrix[name])
    matrices = {key: np.kron(np.eye(size // len(x)), x) for key, x in matrices.items()}
    if len(matrices) == 2:  # kwant wants their product to square to one.
        product = matrices["particle_hole"] @ matrices["time_reversal"].conj()
        matrices["particle_hole"] = matrices["particle_hole"] / np.sqrt(
            product[0] @ product[:, 0] + 0j
        )
    return matrices


@pytest.mark.parametrize("name", kwant.rmt.sym_list[1:])
@pytest.mark.parametrize("kind", ["generic", "copies", "at 0 and pi"])
def test_ten_classes(name, kind):
    """The modes have kwant's relations, and solve the lead's equation with their momenta."""
    random, size = np.random.default_rng(1), 8
    for _ in range(2):
        hopping = kwant.rmt.gaussian(2 * size, name, rng=random.integers(2**31))[:size, size:]
        onsite = 0.1 * kwant.rmt.gaussian(size, name, rng=random.integers(2**31))
        if kind == "at 0 and pi":
            onsite, hopping = 0 * onsite, hopping - hopping.conj().T
        elif kwant.rmt.c(name):  # It has channels at zero energy only where bands cross.
            onsite, hopping = 0 * onsite, hopping + hopping.conj().T
        elif not kwant.rmt.p(name):
            hopping = hopping + hopping.conj().T
        if kind == "copies":
            onsite, hopping = np.kron(S0, onsite), np.kron(S0, hopping)
        declared = operators(name, len(onsite))
        lead = wire(onsite, hopping, **declared)
        found = smatrix(lead, cells=1)
        assert_unitary(found.data)
        assert found.num_propagating(0)
        modes = found.lead_info[0]
        psi, z = modes.wave_functions, np.exp(1j * modes.momenta)
        forward, backward = hopping @ psi / z, hopping.conj().T @ psi * z
        assert abs(forward + onsite @ psi + backward).max() < 1e-9
        assert_close(1j * (psi.conj() * (backward - forward)).sum(0), np.sign(modes.velocities))
        assert_close((abs(psi) ** 2).sum(0), 1 / abs(modes.velocities))
        assert_relations(modes, declared)


def assert_relations(modes, declared):
    incoming, outgoing = np.split(modes.wave_functions, 2, axis=1)
    if "time_reversal" in declared:
        assert_close(outgoing, declared["time_reversal"] @ incoming.conj())
    if "chiral" in declared:
        assert_close(outgoing, declared["chiral"] @ incoming[:, ::-1])
    if "particle_hole" not in declared:
        return
    unitary = declared["particle_hole"]
    sides = zip((incoming, outgoing), np.split(modes.momenta, 2), strict=True)
    for psi, k in list(sides)[: 1 if "time_reversal" in declared else 2]:
        own, images = (k == 0) | (k == -np.pi), unitary @ psi.conj()
        assert_close(psi[:, ~own & (k < 0)], images[:, k > 0][:, ::-1])
        if (unitary @ unitary.conj())[0, 0].real > 0:
            assert_close(psi[:, own], images[:, own])
        else:
            assert_close(psi[:, own][:, 1::2], images[:, own][:, ::2])


def test_nearly_degenerate_kramers_pairs():
    """Silicene: spin-orbit coupling so weak that the two spins have almost the same momenta."""
    honeycomb = kwant.lattice.honeycomb(norbs=2)
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0)), time_reversal=1j * SY)
    lead[honeycomb.shape(lambda pos: 0.1 < pos[1] < 5.3, (0, 0.5))] = 0 * S0
    lead[honeycomb.neighbors()] = -1.6 * S0
    for step in [(1, 0), (-1, 1), (0, -1)]:
        for family, sign in zip(honeycomb.sublattices, (1, -1), strict=True):
            lead[kwant.HoppingKind(step, family)] = 7.5e-4j * sign * SZ
    for energy in (0, 0.05, 0.5, 1):
        found = smatrix(lead, energy, disorder=0.2).data
        assert_close(found, -found.T, 1e-8)


@pytest.mark.parametrize("distance", [1e-11, 1e-12])
def test_a_slow_mode_beside_decaying_ones(distance):
    random = np.random.default_rng(3)
    onsite, hopping = random.normal(size=(2, 5, 5))
    onsite = onsite + onsite.T
    edge = np.linalg.eigvalsh(onsite + hopping + hopping.T)[2]
    for energy in (edge - distance, edge + distance):
        found = smatrix(wire(onsite, hopping, time_reversal=np.eye(5)), energy, disorder=1).data
        assert abs(found - found.T).max(initial=0) < 1e-6


def nanowire(mu, field=0, gap=0, **declared):
    onsite = (2 - mu) * CHARGE + field * np.kron(S0, SX) + gap * np.kron(SX, S0)
    return wire(onsite, -CHARGE + 0.3j * np.kron(SZ, SY), **declared)


@pytest.mark.parametrize("mu", [0, 1e-15, -1e-10, 1e-9, -0.01, 4])
@pytest.mark.parametrize("law", [None, -CHARGE])
def test_det_r_where_bands_cross_at_zero_or_pi(mu, law):
    normal = nanowire(mu, particle_hole=np.kron(SY, SY), conservation_law=law)
    for field, invariant in [(0, 1), (0.6, -1)]:
        reflection = smatrix(normal, other=nanowire(0.1, field, 0.3)).submatrix(0, 0)
        assert_close(np.linalg.det(reflection), invariant, 1e-8)


@pytest.mark.parametrize(("mu", "zeeman"), [(1, 0.2), (0.1, 0.5), (0.7, 0), (0, 0)])
@pytest.mark.parametrize("seed", [0, 1])
def test_det_r_of_a_real_lead_that_declares_only_its_charge(mu, zeeman, seed):
    rotation = (
        np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0] if seed else np.eye(4)
    )

    def rotated(lead):
        for key, value in [*lead.site_value_pairs(), *lead.hopping_value_pairs()]:
            lead[key] = (rotation @ value @ rotation.T).real
        return lead

    normal = rotated(nanowire(mu, zeeman, conservation_law=-rotation @ CHARGE.real @ rotation.T))
    for field, invariant in [(0.1, 1), (0.6, -1)]:
        reflection = smatrix(normal, other=rotated(nanowire(0.1, field, 0.3))).submatrix(0, 0)
        assert_close(np.linalg.det(reflection), invariant, 1e-8)


@pytest.mark.parametrize("kind", ["time_reversal", "particle_hole", "chiral"])
def test_a_block_is_the_image_of_another_as_in_kwant(kind):
    """Each phase of the first block is free. All else is kwant's, with its order and its signs."""
    onsite, hopping = 0.2 * SX + 0.1 * SZ, -S0 + 0.3j * SZ + 0.2j * S0
    image = {"time_reversal": np.conj, "particle_hole": lambda x: -x.conj(), "chiral": np.negative}
    blocks = (scipy.linalg.block_diag(x, image[kind](x)) for x in (onsite, hopping))
    lead = wire(*blocks, conservation_law=-CHARGE, **{kind: np.kron(SX, S0)})
    syst = device(lead)
    syst[min(syst.sites())] += 0.4 * np.kron(
        SY, SX + S0 * (kind == "chiral") if kind != "time_reversal" else SY
    )
    syst = syst.finalized()
    found, expected = kwant.smatrix(bgf.replace_leads(syst), 0), kwant.smatrix(syst, 0)
    phases = []
    for ours, theirs in zip(found.lead_info, expected.lead_info, strict=True):
        assert_close(ours.momenta, theirs.momenta)
        phases.append(
            (theirs.wave_functions.conj() * ours.wave_functions).sum(0) * abs(ours.velocities)
        )
    incoming, outgoing = np.hstack(np.reshape(phases, (2, 2, -1)))
    assert_close(outgoing[:, None] * found.data / incoming, expected.data)


@pytest.mark.parametrize(
    ("lead", "start"),
    [
        (strip(4), 1.5),
        (ribbon((1, 0), 2.1), 0.3),
        (nanowire(1, 0.2, conservation_law=-CHARGE), -0.05),
        (wire(0 * S0, -S0 + 0.3j * SY, time_reversal=1j * SY), -0.05),
    ],
)
def test_phases_are_smooth_in_the_energy(lead, start):
    syst = device(lead, disorder=0.3, attach=bgf.attach_lead).finalized()
    found = [kwant.smatrix(syst, start + x).data for x in np.arange(11) / 100]
    assert abs(np.diff(found, 2, axis=0)).max() < 0.02
