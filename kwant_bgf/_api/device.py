"""The Green's function and the bound states of a finalized kwant system."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapter.device_arrays import (
    Params,
    adopted_leads,
    is_precalculated,
    orbitals_of,
    read,
    site_numbers,
)
from .._common.arguments import as_energies, check_method
from .._common.report import AccuracyWarning, emit
from .._common.sweep import Resources
from .._device.bound_states import DeviceStates, as_window, find
from .._device.contacts import Region
from .._device.resolvent import evaluate


class Device:
    """A finite system with leads: its Green's function ``(E - H - sum Sigma(E))^-1``, its levels.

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
        self._syst, self._method = fsyst, method
        self._leads = adopted_leads(fsyst, method)

    def __repr__(self) -> str:
        return f"<Device of {self._syst.graph.num_nodes} sites and {len(self._leads)} leads>"

    def green(
        self,
        energy: ArrayLike,
        sites: Any,
        *,
        params: Params = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return the Green's function among the orbitals of some sites.

        Parameters
        ----------
        energy : number or array_like
            A real energy means ``E + i0``. A complex one is taken as it is.
        sites : sequence of kwant sites
            Or of their numbers in the finalized system. The result follows their order.
        params : dict, optional
            The arguments of the value functions, which are evaluated once for all the energies.
        threads : int, optional
            The threads for a sweep. By default, a large one uses the cores the process may use,
            unless it has to call a lead's own ``selfenergy`` or ``modes``.
        executor : concurrent.futures.Executor, optional
            Runs the chunks of a sweep. It is sent arrays, and those leads that have no Hamiltonian.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        ndarray, shape ``energy.shape + (n, n)``
            ``<i|G|j>`` for the `n` orbitals of `sites`. At a pole it is NaN, and the call gives
            one `SingularEnergyWarning`.
        """
        energies, numbers = self._energies(energy), site_numbers(self._syst, sites)
        region, offsets = self._read(params)
        resources = Resources(threads, executor, progress)
        return evaluate(region, energies, orbitals_of(numbers, offsets), resources)

    def ldos(
        self,
        energy: ArrayLike,
        *,
        params: Params = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return the local density of states ``-Im <i|G|i> / pi`` of each orbital.

        The arguments are those of `green`. At a real energy a bound state is a delta peak: absent
        beside its level and NaN on it. At ``E + i eta`` it is a Lorentzian of half width `eta`.

        Returns
        -------
        ndarray, shape ``energy.shape + (orbitals,)``
            In the order of ``kwant.ldos``.
        """
        energies = self._energies(energy)
        resources = Resources(threads, executor, progress)
        return evaluate(self._read(params)[0], energies, None, resources)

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
        return find(self._read(params)[0], ends, None if embedded is None else bool(embedded))

    def _read(self, params: Params) -> tuple[Region, NDArray]:
        return read(self._syst, self._leads, self._method, params)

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
