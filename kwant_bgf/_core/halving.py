"""A real lead's roots come in pairs (z, 1/z), so an eigenproblem of half the size gives them all.

The Cayley matrix K then has eigenvalues +-lambda, and every eigenvalue of K^2 is double. Arnoldi's
process, kept orthogonal to the symplectic partners of its own vectors, sees each of them once.
"""

import numpy as np

from .spectrum import Cayley, Division, choose


def _isotropic_basis(square: np.ndarray) -> np.ndarray:
    """Rows that span an invariant subspace of K^2, with one vector of each eigenspace."""
    rank = len(square) // 2
    rng = np.random.default_rng(0)
    rows = np.zeros((2 * rank, 2 * rank), square.dtype)
    real = np.isrealobj(square)
    conjugates = rows if real else rows.copy()
    vector = rng.normal(size=2 * rank)
    for j in range(0, 2 * rank, 2):
        while True:
            vector = vector - (conjugates[:j] @ vector) @ rows[:j]
            before = np.vdot(vector, vector).real
            vector -= (conjugates[:j] @ vector) @ rows[:j]
            after = np.vdot(vector, vector).real
            if not after <= before / 4:
                break
            vector = rng.normal(size=2 * rank)  # Nothing new was left: the subspace had closed.
        rows[j] = vector / np.sqrt(after)
        conjugates[j + 1, :rank], conjugates[j + 1, rank:] = rows[j, rank:], -rows[j, :rank]
        if not real:
            conjugates[j], rows[j + 1] = rows[j].conj(), conjugates[j + 1].conj()
        vector = square @ rows[j]
    return rows[::2]


def divide(cayley: Cayley) -> Division | None:
    square = cayley.matrix @ cayley.matrix
    rows = _isotropic_basis(square)
    values, mixtures = np.linalg.eig(rows.conj() @ square @ rows.T)
    values, mixtures = np.sqrt(values.astype(complex)), rows.T @ mixtures
    image = cayley.matrix @ mixtures
    waves = cayley.to_waves(np.hstack([image + values * mixtures, image - values * mixtures]))
    found = choose(cayley.roots(np.r_[values, -values]), lambda mask: waves[:, mask], True, True)
    return found and found[1]._replace(basis=waves[:, found[0]])
