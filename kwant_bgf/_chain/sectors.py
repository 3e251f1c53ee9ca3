"""Split a chain into sectors: parts that do not couple to each other, such as a strip's subbands.

This carries FLA to wide leads, since it then sees many small cells. It also removes double roots.

A subspace that all the blocks leave invariant is spanned by eigenvectors of any polynomial in them.
So `split_sectors` goes as follows.

1. Diagonalise a random Hermitian polynomial of the blocks.
2. See which of its eigenvectors the blocks connect. Each connected group spans a sector.
3. Polish the eigenvectors, since close eigenvalues mix them by much more than rounding.
4. Keep the split only where all that it leaves out is rounding error.
"""

from __future__ import annotations

import copy
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_matrix

from .._common.caches import once
from .._common.matrices import dagger, generic, rough_norms
from .._common.tolerances import EPS, HARD_WALL
from .blocks import hermitian_blocks, passive_sides, wall_height

#: What a split may leave out, relative to the blocks: the rounding of its two rotations.
_LEFT_OUT = 12 * EPS
#: The error that `eigh` may leave. A weaker coupling or splitting may be none: step 4 will tell.
_CONNECTED = 1e-10
#: `_align_copies` does not align two eigenspaces by a squared coupling that is below this.
_COUPLED = 1e-12


