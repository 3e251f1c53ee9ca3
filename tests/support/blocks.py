"""Leads as blocks, and closed forms for some of them."""

import numpy as np

from .hard_leads import from_hoppings

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
CHAIN = from_hoppings([[0]], [[-1]])
DIAMOND = from_hoppings([[0, 1, 1], [1, 0, 0], [1, 0, 0]], [[0, 1, 1], [0, 0, 0], [0, 0, 0]])


def chern(mass, k):
    return from_hoppings((mass - np.cos(k)) * Z + np.sin(k) * Y, (1j * X - Z) / 2)


def kitaev(mu, delta, k):
    return from_hoppings((mu - np.cos(k)) * Z - delta * np.sin(k) * Y, (-Z - 1j * delta * Y) / 2)


def ssh(inside, between):
    return from_hoppings(inside * X, [[0, between], [0, 0]])


def path(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


def strip(width, flux=0.0):
    return from_hoppings(
        4 * np.eye(width) - path(width), -np.diag(np.exp(1j * flux * np.arange(width)))
    )


def zigzag(size, slanted=False):
    """The straight cell has the ribbon's mirror symmetry; the slanted one is kwant's default."""
    hopping = np.zeros((size, size))
    for i in range(0, size, 2):
        hopping[(i, i + 1) if slanted or i % 4 else (i + 1, i)] = -1
    return from_hoppings(-path(size), hopping)


def armchair(rows):
    """Four columns of `rows` sites."""
    zig, one = np.eye(rows) + np.eye(rows, k=1), np.eye(rows)
    onsite = sum(np.kron(np.diag(np.eye(3)[i], 1), x) for i, x in enumerate([zig, one, zig.T]))
    return from_hoppings(-onsite - onsite.T, -np.kron(np.eye(4, k=3), one))


def chain_selfenergy(energy, hopping=1.0):
    """Retarded on and above the real axis, and advanced below it."""
    energy = np.asarray(energy) + 0j
    band = np.sqrt(energy - 2 * abs(hopping)) * np.sqrt(energy + 2 * abs(hopping))
    return 2 * abs(hopping) ** 2 / (energy + band)


def strip_selfenergy(width, energy):
    q = np.pi * np.arange(1, width + 1) / (width + 1)
    modes = np.sqrt(2 / (width + 1)) * np.sin(np.outer(np.arange(1, width + 1), q))
    return modes * chain_selfenergy(energy - 4 + 2 * np.cos(q)) @ modes.T


def distance(value, expected):
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)


def bearded(size):
    """A zigzag ribbon with an odd number of sites a cell, and so with a flat band at zero."""
    return zigzag(size + 1, slanted=True)[:, :size, :size]


def kagome(rows):
    """Triangles (a, b, c), of which a and b form a chain. The flat band lies at E = 2."""
    inside, up, across = np.ones((3, 3)) - np.eye(3), np.zeros((3, 3)), np.zeros((3, 3))
    up[0, 2] = across[0, 1] = 1
    onsite = np.kron(np.eye(rows), inside / 2) + np.kron(np.eye(rows, k=-1), up)
    slanted = np.zeros((3, 3))
    slanted[2, 1] = 1
    hopping = np.kron(np.eye(rows), across) + np.kron(np.eye(rows, k=1), slanted)
    return from_hoppings(-onsite - onsite.T, -hopping)


def lieb(rows, seed=0):
    """With random hoppings, which keep the flat bands at zero but let nothing split off."""
    rng, corners = np.random.default_rng(seed), 3 * np.arange(rows)
    onsite, hopping = np.zeros((2, 3 * rows, 3 * rows))
    onsite[corners, corners + 1], onsite[corners, corners + 2] = rng.uniform(0.5, 1.5, (2, rows))
    onsite[corners[1:], corners[:-1] + 2] = rng.uniform(0.5, 1.5, rows - 1)
    hopping[corners, corners + 1] = rng.uniform(0.5, 1.5, rows)
    return from_hoppings(onsite + onsite.T, hopping)


def ladder(chain, rungs, width):
    """`width` copies of a chain side by side, each joined to the next by the matrix `rungs`."""
    across = np.kron(np.eye(width, k=1), rungs)
    onsite = np.kron(np.eye(width), chain[1]) + across + across.conj().T
    return from_hoppings(onsite, np.kron(np.eye(width), chain[0]))
