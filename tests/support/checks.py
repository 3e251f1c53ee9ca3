"""Constants and checks that the tests of several folders share."""

import numpy as np

S0 = np.eye(2)
PAULI = SX, SY, SZ = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def assert_close(found, expected, tolerance=1e-10):
    """Equal shapes, and agreement relative to the largest element, whatever the units."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)
