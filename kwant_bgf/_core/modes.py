"""Arrange Bloch waves and decaying solutions as kwant's solvers expect them."""

import numpy as np
import scipy.linalg

from .blocks import dagger
from .cell import groups
from .retarded import Retarded, as_waves, complement, flow, velocity_basis
from .solution import INACCURATE, SCHUR, Modes


def _separate(retarded: Retarded, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (roots, psi, direction): as many waves out as in, with a velocity of their own each."""
    hopping, (roots, psi) = retarded.hopping, retarded.waves
    current = flow(hopping, roots, psi)
    fastest = np.argsort(-abs(current), kind="stable")
    sides = [fastest[current[fastest] < 0], fastest[current[fastest] > 0]]
    # On a flat-topped band edge one side can have a spare wave. It is all but at rest.
    count = min(map(len, sides))
    kept = np.concatenate([side[:count] for side in sides])
    roots, psi = roots[kept] / abs(roots[kept]), psi[:, kept]
    for start in (0, count):
        for group in groups(roots[start : start + count], 1e-11):
            if len(group) > 1:
                v, w = hopping.v_left @ hopping.v_right, hopping.w_left @ hopping.w_right
                cells, members = np.array([v, retarded.onsite, w]), start + group
                basis = np.linalg.qr(psi[:, members])[0]
                psi[:, members] = velocity_basis(cells, metric, roots[members[0]], basis)
    return roots, psi, np.repeat([-1.0, 1.0], count)


def from_retarded(
    retarded: Retarded, metric: np.ndarray, scale: np.ndarray, error: float, status: int
) -> Modes:
    """The unsorted modes of a stable solver's result, whose psi is `scale` times too small.

    Near a band edge, rounding leaves small currents between different modes. They are removed, so
    that the scattering matrix is unitary however ill-conditioned the modes are.
    """
    hopping = retarded.hopping
    rank = len(hopping.v_right)
    roots, psi, direction = _separate(retarded, metric)
    count = len(roots) // 2
    signs = np.repeat([0.5, -0.5], rank)[:, None]

    def currents(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return dagger(left) @ (signs * right)

    moving = as_waves(hopping, roots, psi)
    mixing = np.diag(abs((signs * abs(moving) ** 2).sum(axis=0)) ** -0.5)
    for _ in range(12):
        moving, psi = moving @ mixing, psi @ mixing
        defect = direction[:, None] * currents(moving, moving) - np.eye(2 * count)
        mixing = np.eye(2 * count) - defect / 2
        if abs(defect).max(initial=0) < 1e-14:
            break
    a, b = retarded.a, retarded.b
    basis = np.linalg.qr(np.vstack([a + 1j * b, a - 1j * b]))[0] if rank else moving
    decaying = basis @ complement(currents(basis, moving[:, count:]))
    for _ in range(12):
        decaying = decaying - (moving * direction) @ currents(moving, decaying)
        leak = currents(decaying, decaying)
        if abs(leak).max(initial=0) < 1e-14:
            break
        decaying = decaying - 2 * signs * decaying @ leak
    if not max(abs(defect).max(initial=0), abs(leak).max(initial=0)) < 1e-6:
        status = INACCURATE

    alpha, beta = np.split(np.hstack([moving, decaying]), 2)
    norms = sum(
        z * (psi.conj() * (part @ psi)).sum(axis=0)
        for z, part in zip((1 / roots, 1, roots), metric, strict=True)
    )
    return Modes(
        wave_functions=scale[:, None] * psi,
        velocities=direction / np.real(norms),
        momenta=np.angle(roots),
        after=(alpha - beta) / 2j,
        before=(alpha + beta) / 2,
        count=count,
        coupling=dagger(hopping.v_right) / scale[:, None],
        method=SCHUR,
        status=status,
        error=error,
    )


def merged(parts: list[Modes]) -> Modes:
    """Join the modes of independent blocks, put them in kwant's order, and fix their phases."""
    whole = parts[0]
    if len(parts) > 1:
        moving = np.concatenate([np.arange(p.before.shape[1]) < 2 * p.count for p in parts])
        columns = np.argsort(~moving, kind="stable")
        whole = Modes(
            np.hstack([part.wave_functions for part in parts]),
            np.concatenate([part.velocities for part in parts]),
            np.concatenate([part.momenta for part in parts]),
            scipy.linalg.block_diag(*(part.after for part in parts))[:, columns],
            scipy.linalg.block_diag(*(part.before for part in parts))[:, columns],
            sum(part.count for part in parts),
            np.hstack([part.coupling for part in parts]),
            int(np.bitwise_or.reduce([part.method for part in parts])),
            max(part.status for part in parts),
            max(part.error for part in parts),
        )
    if not whole.count:
        return whole
    direction = np.sign(whole.velocities)
    order = np.lexsort([whole.velocities, np.rint(-1e10 * direction * whole.momenta), direction])
    psi = whole.wave_functions[:, order]
    # The first of the large components is made positive; the very largest is often tied.
    sizes = abs(psi)
    anchors = psi[(sizes > 0.61803 * sizes.max(axis=0)).argmax(axis=0), np.arange(len(order))]
    phases = abs(anchors) / anchors
    after, before = whole.after.copy(), whole.before.copy()
    after[:, : len(order)] = whole.after[:, order] * phases
    before[:, : len(order)] = whole.before[:, order] * phases
    return Modes(psi * phases, whole.velocities[order], whole.momenta[order], after, before, *whole[5:])
