"""Which roots are retarded, once the symbols of a closed form have values. It works on arrays.

A factor of the determinant comes as a table: ``table[..., i, j]`` multiplies ``z**i * E**j``. It is
monic in E, and has `count` retarded roots: the smallest ones, at E + i0 if E is real.

Floats are judged in floats, to within their rounding. Exact numbers may hold a gap far below that,
so `precise_roots` judges them with as many digits as it is told.
"""

import mpmath
import numpy as np

from .._common.tolerances import CLEAR, DEGENERATE, FAINT, NEAR_CIRCLE, NODE, ROUNDING, SAFETY

# Imaginary parts that break a tie, relative to the energy's scale. The first that stands clear of
# rounding decides: simple roots need the least, and roots that meet need more.
_NUDGES = 0.0, DEGENERATE, FAINT, CLEAR, NEAR_CIRCLE
# We solve for 1 / (z - _ORIGIN), which is finite also where the degree drops. No symmetry of a
# lead is likely to put a root here.
_ORIGIN = 1.3 * np.exp(0.913j)


def _companion(coefficients: np.ndarray) -> np.ndarray:
    """For each row of coefficients, a matrix with the eigenvalues 1 / (z - _ORIGIN)."""
    shifted, degree = coefficients.copy(), coefficients.shape[1] - 1
    for start in range(degree):  # Horner's scheme gives the powers of z - _ORIGIN.
        for i in range(degree - 1, start - 1, -1):
            shifted[:, i] += _ORIGIN * shifted[:, i + 1]
    companion = np.tile(np.eye(degree, k=-1, dtype=shifted.dtype), (len(shifted), 1, 1))
    companion[:, 0] = -shifted[:, 1:] / shifted[:, :1]
    return companion


def _upwards(table: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """A step of the size of the spectrum, away from the real axis, for a list of points."""
    bounds = abs(table).sum(axis=1)[:, :-1] ** (1 / np.arange(table.shape[-1] - 1, 0, -1))
    sides = np.where(energy.astype(complex).imag < 0, -1j, 1j)
    return sides * np.maximum(abs(energy), bounds.max(axis=1))


def _all_roots(table: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots by rising modulus, and their rounding errors, for a list of points."""
    degree = table.shape[1] - 1
    terms = table * energy[:, None, None] ** np.arange(table.shape[2])
    coefficients = terms.sum(axis=2)
    companion = _companion(coefficients)
    solvable = np.isfinite(companion).all(axis=(1, 2))
    inverse = np.linalg.eigvals(np.where(solvable[:, None, None], companion, 0))
    z = _ORIGIN + 1 / np.where(inverse == 0, ROUNDING, inverse)
    z[~solvable] = np.nan
    z = np.take_along_axis(z, abs(z).argsort(axis=1), axis=1)

    powers = np.arange(degree + 1)
    slope = (powers[1:] * coefficients[:, None, 1:] * z[..., None] ** powers[:-1]).sum(axis=2)
    reach = abs(z[..., None] - _ORIGIN) + abs(_ORIGIN)
    size = (abs(terms).sum(axis=2)[:, None] * reach**powers).sum(axis=2)
    return z, ROUNDING * size / abs(slope)


@np.errstate(all="ignore")
def retarded_roots(table: np.ndarray, energy: np.ndarray, count: int) -> np.ndarray:
    """Return them by falling modulus, with the shape ``energy.shape + (count,)``."""
    shape = energy.shape
    table, energy = table.reshape(-1, *table.shape[-2:]), energy.ravel()
    roots, errors = _all_roots(table, energy)
    step = _upwards(table, energy)

    merged = _merged(roots, errors)
    chosen, tied = merged[:, :count].copy(), np.arange(len(energy) if count < roots.shape[1] else 0)
    for nudge in _NUDGES if len(tied) else ():
        z = roots
        if nudge:
            z, errors = _all_roots(table[tied], energy[tied] + nudge * step[tied])
            chosen[tied] = _nearest(merged[tied], z[:, :count])
        inner, outer = abs(z[:, count - 1]), abs(z[:, count])
        margin = np.minimum(SAFETY * errors[:, count - 1 : count + 1].sum(axis=1), inner / 10)
        tied = tied[outer - inner <= margin]
        if not len(tied):
            break
    chosen = np.take_along_axis(chosen, (-abs(chosen)).argsort(axis=1), axis=1)
    return chosen.reshape(*shape, count)


def _merged(roots: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Rounding parts a multiple root by far more than it moves their mean, so take the mean."""
    errors = np.minimum(errors, NODE * abs(roots))
    same = abs(roots[:, None] - roots[..., None]) <= np.minimum(errors[:, None], errors[..., None])
    return (same * roots[:, None]).sum(axis=2) / same.sum(axis=2)


def _nearest(roots: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Give each target the nearest root that no other has taken."""
    distances = abs(roots[:, None] - targets[..., None])
    points, found = np.arange(len(roots)), np.empty_like(targets)
    for i in range(targets.shape[1]):
        index = distances[:, i].argmin(axis=1)
        found[:, i], distances[points, :, index] = roots[points, index], np.inf
    return found


def precise_roots(
    table: np.ndarray, energy: np.ndarray, count: int, bits: int
) -> tuple[np.ndarray, np.ndarray]:
    """The retarded roots and the coefficients of z, a step of 2^-bits from the energy.

    All the arrays hold mpmath's numbers for a list of one point. Roots that coincide lose a
    multiple of the bits, so the working precision must be several times as high.
    """
    energy = energy + _upwards(table, energy) * mpmath.ldexp(1, -bits)
    coefficients = (table * energy[:, None, None] ** np.arange(table.shape[2])).sum(axis=2)
    inverses = np.ravel(mpmath.eig(mpmath.matrix(_companion(coefficients)[0]), right=False))
    # An infinite root becomes a huge one, and a vanishing root a tiny one.
    roots = [_ORIGIN + 1 / (inverse or mpmath.eps) or mpmath.eps for inverse in inverses]
    chosen = sorted(roots, key=abs)[:count]
    return np.array([sorted(chosen, key=_size, reverse=True)]), coefficients


def _size(z: np.ndarray) -> np.ndarray:
    """The modulus, with its ties broken in a way that does not depend on rounding."""
    return abs(z + CLEAR * _ORIGIN * abs(z))


@np.errstate(all="ignore")
def square_roots(table: np.ndarray, energy: np.ndarray, count: int) -> np.ndarray:
    """Return, along a last axis, what the square roots in `radicals.py` are on the right branch."""
    terms = table * energy[..., None, None] ** np.arange(table.shape[-1])
    return square_roots_of(retarded_roots(table, energy, count), terms.sum(axis=-1))


def square_roots_of(roots: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The same, given the retarded roots and the coefficients of z along last axes."""
    z, c = np.moveaxis(roots, -1, 0), np.moveaxis(coefficients, -1, 0)
    if len(z) == 1:
        return (c[1] + 2 * c[2] * z[0])[..., None]
    w = z + 1 / z
    swap = _size(w[0]) > _size(w[1])
    z, first = np.where(swap, z[::-1], z), np.where(swap, w[1], w[0])
    inner = c[3] + 2 * c[4] * first
    half = (c[3] + inner) / 2
    outer = c[2] - 2 * c[4] + 2 * half * z[0], half + 2 * c[4] * z[1]
    return np.stack([inner / 2, *outer], axis=-1)
