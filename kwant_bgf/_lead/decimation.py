"""Where all waves decay, grow the half space until its far end no longer matters.

That needs matrix products alone, and so beats any eigenproblem for a few points of a large cell.
A lead of range m > 1 is first grown `cell_by_cell`, which converges where all waves decay fast.
Off the real axis, what is left is grown `by_doubling`.

It can also lose every digit near the real axis. So each result is checked by its residual in
Dyson's equation. With F = g V and L = W g, an error D of Sigma leaves the residual

    R = W g V - Sigma = L D F - D,        so that        -D = sum_k L^k R F^k.

The first terms are applied to a few generic vectors. The later ones hold the slow waves only, and
are summed by doubling in the small space of those.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._chain.blocks import at_energy, enlarge
from .._chain.sectors import Sectors
from .._chain.stretches import (
    Link,
    Scatterer,
    SlowWaves,
    doubled_until_opaque,
    geometric_sum,
    responses,
)
from .._common.matrices import (
    dagger,
    frobenius,
    generic,
    hermitian_part,
    largest,
    pivoted_inverse,
    random_phases,
)
from .._common.solution import GOOD, INACCURATE, RECURSIVE, Request, Solution
from .._common.threads import checkpoint
from .._common.tolerances import EPS, LARGE, ROUNDING, SAFETY, SHARP, ZERO
from .small_cells import HalfSpace

_BATCH_ENTRIES = 30_000  # Stacks of about this size stay in the cache.
_SMALLEST = 12  # Below it, whatever FLA has left is a singular point.
#: A wave then dies out within 1e9 cells. With less, doubling seldom passes its check.
_LEAST_DAMPING = 1e-9
_MOST_DOUBLINGS = 40  # Over 1e12 cells, that damping leaves nothing.
_PROBES = 4  # Generic vectors, which sample an error well within the factor SAFETY.
#: A chain of nearest cells with a weaker damping needs more doublings than a Schur form costs.
_DAMPING_THAT_PAYS = 2e-5
#: These are ranks, over the size of the cell. A step costs the cube of the rank that it works on.
#: So the slow waves alone are ten times quicker at the first, and nearly four times at the second.
_LOW_RANK, _USEFUL_RANK = 0.45, 0.65
#: A rank that a doubling lowers by less than this is not worth waiting for.
_LEAST_FALL = 0.15
_WORK = 40  # For each row, the workspace that LAPACK's blocked algorithms want.


class Grown(NamedTuple):
    """The self-energies (P, n, n) of those `points` of the stack that were not given up.

    A round trip over `length` enlarged cells damps all waves to rounding.
    One over `fast` cells damps all but the `slow` ones, which W g and g V carry back and forward.
    `fast` is zero where the growth itself does not show that the waves decay.
    """

    points: NDArray
    sigma: NDArray
    length: int
    fast: int
    slow: SlowWaves | None = None


class Decimation:
    """Takes the broadened points of passive sectors, and for a range m > 1 also those in a gap."""

    def __init__(self, sectors: Sectors) -> None:
        self._sectors = sectors

    def improve(self, best: Solution, request: Request) -> None:
        sectors = self._sectors
        energies = request.energies
        wants_matrix = request.quantity not in ("modes", "subspace")
        if sectors.size < _SMALLEST or not wants_matrix or request.backward_stable:
            return
        is_passive = sectors.passive[:, (energies.imag < 0).astype(int)]
        with np.errstate(all="ignore"):
            if sectors.reach > 1:
                self._attempt(cell_by_cell, is_passive, best, request)
            if energies.imag.any():
                self._attempt(by_doubling, is_passive & self._damped(energies), best, request)

    def _damped(self, energies: NDArray) -> NDArray:
        """Where the broadening outweighs rounding, and doubling is quicker than a Schur form.

        The mask has the shape (sectors, energies).
        """
        sectors = self._sectors
        m = self._sectors.reach
        sizes = largest(sectors.blocks)
        unit = 1 if sectors.overlap is None else largest(sectors.overlap[:, m, None])
        rate = abs(energies.imag) * unit
        damped = rate > _LEAST_DAMPING * (sizes.max(axis=1)[:, None] + abs(energies) * unit)
        if m == 1:  # Few waves decay fast, so each doubling costs about the same.
            # A Schur form works on the hopping's rank, so it wins where that is low.
            # The rows and columns of V that are not zero bound the rank.
            linked = sectors.blocks[:, 0] != 0
            rank = np.minimum(linked.any(axis=1).sum(axis=1), linked.any(axis=2).sum(axis=1))
            is_full = rank > 0.7 * sectors.size  # The Schur form then saves less than 3 times.
            damped &= (rate > _DAMPING_THAT_PAYS * sizes[:, :1]) & is_full[:, None]
        return damped

    def _batches(self, wanted: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield the sectors and the energies' numbers of the `wanted` points, a stack at a time."""
        sets, columns = np.nonzero(wanted)
        count = min(len(sets), math.ceil(len(sets) * self._sectors.size**2 / _BATCH_ENTRIES))
        for some in np.array_split(np.arange(len(sets)), count) if count else []:
            checkpoint()
            yield sets[some], columns[some]

    def _attempt(
        self,
        grow: Callable[[NDArray], Grown],
        is_allowed: NDArray,
        best: Solution,
        request: Request,
    ) -> None:
        """Grow the unsolved points that are allowed, with their blocks scaled to about one."""
        sectors = self._sectors
        for sets, columns in self._batches(is_allowed & (best.status == INACCURATE)):
            overlap = None if sectors.overlap is None else sectors.overlap[sets]
            blocks = at_energy(sectors.blocks[sets], overlap, request.energies[columns])
            unit = np.ldexp(1.0, np.frexp(largest(blocks).max(axis=1))[1])
            blocks *= 1 / unit[:, None, None, None]
            try:
                grown = grow(blocks)
            except np.linalg.LinAlgError:
                continue
            if len(done := grown.points):
                cells = enlarge(blocks[done])
                self._keep(best, (sets[done], columns[done]), request, cells, grown, unit[done])

    def _keep(
        self,
        best: Solution,
        points: tuple[NDArray, NDArray],
        request: Request,
        cells: NDArray,
        grown: Grown,
        unit: NDArray,
    ) -> None:
        """Check the results, and store those that pass."""
        sectors = self._sectors
        of_green = request.quantity != "selfenergy"
        values, error = checked(cells, grown, of_green, request.tolerance)
        values = values * (1 / unit if of_green else unit)[:, None, None]
        # At a real energy, a Hermitian sector passes the check only in a gap.
        # kwant would count the rounding errors of Im Sigma there as open channels.
        gapped = (request.energies[points[1]].imag == 0) & sectors.passive[points[0]].all(axis=1)
        values[gapped] = hermitian_part(values[gapped])
        if request.quantity == "trace":
            values = np.einsum("pii->p", values[:, : sectors.orbitals, : sectors.orbitals])
        good = error <= np.minimum(request.tolerance, best.error[points])
        values = values.reshape(len(good), -1)[good]
        where = points[0][good], points[1][good]
        best.values[where] = values
        best.error[where] = error[good]
        best.method[where] = RECURSIVE
        best.status[where] = GOOD