class Sectors:
    """B sectors of b orbitals each, for each of K sets of blocks, as one flat stack.

    Sectors of one size are stacked so that one call of a solver serves them all. `basis` has the
    shape (B, N, b). `blocks` and `overlap` come as (K, B, 2m + 1, b, b), and are kept as (K B,
    ...). The blocks are those of ``H - shift * S``. If they were rotated, they carry the rounding
    of matrices of the size `floor`. `whole` says that the chain did not split.
    """

    def __init__(
        self,
        basis: NDArray,
        blocks: NDArray,
        overlap: NDArray | None,
        hermitian: bool,
        shift: float = 0.0,
        floor: float = 0.0,
    ) -> None:
        self.basis = basis
        self.hermitian = hermitian
        self.shift = shift
        self.floor = floor
        self.sets, self.copies, count, self.orbitals, _ = blocks.shape
        self.reach = count // 2
        self.size = count // 2 * self.orbitals
        self.whole = basis.shape[1] == self.orbitals
        blocks = blocks.reshape(-1, *blocks.shape[2:])
        self.blocks = hermitian_blocks(blocks) if hermitian else blocks
        self.overlap = None if overlap is None else hermitian_blocks(overlap).reshape(blocks.shape)
        self.passive = np.ones((len(blocks), 2), bool) if hermitian else passive_sides(blocks)

    @classmethod
    def unsplit(
        cls, blocks: NDArray, overlap: NDArray | None, hermitian: bool, floor: float = 0.0
    ) -> Sectors:
        """Each set of a stack (K, 2m + 1, N, N) as a single sector."""
        overlap = None if overlap is None else overlap[:, None]
        return cls(np.eye(blocks.shape[-1])[None], blocks[:, None], overlap, hermitian, 0.0, floor)

    def mirrored(self) -> Sectors:
        """The same sectors of the reversed chain."""
        other = copy.copy(self)
        other.blocks = self.blocks[:, ::-1].copy()
        other.overlap = None if self.overlap is None else self.overlap[:, ::-1].copy()
        return other

    @once
    def bases(self) -> NDArray:
        """Each sector's basis on the enlarged cell."""
        return np.kron(np.eye(self.reach), self.basis) if self.reach > 1 else self.basis

    def embed(self, values: NDArray, among: NDArray | None) -> NDArray:
        """Sum U x U^H over the sectors, with U the rows `among` of each one's basis.

        `values` holds the flattened x, with the shape (K, B, energies, entries). The result has the
        shape (K, energies, n, n). Both are on the enlarged cell, or both on the small one.
        """
        sets, copies, count, entries = values.shape
        size = math.isqrt(entries)
        bases = self.bases if size == self.size else self.basis
        bases = bases if among is None else bases[:, among]
        n = bases.shape[1]
        blocks = values.swapaxes(1, 2).reshape(sets * count, copies, size, size)
        if copies * entries * n**2 <= 1 << 13:  # One product serves all the points of a small lead.
            table = np.einsum("bik,bjl->bklij", bases, bases.conj()).reshape(
                copies * entries, n * n
            )
            return (blocks.reshape(sets * count, -1) @ table).reshape(sets, count, n, n)

        # First x U^H for each sector, and then one product with all the U side by side. If they
        # are real, it is a real product on the real and imaginary parts.
        left = bases.swapaxes(0, 1).reshape(n, -1)
        right = dagger(bases).astype(complex, order="C")
        result = np.empty((sets * count, n, n), complex)
        out = result if np.iscomplexobj(left) else result.view(float)
        batch = max(1, (1 << 14) // n**2)  # What stays in the cache.
        for start in range(0, sets * count, batch):
            part = blocks[start : start + batch]
            halves = np.multiply(part, right, order="C") if size == 1 else part @ right
            halves = np.ascontiguousarray(halves).reshape(len(part), -1, n).view(out.dtype)
            np.matmul(left, halves, out=out[start : start + batch])
        return result.reshape(sets, count, n, n)


def _labels(linked: Any) -> NDArray:
    """Number the connected components of a graph."""
    linked = linked | linked.T
    # Two common cases need no search: node 0 is linked to all others, or each node to the next.
    if linked[0, 1:].all() or linked.diagonal(1).all():
        return np.zeros(len(linked), int)
    if len(linked) <= 24:  # Squaring the matrix of paths is then quicker than SciPy's overhead.
        np.fill_diagonal(linked, True)
        for _ in range((len(linked) - 2).bit_length()):
            linked = linked @ linked
        firsts = linked.argmax(axis=1)
        return (firsts == np.arange(len(firsts))).cumsum()[firsts] - 1
    columns = np.nonzero(linked)[1]
    starts = np.cumsum([0, *linked.sum(axis=1)])
    graph = csr_matrix((np.ones(len(columns)), columns, starts), shape=linked.shape)
    return csgraph.connected_components(graph, connection="strong")[1]


def _members(labels: NDArray) -> list[NDArray]:
    """The indices that have each label, label by label."""
    order = np.argsort(labels, kind="stable")
    bounds = [0, *(np.flatnonzero(np.diff(labels[order])) + 1).tolist(), len(labels)]
    return [order[start:end] for start, end in itertools.pairwise(bounds)]


def _align_copies(values: NDArray, basis: NDArray, coupling: NDArray) -> bool:
    """Within degenerate eigenvalues, give each copy of a repeated block its own eigenvectors.

    Identical sectors, such as two spins, have equal eigenvalues, and `eigh` mixes them at will.
    Between two eigenspaces of the copies any coupling is a multiple of a unitary matrix. Making it
    a multiple of the identity along a spanning tree makes it so everywhere.

    `basis` is changed in place. Return whether there was any degeneracy.
    """
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _CONNECTED * abs(values).max())
    if len(starts) == len(values):
        return False
    sizes = np.diff(starts, append=len(values))
    weights = abs(dagger(basis) @ coupling @ basis) ** 2
    weights = np.add.reduceat(np.add.reduceat(weights, starts, axis=0), starts, axis=1)
    alike = (sizes == sizes[:, None]) & (sizes > 1) & (weights > _COUPLED)
    # The lengths are the inverse weights, so the tree follows the strongest couplings.
    tree = csgraph.minimum_spanning_tree(csr_matrix(np.triu(alike, 1) / (weights + _COUPLED)))
    labels = csgraph.connected_components(tree, directed=False)[1]
    for members in (members for members in _members(labels) if len(members) > 1):
        order, parents = csgraph.breadth_first_order(tree, members[0], directed=False)
        for node in order[1:]:
            child, parent = (slice(starts[i], starts[i] + sizes[i]) for i in (node, parents[node]))
            u, _, vh = np.linalg.svd(dagger(basis[:, child]) @ coupling @ basis[:, parent])
            basis[:, child] = basis[:, child] @ u @ vh
    return True


