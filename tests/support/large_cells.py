"""Kinds of leads with large cells. Each takes a generator and the size of the enlarged cell."""

import numpy as np

from .blocks import path, strip, zigzag
from .hard_leads import from_hoppings, hermitian, noise, unitary


def dense(rng, size, reach=1):
    blocks = hermitian(noise(rng, 2 * reach + 1, size, size))
    return blocks / np.linalg.norm(blocks[0], 2)


def real(rng, size):
    return dense(rng, size).real + 0j


def singular(rng, size):
    forward, onsite, _ = dense(rng, size)
    rank = rng.integers(1, size)
    return from_hoppings(onsite, forward[:, :rank] @ unitary(rng, size)[:rank])


def graded(rng, size):
    forward, onsite, _ = dense(rng, size)
    return from_hoppings(onsite, forward * np.logspace(0, -rng.uniform(2, 18), size))


def sparse(rng, size):
    """Whole numbers, so that round energies are special. The degree is often below the rank."""
    links = rng.choice([-1, 1, 1j], (2, size, size)) * (rng.random((2, size, size)) < 1.2 / size)
    links[0, 0, -1] = 1
    return from_hoppings(hermitian(links[1:] * 2)[0] - path(size), links[0])


def long_range(rng, size):
    """Hoppings that fall off with the distance, as those between Wannier functions do."""
    reach = int(rng.integers(2, 7))
    decay = rng.uniform(0.1, 0.6) ** abs(np.arange(-reach, reach + 1))
    return dense(rng, max(3, size // reach), reach) * decay[:, None, None] / decay[reach + 1]


def long_and_singular(rng, size):
    blocks = long_range(rng, size)
    blocks[0, rng.integers(1, blocks.shape[-1]) :] = 0
    blocks[-1] = blocks[0].conj().T
    return blocks


def kramers(rng, size):
    """Every band is double, by time reversal and inversion. Some have a longer range."""
    reach = int(rng.choice([1, 1, 2]))
    half = size // reach // 2
    blocks, spin = dense(rng, 2 * half, reach), np.kron([[0, 1], [-1, 0]], np.eye(half))
    return blocks + spin @ blocks.swapaxes(1, 2) @ spin.T


def nearly_kramers(rng, size):
    blocks = kramers(rng, size)
    return blocks + 10 ** rng.uniform(-13, -3) * hermitian(noise(rng, *blocks.shape))


def in_a_field(rng, size):
    blocks = strip(size, rng.choice([0.01, 0.05, 0.2, 2 * np.pi / rng.integers(3, 20)]))
    return blocks - 4 * np.eye(3)[1, :, None, None] * np.eye(size)


def ribbon(rng, size):
    return zigzag(size, slanted=True) + 0j


def weakly_linked(rng, size):
    """A weak second hopping across a ribbon, as in Haldane's model, makes a crowd of tiny roots."""
    weak = 1j * rng.choice([0.01, 0.1, 0.2]) * np.diag((-1.0) ** np.arange(size))
    return ribbon(rng, size) + from_hoppings(0 * weak, weak + weak @ np.eye(size, k=2))


def chiral(rng, size):
    """Zero is in a gap or a crossing, and often has end states."""
    reach = int(rng.choice([1, 2, 3]))
    half = size // reach // 2
    blocks = dense(rng, 2 * half, reach) * np.kron([[0, 1], [1, 0]], np.ones((half, half)))
    blocks[reach] *= rng.choice([0.3, 1, 5])
    return blocks


def absorbing(rng, size):
    blocks = long_range(rng, size) if rng.random() < 0.5 else dense(rng, size)
    rates = rng.random(blocks.shape[-1]) * 10 ** rng.uniform(-8, 0)
    blocks[len(blocks) // 2] -= 1j * np.diag(rates)
    return blocks


def non_hermitian(rng, size):
    blocks = dense(rng, size)
    return blocks + 10 ** rng.uniform(-3, 0) * noise(rng, *blocks.shape) / size


KINDS = {
    kind.__name__: kind
    for kind in (
        *(dense, real, singular, graded, sparse, long_range, long_and_singular, kramers),
        *(nearly_kramers, in_a_field, ribbon, weakly_linked, chiral, absorbing, non_hermitian),
    )
}
