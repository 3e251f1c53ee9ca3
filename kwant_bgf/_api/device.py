"""`Device`: the scattering matrix, the Green's function and the states of a finalized system."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapter.devices import Analysis, SweptDevice, check_system, is_precalculated
from .._adapter.grid import Grid, Params, Sweep
from .._adapter.operators import LocalOperator, as_operator, current_operator
from .._adapter.sites import hopping_numbers, orbitals_of, site_numbers
from .._common.arguments import as_finite, as_real, check_method, check_result_size
from .._common.report import AccuracyWarning, emit, name_points, warn
from .._common.sweep import Resources
from .._common.sweep import sweep as run_sweep
from .._common.tolerances import WRONG
from .._device.batch import DeviceBatch
from .._device.equilibrium import OCCUPATION, Wanted, occupations
from .._device.resolvent import Density, GreenAmong, GreenEntries
from .._device.states import Expectation
from .._device.swept import SweptAmplitudes, refuse_if_too_large
from .transport import SMatrices, as_lead_block

if TYPE_CHECKING:
    from .._device.bound_states import DeviceStates


class Device:
    """A finite system with leads: its scattering matrix, its Green's function and its levels.

    Parameters
    ----------
    fsyst : finalized kwant system
        With leads of any kind, or none. Translationally invariant leads are solved by this
        package, whether or not they are a `Lead`. The system is not changed.
    method : {"auto", "fla", "schur", "recursive"}
        For the translationally invariant leads that are not a `Lead`, which keeps its own.

    Notes
    -----
    Like kwant's solvers, each call reads the system afresh. It sees an array that was changed in
    place, a lead that was replaced, and an override of ``hamiltonian`` or
    ``hamiltonian_submatrix``. The sites need no ``norbs``.

    `bound_states` and the equilibrium quantities need leads that are translationally invariant and
    Hermitian, with ``eta=0``. The other methods also take the following leads.

    - A `Lead` with `eta` is taken at ``E + i eta``. The device itself is not broadened.
    - A ``SelfEnergyLead``, or a subclass with its own ``selfenergy``, is called at each energy,
      complex ones included.
    - A ``ModesLead``, or a subclass with its own ``modes``, gives its modes in their own gauge.
      If it has its own ``selfenergy`` too, `green` and `ldos` use that.
    - A precalculated lead has one value. Several energies raise ``ValueError``.

    The first two kinds have no modes, and neither has a lead that absorbs. Their transmissions are
    those of ``kwant.greens_function``. Only `smatrix` and `expectation` need any lead at all.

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
        check_system(fsyst, "fsyst")
        self._syst = fsyst
        self._analysis = Analysis(method)
        for lead in fsyst.leads:  # Tell of a bad lead at once.
            self._analysis.periodic(lead)

    def __repr__(self) -> str:
        return f"<Device of {self._syst.graph.num_nodes} sites and {len(self._syst.leads)} leads>"

    def smatrix(
        self,
        energy: ArrayLike | str,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> SMatrices:
        """Return the scattering matrices of a whole sweep.

        Parameters
        ----------
        energy : real number, array_like or str
            A string names the parameter that is each point's energy, for a Hamiltonian that
            depends on it. That adds no axis, and no value function needs to take it.
        params : dict, optional
            The arguments of the value functions that stay the same.
        sweep : dict or list of dict, optional
            The others. A dict has a sequence of values for each, and gives all their combinations.
            A list has the sets of parameters themselves, and gives one axis. The values may be any
            objects. They are not copied, so it is an error to list one mutable object many times,
            or to change one that a generator has yielded. An object that the sets share beside
            other values counts as a constant.
        vectorized : bool
            Whether to give value functions many values at once, which act as arrays of shape
            ``(P, 1, 1)``. Python's integers become floats, so that they cannot overflow. See the
            notes.
        threads : int, optional
            The threads for a sweep. By default, a large one uses the cores the process may use, or
            ``OMP_NUM_THREADS`` if that is less, unless it has to call a lead's own ``selfenergy``
            or ``modes``. The results do not depend on the number.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Runs the chunks of a sweep. It is sent arrays, and those leads that have no Hamiltonian.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        SMatrices
            With the transmissions and the elements of S as arrays, and each point's estimated
            ``error``. The axes are those of the sweep, in its order, and then the energy's.

        Raises
        ------
        ValueError or TypeError
            If a parameter is missing or is in both `params` and `sweep`, or if nothing takes a
            swept one. An error in a value function names the point.

        Notes
        -----
        **Value functions** run in the calling thread, set by set and in kwant's order. Within one
        call, each is called again only when one of its own parameters moves on to its next value,
        or when a whole set of a list is repeated. A lead is solved only when it changes. Equal
        leads are solved once, and so are a lead and its reverse if they have the same or
        transposed blocks. A complex energy that is given by name must not enter a hopping.

        **A vectorized function** must depend on its arguments alone, and can only do what acts on
        each value by itself: arithmetic, ``@``, comparisons, NumPy's ufuncs, ``np.where``,
        ``np.clip`` and ``np.kron``. Its result is also compared with some plain calls. If it does
        anything else, or differs, it is called value by value, and a ``RuntimeWarning`` gives its
        name and the reason.

        **The device may absorb.** There is no ``check_hermiticity``.

        **Memory.** The result holds ``16 (N**2 + sum(s * n))`` bytes a point, for N channels in
        all and leads with n channels on s interface orbitals. A sweep that would not fit is refused
        at once. Besides the result, each thread needs some tens of megabytes, and more for a large
        device.

        **Stopping.** Ctrl-C stops a sweep, even within one point. An executor that cancels its
        work raises ``CancelledError``.
        """
        grid = Grid(params, sweep, vectorized)
        energies, shape = self._real_energies(grid, energy, "a scattering matrix")
        swept = self._over(grid)
        leads = len(self._syst.leads)
        check_result_size((grid.size, energies.shape[-1], leads**2 + 2))
        if grid.size and energies.size:
            interfaces = [len(orbitals) for orbitals in swept.interfaces]
            refuse_if_too_large(grid.size, energies, interfaces, swept.sample())
        resources = Resources(threads, executor, progress)
        amplitudes = SweptAmplitudes(swept.batches(channels=True), grid.size, energies, resources)
        status = amplitudes.gather(lambda part: part.status, np.uint8)
        warn(status, energies, "scattering matrix", grid.label)
        return SMatrices(amplitudes, grid.shape + shape, leads)

    def expectation(
        self,
        operator: Any,
        energy: ArrayLike | str,
        lead: int | tuple[int, int],
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return the sum of an operator over the scattering states that come from a lead.

        At each point that is ``sum(operator(psi) for psi in wave_function(...)(lead))``. The states
        themselves are never stored.

        Parameters
        ----------
        operator : kwant.operator.Density, Current or Source
            Made for the device's system. Its ``onsite`` may take parameters, also swept ones.
        energy : real number, array_like or str
        lead : int or (lead, block)
            A lead with modes, or one block of its conservation law.
        params, sweep, vectorized, threads, executor, progress
            As for `smatrix`.

        Returns
        -------
        ndarray, shape (axes of the sweep) + ``energy.shape + (len(operator.where),)``
            Without the last axis if the operator has ``sum=True``. The values of one point are what
            ``kwant.plotter.map``, ``density`` and ``current`` take.

        Notes
        -----
        If the sites differ in their numbers of orbitals, the operators of kwant 1.5.0 depart from
        their documented formulas, and do not conserve the current. This method follows the
        formulas, so the two then differ.
        """
        local = as_operator(operator, self._syst)
        grid = Grid(params, sweep, vectorized)
        energies, shape = self._real_energies(grid, energy, "scattering states")
        leads = len(self._syst.leads)
        source = as_lead_block(lead, leads)
        swept = self._over(grid, local.parameters)

        def jobs() -> Iterator[Expectation]:
            form = local.over(grid, swept.offsets)
            for sets, batch in swept.numbered_batches(True, local.entries_per_set(swept.offsets)):
                batch.require_modes(source[:1], "Choose another lead, or use ldos")
                if getattr(batch.leads[source[0]], "is_mixed", False):
                    as_lead_block(lead, leads, mixed=source[:1])
                yield Expectation(batch, form(batch, sets), source)

        points = grid.size, energies.shape[-1], local.size
        resources = Resources(threads, executor, progress)
        found = run_sweep(jobs(), points, float if local.is_real else complex, energies, resources)
        warn(found.status, energies, "expectation value", grid.label)
        values = np.ascontiguousarray(found.values)
        return values.reshape(grid.shape + shape + (() if operator.sum else points[2:]))[()]

    def green(
        self,
        energy: ArrayLike | str,
        sites: Any,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return ``G = (E - H - sum Sigma(E))^-1`` among the orbitals of some sites.

        Parameters
        ----------
        energy : number, array_like or str
            A real energy means ``E + i0``. A complex one is taken as it is. For a string, see
            `smatrix`.
        sites : sequence of kwant sites
            Or of their numbers in the finalized system. The result follows their order.
        params, sweep, vectorized, threads, executor, progress
            As for `smatrix`.

        Returns
        -------
        ndarray, shape (axes of the sweep) + ``energy.shape + (n, n)``
            ``<i|G|j>`` for the `n` orbitals of `sites`. At a pole it is NaN, and the call gives
            one `SingularEnergyWarning`.

        Notes
        -----
        A pole is an energy at which a step of 2e-15 of the hopping changes the result by a tenth.
        So an energy that is merely close to a level or a flat band has its value. Within about 1e-9
        of a level, rounding may change that by more than 1e-6, and there is an `AccuracyWarning`.
        The result stays finite at a level whose state vanishes on `sites`.
        """
        grid = Grid(params, sweep, vectorized)
        energies = self._energies(grid, energy)
        numbers = site_numbers(self._syst, sites)
        swept = self._over(grid)
        orbitals = orbitals_of(numbers, swept.offsets)
        job = functools.partial(GreenAmong, orbitals=orbitals)
        shape = 2 * orbitals.shape
        resources = Resources(threads, executor, progress)
        return self._resolvent(job, "Green's function", shape, complex, swept, energies, resources)

    def ldos(
        self,
        energy: ArrayLike | str,
        *,
        params: Params = None,
        sweep: Sweep = None,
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
        grid = Grid(params, sweep, vectorized)
        energies = self._energies(grid, energy)
        swept = self._over(grid)
        shape = (int(swept.offsets[-1]),)
        resources = Resources(threads, executor, progress)
        return self._resolvent(
            Density, "density of states", shape, float, swept, energies, resources
        )

    def bound_states(
        self, window: ArrayLike, *, params: Params = None, embedded: bool | None = True
    ) -> DeviceStates:
        """Return the bound states in a window of energies, as exact poles of G.

        The device must be Hermitian, and its leads translationally invariant, with ``eta=0``.

        Parameters
        ----------
        window : (low, high)
            Two energies. They are included, and may be infinite. Mind that the first argument of
            `SemiInfinite.bound_states` is a momentum instead.
        params : dict, optional
            The arguments of the value functions.
        embedded : bool, optional
            Where the window overlaps a band of a lead, a state is bound only if it does not couple
            to that band's open channels. By default such states are found too, which in a large
            device can take far longer than the gaps. False keeps to the gaps.

        Returns
        -------
        DeviceStates
            The levels, and their wave functions in the device and the leads.

        Notes
        -----
        The limits are those of `SemiInfinite.bound_states`. A large device is handled as a sparse
        matrix, at one to four factorisations per level.
        """
        # Most scripts never need these modules, which are a tenth of the time of our imports.
        from .._device.bound_states import as_embedded, as_window, device_states

        ends = as_window(window)
        batch = next(self._over(Grid(params)).batches())
        return device_states(batch, ends, as_embedded(embedded))

    def density_matrix(
        self,
        sites: Any,
        mu: ArrayLike,
        temperature: float = 0,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return ``<i|f(H)|j>`` among the orbitals of some sites, with bound states included.

        `f` is the Fermi function, and `H` the Hamiltonian of the device with its leads. The device
        must be Hermitian, and its leads translationally invariant, with ``eta=0``. Each entry is
        within 1e-8, or the call gives one `AccuracyWarning`.

        Parameters
        ----------
        sites : sequence of kwant sites
            Or of their numbers in the finalized system. The result follows their order.
        mu : real number or array_like
            The chemical potential. For a Bogoliubov-de Gennes Hamiltonian it is 0.
        temperature : float
            In units of energy. At 0, a level right on `mu` counts as half filled, with a warning.
        params, sweep, vectorized, threads, executor, progress
            As for `smatrix`.

        Returns
        -------
        ndarray, shape (axes of the sweep) + ``mu.shape + (n, n)``

        Notes
        -----
        At zero temperature the warning comes for a band edge on `mu`, and for a level within about
        1e-7 of the hopping from it, such as a Majorana state. A small temperature avoids it.
        """
        numbers = site_numbers(self._syst, sites)
        swept = self._over(Grid(params, sweep, vectorized))
        orbitals = orbitals_of(numbers, swept.offsets)
        # The sum over frequencies holds about so many matrices of the result's size.
        check_result_size((8, len(orbitals), len(orbitals)))
        wanted = Wanted.among(orbitals)
        found = _filled(swept, mu, temperature, wanted, Resources(threads, executor, progress))
        return found.reshape(*found.shape[:-1], len(orbitals), len(orbitals))

    def density(
        self,
        mu: ArrayLike,
        temperature: float = 0,
        *,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return the occupation of every orbital: the diagonal of `density_matrix`.

        Returns
        -------
        ndarray, shape (axes of the sweep) + ``mu.shape + (orbitals,)``
            In the order of ``kwant.ldos``.
        """
        swept = self._over(Grid(params, sweep, vectorized))
        orbitals = np.arange(swept.offsets[-1])
        wanted = Wanted.entries(orbitals, orbitals)
        found = _filled(swept, mu, temperature, wanted, Resources(threads, executor, progress))
        return found.real.copy()

    def current(
        self,
        hoppings: Any,
        mu: ArrayLike,
        temperature: float = 0,
        *,
        operator: Any = None,
        params: Params = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return ``kwant.operator.Current`` on some hoppings, summed over the occupied states.

        The other arguments are those of `density_matrix`. The error is within 1e-8 of the hopping.

        Parameters
        ----------
        hoppings : sequence of pairs (to, from) of sites
        operator : optional
            What flows, as kwant's ``onsite``: a Hermitian matrix, or a function or dict that gives
            one for the site `to`. By default it is the number of particles.

        Returns
        -------
        ndarray, shape (axes of the sweep) + ``mu.shape + (len(hoppings),)``
            In units of energy over hbar. For a supercurrent, `operator` is the charge tau_z. If the
            basis holds each electron twice, as with spin and four orbitals, halve the result.
        """
        local = current_operator(self._syst, operator, hopping_numbers(self._syst, hoppings))
        swept = self._over(Grid(params, sweep, vectorized), local.parameters)
        return _filled(swept, mu, temperature, local, Resources(threads, executor, progress))

    def _over(self, grid: Grid, others: Collection[str] = ()) -> SweptDevice:
        return SweptDevice(self._syst, self._analysis, grid, others=others)

    def _energies(self, grid: Grid, energy: Any) -> tuple[NDArray, tuple[int, ...]]:
        """As `Grid.energies`. It refuses those that a precalculated lead cannot follow."""
        energies, shape = grid.energies(energy)
        frozen = any(map(is_precalculated, self._syst.leads))
        if frozen and np.any(energies != energies.flat[:1]):
            raise ValueError(
                "A precalculated lead holds its value at one energy, so it cannot serve a sweep "
                "over several. Make the Device from the original system."
            )
        return energies, shape

    def _real_energies(self, grid: Grid, energy: Any, name: str) -> tuple[NDArray, tuple[int, ...]]:
        """The same for a quantity of this `name`, which needs propagating waves."""
        energies, shape = self._energies(grid, energy)
        if energies.imag.any():
            raise ValueError(
                f"energy must be real for {name}: nothing propagates off the real axis. Add an "
                "absorbing term to the Hamiltonian, or use green."
            )
        if not self._syst.leads:
            raise ValueError(f"The system has no leads, which it needs for {name}.")
        return energies, shape

    def _resolvent(
        self,
        job: Callable[[DeviceBatch], GreenEntries],
        name: str,
        shape: tuple[int, ...],
        dtype: type,
        swept: SweptDevice,
        energies: tuple[NDArray, tuple[int, ...]],
        resources: Resources,
    ) -> NDArray:
        """Sweep a quantity of G, which has this `shape` at each point, and warn by its `name`."""
        flat, axes = energies
        count = math.prod(shape)
        points = swept.grid.size if count else 0, flat.shape[-1], count
        values, _, _, status = run_sweep(map(job, swept.batches()), points, dtype, flat, resources)
        warn(status, flat, name, swept.grid.label)
        return values.reshape(*swept.shape, *axes, *shape)


def _filled(
    swept: SweptDevice,
    mu: ArrayLike,
    temperature: float,
    wanted: Wanted | LocalOperator,
    resources: Resources,
) -> NDArray:
    """Some entries of f(H), or what an operator makes of f(H)."""
    potentials = as_finite(mu, "mu")
    if potentials.imag.any():
        raise ValueError("mu must be real. For a broadening, give a temperature.")
    temperature = as_real(temperature, "temperature", "It is in units of energy.")
    if temperature < 0:
        raise ValueError(f"temperature must not be negative, but is {temperature}.")
    flat = potentials.real.ravel()
    is_operator = isinstance(wanted, LocalOperator)
    size = wanted.size if isinstance(wanted, LocalOperator) else len(wanted.adjoint)
    shape = swept.grid.size, len(flat), size
    check_result_size(shape)
    values = np.zeros(shape, float if is_operator else complex)
    errors = np.zeros(shape[:2])
    form_at = None
    if isinstance(wanted, LocalOperator) and values.size:
        form_at = wanted.over(swept.grid, swept.offsets)
    for sets, batch in swept.numbered_batches() if values.size else []:
        form = form_at and form_at(batch, sets)
        entries: Any = Wanted.entries(form.rows, form.columns) if form else wanted
        for j, each in enumerate(flat.tolist() if len(entries.adjoint) else []):
            found, errors[sets, j] = occupations(batch, each, temperature, entries, resources)
            values[sets, j] = form(found[:, None])[:, 0] if form else found
    if (doubtful := ~(errors <= OCCUPATION)).any():
        places = name_points(doubtful, flat, swept.grid.label).replace("E = ", "mu = ")
        lost = f"They are NaN where rounding may change them by more than {WRONG:g}. "
        emit(
            f"The occupations may be off by more than {OCCUPATION:g} at {places}. A level or a "
            "band edge lies on mu or very near it, or a wall mixes orbitals. A level right on mu "
            f"counts as half filled. {lost * bool(np.isinf(errors).any())}"
            'Move mu or raise the temperature, and use method="auto".',
            AccuracyWarning,
        )
    return values.reshape(*swept.shape, *potentials.shape, size)
