"""The solvers of last resort, which answer one singular point at a time.

At such a point no residual tells the error, since the equations themselves are singular. So we
measure it: the cell is disturbed by the size of its own rounding, and solved again. We call that
solution the *twin*. What the value changes by is what the input allows. If the value is large and
the twin leaves it no digit, the point is a pole.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import padded
from .._chain.cell import Retarded, bloch_current, factor_hopping, nearest_root, waves_from
from .._chain.modes import Modes
from .._chain.sectors import Sectors
from .._common.caches import once
from .._common.matrices import (
    dagger,
    frobenius,
    generic,
    largest,
    orbital_sizes,
    rough_norms,
)
from .._common.poles import Limit
from .._common.solution import (
    GOOD,
    INACCURATE,
    NAN,
    POLE,
    SCHUR,
    SINGULAR,
    Marginal,
    Request,
    Solution,
)
from .._common.threads import checkpoint
from .._common.tolerances import (
    CLEAR,
    EPS,
    LARGE,
    NO_CURRENT,
    NO_DIGIT,
    SAFETY,
    TINY,
    TOLERANCE,
    UNRESOLVED,
    VISIBLE,
    WRONG,
)
from . import flat_bands
from .cayley_solver import CayleySolver
from .degeneracies import NULL_SPACE
from .modes import modes_of
from .point import Answer, Answers, PointSolver, orthonormal_pairs
from .qz import (
    STABLE_ETA,
    TIE_BREAK,
    WIDE,
    BalancedCell,
    Blurred,
    FlatStretch,
    Solved,
    solve_cell,
    solve_on_flat_band,
)

#: Times the root of the rounding: the error on a band edge, since the energy may be just beside it.
#: A few hundred roundings count as on the edge, which gives 16. The rest is for heavy bands.
_EDGE_ERROR = 50.0
#: At UNRESOLVED from a parabolic edge, a value is at most 1e7 times its usual size. On a flat
#: stretch it is about 1e14 times. This lies between the two.
_DIVERGENT = 1e9
#: A band with this velocity, in the balanced cell, is far from being flat or from turning round.
_FAST_BAND = 0.01


class QZSolver(PointSolver):
    """Answers every point, be it with a pole or with a doubt.

    Modes and a subspace have no value that stands for failure. So it raises `ValueError` in the
    rare case that it cannot choose their roots.
    """

    def answers(self, index: int, request: Request, errors: NDArray) -> Answers:
        for i, energy in enumerate(request.energies.tolist()):
            checkpoint()
            yield i, self._answer(index, complex(energy), request)

    def _answer(self, index: int, energy: complex, request: Request) -> Answer:
        """Solve one sector at one energy."""
        cells, metric, passive = self.equation(index, energy)
        floor = self.sectors.floor
        quantity = request.quantity
        if quantity == "modes":
            modes = _modes(cells, metric, floor, request.marginal)
            return Answer(modes, modes.error, modes.status)
        if quantity == "subspace":
            pairs, error, status, _ = _SingularPoint(cells, metric, passive, floor).subspace()
            return Answer(orthonormal_pairs(pairs, energy), error, min(status, INACCURATE))

        no_value = np.full(cells.shape[1:], NAN)
        try:
            point = _SingularPoint(cells, metric, passive, floor, refuses_blur=True)
        except Blurred as blurred:
            if isinstance(blurred, FlatStretch) and _diverges(cells, metric, floor, quantity):
                return Answer(no_value, np.inf, POLE)
            point = _SingularPoint(cells, metric, passive, floor)
        answer = point.selfenergy() if quantity == "selfenergy" else point.green()
        if answer.value is None:
            return answer._replace(value=no_value)
        return self.matrix(index, energy, answer, point.retarded())


_UNSOLVED = Answer(None, np.inf, INACCURATE)
_INFINITE = Answer(None, np.inf, POLE)


class _SingularPoint:
    """The retarded solutions of (V, A, W), at or above the real axis, and their errors.

    `floor` is the size of the matrices that these were computed from, whose rounding they carry.
    The solutions are those of the balanced cell: psi is `scale` times theirs, and a root is
    `skew` times theirs. `marginal` is given if they are to become modes. If `refuses_blur`, a very
    flat band edge at the energy raises `Blurred`.
    """

    def __init__(
        self,
        cells: NDArray,
        metric: NDArray,
        passive: bool,
        floor: float,
        refuses_blur: bool = False,
        marginal: Marginal | None = None,
    ) -> None:
        cells = cells if cells.imag.any() else cells.real
        forward = abs(cells[0]).max()
        backward = abs(cells[2]).max()
        self.skew = 1.0
        if not passive and forward and backward:  # Undo a skin effect, by making V and W alike.
            self.skew = 2.0 ** np.round((np.log2(forward) - np.log2(backward)) / 2)
        cells = cells * np.array([1 / self.skew, 1, self.skew])[:, None, None]
        self._norms = list(map(frobenius, cells))

        self.scale = _balance(cells, floor)
        self.weights = np.outer(self.scale, self.scale)
        cells = cells * self.weights
        self.noise = _rounding(cells)
        hopping = factor_hopping(*cells[::2])
        self._cell = BalancedCell(
            cells, metric * self.weights, hopping, passive, self.noise, marginal
        )
        # The twin shares these, since its disturbance may hide a flat band from the search.
        self._flat = flat_bands.flat_states(cells, NULL_SPACE * self.noise)
        self.solved = _solve(self._cell, self._flat, 0.0, refuses_blur)

    def retarded(self) -> Retarded:
        """The solutions of the balanced cell. It is an error to ask if there are none."""
        if self.solved is None:
            raise ValueError(
                "The lead's retarded and advanced solutions cannot be told apart at this energy. "
                "Move it slightly."
            )
        return self.solved.retarded

    def selfenergy(self) -> Answer:
        """Sigma, which has a pole where a state is bound to the end: a solution with a = 0."""
        forward, _, backward = self._norms
        usual = forward * (backward / (max(self._norms) or 1.0))
        answer = self._measure(lambda x: x.selfenergy(self.scale), usual)
        if answer.status != POLE and self.solved is not None and self.solved.retarded.a.size:
            if np.linalg.svd(self.solved.retarded.a, compute_uv=False)[-1] < SAFETY * EPS:
                return _INFINITE
        return answer

    def green(self) -> Answer:
        """g, which also has a pole on each flat band."""
        if self.solved is not None and self.solved.on_flat_band:
            return _INFINITE
        # noise / EPS is the norm of the balanced cell, so this is 1 / |H| in the lead's units.
        usual = self.weights.min() * EPS / self.noise
        return self._measure(lambda x: x.green() * self.weights, usual)

    def reflection(self) -> Answer:
        """R, which is all that the boundary sees of the solutions, and has no poles.

        Its error and status serve for the modes, and for a subspace on a flat band.
        """

        def transposed(retarded: Retarded) -> NDArray:
            alpha, beta = np.split(waves_from(np.vstack([retarded.a, retarded.b])), 2)
            return np.linalg.solve(alpha.T, beta.T)

        return self._measure(transposed, 1.0)

    def subspace(self) -> Answer:
        """The (psi[-1], psi[0]) of the solutions, with the error and status of their span."""

        def projector(retarded: Retarded) -> NDArray:
            basis = np.linalg.qr(retarded.pairs())[0]
            return basis @ dagger(basis)

        retarded = self.retarded()
        # On a flat band psi is fixed only up to that band's states. So take the least norm, and
        # measure R, which does not see them.
        if self.solved and self.solved.lifted_bands and retarded.a.size:
            with np.errstate(all="ignore"):
                metric = self._cell.metric[1]
                count = self.solved.lifted_bands
                psi, change = flat_bands.least_norm(retarded, metric, count)
            retarded = retarded._replace(psi=psi)
            _, error, status, _ = self.reflection()
            error = max(error, change)
        else:
            _, error, status, _ = self._measure(projector, 1.0)
        scale = self.scale / self.scale.max()
        return Answer(np.r_[scale, self.skew * scale][:, None] * retarded.pairs(), error, status)

    def modes(self, error: float, status: int) -> Modes:
        """The modes, which are given this error and status."""
        modes = modes_of(self.retarded(), self._cell.metric, self.scale, error, status)
        assert self.solved is not None
        # Rounding leaves no digit of the distance between the roots of a very flat edge, or leaves
        # their choice in doubt. Those beside a crossing are much closer together, and not blurred.
        is_scattered = self.solved.eta > 0 or CLEAR < self.solved.separation < error / NO_DIGIT
        is_blurred = is_scattered and error > VISIBLE
        return modes._replace(edges=self.solved.edge_kinds, is_blurred=is_blurred)

    @once
    def _twin(self) -> Solved | None:
        """The solutions of the cell that is disturbed by its rounding, with twice the eta."""
        cells = self._cell.cells.astype(complex)
        cells[1] += self.noise * _disturbance(len(self.scale))
        twin = self._cell._replace(cells=cells)
        return self.solved and _solve(twin, self._flat, 2 * self.solved.eta)

    def _in_narrow_gap(
        self, value_of: Callable[[Retarded], NDArray], usual: float
    ) -> Answer | None:
        """As `_measure`, but with no twin, if all that is hard is a narrow gap between fast bands.

        Two roots a `separation` apart belong to a gap of the width speed * separation. Rounding
        mixes their waves by its own size over that width, and a large value amplifies that.
        """
        solved = self.solved
        if solved is None or not (solved.separation < 2 * CLEAR and solved.speed > _FAST_BAND):
            return None
        try:
            value = value_of(solved.retarded)
        except np.linalg.LinAlgError:
            return None
        excess = max(largest(value) / max(usual, TINY), 1)
        error = SAFETY * excess * self.noise / (solved.speed * solved.separation)
        # Near a pole, or where `void_lost` would make the value NaN, the twin has to decide.
        if not (excess < LARGE and error < 5 * WRONG):
            return None
        moving = solved.retarded.waves.roots
        is_beside_crossing = (nearest_root(moving, moving) < 2 * CLEAR).any()
        return Answer(value, error, GOOD, SINGULAR if is_beside_crossing else 0)

    def _measure(self, value_of: Callable[[Retarded], NDArray], usual: float) -> Answer:
        """Return a value, with its error relative to the larger of itself and its `usual` size."""
        if answer := self._in_narrow_gap(value_of, usual):
            return answer
        solved, twin = self.solved, self._twin
        if solved is None or twin is None:
            return _UNSOLVED
        try:
            with np.errstate(all="ignore"):
                value = value_of(solved.retarded)
                limit = Limit.of([value, value_of(twin.retarded)], max(usual, TINY))
        except np.linalg.LinAlgError:
            return _INFINITE
        if limit.is_pole:
            return _INFINITE

        # Besides what the twin shows, rounding mixes the roots in proportion to 1 / separation.
        error = SAFETY * (limit.error + self.noise * (1 + 1 / solved.separation))
        # The twin doubles an eta, which changes its fourth root by only a fifth. SAFETY is less.
        if solved.eta:
            error *= 2
        # The energy was taken to lie on the edge, and may be just beside it. Modes are the edge's.
        if solved.edges and self._cell.marginal is None:
            error = max(error, _EDGE_ERROR * np.sqrt(self.noise))
        # A backward stable result is as good as the input allows, whatever its error.
        tie_break = TIE_BREAK * self.noise
        is_stable = solved.eta <= STABLE_ETA * self.noise
        # On a band edge, rounding does more harm than a leak into a flat band's lift can.
        is_stable &= solved.leak <= tie_break or bool(solved.edges)
        if solved.eta and not self._cell.passive:  # Extrapolate from the twin's double eta to none.
            value = limit.value
            is_stable = solved.eta <= tie_break
        is_good = limit.error < NO_DIGIT and (is_stable or error <= TOLERANCE)
        return Answer(value, error, GOOD if is_good else INACCURATE, SINGULAR)


def _balance(cells: NDArray, floor: float) -> NDArray:
    """Powers of two d such that each row of d (V, A, W) d has a largest entry near one.

    In those units a hard wall's rounding stays on its own orbital, and joules work like t = 1.
    """
    sizes = abs(cells).max(axis=0)
    sizes = np.maximum(sizes, sizes.T)
    np.fill_diagonal(sizes, np.maximum(sizes.diagonal(), floor))
    top = sizes.max() or 1.0
    scale = np.full(len(sizes), 2.0 ** -np.round(np.log2(top) / 2))
    for _ in range(4):  # Each pass halves the exponent of the imbalance.
        rows = (sizes * scale).max(axis=1) * scale
        scale *= 2.0 ** -np.trunc(np.log2(np.where(rows > 0, rows, 1)) / 2)
    return scale


def _rounding(cells: NDArray) -> float:
    """The size of the rounding errors in H(z) - E, for balanced (V, A, W)."""
    small = cells.shape[-1] < WIDE
    norms = np.linalg.norm(cells, 2, axis=(1, 2)) if small else rough_norms(cells[None])
    return EPS * max(float(norms.sum()), 1.0)


@functools.lru_cache(maxsize=8)  # A lead has sectors of a few sizes only.
def _disturbance(size: int) -> NDArray:
    """A generic Hermitian matrix plus a small broadening, which the twin adds to A.

    It is in units of the rounding: too large for QZ to neglect, and too small to undo a degeneracy.
    For that, the sizes of its two parts add up to less than NULL_SPACE.
    """
    noise = generic(size, size) + dagger(generic(size, size))
    norm = np.linalg.norm(noise, 2) if size < 50 else 4 * size**0.5  # The semicircle's radius.
    return 3 * noise / norm - 2j * np.eye(size)


def _solve(
    cell: BalancedCell, flat: tuple[NDArray, bool], eta: float, refuses_blur: bool = False
) -> Solved | None:
    """Solve according to the `flat` bands that `flat_states` has found at the energy."""
    states, is_flat_stretch = flat
    if states.size:
        solved = solve_on_flat_band(cell, states) if cell.passive else None
        solved = solved or solve_cell(cell, max(eta, TIE_BREAK * cell.noise))
        return solved and solved._replace(on_flat_band=True)
    if is_flat_stretch and cell.passive and cell.hopping.rank >= WIDE:
        if refuses_blur:
            raise FlatStretch
        eta = max(eta, SAFETY * cell.noise)  # Without one, the attempt would be in vain.
    return solve_cell(cell, eta, refuses_blur)


def _size_without_walls(cells: NDArray, floor: float) -> float:
    """The size of the terms whose rounding a wave feels: the hopping, or the smallest orbital's."""
    return max(abs(cells[::2]).max(), orbital_sizes(cells[1]).min(), floor)


