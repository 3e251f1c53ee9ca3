"""Give a block of G its value and status at each point, and redo the doubtful points with care.

A point goes through four attempts, until one of them accepts it.

1. The fast elimination, which serves nearly all points.
2. Scatterers with refined ends, for those that only lost digits beside a pole of a half space.
3. A quick test for a plain pole: the value grows all the way down to the real axis.
4. Scatterers with the most careful ends. What still misses the tolerance is compared with its value
   just off the axis. It is then excused by the input's rounding, or a pole, or replaced by its
   limit from above, or inaccurate.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import largest, select
from .._common.poles import Limit, is_pole
from .._common.solution import GOOD, INACCURATE, NAN, POLE, Solution
from .._common.threads import blas_for, checkpoint
from .._common.tolerances import NO_DIGIT, NODE, RESOLVED, UNRESOLVED, WRONG
from .green import by_elimination, by_scattering, careful_end, plain_end, refined_end
from .points import Estimate, GreenBlock, Points, natural_size

#: A value that grows this much on the way to the axis diverges. The slowest that does, a square
#: root, grows by 16 to 32 between RESOLVED and UNRESOLVED. Rounding may cost it half of that.
_GROWTH = 7.0
#: A value that has diverged is this many times its natural size. A square root reaches 1e5.
_DIVERGED = 1e3
#: From 2 UNRESOLVED down to the axis, a square root grows by four times or more.
_LAST_GROWTH = 2.6
#: The tolerance of samples that only have to show a growth, so that FLA can give them.
_FEW_DIGITS = 1e-6
# The input's rounding excuses the change that moving the energy by 8 UNRESOLVED makes, as the
# steps of a block each round anew.
# That is this share of the change over RESOLVED, which can be measured.
_EXCUSED = 8 * UNRESOLVED / RESOLVED
# Several rounding errors together change a value by this much if each leaves it no digit.
_UNDETERMINED = 3 * NO_DIGIT
# Where extrapolations to the real axis start, relative to the level spacing. From the first,
# six samples leave an error near rounding. The others are for a level that lies closer.
_LIFTS = (2.0**-11, 2.0**-15, 2.0**-19)
# Richardson's weights add up to about 8, so a limit is that much noisier than a sample.
_NOISE_IN_LIMIT = 10.0
# The noise of a value comes from one trial, so two values disagree only by this many times more.
_AGREEMENT = 30.0
# Matrix elements in one stack of points, so that the few dozen stacks in use stay in the cache.
_BATCH = 2**15

#: The values, errors and status of some points. Those that are INACCURATE go to the next attempt.
Verdict = tuple[Any, Any, Any]


def decide(block: GreenBlock, points: Points) -> Solution:
    """The block at each point, with its status."""
    size = points.orbitals * (points.reach if block.selfenergy else 1)
    found = Solution.empty(points.energies.shape, (size, size), complex, diagnose=True)
    values, error, method, status = found
    attempts = _eliminate, _refine, _find_poles, _redo
    method[:], status[:] = 0, INACCURATE
    if block.thickness is None:
        method[:] = points.selfenergy(False).method
    if block.bulk:
        points.selfenergy(True)  # For all the points at once, before they are taken in batches.
    recursive = block.thickness is None and points.solver.method == "recursive"
    batch = max(1, _BATCH // points.solver.size**2)
    with np.errstate(all="ignore"), blas_for(points.solver.size):
        for attempt in (_as_it_is,) if recursive else attempts:
            (doubtful,) = np.nonzero(status == INACCURATE)
            for start in range(0, len(doubtful), batch):
                checkpoint()
                some: Any = slice(start, start + batch)  # of all the points, which copies none
                if len(doubtful) < len(status):
                    some = doubtful[some]
                values[some], error[some], status[some] = attempt(block, points.select(some))
    values[status == POLE] = NAN
    return found


def _eliminate(block: GreenBlock, points: Points) -> Verdict:
    """The first attempt: the fast elimination."""
    values, error = by_elimination(block, points)
    status = np.where(error <= points.tolerance, GOOD, INACCURATE)
    return values, error, status


def _as_it_is(block: GreenBlock, points: Points) -> Verdict:
    """The only attempt for method="recursive", which as the baseline is never mended.

    The status is that of its self-energies, or POLE where the block is not finite.
    """
    found = by_scattering(block, points, plain_end)
    status = points.selfenergy(False).status
    if block.bulk:
        status = np.maximum(status, points.selfenergy(True).status)
    return found.values, found.error, np.where(np.isfinite(largest(found.values)), status, POLE)


def _best(block: GreenBlock, points: Points) -> Estimate:
    """The most accurate evaluation that the method allows."""
    return by_scattering(block, points, plain_end if points.solver.method == "fla" else careful_end)


def _refine(block: GreenBlock, points: Points) -> Verdict:
    """Settle together the points that only lost digits, most of them near a pole of a lead."""
    found = by_scattering(block, points, refined_end)
    status = np.where(found.error <= points.tolerance, GOOD, INACCURATE)
    return found.values, _shown_error(block, points, found.error), status


def _find_poles(block: GreenBlock, points: Points) -> Verdict:
    """Mark the points at which the block plainly diverges: at a pole, or on a band edge.

    A few digits just beside the axis suffice for that. The other points stay INACCURATE.
    """
    status = np.full(len(points.energies), INACCURATE)
    (pending,) = np.nonzero(points.energies.imag == 0)
    # The value must be large, and go on growing right down to the rounding of the energy.
    # `height` is its size at the last lift. The first test asks that it has `_DIVERGED`.
    # At the second lift, rounding leaves only the order of magnitude.
    height = natural_size(block, points, points.scale) * _DIVERGED / _GROWTH
    for lift, allowed in (RESOLVED, _UNDETERMINED), (2 * UNRESOLVED, 1):
        if not pending.size:
            break
        some = points.select(pending)
        found = by_scattering(
            block, some.lifted(lift * some.scale, tolerance=_FEW_DIGITS), plain_end
        )
        grows = (found.error < allowed) & (largest(found.values) > _GROWTH * height[pending])
        height[pending] = largest(found.values)
        pending = pending[grows]
    if pending.size:
        size = largest(by_scattering(block, points.select(pending), plain_end).values)
        status[pending[~(size <= _LAST_GROWTH * height[pending])]] = POLE
    return np.nan, np.inf, status


def _shown_error(block: GreenBlock, points: Points, error: NDArray) -> NDArray:
    """Users see a self-energy's error, so it includes what the input's rounding does to it."""
    if not block.selfenergy:
        return error
    sigma = points.selfenergy(False)
    # That is the bare half space's. A potential may move its pole, so it must not void a value.
    return np.fmax(error, np.where(sigma.status, 0, np.minimum(sigma.error, WRONG)))


def _redo(block: GreenBlock, points: Points) -> Verdict:
    """Take the careful route, and judge what even that leaves in doubt."""
    found = _best(block, points)
    if block.bulk:
        # Each careful end is exact for a rounded crystal, but the two for different ones, whose
        # effects may not cancel. So the value must lie within the error of the refined one.
        refined = by_scattering(block, points, refined_end)
        refuted = refined.distance(found) > np.maximum(refined.error, points.tolerance)
        refuted &= refined.error < WRONG
        for old, new in zip(found, refined, strict=True):
            old[refuted] = new[refuted]
    status = np.full(len(found.error), GOOD, dtype=np.uint8)
    pending = np.flatnonzero(found.error > points.tolerance)
    if pending.size:
        some = select(found, pending)
        status[pending] = _judge(block, points.select(pending), some)
        found.values[pending] = some.values
        found.error[pending] = some.error
    return found.values, _shown_error(block, points, found.error), status


def _judge(block: GreenBlock, points: Points, found: Estimate) -> NDArray:
    """Return the status of points that miss the tolerance.

    Moving the energy a little shows how much the rounding of the input allows, and whether the
    value grows without bound. Where a limit from off the axis exists, it is written into `found`.
    """
    # `near` differs from the point by no more than rounding could, and `far` by clearly more.
    near = _best(block, points.lifted(UNRESOLVED / 2 * points.scale))
    far = _best(block, points.lifted(RESOLVED * points.scale))
    # A point is good if it has digits, and its error is within what the input's rounding allows.
    change = np.maximum(found.error, found.distance(near))
    undetermined = change > _UNDETERMINED
    allowed = found.distance(far) * _EXCUSED
    good = ~undetermined & np.isfinite(allowed) & (found.error <= allowed)
    # A pole of the diagonal block excuses no error in a block that it leaves alone.
    slack = points.tolerance * np.maximum(largest(found.values), NODE * found.natural)
    good &= found.noise <= np.maximum(slack, largest(far.values - found.values) * _EXCUSED)
    status = np.where(good, GOOD, INACCURATE).astype(np.uint8)

    # A point is singular if it has no digit, and grows from `far` to `near`.
    # If it is large as well, it is a pole at once. If not, it is one only if no limit is found.
    height = largest(far.values)
    singular = undetermined & np.isfinite(height)
    singular &= is_pole(largest(near.values), change, _GROWTH * height)
    large = height > _DIVERGED * natural_size(block, points, points.scale)
    status[singular & large & (far.error < _UNDETERMINED)] = POLE

    # The pole may belong to a neighbouring block only, and leave this one finite. Over too many
    # cells there is no telling, since the rounding alone scrambles the phase. `far` must lie
    # well within the level spacing, which is unit / extent.
    resolved = 16 * RESOLVED * points.scale * block.extent < np.abs(points.unit)
    pending = np.flatnonzero((status == INACCURATE) & resolved)
    for lift in _LIFTS:
        if not pending.size:
            break
        value, error = _extrapolate(block, points.select(pending), lift)
        # A value on the axis that has any digits must agree with the limit.
        agrees = (
            largest(value - found.values[pending])
            <= _AGREEMENT * found.noise[pending] + slack[pending]
        )
        # From so far away a narrow band leaves no trace, but it does just beside the axis.
        margin = NO_DIGIT * np.maximum(largest(value), NODE * found.natural[pending])
        unseen = largest(value - far.values[pending]) > _AGREEMENT * far.noise[pending] + margin
        exists = (error <= points.tolerance) & (undetermined[pending] | agrees) & ~unseen
        mended = pending[exists]
        pending = pending[~exists]
        found.values[mended] = value[exists]
        found.error[mended] = error[exists]
        status[mended] = GOOD
    status[pending[singular[pending]]] = POLE
    return status


def _extrapolate(block: GreenBlock, points: Points, lift: float) -> tuple[NDArray, NDArray]:
    """The limit towards the real axis, and its relative error, which is infinite if there is none.

    The samples lie at 1, 2, 4, ... 32 times `lift`, in units of the stretch's level spacing.
    """
    step = lift * np.abs(points.unit) / block.extent
    samples = [_best(block, points.lifted(step * 2**level)) for level in range(6)]
    limit = Limit.of((sample.values for sample in samples), NODE * samples[0].natural)
    # A pole is infinite however small its residue: a change beyond the noise must be small itself.
    allowed = np.maximum(
        points.tolerance * largest(limit.value), _NOISE_IN_LIMIT * samples[0].noise
    )
    return limit.value, np.where(limit.error * limit.size <= allowed, limit.error, np.inf)
