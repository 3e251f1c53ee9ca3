"""A lead as a port of the scattering problem: a piece whose recorded rows are its open channels.

Ordinarily the channels are those of the self-energy, with ``i (Sigma - Sigma^H) = W W^H``, and
``S = 1 - i W^H G W`` (Fisher and Lee). That needs no modes, so a whole stack is solved at once, and
it differs from kwant's S by a rotation within each block of each lead. Near a threshold or a pole
the self-energy hides channels or swamps the device, and the port is made of the modes instead.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.tolerances import FAINT, LARGE, NEAR_CIRCLE, SAFETY, TOLERANCE
from .contacts import Response, Stabilized, open_channels
from .elimination import Piece


class Mouth(NamedTuple):
    """What a result keeps of a lead at some points.

    Each block has the same `widths` of rows at every point, of which the last few are in use.
    """

    widths: list[int]
    signs: NDArray  #: shape (points, rows): 1 for a channel, -1 for one that amplifies, else 0
    couplings: NDArray | None  #: W, with the shape (points, s, rows); None if they are the modes
    counts: NDArray | None  #: of a lead without modes: the channels that are more than noise
    info: Any  #: for kwant: the modes at a single point, or the self-energies of a lead with none


class Port(NamedTuple):
    """A lead at some points."""

    values: NDArray  #: of its piece
    extra: int
    mouth: Mouth
    doubtful: NDArray  #: where the modes are needed
    error: NDArray  #: of the channels

    def piece(self, orbitals: NDArray) -> Piece:
        return Piece(self.values, orbitals, self.extra)

    def take(self, points: Any) -> "Port":
        """Some of the points of a port that was made from self-energies."""
        fields: list[Any] = [None if each is None else each[points] for each in self.mouth[1:]]
        mouth = Mouth(self.mouth.widths, *fields)
        return Port(self.values[points], 0, mouth, self.doubtful[points], self.error[points])


def from_selfenergy(response: Response, bases: tuple[NDArray, ...], has_modes: bool) -> Port:
    """The port of a lead whose conserved blocks have these `bases` on the interface."""
    sigma, noise = response.selfenergy, response.noise
    couplings, rates = [], []
    for basis in bases or (None,):
        own, vectors = open_channels(
            sigma if basis is None else dagger(basis) @ sigma @ basis, noise
        )
        used = own.any(axis=0)
        vectors = vectors[:, :, used] * np.sqrt(abs(own[:, None, used]))
        couplings.append(vectors if basis is None else basis @ vectors)
        rates.append(own[:, used])
    widths = [len(own.T) for own in rates]
    coupling, rate = np.concatenate(couplings, axis=2), np.concatenate(rates, axis=1)
    size, signs = sigma.shape[-1], np.sign(rate).astype(np.int8)
    rows = size + np.arange(sum(widths))
    values = np.zeros((len(sigma), size + len(rows), size + len(rows)), complex)
    values[:, :size, size:], values[:, size:, :size] = -1j * coupling, -dagger(coupling)
    values[:, rows, rows] = signs
    # Without the rounding in its closed channels, which would broaden every bound state.
    values[:, :size, :size] = 0.5 * (
        (values[:, :size, size:] * signs[:, None]) @ values[:, size:, :size] - sigma - dagger(sigma)
    )
    slowest = np.where(signs, abs(rate), np.inf).min(axis=1, initial=np.inf)
    is_slow = (slowest < NEAR_CIRCLE * response.scale) | (noise > SAFETY * FAINT * slowest)
    doubtful = is_slow | (signs < 0).any(axis=1)
    doubtful |= response.large | (response.error > TOLERANCE / LARGE**0.5)
    mouth = Mouth(widths, signs, coupling, None, None)
    if not has_modes:  # The error of its self-energy is not known. This is kwant's guess at it.
        counts = (rate > 2 * TOLERANCE * response.scale[:, None]).sum(axis=1)
        mouth = mouth._replace(counts=counts, info=sigma)
    return Port(values, 0, mouth, doubtful, noise / slowest if has_modes else 0 * noise)


def from_modes(modes: Stabilized, error: float) -> Port:
    """The port at one point. Its unknowns are the amplitudes of the outgoing and decaying modes."""
    coupling, before, after, counts, waves = modes
    count, (size, extra) = sum(counts), coupling.shape
    root = abs(coupling).max(initial=0) or 1.0  # Of an energy: it gives every entry that unit.
    norms = np.maximum(abs(before), abs(after)).max(axis=0, initial=0)[count:]
    columns = np.vstack([-coupling @ after, root * before])
    values = np.zeros((size + extra + count,) * 2, complex)
    unknowns, channels = size + extra, np.arange(count)
    values[size:unknowns, :size] = -root * dagger(coupling)
    values[:unknowns, size:unknowns] = columns[:, count:] * (root / norms)
    values[:unknowns, unknowns:] = -columns[:, :count]
    values[unknowns + channels, size + channels] = -root / norms[:count]
    mouth = Mouth(list(counts), np.ones((1, count), np.int8), None, None, waves)
    return Port(values[None], extra, mouth, np.zeros(1, bool), np.array([error]))


def rotations(couplings: NDArray, modes: Stabilized) -> tuple[NDArray, NDArray]:
    """The matrices that take S from the channels W to the modes: ``left @ S @ right``."""
    coupling, before, _, counts, _ = modes
    count = sum(counts)
    solved = np.linalg.solve(before[:, count:], np.hstack([dagger(coupling), -before[:, :count]]))
    # The outgoing amplitudes: from a wave on the interface, and where it is held at zero.
    emitted, reflected = np.split(solved[:count], [len(coupling)], axis=1)
    left = emitted @ couplings / (abs(couplings) ** 2).sum(axis=0)
    return left, dagger(left) @ reflected
