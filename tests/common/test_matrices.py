"""The shared arithmetic, and the limit towards the real axis."""

import numpy as np
import pytest

from kwant_bgf._common.matrices import inverse, product, times
from kwant_bgf._common.real_axis import limit

from ..support.checks import assert_close
from ..support.hard_leads import noise

RNG = np.random.default_rng(5)


@pytest.mark.parametrize("size, columns", [(1, 1), (9, 20), (37, 0), (70, 5)])
@pytest.mark.parametrize("kind", [np.real, np.asarray])
def test_products_that_skip_zeros(size, columns, kind):
    dense = kind(noise(RNG, size, size))
    picking = dense * np.eye(size)[RNG.permutation(size)] * (RNG.random((size, 1)) < 0.7)
    sparse_at_first = np.vstack([picking[:2], dense[2:]])
    for left in (dense, picking, sparse_at_first):
        for right in (noise(RNG, size, columns), noise(RNG, columns, size).real.T):
            assert_close(times(left.T.copy().T, right), left @ right, atol=1e-13)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_a_singular_matrix_spoils_only_its_point(size):
    stack = noise(RNG, 3, size, size) * np.array([1, 0, 1])[:, None, None]
    with np.errstate(all="ignore"):
        found = inverse(stack)
        identities = product(found, stack)
    assert not np.isfinite(found[1]).any()
    assert_close(identities[::2], [np.eye(size)] * 2, atol=1e-12)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_the_limit_of_a_polynomial_is_exact(count):
    polynomial = np.polynomial.Polynomial(RNG.normal(size=count))
    value, change = limit(polynomial(0.1 * 2.0 ** np.arange(count)))
    assert_close(value, polynomial(0), atol=1e-12)
    assert abs(change) > 1e-9
