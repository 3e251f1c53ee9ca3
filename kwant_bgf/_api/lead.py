"""A lead that kwant's solvers accept, and the ways to put it into a system."""

import cmath
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapter.grid import Grid, Sweep
from .._adapter.internals import describe_own
from .._adapter.leads import CachedLead, declared_symmetries, evaluated, selfenergy_jobs
from .._adapter.modes import beside_divergence, kwant_modes, kwant_selfenergy
from .._adapter.symmetries import warn_of_broken
from .._adapter.systems import Make, attach, with_leads_replaced
from .._common.arguments import as_energies, check_method
from .._common.report import Diagnostics, diagnostics, warn
from .._common.solution import LOST, POLE, Solution
from .._common.sweep import Resources
from .._common.sweep import sweep as run_sweep


class _UnlessBroadened:
    """A method that leads with ``eta != 0`` lack: kwant asks ``hasattr(lead, "modes")``."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __get__(self, lead: Any, owner: Any = None) -> Any:
        if lead is not None and lead.eta:
            raise AttributeError(
                f"A lead with eta={lead.eta} has no modes. Use eta=0, or kwant.greens_function "
                "and precalculate(what='selfenergy'), which need only the self-energy."
            )
        return self._function.__get__(lead, owner)


class Lead(CachedLead):
    """A semi-infinite lead, solved by the Faddeev-LeVerrier algorithm and residues.

    It is a finalized kwant lead in every other respect, with kwant's sites, graph and
    Hamiltonian. It may be shared between threads, survives a fork, and pickles if its values do.

    Parameters
    ----------
    lead : kwant.Builder or finalized lead
        A Builder needs a 1D ``TranslationalSymmetry``. If it hops beyond the next cell, the cell
        is enlarged as ``Builder.attach_lead`` would. Later changes to it do not affect the lead.
        A finalized lead is any ``kwant.system.InfiniteSystem``, also one that another code exports
        or that overrides ``hamiltonian`` or ``discrete_symmetry``.
    method : {"auto", "fla", "schur", "recursive"}
        ``"auto"`` uses Faddeev-LeVerrier wherever that is accurate, and else a stable solver.
    eta : float
        `selfenergy` is taken at ``energy + 1j * eta``. A lead with ``eta != 0`` has no `modes`,
        and acts as a ``kwant.builder.SelfEnergyLead`` does.

    Raises
    ------
    ValueError
        If `lead` has its own ``modes`` or ``selfenergy``, which would go unused.
    TypeError
        If it has no Hamiltonian, as a ``SelfEnergyLead``, a ``ModesLead`` or a precalculated lead.

    See Also
    --------
    attach_lead, replace_leads : Put such leads into a system.

    Notes
    -----
    Value functions are called at every call, and the solver's set-up is reused while they return
    the same numbers. A lead that belongs to a system, or is made from a finalized lead, also sees a
    constant array that is changed in place, as kwant does.

    An enlarged cell is only what kwant is shown: the solver works on the small one. It also finds
    the small cell where kwant did the enlarging, if the evaluated Hamiltonian has its period.

    A lead that `attach_lead` or `replace_leads` has put into a system warns whoever calls it of the
    energies at which :doc:`kwant's solvers go wrong <singular_energies>`.

    A lead with absorbing on-site terms has a `selfenergy`, but its `modes` raise ``ValueError``.
    To impose a gauge of your own on the modes, subclass `Lead`.

    Examples
    --------
    >>> import kwant, kwant_bgf as bgf
    >>> chain = kwant.lattice.chain(norbs=1)
    >>> wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
    >>> wire[chain(0)] = 0
    >>> wire[chain.neighbors()] = -1
    >>> bgf.Lead(wire).selfenergy([0, 2.5]).shape
    (2, 1, 1)
    """

    def __init__(self, lead: Any, *, method: str = "auto", eta: float = 0.0) -> None:
        if hasattr(lead, "cell_size") and (own := describe_own(lead)):
            raise ValueError(f"lead is {own}, which a Lead would not use. Keep that lead as it is.")
        super().__init__(lead, method, check_options(method, eta))
        self._in_system = False  # Whether it is there for kwant's solvers.

    def __repr__(self) -> str:
        return f"<Lead of {self.cell_size} sites a cell, method={self.method!r}, eta={self.eta}>"

    @property
    def method(self) -> str:
        """The method that was asked for. `diagnose` tells which one serves an energy."""
        return self._method

    @property
    def eta(self) -> float:
        """The broadening of `selfenergy`."""
        return self._eta

    def selfenergy(
        self,
        energy: ArrayLike | str = 0,
        args: Sequence[Any] = (),
        *,
        params: Mapping[str, Any] | None = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> NDArray:
        """Return the self-energy on the interface, ``V^H (E - h - Sigma)^-1 V``.

        Parameters
        ----------
        energy : number, array_like or str
            A real energy means ``E + i0``. A complex one is taken as it is: below the real axis,
            the result is the advanced self-energy. A string names the parameter that is each
            point's energy, and adds no axis.
        args : sequence
            Positional arguments of the value functions, as kwant's solvers pass them.
        params : dict, optional
            Their arguments by name.
        sweep : dict or list of dict, optional
            A list of values for each of some parameters, all of whose combinations are solved.
            Or a list of sets of parameters, which gives one axis.
        vectorized : bool
            Whether to call a value function with many swept values at once, as for
            `Device.smatrix`.
        threads : int, optional
            The threads for a sweep. By default, a large one uses the cores the process may use.
        executor : concurrent.futures.Executor, optional
            Runs the chunks of a sweep. It is sent arrays, never value functions.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        ndarray, shape ``energy.shape + (s, s)``
            ``s`` is the number of interface orbitals; their order is kwant's. The axes of `sweep`
            come first, in its order.

        Raises
        ------
        ValueError
            If a single `energy` is a pole. In an array a pole gives NaN, and one
            `SingularEnergyWarning`.

        Notes
        -----
        The result for a single real energy is fit for ``kwant.greens_function``. Its closed
        channels have no rate that kwant would count, and on a band edge it is changed slightly on
        purpose. An array of energies is left as it is. See :doc:`singular_energies`.
        """
        # kwant's solvers ask for one number at a time, so that way is kept short.
        is_number = isinstance(energy, (float, int, complex)) and (
            abs(energy.real) < 1e308 and abs(energy.imag) < 1e308
        )
        if is_number and sweep is None and threads is None and executor is None:
            point = complex(energy) + 1j * self._eta  # type: ignore[arg-type]
            lead = evaluated(self, params, args)
            solution = lead.selfenergy(np.array([point]))
        else:
            grid = Grid(params) if sweep is None else Grid(params, sweep, vectorized)
            energies, axes = self._energies(grid, energy)
            broadened = energies + 1j * self._eta if self._eta else energies
            resources = Resources(threads, executor, progress)
            if axes or sweep is not None:
                solution = self._sweep(broadened, args, grid, resources)
                warn(solution.status, broadened, "self-energy", grid.label)
                return solution.reshaped(*grid.shape, *axes).values
            point = broadened.item()
            lead = evaluated(self, params, args)
            shape = 1, 1, lead.cell.interface, lead.cell.interface
            solution = run_sweep([lead.selfenergy], shape, complex, broadened, resources)

        status = solution.status.item()
        sigma: NDArray | None = solution.values[0, 0]
        declared = functools.partial(declared_symmetries, self, params, args)
        if status in (POLE, LOST) and self._in_system and not point.imag:
            sigma = beside_divergence(lead, declared, point.real)
        elif status == POLE:
            sigma = None
        else:
            if status:
                warn(solution.status, np.array([point]), "self-energy")
            if status != LOST and not point.imag:
                sigma = kwant_selfenergy(lead, declared, point.real, solution, self._in_system)
        if sigma is None:  # kwant's solvers would fail obscurely on NaN.
            raise ValueError(
                f"The lead's self-energy has a pole at energy {energy!s}, or is too sensitive to "
                "rounding there: a state is bound to the lead's end, or a band is very flat. Move "
                "the energy or give it an imaginary part (eta), or use bgf.smatrix."
            )
        return sigma

    def diagnose(
        self,
        energy: ArrayLike | str = 0,
        args: Sequence[Any] = (),
        *,
        params: Mapping[str, Any] | None = None,
        sweep: Sweep = None,
        vectorized: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> Diagnostics:
        """Tell which method serves `selfenergy` at each energy, and how accurately.

        It takes the arguments of `selfenergy`, and neither warns nor raises at a pole.

        Returns
        -------
        Diagnostics
            With the arrays ``method``, ``error``, ``accurate`` and ``pole``. Their axes are those
            of `sweep`, and then those of `energy`.
        """
        grid = Grid(params, sweep, vectorized)
        energies, axes = self._energies(grid, energy)
        resources = Resources(threads, executor, progress)
        solution = self._sweep(energies + 1j * self._eta, args, grid, resources, True)
        return diagnostics(solution, grid.shape + axes)

    @_UnlessBroadened
    def modes(
        self,
        energy: Any = 0,
        args: Sequence[Any] = (),
        *,
        params: Mapping[str, Any] | None = None,
    ) -> tuple[Any, Any]:
        """Return the modes at one real energy, in kwant's order and normalisation.

        Parameters
        ----------
        energy : float
        args, params
            As for `selfenergy`.

        Returns
        -------
        propagating : kwant.physics.PropagatingModes
        stabilized : kwant.physics.StabilizedModes

        Notes
        -----
        kwant's conventions leave some phases free, and those are our own choice. If the lead
        declares nothing, each mode has its first large component positive. So the phases are smooth
        in the energy, but for isolated jumps where another component takes over. The basis among
        modes of equal momentum and velocity is arbitrary.

        What the lead declares fixes more:

        ``conservation_law``
            The modes come block by block, with ``block_nmodes``. If a declared symmetry takes an
            earlier block to a later one, that holds the images of its modes. Other identical blocks
            get identical modes.
        ``time_reversal``
            ``psi_out(-k) = T psi_in(k)``.
        ``chiral``
            ``psi_out(k) = C psi_in(k)`` at zero energy.
        ``particle_hole``
            ``psi(-k) = P psi(k)`` for k > 0 at zero energy. At k = 0 and pi, ``P psi = psi``, or if
            P squares to -1 the modes come in pairs ``(psi, P psi)``.

        Any two of the three symmetries imply the third. One that the Hamiltonian breaks is ignored,
        with kwant's warning. It must hold to 3e-14 of the entries that it relates, plus 1e-12 of
        the hopping. kwant's own threshold is an absolute 1e-8.

        The sign of the Majorana invariant det r at zero energy depends on the gauge:

        - A real lead that declares only its charge has ``psi.T @ psi > 0`` and
          ``psi_out = conj(psi_in)``. Then det r is real, and +1 for a trivial wire. With kwant's
          own leads it is real too, but may have either sign.
        - With ``particle_hole``, modes at k = 0 or pi get the signs for which the lead's bare end
          has det r = +1.
        - With ``time_reversal`` as well, no sign is left free, and such modes may flip det r. Leave
          it undeclared, or declare the charge too.

        For the modes on a band edge, see :doc:`singular_energies`.
        """
        if not (isinstance(energy, float) and cmath.isfinite(energy)):
            energy = real_energy(energy)
        lead = evaluated(self, params, args)
        channels, broken = lead.channels(*declared_symmetries(self, params, args))
        warn_of_broken(broken)
        return kwant_modes(lead, channels, float(energy), self._in_system)

    def _energies(self, grid: Grid, energy: Any) -> tuple[NDArray, tuple[int, ...]]:
        """As `Grid.energies`, if the lead can take them."""
        found = grid.energies(energy)
        grid.refuse_complex_energy(self._reader.hopping_parameters)
        return found

    def _sweep(
        self,
        energies: NDArray,
        args: Sequence[Any],
        grid: Grid,
        resources: Resources,
        diagnose: bool = False,
    ) -> Solution:
        """The self-energy at each set of the grid and each energy, with eta included."""
        if not grid.shape:
            lead = evaluated(self, grid.params, args)
            jobs = iter([lead.selfenergy])
            size = lead.cell.interface
        elif len(args):
            raise TypeError("args and sweep exclude each other. Pass the others as params.")
        else:
            jobs, size = selfenergy_jobs(self, grid)
        shape = grid.size, energies.shape[-1], size, size
        return run_sweep(jobs, shape, complex, energies, resources, diagnose)


def attach_lead(
    syst: Any,
    lead: Any,
    origin: Any = None,
    add_cells: int = 0,
    *,
    method: str = "auto",
    eta: float = 0.0,
) -> list[Any]:
    """Attach a lead as ``syst.attach_lead`` does; it becomes a `Lead` upon finalization.

    Parameters
    ----------
    syst : kwant.Builder
        The finite system. If attaching fails, it is left as it was.
    lead : kwant.Builder
        With a 1D ``TranslationalSymmetry`` and any hopping range.
    origin : kwant.builder.Site, optional
        A site of the cell where the lead begins, to attach it inside the system.
    add_cells : int
        The number of whole cells of the lead to add to the system.
    method, eta
        As for `Lead`.

    Returns
    -------
    list of kwant.builder.Site
        The sites that were added to the system.

    Notes
    -----
    If the hoppings skip cells altogether, as in a chain with second neighbours only, kwant leaves
    the skipped cells out. So does this function, with a warning. `Lead` keeps them.
    """
    return attach(syst, lead, origin, add_cells, _maker(method, eta))


def replace_leads(
    syst: Any, leads: Iterable[int] | None = None, *, method: str = "auto", eta: float = 0.0
) -> Any:
    """Return a copy of a system in which leads are ours. The original is untouched.

    Parameters
    ----------
    syst : kwant.Builder or finalized system
    leads : sequence of int, optional
        The numbers of the leads to replace. By default, every one that is translationally
        invariant: made from a Builder, or any other ``kwant.system.InfiniteSystem``.
    method, eta
        As for `Lead`.

    Returns
    -------
    kwant.Builder or finalized system
        The same kind as `syst`.

    Warns
    -----
    RuntimeWarning
        If no lead is replaced, or if one is left as it is since it has its own ``modes``,
        ``selfenergy`` or ``finalized``. To name such a lead in `leads` is a ``ValueError``.

    Notes
    -----
    A ``SelfEnergyLead``, a ``ModesLead`` and a precalculated lead stay as they are.
    ``kwant.builder.add_peierls_phase`` rebuilds a system's leads as kwant's own, so call this
    function on its result.
    """
    return with_leads_replaced(syst, leads, _maker(method, eta))


def _maker(method: str, eta: float) -> Make:
    return functools.partial(_lead_in_system, method=method, eta=check_options(method, eta))


def _lead_in_system(finalized: Any, method: str, eta: float) -> Lead:
    lead = Lead(finalized, method=method, eta=eta)
    lead._in_system = True
    return lead


def check_options(method: str, eta: float) -> float:
    """Check the options that all leads take, and return `eta` as a float."""
    check_method(method)
    if isinstance(eta, bool) or not isinstance(eta, numbers.Real):
        raise TypeError(f"eta must be a real number, not {eta!r}. The energy becomes E + i eta.")
    if not cmath.isfinite(eta):
        raise ValueError(f"eta must be finite, not {eta!r}. Use 0 for no broadening.")
    return float(eta)


def real_energy(energy: ArrayLike) -> float:
    """The one real energy that modes need."""
    energies = as_energies(energy)
    if energies.ndim:
        raise ValueError(
            f"modes takes one energy, not an array of shape {energies.shape}. Loop over them."
        )
    if energies.imag:
        raise ValueError(
            f"modes needs a real energy, not {energy!s}: nothing propagates off the real axis. "
            "Use selfenergy or kwant.greens_function."
        )
    return float(energies.real)
