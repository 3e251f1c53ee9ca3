"""Solve independent blocks of one size: FLA first, and the stable solver where it fails."""

import numpy as np

from .blocks import adjoint, dagger, passive_sides
from .solution import SCHUR, Modes, Solution, Subspace
from .split import Family
from .stable import Stable
from .threads import checkpoint


class FamilySolver:
    def __init__(self, family: Family, method: str, hermitian: bool) -> None:
        self.basis, blocks, overlap, self.shift, self.floor = family
        self.sets, self.copies = blocks.shape[:2]
        self.blocks = blocks.reshape(-1, *blocks.shape[2:])
        self.overlap = None if overlap is None else overlap.reshape(self.blocks.shape)
        if self.overlap is not None:
            self.overlap = (self.overlap + adjoint(self.overlap)) / 2
        if hermitian:
            self.blocks = (self.blocks + adjoint(self.blocks)) / 2
            self.passive = np.ones((len(self.blocks), 2), bool)
        else:
            self.passive = passive_sides(self.blocks)
        self.reach = blocks.shape[2] // 2
        self.size = self.reach * blocks.shape[-1]
        self.method = method

    def _stable(self, index: int) -> Stable:
        overlap = None if self.overlap is None else self.overlap[index]
        return Stable(self.blocks[index], overlap, self.passive[index], self.floor)

    def _enlarged_basis(self, index: int) -> np.ndarray:
        return np.kron(np.eye(self.reach), self.basis[index])

    def solve(self, energies: np.ndarray, quantity: str) -> Solution:
        points = len(self.blocks), len(energies)
        values = np.empty(points + (self.size, self.size), complex)
        error, status = np.empty(points), np.empty(points, np.uint8)
        for i in range(points[0]):
            stable = self._stable(i)
            for j, energy in enumerate(energies - self.shift):
                checkpoint()
                values[i, j], error[i, j], status[i, j] = stable.solve(energy, quantity)
        shape = self.sets, self.copies, len(energies)
        values = values.reshape(shape + values.shape[2:])
        b = self.blocks.shape[-1]
        if quantity == "trace":
            total = np.trace(values[..., :b, :b], axis1=-2, axis2=-1).sum(axis=1)
        else:
            total = sum(self._enlarged_basis(i) @ values[:, i] @ dagger(self._enlarged_basis(i)) for i in range(self.copies))
        error, status = error.reshape(shape).max(axis=1), status.reshape(shape).max(axis=1)
        return Solution(total, error, np.full(error.shape, SCHUR, np.uint8), status)

    def subspaces(self, energy: complex) -> list[Subspace]:
        parts = []
        for i in range(self.copies):
            first, second, error = self._stable(i).subspace(energy - self.shift)
            basis = self._enlarged_basis(i)
            parts.append(Subspace(basis @ first, basis @ second, error))
        return parts

    def modes(self, energy: complex) -> list[Modes]:
        parts = []
        for i in range(self.copies):
            part, basis = self._stable(i).modes(energy - self.shift), self._enlarged_basis(i)
            parts.append(part._replace(wave_functions=basis @ part.wave_functions, coupling=basis @ part.coupling))
        return parts
