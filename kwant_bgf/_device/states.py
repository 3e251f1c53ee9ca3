"""The scattering states of a device, and what they give to an operator.

The elimination that finds S also finds the states, by going back through its tree. An open channel
with the coupling k feeds the state psi = i G k, of unit current. A sum over a lead's states,

    rho[i, j] = sum_c psi_c[i] conj(psi_c[j]),

is the same for any orthonormal channels. So an expectation value needs no modes, and the kernel
adds up the few entries of rho that the operator asks for, without storing a state.

Where the linear system is singular S is still unique (`transport.py`), but psi is not: a confined
state or a wave at rest can be added to it. We then give the limit in which the device absorbs ever
less, and the marginal waves of the leads decay ever more slowly. In that limit psi is orthogonal,
within the device, to the confined states.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._chain.modes import OPEN, Modes
from .._common.poles import Limit
from .._common.solution import NAN, POLE, Solution
from .._common.sweep import DEFAULT
from .._common.tolerances import AMPLE, DEVICE_GOAL, EPS, ROUNDING, SAFETY, SHARP, WRONG
from .._lead.channels import FOR_DEVICE, Slowness
from .batch import DeviceBatch, Terminal
from .contacts import OpenChannels
from .elimination import COLUMNS, STRICT_PIVOT, WAVES, Matrices
from .swept import SweptAmplitudes
from .transport import CONFINED, Attempt, LeadBlock, Scattering, edges_of, rows_of

#: The steps h from which a limit is extrapolated: the first that reaches `DEVICE_GOAL` serves.
#: The device absorbs at the rate h, in units of its terms. Rounding causes an error of EPS / h.
#: The shorter step is for a narrow resonance nearby.
_STEPS = 1e-6, 1e-8
#: The same on a threshold, where the decay of a wave is h and the absorption h^2, as beside it.
#: The longer step is for a confined state there, whose error is then EPS / h^2.
_STEPS_ON_EDGE = 1e-6, 1e-4


class QuadraticForm(NamedTuple):
    """Some values, each of which is a sum of terms ``coefficient * rho[row, column]``."""

    rows: NDArray
    columns: NDArray
    coefficients: NDArray  #: shape (sets, terms), or (1, terms) if the sets share them
    owners: NDArray  #: the value to which each term belongs, in ascending order
    size: int  #: the number of values
    is_real: bool  #: whether only the real parts count

    def part(self, sets: slice) -> "QuadraticForm":
        """The form at some of the sets."""
        is_shared = len(self.coefficients) == 1
        return self if is_shared else self._replace(coefficients=self.coefficients[sets])

    def __call__(self, rho: NDArray) -> NDArray:
        """The values (sets, energies, size), given the entries (sets, energies, terms) of rho."""
        terms = rho * self.coefficients[:, None]
        terms = terms.real if self.is_real else terms
        values = np.zeros((*terms.shape[:2], self.size), terms.dtype)
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        if len(starts) < len(self.owners):
            terms = np.add.reduceat(terms, starts, axis=2)
        if len(starts) == self.size:
            return terms
        values[:, :, self.owners[starts]] = terms
        return values


class _States(Scattering):
    """S with the waves that some of its columns feed, which the `task` turns into `states`.

    `wanted` has the rows and the columns of the entries that the task needs.
    The `source` is a lead or one of its blocks, or None for all the leads.
    """

    def __init__(
        self, batch: DeviceBatch, wanted: tuple[NDArray, NDArray], source: LeadBlock | None
    ) -> None:
        self.batch = batch
        # A point's memory: S, and the wanted entries with two copies on their way to the result.
        self.entries = len(batch.interfaces) ** 2 + 3 * len(wanted[0])
        self.plan = batch.hamiltonians.pattern.plan(batch.interfaces, wanted)
        self._source = source

    def _sources(self, channels: list[OpenChannels]) -> range | None:
        if self._source is None:
            return None
        columns = rows_of(channels, *self._source)[0]
        return range(columns.start, columns.stop)

    def _attempt(self, *arguments: Any, **options: Any) -> Attempt:
        """Unlike S, the states suffer from a level near E even if it couples to no lead."""
        attempt = super()._attempt(*arguments, **options)
        return attempt._replace(
            amplitudes=attempt.amplitudes._replace(states=attempt.eliminated.values),
            needs_care=attempt.needs_care | self.plan.is_near_level(attempt.eliminated),
        )

    def mend(self, result: Any, terminals: list[Terminal], matrices: Matrices, point: int) -> None:
        """Solve from the leads' modes. Where the states are sensitive, try for their limit."""
        one = np.array([point])
        matrix = matrices.take(one)
        scale = float(matrix.scales[0])

        def solve(slowness: Slowness, absorption: float, null: float = EPS) -> Attempt:
            """Solve with this decay of the leads' marginal waves, and this loss in the device.

            A pivot below `null` is a confined state's. By default that is less than any loss.
            """
            contacts = [terminal.at(point, slowness) for terminal in terminals]
            there = matrix._replace(energies=matrix.energies + 1j * absorption)
            return self._attempt(terminals, contacts, there, one, STRICT_PIVOT, null)

        first = solve(FOR_DEVICE, 0, CONFINED)
        edges = edges_of(first.amplitudes)
        if not (first.needs_care[0] or edges & OPEN):
            if first.channel_bound[0] <= DEVICE_GOAL:
                result.append(first.judged(first.rounding + first.channel_bound))
                return

        # Disturb the leads and the device by their rounding. Where the system is singular, that
        # gives another of its solutions. A state of unit current has about |psi|^2 = 1 / scale.
        direct = first.eliminated.values
        usual = 1 / scale if self.task == WAVES else scale**-0.5
        rounding = ROUNDING * (scale + abs(matrix.energies[0]))
        disturbed = solve(FOR_DEVICE._replace(disturbed=True), rounding).eliminated.values
        spread = _distance(disturbed, direct, usual)
        states, error = direct, spread

        def stepped(h: float, disturbed: bool = False) -> Attempt:
            slowness = Slowness(decay=h if edges else 0.0, disturbed=disturbed)
            return solve(slowness, (h**2 if edges else h) * scale)

        for step in _STEPS_ON_EDGE if edges else _STEPS:
            if error <= DEVICE_GOAL:
                break
            samples = [stepped(h) for h in (step, 2 * step, 4 * step)]
            if any(_thresholds(sample) != _thresholds(first) for sample in samples):
                continue  # The step is too long for some band edge, whose wave it has lost.
            limit = Limit.of((sample.eliminated.values for sample in samples), usual)
            # The steps would smooth over a narrow resonance, which the direct solution shows.
            # Its spread comes from one trial, and gets an ample margin if that can do no harm.
            slack = max(SAFETY * spread, min(AMPLE * spread, WRONG))
            if not _distance(limit.value, direct, usual) <= limit.error + slack:
                continue
            # The limit cures the device, but not what rounding does to a lead's own modes.
            shaken = stepped(step, disturbed=True).eliminated.values
            uncertainty = limit.error + _distance(shaken, samples[0].eliminated.values, usual)
            if uncertainty < error:
                states, error = limit.value, uncertainty
        first = first._replace(amplitudes=first.amplitudes._replace(states=states))
        # It needs no further margin, since the loss in the trial was several times the rounding.
        result.append(first.judged(np.array([ROUNDING + error])))


