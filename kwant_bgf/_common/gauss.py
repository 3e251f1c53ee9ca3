"""Gauss's rule from -1 to 1, and how to tell that it does not resolve a function."""

import numpy as np

_ORDER = 16  # High enough that a smooth panel is done at once, and low enough to halve cheaply.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
#: Gives the two highest Legendre coefficients of the values at the nodes. A rule of half the order
#: would miss the very next ones, so they generously estimate this rule's error.
TAIL = (np.polynomial.legendre.legvander(NODES, _ORDER - 1) * WEIGHTS[:, None]).T[-2:] * _ORDER**0.5
