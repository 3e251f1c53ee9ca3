"""SymPy functions that choose the retarded branch once their arguments are numbers.

They work with `subs`, `evalf`, `diff` and `lambdify`, which calls their ``_imp_``. A factor of the
determinant is passed as the arguments ``count, width, energy, *coefficients``. The coefficients are
a table, row by row, in which ``table[i, j]`` multiplies ``z**i * E**j`` for j below `width`. Its
highest power of E comes only with z^count, and with the coefficient one. It has `count` retarded
roots: the smallest ones, at E + i0 if E is real.

Floats are judged in floats, to within their rounding. Exact numbers may hold a gap far below that,
so `precise_roots` judges them with as many digits as it is told.
"""

import functools
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
import sympy
from numpy.typing import NDArray
from sympy.printing.pretty.stringpict import prettyForm

from .._common.tolerances import NO_DIGIT, ROUNDING, SAFETY, SHARP

_NEWTON_STEPS = 200  # A double root gains only one bit with each.
_DOUBLE = 53  # Bits.
_LEAST_BITS = 256  # A branch is chosen this finely even for input as simple as E = 1.
# Imaginary parts that break a tie, relative to the energy's scale. The first that stands clear of
# rounding decides: simple roots need the least, and roots that meet need more.
_NUDGES = 0.0, 1e-12, 1e-9, 1e-6, 1e-4
# We solve for 1 / (z - _ORIGIN), which is finite also where the degree drops. No symmetry of a
# lead is likely to put a root here.
_ORIGIN = 1.3 * np.exp(0.913j)


def _companion(coefficients: NDArray) -> NDArray:
    """For each row of coefficients, a matrix with the eigenvalues 1 / (z - _ORIGIN)."""
    shifted = coefficients.copy()
    degree = coefficients.shape[1] - 1
    for start in range(degree):  # Horner's scheme gives the powers of z - _ORIGIN.
        for i in range(degree - 1, start - 1, -1):
            shifted[:, i] += _ORIGIN * shifted[:, i + 1]
    companion = np.tile(np.eye(degree, k=-1, dtype=shifted.dtype), (len(shifted), 1, 1))
    companion[:, 0] = -shifted[:, 1:] / shifted[:, :1]
    return companion


def _upwards(table: NDArray, energy: NDArray) -> NDArray:
    """A step of the size of the spectrum, away from the real axis, for a list of points."""
    # The roots of E^n + sum a_j E^j are at most about max |a_j|^(1 / (n - j)). Here |z| = 1.
    bounds = abs(table).sum(axis=1)[:, :-1] ** (1 / np.arange(table.shape[-1] - 1, 0, -1))
    sides = np.where(energy.astype(complex).imag < 0, -1j, 1j)
    return sides * np.maximum(abs(energy), bounds.max(axis=1))


def _all_roots(table: NDArray, energy: NDArray) -> tuple[NDArray, NDArray]:
    """Return the roots by rising modulus, and their rounding errors, for a list of points.

    `table` has the shape (points, powers of z, powers of E), and the results (points, roots).
    """
    degree = table.shape[1] - 1
    terms = table * energy[:, None, None] ** np.arange(table.shape[2])
    coefficients = terms.sum(axis=2)
    companion = _companion(coefficients)
    solvable = np.isfinite(companion).all(axis=(1, 2))
    inverse = np.linalg.eigvals(np.where(solvable[:, None, None], companion, 0))
    z = _ORIGIN + 1 / np.where(inverse == 0, ROUNDING, inverse)
    z[~solvable] = np.nan
    z = np.take_along_axis(z, abs(z).argsort(axis=1), axis=1)

    # Rounding moves a root by dP / |P'|. After the shift to _ORIGIN, P's terms are of this `size`.
    powers = np.arange(degree + 1)
    slope = (powers[1:] * coefficients[:, None, 1:] * z[..., None] ** powers[:-1]).sum(axis=2)
    reach = abs(z[..., None] - _ORIGIN) + abs(_ORIGIN)
    size = (abs(terms).sum(axis=2)[:, None] * reach**powers).sum(axis=2)
    return z, ROUNDING * size / abs(slope)


