"""Seeded two-terminal systems, with the energies at which transport codes go wrong.

``case(seed)`` always gives the same system. Its leads are kwant's own. Some systems have holes, and
some have a hard wall along one side, which runs through the leads too.
"""

from typing import NamedTuple

import kwant
import numpy as np
import scipy.optimize

from .checks import S0, SX, SY, SZ

ROOT3 = 3**0.5
# name: (primitive vectors, basis, the lead's period in those vectors, the widths to choose from)
LATTICES = {
    "square": ([(1, 0), (0, 1)], [(0, 0)], (1, 0), (1, 2, 3, 5, 8)),
    "zigzag": ([(1, 0), (0.5, ROOT3 / 2)], [(0, 0), (0, 1 / ROOT3)], (1, 0), (1.8, 2.7, 3.6)),
    "bearded": ([(1, 0), (0.5, ROOT3 / 2)], [(0, 0), (0, 1 / ROOT3)], (1, 0), (1.8, 1.5, 2.7)),
    "armchair": ([(0, 1), (ROOT3 / 2, 0.5)], [(0, 0), (1 / ROOT3, 0)], (-1, 2), (1.6, 2.1, 2.6)),
    "kagome": ([(1, 0), (0.5, ROOT3 / 2)], [(0, 0), (0.5, 0), (0.25, ROOT3 / 4)], (1, 0), (1, 1.8)),
    "Lieb": ([(1, 0), (0, 1)], [(0, 0), (0.5, 0), (0, 0.5)], (1, 0), (1, 1.6, 2)),
    "cubic": (np.eye(3), [(0, 0, 0)], (1, 0, 0), (2, 3)),
}
# A site's disorder follows from the text of its position, so NumPy's own options must not count.
_PRINTING = {
    "max_line_width": 75, "precision": 8, "suppress_small": False, "formatter": {},
    "threshold": 1000, "sign": "-", "floatmode": "maxprec", "legacy": False,
}  # fmt: skip


class Case(NamedTuple):
    """A finalized system between a lead and its reverse, and what is known without solving it."""

    name: str
    system: kwant.builder.FiniteSystem
    energies: list[float]
    unit: float  # The size of the hopping.
    cells: int  # The length of the system.
    paired: bool  # Whether it has electrons and holes.
    clean: bool  # Whether the system is a piece of its leads, which transmits every channel.
    declared: dict[str, np.ndarray]  # By the leads. The discrete ones hold in all the system.
    plain: kwant.builder.FiniteSystem  # With no unit, offset, wall or declared symmetry.
    offset: float  # In units of the hopping, as the next two are.
    wall: float
    detunings: list[float]  # How far each energy may be from a threshold that it is close to.


class _Orbitals(NamedTuple):
    """The terms on a site, in units of the hopping."""

    charge: np.ndarray  # Multiplies the potential and the hopping.
    onsite: np.ndarray  # The same in the leads and in the system.
    spin_orbit: np.ndarray  # Times i dx, it adds to a hopping.
    pairing: np.ndarray  # On the sites of a system that is not clean.
    symmetries: dict[str, np.ndarray]


def _orbitals(random, kind, orbital_field):
    zeeman, rashba = random.choice([0, 0, 0.5, 0.37]), random.choice([0, 0, 0.5, 0.23])
    reversible = not orbital_field
    if kind == "spinless":
        one = np.eye(1)
        return _Orbitals(
            one, 0 * one, 0 * one, 0 * one, {"time_reversal": one} if reversible else {}
        )
    if kind == "p-wave":
        gap, symmetries = random.choice([0, 0.5, 1]), {"particle_hole": SX}
        symmetries |= {"time_reversal": S0} if reversible else {}
        symmetries |= {} if gap else {"conservation_law": -SZ}
        return _Orbitals(SZ, 0 * S0, gap * SY, 0 * S0, symmetries)
    symmetries = {"time_reversal": 1j * SY} if reversible and not zeeman else {}
    if kind == "spin":
        if not (zeeman and rashba):
            symmetries["conservation_law"] = SZ if zeeman else SY
        return _Orbitals(S0, zeeman * SZ, rashba * SY, 0 * S0, symmetries)
    symmetries = {name: np.kron(S0, matrix) for name, matrix in symmetries.items()}
    symmetries |= {"particle_hole": 1j * np.kron(SY, SY), "conservation_law": -np.kron(SZ, S0)}
    terms = (SZ, S0), (S0, zeeman * SZ), (SZ, rashba * SY), (SX, 0.3 * S0)
    return _Orbitals(*(np.kron(*term) for term in terms), symmetries)


def _bloch_levels(lead):
    """The function of k that gives a finalized lead's bands."""
    cell, hopping = lead.cell_hamiltonian(), lead.inter_cell_hopping()
    hopping = np.pad(hopping, [(0, 0), (0, len(cell) - hopping.shape[1])])
    return lambda k: np.linalg.eigvalsh(
        cell + np.exp(-1j * k) * hopping + np.exp(1j * k) * hopping.conj().T
    )


def bands_meet(lead, energy):
    """Whether bands of one of kwant's leads cross or turn round at the energy, or very near it."""
    for shift in -1e-8, 1e-8:
        try:
            momenta = lead.modes(energy + shift)[0].momenta
        except RuntimeError:  # kwant cannot tell the roots apart.
            return True
        incoming, outgoing = np.exp(1j * momenta).reshape(2, -1)
        if (abs(incoming[:, None] - outgoing) < 1e-2).any():
            return True
    return False


