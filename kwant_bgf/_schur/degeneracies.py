"""Band crossings and band edges that lie at the energy, to within rounding.

There an incoming and an outgoing root coincide, and an eigensolver returns arbitrary mixtures of
their waves. The null space of H(z) - E holds the true ones: those that diagonalise the velocity.
A crossing band has one root and a wave that moves. A parabolic edge has two roots, and one wave
that is at rest. `BandEdge` tells how that wave begins to move or to decay.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import adjoint, bloch
from .._chain.cell import (
    Hopping,
    Waves,
    bloch_current,
    nearest_root,
    root_clusters,
    velocity_basis,
    velocity_operator,
)
from .._chain.modes import BOTTOM, TOP
from .._common.matrices import dagger, hermitian_part
from .._common.solution import Marginal
from .._common.tolerances import AMPLE, CLEAR, SAFETY, UNRESOLVED, WIDEST_SPLIT

#: A singular value of H(z) - E below this many times the cell's rounding error is zero.
#: QZ's twin is disturbed by up to five times, and must find the same null space.
NULL_SPACE = 6.0
#: The same, relative to balanced cells, where the root z itself may be slightly off.
NEAR_NULL_SPACE = 1e-11
#: Waves whose relative currents are all above this are too fast to be mixtures of opposite ones.
_FAST = 1e-3


class Degeneracy(NamedTuple):
    """The roots with these indices are all equal to `root`."""

    members: NDArray
    root: complex
    psi: NDArray
    direction: NDArray  # Of each column of psi: 1 outgoing, -1 incoming, 0 at a band edge.


def is_exactly_hermitian(cells: NDArray) -> bool:
    """Whether H(z) - E is Hermitian on the unit circle, to the last bit."""
    return np.array_equal(cells, adjoint(cells))


def null_space(
    cells: NDArray, z: complex, tolerance: float, least: int = 0
) -> tuple[NDArray, NDArray]:
    """The singular values of H(z) - E up to `tolerance`, but at `least` so many, and their vectors.

    They ascend. z is on the unit circle.
    """
    if is_exactly_hermitian(cells):  # NumPy 1's Hermitian SVD would zero an exact zero's vector.
        values, vectors = np.linalg.eigh(bloch(cells, z))
    else:
        _, values, vh = np.linalg.svd(bloch(cells, z))
        vectors = dagger(vh)
    order = abs(values).argsort()[: max(least, int(np.count_nonzero(abs(values) <= tolerance)))]
    return abs(values[order]), vectors[:, order]


def _root_and_null_space(cells: NDArray, z: complex, tolerance: float) -> tuple[complex, NDArray]:
    """Return the root near z on the unit circle, and the null space of H(z) - E there.

    z moves only if the bands have a slope, as at a crossing, and miss E by more than rounding.
    """
    values, psi = null_space(cells, z, NEAR_NULL_SPACE)
    slope = dagger(psi) @ velocity_operator(cells, z) @ psi
    steepness = np.vdot(slope, slope).real
    rounding = tolerance / NULL_SPACE
    if steepness >= CLEAR**2 and values[-1] > rounding:
        # The step in k that makes level + step * slope least.
        level = dagger(psi) @ bloch(cells, z) @ psi
        z *= np.exp(-1j * np.vdot(slope, level).real / steepness)
        values, psi = null_space(cells, z, NEAR_NULL_SPACE)
    # The limit must not fall between two bands that rounding has split: one would pass for an edge.
    if not (values <= tolerance).any():
        return z, psi[:, :0]
    return z, psi[:, values <= SAFETY * tolerance]


def _explain(
    cells: NDArray, metric: NDArray, hopping: Hopping, roots: NDArray, tolerance: float
) -> tuple[complex, NDArray, NDArray] | None:
    """Explain these roots by crossings and edges: the last three fields of a `Degeneracy`, or None.

    Each edge has one root more than it has waves, so that many waves must be at rest.
    """
    z, psi = _root_and_null_space(cells, roots.mean() / abs(roots.mean()), tolerance)
    spare_roots = len(roots) - psi.shape[1]  # Negative if there are spare null vectors.
    if spare_roots > psi.shape[1]:
        return None
    psi = velocity_basis(cells, metric, z, psi)
    currents = bloch_current(hopping, np.asarray(z), psi)
    is_at_rest = abs(currents) < CLEAR
    if np.count_nonzero(is_at_rest) != abs(spare_roots):
        return None
    # Spare null vectors belong to flatter edges, whose roots have scattered out of this cluster.
    kept = ~is_at_rest | (spare_roots > 0)
    return z, psi[:, kept], np.where(is_at_rest, 0, np.sign(currents))[kept]


def degeneracies(
    cells: NDArray,
    metric: NDArray,
    hopping: Hopping,
    roots: NDArray,
    waves: NDArray,
    speed: float,
    tolerance: float,
) -> Iterator[Degeneracy]:
    """Find them among the roots near the unit circle, whose (alpha, beta) are `waves`.

    A band within `tolerance` of the energy, up to NEAR_NULL_SPACE, lies at it. A cluster of roots
    that cannot be explained as a whole is divided, with a smaller radius. No mixture of the waves
    is slower than the `speed`.
    """
    signs = np.repeat([1, -1], len(waves) // 2)[:, None]
    pending = [(np.arange(len(roots)), WIDEST_SPLIT, len(roots) + 1)]
    while pending:
        candidates, radius, failed_size = pending.pop()
        candidates = candidates[abs(abs(roots[candidates]) - 1) < radius]
        for cluster in root_clusters(roots[candidates], radius):
            members = candidates[cluster]
            if len(members) < 2:
                continue
            currents = np.linalg.eigvalsh(dagger(waves[:, members]) @ (signs * waves[:, members]))
            if currents[0] > _FAST or currents[-1] < -_FAST:
                continue  # They all move one way, so any mixture will do.
            if speed * nearest_root(roots[members], roots[members]).min() > AMPLE * tolerance:
                continue  # So fast a band misses the energy clearly: there is a narrow gap.
            explanation = None
            if len(members) < failed_size:  # A cluster that has not shrunk would fail again.
                explanation = _explain(cells, metric, hopping, roots[members], tolerance)
            if explanation is not None:
                yield Degeneracy(members, *explanation)
            elif radius > UNRESOLVED:
                # Six such steps lead from the widest split down to rounding.
                pending.append((members, radius / 30, len(members)))


class BandEdge(NamedTuple):
    """The bands that turn round at one root z. Each has a column in `rest` and in `slope`.

    Write D(q) = H(z e^iq) - E = D + q D' + q^2 D'' / 2. A wave at rest has D w = 0, a unit norm and
    no velocity. Perturbation theory in q continues it along its band:

        psi(q) = w + q u,        D u = -D' w,
        E(q) - E = c q^2,        c = w^H (D'' w / 2 + D' u).

    So a distance d inside the band there are two waves with q = +-sqrt(d / |c|), and a distance d
    outside it there is one that decays, with q = i sqrt(d / |c|). They solve the lead's equation at
    E itself up to d, which may be far smaller than any step that a float could take from E.
    """

    root: complex
    rest: NDArray  # w
    slope: NDArray  # u
    curvature: NDArray  # c

    @classmethod
    def of(cls, cells: NDArray, metric: NDArray, found: Degeneracy) -> "BandEdge":
        """Expand the waves of a degeneracy that are at rest. Other bands may cross there."""
        z, kernel = found.root, found.psi
        rest = kernel[:, found.direction == 0]
        rest = rest / np.sqrt((rest.conj() * (bloch(metric, z) @ rest)).sum(axis=0).real)
        moving = kernel[:, found.direction != 0]
        first = velocity_operator(cells, z)  # D'
        second = -z * cells[2] - cells[0] / z  # D''

        # D is singular, and its border asks for the u that is orthogonal to the null space.
        border = kernel / np.linalg.norm(kernel, axis=0)
        size, count = border.shape
        matrix = np.block([[bloch(cells, z), border], [dagger(border), np.zeros((count, count))]])
        sources = np.vstack([-first @ rest, np.zeros((count, rest.shape[1]))])
        slope = np.linalg.solve(matrix, sources)[:size]

        # The terms of order q^2 have no part along a crossing band, which fixes its share in u.
        quadratic = second @ rest / 2 + first @ slope
        velocities = dagger(moving) @ first @ moving
        slope -= moving @ np.linalg.solve(velocities, dagger(moving) @ quadratic)

        curvature, bands = np.linalg.eigh(hermitian_part(dagger(rest) @ quadratic))
        return cls(z, rest @ bands, slope @ bands, curvature)

    @property
    def kinds(self) -> int:
        """The bits of `Modes.edges`."""
        return BOTTOM * bool((self.curvature > 0).any()) | TOP * bool((self.curvature < 0).any())

    def waves(self, marginal: Marginal) -> tuple[Waves, Waves]:
        """Return the retarded waves, and those that propagate, in either direction."""
        # Where bands both begin and end, the limit is taken from below. So only tops can be open.
        is_open = (self.curvature < 0) & (marginal.inside > 0)
        # Below the top of a band, the wave with a negative q moves outwards.
        momenta = np.where(
            is_open,
            -np.sqrt(marginal.inside / abs(self.curvature)),
            1j * np.sqrt(marginal.outside / abs(self.curvature)),
        )
        (opened,) = np.nonzero(is_open)
        retarded = self._at(np.arange(len(momenta)), momenta)
        moving = self._at(np.r_[opened, opened], np.r_[momenta[opened], -momenta[opened]])
        return retarded, moving

    def _at(self, bands: NDArray, momenta: NDArray) -> Waves:
        psi = self.rest[:, bands] + momenta * self.slope[:, bands]
        return Waves(self.root * np.exp(1j * momenta), psi)
