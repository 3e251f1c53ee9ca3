"""Every public call that solves something, beside what a user would otherwise write.

A *case* takes whether the input is large and the number of points. It returns our call, and the
rival's at one or two of those points, or at all if it is a NumPy stack. Our set-up is timed too.
"""

import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jobs
import kwant
import leads
import numpy as np
import peers
import scipy.linalg
import scipy.sparse.linalg
import surfaces
from timing import number, race, row, table

import kwant_bgf as bgf

MANY = 40
#: Our call, the rival's, and the part of the work that the rival's call does.
Race = tuple[Callable[[], Any], Callable[[], Any], float]
CASES: list[tuple[str, str, Callable[[bool, int], Race]]] = []


def case(name: str, rival: str) -> Callable:
    return lambda function: CASES.append((name, rival, function))


def looped(ours: Callable[[Any], Any], theirs: Callable[[Any], Any], points: Any) -> Race:
    """Our call takes all the points, and the rival is timed on up to two."""
    some = points[:: (len(points) + 1) // 2]
    return lambda: ours(points), lambda: list(map(theirs, some)), len(some) / len(points)


# Devices. The small one has 10 x 30 sites, and the large one 60 x 100.


@functools.cache
def wire(is_large: bool) -> Any:
    return jobs.disordered(*((60, 100) if is_large else (10, 30)), 1).system


def energies(count: int) -> np.ndarray:
    return np.linspace(0.31, 0.9, count)


def changed_word(call: Callable[[Any, Any, float], Any]) -> Callable[[bool, int], Race]:
    def of(is_large: bool, count: int) -> Race:
        def ours(points: np.ndarray) -> list:
            system = copy.copy(wire(is_large))  # A copy has not been analysed yet.
            return [call(bgf, system, energy) for energy in points]

        return looped(ours, lambda energy: call(kwant, wire(is_large), energy), energies(count))

    return of


for title, script in {
    "`smatrix`": lambda x, s, e: x.smatrix(s, e).transmission(1, 0),
    "`smatrix(...).data`": lambda x, s, e: x.smatrix(s, e).data,
    "`greens_function`": lambda x, s, e: x.greens_function(s, e).data,
    "`wave_function`": lambda x, s, e: x.wave_function(s, e)(0),
    "`ldos`": lambda x, s, e: x.ldos(s, e),
}.items():
    case(title, "kwant's")(changed_word(script))


@case("`replace_leads`", "kwant's leads")
def _(is_large: bool, count: int) -> Race:
    def ours(points: np.ndarray) -> list:
        system = bgf.replace_leads(wire(is_large))
        return [kwant.smatrix(system, energy) for energy in points]

    return looped(ours, lambda energy: kwant.smatrix(wire(is_large), energy), energies(count))


def of_device(ours: Callable, theirs: Callable) -> Callable[[bool, int], Race]:
    def of(is_large: bool, count: int) -> Race:
        system = wire(is_large)
        return looped(
            lambda points: ours(bgf.Device(system), system, points),
            lambda energy: theirs(system, energy),
            energies(count),
        )

    return of


def interface_sites(system: Any) -> np.ndarray:
    return np.concatenate(system.lead_interfaces)


case("`Device.smatrix`", "`kwant.smatrix`")(
    of_device(lambda d, s, e: d.smatrix(e, threads=1).transmission(1, 0), kwant.smatrix)
)
case("`Device.green`", "`kwant.greens_function`")(
    of_device(lambda d, s, e: d.green(e, interface_sites(s), threads=1), kwant.greens_function)
)
case("`Device.ldos`", "`kwant.ldos`")(of_device(lambda d, s, e: d.ldos(e, threads=1), kwant.ldos))
case("`Device.expectation`", "`kwant.wave_function`")(
    of_device(
        lambda d, s, e: d.expectation(kwant.operator.Density(s), e, 0, threads=1),
        lambda s, e: sum(map(kwant.operator.Density(s), kwant.wave_function(s, e)(0))),
    )
)


def filled(ours: Callable, theirs: Callable) -> Callable[[bool, int], Race]:
    """The rival integrates over 200 energies, which leaves it two or three digits."""

    def of(is_large: bool, count: int) -> Race:
        system, mu = wire(is_large), energies(min(count, 4))
        return lambda: ours(bgf.Device(system), system, mu), lambda: theirs(system, 0.3), 1 / 200

    return of


def first_hopping(system: Any) -> list:
    return [(system.sites[0], system.sites[1])]


case("`Device.density`", "`kwant.ldos` at 200 energies")(
    filled(lambda d, s, mu: d.density(mu, 0.01, threads=1), kwant.ldos)
)
case("`Device.density_matrix`", "`kwant.greens_function` at 200")(
    filled(
        lambda d, s, mu: d.density_matrix(interface_sites(s), mu, 0.01, threads=1),
        kwant.greens_function,
    )
)
case("`Device.current`", "`kwant.ldos` at 200 energies")(
    filled(lambda d, s, mu: d.current(first_hopping(s), mu, 0.01, threads=1), kwant.ldos)
)


def levels_of(system: Any, window: tuple[float, float], **options: Any) -> Race:
    """ARPACK is told how many levels there are."""
    count = len(bgf.Device(system).bound_states(window, **options))

    def theirs() -> Any:
        matrix = system.hamiltonian_submatrix(sparse=True).tocsc()
        return scipy.sparse.linalg.eigsh(matrix, count, sigma=np.mean(window))

    return lambda: bgf.Device(system).bound_states(window, **options), theirs, 1


@case("`Device.bound_states`, 1 or 10 wells", "ARPACK, without leads")
def _(is_large: bool, count: int) -> Race:
    width, length = (60, 100) if is_large else (10, 30)
    lead = jobs.strip(width)
    syst = jobs.cells(lead, length)
    for well in range(min(count, 10)):
        syst[jobs.SQUARE(length * (well + 1) // 11, width // 2)] = -0.1 * well
    return levels_of(jobs.two_terminal(syst, lead), (-3, -0.1))


@case("The same, in a Landau level", "ARPACK, without leads")
def _(is_large: bool, count: int) -> Race:
    """The leads are gated away, so that their bands lie above the level."""
    side = 40 if is_large else 14
    syst = jobs.cells(leads.strip(side, 0.4), side)
    for site in list(syst.sites()):
        syst[site] = 4
    lead = jobs.strip(side)
    lead[list(lead.sites())] = 6
    return levels_of(jobs.two_terminal(syst, lead), (0.3, 0.385 if count == 1 else 0.4))


# Leads. The small one has 4 dense orbitals, and the large one is a strip of 60 in a field.


@functools.cache
def plain_lead(is_large: bool) -> Any:
    return (leads.strip(60, 0.1) if is_large else leads.random(4)).finalized()


@case("`Lead.selfenergy`", "kwant's")
def _(is_large: bool, count: int) -> Race:
    plain = plain_lead(is_large)
    return looped(
        lambda e: bgf.Lead(plain).selfenergy(e, threads=1), plain.selfenergy, energies(count)
    )


@case("`Lead.modes`", "kwant's")
def _(is_large: bool, count: int) -> Race:
    plain = plain_lead(is_large)
    return looped(lambda e: list(map(bgf.Lead(plain).modes, e)), plain.modes, energies(count))


# Edges. The small one is the Chern insulator, and the large one a lattice at the flux 1 / 20.


@functools.cache
def model(is_large: bool) -> Any:
    return surfaces.in_a_field(20) if is_large else bgf.models.chern_insulator()


def edge(is_large: bool) -> Any:
    return bgf.SemiInfinite(model(is_large), (0, 1))


def in_gap(is_large: bool) -> float:
    return 0.6 if is_large else 0.0


def slab(blocks: np.ndarray, cells: int) -> np.ndarray:
    return sum(np.kron(np.eye(cells, k=i - 1), block) for i, block in enumerate(blocks))


def bloch(blocks: np.ndarray, count: int) -> np.ndarray:
    phases = np.exp(2j * np.pi * np.outer(np.arange(count) / count, [-1, 0, 1]))
    return np.einsum("qi,...iab->...qab", phases, blocks)


def on_edge(ours: Callable, theirs: Callable) -> Callable[[bool, int], Race]:
    """The points are `count` momenta, each with `count` energies. Both sides build the edge."""

    def of(is_large: bool, count: int) -> Race:
        points = energies(count)
        some = np.linspace(0.3, 3, count)
        return (
            lambda: ours(edge(is_large), points, some),
            lambda: [theirs(blocks, points) for blocks in edge(is_large).blocks(some[:8])],
            min(8, count) / count,
        )

    return of


def decimated(blocks: np.ndarray, points: np.ndarray) -> np.ndarray:
    return peers.decimated_green(blocks[1], blocks[0], points)


def companion_roots(blocks: np.ndarray, points: np.ndarray) -> list:
    forward, cell, backward = blocks
    one, zero = np.eye(len(cell)), 0 * cell
    right = np.block([[one, zero], [zero, backward]])
    lefts = (np.block([[zero, one], [-forward, energy * one - cell]]) for energy in points)
    return [scipy.linalg.eigvals(left, right) for left in lefts]


def bulk_by_grid(blocks: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Both halves by decimation."""
    return decimated(blocks, points) + decimated(blocks[::-1], points)


ETA = 1j * peers.ETA
for title, call, name, other in [
    ("selfenergy", lambda x, e, k: x.selfenergy(e + ETA, k, threads=1), "Decimation", decimated),
    ("green", lambda x, e, k: x.green(e + ETA, k, threads=1), "Decimation", decimated),
    ("bulk_green", lambda x, e, k: x.bulk_green(e + ETA, k, threads=1), "Decimation", bulk_by_grid),
    (
        "spectral_density",
        lambda x, e, k: x.spectral_density(e + ETA, k, threads=1),
        "Decimation",
        decimated,
    ),
    (
        "complex_bands",
        lambda x, e, k: x.complex_bands(e, k, threads=1),
        "SciPy's eigenvalues",
        companion_roots,
    ),
    (
        "gap",
        lambda x, e, k: x.gap(e, k),
        "Bands at 400 points",
        lambda blocks, _: np.linalg.eigvalsh(bloch(blocks, 400)),
    ),
]:
    case(f"`SemiInfinite.{title}`", name)(on_edge(call, other))


@case("`SemiInfinite.ldos`", "Decimation at 2,000 momenta")
def _(is_large: bool, count: int) -> Race:
    points = energies(min(count, 8))
    blocks = edge(is_large).blocks(np.linspace(0.3, 3, 5))
    return (
        lambda: edge(is_large).ldos(points + ETA, tolerance=1e-3, threads=1),
        lambda: [decimated(each, np.repeat(points, 8)) for each in blocks],
        40 / 2000,
    )


@case("`SemiInfinite.bound_states`, in the gaps", "A slab of 100 or 40 cells")
def _(is_large: bool, count: int) -> Race:
    half, cells = edge(is_large), 40 if is_large else 100
    return looped(
        lambda points: [half.bound_states(k, embedded=False) for k in points],
        lambda k: np.linalg.eigh(slab(half.blocks(k), cells)),
        np.linspace(0.3, 1.2, min(count, 4)),
    )


def index(call: Callable[[bool], int], half: Callable[[bool], Any]) -> Callable[[bool, int], Race]:
    def of(is_large: bool, count: int) -> Race:
        blocks = half(is_large).blocks(np.linspace(0, 3, 10))
        return lambda: call(is_large), lambda: np.linalg.eigh(bloch(blocks, 100)), 1 / 10

    return of


def spinful_edge(is_large: bool) -> Any:
    """The model beside its time reverse."""
    single = model(is_large)
    lattice = kwant.lattice.square(norbs=2 if is_large else 4)
    both = kwant.Builder(kwant.TranslationalSymmetry(*single.symmetry.periods))
    terms = [((site,), value) for site, value in single.site_value_pairs()]
    for sites, value in terms + list(single.hopping_value_pairs()):
        place = tuple(lattice(*site.tag) for site in sites)
        both[place if len(place) == 2 else place[0]] = scipy.linalg.block_diag(
            value, np.conj(value)
        )
    return bgf.SemiInfinite(both, (0, 1))


case("`SemiInfinite.chiral_modes`", "States at 100 x 100 points")(
    index(lambda x: edge(x).chiral_modes(in_gap(x)), edge)
)
case("`SemiInfinite.z2_index`", "States at 100 x 100 points")(
    index(lambda x: spinful_edge(x).z2_index(in_gap(x)), spinful_edge)
)


def _gain(ours: Callable[[], Any], theirs: Callable[[], Any], share: float) -> str:
    (time, _), (other, _) = race(ours, theirs, rounds=2)
    return number(other / share / time)


def every_call(only: str = "") -> None:
    table(
        "Every call, with its set-up: times the rival",
        *("Call", "Rival", "Small, one point", "Small, many", "Large, one point", "Large, many"),
    )
    with warnings.catch_warnings(action="ignore"):
        for name, rival, of in CASES:
            if only in name:
                sizes = ((large, count) for large in (False, True) for count in (1, MANY))
                row(name, rival, *(_gain(*of(*size)) for size in sizes))
