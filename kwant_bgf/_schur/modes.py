"""Turn the retarded solutions into modes that carry unit currents, and no others.

S is unitary if the matrix of the currents between the modes is exactly

    J = diag(-1 for each incoming, +1 for each outgoing, 0 for each decaying mode).

Near a band edge the modes are ill-conditioned, and rounding leaves other elements in J. So we
change the solutions a little, until it has none.

Columns are the waves (alpha, beta) on a bond, of `_chain/cell.py`, unless they are called psi. The
current between two of them is x^H signs y / 2, where `signs` is 1 on alpha and -1 on beta.
"""

import numpy as np
from numpy.typing import NDArray

from .._chain.cell import (
    Retarded,
    Waves,
    as_waves,
    bloch_current,
    complement,
    current,
    nearest_root,
    root_clusters,
    velocity_basis,
    waves_from,
)
from .._chain.modes import Modes
from .._common.matrices import dagger, plus_identity, product
from .._common.solution import INACCURATE, SCHUR
from .._common.tolerances import CLEAR, COINCIDENT, EPS, NEGLIGIBLE, ROUNDING, SHARP, UNITARY

#: Larger errors in J are no rounding, and the iterations that remove them would not converge.
_MENDABLE = 0.2
#: Each squares the error, so from a mendable start these leave only rounding.
_NEWTON_STEPS = 8


