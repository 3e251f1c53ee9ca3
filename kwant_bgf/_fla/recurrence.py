"""The Faddeev-LeVerrier algorithm, and all else that the kernel needs before it sees an energy.

The determinant and the adjugate are the paper's polynomials P and M of Eqs. (4), (5) and (11):

    det(E - H) = sum_k C_k E^k,        adj(E - H) = sum_k M_k E^(N - k).

A residue has rank one, so the kernel needs the adjugate only times a generic vector, the *probe*.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from .._chain.blocks import GENERIC_Z, adjoint, bloch, enlarge
from .._common.matrices import dagger, generic, random_phases
from .._common.tolerances import ZERO

#: Bands this close are taken for copies: the kernel's Newton step makes up for the splitting.
_SAME_BAND = 1e-8
#: Each step of Dyson's equation mends one missing root. These are to show that it has converged.
_SPARE_STEPS = 3


def recurrence(blocks: NDArray, copies: int = 1) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield (M_k, C_{N-k}) for k = 1 ... N, as polynomials in z, for a stack of sets of blocks.

    This is the paper's Eq. (10), in the two variables of Eqs. (13) to (15) and Algorithm 2. With
    M_1 = 1, the recurrence is C_{N-k} = -tr(H M_k) / k and M_{k+1} = H M_k + C_{N-k}. The
    coefficients of M_k, shape (..., 2m(k - 1) + 1, N, N), and of C_{N-k}, shape (..., 2mk + 1),
    run from the lowest power of z to the highest.

    If every band is `copies` times degenerate, dividing the traces by that number ends the
    recurrence after N / copies steps, with the polynomial that has each root once.

    The entries are numbers, or objects that can be added, multiplied and divided by an integer.
    """
    *stack, count, size, _ = blocks.shape
    kind = object if blocks.dtype.hasobject else complex
    matrix = np.zeros((*stack, 1, size, size), kind)
    matrix.reshape(-1, size * size)[:, :: size + 1] = 1
    # Each power of z in H M_k is the row of all the blocks times a column of coefficients of M_k.
    row = blocks[..., ::-1, :, :].swapaxes(-3, -2).reshape(*stack, 1, size, count * size)
    for k in range(1, size // copies + 1):
        length = matrix.shape[-3] + count - 1
        padded = np.zeros((*stack, length + count - 1, size, size), kind)
        padded[..., count - 1 : length, :, :] = matrix
        # The columns overlap, so they are views: each starts one power of z after the last.
        product = row @ as_strided(padded, (*stack, length, count * size, size), padded.strides)
        diagonal = product.reshape(*stack, -1, size * size)[..., :: size + 1]
        coefficient = diagonal.sum(axis=-1) / (-k * copies)
        yield matrix, coefficient
        diagonal += coefficient[..., None]
        matrix = product


def middle(length: int, degree: int) -> tuple[slice, slice]:
    """The common powers of z, among those of -degree ... degree and among `length` centred ones."""
    kept = min(length // 2, degree)
    centre = length // 2
    return slice(degree - kept, degree + kept + 1), slice(centre - kept, centre + kept + 1)


class KernelCells(NamedTuple):
    """S sets of blocks, in the units ``(energy - shift) / scale``."""

    blocks: NDArray  # (S, 2m + 1, N, N)
    matrices: NDArray  # (S, 3, n, n): V, h, W.
    completion: NDArray  # (S, 2, n, n): columns and rows for the roots at zero and infinity.
    probe: NDArray  # (n,): the generic vector p.
    generic: NDArray  # (n, n): a generic unitary matrix.
    degrees: NDArray  # (S, 2): the degrees of the determinant in 1/z and in z.
    passive: NDArray  # (S, 2): see `passive_sides`.
    dyson_steps: NDArray  # (S,): how many to take, if the degree is below the rank.
    shift: NDArray
    scale: NDArray
    norms: NDArray  # (S, 3): the sizes of V, h and W that their rounding errors refer to.
    orbitals: int
    copies: int  # How often every band repeats.


@functools.lru_cache
def _generic_unitary(size: int) -> NDArray:
    return np.linalg.qr(generic(size, size))[0]


def _degeneracy(blocks: NDArray, splitting: float) -> int:
    """4 or 2 if every band of these Hermitian sets repeats so often, as with spin, and else 1.

    FLA cannot take repeated roots, but it can divide them out. Bands closer than `splitting` count
    as copies. Two orbitals with equal bands are two equal chains, which `split_sectors` separates.
    """
    size = blocks.shape[-1]
    if size % 2 or size < 4:
        return 1
    levels = np.linalg.eigvalsh(bloch(blocks, GENERIC_Z[0]))
    for copies in (4, 2):
        if (
            size % copies == 0
            and abs(levels[:, copies - 1 :: copies] - levels[:, ::copies]).max() < splitting
        ):
            return copies
    return 1


def _normalised(blocks: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Shift to zero trace, which keeps the polynomials' terms from cancelling, and scale to one."""
    m = blocks.shape[1] // 2
    size = blocks.shape[-1]
    shift = np.trace(blocks[:, m], axis1=1, axis2=2).real / size
    blocks = blocks.copy()
    blocks[:, m] -= shift[:, None, None] * np.eye(size)
    largest = abs(blocks).max(axis=(1, 2, 3))
    scale = np.ldexp(1.0, np.frexp(np.where(largest > 0, largest, abs(shift)))[1])
    return blocks / scale[:, None, None, None], shift, scale


class Normalised:
    """A stack (S, 2m + 1, N, N) in the kernel's units, with rounding errors of size `floor`.

    Bands that are closer than `splitting` are taken for copies.
    """

    def __init__(
        self, blocks: NDArray, passive: NDArray, floor: float, splitting: float = _SAME_BAND
    ) -> None:
        self.reach = blocks.shape[1] // 2
        self.orbitals = blocks.shape[-1]
        self.passive = passive
        self.blocks, self.shift, self.scale = _normalised(blocks)
        self.hermitian = (self.blocks == adjoint(self.blocks)).all(axis=(1, 2, 3))
        self.copies = _degeneracy(self.blocks, splitting) if self.hermitian.all() else 1
        self.floors = floor / self.scale
        self.sizes = np.sqrt((abs(self.blocks) ** 2).sum(axis=(2, 3)) / self.orbitals)
        size = self.reach * self.orbitals
        #: One for each copy of the bands. No component is small.
        self.probes = random_phases(4, size) * (1 + 0.3 * np.tanh(generic(size, 4).real.T))
        self._generic = _generic_unitary(size)
        self._matrices = cells = np.ascontiguousarray(enlarge(self.blocks))

        # The null vectors of V and W belong to roots at zero and at infinity, at every energy.
        hoppings = cells[:, :1]
        if not self.hermitian.all():
            hoppings = np.stack([cells[:, 0], dagger(cells[:, 2])], 1)
        _, values, rows = np.linalg.svd(hoppings)
        # Axis 1 becomes (V, W^H). In Hermitian sets these are equal, so one SVD serves twice.
        values = values[:, [0, -1]]
        self._rows = rows[:, [0, -1]]
        noise = ZERO * np.maximum(values[..., :1], self.floors[:, None, None])
        self.ranks = (values > noise).sum(axis=-1)
        self._hopping_norms = values[..., 0]

    def cells(self, degrees: NDArray) -> KernelCells:
        """Describe the sets to the kernel, given their determinants' degrees (S, 2) in 1/z and z.

        The roots that a degree lacks are zero or infinite, and have no residue. Those of a singular
        hopping take its null vectors. If even more are missing, generic vectors stand in for them
        all, and a few steps of Dyson's equation put that right.
        """
        missing = self.ranks - degrees * self.copies
        dropped = missing > 0
        completion = np.where(dropped[..., None, None], self._generic, self._rows)
        completion[:, 0] = dagger(completion[:, 0])
        dyson_steps = np.where(dropped.any(axis=1), missing.max(axis=1) + _SPARE_STEPS, 0)

        forward, backward = self._hopping_norms.T
        norms = np.stack([forward, self.sizes.sum(axis=1), backward], 1)
        # The kernel squares the self-energy's errors, which must not underflow unnoticed.
        norms[(norms < 1e-60) & (norms > 0)] = np.nan
        norms[:, ::2] = np.where(self.ranks > 0, norms[:, ::2], 0)
        norms[:, 1] += self.floors
        degrees, passive, dyson_steps = (
            np.ascontiguousarray(x, np.intc) for x in (degrees, self.passive, dyson_steps)
        )
        return KernelCells(
            np.ascontiguousarray(self.blocks),
            self._matrices,
            completion,
            self.probes[0],
            self._generic,
            degrees,
            passive,
            dyson_steps,
            self.shift,
            self.scale,
            norms,
            self.orbitals,
            self.copies,
        )


def _degrees(det: NDArray, sizes: NDArray, noise: NDArray) -> NDArray:
    """The true degrees: the extreme powers of z whose coefficients are more than rounding errors.

    A coefficient is a sum of products of N entries, and is measured against such products.
    """
    sets, count = sizes.shape
    degree = det.shape[1] // 2
    products = np.ones((sets, 1))
    for _ in range(det.shape[2] - 1):
        previous = products
        products = np.zeros((sets, products.shape[1] + count - 1))
        for i in range(count):
            products[:, i : i + previous.shape[1]] += sizes[:, i, None] * previous
    present = (
        abs(det).max(axis=2) > noise[:, None] * products[:, middle(products.shape[1], degree)[1]]
    )
    present[:, degree] = True
    return degree - np.stack([present.argmax(axis=1), present[:, ::-1].argmax(axis=1)], axis=1)


@np.errstate(all="ignore")
def polynomials(blocks: NDArray, passive: NDArray, floor: float) -> tuple[Any, ...]:
    """Run FLA on a stack (S, 2m + 1, N, N) that carries the rounding errors of size `floor`.

    If the bands come in copies, the polynomials are the reduced ones that have each root once.
    Return the arguments of a ``Kernel``, in which all powers run upwards:

    - the `KernelCells`;
    - the determinant, with the shape (S, powers of z, powers of E);
    - adj p and p adj for each probe p, with the shape (S, 2 x copies, powers of z, N, powers of E).
    """
    lead = Normalised(blocks, passive, floor)
    sets = len(blocks)
    m = lead.reach
    size = lead.orbitals
    ranks = lead.ranks
    copies = lead.copies
    hermitian = lead.hermitian

    # No power of z in the determinant or the adjugate exceeds the rank.
    order = size // copies
    degree = int(ranks.max()) // copies
    adjugate_degree = min(int(ranks.max()), m * (order - 1))
    det = np.zeros((sets, 2 * degree + 1, order + 1), complex)
    adjugate = np.zeros((sets, 2 * copies, 2 * adjugate_degree + 1, size, order), complex)
    det[:, degree, order] = 1
    for k, (matrix, coefficient) in enumerate(recurrence(lead.blocks, copies), 1):
        target, source = middle(coefficient.shape[1], degree)
        det[:, target, order - k] = coefficient[:, source]
        target, source = middle(matrix.shape[1], adjugate_degree)
        for i, probe in enumerate(lead.probes[:copies, :size]):
            adjugate[:, 2 * i, target, :, order - k] = matrix[:, source] @ probe
            adjugate[:, 2 * i + 1, target, :, order - k] = probe @ matrix[:, source]
    # With this symmetry exact, rounding in FLA cannot move a root off the unit circle.
    det[hermitian] = (det[hermitian] + det[hermitian, ::-1].conj()) / 2

    sizes = lead.sizes.copy()
    sizes[:, m] = np.maximum(sizes[:, m], 0.5)  # It includes E, which is about one in these units.
    degrees = np.minimum(_degrees(det, sizes, ZERO * np.maximum(lead.floors, 1)), ranks // copies)
    return lead.cells(degrees), det, adjugate
