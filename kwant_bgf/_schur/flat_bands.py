"""A flat band exactly at the energy, where det(H(z) - E) vanishes for every z.

In the limit, the retarded solutions are those of the other bands, and the flat band's own states,
however many cells they span. A generic on-site term u u^H, with one column for each flat band,
makes the problem regular. The solutions with u^H psi = 0 do not feel it: those of the other bands,
and Bloch waves of the flat ones at as many new roots as it takes to span their states. Each new
root has a mirror image, whose solution does feel the term. So the choice is the usual one, except
that each root that feels the term gives way to its image. We call u the *lift*.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import bloch
from .._chain.cell import Hopping, Retarded, Waves, bloch_current, root_clusters, velocity_basis
from .._common.matrices import dagger, generic, hermitian_part, largest, plus_identity, solve
from .._common.tolerances import (
    AMPLE,
    CLEAR,
    COINCIDENT,
    EPS,
    SAFETY,
    SHARP,
    TOLERANCE,
)
from .degeneracies import NEAR_NULL_SPACE, Degeneracy, is_exactly_hermitian, null_space

# Generic and far apart. Two are near the centre and the edge of the zone, where flat stretches are.
_PROBES = np.exp(1j * np.array([0.137, 2.991, 4.703]))


def flat_states(cells: NDArray, tolerance: float) -> tuple[NDArray, bool]:
    """Return Bloch states of the bands that stay within `tolerance` of the energy, at one momentum.

    And whether any band does so at least over a stretch of momenta, as in a wide zigzag ribbon.
    There a wide lead can be solved only with a small eta.
    Three momenta are probed. A flat band must lie at the energy at all of them, a stretch at one.
    The states are the columns of an array (n, flat bands).
    """
    size = len(cells[1])
    matrices = bloch(cells, _PROBES)
    # A linear system is quicker than an SVD, and mostly shows that there is no flat band.
    # The length of its solution estimates 1 / (the least singular value of H(z) - E).
    with np.errstate(all="ignore"):
        inverse_sizes = np.linalg.norm(solve(matrices, generic(size, 2)), axis=1).max(axis=1)
    is_singular = ~(inverse_sizes * tolerance < SAFETY)
    # Generic sources do not miss a null vector by a thousand times, so that probe has none.
    if (inverse_sizes * tolerance < 1e-3).any():
        return np.zeros((size, 0)), bool(is_singular.any())
    states = null_space(cells, _PROBES[0], tolerance)[1]
    if states.shape[1] == 1 and is_singular.all():
        return states, True
    values = np.linalg.svd(matrices[1:], compute_uv=False, hermitian=is_exactly_hermitian(cells))
    counts = [states.shape[1], *np.count_nonzero(values <= tolerance, axis=1)]
    return states[:, : min(counts)], any(counts)


def lift(states: NDArray, real: bool) -> NDArray:
    """Return u. It is close to the flat bands' `states`, so that it lifts them all well."""
    if real:  # A real lead stays real: take the real directions that hold most of the states.
        parts = np.hstack([states.real, states.imag])
        states = np.linalg.svd(parts, full_matrices=False)[0][:, : states.shape[1]]
    # A stronger lift holds the other solutions better apart, until its own rounding matters.
    noise = generic(*states.shape)
    return 3 * states + 3 * (noise.real if real else noise) / np.sqrt(len(states))


def swap_felt_roots(
    roots: NDArray,
    tested: NDArray,
    chosen: NDArray,
    felt: Callable[[NDArray], NDArray],
) -> None:
    """In the mask `chosen`, swap each `tested` root for its image if that feels u far less.

    ``felt(indices)`` gives |u^H psi|. Even a tiny one may be real: a nearly flat band screens u.
    """
    sizes = felt(tested)
    rejected = np.flatnonzero(~chosen)
    is_felt = sizes > 10 * SHARP  # Less may be the error of the wave itself.
    suspects = tested[is_felt]
    # The image of z is the rejected root whose inverse is nearest to z*.
    inverses = np.nan_to_num(1 / roots[rejected], posinf=1 / EPS)
    images = rejected[abs(inverses - roots[suspects, None].conj()).argmin(axis=1)]
    distinct, places = np.unique(images, return_inverse=True)
    is_swapped = sizes[is_felt] > AMPLE * felt(distinct)[places]
    chosen[suspects[is_swapped]] = False
    chosen[images[is_swapped]] = True


def true_crossing(
    lifted: NDArray, metric: NDArray, hopping: Hopping, lift: NDArray, found: Degeneracy
) -> Degeneracy:
    """Recombine the waves of a crossing, so that each is one true wave plus flat-band states.

    Which mixtures are outgoing depends on their norm, to which those states must not count.
    `lifted` holds (V, A + u u^H, W). The true waves are those that move in the lead without u.
    """
    cells = lifted.copy()
    z = found.root
    travels = found.direction != 0
    cells[1] -= hermitian_part(lift @ dagger(lift))
    waves = velocity_basis(cells, metric, z, null_space(cells, z, NEAR_NULL_SPACE)[1])
    waves = waves[:, abs(bloch_current(hopping, np.asarray(z), waves)) >= CLEAR]
    if waves.shape[1] != np.count_nonzero(travels):  # A new root of the lift meets its image.
        return found
    psi = found.psi.astype(complex)
    # After this, each moving psi has a unit overlap with one true wave, and none with the others.
    shares = dagger(waves) @ bloch(metric, z) @ psi[:, travels]
    psi[:, travels] = psi[:, travels] @ np.linalg.inv(shares)
    return found._replace(psi=psi)


