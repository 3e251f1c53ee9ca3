"""How a lead enters a device: as a `Contact`, one dense block on the s orbitals of its interface.

**As a self-energy.** The block is -Sigma. A whole stack of energies is solved at once.

**With a border.** Near a pole, Sigma would swamp the device, and on one it is infinite. So write it
with a basis of the lead's retarded solutions, as in `Modes`: Sigma = C after before^-1 C^H. Their
amplitudes c become unknowns of the device, and nothing is large:

    [[   0 , -C after ],     [ psi ]
     [ -C^H,  before  ]]  @  [  c  ].

For S, either form also records the lead's open channels. Those of a self-energy are the columns of
K in i (Sigma - Sigma^H) = K K^H, and S = 1 - i K^H G K (Fisher and Lee). That needs no modes, and
it differs from kwant's S only by a rotation within each conserved block of each lead. Beside a
threshold Sigma hides a slow channel, so there the border is used, with the modes as channels.

A lead holds a stack of one or more *members*, which differ in their parameters. Arrays over points
run through the members, and within each through the energies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge, is_hermitian
from .._chain.modes import Modes
from .._common.caches import Memo, once
from .._common.matrices import dagger, frobenius, largest
from .._common.solution import FLA, GOOD, INACCURATE, POLE, SINGULAR, Solution
from .._common.tolerances import (
    BACKWARD,
    DEVICE_GOAL,
    FAR_OFFSET,
    LARGE,
    RESONANT,
    ROUNDING,
    SAFETY,
    SHARP,
    SLOW_RATE,
    TOLERANCE,
    UNITARY,
)
from .._lead.channels import Channels
from .._lead.solver import LeadSolver, at_energies

#: What a lead is asked for, so that a device may amplify its error and still keep the promise.
_LEAD_TOLERANCE = TOLERANCE / 100
#: On sectors up to this size FLA is within a few times of what the rounding of the input allows.
#: Once it keeps the promise there, a second solver would gain nothing.
_SMALL_SECTOR = 4


class OpenChannels(NamedTuple):
    """A lead's rows of S at some points.

    Each conserved block has the same `widths` of rows at every point. `signs` marks those in use.
    """

    widths: list[int]
    signs: NDArray  #: shape (points, rows): 1 for a channel, -1 for one that amplifies, else 0
    error: NDArray  #: relative, of the slowest one at each point
    couplings: NDArray | None = None  #: K, with the shape (points, s, rows); None for modes
    counts: NDArray | None = None  #: of a lead without modes: the channels that are more than noise
    info: Any = None  #: the modes at a single point, or the self-energies of a lead with none

    def take(self, points: Any) -> "OpenChannels":
        """Some of the points of channels that were made from self-energies."""
        arrays: list[Any] = [None if x is None else x[points] for x in self[1:]]
        return OpenChannels(self.widths, *arrays)


class Contact(NamedTuple):
    """A lead at some points: the values of its block, and how good they are."""

    values: NDArray
    status: NDArray
    error: NDArray  #: relative
    scale: NDArray  #: the size of the terms that the lead adds
    needs_border: NDArray  #: where this form loses digits, or with `channels` may lose those
    is_rough: NDArray  #: where a slower way would give more digits
    is_singular: NDArray  #: as the flag SINGULAR says
    border: int = 0
    channels: OpenChannels | None = None

    @property
    def noise(self) -> NDArray:
        """The self-energy's absolute error, up to the promise. A rate below it is no channel."""
        return self.scale * np.minimum(np.maximum(self.error, ROUNDING), TOLERANCE)

    def take(self, points: Any) -> "Contact":
        """Some of the points of a contact that was made from self-energies."""
        arrays = [field[points] for field in self[:7]]  # type: ignore[index]
        return Contact._make([*arrays, 0, self.channels and self.channels.take(points)])


def _at_one_point(
    values: NDArray, scale: float, error: float = 0.0, status: int = GOOD, border: int = 0
) -> Contact:
    """A contact at one point that asks for no second attempt, whatever its status."""
    no = np.zeros(1, bool)
    statuses = np.array([status], np.uint8)
    return Contact(values[None], statuses, np.array([error]), np.array([scale]), no, no, no, border)


