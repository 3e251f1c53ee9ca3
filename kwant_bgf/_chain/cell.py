"""One cell at one energy, on the rank of its hopping: the form that the Schur route works in.

Factor the hoppings as V = v_left v_right and W = w_left w_right. Then all that crosses the bond
between the cells -1 and 0 is

    a = v_right psi[-1],        b = w_right psi[0].

So the problem has the size of the hopping's rank r, and a singular hopping needs no special care.
The waves alpha = a + ib and beta = a - ib carry the current (|alpha|^2 - |beta|^2) / 2, and the
cell is a `Scatterer` of them. Throughout, ``waves`` are columns (alpha, beta) with 2r rows.

Of the 2r independent solutions, r are retarded. `Retarded` holds a basis of those, from which the
self-energy and g follow. The on-site block A may be a stack over energies.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._common.matrices import dagger, product, solve
from .._common.tolerances import BACKWARD, FAINT, SAFETY, TINY
from .blocks import bloch
from .stretches import Scatterer


class Hopping(NamedTuple):
    """The factors of V and W. Each carries the square roots of the singular values."""

    v_left: NDArray  # (n, r)
    v_right: NDArray  # (r, n)
    w_left: NDArray  # (n, r)
    w_right: NDArray  # (r, n)
    is_reciprocal: bool  # W = V^H, and the same holds for their factors.
    opening: NDArray  # (n, n): what absorbing both waves that leave the cell adds to A.
    sources: NDArray  # (n, 2r): what the two waves that arrive add to the cell's equation.
    weights: NDArray  # (r, r): the norms of w_left's columns times those of v_right's rows.

    @property
    def rank(self) -> int:
        return len(self.v_right)

    def mirrored(self) -> "Hopping":
        """That of the reversed chain. There a and b change places: its waves are (beta, -alpha)."""
        sources = -np.hstack([self.w_left, 1j * self.v_left])
        return Hopping(*self[2:4], *self[:2], *self[4:6], sources, self.weights.T)


def _svd(matrix: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """A thin SVD, padded with zeros. In a large cell few orbitals hop, so skip the others.

    Where each site hops to one other, the singular vectors come out sparse. `product` uses that.
    """
    matrix = matrix if matrix.imag.any() else matrix.real
    rows = np.flatnonzero(matrix.any(axis=1))
    columns = np.flatnonzero(matrix.any(axis=0))
    u, vh = np.zeros((2, *matrix.shape), matrix.dtype)
    values = np.zeros(len(matrix))
    count = min(len(rows), len(columns))
    if np.count_nonzero(matrix) == len(rows) == len(columns):  # Each orbital has one partner.
        rows, columns = np.nonzero(matrix)
        order = np.argsort(-abs(matrix[rows, columns]), kind="stable")
        rows = rows[order]
        columns = columns[order]
        index = np.arange(count)
        values[index] = abs(matrix[rows, columns])
        u[rows, index] = matrix[rows, columns] / values[index]
        vh[index, columns] = 1
    else:
        u[rows, :count], values[:count], vh[:count, columns] = np.linalg.svd(
            matrix[rows[:, None], columns], full_matrices=False
        )
    return u, values, vh


def factor_hopping(forward: NDArray, backward: NDArray) -> Hopping:
    """Factor V and W, without the singular values that are rounding errors."""
    is_reciprocal = np.array_equal(dagger(forward), backward)
    svds = [_svd(x) for x in ([forward] if is_reciprocal else [forward, dagger(backward)])]
    rank = max(np.count_nonzero(values > BACKWARD * values[0]) for _, values, _ in svds)
    roots = [np.sqrt(values[:rank]) for _, values, _ in svds]
    halves = [
        (u[:, :rank] * root, root[:, None] * vh[:rank])
        for (u, _, vh), root in zip(svds, roots, strict=True)
    ]
    v_left, v_right = halves[0]
    w_right, w_left = map(dagger, halves[-1])
    # The cell's equation is v_left a + A psi + w_left b' = 0, where primes mark its right bond.
    # Insert a = alpha - i w_right psi and b' = i (beta' - v_right psi). That gives
    #     (A + opening) psi = sources @ (alpha, beta').
    opening = -1j * (product(v_left, w_right) + product(w_left, v_right))
    sources = -np.hstack([v_left, 1j * w_left])
    weights = np.outer(roots[-1], roots[0])
    return Hopping(v_left, v_right, w_left, w_right, is_reciprocal, opening, sources, weights)


def cell_scatterer(onsite: NDArray, hopping: Hopping) -> tuple[Scatterer, NDArray]:
    """Return the cell's scattering matrix, and the matrix ``inside`` that gives its wave function.

    Alpha arrives from the left and beta' from the right, so psi = inside @ (alpha, beta'). With the
    two leaving waves absorbed, the cell's equation is regular even where A is singular.
    """
    rank = hopping.rank
    one = np.eye(hopping.rank)
    inside = solve(onsite + hopping.opening, hopping.sources)
    leftwards = -2j * product(hopping.w_right, inside)  # beta - alpha
    rightwards = 2 * product(hopping.v_right, inside)  # alpha' + beta'
    cell = Scatterer(
        r=one + leftwards[..., :rank],
        t=rightwards[..., :rank],
        r_back=rightwards[..., rank:] - one,
        t_back=leftwards[..., rank:],
    )
    return cell, inside


def pencil_sides(cell: Scatterer, waves: NDArray) -> tuple[NDArray, NDArray]:
    """Return (P waves, Q waves) for `Scatterer.pencil`. A Bloch wave has P x = z Q x."""
    alpha, beta = _halves(waves)
    before = np.concatenate([cell.t @ alpha, beta - cell.r @ alpha], axis=-2)
    return before, np.concatenate([alpha - cell.r_back @ beta, cell.t_back @ beta], axis=-2)


def _halves(columns: NDArray) -> tuple[NDArray, NDArray]:
    half = columns.shape[-2] // 2
    return columns[..., :half, :], columns[..., half:, :]


def waves_from(ab: NDArray) -> NDArray:
    """Turn columns (a, b) into (alpha, beta)."""
    a, b = _halves(ab)
    b = 1j * b
    return np.concatenate([a + b, a - b], axis=-2)


def current(waves: NDArray) -> NDArray:
    """The current of each column (alpha, beta), relative to its norm: between -1 and 1."""
    forward, backward = (half.sum(axis=-2) for half in _halves(abs(waves) ** 2))
    return (forward - backward) / (forward + backward)


def nearest_root(places: NDArray, roots: NDArray) -> NDArray:
    """For each i, the distance from ``places[i]`` to the nearest root other than ``roots[i]``.

    It is at most 1. A root that is NaN is left out.
    """
    distances = abs(places[..., None] - roots[..., None, :]) + np.eye(roots.shape[-1])
    return np.fmin.reduce(distances, axis=-1, initial=1.0)


def by_current(roots: NDArray, currents: NDArray) -> tuple[NDArray, NDArray]:
    """For a passive lead's roots near the unit circle, return (retarded?, propagating?).

    A propagating wave is retarded if its current is positive, and any other if it decays. Rounding
    gives the first kind a little decay and the second a little current, so size alone cannot tell
    them apart. But a root off the circle has a partner at its mirror image 1/z*, about twice its
    decay rate away. So a wave propagates if it has no such partner, or a large current.
    The `currents` are relative ones, between -1 and 1.
    """
    decay = -np.log(abs(roots))
    neighbour = nearest_root(roots, roots)
    partner = nearest_root(1 / roots.conj(), roots)
    # No root is within five times the distance that a partner would have.
    is_isolated = neighbour > 10 * abs(decay)
    # Other roots are near, but none is at the image, and the current is well above the decay.
    is_unpaired = (partner > abs(decay)) & (abs(currents) > SAFETY * abs(decay))
    # No rounding gives a decaying wave this much of the largest possible current.
    is_fast = abs(currents) > 0.3
    propagates = is_isolated | is_unpaired | is_fast
    return np.where(propagates, currents, decay) > 0, propagates


def bordered_cell(onsite: NDArray, hopping: Hopping, a: NDArray, b: NDArray) -> NDArray:
    """The matrix whose inverse starts with -g, given a basis (a, b) of the retarded solutions.

        [[A,        w_left b],
         [v_right,  -a      ]]

    Eliminating the last r unknowns gives A + Sigma, with Sigma = w_left b a^-1 v_right.
    This is Dyson's equation without the self-energy, which near a pole would swamp the cell.
    """
    rank, n = hopping.v_right.shape
    matrix = np.empty((*a.shape[:-2], n + rank, n + rank), complex)
    matrix[..., :n, :n] = onsite
    matrix[..., :n, n:] = product(hopping.w_left, b)
    matrix[..., n:, :n] = hopping.v_right
    matrix[..., n:, n:] = -a
    return matrix


def separation(inner: NDArray, outer: NDArray) -> NDArray:
    """The least relative distance between a chosen root and a rejected one, at most 1."""
    with np.errstate(all="ignore"):
        distances = abs(1 - inner[..., None] / outer[..., None, :])
    return np.fmin.reduce(distances, axis=(-2, -1), initial=1.0)


def root_clusters(roots: NDArray, radius: float) -> list[NDArray]:
    """Group the indices of roots near the unit circle: neighbours within `radius` go together."""
    order = np.argsort(np.angle(roots))
    breaks = np.flatnonzero(abs(roots[order] - np.roll(roots[order], 1)) > radius)
    if not len(breaks):
        return [order] if len(order) else []
    # Start at a break, so that a cluster around z = -1 is not cut in two.
    return np.split(np.roll(order, -breaks[0]), breaks[1:] - breaks[0])


class Waves(NamedTuple):
    """Propagating Bloch waves: their roots z, and psi[-1] in the columns of `psi`."""

    roots: NDArray
    psi: NDArray


class Retarded(NamedTuple):
    """A basis of the retarded solutions, by their ``a = v_right psi[-1]`` and their psi[0]."""

    onsite: NDArray  # A
    hopping: Hopping
    a: NDArray  # (r, r), with one column for each solution.
    psi: NDArray  # (n, r)
    waves: Waves

    @property
    def b(self) -> NDArray:
        return product(self.hopping.w_right, self.psi)

    def selfenergy(self, scale: NDArray) -> NDArray:
        """Return Sigma, for which Sigma psi[-1] = W psi[0], in the lead's own normalisation.

        The lead's amplitude on each orbital is `scale` times the one that is held here.
        """
        left = self.hopping.w_left / scale[:, None]
        right = self.hopping.v_right / scale
        return left @ np.linalg.solve(self.a.T, self.b.T).T @ right

    def green(self) -> NDArray:
        """g = -(A + Sigma)^-1."""
        size = len(self.onsite)
        return -np.linalg.inv(bordered_cell(self.onsite, self.hopping, self.a, self.b))[
            :size, :size
        ]

    def pairs(self) -> NDArray:
        """A basis of the (psi[-1], psi[0]) of the solutions, of shape (2n, n)."""
        size = len(self.onsite)
        # The pairs (psi[-1], c) with v_right psi[-1] = a c. Each has psi[0] = psi c.
        kernel = complement(dagger(np.hstack([self.hopping.v_right, -self.a])))
        return np.vstack([kernel[:size], self.psi @ kernel[size:]])


def complement(columns: NDArray) -> NDArray:
    """An orthonormal basis of what is orthogonal to these independent columns."""
    if not columns.size:
        return np.eye(len(columns), dtype=complex)
    return scipy.linalg.qr(columns, check_finite=False)[0][:, columns.shape[1] :]


def bloch_current(hopping: Hopping, roots: NDArray, psi: NDArray) -> NDArray:
    """The current of each Bloch wave, relative to the most that it could carry: -1 ... 1.

    The current is -2 Im(z psi^H W psi), for the waves in the columns of `psi`.
    A flat band's state may keep off the bonds altogether. Its a and b are then rounding errors,
    whose ratio means nothing. So amplitudes below FAINT do not count, and it gets no current.
    """
    a = hopping.v_right @ psi
    b = hopping.w_right @ psi
    current = -2 * (roots * (psi.conj() * (hopping.w_left @ b)).sum(axis=0)).imag
    faint = FAINT**2 * hopping.weights.max(initial=0) * (abs(psi) ** 2).sum(axis=0)
    return current / ((abs(a) ** 2 + abs(b) ** 2).sum(axis=0) + faint + TINY)


def as_waves(hopping: Hopping, roots: NDArray, psi: NDArray) -> NDArray:
    """The (alpha, beta) of Bloch waves with these roots and psi[-1]."""
    a = hopping.v_right @ psi
    b = hopping.w_right @ psi * roots
    return waves_from(np.vstack([a, b]))


def velocity_operator(cells: NDArray, z: complex) -> NDArray:
    """dH/dk at z = exp(ik), for the enlarged cell's (V, A, W)."""
    return 1j * z * cells[2] - 1j / z * cells[0]


def velocity_basis(cells: NDArray, metric: NDArray, z: complex, psi: NDArray) -> NDArray:
    """Recombine Bloch waves of one root so that they diagonalise the velocity dH/dk."""
    slope = dagger(psi) @ velocity_operator(cells, z) @ psi
    norm = dagger(psi) @ bloch(metric, z) @ psi
    return psi @ scipy.linalg.eigh(slope + dagger(slope), norm + dagger(norm))[1]


class Subspace(NamedTuple):
    """The orthonormal columns of [first; second] span (psi[0], psi[1]) of the retarded solutions.

    This stays finite where Sigma = W second first^-1 has a pole.
    """

    first: NDArray
    second: NDArray
    error: float
