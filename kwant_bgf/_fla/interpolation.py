"""Residues by interpolation: the FLA route for cells that are too large for the recurrence.

The determinant and the adjugate are polynomials in z. Their coefficients lose all their digits
from about 20 orbitals on, but their values do not. And values at nodes z_j that lie near the roots
fix those roots well, through Lagrange's form

    P(z) = prod_j (z - z_j)  sum_j w_j P(z_j) / (z - z_j).

The weights are w_j = 1 / prod_(k != j) (z_j - z_k). A polynomial with d roots needs d + 1 nodes.
So the nodes lie beside the roots at one energy, with one more point. H(z_j) is brought to
Hessenberg form once, after which the values at each energy take only N^2 operations a node.

Nodes serve the energies around the one at which they were found, and no rule tells how far. So they
are placed in the middle of the energies, the kernel works outwards until its check fails, and what
is left on either side gets nodes of its own. The energies of one set of nodes are a *window*.

A script that asks for one energy at a time gets nodes too, once its calls would have repaid them.
They are kept, and serve the next calls until their check fails.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .. import _kernels
from .._chain.blocks import GENERIC_Z, at_energy, bloch, enlarge, rough_roots
from .._chain.sectors import Sectors
from .._common.matrices import random_phases, select
from .._common.solution import FLA, GOOD, INACCURATE, Request, Solution
from .._common.threads import checkpoint
from .._common.tolerances import EPS, SMALL_ROOT, ZERO
from . import costs
from .recurrence import Normalised

#: Bands this close are taken for copies of one band, since their roots would drown in noise.
#: The kernel's Newton steps make up for the splitting.
_SAME_BAND = 1e-6
#: Nodes keep this far from zero, and from infinity.
_SMALLEST_NODE = 1e-6
#: Rounding scatters a k-fold zero to the radius EPS^(1 / k), which is below this up to k = 15.
_WIDEST_CROWD = 0.1
#: `rough_roots` gives a true root to this relative accuracy, or better.
_STEADY = 1e-3
#: A smaller root may be a double zero that has rounded alike in both computations.
_ZERO_ROOT = 1e-9
#: These three are parts of the spacing of the roots. A node stays nearest to its own root, two
#: nodes that are closer would have huge weights, and two guesses must differ if their roots do not.
_NODE_OFFSET, _NODE_CLEARANCE, _GUESS_OFFSET = 0.25, 0.1, 0.01
_BLOCK_SECONDS = 0.5  # How long the kernel may run without a chance to interrupt it.


def fewest_energies(sectors: Sectors, request: Request, rank: int | None = None) -> float:
    """The least number of energies that repays a set of nodes. Infinite if they cannot be used.

    They cannot with an overlap: one Hessenberg form of H(z_j) does not serve H - E S at every E.
    """
    wanted = request.quantity not in ("modes", "subspace") and not request.backward_stable
    if not wanted or sectors.overlap is not None:
        return math.inf
    broadened = bool(request.energies.imag.all())
    rank = sectors.size if rank is None else rank
    return costs.fewest_energies(sectors.orbitals, sectors.reach, rank, broadened)


class InterpolationSolver:
    """Takes the runs of unsolved energies that repay their nodes, or if `alone` any run."""

    def __init__(self, sectors: Sectors, alone: bool = False) -> None:
        self._sectors, self._alone = sectors, alone
        self._loops: dict[int, _Loop] = {}

    def _fewest(self, request: Request, rank: int | None = None) -> float:
        fewest = fewest_energies(self._sectors, request, rank)
        return 1 if self._alone and fewest_energies(self._sectors, request) < math.inf else fewest

    def improve(self, best: Solution, request: Request) -> None:
        """Each sector gets nodes of its own, if enough of its energies are unsolved."""
        sectors = self._sectors
        energies = request.energies
        fewest = self._fewest(request)
        if len(energies) < fewest:
            is_call_of_loop = len(energies) == sectors.sets == 1 and fewest < math.inf
            if is_call_of_loop and sectors.size <= costs.MOST_IN_A_LOOP:
                for index in np.flatnonzero(best.status[:, 0] == INACCURATE).tolist():
                    self._in_loop(index, select(best, index), request, fewest)
            return
        order = np.argsort(energies, kind="stable")
        unsolved = best.status == INACCURATE
        for index in np.flatnonzero(unsolved.sum(axis=1) >= fewest).tolist():
            lead = self._normalised(index)
            if lead.ranks.all():  # A chain without hopping has no roots to put nodes at.
                points = select(best, index)
                todo = order[unsolved[index, order]]
                _cover(lead, points, request, todo, self._fewest(request, lead.ranks.max()))

    def _normalised(self, index: int) -> Normalised:
        sectors = self._sectors
        some = slice(index, index + 1)
        return Normalised(sectors.blocks[some], sectors.passive[some], sectors.floor, _SAME_BAND)

    def _in_loop(self, index: int, best: Solution, request: Request, fewest: float) -> None:
        """Solve one energy with the nodes of earlier calls, or with new ones if they are due."""
        loop = self._loops.setdefault(index, _Loop(fewest))
        is_new = loop.energy != request.energies[0]  # A call that is repeated must change nothing.
        loop.energy = request.energies[0]
        if is_new and loop.needs_nodes():
            lead = self._normalised(index)
            loop.kernel = _kernel_near(lead, request.energies) if lead.ranks.all() else None
        if kernel := loop.kernel:
            _run(kernel, best, request, np.zeros(1, int))
        if is_new:
            loop.note(best.status[0] == GOOD)


class _Loop:
    """The nodes that a sector keeps between calls, and when to replace them.

    New ones are due after a run of failures that would have paid for them. If the last ones did not
    serve as many calls, the wait doubles. So a loop is never much slower for trying.
    """

    def __init__(self, price: float) -> None:
        self.kernel: Any = None
        self.energy = np.nan  # Of the latest call.
        self._price = self._wait = price  # In calls.
        self._served = self._failures = 0

    def note(self, is_served: bool) -> None:
        self._served += is_served
        self._failures = 0 if is_served else self._failures + 1
        if self._served >= self._price:
            self._wait = self._price
        if self._failures >= self._price:
            self.kernel = None

    def needs_nodes(self) -> bool:
        """If so, the count starts again."""
        if self._failures < self._wait:
            return False
        self._wait *= 2
        self._served = self._failures = 0
        return True


def _cover(
    lead: Normalised, best: Solution, request: Request, todo: NDArray, fewest: float
) -> None:
    """Solve the energies `todo`, in ascending order, by windows of at least `fewest`."""
    # A budget limits the time lost on windows that fail. Its unit is what a served energy saves.
    # It starts with the price of one window, plus an eighth of the fallback's time.
    # Half of what each window saves is added to it. So a sweep is never much slower for trying.
    # A window costs its nodes, and on each side the last group of lanes, which fails.
    price = fewest + 2 * costs.LANES if fewest > 1 else 1
    runs, credit = [todo], price + len(todo) / 8
    while runs and credit >= price:
        run = runs.pop(0)
        if len(run) >= fewest:
            _solve_window(lead, best, request, run)
            credit += np.count_nonzero(best.status[run] == GOOD) / 2 - price
            # The nodes were in the middle. What is left on each side becomes a run of its own.
            if len(run) > 1:
                runs += [side[best.status[side] != GOOD] for side in np.array_split(run, 2)]


@np.errstate(all="ignore")
def _kernel_near(lead: Normalised, energies: NDArray) -> Any:
    """A kernel whose nodes lie at the middle one of some ascending energies, or None on failure."""
    energies = (energies - lead.shift) / lead.scale
    middle = len(energies) // 2
    hopping = lead.sizes[0, : lead.reach].sum() + lead.sizes[0, lead.reach + 1 :].sum()
    # The nodes are found this far off the axis: half the distance to the run's furthest energy,
    # but between 1% and 8% of the hopping. Lower down two roots may nearly meet, and higher up they
    # are too far from those on the axis. A loop's next energies are not known, and may be far.
    reach = abs(energies - energies[middle]).max() if len(energies) > 1 else 0.08 * hopping
    height = np.clip(reach / 2, 0.01 * hopping, 0.08 * hopping)
    try:
        # Off the real axis, no two roots coincide.
        centre = energies[middle] + np.copysign(height, energies[middle].imag) * 1j
        return _kernels.widest.InterpolatingKernel(*at_nodes(lead, centre))
    except np.linalg.LinAlgError:
        return None


def _run(kernel: Any, best: Solution, request: Request, points: NDArray) -> NDArray:
    """Solve some points, keep the results that are better, and return the kernel's statuses."""
    values = np.empty((1, len(points), best.values.shape[-1]), complex)
    error = np.full((1, len(points)), np.inf)
    status = np.full(error.shape, INACCURATE, np.uint8)
    kernel.run(request.energies[points], request.quantity, request.tolerance, values, error, status)
    better = error[0] < best.error[points]
    kept = points[better]
    best.values[kept] = values[0] if better.all() else values[0, better]
    best.error[kept] = error[0, better]
    best.status[kept] = status[0, better]
    best.method[kept] = FLA
    return status[0]


