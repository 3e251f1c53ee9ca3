"""What each kind of lead adds to a device: a self-energy, or a border where that is too large."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge
from .._common.matrices import dagger, is_adjoint
from .._common.solution import FLA, GOOD, INACCURATE, POLE
from .._common.sparse import Matrix, ordinary_size
from .._common.tolerances import LARGE, ROUNDING, SHARP, TOLERANCE
from .._lead.solver import LeadSolver


class Border(NamedTuple):
    """The self-energy ``take^H push first^-1 take``, in factors that stay finite at its poles.

    `push` has no unit, and the others that of an energy.
    """

    push: NDArray
    first: NDArray
    take: NDArray


class Response(NamedTuple):
    """A lead at several energies."""

    selfenergy: NDArray  #: shape (energies, s, s); zero where there is a border or a pole
    borders: dict[int, Border]  #: by the index of the energy
    status: NDArray
    scale: NDArray  #: the size of the terms that the lead adds
    noise: NDArray  #: their absolute error
    rough: NDArray  #: where a slower solver would give more digits


class PeriodicLead(NamedTuple):
    """A translationally invariant lead, which we solve ourselves."""

    solver: LeadSolver
    orbitals: NDArray  #: the device's interface orbitals
    order: NDArray  #: the place in the solver's enlarged cell of each orbital of the lead's cell
    eta: float

    @property
    def rows(self) -> NDArray:
        """The places of the interface orbitals, which come first in the lead's cell."""
        return self.order[: len(self.orbitals)]

    @property
    def size(self) -> int:
        """The size of the matrices that `respond` holds for each energy."""
        return len(self.order)

    def respond(self, energies: NDArray, thorough: bool = False) -> Response:
        """Return the self-energies, or borders near a pole and, if `thorough`, where rough."""
        energies = energies + 1j * self.eta
        found = self.solver.solve(energies, "selfenergy", among=self.rows)
        values, error, method, status = (x[0] for x in found)
        hopping = np.abs(np.delete(self.solver.blocks[0], self.solver.reach, axis=0)).max()
        sizes = np.abs(values).max(axis=(1, 2), initial=0)
        rough = (error > SHARP) & (method & FLA > 0) & (self.solver.method == "auto")
        borders = {}
        for index in np.flatnonzero(~(sizes <= LARGE * hopping) | (rough & thorough)).tolist():
            borders[index], error[index] = self._border(energies[index], hopping)
            values[index], sizes[index], rough[index] = 0, 0, False
            if status[index] == POLE:
                status[index] = self._status_at_pole(energies[index], error[index])
        scale = np.maximum(sizes, hopping)
        noise = scale * np.clip(np.nan_to_num(error), ROUNDING, TOLERANCE)
        return Response(values, borders, status, scale, noise, rough)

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
    """A lead that is known only through a function of the energy."""

    function: Callable[[complex], NDArray | Border]
    orbitals: NDArray

    @property
    def size(self) -> int:
        """The size of the matrices that `respond` holds for each energy."""
        return len(self.orbitals)

    def respond(self, energies: NDArray, thorough: bool = False) -> Response:
        """Return what the function gives at each energy, which is taken as exact."""
        values = np.zeros((len(energies), self.size, self.size), complex)
        status = np.full(len(energies), GOOD, np.uint8)
        borders, scale = {}, np.zeros(len(energies))
        for index, energy in enumerate(energies.tolist()):
            result = self.function(energy if energy.imag else energy.real)
            if isinstance(result, Border):
                borders[index], scale[index] = result, np.abs(result.take).max()
            elif np.isfinite(result).all():
                values[index], scale[index] = result, np.abs(result).max(initial=0)
            else:
                status[index] = POLE
        return Response(values, borders, status, scale, ROUNDING * scale, scale < 0)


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
    rates, vectors = np.linalg.eigh(1j * (selfenergy - dagger(selfenergy)))
    return np.where(np.abs(rates) > 2 * noise[..., None], rates, 0), vectors


class Region(NamedTuple):
    """A device at given parameters."""

    hamiltonian: Matrix  #: sparse
    leads: list[PeriodicLead | OpaqueLead]

    def is_hermitian(self) -> bool:
        """Tell whether the device itself is Hermitian to rounding, element by element."""
        matrix = self.hamiltonian
        return is_adjoint(matrix, matrix.conj().T, ordinary_size(matrix))
