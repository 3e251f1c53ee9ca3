"""The determinant and the adjugate of E - H(z) as exact polynomials, and short ways to write them.

A polynomial's variables are the symbols and whatever else stands in the blocks, such as cos(k). Its
length can explode, so `Algebra` counts the work and refuses in time. Each group of orbitals that
are coupled is treated by itself.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from sympy.polys.rings import sring

from .._fla.recurrence import recurrence

_HOPELESS = 10**7  # Terms of a determinant. So many that no cancellation will help.
_MOST_PRODUCTS = 2 * 10**6  # Products of two terms, in one stage. They take a few seconds.
_MOST_TERMS = 5000  # Beyond this a result is slow to build, and nobody could read it.
_COMPLEX_COST = 4  # Complex coefficients are this much slower.
_WORTH_FACTORING = 24  # The most terms that are factorised just to make a formula shorter.
_READABLE = 60  # Terms. Nobody reads more, so the parts of a longer sum are not factorised.
_LONGEST_FRACTION = 10**6  # The largest numerator or denominator that is shown for float input.


def refusal(goal: str) -> ValueError:
    """Return the error for work that would take too long."""
    return ValueError(
        f"These blocks are too large for a closed form of {goal}. Use a smaller cell or a basis "
        "that decouples them, put in numbers for some symbols, or compute values with SemiInfinite."
    )


class Algebra:
    """The polynomials that some expressions give rise to, for one stage of the work.

    `self.arrays` holds the given arrays of expressions, as polynomials of one common ring.
    `goal` names the stage in the error that refuses it.
    """

    def __init__(self, goal: str, *arrays: Any) -> None:
        arrays = tuple(np.array(x, object) for x in arrays)
        flat = [x for array in arrays for x in array.flat]
        self.ring, polynomials = sring(flat, field=True)
        remaining = iter(polynomials)
        self.arrays = [np.fromiter(remaining, object, x.size).reshape(x.shape) for x in arrays]
        self._goal, self._products = goal, 0.0
        known = dict(zip(self.ring.symbols, self.ring.gens, strict=True))
        # The ring takes sin k and cos k for independent variables. `_circles` has their relations.
        sines = [x for x in known if x.func is sympy.sin and sympy.cos(*x.args) in known]
        self._circles = [known[x] ** 2 + known[sympy.cos(*x.args)] ** 2 - 1 for x in sines]

    def _refuse_if(self, too_large: bool) -> None:
        if too_large:
            raise refusal(self._goal)

    def _work(self, left: NDArray, right: NDArray) -> float:
        """Count the products of terms, if each matrix of one stack multiplies each of another."""
        terms = np.frompyfunc(lambda x: 1 + len(self.ring(x)), 1, 1)
        columns = terms(left).reshape(-1, left.shape[-1]).sum(axis=0)
        rows = terms(right).swapaxes(-1, -2).reshape(-1, left.shape[-1]).sum(axis=0)
        return float(columns @ rows * (1 if self.ring.domain.is_QQ else _COMPLEX_COST))

    def multiply(self, left: NDArray, right: NDArray) -> NDArray:
        """Return the product of two matrices."""
        self._products += self._work(left, right)
        self._refuse_if(self._products > _MOST_PRODUCTS)
        return left @ right

    def recurrence(self, blocks: NDArray, copies: int = 1) -> Iterator[tuple[Any, Any]]:
        """The Faddeev-LeVerrier algorithm, which stops before a step that is too long."""
        steps = blocks.shape[-1] // copies
        previous = np.inf
        for k, (matrix, coefficient) in enumerate(recurrence(blocks, copies), 1):
            yield matrix, coefficient
            work = self._work(matrix, blocks)
            # Each step to come is longer than this one, and the next by about the same factor.
            to_come = (steps - k) * work * max(1, work / previous)
            self._products = self._products + work
            previous = work
            self._refuse_if(k < steps and self._products + to_come > _MOST_PRODUCTS)

    def inverse(self, matrix: NDArray, copies: int) -> tuple[NDArray, Any]:
        """Return the inverse as a matrix of polynomials, and its denominator.

        The recurrence ends with matrix M + C = 0, so the inverse is -M / C. Both are shorter if
        each eigenvalue repeats `copies` times. If that proves false, all the steps are taken.
        """
        *_, ((adjugate,), (det,)) = self.recurrence(matrix[None], copies)
        unit = np.diag(np.full(len(matrix), np.array(det, object)))
        if copies > 1 and not self.all_vanish(self.multiply(matrix, adjugate) + unit):
            return self.inverse(matrix, 1)
        return -adjugate, det

    def all_vanish(self, polynomials: NDArray) -> bool:
        return all(vanishes(self.expressions([x])[0]) for x in polynomials.flat)

    def expressions(self, polynomials: Any, uses: int = 1) -> NDArray:
        """Return an array of expanded expressions, with sin^2 + cos^2 = 1 where that is shorter.

        Each will be written out `uses` times, which counts towards the limit on the length.
        """
        array = np.array(polynomials, object)
        self._refuse_if(uses * sum(len(self.ring(x)) for x in array.flat) > _MOST_TERMS)

        def convert(polynomial: Any) -> Any:
            polynomial = self.ring(polynomial)
            for circle in self._circles:
                polynomial = min(polynomial, polynomial.rem(circle), key=len)
            return polynomial.as_expr()

        return np.vectorize(convert, otypes=[object])(array)


def vanishes(expression: Any) -> bool:
    """Tell whether an expanded expression is zero, also by an identity among its functions."""
    # A polynomial in plain symbols hides no identity: it is zero only if it has no terms.
    if expression == 0 or all(x.is_Symbol for x in Algebra("", [expression]).ring.symbols):
        return bool(expression == 0)
    symbols = sorted(expression.free_symbols, key=sympy.default_sort_key)
    point = {x: sympy.Float(0.37 + 0.291 * i) for i, x in enumerate(symbols)}  # Generic.
    terms = [term.xreplace(point).evalf() for term in sympy.Add.make_args(expression)]
    # `simplify` is slow, and is spared if one value shows that the terms do not cancel.
    if all(x.is_number and x.is_finite for x in terms):
        if abs(sum(terms)) > sum(map(abs, terms)) / 1000:
            return False
    return bool(sympy.simplify(expression) == 0)


def compact(expression: Any, variables: Sequence[Any], floats: bool, polish: bool = True) -> Any:
    """Collect an expanded expression in powers of `variables`, and factorise what is short.

    With `floats`, the blocks held some, and long fractions turn into floats again.
    Without `polish` nothing is factorised. Of the forms that are tried, the shortest is returned.
    """
    terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(expression)]
    if len(terms) == 1 and not floats:
        return expression
    options = []
    polish = polish and len(terms) <= _READABLE
    if present := [x for x in variables if expression.has(x)]:
        groups: dict[Any, list[Any]] = {}
        for term in sympy.Add.make_args(expression):
            rest, power = term.as_independent(present[0], as_Add=False)
            groups.setdefault(power, []).append(rest)
        parts = (
            x * compact(sympy.Add(*rest), present[1:], floats, polish) for x, rest in groups.items()
        )
        options.append(sympy.Add(*parts))
    # A long fraction stands for a float of the user's, which 17 digits give back exactly.
    if floats and any(max(abs(c.p), c.q) > _LONGEST_FRACTION for c, _ in terms):
        return options[0] if options else sympy.Add(*(sympy.Float(c, 17) * x for c, x in terms))
    if not polish or len(terms) > _WORTH_FACTORING:
        return options[0] if options else expression
    factored = [] if expression.has(sympy.I) else [sympy.factor(expression)]
    return min(
        [expression, sympy.factor_terms(expression), *factored, *options], key=sympy.count_ops
    )


class Laurent(NamedTuple):
    """``sum(coefficients[i] * z**(lowest + i))``. The first and last coefficients are not zero."""

    lowest: int
    coefficients: NDArray


class ExactSector(NamedTuple):
    """Orbitals that couple to no others. On them, ``(E - H(z))^-1 = adjugate / det``.

    If every band is `copies` times degenerate, the determinant is ``det**copies``.
    """

    orbitals: NDArray
    blocks: NDArray
    copies: int
    det: Laurent
    adjugate: Laurent


def sectors(blocks: NDArray, energy: Any) -> list[ExactSector]:
    """Split blocks of shape (2m + 1, N, N), and run the recurrence on each part."""
    count, labels = connected_components((blocks != 0).any(axis=0), directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [_sector(group, blocks[:, group][:, :, group], energy) for group in groups]


def _sector(orbitals: NDArray, blocks: NDArray, energy: Any) -> ExactSector:
    size = len(orbitals)
    if _most_terms(blocks) > _HOPELESS:
        raise refusal("the determinant")
    algebra = Algebra("the determinant", blocks, [energy])
    exact, (variable,) = algebra.arrays
    # Try the highest degeneracy first, since it takes the fewest steps of the recurrence.
    for copies in (n for n in range(size, 0, -1) if size % n == 0):
        det, adjugate = _polynomials(algebra, exact, variable, copies)
        if copies == 1 or _is_inverse(algebra, exact, variable, det, adjugate):
            break
    return ExactSector(orbitals, blocks, copies, *(_trimmed(algebra, x) for x in (det, adjugate)))


def _most_terms(blocks: NDArray) -> int:
    """Bound the determinant's length, by the products of the rows' terms and by the monomials."""
    terms = np.vectorize(lambda x: len(sympy.Add.make_args(x)) * (x != 0))(blocks)
    symbols = len(set().union(*(x.free_symbols for x in blocks.flat)))
    count, size = blocks.shape[:2]
    monomials = math.comb(size + symbols + 1, size) * count * size
    return min(math.prod((1 + terms.sum(axis=(0, 2))).tolist()), monomials)


def _polynomials(
    algebra: Algebra, blocks: NDArray, energy: Any, copies: int
) -> tuple[NDArray, NDArray]:
    """The paper's Eqs. (4) and (11), by Horner's scheme in the energy.

    Return the determinant and the adjugate. Their first axis runs over the powers z^-d ... z^d.
    """
    m = len(blocks) // 2
    det = np.array([algebra.ring.one])
    adjugate = None
    for matrix, coefficient in algebra.recurrence(blocks, copies):
        det = _times(det, energy, m) + coefficient
        adjugate = matrix if adjugate is None else _times(adjugate, energy, m) + matrix
    assert adjugate is not None
    return det, adjugate


def _times(coefficients: NDArray, energy: Any, m: int) -> NDArray:
    """Multiply by the energy, and make room for m more powers of z on either side."""
    result = np.zeros((len(coefficients) + 2 * m, *coefficients.shape[1:]), object)
    result[m : m + len(coefficients)] = coefficients * np.array(energy, object)
    return result


def _is_inverse(
    algebra: Algebra, blocks: NDArray, energy: Any, det: NDArray, adjugate: NDArray
) -> bool:
    """Tell whether (E - H) adjugate = det, as it is if the bands repeat as often as assumed."""
    rest = _times(adjugate, energy, len(blocks) // 2)
    rest -= det[:, None, None] * np.eye(blocks.shape[-1], dtype=object)
    for i, block in enumerate(blocks):
        rest[i : i + len(adjugate)] -= algebra.multiply(block, adjugate)
    return algebra.all_vanish(rest)


def _trimmed(algebra: Algebra, polynomials: NDArray) -> Laurent:
    """Drop the extreme powers of z that vanish, as they do where the hopping is singular."""
    coefficients = algebra.expressions(polynomials) + sympy.S.Zero
    first, last = 0, len(coefficients) - 1
    while all(map(vanishes, coefficients[first : first + 1].flat)):
        first += 1
    while all(map(vanishes, coefficients[last : last + 1].flat)):
        last -= 1
    return Laurent(first - len(coefficients) // 2, coefficients[first : last + 1])