def _polish(rotated: NDArray, outside: NDArray, gaps: NDArray) -> NDArray:
    """Return the small anti-Hermitian X for which the rotation 1 + X best decouples the sectors.

    `rotated` holds the generators in the eigenvectors' basis. The mask `outside` marks their
    entries between different sectors, and ``inside`` is the rest of them.

    To first order [inside, X] = -outside for each generator, which is solved by least squares.
    Two eigenvectors are mixed by EPS over their eigenvalues' distance in `gaps`.
    The closest pairs are few and all but independent.
    So preconditioned conjugate gradients, on ever more pairs, need few steps.
    They count in units of EPS, and need only single precision.
    """
    single = np.float32 if np.isrealobj(rotated) else np.complex64
    inside = (rotated * ~outside).astype(single)
    # Single precision cannot see them, and their products could underflow.
    inside[abs(inside) < 1e-7] = 0
    adjoint = np.ascontiguousarray(dagger(inside))
    residual = (rotated * outside / -EPS).astype(single)

    # The preconditioner: the diagonal of the normal equations, for each pair of eigenvectors.
    levels = inside.diagonal(axis1=1, axis2=2)
    squares = (abs(inside) ** 2).sum(axis=0)
    np.fill_diagonal(squares, 0)
    links = squares.sum(axis=0) + squares.sum(axis=1)
    stiffness = 2 * (abs(levels[:, :, None] - levels[:, None]) ** 2).sum(axis=0)
    stiffness += links + links[:, None] + 1e-10  # It is divided by.

    rotation = np.zeros_like(inside[0])
    # Each stage takes in pairs that are ten times further apart, and so needs more steps.
    # The last has them all, since the gaps are relative to the largest eigenvalue.
    for widest_gap, steps in ((3e-4, 2), (3e-3, 3), (3e-2, 4), (0.3, 6), (3.0, 12)):
        weights = (outside & (gaps < widest_gap)) / stiffness
        direction, previous = rotation, np.inf
        for _ in range(steps):
            # The rotation itself will round, so stop somewhat below what a split may leave out.
            if abs(residual).max() < 0.7 * _LEFT_OUT / EPS:
                return EPS * rotation.astype(rotated.dtype)
            gradient = (adjoint @ residual - residual @ adjoint).sum(axis=0)
            gradient = gradient - dagger(gradient)
            steepness = float(np.vdot(gradient, weights * gradient).real)
            if steepness < 10:  # These pairs can gain only a few EPS more.
                break
            direction = weights * gradient + steepness / previous * direction
            change = inside @ direction - direction @ inside
            step = steepness / float(np.vdot(change, change).real) / 2
            rotation = rotation + step * direction
            residual = residual - step * change
            previous = steepness
    return EPS * rotation.astype(rotated.dtype)


