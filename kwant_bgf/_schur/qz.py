"""The retarded solutions at one singular point, by a backward stable form of the cell's pencil.

A Bloch wave x = (alpha, beta) obeys P x = z Q x (`Scatterer.pencil`, and `_chain/cell.py`).

1. Bring the pencil (P, Q) to triangular form. Its diagonal gives the 2r roots.
2. Choose r of them: by decay and current for a passive lead, and else the smaller half. Where roots
   coincide, take the waves from `degeneracies.py` in place of the form's.
3. Check that the chosen solutions are causal, and that they solve the cell's equation.

If the choice is in doubt, the energy gets an imaginary part eta of the size of rounding, which
grows until the doubt is gone. It is added as A - i eta, in the units of the balanced cell.
`qz_solver.py` judges from that eta what the result is worth.

A wave is *outgoing* if it carries current towards large j, into the lead, and else *incoming*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._chain.cell import (
    Hopping,
    Retarded,
    Waves,
    as_waves,
    bloch_current,
    by_current,
    cell_scatterer,
    factor_hopping,
    nearest_root,
    pencil_sides,
    separation,
)
from .._chain.modes import ON_FLAT_BAND
from .._chain.stretches import Scatterer
from .._common.matrices import dagger, hermitian_part, largest, plus_identity
from .._common.solution import Marginal
from .._common.tolerances import (
    CLEAR,
    COINCIDENT,
    EPS,
    FAINT,
    NO_DIGIT,
    SAFETY,
    TOLERANCE,
    VISIBLE,
    WIDEST_SPLIT,
)
from . import flat_bands, lapack
from .cayley import Cayley, complex_schur, transfer_cayley
from .degeneracies import NULL_SPACE, BandEdge, Degeneracy, degeneracies, is_exactly_hermitian

#: From this rank of the hopping on, QZ takes most of the time. So `_SchurForm` is tried first.
WIDE = 8
#: The eta that orders roots of equal modulus, in units of the cell's rounding error. With a larger
#: one, a result is a broadened one.
TIE_BREAK = 128.0
#: An eta up to this, in the same units, is a rounding error. A passive lead tries 4, 16 and 64.
STABLE_ETA = 64.0
#: A larger eta would change even an ordinary result by ten times the promise.
_MOST_ETA = 10 * TOLERANCE
#: Roots within this distance of the unit circle are looked at by their waves. It is ten times
#: NEAR_CIRCLE, so that the partner of each root that may lie on the circle is among them.
_INSPECTED = 1e-3
#: Rounding scatters the roots of an edge k^p by EPS^(1 / p), which is below this up to p = 12.
#: A flatter edge is a flat stretch. Further off, roots are inaccurate for other reasons.
_WIDEST_BLUR = 0.05
#: A Cayley matrix below this size loses so few digits that its residual is worth checking.
_LARGEST_CAYLEY = 1e4


class BalancedCell(NamedTuple):
    """(V, A, W) in units in which each row's largest entry is about one."""

    cells: NDArray
    metric: NDArray
    hopping: Hopping
    passive: bool
    noise: float  # The size of the rounding errors in H(z) - E.
    marginal: Marginal | None  # For modes. Without it, the waves on an edge stay at rest.
    lift: NDArray | None = None  # The u of `flat_bands`, if `cells` include u u^H.

    @property
    def window(self) -> float:
        """A band edge or a crossing this near to the energy lies on it, in balanced units."""
        return 0.0 if self.marginal is None else self.marginal.window * abs(self.metric).max()


class Solved(NamedTuple):
    """The retarded solutions, and how they were found."""

    retarded: Retarded
    eta: float
    separation: float = 1.0  # Between retarded and advanced roots that do not coincide exactly.
    edges: Sequence[Waves] = ()  # The waves at rest on each band edge.
    edge_kinds: int = 0  # As in `Modes.edges`, if modes are asked for.
    on_flat_band: bool = False
    lifted_bands: int = 0  # How many flat bands the lift u has moved away.
    leak: float = 0.0  # max |u^H psi|, which would vanish for exact solutions.
    speed: float = 0.0  # As in `_Choice`, if no roots coincide and there is no eta.


