"""Bloch waves and decaying solutions, arranged as kwant's solvers expect them."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._common.matrices import dagger, product
from .._common.tolerances import CLEAR, NO_DIGIT, TOLERANCE
from .cell import root_clusters

BOTTOM, TOP, ON_FLAT_BAND, OPEN = 1, 2, 4, 8
"""Bits of `Modes.edges`, which say what lies at the energy.

BOTTOM and TOP are the edges of a band. ON_FLAT_BAND says that such an edge touches a flat band.
OPEN says that the waves at the tops of bands are kept as open channels.
"""


#: Rounding opens a gap at a band crossing, which moves the two roots apart by less than this.
_BESIDE_CROSSING = 1e-8


class Modes(NamedTuple):
    """The modes of a lead on the enlarged cell, in kwant's order and normalisation.

    The columns of `before` and `after` are `count` incoming modes, `count` outgoing modes, and a
    basis of the decaying ones, with ``before = coupling^H psi[-1]`` and
    ``coupling @ after = W psi[0]``. `wave_functions` holds psi[-1] of the propagating ones.

    kwant calls `after`, `before` and `coupling` ``vecs``, ``vecslmbdainv`` and ``sqrt_hop``.
    Below, r is the rank of the hopping.
    """

    wave_functions: NDArray  # (n, 2 count), each with unit current.
    velocities: NDArray  # Negative for the incoming modes.
    momenta: NDArray
    after: NDArray  # (r, count + r)
    before: NDArray  # (r, count + r)
    count: int  # type: ignore[assignment]  # Hides tuple.count, which nothing needs.
    coupling: NDArray  # (n, r)
    method: int
    status: int
    error: float
    edges: int = 0  # The parabolic band edges that lie at the energy.
    is_blurred: bool = False  # The energy lies on a much flatter edge, whose waves rounding blurs.
    drowning: float = 0.0  # What the rounding of a wall on a combination of orbitals causes.
    # `Channels` adds the last two.
    counts: Sequence[int] = ()  # The incoming modes in each block of a conservation law.
    doubts: Sequence[str] = ()  # What the user must be warned of.

    @property
    def unexcused_error(self) -> float:
        """What the results may be off by, beyond what a device can measure by moving the energy."""
        # Blurred modes are those of another energy, and may not even have the right channels.
        return max(self.error * bool(self.status), NO_DIGIT * self.is_blurred, self.drowning)

    def placed(self, basis: NDArray) -> Modes:
        """The same modes in a larger cell, in which the columns of `basis` span theirs."""
        waves = product(basis, self.wave_functions)
        coupling = product(basis, self.coupling)
        return self._replace(wave_functions=waves, coupling=coupling)

    def recombined(self, columns: slice | NDArray, mixing: NDArray) -> Modes:
        """The same modes, with the propagating ones in `columns` multiplied by `mixing`."""
        arrays = {
            x: getattr(self, x).astype(complex) for x in ("wave_functions", "after", "before")
        }
        for array in arrays.values():
            array[:, columns] = array[:, columns] @ mixing
        return self._replace(**arrays)

    def selfenergy(self) -> NDArray:
        return selfenergy_of(self.after, self.before, self.count, self.coupling)


def selfenergy_of(after: NDArray, before: NDArray, count: int, coupling: NDArray) -> NDArray:
    """Sigma = coupling after before^-1 coupling^H, over the outgoing and the decaying modes.

    Its anti-Hermitian part is built from the outgoing modes' unit currents. So it has their rank,
    and rounding adds no false channel.
    """
    amplitudes = np.linalg.solve(before[:, count:], dagger(coupling))
    sigma = coupling @ after[:, count:] @ amplitudes
    rates = dagger(amplitudes[:count]) @ amplitudes[:count]  # Gamma = i (Sigma - Sigma^H)
    return (sigma + dagger(sigma)) / 2 - 0.25j * (rates + dagger(rates))


def joined_modes(parts: list[Modes]) -> Modes:
    """Join the modes of sectors: incoming, outgoing, then decaying, each in the parts' order."""
    if len(parts) == 1:
        return parts[0]
    coupling = np.hstack([part.coupling for part in parts])
    # scipy.linalg.block_diag would take longer than finding the modes of a small lead.
    after, before = np.zeros((2, coupling.shape[1], sum(x.after.shape[1] for x in parts)), complex)
    kinds = np.full(after.shape[1], 2)  # Of each column: 0 incoming, 1 outgoing, 2 decaying.
    row = 0
    column = 0
    for part in parts:
        height, width = part.after.shape
        place = np.s_[row : row + height, column : column + width]
        after[place] = part.after
        before[place] = part.before
        kinds[column : column + 2 * part.count] = part.velocities > 0
        row, column = row + height, column + width
    moving = kinds[kinds < 2].argsort(kind="stable")
    every = kinds.argsort(kind="stable")
    return Modes(
        np.hstack([part.wave_functions for part in parts])[:, moving],
        np.concatenate([part.velocities for part in parts])[moving],
        np.concatenate([part.momenta for part in parts])[moving],
        after[:, every],
        before[:, every],
        len(moving) // 2,
        coupling,
        functools.reduce(operator.or_, (part.method for part in parts)),
        max(part.status for part in parts),
        max(part.error for part in parts),
        functools.reduce(operator.or_, (part.edges for part in parts)),
        any(part.is_blurred for part in parts),
        max(part.drowning for part in parts),
    )


