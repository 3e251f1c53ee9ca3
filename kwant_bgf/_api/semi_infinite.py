"""`SemiInfinite`: the public face of a crystal cut in two."""

from __future__ import annotations

import copy
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._common.arguments import as_energies, as_integer, check_method, check_result_size
from .._common.report import Diagnostics, diagnostics
from .._halfspace.sampling import Solvers
from . import surface_arguments as arguments
from .surface_models import BlocksSource, BuilderSource
from .surface_spectrum import Params, SurfaceSpectrum


class SemiInfinite(SurfaceSpectrum):
    """The cells 0, 1, 2, ... of a crystal: a lead in 1D, an edge in 2D, a surface in 3D.

    Parameters
    ----------
    model : kwant.Builder or finalized lead
        With a 1D, 2D or 3D ``TranslationalSymmetry``, and any hopping range. Later changes to it
        have no effect here. Of a `Lead`, only the Hamiltonian is read, not `eta` or `method`.
    normal : sequence of int
        Miller indices in the basis of the symmetry's periods: the cell at the integer coordinates
        ``n`` lies in layer ``n . normal``. A common factor is dropped. Optional in 1D.
    method : {"auto", "fla", "schur", "recursive"}
    termination : float or callable, optional
        By default a site belongs to the cell that ``symmetry.which`` names. A number is the
        height of a cutting plane, in layers from the origin: the sites on it and beyond it stay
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
    threads, executor, progress
        The number of threads (default: the cores allowed), or a ``concurrent.futures.Executor``
        to send the work to; and whether to show a progress bar.

    Results have the shape (shape of the k points) + ``energy.shape`` + (shape of one result). They
    are within 1e-10, or what the rounding of the input allows, or there is an `AccuracyWarning`.
    At a pole they are NaN, with a `SingularEnergyWarning`.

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
        check_method(method)
        if steps is not None and method != "recursive":
            raise ValueError(f'steps is an option of method="recursive" only, not of "{method}".')
        count = 100 if steps is None else as_integer(steps, "steps", 1)
        self._source, self._solvers, self._mirrored = source, Solvers(method, count), False
        self._potential = arguments.as_potential(potential)
        self._other_potential: dict[int, Any] = {}

    def __repr__(self) -> str:
        return f"<SemiInfinite of a {self.dimension}D model, method={self._solvers.method!r}>"

    @property
    def dimension(self) -> int:
        """The number of directions in which the uncut crystal is periodic."""
        return self._source.directions + 1

    @property
    def sites(self) -> tuple[Any, ...] | None:
        """The sites of cell 0, in the order of the blocks; None for `from_blocks`."""
        return self._source.sites

    @property
    def periods(self) -> np.ndarray | None:
        """The surface's periods as rows, in real space, one for each component of k."""
        return self._source.periods.copy() if isinstance(self._source, BuilderSource) else None

    @property
    def stacking(self) -> np.ndarray | None:
        """The vector in real space from a cell to the next deeper one."""
        if not isinstance(self._source, BuilderSource):
            return None
        return (-1 if self._mirrored else 1) * self._source.stacking + 0.0

    @property
    def terminations(self) -> np.ndarray | None:
        """One value of `termination` for each plane of sites that can be the outermost.

        They are for the `normal` that was given to the constructor.
        """
        return self._source.terminations() if isinstance(self._source, BuilderSource) else None

    def reversed(self) -> SemiInfinite:
        """The other half of the same cut.

        Its cells 0, 1, 2, ... are the cells -1, -2, -3, ... of this one, so its blocks are these
        in the opposite order. It has the same k and, like a reversed kwant lead, the same `sites`.
        A potential stays on the half that it was put on.
        """
        other = copy.copy(self)
        other._mirrored = not self._mirrored
        other._solvers = Solvers(self._solvers.method, self._solvers.steps)
        other._potential, other._other_potential = self._other_potential, self._potential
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
        It enters `selfenergy`, `green`, the densities, slabs and `bound_states`. It does not enter
        `blocks`, the bulk, or the other half.
        """
        changed = copy.copy(self)
        changed._potential = arguments.as_potential(potential)
        return changed

    def blocks(self, k: ArrayLike | None = None, *, params: Params = None) -> np.ndarray:
        """The paper's H_1 ... H_2m+1, shape (2m + 1, N, N): ``blocks[m - d] = <n + d|H|n>``."""
        points, shape = arguments.as_momenta(k, self._source.directions)
        crystal = self._crystal(params)
        one = (2 * crystal.reach + 1, crystal.size, crystal.size)
        check_result_size(shape + one, complex)
        blocks = np.empty((len(points), *one), dtype=complex)
        for start in range(0, len(points), crystal.batch):
            some = slice(start, start + crystal.batch)
            blocks[some] = crystal.stack(points[some])[0]
        return blocks.reshape(shape + one)

    def selfenergy(
        self,
        energy: ArrayLike,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> np.ndarray:
        """The self-energy (mN, mN) that the half space gives to the cells -m ... -1."""
        surface, observables = self._prepare(params, threads, executor, progress)
        return self._sweep(surface, observables.selfenergy(), energy, k, "self-energy")

    def diagnose(
        self,
        energy: ArrayLike,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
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
        energies = as_energies(energy)
        points, shape = arguments.as_momenta(k, self._source.directions)
        surface, observables = self._prepare(params, threads, executor, progress)
        observable = observables.selfenergy("nothing")
        found = surface.grid(observable, points, energies.ravel(), diagnose=True)
        return diagnostics(found, shape + energies.shape)

    def green(
        self,
        energy: ArrayLike,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        cells: tuple[int, int] = (0, 0),
        thickness: int | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> np.ndarray:
        """The Green's function ``<i|G|j>``, shape (N, N), for ``cells=(i, j)``.

        With a `thickness` L it is that of the slab of the cells 0 ... L - 1, whose far face is
        the surface of `reversed`. The cost grows as the logarithm of i, j and L.
        """
        surface, observables = self._prepare(params, threads, executor, progress)
        observable = observables.green(cells, False, thickness)
        return self._sweep(surface, observable, energy, k, "Green's function")

    def bulk_green(
        self,
        energy: ArrayLike,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        cells: tuple[int, int] = (0, 0),
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> np.ndarray:
        """``<i|G|j>`` of the uncut crystal, shape (N, N), for any two integers ``cells=(i, j)``."""
        surface, observables = self._prepare(params, threads, executor, progress)
        observable = observables.green(cells, True, None)
        return self._sweep(surface, observable, energy, k, "bulk Green's function")

    def spectral_density(
        self,
        energy: ArrayLike,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        cell: int = 0,
        bulk: bool = False,
        thickness: int | None = None,
        per_orbital: bool = False,
        operator: Any = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> np.ndarray:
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
        surface, observables = self._prepare(params, threads, executor, progress)
        observable = observables.density(cell, bulk, thickness, per_orbital, operator)
        return self._sweep(surface, observable, energy, k, "spectral density")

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
    ) -> np.ndarray:
        """`spectral_density`, with the same options, averaged over k. In 1D the two are equal.

        A direction without hopping, as in a sheet read from a 3D file, costs nothing.

        Parameters
        ----------
        tolerance : float, optional
            The error is at most ``tolerance * (|ldos| + 1 / width of the spectrum)``, or there is
            an `AccuracyWarning`. The default is 1e-6 in 2D and 1e-3 in 3D.

        Notes
        -----
        At a real energy the delta peaks of edge states are included, as the limit ``E + i0``
        requires: in 2D each crossing adds ``weight / (2 pi |dE/dk|)``. A flat band is a pole.
        The limit is extrapolated, and can miss a gap narrower than ``tolerance * width / 30``.
        """
        if tolerance is None:
            tolerance = 1e-3 if self.dimension == 3 else 1e-6
        tolerance = arguments.as_tolerance(tolerance)
        surface, observables = self._prepare(params, threads, executor, progress)
        observable = observables.density(cell, bulk, thickness, per_orbital, operator)
        directions = self._source.directions
        along = surface.crystal.dispersive(directions)
        if not len(along):
            k = np.zeros(directions).squeeze() if directions else None
            return self._sweep(surface, observable, energy, k, "local density of states")
        energies = as_energies(energy)
        surface = replace(surface, crystal=surface.crystal.along(along))
        values = surface.average(observable, len(along), energies.ravel(), tolerance)
        return values.reshape(energies.shape + values.shape[1:])[()]
