"""What each kind of lead adds to a device: a self-energy, or a border where that is too large.

A lead holds a stack of one or more members, which differ in their parameters. Arrays over points
run through the members, and within each through the energies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge
from .._common.matrices import dagger, is_adjoint, largest
from .._common.solution import FLA, GOOD, INACCURATE, POLE, Solution
from .._common.sparse import Matrix, ordinary_size
from .._common.tolerances import (
    BACKWARD,
    LARGE,
    LEAD_TOLERANCE,
    ROUNDING,
    SHARP,
    TOLERANCE,
)
from .._lead.channels import Channels
from .._lead.solver import LeadSolver


class Border(NamedTuple):
    """The self-energy ``take^H push first^-1 take``, in factors that stay finite at its poles.

    `push` has no unit, and the others that of an energy.
    """

    push: NDArray
    first: NDArray
    take: NDArray


class Stabilized(NamedTuple):
    """A lead's modes at one energy, with the conventions of `Modes`."""

    coupling: NDArray
    before: NDArray
    after: NDArray
    counts: list[int]  #: the open channels of each conserved block
    waves: Any  #: what kwant is told of them


class Response(NamedTuple):
    """A lead at some points."""

    selfenergy: NDArray  #: shape (points, s, s); zero where it is not finite
    status: NDArray
    error: NDArray  #: relative
    scale: NDArray  #: the size of the terms that the lead adds
    large: NDArray  #: where the self-energy is near a pole, or on one
    rough: NDArray  #: where a slower solver would give more digits

    @property
    def noise(self) -> NDArray:
        """The absolute error of the self-energy."""
        return self.scale * np.clip(self.error, ROUNDING, TOLERANCE)

    def take(self, points: Any) -> "Response":
        return Response(*(field[points] for field in self))


class Exact(NamedTuple):
    """A lead at one point, in a form that loses no digits."""

    term: NDArray | Border
    status: int
    scale: float
    noise: float


class PeriodicLead(NamedTuple):
    """A translationally invariant lead, which we solve ourselves."""

    solver: LeadSolver
    orbitals: NDArray  #: the device's interface orbitals
    order: NDArray  #: the place in the solver's enlarged cell of each orbital of the lead's cell
    eta: float
    bases: tuple[NDArray, ...] = ()  #: of each conserved block, on the interface
    mixed: bool = False  #: whether a member breaks the conservation law that was declared
    channels: Callable[[LeadSolver], Channels] | None = None  #: given one member's solver
    declared: Any = None  #: equal for leads that declare the same symmetries
    ranks: NDArray | None = None  #: of the solver's orbitals, in an order that its reverse shares

    @property
    def rows(self) -> NDArray:
        """The places of the interface orbitals, which come first in the lead's cell."""
        return self.order[: len(self.orbitals)]

    @property
    def size(self) -> int:
        """The size of the matrices that are held for each point."""
        return len(self.order)

    def part(self, members: NDArray) -> "PeriodicLead":
        """The lead with some of its members, in ascending order."""
        solver = self.solver
        if len(members) == len(solver.blocks):
            return self
        return self._replace(solver=LeadSolver(solver.blocks[members], method=solver.method))

    def respond(self, energies: NDArray) -> Response:
        """Return the self-energies."""
        energies = energies + 1j * self.eta
        return self.judge(self.solver.solve(energies, "selfenergy", LEAD_TOLERANCE, self.rows))

    def judge(self, found: Solution) -> Response:
        """Turn the solver's self-energies on the interface into a response."""
        values, error, method, status = (x.reshape(found.error.size, *x.shape[2:]) for x in found)
        hopping = self._hopping.repeat(found.error.shape[1])
        sizes = np.abs(values).max(axis=(1, 2), initial=0)
        large, finite = ~(sizes <= LARGE * hopping), np.isfinite(sizes)
        values[~finite], sizes[~finite] = 0, 0
        error = np.nan_to_num(error, nan=np.inf, posinf=np.inf)
        status = np.where(error <= TOLERANCE, status * (status == POLE), status).astype(np.uint8)
        rough = (error > SHARP) & (method & FLA > 0) & (self.solver.method == "auto")
        return Response(values, status, error, np.maximum(sizes, hopping), large, rough)

    def exactly(self, energy: complex) -> Exact:
        """Return the self-energy of a single member, or a border where that gives more digits."""
        found = self.respond(np.array([energy]))
        status = int(found.status[0])
        if not (found.large[0] or found.rough[0]):
            return Exact(found.selfenergy[0], status, found.scale[0], found.noise[0])
        energy, hopping = energy + 1j * self.eta, float(self._hopping[0])
        border, error = self._border(energy, hopping)
        if status == POLE:
            status = self._status_at_pole(energy, error)
        return Exact(border, status, hopping, hopping * np.clip(error, ROUNDING, TOLERANCE))

    @property
    def _hopping(self) -> NDArray:
        return np.abs(np.delete(self.solver.blocks, self.solver.reach, axis=1)).max(axis=(1, 2, 3))

    @property
    def blur(self) -> NDArray:
        """For each member, the relative error that the rounding of its largest terms causes."""
        return self.solver.blur

    def _status_at_pole(self, energy: complex, error: float) -> int:
        """Judge the solutions themselves, of whose accuracy a pole says nothing."""
        if error <= TOLERANCE:
            return GOOD
        if self.solver.hermitian and not energy.imag:
            # On a band edge rounding allows a larger error, and the modes' status knows how large.
            return min(self.solver.modes(energy.real).status, INACCURATE)
        return INACCURATE

    def _border(self, energy: complex, hopping: float) -> tuple[Border, float]:
        first, second, error = self.solver.subspace(energy)
        pull = enlarge(self.solver.blocks[0])[2] @ second / hopping
        # Solutions that vanish on the interface and do not act on it are of no concern.
        count = len(self.rows)
        pairs = np.vstack([first[self.rows], pull[self.rows]])
        pairs = np.linalg.svd(pairs, full_matrices=False)[0][:, :count]
        return Border(pairs[count:], hopping * pairs[:count], hopping * np.eye(count)), error


