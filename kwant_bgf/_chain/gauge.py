"""The basis of the propagating modes that discrete symmetries fix, in kwant's conventions.

Topological invariants are taken from the reflection matrix, and depend on this gauge. Every step
is a unitary recombination of the modes that move one way, so their currents stay as they are.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.tolerances import CLEAR, TOLERANCE, WRONG
from .modes import Modes, ModeStack, first_large, in_kwants_order

#: Each of two equal roots may be off by the promise, and this leaves a margin.
_SAME_MOMENTUM = 10 * TOLERANCE

TIME_REVERSAL = "time_reversal"
PARTICLE_HOLE = "particle_hole"
CHIRAL = "chiral"

#: Two solutions for one mode differ by less than this, in the root and in velocity over hopping.
_ALIKE = 1e-4


class Symmetry(NamedTuple):
    """One of the three kinds of symmetry, with the unitary part of its operator."""

    kind: str
    unitary: NDArray

    @property
    def sign(self) -> int:
        """The sign that the Hamiltonian acquires."""
        return 1 if self.kind == TIME_REVERSAL else -1

    def conjugate(self, x: NDArray) -> NDArray:
        """Complex conjugation if the symmetry is antiunitary, as all but the chiral one are."""
        return x if self.kind == CHIRAL else x.conj()

    def __call__(self, waves: NDArray) -> NDArray:
        return self.unitary @ self.conjugate(waves)

    def between(self, target: NDArray, source: NDArray) -> "Symmetry":
        """The part that takes one subspace to another, in their orthonormal bases."""
        return Symmetry(self.kind, dagger(target) @ self(source))


class NoGauge(Exception):
    """The symmetry does not take these modes into each other."""


def image_modes(modes: Modes, symmetry: Symmetry) -> Modes:
    """The modes of the block of a conservation law to which the symmetry takes this one."""
    incoming, outgoing = np.arange(2 * modes.count).reshape(2, -1)
    order = {
        TIME_REVERSAL: np.r_[outgoing[::-1], incoming[::-1]],
        PARTICLE_HOLE: np.r_[incoming[::-1], outgoing[::-1]],
        CHIRAL: np.r_[outgoing, incoming],
    }[symmetry.kind]
    every = np.r_[order, len(order) : modes.after.shape[1]]
    # Where H changes sign, kwant gives its solvers minus the image. The signs in S follow that.
    return modes._replace(
        wave_functions=symmetry(modes.wave_functions[:, order]),
        velocities=modes.velocities[order] * (1 if symmetry.kind == PARTICLE_HOLE else -1),
        momenta=modes.momenta[order] * (1 if symmetry.kind == CHIRAL else -1),
        after=symmetry.conjugate(modes.after[:, every]),
        before=symmetry.sign * symmetry.conjugate(modes.before[:, every]),
        coupling=symmetry(modes.coupling),
    )


def in_symmetric_gauge(modes: Modes, symmetries: dict[str, Symmetry]) -> Modes:
    """Put sorted modes in the gauge of the symmetries that take them into each other.

    Raises `NoGauge` if they do not.
    """
    if not modes.count:
        return modes
    # Either of these reverses the velocity, and so fixes the outgoing modes by the incoming ones.
    reversal = symmetries.get(TIME_REVERSAL) or symmetries.get(CHIRAL)
    if PARTICLE_HOLE in symmetries:
        modes = _particle_hole(modes, symmetries[PARTICLE_HOLE], oriented=reversal is None)
    return modes if reversal is None else _outgoing_from_incoming(modes, reversal)


def real_gauge(modes: Modes) -> Modes:
    """For real blocks, fix each mode's phase in a way that a real change of basis keeps.

    An incoming mode gets a positive psi^T psi, which leaves only its sign to depend on the basis.
    The outgoing modes are the complex conjugates of the incoming ones.
    """
    count = modes.count
    if not count:
        return modes
    psi = modes.wave_functions[:, :count]
    phases = _real_phases(psi.T[None], modes.velocities[None, :count], modes.momenta[None, :count])
    modes = modes.recombined(np.s_[:count], np.diag(phases[0]))
    return _outgoing_from_incoming(modes, Symmetry(TIME_REVERSAL, np.eye(len(psi))))


def _real_phases(psi: NDArray, velocities: NDArray, momenta: NDArray) -> NDArray:
    """The factors of `real_gauge`, for incoming modes that are laid out as in `ModeStack`."""
    psi = psi * np.sqrt(abs(velocities))[..., None]
    squares = (psi * psi).sum(axis=-1)
    phases = np.where(abs(squares) > CLEAR, np.exp(-0.5j * np.angle(squares)), 1)

    # Modes of equal momentum may come in any basis. Its determinant is what det r depends on.
    # So the last mode of each such group makes det(psi^T psi) positive on the group.
    roots = np.where(velocities, np.exp(1j * momenta), np.nan)
    is_equal = abs(roots[:, :, None] - roots[:, None]) <= _SAME_MOMENTUM
    is_last = np.tril(is_equal, -1).any(axis=-1) & ~np.triu(is_equal, 1).any(axis=-1)
    points, lasts = np.nonzero(is_last)
    if len(points):
        turned = psi * phases[..., None]
        products = (turned @ turned.swapaxes(1, 2))[points]
        group = is_equal[points, lasts]
        on_group = np.where(group[:, :, None] & group[:, None], products, np.eye(len(group.T)))
        # A determinant that vanishes has only the phase of its rounding.
        is_clear = np.linalg.svd(on_group, compute_uv=False)[:, -1] > CLEAR
        phases[points, lasts] *= np.exp(-0.5j * np.angle(np.linalg.det(on_group)) * is_clear)
    return phases * np.sign(first_large((psi * phases[..., None]).real))


def gauged_waves(waves: ModeStack, is_real: bool, reversal: Symmetry | None) -> ModeStack:
    """What `real_gauge` and then a time `reversal` in `in_symmetric_gauge` make of sorted waves."""
    if not (is_real or reversal):
        return waves
    incoming, velocities, momenta = (field[0] for field in waves[:3])
    if is_real:
        incoming = incoming * _real_phases(incoming, velocities, momenta)[..., None]
    outgoing = incoming.conj() @ reversal.unitary.T if reversal else incoming.conj()
    return ModeStack(
        np.array([incoming, outgoing]),
        np.array([velocities, -velocities]),
        np.array([momenta, -momenta]),
        waves.is_found,
    )


def image_waves(waves: ModeStack, reversal: Symmetry) -> ModeStack:
    """What `image_modes` gives for time reversal."""
    psi, velocities, momenta = (field[::-1, :, ::-1] for field in waves[:3])
    return ModeStack(psi.conj() @ reversal.unitary.T, -velocities, -momenta, waves.is_found)


def in_gauge_of(reference: Modes, modes: Modes) -> Modes:
    """Give the modes the order, the phases and the bases that those of the `reference` have.

    Both are the same lead's at the same energy, and differ only as rounding could make them.
    But that is enough to change the basis among degenerate modes, or to turn k = pi into -pi.
    Modes that are not alike in this way are returned as they are.
    """
    if modes.count != reference.count:
        return modes
    ours, theirs = modes.velocities[:, None], reference.velocities
    is_alike = abs(np.exp(1j * modes.momenta)[:, None] - np.exp(1j * reference.momenta)) < _ALIKE
    is_alike &= (ours * theirs > 0) & (abs(ours - theirs) < _ALIKE * abs(modes.coupling).max() ** 2)
    left, values, right = np.linalg.svd(_components(modes, *on_last_bond(reference)) * is_alike)
    if not values.min() > 0.5:  # Some mode has no counterpart.
        return modes
    mixing = left @ right
    sources = abs(mixing).argmax(axis=0)
    turned = modes.recombined(np.s_[: 2 * modes.count], mixing)
    return turned._replace(velocities=modes.velocities[sources], momenta=modes.momenta[sources])


def nearest_rotation(modes: Modes, other: Modes) -> NDArray | None:
    """The unitary U for which ``modes @ U`` is nearest to another solver's modes of the same lead.

    It mixes only modes of one direction and one conserved block. It is None if it would mix momenta
    by more than WRONG, since ``modes @ U`` would then be no modes at all.
    """
    if other.count != modes.count or not np.isfinite(np.vstack([other.before, other.after])).all():
        return None
    components = _components(modes, *on_last_bond(other))
    rotation = np.zeros_like(components)
    ends = np.cumsum([0, *modes.counts, *modes.counts])
    for group in map(slice, ends[:-1], ends[1:]):
        if group.start < group.stop:
            left, _, right = np.linalg.svd(components[group, group])
            rotation[group, group] = left @ right
    roots = np.exp(1j * modes.momenta)
    new_roots = roots @ abs(rotation) ** 2
    return rotation if abs((roots[:, None] - new_roots) * rotation).max() <= WRONG else None


def on_last_bond(modes: Modes) -> tuple[NDArray, NDArray]:
    """Return psi[-1] and W psi[0] of the propagating modes, as S is built from them.

    The wave functions may differ from those by decaying solutions, and in their signs.
    """
    moving = np.s_[:, : 2 * modes.count]
    psi = np.linalg.lstsq(dagger(modes.coupling), modes.before[moving], rcond=None)[0]
    return psi, modes.coupling @ modes.after[moving]


def _components(modes: Modes, other: NDArray, other_pulled: NDArray) -> NDArray:
    """The matrix D in ``other = psi @ D``, for waves that are given as by `on_last_bond`.

    The current between two different modes vanishes, so it picks out the components with no need
    to decide which momenta are equal. For modes of unit current,

        D[i, j] = sign(v_i) J(psi_i, other_j),
        J(x, y) = i (x[-1]^H W y[0] - (W x[0])^H y[-1]).
    """
    psi, pulled = on_last_bond(modes)
    current = dagger(psi) @ other_pulled - dagger(pulled) @ other
    return 1j * np.sign(modes.velocities)[:, None] * current


def _action(modes: Modes, symmetry: Symmetry) -> NDArray:
    """The matrix D in ``symmetry(psi) = psi @ D``."""
    psi, pulled = on_last_bond(modes)
    return _components(modes, symmetry(psi), symmetry.sign * symmetry(pulled))


def _unitary(matrix: NDArray) -> NDArray:
    """The nearest unitary matrix, which has all the symmetries of this one."""
    left, values, right = np.linalg.svd(matrix)
    if not abs(values - 1).max() < 0.1:  # It is far from unitary.
        raise NoGauge
    return left @ right


def _outgoing_from_incoming(modes: Modes, symmetry: Symmetry) -> Modes:
    """Make psi_out(-k) = T psi_in(k), or psi_out(k) = C psi_in(k).

    Incoming modes are sorted by rising k and outgoing ones by falling k. So T keeps the order of
    the modes, and C reverses it.
    """
    count = modes.count
    order, flip = (np.s_[::-1], 1) if symmetry.kind == CHIRAL else (np.s_[:], -1)
    mixing = _unitary(_action(modes, symmetry)[count:, :count][:, order])
    velocities = modes.velocities[:count]
    momenta = modes.momenta[:count]
    incoming = modes.wave_functions[:, :count]
    return modes.recombined(np.s_[count : 2 * count], mixing)._replace(
        wave_functions=np.hstack([incoming, symmetry(incoming[:, order])]),
        velocities=np.concatenate([velocities, -velocities[order]]),
        momenta=np.concatenate([momenta, flip * momenta[order]]),
    )


def _particle_hole(modes: Modes, symmetry: Symmetry, oriented: bool) -> Modes:
    """Make psi(-k) = P psi(k) for k > 0, among the incoming and among the outgoing modes.

    At k = 0 and -pi, see `_own_partners`. If `oriented`, the sign of det r is fixed as well.
    """
    count, momenta = modes.count, modes.momenta
    # A momentum that is 0 or pi to within the modes' error is made exactly 0 or -pi.
    invariant = abs(np.sin(momenta)) <= np.clip(modes.error, TOLERANCE, CLEAR)
    exact = np.where(abs(momenta) > np.pi / 2, -np.pi, 0.0)
    modes = in_kwants_order(modes._replace(momenta=np.where(invariant, exact, momenta)))
    action = _action(modes, symmetry)
    velocities = modes.velocities.copy()
    momenta = modes.momenta.copy()
    invariant = (momenta == 0) | (momenta == -np.pi)
    real = np.vdot(symmetry.unitary.T, symmetry.unitary).real > 0  # P^2 = +1, and not -1.
    for side in (np.s_[:count], np.s_[count : 2 * count]):
        v = velocities[side]
        k = momenta[side]
        self_paired = np.flatnonzero(invariant[side])
        positive = np.flatnonzero(k > 0)
        negative = np.flatnonzero(~invariant[side] & (k < 0))
        if len(positive) != len(negative) or (len(self_paired) % 2 and not real):
            raise NoGauge
        mixing = np.eye(count, dtype=complex)
        partners = negative[::-1]
        mixing[:, partners] = action[side, side][:, positive]
        v[partners] = v[positive]
        k[partners] = -k[positive]
        if len(self_paired):
            among = np.ix_(self_paired, self_paired)
            mixing[among], sources = _own_partners(_unitary(action[side, side][among]), real)
            v[self_paired] = v[self_paired[sources]]
        modes = modes.recombined(side, _unitary(mixing))
    if oriented and real and invariant.any():
        modes = _oriented(modes, int(np.flatnonzero(invariant)[-1]))
    return modes._replace(velocities=velocities, momenta=momenta)


def _own_partners(action: NDArray, real: bool) -> tuple[NDArray, NDArray]:
    """A basis with P psi = psi, or of pairs (psi, P psi) if P^2 = -1, and the mode each came from.

    P keeps the velocity, so a new mode has the velocity of the one that it came from.
    """
    # Gram-Schmidt: `rest` holds what is left of each mode outside the basis found so far.
    rest = np.eye(len(action), dtype=complex)
    sources = []
    basis: list[NDArray] = []
    while len(basis) < len(action):
        norms = np.linalg.norm(rest, axis=0)
        source = int(np.argmax(norms == first_large(norms)))
        wave = rest[:, source] / norms[source]
        partner = action @ wave.conj()
        found = [wave, partner]
        if real:
            # x + P x is its own partner. With x = turn * wave, the two terms cannot cancel.
            turn = np.exp(0.5j * np.angle(np.vdot(wave, partner)))
            wave = turn * wave + partner / turn
            found = [wave / np.linalg.norm(wave)]
        for wave in found:
            rest = rest - np.outer(wave, wave.conj() @ rest)
            basis.append(wave)
            sources.append(source)
    order = np.argsort(sources, kind="stable")
    return np.transpose(basis)[:, order], np.array(sources)[order]


def _oriented(modes: Modes, free: int) -> Modes:
    """Choose the sign of a mode that is its own partner, and with it the sign of det r.

    The vacuum is trivial: the lead's bare end reflects with det r = +1.
    """
    count = modes.count
    # The reflection of the bare end, where psi[-1] = 0. Its first rows are r.
    wall = np.linalg.lstsq(modes.before[:, count:], -modes.before[:, :count], rcond=None)[0]
    if np.linalg.det(wall[:count]).real > 0:
        return modes
    return modes.recombined(np.s_[free : free + 1], -np.eye(1))