def _invariant_bases(generators: NDArray) -> list[NDArray]:
    """Bases of subspaces that the generators seem to leave invariant: the module's steps 1 to 3.

    The generators are the blocks, scaled to a norm of about one, with the shape (count, N, N).
    """
    real = np.isrealobj(generators)
    size = generators.shape[-1]
    # Four generic mixtures: three for the polynomial, whose product term tells apart sectors that
    # no sum of the blocks would, and one more for the coupling. The factors are arbitrary.
    weights = generic(4, len(generators))
    mixtures = np.tensordot(weights.real if real else weights, generators, 1)
    polynomial = mixtures[0] + mixtures[1] @ dagger(mixtures[2]) / 4
    values, basis = np.linalg.eigh(polynomial + dagger(polynomial))
    coupling = mixtures[3] + 0.7 * dagger(mixtures[2])
    degenerate = _align_copies(values, basis, coupling)
    if len(generators) % 2 and np.array_equal(generators, dagger(generators[::-1])):
        generators = generators[: len(generators) // 2 + 1]  # The rest are their adjoints.
    if not degenerate and (abs(basis[:, 0].conj() @ generators @ basis) > _CONNECTED).any(0).all():
        return [np.eye(size)]  # One eigenvector couples to all the others.
    rotated = dagger(basis) @ generators @ basis
    labels = _labels(abs(rotated).max(axis=0) > _CONNECTED)
    outside = labels != labels[:, None]
    bases = [np.eye(size)]
    if outside.any():
        # One Newton-Schulz step, which makes the eigenvectors orthonormal to the last digit.
        basis = basis @ (1.5 * np.eye(size) - 0.5 * dagger(basis) @ basis)
        rotated = dagger(basis) @ generators @ basis
        rotation = _polish(rotated, outside, abs(values - values[:, None]) / abs(values).max())
        # 1 + X is unitary only up to X^2, which must be below rounding.
        if abs(rotation).max() < EPS**0.5:
            basis = basis + basis @ rotation
        bases = [basis[:, members] for members in _members(labels)]
    if not (real and degenerate):
        return bases
    # A real block can hold two complex ones, such as the momenta k and -k around a cylinder.
    result = []
    for basis in bases:
        parts = []
        if basis.shape[1] > 1:
            parts = _invariant_bases((basis.T @ generators @ basis).astype(complex))
        result += [basis @ part for part in parts] if len(parts) > 1 else [basis]
    return result


def _rotate(matrices: NDArray) -> tuple[NDArray, NDArray, NDArray] | None:
    """Return (basis, rotated matrices, each column's sector), or None if nothing splits off.

    `matrices` has the shape (K, kinds, N, N). The kinds are the blocks of H, and then any of S.
    """
    norms = rough_norms(matrices)
    sample = matrices
    if len(matrices) > 1:  # What splits two generic mixtures of the sets splits them all.
        sample = np.tensordot(generic(2, len(matrices)).real, matrices, 1)
        sample /= np.sqrt(len(matrices))
    used = norms > 0
    generators = sample[:, used] / norms[used, None, None]
    if not generators.size:
        return None
    bases = _invariant_bases(generators.reshape(-1, *matrices.shape[-2:]))
    if len(bases) == 1:
        return None
    basis = np.hstack(bases)
    rotated = dagger(basis) @ matrices @ basis
    # Sectors that more than rounding still couples, in any set, are merged again.
    significant = abs(rotated) > _LEFT_OUT * norms[:, None, None]
    labels = np.repeat(np.arange(len(bases)), [part.shape[1] for part in bases])
    labels = _labels(significant.any(axis=(0, 1)) | (labels == labels[:, None]))
    if not labels.any():
        return None
    # What is left of a zero, such as the hopping of a flat band, must be zero again.
    return basis, rotated * significant, labels


def _by_size(
    basis: NDArray,
    matrices: NDArray,
    labels: NDArray,
    count: int,
    shift: float,
    floor: float,
    hermitian: bool,
) -> list[Sectors]:
    """Collect the sectors of equal size. The first `count` matrices are H, and any others S."""
    sectors, members = [], _members(labels)
    for size in sorted(set(map(len, members))):
        index = np.array([indices for indices in members if len(indices) == size])
        parts = matrices[:, :, index[:, :, None], index[:, None, :]].swapaxes(1, 2).astype(complex)
        overlap = parts[:, :, count:] if matrices.shape[1] > count else None
        vectors = np.ascontiguousarray(basis[:, index].swapaxes(0, 1))
        sectors.append(Sectors(vectors, parts[:, :, :count], overlap, hermitian, shift, floor))
    return sectors


def split_sectors(blocks: NDArray, overlap: NDArray | None, hermitian: bool) -> list[Sectors]:
    """Split a stack of shape (K, 2m + 1, N, N) in a way that holds for all of its sets."""
    count, size = blocks.shape[1:3]
    m, identity = count // 2, np.eye(size)
    matrices = blocks if overlap is None else np.concatenate([blocks, overlap], axis=1)
    matrices = matrices if matrices.imag.any() else np.ascontiguousarray(matrices.real)
    # Orbitals that no entry connects need no rotation, and so suffer no rounding.
    labels = _labels(matrices.any(axis=(0, 1)))
    sectors, unrotated = [], np.ones(size, bool)
    for members in _members(labels):
        if len(members) == 1:
            continue
        part = matrices.take(members, axis=2).take(members, axis=3)
        # A constant offset would add its rounding to the rotated blocks, so take it out.
        levels = part[:, m].diagonal(axis1=1, axis2=2).real
        if overlap is None:
            shift = float(levels.mean())
            part[:, m] -= shift * np.eye(len(members))
        else:
            shift = float((levels / part[:, count + m].diagonal(axis1=1, axis2=2).real).mean())
            part[:, :count] -= shift * part[:, count:]
        # A rotation would spread the rounding of a hard wall over the other orbitals.
        found = None if wall_height(part[:, :count]).max() > HARD_WALL else _rotate(part)
        if found is not None:
            floor = rough_norms(part[:, :count]).max()
            basis = np.zeros((size, len(members)), found[0].dtype)
            basis[members] = found[0]
            sectors += _by_size(basis, *found[1:], count, shift, floor, hermitian)
            unrotated[members] = False
    if unrotated.all() and not labels.any():
        return [Sectors.unsplit(blocks, overlap, hermitian)]
    if unrotated.any():
        rest = np.flatnonzero(unrotated)
        part = matrices[:, :, rest[:, None], rest]
        sectors += _by_size(identity[:, rest], part, labels[rest], count, 0.0, 0.0, hermitian)
    return sectors
