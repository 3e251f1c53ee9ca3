"""One chain of cells: H(z), its sectors and bands, a cell as a scatterer, and modes.

Notation, throughout the package. ``blocks[m - d] = <n + d|H|n>`` for a cell of N orbitals and range
m. The enlarged cell joins m cells, has n = mN orbitals, and couples to its neighbours only:

    V psi[j - 1] + A psi[j] + W psi[j + 1] = 0,        A = h - E.

With an overlap, each of V, A and W is H - E S. The boundary function is g = <0|G|0> of the half
space j >= 0, the self-energy is Sigma = W g V, and the transfer matrix is F = g V.
"""
