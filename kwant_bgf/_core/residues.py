"""Prepare a stack of sets of blocks for the kernel: all that does not depend on the energy."""

import functools
from typing import NamedTuple

import numpy as np

from .blocks import EPS, adjoint, dagger, enlarge
from .faddeev import middle, recurrence

NULL = 16 * EPS  # Relative to the blocks, what is smaller than this is a rounded zero.


class Polynomials(NamedTuple):
    """S sets of blocks, in the units ``(energy - shift) / scale``. Powers of z run upwards."""

    det: np.ndarray  # (S, powers of z, N + 1 powers of the energy)
    adjugate: np.ndarray  # (S, 2, powers of z, N, N powers of the energy): adj p, and p adj.
    cells: np.ndarray  # (S, 3, n, n): V, h, W.
    completion: np.ndarray  # (S, 2, n, n): columns and rows for the roots at zero and infinity.
    probe: np.ndarray  # (n,): the generic vector p.
    generic: np.ndarray  # (n, n): a generic unitary matrix.
    degrees: np.ndarray  # (S, 2): the degrees of the determinant in 1/z and in z.
    passive: np.ndarray  # (S, 2): see `passive_sides`.
    sweeps: np.ndarray  # (S,): the number of Dyson iterations, if the degree is below the rank.
    shift: np.ndarray
    scale: np.ndarray
    norms: np.ndarray  # (S, 3): the sizes of V, h and W that their rounding errors refer to.


@functools.lru_cache(maxsize=64)
def _generic(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A vector and a unitary matrix that no symmetry of a lead is likely to single out."""
    rng = np.random.default_rng(1840)
    probe = rng.uniform(0.7, 1.3, size) * np.exp(2j * np.pi * rng.random(size))
    return probe, np.linalg.qr(rng.normal(size=(size, size, 2)).view(complex)[..., 0])[0]


def _normalised(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shift to zero trace, which keeps the polynomials' terms from cancelling, and scale to one."""
    m, size = blocks.shape[1] // 2, blocks.shape[-1]
    shift = np.trace(blocks[:, m], axis1=1, axis2=2).real / size
    blocks = blocks.copy()
    blocks[:, m] -= shift[:, None, None] * np.eye(size)
    largest = abs(blocks).max(axis=(1, 2, 3))
    scale = np.ldexp(1.0, np.frexp(np.where(largest > 0, largest, abs(shift)))[1])
    return blocks / scale[:, None, None, None], shift, scale


def _degrees(det: np.ndarray, sizes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The true degrees: the extreme powers of z whose coefficients are more than rounding errors.

    A coefficient is a sum of products of N entries, and is measured against such products.
    """
    sets, count = sizes.shape
    degree = det.shape[1] // 2
    products = np.ones((sets, 1))
    for _ in range(det.shape[2] - 1):
        previous, products = products, np.zeros((sets, products.shape[1] + count - 1))
        for i in range(count):
            products[:, i : i + previous.shape[1]] += sizes[:, i, None] * previous
    present = (
        abs(det).max(axis=2) > noise[:, None] * products[:, middle(products.shape[1], degree)[1]]
    )
    present[:, degree] = True
    return degree - np.stack([present.argmax(axis=1), present[:, ::-1].argmax(axis=1)], axis=1)


def prepare(blocks: np.ndarray, passive: np.ndarray, floor: float) -> Polynomials:
    """Run FLA on a stack (S, 2m + 1, N, N) that carries the rounding errors of size `floor`."""
    sets, count, size, _ = blocks.shape
    m = count // 2
    blocks, shift, scale = _normalised(blocks)
    hermitian = (blocks == adjoint(blocks)).all(axis=(1, 2, 3))
    cells = np.ascontiguousarray(enlarge(blocks))
    floors = floor / scale
    probe, generic = _generic(m * size)

    # The null vectors of V and W belong to roots at zero and at infinity, at every energy.
    hoppings = cells[:, :1] if hermitian.all() else np.stack([cells[:, 0], dagger(cells[:, 2])], 1)
    _, values, rows = np.linalg.svd(hoppings)
    values, rows = values[:, [0, -1]], rows[:, [0, -1]]
    ranks = (values > NULL * np.maximum(values[..., :1], floors[:, None, None])).sum(axis=-1)

    degree = int(ranks.max())  # No power of z in the determinant or the adjugate exceeds the rank.
    adjugate_degree = min(degree, m * (size - 1))
    det = np.zeros((sets, 2 * degree + 1, size + 1), complex)
    adjugate = np.zeros((sets, 2, 2 * adjugate_degree + 1, size, size), complex)
    det[:, degree, size] = 1
    for k, (matrix, coefficient) in enumerate(recurrence(blocks), 1):
        target, source = middle(coefficient.shape[1], degree)
        det[:, target, size - k] = coefficient[:, source]
        target, source = middle(matrix.shape[1], adjugate_degree)
        adjugate[:, 0, target, :, size - k] = matrix[:, source] @ probe[:size]
        adjugate[:, 1, target, :, size - k] = probe[:size] @ matrix[:, source]
    # With this symmetry exact, rounding in FLA cannot move a root off the unit circle.
    det[hermitian] = (det[hermitian] + det[hermitian, ::-1].conj()) / 2

    sizes = np.sqrt((abs(blocks) ** 2).sum(axis=(2, 3)) / size)
    onsite = sizes[:, m].copy()
    sizes[:, m] = np.maximum(onsite, 0.5)
    degrees = np.minimum(_degrees(det, sizes, NULL * np.maximum(floors, 1)), ranks)
    dropped = degrees < ranks
    completion = np.where(dropped[..., None, None], generic, rows)
    completion[:, 0] = dagger(completion[:, 0])
    sweeps = np.where(dropped.any(axis=1), (ranks - degrees).max(axis=1) + 3, 0)

    norms = np.stack(
        [values[:, 0, 0], onsite + sizes.sum(axis=1) - sizes[:, m], values[:, 1, 0]], 1
    )
    # The kernel squares the self-energy's errors, which must not underflow unnoticed.
    norms[(norms < 1e-60) & (norms > 0)] = np.nan
    norms[:, ::2] = np.where(ranks > 0, norms[:, ::2], 0)
    norms[:, 1] += floors
    integers = (np.ascontiguousarray(x, np.intc) for x in (degrees, passive, sweeps))
    return Polynomials(
        det, adjugate, cells, completion, probe, generic, *integers, shift, scale, norms
    )
