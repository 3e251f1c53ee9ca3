"""Exact arithmetic on SymPy's polynomials, with a limit on the work, and short ways to write them.

A polynomial's variables are the symbols and whatever else stands in the blocks, such as cos(k).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy
from sympy.polys.rings import sring

from .._fla.recurrence import recurrence

_MOST_PRODUCTS = 2 * 10**6  # Of two terms, in one stage. They take a few seconds.
_MOST_TERMS = 5000  # Beyond this a result is slow to build, and nobody could read it.
_COMPLEX_COST = 4  # Complex coefficients are this much slower.
_WORTH_FACTORING = 24  # Terms, where factors only make a formula shorter.
_READABLE = 60  # Terms. Nobody reads more, so the parts of a longer sum are not factorised.
_LONGEST_FRACTION = 10**6


def refusal(goal: str) -> ValueError:
    """Return the error for work that would take too long."""
    return ValueError(
        f"These blocks are too large for a closed form of {goal}. Use a smaller cell or a basis "
        "that decouples them, put in numbers for some symbols, or compute values with SemiInfinite."
    )


class Algebra:
    """The polynomials that some expressions give rise to, for one stage of the work."""

    def __init__(self, goal: str, *arrays: Any) -> None:
        arrays = tuple(np.array(x, object) for x in arrays)
        flat = [x for array in arrays for x in array.flat]
        self.ring, polynomials = sring(flat, field=True)
        remaining = iter(polynomials)
        self.arrays = [np.fromiter(remaining, object, x.size).reshape(x.shape) for x in arrays]
        self._goal, self._products = goal, 0.0
        known = dict(zip(self.ring.symbols, self.ring.gens, strict=True))
        sines = [x for x in known if x.func is sympy.sin and sympy.cos(*x.args) in known]
        self._circles = [known[x] ** 2 + known[sympy.cos(*x.args)] ** 2 - 1 for x in sines]

    def _refuse_if(self, too_large: bool) -> None:
        if too_large:
            raise refusal(self._goal)

    def _work(self, left: np.ndarray, right: np.ndarray) -> float:
        """Count the products of terms, if each matrix of one stack multiplies each of another."""
        terms = np.frompyfunc(lambda x: 1 + len(self.ring(x)), 1, 1)
        columns = terms(left).reshape(-1, left.shape[-1]).sum(axis=0)
        rows = terms(right).swapaxes(-1, -2).reshape(-1, left.shape[-1]).sum(axis=0)
        return float(columns @ rows * (1 if self.ring.domain.is_QQ else _COMPLEX_COST))

    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the product of two matrices."""
        self._products += self._work(left, right)
        self._refuse_if(self._products > _MOST_PRODUCTS)
        return left @ right

    def recurrence(self, blocks: np.ndarray, copies: int = 1) -> Iterator[tuple[Any, Any]]:
        """The Faddeev-LeVerrier algorithm, which stops before a step that is too long."""
        steps, previous = blocks.shape[-1] // copies, np.inf
        for k, (matrix, coefficient) in enumerate(recurrence(blocks, copies), 1):
            yield matrix, coefficient
            work = self._work(matrix, blocks)
            # Each step to come is longer than this one, and the next by about the same factor.
            to_come = (steps - k) * work * max(1, work / previous)
            self._products, previous = self._products + work, work
            self._refuse_if(k < steps and self._products + to_come > _MOST_PRODUCTS)

    def inverse(self, matrix: np.ndarray, copies: int) -> tuple[np.ndarray, Any]:
        """Return a numerator and a denominator. They are shorter if the eigenvalues repeat."""
        *_, ((adjugate,), (det,)) = self.recurrence(matrix[None], copies)
        unit = np.diag(np.full(len(matrix), np.array(det, object)))
        if copies > 1 and not self.all_vanish(self.multiply(matrix, adjugate) + unit):
            return self.inverse(matrix, 1)
        return -adjugate, det

    def all_vanish(self, polynomials: np.ndarray) -> bool:
        return all(vanishes(self.expressions([x])[0]) for x in polynomials.flat)

    def expressions(self, polynomials: Any, uses: int = 1) -> np.ndarray:
        """Return an array of expanded expressions, with sin^2 + cos^2 = 1 where that is shorter.

        Each will be written out `uses` times.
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
    if expression == 0 or all(x.is_Symbol for x in Algebra("", [expression]).ring.symbols):
        return bool(expression == 0)
    symbols = sorted(expression.free_symbols, key=sympy.default_sort_key)
    point = {x: sympy.Float(0.37 + 0.291 * i) for i, x in enumerate(symbols)}
    terms = [term.xreplace(point).evalf() for term in sympy.Add.make_args(expression)]
    # `simplify` is slow, and is spared if one value shows that the terms do not cancel.
    if all(x.is_number and x.is_finite for x in terms):
        if abs(sum(terms)) > sum(map(abs, terms)) / 1000:
            return False
    return bool(sympy.simplify(expression) == 0)


def compact(expression: Any, variables: Sequence[Any], floats: bool, polish: bool = True) -> Any:
    """Collect an expanded expression in powers of `variables`, and factorise what is short.

    With `floats`, the blocks held some, and long fractions turn into floats again.
    """
    terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(expression)]
    if len(terms) == 1 and not floats:
        return expression
    options, polish = [], polish and len(terms) <= _READABLE
    if present := [x for x in variables if expression.has(x)]:
        groups: dict[Any, list[Any]] = {}
        for term in sympy.Add.make_args(expression):
            rest, power = term.as_independent(present[0], as_Add=False)
            groups.setdefault(power, []).append(rest)
        parts = (
            x * compact(sympy.Add(*rest), present[1:], floats, polish) for x, rest in groups.items()
        )
        options.append(sympy.Add(*parts))
    if floats and any(max(abs(c.p), c.q) > _LONGEST_FRACTION for c, _ in terms):
        return options[0] if options else sympy.Add(*(sympy.Float(c, 17) * x for c, x in terms))
    if not polish or len(terms) > _WORTH_FACTORING:
        return options[0] if options else expression
    factored = [] if expression.has(sympy.I) else [sympy.factor(expression)]
    return min(
        [expression, sympy.factor_terms(expression), *factored, *options], key=sympy.count_ops
    )