class Blurred(Exception):
    """Rounding has scattered the roots of a very flat band edge, on which the energy lies."""


class FlatStretch(Blurred):
    """That edge is flat, to rounding, over a stretch of momenta, as in a wide zigzag ribbon."""


class _QZForm:
    """The roots, and their solutions as columns (alpha, beta). This is stable for any pencil."""

    def __init__(self, cell: Scatterer) -> None:
        s, t, _, right = scipy.linalg.qz(*cell.pencil(), output="complex", check_finite=False)
        self._parts = s, t, right
        self.roots = s.diagonal() / t.diagonal()
        # For a root at infinity the complex division gives NaN, and this one gives infinity.
        self.moduli = abs(s.diagonal()) / abs(t.diagonal())

    def waves(self, indices: NDArray) -> NDArray:
        """The eigenvectors of some roots, with unit norm, by back substitution.

        A pivot that vanishes, because an earlier root is equal, is given the size of its rounding.
        """
        s, t, right = self._parts
        vectors = np.zeros((len(s), len(indices)), complex)
        for column, i in enumerate(indices):
            # Solve (t_ii S - s_ii T) x = 0. Pivot i and its source are both `least`, so x_i = 1.
            shifted = t[i, i] * s[: i + 1, : i + 1] - s[i, i] * t[: i + 1, : i + 1]
            pivots = shifted.diagonal()
            least = EPS * max(abs(s[i, i]), EPS) * abs(t[i, i])
            np.fill_diagonal(shifted, np.where(abs(pivots) < least, least, pivots))
            vectors[i, column] = least
            vectors[: i + 1, column] = scipy.linalg.solve_triangular(
                shifted, vectors[: i + 1, column], check_finite=False
            )
        return right @ (vectors / np.linalg.norm(vectors, axis=0))

    def span(self, chosen: NDArray) -> NDArray:
        """An orthonormal basis for the roots in a mask. The form must not be used afterwards."""
        s, t, right = self._parts
        *_, right, count, _, _, _, failed = scipy.linalg.lapack.ztgsen(
            chosen, s, t, right, right, ijob=0, wantq=0
        )
        if failed:
            raise np.linalg.LinAlgError("The roots cannot be reordered.")
        return right[:, :count]


class _SchurForm:
    """The same from the Cayley matrix, which is three to ten times as fast on a wide lead."""

    def __init__(self, cayley: Cayley) -> None:
        self._t, self._q, values = complex_schur(cayley.matrix)
        self._to_waves = cayley.to_waves
        self.roots = cayley.roots(values)[0]
        self.moduli = abs(self.roots)

    def waves(self, indices: NDArray) -> NDArray:
        mask = np.zeros((1, len(self.roots)), bool)
        mask[0, indices] = True
        waves = self._to_waves(self._q @ lapack.eigenvectors(self._t, mask))[0]
        return waves / np.linalg.norm(waves, axis=0)

    def span(self, chosen: NDArray) -> NDArray:
        lapack.reorder(self._t, self._q, chosen[None])
        # Going from (a, b) to (alpha, beta) lengthens each column by sqrt(2).
        return self._to_waves(self._q[0, :, : np.count_nonzero(chosen)]) * 0.5**0.5


class _Choice(NamedTuple):
    """Which solutions are retarded. The two masks run over the roots of a form."""

    chosen: NDArray  # The retarded roots, but for those that coincide with advanced ones.
    is_simple: NDArray  # The roots that belong to no degeneracy.
    exact: list[NDArray]  # The retarded (alpha, beta) of each degeneracy.
    waves: list[Waves]  # The propagating ones. The last entry has those of the simple roots.
    edges: list[Waves]  # These two are as in `Solved`.
    edge_kinds: int = 0
    speed: float = 0.0  # The least velocity of the bands that pass near to the energy.


