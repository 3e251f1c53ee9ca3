"""Score whole systems: ``python -m tests.fuzz_systems --systems 5000``.

`Device` is scored, so are our four functions of a solver, and so are kwant's own with our leads.
S must be unitary and have the declared symmetries, and its channels must be those that kwant finds
a little below or above the energy. A clean wire must transmit them all. Any other system must have
the transmission that kwant, with its own leads, approaches from that side. Scattering states must
solve the Schroedinger equation, agree with S, and add up to the density of states. With kwant's own
leads, S and the states must be kwant's, as far as those are accurate. Anything else needs a
warning, and in our own solvers even that excuses no number that is off by more than 1e-3.
"""

import argparse
import collections
import concurrent.futures
import contextlib
import faulthandler
import functools
import sys
import time
import warnings

import kwant
import numpy as np
import scipy.linalg
import scipy.sparse

import kwant_bgf as bgf
from kwant_bgf._common.threads import serial_blas

from .support import systems

FAULTS = ("silently wrong", "wrong, with a warning", "crashed", "stalled", "unexpectedly right")
#: Known checks that only a higher precision could pass: (seed, index of the energy), and solvers.
#: Each must miss its limit, and by no more than rounding explains. Else it is to leave this list.
BEYOND_PRECISION = {
    # A wall of 1e10 opens a tiny gap at a crossing, and the energy lies 6e-13 from its edge.
    (4418, 0): ("Device", "bgf S and G", "kwant.smatrix"),
    (930490, 0): ("Device", "bgf S and G", "kwant.smatrix"),
    # The same, right on the edge. Our own solvers measure the loss and warn, which a lead cannot.
    (710714, 0): ("kwant.smatrix",),
}
#: What a lead says if it has no self-energy or no modes for kwant's solvers.
REFUSALS = ("self-energy has a pole", "too sensitive", "very flat band edge")
STALL = 40.0  # Seconds of CPU for one system. On a slow processor, a very flat edge takes up to 15.
EPS = np.finfo(float).eps
KAPPA = 2e-9  # In kwant's solvers, the wave on a band edge decays by up to this in each cell.
WRONG = 1e-3
LIMIT = 1e-8
LOOSE_LIMIT = 1e-6  # Where a marginal channel stays open, and for kwant's other solvers.


class DenseSolver(kwant.solvers.common.SparseSolver):
    """kwant's solvers on LAPACK, since SuperLU can corrupt memory on a singular matrix."""

    lhsformat = rhsformat = "csc"
    nrhs = 1

    def _factorized(self, matrix):
        factors, pivots, zero_pivot = scipy.linalg.lapack.zgetrf(matrix.toarray())
        if zero_pivot:
            raise RuntimeError("The linear system is singular.")
        return factors, pivots

    def _solve_linear_sys(self, factorized, sources, kept):
        sources = sources.toarray() if scipy.sparse.issparse(sources) else sources
        return scipy.linalg.lu_solve(factorized, sources, check_finite=False)[kept]


KWANT = DenseSolver()
KWANT_FAILURES = RuntimeError, ValueError, AssertionError


