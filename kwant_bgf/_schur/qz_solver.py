"""A difficult point: balance it, solve it by QZ, and solve it again to measure the error."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._chain.retarded import Retarded
from .._common.matrices import dagger
from .._common.real_axis import is_pole, limit
from .._common.solution import GOOD, INACCURATE, NAN, POLE, Request
from .._common.tolerances import (
    EDGE_ERROR,
    EPS,
    LARGE,
    NO_DIGIT,
    NULL_SPACE,
    SAFETY,
    TIE_BREAK,
    TOLERANCE,
    UNRESOLVED,
)
from . import flat_bands, qz
from .modes import from_retarded
from .point import Answer, PointSolver, orthonormal


def _norm(matrix: np.ndarray) -> float:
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


class QZSolver(PointSolver):
    """Answers every point, be it with a pole or with a doubt."""

    def answer(self, index: int, energy: complex, request: Request, error: float) -> Answer:
        (cells, metric, passive), floor = self.equation(index, energy), self.sectors.floor
        if request.quantity == "modes":
            return _modes(cells, metric, passive, floor)
        point = _Balanced(cells, metric, passive, floor)
        if request.quantity == "subspace":
            scale = point.scale / point.scale.max()
            pairs = np.r_[scale, point.skew * scale][:, None] * point.retarded().pairs()
            error, status = point.subspace_error()
            return Answer(orthonormal(pairs, energy), error, min(status, INACCURATE))
        found = Answer(*(point.selfenergy() if request.quantity == "selfenergy" else point.green()))
        if not found.value.ndim:
            return found._replace(value=np.full(cells.shape[1:], NAN))
        return self.matrix(index, energy, found, point.retarded())


def _modes(cells: np.ndarray, metric: np.ndarray, passive: bool, floor: float) -> Answer:
    # At an inflection point of a band, a channel is open but has no velocity. Within the energy's
    # rounding errors to either side, it has.
    step, tried = UNRESOLVED * max(abs(cells).max(), floor), []
    for shift in (0, step, -step, 4 * step, -4 * step):
        point = _Balanced(cells - shift * metric, metric, passive, floor)
        retarded, (error, status) = point.retarded(), point.subspace_error()
        tried.append(from_retarded(retarded, point.metric, point.scale, error, status))
        if tried[-1].status == GOOD or status != GOOD:
            break
    modes = tried[-1 if tried[-1].status == GOOD else 0]
    return Answer(modes, modes.error, modes.status)


class _Balanced:
    """The retarded solutions of (V, A, W), at or above the real axis.

    `floor` is the size of the matrices that these were computed from, whose rounding they carry.
    The solutions are those of the balanced cells: psi is `scale` times theirs, and a root is
    `skew` times theirs.
    """

    def __init__(self, cells: np.ndarray, metric: np.ndarray, passive: bool, floor: float) -> None:
        forward, backward = abs(cells[0]).max(), abs(cells[2]).max()
        lopsided = not passive and forward and backward
        self.skew = 2.0 ** np.round((np.log2(forward) - np.log2(backward)) / 2) if lopsided else 1.0
        cells = cells * np.array([1 / self.skew, 1, self.skew])[:, None, None]
        self.norms = list(map(_norm, cells))
        self.scale = _balance(cells, floor)
        self.weights = np.outer(self.scale, self.scale)
        self.cells, self.metric, self.passive = cells * self.weights, metric * self.weights, passive
        self.noise = qz.rounding(self.cells)
        self.found = self._solve(self.cells, 0.0)

    def retarded(self) -> Retarded:
        if self.found is None:
            raise ValueError(
                "The lead's retarded and advanced solutions cannot be told apart at this energy. "
                "Move it slightly."
            )
        return self.found.retarded

    def _solve(self, cells: np.ndarray, eta: float) -> qz.Found | None:
        count = flat_bands.count_flat_bands(cells, NULL_SPACE * self.noise)
        if not count:
            return qz.solve(cells, self.metric, self.passive, eta)
        found = (
            flat_bands.solve(cells, self.metric, count, NULL_SPACE * self.noise)
            if self.passive
            else None
        )
        found = found or qz.solve(
            cells, self.metric, self.passive, max(eta, TIE_BREAK * self.noise)
        )
        return found and found._replace(flat=True)

    def _twin(self, eta: float) -> qz.Found | None:
        """Solve a problem that differs from this one by a rounding error."""
        size = len(self.scale)
        noise = np.random.default_rng(0).normal(size=(size, size, 2)).view(complex)[..., 0]
        noise = noise + dagger(noise)
        # Large enough for QZ not to neglect it, and too small to undo an exact degeneracy.
        noise = 3 * noise / np.linalg.norm(noise, 2) - 2j * np.eye(size)
        cells = self.cells.copy()
        cells[1] += self.noise * noise
        return self._solve(cells, 2 * eta)

    def _measure(
        self, value: Callable[[Retarded], np.ndarray], usual: float
    ) -> tuple[np.ndarray, float, int]:
        """Return the value, its error relative to the larger of itself and `usual`, the status."""
        twin = self.found and self._twin(self.found.eta)
        if self.found is None or twin is None:
            return np.array(np.nan), np.inf, INACCURATE
        try:
            with np.errstate(all="ignore"):
                first, second = value(self.found.retarded), value(twin.retarded)
                size = _norm(first)
                change = _norm(first - second) / max(size, usual, 1e-300)
        except np.linalg.LinAlgError:
            return np.array(np.nan), np.inf, POLE
        if not np.isfinite(change) or is_pole(size, change, LARGE * usual or np.inf):
            return np.array(np.nan), np.inf, POLE
        error = SAFETY * (change + self.noise * (1 + 1 / self.found.separation))
        if self.found.on_edge:  # The energy was taken to lie on the edge; it may be just beside it.
            error = max(error, EDGE_ERROR * np.sqrt(self.noise))
        stable = self.found.eta <= TIE_BREAK / 2 * self.noise
        if self.found.eta and not self.passive:
            first, stable = limit([first, second])[0], self.found.eta <= TIE_BREAK * self.noise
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

    def subspace_error(self) -> tuple[float, int]:
        """The error and status of the span of the solutions, which has no poles."""

        def projector(retarded: Retarded) -> np.ndarray:
            basis = np.linalg.qr(retarded.pairs())[0]
            return basis @ dagger(basis)

        return self._measure(projector, 1.0)[1:]
