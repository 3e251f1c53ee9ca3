"""The retarded solutions at one energy, and the quantities that follow from them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._common.matrices import dagger, times
from .blocks import bloch
from .cell import Hopping, bordered, waves_from


class Waves(NamedTuple):
    """Propagating Bloch waves: their roots z, and psi[-1] in the columns of `psi`."""

    roots: np.ndarray
    psi: np.ndarray


class Retarded(NamedTuple):
    """A basis of the retarded solutions, by their ``a = v_right psi[-1]`` and their psi[0]."""

    onsite: np.ndarray
    hopping: Hopping
    a: np.ndarray
    psi: np.ndarray
    waves: Waves

    @property
    def b(self) -> np.ndarray:
        return times(self.hopping.w_right, self.psi)

    def selfenergy(self, scale: np.ndarray) -> np.ndarray:
        """Sigma psi[-1] = W psi[0], for a true psi that is `scale` times this one."""
        left, right = self.hopping.w_left / scale[:, None], self.hopping.v_right / scale
        return left @ np.linalg.solve(self.a.T, self.b.T).T @ right

    def green(self) -> np.ndarray:
        """g = -(A + Sigma)^-1."""
        size = len(self.onsite)
        return -np.linalg.inv(bordered(self.onsite, self.hopping, self.a, self.b))[:size, :size]

    def pairs(self) -> np.ndarray:
        """A basis of the (psi[-1], psi[0]) of the solutions, of shape (2n, n)."""
        size = len(self.onsite)
        kernel = complement(dagger(np.hstack([self.hopping.v_right, -self.a])))
        return np.vstack([kernel[:size], self.psi @ kernel[size:]])


def complement(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what is orthogonal to these independent columns."""
    if not columns.size:
        return np.eye(len(columns), dtype=complex)
    return scipy.linalg.qr(columns, check_finite=False)[0][:, columns.shape[1] :]


def flow(hopping: Hopping, roots: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """The current of each Bloch wave, relative to the most that it could carry: -1 ... 1."""
    a, b = times(hopping.v_right, psi), times(hopping.w_right, psi)
    current = -2 * (roots * (psi.conj() * times(hopping.w_left, b)).sum(axis=0)).imag
    return current / ((abs(a) ** 2 + abs(b) ** 2).sum(axis=0) + 1e-300)


def as_waves(hopping: Hopping, roots: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """The (alpha, beta) of Bloch waves with these roots and psi[-1]."""
    a, b = times(hopping.v_right, psi), times(hopping.w_right, psi) * roots
    return waves_from(np.vstack([a, b]))


def velocity_basis(
    cells: np.ndarray, metric: np.ndarray, z: complex, psi: np.ndarray
) -> np.ndarray:
    """Recombine Bloch waves of one root so that they diagonalise the velocity dH/dk."""
    slope = dagger(psi) @ (1j * z * cells[2] - 1j / z * cells[0]) @ psi
    norm = dagger(psi) @ bloch(metric, z) @ psi
    return psi @ scipy.linalg.eigh(slope + dagger(slope), norm + dagger(norm))[1]


class Subspace(NamedTuple):
    """The orthonormal columns of [first; second] span (psi[0], psi[1]) of the retarded solutions.

    This stays finite where Sigma = W second first^-1 has a pole.
    """

    first: np.ndarray
    second: np.ndarray
    error: float
