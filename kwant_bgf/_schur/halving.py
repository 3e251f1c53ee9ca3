"""A real lead's roots come in pairs (z, 1/z), so an eigenproblem of half the size gives them all.

The Cayley matrix K then has eigenvalues +-lambda, and every eigenvalue of K^2 is double. Arnoldi's
process, kept orthogonal to the symplectic partners of its own vectors, sees each of them once.
"""

import numpy as np

from .._common.matrices import dagger, generic, times
from . import lapack
from .cayley import Cayley, RetardedSubspace, choose, complex_schur, packed


def divide(cayley: Cayley) -> RetardedSubspace:
    matrix, rank = cayley.matrix, cayley.matrix.shape[-1] // 2
    square = matrix @ matrix
    rows = np.empty_like(square)
    rows[...] = generic(2 * rank, 2 * rank, real=True)
    lapack.isotropic_arnoldi(square, rows)
    krylov = np.ascontiguousarray(rows[:, ::2].swapaxes(1, 2))
    t, q, values = complex_schur(dagger(krylov) @ (square @ krylov))
    first, values = times(krylov, q), np.sqrt(values)

    def waves_of(mask: np.ndarray) -> np.ndarray:
        pairs = mask[:, :rank] | mask[:, rank:]
        mixtures = first @ lapack.eigenvectors(t, pairs)
        image, scaled = times(matrix, mixtures), packed(values, pairs)[:, None] * mixtures
        wanted = [packed(half.astype(float), pairs) == 1 for half in np.split(mask, 2, axis=1)]
        both = np.concatenate([image + scaled, image - scaled], axis=2)
        return cayley.to_waves(packed(both, np.hstack(wanted)))

    chosen, found = choose(cayley.roots(np.hstack([values, -values])), waves_of, True, True)
    found = found._replace(clear=(chosen[:, :rank] != chosen[:, rank:]).all(axis=1))
    if not found.clear.any():
        return found

    # In the basis (first, second), K^2 = [[T, G], [0, T^T]]. Let R be its square root that has the
    # retarded eigenvalues. Then K + R vanishes on the advanced solutions and maps all else onto the
    # retarded ones. Eigenvectors would be simpler, but those of decaying waves are near parallel.
    second = np.concatenate([-first[:, rank:], first[:, :rank]], axis=1).conj()
    root = lapack.square_root(t, np.where(chosen[:, :rank], values, -values))
    corner = lapack.sylvester(root, dagger(first) @ times(square, second))
    # It is applied to the waves with beta = 0, (a, b) = (1, -i), of which none is advanced.
    upper, lower = (dagger(x[:, :rank] + 1j * x[:, rank:]) for x in (first, second))
    basis = first @ (root @ upper + corner @ lower) + second @ (root.swapaxes(1, 2) @ lower)
    basis += matrix[..., :rank] - 1j * matrix[..., rank:]
    return found._replace(basis=cayley.to_waves(basis))
