"""The thresholds that decide accuracy."""

import numpy as np

EPS = float(np.finfo(float).eps)
TOLERANCE = 1e-10
