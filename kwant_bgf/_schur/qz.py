"""The solver of last resort: an ordered QZ decomposition of the cell's scattering pencil.

It is backward stable, and chooses the retarded roots also where they coincide with advanced ones.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._chain.cell import Hopping, by_current, factor, scatterer, separation
from .._chain.retarded import Retarded, Waves, as_waves, flow
from .._common.matrices import dagger
from .._common.tolerances import (
    CLEAR,
    CONVERGED,
    EPS,
    FAINT,
    NEAR_CIRCLE,
    NULL_SPACE,
    SAFETY,
    TIE_BREAK,
)
from .crossings import degeneracies


class Found(NamedTuple):
    retarded: Retarded
    eta: float  # The rounding-sized imaginary energy that it took to choose the roots.
    separation: float = 1.0  # Between retarded and advanced roots that do not coincide exactly.
    on_edge: bool = False
    flat: bool = False


def rounding(cells: np.ndarray) -> float:
    """The size of the rounding errors in H(z) - E, for balanced (V, A, W)."""
    return EPS * max(float(np.linalg.norm(cells, 2, axis=(1, 2)).sum()), 1.0)


def _eigenvectors(s: np.ndarray, t: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Unit eigenvectors of an upper triangular pencil, by back substitution."""
    vectors = np.zeros((len(s), len(indices)), complex)
    for column, i in enumerate(indices):
        shifted = t[i, i] * s[: i + 1, : i + 1] - s[i, i] * t[: i + 1, : i + 1]
        pivots, least = shifted.diagonal(), EPS * abs(s[i, i] * t[i, i])
        np.fill_diagonal(shifted, np.where(abs(pivots) < least, least, pivots))
        vectors[i, column] = least
        vectors[: i + 1, column] = scipy.linalg.solve_triangular(
            shifted, vectors[: i + 1, column], check_finite=False
        )
    return vectors / np.linalg.norm(vectors, axis=0)


def _attempt(
    cells: np.ndarray, metric: np.ndarray, hopping: Hopping, passive: bool, eta: float, noise: float
) -> Found | None:
    """Solve at E + i eta. Return None if the choice of the roots is in doubt."""
    rank = len(hopping.v_right)
    cell, inside = scatterer(cells[1] - 1j * eta * np.eye(len(cells[1])), hopping)
    p, q = cell.pencil()
    s, t, left, right = scipy.linalg.qz(p, q, output="complex", check_finite=False)
    roots = s.diagonal() / t.diagonal()
    moduli = abs(s.diagonal()) / abs(t.diagonal())
    exact, waves, on_edge = [], [Waves(roots[:0], inside[:, :0])], False
    apart = np.ones(len(roots), bool)
    if np.isnan(moduli).any():
        return None
    if passive:
        chosen = moduli < 1
        near = np.flatnonzero(abs(moduli - 1) < 10 * NEAR_CIRCLE)
        vectors = right @ _eigenvectors(s, t, near)
        psi = inside @ np.vstack([vectors[:rank] / roots[near], vectors[rank:]])
        chosen[near], moving = by_current(roots[near], flow(hopping, roots[near], psi))
        simple = np.ones(len(near), bool)
        for found in degeneracies(cells, metric, hopping, roots[near], vectors, NULL_SPACE * noise):
            chosen[near[found.members]] = apart[near[found.members]] = simple[found.members] = False
            equal, travels = np.full(len(found.direction), found.root), found.direction != 0
            exact.append(as_waves(hopping, equal, found.psi)[:, found.direction >= 0])
            waves.append(Waves(equal[travels], found.psi[:, travels]))
            on_edge |= not travels.all()
        if not eta and (simple & ~moving).any():
            return None
        waves.append(Waves(roots[near[simple & moving]], psi[:, simple & moving]))
    else:
        # The limit of a thick slab: the smaller half. A tie is broken by E + i0.
        inner, outer = np.sort(moduli)[rank - 1 : rank + 1]
        if not inner < outer * (1 - (2 * eta / TIE_BREAK if eta else CONVERGED)):
            return None
        chosen = moduli <= inner

    *_, right, count, _, _, _, failed = scipy.linalg.lapack.ztgsen(
        chosen, s, t, left, right, ijob=0
    )
    basis = np.hstack([right[:, :count], *(x / np.linalg.norm(x, axis=0) for x in exact)])
    if failed or basis.shape[1] != rank:
        return None
    if exact:
        basis, triangle = np.linalg.qr(basis)
        if abs(triangle.diagonal()).min() < CLEAR:
            return None
    alpha, beta = basis[:rank], basis[rank:]
    if passive and hopping.reciprocal:
        if np.linalg.eigvalsh(dagger(alpha) @ alpha - dagger(beta) @ beta)[0] < -CLEAR:
            return None  # Not causal: some solution carries current out of the lead.
    step = np.linalg.lstsq(q @ basis, p @ basis, rcond=None)[0]
    psi = inside @ np.vstack([alpha, beta @ step])
    merged = Waves(np.concatenate([w.roots for w in waves]), np.hstack([w.psi for w in waves]))
    gap = max(separation(roots[chosen], roots[apart & ~chosen]), noise)
    return Found(Retarded(cells[1], hopping, (alpha + beta) / 2, psi, merged), eta, gap, on_edge)


def solve(cells: np.ndarray, metric: np.ndarray, passive: bool, eta: float = 0.0) -> Found | None:
    """Find the retarded solutions of balanced (V, A, W), with as small an `eta` as will do."""
    hopping = factor(cells[0], cells[2])
    if not len(hopping.v_right):
        none = np.zeros((len(cells[1]), 0), complex)
        return Found(Retarded(cells[1], hopping, none[:0], none, Waves(none[0], none)), 0.0)
    noise = rounding(cells)
    while eta < FAINT:
        try:
            with np.errstate(all="ignore"):
                found = _attempt(cells, metric, hopping, passive, eta, noise)
        except np.linalg.LinAlgError:
            found = None
        if found is not None:
            return found
        eta = max(4 * eta, (SAFETY if passive else TIE_BREAK) * noise)
    return None