@np.errstate(all="ignore")
def retarded_roots(table: NDArray, energy: NDArray, count: int) -> NDArray:
    """Return the retarded roots by falling modulus, with the shape ``energy.shape + (count,)``.

    They are the `count` smallest. In a band, the last of these ties with the next root at |z| = 1.
    The energy is then nudged off the axis until the two part. That only makes the choice: the
    values returned are the nearest roots at the energy itself.
    """
    shape = energy.shape
    table = table.reshape(-1, *table.shape[-2:])
    energy = energy.ravel()
    roots, errors = _all_roots(table, energy)
    step = _upwards(table, energy)

    merged = _merged(roots, errors)
    chosen = merged[:, :count].copy()
    tied = np.arange(len(energy) if count < roots.shape[1] else 0)
    for nudge in _NUDGES if len(tied) else ():
        z = roots
        if nudge:
            z, errors = _all_roots(table[tied], energy[tied] + nudge * step[tied])
            chosen[tied] = _nearest(merged[tied], z[:, :count])
        inner = abs(z[:, count - 1])
        outer = abs(z[:, count])
        # The error of a multiple root is far overrated, so a difference of a tenth always counts.
        margin = np.minimum(SAFETY * errors[:, count - 1 : count + 1].sum(axis=1), inner / 10)
        tied = tied[outer - inner <= margin]
        if not len(tied):
            break
    chosen = np.take_along_axis(chosen, (-abs(chosen)).argsort(axis=1), axis=1)
    return chosen.reshape(*shape, count)


def _merged(roots: NDArray, errors: NDArray) -> NDArray:
    """Rounding parts a multiple root by far more than it moves their mean, so take the mean."""
    errors = np.minimum(errors, 1e-3 * abs(roots))  # It parts even a fivefold root by less.
    same = abs(roots[:, None] - roots[..., None]) <= np.minimum(errors[:, None], errors[..., None])
    return (same * roots[:, None]).sum(axis=2) / same.sum(axis=2)


def _nearest(roots: NDArray, targets: NDArray) -> NDArray:
    """Give each target the nearest root that no other has taken."""
    distances = abs(roots[:, None] - targets[..., None])
    points = np.arange(len(roots))
    found = np.empty_like(targets)
    for i in range(targets.shape[1]):
        index = distances[:, i].argmin(axis=1)
        found[:, i] = roots[points, index]
        distances[points, :, index] = np.inf
    return found


def precise_roots(
    table: NDArray, energy: NDArray, count: int, bits: int
) -> tuple[NDArray, NDArray]:
    """The retarded roots and the coefficients of z, a step of 2^-bits from the energy.

    All the arrays hold mpmath's numbers for a list of one point. Roots that coincide lose a
    multiple of the bits, so the working precision must be several times as high.
    """
    energy = energy + _upwards(table, energy) * mpmath.ldexp(1, -bits)
    coefficients = (table * energy[:, None, None] ** np.arange(table.shape[2])).sum(axis=2)
    inverses = np.ravel(mpmath.eig(mpmath.matrix(_companion(coefficients)[0]), right=False))
    # An infinite root becomes a huge one, and a vanishing root a tiny one.
    roots = [_ORIGIN + 1 / (inverse or mpmath.eps) or mpmath.eps for inverse in inverses]
    chosen = sorted(roots, key=abs)[:count]
    return np.array([sorted(chosen, key=_size, reverse=True)]), coefficients


def _size(z: NDArray) -> NDArray:
    """The modulus, with its ties broken in a way that does not depend on rounding."""
    # The shift is far above the rounding of a double root, and too small to swap clear moduli.
    return abs(z + 1e-6 * _ORIGIN * abs(z))


@np.errstate(all="ignore")
def square_roots(table: NDArray, energy: NDArray, count: int) -> NDArray:
    """Return, along a last axis, what the square roots in `radicals.py` are on the right branch."""
    terms = table * energy[..., None, None] ** np.arange(table.shape[-1])
    return square_roots_of(retarded_roots(table, energy, count), terms.sum(axis=-1))


