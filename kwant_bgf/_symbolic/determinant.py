"""The determinant and the adjugate of E - H(z), for each group of orbitals that are coupled."""

import math
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from .algebra import Algebra, refusal, vanishes

_HOPELESS = 10**7  # So far beyond the limits on the work that no cancellation will help.


class Laurent(NamedTuple):
    """``sum(coefficients[i] * z**(lowest + i))``. The first and last coefficients are not zero."""

    lowest: int
    coefficients: np.ndarray


class Sector(NamedTuple):
    """Orbitals that couple to no others. On them, ``(E - H(z))^-1 = adjugate / det``.

    If every band is `copies` times degenerate, the determinant is ``det**copies``.
    """

    orbitals: np.ndarray
    blocks: np.ndarray
    copies: int
    det: Laurent
    adjugate: Laurent


def sectors(blocks: np.ndarray, energy: Any) -> list[Sector]:
    """Split blocks of shape (2m + 1, N, N), and run the recurrence on each part."""
    count, labels = connected_components((blocks != 0).any(axis=0), directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [_sector(group, blocks[:, group][:, :, group], energy) for group in groups]


def _sector(orbitals: np.ndarray, blocks: np.ndarray, energy: Any) -> Sector:
    size = len(orbitals)
    if _most_terms(blocks) > _HOPELESS:
        raise refusal("the determinant")
    algebra = Algebra("the determinant", blocks, [energy])
    exact, (variable,) = algebra.arrays
    for copies in (n for n in range(size, 0, -1) if size % n == 0):
        det, adjugate = _polynomials(algebra, exact, variable, copies)
        if copies == 1 or _is_inverse(algebra, exact, variable, det, adjugate):
            break
    return Sector(orbitals, blocks, copies, *(_trimmed(algebra, x) for x in (det, adjugate)))


def _most_terms(blocks: np.ndarray) -> int:
    """Bound the determinant's length, by the products of the rows' terms and by the monomials."""
    terms = np.vectorize(lambda x: len(sympy.Add.make_args(x)) * (x != 0))(blocks)
    symbols = len(set().union(*(x.free_symbols for x in blocks.flat)))
    count, size = blocks.shape[:2]
    monomials = math.comb(size + symbols + 1, size) * count * size
    return min(math.prod((1 + terms.sum(axis=(0, 2))).tolist()), monomials)


def _polynomials(
    algebra: Algebra, blocks: np.ndarray, energy: Any, copies: int
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's Eqs. (4) and (11), by Horner's scheme in the energy."""
    m = len(blocks) // 2
    det, adjugate = np.array([algebra.ring.one]), None
    for matrix, coefficient in algebra.recurrence(blocks, copies):
        det = _times(det, energy, m) + coefficient
        adjugate = matrix if adjugate is None else _times(adjugate, energy, m) + matrix
    assert adjugate is not None
    return det, adjugate


def _times(coefficients: np.ndarray, energy: Any, m: int) -> np.ndarray:
    """Multiply by the energy, and make room for m more powers of z on either side."""
    result = np.zeros((len(coefficients) + 2 * m, *coefficients.shape[1:]), object)
    result[m : m + len(coefficients)] = coefficients * np.array(energy, object)
    return result


def _is_inverse(
    algebra: Algebra, blocks: np.ndarray, energy: Any, det: np.ndarray, adjugate: np.ndarray
) -> bool:
    """Tell whether (E - H) adjugate = det, as it is if the bands repeat as often as assumed."""
    rest = _times(adjugate, energy, len(blocks) // 2)
    rest -= det[:, None, None] * np.eye(blocks.shape[-1], dtype=object)
    for i, block in enumerate(blocks):
        rest[i : i + len(adjugate)] -= algebra.multiply(block, adjugate)
    return algebra.all_vanish(rest)


def _trimmed(algebra: Algebra, polynomials: np.ndarray) -> Laurent:
    """Drop the extreme powers of z that vanish, as they do where the hopping is singular."""
    coefficients = algebra.expressions(polynomials) + sympy.S.Zero
    first, last = 0, len(coefficients) - 1
    while all(map(vanishes, coefficients[first : first + 1].flat)):
        first += 1
    while all(map(vanishes, coefficients[last : last + 1].flat)):
        last -= 1
    return Laurent(first - len(coefficients) // 2, coefficients[first : last + 1])
