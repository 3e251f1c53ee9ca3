"""The Z2 index, against the known phase diagrams of three models."""

import numpy as np
import pytest
import scipy.linalg

import kwant_bgf as bgf

from ..support.checks import SX, SY, SZ
from ..support.finite import CHAIN, chern
from ..support.hard_leads import direct_sum, from_hoppings

half_space = bgf.SemiInfinite.from_blocks
ONE = np.eye(2)
# Spin, then orbital. The first is even under time reversal, and the others are odd.
MASS, GX, GY, GZ, FIFTH = (
    np.kron(*pair) for pair in [(ONE, SZ), (SZ, SX), (ONE, SY), (SX, SX), (SY, SX)]
)


def bhz(mass, extra=0):
    """Topological for ``0 < |mass| < 2``."""
    return lambda k: from_hoppings(
        (mass - np.cos(k)) * MASS + np.sin(k) * GY + extra, (1j * GX - MASS) / 2
    )


def kane_mele(staggered, rashba):
    """With a spin-orbit hopping of 0.06: topological below 0.312 if there is no Rashba term."""
    kwant = pytest.importorskip("kwant")
    lattice = kwant.lattice.honeycomb(norbs=2)
    model = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))

    def nearest(to, start):
        x, y = np.sqrt(3) * (to.pos - start.pos)
        return ONE + 1j * rashba * (SX * y - SY * x)

    for sign, family in zip((1, -1), lattice.sublattices, strict=True):
        model[family(0, 0)] = sign * staggered * ONE
        for step in (1, 0), (-1, 1), (0, -1):
            model[kwant.HoppingKind(step, family)] = 0.06j * sign * SZ
    model[lattice.neighbors()] = nearest
    return model


@pytest.mark.parametrize(("mass", "index"), [(-2.1, 0), (-1, 1), (1.999, 1), (2.001, 0)])
def test_bhz(mass, index):
    assert half_space(bhz(mass)).z2_index(0) == index


@pytest.mark.parametrize(("mass", "index"), [(1, 1), (3, 0)])
def test_bhz_without_a_conserved_spin(mass, index):
    edge = half_space(lambda k: 1.6e-19 * bhz(mass, 0.3 * np.kron(SY, SY))(k))
    assert edge.reversed().z2_index(3e-20) == index


@pytest.mark.parametrize(("staggered", "normal", "index"), [(0.1, (2, 1), 1), (0.4, (0, 1), 0)])
def test_kane_mele_with_rashba_coupling(staggered, normal, index):
    assert bgf.SemiInfinite(kane_mele(staggered, 0.05), normal).z2_index(0) == index


def test_two_copies_are_trivial_and_so_is_no_band():
    assert half_space(lambda k: direct_sum(bhz(1)(k), bhz(0.7)(k))).z2_index(0.1) == 0
    assert half_space(bhz(1)).z2_index(-9) == 0


@pytest.mark.parametrize(("mass", "strong", "weak"), [(4, 0, 0), (2, 1, 0), (0, 0, 1), (-2, 1, 1)])
def test_strong_and_weak_indices(mass, strong, weak):
    surface = half_space(lambda k: bhz(mass - np.cos(k[1]), np.sin(k[1]) * GZ)(k[0]))
    zero, pi = (surface.z2_index(0, line=(None, k)) for k in (0, np.pi))
    assert ((zero + pi) % 2, pi) == (strong, weak)


def test_a_symmetry_that_holds_to_six_digits_will_do():
    noise = np.random.default_rng(0).normal(size=(4, 4)) * 1e-6
    assert half_space(bhz(1, noise + noise.T)).z2_index(0) == 1


@pytest.mark.parametrize(
    ("blocks", "reason"),
    [
        (chern, "bands at k = 0 do not come in Kramers pairs"),
        (bhz(1, 0.01 * np.kron(SZ, ONE)), "bands at k = 0 do not come in Kramers pairs"),
        (lambda k: bhz(1, 0.1 * np.sin(k) * np.eye(4))(k), "opposite momentum"),
        (bhz(1, 0.1 * FIFTH), "edge states at k = 0 do not come in Kramers pairs"),
        (lambda k: [scipy.linalg.block_diag(x, x) for x in chern(k)], "chiral modes"),
    ],
)
def test_a_model_without_time_reversal_is_refused(blocks, reason):
    with pytest.raises(ValueError, match=reason):
        half_space(blocks).z2_index(0)


def test_bad_input():
    for mass, energy in (1, 1.5), (2, 0):
        with pytest.raises(ValueError, match="not in a gap"):
            half_space(bhz(mass)).z2_index(energy)
    with pytest.raises(ValueError, match="real"):
        half_space(bhz(1)).z2_index(0.1j)
    with pytest.raises(ValueError, match="z2_index needs a 2D or 3D model"):
        half_space(CHAIN).z2_index(3)
    surface = half_space(lambda k: bhz(1)(k[0]))
    with pytest.raises(ValueError, match="needs a line"):
        surface.z2_index(0)
    with pytest.raises(ValueError, match="must be 0 or pi"):
        surface.z2_index(0, line=(None, 0.3))