def _currents(left: NDArray, right: NDArray) -> NDArray:
    """The matrix of the current between two sets of columns (alpha, beta)."""
    return (dagger(left) * np.repeat([0.5, -0.5], len(left) // 2)) @ right


def _diagonal(retarded: Retarded, metric: NDArray) -> Waves:
    """The propagating waves, recombined where roots coincide so that each has its own velocity."""
    hopping = retarded.hopping
    roots, psi = retarded.waves
    if (nearest_root(roots, roots) > COINCIDENT).all():
        return retarded.waves
    outgoing = bloch_current(hopping, roots, psi) > 0
    psi = psi.copy()
    for side in (np.flatnonzero(outgoing), np.flatnonzero(~outgoing)):
        for members in (
            side[group] for group in root_clusters(roots[side], COINCIDENT) if len(group) > 1
        ):
            v = hopping.v_left @ hopping.v_right
            w = hopping.w_left @ hopping.w_right
            cells = np.array([v, retarded.onsite, w])
            basis = np.linalg.qr(psi[:, members])[0]
            psi[:, members] = velocity_basis(cells, metric, roots[members[0]], basis)
    return Waves(roots, psi)


def _normaliser(currents: NDArray) -> NDArray:
    """Roughly the inverse square root of the currents between waves that move the same way.

    They are nearly diagonal, unless rounding has split and mixed waves that share a root.
    """
    scale = abs(currents.diagonal()) ** -0.5
    currents = currents * scale * scale[:, None]
    if abs(currents).sum(axis=0).max(initial=0) < 1.1:  # Newton's method can start from that.
        return np.diag(scale)
    values, vectors = np.linalg.eigh(currents)
    return scale[:, None] * vectors / np.sqrt(np.maximum(abs(values), CLEAR)) @ dagger(vectors)


def _without_currents(columns: NDArray) -> NDArray | None:
    """Remove the small currents that rounding leaves between orthonormal decaying solutions."""
    signs = np.repeat([1, -1], len(columns) // 2)[:, None]
    for _ in range(_NEWTON_STEPS):
        leak = _currents(columns, columns)
        size = abs(leak).max(initial=0)
        if size < ROUNDING:
            break
        if not size < _MENDABLE:
            return None
        columns = columns - signs * columns @ leak  # To first order, this changes J by -leak.
        if size > SHARP:
            columns = np.linalg.qr(columns)[0]
        else:  # The step has left only size^2.
            break
    return columns if size < UNITARY else None


def _with_unit_currents(basis: NDArray, moving: NDArray) -> list[NDArray] | None:
    """Return a mixing of the `moving` waves, the resulting modes, and the decaying ones.

    `basis` spans the retarded solutions, and `moving` has the incoming and then the outgoing waves.
    The result is None if J is too far from its form.
    """
    count = moving.shape[1] // 2
    signs = np.repeat([1, -1], len(basis) // 2)[:, None]
    # The decaying solutions are the retarded ones that have no current with an outgoing wave.
    decaying = _without_currents(basis @ complement(_currents(basis, moving[:, count:])))
    if decaying is None:
        return None

    # Beside a very flat band edge, a mode is nearly a sum of decaying solutions, and a small rest
    # carries its current. So take the decaying solutions out, and normalise that rest.
    # To have no current with them, it must also be orthogonal to `signs * decaying`.
    both = np.hstack([decaying, signs * decaying])
    parts = dagger(both) @ moving
    rest = moving - both @ parts
    rest -= both @ (dagger(both) @ rest)

    mixing = np.zeros((2 * count, 2 * count), complex)
    for side in (np.s_[:count], np.s_[count:]):
        mixing[side, side] = _normaliser(_currents(rest[:, side], rest[:, side]))
    direction = np.repeat([-1.0, 1.0], count)[:, None]
    # Newton's method for mixing^H J mixing = direction. A slow mode never gets below SHARP.
    for _ in range(_NEWTON_STEPS):
        modes = rest @ mixing
        defect = plus_identity(direction * _currents(modes, modes), -1)
        size = abs(defect).max(initial=0)
        if not size < _MENDABLE:
            return None
        if size < SHARP:
            break
        mixing = mixing - mixing @ defect / 2

    # Put the decaying parts back, so that each mode is a pure Bloch wave again.
    # But one of the norm x leaves currents of EPS x^2 by rounding. So leave out the large ones,
    # which changes no scattering state.
    shared = parts[: decaying.shape[1]] @ mixing
    shared[:, EPS * (abs(shared) ** 2).sum(axis=0) >= UNITARY] = 0
    return [mixing, rest @ mixing + decaying @ shared, decaying]


def modes_of(
    retarded: Retarded, metric: NDArray, scale: NDArray, error: float, status: int
) -> Modes:
    """The unsorted modes of some retarded solutions, whose psi is `scale` times too small.

    `metric` holds the overlap's three blocks. The modes get the given `error` and `status`, unless
    the current of some channel cannot be mended. That then counts as decaying, and they are
    INACCURATE.
    """
    hopping = retarded.hopping
    roots, psi = _diagonal(retarded, metric)
    moving = basis = as_waves(hopping, roots, psi)
    if hopping.rank:
        basis = np.linalg.qr(waves_from(np.vstack([retarded.a, retarded.b])))[0]
    flows = current(moving)
    fastest = np.argsort(-abs(flows), kind="stable")
    sides = [fastest[flows[fastest] < -NEGLIGIBLE], fastest[flows[fastest] > NEGLIGIBLE]]

    # On a very flat band edge a wave's current can drown in rounding. It then counts as decaying.
    # So the slowest 0, 1, 2, 4, ... channels are left out, until the others can be mended.
    most = min(map(len, sides))
    for count in sorted({0, *(most - 2**i // 2 for i in range(most.bit_length() + 1))})[::-1]:
        kept = np.concatenate([side[:count] for side in sides])
        if mended := _with_unit_currents(basis, moving[:, kept]):
            break
    if mended is None or len(kept) < len(flows):
        status, error = INACCURATE, 1.0  # A whole channel is missing.
    mixing, moving, decaying = mended or (np.eye(0), basis[:, :0], basis)
    roots = roots[kept]
    psi = psi[:, kept] @ mixing

    # A unit current makes the velocity the inverse of the norm in a cell, psi^H S(z) psi.
    norms = (
        (psi.conj() * (product(metric[1], psi) + 2 * roots * product(metric[2], psi)))
        .sum(axis=0)
        .real
    )
    alpha, beta = np.split(np.hstack([moving, decaying]), 2)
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
