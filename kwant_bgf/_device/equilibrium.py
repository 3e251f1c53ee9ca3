"""Entries of the density matrix f(H) of a device with its leads, bound states included.

They are sums of Green's functions at imaginary frequencies. A temperature of zero is approached
from above: once there is no weight within the temperature of mu, cooling changes nothing more.
"""

import numpy as np
from numpy.typing import NDArray

from .._common.solution import GOOD
from .._common.sweep import Resources
from .._common.tolerances import BACKWARD, OCCUPATION, ROUNDING, TOLERANCE, UNRESOLVED
from .closed import closed_leads
from .fermi import Poles, fermi_poles
from .regions import Regions
from .resolvent import entries

_HELD = 2**24  # The most values of G that are held at a time.


def occupations(
    regions: Regions,
    mu: float,
    temperature: float,
    rows: NDArray,
    columns: NDArray,
    resources: Resources,
) -> tuple[NDArray, NDArray]:
    """Return ``<rows[n]|f(H)|columns[n]>`` for each set, and each set's absolute error."""
    leads = closed_leads(regions.leads, bool(regions.hamiltonians.hermitian.all()), "equilibrium")
    blocks = [lead.solver.blocks for lead in leads]
    width = _norm(regions) + sum(abs(x).sum(axis=(1, 3)).max() for x in blocks) + abs(mu)
    hoppings = [abs(x[:, 0]).max() for x in blocks]
    scale = float(max([regions.hamiltonians.scales.max(), *hoppings])) or width or 1.0
    # The first temperature leaves a band's weight within the promise. The second is for a level
    # nearer to mu than that, and is the least that rounding can resolve.
    coldest = UNRESOLVED * scale + ROUNDING * abs(mu)
    stages = max(temperature, TOLERANCE * scale, coldest), max(temperature, coldest)

    def at(part: Regions, stage: float) -> tuple[NDArray, NDArray]:
        poles = fermi_poles(stage, width)
        values, near, slope, doubt = _pole_sum(part, mu, poles, rows, columns, resources)
        return values, doubt + near * (stage > temperature) + slope * BACKWARD * (scale + abs(mu))

    values, errors = at(regions, stages[0])
    for i in np.flatnonzero(errors > OCCUPATION).tolist() if stages[1] < stages[0] else []:
        value, error = at(regions.part(slice(i, i + 1)), stages[1])
        if error[0] < errors[i] / 2:  # A level right on mu is half filled only at the first.
            values[i], errors[i] = value[0], error[0]
    return values, errors + regions.blur()


def _norm(regions: Regions) -> float:
    """A bound on the device's own levels, for all the sets."""
    own = regions.hamiltonians
    sizes = np.r_[abs(own.fixed), abs(own.varying).max(axis=0)]
    return float(np.bincount(own.rows, sizes, own.size).max())


def _pole_sum(
    regions: Regions, mu: float, poles: Poles, rows: NDArray, columns: NDArray, resources: Resources
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the entries, and three things that limit their accuracy in each set.

    Those are the most weight near mu on any of their orbitals, their change per error of the
    energies, and what doubtful values of G may add.
    """
    size, orbitals = regions.hamiltonians.size, np.union1d(rows, columns)
    wanted = np.r_[rows * size + columns, columns * size + rows, orbitals * (size + 1)]
    pairs, places = np.unique(wanted, return_inverse=True)
    direct, adjoint, diagonal = np.split(places, [len(rows), 2 * len(rows)])
    frequencies, weights = poles
    peak = np.pad(poles.peak(), (0, len(weights) - len(poles.peak())))

    total = np.zeros((len(regions), len(pairs)), complex)
    near, slope = np.zeros((2, len(regions), len(orbitals)))
    doubt, step = np.zeros(len(regions)), max(1, _HELD // total.size)
    for start in range(0, len(weights), step):
        some = slice(start, start + step)
        found = entries(regions, mu + 1j * frequencies[some], *np.divmod(pairs, size), resources)
        green, lost = np.nan_to_num(found.values, copy=False), found.status != GOOD
        total += weights[some] @ green
        near -= peak[some] @ green[:, :, diagonal].imag
        # The sum of |G|^2 over a row is -Im G / frequency, and no entry exceeds 1 / frequency.
        slope -= (2 * weights / frequencies)[some] @ green[:, :, diagonal].imag
        doubt += lost @ (2 * weights / frequencies)[some]
    values = (rows == columns) / 2 + total[:, direct] + total[:, adjoint].conj()
    return values, abs(near).max(axis=-1), abs(slope).max(axis=-1), doubt
