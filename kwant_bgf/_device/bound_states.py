"""The states bound to a device."""

import operator

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._bound_states.system import (
    AttachedLead,
    Levels,
    State,
    as_cell_numbers,
    lead_values,
)
from .._bound_states.walls import find_levels, mixing_wall, refuse_mixing_wall
from .._chain.blocks import largest_coupling
from .._common.sweep import DEFAULT, solved_chunks
from .batch import DeviceBatch
from .resolvent import GreenEntries


class DeviceStates:
    """The bound states of a device, each normalised over the device and its leads.

    Attributes
    ----------
    energies : ndarray, shape (states,)
        In ascending order, a degenerate level once per state.
    wave_functions : ndarray, shape (states, orbitals)
        The amplitudes on the device. As in ``kwant.wave_function``, each row is a state.
    weights : ndarray, shape (states,)
        Each state's probability in the device.
    lead_weights : ndarray, shape (states, leads)
        Its probability in each lead. With `weights` they add up to 1.
    embedded : ndarray of bool, shape (states,)
        Whether the level lies inside a band of a lead, to which it does not couple.
    """

    def __init__(self, levels: Levels, size: int, orders: list[NDArray]) -> None:
        self._states = levels.states
        self._orders = orders
        self.energies = np.array([state.energy for state in self._states])
        inner = [state.inner for state in self._states]
        self.wave_functions = np.array(inner, complex).reshape(len(self), size)
        self.weights = (np.abs(self.wave_functions) ** 2).sum(axis=1)
        self.lead_weights = np.zeros((len(self), len(orders)))
        for weights, state in zip(self.lead_weights, self._states, strict=True):
            for tail in state.tails:
                weights[tail.lead] += tail.weight
        self.embedded = levels.embedded

    def __len__(self) -> int:
        return len(self._states)

    def __repr__(self) -> str:
        return f"DeviceStates(energies={self.energies}, weights={self.weights})"

    def lead_wave_function(self, lead: int, cells: ArrayLike = 0) -> NDArray:
        """Return the amplitudes of all the states on some cells of a lead.

        Parameters
        ----------
        lead : int
            The lead's number.
        cells : int or array_like of int
            Cell 0 is the first one outside the device.

        Returns
        -------
        ndarray, shape ``(states,) + cells.shape + (orbitals,)``
            The orbitals are those of the finalized lead's cell, in its order.
        """
        if not 0 <= operator.index(lead) < len(self._orders):
            raise ValueError(f"lead is {lead}, but the device has {len(self._orders)} leads.")
        order = self._orders[lead]
        cells = as_cell_numbers(cells)
        values = [lead_values(state.tails, lead, cells, len(order)) for state in self._states]
        return np.array(values, complex).reshape(len(self), *cells.shape, len(order))[..., order]


def device_states(batch: DeviceBatch, window: tuple[float, float], embedded: bool) -> DeviceStates:
    """Return the bound states of one set in a window, whose ends count and may be infinite."""
    hamiltonian = batch.hamiltonians.sparse(0)
    leads = batch.closed_leads("bound_states")
    for number, lead in enumerate(leads):
        refuse_mixing_wall(mixing_wall(lead.solver.blocks[0]), f"Lead {number}")
    if ordinary := max((largest_coupling(lead.solver.blocks[0]) for lead in leads), default=0):
        refuse_mixing_wall(
            abs(sp.triu(hamiltonian, 1).data).max(initial=0) / ordinary, "The device"
        )
    attached = [
        AttachedLead(lead.solver.blocks[0], None, lead.solver.method, lead.orbitals, lead.rows)
        for lead in leads
    ]
    # No level is beyond the norms of the device and of the leads together.
    bound = 1.01 * (abs(hamiltonian).sum(axis=1).max() + sum(_norm(lead) for lead in attached))
    low, high = np.clip(window, -bound - 1e-300, bound + 1e-300)
    ramp = np.sqrt(np.linspace(1, 0, hamiltonian.shape[0]))

    def probe(state: State) -> NDArray:
        """Its squared norm is the state's mean of a linear ramp over the orbitals.

        Degenerate states are chosen to diagonalise that, which separates those that lie far apart.
        """
        return ramp * state.inner

    def trace(energies: NDArray) -> NDArray:
        orbitals = np.arange(hamiltonian.shape[0])
        job = GreenEntries(batch, (orbitals, orbitals), limit=np.inf)
        traces = np.empty(len(energies), complex)
        for chunk, found in solved_chunks([job], 1, energies.astype(complex), DEFAULT):
            traces[chunk.energies] = found.values[0].sum(axis=1)
        return traces

    hermitian = (hamiltonian + hamiltonian.conj().T) / 2
    levels = find_levels(hermitian, None, attached, (low, high), probe, trace if embedded else None)
    return DeviceStates(levels, hamiltonian.shape[0], [lead.order for lead in leads])


def as_window(window: ArrayLike) -> tuple[float, float]:
    """Return `window` as two real numbers in ascending order."""
    ends = np.asarray(window, object)
    if (
        ends.shape != (2,)
        or any(map(np.ndim, ends))
        or np.array(ends.tolist()).dtype.kind not in "iuf"
    ):
        raise TypeError(f"window must be a pair (low, high) of real energies, not {window!r}.")
    low, high = ends.astype(float)
    if not low < high:
        raise ValueError(f"window must be (low, high) with low < high, not {window!r}.")
    return low, high


def as_embedded(embedded: object) -> bool:
    """Whether to search the bands. None stands for the default."""
    if not isinstance(embedded, bool | np.bool_ | None):
        raise TypeError(f"embedded must be True or False, not {embedded!r}.")
    return embedded is None or bool(embedded)


def _norm(lead: AttachedLead) -> float:
    return float(np.abs(lead.blocks).sum(axis=(0, 2)).max())
