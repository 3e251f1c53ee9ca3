"""A real lead's roots come in pairs (z, 1/z), so an eigenproblem of half the size gives them all.

The Cayley matrix K then has eigenvalues +-lambda, and every eigenvalue of K^2 is double. Arnoldi's
process, kept orthogonal to the symplectic partners of its own vectors, sees each of them once.
"""

import numpy as np

from . import lapack
from .blocks import dagger, times
from .spectrum import Cayley, Division, choose, complex_schur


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
    matrix, rank = cayley.matrix, len(cayley.matrix) // 2
    square = matrix @ matrix
    rows = _isotropic_basis(square)
    t, q = complex_schur(rows.conj() @ square @ rows.T)
    first = times(rows.T, q)
    values = np.sqrt(t.diagonal())

    def waves_of(mask: np.ndarray) -> np.ndarray:
        pairs = mask[:rank] | mask[rank:]
        mixtures = first @ lapack.eigenvectors(t, pairs)
        image, scaled = times(matrix, mixtures), values[pairs] * mixtures
        return cayley.to_waves(
            np.hstack([image + scaled, image - scaled])[:, mask[np.tile(pairs, 2)]]
        )

    found = choose(cayley.roots(np.concatenate([values, -values])), waves_of, True, True)
    if found is None or (found[0][:rank] == found[0][rank:]).any():
        return None

    # In the basis (first, second), K^2 = [[T, G], [0, T^T]]. Let R be its square root that has the
    # retarded eigenvalues. Then K + R vanishes on the advanced solutions and maps all else onto the
    # retarded ones. Eigenvectors would be simpler, but those of decaying waves are near parallel.
    second = np.vstack([-first[rank:], first[:rank]]).conj()
    root = lapack.square_root(t, np.where(found[0][:rank], values, -values))
    corner = lapack.sylvester(root, dagger(first) @ times(square, second))
    # It is applied to the waves with beta = 0, (a, b) = (1, -i), of which none is advanced.
    upper, lower = (dagger(x[:rank] + 1j * x[rank:]) for x in (first, second))
    basis = first @ (root @ upper + corner @ lower) + second @ (root.T @ lower)
    basis += matrix[:, :rank] - 1j * matrix[:, rank:]
    return found[1]._replace(basis=cayley.to_waves(basis))