def cell_by_cell(blocks: NDArray) -> Grown:
    """Add small cells, each at a fraction of the cost of an enlarged one.

    `blocks` is a stack (P, 2m + 1, N, N) of H - E S.
    """
    m = blocks.shape[1] // 2
    size = blocks.shape[-1]
    # In products on the enlarged cell, doubling costs about 32. A small cell costs 1 / m for the
    # update of Sigma, 1 / m^2 for the transfer matrix, and 3 / m^3 for the inverse.
    most = round(32 / (1 / m + 1 / m**2 + 3 / m**3))
    sigma, counts = HalfSpace(m, size).grow(np.ascontiguousarray(blocks), SHARP, most)
    done = np.flatnonzero(counts)
    return Grown(done, sigma if counts.all() else sigma[done], math.ceil(counts.max() / m), fast=0)


def by_doubling(blocks: NDArray) -> Grown:
    """Double a `Link` until its hoppings have vanished.

    Only the slowly decaying waves couple the cells that are left, so the hoppings' rank collapses.
    From then on the steps work on matrices of that size.
    """
    v, onsite, w = np.moveaxis(enlarge(blocks), 1, 0)
    count, n, _ = onsite.shape
    points = np.arange(count)
    hopping = np.sqrt(largest(v) * largest(w))
    link, rank = Link(0.0, 0.0, v, w), 2 * n  # A rank above n means that it is not yet measured.
    for step in range(1, _MOST_DOUBLINGS):
        checkpoint()
        link = link.doubled(onsite)
        if not (frobenius(link.v) * frobenius(link.w) > n * ROUNDING * hopping**2).any():
            break
        # Waves need some 32 cells to fade. The fast ones of a longer range need four.
        is_late_enough = step >= (2 if blocks.shape[1] > 3 else 5)
        # A rank that has stayed nearly full is measured just once more, on 128 cells.
        if is_late_enough and (rank > n or rank <= (1 - _LEAST_FALL) * n or step == 7):
            before = rank
            # One point stands for the stack. Change over once the rank is low, or falls no more.
            rank = _column_space(link.w[count // 2], hopping.min())[0]
            has_stalled = before - _LEAST_FALL * n <= rank <= _USEFUL_RANK * n
            if rank <= _LOW_RANK * n or has_stalled:
                return _with_slow_waves(link, onsite, 2**step, hopping.min())
    return Grown(points, link.on_left, 2**step, 2**step)


def _with_slow_waves(link: Link, onsite: NDArray, fast: int, floor: float) -> Grown:
    """Finish a chain of such links, each `fast` cells long, on the rank of their hoppings.

    `floor` is the size of the original hopping, against which that rank is measured.
    """
    count = len(onsite)
    bases = _column_spaces(np.concatenate([link.w, dagger(link.v)]), floor)
    columns = bases[:count]
    rows = dagger(bases[count:])
    # Factor v = (v rows^H) rows and w = columns (columns^H w). All that crosses a link is then
    #     alpha = rows psi[left],        beta = columns^H w psi[right].
    # A cell is a `Scatterer` of these few amplitudes, though not a unitary one.
    equation = onsite + link.on_left + link.on_right
    from_left, from_right = responses(equation, link.v @ dagger(rows), columns)
    w_right = dagger(columns) @ link.w
    cell = Scatterer(w_right @ from_left, rows @ from_left, rows @ from_right, w_right @ from_right)
    stretch, steps = doubled_until_opaque(cell, _MOST_DOUBLINGS)
    sigma = link.on_left + columns @ stretch.r @ rows
    return Grown(np.arange(count), sigma, fast * 2**steps, fast, SlowWaves(columns, rows))


def _column_space(matrix: NDArray, floor: float) -> tuple[int, NDArray, NDArray]:
    """The rank, and the Householder form of a QR decomposition that reveals it."""
    packed, _, factors, *_ = lapack.zgeqp3(matrix, lwork=_WORK * (len(matrix) + 1))
    sizes = abs(packed.diagonal())
    return max(1, int(np.count_nonzero(sizes > ZERO * max(sizes[0], floor)))), packed, factors


def _column_spaces(matrices: NDArray, floor: float) -> NDArray:
    """Orthonormal bases of one size that hold the columns of each matrix of a stack."""
    found = [_column_space(matrix, floor) for matrix in matrices]
    rank = max(rank for rank, _, _ in found)
    return np.array(
        [
            lapack.zungqr(x[:, :rank], factors[:rank], lwork=_WORK * rank)[0]
            for _, x, factors in found
        ]
    )


def checked(
    cells: NDArray, grown: Grown, of_green: bool, tolerance: float
) -> tuple[NDArray, NDArray]:
    """Return Sigma, or g if `of_green`, and its relative error, by the series at the file's top.

    `cells` is a stack (P, 3, n, n) of (V, A, W), whose largest entries are about one.
    """
    v, a, w = np.moveaxis(cells, 1, 0)
    sigma = grown.sigma
    slow = grown.slow
    n = cells.shape[-1]
    inverse_green = -(a + sigma)
    # Disturb the levels by their rounding. Where that matters, the residual then shows it.
    np.einsum("pii->pi", inverse_green)[...] += EPS * random_phases(n).real
    green = pivoted_inverse(inverse_green)

    # The terms are to reach as far as the fast waves do. Those lose 16 digits over `fast` cells, so
    # a sixteenth of that leaves a tenth of them. Without `fast`, the terms must show the decay.
    terms = max(2, grown.fast // 16 if grown.fast else grown.length // 2)
    # Eight terms cost little. If all waves are slow, more may spare the sum over full matrices,
    # which costs about as much as n / 3 of them. Beyond 64, its doubling is the quicker.
    terms = min(terms, 8 if slow is not None else max(8, min(64, n // 3)))
    # L and F as lists of factors. Multiplying them out costs as much as n / 8 terms.
    left, right = ([w @ green], [green @ v]) if 8 * terms > n else ([w, green], [green, v])

    def residual(vectors: NDArray) -> NDArray:
        return _apply([w, *right], vectors) - sigma @ vectors

    # The probes' images under F^k, then under R, and then Horner's rule in L. Beside the sum of the
    # first terms stands the next one by itself. For g, the error is g D g.
    # The probes are scaled so that |M probes| estimates the Frobenius norm of a matrix M.
    probes = generic(n, _PROBES) / math.sqrt(2 * _PROBES)
    waves = [green @ probes if of_green else np.broadcast_to(probes, (len(v), n, _PROBES))]
    for _ in range(terms):
        waves.append(_apply(right, waves[-1]))
    *sources, next_source = np.split(residual(np.concatenate(waves, axis=2)), terms + 1, axis=2)
    sums = np.concatenate([0 * next_source, next_source], axis=2)
    for source in reversed(sources):
        sums = _apply(left, sums)
        sums[..., :_PROBES] += source
    if of_green:
        sums, size = green @ sums, frobenius(green)
        rounding = SAFETY * EPS * size * (1 + frobenius(sigma) / math.sqrt(n))
    else:
        size = np.maximum(frobenius(sigma), largest(v) * largest(w) / math.sqrt(n))
        rounding = np.full(len(v), ROUNDING)
    # Relative to the result: the sum of the first terms, and the single term that follows them.
    first, following = (SAFETY * frobenius(part) / size for part in np.split(sums, 2, axis=2))

    # At worst, the slowest terms all add up, either one by one or in runs like the first.
    # A round trip over `length` cells damps by EPS = exp(-36), so about length / 32 terms count.
    rest = (1 + grown.length / 32) * np.minimum(following, first / terms)
    # If that matters, or is cheap to improve on, sum them in the space of the slow waves.
    # A sharper estimate spares a device, which may amplify the error LARGE times, a second solve.
    is_cheap = slow is not None and slow.rows.shape[1] <= _LOW_RANK * n
    if ((first + rest > tolerance / (LARGE if is_cheap else 1)) & (first < tolerance)).any():
        columns, rows = slow or (np.eye(n), np.eye(n))
        onto, across = dagger(columns), dagger(rows)
        term = onto @ residual(across)
        term += EPS * largest(term)[:, None, None] + 1e-100  # Its norm is divided by below.
        steps = max(1, math.ceil(math.log2(grown.length / 16)))  # The last terms are negligible.
        total = geometric_sum(
            onto @ _apply(left, columns), term, rows @ _apply(right, across), steps
        )
        # The slow waves' sum tells how many times its first term the rest of the series is.
        rest = np.minimum(rest, following * (1 + frobenius(total) / frobenius(term)))

    error = first + rest + rounding
    if not grown.fast:  # A solution that grows would solve the equation too. So demand a decay.
        error[~(frobenius(waves[-1]) < 0.1 * frobenius(waves[0]))] = np.inf
    return green if of_green else sigma, np.where(error < np.inf, error, np.inf)


def _apply(factors: list[NDArray], vectors: NDArray) -> NDArray:
    for factor in reversed(factors):
        vectors = factor @ vectors
    return vectors