def _solve_window(lead: Normalised, best: Solution, request: Request, run: NDArray) -> None:
    """Solve as many of these energies, in ascending order, as one set of nodes can."""
    kernel = _kernel_near(lead, request.energies[run])
    if kernel is None:
        return
    seconds = costs.interpolation(lead.orbitals, lead.reach, lead.ranks.max())[1]
    block = costs.LANES * math.ceil(_BLOCK_SECONDS / costs.LANES / seconds)
    middle = len(run) // 2
    middle -= middle % costs.LANES  # So the lower side has whole groups of lanes.
    for side in (run[middle:], run[:middle][::-1]):
        for start in range(0, len(side), block):
            checkpoint()
            status = _run(kernel, best, request, side[start : start + block])
            # Once a whole group has failed, give up: the next energies are further from the nodes.
            if (status[-costs.LANES :] != GOOD).all():
                break
        # Nodes that have served nothing on one side are not tried on the other.
        if (best.status[side] != GOOD).all():
            return


def _degrees(lead: Normalised) -> NDArray:
    """Bounds on the determinant's degrees: the ranks of V and W, with distant hoppings scaled up.

    Unscaled, a small root would pass for zero, since the enlarged cell has its m-th power.
    The two degrees are those in 1/z and in z, with each root counted once if the bands have copies.
    """
    m, ranks = lead.reach, lead.ranks[0].copy()
    for side, order in enumerate((1, -1)):
        blocks = lead.blocks[0, ::order]
        sizes = lead.sizes[0, ::order]
        # A most distant hopping of less than 1e-12 has too few digits to be scaled up.
        if m > 1 and ranks[side] < m * lead.orbitals and sizes[0] > 1e-12 * sizes[:m].max():
            # Rescale z until no nearer hopping is stronger than the most distant one.
            decay = min(1, ((sizes[0] / sizes[1:m]) ** (1 / np.arange(1, m))).min())
            hopping = enlarge(blocks * decay ** np.arange(2 * m + 1)[:, None, None])[0]
            values = np.linalg.svd(hopping, compute_uv=False)
            noise = ZERO * max(values[0], lead.floors[0])
            ranks[side] = max(ranks[side], np.count_nonzero(values > noise))
    return -(-ranks // lead.copies)


def _groups(values: NDArray, copies: int) -> NDArray:
    """For values (..., N) that come in equal `copies`, their indices (..., N / copies, copies)."""
    rows = values.reshape(-1, values.shape[-1])
    distances = abs(rows[:, :, None] - rows[:, None])
    each = np.arange(len(rows))[:, None]
    taken, groups = np.zeros(rows.shape), []
    for _ in range(rows.shape[1] // copies):
        # Take the first value that is still free, with the free ones that are nearest to it.
        nearness = distances[each[:, 0], taken.argmin(axis=1)] + taken
        groups.append(nearness.argsort(axis=1)[:, :copies])
        taken[each, groups[-1]] = np.inf
    return np.stack(groups, axis=1).reshape(*values.shape[:-1], -1, copies)


def _roots(lead: Normalised, energy: complex, degrees: NDArray) -> NDArray:
    """The roots at an energy, each once, with no crowd near zero or infinity."""
    blocks = at_energy(lead.blocks[0], None, energy)
    roots = rough_roots(blocks, GENERIC_Z[0])
    if np.isnan(roots[0]):
        raise np.linalg.LinAlgError("Every z is a root.")
    roots = roots[np.argsort(abs(roots))]
    # The roots beyond the two degrees are zero or infinite, and are left out.
    # The outer ones are inverted, so that both sides lie inside the unit circle.
    n = len(roots) // 2
    inner, outer = degrees * lead.copies
    sides = [roots[n - inner : n], 1 / roots[n : n + outer]]
    if lead.copies > 1:
        sides = [side[_groups(side, lead.copies)].mean(axis=1) for side in sides]
    # The second computation is spared for a long range of full rank: its small roots are true ones.
    may_crowd = lead.reach == 1 or min(inner, outer) < n
    if may_crowd and any((abs(side) < _WIDEST_CROWD).any() for side in sides):
        again = rough_roots(blocks, GENERIC_Z[1])
        sides = [_without_crowd(sides[0], again), _without_crowd(sides[1], 1 / again)]
    return np.concatenate([sides[0], 1 / sides[1]])


def _without_crowd(roots: NDArray, again: NDArray) -> NDArray:
    """Put the roots of a *crowd* on a circle. `again` has the roots from a second computation.

    A crowd is a multiple root at zero, which rounding has scattered. It comes from a degree below
    the rank, or from a weak hopping across a wide ribbon. Within it the determinant is rounding
    noise, which nodes there would pass on to all the roots.
    """
    # Rounding scatters a crowd differently each time.
    is_steady = abs(again / roots[:, None] - 1).min(axis=1) < _STEADY
    in_crowd = (abs(roots) < _WIDEST_CROWD) & (~is_steady | (abs(roots) < _ZERO_ROOT))
    if not in_crowd.any():
        return roots
    # The circle keeps a factor of two from the crowd. If it can, it also keeps that factor from the
    # true roots, and from the size up to which the kernel leaves a root to Dyson's equation.
    nearest = min(SMALL_ROOT, abs(roots[~in_crowd]).min(initial=1))
    radius = max(2 * abs(roots[in_crowd]).max(), nearest / 2)
    count = in_crowd.sum()
    turns = (np.arange(count) + 0.3) / count  # The offset avoids the real axis, which has roots.
    spread = roots.copy()
    spread[in_crowd] = radius * np.exp(2j * np.pi * turns)
    return spread


def _nodes(roots: NDArray) -> tuple[NDArray, NDArray]:
    """Return the nodes, and the guesses from which the kernel starts its search for the roots.

    Each node lies beside its root, since a root that does not move with E would else stay on it.
    The nodes also keep clear of each other. The extra one is on the unit circle, far from the rest.
    """
    phases = random_phases(2, len(roots))
    roots = np.where(abs(roots) < _SMALLEST_NODE, _SMALLEST_NODE * phases[0], roots)
    roots = np.where(abs(roots) > 1 / _SMALLEST_NODE, phases[0] / _SMALLEST_NODE, roots)
    # A root's `spacing` is the distance to its second nearest neighbour, since roots often come in
    # close pairs. It is at most the root's modulus, and no less than the root's own error.
    distances = np.column_stack([abs(roots[:, None] - roots), abs(roots), abs(roots)])
    spacing = np.clip(np.partition(distances, 2, axis=1)[:, 2], _STEADY * abs(roots), abs(roots))
    nodes = roots + _NODE_OFFSET * spacing * phases[1]
    # Two that have come close all the same take another direction. There are three more to try.
    for _ in range(3):
        is_close = abs(nodes[:, None] - nodes) < _NODE_CLEARANCE * spacing[:, None]
        nodes = np.where(np.tril(is_close, -1).any(axis=1), roots + (nodes - roots) * 1j, nodes)
    circle = random_phases(16)  # Enough candidates for one to be far from all the nodes.
    last = circle[abs(circle[:, None] - nodes).min(axis=1).argmax()]
    return np.append(nodes, last), np.append(roots + _GUESS_OFFSET * spacing * phases[0], last)


def _hessenberg(matrices: NDArray, start: NDArray) -> tuple[NDArray, NDArray]:
    """Return T^T and Q of each matrix = Q T Q^-1, where Q[:, 0] = `start` and Q^H Q is a number.

    T is in Hessenberg form. Its entries below the subdiagonal are not zeroed, and must be ignored.
    """
    # LAPACK's reduction of [[0, 0], [start, matrix]] turns `start` into the first axis.
    bordered = np.zeros((len(start) + 1,) * 2, complex, order="F")
    bordered[1:, 0] = start
    forms, bases = np.empty((2, *matrices.shape), complex)
    for matrix, form, basis in zip(matrices, forms, bases, strict=True):
        bordered[1:, 1:] = matrix
        packed, factors, _ = lapack.zgehrd(bordered)
        form[...] = packed[1:, 1:].T
        basis[...] = packed[1, 0] * lapack.zunghr(packed, factors)[0][1:, 1:]
    return forms, bases


def _reduced(lead: Normalised, matrices: NDArray) -> list[tuple[NDArray, NDArray]]:
    """For each side, T^T and Q: the probed adjugate at a node is Q adj(E - T)[:, 0].

    `matrices` holds H(z_j), with the shape (J, N, N). The sides are as in `at_nodes`.
    """
    probes = lead.probes[: lead.copies, : lead.orbitals]
    copies = lead.copies
    if copies == 1:
        return [_hessenberg(x, probes[0]) for x in (matrices, matrices.swapaxes(1, 2))]
    # Keep each eigenvalue once, with the probe's projection on all its eigenvectors.
    values, right = np.linalg.eig(matrices)
    left = np.linalg.inv(right)
    groups = _groups(values, copies)
    each = np.arange(len(values))[:, None, None]
    levels = values[each, groups].mean(axis=-1)
    order = levels.shape[1]
    t, q = _hessenberg(levels[:, None] * np.eye(order), np.ones(order))
    sides = []
    for probe in probes:
        for vectors, duals in (right.swapaxes(1, 2), left), (left, right.swapaxes(1, 2)):
            projections = (vectors * (duals @ probe)[..., None])[each, groups].sum(axis=2)
            sides.append((t, projections.swapaxes(1, 2) @ q))
    return sides


def _products(factors: NDArray) -> tuple[NDArray, NDArray]:
    """The products along the last axis, as mantissas and powers of two, since they may overflow."""
    exponents = np.rint(np.log2(abs(factors))).astype(np.intc)
    mantissas = factors * np.ldexp(1.0, -exponents)
    return mantissas.prod(axis=-1), exponents.sum(axis=-1, dtype=np.intc)


def _weights(nodes: NDArray, power: int, below: NDArray) -> NDArray:
    """Lagrange's weights for z^power times a function, relative to about that of the last node.

    With the determinant's degree in 1/z as the `power`, that product is a polynomial in z.
    The weights include the product of the entries `below` the diagonal of each Hessenberg form,
    which Hyman's method leaves out (``hyman`` in `_kernels/fla.pxi`).
    """
    factors = 1 / (nodes[:, None] - nodes + np.eye(len(nodes)))
    factors[:, :power] *= nodes[:, None]
    mantissas, exponents = _products(factors)
    more, higher = _products(below)
    exponents = exponents + higher
    return mantissas * more * np.ldexp(1.0, exponents - exponents[0, -1])


@np.errstate(all="ignore")
def at_nodes(lead: Normalised, energy: complex) -> tuple[Any, ...]:
    """Place J nodes near the roots at an `energy`, in the kernel's units, and evaluate there.

    Return the arguments of an ``InterpolatingKernel``. The *sides* are adj p and p adj, for a probe
    p for each copy of the bands.

    - The `KernelCells`, the nodes (J,), and the first guesses of the roots.
    - The weights (sides, J): all the factors that do not depend on the energy.
    - The Hessenberg forms (sides, J, order, order), as ``hyman`` in the kernel takes them.
    - Their bases (sides, J, N, order). The order is N divided by the number of copies.
    """
    degrees = _degrees(lead)
    nodes, guesses = _nodes(_roots(lead, energy, degrees))
    matrices = bloch(lead.blocks[0], nodes)
    forms, bases = (np.array(x, order="C") for x in zip(*_reduced(lead, matrices), strict=True))

    # Hyman's method divides by T's subdiagonal. So store its reciprocals, and give an entry that
    # vanishes the size of rounding. `forms` holds T^T, where these lie above the diagonal.
    index = np.arange(forms.shape[-1] - 1)
    below = forms[..., index, index + 1]
    least = EPS * abs(matrices).max(axis=(1, 2))[:, None]
    below = np.where(abs(below) > least, below, least)
    forms[..., index, index + 1] = 1 / below
    weights = _weights(nodes, degrees[0], below)
    return lead.cells(degrees[None]), nodes, guesses, weights, forms, bases
