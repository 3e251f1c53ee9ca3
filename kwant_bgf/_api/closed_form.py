"""`closed_form`: the method on SymPy's matrices."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._common.caches import once

_MOST_ORBITALS = 24  # Times the range. Smaller models are refused by the work that they would take.
_SHAPE = "an odd number of square matrices of one size, or of scalars, such as [-t, 0, -t]"


class ClosedForm:
    """The formulas of one model. Each is worked out when it is first asked for.

    Attributes
    ----------
    energy, z : sympy.Symbol
        They are called E and z, or omega and zeta if the blocks use those names.
    """

    def __init__(self, formulas: Any) -> None:
        self._formulas = formulas
        self.energy = formulas.energy
        self.z = formulas.z

    @once
    def determinant(self) -> Any:
        """The determinant of ``energy - H(z)``."""
        return self._formulas.determinant()

    @once
    def adjugate(self) -> Any:
        """The adjugate of ``energy - H(z)``, an N x N matrix."""
        return self._formulas.adjugate()

    @once
    def roots(self) -> tuple[Any, ...]:
        """The determinant's retarded roots, a repeated one as often as it occurs.

        The other formulas print ``roots[0]`` as z_1, and so on.
        """
        return self._formulas.roots()

    @once
    def selfenergy(self) -> Any:
        """The mN x mN self-energy, as `SemiInfinite.selfenergy` gives it."""
        return self._formulas.selfenergy()

    @once
    def green(self) -> Any:
        """The N x N Green's function of the outermost cell, as `SemiInfinite.green` gives it."""
        return self._formulas.green()

    def __repr__(self) -> str:
        return f"<ClosedForm with the determinant {self.determinant}>"

    def _repr_latex_(self) -> str:
        latex = _sympy().latex
        energy = latex(self.energy)
        z = latex(self.z)
        lines = [rf"\det({energy} - H({z})) &= {latex(self.determinant)}"]
        names = [f"z_{{{n}}}" for n in range(1, len(self.roots) + 1)]
        roots = zip(names, map(latex, self.roots), strict=True)
        lines += [f"{name} &= {root}" for name, root in roots if root != name]
        return r"$\displaystyle\begin{aligned}" + r"\\ ".join(lines) + r"\end{aligned}$"


def closed_form(blocks: Any) -> ClosedForm:
    """Return formulas for a half space, by the Faddeev-LeVerrier algorithm on SymPy's matrices.

    Parameters
    ----------
    blocks : list of 2m + 1 matrices or scalars
        The blocks of ``H(z) = sum(blocks[i] * z**(i - m))``, as for `SemiInfinite.from_blocks`.
        They hold numbers and SymPy expressions in any symbols, and need not be Hermitian.

    Returns
    -------
    ClosedForm
        It has the symbols ``energy`` and ``z``, and the formulas ``determinant``, ``adjugate``,
        ``roots``, ``selfenergy`` and ``green``. With ``subs`` or ``lambdify`` they give the
        retarded function on and above the real axis, and the advanced one below it.

    Raises
    ------
    ValueError
        If the blocks are too large. The determinant allows more than the self-energy and g do,
        so asking for those may raise it too.
    ImportError
        If SymPy is not installed.

    Notes
    -----
    **Roots.** Orbitals that do not couple are solved apart, degenerate bands count once, and a
    determinant with real coefficients is factorised. A factor that is quadratic in z gives a square
    root, and one of degree two in z + 1/z gives nested ones. The roots of any other are named z_1,
    z_2, ..., and they too take values.

    **The branch** is chosen when the symbols get values, by comparing with the numerical roots. For
    floats those are floats. For exact numbers they have over 70 digits, and more if the input needs
    them, so the smallest gap gets the right branch. ``diff`` and ``simplify`` work, and ``limit``
    does not.

    **A formula can be 0/0 where the function is finite.** That happens at a bound state of the
    other half, where a band that moves left crosses one that moves right, and where values of the
    symbols make bands flat or degenerate. It gives NaN there, as at a pole.

    **Non-Hermitian blocks** get the limit of a thick slab. If a slab has none, the formula is the
    continuation from large energies, and `SemiInfinite` gives NaN.

    **Size.** More than 24 orbitals times range are refused at once, and fewer within seconds if the
    algebra grows too long.

    Examples
    --------
    >>> import sympy
    >>> t = sympy.Symbol("t", real=True)
    >>> chain = closed_form([-t, 0, -t])
    >>> chain.determinant
    E + t*(z + 1/z)
    >>> chain.green[0, 0]
    2/(E + retarded(sqrt(E**2 - 4*t**2)))
    >>> chain.green[0, 0].subs({chain.energy: 0, t: 1})
    -I
    """
    blocks = _as_expressions(blocks)
    from .._symbolic.formulas import Formulas

    return ClosedForm(Formulas(blocks))


def _sympy() -> Any:
    try:
        import sympy
    except ImportError as error:
        raise ImportError(
            "closed_form needs SymPy. Install it with `pip install sympy`, or install kwant_bgf "
            "with its extra `symbolic`."
        ) from error
    return sympy


def _as_expressions(blocks: Any) -> NDArray:
    """Return an array of SymPy expressions, of shape (2m + 1, N, N) with m >= 1."""
    sympy = _sympy()
    if not isinstance(blocks, list | tuple | np.ndarray | sympy.NDimArray | sympy.Tuple):
        raise TypeError(f"`blocks` must be a list of {_SHAPE}, not {type(blocks).__name__}.")
    if getattr(blocks, "shape", None) == ():
        raise TypeError(f"`blocks` must be a list of {_SHAPE}, not one number.")
    reach = max(len(blocks) // 2, 1)
    matrices = []
    for block in blocks:
        shape = getattr(block, "shape", None) or (len(block) if isinstance(block, list) else 1,)
        if shape[0] * reach > _MOST_ORBITALS:
            raise ValueError(
                f"These blocks are too large for a closed form: they have {shape[0]} orbitals and "
                f"the range {reach}, and the limit for the product is {_MOST_ORBITALS}. Use a "
                "smaller cell, or compute values with SemiInfinite."
            )
        if scipy.sparse.issparse(block):
            block = block.toarray()
        elif isinstance(block, sympy.MatrixExpr):
            block = block.as_explicit()
        matrix = np.array(block.tolist() if hasattr(block, "tolist") else block, object)
        matrices.append(matrix if matrix.ndim else matrix.reshape(1, 1))

    shapes = [matrix.shape for matrix in matrices]
    if len(shapes) % 2 == 0 or set(shapes) != {(max(shapes[0][0], 1),) * 2}:
        raise ValueError(f"`blocks` must be {_SHAPE}, but have the shapes {shapes}.")
    if len(matrices) == 1:
        matrices = [np.zeros(shapes[0], object), *matrices, np.zeros(shapes[0], object)]
    return np.vectorize(_as_expression, otypes=[object])(np.array(matrices))


def _as_expression(entry: Any) -> Any:
    sympy = _sympy()
    try:
        expression = sympy.sympify(entry, strict=True)
    except sympy.SympifyError:
        expression = None
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise TypeError(f"`blocks` must hold numbers and SymPy expressions, not {entry!r}.")
    if not expression.is_commutative:
        raise TypeError(f"`blocks` must hold scalars that commute. Write {entry} as a matrix.")
    if expression.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
        raise ValueError(f"`blocks` must be finite, but hold {entry}.")
    return expression
