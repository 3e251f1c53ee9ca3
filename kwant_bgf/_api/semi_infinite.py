"""`SemiInfinite`: the public face of a crystal cut in two."""

from __future__ import annotations

import copy
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from .._adapter.grid import Grid, Params, Sweep
from .._bound_states.walls import (
    HIGHEST,
    gaps_around,
    may_have_walls,
    mixing_wall,
    refuse_mixing_wall,
)
from .._chain.inputs import check_period
from .._common.arguments import as_energies, as_integer, check_method, check_result_size, check_size
from .._common.report import Diagnostics, diagnostics, warn
from .._common.solution import Solution
from .._common.sweep import Resources, progress_bar
from .._common.sweep import sweep as run_sweep
from .._common.tolerances import HARD_WALL, TOLERANCE, WRONG
from .._device.bound_states import as_embedded, as_window
from .._halfspace.bound_states import BoundStates, surface_states
from .._halfspace.crystal import Chains, Crystal
from .._halfspace.invariants import net_chiral_modes, z2_index
from .._halfspace.observable import Observable
from .._halfspace.points import GreenBlock
from .._halfspace.zone import zone_average
from .._lead.solver import LeadJob, LeadSolver
from . import surface_arguments as arguments
from .surface_arguments import BlocksSource, BuilderSource