class OpaqueLead(NamedTuple):
    """A lead that is known only through functions of (params, energy), which count as exact."""

    selfenergy: Callable[[Any, complex], NDArray] | None
    modes: Callable[[Any, complex], Stabilized] | None
    members: list[tuple[Any, str]]  #: the params of each, and their name in a message
    orbitals: NDArray

    @property
    def size(self) -> int:
        """The size of the matrices that are held for each point."""
        return len(self.orbitals)

    @property
    def blur(self) -> NDArray:
        """As that of a `PeriodicLead`."""
        return np.zeros(len(self.members))

    def part(self, members: NDArray) -> "OpaqueLead":
        """The lead with some of its members."""
        return self._replace(members=[self.members[member] for member in members.tolist()])

    def ask(self, function: Any, member: int, energy: complex) -> Any:
        """Call one of the two functions."""
        params, label = self.members[member]
        energy = complex(energy) if energy.imag else float(energy.real)
        try:
            return function(params, energy)
        except Exception as error:
            error.add_note(f"A lead was asked at E = {energy:.12g}{label and f' ({label})'}.")
            raise

    def respond(self, energies: NDArray) -> Response:
        """Return the self-energies."""
        members = range(len(self.members))
        found = [self.exactly(energy, member) for member in members for energy in energies]
        terms, status, scale, _ = zip(*found, strict=True)
        large = np.array([isinstance(term, Border) for term in terms])
        values = np.zeros((len(found), self.size, self.size), complex)
        for point in np.flatnonzero(~large):
            values[point] = terms[point]
        error = np.zeros(len(found))
        return Response(
            values, np.array(status, np.uint8), error, np.array(scale), large, error > 0
        )

    def exactly(self, energy: complex, member: int = 0) -> Exact:
        """Return the self-energy of one member, or a border near its pole."""
        if self.selfenergy is not None:
            term = self.ask(self.selfenergy, member, energy)
        else:
            coupling, before, after, counts, _ = self.ask(self.modes, member, energy)
            term = np.zeros((self.size, self.size))
            if len(before):
                term = from_modes(coupling, before[:, sum(counts) :], after[:, sum(counts) :])
        scale = float(np.abs(term.take if isinstance(term, Border) else term).max(initial=0))
        if not np.isfinite(scale):
            return Exact(np.zeros((self.size, self.size)), POLE, 0.0, 0.0)
        return Exact(term, GOOD, scale, ROUNDING * scale)


def from_modes(coupling: NDArray, before: NDArray, after: NDArray) -> NDArray | Border:
    """Return the self-energy ``coupling after before^-1 coupling^H`` of outgoing modes."""
    before, after = np.split(np.linalg.qr(np.vstack([before, after]))[0], 2)
    if np.linalg.svd(before, compute_uv=False)[-1] > 1 / LARGE:
        return coupling @ after @ np.linalg.solve(before, dagger(coupling))
    root = np.abs(coupling).max()  # of an energy
    return Border(after, root**2 * before, root * dagger(coupling))


def open_channels(selfenergy: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenpairs of ``i (Sigma - Sigma^H)``, with exact zeros for closed channels.

    Left to rounding, a closed channel would give each bound state nearby a false broadening.
    """
    gamma = 1j * (selfenergy - dagger(selfenergy))
    # With time reversal it is real, but for the rounding of the self-energy.
    real = not gamma.size or np.all(
        np.abs(gamma.imag) <= BACKWARD * largest(selfenergy)[..., None, None]
    )
    rates, vectors = np.linalg.eigh(gamma.real if real else gamma)
    return np.where(np.abs(rates) > 2 * noise[..., None], rates, 0), vectors


class Region(NamedTuple):
    """A device at given parameters."""

    hamiltonian: Matrix  #: sparse
    leads: list[PeriodicLead | OpaqueLead]

    def is_hermitian(self) -> bool:
        """Tell whether the device itself is Hermitian to rounding, element by element."""
        matrix = self.hamiltonian
        return is_adjoint(matrix, matrix.conj().T, ordinary_size(matrix))