def _thresholds(attempt: Attempt) -> list[tuple[int, int]]:
    """For each lead that has modes, the bits of `Modes.edges` and the number of open channels."""
    infos = (channels.info for channels in attempt.amplitudes.channels)
    return [(modes.edges, modes.count) for modes in infos if isinstance(modes, Modes)]


def _distance(values: NDArray, reference: NDArray, usual: float) -> float:
    """Their relative difference. Values that are smaller than `usual` count as of that size."""
    if values.shape != reference.shape:  # A channel has opened or closed.
        return np.inf
    difference = abs(values - reference).max(initial=0) / abs(reference).max(initial=usual)
    return np.inf if np.isnan(difference) else float(difference)


class Expectation(_States):
    """The job that sums a `QuadraticForm` over the states of a source. It gives a `Solution`."""

    task = WAVES

    def __init__(self, batch: DeviceBatch, form: QuadraticForm, source: LeadBlock | None) -> None:
        super().__init__(batch, (form.rows, form.columns), source)
        self.entries += form.size
        self._form = form

    def part(self, sets: slice) -> Self:
        part = super().part(sets)
        part._form = self._form.part(sets)
        return part

    def __call__(self, energies: NDArray) -> Solution:
        shape = len(self), energies.shape[-1]
        found = Solution.empty((math.prod(shape),), self._form.rows.shape, complex, diagnose=True)
        for part in super().__call__(energies):
            solved = Solution(part.states, part.error, method=0 * part.status, status=part.status)
            found.store(part.points, solved)
        found.values[found.status == POLE] = NAN
        found = found.reshaped(*shape)
        return found._replace(values=self._form(found.values))


class WaveFunctions(_States):
    """The job that finds the state of each channel of all the leads.

    A point's `states` have the shape (orbitals, columns of S), flattened.
    """

    task = COLUMNS

    def __init__(self, batch: DeviceBatch) -> None:
        orbitals = np.arange(batch.hamiltonians.pattern.size)
        super().__init__(batch, (orbitals, orbitals), None)


def states_of_one_lead(batch: DeviceBatch, lead: int, energies: NDArray) -> SweptAmplitudes | None:
    """The states of a single point, in a device that has only this lead. None if they are in doubt.

    The other leads just absorb. As terms of H they are eliminated where they lie, and so the last
    front, which otherwise holds all the interfaces at once, stays small.
    """
    others = [Terminal(batch, i, energies, True) for i in range(len(batch.leads)) if i != lead]
    contacts: list[Any] = [x.contact for x in others]
    if batch.lead_blur()[0] > SHARP or any(x.needs_border[0] for x in contacts):
        return None
    sizes = [len(x.lead.orbitals) for x in others]
    selfenergies = [-x.values[0, :n, :n] for x, n in zip(contacts, sizes, strict=True)]
    swept = SweptAmplitudes(
        [batch.absorbing(lead, selfenergies)], 1, energies, DEFAULT, WaveFunctions
    )
    first, *mended = swept.parts
    if mended or first.status[0] or first.states is None or first.channels[0].couplings is None:
        return None
    # As for S, a lead's error counts with the density of the waves on its interface.
    states = first.states.reshape(batch.hamiltonians.pattern.size, -1)
    for terminal, contact in zip(others, contacts, strict=True):
        density = (abs(states[terminal.lead.orbitals]) ** 2).sum(axis=0).max(initial=0)
        if not contact.error[0] * max(contact.scale[0] * density, 1) <= DEVICE_GOAL:
            return None
    return swept