def square_roots_of(roots: NDArray, coefficients: NDArray) -> NDArray:
    """The same, given the retarded roots and the coefficients of z along last axes.

    Each square root follows from the root that it must give. For a quadratic,
    z = (sqrt - c1) / (2 c2) means sqrt = c1 + 2 c2 z.
    """
    z = np.moveaxis(roots, -1, 0)
    c = np.moveaxis(coefficients, -1, 0)
    if len(z) == 1:
        return (c[1] + 2 * c[2] * z[0])[..., None]
    # A symmetric quartic takes three: one for w = z + 1/z, and one for the z of each w.
    # The w of the smaller modulus comes first.
    w = z + 1 / z
    swap = _size(w[0]) > _size(w[1])
    z = np.where(swap, z[::-1], z)
    first = np.where(swap, w[1], w[0])
    inner = c[3] + 2 * c[4] * first
    half = (c[3] + inner) / 2
    outer = c[2] - 2 * c[4] + 2 * half * z[0], half + 2 * c[4] * z[1]
    return np.stack([inner / 2, *outer], axis=-1)


def _evaluate(solve: Callable[..., NDArray], count: Any, width: Any, *values: Any) -> NDArray:
    """Call `solve` on a factor whose energy and coefficients are numbers or arrays of them."""
    stack = np.stack(np.broadcast_arrays(*(np.asarray(x, complex) for x in values)), axis=-1)
    return _remembered(solve, _integer(count), _integer(width), stack.shape, stack.tobytes())


@functools.lru_cache(maxsize=4)  # A formula asks for the same roots many times over.
def _remembered(
    solve: Callable[..., NDArray], count: int, width: int, shape: tuple[int, ...], data: bytes
) -> NDArray:
    stack = np.frombuffer(data, complex).reshape(shape)
    return solve(stack[..., 1:].reshape(*shape[:-1], -1, width), stack[..., 0], count)


def _are_numbers(args: tuple[Any, ...]) -> bool:
    return all(x.is_number for x in args)


def _are_rounded(args: tuple[Any, ...]) -> bool:
    """Whether an ordinary float has entered these numbers, so that they have no further digits."""
    return any(number._prec <= _DOUBLE for x in args for number in x.atoms(sympy.Float))


def _vanishes(number: Any) -> bool:
    """Whether an exact number is zero, in that hundreds of its digits cancel.

    What is left of a zero is noise, which changes with the precision. SymPy's own strict test
    would also object to a number of which only the real or the imaginary part vanishes.
    """
    coarse, fine = (abs(number.evalf(digits, maxn=30 * digits)) for digits in (10, 20))
    # Any other number agrees to ten digits, so six leave a margin.
    return bool(fine.is_finite and abs(coarse - fine) >= 1e-6 * fine)


