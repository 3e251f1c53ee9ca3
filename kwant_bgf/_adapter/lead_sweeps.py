"""A periodic lead over a sweep of parameters: a stack of its distinct sets of blocks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge
from .._common.arguments import check_result_size
from .._common.report import warn
from .._common.solution import Solution
from .._common.sweep import Resources, progress_bar, sweep
from .._lead.solver import LeadSolver
from .cells import Blocks, Cell
from .grid import Grid, Params
from .internals import declared_values
from .leads import CachedLead, EvaluatedLead, current_cell, declared_symmetries, evaluated
from .swept_calls import SweptCalls
from .values import parameter_names

BATCH_BYTES = 32 << 20
"""The evaluated terms that are held at a time."""


class Stack(NamedTuple):
    """A lead at some sets."""

    solver: LeadSolver  # Of the distinct ones.
    members: NDArray  # Which of those each set has.
    cell: Blocks  # The first of them.


class SweptLead:
    """Evaluates a lead for the sets of a grid, calling no function more often than needed."""

    def __init__(self, lead: CachedLead, grid: Grid) -> None:
        self._lead, self._grid = lead, grid
        self._names = grid.among(parameters_of(lead, declared=False))
        self._latest: tuple[bytes, Stack] | None = None
        self._calls = None
        if self._names and isinstance(cell := current_cell(lead), Cell):
            self._calls = [SweptCalls(calls, grid) for calls in cell.terms.calls]
        #: The complex numbers that each set takes.
        self.width = 4 * self.stack(range(1)).solver.blocks.size if self._names else 0

    def stack(self, sets: range) -> Stack:
        """The lead at these sets. While they leave it as it was, so is its solver."""
        distinct, members = self._grid.distinct(self._names, sets)
        latest = self._latest
        if latest is None or latest[0] != distinct.tobytes():
            self._latest = latest = distinct.tobytes(), self._evaluate(distinct)
        return latest[1]._replace(members=latest[1].members[members])

    def declared(self, sets: range) -> Iterator[tuple[Any, Any]]:
        """For each set, kwant's ``DiscreteSymmetry`` or None, and a key that stands for it."""
        lead, grid, found = self._lead, self._grid, []
        distinct, members = grid.distinct(parameters_of(lead, terms=False), sets)
        for number in distinct.tolist():
            with grid.blaming(number):
                found.append(declared_symmetries(lead, grid.at(number), ()))
        return map(found.__getitem__, members.tolist())

    def ranks(self, cell: Blocks) -> NDArray | None:
        """The place of each of the solver's orbitals when the sites are sorted, if that is known.

        kwant puts the interface first, and so orders a lead and its reverse differently.
        """
        if not isinstance(self._lead._cell, Cell) or len(cell.blocks) > 3:
            return None
        sites = self._lead._cell.terms.sites
        places = np.argsort(sorted(range(len(sites)), key=sites.__getitem__))
        return np.argsort(np.argsort(places.repeat(cell.norbs), kind="stable"))

    def _evaluate(self, sets: NDArray) -> Stack:
        lead, grid = self._lead, self._grid
        if not self._names:
            single = evaluated(lead, grid.at(0))
            return Stack(single.solver, np.zeros(1, int), single.cell)
        cells = _on_one_cell(list(self._cells(sets)))
        numbers: dict[bytes, int] = {}
        members = [numbers.setdefault(cell.blocks.tobytes(), len(numbers)) for cell in cells]
        blocks = np.frombuffer(b"".join(numbers), complex).reshape(-1, *cells[0].blocks.shape)
        cell = cells[0]._replace(blocks=cells[0].blocks.copy())
        return Stack(LeadSolver(blocks, method=lead._method), np.array(members), cell)

    def _cells(self, sets: NDArray) -> Iterator[Blocks]:
        cell, grid = self._lead._cell, self._grid
        if self._calls is None or not isinstance(cell, Cell):
            for number in sets.tolist():
                with grid.blaming(number):
                    found = evaluated(self._lead, grid.at(number))
                yield found.cell
            return
        parts = []
        for calls in self._calls:
            distinct, members = grid.distinct(calls.swept, sets)
            parts.append(calls.elements(distinct)[members])
        shapes = [shape for calls in self._calls for shape in calls.shapes]
        _, matrices, norbs = cell.terms.stack(np.hstack(parts), shapes)
        yield from (cell.blocks(each, norbs) for each in matrices)


def _on_one_cell(cells: list[Blocks]) -> list[Blocks]:
    """Go back to kwant's cell, unless the same smaller one serves every set."""
    if len({(cell.interface, len(cell.rows)) for cell in cells}) > 1:
        raise ValueError("A lead's number of orbitals must stay the same in a sweep.")
    if len({(cell.blocks.shape, cell.rows.tobytes()) for cell in cells}) == 1:
        return cells
    return [
        cell._replace(
            blocks=enlarge(cell.blocks)[:, cell.rows[:, None], cell.rows],
            rows=np.arange(len(cell.rows)),
        )
        for cell in cells
    ]


def parameters_of(lead: CachedLead, terms: bool = True, declared: bool = True) -> set[str] | None:
    """The parameters of a lead's terms and of its declared symmetries, or None if unknown."""
    if not isinstance(lead._cell, Cell):
        return None
    lists: list[Any] = [lead._cell.terms.parameters] if terms else []
    if declared:
        lists += [parameter_names(value, 1) for value in declared_values(lead) if callable(value)]
    return None if None in lists else set().union(*lists)


def batches(count: int, width: int) -> Iterator[range]:
    """Cut `count` sets of `width` complex numbers each into runs that fit in memory."""
    step = max(1, BATCH_BYTES // (16 * width + 256))
    return (range(start, min(start + step, count)) for start in range(0, count, step))


def swept_selfenergy(
    lead: CachedLead,
    energies: NDArray,
    params: Params,
    axes: Params,
    vectorized: bool,
    resources: Resources,
) -> NDArray:
    """A lead's self-energies, on the axes of a sweep and then those of the energies."""
    grid, flat = Grid(params, axes, vectorized), energies.ravel() + 1j * lead._eta
    grid.check_known(parameters_of(lead))
    if not grid.size:
        interface = lead.graph.num_nodes - lead.cell_size
        size = sum(site.family.norbs or 1 for site in getattr(lead, "sites", ())[:interface])
        return np.zeros((*grid.shape, *energies.shape, size, size), complex)
    swept = SweptLead(lead, grid)
    cell = swept.stack(range(1)).cell
    job, points = EvaluatedLead(None, cell, lead._method).selfenergy, (grid.size, len(flat))
    check_result_size(points + job.shape)
    total = Solution.empty(points, job.shape, complex, diagnose=False)
    runs = list(batches(grid.size, swept.width + len(flat) * cell.interface**2))
    several = resources.progress and len(runs) > 1  # Then one bar counts them all.
    with progress_bar(several, grid.size * len(flat)) as advance:
        for sets in runs:
            solver, members, cell = swept.stack(sets)
            job = EvaluatedLead(None, cell, lead._method).selfenergy._replace(solver=solver)
            found = sweep(job, flat, resources._replace(progress=False) if several else resources)
            total.store(slice(sets.start, sets.stop), Solution(*(each[members] for each in found)))
            advance(len(sets) * len(flat))
    warn(total, flat, "self-energy", grid.label)
    return total.values.reshape(grid.shape + energies.shape + job.shape)
