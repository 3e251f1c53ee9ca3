"""What the kernel must know of the blocks, whichever form the polynomials come in."""

import functools
from typing import NamedTuple

import numpy as np

from .._chain.blocks import adjoint, bloch, enlarge
from .._common.matrices import dagger
from .._common.tolerances import SAME_BAND, ZERO


class Cells(NamedTuple):
    """S sets of blocks, in the units ``(energy - shift) / scale``."""

    matrices: np.ndarray  # (S, 3, n, n): V, h, W.
    completion: np.ndarray  # (S, 2, n, n): columns and rows for the roots at zero and infinity.
    probe: np.ndarray  # (n,): the generic vector p.
    generic: np.ndarray  # (n, n): a generic unitary matrix.
    degrees: np.ndarray  # (S, 2): the degrees of the determinant in 1/z and in z.
    passive: np.ndarray  # (S, 2): see `passive_sides`.
    dyson_steps: np.ndarray  # (S,): how many to take, if the degree is below the rank.
    shift: np.ndarray
    scale: np.ndarray
    norms: np.ndarray  # (S, 3): the sizes of V, h and W that their rounding errors refer to.
    orbitals: int
    copies: int  # How often every band repeats.


@functools.lru_cache(maxsize=64)
def _generic(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Some vectors and a unitary matrix that no symmetry of a lead is likely to single out."""
    rng = np.random.default_rng(1840)
    probes = rng.uniform(0.7, 1.3, (4, size)) * np.exp(2j * np.pi * rng.random((4, size)))
    return probes, np.linalg.qr(rng.normal(size=(size, size, 2)).view(complex)[..., 0])[0]


def _degeneracy(blocks: np.ndarray, splitting: float) -> int:
    """How often every band of these Hermitian sets repeats, as Kramers pairs do."""
    size = blocks.shape[-1]
    if size % 2 or size < 4:
        return 1
    levels = np.linalg.eigvalsh(bloch(blocks, np.exp(0.913j)))
    for copies in (4, 2):
        if (
            size % copies == 0
            and abs(levels[:, copies - 1 :: copies] - levels[:, ::copies]).max() < splitting
        ):
            return copies
    return 1


def _normalised(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shift to zero trace, which keeps the polynomials' terms from cancelling, and scale to one."""
    m, size = blocks.shape[1] // 2, blocks.shape[-1]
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
        self, blocks: np.ndarray, passive: np.ndarray, floor: float, splitting: float = SAME_BAND
    ) -> None:
        self.reach, self.orbitals, self.passive = blocks.shape[1] // 2, blocks.shape[-1], passive
        self.blocks, self.shift, self.scale = _normalised(blocks)
        self.hermitian = (self.blocks == adjoint(self.blocks)).all(axis=(1, 2, 3))
        self.copies = _degeneracy(self.blocks, splitting) if self.hermitian.all() else 1
        self.floors = floor / self.scale
        self.sizes = np.sqrt((abs(self.blocks) ** 2).sum(axis=(2, 3)) / self.orbitals)
        self.probes, self._generic = _generic(self.reach * self.orbitals)
        self._matrices = cells = np.ascontiguousarray(enlarge(self.blocks))

        # The null vectors of V and W belong to roots at zero and at infinity, at every energy.
        hoppings = cells[:, :1]
        if not self.hermitian.all():
            hoppings = np.stack([cells[:, 0], dagger(cells[:, 2])], 1)
        _, values, rows = np.linalg.svd(hoppings)
        values, self._rows = values[:, [0, -1]], rows[:, [0, -1]]
        noise = ZERO * np.maximum(values[..., :1], self.floors[:, None, None])
        self.ranks, self._hopping_norms = (values > noise).sum(axis=-1), values[..., 0]

    def cells(self, degrees: np.ndarray) -> Cells:
        """Describe the sets to the kernel, given the degrees of their determinants."""
        missing = self.ranks - degrees * self.copies
        dropped = missing > 0
        completion = np.where(dropped[..., None, None], self._generic, self._rows)
        completion[:, 0] = dagger(completion[:, 0])
        dyson_steps = np.where(dropped.any(axis=1), missing.max(axis=1) + 3, 0)

        forward, backward = self._hopping_norms.T
        norms = np.stack([forward, self.sizes.sum(axis=1), backward], 1)
        # The kernel squares the self-energy's errors, which must not underflow unnoticed.
        norms[(norms < 1e-60) & (norms > 0)] = np.nan
        norms[:, ::2] = np.where(self.ranks > 0, norms[:, ::2], 0)
        norms[:, 1] += self.floors
        degrees, passive, dyson_steps = (
            np.ascontiguousarray(x, np.intc) for x in (degrees, self.passive, dyson_steps)
        )
        return Cells(
            *(self._matrices, completion, self.probes[0], self._generic),
            *(degrees, passive, dyson_steps, self.shift, self.scale, norms),
            *(self.orbitals, self.copies),
        )
