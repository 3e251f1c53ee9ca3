"""A device's Green's function ``(E - H - Sigma(E))^-1`` and density of states, over a sweep."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger, pivoted_inverse
from .._common.report import warn
from .._common.solution import GOOD, POLE, Solution
from .._common.sweep import Resources, sweep
from .._common.tolerances import DEGENERATE, LARGE, NO_DIGIT, TOLERANCE
from .._lead.job import seconds_per_point
from .contacts import OpaqueLead, Region, Response, open_channels
from .factorisation import Factorisation

_DENSE = 64  # up to this size, all energies are inverted together as dense matrices


def evaluate(
    region: Region, energies: NDArray, orbitals: NDArray | None, resources: Resources
) -> NDArray:
    """Return the Green's function among `orbitals`, or for None the LDOS of them all."""
    resolvent = _Resolvent(region, orbitals)
    shape, dtype, flat = resolvent.shape, resolvent.dtype, energies.ravel()
    if 0 in shape:
        return np.zeros(energies.shape + shape, dtype)
    if resources.threads is None and any(isinstance(lead, OpaqueLead) for lead in region.leads):
        resources = resources._replace(
            threads=1
        )  # The user's functions need not be safe in threads.
    solution = sweep(resolvent, flat, resources)
    warn(solution, flat, "density of states" if orbitals is None else "Green's function")
    return solution.values.reshape(energies.shape + shape)


class _Resolvent:
    """One quantity of one device. It is a job for `sweep`."""

    gains_from_threads = True

    def __init__(self, region: Region, orbitals: NDArray | None) -> None:
        self._region, self._orbitals = region, orbitals
        self._inner = inner = region.hamiltonian.shape[0]
        self._hermitian = orbitals is None and region.is_hermitian()
        self._is_dense = inner <= _DENSE
        self.shape: tuple[int, ...] = (inner,) if orbitals is None else (len(orbitals),) * 2
        self.dtype = float if orbitals is None else complex
        sizes = [inner if self._is_dense else 1, *(lead.size for lead in region.leads)]
        self.size = 1, 4 * max(sizes) ** 2
        self.cost = 2e-6 + 1e-9 * inner**3 if self._is_dense else 1e-3 + 1e-5 * inner
        for lead in region.leads:
            self.cost += 1e-4 if isinstance(lead, OpaqueLead) else seconds_per_point(lead.solver)

    def part(self, sets: slice) -> _Resolvent:
        """Return the only member of this stack of one."""
        return self

    def __call__(self, energies: NDArray) -> Solution:
        values = np.empty((len(energies), *self.shape), self.dtype)
        status = np.full(len(energies), GOOD, np.uint8)
        remaining = np.arange(len(energies))
        responses = [lead.respond(energies, not self._is_dense) for lead in self._region.leads]
        if self._is_dense:
            values[:], doubtful = self._dense(energies, responses)
            status[:] = np.max([status, *(response.status for response in responses)], axis=0)
            remaining = np.flatnonzero(doubtful)
            responses = [lead.respond(energies[remaining], True) for lead in self._region.leads]
        for index, place in enumerate(remaining):
            status[place] = max([GOOD, *(response.status[index] for response in responses)])
            if status[place] != POLE:
                values[place], own = self._sparse(energies[place], responses, index)
                status[place] = max(status[place], own)
        values[status == POLE] = np.nan * np.ones((), self.dtype)
        status = status[None]
        return Solution(values[None], np.full(status.shape, np.nan), 0 * status, status)

    def _sparse(self, energy: complex, responses: list[Response], index: int) -> tuple[Any, int]:
        point = Factorisation(self._region, energy, responses, index)
        if self._orbitals is None:
            return point.density(self._hermitian and not energy.imag)
        return point.block(self._orbitals)

    def _dense(self, energies: NDArray, responses: list[Response]) -> tuple[NDArray, NDArray]:
        """Return the values, and which of them are near enough to a pole to need more care."""
        hamiltonian = self._region.hamiltonian.toarray()
        matrices = energies[:, None, None] * np.eye(self._inner) - hamiltonian
        for lead, response in zip(self._region.leads, responses, strict=True):
            where: Any = slice(None), lead.orbitals[:, None], lead.orbitals
            np.subtract.at(matrices, where, response.selfenergy)
        # Rows of equal size keep a hard wall from being the pivot of a neighbour.
        rows = np.abs(matrices).max(axis=2, keepdims=True)
        rows[rows == 0] = 1
        green = pivoted_inverse(matrices / rows) / rows.swapaxes(1, 2)
        largest = np.abs(green).max(axis=(1, 2))
        doubtful = ~(
            largest * (np.abs(energies) + np.abs(hamiltonian).max()) < NO_DIGIT / DEGENERATE
        )
        for response in responses:
            doubtful |= largest * response.noise > np.where(
                response.rough, TOLERANCE, NO_DIGIT / LARGE
            )
            doubtful[list(response.borders)] = True
        if self._orbitals is not None:
            return green[:, self._orbitals[:, None], self._orbitals], doubtful
        density = -green.diagonal(axis1=1, axis2=2).imag / np.pi
        if self._hermitian:
            real = np.flatnonzero(energies.imag == 0)
            density[real] = 0  # and then the diagonal of G^H Gamma G / 2 pi, as in Factorisation
            for lead, response in zip(self._region.leads, responses, strict=True):
                rates, vectors = open_channels(response.selfenergy[real], response.noise[real])
                waves = np.abs(dagger(vectors) @ green[real[:, None], lead.orbitals]) ** 2
                density[real] += np.einsum("ec,eci->ei", rates, waves) / (2 * np.pi)
        return density, doubtful
