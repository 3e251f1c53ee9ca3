"""The thresholds that decide accuracy."""

import numpy as np

EPS = float(np.finfo(float).eps)
TOLERANCE = 1e-10


ROUNDING = 8 * EPS
ZERO = 2 * ROUNDING
UNRESOLVED = 8 * ROUNDING
SAFETY = 4.0
SHARP = 1e-13
LARGE = 100.0
NEAR_CIRCLE = 1e-4
SMALL_ROOT = 0.03
CONVERGED = 1e-5
