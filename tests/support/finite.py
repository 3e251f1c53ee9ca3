"""Finite systems and small models that the half space is tested against."""

import mpmath
import numpy as np
import pytest

from .checks import SX, SY, SZ

CHAIN = [-1.0, 0.0, -1.0]


def square(k):
    return [-1, -2 * np.cos(k), -1]


def cubic(k):
    return [-1, -2 * np.cos(k[0]) - 2 * np.cos(k[1]), -1]


def chern(k):
    forward = (1j * SX - SZ) / 2
    return [forward, (1 - np.cos(k)) * SZ + np.sin(k) * SY, forward.conj().T]


def ssh(inside=0.5, between=1.0):
    forward = np.array([[0, between], [0, 0]])
    return np.array([forward, [[0, inside], [inside, 0]], forward.T])


def diamond():
    """A hub and two rims, with a flat band at zero."""
    forward = np.array([[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    return np.array([forward, forward + forward.T, forward.T])


def graphene():
    kwant = pytest.importorskip("kwant")
    lattice = kwant.lattice.honeycomb(norbs=1)
    model = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
    model[lattice.a(0, 0)] = model[lattice.b(0, 0)] = 0
    model[lattice.neighbors()] = -1
    return model


def random_blocks(size, reach, seed, hermitian=True):
    rng = np.random.default_rng(seed)
    blocks = rng.normal(size=(2 * reach + 1, size, size, 2)) @ [1, 1j]
    if hermitian:
        blocks = blocks + blocks[::-1].conj().swapaxes(1, 2)
    return blocks / (2 * np.sqrt(size) * reach)


def small_overlap(size, reach, seed):
    overlap = 0.1 * random_blocks(size, reach, seed)
    overlap[reach] += np.eye(size)
    return overlap


def dense(blocks, cells):
    """The matrix of `cells` cells in a row."""
    reach = len(blocks) // 2
    steps = range(-reach, reach + 1)
    return sum(np.kron(np.eye(cells, k=-d), blocks[reach - d]) for d in steps).astype(complex)


def finite_green(blocks, energy, cells, overlap=None, potential=None):
    """``G[i, j]``, each (N, N), of a slab, by inverting its matrix."""
    size = np.atleast_2d(blocks[0]).shape[0]
    matrix = energy * (np.eye(cells * size) if overlap is None else dense(overlap, cells))
    matrix = matrix - dense(blocks, cells)
    for cell, value in (potential or {}).items():
        orbitals = slice(cell * size, (cell + 1) * size)
        matrix[orbitals, orbitals] -= value
    return np.linalg.inv(matrix).reshape(cells, size, cells, size).swapaxes(1, 2)


def exact_green(blocks, energy, cells, bulk=False, potential=0):
    """``<i|G|j>`` for range 1 by decimation with 120 digits, 1e-40 above the given energy."""
    with mpmath.workdps(120):
        v, h, w = (mpmath.matrix(np.atleast_2d(block).tolist()) for block in blocks)
        size, count = h.rows, max(cells) + 1
        d = (mpmath.mpc(energy) + mpmath.mpc(0, "1e-40")) * mpmath.eye(size) - h
        right, left, middle, down, up = 0 * d, 0 * d, d, v, w
        while mpmath.mnorm(down) * mpmath.mnorm(up) > mpmath.mpf("1e-120"):
            g = middle**-1
            from_right, from_left = up * g * down, down * g * up
            right, left = right + from_right, left + from_left
            middle, down, up = middle - from_right - from_left, down * g * down, up * g * up

        matrix = mpmath.zeros(size * count)
        spans = [slice(size * n, size * (n + 1)) for n in range(count)]
        for n, here in enumerate(spans):
            matrix[here, here] = d
            if n:
                matrix[here, spans[n - 1]], matrix[spans[n - 1], here] = -v, -w
        matrix[spans[0], spans[0]] -= left if bulk else potential * mpmath.eye(size)
        matrix[spans[-1], spans[-1]] -= right
        return np.array((matrix**-1)[spans[cells[0]], spans[cells[1]]].tolist(), dtype=complex)
