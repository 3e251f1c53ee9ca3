"""The scattering matrix, the Green's function and the bound states of a finalized kwant system."""

import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapter.device_arrays import Setup, Study, is_precalculated, orbitals_of, site_numbers
from .._adapter.grid import Grid, Params
from .._common.arguments import as_energies, check_method, check_result_size
from .._common.report import AccuracyWarning, emit, warn
from .._common.solution import Solution
from .._common.sweep import Resources
from .._device.bound_states import DeviceStates, as_window, find
from .._device.quantities import Density, block
from .._device.resolvent import evaluate
from .._device.transport import refuse_if_too_large, scatter
from .equilibrium import Equilibrium
from .transport import SMatrices


class Device(Equilibrium):
    """A finite system with leads: its scattering matrix, its Green's function and its levels.

    Parameters
    ----------
    fsyst : finalized kwant system
        With leads of any kind, or none. Translationally invariant leads are solved by this
        package, whether or not they are a `Lead`. The system is not changed.
    method : {"auto", "fla", "schur", "recursive"}
        For the translationally invariant leads that are not a `Lead`, which keeps its own.

    Examples
    --------
    >>> import kwant, kwant_bgf as bgf
    >>> chain = kwant.lattice.chain(norbs=1)
    >>> lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
    >>> lead[chain(0)] = 0
    >>> lead[chain.neighbors()] = -1
    >>> syst = kwant.Builder()
    >>> syst[chain(0)] = 1.5
    >>> _ = syst.attach_lead(lead), syst.attach_lead(lead.reversed())
    >>> bgf.Device(syst.finalized()).bound_states((2, 3))
    DeviceStates(energies=[2.5], weights=[0.6])
    """

    def __init__(self, fsyst: Any, *, method: str = "auto") -> None:
        check_method(method)
        self._setup = Setup(fsyst, method)
        self._syst = fsyst

    @property
    def _leads(self) -> list[Any]:
        self._setup.follow_leads()
        return self._setup.leads

    def __repr__(self) -> str:
        return f"<Device of {self._syst.graph.num_nodes} sites and {len(self._leads)} leads>"

    def smatrix(
        self,
        energy: ArrayLike,
        *,
        params: Params = None,
        sweep: Params = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> SMatrices:
        """Return the scattering matrices of a whole sweep.

        Parameters
        ----------
        energy : real number or array_like
        params : dict, optional
            The arguments of the value functions that stay the same.
        sweep : dict, optional
            A sequence of values for each of the others. The points are all their combinations, at
            every energy. A value function is called again only when its own arguments change.
        vectorized : bool
            Whether to give value functions many values at once, as arrays of shape ``(P, 1, 1)``.
            Every value is checked against a plain call. A function that fails, or differs, is
            called value by value.
        threads : int, optional
            The threads for a sweep. By default, a large one uses the cores the process may use,
            unless it has to call a lead's own ``selfenergy`` or ``modes``.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Runs the chunks of a sweep. It is sent arrays, and those leads that have no Hamiltonian.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        SMatrices
            With the methods ``transmission``, ``num_propagating``, ``conductance_matrix``,
            ``andreev_conductance`` and ``at``, and each point's estimated ``error``. The axes are
            those of the sweep, in its order, and then the energy's.
        """
        energies = self._energies(energy)
        if energies.imag.any():
            raise ValueError(
                "energy must be real for a scattering matrix: nothing propagates off the real "
                "axis. Add an absorbing term to the Hamiltonian, or use green."
            )
        if not self._leads:
            raise ValueError("The system has no leads, so it has no scattering matrix.")
        study, flat = self._study(params, sweep, vectorized), energies.ravel()
        check_result_size((study.grid.size, len(flat), len(self._leads) ** 2 + 2))
        if study.grid.size and len(flat):
            interfaces = [len(orbitals) for orbitals in study.interfaces]
            refuse_if_too_large(study.grid.size, flat, interfaces, study.sample())
        resources = Resources(threads, executor, progress)
        found = scatter(study.batches(channels=True), study.grid.size, flat, resources)
        result = SMatrices(found, study.shape + energies.shape, flat, len(self._leads))
        status = found.gather(lambda part: part.status, np.uint8)
        warn(
            Solution(status, result.error, status, status),
            flat,
            "scattering matrix",
            study.grid.label,
        )
        return result

    def green(
        self,
        energy: ArrayLike,
        sites: Any,
        *,
        params: Params = None,
        sweep: Params = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return ``G = (E - H - sum Sigma(E))^-1`` among the orbitals of some sites.

        Parameters
        ----------
        energy : number or array_like
            A real energy means ``E + i0``. A complex one is taken as it is.
        sites : sequence of kwant sites
            Or of their numbers in the finalized system. The result follows their order.
        params, sweep, vectorized, threads, executor, progress
            As for `smatrix`.

        Returns
        -------
        ndarray, shape (axes of the sweep) + ``energy.shape + (n, n)``
            ``<i|G|j>`` for the `n` orbitals of `sites`. At a pole it is NaN, and the call gives
            one `SingularEnergyWarning`.
        """
        energies, numbers = self._energies(energy), site_numbers(self._syst, sites)
        study, flat = self._study(params, sweep, vectorized), energies.ravel()
        orbitals = orbitals_of(numbers, study.offsets)
        quantity = functools.partial(block, orbitals=orbitals)
        shape = study.grid.size, len(orbitals) ** 2
        resources = Resources(threads, executor, progress)
        found = evaluate(quantity, study.batches(), shape, complex, flat, resources)
        warn(found, flat, "Green's function", study.grid.label)
        return found.values.reshape(*study.shape, *energies.shape, len(orbitals), len(orbitals))

    def ldos(
        self,
        energy: ArrayLike,
        *,
        params: Params = None,
        sweep: Params = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return the local density of states ``-Im <i|G|i> / pi`` of each orbital.

        The arguments are those of `green`. At a real energy a bound state is a delta peak: absent
        beside its level and NaN on it. At ``E + i eta`` it is a Lorentzian of half width `eta`.

        Returns
        -------
        ndarray, shape (axes of the sweep) + ``energy.shape + (orbitals,)``
            In the order of ``kwant.ldos``.
        """
        energies = self._energies(energy)
        study, flat = self._study(params, sweep, vectorized), energies.ravel()
        shape = study.grid.size, int(study.offsets[-1])
        resources = Resources(threads, executor, progress)
        found = evaluate(Density, study.batches(), shape, float, flat, resources)
        warn(found, flat, "density of states", study.grid.label)
        return found.values.reshape(*study.shape, *energies.shape, shape[1])

    def bound_states(
        self, window: ArrayLike, *, params: Params = None, embedded: bool | None = None
    ) -> DeviceStates:
        """Return the bound states in a window, as exact poles: no grid and no broadening.

        The device must be Hermitian, and its leads translationally invariant, with ``eta=0``.

        Parameters
        ----------
        window : (low, high)
            The ends are included, and may be infinite.
        params : dict, optional
            The arguments of the value functions.
        embedded : bool, optional
            Where the window overlaps a band of a lead, a state is bound only if it does not couple
            to that band. True searches there too, and False keeps to the gaps. By default the
            bands are searched if that takes a second or two at most, and else left out at once
            and named in an `AccuracyWarning`.

        Returns
        -------
        DeviceStates
            With ``energies`` in ascending order, a degenerate level once per state;
            ``wave_functions`` on the device, one per row, normalised over the device and the
            leads; the probabilities ``weights`` in the device and ``lead_weights`` in each lead;
            the flags ``embedded``; and the method ``lead_wave_function(lead, cells)``.
        """
        ends = as_window(window)
        if not isinstance(embedded, bool | np.bool_ | None):
            raise TypeError(f"embedded must be True, False or None, not {embedded!r}.")
        region = next(self._study(params, None, False).batches()).region(0)
        return find(region, ends, None if embedded is None else bool(embedded))

    def _study(self, params: Params, sweep: Params, vectorized: bool) -> Study:
        self._setup.follow_leads()
        return Study(self._setup, Grid(params, sweep, vectorized))

    def _energies(self, energy: ArrayLike) -> NDArray:
        energies = as_energies(energy)
        frozen = any(map(is_precalculated, self._leads))
        if frozen and np.any(energies != energies.flat[:1]):
            emit(
                "A precalculated lead holds its value at one energy, and that value is used for "
                "all the energies of this sweep. Make the Device from the original system.",
                AccuracyWarning,
            )
        return energies
