"""What users pass to `SemiInfinite`, checked and turned into plain numbers and arrays.

The model is a *source* of crystals: a Builder with a cut through it, or arrays and functions of k.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._adapter.grid import Grid
from .._adapter.swept_calls import SweptCalls
from .._adapter.terms import PeriodicTerms
from .._chain.blocks import adjoint, hermitian_blocks
from .._chain.inputs import as_blocks, as_overlap
from .._common.arguments import as_finite, as_integer, check_result_size, check_size
from .._common.matrices import dagger, entry_sizes, is_adjoint, orbital_sizes
from .._common.tolerances import TOLERANCE
from .._halfspace.crystal import (
    Chains,
    Crystal,
    as_normal,
    depths,
    layers_below,
    make_cut,
    planes_between,
)


class BuilderSource:
    """A Builder or a finalized lead, with a cut through it."""

    def __init__(self, model: Any, normal: Any, termination: Any) -> None:
        self._terms = terms = PeriodicTerms(model)
        self.directions = len(terms.periods) - 1
        self._cut = cut = make_cut(as_normal(normal, len(terms.periods)), terms.periods)
        self.periods = cut.surface @ terms.periods
        self.stacking = cut.stacking @ terms.periods
        self._shifts = shifts = self._terminate(termination)
        self.sites = tuple(
            terms.symmetry.act((shift * cut.stacking).tolist(), site) if shift else site
            for site, shift in zip(terms.sites, shifts, strict=True)
        )
        # Each offset between two cells is some layers, and one of the steps along the surface.
        self._layers = terms.offsets @ cut.normal
        self._steps, slots = np.unique(
            cut.along_surface(terms.offsets), axis=0, return_inverse=True
        )
        self._slots = slots.ravel()
        # The range follows from the graph, so that shapes do not change with the parameters.
        self._reach = max(1, int(np.abs(terms.spans(cut.normal, shifts)).max()))
        check_size(sum(site.family.norbs or 1 for site in self.sites), self._reach)
        self._constant = None if terms.calls else self._crystal(Grid(None))

    def evaluate(self, grid: Grid) -> Crystal:
        """The crystal at the sets of a grid. The value functions are called once for all k."""
        grid.check_known(self._terms.parameters)
        return self._constant if self._constant and not grid.shape else self._crystal(grid)

    def terminations(self) -> NDArray:
        """One depth of the cutting plane for each way to end the crystal."""
        return planes_between(self._depths())

    def _depths(self) -> NDArray:
        positions = np.array([site.pos for site in self._terms.sites], dtype=float)
        return depths(self._cut.normal, self._terms.periods, positions)

    def _terminate(self, termination: Any) -> NDArray:
        """By how many layers each site of the symmetry's cell moves to reach cell 0."""
        sites = self._terms.sites
        if termination is None:
            return np.zeros(len(sites), dtype=int)
        if callable(termination):
            # How many outer copies of each site are removed. True means one.
            removed = (termination(site) for site in sites)
            counts = (int(n) if isinstance(n, (bool, np.bool_)) else n for n in removed)
            return np.array([as_integer(n, "What termination returns") for n in counts])
        if not isinstance(termination, Real):
            raise TypeError(
                "termination must be the depth of the cutting plane, in layers, or a function "
                f"of a site, not {termination!r}. The attribute `terminations` lists the planes."
            )
        # Beyond, its rounding would decide between two planes.
        if not math.fabs(termination) < 1e6:
            raise ValueError(f"termination must be a depth of a few layers, not {termination}.")
        return layers_below(float(termination), self._depths())

    def _crystal(self, grid: Grid) -> Crystal:
        """Call the value functions at the first set, which tells the numbers of orbitals."""
        if not grid.size:  # No function can be called, so only the sites can tell their orbitals.
            norbs = np.array([site.family.norbs or 1 for site in self.sites])
            return Crystal(_LayerSum(self, None), self._reach, norbs, range(0))
        chains_of = _LayerSum(self, self._terms.over(grid))
        harmonics, _, norbs = chains_of.harmonics(range(1))
        return Crystal(chains_of, self._reach, norbs, range(grid.size), 3 * harmonics.size)


class _LayerSum:
    """``<n + d|H|n> = sum_a exp(-i k a) <n + d, a|H|n, 0>``, over the lattice of the surface."""

    def __init__(self, source: BuilderSource, calls: SweptCalls | None) -> None:
        self._source, self._calls = source, calls
        self._latest: tuple[Any, ...] = (None,)

    def __call__(self, sets: range, k: NDArray) -> Chains:
        harmonics, is_hermitian, _ = self.harmonics(sets)
        phases = np.exp(-1j * (k @ self._source._steps.T))
        blocks = (phases @ harmonics.reshape(*harmonics.shape[:2], -1)).reshape(
            -1, *harmonics.shape[2:]
        )
        # The order of the summation must not leave a non-Hermitian rounding error.
        blocks = hermitian_blocks(blocks) if is_hermitian else blocks
        return blocks, None  # A Builder has no overlap.

    def harmonics(self, sets: range) -> tuple[Any, ...]:
        """Return the terms of the sum, whether they are Hermitian, and the orbitals of each site.

        Their shape is (sets, vectors a, 2m + 1, N, N).
        """
        latest, source = self._latest, self._source
        if latest[0] != sets:
            assert self._calls is not None
            matrices, norbs = source._terms.stack(self._calls, sets)
            size = matrices.shape[-1]
            reach = source._reach
            check_size(size, reach)
            shape = len(sets), len(source._steps), 2 * reach + 1, size, size
            check_result_size(shape)
            shifts = np.repeat(source._shifts, norbs)
            r, row, column = np.nonzero(matrices.any(axis=0))
            span = source._layers[r] - shifts[row] + shifts[column]
            harmonics = np.zeros(shape, complex)
            harmonics[:, source._slots[r], reach - span, row, column] = matrices[:, r, row, column]
            self._latest = latest = (
                sets,
                harmonics,
                np.array_equal(matrices, adjoint(matrices)),
                norbs,
            )
        return latest[1:]


