"""The diagonal of the inverse of a sparse matrix, by recursion over layers.

A breadth-first search makes the matrix block tridiagonal. For `n` unknowns in layers of `w`, the
work is of the order of ``n w**2`` and the memory ``n w``. The usual recursion breaks down where the
layers eliminated so far have a level at the energy, as clean lattices often do. So the directions
in which a block is nearly singular are not eliminated with it, but handed on to the next layer.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra

from .._common.arguments import check_result_size
from .._common.matrices import dagger
from .._common.sparse import Matrix, balance

_THINNEST = 32  # thinner layers are merged, since each one costs some Python
_GROWTH = 300  # the largest accepted product of a block's inverse and its coupling


class _Step(NamedTuple):
    """One elimination. The front is the directions handed on to it, followed by the layer."""

    inverse: NDArray  #: of the front, on the directions that are eliminated
    columns: NDArray  #: the directions handed on, as unknowns ...
    rows: NDArray  #: ... and as equations
    up: Matrix  #: from the next layer to this one
    down: Matrix


def inverse_diagonal(matrix: Matrix, starts: list[NDArray], scale: float) -> NDArray:
    """Return the diagonal of the inverse of a regular sparse matrix.

    `starts` lists sets of unknowns that may make a good first layer, and `scale` is the size of an
    ordinary entry.
    """
    order, bounds = _layers(matrix, starts)
    check_result_size((int((np.diff(bounds) ** 2).sum()),), complex)
    weights = balance(matrix, scale)
    balanced = sp.csr_array(sp.diags(weights) @ matrix @ sp.diags(weights))[order][:, order]
    layers = [slice(*pair) for pair in pairwise(bounds)]
    steps, green = _forward(balanced, layers)
    diagonal = np.empty(len(order), complex)
    for layer in reversed(layers):
        diagonal[order[layer]] = green.diagonal()[layer.start - layer.stop :]
        if steps:
            green = _backward(steps.pop(), green)
    return diagonal * weights**2


def _layers(matrix: Matrix, starts: list[NDArray]) -> tuple[NDArray, list[int]]:
    """Return an order of the unknowns and the bounds of the layers, the cheapest of a few."""
    graph = sp.csr_matrix(matrix != 0)
    # SciPy 1.11's shortest paths take 32-bit indices only.
    graph.indices, graph.indptr = graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
    count, component = connected_components(graph, directed=False)

    def depths(start: NDArray) -> NDArray:
        return dijkstra(graph, False, start, unweighted=True, min_only=True)

    # The farthest point from any other is a good end of its component to start from.
    far = np.lexsort((-depths(np.unique(component, return_index=True)[1]), component))
    ends = far[np.searchsorted(component[far], np.arange(count))]
    options = []
    for start in (*starts, np.zeros(0, int)):
        depth = depths(np.r_[start, np.delete(ends, component[start])]).astype(int)
        key = component.astype(np.int64) * len(depth) + depth
        bounds = [0]
        for stop in np.cumsum(np.unique(key, return_counts=True)[1]).tolist():
            if stop - bounds[-1] >= _THINNEST or stop == len(key):
                bounds.append(stop)
        options.append(((np.diff(bounds) ** 3.0).sum(), key, bounds))
    _, key, bounds = min(options, key=lambda option: option[0])
    return np.argsort(key, kind="stable"), bounds


def _forward(matrix: Matrix, layers: list[slice]) -> tuple[list[_Step], NDArray]:
    """Eliminate layer after layer; return the steps and the inverse of the last front."""
    steps = []
    front = matrix[layers[0], layers[0]].toarray()
    for layer, following in pairwise(layers):
        up, down = matrix[layer, following], matrix[following, layer]
        coupling = max(np.abs(up.data).max(initial=0), np.abs(down.data).max(initial=0))
        inverse, columns, rows, small = _split(front, coupling / _GROWTH)
        steps.append(_Step(inverse, columns, rows, up, down))
        own = slice(layer.start - layer.stop, None)
        front = matrix[following, following].toarray() - down @ inverse[own, own] @ up
        if len(small):
            front = np.block([[np.diag(small), rows[:, own] @ up], [down @ columns[own], front]])
    return steps, np.linalg.inv(front)


def _split(front: NDArray, smallest: float) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Invert the front where its singular values exceed `smallest`, and return the rest."""
    try:
        inverse = np.linalg.inv(front)
        if np.linalg.norm(inverse) * smallest <= 1:
            return inverse, front[:, :0].copy(), front[:0].copy(), np.zeros(0)
    except np.linalg.LinAlgError:
        pass
    left, sizes, right = np.linalg.svd(front)
    rank = int((sizes > smallest).sum())
    inverse = dagger(right[:rank]) / sizes[:rank] @ dagger(left[:, :rank])
    return inverse, dagger(right[rank:]).copy(), dagger(left[:, rank:]).copy(), sizes[rank:]


def _backward(step: _Step, green: NDArray) -> NDArray:
    """Return the inverse on a front from the inverse on the next one."""
    own = slice(-step.up.shape[0], None)
    left = np.hstack([step.columns, -step.inverse[:, own] @ step.up])
    right = np.vstack([step.rows, -step.down @ step.inverse[own]])
    return step.inverse + left @ green @ right