def _threshold(random, lead):
    """A level at k = 0 or pi, or the top or bottom of a band wherever it lies."""
    levels = _bloch_levels(lead)
    band = random.integers(len(levels(0)))
    if random.random() < 0.75:
        return levels(random.choice([0, np.pi]))[band]
    sign, grid = random.choice([-1, 1]), np.linspace(-np.pi, np.pi, 17)
    start = min(grid, key=lambda k: sign * levels(k)[band])
    found = scipy.optimize.minimize_scalar(
        lambda k: sign * levels(start + k)[band], bounds=(-0.4, 0.4), options={"xatol": 1e-9}
    )
    return levels(start + found.x)[band]


def case(seed):
    """A system of at most a few hundred orbitals, with a round energy, a threshold and one more."""
    random = np.random.default_rng(seed)
    shape = list(LATTICES)[seed % len(LATTICES)]
    vectors, basis, period, widths = LATTICES[shape]
    kind = str(random.choice(["spinless", "spinless", "spin", "p-wave", "s-wave"]))
    width = random.choice(widths[:2] if kind == "s-wave" and shape != "cubic" else widths)
    width = 2 if (kind, shape) == ("s-wave", "cubic") else width
    field = random.choice([0, 0, 0, 0.3, np.pi / 2])
    orbitals, disordered = _orbitals(random, kind, field), bool(random.random() < 0.5)
    paired = kind.endswith("wave")
    unit = random.choice([1, 1, 1, 2.7, 1.6e-19, 2.4e14])
    offset = 0 if paired else random.choice([0, 0, 4, 1000])
    mu = random.choice([0, 1, 2, 0.6]) if paired else 0
    declared = {
        name: matrix for name, matrix in orbitals.symmetries.items() if random.random() < 0.6
    }
    has_holes = bool(random.random() < 0.3)
    cells = int(random.integers(5, 10) if has_holes else random.integers(1, 5))
    wall = random.choice([1e10, 1e12, 1e14, 1e16, 1e30]) if random.random() < 0.15 else 0

    size, signs = len(orbitals.charge), orbitals.charge.diagonal().real
    lattice = kwant.lattice.general(vectors, basis, norbs=size)
    low = 0.1 if shape == "zigzag" else -0.1

    def is_inside(position, thickness=0):
        y, *others = list(position)[1:]
        return low < y < width - 0.05 + thickness and all(low < z < width - 0.05 for z in others)

    def chance(site, purpose):
        place = np.array2string(np.round(site.pos, 6) + 0, separator=", ", **_PRINTING)
        return kwant.digest.uniform(f"array({place})", f"{purpose} {seed}")

    def build(unit, offset, wall, declared):
        lead = kwant.Builder(kwant.TranslationalSymmetry(lattice.vec(period)), **declared)
        start = [0, *[0.5 * (low > 0)] * (len(period) - 1)]
        onsite = offset * np.eye(size) + orbitals.onsite - mu * orbitals.charge
        lead[lattice.shape(lambda position: is_inside(position, bool(wall)), start)] = unit * onsite
        for site in [site for site in lead.sites() if not is_inside(site.pos)]:
            lead[site] = unit * (onsite + wall * orbitals.charge)
        lead[lattice.neighbors()] = 0
        for to, source in list(lead.hoppings()):
            step, height = to.pos[0] - source.pos[0], (to.pos[1] + source.pos[1]) / 2
            peierls = np.exp(1j * field * step * height * signs)[:, None]
            # A pairing term joins opposite charges, and takes no phase.
            hopping = -orbitals.charge + 1j * np.sign(round(step, 9)) * orbitals.spin_orbit
            lead[to, source] = unit * np.where(signs[:, None] == signs, peierls, 1) * hopping

        def cell(site):
            return lead.symmetry.which(site)[0]

        system = kwant.Builder()
        system.fill(lead, lambda site: 0 <= cell(site) < cells, list(lead.sites()))
        system.attach_lead(lead)
        system.attach_lead(lead.reversed())
        for site in [site for site in system.sites() if is_inside(site.pos)]:
            if has_holes and 0 < cell(site) < cells - 1 and chance(site, "hole") < 0.15:
                del system[site]
            elif disordered and 0 <= cell(site) < cells:
                disorder = (chance(site, "disorder") - 0.5) * orbitals.charge
                system[site] = unit * (onsite + disorder + orbitals.pairing)
        return system.finalized()

    system, plain = build(unit, offset, wall, declared), build(1, 0, 0, {})
    threshold = unit * (offset + _threshold(random, plain.leads[0]))
    beside = random.choice([-30, -3, -1, 1, 3, 30, 1e3, -1e3, 1e5, 1e7]) * np.finfo(float).eps
    beside *= max(abs(threshold), unit)
    energies = [unit * (offset + random.choice([0, 0, 0, 1, -1, 2, -2, 3])), threshold]
    if random.random() < 0.6:
        energies.append(threshold + beside)
    else:
        energies.append(unit * (offset + random.uniform(-3, 3)))
        beside = 0
    moved_by_wall = 4 / wall if 0 < wall < 1e20 else 0
    name = (
        f"{'disordered' if disordered else 'clean'} {kind} {shape}{' with holes' * has_holes}, "
        f"width {width:g}, {cells} cells, field {field:.2g}, unit {unit:g}, offset {offset}, "
        f"wall {wall:g}, declares {sorted(declared)}"
    )
    return Case(
        name=name,
        system=system,
        energies=[float(energy) for energy in energies],
        unit=float(unit),
        cells=cells,
        paired=paired,
        clean=not (disordered or has_holes),
        declared=declared,
        plain=plain,
        offset=float(offset),
        wall=float(wall),
        detunings=[moved_by_wall, moved_by_wall, moved_by_wall + abs(beside) / unit],
    )
