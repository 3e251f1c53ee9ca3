"""The eigenvalue problem of a region whose leads are gapped.

With the notation of `closure`, the levels are the energies at which the Hermitian matrix ::

    T(E) = [[H - E S + P B P^H,  -P source       ],
            [-source^H P^H,      source^H first  ]]

is singular; `P` places each lead's joint in the region. Up to a congruence `T` has no poles and
decreases with `E`. So its number of negative eigenvalues, its *inertia*, rises by one at each level
and changes nowhere else, and ``-dT/dE`` is the norm of a state over the region and the leads.

`T` is dense if it is small, and else sparse.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from .._common.caches import Memo
from .._common.matrices import Matrix, dagger, product
from .._common.tolerances import DEGENERATE, EPS, LARGE
from .closure import Closure, Frame
from .spectrum import eigenpairs_within, inertia, nearest_eigenpairs

#: Up to this size, dense matrices are quicker than sparse ones.
DENSE = 160
_PLAIN = 1500  # Up to this size, a region without leads is diagonalised in about a second.


class Joint(NamedTuple):
    """A gapped sector of a lead, and where it meets the region."""

    closure: Closure
    orbitals: NDArray  #: the region's orbitals that belong to the joint
    place: NDArray  #: the sector's basis on these orbitals


class Linearised(NamedTuple):
    """The levels near an energy, to first order in their distance from it."""

    energy: float
    steps: NDArray  #: the distances, in ascending order
    vectors: NDArray  #: as columns: the region's orbitals, then the coefficients of each joint
    errors: NDArray  #: how far errors in the matrix can move each level
    frames: list[Frame]


class _Interface:
    """The joints on the same orbitals, such as the many sectors of a wide lead, side by side."""

    def __init__(self, problem: "GappedProblem", numbers: list[int]) -> None:
        joints = [problem.joints[number] for number in numbers]
        self._numbers = numbers
        self._orbitals = joints[0].orbitals
        self._unknowns = np.r_[*(problem.slices[number] for number in numbers)]
        self._places = np.hstack([joint.place for joint in joints])
        # The joint of each of their orbitals, and of each of their unknowns.
        of_rows = np.arange(len(joints)).repeat([joint.place.shape[1] for joint in joints])
        of_columns = np.arange(len(joints)).repeat([joint.closure.size for joint in joints])
        pairs = (of_rows, of_rows), (of_rows, of_columns), (of_columns, of_columns)
        self._masks = [rows[:, None] == columns for rows, columns in pairs]

    def blocks(self, parts: list[tuple[NDArray, NDArray, NDArray]]) -> list[tuple[NDArray, ...]]:
        """The (rows, columns, values) that the joints' corners, borders and own blocks add."""
        corner, border, own = (np.zeros(mask.shape, complex) for mask in self._masks)
        for kind, (matrix, mask) in enumerate(zip((corner, border, own), self._masks, strict=True)):
            matrix[mask] = np.concatenate([parts[i][kind].ravel() for i in self._numbers])
        orbitals, unknowns, places = self._orbitals, self._unknowns, self._places
        border = product(places, border)
        return [
            (orbitals, orbitals, product(places, corner) @ dagger(places)),
            (orbitals, unknowns, border),
            (unknowns, orbitals, dagger(border)),
            (unknowns, unknowns, own),
        ]


