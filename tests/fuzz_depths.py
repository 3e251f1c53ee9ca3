"""Score blocks of G below the surface, in slabs and in the bulk, on the difficult leads of `fuzz`.

``python -m tests.fuzz`` runs these checks with its own, and by the same rule. The reference adds
one cell at a time in high precision, between walls or the decimated halves of the crystal.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np

import kwant_bgf as bgf

from .support import hard_leads, reference

EPS = np.finfo(float).eps


class Question(NamedTuple):
    """<i|G|j> of the "depth", the "slab" or the "bulk", with a `potential` on some cells."""

    kind: str
    cells: tuple[int, int]
    thickness: int | None
    potential: dict[int, np.ndarray]


def questions(rng, case):
    """One of each kind. Half of them are diagonal, as the densities are."""
    size, hopping = case.blocks.shape[-1], abs(case.blocks[0]).max()
    for kind in "depth", "slab", "bulk":
        count = int(rng.choice([2, 3, 5, 8, 13]))
        i, j, place = rng.integers(count, size=3).tolist()
        potential = {}
        if kind != "bulk" and rng.random() < 0.3:
            potential[place] = np.diag(rng.integers(-2, 3, size)) * hopping
        cells = (i, i if rng.random() < 0.5 else j)
        yield Question(kind, cells, count if kind == "slab" else None, potential)


def exact(question, case, crystal):
    """The answer, from the result of `reference.decimated`."""
    import gmpy2

    (v, a, w), surface, bulk, unit = crystal
    size = case.blocks.shape[-1]
    reach = len(a) // size
    (row, i), (column, j) = (divmod(cell, reach) for cell in question.cells)
    count = question.thickness or max(*question.cells, *question.potential) + 1
    cells = [a.copy() for _ in range(-(-count // reach))]
    for cell, matrix in question.potential.items():
        orbitals = slice(cell % reach * size, (cell % reach + 1) * size)
        cells[cell // reach][orbitals, orbitals] += matrix.astype(object) / gmpy2.mpfr(unit)
    if question.kind == "bulk":
        cells[0] += bulk - surface
    if question.kind == "slab":
        kept = ((count - 1) % reach + 1) * size
        cells[-1] = cells[-1][:kept, :kept]
    else:
        cells[-1] += surface - a

    # Eliminate the cells on either side of the column's, and follow its wave out to the row.
    wave = np.eye(len(cells[column]), dtype=int)
    for step, outward, inward, end in (1, v, w, len(cells) - 1), (-1, w, v, 0):
        for n in range(end, column, -step):
            here, there = len(cells[n]), len(cells[n - step])
            transfer = reference.inverse(-cells[n]) @ outward[:here, :there]
            cells[n - step] = cells[n - step] + inward[:there, :here] @ transfer
            if n == row:
                wave = transfer
            elif (row - n) * step > 0:
                wave = wave @ transfer
    green = wave @ reference.inverse(-cells[column]) / unit
    return green[i * size : (i + 1) * size, j * size : (j + 1) * size].astype(complex)


class Truth:
    """The references at one energy: for the lead itself, and for roundings of it."""

    def __init__(self, case, energy):
        self.case, self.energy = case, energy
        self.crystal = functools.cache(self._decimated)
        m, size = len(case.blocks) // 2, case.blocks.shape[-1]
        metric = case.overlap
        if metric is None:
            metric = np.eye(2 * m + 1)[m, :, None, None] * np.eye(size)
        v, a, w = reference.enlarged(case.blocks - energy * metric)
        usual = max(abs(v).max(), abs(w).max(), np.linalg.norm(a, -2)) or abs(a).max() or 1.0
        #: A block at a node, or decayed in a gap, is measured against this.
        self.floor = 1e-3 * size / usual

    def _decimated(self, trial):
        blocks, change = self.case.blocks, 0
        if trial:
            noise = hard_leads.noise(np.random.default_rng((trial - 1) // 2), *blocks.shape)
            change = (-1) ** trial * EPS * max(abs(blocks).max(), abs(self.energy))
            change = hard_leads.hermitian(change * noise)
        import gmpy2

        eta = gmpy2.mpfr(reference.ETA)
        return reference.decimated(blocks, self.energy, self.case.overlap, change, gmpy2.mpc, eta)

    def answer(self, question, trial=0):
        import gmpy2

        with gmpy2.context(precision=reference.BITS, allow_complex=True):
            return exact(question, self.case, self.crystal(trial))

    def judge(self, question, value, warned):
        expected = self.answer(question)
        size = max(np.linalg.norm(expected), self.floor)

        def sensitive(amount):
            changed = (self.answer(question, trial) for trial in range(1, 7))
            return any(np.linalg.norm(other - expected) >= amount for other in changed)

        if bgf.SingularEnergyWarning in warned:
            return "right" if size > 1e15 * self.floor or sensitive(1e-3 * size) else "false pole"
        error = np.linalg.norm(value - expected)
        if warned:
            return "wrong, with a warning" if error > 1e-3 * size else "warned"
        return "right" if error <= 1e-10 * size or sensitive(error / 100) else "silently wrong"


def ask(question, case, energy):
    """Our answer, and the kinds of warning that came with it."""
    half = bgf.SemiInfinite.from_blocks(case.blocks, case.overlap, potential=question.potential)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", bgf.AccuracyWarning)
        warnings.simplefilter("always", bgf.SingularEnergyWarning)
        if question.kind == "bulk":
            value = half.bulk_green(energy, cells=question.cells)
        else:
            value = half.green(energy, cells=question.cells, thickness=question.thickness)
    return value, {warning.category for warning in caught}


def score(seed):
    """Return (kind, verdict, description) for three questions at one of a lead's energies."""
    case, rng = hard_leads.case(seed), np.random.default_rng([seed, 1])
    index = rng.choice(3, p=[0.4, 0.45, 0.15])
    truth, rows = Truth(case, case.energies[index]), []
    for question in questions(rng, case):
        place = f"seed {seed} ({case.kind}), energy {index}, cells {question.cells}"
        found = ask(question, case, truth.energy)
        try:
            rows.append((question.kind, truth.judge(question, *found), place))
        except (ArithmeticError, ValueError):
            return [*rows, ("reference", "has no limit", place)]
    return rows
