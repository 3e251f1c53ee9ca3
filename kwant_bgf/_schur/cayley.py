"""Divide the roots into retarded and advanced ones, by an ordinary Schur form.

Let T carry (a, b) from one bond to the next, so that its eigenvalues are the roots z. T is infinite
if the cell is singular. Its Cayley transform about a point z0 on the unit circle is not:

    K = (T + z0) (T - z0)^-1,        with the eigenvalues (z + z0) / (z - z0).

K needs only the inverse of H(z0) - E. For z0 = +-1 and a real lead it is real, which is three times
as fast. `divide` takes the Schur form of K, and moves the retarded roots to the front. Two kinds of
lead have a shortcut: `divide_by_halving` and `divide_by_doubling`. Each can also give the advanced
solutions, which are the retarded ones of the reversed lead, for far less than a second division.

The amplitudes (a, b) and (alpha, beta) on a bond, and the rank r, are those of `_chain/cell.py`.
Everything here is a stack over P energies, so that threads seldom need the GIL. Where the number of
roots or waves differs between the points, they are padded with NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.cell import Hopping, by_current, current, pencil_sides, separation, waves_from
from .._chain.stretches import Scatterer, SlowWaves, join
from .._common.matrices import dagger, generic, largest, plus_identity, product, solve
from .._common.tolerances import CLEAR, LARGE, NEAR_CIRCLE, NO_CURRENT, TINY
from . import lapack

#: A z0 on the unit circle that is unlikely to be a root, as +-1 are on many band edges.
_GENERIC_ROOT = np.exp(2.2j)
#: The rounding of a Cayley matrix that is larger than this is too much for one Newton step.
_LARGEST_MATRIX = 1e6
#: Through 128 cells, only waves with |z| > 0.8 get. More would bring their roots' powers too close.
_DOUBLINGS = 7
#: A wave whose transmission is below this does not get through. The check sees what that costs.
_OPAQUE = 3e-14
#: A stretch is reduced to the waves that get through it once they are this part of all.
#: That costs about as much as one doubling, and pays only for stretches that are not small.
_REDUCED_RANK, _SMALLEST_TO_REDUCE = 0.5, 48
#: Before so many doublings, which make 16 cells, nearly all the waves still get through.
_FIRST_REDUCTION = 4


class Division(NamedTuple):
    """The retarded solutions at P energies, as columns (alpha, beta)."""

    basis: NDArray  # (P, 2r, r). Or (P, r, r): just beta, where alpha is the identity.
    is_clear: NDArray  # Whether the choice of the roots is beyond doubt. If not, ignore the rest.
    separation: NDArray  # The least distance between a retarded and an advanced root.
    decay: NDArray  # The least |log |z|| of the roots that do not propagate.
    roots: NDArray  # (P, k): those that propagate, in either direction. NaN marks an unused place.
    waves: NDArray  # (P, 2r, k): their (alpha, beta).
    slow: SlowWaves | None = None  # If few waves get further than some cells.
    # The last two fields are for the other r solutions, if `both` kinds were asked for.
    advanced: NDArray | None = (
        None  # As `basis`. A square one is alpha, where beta is the identity.
    )
    advanced_slow: SlowWaves | None = None

    def mirrored(self) -> "Division":
        """That of the reversed lead, whose retarded solutions are the advanced ones of this.

        Its (alpha, beta) are this lead's (beta, -alpha), as in `Hopping.mirrored`.
        """

        def turned(columns: NDArray) -> NDArray:
            alpha, beta = np.split(columns, 2, axis=1)
            return np.concatenate([beta, -alpha], axis=1)

        assert self.advanced is not None
        is_square = self.advanced.shape[1] == self.advanced.shape[2]
        basis = -self.advanced if is_square else turned(self.advanced)
        return Division(basis, *self[1:4], 1 / self.roots, turned(self.waves), self.advanced_slow)


class Cayley(NamedTuple):
    """Matrices with the eigenvalues ``unit (z + z0) / (z - z0)``."""

    matrix: NDArray
    z0: NDArray  # (P, 1)
    unit: complex  # 1, or i for `real_bloch_cayley`.
    to_waves: Callable[[NDArray], NDArray]  # From the matrices' vectors to (alpha, beta).

    def roots(self, eigenvalues: NDArray) -> NDArray:
        """Return the roots z. An eigenvalue equal to `unit` is z = infinity, and gets a huge z."""
        # Its square must still be finite.
        below = eigenvalues - self.unit
        return self.z0 * (eigenvalues + self.unit) / np.where(below == 0, 1e-100, below)


def _packed(array: NDArray, mask: NDArray) -> NDArray:
    """Each point's entries (P, n) or columns (P, rows, n) that its mask (P, n) picks.

    They are moved to the front, and padded with NaN to the largest count of any point.
    """
    if len(mask) == 1:
        return array[..., mask[0]]
    places = _packed_places(mask)
    result = np.full((*array.shape[:-1], places.shape[1]), np.nan, array.dtype)
    result.swapaxes(1, -1)[places] = array.swapaxes(1, -1)[mask]
    return result


def _packed_places(mask: NDArray) -> NDArray:
    """Which entries of `_packed` are no padding."""
    counts = mask.sum(axis=1)
    return np.arange(counts.max()) < counts[:, None]


def _about_best_point(
    transform: Callable[[NDArray, complex], NDArray], onsite: NDArray, stay_real: bool
) -> tuple[NDArray, NDArray]:
    """Return each point's ``transform(onsite, z0)`` and its z0.

    A root beside z0 makes the matrix large, and its errors with it. Another z0 is then tried.
    """
    matrix = transform(onsite, -1.0)
    z0 = np.full((len(onsite), 1), -1.0 + 0j)
    size = np.fmin(largest(matrix), np.inf)  # NaN, where z0 is exactly a root, becomes infinite.
    for trial in (1.0,) if stay_real else (1.0, _GENERIC_ROOT):
        (poor,) = np.nonzero(size >= LARGE)
        if not len(poor):
            break
        other = transform(onsite[poor], trial)
        sizes = largest(other)
        # Complex arithmetic is slower, so it has to gain a digit.
        is_better = sizes * (1 if other.dtype == matrix.dtype else 10) < size[poor]
        if is_better.any():
            matrix = matrix.astype(other.dtype, copy=False)
            mended = poor[is_better]
            matrix[mended] = other[is_better]
            z0[mended] = trial
            size[mended] = sizes[is_better]
    matrix[size > _LARGEST_MATRIX] = np.nan  # As beside a flat band. A Schur form would be in vain.
    return matrix, z0


def transfer_cayley(
    ends: NDArray, onsite: NDArray, hopping: Hopping, stay_real: bool = True
) -> Cayley:
    """K = 1 + 2 z0 (T - z0)^-1, on the vectors (a, b). `ends` holds V and W.

    The cell's equation gives K without T:

        (V / z0 + A + z0 W) psi = v_left a / z0 - w_left b,
        K (a, b) = (2 v_right psi - a, 2 z0 w_right psi + b).

    If `stay_real` and A is real, only z0 = +-1 are tried.
    """
    v, w = ends

    def transform(onsite: NDArray, z0: complex) -> NDArray:
        sources = np.hstack([hopping.v_left / z0, -hopping.w_left])
        psi = solve(onsite + (v * (1 / z0) + w * z0), sources)
        matrix = np.concatenate([2 * hopping.v_right @ psi, 2 * z0 * hopping.w_right @ psi], axis=1)
        np.einsum("...ii->...i", matrix)[...] += np.repeat([-1, 1], hopping.rank)
        return matrix

    matrix, z0 = _about_best_point(transform, onsite, stay_real and np.isrealobj(onsite))
    return Cayley(matrix, z0, 1, waves_from)


def real_bloch_cayley(ends: NDArray, onsite: NDArray, hopping: Hopping) -> Cayley:
    """A real matrix for a lead whose H(k) is real, such as a strip in the Landau gauge.

    With z = z0 (u + i) / (u - i), the equation (H(z) - E) x = 0 is real and quadratic in u:

        (A + even) u^2 x + 2 odd u x + (A - even) x = 0,        even - i odd = 2 z0 W.

    This is its companion matrix, on the vectors (x, u x).
    """
    size = onsite.shape[-1]

    def transform(onsite: NDArray, z0: complex) -> NDArray:
        even = 2 * (z0 * ends[1]).real
        odd = -2 * (z0 * ends[1]).imag
        matrix = np.tile(np.eye(2 * size, k=size), (len(onsite), 1, 1))
        matrix[:, size:, :size] = even - onsite
        matrix[:, size:, size:] = -2 * odd
        matrix[:, size:] = solve(onsite + even, matrix[:, size:])
        return matrix

    matrix, z0 = _about_best_point(transform, onsite.real, stay_real=False)

    def to_waves(vectors: NDArray) -> NDArray:
        # The Bloch wave has psi[-1] = (u - i) x and psi[0] = z0 (u + i) x.
        ix = 1j * vectors[:, :size]
        ux = vectors[:, size:]
        a = hopping.v_right @ (ux - ix)
        b = z0[:, None] * (hopping.w_right @ (ux + ix))
        return waves_from(np.concatenate([a, b], axis=1))

    return Cayley(matrix, z0, 1j, to_waves)


def complex_schur(matrix: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return (T, Q, eigenvalues), with matrix = Q T Q^H and a triangular T, for a stack.

    A real matrix takes the quicker real Schur form first.
    """
    t, q = lapack.schur(matrix)
    if np.isrealobj(t):
        # Rotate each 2 x 2 block [[x, b], [c, x]] to triangular form, all at once, unlike rsf2csf.
        # The block has b c < 0, and (cos, sin) is its eigenvector.
        p, i = np.nonzero(t.diagonal(-1, 1, 2))
        b = abs(t[p, i, i + 1, None])
        c = abs(t[p, i + 1, i, None])
        cos = np.sqrt(b / (b + c))
        sin = 1j * np.sqrt(c / (b + c))
        # The routines of `lapack` need each matrix to stay stored column by column.
        t, q = (x.swapaxes(1, 2).astype(complex).swapaxes(1, 2) for x in (t, q))
        for part, sine in ((t, sin), (q, sin), (t.swapaxes(1, 2), -sin)):
            left = part[p, :, i]
            right = part[p, :, i + 1]
            part[p, :, i] = cos * left + sine * right
            part[p, :, i + 1] = sine * left + cos * right
        t[p, i + 1, i] = 0
    return t, q, t.diagonal(0, 1, 2).copy()