class Truth:
    """What kwant knows of one energy of a case, from the plain system and in its units."""

    def __init__(self, case, index):
        self.case, self.lead = case, case.plain.leads[0]
        self.given_energy = case.energies[index]
        self.energy = self.given_energy / case.unit - case.offset
        self.detuning = case.detunings[index]
        self.limit_from = functools.cache(self._limit_from)
        #: The numbers of channels a little below and above the energy.
        self.below, self.above = (self.lead.modes(self.energy + x)[1].nmodes for x in (-1e-5, 1e-5))

    def crossings(self):
        """The channels that a grid of momenta shows. A narrow band may lie between the steps."""
        bands, momenta = kwant.physics.Bands(self.lead), np.linspace(-np.pi, np.pi, 129)
        filled = [np.count_nonzero(bands(k) < self.energy) for k in momenta]
        return abs(np.diff(filled)).sum() // 2

    def all_close(self):
        """Whether tops and bottoms close together: on a flat band, or for BdG bands at zero."""
        return self.is_on_flat_band() or (self.case.paired and self.lies_at([0]))

    def is_on_flat_band(self):
        return self.lies_at(kwant.physics.Bands(self.lead)(1.0))

    def lies_at(self, levels):
        return min(abs(level - self.energy) for level in levels) < 1e-12 + self.detuning

    def is_split_by_wall(self):
        """A wall splits and moves the bands by 1 / wall, which the plain system does not know."""
        return 0 < self.case.wall < 1e20 and (self.bands_meet() or self.is_on_flat_band())

    def is_split_unresolved(self):
        """A gap within the rounding of the energy may count as open in one call and not another."""
        return self.is_split_by_wall() and 1 / self.case.wall < 8 * EPS * self.case.offset

    def is_on_threshold(self):
        return self.below != self.above or self.bands_meet()

    def bands_meet(self):
        return systems.bands_meet(self.lead, self.energy)

    def effect_of_rounding(self, smatrix):
        """About how much S changes if each block is rounded relative to the largest entry."""
        rounding = 100 * EPS * (4 + self.case.offset + self.case.wall)
        if self.is_on_threshold():  # S goes as the root of the energy.
            return 100 * np.sqrt(rounding) + rounding / slowest_speed(self.case, smatrix) ** 2
        return rounding / min(slowest_speed(self.case, smatrix), 1) ** 2

    def channel_defect(self, count):
        if self.is_split_by_wall():
            return 0
        if 10 * EPS < self.detuning < 1e3 * EPS:
            # Each edge may or may not count as lying on the energy, but no fast channel may lack.
            speeds = abs(self.lead.modes(self.energy - 1e-5)[0].velocities)
            return not np.count_nonzero(speeds > 0.1) // 2 <= count <= self.below + self.above
        if count < min(self.below, self.above):
            return not self.all_close()
        return 0 if count in (self.below, self.above) else abs(count - self.crossings())

    def kwants_transmission(self, shift):
        """T beside the energy. It is NaN where kwant fails, which it may do silently."""
        try:
            with warnings.catch_warnings(action="ignore"):
                found = KWANT.smatrix(self.case.plain, self.energy + shift)
        except (RuntimeError, ValueError):
            return np.nan
        channels = {-1: self.below, 0: self.below, 1: self.above}[np.sign(shift)]
        is_whole = found.num_propagating(0) == found.num_propagating(1) == channels
        is_unitary = unitarity_defect(found.data) < LOOSE_LIMIT
        return found.transmission(1, 0) if is_whole and is_unitary else np.nan

    def _limit_from(self, side):
        """Return T, its uncertainty, and its slope in the root of the distance from the energy."""
        fits = []
        for nearest in 1e-4, 1e-5, 1e-3:
            fits.append(self._extrapolated(side, nearest))
            if fits[-1][1] < LIMIT / 10:
                return fits[-1]
        value, uncertainty, slope = min(fits, key=lambda fit: fit[1])
        # If two fits contradict each other, either may have underrated its error.
        clashes = [abs(x - value) for x, dx, _ in fits if abs(x - value) > dx + uncertainty]
        return value, max([uncertainty, *clashes]), slope

    def _extrapolated(self, side, nearest):
        """T is a series in that root. A term in 1 / root makes up for a threshold's rounding."""
        roots = nearest * np.geomspace(1, 16, 8)
        values = np.array([self.kwants_transmission(side * root**2) for root in roots])
        if np.isnan(values).any():
            return np.nan, np.inf, np.inf
        x = roots / roots[-1]
        fits = [
            np.linalg.solve(x[some, None] ** np.arange(-1.0, len(x[some]) - 1), values[some])
            for some in (np.s_[:], np.s_[1:], np.s_[:-1])
        ]
        _, value, slope, *_ = fits[0]
        return value, 10 * max(abs(fit[1] - value) for fit in fits), abs(slope) / roots[-1]

    def transmission_defect(self, found, count, root=0.0):
        """How far T is from the truth, beyond what is uncertain in that.

        `root` is that of a further distance from a threshold that is excused.
        """
        if self.case.clean:
            return abs(found - count)
        if self.is_split_by_wall():
            return 0.0
        sides = [-1] if count == self.below else [1] if count == self.above else [-1, 1]
        limits = [self.limit_from(side) for side in sides]
        if abs(limits[0][0] - limits[-1][0]) > LOOSE_LIMIT:
            return 0.0  # Neither side is taken, and they differ.
        if self.detuning:  # The energy's own rounding then adds to it.
            root += 2 * np.sqrt(self.detuning + 4 * EPS * (4 + self.case.offset))

        def beyond(value, uncertainty, slope):
            excused = uncertainty + slope * root + 1e3 * self.detuning
            return abs(found - value) - excused if np.isfinite(excused) else 0.0

        defect = beyond(*limits[0])
        if defect > 0 and self.detuning > 1e3 * EPS and self.below == self.above:
            defect = min(defect, beyond(*self.limit_from(1)))  # The energy may lie on either side.
        if defect > 0:
            # The uncertainty is only an estimate, and a resonance may be too narrow for the fit.
            # kwant is often exact at the energy itself, even if it is noisy beside it.
            detuned = limits[0][2] * root + 1e3 * self.detuning
            defect = np.fmin(defect, abs(found - self.kwants_transmission(0.0)) - detuned)
        if defect > LOOSE_LIMIT and (closed := min(self.below, self.above) - count) > 0:
            # Both sides have channels that our rule closes. If nothing scatters those, each adds 1.
            defect = min(beyond(limits[0][0] - n - 1, *limits[0][1:]) for n in range(closed))
        if 0 < defect < LOOSE_LIMIT:  # As a rule both sides have the same limit.
            for other, uncertainty, _ in map(self.limit_from, (-1, 1)):
                if uncertainty < LOOSE_LIMIT:
                    defect = min(defect, abs(found - other) - uncertainty)
        return defect

    def is_sharp(self):
        """Whether some limit is certain, and agrees with kwant at the energy itself."""
        return self.case.clean or any(
            uncertainty < LIMIT and not abs(value - self.kwants_transmission(0.0)) > LOOSE_LIMIT
            for value, uncertainty, _ in map(self.limit_from, (-1, 1))
        )

    def has_bound_state(self, ours):
        """Whether a state is bound at the energy, as flat bands and holes cause.

        Then the linear system of kwant's solvers is singular, whoever solves the leads.
        """
        system, unit = self.case.system, self.case.unit
        hamiltonian, norbs, _ = system.hamiltonian_submatrix(return_norb=True)
        orbitals, one = np.arange(len(hamiltonian)).reshape(len(norbs), -1), np.eye(sum(norbs))
        closed, couplings = hamiltonian - self.given_energy * one, []
        opened = closed.copy()
        for lead, sites in zip(ours.leads, system.lead_interfaces, strict=True):
            interface = orbitals[sites].ravel()
            couplings.append(lead.inter_cell_hopping() @ one[interface])
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                opened[np.ix_(interface, interface)] += lead.selfenergy(self.given_energy)
        free = abs(closed.diagonal()) < 1e9 * unit  # Not in the wall.
        matrices = np.vstack([closed[free], *couplings])[:, free], opened[free][:, free]
        least = min(scipy.linalg.svdvals(matrix)[-1] for matrix in matrices)
        return least < (1e-11 + self.detuning) * unit


