"""Rough times in seconds, which decide where each form of FLA is tried, and how a sweep is cut.

They change which solver serves a point, and so its last digits, but never the promised accuracy.
A sector has N `orbitals` and a `reach` m, and its hopping has a `rank` of at most n = mN.

The coefficients are rough fits to timings on one core. A constant stands for Python's overhead, a
square for the work on matrices that is linear in their entries, and a cube for their products.
"""

import math

#: Up to this many orbitals the recurrence is quicker than interpolation, however long the sweep.
ALWAYS_RECURRENCE = 14
#: The most energies that the kernel solves at once, one in each lane.
LANES = 8
#: A single energy leaves the other lanes idle. Up to this size, kept nodes still gain 1.5 times.
MOST_IN_A_LOOP = 28
#: Interpolation fails at some energies, which then cost its time besides that of the fallback.
_WITH_FAILURES = 1.25


def recurrence_is_tried(orbitals: int, reach: int, alone: bool) -> bool:
    """Whether a sector is small enough for the recurrence.

    Past the lower limits it passes the check too seldom to pay.
    If it is `alone`, with no solver to fall back on, it is tried until it has no digit left.
    """
    most_orbitals, most_enlarged = (40, 100) if alone else (20, 40)
    return orbitals <= most_orbitals and orbitals * reach <= most_enlarged


def bulk_is_tried(reach: int) -> bool:
    """Whether the bulk's residues, on the small cell, beat two half spaces on the enlarged one."""
    return reach >= 2


def recurrence(orbitals: int, reach: int, has_overlap: bool) -> float:
    """The seconds for a point. With an overlap, each energy needs polynomials of its own."""
    n = orbitals * reach
    return (3e-8 * n**2 + 3e-9 * n**3) * (50 if has_overlap else 1)


def interpolation(orbitals: int, reach: int, rank: int) -> tuple[float, float]:
    """The seconds to set up the nodes of a window, and the seconds for each energy after that.

    Both are infinite where interpolation is not offered.
    """
    n = orbitals * reach
    entries = 2 * rank * orbitals**2  # An N x N matrix at each of about 2 * rank nodes.
    # A smaller sector is the recurrence's, and a larger one loses too many digits in its residues.
    # The last limit keeps the nodes below 130 MB.
    if not (rank and 8 <= n <= 300 and entries <= 2e6):
        return math.inf, math.inf
    nodes = 1e-3 + 3e-8 * n**3 + (5e-8 + 1.5e-9 * orbitals) * entries
    return nodes, 3e-8 * n**2 + 1.4e-9 * n**3 + 1.2e-9 * entries


def fallback(orbitals: int, reach: int, rank: int, broadened: bool) -> float:
    """The seconds for a point by the solvers after FLA. It is `broadened` if Im E is not zero."""
    n = orbitals * reach
    if broadened and reach > 1:  # Decimation, cell by cell.
        return 1e-4 + 2e-7 * n**2 + 3e-9 * n**3
    schur = 3e-4 + 1e-6 * rank**2 + 1.3e-8 * rank**3 + 1e-9 * n**3
    return schur / 2 if broadened else schur  # Decimation by doubling.


def fewest_energies(orbitals: int, reach: int, rank: int, broadened: bool) -> float:
    """How many energies repay the nodes of a window, with a margin for those that will fail."""
    nodes, point = interpolation(orbitals, reach, rank)
    saved = fallback(orbitals, reach, rank, broadened) - _WITH_FAILURES * point
    return _WITH_FAILURES * (nodes + LANES * point) / saved if saved > 0 else math.inf


def dyson_step(size: int) -> float:
    """The seconds for one step of the paper's recursion, on an enlarged cell of this size."""
    return 1e-6 + 2e-9 * size**3


def embedding(size: int) -> float:
    """The seconds to add up the sectors of a point on the whole enlarged cell."""
    return 1e-10 * size**3
