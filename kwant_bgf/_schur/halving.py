"""A real lead's roots come in pairs (z, 1/z), so an eigenproblem of half the size gives them all.

The Cayley matrix K then has eigenvalues +-lambda, and every eigenvalue of K^2 is double. Arnoldi's
process, kept orthogonal to the symplectic partners of its own vectors, sees each of them once.
"""

import numpy as np

from .._common.matrices import dagger, generic, times
from . import lapack
from .cayley import Cayley, RetardedSubspace, choose, complex_schur


def divide(cayley: Cayley) -> RetardedSubspace | None:
    matrix, rank = cayley.matrix, len(cayley.matrix) // 2
    square = matrix @ matrix
    krylov = generic(2 * rank, 2 * rank, real=True).astype(square.dtype, order="F")
    lapack.isotropic_arnoldi(square, krylov)
    krylov = np.ascontiguousarray(krylov[:, ::2])
    t, q = complex_schur(dagger(krylov) @ (square @ krylov))
    first = times(krylov, q)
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
