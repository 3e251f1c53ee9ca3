"""The sparse Hamiltonian of a finite system, for the sets of a grid.

Both classes here are called with some sets, and return their `Hamiltonians`. Their `offsets` have
the first orbital of each site, and the total last. `entries_per_set` counts the elements that vary.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._common.matrices import is_adjoint, ordinary_size
from .._common.tolerances import NEGLIGIBLE
from .._device.batch import Hamiltonians
from .._device.elimination import Pattern
from .grid import Grid
from .terms import Entries, Terms
from .values import not_finite


@dataclass(eq=False)
class _Places:
    """Where some groups' elements lie in H, and where the transposes of the on-site ones lie."""

    entries: Entries
    mirrors: NDArray  # In the row of elements.
    mixed: NDArray  # The on-site entries that lie off the diagonal.


class _Part(NamedTuple):
    """The entries of H that some groups give, with the shape (sets, entries), and some sizes."""

    places: _Places
    values: NDArray
    # Shape (3, sets): the largest hopping, gain or loss beyond rounding, and `mixed` entry.
    sizes: NDArray


class SweptHamiltonian:
    """That of a finalized Builder, from its terms.

    It has up to three parts: the constants, the functions that the sweep leaves alone, and the
    others. The first two are evaluated once. The places of the entries are kept in the terms' memo.
    """

    def __init__(self, terms: Terms, grid: Grid) -> None:
        self._calls = calls = terms.over(grid)
        self._memo = terms.memo
        self._layout = layout = terms.layout(calls.first)
        constants = terms.constants
        self._fixed = [
            self._memo(
                "constants", (layout, constants), lambda: self._part([0], constants.row[None])
            )
        ]
        self._values = self._fixed[0].values[0]
        # The group of function f has the number f + 1.
        if unswept := {f + 1: x.row for f, x in enumerate(calls.first) if not calls.swept[f]}:
            part = self._part(list(unswept), np.concatenate(list(unswept.values()))[None])
            self._fixed.append(part)
            self._values = np.concatenate([self._values, part.values[0]])
        self._swept = [f for f, is_swept in enumerate(calls.swept) if is_swept]
        self.offsets = layout.offsets
        self.entries_per_set = sum(len(calls.first[f].row) for f in self._swept)

    def __call__(self, sets: range) -> Hamiltonians:
        parts = self._fixed
        varying = np.zeros((len(sets), 0), complex)
        if self._swept:
            elements = np.hstack(self._calls.rows(sets, self._swept))
            parts = [*parts, self._part([f + 1 for f in self._swept], elements)]
            varying = parts[-1].values
        sizes = np.zeros((3, len(sets)))
        for part in parts:
            sizes = np.maximum(sizes, part.sizes)
        scales, gain, mixing = sizes[0], sizes[1], sizes[2]
        if np.count_nonzero(scales) < len(sets):
            scales = np.where(scales > 0, scales, _ordinary_onsite(parts))
        places = [part.places for part in parts]
        pattern = self._memo("pattern", places, lambda: self._pattern(places))
        is_hermitian = gain <= NEGLIGIBLE * scales
        if np.count_nonzero(mixing):
            mixing = mixing / np.where(mixing > 0, scales, 1)
        return Hamiltonians(pattern, self._values, varying, scales, is_hermitian, mixing)

    def _part(self, groups: list[int], elements: NDArray) -> _Part:
        """The entries that these groups give, without those that vanish in all the sets."""
        is_used = np.asarray(elements.any(axis=0))
        if groups != [0]:
            # A potential that vanishes now here and now there must not change the pattern.
            is_used |= np.concatenate([self._layout.diagonals[group - 1] for group in groups])
        key = self._layout, is_used.tobytes()
        places = self._memo(tuple(groups), key, lambda: self._places(groups, is_used))
        values = places.entries.take(elements)
        hoppings = places.entries.hoppings
        onsite = values[:, : hoppings.start]
        gains = abs(onsite - elements.take(places.mirrors, axis=1).conj())
        if gains.any():
            gains -= NEGLIGIBLE * abs(onsite)
        hopping = abs(values[:, hoppings]).max(axis=1, initial=0)
        mixing = abs(onsite.take(places.mixed, axis=1)).max(axis=1, initial=0)
        return _Part(places, values, np.array([hopping, gains.max(axis=1, initial=0), mixing]))

    def _places(self, groups: list[int], is_used: NDArray) -> _Places:
        entries = self._layout.entries(groups, is_used)
        onsite = slice(entries.hoppings.start)
        # In a matrix of n orbitals, the element (j, i) comes (j - i) (n - 1) after (i, j).
        steps = entries.columns[onsite] - entries.rows[onsite]
        orbitals = self._layout.norbs[entries.terms[onsite]]
        return _Places(
            entries, entries.elements[onsite] + steps * (orbitals - 1), steps.nonzero()[0]
        )

    def _pattern(self, places: list[_Places]) -> Pattern:
        rows = np.concatenate([x.entries.rows for x in places])
        columns = np.concatenate([x.entries.columns for x in places])
        return Pattern(int(self.offsets[-1]), rows, columns)


def _ordinary_onsite(parts: list[_Part]) -> NDArray:
    """For each set, the size of an ordinary on-site entry: the largest of the parts' medians."""
    sizes = np.zeros(1)
    for part in parts:
        moduli = np.sort(abs(part.values[:, : part.places.entries.hoppings.start]), axis=1)
        if count := moduli.shape[1]:
            middle = ((moduli == 0).sum(axis=1) + count - 1) // 2  # Of those that do not vanish.
            sizes = np.maximum(sizes, moduli[np.arange(len(moduli)), middle])
    return sizes


class ForeignHamiltonian:
    """The same for a system whose Hamiltonian only its own methods can tell.

    It is read as kwant's solvers read it: through ``hamiltonian_submatrix``, once for each set.
    """

    def __init__(self, syst: Any, grid: Grid) -> None:
        grid.refuse_complex_energy(lambda: getattr(syst, "parameters", None))
        self._syst, self._grid = syst, grid
        self._first, self.offsets = self._read(0)
        self.entries_per_set = 2 * self._first.nnz

    def _read(self, number: int) -> tuple[Any, NDArray]:
        """One set's matrix, and the first orbital of each site."""
        with self._grid.blaming(number):
            found, norbs, _ = self._syst.hamiltonian_submatrix(
                self._grid.args, sparse=True, return_norb=True, params=self._grid.at(number)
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

    def __call__(self, sets: range) -> Hamiltonians:
        matrices = [self._read(number)[0] if number else self._first for number in sets]
        size = int(self.offsets[-1])
        places = [matrix.row.astype(np.int64) * size + matrix.col for matrix in matrices]
        used = np.unique(np.concatenate(places))
        entries = np.zeros((len(sets), len(used)), complex)
        for row, of_matrix, matrix in zip(entries, places, matrices, strict=True):
            row[np.searchsorted(used, of_matrix)] = matrix.data

        scales = np.array([ordinary_size(matrix) for matrix in matrices])
        hermitian = [
            is_adjoint(matrix.tocsr(), matrix.conj().T.tocsr(), scale)
            for matrix, scale in zip(matrices, scales.tolist(), strict=True)
        ]
        rows, columns = (each.astype(np.intc) for each in np.divmod(used, size))
        pattern = Pattern(size, rows, columns)
        none = np.zeros(0, complex)
        return Hamiltonians(pattern, none, entries, scales, np.array(hermitian), np.ones(len(sets)))
