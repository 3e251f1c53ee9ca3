"""Constants and checks that the tests of several folders share."""

import numpy as np

S0 = np.eye(2)
PAULI = SX, SY, SZ = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def assert_close(found, expected, tolerance=None, *, atol=None, rtol=None):
    """The suite's one comparison of numbers. It allows what the call says, and nothing else.

    ============================  ==========================================================
    ``(found, expected)``         1e-10 of the largest expected element, whatever the units.
    ``(found, expected, 1e-8)``   1e-8 of that element.
    ``atol=1e-8``                 1e-8.
    ``rtol=1e-8``                 1e-8 of each expected element, plus `atol` if it is given.
    ============================  ==========================================================

    The shapes must be equal, unless one number is expected. NaN and infinity must be matched.
    """
    __tracebackhide__ = True
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape or not expected.ndim, (found.shape, expected.shape)
    found, expected = (x.astype(complex) for x in np.broadcast_arrays(found, expected))
    finite = np.isfinite(expected)
    assert np.array_equal(found[~finite], expected[~finite], equal_nan=True), (found, expected)
    found, expected = found[finite], expected[finite]
    if atol is None and rtol is None:
        atol = (1e-10 if tolerance is None else tolerance) * abs(expected).max(initial=0)
    else:
        assert tolerance is None, "Give one kind of tolerance."
    errors, allowed = abs(found - expected), (atol or 0) + (rtol or 0) * abs(expected)
    if not (errors <= allowed).all():
        worst = np.argmax(np.nan_to_num(errors - allowed, nan=np.inf))
        raise AssertionError(
            f"{found[worst]:.16g} is not {expected[worst]:.16g}: it is off by "
            f"{errors[worst]:.1e}, and {allowed[worst]:.1e} is allowed."
        )
