"""A device at one energy: the sparse factorisation of ``E - H - Sigma``, and what it gives."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.real_axis import is_pole, limit
from .._common.solution import GOOD, INACCURATE, POLE
from .._common.sparse import add_blocks, factorized, ordinary_size, random_vectors
from .._common.tolerances import EPS, FAINT, ROUNDING, SHARP, TOLERANCE
from .contacts import Region, Response, open_channels
from .diagonal import inverse_diagonal

_ENTRIES = 2**21  # the most numbers in one batch of right-hand sides


class Factorisation:
    """The device at `energy`, which is number `index` in each lead's response.

    A lead that is near a pole adds further unknowns instead of its self-energy. The methods return
    a value and its status.
    """

    def __init__(
        self, region: Region, energy: complex, responses: list[Response], index: int
    ) -> None:
        self._region, self._energy = region, energy
        self._inner = size = region.hamiltonian.shape[0]
        blocks = []
        #: For each lead: some unknowns, the self-energy as a form on them, and its error.
        self._sinks = []
        for lead, response in zip(region.leads, responses, strict=True):
            own, border = lead.orbitals, response.borders.get(index)
            if border is None:
                blocks.append((own, own, -response.selfenergy[index]))
                self._sinks.append((own, response.selfenergy[index], response.noise[index]))
                continue
            push, first, take = border
            extra = size + np.arange(len(first))
            size += len(extra)
            blocks += [(own, extra, -dagger(take) @ push), (extra, own, -take)]
            blocks.append((extra, extra, first))
            self._sinks.append((extra, dagger(first) @ push, response.noise[index]))
        bare = sp.csc_array(energy * sp.identity(self._inner) - region.hamiltonian)
        sizes = [ordinary_size(bare), *(response.scale[index] for response in responses)]
        self._scale = max(sizes) or abs(energy) or 1.0
        bare.resize((size, size))
        self._matrix = add_blocks(bare, blocks)
        self._solve = self._factorized()
        self._doubt = np.inf if self._solve is None else self._uncertainty()
        self._status = POLE if is_pole(np.inf, self._doubt * EPS / ROUNDING, 0) else GOOD
        if self._status == POLE and self._solve and 0 < abs(energy.imag) < FAINT * self._scale:
            # Just off the axis there is no pole, but rounding has hidden the distance from one.
            self._status = INACCURATE

    def block(self, orbitals: NDArray) -> tuple[Any, int]:
        """Return the Green's function among `orbitals`."""
        if self._status != POLE:
            return self._block(self._solve, orbitals), self._status
        # The block is finite if the state at this energy avoids its orbitals.
        shift = sp.diags(
            1j * SHARP * self._scale * (np.arange(self._matrix.shape[0]) < self._inner)
        )
        near, far = self._factorized(shift), self._factorized(2 * shift)
        if near and far:
            value, change = limit(self._block(solve, orbitals) for solve in (near, far))
            if np.abs(change).max() <= TOLERANCE * max(np.abs(value).max(), 1 / self._scale):
                return value, GOOD
        return np.nan, POLE

    def density(self, closed: bool) -> tuple[Any, int]:
        """Return ``-Im <i|G|i> / pi``; `closed` tells that only the leads can absorb."""
        if self._status == POLE:
            return np.nan, POLE
        if closed:
            return self._injected()[: self._inner], self._status
        starts = [lead.orbitals for lead in self._region.leads[:4]]
        diagonal = inverse_diagonal(self._matrix, starts, self._scale)
        checked = np.r_[np.linspace(0, self._inner - 1, 6).astype(int), np.abs(diagonal).argmax()]
        error = np.abs(diagonal[checked] - self._block(self._solve, checked).diagonal()).max()
        allowed = (TOLERANCE + 10 * self._doubt) * max(np.abs(diagonal).max(), 1 / self._scale)
        status = self._status if error <= allowed else INACCURATE
        return -diagonal[: self._inner].imag / np.pi, status

    def _injected(self) -> NDArray:
        """Return the diagonal of ``G^H Gamma G / 2 pi``, at one solve for each open channel.

        Unlike the imaginary part of `G`, this suffers no cancellation beside a bound state.
        """
        total = np.zeros(self._matrix.shape[0])
        for unknowns, selfenergy, noise in self._sinks:
            rates, vectors = open_channels(selfenergy, noise)
            for batch in _batches(np.flatnonzero(rates), len(total)):
                sources = np.zeros((len(total), len(batch)), complex, order="F")
                np.add.at(sources, unknowns, vectors[:, batch])
                total += np.abs(self._solve(sources)) ** 2 @ rates[batch]
        return total / (2 * np.pi)

    def _uncertainty(self) -> float:
        """Estimate the error of the matrix's smallest eigenvalue, relative to that eigenvalue.

        An eigenvalue, and not a singular value: the inverse of a long chain with one-sided hopping
        is huge without any pole. And only the terms that its vector meets: not a hard wall.
        """
        noise = np.full(self._matrix.shape[0], ROUNDING * abs(self._energy))
        for unknowns, _, error in self._sinks:
            noise[unknowns] += error
        vector = random_vectors(len(noise), 1)
        with np.errstate(all="ignore"):
            for _ in range(3):
                vector = self._solve(vector / np.abs(vector).max())
            sizes = np.abs(vector[:, 0])
            return float((ROUNDING * abs(self._matrix).T @ sizes + noise * sizes).max())

    def _factorized(self, shift: Any = 0) -> Any:
        """Return a solver for the adjoint of the matrix, or None if that is exactly singular.

        The density of states needs many solves with the adjoint, which from the factors of the
        matrix itself take four times as long.
        """
        try:
            return factorized((self._matrix + shift).conj().T, self._scale)
        except RuntimeError:
            return None

    def _block(self, solve: Any, orbitals: NDArray) -> NDArray:
        """Return a block of the inverse, a bounded number of rows at a time."""
        parts, size = [], self._matrix.shape[0]
        for columns in _batches(orbitals, size):
            sources = np.zeros((size, len(columns)), complex, order="F")
            sources[columns, np.arange(len(columns))] = 1
            parts.append(solve(sources)[orbitals])
        return dagger(np.hstack(parts))


def _batches(columns: NDArray, rows: int) -> list[NDArray]:
    width = max(1, _ENTRIES // rows)
    return [columns[start : start + width] for start in range(0, len(columns), width)]