def _actions(unitary, direction, modes):
    """The matrix of an antiunitary symmetry on a lead's modes. Each image must be a single mode."""
    waves = modes.wave_functions * np.sqrt(abs(modes.velocities))
    images = np.kron(np.eye(len(waves) // len(unitary)), unitary) @ waves.conj()
    opposite = abs(np.exp(1j * modes.momenta)[:, None] - np.exp(-1j * modes.momenta)) < 1e-12
    signs = np.sign(modes.velocities)
    overlaps = (waves.conj().T @ images) * (opposite & (np.outer(signs, signs) == direction))
    return np.round(overlaps) * (abs(overlaps - np.round(overlaps)) < 1e-3)


def symmetry_defects(case, energy, smatrix):
    """How far S is from the declared symmetries, as they act on the leads' wave functions."""
    s, count = smatrix.data, smatrix.num_propagating(0)
    incoming, outgoing = np.s_[:count], np.s_[count:]
    for name, direction in [("time_reversal", -1), ("particle_hole", 1)]:
        if name not in case.declared or (direction == 1 and energy):
            continue
        actions = [_actions(case.declared[name], direction, info) for info in smatrix.lead_info]
        of_in, of_out = (
            scipy.linalg.block_diag(*(action[rows, columns] for action in actions))
            for rows, columns in zip(
                (incoming, outgoing)[::direction], (incoming, outgoing), strict=True
            )
        )
        # The image of a scattering state, (1, S), is a scattering state too.
        left, right = (of_out @ s.conj(), s @ of_in)
        if direction == -1:
            left, right = s @ of_out @ s.conj(), of_in
        yield f"{name} of the modes", abs(abs(of_in).sum(axis=0) - 1).max(initial=0)
        yield f"{name} of S", abs(left - right).max(initial=0)


def slowest_speed(case, smatrix):
    return min(abs(x.velocities).min(initial=np.inf) for x in smatrix.lead_info) / case.unit


def limit_for(case, smatrix):
    """A marginal channel that stays open has a speed of 1e-8 to 1e-6, and costs digits."""
    return LOOSE_LIMIT if slowest_speed(case, smatrix) < 3e-6 else LIMIT


def unitarity_defect(s):
    return abs(s.conj().T @ s - np.eye(len(s))).max(initial=0)


def reflection_by_rounding(truth, smatrix):
    """Rounding the Hamiltonian reflects a slow mode, with an amplitude that goes as 1 / v^2."""
    return min(4 * EPS / slowest_speed(truth.case, smatrix) ** 2, 1e-2) if truth.detuning else 0


def smatrix_defects(truth, energy, smatrix, decay=0.0):
    """Yield (name, size, limit) for an ``SMatrix``, whose marginal waves have this `decay`."""
    case, s, count = truth.case, smatrix.data, smatrix.num_propagating(0)
    limit = limit_for(case, smatrix)
    rounding = reflection_by_rounding(truth, smatrix)
    yield "unitarity", unitarity_defect(s), limit + rounding
    yield "channels of the reversed lead", abs(count - smatrix.num_propagating(1)), 0
    if count != smatrix.num_propagating(1):
        return
    yield "channels", truth.channel_defect(count), 0
    defect = truth.transmission_defect(smatrix.transmission(1, 0), count, decay)
    yield "transmission", defect, limit + rounding ** (2 if case.clean else 1)
    for name, defect in symmetry_defects(case, energy, smatrix):
        yield name, defect, limit + rounding


def kwant_defects(truth, ours, energy, solved):
    """The scattering matrix is left in the list `solved`."""
    solved.append(KWANT.smatrix(ours, energy))
    yield from smatrix_defects(truth, energy, solved[0], KAPPA if truth.is_on_threshold() else 0.0)


def device_defects(truth, energy):
    """The energy is one of a sweep, so that its neighbours share its pivots at first."""
    case = truth.case
    found = bgf.Device(case.system).smatrix(energy + case.unit * np.array([0, 0.0123, -0.0456]))
    smatrix, transmission = found.at(0), found.transmission(1, 0)[0]
    yield from smatrix_defects(truth, energy, smatrix)
    yield "transmission of at", abs(smatrix.transmission(1, 0) - transmission), LIMIT
    defect = truth.transmission_defect(transmission, found.num_propagating(0)[0])
    yield "visible error", defect, LOOSE_LIMIT
    yield "error that is not reported", defect, 1e-9 + 10 * found.error[0]


def submatrix_defects(truth, energy):
    """The modes of a sweep are solved in a stack, and must have the gauge of single ones."""
    case = truth.case
    found = bgf.Device(case.system).smatrix(energy + case.unit * np.array([0, 1e-3, 2e-3]))
    if all(np.ptp(found.num_propagating(lead)) == 0 for lead in (0, 1)):
        for pair in (0, 0), (1, 0):
            singles = [found.at(index).submatrix(*pair) for index in range(3)]
            yield f"submatrix{pair}", abs(found.submatrix(*pair) - singles).max(initial=0), LIMIT


def solver_defects(truth, ours, energy):
    smatrix, green = bgf.smatrix(ours, energy), bgf.greens_function(ours, energy)
    transmissions = [smatrix.transmission(lead, 0) for lead in (0, 1)]
    yield from smatrix_defects(truth, energy, smatrix)
    for lead, transmission in enumerate(transmissions):
        limit = limit_for(truth.case, smatrix)
        yield "T by data", abs(smatrix.transmission(lead, 0) - transmission), limit
        yield "T by G", abs(green.transmission(lead, 0) - transmission), limit


def overlap_of_degenerate(modes):
    """The largest overlap of two of kwant's modes with the same momentum and direction."""
    psi = modes.wave_functions / np.linalg.norm(modes.wave_functions, axis=0)
    is_alike = abs(modes.momenta[:, None] - modes.momenta) < 1e-7
    is_alike &= np.outer(modes.velocities, modes.velocities) > 0
    return abs(np.triu(psi.conj().T @ psi, 1))[is_alike].max(initial=0)


def stand_in_defects(truth, energy):
    """With kwant's own leads, S and the states are kwant's, phases and all."""
    case, system = truth.case, truth.case.system
    smatrix, waves = bgf.smatrix(system, energy), bgf.wave_function(system, energy)
    s, limit = smatrix.data, limit_for(case, smatrix)
    yield "unitarity", unitarity_defect(s), limit + reflection_by_rounding(truth, smatrix)
    try:
        with warnings.catch_warnings(action="ignore"):
            theirs, their_waves = KWANT.smatrix(system, energy), KWANT.wave_function(system, energy)
    except KWANT_FAILURES:
        return
    if any(theirs.num_propagating(x) != smatrix.num_propagating(x) for x in (0, 1)) or not s.size:
        return  # On a threshold kwant's channels are a matter of rounding.
    # kwant's error shows in its unitarity or its velocities, or amounts to rounding the input.
    limit += 100 * unitarity_defect(theirs.data) + truth.effect_of_rounding(smatrix)
    for infos in zip(smatrix.lead_info, theirs.lead_info, strict=True):
        right, kwants = (np.sort(info.velocities) for info in infos)
        limit += 10 * abs(kwants / right - 1).max(initial=0)
    if not limit < 0.1:
        return
    size = max(case.unit**-0.5, *(abs(waves(x)).max(initial=0) for x in (0, 1)))
    defects = {"S": abs(s - theirs.data).max()}
    defects["states"] = np.max(
        [abs(waves(x) - their_waves(x)).max(initial=0) / size for x in (0, 1)]
    )
    if not max(defects.values()) <= limit:
        limit += 10 * max(kwants_noise(case, energy, x) for x in (0, 1)) / size
    yield "S", defects["S"], limit
    yield "states", defects["states"], limit + sum(map(overlap_of_degenerate, theirs.lead_info))


def kwants_noise(case, energy, lead):
    """How much kwant's states change within the energy's rounding, as on a resonant threshold."""
    states = []
    for steps in 0, -4, 4, -32, 32:
        shifted = energy + steps * EPS * (abs(energy) + case.unit)
        with (
            contextlib.suppress(*KWANT_FAILURES),
            warnings.catch_warnings(action="ignore"),
        ):
            states.append(KWANT.wave_function(case.system, shifted)(lead))
    # The sum over the modes does not depend on their basis.
    sums = [np.linalg.norm(psi, axis=0) for psi in states if psi.shape == states[0].shape]
    return np.ptp(sums, axis=0).max()


def state_defects(truth, ours, energy):
    case, system = truth.case, truth.case.system
    waves, smatrix = bgf.wave_function(ours, energy), bgf.smatrix(ours, energy)
    psi = np.vstack([waves(0), waves(1)]).T * case.unit**0.5
    if not psi.size:
        return
    if np.isnan(psi).any():
        yield "states", np.nan, LIMIT
        return
    # On a threshold, rounding the energy changes the states by its root.
    limit = LOOSE_LIMIT if truth.is_on_threshold() else LIMIT
    size = max(abs(psi).max(), 1)
    hamiltonian, norbs, _ = system.hamiltonian_submatrix(return_norb=True)
    orbitals = np.arange(len(psi)).reshape(len(norbs), -1)
    interfaces = [orbitals[sites].ravel() for sites in system.lead_interfaces]
    # Only the leads' pull on their interfaces is left of (E - H) psi.
    pull = (energy * np.eye(len(psi)) - hamiltonian) @ psi / case.unit
    inner = np.delete(pull, np.concatenate(interfaces), axis=0)
    yield "Schroedinger equation", abs(inner).max(initial=0) / size, LIMIT

    # The current between a mode and a state is that mode's amplitude in the state.
    for lead, interface in enumerate([] if set(interfaces[0]) & set(interfaces[1]) else interfaces):
        modes, count = smatrix.lead_info[lead], smatrix.num_propagating(lead)
        phi = modes.wave_functions * case.unit**0.5
        hopping = system.leads[lead].inter_cell_hopping() / case.unit
        pulled = hopping.conj().T @ phi * np.exp(1j * modes.momenta)
        currents = (
            phi[: len(interface)].conj().T @ pull[interface] - pulled.conj().T @ psi[interface]
        )
        rows = smatrix.out_block_coords(lead)
        expected = np.vstack([np.eye(psi.shape[1])[rows], smatrix.data[rows]])
        defect = abs(abs(currents) - abs(expected)).max(initial=0)
        yield f"amplitudes in lead {lead}", defect / size / abs(phi).max(initial=1), limit
        yield "modes", abs(len(currents) - 2 * count), 0

    densities = abs(psi) ** 2
    ldos = 2 * np.pi * case.unit * bgf.ldos(ours, energy)
    yield "ldos", abs(ldos - densities.sum(axis=1)).max() / size**2, limit
    # kwant has no current for a system without hoppings.
    kind = kwant.operator.Current if system.graph.num_edges else kwant.operator.Density
    device, operator = bgf.Device(system), kind(system)
    found = device.expectation(operator, energy + case.unit * np.array([0, 0.0123]), 0)[0]
    defect = abs(found - sum(map(operator, waves(0)))).max(initial=0)
    unit = 1 if kind is kwant.operator.Current else 1 / case.unit  # A density is per energy.
    yield "expectation", defect / (unit * size**2), limit


def green_defects(truth, ours, energy, solved):
    (smatrix,), green = solved, KWANT.greens_function(ours, energy)
    for lead in 0, 1:
        yield "channels by G", abs(green.num_propagating(lead) - smatrix.num_propagating(lead)), 0
    # On its threshold a clean device has G = 1 / kappa. kwant's LU of n orbitals has the backward
    # error n EPS, which differs from column to column, and so does not cancel in Gamma G Gamma G^H.
    rounding = 0
    if truth.case.clean and truth.below != truth.above:
        orbitals = ours.site_ranges[-1][2]
        rounding = orbitals * EPS * abs(green.data).max() * abs(green.lead_info[0]).max()
    for pair in (1, 0), (0, 0):
        difference = abs(green.transmission(*pair) - smatrix.transmission(*pair))
        limit = max(loose_limit(truth, smatrix, difference), min(rounding, 10 * LOOSE_LIMIT))
        yield f"T{pair} by G", difference, limit


def loose_limit(truth, smatrix, difference):
    """For the solvers whose marginal waves decay by about KAPPA, as rounding could make them."""
    # Very near to some thresholds kwant finds no modes at all, but its counts further away tell.
    if difference <= LIMIT or not truth.is_on_threshold():
        return LIMIT
    speed = slowest_speed(truth.case, smatrix)
    limit = LOOSE_LIMIT + reflection_by_rounding(truth, smatrix) ** 2
    if truth.case.clean:  # G is as large as 1 / kappa, and its rounding leaks into a slow channel.
        return limit + 8 * EPS / (KAPPA * max(speed, 0.01))
    # Weak disorder amplifies the root of a threshold's rounding, beyond any fixed limit.
    if difference > limit:
        limit += 2 * np.sqrt(EPS) * max(truth.limit_from(side)[2] for side in (-1, 1))
    return limit


def density_defects(truth, ours, energy, solved):
    """The current that each wave function carries into the other lead is its transmission."""
    waves = KWANT.wave_function(ours, energy)
    left, right = waves(0), waves(1)
    density = (abs(left) ** 2).sum(axis=0) + (abs(right) ** 2).sum(axis=0)
    ldos = KWANT.ldos(ours, energy)
    yield "ldos", abs(2 * np.pi * ldos - density).max() / (density.max() or 1), LIMIT
    cell = [ours.leads[0].symmetry.which(site)[0] for site in ours.sites]
    cut = [(ours.sites[i], ours.sites[j]) for i, j in ours.graph if (cell[i], cell[j]) == (0, 1)]
    if truth.case.cells > 1 and cut:
        current = kwant.operator.Current(ours, where=cut, sum=True)
        defect = abs(sum(map(current, left)) - solved[0].transmission(1, 0))
        yield "current", defect, loose_limit(truth, solved[0], defect)


def judge(truth, ours, solver, defects, is_listed):
    """Return the verdict on an iterator of (name, size, limit), and what is wrong."""
    found, crash = [], None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found.extend(defects)
        except Exception as error:
            crash = error
    wrong = ", ".join(f"{name} {size:.1e}" for name, size, limit in found if not size <= limit)
    if isinstance(crash, ValueError) and any(cause in str(crash) for cause in REFUSALS):
        return "refused", str(crash)
    if crash is None and any(issubclass(x.category, bgf.AccuracyWarning) for x in caught):
        # NaN is no number. kwant's own solvers can go wrong on right modes, and we can only warn.
        # On an edge the modes may be those of another energy, and for S and the states of two.
        found = [x for x in found if not x[0].startswith("amplitudes") and "the modes" not in x[0]]
        sizes = [size for _, size, limit in found if size > limit]
        is_wrong = max(sizes, default=0) > WRONG
        is_fault = is_wrong and not solver.startswith("kwant") and not truth.is_split_unresolved()
        return "wrong, with a warning" if is_fault else "warned", f"{wrong} {caught[0].message}"
    has_failed = isinstance(crash, RuntimeError) or (crash is None and wrong)
    if has_failed and "kwant" in solver and truth.has_bound_state(ours):
        return "kwant's own linear system is singular", wrong
    if crash is not None:
        return "crashed", repr(crash)
    if is_listed and not wrong:
        return "unexpectedly right", ""
    # In the gap of 1 / wall that a wall opens, rounding the input costs up to EPS * wall.
    lost = min(LOOSE_LIMIT, EPS * truth.case.wall) if wrong and truth.is_split_by_wall() else 0
    if wrong and all(size <= max(limit, lost) for _, size, limit in found):
        return "beyond our precision", wrong
    return "silently wrong" if wrong else "right", wrong


def score(seed):
    """Return (solver, verdict, description) at the round energy of a system, and at one more."""
    case, rows = systems.case(seed), []
    ours = bgf.replace_leads(case.system)
    for i in (0, 1 + seed % 2):
        energy, truth, solved = case.energies[i], Truth(case, i), []
        checks = {"Device": device_defects(truth, energy)}
        checks["submatrix"] = submatrix_defects(truth, energy)
        checks["bgf S and G"] = solver_defects(truth, ours, energy)
        checks["bgf states"] = state_defects(truth, ours, energy)
        checks["bgf as kwant"] = stand_in_defects(truth, energy)
        checks["kwant.smatrix"] = kwant_defects(truth, ours, energy, solved)
        checks["kwant G"] = green_defects(truth, ours, energy, solved)
        if seed % 5 == i:
            checks["kwant states"] = density_defects(truth, ours, energy, solved)
        for solver, defects in checks.items():
            is_listed = solver in BEYOND_PRECISION.get((seed, i), ())
            verdict, details = judge(truth, ours, solver, defects, is_listed)
            place = f"seed {seed} ({case.name}), E[{i}] = {energy!r}: {details}"
            rows.append((solver, verdict, place))
            if solver == "kwant.smatrix" and verdict != "right":
                break  # The others are judged by it.
        if not truth.is_sharp():
            rows.append(("reference", "is not sharp", place))
    return rows


def _timed_score(seed):
    faulthandler.dump_traceback_later(300, exit=True)  # A hang must fail the run, not stall it.
    try:
        with serial_blas():
            start = time.process_time()
            rows = score(seed)
            seconds = time.process_time() - start
    finally:
        faulthandler.cancel_dump_traceback_later()
    return rows + [("any", "stalled", f"seed {seed}: {seconds:.0f} s")] * (seconds > STALL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="+", help="these systems alone")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--verbose", action="store_true", help="list the warned energies too")
    args = parser.parse_args()
    seeds = args.seeds or range(args.first_seed, args.first_seed + args.systems)
    counts = collections.Counter()
    with concurrent.futures.ProcessPoolExecutor(args.processes) as pool:
        for rows in pool.map(_timed_score, seeds, chunksize=10):
            for solver, verdict, place in rows:
                counts[solver, verdict] += 1
                if verdict in FAULTS or (args.verbose and verdict == "warned"):
                    print(f"{verdict}: {solver}: {place}", flush=True)
    for (solver, verdict), count in sorted(counts.items()):
        print(f"{solver:>15} {count:>7} {verdict}")
    return any(verdict in FAULTS for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