class ModeStack(NamedTuple):
    """The propagating modes alone, at P energies. The first axis has the incoming and the outgoing.

    Each energy has M slots for either kind, of which those with a zero velocity are empty.
    """

    psi: NDArray  # (2, P, M, n): on cell -1, with unit currents.
    velocities: NDArray  # (2, P, M)
    momenta: NDArray  # (2, P, M)
    is_found: NDArray  # (P,): elsewhere the modes have to be solved one energy at a time.


def no_waves(energies: int, size: int) -> ModeStack:
    """Those of a cell of this `size`, for a solver that finds none."""
    none = np.zeros((2, energies, 0))
    return ModeStack(np.zeros((2, energies, 0, size)), none, none, np.zeros(energies, bool))


def joined_waves(parts: list[ModeStack]) -> ModeStack:
    """Join the waves of sectors, in the parts' order."""
    *arrays, is_found = zip(*parts, strict=True)
    psi, velocities, momenta = (np.concatenate(x, axis=2) for x in arrays)
    return ModeStack(psi, velocities, momenta, np.all(is_found, axis=0))


def first_large(vectors: NDArray) -> NDArray:
    """The first of each vector's large components, which lie along the last axis.

    The very largest is often tied with another, and rounding would then choose between them.
    The limit is the golden ratio, which the amplitudes of simple lattices do not hit exactly.
    """
    sizes = abs(vectors)
    is_large = sizes > 0.61803 * sizes.max(axis=-1, keepdims=True)
    first = is_large.argmax(axis=-1)
    is_first = np.arange(vectors.shape[-1]) == first[..., None]
    return vectors[is_first].reshape(first.shape)


def _kwants_order(velocities: NDArray, momenta: NDArray) -> NDArray:
    """The order in which kwant has the modes that lie along the last axis.

    The incoming modes come first, by rising momentum, and then the outgoing ones, by falling
    momentum. Modes of equal momentum go by rising velocity. Rounding decides nothing: modes that
    are equal in both stay in their order.
    """
    direction = np.sign(velocities)
    fastest = abs(velocities).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
    keys = np.array([velocities / fastest, -direction * momenta])
    ranks = (keys[..., None] > keys[..., None, :] + TOLERANCE).sum(axis=-1)
    return np.lexsort([*ranks, direction])


def sorted_waves(waves: ModeStack) -> ModeStack:
    """What `in_kwants_order` does, at each energy."""
    order = _kwants_order(waves.velocities, waves.momenta)
    place = np.arange(2)[:, None, None], np.arange(order.shape[1])[:, None], order
    psi = waves.psi[place]
    psi = psi * np.exp(-1j * np.angle(first_large(psi)))[..., None]
    # At the border of the zone, rounding decides whether a mode is the first or the last.
    is_inside = (abs(waves.momenta) < np.pi - CLEAR).all(axis=(0, 2))
    return ModeStack(psi, waves.velocities[place], waves.momenta[place], waves.is_found & is_inside)


def in_kwants_order(whole: Modes) -> Modes:
    """Sort the propagating modes as kwant does, and make a large component of each positive."""
    if not whole.count:
        return whole
    order = _kwants_order(whole.velocities, whole.momenta)
    psi = whole.wave_functions[:, order]
    anchors = first_large(psi.T)
    phases = abs(anchors) / anchors
    after = whole.after.copy()
    before = whole.before.copy()
    after[:, : len(order)] = whole.after[:, order] * phases
    before[:, : len(order)] = whole.before[:, order] * phases
    return Modes(
        psi * phases, whole.velocities[order], whole.momenta[order], after, before, *whole[5:]
    )


def uncrossed(modes: Modes, gap: float) -> Modes:
    """Beside a band crossing, undo the backscattering that a `gap` or less has caused.

    Rounding opens such a gap, and it mixes an incoming mode with the outgoing one of nearly the
    same momentum. The modes of the crossing itself are orthogonal, and diagonalise the velocity.
    """
    found = modes
    direction = np.sign(modes.velocities)
    velocities = modes.velocities.copy()
    roots = np.exp(1j * modes.momenta)
    for members in map(np.sort, root_clusters(roots, _BESIDE_CROSSING)):
        psi = modes.wave_functions[:, members]
        speeds = abs(modes.velocities[members])
        norms = dagger(psi) @ psi
        opposed = direction[members, None] != direction[members]
        # A gap D at the distance d in energy gives two opposed modes the overlap D / 2d, and
        # their `detuning` is 2d. So the product is the gap. On a band edge the overlap tends to 1.
        overlaps = abs(norms) * np.sqrt(speeds[:, None] * speeds) * opposed
        detuning = abs(roots[members, None] - roots[members]) * np.minimum(speeds[:, None], speeds)
        if 0 < overlaps.sum(axis=0).max() < 0.9 and (overlaps * detuning).max() <= gap:
            # Current over norm gives the velocities. The new modes are scaled to unit current.
            values, mixing = scipy.linalg.eigh(np.diag(direction[members]), norms)
            mixing = mixing / np.sqrt(abs(values))
            # Each takes the place, and so the momentum, of the mode that it most resembles.
            from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

            order = linear_sum_assignment(abs(mixing), maximize=True)[1]
            found = found.recombined(members, mixing[:, order])
            velocities[members] = values[order]
    return modes if found is modes else in_kwants_order(found._replace(velocities=velocities))
