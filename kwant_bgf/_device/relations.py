"""Which leads of a device can share their work: copies, transposes and reverses of each other."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .contacts import OpaqueLead, PeriodicLead


class Original(NamedTuple):
    """The first leads that a lead is related to. Each of them may be that lead itself."""

    number: int  #: one with the same self-energy
    is_transposed: bool  #: as a lead's reverse often is, in a magnetic field
    twin: int  #: one whose members also have the same modes
    #: If a lead and its reverse both have to be solved: the number of the first of the two, and the
    #: lead in the orbitals of that one, so that one decomposition serves both.
    pair: tuple[int, PeriodicLead] | None = None


def originals_of(leads: list[PeriodicLead | OpaqueLead]) -> list[Original]:
    found: list[Original] = []
    for number, lead in enumerate(leads):
        found.append(Original(number, False, number))
        if isinstance(lead, PeriodicLead):
            _relate(leads, found)
    return found


def _relate(leads: list[Any], found: list[Original]) -> None:
    """Compare the last lead in `found` with the earlier originals, and note how it is related."""
    number = len(found) - 1
    lead = leads[number]
    own = lead.solver.blocks
    reverse = None
    for i in range(number):
        first = leads[i]
        places = _places(first, lead) if found[i].number == i else None
        if places is None:
            continue
        blocks = first.solver.blocks
        if first.solver.reach == 1:  # With a longer range, the orbitals are in the same order.
            blocks = blocks.take(places, axis=2).take(places, axis=3)
        if np.array_equal(first.rows, places[lead.rows]):
            if np.array_equal(blocks, own):
                found[number] = Original(i, False, i if _are_twins(first, lead) else number)
                return
            # <n + d|H^T|n> is the transpose of <n|H|n + d>, and H^T has the self-energy Sigma^T.
            if np.array_equal(blocks[:, ::-1].swapaxes(2, 3), own):
                found[number] = Original(i, True, number)
                return
        if found[i].pair is None and np.array_equal(blocks[:, ::-1], own):
            reverse = i, places
    if reverse is not None:
        i, places = reverse
        mirrored = replace(lead, solver=leads[i].solver.mirrored(), order=places[lead.order])
        found[i] = found[i]._replace(pair=(i, leads[i]))
        found[number] = found[number]._replace(pair=(i, mirrored))


def _places(first: PeriodicLead | OpaqueLead, second: PeriodicLead) -> NDArray | None:
    """Those of the second lead's orbitals among the first's. None if the two cannot be related."""
    if isinstance(first, OpaqueLead) or first.solver.blocks.shape != second.solver.blocks.shape:
        return None
    if (first.eta, first.solver.method) != (second.eta, second.solver.method):
        return None
    if first.sorted_places is None or second.sorted_places is None:
        return np.arange(second.size)
    # kwant orders the cells of a lead and of its reverse differently, so match their orbitals.
    return np.argsort(first.sorted_places)[second.sorted_places]


def _are_twins(first: Any, second: Any) -> bool:
    """Whether two copies of a periodic lead also have the same modes.

    Their phases and bases follow from the order of the orbitals, and from the declared symmetries.
    """
    return (
        first.symmetry_key == second.symmetry_key
        and np.array_equal(first.order, second.order)
        and np.array_equal(first.sorted_places, second.sorted_places)
    )
