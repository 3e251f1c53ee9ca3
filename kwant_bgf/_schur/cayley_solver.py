"""The solver of ordinary points, many at a time: the cheapest way to the roots that passes a check.

`cayley.py` gives a basis of the retarded solutions, and so the reflection R of the half space.
A unit wave alpha that runs into the half space then has

    a = (1 + R) / 2,        psi[0] = inside @ (1, R F),        b = w_right psi[0],

and the self-energy is w_left b a^-1 v_right. F carries alpha on to the next bond (`Reflection`).
The other symbols are those of `_chain/cell.py`.

The residual of R's own equation tells its error, which is carried on to the quantity that was asked
for. A point is then accepted, or takes a Newton step, or is left to the QZ solver.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import bloch, enlarge
from .._chain.cell import (
    Retarded,
    Waves,
    bordered_cell,
    cell_scatterer,
    factor_hopping,
    pencil_sides,
)
from .._chain.sectors import Sectors
from .._chain.stretches import Reflection, Scatterer, SlowError
from .._common.caches import once
from .._common.matrices import (
    frobenius,
    largest,
    norm_probes,
    pivoted_inverse,
    plus_identity,
    product,
    select,
)
from .._common.poles import is_pole
from .._common.solution import GOOD, NAN, POLE, Request
from .._common.threads import checkpoint
from .._common.tolerances import (
    EPS,
    LARGE,
    NO_DIGIT,
    RESONANT,
    ROUNDING,
    SAFETY,
    SHARP,
    TOLERANCE,
    VISIBLE,
)
from . import cayley
from .cayley import Division
from .modes import modes_of
from .point import Answer, Answers, PointSolver, orthonormal_pairs

_STACK = 1 << 16  # The entries of the cells that are solved together.
_NEWTON_STEPS = 2  # They gain eight digits. A point that needs more is QZ's.
#: A Newton step on R starts from an error below this, and cuts it by as much.
_NEWTON_GAIN = 1e-4
#: From these ranks of the hopping on, each shortcut saves more than its further calls cost.
_LEAST_TO_HALVE, _LEAST_TO_DOUBLE, _LEAST_DENSE = 16, 18, 64


class _CellStack(NamedTuple):
    """One cell at P energies."""

    place: NDArray  # Of each energy, in the caller's list.
    onsite: NDArray  # A = h - E
    cell: Scatterer
    inside: NDArray  # As in `cell_scatterer`.
    size: NDArray  # (P,): the magnitude of H(z) - E, without its hard walls.
    noise: NDArray  # (P,): the rounding error of the cell's scattering matrix.

    def mirrored(self) -> _CellStack:
        """The cell of the reversed lead, in the waves of `Hopping.mirrored`."""
        r, t, r_back, t_back, _ = self.cell
        from_left, from_right = np.split(1j * self.inside, 2, axis=2)
        inside = np.concatenate([-from_right, from_left], axis=2)
        return self._replace(cell=Scatterer(-r_back, t_back, -r, t), inside=inside)


class _Result(NamedTuple):
    """One point that has passed the check."""

    retarded: Retarded
    value: NDArray  # Sigma or g, if one of them was asked for.
    error: float  # Infinite at a pole.
    separation: float  # As in `Division`.


# The place of each point that needs no other route, and its result, or None if it is singular.
_Results = Iterator[tuple[int, _Result | None]]


class CayleySolver(PointSolver):
    """Leaves to the next solver every point that is singular, or fails its check."""

    def __init__(self, sectors: Sectors) -> None:
        super().__init__(sectors)
        self._prepared: dict[tuple[int, bool], _PreparedCell] = {}

    def answers(self, index: int, request: Request, errors: NDArray) -> Answers:
        if request.backward_stable:
            return
        quantity = "green" if request.quantity == "trace" else request.quantity
        for places, prepared, energies in self._stacks(index, request.energies):
            checkpoint()
            for i, result in prepared.solve(energies, quantity, request.shared).items():
                if result is None or _may_be_on_edge(result, prepared.unit, request):
                    continue
                energy = complex(request.energies[places[i]])
                if answer := self._answer(index, energy, quantity, result, prepared.unit):
                    yield places[i], answer

    def _answer(
        self, index: int, energy: complex, quantity: str, result: _Result, unit: float
    ) -> Answer | None:
        """Turn a result in units of the hopping into the lead's own. None if its modes fail."""
        retarded, value, error, _ = result
        if quantity == "subspace":
            return Answer(orthonormal_pairs(retarded.pairs(), energy), error, GOOD)
        if quantity == "modes":
            scale = np.full(self.sectors.size, unit**-0.5)
            modes = modes_of(retarded, self.metric(index) / unit, scale, error, GOOD)
            return Answer(modes, error, GOOD) if modes.status == GOOD else None
        if error == np.inf:
            return Answer(np.full(value.shape, NAN), error, POLE)
        value = value * (unit if quantity == "selfenergy" else 1 / unit)
        return self.matrix(index, energy, Answer(value, error, GOOD), retarded)

    def _stacks(
        self, index: int, energies: NDArray
    ) -> Iterator[tuple[NDArray, _PreparedCell, NDArray]]:
        """Yield the places of energies that go together, their cell, and the E to subtract from it.

        Real energies go together, and so do those on one side of the axis. Those below the axis are
        conjugated, as their cell is. With an overlap the hopping depends on the energy, so each has
        a cell of its own. That cell is H - E S already, and zero is left to subtract.
        """
        sectors = self.sectors
        if sectors.overlap is not None:
            for i, energy in enumerate(energies.tolist()):
                cells, _, passive = self.equation(index, energy)
                yield np.array([i]), _PreparedCell(cells, passive, sectors.floor), np.zeros(1)
            return
        sides = np.sign(energies.imag)
        most = max(1, _STACK // sectors.size**2)
        for side in set(sides.tolist()):
            (alike,) = np.nonzero(sides == side)
            above = energies.real + 1j * abs(energies.imag) if side else energies.real
            for start in range(0, len(alike), most):
                places = alike[start : start + most]
                yield places, self._prepare(index, side < 0), above[places]

    def _prepare(self, index: int, below: bool) -> _PreparedCell:
        """A sector's cell, or for energies `below` the axis its complex conjugate."""
        sectors = self.sectors
        prepared = self._prepared.get((index, below))
        if prepared is None:
            cells, passive = (
                enlarge(sectors.blocks[index]),
                bool(sectors.passive[index, int(below)]),
            )
            prepared = _PreparedCell(cells.conj() if below else cells, passive, sectors.floor)
            if sectors.sets == 1:  # A stack of several sets is used once, and could be large.
                self._prepared[index, below] = prepared
        return prepared


def _may_be_on_edge(result: _Result, unit: float, request: Request) -> bool:
    """Whether a band edge may lie within the request's window of the energy.

    Modes that near to an edge must be those of the edge, which only the QZ solver can give.

    At a distance d from an edge, moving the energy by d makes two roots meet. The energy's rounding
    moves them in proportion, which gives d:

        error = separation * EPS * unit / d.
    """
    if request.quantity != "modes" or result.error <= TOLERANCE:
        return False
    distance = EPS * unit * result.separation / result.error
    return distance < SAFETY * request.marginal.window


class _PreparedCell:
    """Solves (V, h - E, W) at or above the real axis, in a `unit` that makes the hopping about one.

    `floor` is the size of the matrices whose rounding errors the cells carry.
    """

    def __init__(self, cells: NDArray, passive: bool, floor: float) -> None:
        cells = cells if cells.imag.any() else cells.real
        strongest = abs(cells[::2]).max()
        # A power of four: the hopping's factors scale with its square root, which is then exact.
        self.unit = 4.0 ** np.round(np.log2(strongest) / 2) if strongest else 1.0
        with np.errstate(over="ignore"):
            self._cells = cells * (1 / self.unit)
            self._floor = floor / self.unit
        v, h, w = self._cells
        self._hopping = factor_hopping(v, w)
        self._passive = passive
        self._has_currents = passive and self._hopping.is_reciprocal
        # Two symmetries allow a shortcut: a real hopping with h = h^T, or an H(k) that is real.
        is_symmetric = self._has_currents and np.array_equal(h, h.T)
        self._is_real = is_symmetric and np.isrealobj(self._hopping.v_left)
        self._has_real_bloch = is_symmetric and not h.imag.any() and np.array_equal(v, v.T)
        # A dense hopping leaves few channels, and waves that are too parallel for a quick check.
        self._is_dense = self._hopping.rank >= _LEAST_DENSE and bool(v.all())

    @once
    def _key(self) -> tuple[float, bytes]:
        return self.unit, (self._cells + 0.0).tobytes()  # The sum removes the signs of zeros.

    @once
    def _mirrored(self) -> _PreparedCell:
        other = copy.copy(self)
        vars(other).pop("_key", None)
        other._cells = self._cells[::-1]
        other._hopping = self._hopping.mirrored()
        return other

    def solve(
        self, energies: NDArray, quantity: str, shared: dict | None
    ) -> dict[int, _Result | None]:
        """Find "selfenergy", "green", "subspace" or "modes", by the index of the energy.

        A singular point has None, and one that failed the check on each route is missing.
        Of a lead and its reverse, the first leaves the other's results in the `shared` dict.
        """
        if not self._hopping.rank:
            return {}
        results: dict[int, _Result | None] = {}
        listed = energies.tolist()
        for_reverse = None
        if shared is not None and self._key in shared:
            known = shared[self._key]
            results = {i: known[energy] for i, energy in enumerate(listed) if energy in known}
        elif shared is not None:
            for_reverse = shared.setdefault(self._mirrored._key, {})
        if len(results) == len(listed):
            return results
        with np.errstate(all="ignore"):
            energies = energies / self.unit
            stack = self._at(energies)
            # The squares of a larger cell could overflow. QZ balances it first.
            is_pending = (stack.size < 1e60) & (stack.noise < 1)
            routes = self._routes(
                energies, stack.cell, quantity == "modes", for_reverse is not None
            )
            for route, is_suited in routes:
                is_pending[list(results)] = False
                if not (is_pending & is_suited).any():
                    continue
                some = select(stack, is_pending & is_suited)
                division = route(some)
                results.update(self._checked(quantity, some, division))
                if for_reverse is not None and division.advanced is not None:
                    found = self._mirrored._checked(quantity, some.mirrored(), division.mirrored())
                    for_reverse.update((listed[i], result) for i, result in found)
        return results

    def _at(self, energies: NDArray) -> _CellStack:
        """The cell at these energies, and its rounding error."""
        v, h, w = self._cells
        onsite = np.empty((len(energies), *h.shape), np.result_type(h, energies))
        onsite[...] = h
        np.einsum("pii->pi", onsite)[...] -= energies[:, None]
        cell, inside = cell_scatterer(onsite, self._hopping)
        # Each orbital's equation is rounded, and counts with the wave's weight on that orbital. So
        # a hard wall, which the wave does not enter, costs no digits.
        rows = _row_lengths(v).max() + _row_lengths(onsite) + _row_lengths(w).max() + self._floor
        # An orbital's own size is only a rough measure, so it gets a margin, up to the largest.
        rounded = np.minimum(rows.max(axis=1, keepdims=True), 2 * SAFETY * rows)
        noise = EPS * (1 + (rounded[:, None] @ (inside.real**2 + inside.imag**2)).max(axis=(1, 2)))
        return _CellStack(np.arange(len(onsite)), onsite, cell, inside, rounded.min(axis=1), noise)

    def _routes(
        self, energies: NDArray, cell: Scatterer, for_modes: bool, both: bool
    ) -> Iterator[tuple[Callable[[_CellStack], Division], NDArray | bool]]:
        """Yield the shortcut that the lead allows, then the plain way, each with where it pays."""
        ends = self._cells[::2]
        hopping = self._hopping
        rank, size = hopping.v_right.shape

        def by_halving(stack: _CellStack) -> Division:
            return cayley.divide_by_halving(
                cayley.transfer_cayley(ends, stack.onsite, hopping), both
            )

        def in_real_numbers(stack: _CellStack) -> Division:
            return cayley.divide(
                cayley.real_bloch_cayley(ends, stack.onsite, hopping), True, True, both
            )

        def by_doubling(stack: _CellStack) -> Division:
            return cayley.divide_by_doubling(stack.cell, for_modes, both)

        def plainly(stack: _CellStack) -> Division:
            transform = cayley.transfer_cayley(ends, stack.onsite, hopping)
            return cayley.divide(transform, self._passive, self._has_currents, both)

        if self._is_dense and self._has_currents:
            yield by_doubling, True
        elif self._is_real:
            yield by_halving, rank >= _LEAST_TO_HALVE
        elif self._has_real_bloch and rank == size and np.isrealobj(energies):
            yield in_real_numbers, True
        elif self._has_currents and rank >= _LEAST_TO_DOUBLE:
            yield by_doubling, self._has_few_channels(energies, cell)
        yield plainly, True

    def _has_few_channels(self, energies: NDArray, cell: Scatterer) -> NDArray:
        """Guess at each energy whether a good share of the waves decays, so that doubling pays."""
        rank, size = self._hopping.v_right.shape
        # Each of these is a sign of it. A wrong guess costs time, but no digit.
        has_few = energies.imag > 0.1  # No wave gets through 128 cells with such a broadening.
        has_few |= size > 3 * rank  # A long cell has many layers to decay in.
        has_few |= frobenius(cell.t) ** 2 < 0.45 * rank  # Even one cell reflects most of the waves.
        if has_few.all():
            return has_few
        # The number of bands below E changes between two momenta only if some cross E there.
        # So `crossings` is a lower bound on how many of the 2r roots propagate.
        # Doubling pays up to about 70% of them.
        below = (self._bands < energies.real[:, None, None]).sum(axis=2)
        crossings = abs(below - np.roll(below, 1, axis=1)).sum(axis=1)
        return has_few | (crossings < 1.4 * rank)

    @once
    def _bands(self) -> NDArray:
        """The levels at k = 0, pi/2, pi and -pi/2, with the shape (4, n)."""
        return np.linalg.eigvalsh(bloch(self._cells, np.array([1, 1j, -1, -1j])))

    def _checked(self, quantity: str, stack: _CellStack, division: Division) -> _Results:
        """Yield the accepted points, and None for the singular ones.

        The others are not yielded, and so go on to the next route.
        """
        yield from ((i, None) for i in stack.place[~division.is_clear].tolist())
        is_usable = division.is_clear
        if quantity == "modes" and is_usable.any():
            is_usable = is_usable & _waves_are_accurate(stack, division)
        if is_usable.any():
            stack = select(stack, is_usable)
            division = select(division, is_usable)
            reflection = Reflection.of_basis(stack.cell, division.basis, self._is_real)
            yield from self._refined(quantity, stack, division, reflection, _NEWTON_STEPS)

    def _refined(
        self,
        quantity: str,
        stack: _CellStack,
        division: Division,
        reflection: Reflection,
        steps: int,
    ) -> _Results:
        """Judge each point's R, and take up to so many Newton `steps` on those that fall short."""
        hopping = self._hopping
        rank = self._hopping.rank
        a = 0.5 * plus_identity(reflection.matrix)
        psi = stack.inside[..., :rank] + product(stack.inside[..., rank:], reflection.beyond)
        # The whole stack is judged without its propagating waves. An accepted point gets them.
        retarded = Retarded(stack.onsite, hopping, a, psi, Waves(psi[0, 0, :0], psi[0, :, :0]))
        values, error, is_accepted, is_singular = _judge(
            quantity, retarded, reflection, stack, division
        )
        yield from ((i, None) for i in stack.place[is_singular].tolist())
        for i in np.flatnonzero(is_accepted).tolist():
            waves = _propagating(stack.inside[i], division.roots[i], division.waves[i], quantity)
            one = Retarded(stack.onsite[i], hopping, a[i], psi[i], waves)
            yield stack.place[i], _Result(one, values[i], float(error[i]), division.separation[i])

        # The error of R is about its residual over the separation.
        is_near = frobenius(reflection.residual) < _NEWTON_GAIN * division.separation
        is_mendable = is_near & ~is_accepted & ~is_singular
        if not (steps and is_mendable.any()):
            return
        stack = select(stack, is_mendable)
        division = select(division, is_mendable)
        before = reflection.at(is_mendable)
        # The Newton step sums a series, of which it takes 1 / (_NEWTON_GAIN * separation) terms.
        doublings = math.ceil(-math.log2(_NEWTON_GAIN * division.separation.min()))
        # Doubling errs mostly among the slow waves, so the first step keeps to those.
        after = before.refined(doublings, division.slow if steps == _NEWTON_STEPS else None)
        # After a step that is not short beside the separation, it may be on its way to another
        # choice of the roots.
        is_short = frobenius(after.forward - before.forward) < 0.1 * division.separation
        if is_short.any():
            stack = select(stack, is_short)
            division = select(division, is_short)
            yield from self._refined(quantity, stack, division, after.at(is_short), steps - 1)


def _row_lengths(matrices: NDArray) -> NDArray:
    """The Euclidean norm of each row."""
    parts = np.ascontiguousarray(matrices).view(float)
    return np.sqrt(np.einsum("...j,...j->...", parts, parts))


def _waves_are_accurate(stack: _CellStack, division: Division) -> NDArray:
    """Whether the propagating waves meet the tolerance, or have the residual of rounding."""
    before, after = pencil_sides(stack.cell, division.waves)
    residuals = np.linalg.norm(before - after * division.roots[:, None], axis=1)
    residual = np.fmax.reduce(residuals / np.linalg.norm(division.waves, axis=1), 1, initial=0)
    rounding = 2 * SAFETY * stack.noise * np.sqrt(before.shape[1])
    return residual <= np.maximum(rounding, TOLERANCE * division.separation)


def _propagating(inside: NDArray, roots: NDArray, waves: NDArray, quantity: str) -> Waves:
    """One point's propagating roots without their padding, and for modes their psi[-1]."""
    is_root = ~np.isnan(roots)
    rank = len(waves) // 2
    if quantity != "modes":
        return Waves(roots[is_root], inside[:, :0])
    roots = roots[is_root]
    waves = waves[:, is_root]
    # Cell -1 receives beta from this bond, and alpha / z from the bond before it.
    return Waves(roots, inside @ np.vstack([waves[:rank] / roots, waves[rank:]]))


def _judge(
    quantity: str, retarded: Retarded, reflection: Reflection, stack: _CellStack, division: Division
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the quantity, its relative error, and the masks of the accepted and singular points.

    A point is accepted if its error is within the tolerance. If R has converged to rounding, it is
    also accepted as a pole, or with a larger error that leaves it some digits.
    It is singular if a wave resonates in the cell, or if R has converged and is still not accepted.
    A point in neither mask may gain from a Newton step.
    """
    values, excess, relative = _evaluate(quantity, retarded, reflection, stack.size)
    least = SAFETY * ROUNDING

    # First a cheap, pessimistic estimate of R's error, as if all its terms added up. Then a sharp
    # one, which is cheap itself if the slow waves are known.
    gap = division.separation
    steps = Reflection.steps_for(gap.min())
    error = np.full(len(gap), np.inf)
    r_error: NDArray | SlowError
    # The cheap one takes two doublings, so it saves nothing unless the sharp one takes more.
    if steps > 3 and division.slow is None:
        r_error = reflection.error(stack.noise, 2) * (1 / gap[:, None, None])
        error = relative(r_error) + least
    is_ample = SAFETY * error <= TOLERANCE  # The cheap one, too, only samples the error.
    if not is_ample.all():
        if division.slow is None:
            r_error = SAFETY * reflection.error(stack.noise, steps)
        else:
            r_error = SlowError(reflection, stack.noise, steps, division.slow)
        error = np.where(is_ample, error, relative(r_error) + least)

    is_resonant = ~(largest(reflection.bounces) < RESONANT)
    is_accurate = (error <= TOLERANCE) & ~is_resonant
    if is_accurate.all():
        return values, error, is_accurate, is_resonant

    # Where the residual is that of rounding, the lead is this sensitive and nothing will do better.
    rounding = 2 * SAFETY * stack.noise * retarded.hopping.rank
    is_converged = (frobenius(reflection.residual) <= rounding) & (stack.noise < 2 * SHARP)
    is_converged &= ~is_accurate & ~is_resonant
    # R has no poles. So where it is well determined, it can tell a pole of the quantity.
    r_norm = _norm(r_error, retarded.hopping.rank) + least
    is_determined = r_norm < VISIBLE
    # The estimate is about ten times the true change, so take that margin out.
    at_pole = is_converged & is_determined & is_pole(excess, 0.1 * error, LARGE)
    if quantity == "modes":  # They are finite at a pole, and as good as R.
        error = np.where(is_accurate, error, np.fmin(error, r_norm))
    else:
        error[at_pole] = np.inf
    is_excused = is_converged & (error < np.where(is_determined, NO_DIGIT, VISIBLE))
    is_accepted = is_accurate | at_pole | is_excused
    return values, error, is_accepted, is_resonant | is_converged & ~is_accepted


def _norm(error: NDArray | SlowError, rank: int) -> NDArray:
    """The Frobenius norm of an error of R. That of a `SlowError` can only be sampled."""
    return frobenius(error @ norm_probes(rank) if isinstance(error, SlowError) else error)


def _evaluate(
    quantity: str, retarded: Retarded, reflection: Reflection, size: NDArray
) -> tuple[NDArray, NDArray, Callable[[NDArray | SlowError], NDArray]]:
    """Return the quantity, how many times its usual size it is, and the function ``relative``.

    That turns an error D of R into the quantity's relative error. To first order, D changes a by
    D / 2. It changes b by i L D F / 2, since b is computed from the R behind the cell.
    F and L are those of `Reflection`. `size` is the magnitude of H(z) - E.
    For "subspace" the quantity is R itself.
    """
    hopping = retarded.hopping
    n = retarded.onsite.shape[-1]

    def changes(error: NDArray | SlowError, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """The changes da and db, times some vectors."""
        behind = reflection.carried_back(error @ (reflection.forward @ vectors))
        return 0.5 * (error @ vectors), 0.5j * behind

    if quantity in ("selfenergy", "modes"):  # kwant also takes Sigma from the modes.
        # sigma = b a^-1 is Sigma on the r amplitudes of the bond. It changes by
        #     (db - sigma da) a^-1.
        inverse = pivoted_inverse(retarded.a)
        sigma = product(retarded.b, inverse)
        # The factors are orthogonal but for these weights, so norms can be taken without them.
        weights = hopping.weights
        usual = weights.max() ** 2 / size  # W g V, for a g of about 1 / size.
        norm = np.maximum(frobenius(weights * sigma), usual)
        # The weights are a column times a row.
        probes = inverse @ (weights[0, :, None] / weights[0, 0] * norm_probes(hopping.rank))

        def relative(error: NDArray | SlowError) -> NDArray:
            da, db = changes(error, probes)
            return frobenius(weights[:, :1] * (db - sigma @ da)) / norm

        if quantity == "modes":
            return sigma, norm / usual, relative
        return product(product(hopping.w_left, sigma), hopping.v_right), norm / usual, relative
    if quantity == "green":
        inverse = pivoted_inverse(bordered_cell(retarded.onsite, hopping, retarded.a, retarded.b))
        green = -inverse[:, :n, :n]
        norm = frobenius(green)
        probes = inverse[:, n:, :n] @ norm_probes(n)

        def relative(error: NDArray | SlowError) -> NDArray:
            # The inverse of the bordered cell M changes by -M^-1 dM M^-1, and dM holds db and da.
            # The last term of the error is the rounding of the inversion itself.
            da, db = changes(error, probes)
            change = green @ (hopping.w_left @ db) + inverse[:, :n, n:] @ da
            return frobenius(change) / norm + SAFETY * EPS * size * norm

        return green, norm * size, relative
    return reflection.matrix, np.ones(len(size)), lambda error: _norm(error, hopping.rank)
