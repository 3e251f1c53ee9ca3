"""What the formulas look like, and what `closed_form` accepts."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import sympy as sp

import kwant_bgf as bgf

from ..support.checks import assert_close
from .models import BY_NAME, IN_RADICALS, delta, form_of, hermitian, k, mu, one, sx, t, u


def test_the_papers_determinants():
    form = form_of("Chern")
    energy, z, cos = form.energy, form.z, sp.cos(k)
    printed = (mu - cos) * (z + 1 / z) + energy**2 - mu**2 - 2 * (1 - mu * cos)
    assert sp.expand(form.determinant - printed) == 0

    second = mu - cos - sp.I * delta**2 * sp.sin(k)
    third = -(1 + delta**2 + mu**2) + 2 * mu * cos + (delta**2 - 1) / 2 * sp.cos(2 * k)
    printed = (delta**2 - 1) / 4 * (z**2 + z**-2) + second / z + second.conjugate() * z + third
    assert sp.simplify(sp.expand(form_of("Kitaev").determinant - energy**2 - printed)) == 0


def test_the_chain_solves_dysons_equation_identically():
    form = form_of("chain")
    (green,), (selfenergy,) = form.green, form.selfenergy
    assert sp.simplify(selfenergy - t**2 * green) == 0
    assert sp.simplify(green * (form.energy - mu - selfenergy)) == 1
    assert sp.simplify(form.determinant.subs(form.z, form.roots[0])) == 0


@pytest.mark.parametrize("name", IN_RADICALS)
def test_radicals(name):
    form = form_of(name)
    assert form.roots and all("sqrt(" in str(root) for root in form.roots)
    assert "z_" not in str(form.green[0, 0].doit())


@pytest.mark.parametrize("name", BY_NAME)
def test_named_roots(name):
    form = form_of(name)
    assert list(map(str, form.roots)) == [f"z_{n + 1}" for n in range(len(form.roots))]
    plain = sp.symbols(f"x:{len(form.roots)}")
    assert form.green.subs(dict(zip(form.roots, plain, strict=True))).free_symbols >= set(plain)


@pytest.mark.parametrize(
    ("name", "characters"),
    [("chain", 150), ("SSH", 150), ("BCS", 500), ("Chern", 500), ("Kitaev", 1400)],
)
def test_each_entry_prints_in_a_few_lines(name, characters):
    form = form_of(name)
    assert max(len(sp.latex(x)) for x in [*form.green, *form.selfenergy]) < 2 * characters
    assert max(len(str(x)) for x in form.green) < characters
    assert sp.latex(form.determinant) in form._repr_latex_()
    assert "E" in sp.pretty(form.green[0, 0]) and "E" in repr(form)


@pytest.mark.parametrize("name", ["BCS", "Chern", "Kitaev chain", "Kitaev"])
def test_no_unevaluated_product_is_left_to_mislead_cse(name):
    form = form_of(name)
    formulas = sp.Tuple(form.determinant, *form.adjugate, *form.roots, *form.green)
    assert all(sp.Mul(*x.args) == x for x in formulas.atoms(sp.Mul))


def test_formulas_can_be_pickled():
    for name in "SSH", "third neighbours":
        green = form_of(name).green[0, 0]
        point = dict.fromkeys(green.free_symbols, 0.7)
        copy = pickle.loads(pickle.dumps(green))
        assert_close(complex(copy.subs(point)), complex(green.subs(point)))


def test_symbols_called_e_and_z_stay_the_users():
    e, z = sp.symbols("E z")
    form = bgf.closed_form([z, e, z])
    assert len({e, z, form.energy, form.z}) == 4
    assert form.green.subs({form.energy: 1, e: 1, z: 1}) == sp.Matrix([-sp.I])


def test_any_function_may_stand_in_the_blocks():
    hopping = sp.Function("f", real=True)(k) / (1 + sp.sqrt(2) * u)
    form = bgf.closed_form([hopping, sp.Abs(mu), hopping])
    value = form.green[0, 0].subs({sp.Function("f", real=True)(k): 3, u: sp.sqrt(2), mu: -1})
    assert sp.simplify(value.subs(form.energy, 1)) == -sp.I


@pytest.mark.parametrize(
    "convert",
    [sp.Matrix, sp.ImmutableSparseMatrix, list, np.array, np.float32, scipy.sparse.csr_matrix],
)
def test_kinds_of_matrices(convert):
    form = bgf.closed_form(
        [convert(x) for x in ([[0, 2], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [2, 0]])]
    )
    assert form.determinant == form.energy**2 - 2 * (form.z + 1 / form.z) - 5


def test_one_block_is_a_molecule():
    form = bgf.closed_form([t * sx])
    assert form.roots == () and form.selfenergy.is_zero_matrix
    assert sp.simplify(form.green * (form.energy * one - t * sx)) == one


@pytest.mark.parametrize(
    ("blocks", "error"),
    [
        ([], ValueError),
        ([t, t], ValueError),
        ([sx, t, sx], ValueError),
        ([sp.ones(2, 3)] * 3, ValueError),
        ([[1, 2], [3, 4], [5, 6]], ValueError),
        ([t, sp.oo, t], ValueError),
        ([1, np.nan, 1], ValueError),
        (sx, TypeError),
        (lambda k: [1, 0, 1], TypeError),
        (["t", 0, "t"], TypeError),
        ([t, None, t], TypeError),
        ([t, sp.Symbol("A", commutative=False), t], TypeError),
    ],
)
def test_bad_blocks(blocks, error):
    with pytest.raises(error, match="blocks"):
        bgf.closed_form(blocks)


def test_large_models_are_refused():
    symbolic = sp.Matrix(sp.symarray("h", (6, 6)))
    numbers = np.random.default_rng(0).normal(size=(3, 14, 14))
    for blocks in np.zeros((3, 1000, 1000)), [1] * 101, [symbolic] * 3, numbers:
        with pytest.raises(ValueError, match="too large.*SemiInfinite"):
            bgf.closed_form(blocks)


def test_a_model_may_have_its_roots_but_no_green():
    form = bgf.closed_form(hermitian(np.random.default_rng(0).integers(1, 9, (5, 5)), sp.eye(5)))
    assert len(form.roots) == 5
    with pytest.raises(ValueError, match="too large.*self-energy"):
        _ = form.green


def test_without_sympy():
    script = """
import sys
sys.modules["sympy"] = None
import kwant_bgf as bgf
bgf.faddeev_leverrier([1, 0, 1])
try:
    bgf.closed_form([1, 0, 1])
except ImportError as error:
    print(error)
"""
    root = Path(bgf.__file__).parents[1]
    assert b"`symbolic`" in subprocess.check_output([sys.executable, "-c", script], cwd=root)
