"""The solver of last resort, which answers one singular point at a time."""

import numpy as np

from .._chain.modes import Modes
from .._chain.retarded import flow
from .._common.solution import GOOD, INACCURATE, NAN, POLE, Request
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
            modes = _modes(cells, metric, passive, floor)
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


def _diverges(cells: np.ndarray, metric: np.ndarray, floor: float, quantity: str) -> bool:
    """Whether the boundary sees the infinite density of states of a band's flat stretch."""
    size = max(abs(cells).max(), floor)
    point = Balanced(cells + UNRESOLVED * size * metric, metric, True, floor)
    if point.found is None:
        return False
    try:
        if quantity == "selfenergy":
            return frobenius(point.retarded().selfenergy(point.scale)) * FAINT > size
        return frobenius(point.retarded().green() * point.weights) * FAINT * size > 1
    except np.linalg.LinAlgError:
        return True


def _modes(cells: np.ndarray, metric: np.ndarray, passive: bool, floor: float) -> Modes:
    # At an inflection point of a band, a channel is open but has no velocity, and on a very flat
    # edge the waves are blurred. Within the energy's rounding errors to either side, they are not.
    step, stretch = UNRESOLVED * max(abs(cells).max(), floor), False
    tried: list[Modes] = []
    for shift in (0, -step, step, -4 * step, 4 * step):
        try:
            point = Balanced(cells - shift * metric, metric, passive, floor, sharp=True)
        except Blurred as blurred:
            stretch |= isinstance(blurred, FlatStretch)
            continue
        retarded = point.retarded()
        if stretch:  # If its channel is open, it is so slow that even the shift scatters it.
            slow = bool((abs(flow(retarded.hopping, *retarded.waves)) < FAINT).any())
            tried.append(point.modes(NO_DIGIT, GOOD)._replace(moved=True, flat=slow))
        else:
            error, status = point.reflection_error()
            tried.append(point.modes(error, status))
            if shift:
                error = max(error, EDGE_ERROR * point.noise**0.5)
                tried[-1] = tried[-1]._replace(error=error, clearance=0.0)
            if status != GOOD and not shift:
                break
        if tried[-1].status == GOOD:
            return tried[-1]
    if tried:
        return tried[0]
    point = Balanced(cells, metric, passive, floor)
    return point.modes(*point.reflection_error())
