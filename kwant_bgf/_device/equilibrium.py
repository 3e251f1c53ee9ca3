"""Entries of the density matrix f(H) of a device with its leads, bound states included.

The Fermi function is a sum over Matsubara's frequencies w_n = (2n + 1) pi T:

    f(H) = 1/2 + T sum_n (G + G^H),        with G at mu + i w_n.

That converges slowly. But on a logarithmic scale of the frequency its terms are smooth, wherever a
level lies. So Gauss's rule for this sum, in that variable, needs only about eight frequencies for
each decade between the temperature and the band width (`fermi_poles`).

A temperature of zero is approached from above: once there is no weight within the temperature of
mu, cooling changes nothing more.
"""

import bisect
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal
from scipy.special import expit

from .._chain.blocks import cell_mixing
from .._common.solution import GOOD, NAN
from .._common.sweep import Resources, sweep
from .._common.tolerances import BACKWARD, ROUNDING, TOLERANCE, UNRESOLVED, WRONG
from .batch import DeviceBatch
from .resolvent import GreenAmong, GreenEntries

#: The promise for an occupation, which is a sum over many energies. It is absolute.
OCCUPATION = 1e-8
_HELD = 2**21  # The most values of G that are held at a time, unless one frequency has more.
# Beyond this many frequencies, the sum differs from an integral by less than the tolerance.
_DISCRETE = 2**14
# The widest spectrum, in units of the temperature. Its rule takes a second or two to find.
_WIDEST = 1e48


class Poles(NamedTuple):
    """``f(H) = 1/2 + sum(weights * (G + G^H))``, with G at ``mu + 1j * frequencies``."""

    frequencies: NDArray  # In ascending order.
    weights: NDArray

    def occupation(self, x: NDArray) -> NDArray:
        """The sum for levels at ``mu + x``."""
        x = x[..., None]
        return 0.5 - 2 * x / (x**2 + self.frequencies**2) @ self.weights

    def peak(self) -> NDArray:
        """Factors for ``-Im G`` at the lowest frequencies, whose sum is the weight near mu.

        They give a level the weight ``prod(1 / (1 + x^2 / w^2))``. With all of Matsubara's
        frequencies that is ``1 / cosh(x / 2T)``, so it bounds what cooling to zero can change.
        """
        lowest = self.frequencies[:4]  # Gauss's rule leaves these nearly at Matsubara's own.
        ratios = 1 - (lowest[:, None] / lowest) ** 2 + np.eye(len(lowest))
        return lowest / ratios.prod(axis=1)


class Wanted(NamedTuple):
    """The `job` that gives some entries of G, and where the sum for f(H) finds them in its row."""

    job: Callable[[DeviceBatch], GreenEntries]
    direct: NDArray | slice  # G[i, j] of each wanted entry (i, j).
    adjoint: NDArray  # G[j, i]
    diagonal: NDArray  # G[i, i] of each of their orbitals.
    is_diagonal: NDArray  # Whether i = j.

    @classmethod
    def entries(cls, rows: NDArray, columns: NDArray) -> "Wanted":
        """Some entries that are about as sparse as H."""
        orbitals = np.union1d(rows, columns)
        size = orbitals.max(initial=0) + 1
        keys = np.r_[rows * size + columns, columns * size + rows, orbitals * (size + 1)]
        pairs, places = np.unique(keys, return_inverse=True)
        # Near a level, rounding leaves G few digits. No limit is set, since `slope` counts that.
        job = functools.partial(GreenEntries, wanted=np.divmod(pairs, size), limit=np.inf)
        direct, adjoint, diagonal = np.split(places, [len(rows), 2 * len(rows)])
        return cls(job, direct, adjoint, diagonal, rows == columns)

    @classmethod
    def among(cls, orbitals: NDArray) -> "Wanted":
        """All the entries among some orbitals. Listing them would take far more memory."""
        places = np.arange(len(orbitals) ** 2).reshape(2 * orbitals.shape)
        job = functools.partial(GreenAmong, orbitals=orbitals, limit=np.inf)
        is_diagonal = (orbitals[:, None] == orbitals).ravel()
        return cls(job, slice(None), places.T.ravel(), places.diagonal().copy(), is_diagonal)


