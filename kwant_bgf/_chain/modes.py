"""Arrange Bloch waves and decaying solutions as kwant's solvers expect them."""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import numpy as np

from .._common.matrices import dagger, times
from .._common.solution import INACCURATE, SCHUR
from .._common.tolerances import CLEAR, COINCIDENT, FAINT, NEGLIGIBLE, NO_DIGIT, SHARP, TOLERANCE
from .cell import current, groups
from .retarded import Retarded, Waves, as_waves, complement, flow, velocity_basis


class Modes(NamedTuple):
    """The modes of a lead on the enlarged cell, in kwant's order and normalisation.

    The columns of `before` and `after` are `count` incoming modes, `count` outgoing modes, and a
    basis of the decaying ones, with ``before = coupling^H psi[-1]`` and
    ``coupling @ after = W psi[0]``. `wave_functions` holds psi[-1] of the propagating ones.
    """

    wave_functions: np.ndarray
    velocities: np.ndarray
    momenta: np.ndarray
    after: np.ndarray
    before: np.ndarray
    count: int  # type: ignore[assignment]  # Hides tuple.count, which nothing needs.
    coupling: np.ndarray
    method: int
    status: int
    error: float

    def placed(self, basis: np.ndarray) -> Modes:
        """The same modes in a larger cell, in which the columns of `basis` span theirs."""
        waves, coupling = times(basis, self.wave_functions), times(basis, self.coupling)
        return self._replace(wave_functions=waves, coupling=coupling)


def _currents(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix of the current between two sets of columns (alpha, beta)."""
    return (dagger(left) * np.repeat([0.5, -0.5], len(left) // 2)) @ right


def _diagonal(retarded: Retarded, metric: np.ndarray) -> Waves:
    """The propagating waves, recombined where roots coincide so that each has its own velocity."""
    hopping, (roots, psi) = retarded.hopping, retarded.waves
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


def _orthogonalise(basis: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return (mixing, decaying) such that the only currents are -+1, in ``moving @ mixing``.

    Near a band edge, rounding leaves small currents between different modes. Without them the
    scattering matrix is unitary, however ill-conditioned the modes are. None if they are not small.
    """
    count = moving.shape[1] // 2
    direction, identity = np.repeat([-1.0, 1.0], count), np.eye(2 * count)
    mixing = np.zeros((2 * count, 2 * count), complex)
    for side in (np.s_[:count], np.s_[count:]):
        mixing[side, side] = _normaliser(_currents(moving[:, side], moving[:, side]))
    for _ in range(8):
        unit = moving @ mixing
        defect = direction[:, None] * _currents(unit, unit) - identity
        size = abs(defect).max(initial=0)
        if size > 2 * NO_DIGIT:
            return None
        if size < SHARP:
            break
        mixing = mixing - mixing @ defect / 2
    decaying = basis @ complement(_currents(basis, unit[:, count:]))
    signs = np.repeat([1, -1], len(basis) // 2)[:, None]
    for _ in range(8):
        decaying = decaying - (unit * direction) @ _currents(unit, decaying)
        leak = _currents(decaying, decaying)
        size = abs(leak).max(initial=0)
        if not SHARP < size < NO_DIGIT:
            break
        decaying = decaying - signs * decaying @ leak
    return (mixing, decaying) if size < COINCIDENT else None


def from_retarded(
    retarded: Retarded, metric: np.ndarray, scale: np.ndarray, error: float, status: int
) -> Modes:
    """The unsorted modes of the Schur route's result, whose psi is `scale` times too small."""
    hopping, (roots, psi) = retarded.hopping, _diagonal(retarded, metric)
    a, b, moving = retarded.a, retarded.b, as_waves(hopping, roots, psi)
    basis = np.linalg.qr(np.vstack([a + 1j * b, a - 1j * b]))[0] if a.size else moving
    flows = current(moving)
    fastest = np.argsort(-abs(flows), kind="stable")
    sides = [fastest[flows[fastest] < -NEGLIGIBLE], fastest[flows[fastest] > NEGLIGIBLE]]
    # On a very flat band edge a wave's current can drown in rounding. It then counts as decaying.
    for count in range(min(map(len, sides)), -1, -1):
        kept = np.concatenate([side[:count] for side in sides])
        found = _orthogonalise(basis, moving[:, kept])
        if found is not None:
            break
    if found is None or abs(np.delete(flows, kept)).max(initial=0) > FAINT:
        status = INACCURATE
    mixing, decaying = found or (np.eye(0), basis)
    roots, psi, moving = roots[kept], psi[:, kept] @ mixing, moving[:, kept] @ mixing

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


def joined(parts: list[Modes]) -> Modes:
    """Join the modes of sectors: incoming, outgoing, then decaying, each in the parts' order."""
    if len(parts) == 1:
        return parts[0]
    coupling = np.hstack([part.coupling for part in parts])
    # scipy.linalg.block_diag would take longer than finding the modes of a small lead.
    after, before = np.zeros((2, coupling.shape[1], sum(x.after.shape[1] for x in parts)), complex)
    kinds, row, column = np.full(after.shape[1], 2), 0, 0
    for part in parts:
        height, width = part.after.shape
        place = np.s_[row : row + height, column : column + width]
        after[place], before[place] = part.after, part.before
        kinds[column : column + 2 * part.count] = part.velocities > 0
        row, column = row + height, column + width
    moving, every = kinds[kinds < 2].argsort(kind="stable"), kinds.argsort(kind="stable")
    return Modes(
        np.hstack([part.wave_functions for part in parts])[:, moving],
        np.concatenate([part.velocities for part in parts])[moving],
        np.concatenate([part.momenta for part in parts])[moving],
        after[:, every],
        before[:, every],
        len(moving) // 2,
        coupling,
        functools.reduce(operator.or_, (part.method for part in parts)),
        max(part.status for part in parts),
        max(part.error for part in parts),
    )


def in_kwants_order(whole: Modes) -> Modes:
    """Sort the propagating modes as kwant does, and fix their phases."""
    if not whole.count:
        return whole
    direction = np.sign(whole.velocities)
    order = np.lexsort(
        [whole.velocities, np.rint(-direction * whole.momenta / TOLERANCE), direction]
    )
    psi = whole.wave_functions[:, order]
    # The first of the large components is made positive; the very largest is often tied.
    sizes = abs(psi)
    anchors = psi[(sizes > 0.61803 * sizes.max(axis=0)).argmax(axis=0), np.arange(len(order))]
    phases = abs(anchors) / anchors
    after, before = whole.after.copy(), whole.before.copy()
    after[:, : len(order)] = whole.after[:, order] * phases
    before[:, : len(order)] = whole.before[:, order] * phases
    return Modes(
        psi * phases, whole.velocities[order], whole.momenta[order], after, before, *whole[5:]
    )