def _move_one_way(roots: NDArray, waves: NDArray, currents: NDArray) -> NDArray:
    """Whether the waves that share a root all move one way, however they are mixed.

    Two mixtures of an incoming and an outgoing wave can both look outgoing. Only the matrix of the
    currents between them shows that: it is then not definite.
    `currents` is NaN for the waves that do not propagate. The result has one flag for each point.
    """
    same_way = currents[:, :, None] * currents[:, None] > 0
    share_root = (abs(roots[:, :, None] - roots[:, None]) < CLEAR) & same_way
    if np.count_nonzero(share_root) == np.count_nonzero(currents * currents > 0):
        return np.ones(len(roots), bool)  # Each shares its root with itself alone.
    # The matrix of the currents within each shared root, scaled and signed to a diagonal of ones.
    waves = waves / np.sqrt(abs(currents) * (abs(waves) ** 2).sum(axis=1))[:, None]
    between = dagger(waves) * np.repeat([1, -1], waves.shape[1] // 2) @ waves
    between = np.where(share_root, between * np.sign(currents)[:, None], np.eye(roots.shape[1]))
    return np.linalg.eigvalsh(between)[:, 0] > NO_CURRENT


def _choose(
    roots: NDArray, waves_of: Callable[[NDArray], NDArray], passive: bool, currents: bool
) -> tuple[NDArray, Division]:
    """Return the mask (P, 2r) of the retarded roots, and a `Division` that lacks its basis.

    Each root gets a score that is positive if it is retarded: its rate of decay, or its current if
    it propagates. ``waves_of(mask)`` gives the waves of some roots.
    The flag `currents` says that the lead is passive with W = V^H. Only then do currents count.
    A lead that is not `passive` takes the smaller half of its roots.
    The mask is all False at a point where the choice is not clear.
    """
    rank = roots.shape[1] // 2
    score = -np.log(abs(roots) + TINY)
    decays = abs(score)

    is_near = (decays < NEAR_CIRCLE) & currents
    near_roots = _packed(roots, is_near)
    waves = waves_of(is_near)
    places = _packed_places(is_near)
    flows = current(waves)
    propagates = by_current(near_roots, flows)[1]
    decays[is_near] = np.where(propagates[places], np.inf, decays[is_near])
    score[is_near] = np.where(propagates[places], flows[places], score[is_near])
    if not passive:  # Put the zero of the score between the r smallest roots and the others.
        score -= np.sort(score)[:, rank - 1 : rank + 1].mean(axis=1, keepdims=True)

    chosen = score > 0
    gap = separation(_packed(roots, chosen), _packed(roots, ~chosen))
    is_clear = (chosen.sum(axis=1) == rank) & (np.minimum(abs(score).min(axis=1), gap) > CLEAR)
    is_clear &= _move_one_way(near_roots, waves, np.where(propagates, flows, np.nan))
    moving = np.where(propagates, near_roots, np.nan)
    division = Division(waves[..., :0], is_clear, gap, decays.min(axis=1), moving, waves)
    return chosen & is_clear[:, None], division


def _invariant_subspace(cayley: Cayley, passive: bool, currents: bool, both: bool) -> Division:
    """A `Division` whose bases are still in terms of the Cayley matrix's own vectors."""
    t, q, eigenvalues = complex_schur(cayley.matrix)
    rank = q.shape[-1] // 2

    def waves_of(mask: NDArray) -> NDArray:
        return cayley.to_waves(q @ lapack.eigenvectors(t, mask))

    chosen, division = _choose(cayley.roots(eigenvalues), waves_of, passive, currents)
    lapack.reorder(t, q, chosen)
    if not both:
        return division._replace(basis=q[..., :rank])
    basis = q[..., :rank].copy()
    lapack.reorder(t, q, division.is_clear[:, None] & (np.arange(2 * rank) >= rank))
    return division._replace(basis=basis, advanced=q[..., :rank])


def divide(cayley: Cayley, passive: bool, currents: bool, both: bool) -> Division:
    """The plain way, for any lead. The first two flags are as in `_choose`."""
    division = _invariant_subspace(cayley, passive, currents, both)
    advanced = None if division.advanced is None else cayley.to_waves(division.advanced)
    return division._replace(basis=cayley.to_waves(division.basis), advanced=advanced)


def divide_by_halving(cayley: Cayley, both: bool) -> Division:
    """For a lead with real blocks, at any energy, by an eigenproblem of half the size.

    Its roots come in pairs (z, 1/z). So K has the eigenvalues +-lambda, and each one of K^2 is
    double. Arnoldi's process, kept orthogonal to the symplectic partners of its own vectors, sees
    each of them once. In the basis (first, second) of those vectors and their partners,

        K^2 = [[T, G], [0, T^T]].

    Here T is a triangular r x r matrix, and not the transfer matrix.
    Let R be the square root of K^2 that has the retarded eigenvalues. Then K + R vanishes on the
    advanced solutions, and maps all else onto the retarded ones. Eigenvectors would be simpler, but
    those of decaying waves are nearly parallel.
    """
    matrix = cayley.matrix
    rank = cayley.matrix.shape[-1] // 2
    square = matrix @ matrix
    rows = np.empty_like(square)
    rows[...] = generic(2 * rank, 2 * rank).real
    lapack.isotropic_arnoldi(square, rows)
    krylov = np.ascontiguousarray(rows[:, ::2].swapaxes(1, 2))
    t, q, squares = complex_schur(dagger(krylov) @ (square @ krylov))
    first = product(krylov, q)
    lambdas = np.sqrt(squares)

    def waves_of(mask: NDArray) -> NDArray:
        """An eigenvector x of K^2 gives the two of K as (K +- lambda) x."""
        pairs = mask[:, :rank] | mask[:, rank:]
        x = first @ lapack.eigenvectors(t, pairs)
        k_x = product(matrix, x)
        lambda_x = _packed(lambdas, pairs)[:, None] * x
        both = np.concatenate([k_x + lambda_x, k_x - lambda_x], axis=2)
        wanted = [_packed(half.astype(float), pairs) == 1 for half in np.split(mask, 2, axis=1)]
        return cayley.to_waves(_packed(both, np.hstack(wanted)))

    chosen, division = _choose(cayley.roots(np.hstack([lambdas, -lambdas])), waves_of, True, True)
    # Exactly one root of each pair (z, 1/z) must be retarded.
    division = division._replace(is_clear=(chosen[:, :rank] != chosen[:, rank:]).all(axis=1))
    if not division.is_clear.any():
        return division

    # R = [[root, corner], [0, root^T]], with root^2 = T and root corner + corner root^T = G.
    second = np.concatenate([-first[:, rank:], first[:, :rank]], axis=1).conj()
    root = lapack.square_root(t, np.where(chosen[:, :rank], lambdas, -lambdas))
    corner = lapack.sylvester(root, dagger(first) @ product(square, second))

    def solutions(sign: int) -> NDArray:
        """K + R on the waves with beta = 0, (a, b) = (1, -i), of which none is advanced.

        The other `sign` gives K - R on those with alpha = 0.
        """
        upper, lower = (dagger(x[:, :rank] + sign * 1j * x[:, rank:]) for x in (first, second))
        by_root = first @ (root @ upper + corner @ lower) + second @ (root.swapaxes(1, 2) @ lower)
        return cayley.to_waves(sign * by_root + matrix[..., :rank] - sign * 1j * matrix[..., rank:])

    return division._replace(basis=solutions(1), advanced=solutions(-1) if both else None)


class _End(NamedTuple):
    """One end of a row of stretches, in the symbols of `_Reduction` for the left end."""

    back: NDArray  # From (x, y) to the y of the joint before.
    r: NDArray
    left_back: NDArray
    right: NDArray

    def reflection(self, reduced: NDArray) -> NDArray:
        """That of the half space, given the `reduced` one: y = reduced x.

        A wave alpha that enters sends x = right alpha through the first stretch.
        """
        slow = reduced.shape[-1]
        returned = self.back[..., :slow] + self.back[..., slow:] @ reduced
        return self.r + self.left_back @ (returned @ self.right)


class _Reduction(NamedTuple):
    """A row of equal stretches, in terms of the s waves that get through one of them.

    A stretch has the transmissions t = left @ right and t' = left_back @ right_back, of rank s.
    At a joint of two stretches, let (x, y) be the amplitudes of what arrives through them. With the
    reflections r and r' of a stretch, the waves on the joint are

        alpha = left x + r' beta,        beta = left_back y + r alpha.

    The next joint has x' = right alpha, and this one has y = right_back beta'.
    Solved for (x', y), those two equations are a scatterer that takes (x, y) for its (alpha, beta).
    """

    cell: Scatterer  # That scatterer, of the size s.
    joint: NDArray  # From (x, y) to (alpha, beta).
    ends: tuple[_End, _End]  # The left one, and the right one, for which x and y change places.


def _reduction(stretch: Scatterer, may_refuse: bool) -> _Reduction | None:
    """Reduce a stretch. If it `may_refuse`, return None where too many waves get through."""
    factors = _low_rank(np.array([stretch.t, stretch.t_back]), may_refuse)
    if factors is None:
        return None
    (left, left_back), (right, right_back) = factors
    slow = left.shape[-1]
    arriving = np.concatenate([left, stretch.r_back @ left_back], axis=2)
    alpha = solve(plus_identity(-product(stretch.r_back, stretch.r)), arriving)
    beta = stretch.r @ alpha
    beta[..., slow:] += left_back

    # Put y = back (x', y') into x' = onward (x, y), and solve for x' in terms of (x, y').
    onward = right @ alpha
    back = right_back @ beta
    turned = onward[..., slow:] @ back
    sources = np.concatenate([onward[..., :slow], turned[..., slow:]], axis=2)
    x = solve(plus_identity(-turned[..., :slow]), sources)
    y = back[..., :slow] @ x
    cell = Scatterer(
        r=y[..., :slow],
        t=x[..., :slow],
        r_back=x[..., slow:],
        t_back=y[..., slow:] + back[..., slow:],
    )
    joint = np.concatenate([alpha, beta], axis=1)
    left_end = _End(back, stretch.r, left_back, right)
    right_end = _End(np.roll(onward, slow, axis=2), stretch.r_back, left, right_back)
    return _Reduction(cell, joint, (left_end, right_end))


def _from_end(ends: list[_End], x: NDArray, y: NDArray) -> tuple[NDArray, SlowWaves | None]:
    """The half space's reflection and slow waves, from the last reduction's solutions (x, y)."""
    *others, last = ends
    reflection = last.reflection(solve(x.swapaxes(1, 2), y.swapaxes(1, 2)).swapaxes(1, 2))
    # What comes out of 128 cells, and what gets through them, in the waves of each larger stretch.
    columns = last.left_back
    rows = last.right
    for end in reversed(others):
        reflection = end.reflection(reflection)
        from_y = end.back[..., columns.shape[1] :]
        columns = end.left_back @ (from_y @ columns)
        rows = rows @ end.right
    if not others:
        return reflection, None
    columns, rows = np.linalg.qr(np.array([columns, dagger(rows)]))[0]
    return reflection, SlowWaves(columns, dagger(rows))


def divide_by_doubling(cell: Scatterer, for_modes: bool, both: bool) -> Division:
    """For a passive lead with few channels, by matrix products and a small eigenproblem.

    Seven doublings give the scattering matrix of 128 cells. Only the propagating and the slowly
    decaying waves get through those, so its transmissions have a low rank. As that rank falls, the
    doublings go on among the waves that are left. Unlike decimation this needs no broadening.

    The basis that is returned is the reflection matrix of the half space, of shape (P, r, r).
    """
    stretch = cell
    reductions: list[_Reduction] = []
    for doubling in range(1, _DOUBLINGS + 1):
        stretch = join(stretch, stretch)
        is_last = doubling == _DOUBLINGS
        may_pay = doubling >= _FIRST_REDUCTION and stretch.t.shape[-1] >= _SMALLEST_TO_REDUCE
        if is_last or may_pay:
            if reduction := _reduction(stretch, may_refuse=not is_last):
                reductions.append(reduction)
                stretch = reduction.cell

    def to_waves(vectors: NDArray) -> NDArray:
        for reduction in reversed(reductions):
            vectors = reduction.joint @ vectors
        return vectors

    # The roots of this pencil are the 128th powers of the cell's.
    p, q = stretch.pencil()
    z0 = _GENERIC_ROOT
    transform = Cayley(solve(p - z0 * q, p + z0 * q), np.full((len(p), 1), z0), 1, to_waves)
    folded = _invariant_subspace(transform, passive=True, currents=True, both=both)
    x, y = np.split(folded.basis, 2, axis=1)
    reflection, slow = _from_end([each.ends[0] for each in reductions], x, y)

    # Rounding mixes waves whose roots are close for 128 cells. One cell tells them apart.
    waves = folded.waves
    if for_modes and folded.is_clear.all() and waves.size and np.isfinite(folded.roots).all():
        before, after = pencil_sides(cell, waves)
        waves = waves @ np.linalg.eig(np.linalg.pinv(after) @ before)[1]
    # The roots of a single cell: the least-squares z of P x = z Q x, for each wave x.
    before, after = pencil_sides(cell, waves)
    roots = (after.conj() * before).sum(axis=1) / (abs(after) ** 2).sum(axis=1)
    roots[np.isnan(folded.roots)] = np.nan

    is_outgoing = current(waves) > 0
    decay = folded.decay / 2**_DOUBLINGS
    gap = separation(np.where(is_outgoing, roots, np.nan), np.where(is_outgoing, np.nan, roots))
    # The decaying roots are not known one by one, so the slowest decay stands for their separation.
    gap = np.minimum(gap, decay)
    division = Division(reflection, folded.is_clear, gap, decay, roots, waves, slow)
    if folded.advanced is None:
        return division
    x, y = np.split(folded.advanced, 2, axis=1)
    reflection, slow = _from_end([each.ends[1] for each in reductions], y, x)
    return division._replace(advanced=reflection, advanced_slow=slow)


def _low_rank(matrices: NDArray, may_refuse: bool) -> tuple[NDArray, NDArray] | None:
    """Factor each matrix as left @ right, with the least inner size that serves them all.

    `matrices` has the shape (2, P, r, r), and holds transmissions, whose entries are at most one.
    If it `may_refuse`, return None unless that size is below the part `_REDUCED_RANK` of r.
    """
    size = matrices.shape[-1]
    few = int(_REDUCED_RANK * size)
    # Generic mixtures of the columns reveal the rank as pivoting would, which NumPy cannot stack.
    mixtures = generic(size, few if may_refuse else size)
    if may_refuse:  # A quick look at one of the matrices: does its last mixture add anything?
        triangle: Any = np.linalg.qr(product(matrices[0, 0], mixtures), mode="r")
        if not abs(triangle[-1, -1]) < size * _OPAQUE:
            return None
    left = np.linalg.qr(product(matrices, mixtures))[0]
    right = product(dagger(left), matrices)
    rank = 1 + np.flatnonzero((abs(right) > _OPAQUE).any(axis=(0, 1, 3))).max(initial=0)
    if may_refuse and rank >= few - 3:  # Only if several mixtures add nothing were there enough.
        return None
    return left[..., :rank], right[..., :rank, :]
