"""The methods of `Device` that fill its states up to a chemical potential."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapter.device_arrays import Study, orbitals_of, site_numbers
from .._adapter.grid import Params
from .._adapter.operators import hopping_numbers, onsite_operator
from .._common.arguments import as_finite, as_real, check_result_size
from .._common.report import AccuracyWarning, emit, name_points
from .._common.sweep import Resources
from .._common.tolerances import OCCUPATION
from .._device.equilibrium import occupations
from .._device.regions import Regions


class Equilibrium:
    """A part of `Device`."""

    _syst: Any

    def _study(self, params: Params, sweep: Params, vectorized: bool) -> Study:
        raise NotImplementedError

    def density_matrix(
        self,
        sites: Any,
        mu: ArrayLike,
        temperature: float = 0,
        *,
        params: Params = None,
        sweep: Params = None,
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
        """
        numbers, study = site_numbers(self._syst, sites), self._study(params, sweep, vectorized)
        orbitals = orbitals_of(numbers, study.offsets)
        check_result_size((4, len(orbitals), len(orbitals)))
        pairs = orbitals.repeat(len(orbitals)), np.tile(orbitals, len(orbitals))
        found = _filled(study, mu, temperature, pairs, Resources(threads, executor, progress))
        return found.reshape(*found.shape[:-1], len(orbitals), len(orbitals))

    def density(
        self,
        mu: ArrayLike,
        temperature: float = 0,
        *,
        params: Params = None,
        sweep: Params = None,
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
        study = self._study(params, sweep, vectorized)
        pairs = (np.arange(study.offsets[-1]),) * 2
        found = _filled(study, mu, temperature, pairs, Resources(threads, executor, progress))
        return found.real.copy()

    def current(
        self,
        hoppings: Any,
        mu: ArrayLike,
        temperature: float = 0,
        *,
        operator: Any = None,
        params: Params = None,
        sweep: Params = None,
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
        numbers, study = (
            hopping_numbers(self._syst, hoppings),
            self._study(params, sweep, vectorized),
        )
        starts, counts = study.offsets[numbers], np.diff(study.offsets)[numbers]
        entries = counts.prod(axis=1)
        bond = np.arange(len(numbers)).repeat(entries)
        within = np.arange(len(bond)) - (entries.cumsum() - entries)[bond]
        to, from_ = (starts[bond] + np.transpose(np.divmod(within, counts[bond, 1]))).T
        weight = None
        if operator is not None and len(numbers):
            weight = onsite_operator(self._syst, operator, numbers[:, 0])

        def flow(regions: Regions, first: int) -> NDArray:
            """The entries (operator H)[to, from] of each set."""
            found = np.empty((len(regions), len(bond)), complex)
            for i in range(len(regions)):
                matrix = regions.region(i).hamiltonian
                matrix = matrix if weight is None else weight(study.grid.at(first + i)) @ matrix
                found[i] = np.ravel(matrix[to, from_])
            return found

        resources = Resources(threads, executor, progress)
        terms = 2 * _filled(study, mu, temperature, (from_, to), resources, flow).imag
        return np.add.reduceat(terms, entries.cumsum() - entries, axis=-1)


def _filled(
    study: Study,
    mu: ArrayLike,
    temperature: float,
    pairs: tuple[NDArray, ...],
    resources: Resources,
    factors: Callable[[Regions, int], NDArray] | None = None,
) -> NDArray:
    """The entries of f(H) at these (rows, columns), each times its factor in that set, if any."""
    potentials = as_finite(mu, "mu")
    if potentials.imag.any():
        raise ValueError("mu must be real. For a broadening, give a temperature.")
    temperature = as_real(temperature, "temperature", "It is in units of energy.")
    if temperature < 0:
        raise ValueError(f"temperature must not be negative, but is {temperature}.")
    flat, (rows, columns) = potentials.real.ravel(), pairs
    shape = study.grid.size, len(flat), len(rows)
    check_result_size(shape)
    values, errors, first = np.zeros(shape, complex), np.zeros(shape[:2]), 0
    for regions in study.batches() if values.size else []:
        sets = slice(first, first + len(regions))
        factor = 1 if factors is None else factors(regions, first)
        for j, each in enumerate(flat.tolist()):
            found, errors[sets, j] = occupations(
                regions, each, temperature, rows, columns, resources
            )
            values[sets, j] = factor * found
        first = sets.stop
    if (doubtful := ~(errors <= OCCUPATION)).any():
        emit(
            f"The occupations may be off by up to {errors.max():.1g} at "
            f"{name_points(doubtful, flat, study.grid.label).replace('E = ', 'mu = ')}. A level or "
            "a band edge lies on mu or very near it. A level right on mu counts as half filled. "
            'Move mu or raise the temperature, and use method="auto".',
            AccuracyWarning,
        )
    return values.reshape(*study.shape, *potentials.shape, len(rows))
