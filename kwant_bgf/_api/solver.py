"""The four functions of a kwant solver. Each is a `Device`'s sweep of a single point."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._adapter.basis import KwantsBasis
from .._adapter.devices import Analysis, SweptDevice, check_system, has_only_selfenergy, kept_for
from .._adapter.grid import Grid, Params
from .._adapter.results import GreensFunction, SMatrix, WaveFunction
from .._common.arguments import as_energies
from .._common.report import warn
from .._common.solution import NAN, POLE, Solution, void_lost
from .._common.sweep import DEFAULT
from .._device.batch import DeviceBatch
from .._device.resolvent import GreenAmong
from .._device.states import Expectation, QuadraticForm
from .._device.swept import SweptAmplitudes

_ANALYSES: WeakKeyDictionary[Any, Analysis] = WeakKeyDictionary()


def smatrix(
    sys: Any,
    energy: float = 0,
    args: Sequence[Any] = (),
    out_leads: Iterable[int] | None = None,
    in_leads: Iterable[int] | None = None,
    check_hermiticity: bool = True,
    *,
    params: Params = None,
) -> Any:
    """Return the scattering matrix of a system, as ``kwant.smatrix`` does.

    What has been worked out about a system serves the next call too, for as long as the system
    lives. Its value functions are called each time, in kwant's order. A lead's modes are solved
    only if the result is asked for its amplitudes or its wave functions.

    Parameters
    ----------
    sys : finalized kwant system
        With leads of any kind.
    energy : float
    args : sequence
        Positional arguments of the value functions, in place of `params`.
    out_leads, in_leads : sequence of int, optional
        The leads between which S is wanted, in ascending order. By default, all. They need modes.
    check_hermiticity : bool
        Whether to refuse a scattering region that is not Hermitian.
    params : dict, optional
        The arguments of the value functions, by name.

    Returns
    -------
    kwant.solvers.common.SMatrix
        In the basis of ``sys.leads[i].modes``, as kwant's is. For one of kwant's own leads, that
        takes a call of its mode solver, which only chooses a unitary rotation of our modes. Where
        it fails, or mixes momenta by more than 1e-3, the basis is that of `Lead.modes`.

    See Also
    --------
    Device.smatrix : A whole sweep in one call, which is faster still.

    Notes
    -----
    A complex energy, or a lead that absorbs, has no modes and raises ``ValueError``, where kwant
    would report no open channels. `greens_function` takes both. `args` gives no deprecation
    warning. A missing parameter is always a ``TypeError``, also if there are no `params` at all.

    Examples
    --------
    >>> import kwant, kwant_bgf as bgf
    >>> chain = kwant.lattice.chain(norbs=1)
    >>> lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
    >>> lead[chain(0)] = 0
    >>> lead[chain.neighbors()] = -1
    >>> syst = kwant.Builder()
    >>> syst[chain(0)] = 2
    >>> _ = syst.attach_lead(lead), syst.attach_lead(lead.reversed())
    >>> print(round(bgf.smatrix(syst.finalized(), 0).transmission(1, 0), 10))
    0.5
    """
    outs, ins = _lead_lists(sys, out_leads, in_leads)
    for direction, leads in ("in", ins), ("out", outs):
        for lead in leads:
            if has_only_selfenergy(sys.leads[lead]):
                raise ValueError(
                    f"lead {lead} is only defined by a self-energy, so S has no elements for it. "
                    f"Give '{direction}_leads' without {lead}, or use greens_function."
                )
    batch, energies, bases = _point(sys, energy, args, params, check_hermiticity, "modes")
    batch.require_modes({*outs, *ins}, "Leave it out of in_leads and out_leads")
    return SMatrix(_scattering(batch, energies), 0, bases, (outs, ins, check_hermiticity))


def greens_function(
    sys: Any,
    energy: complex = 0,
    args: Sequence[Any] = (),
    out_leads: Iterable[int] | None = None,
    in_leads: Iterable[int] | None = None,
    check_hermiticity: bool = True,
    *,
    params: Params = None,
) -> Any:
    """Return the Green's function between the leads, as ``kwant.greens_function`` does.

    The arguments are those of `smatrix`, but the leads need only a self-energy. As in kwant, a
    complex energy needs ``check_hermiticity=False``.

    Returns
    -------
    kwant.solvers.common.GreensFunction
        Its transmissions stay accurate on a pole of G or of a self-energy. Its ``data`` or its
        ``lead_info`` is NaN there, and gives a `SingularEnergyWarning` when it is asked for.
    """
    outs, ins = _lead_lists(sys, out_leads, in_leads)
    batch, energies, _ = _point(sys, energy, args, params, check_hermiticity, "selfenergy")
    amplitudes = None if energies.imag.any() else _scattering(batch, energies).parts[-1]

    rows, columns = (np.concatenate([batch.leads[x].orbitals for x in y]) for y in (outs, ins))
    orbitals, places = np.unique(np.concatenate([rows, columns]), return_inverse=True)
    green = GreenAmong(batch, orbitals)(energies)
    matrix = green.values.reshape(2 * orbitals.shape)
    green = green._replace(values=matrix[np.ix_(places[: len(rows)], places[len(rows) :])])

    selfenergies = []
    for lead in range(len(batch.leads)):
        contact = batch.contact(lead, energies)
        sigma = np.where(contact.status == POLE, NAN, -contact.values[0])
        status = contact.status.copy()
        if not batch.is_on_show:
            void_lost(contact.error, status, sigma[None])
        selfenergies.append(Solution(sigma, contact.error, 0 * status, status))
    return GreensFunction(green, selfenergies, amplitudes, energies, (outs, ins, check_hermiticity))


def wave_function(
    sys: Any,
    energy: float = 0,
    args: Sequence[Any] = (),
    check_hermiticity: bool = True,
    *,
    params: Params = None,
) -> Any:
    """Return the scattering states of a system, as ``kwant.wave_function`` does.

    The arguments are those of `smatrix`. If a state is confined to the scattering region at this
    very energy, the scattering states are those that are orthogonal to it there. They then
    have about eight digits. Of more than two leads, the first that you ask for is solved alone.

    Returns
    -------
    callable
        Given a lead's number, it returns an array with a row for each of the lead's incoming
        modes, in the basis of `smatrix`, and a column for each orbital of the system.

    See Also
    --------
    Device.expectation : An operator's sum over those states, through a whole sweep.
    """
    _check_system(sys)
    batch, energies, bases = _point(sys, energy, args, params, check_hermiticity, "modes")
    leads = [i for i, lead in enumerate(sys.leads) if not has_only_selfenergy(lead)]
    leads = [lead for lead in leads if batch.leads[lead].has_modes.all()]
    return WaveFunction(batch, leads, energies, bases)


def ldos(
    sys: Any,
    energy: float = 0,
    args: Sequence[Any] = (),
    check_hermiticity: bool = True,
    *,
    params: Params = None,
) -> NDArray:
    """Return the local density of the scattering states, as ``kwant.ldos`` does.

    It is the sum of ``|psi|^2 / 2 pi`` over the states of all the leads, so bound states do not
    count. The arguments are those of `smatrix`. As in kwant, the system must be Hermitian and all
    its leads need modes. `Device.ldos` has neither limit.

    Returns
    -------
    ndarray
        With a value for each orbital.
    """
    _check_system(sys)
    if not check_hermiticity:
        raise NotImplementedError(
            "As in kwant, ldos is not for non-Hermitian Hamiltonians. Use Device.ldos."
        )
    if any(map(has_only_selfenergy, sys.leads)):
        raise NotImplementedError(
            "As in kwant, ldos is not for leads with only a self-energy. Use Device.ldos."
        )
    batch, energies, _ = _point(sys, energy, args, params, True, "modes")
    batch.require_modes(range(len(batch.leads)), "Use Device.ldos")
    orbitals = np.arange(batch.hamiltonians.pattern.size)
    form = QuadraticForm(
        orbitals, orbitals, np.full((1, 1), 0.5 / np.pi), orbitals, len(orbitals), True
    )
    found = Expectation(batch, form, None)(energies)
    warn(found.status, energies, "density of states")
    return np.ascontiguousarray(found.values[0, 0])


def _check_system(sys: Any) -> None:
    check_system(sys, "sys")
    if not len(sys.lead_interfaces):
        raise ValueError("System contains no leads. Attach one, or use Device.green.")


def _lead_lists(sys: Any, out_leads: Any, in_leads: Any) -> tuple[list[int], list[int]]:
    """Check the system, and return the leads that S or G is wanted between."""
    _check_system(sys)
    every = range(len(sys.lead_interfaces))
    outs, ins = (list(every if leads is None else leads) for leads in (out_leads, in_leads))
    for leads in outs, ins:
        if any(second <= first for first, second in itertools.pairwise(leads)):
            raise ValueError(f"Lead lists must be sorted and with unique entries, not {leads}.")
        if not leads:
            raise ValueError("No output is requested: in_leads or out_leads is empty.")
        if any(lead not in every for lead in leads):
            raise IndexError(
                f"The system has {len(every)} leads, from 0, and not those of {leads}."
            )
    return outs, ins


def _point(
    sys: Any, energy: Any, args: Any, params: Params, check_hermiticity: bool, asked: str
) -> tuple[DeviceBatch, NDArray, dict[int, KwantsBasis]]:
    """The evaluated system, an array of the one energy, and the bases of kwant's own leads.

    `asked` is what the leads must give.
    """
    energies = as_energies(energy).ravel()
    if len(energies) != 1:
        raise ValueError(
            f"energy must be one number, not {len(energies)}. For many at once, use Device."
        )
    analysis = kept_for(sys, _ANALYSES, Analysis)
    swept = SweptDevice(sys, analysis, Grid(params, args=args), [asked])
    swept.remember_leads()
    # G needs the declared symmetries too: on a threshold they decide which channels are open.
    (batch,) = swept.batches(channels=True)

    is_complex = bool(energies[0].imag)
    if check_hermiticity and (is_complex or not batch.hamiltonians.is_hermitian[0]):
        # This is kwant's test, which is looser than ours.
        matrix = batch.hamiltonians.sparse(0)
        matrix = matrix - energies[0] * sp.identity(matrix.shape[0])
        if abs(matrix - matrix.conj().T).max() > 1e-13 * abs(matrix).max():
            cause = ", since the energy is complex" if is_complex else ""
            raise ValueError(
                f"System Hamiltonian is not Hermitian{cause}. If that is meant, pass "
                "check_hermiticity=False."
            )
    if is_complex and asked == "modes":
        raise ValueError(
            f"energy must be real, not {energy!s}: nothing propagates off the real axis. Add an "
            "absorbing term to the Hamiltonian, or use greens_function."
        )
    return batch, energies, swept.kwants_bases


def _scattering(batch: DeviceBatch, energies: NDArray) -> SweptAmplitudes:
    swept = SweptAmplitudes([batch], 1, energies, DEFAULT)
    warn(swept.parts[-1].status, energies, "scattering matrix")
    return swept
