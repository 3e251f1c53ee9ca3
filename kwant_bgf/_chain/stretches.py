"""Stretches of cells, which are joined and doubled: 2^j cells take j steps.

A stretch has two forms, and both are needed.

A `Link` is what is left of the cells between two others once they are eliminated: a self-energy on
each of those two, and a hopping between them. It is fast. But it is infinite at each level of the
stretch, so near the real axis it can lose every digit.

A `Scatterer` is the stretch's scattering matrix. On each bond, a wave alpha runs to the right and a
wave beta to the left, with the current (|alpha|^2 - |beta|^2) / 2. Hermitian cells scatter these
unitarily, so nothing is ever large: not at a level, an end state or a band edge.

A half space is a stretch through which nothing passes. It has only a `Reflection`.
All the matrices may be stacks (P, n, n).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.caches import once
from .._common.matrices import (
    dagger,
    fast_order,
    frobenius,
    inverse,
    largest,
    plus_identity,
    product,
    random_phases,
    scaled,
    select,
    solve,
)
from .._common.tolerances import EPS, SAFETY

#: The weight of the last term in the sum for a reflection's error. The first has the weight one.
_DAMPING = 0.5


class Link(NamedTuple):
    """The eliminated cells between a left and a right cell. A bare bond is ``Link(0, 0, V, W)``."""

    on_left: Any  # The self-energy that they give to the left cell.
    on_right: Any
    v: NDArray  # The hopping from the left cell to the right one.
    w: NDArray  # The hopping back.

    def flipped(self) -> Link:
        """The link as seen from the right."""
        return Link(self.on_right, self.on_left, self.w, self.v)

    def doubled(self, onsite: NDArray) -> Link:
        """Eliminate a cell with the block A between two such links (Lopez Sancho et al., 1985).

        That cell has g = -(A + on_left + on_right)^-1. The new hoppings are v g v and w g w.
        """
        onward, back = responses(onsite + self.on_left + self.on_right, self.v, self.w)
        return Link(
            on_left=self.on_left + product(self.w, onward),
            on_right=self.on_right + product(self.v, back),
            v=product(self.v, onward),
            w=product(self.w, back),
        )


def responses(equation: NDArray, *sources: NDArray) -> list[NDArray]:
    """``-equation^-1`` times each source. Up to two orbitals, the inverse is far quicker."""
    if equation.shape[-1] <= 2:
        green = inverse(-equation)
        return [product(green, source) for source in sources]
    waves = pivoted_solve(-equation, np.concatenate(sources, axis=-1))
    return np.split(waves, len(sources), axis=-1)


class Scatterer(NamedTuple):
    """The scattering matrix of a stretch. Primes mark its right bond.

        beta = r alpha + t_back beta',        alpha' = t alpha + r_back beta'.

    Non-Hermitian cells amplify one way what they damp the other way, beyond the range of floats.
    Their transmissions are ``t * 2**powers[0]`` and ``t_back * 2**powers[1]``.
    `powers` has the shape (2, P), and is None for Hermitian cells.
    """

    r: NDArray
    t: NDArray
    r_back: NDArray
    t_back: NDArray
    powers: NDArray | None = None

    def pencil(self) -> tuple[NDArray, NDArray]:
        """Return (P, Q) with P (alpha, beta) = Q (alpha', beta'); its eigenvalues are the roots."""
        rank = self.r.shape[-1]
        p, q = np.tile(np.eye(2 * rank, dtype=complex), (2, *self.r.shape[:-2], 1, 1))
        p[..., :rank, :rank] = self.t
        p[..., rank:, :rank] = -self.r
        q[..., :rank, rank:] = -self.r_back
        q[..., rank:, rank:] = self.t_back
        return p, q

    def flipped(self) -> Scatterer:
        """The stretch as seen from the right."""
        powers = None if self.powers is None else self.powers[::-1]
        return Scatterer(self.r_back, self.t_back, self.r, self.t, powers)

    def there_and_back(self, amplitude: NDArray) -> NDArray:
        """Restore the scale of an amplitude that holds both `t` and `t_back`."""
        if self.powers is None:
            return amplitude
        return scaled(amplitude, np.exp2(self.powers.sum(axis=0)))


def one_cell(v: NDArray, a: NDArray, w: NDArray, hermitian: bool) -> Scatterer:
    """A stack of cells (V, A, W), each with the bond to its left.

    On that bond alpha = psi[-1] + i W psi[0] and beta = psi[-1] - i W psi[0]. So the blocks must be
    in units of a reference energy, whose sign is that of Im E.
    """
    # The cell's equation gives psi[0] = damped (V alpha + i beta'), damped = (i + iVW - A)^-1.
    # The waves that leave are beta = alpha - 2i W psi[0] and alpha' = 2 psi[0] - beta'.
    damped = inverse(plus_identity(1j * product(v, w) - a, 1j))
    t = 2 * product(damped, v)
    r = plus_identity(-1j * product(w, t))
    powers = None if hermitian else np.zeros((2, len(a)))
    return Scatterer(r, t, plus_identity(2j * damped, -1), 2 * product(w, damped), powers)


def pivoted_solve(matrices: NDArray, sources: NDArray) -> NDArray:
    """``matrices^-1 sources`` by pivoted elimination; not finite where a matrix is singular."""
    if matrices.shape[-1] == 1:
        return sources / matrices
    return fast_order(solve(matrices, sources))


def _bounced(left: NDArray, right: NDArray, waves: NDArray) -> NDArray:
    """Sum the bounces of `waves` between two reflectors: (1 - left right)^-1 waves.

    The result is not finite if the reflectors trap a state. Beside a flat band, at a distance d in
    energy, they nearly do. The inverse's rounding errors would then be EPS / d in all directions,
    and the next joint would divide them by d again. A solve keeps them in that state.
    """
    return pivoted_solve(plus_identity(-product(left, right)), waves)


def with_reflector(stretch: Scatterer | None, end: NDArray) -> tuple[NDArray, NDArray | None]:
    """Put a reflector behind a stretch.

    Returns the reflection of the whole, and the wave that arrives at the reflector.
    Like `t`, that wave lacks the factor ``2**powers[0]``. It is None for a stretch of no cells.
    """
    if stretch is None:
        return end, None
    arriving = _bounced(stretch.r_back, end, stretch.t)
    returning = product(stretch.t_back, product(end, arriving))
    return stretch.r + stretch.there_and_back(returning), arriving


def reflection_of(u: NDArray, w: NDArray) -> NDArray:
    """beta / alpha on a bond whose allowed (psi[-1], W psi[0]) are the columns of `u` and `w`."""
    return product(u - 1j * w, inverse(u + 1j * w))


def green_between(
    near: NDArray, between: Scatterer | None, far: NDArray
) -> tuple[NDArray, NDArray]:
    """Return G from the source's cell to another cell, and G on the source's cell itself.

    `near` is the reflection on the bond to the right of the source's cell, looking away from the
    other cell, and `far` that on the bond to the right of the other cell, looking away from the
    source. `between` is the stretch from the first of these bonds to the second.
    """
    ahead, arriving = with_reflector(between, far)
    # `emitted` is half the wave that leaves the source towards the other cell, with all bounces.
    # On a bond psi = (alpha + beta) / 2, which is 1 + R times half the wave that arrives at R.
    emitted = -0.5j * _bounced(near, ahead, plus_identity(near))
    local = product(plus_identity(ahead), emitted)
    if between is None or arriving is None:
        return local, local
    distant = product(plus_identity(far), product(arriving, emitted))
    if between.powers is not None:
        distant = scaled(distant, np.exp2(between.powers[0]))
    return distant, local


def join(left: Scatterer | None, right: Scatterer | None) -> Any:
    """Two stretches in a row: Redheffer's star product. None is a stretch of no cells."""
    if left is None or right is None:
        return right if left is None else left
    # The wave alpha on the joint, for a unit wave that arrives from the left or from the right.
    sources = np.concatenate([left.t, product(left.r_back, right.t_back)], axis=-1)
    waves = _bounced(left.r_back, right.r, sources)
    size = left.t.shape[-1]
    from_left = waves[..., :size]
    from_right = waves[..., size:]

    r = left.r + left.there_and_back(product(left.t_back, product(right.r, from_left)))
    r_back = right.r_back + right.there_and_back(product(right.t, from_right))
    t = product(right.t, from_left)
    t_back = product(left.t_back, right.t_back + product(right.r, from_right))
    if left.powers is None or right.powers is None:
        return Scatterer(r, t, r_back, t_back)

    # Keep the transmissions of order one, and move their size into `powers`.
    sizes = np.array([largest(t), largest(t_back)])
    # The limit keeps the factors 2^-extra within the range of floats.
    extra = np.frexp(sizes)[1].clip(-1000, 1000).astype(float)
    powers = np.where(sizes == 0, -np.inf, left.powers + right.powers + extra)
    t = scaled(t, np.exp2(-extra[0]))
    t_back = scaled(t_back, np.exp2(-extra[1]))
    return Scatterer(r, t, r_back, t_back, powers)


