import numpy as np
import pytest
import scipy.sparse
import tinyarray
from numpy.testing import assert_allclose

import kwant_bgf as bgf

from ..support.blocks import CHAIN, chain_selfenergy, strip

from_blocks = bgf.SemiInfinite.from_blocks


@pytest.mark.parametrize(
    "convert", [list, np.float32, np.int8, tinyarray.array, scipy.sparse.csr_array]
)
def test_any_kind_of_matrix(convert):
    edge = from_blocks([convert([[x]]) for x in (-1, 0, -1)])
    assert_allclose(edge.selfenergy(np.float32(0.5)), [[chain_selfenergy(0.5)]], rtol=1e-14)
    assert edge.selfenergy([]).shape == (0, 1, 1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1, np.inf, 1],), "blocks.*finite.*inf"),
        ((np.ones((2, 2, 2)),), "blocks.*odd number"),
        ((np.ones((3, 2, 3)),), "blocks.*square"),
        (([np.eye(2), np.eye(3), np.eye(2)],), "blocks.*ragged"),
        ((3 * [scipy.sparse.eye(10**6)],), "limit of 10000"),
        ((np.ones(30_001),), "limit of 10000"),
        ((CHAIN, [0.5, 1, 0.5]), "overlap.*positive"),
        ((CHAIN, [0.500001 * np.exp(0.4j), 1, 0.500001 * np.exp(-0.4j)]), "overlap.*positive"),
        ((CHAIN, [0.1, 1, 0.2]), "overlap.*Hermitian"),
        ((CHAIN, [np.eye(2)]), "overlap.*2 orbitals"),
    ],
)
def test_bad_blocks(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_blocks(*arguments)


def test_a_barely_positive_overlap_is_accepted():
    edge = from_blocks(CHAIN, [0.499999 * np.exp(0.4j), 1, 0.499999 * np.exp(-0.4j)])
    assert_allclose(edge.selfenergy(0), [[-1j]], atol=1e-12)


@pytest.mark.parametrize(
    "energy, options, error, message",
    [
        ([0, np.nan], {}, ValueError, "energy.*finite"),
        ("0.5", {}, TypeError, "energy.*numbers"),
        (None, {}, TypeError, "energy.*numbers"),
        ([0, 1], {"threads": 0}, ValueError, "threads"),
        ([0, 1], {"threads": 1.5}, TypeError, "threads"),
        ([0, 1], {"executor": 4}, TypeError, "executor"),
    ],
)
def test_bad_sweeps(energy, options, error, message):
    with pytest.raises(error, match=message):
        from_blocks(CHAIN).selfenergy(energy, **options)


def test_unknown_method():
    with pytest.raises(ValueError, match="method.*'auto'.*'qr'"):
        from_blocks(CHAIN, method="qr")


def test_a_result_larger_than_the_memory_is_refused():
    with pytest.raises(ValueError, match="GB"):
        from_blocks(strip(1000)).selfenergy(np.zeros(10**6))