def occupations(
    batch: DeviceBatch,
    mu: float,
    temperature: float,
    wanted: Wanted,
    resources: Resources,
) -> tuple[NDArray, NDArray]:
    """Return the `wanted` entries of f(H) for each set, and each set's absolute error."""
    leads = batch.closed_leads("equilibrium")
    blocks = [lead.solver.blocks for lead in leads]
    width = _norm(batch) + sum(abs(x).sum(axis=(1, 3)).max() for x in blocks) + abs(mu)
    hoppings = [lead.solver.hopping.max() for lead in leads]
    scale = float(max([batch.hamiltonians.scales.max(), *hoppings])) or width or 1.0
    # The first temperature leaves a band's weight within the promise. The second is for a level
    # nearer to mu than that, and is the least that rounding can resolve.
    coldest = UNRESOLVED * scale + ROUNDING * abs(mu)
    warm = max(temperature, TOLERANCE * scale, coldest)
    cold = max(temperature, coldest)
    # Terms off the diagonal may cancel, so their rounding moves the levels however large they are.
    mixing = [batch.hamiltonians.mixing * batch.hamiltonians.scales, *map(cell_mixing, blocks)]
    rounding = BACKWARD * (max(scale, *map(np.max, mixing)) + abs(mu))
    narrowest = min((x for x in hoppings if x > 0), default=np.inf)

    def at(part: DeviceBatch, stage: float) -> tuple[NDArray, NDArray]:
        """The entries at this temperature, and their errors."""
        poles = fermi_poles(stage, width)
        values, near, slope, doubt = _pole_sum(part, mu, poles, wanted, resources)
        doubt += slope * rounding
        near *= stage > temperature
        # The weight `near` mu is half filled by convention. That holds for what is within rounding
        # of mu, and not if the rounding of a huge term has swallowed a part of the leads' bands.
        is_lost = ~(doubt <= WRONG) | ((near > WRONG) & (stage > WRONG * narrowest))
        values[is_lost] = NAN
        return values, np.where(is_lost, np.inf, doubt + near)

    values, errors = at(batch, warm)
    for i in np.flatnonzero(errors > OCCUPATION).tolist() if cold < warm else []:
        value, error = at(batch.part(slice(i, i + 1)), cold)
        # Cooling cannot help a level right on mu, and rounding would move its occupation off 1/2.
        if error[0] < min(errors[i] / 2, WRONG):
            values[i], errors[i] = value[0], error[0]
    return values, errors + batch.lead_blur()


def _norm(batch: DeviceBatch) -> float:
    """A bound on the device's own levels, for all the sets."""
    pattern, fixed, varying, *_ = batch.hamiltonians
    sizes = np.r_[abs(fixed), abs(varying).max(axis=0)]
    return float(np.bincount(pattern.rows, sizes, pattern.size).max())