def solve_cell(cell: BalancedCell, eta: float = 0.0, refuses_blur: bool = False) -> Solved | None:
    """Find the retarded solutions, with as small an eta as will do, from this one up.

    If `refuses_blur`, raise `Blurred` where that eta would wash out a band edge.
    Return None if the choice of the roots is still in doubt when eta reaches `_MOST_ETA`.
    """
    if not cell.hopping.rank:  # The cells do not couple, so there are no roots.
        none = np.zeros((len(cell.cells[1]), 0), complex)
        return Solved(
            Retarded(cell.cells[1], cell.hopping, none[:0], none, Waves(none[0], none)), 0
        )
    while eta < _MOST_ETA:
        quickly = cell.hopping.rank >= WIDE and eta < STABLE_ETA * cell.noise
        try:
            with np.errstate(all="ignore"):
                if solved := _attempt(cell, eta, quickly):
                    return solved
        except np.linalg.LinAlgError:
            pass
        except Blurred:
            if refuses_blur:
                raise
        # A passive lead needs an eta just above its rounding. Each try doubles its root.
        eta = max(4 * eta, (SAFETY if cell.passive else TIE_BREAK) * cell.noise)
    return None


def solve_on_flat_band(cell: BalancedCell, states: NDArray) -> Solved | None:
    """The same, for a passive lead with flat bands at the energy, which have these `states`."""
    cells = cell.cells
    metric = cell.metric
    count = states.shape[1]
    if abs(cells[::2]).max() < cell.noise:  # Such a hopping is rounding, as the bands' width is.
        cell = cell._replace(hopping=factor_hopping(*0 * cells[::2]))
    lift = flat_bands.lift(states, np.isrealobj(cells))
    lifted = cells.copy()
    lifted[1] += hermitian_part(lift @ dagger(lift))
    # The lift has edges of its own, which must not become channels. So all of them stay closed.
    marginal = cell.marginal and cell.marginal._replace(inside=0.0)
    solved = solve_cell(cell._replace(cells=lifted, lift=lift, marginal=marginal))
    if solved is None or not solved.leak < FAINT:
        return None
    waves = flat_bands.without_flat_parts(cells, metric, cell.hopping, solved.retarded.waves, count)
    edges = flat_bands.true_edges(cells, solved.edges, count)
    return solved._replace(
        retarded=solved.retarded._replace(onsite=cells[1], waves=waves),
        edges=edges,
        edge_kinds=solved.edge_kinds | ON_FLAT_BAND if edges else 0,
        lifted_bands=count,
    )


def _attempt(cell: BalancedCell, eta: float, quickly: bool) -> Solved | None:
    """Solve at E + i eta, if possible `quickly`. Return None if the choice of roots is in doubt."""
    hopping = cell.hopping
    rank = cell.hopping.rank
    onsite = cell.cells[1]
    if eta:
        onsite = plus_identity(onsite.astype(complex), -1j * eta)
    scatterer, inside = cell_scatterer(onsite, hopping)
    if not np.isfinite(inside).all():
        return None
    if quickly:
        cayley = transfer_cayley(cell.cells[::2], onsite[None], hopping, stay_real=False)
        quickly = largest(cayley.matrix)[0] < _LARGEST_CAYLEY
    form = _SchurForm(cayley) if quickly else _QZForm(scatterer)
    if np.isnan(form.moduli).any():
        return None

    choose = _by_decay_and_current if cell.passive else _smaller_half
    choice = choose(cell, form, inside, eta)
    if choice is None:
        return None
    chosen, exact = choice.chosen, choice.exact
    basis = np.hstack([form.span(chosen), *(x / np.linalg.norm(x, axis=0) for x in exact)])
    if basis.shape[1] != rank:
        return None
    if exact:
        basis, triangle = np.linalg.qr(basis)
        if abs(triangle.diagonal()).min() < CLEAR:  # The waves are not independent.
            return None
    alpha, beta = basis[:rank], basis[rank:]
    if not _is_causal(cell, alpha, beta, choice.waves[-1].roots, eta):
        return None

    # The solutions must go over into each other from bond to bond: P basis = Q basis step.
    # The r x r matrix `step` takes a solution's coefficients from this bond to the next.
    before, after = pencil_sides(scatterer, basis)
    step = scipy.linalg.lstsq(after, before, check_finite=False, lapack_driver="gelsy")[0]
    residual = np.linalg.norm(before - after @ step)
    # A backward stable form leaves less than this, with the eta that a quick attempt may have.
    # The waves of a degeneracy belong to an energy up to a window away.
    rounding = (STABLE_ETA / 2 * cell.noise + cell.window * bool(exact)) * rank
    rounding *= abs(step).max(initial=1.0)
    if quickly and not residual <= rounding:
        return _attempt(cell, eta, quickly=False)
    amplified = rounding * SAFETY * (1 + eta / cell.noise) * abs(inside).max(initial=1.0) ** 2
    if exact and not residual <= amplified:
        return None  # The waves from a null space do not fit the others: it was no degeneracy.

    # Cell 0 receives alpha from this bond, and beta from the next one.
    psi = inside @ np.vstack([alpha, beta @ step])
    waves = Waves(*map(np.hstack, zip(*choice.waves, strict=True)))
    gap = separation(form.roots[chosen], form.roots[choice.is_simple & ~chosen])
    return Solved(
        Retarded(cell.cells[1], hopping, (alpha + beta) / 2, psi, waves),
        eta,
        separation=max(float(gap), cell.noise),
        edges=choice.edges,
        edge_kinds=choice.edge_kinds,
        leak=0.0 if cell.lift is None else float(largest(dagger(cell.lift) @ psi)),
        speed=0.0 if exact else choice.speed,
    )