def _diverges(cells: NDArray, metric: NDArray, floor: float, quantity: str) -> bool:
    """Whether the boundary sees the infinite density of states of a band's flat stretch.

    If it does, Sigma or g is huge at an energy that differs only by rounding.
    """
    size = _size_without_walls(cells, floor)
    point = _SingularPoint(cells + UNRESOLVED * size * metric, metric, True, floor)
    if point.solved is None:
        return False
    try:
        if quantity == "selfenergy":
            return frobenius(point.retarded().selfenergy(point.scale)) > _DIVERGENT * size
        return frobenius(point.retarded().green() * point.weights) > _DIVERGENT / size
    except np.linalg.LinAlgError:
        return True


def _modes(cells: NDArray, metric: NDArray, floor: float, marginal: Marginal) -> Modes:
    """The modes of Hermitian (V, A, W).

    At an inflection point of a band, a channel is open but has no velocity, and on a very flat edge
    the waves are blurred. Within the energy's rounding errors to either side, they are not. So such
    modes are taken from there, on the side with fewer channels.
    """
    tried: list[Modes] = []
    is_blurred = is_stretch = False

    def good_modes_at(shift: float) -> list[Modes]:
        """Those at the energy plus the shift, or nothing."""
        nonlocal is_blurred, is_stretch
        try:
            point = _SingularPoint(cells - shift * metric, metric, True, floor, True, marginal)
        except Blurred as blurred:
            is_blurred = True
            is_stretch |= isinstance(blurred, FlatStretch)
            return []
        if point.solved is None:
            return []
        if is_stretch:  # If its channel is open, it is so slow that even the shift scatters it.
            retarded = point.retarded()
            currents = bloch_current(retarded.hopping, *retarded.waves)
            is_slow = bool((abs(currents) < NO_CURRENT).any())
            modes = point.modes(NO_DIGIT, GOOD)._replace(is_blurred=is_slow)
        else:
            modes = point.modes(*point.reflection()[1:3])
            is_blurred |= modes.is_blurred
            least = _EDGE_ERROR * point.noise**0.5 if shift else 0.0
            modes = modes._replace(error=max(modes.error, least), is_blurred=is_blurred)
        tried.append(modes)
        return [modes] if modes.status == GOOD else []

    if good_modes_at(0.0) and not is_blurred:
        return tried[0]
    rounding = UNRESOLVED * _size_without_walls(cells, floor)
    for distance in (rounding, 4 * rounding):  # The second, if the first is still blurred.
        sides = good_modes_at(-distance)
        if not (sides and is_stretch):  # A stretch has a channel on both sides, and is costly.
            sides += good_modes_at(distance)
        if sides:
            return min(sides, key=lambda modes: modes.count)
    if tried:
        return tried[0]
    point = _SingularPoint(cells, metric, True, floor)
    return point.modes(*point.reflection()[1:3])._replace(is_blurred=True)


