"""The waves at rest on a parabolic band edge, and how they begin to move or decay beside it.

Write D(q) = H(z e^iq) - E = D + q D' + q^2 D'' / 2 around the edge's root z. A wave at rest has
D w = 0, a unit norm and no velocity. Perturbation theory in q continues it along its band:

    psi(q) = w + q u,        D u = -D' w,
    E(q) - E = c q^2,        c = w^H (D'' w / 2 + D' u).

So a distance d inside the band there are two waves with q = +-sqrt(d / |c|), and a distance d
outside it there is one that decays, with q = i sqrt(d / |c|). They solve the lead's equation at E
itself up to d, which may be far smaller than any step that a float could take from E.
"""

from typing import NamedTuple

import numpy as np

from .._chain.blocks import bloch
from .._chain.modes import BOTTOM, TOP
from .._chain.retarded import Waves
from .._common.matrices import dagger, hermitian_part
from .._common.solution import Marginal
from .crossings import Degeneracy


class Edge(NamedTuple):
    """The bands that turn round at one root. Each has a column in `rest` and `slope`."""

    root: complex
    rest: np.ndarray  # w
    slope: np.ndarray  # u
    curvature: np.ndarray  # c

    @classmethod
    def of(cls, cells: np.ndarray, metric: np.ndarray, found: Degeneracy) -> "Edge":
        """Expand the waves of a degeneracy that are at rest. Other bands may cross there."""
        z, null_space = found.root, found.psi
        rest = null_space[:, found.direction == 0]
        rest = rest / np.sqrt((rest.conj() * (bloch(metric, z) @ rest)).sum(axis=0).real)
        moving = null_space[:, found.direction != 0]
        first = 1j * z * cells[2] - 1j / z * cells[0]  # D'
        second = -z * cells[2] - cells[0] / z  # D''

        # D is singular, and its border asks for the u that is orthogonal to the null space.
        border = null_space / np.linalg.norm(null_space, axis=0)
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

    def _at(self, bands: np.ndarray, momenta: np.ndarray) -> Waves:
        psi = self.rest[:, bands] + momenta * self.slope[:, bands]
        return Waves(self.root * np.exp(1j * momenta), psi)