class SemiInfinite:
    """The cells 0, 1, 2, ... of a crystal: a lead in 1D, an edge in 2D, a surface in 3D.

    Parameters
    ----------
    model : kwant.Builder or finalized lead
        With a 1D, 2D or 3D ``TranslationalSymmetry``, and any hopping range. Later changes to it
        have no effect here. Of a `Lead`, only the Hamiltonian is read, not `eta` or `method`.
    normal : sequence of int
        Miller indices in the basis of the symmetry's periods: the cell at the integer coordinates
        ``n`` lies in layer ``n . normal``. A common factor is dropped. Optional in 1D. The cell
        keeps its sites for any `normal`; high indices lengthen the range of the hopping instead.
    method : {"auto", "fla", "schur", "recursive"}
        ``"recursive"`` replaces each half space by `steps` enlarged cells, beyond those that are
        asked for, and warns where that has not converged. Bound states, complex bands and the
        indices use the exact half space all the same, and slabs need none.
    termination : float or callable, optional
        By default a site belongs to the cell that ``symmetry.which`` names. A number is the
        depth of a cutting plane, in layers from the origin: the sites on it and beyond it stay
        (see `terminations`). A function ``termination(site)`` gives the number of layers from
        which to remove that site.
    potential : optional
        Added to the outermost cells: see `with_potential`.
    steps : int, optional
        For ``method="recursive"``, the number of cells that it adds up: 100 by default.

    Notes
    -----
    The methods share these arguments:

    energy : number or array
        A real energy is the limit ``E + i0``. A complex one is taken as it is.
    k : array
        The phase per period along the surface, ``psi(r + a) = exp(ik) psi(r)`` for ``a`` in
        `periods`. None in 1D, any shape in 2D, a last axis of length 2 in 3D.
    params : dict
        For the Builder's value functions, which are called once for all k and energies.
    sweep, vectorized, threads, executor, progress
        As for `Device.smatrix`. The first two need a model that is a Builder.

    The axes of a result are those of `sweep`, of the k points, of `energy`, and of one value. At a
    pole it is NaN, with a `SingularEnergyWarning`.

    Examples
    --------
    >>> import numpy as np, kwant_bgf as bgf
    >>> edge = bgf.SemiInfinite(bgf.models.chern_insulator(), normal=(1, 0))
    >>> k, energy = np.linspace(-np.pi, np.pi, 400), np.linspace(-3, 3, 400)
    >>> edge.spectral_density(energy + 0.01j, k).shape
    (400, 400)
    """

    def __init__(
        self,
        model: Any,
        normal: ArrayLike | None = None,
        *,
        method: str = "auto",
        termination: Any = None,
        potential: Any = None,
        steps: int | None = None,
    ) -> None:
        self._set_up(BuilderSource(model, normal, termination), method, potential, steps)

    @classmethod
    def from_blocks(
        cls,
        blocks: Any,
        overlap: Any = None,
        *,
        method: str = "auto",
        potential: Any = None,
        steps: int | None = None,
        dimension: int | None = None,
    ) -> SemiInfinite:
        """A half space from its matrices. This needs no kwant.

        Parameters
        ----------
        blocks : array of shape (2m + 1, N, N), or a function of one k point that returns one
            ``blocks[m - d]`` is ``<n + d|H|n>``. It need not be Hermitian; the half space and the
            bulk are then the limits of a thick slab.
        overlap : optional
            The overlap matrix S in the same form. Then ``G = (E S - H)^-1``.
        method, potential, steps
            As for `SemiInfinite`.
        dimension : {1, 2, 3}, optional
            By default 1 for arrays, 2 for a function that takes a number, and 3 for one that
            takes only a pair. A function is tried at once, with 0.5 for each component of k.
        """
        edge = cls.__new__(cls)
        edge._set_up(BlocksSource(blocks, overlap, dimension), method, potential, steps)
        return edge

    def _set_up(
        self, source: BuilderSource | BlocksSource, method: str, potential: Any, steps: int | None
    ) -> None:
        """What both constructors share. `_other_potential` is that on the other half of the cut."""
        check_method(method)
        if steps is not None and method != "recursive":
            raise ValueError(f'steps is an option of method="recursive" only, not of "{method}".')
        self._source = source
        self._method = method
        self._mirrored = False
        self._steps = 100 if steps is None else as_integer(steps, "steps", 1)
        self._last: LeadSolver | None = None
        self._potential = arguments.as_potential(potential)
        self._other_potential: dict[int, Any] = {}

    def __repr__(self) -> str:
        return f"<SemiInfinite of a {self.dimension}D model, method={self._method!r}>"

    @property
    def dimension(self) -> int:
        """The number of directions in which the uncut crystal is periodic."""
        return self._source.directions + 1

    @property
    def sites(self) -> tuple[Any, ...] | None:
        """The sites of cell 0, in the order of the blocks; None for `from_blocks`."""
        return self._source.sites

    @property
    def periods(self) -> NDArray | None:
        """The surface's periods as rows, in real space, one for each component of k.

        If `normal` has one nonzero index, they are the model's other periods, in their order.
        Otherwise they are the shortest lattice vectors in the surface, each with its first nonzero
        integer coordinate positive.
        """
        return self._source.periods.copy() if isinstance(self._source, BuilderSource) else None

    @property
    def stacking(self) -> NDArray | None:
        """The vector in real space from a cell to the next deeper one."""
        if not isinstance(self._source, BuilderSource):
            return None
        return (-1 if self._mirrored else 1) * self._source.stacking + 0.0

    @property
    def terminations(self) -> NDArray | None:
        """One value of `termination` for each plane of sites that can be the outermost.

        They are for the `normal` that was given to the constructor.
        """
        return self._source.terminations() if isinstance(self._source, BuilderSource) else None

    def reversed(self) -> SemiInfinite:
        """The other half of the same cut.

        Its cells 0, 1, 2, ... are the cells -1, -2, -3, ... of this one, so its blocks are these
        in the opposite order. It has the same k and, like a reversed kwant lead, the same `sites`.
        So its cell j lies at ``sites + (j + 1) * stacking``, with its own, opposite `stacking`.

        A potential stays on the half that it was put on. Reversing again brings it back.
        """
        other = copy.copy(self)
        other._mirrored = not self._mirrored
        other._potential = self._other_potential
        other._other_potential = self._potential
        return other

    def with_potential(self, potential: Any) -> SemiInfinite:
        """A copy with this potential on its outermost cells, in place of any earlier one.

        Parameters
        ----------
        potential : value, dict or None
            A value for cell 0, or ``{cell: value, ...}``. A value is a number, an (N, N) matrix,
            the matrix of one site, a function of the `sites` or, in a dict, a list of N numbers.

        Notes
        -----
        It enters `selfenergy`, `green`, the densities and `bound_states`, which needs it Hermitian.
        A slab has this half's potential at cell 0, and the other half's at its far face. It does
        not enter `blocks`, the bulk, `complex_bands`, `gap`, the two indices, or the other half.
        """
        changed = copy.copy(self)
        changed._potential = arguments.as_potential(potential)
        return changed

    def blocks(self, k: ArrayLike | None = None, *, params: Params = None) -> NDArray:
        """The paper's H_1 ... H_2m+1, shape (2m + 1, N, N): ``blocks[m - d] = <n + d|H|n>``."""
        points, shape = arguments.as_momenta(k, self._source.directions)
        crystal = self._crystal(Grid(params))
        one = (2 * crystal.reach + 1, crystal.size, crystal.size)
        check_result_size(shape + one)
        blocks = np.empty((len(points), *one), complex)
        start = 0
        for some, _ in crystal.batches(points):
            blocks[start : start + len(some)] = some
            start += len(some)
        return blocks.reshape(shape + one)

    def selfenergy(
        self,
        energy: ArrayLike | str,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """The self-energy (mN, mN) that the half space gives to the cells -m ... -1."""
        how = Grid(params, sweep, vectorized), Resources(threads, executor, progress)
        return self._sweep(
            "self-energy", lambda x: Observable(self._selfenergy_block(x)), energy, k, *how
        )

    def diagnose(
        self,
        energy: ArrayLike | str,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> Diagnostics:
        """Which method serves `selfenergy` at each point, and with what estimated error.

        Returns
        -------
        Diagnostics
            The arrays ``method``, ``error``, ``accurate`` and ``pole``. The call never warns.
        """
        grid = Grid(params, sweep, vectorized)
        energies, axes = grid.energies(energy)
        points, shape = arguments.as_momenta(k, self._source.directions)
        resources = Resources(threads, executor, progress)
        crystal = self._crystal(grid)
        observable = Observable(self._selfenergy_block(crystal), "nothing")
        found = self._solve(
            crystal, observable, points, _at_each_k(energies, points), resources, True
        )
        return diagnostics(found, grid.shape + shape + axes)

    def green(
        self,
        energy: ArrayLike | str,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        cells: tuple[int, int] = (0, 0),
        thickness: int | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """The Green's function ``<i|G|j>``, shape (N, N), for ``cells=(i, j)``.

        With a `thickness` L it is that of the slab of the cells 0 ... L - 1, whose far face is
        the surface of `reversed`. The cost grows as the logarithm of i, j and L.

        Within a band, the phase over L cells is only defined to about L times the rounding of the
        energy. A real energy exactly on a band edge is slow, so a map with a line of such points is
        far quicker with a small imaginary part.
        """

        def block(crystal: Crystal) -> Observable:
            return Observable(self._block(crystal, cells, False, thickness))

        how = Grid(params, sweep, vectorized), Resources(threads, executor, progress)
        return self._sweep("Green's function", block, energy, k, *how)

    def bulk_green(
        self,
        energy: ArrayLike | str,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        cells: tuple[int, int] = (0, 0),
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """``<i|G|j>`` of the uncut crystal, shape (N, N), for any two integers ``cells=(i, j)``."""

        def block(crystal: Crystal) -> Observable:
            return Observable(self._block(crystal, cells, True, None))

        how = Grid(params, sweep, vectorized), Resources(threads, executor, progress)
        return self._sweep("bulk Green's function", block, energy, k, *how)

    def spectral_density(
        self,
        energy: ArrayLike | str,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        cell: int = 0,
        bulk: bool = False,
        thickness: int | None = None,
        per_orbital: bool = False,
        operator: Any = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """``-Im tr <cell|G|cell> / pi``. For the other boundary, use `reversed`.

        Parameters
        ----------
        cell : int
            The depth.
        bulk : bool
            Take a cell of the uncut crystal.
        thickness : int, optional
            Take a cell of a slab, as in `green`.
        per_orbital : bool
            Give the N terms of the trace, on a last axis.
        operator : optional
            Give ``-Im tr (O G) / pi`` for a Hermitian O within the cell, such as spin: an (N, N)
            matrix, its diagonal, the matrix of one site, or a function of a site. Per orbital,
            this is the diagonal of ``(O G + G O) / 2``.

        Notes
        -----
        With an overlap, G is ``(E S - H)^-1`` and no factor of S enters: the density counts the
        squares of the states' coefficients, not Mulliken populations, and O holds ``<a|O|b>``.
        """

        def density(crystal: Crystal) -> Observable:
            return self._density(crystal, cell, bulk, thickness, per_orbital, operator)

        how = Grid(params, sweep, vectorized), Resources(threads, executor, progress)
        return self._sweep("spectral density", density, energy, k, *how)

    def ldos(
        self,
        energy: ArrayLike,
        *,
        params: Params = None,
        cell: int = 0,
        bulk: bool = False,
        thickness: int | None = None,
        per_orbital: bool = False,
        operator: Any = None,
        tolerance: float | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """`spectral_density`, with the same options, averaged over k. In 1D the two are equal.

        Each energy is integrated adaptively, on its own k points. A direction without hopping, as
        in a sheet read from a 3D file, costs nothing.

        Parameters
        ----------
        tolerance : float, optional
            The relative error, by default 1e-6 in 2D and 1e-3 in 3D. With `per_orbital` it is
            relative to the largest density. One below 1e-7 over the width of the spectrum may count
            as zero. A point that misses the tolerance gives an `AccuracyWarning`, and is NaN if it
            also misses 1e-3.

        Notes
        -----
        At a real energy the delta peaks of edge states are included, as the limit ``E + i0``
        requires: in 2D each crossing adds ``weight / (2 pi |dE/dk|)``. The limit is taken from so
        near to the axis that any gap above 1e-9 of the spectrum's width shows. In 3D that can take
        a hundred times as long as a broadened energy. A flat band is a pole, and a logarithmic van
        Hove singularity is NaN too. On a jump the result is the mean of the two sides.

        A function for `from_blocks` must have the same spectrum at k and k + 2 pi.
        """
        if tolerance is None:
            # A plane takes the square of a line's points.
            tolerance = 1e-3 if self.dimension == 3 else 1e-6
        tolerance = arguments.as_tolerance(tolerance)
        crystal = self._crystal(Grid(params))
        energies = as_energies(energy)
        observable = self._density(crystal, cell, bulk, thickness, per_orbital, operator)
        self._check_period(crystal, np.eye(self._source.directions), "ldos")
        along = crystal.dispersive(self._source.directions)
        crystal = crystal.along(along)
        flat = energies.ravel()
        if not len(along):  # There is nothing to average over.
            resources = Resources(threads, executor, progress)
            found = self._solve(crystal, observable, np.zeros((1, 0)), flat, resources)
            warn(found.status, flat, "local density of states")
            return np.ascontiguousarray(found.values).reshape(
                energies.shape + found.values.shape[2:]
            )[()]
        # The traces get a small share of the tolerance, so that their noise stops no halving.
        traces = replace(
            observable, is_density=False, tolerance=min(max(TOLERANCE, tolerance / 20), WRONG)
        )

        def sample(k: NDArray, some: NDArray, is_probed: bool) -> Solution:
            wanted = replace(traces, is_probed=is_probed and crystal.size > 1)
            found = self._solve(crystal, wanted, k, some, Resources(threads, executor), True)
            advance(found.status.size)
            return found

        # The number of points is not known ahead; with a total of zero the bar just counts them.
        with progress_bar(progress, 0) as advance:
            values = zone_average(sample, crystal, observable, len(along), flat, tolerance)
        return values.reshape(energies.shape + values.shape[1:])[()]

    def complex_bands(
        self,
        energy: ArrayLike | str,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """The mN retarded roots z of ``det(H(z) - E) = 0``, on a last axis, by falling ``|z|``.

        A wave is ``z**n`` times a vector on cell n. One with ``|z| = 1`` runs into the crystal,
        and any other decays over ``-1 / log|z|`` cells. Where the hopping is singular there are
        fewer roots, and the rest are given as 0. The error is measured against the largest root.

        With a hopping range m, a small root is set by z**m. So rounding may move it by up to
        ``1e-16 / |z|**(m - 1)``. One that it moves by more than 1e-3 is NaN, with a warning.
        """
        roots = Observable(GreenBlock(), "roots")
        how = Grid(params, sweep, vectorized), Resources(threads, executor, progress)
        return self._sweep("complex band structure", lambda _: roots, energy, k, *how)

    def gap(
        self,
        energy: ArrayLike | str,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
    ) -> NDArray:
        """The ends (low, high) of the bulk's gap around a real energy, on a last axis.

        Beyond all bands one of them is infinite. In a band or on its edge, both are the energy.
        They are exact to the rounding of the largest term but a hard wall, with no grid of momenta.
        The blocks must be Hermitian. Edge states do not count: see `bound_states`.
        """
        grid = Grid(params, sweep, vectorized)
        energies, axes = grid.energies(energy)
        if energies.imag.any():
            raise ValueError("energy must be real for gap: a gap is a part of the real axis.")
        points, shape = arguments.as_momenta(k, self._source.directions)
        crystal = self._crystal(grid)
        size = (grid.size, len(points), energies.shape[-1], 2)
        of_sets = np.broadcast_to(energies.real, size[::2])
        check_result_size(size, float)
        ends = np.empty((size[0] * size[1], *size[2:]))
        done = 0
        for blocks, overlap in crystal.batches(points) if ends.size else ():
            solver = LeadSolver(blocks, overlap)
            if not solver.hermitian:
                raise ValueError(
                    "gap needs Hermitian blocks, since the bands of any others are not on the "
                    "real axis. Look at complex_bands instead."
                )
            rows = done + np.arange(len(blocks))
            numbers, places = np.divmod(rows, len(points))
            for i in may_have_walls(solver.blocks, solver.overlap):
                one = crystal._replace(sets=range(numbers[i], numbers[i] + 1))
                _refuse_mixing_wall(one, points[places[i]], solver.blocks[i])
            ends[rows] = gaps_around(solver.blocks, solver.overlap, of_sets[numbers])
            done += len(blocks)
        return ends.reshape(*grid.shape, *shape, *axes, 2)

    def bound_states(
        self,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        window: ArrayLike | None = None,
        embedded: bool = True,
    ) -> BoundStates:
        """The states bound to this boundary at one momentum k, as exact poles of G.

        The blocks must be Hermitian, and may have an overlap. The states of the other half belong
        to `reversed`.

        Parameters
        ----------
        k : number or pair
            One momentum along the surface. So in 3D, ``bound_states((-1, 1))`` is at the momentum
            (-1, 1), whereas for a `Device` the same call gives a window of energies.
        window : (low, high), optional
            Search these energies only, which saves time. The ends count, and may be infinite.
        embedded : bool
            Whether to search the bands as well as the gaps. On a large model they take far longer.

        Returns
        -------
        BoundStates
            The levels, with their weights, wave functions and decay lengths.

        Notes
        -----
        A state inside a band is bound if it avoids the open channels, by a symmetry or by
        interference. Any weak coupling makes it a resonance, which shows in `spectral_density` and
        not here.

        The following limits are in units of the largest matrix element, apart from hard walls,
        once a constant offset is removed.

        - A level within 1e-12 of a band counts as part of the band. So does a state at the energy
          of a flat band.
        - If rounding hides the count of levels near a band edge, the search stops short of the
          edge. An `AccuracyWarning` names the interval if it exceeds 1e-9, and a level whose error
          exceeds 1e-10. An interval above 1e-6, or a level that was counted but not found, raises
          ``ValueError``.
        - At a distance d from a band, rounding gives a level's weight and decay length a relative
          error of about ``1e-16 / d``.
        - Two levels a distance d apart fail to be orthogonal by about ``1e-16 / d``. Below
          d = 1e-12 they are solved together, and are orthogonal to rounding.
        """
        points, _ = arguments.as_momenta(k, self._source.directions)
        if len(points) != 1:
            raise ValueError(
                f"k must be one point, not {len(points)}: the number of bound states changes "
                "with k. Call bound_states for each point. For a range of energies, pass window=."
            )
        ends = (-np.inf, np.inf) if window is None else as_window(window)
        crystal = self._crystal(Grid(params))
        potential = None
        solver = self._solver(crystal.chains(points))
        if by_cell := self._matrices(crystal, self._potential):
            count = max(by_cell) + 1
            zero = np.zeros((crystal.size, crystal.size))
            check_size(crystal.size, count)
            potential = scipy.linalg.block_diag(*(by_cell.get(cell, zero) for cell in range(count)))
            ordinary = HARD_WALL * abs(solver.blocks).max()
            arguments.check_hermitian(
                potential, "potential", "Only then are there bound states.", ordinary
            )
        _refuse_mixing_wall(crystal, points[0], solver.blocks[0])
        return surface_states(solver, potential, ends, as_embedded(embedded))

    def chiral_modes(self, energy: float, *, params: Params = None, line: Any = None) -> int:
        """The edge modes at an energy in a gap that run towards +k, less those towards -k.

        This is the Chern number of the bands below, up to the sign that the side sets. The gap must
        be open at every k, or there is a ``ValueError``. A gap may be tiny at some points, or
        between flat bands. But one that fast bands keep below about 1e-4 of the hopping along a
        whole curve would take too many steps, and is refused too.

        Parameters
        ----------
        line : pair
            For a 3D model, the line of the surface's zone along which to count: a k point with
            None for the component that runs, such as ``(None, 0.3)``.
        """
        origin, direction = arguments.as_line(line, self._source.directions, "chiral_modes")
        return net_chiral_modes(self._along(origin, direction, params), energy)

    def z2_index(self, energy: float, *, params: Params = None, line: Any = None) -> int:
        """The Z2 index, 0 or 1, of the bands below an energy in a gap.

        It is the parity of the number of edge modes that cross the gap between k = 0 and pi. Spin
        need not be conserved, and the operator of time reversal need not be known.

        Parameters
        ----------
        line : pair
            For a 3D model, as in `chiral_modes`, with the fixed component 0 or pi. The line
            ``(None, np.pi)`` gives a weak index, and its sum with ``(None, 0)`` the strong one.

        Raises
        ------
        ValueError
            Where `chiral_modes` does, and if the levels break time reversal with spin 1/2.

        Notes
        -----
        Time reversal is judged by three checks. A magnetic model that passes them all is not
        recognised as one.

        - The bands at invariant momenta, and the edge states at k = 0 and pi, must come in Kramers
          pairs: to 1e-4 of the spectrum's width, or 1% of the gap if that is less.
        - The bands at opposite momenta must be equal to ten times that, at a few k and at the two
          ends of the gap.
        - The edge modes must not be chiral.

        The gap here is the range of energies that no band reaches at any k. Levels outside it may
        differ further, by a tenth of their distance from it, since remote levels do not bear on the
        index. These margins admit Wannier functions that were not symmetrised.
        """
        origin, direction = arguments.as_line(line, self._source.directions, "z2_index")
        origin = arguments.on_time_reversal_line(origin)
        return z2_index(self._along(origin, direction, params), energy)

    # From the arguments of a call to a chain, and to what is wanted of it.

    def _crystal(self, grid: Grid) -> Crystal:
        crystal = self._source.evaluate(grid)
        return crystal.mirrored() if self._mirrored else crystal

    def _solver(self, chains: Chains, method: str | None = None) -> LeadSolver:
        """The solver of some chains. The last one of a single chain is kept, for its set-up."""
        blocks, overlap = chains
        last = self._last
        method = method or self._method
        # Value functions may read mutable state, so only the blocks themselves can be the key.
        if last is not None and last.method == method and np.array_equal(last.blocks, blocks):
            if overlap is None or np.all(last.overlap == overlap):
                return last
        solver = LeadSolver(blocks, overlap, method, self._steps)
        if len(blocks) == 1:
            self._last = solver
        return solver

    def _along(
        self, origin: NDArray, direction: NDArray, params: Params
    ) -> Callable[[NDArray], LeadSolver]:
        """The solver at some places on a line through the surface's zone."""
        crystal = self._crystal(Grid(params))
        self._check_period(crystal, direction[None], "a topological index")
        return lambda k: self._solver(crystal.chains(origin + np.outer(k, direction)))

    def _check_period(self, crystal: Crystal, directions: NDArray, name: str) -> None:
        """A Builder has the period 2 pi by construction, but a user's function of k may not."""
        if isinstance(self._source, BlocksSource):
            check_period(crystal.chains, directions, name)

    def _matrices(self, crystal: Crystal, potential: dict[int, Any]) -> dict[int, NDArray]:
        """A potential as one (N, N) matrix for each cell that it touches."""
        return {
            cell: arguments.as_cell_matrix(value, "potential", self.sites, crystal.norbs)
            for cell, value in potential.items()
        }

    def _selfenergy_block(self, crystal: Crystal) -> GreenBlock:
        return GreenBlock(potential=self._matrices(crystal, self._potential), selfenergy=True)

    def _block(self, crystal: Crystal, cells: Any, bulk: bool, thickness: Any) -> GreenBlock:
        """Which block of G these options ask for."""
        row, column = arguments.as_cells(cells)
        if bulk:
            if thickness is not None:
                raise ValueError("The bulk has no thickness: pass bulk=True or thickness alone.")
            first = min(row, column)
            return GreenBlock((row - first, column - first), bulk=True)
        if min(row, column) < 0:
            raise ValueError(
                f"There is no cell {min(row, column)}: the half space is the cells 0, 1, 2, ... "
                "Use reversed() for the other half, or bulk_green for the uncut crystal."
            )
        potential = self._matrices(crystal, self._potential)
        if thickness is not None:
            thickness = as_integer(thickness, "thickness", 1)
            deepest = max(row, column, *self._potential, *self._other_potential)
            if deepest >= thickness:
                raise ValueError(
                    f"thickness={thickness} has the cells 0 ... {thickness - 1}, but cell "
                    f"{deepest} is asked for or carries a potential. Make the slab thicker."
                )
            for depth, matrix in self._matrices(crystal, self._other_potential).items():
                potential[thickness - 1 - depth] = potential.get(thickness - 1 - depth, 0) + matrix
        return GreenBlock((row, column), thickness=thickness, potential=potential)

    def _density(
        self,
        crystal: Crystal,
        cell: Any,
        bulk: bool,
        thickness: Any,
        per_orbital: bool,
        operator: Any,
    ) -> Observable:
        """The spectral density that these options ask for."""
        block = self._block(crystal, (as_integer(cell, "cell"),) * 2, bulk, thickness)
        if operator is not None:
            operator = arguments.as_cell_matrix(operator, "operator", self.sites, crystal.norbs)
            arguments.check_hermitian(operator, "operator", "For any other, take it from green.")
        return Observable(block, "diagonal" if per_orbital else "trace", operator, is_density=True)

    # From those to numbers.

    def _solve(
        self,
        crystal: Crystal,
        observable: Observable,
        k: NDArray,
        energies: NDArray,
        resources: Resources,
        diagnose: bool = False,
    ) -> Solution:
        """The observable at each set of the crystal, each k point (K, d - 1) and each energy."""
        # Neither of these two methods can get past an end state, where the roots are still finite.
        method = (
            "auto" if observable.form == "roots" and self._method in ("fla", "recursive") else None
        )
        solvers = (self._solver(chains, method) for chains in crystal.batches(k))
        jobs = (LeadJob(solver, observable, observable.matrices) for solver in solvers)
        shape = len(crystal.sets) * len(k), energies.shape[-1], *observable.shape(crystal)
        dtype = float if observable.is_density else complex
        return run_sweep(jobs, shape, dtype, energies, resources, diagnose)

    def _sweep(
        self,
        name: str,
        observable_of: Callable[[Crystal], Observable],
        energy: ArrayLike,
        k: Any,
        grid: Grid,
        resources: Resources,
    ) -> NDArray:
        """The values of a public call, with warnings that call the quantity by its `name`."""
        energies, axes = grid.energies(energy)
        crystal = self._crystal(grid)
        points, shape = arguments.as_momenta(k, self._source.directions)
        energies = _at_each_k(energies, points)
        found = self._solve(crystal, observable_of(crystal), points, energies, resources)

        def label(row: int) -> str:
            number, place = divmod(row, len(points))
            momentum = ", ".join(f"{x:.8g}" for x in points[place])
            return ", ".join(filter(None, [grid.label(number), momentum and f"k = {momentum}"]))

        warn(found.status, energies, name, label)
        values = np.ascontiguousarray(found.values)
        return values.reshape(grid.shape + shape + axes + values.shape[2:])[()]


def _at_each_k(energies: NDArray, k: NDArray) -> NDArray:
    """The energies of `Grid.energies`, for the sets that the parameters make with the k points."""
    return energies if energies.ndim == 1 else energies.repeat(len(k), axis=0)


def _refuse_mixing_wall(crystal: Crystal, point: NDArray, blocks: NDArray) -> None:
    """For the `blocks` of one set at one k. A hopping that cancels there alone makes no wall."""
    height = mixing_wall(blocks)
    if height > HIGHEST and point.size:
        elsewhere = point + np.array([0.71, 0.37])[: point.size]  # A generic step.
        height = min(height, mixing_wall(crystal.chains(elsewhere[None])[0][0]))
    refuse_mixing_wall(height, "The model")
