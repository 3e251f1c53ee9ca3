"""The Hamiltonian of a finite system that only its own methods can tell.

It is read as kwant's solvers read it: through ``hamiltonian_submatrix``, once for each set.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._common.matrices import is_adjoint
from .._common.sparse import ordinary_size
from .._device.elimination import Pattern
from .._device.regions import Hamiltonians
from .grid import Grid
from .swept_calls import not_finite


class ForeignTerms:
    """It has the attributes and the method of `DeviceTerms`."""

    def __init__(self, syst: Any, grid: Grid) -> None:
        self._syst, self._grid = syst, grid
        self._first, self.offsets = self._read(0)
        self.width = 2 * self._first.nnz

    def _read(self, number: int) -> tuple[Any, NDArray]:
        """One set's matrix, and the first orbital of each site."""
        with self._grid.blaming(number):
            found, norbs, _ = self._syst.hamiltonian_submatrix(
                (), sparse=True, return_norb=True, params=self._grid.at(number)
            )
            offsets = np.concatenate([[0], np.cumsum(norbs)]).astype(np.int64)
            matrix = sp.coo_array(sp.csr_array(found, dtype=complex))
            if matrix.shape != (offsets[-1], offsets[-1]):
                raise ValueError(
                    f"The system's hamiltonian_submatrix has the shape {matrix.shape}, but its "
                    f"sites have {offsets[-1]} orbitals."
                )
            if number and not np.array_equal(offsets, self.offsets):
                raise ValueError("The numbers of orbitals must stay the same in a sweep.")
            if not np.isfinite(matrix.data).all():
                entry = np.argmin(np.isfinite(matrix.data))
                orbitals = matrix.row[entry], matrix.col[entry]
                sites = np.searchsorted(offsets, orbitals, "right") - 1
                raise not_finite(tuple(dict.fromkeys(sites.tolist())))
        return matrix, offsets

    def hamiltonians(self, sets: range, known: Pattern | None) -> Hamiltonians:
        """The Hamiltonians of some sets. The `known` pattern keeps its analysis, if it serves."""
        matrices = [self._read(number)[0] if number else self._first for number in sets]
        size = int(self.offsets[-1])
        places = [matrix.row.astype(np.int64) * size + matrix.col for matrix in matrices]
        used = np.unique(np.concatenate(places))
        entries = np.zeros((len(sets), len(used)), complex)
        for row, own, matrix in zip(entries, places, matrices, strict=True):
            row[np.searchsorted(used, own)] = matrix.data

        scales = np.array([ordinary_size(matrix) for matrix in matrices])
        hermitian = [
            is_adjoint(matrix.tocsr(), matrix.conj().T.tocsr(), scale)
            for matrix, scale in zip(matrices, scales.tolist(), strict=True)
        ]
        rows, columns = (each.astype(np.intc) for each in np.divmod(used, size))
        pattern = Pattern(size, rows, columns)
        return Hamiltonians(
            pattern=known if known is not None and known.equals(pattern) else pattern,
            fixed=np.zeros(0, complex),
            varying=entries,
            scales=scales,
            hermitian=np.array(hermitian),
        )