def repeated(cell: Scatterer | None, count: int) -> Any:
    """`count` equal cells in a row, by doubling. None if that is no cell."""
    total = None
    for digit in f"{count:b}":
        total = join(total, total)
        if digit == "1":
            total = join(total, cell)
    return total


def doubled_until_opaque(stretch: Scatterer, most: int) -> tuple[Scatterer, int]:
    """Double a stretch until nothing gets through it and back, but no more than `most` times.

    It then reflects as the half space does. Return it, and the number of doublings.
    """
    steps = 0
    while steps < most and (frobenius(stretch.t) * frobenius(stretch.t_back) > EPS).any():
        stretch = join(stretch, stretch)
        steps += 1
    return stretch, steps


def geometric_sum(
    left: NDArray, term: NDArray, right: NDArray, steps: int, damping: float = 1.0
) -> NDArray:
    """Return the sum of ``left^k term right^k`` over k < 2^steps, by doubling.

    The term k is weighted by ``damping ** (k / 2^steps)``.
    """
    for step in range(steps):
        if step:
            left = product(left, left)
            right = product(right, right)
            gain = frobenius(left) * frobenius(right)
            if not ((EPS < gain) & (gain < EPS**-2)).any():  # Each sum has converged or diverged.
                break
        term = term + damping ** (2.0 ** (step - steps)) * product(product(left, term), right)
    return term


