"""Stretches of cells as scatterers, which are joined and doubled without meeting a pole.

The waves alpha and beta are those of `cell`. Alpha runs to the right and beta to the left, and a
stretch of Hermitian cells scatters them unitarily.

Powers of the transfer matrix ``g V`` would do the same job, but `g` is infinite at an end state and
the Green's function of a finite stretch at each of its levels. The amplitudes here stay bounded at
both, and at band edges. The matrices may be stacks (P, n, n). They are in units of a reference
energy whose sign is that of Im E.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._common.matrices import (
    fast_order,
    inverse,
    largest,
    plus_identity,
    product,
    scaled,
    solve,
)


class Scatterer(NamedTuple):
    """beta = r alpha + t_back beta', alpha' = t alpha + r_back beta'; primes mark the far bond.

    Non-Hermitian cells amplify one way what they damp the other way, beyond the range of floats.
    Their transmissions are ``t * 2**powers[0]`` and ``t_back * 2**powers[1]``; `powers` is None
    for Hermitian cells.
    """

    r: np.ndarray
    t: np.ndarray
    r_back: np.ndarray
    t_back: np.ndarray
    powers: np.ndarray | None = None

    def pencil(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (P, Q) with P (alpha, beta) = Q (alpha', beta'); its eigenvalues are the roots."""
        rank = len(self.r)
        p, q = np.eye(2 * rank, dtype=complex), np.eye(2 * rank, dtype=complex)
        p[:rank, :rank], p[rank:, :rank] = self.t, -self.r
        q[:rank, rank:], q[rank:, rank:] = -self.r_back, self.t_back
        return p, q

    def flipped(self) -> Scatterer:
        """The stretch as seen from the right."""
        powers = None if self.powers is None else self.powers[::-1]
        return Scatterer(self.r_back, self.t_back, self.r, self.t, powers)

    def there_and_back(self, amplitude: np.ndarray) -> np.ndarray:
        """Restore the scale of an amplitude that holds both `t` and `t_back`."""
        if self.powers is None:
            return amplitude
        return scaled(amplitude, np.exp2(self.powers.sum(axis=0)))


def one_cell(v: np.ndarray, a: np.ndarray, w: np.ndarray, hermitian: bool) -> Scatterer:
    """A stack of cells, each with the bond to its left, where alpha = psi[-1] + i W psi[0]."""
    damped = inverse(plus_identity(1j * product(v, w) - a, 1j))
    t = 2 * product(damped, v)
    r = plus_identity(-1j * product(w, t))
    powers = None if hermitian else np.zeros((2, len(a)))
    return Scatterer(r, t, plus_identity(2j * damped, -1), 2 * product(w, damped), powers)


def solved(matrices: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """``matrices^-1 sources`` by pivoted elimination; not finite where a matrix is singular."""
    if matrices.shape[-1] == 1:
        return sources / matrices
    return fast_order(solve(matrices, sources))


def _bounced(left: np.ndarray, right: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """What becomes of `waves` between two reflectors; not finite if those trap a state.

    A flat band at a distance d nearly is one. The inverse's rounding errors would be EPS / d in all
    directions, and the next joint would divide them by d again. A solve keeps them in that state.
    """
    return solved(plus_identity(-product(left, right)), waves)


def join(left: Scatterer | None, right: Scatterer | None) -> Scatterer | None:
    """Two stretches in a row: Redheffer's star product. None is a stretch of no cells."""
    if left is None or right is None:
        return right if left is None else left
    sources = np.concatenate([left.t, product(left.r_back, right.t_back)], axis=-1)
    waves, size = _bounced(left.r_back, right.r, sources), left.t.shape[-1]
    from_left, from_right = waves[..., :size], waves[..., size:]
    r = left.r + left.there_and_back(product(left.t_back, product(right.r, from_left)))
    r_back = right.r_back + right.there_and_back(product(right.t, from_right))
    t = product(right.t, from_left)
    t_back = product(left.t_back, right.t_back + product(right.r, from_right))
    if left.powers is None or right.powers is None:
        return Scatterer(r, t, r_back, t_back, None)
    sizes = np.array([largest(t), largest(t_back)])
    extra = np.frexp(sizes)[1].clip(-1000, 1000).astype(float)
    powers = np.where(sizes == 0, -np.inf, left.powers + right.powers + extra)
    t, t_back = scaled(t, np.exp2(-extra[0])), scaled(t_back, np.exp2(-extra[1]))
    return Scatterer(r, t, r_back, t_back, powers)


def repeat(cell: Scatterer | None, count: int) -> Scatterer | None:
    """`count` equal cells in a row, by doubling."""
    total = None
    for digit in f"{count:b}":
        total = join(total, total)
        if digit == "1":
            total = join(total, cell)
    return total


def close(stretch: Scatterer | None, end: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Put a reflector behind a stretch.

    Returns the reflection of the whole, and the wave that arrives at the reflector, which is to
    be scaled as `t` is (None for a stretch of no cells).
    """
    if stretch is None:
        return end, None
    arriving = _bounced(stretch.r_back, end, stretch.t)
    returning = product(stretch.t_back, product(end, arriving))
    return stretch.r + stretch.there_and_back(returning), arriving


def reflection(u: np.ndarray, w: np.ndarray) -> np.ndarray:
    """beta / alpha on a bond whose allowed (psi[-1], W psi[0]) are the columns of `u` and `w`."""
    return product(u - 1j * w, inverse(u + 1j * w))


def respond(
    near: np.ndarray, between: Scatterer | None, far: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Green's function between two cells, and that of the source's cell alone.

    `near` is the reflection on the bond to the right of the source's cell, looking away from the
    other cell, and `far` that on the bond to the right of the other cell, looking away from the
    source. `between` is the stretch from the first of these bonds to the second.
    """
    ahead, arriving = close(between, far)
    emitted = -0.5j * _bounced(near, ahead, plus_identity(near))
    local = product(plus_identity(ahead), emitted)
    if between is None or arriving is None:
        return local, local
    distant = product(plus_identity(far), product(arriving, emitted))
    if between.powers is not None:
        distant = scaled(distant, np.exp2(between.powers[0]))
    return distant, local
