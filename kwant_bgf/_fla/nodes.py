"""Prepare one set of blocks for interpolation within a window of energies.

The determinant and the adjugate are polynomials in z. Their coefficients lose all their digits
from about 20 orbitals on, but their values do not. And values at nodes that lie near the roots fix
those roots well. So the nodes are the roots at one energy above the window, and one more point.
"""

from typing import NamedTuple

import numpy as np

from .._chain.blocks import bloch, enlarge
from .._common.matrices import plus_identity, random_phases
from .._common.tolerances import CLEAR, EPS, FAINT, NO_DIGIT, NODE, SMALL_ROOT, ZERO
from . import hessenberg
from .cells import Cells, Normalised


class Nodes(NamedTuple):
    """J nodes. The sides are adj p and p adj, for a probe p for each copy of the bands."""

    cells: Cells
    nodes: np.ndarray  # (J,)
    guesses: np.ndarray  # (J,): the roots that the nodes are near to.
    weights: np.ndarray  # (sides, J): all the factors that do not depend on the energy.
    hessenberg: np.ndarray  # (sides, J, order, order): as `hyman` in the kernel takes it.
    bases: np.ndarray  # (sides, J, N, order)


def _degrees(lead: Normalised) -> np.ndarray:
    """Bounds on the determinant's degrees: the ranks of V and W, with distant hoppings scaled up.

    Unscaled, a small root would pass for zero, since the enlarged cell has its m-th power.
    """
    m, ranks = lead.reach, lead.ranks[0].copy()
    for side, order in enumerate((1, -1)):
        blocks, sizes = lead.blocks[0, ::order], lead.sizes[0, ::order]
        if m > 1 and ranks[side] < m * lead.orbitals and sizes[0] > CLEAR**2 * sizes[:m].max():
            decay = min(1, ((sizes[0] / sizes[1:m]) ** (1 / np.arange(1, m))).min())
            hopping = enlarge(blocks * decay ** np.arange(2 * m + 1)[:, None, None])[0]
            values = np.linalg.svd(hopping, compute_uv=False)
            noise = ZERO * max(values[0], lead.floors[0])
            ranks[side] = max(ranks[side], np.count_nonzero(values > noise))
    return -(-ranks // lead.copies)


def _groups(values: np.ndarray, copies: int) -> np.ndarray:
    """For values (..., N) that come in equal `copies`, their indices (..., N / copies, copies)."""
    rows = values.reshape(-1, values.shape[-1])
    distances, each = abs(rows[:, :, None] - rows[:, None]), np.arange(len(rows))[:, None]
    taken, groups = np.zeros(rows.shape), []
    for _ in range(rows.shape[1] // copies):
        nearness = distances[each[:, 0], taken.argmin(axis=1)] + taken
        groups.append(nearness.argsort(axis=1)[:, :copies])
        taken[each, groups[-1]] = np.inf
    return np.stack(groups, axis=1).reshape(*values.shape[:-1], -1, copies)


def _companion_roots(blocks: np.ndarray, energy: complex, z0: complex) -> np.ndarray:
    """All 2mN roots by rising modulus, roughly, from the companion matrix for 1 / (z - z0)."""
    count, size, _ = blocks.shape
    n = (count - 1) * size
    blocks = blocks.copy()
    blocks[count // 2] = plus_identity(blocks[count // 2], -energy)
    left, right = np.eye(n, k=size, dtype=complex), np.eye(n, dtype=complex)
    left[-size:], right[-size:, -size:] = -np.hstack(list(blocks[:-1])), blocks[-1]
    values = np.linalg.eigvals(np.linalg.solve(left - z0 * right, right))
    roots = z0 + 1 / np.where(values == 0, EPS, values)
    return roots[np.argsort(abs(roots))]


def _roots(lead: Normalised, energy: complex, degrees: np.ndarray) -> np.ndarray:
    """The roots, each once. A crowd of them near zero or infinity is replaced by a circle.

    Such a crowd comes from a degree below the rank, or from a weak hopping across a wide ribbon.
    Within it the determinant is rounding noise, which nodes there would pass on to all the roots.
    """
    blocks, copies = lead.blocks[0], lead.copies
    roots = _companion_roots(blocks, energy, np.exp(2.2j))
    n, (inner, outer) = len(roots) // 2, degrees * copies
    sides = [roots[n - inner : n], 1 / roots[n : n + outer]]
    again = None
    for i, side in enumerate(sides):
        if copies > 1:
            sides[i] = side = side[_groups(side, copies)].mean(axis=1)
        small = abs(side) < NO_DIGIT
        if small.any() and (lead.reach == 1 or min(inner, outer) < n):
            if again is None:  # Rounding scatters a crowd differently each time.
                again = _companion_roots(blocks, energy, np.exp(-0.9j))
            steady = abs(again ** (1 - 2 * i) / side[:, None] - 1).min(axis=1) < NODE
            crowd = small & (~steady | (abs(side) < FAINT))
            if crowd.any():
                clear = min(SMALL_ROOT / 2, abs(side[~crowd]).min(initial=1) / 2)
                radius, count = max(2 * abs(side[crowd]).max(), clear), crowd.sum()
                side[crowd] = radius * np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)
    return np.concatenate([sides[0], 1 / sides[1]])


def _nodes(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the guesses. Nodes keep clear of each other, and of roots that never move."""
    phases = random_phases(2, len(roots))
    roots = np.where(abs(roots) < CLEAR, CLEAR * phases[0], roots)
    roots = np.where(abs(roots) > 1 / CLEAR, phases[0] / CLEAR, roots)
    distances = np.column_stack([abs(roots[:, None] - roots), abs(roots), abs(roots)])
    room = np.clip(np.partition(distances, 2, axis=1)[:, 2], 1e-3 * abs(roots), abs(roots))
    nodes, circle = roots + 0.25 * room * phases[1], random_phases(16)
    for _ in range(3):  # Two that have come close all the same take another direction.
        crowded = np.tril(abs(nodes[:, None] - nodes) < 0.1 * room[:, None], -1).any(axis=1)
        nodes = np.where(crowded, roots + (nodes - roots) * 1j, nodes)
    last = circle[abs(circle[:, None] - nodes).min(axis=1).argmax()]
    return np.append(nodes, last), np.append(roots + 0.01 * room * phases[0], last)


def _reduced(lead: Normalised, matrices: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each side, T^T and Q: the probed adjugate at a node is Q adj(E - T)[:, 0]."""
    probes, copies = lead.probes[: lead.copies, : lead.orbitals], lead.copies
    if copies == 1:
        sides = [hessenberg.reduce(x, probes[0]) for x in (matrices, matrices.swapaxes(1, 2))]
        return [(t, q.swapaxes(1, 2) * factors[:, None, None]) for t, q, factors in sides]
    # Keep each eigenvalue once, with the probe's projection on all its eigenvectors.
    values, right = np.linalg.eig(matrices)
    left, groups = np.linalg.inv(right), _groups(values, copies)
    each = np.arange(len(values))[:, None, None]
    levels = values[each, groups].mean(axis=-1)
    order = levels.shape[1]
    t, q, factors = hessenberg.reduce(levels[:, None] * np.eye(order), np.ones(order))
    q *= factors[:, None, None]
    pairs = (right.swapaxes(1, 2), left), (left, right.swapaxes(1, 2))
    return [
        (t, (q @ (vectors * (duals @ probe)[..., None])[each, groups].sum(axis=2)).swapaxes(1, 2))
        for probe in probes
        for vectors, duals in pairs
    ]


def _products(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The products along the last axis, as mantissas and powers of two, since they may overflow."""
    exponents = np.rint(np.log2(abs(factors))).astype(np.intc)
    return (factors * np.ldexp(1.0, -exponents)).prod(axis=-1), exponents.sum(
        axis=-1, dtype=np.intc
    )


def _weights(nodes: np.ndarray, power: int, below: np.ndarray) -> np.ndarray:
    """Lagrange's weights for z^power times a function, relative to about that of the last node.

    They include the product of the entries `below` the diagonal, which Hyman's method leaves out.
    """
    factors = 1 / (nodes[:, None] - nodes + np.eye(len(nodes)))
    factors[:, :power] *= nodes[:, None]
    (mantissas, exponents), (more, higher) = _products(factors), _products(below)
    exponents = exponents + higher
    return mantissas * more * np.ldexp(1.0, exponents - exponents[0, -1])


@np.errstate(all="ignore")
def prepare(lead: Normalised, energy: complex) -> Nodes:
    """Place the nodes near the roots at an `energy`, in the kernel's units, and evaluate there."""
    degrees = _degrees(lead)
    nodes, guesses = _nodes(_roots(lead, energy, degrees))
    matrices = bloch(lead.blocks[0], nodes)
    forms, bases = (np.array(x, order="C") for x in zip(*_reduced(lead, matrices), strict=True))

    index = np.arange(forms.shape[-1] - 1)
    below, least = forms[..., index, index + 1], EPS * abs(matrices).max(axis=(1, 2))[:, None]
    below = np.where(abs(below) > least, below, least)
    forms[..., index, index + 1] = 1 / below
    weights = _weights(nodes, degrees[0], below)
    return Nodes(lead.cells(degrees[None]), nodes, guesses, weights, forms, bases)
