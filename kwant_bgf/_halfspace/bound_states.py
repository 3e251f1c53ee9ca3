"""The states bound to the boundary of a half space."""

import math

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._bound_states.system import (
    AttachedLead,
    Levels,
    State,
    as_cell_numbers,
    lead_values,
)
from .._bound_states.walls import find_levels
from .._chain.bands import Bands
from .._chain.blocks import enlarge, slab
from .._common.sweep import sweep
from .._lead.solver import LeadJob, LeadSolver
from .observable import Observable
from .points import GreenBlock


class BoundStates:
    """The states bound to a boundary: the exact poles of its Green's function.

    Each state is normalised over the whole half space, with the overlap if there is one.

    Attributes
    ----------
    energies : ndarray, shape (states,)
        In ascending order, a degenerate level once per state.
    weights : ndarray, shape (states,)
        The sum of ``|psi|**2`` over cell 0: each state's probability there, and its part of the
        residue of the trace of the Green's function. Degenerate states are combined so as to be
        orthogonal on cell 0 as well.
    decay_lengths : ndarray, shape (states,)
        Far from the boundary the amplitude falls as ``exp(-cell / decay_length)``. It is 0 for a
        state that is confined to a few cells.
    embedded : ndarray of bool, shape (states,)
        Whether the level lies inside a bulk band, to which it does not couple.
    """

    def __init__(self, levels: Levels, orbitals: int, reach: int) -> None:
        self._states = levels.states
        self._orbitals = orbitals
        self._reach = reach
        self.energies = np.array([state.energy for state in self._states])
        self.weights = (np.abs(self.wave_function(0)) ** 2).sum(axis=-1)
        self.decay_lengths = reach * np.array([state.decay_length() for state in self._states])
        self.embedded = levels.embedded

    def __len__(self) -> int:
        return len(self._states)

    def __repr__(self) -> str:
        return f"BoundStates(energies={self.energies}, weights={self.weights})"

    def wave_function(self, cells: ArrayLike = 0) -> NDArray:
        """Return the amplitudes of all the states on some cells.

        Parameters
        ----------
        cells : int or array_like of int
            Cell 0 is the outermost. A distant cell costs no more than a near one.

        Returns
        -------
        ndarray, shape ``(states,) + cells.shape + (N,)``
        """
        cells = as_cell_numbers(cells)
        values = [_values(state, cells, self._orbitals, self._reach) for state in self._states]
        return np.array(values, complex).reshape(len(self), *cells.shape, self._orbitals)


def surface_states(
    solver: LeadSolver, potential: NDArray | None, window: tuple[float, float], embedded: bool
) -> BoundStates:
    """Return the bound states of the cells 0, 1, 2, ... of one set of blocks.

    `potential` is a Hermitian matrix on the first few cells. The ends of the `window` are
    included, and may be infinite. `embedded` says whether to search the bands too.
    """
    if not solver.hermitian:
        raise ValueError(
            "bound_states needs Hermitian blocks, since the poles of any other half space are not "
            "on the real axis. Look at green or spectral_density instead."
        )
    blocks = solver.blocks[0]
    overlap = None if solver.overlap is None else solver.overlap[0]
    orbitals = blocks.shape[-1]
    reach = len(blocks) // 2
    added = np.zeros((0, 0)) if potential is None or not potential.any() else potential
    size = orbitals * reach
    # The region is the enlarged cells that the potential touches, and may be empty.
    count = math.ceil(len(added) / size)
    hamiltonian = slab(enlarge(blocks), count) + np.pad(added, (0, count * size - len(added)))
    metric = None if overlap is None else sp.csr_array(slab(enlarge(overlap), count))
    # The lead is attached to the region's last enlarged cell.
    joint = np.arange(size if count else 0)
    lead = AttachedLead(blocks, overlap, solver.method, (count - 1) * size + joint, joint)

    def outermost(state: State) -> NDArray:
        """The state on cell 0, where degenerate states are to be orthogonal."""
        return _values(state, np.array(0), orbitals, reach)

    def trace(energies: NDArray) -> NDArray:
        """tr G over the region and one enlarged cell more, on which no state can vanish."""
        cells = range(len(added) // orbitals)
        parts = added.reshape(len(cells), orbitals, len(cells), orbitals)
        by_cell = {cell: parts[cell, :, cell] for cell in cells}
        total = np.zeros(len(energies), complex)
        for cell in range(len(cells) + reach):
            job = LeadJob(solver, Observable(GreenBlock((cell, cell), potential=by_cell), "trace"))
            total += sweep([job], (1, len(energies)), complex, energies + 0j).values[0]
        return total

    low, high = np.clip(window, *_spectrum(blocks, overlap, added))
    region = sp.csr_array(hamiltonian), metric
    levels = find_levels(*region, [lead], (low, high), outermost, trace if embedded else None)
    return BoundStates(levels, orbitals, reach)


def _values(state: State, cells: NDArray, orbitals: int, reach: int) -> NDArray:
    """Return one state on small cells, shape ``cells.shape + (orbitals,)``."""
    inner = state.inner.reshape(-1, orbitals)
    flat = cells.ravel()
    # The lead's cells count from the end of the region. Those inside it are filled in afterwards.
    enlarged, part = np.divmod(np.maximum(flat - len(inner), 0), reach)
    values = lead_values(state.tails, 0, enlarged, reach * orbitals)
    values = values.reshape(len(flat), reach, orbitals)[np.arange(len(flat)), part]
    values[flat < len(inner)] = inner[flat[flat < len(inner)]]
    return values.reshape(*cells.shape, orbitals)


def _spectrum(blocks: NDArray, overlap: NDArray | None, potential: NDArray) -> tuple[float, float]:
    """Return an interval that holds every level."""
    if overlap is None:  # Gershgorin's circles, widened so that no level lies on an end.
        levels = blocks[len(blocks) // 2].diagonal().real
        radius = (abs(blocks).sum(axis=(0, 2)) - abs(levels)).max()
        margin = 2 * (radius + (la.norm(potential, 2) if potential.size else 0))
        return levels.min() - margin, levels.max() + margin
    bands = Bands(blocks[None], overlap[None]).samples
    margin = np.ptp(bands)
    if potential.size:
        # The potential moves a level by at most its norm over the lowest eigenvalue of S(k).
        (((_, lowest), *_),) = Bands(overlap[None]).gaps()
        margin += 1.1 * la.norm(potential, 2) / lowest
    return bands.min() - margin, bands.max() + margin