def without_flat_parts(
    cells: NDArray, metric: NDArray, hopping: Hopping, waves: Waves, count: int
) -> Waves:
    """The propagating waves of the lead itself, which are orthogonal to the flat bands.

    `waves` are those of the lifted lead, and have the right roots. At each root, the null space of
    the true H(z) - E holds the `count` flat bands too. Their zero velocity tells them apart.
    """
    psi = waves.psi.astype(complex)
    for members in root_clusters(waves.roots, COINCIDENT):
        z = waves.roots[members[0]]
        basis = null_space(cells, z / abs(z), NEAR_NULL_SPACE, count + len(members))[1]
        basis, size = velocity_basis(cells, metric, z, basis), basis.shape[1]
        # The velocities ascend, so those of the flat bands lie between the two directions.
        incoming = bloch_current(hopping, waves.roots[members], psi[:, members]) < 0
        psi[:, members[incoming]] = basis[:, : np.count_nonzero(incoming)]
        psi[:, members[~incoming]] = basis[:, size - np.count_nonzero(~incoming) :]
    return Waves(waves.roots, psi)


def true_edges(cells: NDArray, edges: Sequence[Waves], count: int) -> list[Waves]:
    """Drop the band edges of the lifted lead that are only a new root which meets its image.

    At a true edge, the null space of H(z) - E holds more than the `count` flat bands.
    """
    return [x for x in edges if len(null_space(cells, x.roots[0], NEAR_NULL_SPACE)[0]) > count]


def least_norm(retarded: Retarded, metric: NDArray, count: int) -> tuple[NDArray, float]:
    """Return psi[0] of the solutions that are orthogonal to the half space's flat-band states.

    And its error. The boundary does not see those states, but the limit E + i0 has none of them.
    Let c be a solution's coefficients, and f the amplitudes of the `count` flat-band states that
    start in a cell. Then

        psi = rest c + starts f        in this cell,
        c' = step c + pushes f         for the next one.

    The least norm over all the cells is thus a problem of optimal control. Its ``cost``, the least
    norm as a form in c, obeys a Riccati equation, which is solved by doubling the number of cells.
    """
    onsite, hopping, a, psi, _ = retarded
    size = len(psi)

    # The three rows are the cell's equation and its two bonds, for the cell's wave function x:
    #     v_left a c + A x + w_left b c' = 0,        v_right x = a c',        w_right x = b c.
    # With x = psi c + dx, they read for_psi dx + for_next c' = -given c.
    # `step` solves them with dx = 0. The flat-band states are their null vectors (dx, c').
    for_psi = np.vstack([onsite, hopping.v_right, hopping.w_right])
    for_next = np.vstack([hopping.w_left @ retarded.b, -a, 0 * a])
    given = np.vstack([hopping.v_left @ a, 0 * a, -retarded.b]) + for_psi @ psi
    step = np.linalg.lstsq(for_next, -given, rcond=None)[0]
    free = np.linalg.svd(np.hstack([for_psi, for_next]), full_matrices=False)[2][-count:]
    starts, pushes = np.split(dagger(free), [size])

    # Make `rest` orthogonal to `starts`, so that the norm has no cross term.
    weights = dagger(starts) @ metric @ starts
    shares = np.linalg.solve(weights, dagger(starts) @ metric @ psi)
    rest = psi - starts @ shares
    step = step - pushes @ shares

    cost = dagger(rest) @ metric @ rest
    power = step
    control = pushes @ np.linalg.solve(weights, dagger(pushes))
    previous, best, error = psi + 1, psi, np.inf
    for _ in range(50):  # 2^50 cells are more than any decay that rounding can resolve.
        # The f that makes f^H weights f + c'^H cost c' least, for the cells counted so far.
        gain = dagger(pushes) @ cost
        trial = rest - starts @ solve(weights + gain @ pushes, gain @ step)
        change = largest(trial - previous) / largest(psi)
        # Flat-band states do not reach the bond. A trial that changes it has lost its digits.
        keeps_boundary = largest(hopping.w_right @ (trial - psi)) < 0.1 * TOLERANCE
        if change < error and keeps_boundary:
            best, error = trial, float(change)
        # The norm of a wave that propagates grows without end, and its rounding errors with it.
        if error < SHARP or not np.isfinite(change) or error < min(change, CLEAR):
            break
        # Double the number of cells that `cost` counts.
        solved = solve(plus_identity(control @ cost), np.hstack([power, control]))
        onward, spread = np.split(solved, 2, axis=1)
        cost = cost + dagger(power) @ cost @ onward
        control = control + power @ spread @ dagger(power)
        power, previous = power @ onward, trial
    return best, error