class BlocksSource:
    """Blocks and an overlap, each an array or a function of k."""

    sites = None

    def __init__(self, blocks: Any, overlap: Any, dimension: Any) -> None:
        self._blocks = _blocks_or_function(blocks, "blocks")
        self._overlap = None if overlap is None else _blocks_or_function(overlap, "overlap")
        self.directions = self._count_directions(dimension)
        self._sample = self._at(np.full(self.directions, 0.5))

    def evaluate(self, grid: Grid) -> Crystal:
        """The crystal. Like a Builder of constants, it ignores the parameters."""
        if grid.shape:
            raise ValueError(
                "sweep needs a model that is a Builder: blocks have no parameters. Make a "
                "SemiInfinite for each value."
            )
        count, size, _ = self._sample[0].shape
        return Crystal(self._chains, count // 2, np.array([size]))

    def _count_directions(self, dimension: Any) -> int:
        """The number of components of k: one less than the dimension, given or guessed."""
        functions = [part for part in (self._blocks, self._overlap) if callable(part)]
        if dimension is None:
            return 1 + any(map(_needs_pair, functions)) if functions else 0
        if as_integer(dimension, "dimension") not in ((2, 3) if functions else (1,)):
            raise ValueError(
                f"dimension must be 1 for arrays, and 2 or 3 for functions of k, not {dimension}."
            )
        return int(dimension) - 1

    def _at(self, point: NDArray) -> Chains:
        """The checked blocks and overlap at one k point, without an axis over points."""

        def value(part: Any) -> Any:
            if not callable(part):
                return part
            return part(float(point[0]) if self.directions == 1 else point.copy())

        blocks = value(self._blocks)
        overlap = value(self._overlap)
        try:
            if self._overlap is None:
                return as_blocks(blocks), None
            return as_overlap(overlap, as_blocks(blocks))
        except (TypeError, ValueError) as error:
            if self.directions:
                error.add_note(f"This happened at k = {point.squeeze()}.")
            raise

    def _chains(self, sets: range, k: NDArray) -> Chains:
        """The same at several k points. There is only one set."""
        values = [self._at(point) for point in k] if self.directions else [self._sample]
        shape = self._sample[0].shape
        for point, (blocks, _) in zip(k, values, strict=True):
            if blocks.shape != shape:
                raise ValueError(
                    f"blocks must have one shape for all k, but has {blocks.shape} at k = "
                    f"{point.squeeze()} and {shape} elsewhere. Pad it with zeros."
                )
        hamiltonians, overlaps = zip(*values, strict=True)
        return np.array(hamiltonians), None if self._overlap is None else np.array(overlaps)


def _blocks_or_function(given: Any, name: str) -> Any:
    """Checked blocks, or else a function that takes k alone."""
    if not callable(given):
        return as_blocks(given, name)
    try:
        signature = inspect.signature(given)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return given
    try:
        signature.bind(0.5)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of k alone, but takes {signature}. In 3D, k is one pair. "
            "Fix any other arguments with functools.partial."
        ) from None
    return given


def _needs_pair(function: Callable[[Any], Any]) -> bool:
    """Whether a function of k refuses a number but takes a pair, as that of a 3D model does."""
    try:
        function(0.5)
    except (TypeError, IndexError, ValueError) as error:
        try:
            function(np.full(2, 0.5))
        except (TypeError, IndexError, ValueError):
            raise error from None
        return True
    return False


def as_cells(cells: Any) -> tuple[int, int]:
    """The pair (i, j) of ``<i|G|j>``."""
    try:
        row, column = cells
    except (TypeError, ValueError):
        raise TypeError(f"cells must be a pair of integers (i, j), not {cells!r}.") from None
    return as_integer(row, "Each of cells"), as_integer(column, "Each of cells")