class LongerCell(PointSolver):
    """Avoids the band crossings that enlarging the cell creates.

    On a cell of m cells, roots that differ by an m-th root of unity coincide, such as k = +-pi/2
    for m = 2. The enlarged problem is then ill-conditioned although the lead is not. A slightly
    longer cell folds the bands elsewhere, and contains the answer. So each long-range point that
    misses the tolerance is tried on one, even if its own cell excuses the error.
    """

    def takes(self, best: Solution) -> NDArray:
        missed = (best.method & SCHUR > 0) & (best.status != POLE) & (best.error > TOLERANCE)
        return missed & (self.sectors.reach > 1)

    def answers(self, index: int, request: Request, errors: NDArray) -> Answers:
        reach = self.sectors.reach + 1
        # A second, still longer cell is tried only where it takes no more than a few milliseconds.
        reaches = [reach, _next_prime(reach)] if self.sectors.size <= 40 else [reach]
        for i, error in enumerate(errors):
            checkpoint()
            one = request._replace(energies=request.energies[[i]])
            for longer in reaches:
                answer = self._on_cell(index, one, longer)
                # Estimates vary by a factor of a few, so a smaller gain shows nothing.
                if answer.error < error / 3 and answer.status == GOOD:
                    error = answer.error
                    yield i, answer._replace(value=self._cut(answer.value, request))
                if error <= TOLERANCE:
                    break

    def _on_cell(self, index: int, request: Request, reach: int) -> Answer:
        """The first answer that the other two solvers give on a cell of `reach` small ones."""
        sectors = self.sectors
        blocks = padded(sectors.blocks[[index]], reach)
        overlap = None if sectors.overlap is None else padded(sectors.overlap[[index]], reach)
        longer = Sectors.unsplit(blocks, overlap, sectors.hermitian, sectors.floor)
        solvers = (CayleySolver(longer), QZSolver(longer))
        errors = np.array([np.inf])
        try:
            return next(x for solver in solvers for _, x in solver.answers(0, request, errors))
        except ValueError:  # The roots cannot be chosen on this cell, so the earlier answer stands.
            return _UNSOLVED

    def _cut(self, value: Any, request: Request) -> Any:
        """The part of a longer cell's result that lies next to the boundary."""
        size = self.sectors.size
        step = self.sectors.orbitals
        if request.quantity == "subspace":
            return np.linalg.svd(value[len(value) // 2 - size :][: 2 * size])[0][:, :size]
        if request.quantity == "selfenergy":
            return value[-size:, -size:]
        if request.quantity != "modes":
            return value[:size, :size]
        psi = value.wave_functions  # From one small cell to the next, each gains its small root.
        roots = (psi[:-step].conj() * psi[step:]).sum(axis=0)
        return value._replace(
            wave_functions=psi[-size:],
            velocities=value.velocities * len(psi) / size,
            momenta=np.angle(np.exp(1j * self.sectors.reach * np.angle(roots))),
            coupling=value.coupling[-size:],
        )


def _next_prime(number: int) -> int:
    """The next prime from 5 on. Simple leads have roots at multiples of pi/2 and pi/3 at once."""
    return next(n for n in itertools.count(max(number + 1, 5)) if all(n % i for i in range(2, n)))
