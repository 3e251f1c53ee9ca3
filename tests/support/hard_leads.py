"""Seeded random leads that are built to be difficult, with the energies at which they are."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize


class Case(NamedTuple):
    kind: str
    blocks: np.ndarray
    overlap: np.ndarray | None
    energies: np.ndarray


def noise(rng, *shape, real=False):
    return rng.normal(size=shape) + (0j if real else 1j * rng.normal(size=shape))


def adjoint(blocks):
    return blocks[::-1].conj().swapaxes(1, 2)


def hermitian(blocks):
    return (blocks + adjoint(blocks)) / 2


def from_hoppings(onsite, *hoppings):
    """The blocks of a Hermitian lead with hoppings <n + 1|H|n>, <n + 2|H|n>, ..."""
    half = np.array([*hoppings[::-1], np.asarray(onsite) / 2, *(0 * np.array(hoppings))], complex)
    return half + adjoint(half)


def unitary(rng, size):
    return np.linalg.qr(noise(rng, size, size))[0]


def rotated(rng, blocks):
    u = unitary(rng, blocks.shape[-1])
    return hermitian(u @ blocks @ u.conj().T)


def direct_sum(*parts):
    return np.array([scipy.linalg.block_diag(*blocks) for blocks in zip(*parts, strict=True)])


def bloch(blocks, k):
    m = len(blocks) // 2
    return np.tensordot(np.exp(1j * k * np.arange(-m, m + 1)), blocks, 1)


def generic(rng, size=None, reach=1):
    size = size or rng.integers(1, 6)
    return hermitian(noise(rng, 2 * reach + 1, size, size, real=rng.random() < 0.4))


def long_range(rng):
    reach = rng.integers(2, 4)
    decay = 10.0 ** -rng.choice([0, 0.5, 2, 5, 13])
    weights = decay ** np.maximum(abs(np.arange(-reach, reach + 1)) - 1, 0)
    return generic(rng, rng.integers(1, 3), reach) * weights[:, None, None]


def singular(rng):
    size = rng.integers(2, 6)
    rank = rng.integers(0, size)
    hopping = noise(rng, size, rank) @ noise(rng, rank, size)
    return from_hoppings(generic(rng, size)[1], hopping + rng.choice([0, 0, 1e-12, 1e-7]))


def graded(rng):
    size = rng.integers(2, 6)
    values = np.logspace(-rng.choice([0, 0, 3]), -rng.uniform(3, 16), size)
    return from_hoppings(generic(rng, size)[1], unitary(rng, size) * values @ unitary(rng, size))


def nilpotent(rng):
    size = rng.integers(2, 6)
    onsite = np.triu(np.tril(generic(rng, size)[1], 1), -1) * rng.integers(0, 2)
    hopping = np.triu(noise(rng, size, size), 1) + rng.choice([0, 1e-9, 1e-4]) * np.eye(size)
    return rotated(rng, from_hoppings(onsite, hopping))


def copies(rng):
    part = generic(rng, rng.integers(1, 3))
    blocks = direct_sum(part, part[:: rng.choice([-1, 1])])
    splitting = rng.choice([0, 0, 1e-14, 1e-11, 1e-8, 1e-5])
    return rotated(rng, blocks + splitting * generic(rng, blocks.shape[-1]))


def kramers(rng):
    size = rng.integers(2, 4)
    a, b = generic(rng, size), noise(rng, 3, size, size)
    b = b - b.swapaxes(1, 2)
    return np.block([[a, b], [adjoint(b), a.swapaxes(1, 2)]])


def chiral(rng):
    rows, columns = rng.integers(1, 4, 2)
    q = noise(rng, 3, rows, columns) * rng.choice([0, 0.3, 1], (3, 1, 1))
    blocks = np.block(
        [[np.zeros((3, rows, rows)), q], [adjoint(q), np.zeros((3, columns, columns))]]
    )
    return rotated(rng, blocks) if rng.random() < 0.5 else blocks


def integer(rng):
    """Small integers, which give exact crossings, flat bands, end states and flat band edges."""
    size, reach = ((1, 2), (1, 3), (2, 1), (2, 2), (3, 1), (4, 1), (5, 1))[rng.integers(7)]
    entries = rng.choice([0, 0, 0, 0, 1, -1, 1j * rng.integers(2)], (2 * reach + 1, size, size))
    return entries + adjoint(entries)


def flat_edge(rng):
    """Bands like k^3, k^4 and k^6, beside an ordinary one."""
    band = [[1j, -2j, 0, 2j, -1j], [1, -4, 6, -4, 1], [-1, 6, -15, 20, -15, 6, -1]][rng.integers(3)]
    blocks = np.array(band, complex)[:, None, None] / 4
    if rng.random() < 0.5:
        return blocks
    return rotated(rng, direct_sum(blocks, generic(rng, 1, len(band) // 2)))


HERMITIAN = [
    generic, long_range, singular, graded, nilpotent, copies, kramers, chiral, integer, flat_edge,
]  # fmt: skip


def _special_energy(rng, blocks, overlap):
    """A band edge, a band at a symmetric momentum, a level at the end of a slab, or zero."""
    band, choice = rng.integers(blocks.shape[-1]), rng.integers(5)

    def level(k):
        metric = None if overlap is None else bloch(overlap, k)
        return scipy.linalg.eigvalsh(bloch(blocks, k), metric)[band]

    if choice < 2:
        sign, grid = rng.choice([-1, 1]), np.linspace(-np.pi, np.pi, 25)
        k = min(grid, key=lambda k: sign * level(k))
        bounds, options = (k - 0.3, k + 0.3), {"xatol": 1e-10}
        best = scipy.optimize.minimize_scalar(
            lambda k: sign * level(k), None, bounds, options=options
        )
        return level(best.x)
    if choice == 2:
        return level(rng.integers(4) * np.pi / 2)
    if choice == 3:
        m, size = len(blocks) // 2, blocks.shape[-1]
        slab = sum(np.kron(np.eye(20, k=i - m), block) for i, block in enumerate(blocks))
        levels, states = np.linalg.eigh(slab)
        return levels[(abs(states[: 2 * size]) ** 2).sum(axis=0).argmax()]
    return 0.0


def case(seed):
    rng = np.random.default_rng(seed)
    make = HERMITIAN[rng.integers(len(HERMITIAN))]
    kind, blocks, overlap = make.__name__, make(rng), None
    m, size = len(blocks) // 2, blocks.shape[-1]
    twist = rng.choice(["", "overlap", "absorbing", "non-Hermitian"], p=[0.7, 0.1, 0.1, 0.1])
    if twist == "overlap":
        overlap = generic(rng, size, m)
        overlap *= 0.6 / np.linalg.norm(overlap, 2, axis=(1, 2)).sum()
        overlap[m] += np.eye(size)
    special = _special_energy(rng, blocks, overlap)
    if kind == "integer" and rng.random() < 0.5:
        special = float(rng.integers(-2, 3))
    if twist == "absorbing":
        blocks[m] -= 1j * np.diag(rng.choice([0, 1e-9, 0.3], size))
    if twist == "non-Hermitian":
        blocks = blocks * rng.choice([1.0, 2.0]) ** np.arange(-m, m + 1)[:, None, None]
        blocks = blocks + rng.choice([0, 0.3]) * noise(rng, *blocks.shape)

    beside = special + 10 ** rng.uniform(-13, -2) * rng.choice([1, -1, 1j, -1j])
    energies = np.array([special, beside, rng.normal() * 1.5 + rng.choice([0, 0, 1e-3j, -0.5j])])
    offset, unit = rng.choice([0, 0, 0, 1e4]), rng.choice([1, 1, 1.6e-19, 2.4e14])
    if overlap is None:
        blocks[m] += offset * np.eye(size)
        energies += offset
    return Case(f"{kind} {twist}".strip(), blocks * unit, overlap, energies * unit)
