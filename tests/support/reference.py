"""Boundary functions in high precision, by decimation: nothing in common with the package."""

import mpmath
import numpy as np

BITS = 320
ETA = "1e-28"  # Stands for i0, relative to the largest entry.


def inverse(matrix):
    size = len(matrix)
    rows = np.hstack([matrix, np.eye(size, dtype=int).astype(object)])
    for k in range(size):
        pivot = max(range(k, size), key=lambda i: abs(rows[i, k]))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] = rows[k] / rows[k, k]
        for i in range(size):
            if i != k:
                rows[i] = rows[i] - rows[k] * rows[i, k]
    return rows[:, size:]


def enlarged(blocks):
    """(<1|H|0>, <0|H|0>, <0|H|1>) for a cell of m cells."""
    m, zero = len(blocks) // 2, 0 * blocks[0]

    def element(i, j):
        return blocks[m + j - i] if abs(j - i) <= m else zero

    return [
        np.block([[element(i, j + offset) for j in range(m)] for i in range(m)])
        for offset in (-m, 0, m)
    ]


def decimated(blocks, energy, overlap, change, number, eta):
    """Return (V, A, W), the surface's and the bulk's A, all unrounded, and their unit."""
    convert = np.frompyfunc(lambda x: number(complex(x)), 1, 1)
    blocks = np.asarray(blocks, complex)
    if overlap is None:
        overlap = np.zeros(blocks.shape)
        overlap[len(blocks) // 2] = np.eye(blocks.shape[-1])
    unit = abs(blocks - energy * overlap).max() or 1.0
    energy = number(complex(energy)) + (0 if np.imag(energy) else eta * number(1j) * unit)
    shifted = (convert(blocks) + convert(change + 0 * blocks) - convert(overlap) * energy) / unit
    cells = forward, surface, backward = enlarged(shifted)
    bulk = surface
    for _ in range(300):
        size, other = abs(forward).max(), abs(backward).max()
        if size * other < 1e-50:
            break
        balance = (other / size) ** 0.5  # Leaves every product of the two as it is.
        forward, backward = forward * balance, backward / balance
        middle = inverse(-bulk)
        right, left = middle @ forward, middle @ backward
        gained = backward @ right
        surface, bulk = surface + gained, bulk + gained + forward @ left
        forward, backward = forward @ right, backward @ left
    else:
        raise ArithmeticError("The decimation did not converge.")
    return cells, surface, bulk, unit


def decimate(blocks, energy, overlap, change, number, eta):
    (v, _, w), surface, _, unit = decimated(blocks, energy, overlap, change, number, eta)
    green = inverse(-surface)
    return (w @ green @ v * unit).astype(complex), (green / unit).astype(complex)


def boundary(blocks, energy, overlap=None, change=0):
    """Return (Sigma, g) on the enlarged cell, for the exact sum of `blocks` and `change`."""
    with mpmath.workprec(BITS):
        return decimate(blocks, energy, overlap, change, mpmath.mpc, mpmath.mpf(ETA))


def fast_boundary(blocks, energy, overlap=None, change=0):
    """The same on gmpy2, the library under mpmath, which is ten times as fast."""
    import gmpy2

    with gmpy2.context(precision=BITS, allow_complex=True):
        return decimate(blocks, energy, overlap, change, gmpy2.mpc, gmpy2.mpfr(ETA))
