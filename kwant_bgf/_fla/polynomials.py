"""Prepare a stack of sets of blocks for the kernel: all that does not depend on the energy.

These are the paper's polynomials P and M of Eqs. (4), (5) and (11), with their true degrees.
"""

from typing import NamedTuple

import numpy as np

from .._common.tolerances import ZERO
from .cells import Cells, Normalised
from .recurrence import middle, recurrence


class Polynomials(NamedTuple):
    """S sets of blocks with their polynomials. Powers of z run upwards."""

    cells: Cells
    det: np.ndarray  # (S, powers of z, powers of the energy)
    adjugate: np.ndarray  # (S, 2 x copies, powers of z, N, powers of the energy): adj p, p adj.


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
    lead = Normalised(blocks, passive, floor)
    sets, m, size = len(blocks), lead.reach, lead.orbitals
    ranks, copies, hermitian = lead.ranks, lead.copies, lead.hermitian

    # No power of z in the determinant or the adjugate exceeds the rank.
    order, degree = size // copies, int(ranks.max()) // copies
    adjugate_degree = min(int(ranks.max()), m * (order - 1))
    det = np.zeros((sets, 2 * degree + 1, order + 1), complex)
    adjugate = np.zeros((sets, 2 * copies, 2 * adjugate_degree + 1, size, order), complex)
    det[:, degree, order] = 1
    for k, (matrix, coefficient) in enumerate(recurrence(lead.blocks, copies), 1):
        target, source = middle(coefficient.shape[1], degree)
        det[:, target, order - k] = coefficient[:, source]
        target, source = middle(matrix.shape[1], adjugate_degree)
        for i, probe in enumerate(lead.probes[:copies, :size]):
            adjugate[:, 2 * i, target, :, order - k] = matrix[:, source] @ probe
            adjugate[:, 2 * i + 1, target, :, order - k] = probe @ matrix[:, source]
    # With this symmetry exact, rounding in FLA cannot move a root off the unit circle.
    det[hermitian] = (det[hermitian] + det[hermitian, ::-1].conj()) / 2

    sizes = lead.sizes.copy()
    sizes[:, m] = np.maximum(sizes[:, m], 0.5)
    degrees = np.minimum(_degrees(det, sizes, ZERO * np.maximum(lead.floors, 1)), ranks // copies)
    return Polynomials(lead.cells(degrees), det, adjugate)
