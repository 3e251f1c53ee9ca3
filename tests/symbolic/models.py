"""Symbolic blocks, and the numbers that they stand for."""

import functools

import numpy as np
import sympy as sp
from sympy import I, cos, sin
from sympy import kronecker_product as kron

import kwant_bgf as bgf

t, u, v, mu, delta, k = sp.symbols("t u v mu Delta k", real=True)
w = sp.Symbol("w")  # Complex.
one, sx = sp.eye(2), sp.Matrix([[0, 1], [1, 0]])
sy, sz = sp.Matrix([[0, -I], [I, 0]]), sp.Matrix([[1, 0], [0, -1]])


def hermitian(hopping, onsite):
    hopping = sp.Matrix(hopping)
    return [hopping, sp.Matrix(onsite), hopping.H]


bond = t * (1 + sp.exp(I * k))
IN_RADICALS = {
    "chain": [-t, mu, -t],
    "chain in a field": [w, mu, w.conjugate()],
    "second neighbours": [u, t, 0, t, u],
    "Hatano-Nelson": [u, I * mu, v],
    "one way": [u, t, mu, 0, 0],
    "SSH": hermitian([[0, v], [0, 0]], u * sx),
    "zigzag": hermitian([[0, t], [0, 0]], [[0, bond], [bond.conjugate(), 0]]),
    "flat band": hermitian(sp.SparseMatrix(3, 3, {(0, 1): t}), [[0, t, u], [t, 0, 0], [u, 0, 0]]),
    "rank one by an identity": hermitian([[cos(k) + 1, sin(k)], [sin(k), 1 - cos(k)]], u * sz),
    "dangling orbital": hermitian(sp.diag(t, 0, 0), [[0, u, 0], [u, v, 0], [0, 0, mu]]),
    "BCS": hermitian(-t * sz, -mu * sz + delta * sx),
    "spinful BCS": hermitian(-t * kron(sz, one), -mu * kron(sz, one) + delta * kron(sy, sy)),
    "Kitaev chain": hermitian(-t * sz - I * delta * sy, -mu * sz),
    "Rashba": hermitian(-t * one + I * u * sy, v * sx),
    "Chern": hermitian((I * sx - sz) / 2, (mu - cos(k)) * sz + sin(k) * sy),
    "Kramers pairs": hermitian(
        kron(I * sx - sz, one) / 2, mu * kron(sz, one) + u * kron(sy, sx) + v * kron(sy, sz)
    ),
}
BY_NAME = {
    "Kitaev": hermitian((-sz - I * delta * sy) / 2, (mu - cos(k)) * sz - delta * sin(k) * sy),
    "third neighbours": [v, u, t, 0, t, u, v],
    "two orbitals, range two": [
        *(sp.Matrix([[0, u], [0, 0]]), sp.diag(I * t, 0), sx, sp.diag(-I * t, 0)),
        sp.Matrix([[0, 0], [u, 0]]),
    ],
}
MODELS = IN_RADICALS | BY_NAME


@functools.cache
def form_of(name):
    return bgf.closed_form(MODELS[name])


def matrices(name):
    return [x if isinstance(x, sp.MatrixBase) else sp.Matrix([x]) for x in MODELS[name]]


def symbols_of(name):
    return sorted(set().union(*(x.free_symbols for x in matrices(name))), key=str)


@functools.cache
def numerical_blocks(name):
    function = sp.lambdify(symbols_of(name), matrices(name))
    return lambda *values: np.array(function(*values), complex)


def draw(name, rng):
    """Values of any sign, and complex ones for complex symbols."""
    return [rng.normal() + (0 if x.is_real else 1j * rng.normal()) for x in symbols_of(name)]