def as_momenta(k: Any, directions: int) -> tuple[NDArray, tuple[int, ...]]:
    """The k points as an array (K, directions), and the shape that they give to results."""
    if directions == 0:
        if k is not None:
            raise ValueError(
                "k was given, but a 1D model has no surface momentum. Leave it out; params and "
                "a window of energies are passed by keyword."
            )
        return np.zeros((1, 0)), ()
    if k is None:
        form = "a number or an array" if directions == 1 else "an array of shape (..., 2)"
        raise ValueError(
            f"k is needed for a {directions + 1}D model: pass {form}, the phase per period along "
            "the surface. ldos gives the average over k."
        )
    points = as_finite(k, "k")
    if points.imag.any():
        raise ValueError("k must be real. If it holds the energies, swap the two arguments.")
    points = points.real.copy()
    if directions == 1:
        return points.reshape(-1, 1), points.shape
    if points.shape == (0,):
        points = points.reshape(0, 2)
    if points.shape[-1:] != (2,):
        raise ValueError(f"k must have shape (..., 2) for a 3D model, not {points.shape}.")
    return points.reshape(-1, 2), points.shape[:-1]


def as_line(line: Any, directions: int, caller: str) -> tuple[NDArray, NDArray]:
    """A point on a line through the surface's zone, and the line's direction."""
    if directions == 0:
        raise ValueError(f"{caller} needs a 2D or 3D model: a 1D one has no edge to run along.")
    if directions == 1:
        if line is not None:
            raise ValueError("line is for 3D models only: the zone of an edge is one line already.")
        return np.zeros(1), np.ones(1)
    parts = list(line) if np.iterable(line) else []
    running = [part is None for part in parts]
    if sorted(running) != [False, True]:
        raise ValueError(
            f"A 3D model needs a line of its surface's zone, not line={line!r}. Pass a k point "
            "with None for the component that runs, such as line=(None, 0)."
        )
    origin, _ = as_momenta([0 if part is None else part for part in parts], directions)
    return origin[0], np.array(running, dtype=float)


def on_time_reversal_line(origin: NDArray) -> NDArray:
    """Round a line's fixed component to a multiple of pi, as time reversal needs, or refuse it."""
    exact = np.pi * np.rint(origin / np.pi)
    if np.abs(origin - exact).max() > 1e-6:  # Pi may be typed with few digits.
        raise ValueError(
            f"The fixed component of line must be 0 or pi, not {origin.sum():.8g}: time reversal "
            "maps only those lines to themselves."
        )
    return exact


def as_tolerance(tolerance: Any) -> float:
    """A relative tolerance that sums of results within 1e-10 can meet."""
    if not isinstance(tolerance, Real):
        raise TypeError(f"tolerance must be a number, not {tolerance!r}.")
    if not TOLERANCE <= float(tolerance) < 1:
        raise ValueError(f"tolerance must be at least 1e-10 and below 1, not {tolerance!r}.")
    return float(tolerance)


def as_potential(potential: Any) -> dict[int, Any]:
    """A private copy of a potential, as a value for each cell that it touches."""
    if potential is None:
        return {}
    if not isinstance(potential, Mapping):
        if not callable(potential) and as_finite(potential, "potential").ndim == 1:
            raise ValueError(
                "potential is a list, which could run over cells or over orbitals. Write "
                "{0: first, 1: second} for cells, or {0: [...]} for the orbitals of cell 0."
            )
        potential = {0: potential}
    return {
        as_integer(cell, "Each cell of potential", 0): (
            value if callable(value) else as_finite(value, "potential")
        )
        for cell, value in potential.items()
    }


def as_cell_matrix(value: Any, name: str, sites: Any, norbs: NDArray) -> NDArray:
    """An (N, N) matrix from a number, a diagonal, a matrix, or a function of a site.

    A matrix of one site's size is repeated on every site. `sites` is None for a model without
    sites, whose `norbs` is ``[N]``.
    """
    if callable(value):
        if sites is None:
            raise TypeError(f"{name} is a function of sites, but blocks have none. Pass a matrix.")
        parts = [
            _as_square(as_finite(value(site), name), count, f"{name} at {site}")
            for site, count in zip(sites, norbs, strict=True)
        ]
        return scipy.linalg.block_diag(*parts)
    numbers = as_finite(value, name)
    if (norbs == norbs[0]).all() and numbers.shape == (norbs[0], norbs[0]):
        return np.kron(np.eye(len(norbs)), numbers)
    return _as_square(numbers, int(norbs.sum()), name)


def check_hermitian(matrix: NDArray, name: str, remedy: str, ordinary: float = np.inf) -> None:
    """Refuse a matrix that differs from its adjoint by more than rounding.

    Entries above the `ordinary` size are walls, whose rounding excuses nothing on other orbitals.
    """
    sizes = np.maximum(entry_sizes(orbital_sizes(matrix)), min(ordinary, abs(matrix).max()))
    if not is_adjoint(matrix, dagger(matrix), sizes):
        raise ValueError(f"{name} must be Hermitian. {remedy}")


def _as_square(numbers: NDArray, size: int, name: str) -> NDArray:
    """A (size, size) matrix from a number, a diagonal or such a matrix."""
    if numbers.shape == (size, size):
        return numbers
    if numbers.shape in ((), (size,)):
        return np.eye(size, dtype=complex) * numbers
    raise ValueError(
        f"{name} has shape {numbers.shape}, but there are {size} orbitals. Pass a number, "
        f"{size} diagonal elements or a ({size}, {size}) matrix."
    )