def _is_causal(
    cell: BalancedCell, alpha: NDArray, beta: NDArray, moving: NDArray, eta: float
) -> bool:
    """Whether no mixture of the solutions is incoming: alpha^H alpha - beta^H beta >= 0.

    That is required only of a passive lead with W = V^H. `moving` has the simple propagating roots.
    """
    if not (cell.passive and cell.hopping.is_reciprocal):
        return True
    # Mirror images have confirmed a Hermitian lead's choice, unless two of these roots are close.
    # What is left of a current is then rounding, however much it is amplified.
    is_confirmed = not eta and is_exactly_hermitian(cell.cells)
    is_confirmed &= bool((nearest_root(moving, moving) > CLEAR).all())
    least_current = np.linalg.eigvalsh(dagger(alpha) @ alpha - dagger(beta) @ beta)[0]
    return not least_current < -(NO_DIGIT if is_confirmed else VISIBLE)


def _smaller_half(
    cell: BalancedCell, form: _QZForm | _SchurForm, inside: NDArray, eta: float
) -> _Choice | None:
    """The choice of a lead with gain: the limit of a thick slab. A tie is broken by E + i0."""
    rank = cell.hopping.rank
    inner, outer = np.sort(form.moduli)[rank - 1 : rank + 1]
    # The two halves must differ in modulus. With an eta, twice the rounding will do at the first
    # try, and more in proportion to it.
    # Without one, it must be more than rounding could split a double root by.
    if not inner < outer * (1 - (2 * eta / TIE_BREAK if eta else WIDEST_SPLIT)):
        return None
    no_waves = Waves(form.roots[:0], inside[:, :0])
    return _Choice(form.moduli <= inner, np.ones(2 * rank, bool), [], [no_waves], [])


