"""The retarded solutions at a singular point: a crossing, a band edge or a flat band.

They are backward stable. A wide lead takes a cheaper form than QZ wherever that is so too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._chain.cell import Hopping, factor, nearest, scatterer, separation, sides
from .._chain.modes import ON_FLAT_BAND
from .._chain.reflection import Reflection
from .._chain.retarded import Retarded, Waves
from .._chain.scattering import Scatterer
from .._common.matrices import dagger, largest, plus_identity, random_phases, times
from .._common.tolerances import CLEAR, FAINT, LARGE, NO_DIGIT, RESONANT, SAFETY, TIE_BREAK
from . import flat_bands
from .cayley import transfer_cayley
from .choice import Blurred, Problem, by_decay_and_current, smaller_half
from .crossings import is_hermitian
from .forms import Form, QZForm, SchurForm

WIDE = 8
"""From this rank of the hopping on, QZ takes most of the time."""


class Found(NamedTuple):
    retarded: Retarded
    eta: float  # The rounding-sized imaginary energy that it took to choose the roots.
    separation: float = 1.0  # Between retarded and advanced roots that do not coincide exactly.
    edges: Sequence[Waves] = ()  # The waves at rest on each band edge.
    flat: bool = False
    lifted: Problem | None = None  # What was solved instead, if flat bands were lifted.
    leak: float = 0.0  # What the solutions feel of a flat band's lift.
    scattering: tuple[Scatterer, np.ndarray, np.ndarray] | None = None  # Cell, inside, and basis.
    kinds: int = 0  # Of the `edges`, as in `Modes.edges`.


def _quick_form(problem: Problem, onsite: np.ndarray) -> Form | None:
    """A cheaper form than the complex QZ, whose residual has yet to be checked."""
    cayley = transfer_cayley(problem.cells[::2], onsite[None], problem.hopping, stay_real=False)
    if largest(cayley.matrix)[0] < LARGE**2:
        return SchurForm(cayley)
    return QZForm.of_real(onsite, problem.hopping) if np.isrealobj(onsite) else None


def _with_b(hopping: Hopping, psi: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Make psi agree with the waves on the bond. At a flat band it has larger errors."""
    rows = hopping.w_right
    return psi + times(dagger(rows) / (abs(rows) ** 2).sum(axis=1), b - times(rows, psi))


def _attempt(problem: Problem, eta: float, quickly: bool) -> Found | None:
    """Solve at E + i eta. Return None if the choice of the roots is in doubt."""
    cells, _, hopping, passive, noise, lift, _ = problem
    rank, onsite = len(hopping.v_right), cells[1]
    if eta:
        onsite = plus_identity(onsite.astype(complex), -1j * eta)
    cell, inside = scatterer(onsite, hopping)
    if not np.isfinite(inside).all():
        return None
    form = _quick_form(problem, onsite) if quickly else None
    quickly, form = form is not None, form or QZForm.of(cell)
    if np.isnan(form.moduli).any():
        return None
    choice = (
        by_decay_and_current(problem, form, inside, eta)
        if passive
        else smaller_half(form, inside, eta)
    )
    if choice is None:
        return None
    chosen, apart, exact, waves, edges, kinds = choice
    if np.count_nonzero(chosen) + sum(x.shape[1] for x in exact) != rank:
        return None
    basis = np.hstack([form.span(chosen), *(x / np.linalg.norm(x, axis=0) for x in exact)])
    if exact:
        basis, triangle = np.linalg.qr(basis)
        if abs(triangle.diagonal()).min() < CLEAR:
            return None
    alpha, beta = basis[:rank], basis[rank:]
    if passive and hopping.reciprocal:
        # Mirror images confirm a Hermitian lead's choice. What is left is rounding, amplified.
        confirmed = not eta and is_hermitian(cells)
        confirmed &= bool((nearest(waves[-1].roots, waves[-1].roots) > CLEAR).all())
        allowed = NO_DIGIT if confirmed else CLEAR
        if np.linalg.eigvalsh(dagger(alpha) @ alpha - dagger(beta) @ beta)[0] < -allowed:
            return None  # Not causal: some solution carries current out of the lead.
    before, after = sides(cell, basis)
    step = scipy.linalg.lstsq(after, before, check_finite=False, lapack_driver="gelsy")[0]
    allowed = (TIE_BREAK / 4 * noise + problem.window * bool(exact)) * rank
    allowed *= abs(step).max(initial=1.0)
    residual = np.linalg.norm(before - after @ step)
    if quickly and not residual <= allowed:
        return _attempt(problem, eta, False)
    allowed *= SAFETY * (1 + eta / noise) * abs(inside).max(initial=1.0) ** 2
    if exact and not residual <= allowed:
        return None  # The waves from a null space do not fit the others: it was no degeneracy.
    psi = inside @ np.vstack([alpha, beta @ step])
    leak = 0.0 if lift is None else float(largest(dagger(lift) @ psi))
    merged = Waves(np.concatenate([w.roots for w in waves]), np.hstack([w.psi for w in waves]))
    gap = max(float(separation(form.roots[chosen], form.roots[apart & ~chosen])), noise)
    retarded = Retarded(cells[1], hopping, (alpha + beta) / 2, psi, merged)
    return Found(retarded, eta, gap, edges, False, None, leak, (cell, inside, basis), kinds)


