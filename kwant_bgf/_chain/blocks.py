"""Operations on the blocks of H(z), of shape (..., 2m + 1, N, N).

Leading axes are a stack. Only `slab` and `translation` take a single set.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._common.matrices import dagger, entry_sizes, is_adjoint, largest, orbital_sizes, solve
from .._common.tolerances import EPS, ZERO

#: Two points z = exp(ik) that are far apart, and that no symmetry singles out.
GENERIC_Z = np.exp([0.71j, 2.03j])


def padded(blocks: NDArray, reach: int) -> NDArray:
    """Add zero blocks until the range is at least `reach`."""
    extra = reach - blocks.shape[-3] // 2
    if extra <= 0:
        return blocks
    return np.pad(blocks, [(0, 0)] * (blocks.ndim - 3) + [(extra, extra), (0, 0), (0, 0)])


def bloch(blocks: NDArray, z: Any) -> NDArray:
    """Return H(z), the paper's Eq. (12). The shape of `z` broadcasts with the stack."""
    m = blocks.shape[-3] // 2
    powers = np.asarray(z, dtype=complex)[..., None] ** np.arange(-m, m + 1)
    sums = powers[..., None, :] @ blocks.reshape(*blocks.shape[:-2], blocks.shape[-1] ** 2)
    return sums.reshape(*sums.shape[:-2], *blocks.shape[-2:])


def enlarge(blocks: NDArray) -> NDArray:
    """Return (V, h, W), shape (..., 3, mN, mN): the blocks of a cell of m cells, Eq. (35)."""
    *stack, count, size, _ = blocks.shape
    m = count // 2
    if m == 1:
        return blocks
    rows = np.zeros((*stack, m, size, 3 * m, size), blocks.dtype)
    for i in range(m):
        rows[..., i, :, i : i + count, :] = blocks.swapaxes(-3, -2)
    return np.ascontiguousarray(rows.reshape(*stack, m * size, 3, m * size).swapaxes(-3, -2))


def slab(cells: NDArray, count: int) -> NDArray:
    """Return the matrix of `count` cells in a row, from their (V, h, W)."""
    size = cells.shape[-1]
    index = np.arange(count)
    matrix = np.zeros((count, size, count, size), complex)
    matrix[index[1:], :, index[:-1]] = cells[0]
    matrix[index[:-1], :, index[1:]] = cells[2]
    matrix[index, :, index] = cells[1]
    return matrix.reshape(count * size, count * size)


def translation(blocks: NDArray, solutions: NDArray) -> NDArray:
    """Return the matrix that moves some solutions on by one cell, within the space they span.

    `blocks` are those of H - E S, and each column holds a solution on 2m cells in a row.
    The result's eigenvalues are the roots z of those solutions.
    """
    size = blocks.shape[-1]
    scale = np.abs(blocks).max() or 1.0
    # Solve here @ step = there. The rows of the first m cells would not do: they are singular at
    # an end state. So use all the cells, and the equation for the one beyond them:
    #     blocks[2m] psi[2m] = -sum_{i < 2m} blocks[i] psi[i].
    here = np.vstack([solutions[:-size], blocks[-1] @ solutions[-size:] / scale])
    there = np.vstack([solutions[size:], -np.hstack(list(blocks[:-1])) @ solutions / scale])
    _, step, singular = lapack.zgels(here, there)
    if singular:
        raise np.linalg.LinAlgError("The solutions are not independent.")
    return step[: solutions.shape[1]]


def rough_roots(blocks: NDArray, pivot: complex) -> NDArray:
    """Return all 2mN roots of det(sum_i blocks[i] z^i), to a few digits or more.

    On 2m cells in a row, a Bloch wave obeys L x = z R x: the companion pencil. R is singular if
    the hopping is, so we take the eigenvalues 1 / (z - pivot) of (L - pivot R)^-1 R. An infinite
    root comes out as a huge number. All are NaN if the `pivot` is a root, as it is on a flat band.
    """
    *stack, count, size, _ = blocks.shape
    length = size * (count - 1)
    left, right = np.zeros((2, *stack, length, length), complex)
    left[...] = np.eye(length, k=size)
    right[...] = np.eye(length)
    left[..., -size:, :] = -blocks[..., :-1, :, :].swapaxes(-3, -2).reshape(*stack, size, length)
    right[..., -size:, -size:] = blocks[..., -1, :, :]
    matrices = solve(left - pivot * right, right)
    is_regular = np.isfinite(largest(matrices))[..., None]
    inverses = np.linalg.eigvals(np.where(is_regular[..., None], matrices, 0))
    return np.where(is_regular, pivot + 1 / np.where(abs(inverses) < EPS**2, EPS, inverses), np.nan)


