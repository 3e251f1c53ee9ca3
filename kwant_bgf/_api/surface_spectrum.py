"""The half of `SemiInfinite` that asks where the levels lie: gaps, roots, edge states, indices."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._chain.bands import Bands
from .._chain.blocks import wall_height
from .._common.arguments import as_energies, check_result_size
from .._common.report import warn, warn_of_wall
from .._common.sweep import Resources
from .._common.tolerances import HARD_WALL
from .._device.bound_states import as_window
from .._halfspace.bound_states import BoundStates, find
from .._halfspace.chiral import net_chiral_modes
from .._halfspace.complex_bands import ComplexBands
from .._halfspace.crystal import Crystal
from .._halfspace.sampling import Quantity, Solvers, SurfaceSweep
from .._halfspace.z2 import z2_index
from .._lead.solver import LeadSolver
from . import surface_arguments as arguments
from .surface_models import BlocksSource, BuilderSource
from .surface_observables import Observables

Params = Mapping[str, Any] | None


class SurfaceSpectrum:
    """The base of `SemiInfinite`, which sets its attributes and adds the Green's functions."""

    _source: BuilderSource | BlocksSource
    _solvers: Solvers
    _mirrored: bool
    _potential: dict[int, Any]
    _other_potential: dict[int, Any]

    def complex_bands(
        self,
        energy: ArrayLike,
        k: ArrayLike | None = None,
        *,
        params: Params = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> np.ndarray:
        """The mN retarded roots z of ``det(H(z) - E) = 0``, on a last axis, by falling ``|z|``.

        A wave is ``z**n`` times a vector on cell n. One with ``|z| = 1`` runs into the crystal,
        and any other decays over ``-1 / log|z|`` cells. Where the hopping is singular there are
        fewer roots, and the rest are given as 0. The error is measured against the largest root.
        """
        exact = self._solvers
        if exact.method in ("fla", "recursive"):  # Neither can get past an end state.
            exact = Solvers("auto", exact.steps)
        surface = SurfaceSweep(self._crystal(params), exact, Resources(threads, executor, progress))
        return self._sweep(surface, ComplexBands(), energy, k, "complex band structure")

    def gap(
        self, energy: ArrayLike, k: ArrayLike | None = None, *, params: Params = None
    ) -> np.ndarray:
        """The ends (low, high) of the bulk's gap around a real energy, on a last axis.

        Beyond all bands one of them is infinite. In a band or on its edge, both are the energy.
        They are exact, with no grid of momenta. Edge states do not count: see `bound_states`.
        """
        energies = as_energies(energy)
        if energies.imag.any():
            raise ValueError("energy must be real for gap: a gap is a part of the real axis.")
        points, shape = arguments.as_momenta(k, self._source.directions)
        crystal = self._crystal(params)
        check_result_size((len(points), energies.size, 2), float)
        ends, wall = np.empty((len(points), energies.size, 2)), 0.0
        for row, point in zip(ends, points, strict=True):
            solver = self._solvers.at(crystal, point[None])
            if not solver.hermitian:
                raise ValueError(
                    "gap needs Hermitian blocks, since the bands of any others are not on the "
                    "real axis. Look at complex_bands instead."
                )
            overlap = None if solver.overlap is None else solver.overlap[0]
            row[:] = Bands(solver.blocks[0], overlap).around(energies.real.ravel())
            wall = max(wall, self._wall_height(crystal, point))
        warn_of_wall(wall, "The model")
        return ends.reshape(*shape, *energies.shape, 2)

    def _wall_height(self, crystal: Crystal, point: np.ndarray) -> float:
        """A hopping that cancels at this k alone makes no wall of the other terms."""
        height = float(wall_height(self._solvers.at(crystal, point[None]).blocks[0]))
        if height > HARD_WALL and point.size:
            elsewhere = point + np.array([0.71, 0.37])[: point.size]
            blocks = self._solvers.at(crystal, elsewhere[None]).blocks[0]
            return min(height, float(wall_height(blocks)))
        return height

    def bound_states(
        self, k: ArrayLike | None = None, *, params: Params = None, window: ArrayLike | None = None
    ) -> BoundStates:
        """The states bound to this boundary at one k, as exact poles: no grid and no broadening.

        Parameters
        ----------
        window : (low, high), optional
            Search these energies only, which saves time. The ends count, and may be infinite.

        Returns
        -------
        BoundStates
            With ``energies`` in ascending order, a degenerate level once per state; ``weights``,
            each state's probability in cell 0; and the wave functions and decay lengths.
        """
        points, _ = arguments.as_momenta(k, self._source.directions)
        if len(points) != 1:
            raise ValueError(
                f"k must be one point, not {len(points)}: the number of bound states changes "
                "with k. Call bound_states for each point."
            )
        ends = (-np.inf, np.inf) if window is None else as_window(window)
        surface, observables = self._prepare(params)
        potential = observables.hermitian_potential()
        warn_of_wall(self._wall_height(surface.crystal, points[0]), "The model")
        return find(self._solvers.at(surface.crystal, points), potential, ends)

    def chiral_modes(self, energy: float, *, params: Params = None, line: Any = None) -> int:
        """The edge modes at an energy in a gap that run towards +k, less those towards -k.

        This is the Chern number of the bands below, up to the sign that the side sets.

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
        need not be conserved. A model whose levels break time reversal raises `ValueError`.

        Parameters
        ----------
        line : pair
            For a 3D model, as in `chiral_modes`, with the fixed component 0 or pi. The line
            ``(None, np.pi)`` gives a weak index, and its sum with ``(None, 0)`` the strong one.
        """
        origin, direction = arguments.as_line(line, self._source.directions, "z2_index")
        origin = arguments.as_invariant(origin)
        return z2_index(self._along(origin, direction, params), energy)

    def _along(
        self, origin: np.ndarray, direction: np.ndarray, params: Params
    ) -> Callable[[np.ndarray], LeadSolver]:
        crystal = self._crystal(params)
        return lambda k: self._solvers.at(crystal, origin + np.outer(k, direction))

    def _crystal(self, params: Params) -> Crystal:
        crystal = self._source.evaluate(params)
        return crystal.mirrored() if self._mirrored else crystal

    def _prepare(self, params: Params, *resources: Any) -> tuple[SurfaceSweep, Observables]:
        crystal = self._crystal(params)
        observables = Observables(
            crystal, self._source.sites, self._potential, self._other_potential
        )
        return SurfaceSweep(crystal, self._solvers, Resources(*resources)), observables

    def _sweep(
        self, surface: SurfaceSweep, observable: Quantity, energy: ArrayLike, k: Any, name: str
    ) -> np.ndarray:
        energies = as_energies(energy)
        points, shape = arguments.as_momenta(k, self._source.directions)
        found = surface.grid(observable, points, energies.ravel())
        warn(found, energies.ravel(), name, points if points.shape[1] else None)
        values = np.ascontiguousarray(found.values)
        return values.reshape(shape + energies.shape + values.shape[2:])[()]