def solve(problem: Problem, eta: float = 0.0, sharp: bool = False) -> Found | None:
    """Find the retarded solutions, with as small an `eta` as will do.

    If `sharp`, raise `Blurred` where that `eta` would wash out a band edge.
    """
    cells, _, hopping, passive, noise, *_ = problem
    if not len(hopping.v_right):
        none = np.zeros((len(cells[1]), 0), complex)
        return Found(Retarded(cells[1], hopping, none[:0], none, Waves(none[0], none)), 0.0)
    wide = len(hopping.v_right) >= WIDE
    while eta < FAINT:
        try:
            with np.errstate(all="ignore"):
                found = _attempt(problem, eta, wide and eta < TIE_BREAK / 2 * noise)
        except np.linalg.LinAlgError:
            found = None
        except Blurred:
            if sharp:
                raise
            found = None
        if found is not None:
            return found
        eta = max(4 * eta, (SAFETY if passive else TIE_BREAK) * noise)
    return None


def solve_flat(problem: Problem, states: np.ndarray) -> Found | None:
    """The same, for a passive lead with flat bands at the energy, which have these `states`."""
    cells, lift = problem.cells.copy(), flat_bands.lift(states, np.isrealobj(problem.cells))
    if abs(cells[::2]).max() < problem.noise:  # Such a hopping is rounding, as the bands' width is.
        problem = problem._replace(hopping=factor(*0 * cells[::2]))
    term = lift @ dagger(lift)
    cells[1] += (term + dagger(term)) / 2
    # The lift has edges of its own, which must not become channels. So all of them stay closed.
    marginal = problem.marginal and problem.marginal._replace(inside=0.0)
    lifted, count = problem._replace(cells=cells, lift=lift, marginal=marginal), lift.shape[1]
    found = solve(lifted)
    if found is None or not found.leak < FAINT:
        return None
    waves = flat_bands.without_flat_parts(*problem[:3], found.retarded.waves, count)
    retarded = found.retarded._replace(onsite=problem.cells[1], waves=waves)
    edges = flat_bands.true_edges(problem.cells, found.edges, count)
    kinds = found.kinds | ON_FLAT_BAND if edges else 0
    return found._replace(retarded=retarded, edges=edges, flat=True, lifted=lifted, kinds=kinds)


def disturbed(found: Found, noise: float, change: np.ndarray) -> tuple[Retarded, bool]:
    """The solutions after a rounding error, to first order. `change` is that of the cell itself.

    And whether they are firm: so little moved, and so far from a flat band, as to tell a pole.
    """
    if found.scattering is None:
        return found.retarded._replace(onsite=found.retarded.onsite + change), False
    (cell, inside, basis), retarded = found.scattering, found.retarded
    retarded, rank = retarded._replace(onsite=retarded.onsite + change), basis.shape[1]
    # A band edge responds to eta as a high root of it, which is several times its first order.
    noise = max(noise, SAFETY**2 * found.eta) * np.linalg.norm(inside, axis=0).max(initial=1.0) ** 2
    # On a wide lead, that much in each entry would add up to far more than a rounding error.
    share = min(1, np.sqrt(WIDE / rank))
    if found.flat:  # Some chosen roots lie outside the circle, so the series would diverge.
        error = share * (found.leak + SAFETY * noise) * random_phases(rank, rank)
        return retarded._replace(
            a=retarded.a + error, psi=retarded.psi + inside[:, :rank] @ error
        ), False
    reflection = Reflection.of_basis(cell, basis)
    # The residual's own rounding grows with the bounces, which are many beside a flat band.
    reflection.residual /= max(1.0, largest(reflection.bounces))
    error = reflection.error(share * noise, Reflection.steps_for(found.separation))
    other = Reflection(cell, reflection.matrix + error)
    psi = inside[:, :rank] + inside[:, rank:] @ other.beyond
    a = 0.5 * plus_identity(other.matrix)
    psi = _with_b(retarded.hopping, psi, 1j * plus_identity(a, -1))
    firm = largest(error) < FAINT and largest(reflection.bounces) < RESONANT
    return retarded._replace(a=a, psi=psi), bool(firm)
