"""The shared arithmetic, and the limit towards the real axis."""

import itertools

import numpy as np
import pytest

from kwant_bgf._common.matrices import inverse, product, solve
from kwant_bgf._common.poles import Limit

from ..support.checks import assert_close
from ..support.hard_leads import noise

RNG = np.random.default_rng(5)


@pytest.mark.parametrize("size", [1, 2, 3, 5, 100])
def test_a_singular_matrix_spoils_only_its_point(size):
    stack = noise(RNG, 3, size, size) * np.array([1, 0, 1])[:, None, None]
    with np.errstate(all="ignore"):
        found = inverse(stack)
        identities = product(found, stack)
    assert not np.isfinite(found[1]).any()
    assert_close(identities[::2], [np.eye(size)] * 2, atol=1e-12)


@pytest.mark.parametrize("size", [5, 100])
@pytest.mark.parametrize("shape", [(), (3,)], ids=["shared sources", "own sources"])
def test_solutions_satisfy_their_equations(size, shape):
    stack = noise(RNG, 3, size, size) * np.array([1, 0, 1])[:, None, None]
    sources = noise(RNG, *shape, size, size + 7)
    inputs = stack.copy(), sources.copy()
    found = solve(stack, sources)
    assert np.isnan(found[1]).all()
    assert_close((stack @ found - sources)[::2], 0, atol=1e-11)
    assert np.array_equal(stack, inputs[0]) and np.array_equal(sources, inputs[1])


FACTORS = {
    "complex": lambda size: noise(RNG, size, size),
    "stack": lambda size: noise(RNG, 2, size, size),
    "real": lambda size: noise(RNG, size, size, real=True).real,
    "sparse": lambda size: (1 + 2j) * np.eye(size, k=1) - np.eye(size, k=-2),
    "zero": lambda size: np.zeros((size, size)),
}


@pytest.mark.parametrize("size", [1, 3, 30, 100, 170])
def test_every_kind_of_product_is_the_plain_one(size):
    for left, right in itertools.product([make(size) for make in FACTORS.values()], repeat=2):
        assert_close(product(left, right), left @ right, atol=1e-12)
        assert_close(product(left[..., 1:, :], right), left[..., 1:, :] @ right, atol=1e-12)
        assert_close(product(left, right[..., 1:]), left @ right[..., 1:], atol=1e-12)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_the_limit_of_a_polynomial_is_exact(count):
    polynomial = np.polynomial.Polynomial(RNG.normal(size=count))
    limit = Limit.of(polynomial(0.1 * 2.0 ** np.arange(count)), 1.0)
    assert_close(limit.value, polynomial(0), atol=1e-12)
    assert limit.error > 1e-9 and not limit.is_pole


def test_a_value_has_a_pole_only_if_it_is_large_and_diverges():
    def green(h):
        """One point on a level, one beside it, and one on a level of negligible weight."""
        return np.array([[1 / (1j * h)], [1 / (1e-9 + 1j * h)], [1e-15 / (1j * h)]])

    limit = Limit.of([green(1e-15), green(2e-15)], np.ones(3))
    assert limit.is_pole.tolist() == [True, False, False]
    assert_close(limit.value[1], 1e9, rtol=1e-10)
