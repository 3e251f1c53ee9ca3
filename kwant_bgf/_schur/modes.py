"""Turn the retarded solutions into modes that carry unit currents, and no others."""

from typing import NamedTuple

import numpy as np

from .._chain.cell import current, groups, nearest, waves_from
from .._chain.modes import Modes
from .._chain.retarded import Retarded, Waves, as_waves, complement, flow, velocity_basis
from .._common.matrices import dagger, times
from .._common.solution import INACCURATE, SCHUR
from .._common.tolerances import CLEAR, COINCIDENT, EPS, NEGLIGIBLE, NO_DIGIT, ROUNDING, SHARP


class _Unitary(NamedTuple):
    mixing: np.ndarray  # Of the Bloch waves.
    moving: np.ndarray
    decaying: np.ndarray


def _currents(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix of the current between two sets of columns (alpha, beta)."""
    return (dagger(left) * np.repeat([0.5, -0.5], len(left) // 2)) @ right


def _diagonal(retarded: Retarded, metric: np.ndarray) -> Waves:
    """The propagating waves, recombined where roots coincide so that each has its own velocity."""
    hopping, (roots, psi) = retarded.hopping, retarded.waves
    if (nearest(roots, roots) > COINCIDENT).all():
        return retarded.waves
    outgoing, psi = flow(hopping, roots, psi) > 0, psi.copy()
    for side in (np.flatnonzero(outgoing), np.flatnonzero(~outgoing)):
        for members in (side[group] for group in groups(roots[side], COINCIDENT) if len(group) > 1):
            v, w = hopping.v_left @ hopping.v_right, hopping.w_left @ hopping.w_right
            cells, basis = np.array([v, retarded.onsite, w]), np.linalg.qr(psi[:, members])[0]
            psi[:, members] = velocity_basis(cells, metric, roots[members[0]], basis)
    return Waves(roots, psi)


def _normaliser(currents: np.ndarray) -> np.ndarray:
    """Roughly the inverse square root of the currents between waves that move the same way.

    They are nearly diagonal, unless rounding has split and mixed waves that share a root.
    """
    scale = abs(currents.diagonal()) ** -0.5
    currents = currents * scale * scale[:, None]
    if abs(currents).sum(axis=0).max(initial=0) < 1.1:
        return np.diag(scale)
    values, vectors = np.linalg.eigh(currents)
    return scale[:, None] * vectors / np.sqrt(np.maximum(abs(values), CLEAR)) @ dagger(vectors)


def _without_currents(columns: np.ndarray) -> np.ndarray | None:
    """Remove the small currents that rounding leaves between orthonormal decaying solutions."""
    signs = np.repeat([1, -1], len(columns) // 2)[:, None]
    for _ in range(8):
        leak = _currents(columns, columns)
        size = abs(leak).max(initial=0)
        if size < ROUNDING:
            break
        if not size < 2 * NO_DIGIT:
            return None
        columns = columns - signs * columns @ leak
        if size > SHARP:
            columns = np.linalg.qr(columns)[0]
        elif size**2 < EPS:
            break
    return columns if size < COINCIDENT else None


def _orthogonalise(basis: np.ndarray, moving: np.ndarray) -> _Unitary | None:
    """Change the solutions a little, so that the only currents are the modes' -+1.

    Near a band edge, rounding leaves small currents between different modes. Without them the
    scattering matrix is unitary, however ill-conditioned the modes are. None if they are not small.
    """
    count, signs = moving.shape[1] // 2, np.repeat([1, -1], len(basis) // 2)[:, None]
    decaying = _without_currents(basis @ complement(_currents(basis, moving[:, count:])))
    if decaying is None:
        return None
    # A mode on a flat edge is nearly a sum of decaying solutions. Its current is in the small rest.
    both = np.hstack([decaying, signs * decaying])
    parts = dagger(both) @ moving
    shared, rest = parts[: decaying.shape[1]], moving - both @ parts
    rest -= both @ (dagger(both) @ rest)
    direction, identity = np.repeat([-1.0, 1.0], count), np.eye(2 * count)
    mixing = np.zeros((2 * count, 2 * count), complex)
    for side in (np.s_[:count], np.s_[count:]):
        mixing[side, side] = _normaliser(_currents(rest[:, side], rest[:, side]))
    for _ in range(8):
        unit = rest @ mixing
        defect = direction[:, None] * _currents(unit, unit) - identity
        size = abs(defect).max(initial=0)
        if not size < 2 * NO_DIGIT:
            return None
        if size < SHARP:
            break
        mixing = mixing - mixing @ defect / 2
    # Decaying parts do not change any scattering state. Leave out those that would drown the rest.
    shared = shared @ mixing
    shared *= EPS * (abs(shared) ** 2).sum(axis=0) < COINCIDENT
    return _Unitary(mixing, rest @ mixing + decaying @ shared, decaying)


def from_retarded(
    retarded: Retarded, metric: np.ndarray, scale: np.ndarray, error: float, status: int
) -> Modes:
    """The unsorted modes of the Schur route's result, whose psi is `scale` times too small."""
    hopping, (roots, psi) = retarded.hopping, _diagonal(retarded, metric)
    a, b, moving = retarded.a, retarded.b, as_waves(hopping, roots, psi)
    basis = np.linalg.qr(waves_from(np.vstack([a, b])))[0] if a.size else moving
    flows = current(moving)
    fastest = np.argsort(-abs(flows), kind="stable")
    sides = [fastest[flows[fastest] < -NEGLIGIBLE], fastest[flows[fastest] > NEGLIGIBLE]]
    # On a very flat band edge a wave's current can drown in rounding. It then counts as decaying.
    most = min(map(len, sides))
    for count in sorted({0, *(most - 2**i // 2 for i in range(most.bit_length() + 1))})[::-1]:
        kept = np.concatenate([side[:count] for side in sides])
        found = _orthogonalise(basis, moving[:, kept])
        if found is not None:
            break
    if found is None or len(kept) < len(flows):
        status = INACCURATE
    mixing, moving, decaying = found or (np.eye(0), basis[:, :0], basis)
    roots, psi = roots[kept], psi[:, kept] @ mixing

    alpha, beta = np.split(np.hstack([moving, decaying]), 2)
    weighted = times(metric[1], psi) + 2 * roots * times(metric[2], psi)
    norms = (psi.conj() * weighted).sum(axis=0).real
    return Modes(
        wave_functions=scale[:, None] * psi,
        velocities=np.repeat([-1, 1], count) / norms,
        momenta=np.angle(roots),
        after=(alpha - beta) / 2j,
        before=(alpha + beta) / 2,
        count=count,
        coupling=dagger(hopping.v_right) / scale[:, None],
        method=SCHUR,
        status=status,
        error=error,
    )
