"""Two triangular forms of one cell's pencil, from which any choice of the roots can be read."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.linalg

from .._chain.cell import Hopping, waves_from
from .._chain.retarded import complement
from .._chain.scattering import Scatterer
from .._common.matrices import dagger
from .._common.tolerances import EPS
from . import lapack
from .cayley import Cayley, complex_schur


class Form(Protocol):
    """The roots, and their solutions as columns (alpha, beta)."""

    roots: np.ndarray
    moduli: np.ndarray  # Infinite, and not NaN, for an infinite root.

    def waves(self, indices: np.ndarray) -> np.ndarray:
        """The eigenvectors of some roots, in ascending order, with unit norm."""

    def span(self, chosen: np.ndarray) -> np.ndarray:
        """An orthonormal basis for the roots in a mask. This ends the form's use."""


class QZForm:
    """Backward stable for any pencil, even beside a flat band."""

    def __init__(self, s: np.ndarray, t: np.ndarray, right: np.ndarray) -> None:
        self._parts = s, t, right
        self.roots, self.moduli = s.diagonal() / t.diagonal(), abs(s.diagonal()) / abs(t.diagonal())

    @classmethod
    def of(cls, cell: Scatterer) -> QZForm:
        s, t, _, right = scipy.linalg.qz(*cell.pencil(), output="complex", check_finite=False)
        return cls(s, t, right)

    @classmethod
    def of_real(cls, onsite: np.ndarray, hopping: Hopping) -> QZForm:
        """The same in real arithmetic, from the equations for (a, b) that are free of psi."""
        size, rank = hopping.v_left.shape
        rows = complement(np.vstack([onsite, hopping.v_right, hopping.w_right])).T
        inner, for_a, for_b = np.split(rows, [size, size + rank], axis=1)
        p, q = (
            np.hstack([inner @ hopping.v_left, -for_b]),
            np.hstack([for_a, -inner @ hopping.w_left]),
        )
        s, t, right = (x.astype(complex) for x in lapack.real_qz(p, q))
        for i in np.flatnonzero(s.diagonal(-1)):  # Each conjugate pair of roots is a 2 x 2 block.
            pair = np.s_[i : i + 2]
            *_, left, turn, _, _ = scipy.linalg.lapack.zgges(
                lambda *_: None, s[pair, pair], t[pair, pair]
            )
            for part in (s, t, right):
                part[:, pair] = part[:, pair] @ turn
            s[pair], t[pair] = dagger(left) @ s[pair], dagger(left) @ t[pair]
            s[i + 1, i] = t[i + 1, i] = 0
        return cls(s, t, waves_from(right) * 0.5**0.5)

    def waves(self, indices: np.ndarray) -> np.ndarray:
        s, t, right = self._parts
        vectors = np.zeros((len(s), len(indices)), complex)
        for column, i in enumerate(indices):
            shifted = t[i, i] * s[: i + 1, : i + 1] - s[i, i] * t[: i + 1, : i + 1]
            pivots, least = shifted.diagonal(), EPS * max(abs(s[i, i]), EPS) * abs(t[i, i])
            np.fill_diagonal(shifted, np.where(abs(pivots) < least, least, pivots))
            vectors[i, column] = least
            vectors[: i + 1, column] = scipy.linalg.solve_triangular(
                shifted, vectors[: i + 1, column], check_finite=False
            )
        return right @ (vectors / np.linalg.norm(vectors, axis=0))

    def span(self, chosen: np.ndarray) -> np.ndarray:
        s, t, right = self._parts
        *_, right, count, _, _, _, failed = scipy.linalg.lapack.ztgsen(
            chosen, s, t, right, right, ijob=0, wantq=0
        )
        if failed:
            raise np.linalg.LinAlgError("The roots cannot be reordered.")
        return right[:, :count]


class SchurForm:
    """Three to ten times as fast on a wide lead, and as good unless the Cayley matrix is large."""

    def __init__(self, cayley: Cayley) -> None:
        self._t, self._q, values = complex_schur(cayley.matrix)
        self._to_waves, self.roots = cayley.to_waves, cayley.roots(values)[0]
        self.moduli = abs(self.roots)

    def waves(self, indices: np.ndarray) -> np.ndarray:
        mask = np.zeros((1, len(self.roots)), bool)
        mask[0, indices] = True
        waves = self._to_waves(self._q @ lapack.eigenvectors(self._t, mask))[0]
        return waves / np.linalg.norm(waves, axis=0)

    def span(self, chosen: np.ndarray) -> np.ndarray:
        lapack.reorder(self._t, self._q, chosen[None])
        return self._to_waves(self._q[0, :, : np.count_nonzero(chosen)]) * 0.5**0.5
