"""Prepare a stack of sets of blocks for the kernel: all that does not depend on the energy.

These are the paper's polynomials P and M of Eqs. (4), (5) and (11), with their true degrees.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._chain.blocks import adjoint, bloch, enlarge
from .._common.matrices import dagger
from .._common.tolerances import SAME_BAND, ZERO
from .recurrence import middle, recurrence


class Polynomials(NamedTuple):
    """S sets of blocks, in the units ``(energy - shift) / scale``. Powers of z run upwards."""

    det: np.ndarray  # (S, powers of z, powers of the energy)
    adjugate: np.ndarray  # (S, 2 x copies, powers of z, N, powers of the energy): adj p, p adj.
    cells: np.ndarray  # (S, 3, n, n): V, h, W.
    completion: np.ndarray  # (S, 2, n, n): columns and rows for the roots at zero and infinity.
    probe: np.ndarray  # (n,): the generic vector p.
    generic: np.ndarray  # (n, n): a generic unitary matrix.
    degrees: np.ndarray  # (S, 2): the degrees of the determinant in 1/z and in z.
    passive: np.ndarray  # (S, 2): see `passive_sides`.
    dyson_steps: (
        np.ndarray
    )  # (S,): the number of Dyson iterations, if the degree is below the rank.
    shift: np.ndarray
    scale: np.ndarray
    norms: np.ndarray  # (S, 3): the sizes of V, h and W that their rounding errors refer to.


@functools.lru_cache(maxsize=64)
def _generic(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Some vectors and a unitary matrix that no symmetry of a lead is likely to single out."""
    rng = np.random.default_rng(1840)
    probes = rng.uniform(0.7, 1.3, (4, size)) * np.exp(2j * np.pi * rng.random((4, size)))
    return probes, np.linalg.qr(rng.normal(size=(size, size, 2)).view(complex)[..., 0])[0]


def _degeneracy(blocks: np.ndarray) -> int:
    """How often every band of these Hermitian sets repeats, as Kramers pairs do."""
    size = blocks.shape[-1]
    if size % 2 or size < 4:
        return 1
    levels = np.linalg.eigvalsh(bloch(blocks, np.exp(0.913j)))
    for copies in (4, 2):
        if (
            size % copies == 0
            and abs(levels[:, copies - 1 :: copies] - levels[:, ::copies]).max() < SAME_BAND
        ):
            return copies
    return 1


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


@np.errstate(all="ignore")
def prepare(blocks: np.ndarray, passive: np.ndarray, floor: float) -> Polynomials:
    """Run FLA on a stack (S, 2m + 1, N, N) that carries the rounding errors of size `floor`."""
    sets, count, size, _ = blocks.shape
    m = count // 2
    blocks, shift, scale = _normalised(blocks)
    hermitian = (blocks == adjoint(blocks)).all(axis=(1, 2, 3))
    cells = np.ascontiguousarray(enlarge(blocks))
    floors = floor / scale
    probes, generic = _generic(m * size)

    # The null vectors of V and W belong to roots at zero and at infinity, at every energy.
    hoppings = cells[:, :1] if hermitian.all() else np.stack([cells[:, 0], dagger(cells[:, 2])], 1)
    _, values, rows = np.linalg.svd(hoppings)
    values, rows = values[:, [0, -1]], rows[:, [0, -1]]
    ranks = (values > ZERO * np.maximum(values[..., :1], floors[:, None, None])).sum(axis=-1)

    # No power of z in the determinant or the adjugate exceeds the rank.
    copies = _degeneracy(blocks) if hermitian.all() else 1
    order, degree = size // copies, int(ranks.max()) // copies
    adjugate_degree = min(int(ranks.max()), m * (order - 1))
    det = np.zeros((sets, 2 * degree + 1, order + 1), complex)
    adjugate = np.zeros((sets, 2 * copies, 2 * adjugate_degree + 1, size, order), complex)
    det[:, degree, order] = 1
    for k, (matrix, coefficient) in enumerate(recurrence(blocks, copies), 1):
        target, source = middle(coefficient.shape[1], degree)
        det[:, target, order - k] = coefficient[:, source]
        target, source = middle(matrix.shape[1], adjugate_degree)
        for i, probe in enumerate(probes[:copies, :size]):
            adjugate[:, 2 * i, target, :, order - k] = matrix[:, source] @ probe
            adjugate[:, 2 * i + 1, target, :, order - k] = probe @ matrix[:, source]
    # With this symmetry exact, rounding in FLA cannot move a root off the unit circle.
    det[hermitian] = (det[hermitian] + det[hermitian, ::-1].conj()) / 2

    sizes = np.sqrt((abs(blocks) ** 2).sum(axis=(2, 3)) / size)
    onsite = sizes[:, m].copy()
    sizes[:, m] = np.maximum(onsite, 0.5)
    degrees = np.minimum(_degrees(det, sizes, ZERO * np.maximum(floors, 1)), ranks // copies)
    dropped = degrees * copies < ranks
    completion = np.where(dropped[..., None, None], generic, rows)
    completion[:, 0] = dagger(completion[:, 0])
    dyson_steps = np.where(dropped.any(axis=1), (ranks - degrees * copies).max(axis=1) + 3, 0)

    norms = np.stack(
        [values[:, 0, 0], onsite + sizes.sum(axis=1) - sizes[:, m], values[:, 1, 0]], 1
    )
    # The kernel squares the self-energy's errors, which must not underflow unnoticed.
    norms[(norms < 1e-60) & (norms > 0)] = np.nan
    norms[:, ::2] = np.where(ranks > 0, norms[:, ::2], 0)
    norms[:, 1] += floors
    degrees, passive, dyson_steps = (
        np.ascontiguousarray(x, np.intc) for x in (degrees, passive, dyson_steps)
    )
    vectors = completion, probes[0], generic
    return Polynomials(
        det, adjugate, cells, *vectors, degrees, passive, dyson_steps, shift, scale, norms
    )
