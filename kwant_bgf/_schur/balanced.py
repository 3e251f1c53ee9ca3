"""A singular point in balanced units, and the errors that a disturbance shows it to have."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._chain.cell import factor, waves_from
from .._chain.modes import Modes
from .._chain.retarded import Retarded
from .._common.matrices import dagger, generic, rough_norms
from .._common.real_axis import is_pole, limit
from .._common.solution import GOOD, INACCURATE, POLE, Marginal
from .._common.tolerances import (
    CLEAR,
    EDGE_ERROR,
    EPS,
    LARGE,
    NO_DIGIT,
    NODE,
    NULL_SPACE,
    SAFETY,
    TIE_BREAK,
    TOLERANCE,
    VISIBLE,
)
from . import flat_bands, qz
from .choice import FlatStretch, Problem
from .modes import from_retarded


def frobenius(matrix: np.ndarray) -> float:
    """The Frobenius norm, which in any units neither overflows nor underflows."""
    return float(scipy.linalg.norm(matrix.ravel(), check_finite=False))


def _balance(cells: np.ndarray, floor: float) -> np.ndarray:
    """Powers of two d such that each row of d (V, A, W) d has a largest entry near one."""
    sizes = abs(cells).max(axis=0)
    sizes = np.maximum(sizes, sizes.T)
    np.fill_diagonal(sizes, np.maximum(sizes.diagonal(), floor))
    top = sizes.max() or 1.0
    scale = np.full(len(sizes), 2.0 ** -np.round(np.log2(top) / 2))
    for _ in range(4):
        rows = (sizes * scale).max(axis=1) * scale
        scale *= 2.0 ** -np.trunc(np.log2(np.where(rows > 0, rows, 1)) / 2)
    return scale


def _rounding(cells: np.ndarray) -> float:
    """The size of the rounding errors in H(z) - E, for balanced (V, A, W)."""
    small = cells.shape[-1] < qz.WIDE
    norms = np.linalg.norm(cells, 2, axis=(1, 2)) if small else rough_norms(cells[None])
    return EPS * max(float(norms.sum()), 1.0)


@functools.lru_cache(maxsize=8)
def _disturbance(size: int) -> np.ndarray:
    """In units of the rounding: too large for QZ to neglect, and too small to undo a degeneracy."""
    noise = generic(size, size) + dagger(generic(size, size))
    norm = np.linalg.norm(noise, 2) if size < 50 else 4 * size**0.5  # The semicircle's radius.
    return 3 * noise / norm - 2j * np.eye(size)


class Balanced:
    """The retarded solutions of (V, A, W), at or above the real axis.

    `floor` is the size of the matrices that these were computed from, whose rounding they carry.
    The solutions are those of the balanced cells: psi is `scale` times theirs, and a root is
    `skew` times theirs. `marginal` is given if they are to become modes.
    """

    def __init__(
        self,
        cells: np.ndarray,
        metric: np.ndarray,
        passive: bool,
        floor: float,
        sharp: bool = False,
        marginal: Marginal | None = None,
    ) -> None:
        self.marginal = marginal
        cells = cells if cells.imag.any() else cells.real
        forward, backward = abs(cells[0]).max(), abs(cells[2]).max()
        lopsided = not passive and forward and backward
        self.skew = 2.0 ** np.round((np.log2(forward) - np.log2(backward)) / 2) if lopsided else 1.0
        cells = cells * np.array([1 / self.skew, 1, self.skew])[:, None, None]
        self.norms = list(map(frobenius, cells))
        self.scale = _balance(cells, floor)
        self.weights = np.outer(self.scale, self.scale)
        self.cells, self.metric, self.passive = cells * self.weights, metric * self.weights, passive
        self.noise, self.hopping = _rounding(self.cells), factor(*self.cells[::2])
        self.found = self._solve(self.cells, 0.0, sharp)

    def retarded(self) -> Retarded:
        if self.found is None:
            raise ValueError(
                "The lead's retarded and advanced solutions cannot be told apart at this energy. "
                "Move it slightly."
            )
        return self.found.retarded

    def _solve(self, cells: np.ndarray, eta: float, sharp: bool = False) -> qz.Found | None:
        problem = Problem(cells, self.metric, self.hopping, self.passive, self.noise)
        problem = problem._replace(marginal=self.marginal)
        states, stretch = flat_bands.flat_states(cells, NULL_SPACE * self.noise)
        if not states.size:
            if stretch and self.passive and len(self.hopping.v_right) >= qz.WIDE:
                if sharp:
                    raise FlatStretch
                eta = max(eta, SAFETY * self.noise)
            return qz.solve(problem, eta, sharp)
        found = qz.solve_flat(problem, states) if self.passive else None
        found = found or qz.solve(problem, max(eta, TIE_BREAK * self.noise))
        return found and found._replace(flat=True)

    def _twin(self, found: qz.Found) -> Retarded | None:
        """Solve a problem that differs from this one by a rounding error."""
        cells = self.cells.astype(complex)
        cells[1] += self.noise * _disturbance(len(self.scale))
        twin = self._solve(cells, 2 * found.eta)
        return twin and twin.retarded

    def _first_order(
        self, found: qz.Found, change_of: Callable[[Retarded], float], large: bool
    ) -> float | None:
        """The twin's change without solving it, if that is small or shows a pole."""
        if not self.passive or (found.flat and found.eta):
            return None
        twin, firm = qz.disturbed(found, self.noise, self.noise * _disturbance(len(self.scale)))
        try:
            change = change_of(twin)
        except np.linalg.LinAlgError:
            return None
        if found.flat:
            return change if SAFETY * change < TOLERANCE else None
        # On a band edge, the first order misses how fast a large value diverges.
        small = change < (NODE if large and found.edges else NO_DIGIT / 2)
        return change if small or (large and firm and change > 3 * NO_DIGIT) else None

    def _measure(
        self, value: Callable[[Retarded], np.ndarray], usual: float
    ) -> tuple[np.ndarray, float, int]:
        """Return the value, its error relative to the larger of itself and `usual`, the status."""
        if self.found is None:
            return np.array(np.nan), np.inf, INACCURATE
        try:
            with np.errstate(all="ignore"):
                first = value(self.found.retarded)
                size, samples = frobenius(first), [first]

                def change_of(twin: Retarded) -> float:
                    samples[1:] = [value(twin)]
                    return frobenius(first - samples[1]) / max(size, usual, 1e-300)

                change = self._first_order(self.found, change_of, size > LARGE * usual)
                if change is None:
                    if (twin := self._twin(self.found)) is None:
                        return np.array(np.nan), np.inf, INACCURATE
                    change = change_of(twin)
        except np.linalg.LinAlgError:
            return np.array(np.nan), np.inf, POLE
        if not np.isfinite(change) or is_pole(size, change, LARGE * usual or np.inf):
            return np.array(np.nan), np.inf, POLE
        error = SAFETY * (change + self.noise * (1 + 1 / self.found.separation))
        # The energy was taken to lie on the edge, and may be just beside it. Modes are the edge's.
        if self.found.edges and self.marginal is None:
            error = max(error, EDGE_ERROR * np.sqrt(self.noise))
        stable = self.found.eta <= TIE_BREAK / 2 * self.noise
        stable &= self.found.leak <= TIE_BREAK * self.noise
        if self.found.eta and not self.passive:
            first, stable = limit(samples)[0], self.found.eta <= TIE_BREAK * self.noise
        return (
            first,
            error,
            GOOD if change < NO_DIGIT and (stable or error <= TOLERANCE) else INACCURATE,
        )

    def selfenergy(self) -> tuple[np.ndarray, float, int]:
        forward, onsite, backward = self.norms
        usual = forward * (backward / (max(forward, onsite, backward) or 1.0))
        value, error, status = self._measure(lambda x: x.selfenergy(self.scale), usual)
        if status != POLE and self.found is not None and self.found.retarded.a.size:
            if np.linalg.svd(self.found.retarded.a, compute_uv=False)[-1] < SAFETY * EPS:
                return np.array(np.nan), np.inf, POLE
        return value, error, status

    def green(self) -> tuple[np.ndarray, float, int]:
        if self.found is not None and self.found.flat:
            return np.array(np.nan), np.inf, POLE
        usual = self.weights.min() * EPS / self.noise
        return self._measure(lambda x: x.green() * self.weights, usual)

    def reflection_error(self) -> tuple[float, int]:
        """The error and status of what the boundary sees of the solutions, which has no poles."""

        def reflection(retarded: Retarded) -> np.ndarray:
            alpha, beta = np.split(waves_from(np.vstack([retarded.a, retarded.b])), 2)
            return np.linalg.solve(alpha.T, beta.T)

        return self._measure(reflection, 1.0)[1:]

    def subspace(self) -> tuple[np.ndarray, float, int]:
        """The (psi[-1], psi[0]) of the solutions, and the error and status of their span."""

        def projector(retarded: Retarded) -> np.ndarray:
            basis = np.linalg.qr(retarded.pairs())[0]
            return basis @ dagger(basis)

        retarded, lifted = self.retarded(), self.found and self.found.lifted
        if lifted and lifted.lift is not None and retarded.a.size:
            with np.errstate(all="ignore"):
                psi, change = flat_bands.least_norm(retarded, self.metric[1], lifted.lift.shape[1])
            retarded, (error, status) = retarded._replace(psi=psi), self.reflection_error()
            error = max(error, change)
        else:
            error, status = self._measure(projector, 1.0)[1:]
        scale = self.scale / self.scale.max()
        return np.r_[scale, self.skew * scale][:, None] * retarded.pairs(), error, status

    def modes(self, error: float, status: int) -> Modes:
        modes = from_retarded(self.retarded(), self.metric, self.scale, error, status)
        found = self.found
        assert found is not None
        # Rounding moves the roots of a very flat edge by about as much as they are apart, or leaves
        # their choice in doubt. Those beside a crossing are much closer together, and not blurred.
        is_scattered = found.eta > 0 or CLEAR < found.separation < LARGE * error
        return modes._replace(edges=found.kinds, blurred=is_scattered and error > VISIBLE)
