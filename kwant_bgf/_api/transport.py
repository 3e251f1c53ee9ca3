"""The scattering matrices of a sweep, and the conductances that follow from them."""

import operator
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapter.results import SMatrix, warn_of_doubts
from .._common.arguments import as_integer, as_numbers
from .._common.solution import POLE
from .._device.swept import SweptAmplitudes
from .._device.transport import Amplitudes, LeadBlock, rows_of


class SMatrices:
    """The result of `Device.smatrix`. Each method gives an array over the points of the sweep.

    In place of a lead, all the methods but `andreev_conductance` also take a pair
    ``(lead, block)``, for one block of the lead's conservation law, as in kwant.

    Attributes
    ----------
    shape : tuple of int
        The axes of the sweep, in its order, and then those of the energy.
    error : ndarray
        Each point's estimated error in the elements of S, or on and beside a threshold in the
        transmissions. It includes what the rounding of the input allows, which on a very narrow
        resonance is more than 1e-10. Above 1e-6 there is an `AccuracyWarning` even then.
    """

    def __init__(self, sweep: SweptAmplitudes, shape: tuple[int, ...], leads: int) -> None:
        self._sweep, self._leads = sweep, leads
        self.shape = shape
        self.error = self._shaped(sweep.gather(lambda part: part.error))

    def __repr__(self) -> str:
        return f"<SMatrices of {self._leads} leads, on points of shape {self.shape}>"

    def transmission(self, lead_out: Any, lead_in: Any) -> NDArray:
        """Return the transmission from `lead_in` to `lead_out`, or for one lead its reflection.

        For a lead that has only a self-energy, it is that of ``kwant.greens_function``.
        """
        out = self._channels(lead_out)
        in_ = self._channels(lead_in)

        return self._shaped(self._sweep.gather(lambda part: part.transmission(out, in_)))

    def submatrix(self, lead_out: Any, lead_in: Any) -> NDArray:
        """Return the elements of S from the modes of `lead_in` to those of `lead_out`.

        They are on two last axes, in the gauge of `Lead.modes`, as in `at`.

        Raises
        ------
        ValueError
            If a number of channels changes within the sweep, or a lead has no modes.
        """
        out = self._channels(lead_out)
        in_ = self._channels(lead_in)
        for given, chosen in (lead_out, out), (lead_in, in_):
            if self._sweep.lacks_modes(chosen[0]):
                raise ValueError(
                    f"Lead {chosen[0]} has only a self-energy or is not Hermitian, so S has no "
                    "elements for it. Use transmission or transmission_eigenvalues."
                )
            counts = np.ravel(self.num_propagating(given))
            if len(changes := np.flatnonzero(counts[1:] != counts[:-1])):
                before, after = (self._name(changes[0] + step) for step in (0, 1))
                raise ValueError(
                    f"The number of channels of lead {given} changes within the sweep: it is "
                    f"{counts[changes[0]]} at {before}, and {counts[changes[0] + 1]} at {after}. "
                    "Split the sweep there, or use at or transmission_eigenvalues."
                )
        if not self.error.size:
            return np.zeros((*self.shape, 0, 0), complex)
        values, doubts = self._sweep.between_modes(np.arange(self.error.size), [out], [in_])
        warn_of_doubts(doubts)
        return values.reshape(self.shape + values.shape[1:])

    def transmission_eigenvalues(self, lead_out: Any, lead_in: Any) -> NDArray:
        """Return the squared singular values of `submatrix`, falling along a last axis.

        A point has as many as the smaller of the two numbers of channels. Where that is fewer than
        at some other point, the rest are zero. They add up to `transmission`, and need no modes.
        """
        out = self._channels(lead_out)
        in_ = self._channels(lead_in)
        most = int(np.minimum(*map(self.num_propagating, (lead_out, lead_in))).max(initial=0))

        def of(part: Amplitudes) -> NDArray:
            rows, left = _open_rows(part, out)
            columns, right = _open_rows(part, in_)
            block = part.values[:, rows, columns] * left[:, :, None] * right[:, None]
            is_finite = np.isfinite(block).all(axis=(1, 2))
            values = np.full((len(block), most), np.nan)
            found = np.linalg.svd(block[is_finite], compute_uv=False)[:, :most] ** 2
            values[is_finite] = np.pad(found, [(0, 0), (0, most - found.shape[1])])
            counts = np.minimum(left.sum(axis=1), right.sum(axis=1))
            values[part.status >= POLE] = np.nan
            return values * (np.arange(most) < counts[:, None])

        return self._sweep.gather(of, shape=(most,)).reshape(*self.shape, most)

    def num_propagating(self, lead: Any) -> NDArray:
        """Return the number of open channels."""
        chosen = self._channels(lead)
        return self._shaped(self._sweep.gather(lambda part: part.open_channels(*chosen), int))

    def conductance_matrix(self) -> NDArray:
        """Return kwant's matrix C with ``I = C V``, in units of e^2/h, on two last axes."""
        leads = np.arange(self._leads)
        result = -self._sweep.gather(Amplitudes.transmissions, shape=2 * leads.shape)
        # C[a, b] = -T[a, b], and the diagonal makes each column sum to zero.
        result[:, leads, leads] = 0
        result[:, leads, leads] = -result.sum(axis=1)
        return result.reshape(self.shape + result.shape[1:])

    def andreev_conductance(
        self, lead_out: int, lead_in: int, *, charges: ArrayLike | None = None
    ) -> NDArray:
        """Return ``dI_out / dV_in = N_e delta - T_ee + T_he``, in units of e^2/h.

        Both leads need a conservation law that separates electrons from holes.

        Parameters
        ----------
        lead_out, lead_in : int
        charges : sequence of 1 and -1, optional
            The charge of each block of that law, such as ``(1, 1, -1, -1)`` if it labels spin too.
            The default is ``(1, -1)``, and any other number of blocks raises ``ValueError``.
        """
        out, in_ = (as_lead(lead, self._leads) for lead in (lead_out, lead_in))
        signs = as_charges(charges)
        for lead in out, in_:
            self._channels((lead, 0))
            blocks = {len(part.channels[lead].widths) for part in self._sweep.parts}
            if others := blocks - {len(signs)}:
                raise ValueError(
                    f"charges is {signs}, but the number of conserved blocks of lead {lead} is "
                    f"{others.pop()}. Give the lead a conservation_law that separates electrons "
                    "from holes, and list each block's charge, as in charges=(1, 1, -1, -1)."
                )
        electrons = [(in_, block) for block, charge in enumerate(signs) if charge > 0]
        incoming = sum(map(self.num_propagating, electrons))
        outgoing = sum(
            charge * self.transmission((out, block), source)
            for block, charge in enumerate(signs)
            for source in electrons
        )
        return (out == in_) * incoming - outgoing  # type: ignore[return-value]

    def at(self, index: Any = ()) -> Any:
        """Return one point as a ``kwant.solvers.common.SMatrix``, in the gauge of `Lead.modes`.

        `index` has an integer for each axis of `shape`. Leads without modes are not among the
        result's ``in_leads`` and ``out_leads``.
        """
        try:
            places = list(map(operator.index, index if np.iterable(index) else [index]))
        except TypeError:
            raise TypeError(f"index must be integers, one an axis, not {index!r}.") from None
        fits = all(-size <= place < size for place, size in zip(places, self.shape, strict=False))
        if len(places) != len(self.shape) or not fits:
            raise IndexError(f"index {index!r} names no one point of the shape {self.shape}.")
        point = int(np.ravel_multi_index(places, self.shape, mode="wrap")) if places else 0
        return SMatrix(self._sweep, point, {})

    def _shaped(self, values: NDArray) -> Any:
        return values.reshape(self.shape)[()]

    def _name(self, point: int) -> str:
        """Such as "index (0, 3), E = 0.5", for a message."""
        index = tuple(map(int, np.unravel_index(point, self.shape)))
        energies = self._sweep.energies
        return f"the index {index}, E = {energies.flat[point % energies.size].real:.15g}"

    def _channels(self, lead: Any) -> LeadBlock:
        return as_lead_block(lead, self._leads, self._sweep.mixed)


