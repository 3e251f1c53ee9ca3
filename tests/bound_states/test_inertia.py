"""The linear algebra under the search for levels."""

import numpy as np
import pytest
import scipy.sparse as sp

from kwant_bgf._bound_states.spectrum import inertia, nearest_eigenpairs
from kwant_bgf._chain.bands import Bands

from ..support.checks import assert_close


def test_a_mixture_of_distant_levels_is_not_a_near_one():
    """Inverse iteration cannot separate +1 from -1, and their mixture has a value near 0."""
    values, _ = nearest_eigenpairs(np.diag(np.tile([1.0, -1.0], 50)), np.eye(100), 3, 1.0)
    assert (abs(values) > 0.7).all()


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
def test_inertia_is_right_or_withheld(kind):
    chain = np.eye(41, k=1) + np.eye(41, k=-1) + 0j
    assert inertia(kind(chain - 1e-5 * np.eye(41)), np.zeros(41), 1) == 21
    assert inertia(kind(chain + 1e-5 * np.eye(41)), np.zeros(41), 1) == 20
    assert inertia(kind(chain), np.zeros(41), 1) is None
    assert inertia(kind(chain + 1e-5 * np.eye(41)), np.full(41, 1e-4), 1) is None


def test_band_edge_at_a_peak_that_the_grid_underrates():
    """Of two bands, the slightly lower one has its top on the grid, and the higher one does not."""
    hopping = np.diag([0.5, 0.5 * (1 + 1e-7) * np.exp(2j)])
    (gaps,) = Bands(np.array([[hopping, np.zeros((2, 2)), hopping.conj()]])).gaps()
    assert_close(gaps, [(-np.inf, -1 - 1e-7), (1 + 1e-7, np.inf)], rtol=1e-14)