def _bordered(coupling: NDArray, before: NDArray, after: NDArray, count: int = 0) -> NDArray:
    """The block with a border. The first `count` solutions are incoming modes, which it records.

    Their columns become sources, and the recorded rows pick the outgoing modes' amplitudes. Rows
    and columns are scaled so that every entry is an energy of about the hopping's size.
    """
    size, border = coupling.shape
    unknowns = size + border
    channels = np.arange(count)
    root = abs(coupling).max(initial=0) or 1.0  # Of an energy.
    norms = np.linalg.norm(np.vstack([before, after])[:, count:], axis=0)
    columns = np.vstack([-coupling @ after, root * before])

    values = np.zeros((unknowns + count, unknowns + count), complex)
    values[size:unknowns, :size] = -root * dagger(coupling)
    values[:unknowns, size:unknowns] = columns[:, count:] * (root / norms)
    values[:unknowns, unknowns:] = -columns[:, :count]
    values[unknowns + channels, size + channels] = -root / norms[:count]
    return values


def contact_of_modes(modes: Modes, info: Any) -> Contact:
    """A lead at one point, with its modes as channels. `info` is what kwant is told of them."""
    values = _bordered(modes.coupling, modes.before, modes.after, modes.count)
    status = INACCURATE if modes.doubts else GOOD
    signs = np.ones((1, modes.count), np.int8)
    channels = OpenChannels(list(modes.counts), signs, np.array([modes.error]), info=info)
    contact = _at_one_point(values, 0.0, modes.unexcused_error, status, len(modes.before))
    return contact._replace(channels=channels)


def with_channels(contact: Contact, bases: tuple[NDArray, ...], hopping: NDArray | None) -> Contact:
    """Record the channels of self-energies, whose conserved blocks have these `bases`.

    The block becomes [[-Sigma, -i K], [-K^H, 1]], whose remainder is S.
    `hopping` is the lead's at each point, or None if the lead has no modes to fall back on.
    """
    noise = faintest = contact.noise
    points, size, _ = contact.values.shape
    sigma = -contact.values
    if hopping is not None:
        # Noise that is taken for a channel only costs time: it is slow, so the modes are asked.
        # But a channel that is taken for noise is lost. So the limit errs on the low side.
        norm = np.maximum(frobenius(sigma), contact.scale)
        error = np.minimum(contact.error, UNITARY)  # Beyond, `_schur/point.py` has cleaned Gamma.
        regular = np.minimum(norm, LARGE * hopping)  # A pole adds to Gamma only its rounding.
        faintest = np.maximum(error * regular, ROUNDING * norm)
    couplings, rates = [], []
    for basis in bases or (None,):
        block = sigma if basis is None else dagger(basis) @ sigma @ basis
        rate, vectors = open_rates(block, faintest)
        used = np.flatnonzero(rate.any(axis=0))
        rates.append(rate.take(used, axis=1))
        vectors = vectors.take(used, axis=2)
        couplings.append(vectors if basis is None else basis @ vectors)
    widths = [rate.shape[1] for rate in rates]
    rate = np.concatenate(rates, axis=1)
    coupling = np.concatenate(couplings, axis=2) * np.sqrt(abs(rate))[:, None]
    signs = np.sign(rate).astype(np.int8)

    total = size + sum(widths)
    values = np.zeros((points, total, total), complex)
    values[:, :size, size:] = sources = -1j * coupling
    values[:, size:, :size] = picks = -dagger(coupling)
    values.reshape(points, -1)[:, size * (total + 1) :: total + 1] = signs  # The last diagonal.
    # Sigma is put together again without the rounding in its closed channels.
    i_gamma = (sources * signs[:, None]) @ picks
    values[:, :size, :size] = 0.5 * (i_gamma - sigma - dagger(sigma))

    # The least rate is the slowest channel's, or is negative if a channel amplifies.
    least = rate.min(axis=1, initial=np.inf, where=signs != 0)
    if hopping is None:  # The error of its self-energy is not known. The counts are kwant's guess.
        counts = (rate > 2 * TOLERANCE * contact.scale[:, None]).sum(axis=1)
        channels = OpenChannels(widths, signs, 0 * noise, coupling, counts, sigma)
        hopping = contact.scale
    else:
        channels = OpenChannels(widths, signs, noise / abs(least), coupling)

    # The modes cost up to a hundred times more, so they need a reason.
    # A Sigma that misses the promise is limited by its input, as in a narrow gap, and so are they.
    may_gain = contact.error <= TOLERANCE
    # A rate has the relative error noise / rate, which S inherits. Modes carry an exact current.
    is_slow = (least < SLOW_RATE * hopping) | may_gain & (noise > SAFETY * DEVICE_GOAL * least)
    # Only they follow the convention on a band edge, and only they are finite on a pole.
    is_singular = contact.is_singular | (contact.scale > RESONANT * hopping)
    return contact._replace(
        values=values,
        needs_border=is_slow | is_singular | (contact.status != GOOD),
        is_rough=contact.is_rough | contact.needs_border,  # A large Sigma may cost digits.
        channels=channels,
    )