def mirror_order(reach: int, orbitals: int) -> NDArray:
    """The orbitals of an enlarged cell as the other half space numbers them: its cells reversed."""
    return np.arange(reach * orbitals).reshape(reach, orbitals)[::-1].ravel()


def adjoint(blocks: NDArray) -> NDArray:
    """Return the blocks of the Hermitian conjugate of the Hamiltonian."""
    return dagger(blocks[..., ::-1, :, :])


def hermitian_blocks(blocks: NDArray) -> NDArray:
    """Return the blocks of the Hermitian part of the Hamiltonian."""
    half = 0.5 * blocks
    return half + adjoint(half)


def largest_hopping(blocks: NDArray) -> NDArray:
    """For each set, the largest element of the hopping between cells."""
    sizes = abs(blocks).max(axis=(-2, -1))
    sizes[..., blocks.shape[-3] // 2] = 0
    return sizes.max(axis=-1)


def cell_mixing(blocks: NDArray) -> NDArray:
    """The moduli of the terms between the orbitals of one cell, with zeros on the diagonal."""
    sizes = abs(blocks[..., blocks.shape[-3] // 2, :, :])
    np.einsum("...ii->...i", sizes)[...] = 0
    return sizes


def largest_coupling(blocks: NDArray) -> float:
    """The largest term between two different orbitals, within a cell or between cells."""
    return float(max(largest_hopping(blocks).max(), cell_mixing(blocks).max()))


def is_hermitian(blocks: NDArray) -> bool:
    """Whether the Hamiltonian is Hermitian to rounding."""
    if (blocks == adjoint(blocks)).all():
        return True
    # Each entry is measured against the largest hopping, or on site against its two orbitals' terms
    # if those are larger.
    # The largest in the stack set the scale, since a sum over k can cancel in a block.
    m = blocks.shape[-3] // 2
    sizes = abs(blocks).reshape(-1, *blocks.shape[-3:]).max(axis=0)
    ordinary = np.full(sizes.shape, largest_hopping(sizes))
    ordinary[m] = np.maximum(ordinary[m], entry_sizes(orbital_sizes(sizes[m])))
    return is_adjoint(blocks, adjoint(blocks), ordinary)


def wall_height(blocks: NDArray) -> NDArray:
    """For each set, the size of the largest orbital's terms over the ordinary size.

    The ordinary size is that of the smallest orbital's terms, or the hopping if that is larger.
    A chain without hopping gives 0.
    """
    m = blocks.shape[-3] // 2
    sizes = abs(blocks)
    hopping = largest_hopping(sizes)
    # Levels are measured from their median. With a wall, their mean would be far from them all.
    levels = blocks[..., m, :, :].diagonal(axis1=-2, axis2=-1)
    middle = np.sort(levels.real)[..., (levels.shape[-1] - 1) // 2, None]
    np.einsum("...ii->...i", sizes[..., m, :, :])[...] = abs(levels - middle)
    orbitals = orbital_sizes(sizes).max(axis=-2)
    ordinary = np.maximum(orbitals.min(axis=-1), hopping)
    return orbitals.max(axis=-1) / np.where(hopping > 0, ordinary, np.inf)


def passive_sides(blocks: NDArray) -> NDArray:
    """Whether no root meets the unit circle for energies (above, below) the real axis.

    That holds on both sides for exactly Hermitian blocks, above the axis for absorbing on-site
    terms, and below it for amplifying ones. Non-Hermitian hopping gives False on both sides.
    The result has the shape (..., 2).
    """
    m = blocks.shape[-3] // 2
    gain = (blocks - adjoint(blocks)) / 2j
    rates = np.linalg.eigvalsh(gain[..., m, :, :])
    gain[..., m, :, :] = 0
    slack = ZERO * abs(rates).max(axis=-1)
    onsite_only = ~gain.any(axis=(-3, -2, -1))
    sides = np.stack([rates[..., -1] <= slack, rates[..., 0] >= -slack], axis=-1)
    return sides & onsite_only[..., None]


def at_energy(blocks: NDArray, overlap: NDArray | None, energy: Any) -> NDArray:
    """Return the blocks of H - E S; the shape of `energy` broadcasts with the stack."""
    overlap = unit_blocks(blocks) if overlap is None else overlap
    return blocks - np.asarray(energy)[..., None, None, None] * overlap


def unit_blocks(like: NDArray) -> NDArray:
    """Return the blocks of the identity operator, with the shape of one set of `like`."""
    unit = np.zeros(like.shape[-3:])
    np.fill_diagonal(unit[len(unit) // 2], 1)
    return unit
