"""From the options of one call of `SemiInfinite` to the observable that it asks for."""

from typing import Any

import numpy as np
import scipy.linalg

from .._common.arguments import as_integer, check_size
from .._halfspace.crystal import Crystal
from .._halfspace.green_block import GreenBlock
from .._halfspace.observable import Observable
from . import surface_arguments as arguments


class Observables:
    """Knows the cell and the potentials on the two halves, as the user gave them."""

    def __init__(
        self, crystal: Crystal, sites: Any, potential: dict[int, Any], opposite: dict[int, Any]
    ) -> None:
        self._crystal, self._sites = crystal, sites
        self._potential, self._opposite = potential, opposite

    def selfenergy(self, form: str = "matrix") -> Observable:
        """The self-energy of the half space with its potential."""
        return Observable(
            GreenBlock(potential=self._matrices(self._potential), selfenergy=True), form
        )

    def green(self, cells: Any, bulk: bool, thickness: Any) -> Observable:
        """A block of the Green's function."""
        return Observable(self._element(cells, bulk, thickness))

    def density(
        self, cell: Any, bulk: bool, thickness: Any, per_orbital: bool, operator: Any
    ) -> Observable:
        """A spectral density."""
        cell = as_integer(cell, "cell")
        block = self._element((cell, cell), bulk, thickness)
        if operator is not None:
            operator = self._matrix(operator, "operator")
            arguments.check_hermitian(operator, "operator", "For any other, take it from green.")
        return Observable(block, "diagonal" if per_orbital else "trace", operator, density=True)

    def hermitian_potential(self) -> np.ndarray | None:
        """The potential as one matrix on the cells from 0 to the deepest that it touches."""
        if not self._potential:
            return None
        size, count = self._crystal.size, max(self._potential) + 1
        check_size(size, count)
        by_cell, zero = self._matrices(self._potential), np.zeros((size, size))
        matrix = scipy.linalg.block_diag(*(by_cell.get(cell, zero) for cell in range(count)))
        arguments.check_hermitian(matrix, "potential", "Only then are there bound states.")
        return matrix

    def _matrix(self, value: Any, name: str) -> np.ndarray:
        return arguments.as_cell_matrix(value, name, self._sites, self._crystal.norbs)

    def _matrices(self, potential: dict[int, Any]) -> dict[int, np.ndarray]:
        return {cell: self._matrix(value, "potential") for cell, value in potential.items()}

    def _element(self, cells: Any, bulk: bool, thickness: Any) -> GreenBlock:
        row, column = arguments.as_cells(cells)
        if bulk:
            if thickness is not None:
                raise ValueError("The bulk has no thickness: pass bulk=True or thickness alone.")
            first = min(row, column)
            return GreenBlock((row - first, column - first), bulk=True)
        if min(row, column) < 0:
            raise ValueError(
                f"There is no cell {min(row, column)}: the half space is the cells 0, 1, 2, ... "
                "Use reversed() for the other half, or bulk_green for the uncut crystal."
            )
        potential = self._matrices(self._potential)
        if thickness is None:
            return GreenBlock((row, column), potential=potential)
        thickness = as_integer(thickness, "thickness", 1)
        deepest = max(row, column, *self._potential, *self._opposite)
        if deepest >= thickness:
            raise ValueError(
                f"thickness={thickness} has the cells 0 ... {thickness - 1}, but cell {deepest} "
                "is asked for or carries a potential. Make the slab thicker."
            )
        for depth, matrix in self._matrices(self._opposite).items():
            potential[thickness - 1 - depth] = potential.get(thickness - 1 - depth, 0) + matrix
        return GreenBlock((row, column), thickness=thickness, potential=potential)