def open_rates(selfenergy: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenpairs of ``i (Sigma - Sigma^H)``, with exact zeros for closed channels.

    Left to rounding, a closed channel would give each bound state nearby a false broadening.
    """
    gamma = 1j * (selfenergy - dagger(selfenergy))
    # With time reversal it is real, but for the rounding of the self-energy.
    is_real = not gamma.size or not np.count_nonzero(
        abs(gamma.imag) > BACKWARD * largest(selfenergy)[..., None, None]
    )
    rates, vectors = np.linalg.eigh(gamma.real if is_real else gamma)
    rates[abs(rates) <= 2 * noise[..., None]] = 0
    return rates, vectors


class KeptLead:
    """The blocks of a periodic lead's members, from which their modes can be found later.

    A result holds this for as long as it lives, so entries that vanish in every member are dropped.
    """

    def __init__(self, lead: "PeriodicLead") -> None:
        blocks = lead.solver.blocks
        self._is_used = blocks.any(axis=0)
        self._values = blocks[:, self._is_used]
        self._method = lead.solver.method
        self._make = lead.channels
        self.has_modes = lead.has_modes
        self._memo = Memo()

    def channels(self, member: int) -> Channels:
        """The solver of the modes of a member that has some."""

        def solver() -> LeadSolver:
            blocks = np.zeros(self._is_used.shape, complex)
            blocks[self._is_used] = self._values[member]
            return LeadSolver(blocks, method=self._method)

        return self._memo("channels", member, lambda: self._make(solver))


@dataclass(eq=False)
class PeriodicLead:
    """A translationally invariant lead, which we solve ourselves."""

    solver: LeadSolver
    orbitals: NDArray  #: the device's interface orbitals
    order: NDArray  #: the place in the solver's enlarged cell of each orbital of the lead's cell
    eta: float
    bases: tuple[NDArray, ...] = ()  #: of each conserved block, on the interface
    is_mixed: bool = False  #: whether a member breaks the conservation law that was declared
    channels: Any = None  #: gives a member's `Channels`, from a function that gives its solver
    symmetry_key: Any = None  #: equal for leads that declare the same symmetries
    sorted_places: NDArray | None = None  #: of its orbitals, in an order that its reverse shares

    @once
    def rows(self) -> NDArray:
        """The places of the interface orbitals, which come first in the lead's cell."""
        return self.order[: len(self.orbitals)]

    @property
    def size(self) -> int:
        """The size of the matrices that are held for each point."""
        return len(self.order)

    @once
    def kept(self) -> KeptLead:
        return KeptLead(self)

    @once
    def has_modes(self) -> NDArray:
        """For each member, whether it is Hermitian and has no broadening."""
        if self.eta or self.solver.hermitian:
            return np.full(len(self.solver.blocks), not self.eta)
        return np.array([is_hermitian(each) for each in self.solver.blocks])

    def part(self, members: NDArray) -> "PeriodicLead":
        """The lead with some of its members."""
        solver = self.solver.part(members)
        return self if solver is self.solver else replace(self, solver=solver)

    def contact(self, energies: NDArray, shared: dict | None = None) -> Contact:
        """Each member at each energy, as a self-energy. One that is not finite becomes zero.

        `shared` is as in `Request`.
        """
        solver = self.solver

        def solve(some: LeadSolver, energies: NDArray) -> Solution:
            if some.largest_sector > _SMALL_SECTOR:
                return some.solve(energies, "selfenergy", _LEAD_TOLERANCE, self.rows, shared)
            found = some.solve(energies, "selfenergy", TOLERANCE, self.rows, shared)
            return found._replace(method=found.method & SINGULAR)  # So `is_rough` is false below.

        found = at_energies(solve, solver, energies + 1j * self.eta if self.eta else energies)
        sigma, error, method, status = found.reshaped(found.status.size)
        hopping = solver.hopping.repeat(energies.shape[-1])
        sizes = np.abs(sigma).max(axis=(1, 2), initial=0)
        is_large = ~(sizes <= LARGE * hopping)
        if np.count_nonzero(is_large):
            is_infinite = ~np.isfinite(sizes)
            sigma[is_infinite] = sizes[is_infinite] = 0
        error = np.fmin(error, np.inf)  # NaN becomes infinite.
        if np.count_nonzero(status):
            status[(status == INACCURATE) & (error <= TOLERANCE)] = GOOD  # It was asked for more.
        is_rough = np.logical_and(error > SHARP, method & (FLA if solver.method == "auto" else 0))
        scale = np.maximum(sizes, hopping)
        is_far = (abs(energies) > FAR_OFFSET * solver.hopping[:, None]).ravel()
        is_singular = (method & SINGULAR > 0) | is_far & (error > UNITARY)
        return Contact(-sigma, status, error, scale, is_large, is_rough, is_singular)

    def careful_contact(self, energy: complex) -> Contact:
        """A single member at one energy, with a border if that gives more digits."""
        contact = self.contact(np.array([energy]))
        if not (contact.needs_border[0] or contact.is_rough[0]):
            return contact
        solver = self.solver
        energy = energy + 1j * self.eta
        size = len(self.rows)
        first, second, error = solver.subspace(energy)
        hopping = float(solver.hopping[0])
        pull = enlarge(solver.blocks[0])[2] @ second / hopping
        # Solutions that vanish on the interface and do not act on it are of no concern.
        pairs = np.vstack([first[self.rows], pull[self.rows]])
        before, after = np.split(np.linalg.svd(pairs, full_matrices=False)[0][:, :size], 2)

        status = int(contact.status[0])
        if status == POLE:  # That says nothing of the accuracy of the solutions themselves.
            status = GOOD if error <= TOLERANCE else INACCURATE
            if status and solver.hermitian and not energy.imag:
                # On a band edge rounding allows a larger error, and the modes know how large.
                status = min(solver.modes(energy.real).status, INACCURATE)
        values = _bordered(hopping**0.5 * np.eye(size), before, after)
        return _at_one_point(values, hopping, error, status, border=size)

    @property
    def blur(self) -> NDArray:
        """For each member, the relative error that the rounding of its largest terms causes."""
        return self.solver.blur


class OpaqueLead(NamedTuple):
    """A lead that is known only through functions of (params, energy), which count as exact."""

    selfenergy: Callable[[Any, complex], NDArray] | None
    modes: Callable[[Any, complex], tuple[Modes, Any]] | None  #: with what kwant is told of them
    members: list[tuple[Any, str]]  #: the params of each, and their name in a message
    orbitals: NDArray
    memo: Memo  #: of the latest answer, so that a point's second attempt does not ask again

    @property
    def size(self) -> int:
        """The size of the matrices that are held for each point."""
        return len(self.orbitals)

    @property
    def blur(self) -> NDArray:
        """As that of a `PeriodicLead`."""
        return np.zeros(len(self.members))

    @property
    def has_modes(self) -> NDArray:
        """As that of a `PeriodicLead`."""
        return np.full(len(self.members), self.modes is not None)

    def part(self, members: NDArray) -> "OpaqueLead":
        """The lead with some of its members."""
        return self._replace(members=[self.members[member] for member in members.tolist()])

    def ask(self, function: Any, member: int, energy: complex) -> Any:
        """Call one of the two functions."""
        params, label = self.members[member]
        energy = complex(energy) if energy.imag else float(energy.real)
        try:
            key = function, id(self.members[member]), energy
            return self.memo("answer", key, lambda: function(params, energy))
        except Exception as error:
            error.add_note(f"A lead was asked at E = {energy:.12g}{label and f' ({label})'}.")
            raise

    def contact(self, energies: NDArray) -> Contact:
        """As that of a `PeriodicLead`. A point that `needs_border` gets a zero block."""
        rows = np.broadcast_to(energies, (len(self.members), energies.shape[-1]))
        points = [self.careful_contact(x, member) for member, row in enumerate(rows) for x in row]
        empty = np.zeros((1, self.size, self.size))
        points = [
            x._replace(values=empty, needs_border=np.ones(1, bool)) if x.border else x
            for x in points
        ]
        fields: list[Any] = [np.concatenate(x) for x in zip(*(x[:7] for x in points), strict=True)]
        return Contact(*fields)

    def careful_contact(self, energy: complex, member: int = 0) -> Contact:
        """One member at one energy, near a pole with a border if the lead gives only modes."""
        sigma = np.zeros((self.size, self.size), complex)
        if self.selfenergy is not None:
            sigma = self.ask(self.selfenergy, member, energy)
        elif len((modes := self.ask(self.modes, member, energy)[0]).before):
            coupling = modes.coupling
            retarded = np.vstack([modes.before, modes.after])
            before, after = np.split(np.linalg.qr(retarded[:, modes.count :])[0], 2)
            if not np.linalg.svd(before, compute_uv=False)[-1] > 1 / LARGE:
                values = _bordered(coupling, before, after)
                return _at_one_point(values, abs(coupling).max() ** 2, border=len(before))
            sigma = coupling @ after @ np.linalg.solve(before, dagger(coupling))
        scale = float(np.abs(sigma).max(initial=0))
        if not np.isfinite(scale):
            return _at_one_point(np.zeros_like(sigma), 0.0, status=POLE)
        return _at_one_point(-sigma, scale)