def _bits_for(factor: tuple[Any, ...], asked: int = 0) -> int:
    """How finely to choose the branch: beyond every digit that is asked for or was given."""
    given = [0]
    for number in sympy.Tuple(*factor).atoms(sympy.Rational, sympy.Float):
        fraction = sympy.Rational(number)
        given.append(max(fraction.p.bit_length(), fraction.q.bit_length()))
    return _LEAST_BITS * (1 + max(asked, 2 * max(given)) // _LEAST_BITS)


@functools.lru_cache(maxsize=16)
def _precisely(factor: tuple[Any, ...], bits: int) -> tuple[NDArray, Any]:
    """The retarded roots of a factor, and the square roots in their formula if they have one."""
    count, width = map(_integer, factor[:2])
    # Roots that coincide lose a multiple of the bits: see `precise_roots`.
    with mpmath.workprec(6 * bits):
        values = np.array([x._to_mpmath(6 * bits) + mpmath.mpc(0) for x in factor[2:]])
        energy = values[:1]
        table = values[1:].reshape(1, -1, width)
        roots, coefficients = precise_roots(table, energy, count, bits)
        has_formula = count <= 2 and coefficients.size == 2 * count + 1
        return roots[0], square_roots_of(roots, coefficients)[0] if has_formula else None


def _integer(x: Any) -> int:
    """Also if `evalf` or `lambdify` has made a float of it."""
    return round(complex(x).real)


class _Function(sympy.Function):
    is_commutative = True

    def _eval_evalf(self, prec: int) -> Any:
        return None  # With numbers as arguments, `eval` has already given the value.


class as_complex(_Function):
    """Its argument. It keeps NumPy from refusing the square root of a negative float."""

    @classmethod
    def eval(cls, x: Any) -> Any:
        return x if x.is_number else None

    @staticmethod
    def _imp_(x: Any) -> Any:
        return x + 0j

    def _eval_derivative(self, symbol: Any) -> Any:
        return self.args[0].diff(symbol)

    def _show(self, printer: Any) -> Any:
        return printer._print(self.args[0])

    _sympystr = _latex = _pretty = _show


class nonzero(_Function):
    """The sum of its arguments, or NaN where they cancel, so that 0 / 0 gives no stray number.

    `expand` and `doit` make it a plain sum.
    """

    @classmethod
    def eval(cls, *terms: Any) -> Any:
        if not all(x.is_number for x in terms):
            return None
        total = sympy.Add(*terms)
        if _are_rounded(terms):
            return sympy.nan if np.isnan(cls._imp_(*map(complex, terms))) else total
        return sympy.nan if _vanishes(total) else total

    @staticmethod
    def _imp_(*terms: Any) -> Any:
        total = sum(terms)
        return total * np.where(abs(total) > SHARP * sum(map(abs, terms)), 1, np.nan)[()]

    def doit(self, **hints: Any) -> Any:
        return sympy.Add(*self.args).doit(**hints)

    def _eval_expand_basic(self, **hints: Any) -> Any:
        return sympy.Add(*self.args)

    def _eval_derivative(self, symbol: Any) -> Any:
        return sympy.Add(*self.args).diff(symbol)

    def _sympystr(self, printer: Any) -> str:
        return f"({printer._print(sympy.Add(*self.args))})"

    def _latex(self, printer: Any, exp: Any = None) -> str:
        text = rf"\left({printer._print(sympy.Add(*self.args))}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"

    def _pretty(self, printer: Any) -> Any:
        return prettyForm(*printer._print(sympy.Add(*self.args)).parens())


class retarded(_Function):
    """``retarded(root, index, *factor)`` is plus or minus `root`: the branch that is retarded."""

    @classmethod
    def eval(cls, root: Any, *args: Any) -> Any:
        if not _are_numbers((root, *args)):
            return None
        if _are_rounded(args):
            return root * int(cls._sign(*map(complex, (root, *args))))
        # The arguments are exact. A root that is zero or not finite has no sign to choose.
        if not all(x.is_finite for x in (root.evalf(), *args)) or _vanishes(root):
            return root
        index, factor = _integer(args[0]), args[1:]
        right = _precisely(factor, _bits_for(factor))[1][index]
        ratio = right / root.evalf(20, maxn=600)._to_mpmath(_DOUBLE)  # As in `_vanishes`.
        sign = 1 if ratio.real > 0 else -1
        # The two must agree up to the sign. If they do not, neither branch can be trusted.
        return sign * root if abs(ratio - sign) < NO_DIGIT else sympy.nan

    @staticmethod
    def _sign(root: Any, index: Any, *factor: Any) -> NDArray:
        """Return -1 where `root` points away from the retarded square root, and else 1."""
        right = _evaluate(square_roots, *factor)[..., _integer(index)]
        opposite = abs(np.angle(right) - np.angle(np.asarray(root, complex)))
        return np.where(abs(opposite - np.pi) < np.pi / 2, -1, 1)

    @staticmethod
    def _imp_(root: Any, *args: Any) -> Any:
        return root * retarded._sign(root, *args)[()]

    def _square(self) -> Any:
        return (self.args[0] ** 2).replace(as_complex, lambda x: x, simultaneous=False)

    def _eval_power(self, exponent: Any) -> Any:
        """An even power does not depend on the branch, so it needs no square root."""
        if exponent.is_Integer and abs(exponent) > 1:
            return self._square() ** (exponent // 2) * self ** (exponent % 2)
        return None

    def _eval_derivative(self, symbol: Any) -> Any:
        return self._square().diff(symbol) / (2 * self)

    def _sympystr(self, printer: Any) -> str:
        return f"retarded({printer._print(self.args[0])})"

    def _latex(self, printer: Any, exp: Any = None) -> str:
        text = rf"\left[{printer._print(self.args[0])}\right]_{{\mathrm{{R}}}}"
        return text if exp is None else f"{text}^{{{exp}}}"

    def _pretty(self, printer: Any) -> Any:
        return prettyForm(*prettyForm(*printer._print(self.args[0]).parens("[", "]")).right("_R"))


class retarded_root(_Function):
    """``retarded_root(index, *factor)`` is a retarded root, counted from the largest."""

    @classmethod
    def eval(cls, *args: Any) -> Any:
        if not (_are_numbers(args) and _are_rounded(args)):
            return None
        return sympy.sympify(complex(cls._imp_(*map(complex, args))))

    @staticmethod
    def _imp_(index: Any, *factor: Any) -> Any:
        return _evaluate(retarded_roots, *factor)[..., _integer(index)].copy()[()]

    def _coefficients(self) -> list[Any]:
        """Return the factor's coefficients of z, from z^0 up, as polynomials in the energy."""
        _, _, width, energy, *table = self.args
        rows = [table[i : i + int(width)] for i in range(0, len(table), int(width))]
        return [sum(c * energy**j for j, c in enumerate(row)) for row in rows]

    def _eval_evalf(self, prec: int) -> Any:
        if not _are_numbers(self.args):
            return None
        if not all(x.is_finite for x in self.args):
            return sympy.nan
        index = _integer(self.args[0])
        factor = self.args[1:]
        # This root belongs to a nudged energy. Newton's method takes it to the energy itself.
        start = _precisely(factor, _bits_for(factor, prec))[0][index]
        # A double root costs half the bits, and the sums a few more.
        with mpmath.workprec(2 * prec + 20):
            terms = [c._to_mpmath(2 * prec + 20) for c in self._coefficients()[::-1]]
            z = mpmath.mpc(start)
            for _ in range(_NEWTON_STEPS):
                value, slope = mpmath.polyval(terms, z, derivative=True)
                if not slope or abs(value) <= mpmath.ldexp(abs(slope * z), -prec - 4):
                    break
                z -= value / slope
            return sympy.Expr._from_mpmath(z, prec)

    def _eval_derivative(self, symbol: Any) -> Any:
        # P(z, x) = 0 gives dz/dx = -(dP/dx) / (dP/dz).
        terms = list(enumerate(self._coefficients()))
        slope = sum(i * c * self ** (i - 1) for i, c in terms)
        return -sum(c.diff(symbol) * self**i for i, c in terms) / slope

    def _show(self, printer: Any, **options: Any) -> Any:
        short = sympy.Function("retarded_root")(self.args[0], self.args[3])
        return printer._print(short, **options)

    _sympystr = _latex = _pretty = _show


class named(_Function):
    """``named(n, root)`` is `root`, printed as z_n. `doit` writes it out, if it has a formula."""

    @classmethod
    def eval(cls, label: Any, root: Any) -> Any:
        return root if root.is_number else None

    @staticmethod
    def _imp_(label: Any, root: Any) -> Any:
        return root

    def doit(self, **hints: Any) -> Any:
        return self if self.args[1].func is retarded_root else self.args[1]

    def _eval_derivative(self, symbol: Any) -> Any:
        return self.args[1].diff(symbol).xreplace({self.args[1]: self})

    def _show(self, printer: Any, exp: Any = None) -> Any:
        text = printer._print(sympy.Symbol(f"z_{int(self.args[0])}"))
        return text if exp is None else f"{text}^{{{exp}}}"

    _sympystr = _latex = _pretty = _show