def _by_decay_and_current(
    cell: BalancedCell, form: _QZForm | _SchurForm, inside: NDArray, eta: float
) -> _Choice | None:
    """The choice of a passive lead, at E + i eta. None if it is in doubt."""
    cells = cell.cells
    metric = cell.metric
    hopping = cell.hopping
    roots = form.roots
    rank = hopping.rank
    distance = abs(form.moduli - 1)

    # Each decaying root z of a Hermitian lead has its mirror image 1 / z*. Where one that is well
    # off the unit circle has none, rounding has scattered the roots of a very flat edge.
    is_mirrored = not eta and is_exactly_hermitian(cells)
    is_unpaired = np.ones(len(roots), bool)
    if is_mirrored:
        is_unpaired = nearest_root(1 / roots.conj(), roots) > NO_DIGIT * abs(np.log(abs(roots)))
        if (is_unpaired & (distance >= _INSPECTED) & (distance < _WIDEST_BLUR)).any():
            raise Blurred

    # Inside the unit circle a root is retarded. Near the circle, the current of its psi[-1] counts.
    near = np.flatnonzero(distance < _INSPECTED)
    vectors = form.waves(near)
    psi = inside @ np.vstack([vectors[:rank] / roots[near], vectors[rank:]])
    chosen = form.moduli < 1
    chosen[near], propagates = by_current(roots[near], bloch_current(hopping, roots[near], psi))

    # A lift is larger than the cells, and so is its rounding.
    noise = cell.noise + (0 if cell.lift is None else EPS * abs(cells[1]).sum(axis=0).max())
    tolerance = max(NULL_SPACE * noise, cell.window)
    speed = 0.0
    if is_mirrored and cell.lift is None and len(near):
        # The eigenvalues of the currents between waves of unit norm. In a narrow gap they are the
        # velocities of the two bands that would have crossed. Beside a band edge one is tiny.
        alpha, beta = np.split(vectors / np.linalg.norm(psi, axis=0), 2)
        speed = abs(np.linalg.eigvalsh(dagger(alpha) @ alpha - dagger(beta) @ beta)).min() / 2
    choice = _Choice(chosen, np.ones(len(roots), bool), [], [], [], speed=speed)
    for degeneracy in degeneracies(cells, metric, hopping, roots[near], vectors, speed, tolerance):
        chosen[near[degeneracy.members]] = choice.is_simple[near[degeneracy.members]] = False
        choice = _with_degeneracy(choice, cell, degeneracy)

    is_simple = choice.is_simple[near]
    decays = is_simple & ~propagates
    # An edge that is flatter than a parabola can also leave more than two roots exactly equal.
    if is_mirrored and np.count_nonzero(nearest_root(roots[near], roots[near])[decays] == 0) > 2:
        raise Blurred
    # Without an eta, a decay this slow is believed only if the root is clear of the circle and has
    # its mirror image.
    if not eta and (decays & (is_unpaired | (distance < COINCIDENT))[near]).any():
        return None
    moves = is_simple & propagates
    choice.waves.append(Waves(roots[near[moves]], psi[:, moves]))

    if cell.lift is not None:
        feelers = dagger(cell.lift) @ inside

        def felt(indices: NDArray) -> NDArray:
            """|u^H psi[0]| of these roots' waves, normalised on the larger of its two bonds."""
            alpha, beta = np.split(form.waves(indices), 2)
            z = roots[indices]
            sizes = np.linalg.norm(feelers @ np.vstack([alpha, beta * z]), axis=0)
            return sizes / np.maximum(abs(z), 1)

        decaying = np.setdiff1d(np.flatnonzero(chosen), near[propagates])
        flat_bands.swap_felt_roots(roots, decaying, chosen, felt)
    return choice


def _with_degeneracy(choice: _Choice, cell: BalancedCell, degeneracy: Degeneracy) -> _Choice:
    """Add a degeneracy's waves to the choice, whose lists are changed in place.

    The retarded ones are outgoing, or are at rest on a band edge. For modes, `BandEdge` gives each
    wave at rest a small decay or momentum.
    """
    cells = cell.cells
    metric = cell.metric
    hopping = cell.hopping
    if cell.lift is not None and degeneracy.direction.any():
        degeneracy = flat_bands.true_crossing(cells, metric, hopping, cell.lift, degeneracy)
    _, root, psi, direction = degeneracy
    roots = np.full(len(direction), root)
    moves = direction != 0
    choice.exact.append(as_waves(hopping, roots, psi)[:, direction > 0])
    choice.waves.append(Waves(roots[moves], psi[:, moves]))
    if moves.all():
        return choice

    retarded = Waves(roots[~moves], psi[:, ~moves])
    choice.edges.append(retarded)
    if cell.marginal is not None:
        edge = BandEdge.of(cells, metric, degeneracy)
        if abs(edge.curvature).min() * abs(metric).max() < CLEAR:  # It is no parabola.
            raise Blurred
        retarded, opened = edge.waves(cell.marginal)
        choice.waves.append(opened)
        choice = choice._replace(edge_kinds=choice.edge_kinds | edge.kinds)
    choice.exact.append(as_waves(hopping, *retarded))
    return choice