class GappedProblem:
    """A sparse Hermitian region, maybe empty, with gapped leads. `scale` is an ordinary entry."""

    def __init__(
        self, hamiltonian: Matrix, overlap: Matrix, joints: list[Joint], scale: float
    ) -> None:
        self.joints, self.scale = joints, scale
        gaps = np.array([(-np.inf, np.inf), *(joint.closure.gap for joint in joints)])
        #: The edges of the gap that all the joints share.
        self.gap = float(gaps[:, 0].max()), float(gaps[:, 1].min())
        # The search counts where a failed run of Newton's method began, a few energies ago.
        self._recent = Memo(4)
        self._blurred: set[float] = set()  # The energies at which a shortcut left a count in doubt.
        self.inner = hamiltonian.shape[0]
        ends = np.cumsum([self.inner, *(joint.closure.size for joint in joints)])
        #: The unknowns of each joint.
        self.slices = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.size = int(ends[-1])
        self._hamiltonian, self._overlap = self._padded(hamiltonian), self._padded(overlap)
        by_place: dict[bytes, list[int]] = {}
        for number, joint in enumerate(joints):
            by_place.setdefault(joint.orbitals.tobytes(), []).append(number)
        self._interfaces = [_Interface(self, numbers) for numbers in by_place.values()]

    def count(self, energy: float) -> int | None:
        """Return the number of levels below `energy`, up to a constant; None if it is in doubt."""
        count = self._count(energy, self._frames(energy))
        # Beside a flat band a shortcut blurs the solutions, so ask the lead's solver instead.
        if count is None and any(joint.closure.decay.has_shortcut for joint in self.joints):
            self._blurred.add(energy)
            return self._count(energy, self._frames(energy))
        return count

    def _count(self, energy: float, frames: list[Frame] | None) -> int | None:
        """The inertia of T, given each lead's solutions."""
        if frames is None:
            return None
        matrix = self._matrix(energy, frames)
        return inertia(matrix, self._noise(frames), max(self.scale, abs(energy)))

    def linearise(
        self, energy: float, count: int, earlier: Linearised | None = None
    ) -> Linearised | None:
        """Return Newton's steps from `energy` to about `count` levels near it; None on failure.

        A state that hardly reaches the leads is the same at any energy. So if it is among the
        `earlier` vectors, a large problem is spared its factorisation.
        """
        frames = self._frames(energy)
        if frames is None:
            return None
        matrix = self._matrix(energy, frames)
        scale = max(self.scale, abs(energy))
        try:
            metric, known = self._metric(frames), None
            if earlier is not None and self.size > DENSE:
                known = eigenpairs_within(matrix, metric, earlier.vectors, scale)
            steps, vectors = known or nearest_eigenpairs(matrix, metric, count, scale)
        except (np.linalg.LinAlgError, RuntimeError):  # Rounding has made a slow solution grow.
            return None
        sizes = np.abs(vectors)
        rounding = EPS * (sizes * (abs(matrix) @ sizes)).sum(axis=0)
        errors = rounding + self._noise(frames) @ sizes**2
        return Linearised(energy, steps, vectors, errors, frames)

    def undamped(
        self, energy: float, frames: list[Frame], vectors: NDArray, exits: Matrix
    ) -> NDArray:
        """The states near some null `vectors` of T that stay sharp if the `exits` X absorb.

        A state with X psi = 0 is a null vector of T - i X^H X too, and any other level moves off
        the real axis. So one step of inverse iteration rids it of its neighbours.
        """
        scale, metric = max(self.scale, abs(energy)), sp.csc_array(self._metric(frames))
        damping = self.scale * exits.conj().T @ exits + EPS * scale * metric
        matrix = sp.csc_matrix(sp.csc_array(self._matrix(energy, frames)) - 1j * damping)
        waves = DEGENERATE * scale * splu(matrix).solve(metric @ vectors.astype(complex))
        # Those that have grown are nearer to the energy than DEGENERATE.
        norms, mixing = np.linalg.eigh(dagger(waves) @ (metric @ waves))
        return waves @ mixing[:, norms > 1] / np.sqrt(norms[norms > 1])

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

    def _frames(self, energy: float) -> list[Frame] | None:
        """Return each lead's solutions, or None if the solver cannot tell which of them decay."""
        quickly = energy not in self._blurred
        frames = (joint.closure.frame(energy, quickly) for joint in self.joints)
        try:
            return self._recent(quickly, energy, lambda: list(frames))
        except ValueError:
            return None

    def _matrix(self, energy: float, frames: list[Frame]) -> Matrix:
        """T(E)."""
        parts = [(frame.mirror, -frame.source, frame.form) for frame in frames]
        return self._bordered(self._hamiltonian - energy * self._overlap, parts)

    def _metric(self, frames: list[Frame]) -> Matrix:
        """The norm of a state over the region and the leads, which on null vectors of T is -dT/dE.

        Each joint's `share` of the overlap moves from the region's block to the lead's.
        """
        parts = [(-x.share, np.zeros_like(x.first), x.tail) for x in frames]
        return self._bordered(self._overlap, parts)

    def _noise(self, frames: list[Frame]) -> NDArray:
        """The uncertainty of each row of T. Only the leads' rows have one beyond rounding."""
        noise = np.zeros(self.size)
        for unknowns, frame in zip(self.slices, frames, strict=True):
            noise[unknowns] = frame.noise
        return noise

    def _padded(self, matrix: Matrix) -> Matrix:
        """A matrix on the region, with zeros for the leads' unknowns."""
        if self.size <= DENSE:
            padded = np.zeros((self.size, self.size), complex)
            padded[: self.inner, : self.inner] = matrix.toarray() if self.inner else 0
            return padded
        entries = sp.coo_array(matrix)
        values = _real_if_possible(entries.data)
        return sp.csc_array((values, (entries.row, entries.col)), (self.size, self.size))

    def _bordered(self, base: Matrix, parts: list[tuple[NDArray, NDArray, NDArray]]) -> Matrix:
        """Add each joint's corner, border and own block to `base`."""
        if not self.inner and len(parts) == 1 and self.size <= DENSE:
            return parts[0][2]
        return _add_blocks(base, [x for each in self._interfaces for x in each.blocks(parts)])


def _real_if_possible(values: NDArray) -> NDArray:
    return values if values.imag.any() else values.real.astype(float)


def _add_blocks(base: Matrix, blocks: list[tuple[NDArray, ...]]) -> Matrix:
    """Return a dense or sparse matrix plus dense blocks, given as (rows, columns, values)."""
    if not blocks:
        return base
    rows = np.concatenate([np.repeat(i, len(j)) for i, j, _ in blocks])
    columns = np.concatenate([np.tile(j, len(i)) for i, j, _ in blocks])
    values = np.concatenate([block.ravel() for _, _, block in blocks])
    if sp.issparse(base):
        used = values != 0
        entries = _real_if_possible(values[used]), (rows[used], columns[used])
        return base + sp.csc_array(entries, base.shape)
    total = base.copy()
    np.add.at(total, (rows, columns), values)
    return total
