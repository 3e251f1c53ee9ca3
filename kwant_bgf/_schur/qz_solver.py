"""The solver of last resort, which answers one singular point at a time."""

import numpy as np

from .._chain.modes import Modes
from .._chain.retarded import flow
from .._common.matrices import orbital_sizes
from .._common.solution import GOOD, INACCURATE, NAN, POLE, Marginal, Request
from .._common.threads import checkpoint
from .._common.tolerances import EDGE_ERROR, FAINT, NO_DIGIT, UNRESOLVED
from .balanced import Balanced, frobenius
from .choice import Blurred, FlatStretch
from .point import Answer, Answers, PointSolver, orthonormal


class QZSolver(PointSolver):
    """Answers every point, be it with a pole or with a doubt."""

    def answers(self, index: int, request: Request, errors: np.ndarray) -> Answers:
        for i, energy in enumerate(request.energies.tolist()):
            checkpoint()
            yield i, self.answer(index, complex(energy), request)

    def answer(self, index: int, energy: complex, request: Request) -> Answer:
        (cells, metric, passive), floor = self.equation(index, energy), self.sectors.floor
        if request.quantity == "modes":
            modes = _modes(cells, metric, floor, request.marginal)
            return Answer(modes, modes.error, modes.status)
        try:
            point = Balanced(cells, metric, passive, floor, request.quantity != "subspace")
        except Blurred as blurred:
            stretch = isinstance(blurred, FlatStretch)
            if stretch and _diverges(cells, metric, floor, request.quantity):
                return Answer(np.full(cells.shape[1:], NAN), np.inf, POLE)
            point = Balanced(cells, metric, passive, floor)
        if request.quantity == "subspace":
            pairs, error, status = point.subspace()
            return Answer(orthonormal(pairs, energy), error, min(status, INACCURATE))
        found = Answer(*(point.selfenergy() if request.quantity == "selfenergy" else point.green()))
        if not found.value.ndim:
            return found._replace(value=np.full(cells.shape[1:], NAN))
        return self.matrix(index, energy, found, point.retarded())


def _ordinary_size(cells: np.ndarray, floor: float) -> float:
    """The size of the terms whose rounding a wave feels. It does not enter a hard wall."""
    return max(abs(cells[::2]).max(), orbital_sizes(cells[1]).min(), floor)


def _diverges(cells: np.ndarray, metric: np.ndarray, floor: float, quantity: str) -> bool:
    """Whether the boundary sees the infinite density of states of a band's flat stretch."""
    size = _ordinary_size(cells, floor)
    point = Balanced(cells + UNRESOLVED * size * metric, metric, True, floor)
    if point.found is None:
        return False
    try:
        if quantity == "selfenergy":
            return frobenius(point.retarded().selfenergy(point.scale)) * FAINT > size
        return frobenius(point.retarded().green() * point.weights) * FAINT * size > 1
    except np.linalg.LinAlgError:
        return True


def _modes(cells: np.ndarray, metric: np.ndarray, floor: float, marginal: Marginal) -> Modes:
    """The modes of Hermitian (V, A, W).

    At an inflection point of a band, a channel is open but has no velocity, and on a very flat edge
    the waves are blurred. Within the energy's rounding errors to either side, they are not.
    """
    tried: list[Modes] = []
    is_blurred = is_stretch = False

    def modes_at(shift: float) -> list[Modes]:
        """Those at the energy plus the shift, if they can be had."""
        nonlocal is_blurred, is_stretch
        try:
            point = Balanced(cells - shift * metric, metric, True, floor, True, marginal)
        except Blurred as blurred:
            is_blurred, is_stretch = True, is_stretch or isinstance(blurred, FlatStretch)
            return []
        if is_stretch:  # If its channel is open, it is so slow that even the shift scatters it.
            retarded = point.retarded()
            is_slow = bool((abs(flow(retarded.hopping, *retarded.waves)) < FAINT).any())
            modes = point.modes(NO_DIGIT, GOOD)._replace(blurred=is_slow)
        else:
            modes = point.modes(*point.reflection_error())
            is_blurred |= modes.blurred
            least = EDGE_ERROR * point.noise**0.5 if shift else 0.0
            modes = modes._replace(error=max(modes.error, least), blurred=is_blurred)
        tried.append(modes)
        return [modes] if modes.status == GOOD else []

    if modes_at(0.0) and not is_blurred:
        return tried[0]
    rounding = UNRESOLVED * _ordinary_size(cells, floor)
    for distance in (rounding, 4 * rounding):
        sides = modes_at(-distance)
        if not (sides and is_stretch):  # A stretch has a channel on both sides, and is costly.
            sides += modes_at(distance)
        if sides:
            return min(sides, key=lambda modes: modes.count)
    if tried:
        return tried[0]
    point = Balanced(cells, metric, True, floor)
    return point.modes(*point.reflection_error())._replace(blurred=True)
