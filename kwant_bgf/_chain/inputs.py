"""Check and normalise the blocks and the overlap that a user gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from .._common.arguments import as_finite, as_numbers, check_size
from .._common.tolerances import NEGLIGIBLE
from .blocks import at_energy, bloch, enlarge, is_hermitian, largest_hopping, padded, unit_blocks
from .cell import cell_scatterer, factor_hopping

# With more intervals of k in doubt than this, `_check_positive` gives up bisecting.
_MOST_INTERVALS = 64
# Far off the axis, G falls by several times with each cell, so a ring this long is the bulk.
_RING = 24
# Spectra whose traces differ by less are the same, but for a constant that was typed with 7 digits.
_SAME_SPECTRUM = 1e-8


def as_blocks(blocks: Any, name: str = "blocks") -> NDArray:
    """Return a complex copy of shape (2m + 1, N, N) with m >= 1. Scalars are 1 x 1 blocks."""
    if scipy.sparse.issparse(blocks):
        raise ValueError(f"`{name}` must be a list of 2m + 1 matrices, not one sparse matrix.")
    if isinstance(blocks, list | tuple):
        for block in blocks:
            if scipy.sparse.issparse(block):
                check_size(max(block.shape), len(blocks) // 2)
        blocks = [b.toarray() if scipy.sparse.issparse(b) else b for b in blocks]
    array = as_numbers(blocks, name)
    shape = array.shape
    if array.ndim == 1:
        array = array[:, None, None]
    if array.ndim != 3 or len(array) % 2 == 0 or not 0 < array.shape[1] == array.shape[2]:
        raise ValueError(
            f"`{name}` must be an odd number of square matrices of one size, with shape "
            f"(2m + 1, N, N), but has shape {shape}."
        )
    check_size(array.shape[1], len(array) // 2)
    return padded(as_finite(array, name), 1)


def as_overlap(overlap: Any, blocks: NDArray) -> tuple[NDArray, NDArray]:
    """Return the blocks and the overlap, padded to one range."""
    overlap = as_blocks(overlap, "overlap")
    if overlap.shape[-1] != blocks.shape[-1]:
        raise ValueError(
            f"`overlap` has {overlap.shape[-1]} orbitals and `blocks` has {blocks.shape[-1]}: "
            "they must agree."
        )
    if not is_hermitian(overlap):
        raise ValueError("`overlap` must be Hermitian: overlap[i] = overlap[-1 - i]^H.")
    _check_positive(overlap)
    reach = max(len(blocks), len(overlap)) // 2
    return padded(blocks, reach), padded(overlap, reach)


def _check_positive(overlap: NDArray) -> None:
    """Prove that S(k) > 0 for all k, by bisection of the intervals that are still in doubt.

    The lowest eigenvalue is a minimum of smooth functions, so between two samples it falls at
    most ``curvature * width**2 / 8`` below the smaller of them. A flat, nearly singular band
    leaves all intervals in doubt, and then the roots of det S(z) decide.
    """
    m = len(overlap) // 2
    # Normalise each orbital, so that the eigenvalues are relative ones.
    diagonal = overlap[m].diagonal().real
    if (diagonal > 0).all():
        overlap = overlap / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]
    # A bound on the norm of the second derivative of S(k).
    curvature = np.linalg.norm(overlap, 2, axis=(1, 2)) @ np.arange(-m, m + 1) ** 2
    width = np.pi / (2 * m)  # Four samples for each period of the most distant overlap.
    starts = width * np.arange(4 * m)
    while 0 < len(starts) <= max(_MOST_INTERVALS, 4 * m):
        k, where = np.unique(np.r_[starts, starts + width], return_inverse=True)
        lowest = _lowest(overlap, k)[where].reshape(2, -1).min(axis=0)
        doubtful = starts[lowest - NEGLIGIBLE <= curvature * width**2 / 8]
        width /= 2
        starts = np.r_[doubtful, doubtful + width]
    if len(starts):
        _lowest(overlap, _between_zeros(overlap))


def _between_zeros(overlap: NDArray) -> NDArray:
    """The momenta at which an eigenvalue of S(k) may cross NEGLIGIBLE, and one between each two."""
    m = len(overlap) // 2
    v, onsite, w = enlarge(at_energy(overlap, None, NEGLIGIBLE))
    # The roots of det(S(z) - NEGLIGIBLE) on the enlarged cell, as fractions that may be infinite.
    pencil = cell_scatterer(onsite, factor_hopping(v, w))[0].pencil()
    numerators, denominators = scipy.linalg.eigvals(*pencil, homogeneous_eigvals=True)
    # Those on the unit circle count. The margin is wide, since one too many only costs a sample.
    is_near_circle = abs(abs(numerators) - abs(denominators)) <= 0.1 * abs(denominators)
    phases = np.angle(numerators * denominators.conj())[is_near_circle]
    # Such a root is exp(imk), so each phase stands for m momenta.
    k = np.sort(np.r_[0, phases][:, None] + 2 * np.pi * np.arange(m), axis=None) / m
    return np.r_[k, k + np.diff(k, append=k[0] + 2 * np.pi) / 2]


def _lowest(overlap: NDArray, momenta: NDArray) -> NDArray:
    """The lowest eigenvalue of S(k) at each momentum. Raise unless all are positive."""
    lowest = np.array([np.linalg.eigvalsh(bloch(overlap, np.exp(1j * k)))[0] for k in momenta])
    if lowest.min() <= NEGLIGIBLE:
        raise ValueError(
            f"`overlap` must be positive definite, but at k = {momenta[lowest.argmin()]:.6g} it "
            f"has the relative eigenvalue {lowest.min():.3g}. Check the basis for linear "
            "dependence, or include the overlaps with farther cells."
        )
    return lowest


def check_period(
    chains_at: Callable[[NDArray], tuple[NDArray, NDArray | None]], directions: NDArray, name: str
) -> None:
    """Refuse blocks whose spectrum changes when k moves by 2 pi along one of the `directions`.

    ``chains_at(k)`` gives the stacks of blocks and overlaps at some k points. The blocks themselves
    may change by a gauge, which can also shift the momentum across the cut. So we compare what no
    gauge changes: the trace of the Green's function of a ring of cells, far off the real axis.
    """
    for direction in directions:
        k = np.outer([-2.9, 1.98, -0.4], [1, 0.37][: len(direction)])  # Generic ones.
        try:
            blocks, overlap = chains_at(np.vstack([k, k + 2 * np.pi * direction]))
        except (IndexError, ValueError):  # A table that ends with the zone has no other period.
            return
        traces, rounding = _ring_traces(blocks, overlap)
        here, beyond = traces.reshape(2, -1)
        if not abs(here - beyond).max() <= (_SAME_SPECTRUM + rounding) * abs(here).max():
            raise ValueError(
                f"{name} spans the zone from k = -pi to pi, but the spectrum of the blocks differs "
                "between k and k + 2 pi. k must be the phase over one period of the surface. If "
                "your function f takes it in inverse lengths, pass lambda k: f(k / a) for the "
                "period a, and if in reduced units, lambda k: f(k / (2 * np.pi))."
            )


def _ring_traces(blocks: NDArray, overlap: NDArray | None) -> tuple[NDArray, float]:
    """tr(G S) of a ring of each set's cells at one common energy, and its relative rounding."""
    overlap = np.broadcast_to(unit_blocks(blocks) if overlap is None else overlap, blocks.shape)
    m = blocks.shape[1] // 2
    # The spectrum's centre and size come from medians, so that a hard wall sets neither.
    weights = np.einsum("kii->ki", overlap[:, m]).real
    centre = np.quantile(np.einsum("kii->ki", blocks[:, m]).real / weights, 0.5, method="lower")
    rows = (abs(at_energy(blocks, overlap, centre)).sum(axis=(1, 3)) / weights).max(axis=0)
    size = max(np.quantile(rows, 0.5, method="lower"), 2 * largest_hopping(blocks).max()) or 1.0
    # The real part is generic, since a spectrum that is symmetric about it would hide a shift.
    matrices = at_energy(blocks, overlap, centre + (0.6 + 2j) * m * size)
    traces = sum(
        np.einsum("kii->k", np.linalg.solve(bloch(matrices, z), bloch(overlap, z)))
        for z in np.exp(2j * np.pi * np.arange(_RING) / _RING)
    )
    return np.asarray(traces), NEGLIGIBLE * abs(centre) / size
