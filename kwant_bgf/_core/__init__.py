"""The solvers: arrays in, arrays out.

Notation, throughout. ``blocks[m - d] = <n + d|H|n>`` for a cell of N orbitals and range m. The
enlarged cell joins m cells, has n = mN orbitals, and couples to its neighbours only:

    V psi[j - 1] + A psi[j] + W psi[j + 1] = 0,        A = h - E.

With an overlap, each of V, A and W is H - E S. The boundary function is g = <0|G|0> of the half
space j >= 0, the self-energy is Sigma = W g V, and the transfer matrix is F = g V.
"""

import importlib.util

if importlib.util.find_spec(".lapack", __name__) is None:
    raise ImportError(
        f"The copy of kwant_bgf in {__path__[0].removesuffix('_core')} is not compiled for this "
        "Python. If that is a clone and you have installed the package, start Python in another "
        "folder. To use the clone itself, run `pip install -e .` in it."
    )