def _mean_partial_sum(left: NDArray, term: NDArray, right: NDArray, steps: int) -> NDArray:
    """The mean of the first 2^steps partial sums of ``left^k term right^k``, by doubling."""
    total = term
    mean = np.zeros_like(term)
    for _ in range(steps):
        mean = 0.5 * (mean + total + product(product(left, mean), right))
        total = total + product(product(left, total), right)
        left = product(left, left)
        right = product(right, right)
    return mean


class SlowWaves(NamedTuple):
    """The s waves that get further into a half space than a few cells.

    The matrices that carry a wave one cell back and forward map them into their own span.
    """

    columns: NDArray  # (P, n, s), orthonormal: for the matrix that carries it back.
    rows: NDArray  # (P, s, n): for the one that carries it forward.


class Reflection:
    """A candidate for the reflection matrix of a half space, beta = R alpha, or a stack of them.

    Adding a `cell` to a half space changes nothing:

        R = r + t_back R F,        F = (1 - r_back R)^-1 t,        L = t_back (1 - R r_back)^-1.

    F is `forward` and L is `backward`. If the cell is `symmetric`, as a real lead's is, L = F^T.

    If the true matrix is R + D, the first equation has the `residual` D - L D F.
    So D is the sum of L^k residual F^k. On the real axis these terms oscillate without decaying.
    Their slowest frequency is the *separation*, the least distance of a retarded root from an
    advanced one. Once there are 1 / separation terms, the partial sum has the size of D.
    The mean of the partial sums tends to D itself.
    """

    def __init__(self, cell: Scatterer, matrix: NDArray, symmetric: bool = False) -> None:
        self.cell = cell
        self.matrix = matrix
        self.symmetric = symmetric
        self.bounces = inverse(plus_identity(-product(cell.r_back, matrix)))
        self.forward = product(self.bounces, cell.t)
        #: R F: the wave that comes back to the cell from behind it.
        self.beyond = product(matrix, self.forward)
        self.residual = cell.r + product(cell.t_back, self.beyond) - matrix

    @once
    def backward(self) -> NDArray:
        if self.symmetric:
            return self.forward.swapaxes(-1, -2)
        returned = product(self.matrix, product(self.bounces, self.cell.r_back))
        return self.cell.t_back + product(self.cell.t_back, returned)

    def carried_back(self, waves: NDArray) -> NDArray:
        """L times a few waves, which is cheaper than L itself."""
        returned = self.matrix @ (self.bounces @ (self.cell.r_back @ waves))
        return self.cell.t_back @ (waves + returned)

    @classmethod
    def of_basis(cls, cell: Scatterer, basis: NDArray, symmetric: bool = False) -> Reflection:
        """From 2r x r columns (alpha, beta) that span the half space's solutions.

        A square `basis` is taken to be R itself.
        """
        rows = basis.swapaxes(-1, -2)
        rank = basis.shape[-1]
        if rows.shape[-1] == rank:
            return cls(cell, basis, symmetric)
        return cls(cell, solve(rows[..., :rank], rows[..., rank:]).swapaxes(-1, -2), symmetric)

    def at(self, points: NDArray) -> Reflection:
        """The reflections at the points that a mask picks."""
        if points.all():
            return self
        return Reflection(select(self.cell, points), self.matrix[points], self.symmetric)

    @staticmethod
    def steps_for(separation: float) -> int:
        """The steps that `error` needs, if retarded and advanced roots come this close."""
        return max(2, math.ceil(math.log2(2 / separation)))

    def source(self, noise: float | NDArray) -> NDArray:
        """The residual, with what it may miss if the cell is known only to within `noise`."""
        return self.residual + scaled(random_phases(*self.matrix.shape[-2:]), noise)

    def error(self, noise: float | NDArray, steps: int) -> NDArray:
        """A matrix of the size of D, from 2^steps terms. They are damped, so they cannot cancel."""
        return geometric_sum(self.backward, self.source(noise), self.forward, steps, _DAMPING)

    def among(self, slow: SlowWaves, term: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """L, a term of the sum for D, and F, as small matrices on the slow waves."""
        columns, rows = slow
        backward = dagger(columns) @ self.carried_back(columns)
        forward = rows @ self.forward @ dagger(rows)
        return backward, dagger(columns) @ term @ dagger(rows), forward

    def refined(self, steps: int, slow: SlowWaves | None = None) -> Reflection:
        """Take a Newton step: add D, as the mean of its first 2^steps partial sums.

        Given the `slow` waves, the step is far cheaper, and mends only the part of D among those.
        """
        if slow is None:
            change = _mean_partial_sum(self.backward, self.residual, self.forward, steps)
        else:
            among_slow = _mean_partial_sum(*self.among(slow, self.residual), steps)
            change = slow.columns @ among_slow @ slow.rows
        return Reflection(self.cell, self.matrix + change, self.symmetric)


class SlowError:
    """SAFETY times `Reflection.error`, with no product of full matrices, given the slow waves.

    The long sum is taken among the slow waves. For the others, twice the first two terms stand for
    all. The matrix is never formed: it can only multiply a few vectors.
    """

    def __init__(self, reflection: Reflection, noise: NDArray, steps: int, slow: SlowWaves) -> None:
        self._reflection = reflection
        self._source = reflection.source(noise)
        self._slow = slow
        self._long_sum = geometric_sum(*reflection.among(slow, self._source), steps, _DAMPING)

    def __matmul__(self, vectors: NDArray) -> NDArray:
        reflection = self._reflection
        first = self._source @ vectors
        second = reflection.carried_back(self._source @ (reflection.forward @ vectors))
        among_slow = self._slow.columns @ (self._long_sum @ (self._slow.rows @ vectors))
        return SAFETY * (2 * (first + math.sqrt(_DAMPING) * second) + among_slow)