def as_charges(charges: Any) -> tuple[int, ...]:
    """Check the charges of a lead's conserved blocks."""
    signs = as_numbers((1, -1) if charges is None else charges, "charges")
    if signs.ndim != 1 or set(signs.tolist()) != {1, -1}:
        raise ValueError(
            f"charges must list 1 for each block of electrons and -1 for each of holes, and have "
            f"both, not {charges!r}."
        )
    return tuple(signs.real.astype(int).tolist())


def as_lead(lead: Any, leads: int) -> int:
    """Check the number of one of so many leads."""
    number = as_integer(lead, "A lead's number")
    if not 0 <= number < leads:
        raise ValueError(f"There is no lead {number}: the device has {leads}, from 0.")
    return number


def as_lead_block(lead: Any, leads: int, mixed: Collection[int] = ()) -> LeadBlock:
    """Check a lead or a pair (lead, block). The `mixed` leads break their conservation law."""
    if isinstance(lead, str) or not np.iterable(lead):
        return as_lead(lead, leads), None
    # A list reads as several leads, so only a tuple is taken for a pair.
    if not isinstance(lead, tuple) or len(lead) != 2:
        raise TypeError(
            f"A lead is a number or a pair (lead, block) as a tuple, not {lead!r}. For several "
            "leads, make one call for each."
        )
    number = as_lead(lead[0], leads)
    if number in mixed:
        raise ValueError(
            f"Lead {number} has no blocks, since its Hamiltonian breaks its conservation law."
        )
    return number, as_integer(lead[1], "A block's number", 0)


def _open_rows(part: Amplitudes, chosen: LeadBlock) -> tuple[slice, NDArray]:
    """The rows of S of a lead or a block, and at each point the mask of the open channels."""
    rows, signs = rows_of(part.channels, *chosen)
    if (signs < 0).any():
        raise ValueError(f"Lead {chosen[0]} amplifies, so it has no transmission eigenvalues.")
    # The rates rise along the rows, so those of a self-energy that are just noise come first.
    after = signs[:, ::-1].cumsum(axis=1)[:, ::-1]
    return rows, (signs > 0) & (after <= part.open_channels(*chosen)[:, None])
