"""The eigenvalue problem of a region whose leads are gapped.

With the notation of `closure`, the levels are the energies at which the Hermitian matrix ::

    T(E) = [[H - E S + P B P^H,  -P source       ],
            [-source^H P^H,      source^H first  ]]

is singular; `P` places each lead's joint in the region. Up to a congruence `T` has no poles and
decreases with `E`. So its number of negative eigenvalues rises by one at each level and changes
nowhere else, and ``-dT/dE`` is the norm of a state over the region and the leads.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.sparse import Matrix, add_blocks
from .._common.tolerances import EPS, LARGE
from .closure import Closure, Frame
from .inertia import inertia, nearest

#: Problems up to this size are held as dense matrices.
DENSE = 160
_PLAIN = 1500


class Joint(NamedTuple):
    """A gapped sector of a lead, and where it meets the region."""

    closure: Closure
    orbitals: NDArray  #: the region's orbitals that belong to the lead's cell 0
    place: NDArray  #: the sector's basis on these orbitals


class Linearised(NamedTuple):
    """The levels near an energy, to first order in their distance from it."""

    energy: float
    steps: NDArray  #: the distances, in ascending order
    vectors: NDArray  #: as columns: the region's orbitals, then the coefficients of each joint
    errors: NDArray  #: how far errors in the matrix can move each level
    frames: list[Frame]


class Problem:
    """A sparse Hermitian region, maybe empty, with gapped leads. `scale` is an ordinary entry."""

    def __init__(
        self, hamiltonian: Matrix, overlap: Matrix, joints: list[Joint], scale: float
    ) -> None:
        self.joints, self.scale = joints, scale
        gaps = np.array([(-np.inf, np.inf), *(joint.closure.gap for joint in joints)])
        #: The edges of the gap that all the joints share.
        self.gap = float(gaps[:, 0].max()), float(gaps[:, 1].min())
        self._recent: dict[float, list[Frame]] = {}
        self.inner = hamiltonian.shape[0]
        ends = np.cumsum([self.inner, *(joint.place.shape[1] for joint in joints)])
        #: The unknowns of each joint.
        self.slices = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.size = int(ends[-1])
        self._hamiltonian, self._overlap = self._padded(hamiltonian), self._padded(overlap)

    def count(self, energy: float) -> int | None:
        """Return the number of levels below `energy`, up to a constant; None if it is in doubt."""
        count = self._count(energy, self._frames(energy))
        if count is None and any(joint.closure.decay.doubles for joint in self.joints):
            return self._count(energy, self._frames(energy, doubling=False))
        return count

    def _count(self, energy: float, frames: list[Frame] | None) -> int | None:
        if frames is None:
            return None
        matrix = self._matrix(energy, frames)
        return inertia(matrix, self._noise(frames), max(self.scale, abs(energy)))

    def linearise(self, energy: float, count: int) -> Linearised | None:
        """Return Newton's steps from `energy` to about `count` levels near it; None on failure."""
        frames = self._frames(energy)
        if frames is None:
            return None
        matrix, scale = self._matrix(energy, frames), max(self.scale, abs(energy))
        try:
            steps, vectors = nearest(matrix, self._metric(frames), count, scale)
        except np.linalg.LinAlgError:  # Rounding has made a slowly decaying solution grow.
            return None
        sizes = np.abs(vectors)
        rounding = EPS * (sizes * (abs(matrix) @ sizes)).sum(axis=0)
        errors = rounding + self._noise(frames) @ sizes**2
        return Linearised(energy, steps, vectors, errors, frames)

    def is_plain(self) -> bool:
        """Tell whether this is a linear problem that `diagonalise` solves quickly and well."""
        if self.joints or self.size > _PLAIN:
            return False
        return bool(abs(self._hamiltonian).max() <= LARGE * self.scale)

    def diagonalise(self, start: int, stop: int) -> tuple[NDArray, NDArray]:
        """Return the levels ``start ... stop - 1`` and their vectors, if `is_plain`."""
        pair = self._hamiltonian, self._overlap
        dense = (matrix.toarray() if sp.issparse(matrix) else matrix for matrix in pair)
        return la.eigh(*dense, subset_by_index=(start, stop - 1))

    def _frames(self, energy: float, doubling: bool = True) -> list[Frame] | None:
        """Return each lead's solutions, or None if the solver cannot tell which of them decay."""
        if energy not in self._recent or not doubling:
            try:
                self._recent[energy] = [x.closure.frame(energy, doubling) for x in self.joints]
            except ValueError:
                return None
            # Where Newton's method fails, the search counts at the energy that it started from.
            if len(self._recent) > 4:
                del self._recent[next(iter(self._recent))]
        return self._recent[energy]

    def _matrix(self, energy: float, frames: list[Frame]) -> Matrix:
        parts = [(frame.mirror, -frame.source, frame.form) for frame in frames]
        return self._bordered(self._hamiltonian - energy * self._overlap, parts)

    def _metric(self, frames: list[Frame]) -> Matrix:
        parts = []
        for (closure, _, _), frame in zip(self.joints, frames, strict=True):
            tail = closure.norm(frame) + dagger(frame.first) @ closure.share @ frame.first
            parts.append((-closure.share, np.zeros_like(tail), tail))
        return self._bordered(self._overlap, parts)

    def _noise(self, frames: list[Frame]) -> NDArray:
        noise = np.zeros(self.size)
        for own, frame in zip(self.slices, frames, strict=True):
            noise[own] = frame.noise
        return noise

    def _padded(self, matrix: Matrix) -> Matrix:
        entries = sp.coo_array(matrix)
        padded = sp.csc_array(
            (entries.data, (entries.row, entries.col)), (self.size, self.size), complex
        )
        return padded.toarray() if self.size <= DENSE else padded

    def _bordered(self, base: Matrix, parts: list[tuple[NDArray, NDArray, NDArray]]) -> Matrix:
        """Add each joint's corner, border and own block to `base`."""
        if not self.inner and len(parts) == 1 and self.size <= DENSE:
            return parts[0][2]
        blocks = []
        corners: dict[bytes, tuple[NDArray, NDArray]] = {}
        for (_, orbitals, place), own, (corner, border, block) in zip(
            self.joints, self.slices, parts, strict=True
        ):
            extra = np.arange(own.start, own.stop)
            border = place @ border
            blocks += [(orbitals, extra, border), (extra, orbitals, dagger(border))]
            blocks.append((extra, extra, block))
            # The many sectors of a wide lead share one dense corner.
            earlier = corners.get(orbitals.tobytes(), (orbitals, 0))[1]
            corners[orbitals.tobytes()] = orbitals, earlier + place @ corner @ dagger(place)
        blocks += [(orbitals, orbitals, corner) for orbitals, corner in corners.values()]
        return add_blocks(base, blocks)