def _pole_sum(
    batch: DeviceBatch,
    mu: float,
    poles: Poles,
    wanted: Wanted,
    resources: Resources,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the entries, and three things that limit their accuracy in each set.

    Those are the most weight near mu on any of their orbitals, their change per error of the
    energies, and what doubtful values of G may add.
    """
    job, diagonal = wanted.job(batch), wanted.diagonal
    frequencies, weights = poles
    peak = np.pad(poles.peak(), (0, len(weights) - len(poles.peak())))

    total = np.zeros((len(batch), job.count), complex)
    near, slope = np.zeros((2, len(batch), len(diagonal)))
    doubt = np.zeros(len(batch))
    step = max(1, _HELD // total.size)
    for start in range(0, len(weights), step):
        some = slice(start, start + step)
        energies = mu + 1j * frequencies[some]
        found = sweep([job], (len(batch), len(energies), job.count), complex, energies, resources)
        green = np.nan_to_num(found.values, copy=False)
        lost = found.status != GOOD
        total += weights[some] @ green
        near -= peak[some] @ green[:, :, diagonal].imag
        # The sum of |G|^2 over a row is -Im G / frequency, and no entry exceeds 1 / frequency.
        slope -= (2 * weights / frequencies)[some] @ green[:, :, diagonal].imag
        doubt += lost @ (2 * weights / frequencies)[some]
    values = total[:, wanted.adjoint].conj()
    values += total[:, wanted.direct]
    values[:, wanted.is_diagonal] += 1 / 2
    return values, abs(near).max(axis=-1), abs(slope).max(axis=-1), doubt


def fermi_poles(temperature: float, width: float) -> Poles:
    """The sum that is within the tolerance for all levels up to `width` away from mu."""
    if not width <= _WIDEST * temperature:
        raise ValueError(
            f"The Hamiltonian has terms of the size {width:.3g}, and the occupations must resolve "
            f"energies of {temperature:.3g}. Their ratio may be at most {_WIDEST:g}. Lower the "
            "hard walls, remove their sites, or raise the temperature."
        )
    ratio = 2.0 ** math.ceil(math.log2(max(width / temperature, 1.0)))
    return Poles(*(temperature * part for part in _reduced_poles(ratio)))


@functools.lru_cache
def _reduced_poles(width: float) -> Poles:
    """In units of the temperature: the shortest Gauss rule that passes on a grid of levels."""
    frequencies, weights = _matsubara(width)
    # This variable is log(w / width) below the width, and stays finite for w -> infinity.
    variable = -0.5 * np.log1p((width / frequencies) ** 2)
    diagonal, links, total = _lanczos(variable, weights * _envelope(frequencies, width), width)
    # The rule's error is linear in small x, and has a few zeros for each node. This shows them all.
    x = np.geomspace(1e-3 * min(width, 1), width, 20 * len(diagonal))

    def rule(count: int) -> Poles:
        nodes, vectors = eigh_tridiagonal(diagonal[:count], links[: count - 1])
        frequencies = width / np.sqrt(np.expm1(-2 * nodes))
        return Poles(frequencies, total * vectors[0] ** 2 / _envelope(frequencies, width))

    def passes(count: int) -> bool:
        return bool(abs(rule(count).occupation(x) - expit(-x)).max() <= TOLERANCE)

    # `peak` needs four frequencies.
    count = bisect.bisect_left(range(len(diagonal) + 1), True, lo=4, key=passes)
    if count > len(diagonal):
        raise ValueError(f"The spectrum is {width:.3g} times as wide as the temperature: too wide.")
    return rule(count)


def _envelope(frequencies: NDArray, width: float) -> NDArray:
    """The size of a frequency's largest term, which Gauss's rule takes into its measure."""
    return 1 / (frequencies * np.hypot(1, frequencies / width))


def _matsubara(width: float) -> Poles:
    """Matsubara's frequencies, the high ones gathered at the nodes of an integral over log w."""
    start = 2 * np.pi * _DISCRETE
    panels = np.arange(math.ceil(math.log(max(width / start, 1) / TOLERANCE)))
    nodes, weights = np.polynomial.legendre.leggauss(12)  # Exact to rounding over a factor e.
    high = start * np.exp(panels[:, None] + (nodes + 1) / 2)
    return Poles(
        np.r_[np.pi * (2 * np.arange(_DISCRETE) + 1), high.ravel()],
        np.r_[np.ones(_DISCRETE), (high * weights / (4 * np.pi)).ravel()],
    )


def _lanczos(points: NDArray, measure: NDArray, width: float) -> tuple[NDArray, NDArray, float]:
    """The tridiagonal matrix of a measure's orthogonal polynomials, and the measure's total."""
    count = 8 + math.ceil(4 * math.log(width))  # Nine for each decade: more than a rule needs.
    basis = np.zeros((count + 1, len(points)))
    diagonal, links = np.zeros((2, count))
    basis[0] = np.sqrt(measure / measure.sum())
    for i in range(count):
        vector = points * basis[i]
        diagonal[i] = vector @ basis[i]
        for _ in range(2):
            vector -= (basis[: i + 1] @ vector) @ basis[: i + 1]
        links[i] = np.linalg.norm(vector)
        basis[i + 1] = vector / links[i]
    return diagonal, links, float(measure.sum())
