"""Join the sectors' results, and write them out as short as they can be."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from .._common.caches import once
from .algebra import ExactSector, Laurent, compact, sectors
from .boundary import Boundary, Quotient
from .functions import named, nonzero, retarded, retarded_root
from .radicals import solve

_LONGEST_WRITTEN_OUT = 600  # Characters of a matrix, beyond which its roots are printed by name.


class Formulas:
    """All closed forms of some blocks, an array of expressions of shape (2m + 1, N, N)."""

    def __init__(self, blocks: NDArray) -> None:
        taken = {str(x) for entry in blocks.flat for x in entry.free_symbols}
        self.energy = _symbol(taken, "E", "omega")
        self.z = _symbol(taken, "z", "zeta")
        # Terms must cancel exactly, so floats become fractions until the results are written out.
        floats = {x for entry in blocks.flat for x in entry.atoms(sympy.Float)}
        exact = {x: _fraction(x) for x in floats}
        blocks = np.vectorize(lambda x: sympy.expand(x.xreplace(exact)), otypes=[object])(blocks)
        self._floats = bool(floats)
        self._shape = blocks.shape
        self._sectors = sectors(blocks, self.energy)
        self._boundaries: dict[int, tuple[Boundary, list[Any]]] = {}

    def _compact(self, expression: Any, *variables: Any) -> Any:
        return compact(expression, [*variables, self.energy], self._floats)

    def _in_z(self, polynomial: Laurent, *entry: int) -> Any:
        """Write out a polynomial, with z^n + z^-n where these have one coefficient."""
        terms = dict(
            enumerate(np.moveaxis(polynomial.coefficients, 0, -1)[entry], polynomial.lowest)
        )
        total = sympy.S.Zero
        for n, c in terms.items():
            paired = n != 0 and terms.get(-n) == c
            if n > 0 or not paired:
                total += self._compact(c) * (self.z**n + int(paired) * self.z**-n)
        return _rebuilt(total)

    def determinant(self) -> Any:
        return sympy.Mul(*(self._in_z(x.det) ** x.copies for x in self._sectors))

    def adjugate(self) -> Any:
        """Each sector's block is its own adjugate, times the rest of the whole determinant."""
        matrix = sympy.zeros(self._shape[1])
        whole = self.determinant()
        for sector in self._sectors:
            others = whole / self._in_z(sector.det)
            for (i, a), (j, b) in _pairs(sector.orbitals):
                matrix[a, b] = others * self._in_z(sector.adjugate, i, j)
        return matrix.as_immutable()

    @once
    def _roots(self) -> list[list[Any]]:
        """Each sector's retarded roots. A degeneracy of all its bands does not repeat them here."""
        found = (solve(x.det.coefficients, self.energy, self._compact) for x in self._sectors)
        return [list(map(_rebuilt, roots)) for roots in found]

    @once
    def _names(self) -> dict[Any, Any]:
        """A root is named after its first place among all of them."""
        every = self._every_root()
        return {root: named(every.index(root) + 1, root) for root in every}

    def _every_root(self) -> list[Any]:
        pairs = zip(self._sectors, self._roots, strict=True)
        return [root for sector, roots in pairs for root in roots * sector.copies]

    def _shown(self, root: Any) -> Any:
        """Return the root's formula in radicals, or its name if it has none."""
        return self._names[root] if root.func is retarded_root else root

    def roots(self) -> tuple[Any, ...]:
        return tuple(map(self._shown, self._every_root()))

    def selfenergy(self) -> Any:
        return self._matrix(Boundary.selfenergy, self._shape[0] // 2)

    def green(self) -> Any:
        return self._matrix(Boundary.green, 1)

    def _matrix(self, quantity: Callable[[Boundary], Quotient], cells: int) -> Any:
        """Assemble the sectors' `quantity` on so many `cells`, and put in the roots for `sums`."""
        size = self._shape[1]
        matrix = sympy.zeros(cells * size)
        for index, sector in enumerate(self._sectors):
            boundary, sums = self._boundary(index, sector)
            whole, numerators, denominator, outer = quantity(boundary)
            names = [self._names[root] for root in self._roots[index]]
            values = {x: _symmetric(n, names) for n, x in enumerate(sums, 1)}
            denominator = _guarded(self._compact(denominator, *sums))
            outer = self._compact(outer, *sums)
            if len(sector.orbitals) == 1 and outer != 1:
                outer = _without_root(outer, self._roots[index], sector.det.coefficients)
            orbitals = (size * np.arange(cells)[:, None] + sector.orbitals).ravel()
            for (i, a), (j, b) in _pairs(orbitals):
                first, second = (self._compact(x[i, j], *sums) for x in (whole, numerators))
                matrix[a, b] = _rebuilt((first + second / denominator) / outer).xreplace(values)
        # With at most one root in each sector, a short result shows their formulas and no names.
        if all(len(roots) <= 1 for roots in self._roots):
            written_out = matrix.xreplace({x: self._shown(z) for z, x in self._names.items()})
            matrix = written_out if len(str(written_out)) < _LONGEST_WRITTEN_OUT else matrix
        return matrix.as_immutable()

    def _boundary(self, index: int, sector: ExactSector) -> tuple[Boundary, list[Any]]:
        if index not in self._boundaries:
            sums = [sympy.Dummy(f"e{n}") for n, _ in enumerate(self._roots[index], 1)]
            self._boundaries[index] = Boundary(sector, self.energy, sums), sums
        return self._boundaries[index]


def _symbol(taken: set[str], *names: str) -> Any:
    """Return a symbol that cannot be mistaken for one of the blocks."""
    spare = (f"{names[0]}_{'x' * n}" for n in range(1, len(taken) + 2))
    return sympy.Symbol(next(name for name in (*names, *spare) if name not in taken))


def _rebuilt(x: Any) -> Any:
    """Multiply out the 2*(a + b) that factorising leaves, on which SymPy's `cse` goes wrong."""
    return x.func(*map(_rebuilt, x.args)) if x.args else x


def _guarded(denominator: Any) -> Any:
    """Wrap each sum among the factors in `nonzero`, so that a 0 / 0 evaluates to NaN."""
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(denominator))
    return sympy.Mul(*((nonzero(*x.args) if x.is_Add else x) ** n for x, n in powers))


def _without_root(outer: Any, roots: list[Any], det: NDArray) -> Any:
    """For a simple chain, write P_out(0) in the textbook's form. Otherwise keep `outer`.

    The root of c0 + c1 z + c2 z^2 is z = -2 c0 / (c1 + sqrt). So P_out(0) = -c0 / z is half of
    that denominator.
    """
    if len(det) == 3 and len(roots) == 1 and roots[0].has(retarded):
        (total,) = (x.base for x in sympy.Mul.make_args(roots[0]) if x.has(retarded))
        return sympy.Mul(sympy.S.Half, total, evaluate=False)
    return outer


def _fraction(number: Any) -> Any:
    """Return the decimal fraction that a float was typed as."""
    return sympy.Rational(repr(float(number)))


def _pairs(orbitals: NDArray) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """List a sector's entries as ((i, a), (j, b)): [i, j] in the sector is [a, b] in the whole."""
    places = list(enumerate(orbitals.tolist()))
    return [(row, column) for row in places for column in places]


def _symmetric(n: int, roots: list[Any]) -> Any:
    """Return the sum of all products of n roots."""
    return sympy.Add(*(sympy.Mul(*chosen) for chosen in itertools.combinations(roots, n)))
