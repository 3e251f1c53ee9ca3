from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

import kwant_bgf as bgf
from kwant_bgf._fla.recurrence import recurrence

from ..support.blocks import chern, kitaev
from ..support.checks import assert_close
from ..support.hard_leads import bloch, noise


@pytest.mark.parametrize("mass, k", [(1.0, 0.3), (-0.4, 2.0)])
def test_the_papers_chern_coefficients(mass, k):
    blocks = chern(mass, k)
    det, adjugate = bgf.faddeev_leverrier(blocks)
    side, centre = mass - np.cos(k), -(mass**2 + 2 * (1 - mass * np.cos(k)))
    assert_close(det, [[0, side, centre, side, 0], [0] * 5, [0, 0, 1, 0, 0]], atol=1e-14)
    assert_close(adjugate[0], blocks, atol=1e-15)
    assert_close(adjugate[1], [np.zeros((2, 2)), np.eye(2), np.zeros((2, 2))])


@pytest.mark.parametrize("mu, delta, k", [(1.0, 1.0, 0.3), (0.6, 0.45, -1.9)])
def test_the_papers_kitaev_coefficients(mu, delta, k):
    blocks = kitaev(mu, delta, k)
    det, adjugate = bgf.faddeev_leverrier(blocks)
    first = (delta**2 - 1) / 4
    second = mu - np.cos(k) - 1j * delta**2 * np.sin(k)
    third = -(1 + delta**2 + mu**2) + 2 * mu * np.cos(k) + (delta**2 - 1) / 2 * np.cos(2 * k)
    expected = [[first, second, third, second.conjugate(), first], [0] * 5, [0, 0, 1, 0, 0]]
    assert_close(det, expected, atol=1e-14)
    assert_close(adjugate[0], blocks, atol=1e-15)


@pytest.mark.parametrize("reach, size", [(0, 4), (1, 1), (1, 5), (3, 3)])
def test_against_determinant_and_inverse(reach, size):
    blocks = noise(np.random.default_rng(size), 2 * reach + 1, size, size)
    found = bgf.faddeev_leverrier(blocks)
    assert found.det.shape == (size + 1, 2 * reach * size + 1)
    energies, k = np.array([0.3, -1 + 0.2j]), 0.8 - 0.1j
    matrices = energies[:, None, None] * np.eye(size) - bloch(blocks, k)
    det = np.linalg.det(matrices)
    assert_close(found.det_at(energies, np.exp(1j * k)), det, rtol=1e-11)
    adjugate = det[:, None, None] * np.linalg.inv(matrices)
    assert_close(found.adjugate_at(energies, np.exp(1j * k)), adjugate, rtol=1e-10)


@pytest.mark.parametrize("convert", [list, np.float32, scipy.sparse.csr_matrix])
def test_one_matrix_gives_its_characteristic_polynomial(convert):
    det, adjugate = bgf.faddeev_leverrier(convert([[1, 2], [3, 4]]))
    assert_close(det[:, 0], [-2, -5, 1])
    assert_close(adjugate[:, 0], [[[-4, 2], [3, -1]], np.eye(2)])


@pytest.mark.parametrize(
    "blocks", [np.ones((2, 3)), np.ones((2, 2, 2)), [[1], [1, 2]], [np.nan], []]
)
def test_bad_blocks(blocks):
    with pytest.raises(ValueError, match="blocks"):
        bgf.faddeev_leverrier(blocks)


def test_the_recurrence_is_exact_on_fractions():
    matrix = np.array([[Fraction(1, i + j + 1) for j in range(4)] for i in range(4)])
    *_, (adjugate, det) = recurrence(matrix[None])
    assert det[0] == Fraction(1, 6048000)  # Hilbert's matrix.
    assert (matrix @ adjugate[0] == -det[0] * np.eye(4, dtype=object)).all()
