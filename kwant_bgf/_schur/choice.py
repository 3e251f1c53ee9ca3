"""Choose the retarded roots, also where they coincide with advanced ones."""

from typing import NamedTuple

import numpy as np

from .._chain.cell import Hopping, by_current, nearest
from .._chain.retarded import Waves, as_waves, flow
from .._common.matrices import dagger
from .._common.solution import Marginal
from .._common.tolerances import (
    CLEAR,
    COINCIDENT,
    CONVERGED,
    EPS,
    NEAR_CIRCLE,
    NO_DIGIT,
    NULL_SPACE,
    TIE_BREAK,
)
from . import flat_bands
from .band_edges import Edge
from .crossings import degeneracies, is_hermitian
from .forms import Form


class Problem(NamedTuple):
    """Balanced (V, A, W), with the size of their rounding errors."""

    cells: np.ndarray
    metric: np.ndarray
    hopping: Hopping
    passive: bool
    noise: float
    lift: np.ndarray | None = None  # The u of `flat_bands`, if `cells` include u u^H.
    marginal: Marginal | None = None  # For modes. Without it, the waves on an edge stay at rest.

    @property
    def window(self) -> float:
        """A band edge or a crossing this near to the energy lies on it, in balanced units."""
        return 0.0 if self.marginal is None else self.marginal.window * abs(self.metric).max()


class Blurred(Exception):
    """Rounding has scattered the roots of a very flat band edge, on which the energy lies."""


class FlatStretch(Blurred):
    """That edge is flat, to rounding, over a stretch of momenta, as in a wide zigzag ribbon."""


class Choice(NamedTuple):
    chosen: np.ndarray  # The retarded roots, but for those that coincide with advanced ones.
    apart: np.ndarray  # The roots that do not.
    exact: list[np.ndarray]  # The retarded waves of those that do.
    waves: list[Waves]
    edges: list[Waves]  # The waves at rest on each band edge.
    kinds: int = 0  # Of those edges, as in `Modes.edges`, if modes are asked for.


def _unpaired(roots: np.ndarray) -> np.ndarray:
    """Which roots lack the mirror image that each decaying wave of a Hermitian lead has."""
    return nearest(1 / roots.conj(), roots) > NO_DIGIT * abs(np.log(abs(roots)))


def by_decay_and_current(
    problem: Problem, form: Form, inside: np.ndarray, eta: float
) -> Choice | None:
    """The choice of a passive lead, at E + i eta. None if it is in doubt."""
    cells, metric, hopping = problem.cells, problem.metric, problem.hopping
    roots, rank, distance = form.roots, len(hopping.v_right), abs(form.moduli - 1)
    mirrored = not eta and is_hermitian(cells)
    unpaired = _unpaired(roots) if mirrored else np.ones(len(roots), bool)
    if mirrored and (unpaired & (distance >= 10 * NEAR_CIRCLE) & (distance < NO_DIGIT / 2)).any():
        raise Blurred
    chosen, apart, exact, waves = form.moduli < 1, np.ones(len(roots), bool), [], []
    near, edges = np.flatnonzero(distance < 10 * NEAR_CIRCLE), []
    vectors = form.waves(near)
    psi = inside @ np.vstack([vectors[:rank] / roots[near], vectors[rank:]])
    chosen[near], moving = by_current(roots[near], flow(hopping, roots[near], psi))
    # A lift is larger than the cells, and so is its rounding.
    noise = problem.noise + (0 if problem.lift is None else EPS * abs(cells[1]).sum(axis=0).max())
    tolerance, kinds = max(NULL_SPACE * noise, problem.window), 0
    for found in degeneracies(cells, metric, hopping, roots[near], vectors, tolerance):
        chosen[near[found.members]] = apart[near[found.members]] = False
        if problem.lift is not None and found.direction.any():
            found = flat_bands.true_crossing(cells, metric, hopping, problem.lift, found)
        equal, travels = np.full(len(found.direction), found.root), found.direction != 0
        exact.append(as_waves(hopping, equal, found.psi)[:, found.direction > 0])
        waves.append(Waves(equal[travels], found.psi[:, travels]))
        if travels.all():
            continue
        retarded = Waves(equal[~travels], found.psi[:, ~travels])
        edges.append(retarded)
        if problem.marginal is not None:
            edge = Edge.of(cells, metric, found)
            if abs(edge.curvature).min() * abs(metric).max() < CLEAR:
                raise Blurred
            retarded, opened = edge.waves(problem.marginal)
            waves.append(opened)
            kinds |= edge.kinds
        exact.append(as_waves(hopping, *retarded))
    simple = apart[near]
    # An edge that is flatter than a parabola can also leave many roots exactly equal.
    if mirrored and np.count_nonzero(nearest(roots[near], roots[near])[simple & ~moving] == 0) > 2:
        raise Blurred
    if not eta and (simple & ~moving & (unpaired | (distance < COINCIDENT))[near]).any():
        return None
    waves.append(Waves(roots[near[simple & moving]], psi[:, simple & moving]))
    if problem.lift is not None:
        feelers = dagger(problem.lift) @ inside

        def felt(indices: np.ndarray) -> np.ndarray:
            alpha, beta = np.split(form.waves(indices), 2)
            z = roots[indices]
            return np.linalg.norm(feelers @ np.vstack([alpha, beta * z]), axis=0) / np.maximum(
                abs(z), 1
            )

        flat_bands.unfelt(roots, np.setdiff1d(np.flatnonzero(chosen), near[moving]), chosen, felt)
    return Choice(chosen, apart, exact, waves, edges, kinds)


def smaller_half(form: Form, inside: np.ndarray, eta: float) -> Choice | None:
    """The limit of a thick slab. A tie is broken by E + i0."""
    rank = len(form.roots) // 2
    inner, outer = np.sort(form.moduli)[rank - 1 : rank + 1]
    if not inner < outer * (1 - (2 * eta / TIE_BREAK if eta else CONVERGED)):
        return None
    none = Waves(form.roots[:0], inside[:, :0])
    return Choice(form.moduli <= inner, np.ones(2 * rank, bool), [], [none], [])
