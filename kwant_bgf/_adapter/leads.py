"""A kwant lead as a chain, at one set of parameters or over a sweep.

A lead that hops beyond the next cell has two unit cells. kwant needs an enlarged one, which hops to
its neighbours only. Our solvers prefer the small one, on which the matrices of H(z) are smallest.
So the small cell is recovered from the enlarged one, whoever enlarged it. It is used only if it
reproduces the evaluated Hamiltonian, since a value function may have the longer period alone.

The value functions are called each time that the lead is asked for a result. The solver, with its
set-up, is kept by the numbers that they return, so it also serves an equal lead of another system.
"""

import functools
import itertools
import math
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import enlarge, padded
from .._chain.inputs import as_blocks
from .._common.caches import KEPT, Memo, once
from .._common.sweep import batches
from .._common.tolerances import ROUNDING
from .._lead.channels import Channels, FlatBands
from .._lead.solver import LeadJob, LeadSolver
from .availability import require_kwant
from .grid import Grid, Params, checked_args
from .internals import attributes, declared_constants, declared_values, is_foreign
from .symmetries import Symmetries, evaluate_declared, validate
from .terms import PeriodicTerms, union_of
from .values import parameter_names

kwant = require_kwant()


def hopping_range(builder: Any) -> int:
    """The number of cells that the longest hopping of a 1D Builder spans."""
    which = builder.symmetry.which
    return max((abs(which(head)[0]) for _, head in builder.hoppings()), default=0)


def check_lead(lead: Any) -> PeriodicTerms:
    """The terms of a lead, or a clear error if it is not one."""
    terms = PeriodicTerms(lead, "lead")
    if len(terms.periods) != 1:
        raise ValueError(
            f"lead must have a translational symmetry in one direction, not {len(terms.periods)}. "
            "Use kwant.wraparound.wraparound(lead, keep=...), or SemiInfinite for a surface."
        )
    return terms


def enlarged(builder: Any) -> Any:
    """The same lead with neighbouring cells coupled only, on the cell that kwant would choose."""
    while (reach := hopping_range(builder)) > 1:
        small = builder.symmetry
        larger = kwant.Builder(
            small.subgroup((reach,)),
            conservation_law=builder.conservation_law,
            time_reversal=builder.time_reversal,
            particle_hole=builder.particle_hole,
            chiral=builder.chiral,
        )
        # Start from every cell: the hoppings alone may skip some.
        start = [small.act((n,), site) for n in range(reach) for site in builder.sites()]
        larger.fill(builder, lambda site: True, start, max_sites=math.inf)
        builder = larger
    return builder


class LeadCell(NamedTuple):
    """An evaluated lead, as the solver wants it."""

    blocks: NDArray  # (2m + 1, N, N), of the small cell.
    rows: NDArray  # For each orbital of kwant's cell, its place in the solver's enlarged cell.
    interface: int  # The number of interface orbitals, which come first in kwant's cell.
    norbs: NDArray  # The orbitals of each site of kwant's cell.
    given: NDArray  # (V, h) of kwant's cell, to the last bit.


class LeadMemory:
    """What a lead keeps between calls. It holds none of the user's functions, and pickles as empty.

    Its fields are replaced whole and never locked, so that threads and forks need no care.
    """

    def __init__(self) -> None:
        self.terms: PeriodicTerms | None = None
        self.latest: tuple[Any, Any] = None, None  # The reader's key, and the `EvaluatedLead`.
        self.declared: tuple[Any, Any] | None = None  # The symmetries, if they are constants.

    def __reduce__(self) -> tuple[Any, ...]:
        return LeadMemory, ()


class CellReader:
    """Reads the cell of a finalized lead, and knows how it may consist of smaller ones.

    It holds the constants and the functions that the lead has when the reader is made.
    """

    def __init__(self, lead: Any, memory: LeadMemory) -> None:
        terms = memory.terms and memory.terms.renewed(lead)
        if terms is None:
            terms = check_lead(lead)
            memory.terms = terms.without_functions()
        self.terms = terms
        self.hopping_parameters = terms.hopping_parameters
        # The nodes beyond the cell are the images of its interface sites.
        self._interface_sites = lead.graph.num_nodes - lead.cell_size

    def evaluate(
        self, args: Sequence[Any], params: Params, known: Any
    ) -> tuple[Any, LeadCell | None]:
        """Call the value functions. Return a key that stands for their numbers, and the cell.

        If the key equals the `known` one, nothing has changed, and the cell is None.
        """
        called = self.terms.call(args, params)
        key = self.terms.memo, self.terms.constants, called  # The memo stands for the graph.
        if key == known:
            return key, None
        return key, self.smallest_cell(*self.terms.evaluate(called))

    def smallest_cell(self, matrices: NDArray, norbs: NDArray) -> LeadCell:
        """Turn what `terms` evaluated to into blocks on the smallest cell."""
        size = matrices.shape[-1]
        whole = padded(matrices[::-1], 1)  # (V, h, W) of kwant's cell, with V = <1|H|0>.
        interface = int(norbs[: self._interface_sites].sum())
        terms = self.terms
        layerings = terms.memo("layerings", None, lambda: _layerings(terms.sites, terms.symmetry))
        for count, ranks in layerings:
            order = np.argsort(np.repeat(ranks, norbs), kind="stable")
            small = _small_blocks(whole, order, count)
            if small is not None:
                return LeadCell(small, np.argsort(order), interface, norbs, whole[:2])
        whole = np.ascontiguousarray(whole)
        return LeadCell(whole, np.arange(size), interface, norbs, whole[:2])


class ForeignCellReader:
    """Reads a lead whose Hamiltonian only its methods can tell, as kwant's own solver does.

    No smaller cell is looked for.
    """

    def __init__(self, lead: Any) -> None:
        self._lead = lead

    def hopping_parameters(self) -> frozenset[str] | None:
        """As `Terms.hopping_parameters`. Here any parameter may."""
        return getattr(self._lead, "parameters", None)

    def evaluate(
        self, args: Sequence[Any], params: Mapping[str, Any] | None, known: Any
    ) -> tuple[Any, LeadCell | None]:
        """As `CellReader.evaluate`."""
        args = checked_args(args, params)
        cell = np.asarray(self._lead.cell_hamiltonian(args, params=params))
        hopping = np.asarray(self._lead.inter_cell_hopping(args, params=params))
        if hopping.ndim != 2 or cell.shape != 2 * hopping.shape[:1] or len(hopping.T) > len(cell):
            raise ValueError(
                f"The lead's cell_hamiltonian has the shape {cell.shape} and its "
                f"inter_cell_hopping {hopping.shape}. They must be (n, n) and (n, s), with s <= n."
            )
        size, interface = hopping.shape
        forward = np.hstack([hopping, np.zeros((size, size - interface))])
        blocks = as_blocks([forward, cell, forward.conj().T], "lead")
        key = blocks.tobytes(), interface
        if key == known:
            return key, None
        return key, LeadCell(blocks, np.arange(size), interface, np.ones(size, int), blocks[:2])


def _small_blocks(whole: NDArray, order: NDArray, count: int) -> NDArray | None:
    """The blocks of a cell `count` times smaller, whose enlargement is `whole` = (V, h, W).

    `order` sorts the orbitals of `whole` by small cell. Return None if there are no such blocks, or
    if their hopping does not reach `count` cells far.
    """
    size, rest = divmod(len(order), count)
    first = order[:size]
    farthest = whole[0][np.ix_(first, first)]  # <count|H|0>, between small cells.
    if rest or not farthest.any():
        return None
    forward, cell, backward = whole = whole[:, order[:, None], order]
    column = cell[:, :size].reshape(count, size, size)  # <d|H|0>
    row = cell[:size].reshape(size, count, size).swapaxes(0, 1)  # <0|H|d>
    small = np.concatenate(
        [[forward[:size, :size]], column[::-1], row[1:], [backward[:size, :size]]]
    )
    # Element by element, so that no weak term is lost beside a strong one.
    return small if np.all(abs(enlarge(small) - whole) <= ROUNDING * abs(whole)) else None


def _layerings(sites: Sequence[Any], symmetry: Any) -> list[tuple[int, NDArray]]:
    """Each (m, ranks) for which the sites, sorted by rank, are m translates of a smaller cell.

    The smallest cell comes first. Only the geometry counts here, and not the Hamiltonian.
    """
    if not isinstance(symmetry, kwant.TranslationalSymmetry):
        return []
    samples = {site.family: site for site in sites}
    periods = {family: symmetry.act((1,), site).tag - site.tag for family, site in samples.items()}
    # m must divide the number of sites, and the period in each family's lattice coordinates.
    common = math.gcd(len(sites), *(n for period in periods.values() for n in period))
    found = []
    for count in range(common, 1, -1):
        if common % count == 0:
            steps = {family: period // count for family, period in periods.items()}
            order = _layer_order(sites, steps, count)
            if order is not None:
                found.append((count, np.argsort(order)))
    return found


def _layer_order(sites: Sequence[Any], steps: Mapping[Any, Any], count: int) -> list[int] | None:
    """The sites' numbers, layer by layer. None unless they form `count` equal layers.

    `steps` has each family's lattice vector from one layer to the next.
    """
    index = {(family, tag): i for i, (family, tag) in enumerate(sites)}
    first = [(family, tag) for family, tag in sites if (family, tag - steps[family]) not in index]
    order = [
        index.get((family, tag + layer * steps[family]), -1)
        for layer in range(count)
        for family, tag in first
    ]
    return order if len(order) == len(sites) and -1 not in order else None


class EvaluatedLead:
    """What is known of a lead with given numbers. All leads that have those numbers share it."""

    def __init__(self, cell: LeadCell, method: str) -> None:
        self.cell = cell
        self.solver = LeadSolver(cell.blocks, method=method)
        self.hopping = float(self.solver.hopping[0])
        self.memo = Memo()
        #: The leads' results at the latest point of a device in which this is the largest lead.
        self.recent = Memo()

    @classmethod
    def of(cls, cell: LeadCell, method: str) -> "EvaluatedLead":
        arrays = cell.given, cell.rows, cell.norbs
        key = "lead", method, cell.blocks.shape, cell.interface, *(x.tobytes() for x in arrays)
        # In time it holds up to a hundred matrices of its cell, FLA's polynomials and nodes for
        # sectors of up to some 24 orbitals, and a few thousand small objects.
        n = len(cell.rows)
        size = 16 * n * (100 * n + 16 * min(n, 24) ** 2) + (1 << 20)
        return KEPT(key, size, lambda: cls(cell, method))

    @once
    def selfenergy(self) -> LeadJob:
        return selfenergy_job(self.solver, self.cell)

    @once
    def flat_bands(self) -> FlatBands:
        return FlatBands(self.solver.blocks[0])

    def symmetries(self, declared: Any, key: Any) -> Symmetries:
        """Those that the lead has and breaks, among the `declared` ones.

        `declared` is kwant's ``DiscreteSymmetry`` or None. An equal `key` reuses the last result.
        """
        return self.memo("symmetries", key, lambda: symmetries_of(self.solver, self.cell, declared))

    def channels(self, declared: Any, key: Any) -> tuple[Channels, list[str]]:
        """Return the channels, and the names of the declared symmetries that the lead breaks."""
        if not self.solver.hermitian:
            raise ValueError(
                "The lead is not Hermitian, so it has no modes. Check its on-site values. If "
                "they are meant to absorb, use selfenergy or kwant.greens_function."
            )
        found = self.symmetries(declared, key)
        made = self.memo("channels", key, lambda: _channels(self.solver, self.cell, found))
        return made, found.broken


def symmetries_of(solver: LeadSolver, cell: LeadCell, declared: Any) -> Symmetries:
    """Sort the `declared` symmetries into those that all the solver's sets have, and the others."""
    if declared is None:
        return Symmetries([], [], [])
    return validate(declared, solver.blocks, cell.rows, cell.norbs)


def _channels(solver: LeadSolver, cell: LeadCell, symmetries: Symmetries) -> Channels:
    return Channels(solver, cell.rows, cell.interface, symmetries.bases, symmetries.discrete)


class ChannelMaker:
    """Gives the channels of one member of a lead, under the declared symmetries that it has.

    A result holds this, to find the modes when they are asked for. While the `source` of a single
    member is still in use, its set-up serves again. But a result does not keep that alive.
    """

    def __init__(
        self, cell: LeadCell, declared: Any, key: Any, source: EvaluatedLead | None = None
    ) -> None:
        self._cell = cell._replace(blocks=np.zeros(0), given=np.zeros(0))
        self._declared = declared, key
        self._source = source and weakref.ref(source)

    def __reduce__(self) -> tuple[Any, ...]:
        return ChannelMaker, (self._cell, *self._declared)

    def __call__(self, solver_of_member: Callable[[], LeadSolver]) -> Channels:
        if self._source and (source := self._source()):
            return source.channels(*self._declared)[0]
        solver = solver_of_member()
        return _channels(solver, self._cell, symmetries_of(solver, self._cell, self._declared[0]))


class CachedLead(kwant.builder.InfiniteSystem):  # type: ignore[name-defined]
    """A kwant lead that keeps its latest `EvaluatedLead`.

    It is a copy of a finalized lead, or a Builder finalized on a long enough cell.
    A finalized lead shares its constants with a system, in which kwant sees an array that is
    changed in place. So a copy of one sees that too.
    A copy that is given a `memory` serves one call, and goes on from what earlier ones found.
    """

    def __init__(
        self, lead: Any, method: str, eta: float = 0.0, memory: LeadMemory | None = None
    ) -> None:
        is_finalized = isinstance(lead, kwant.system.InfiniteSystem)
        if not is_finalized:
            check_lead(lead)  # before enlarging, which an absurd range would never finish
            lead = enlarged(lead).finalized()
        foreign = is_foreign(lead)
        self.__dict__.update(lead.__dict__, **(attributes(lead) if foreign else {}))
        self._memory = memory or LeadMemory()
        self._reader = ForeignCellReader(lead) if foreign else CellReader(lead, self._memory)
        self._follows_changes = is_finalized and not (foreign or memory)
        self._method = method
        self._eta = eta
        self._declarations = [lead.discrete_symmetry] if foreign else declared_values(lead)


def current_reader(lead: CachedLead) -> CellReader | ForeignCellReader:
    """A reader of the values that the lead has now."""
    return CellReader(lead, lead._memory) if lead._follows_changes else lead._reader


def evaluated(
    lead: CachedLead, params: Mapping[str, Any] | None, args: Sequence[Any] = ()
) -> EvaluatedLead:
    """Call the value functions, and keep the set-up for as long as the numbers stay the same."""
    known, latest = lead._memory.latest
    key, cell = current_reader(lead).evaluate(args, params, known)
    if cell is not None:
        latest = EvaluatedLead.of(cell, lead._method)
        lead._memory.latest = key, latest
    return latest


def declared_symmetries(
    lead: CachedLead, params: Mapping[str, Any] | None, args: Sequence[Any]
) -> tuple[Any, Any]:
    """The arguments of `EvaluatedLead.channels`."""
    if not lead._declarations:
        return None, None
    if any(map(callable, lead._declarations)):
        return evaluate_declared(lead, args, params)
    memory = lead._memory
    if memory.declared is None:
        evaluate = functools.partial(evaluate_declared, lead, args, params)
        key = declared_constants(lead)
        # kwant's sparse matrices take longer to build than a small lead takes to solve.
        memory.declared = KEPT(*key, evaluate) if key else evaluate()
    return memory.declared


def selfenergy_job(solver: LeadSolver, cell: LeadCell) -> LeadJob:
    """The job that gives the self-energy on the interface, in kwant's order of orbitals."""
    rows = cell.rows[: cell.interface]
    is_whole = np.array_equal(rows, np.arange(len(cell.rows)))
    among = None if is_whole else rows
    return LeadJob(solver, functools.partial(LeadSolver.solve, quantity="selfenergy", among=among))


def parameters_of(
    lead: CachedLead, terms: bool = True, declared: bool = True
) -> frozenset[str] | None:
    """The parameters of a lead's terms and of its declared symmetries, or None if unknown."""
    if not isinstance(lead._reader, CellReader):
        return None
    lists: list[Any] = [lead._reader.terms.parameters] if terms else []
    if declared:
        lists += [parameter_names(value, 1) for value in lead._declarations if callable(value)]
    return union_of(lists)


class SweptLead:
    """Evaluates a lead for the sets of a grid, calling no function more often than needed.

    `entries_per_set` counts the complex numbers that evaluating a set takes.
    If the sweep leaves its Hamiltonian alone, `single` is the lead at all the sets.
    """

    def __init__(self, lead: CachedLead, grid: Grid) -> None:
        self._lead = lead
        self._grid = grid
        self._reader = current_reader(lead)
        grid.refuse_complex_energy(self._reader.hopping_parameters)
        self._names = parameters_of(lead, declared=False) if grid.shape else ()
        is_constant = isinstance(self._reader, CellReader) and not self._reader.terms.calls
        varies = not is_constant and grid.varies(self._names)
        self._memo = Memo()
        self.eta = lead._eta
        self.single = None if varies else evaluated(lead, grid.at(0), grid.args)
        if varies and isinstance(self._reader, CellReader):
            self._calls = self._reader.terms.over(grid)
        # A set's blocks, with about three copies on their way into a solver.
        self.entries_per_set = 4 * self.stack(range(1))[0].blocks.size if varies else 0

    def stack(self, sets: range) -> tuple[LeadSolver, NDArray, LeadCell]:
        """Return the solver of the lead's members, each set's member, and the first member's cell.

        The *members* are the distinct Hamiltonians that the lead has at these sets.
        If the sets give the lead the same parameters as last time, the solver is the same object.
        """
        if self.single is not None:
            return self.single.solver, np.zeros(len(sets), int), self.single.cell
        distinct, groups = self._grid.distinct(self._names, sets)
        key = distinct.tobytes()
        solver, members, cell = self._memo("stack", key, lambda: self._evaluate(distinct))
        return solver, members[groups], cell

    def declared(self, sets: range) -> Iterator[tuple[Any, Any]]:
        """For each set, kwant's ``DiscreteSymmetry`` or None, and a key that stands for it."""
        lead = self._lead
        grid = self._grid
        if not (grid.axes and any(map(callable, lead._declarations))):
            return itertools.repeat(declared_symmetries(lead, grid.at(0), grid.args), len(sets))
        found = []
        distinct, members = grid.distinct(parameters_of(lead, terms=False), sets)
        for number in distinct.tolist():
            with grid.blaming(number):
                found.append(declared_symmetries(lead, grid.at(number), ()))
        return map(found.__getitem__, members.tolist())

    def sorted_places(self, cell: LeadCell) -> NDArray | None:
        """The place of each of the solver's orbitals when the sites are sorted, if that is known.

        kwant puts the interface first, and so orders a lead and its reverse differently.
        """
        # With more than three blocks a smaller cell was found, and the order is not kwant's.
        if not isinstance(self._reader, CellReader) or len(cell.blocks) > 3:
            return None
        terms = self._reader.terms

        def places() -> NDArray:
            of_sites = np.argsort(sorted(range(len(terms.sites)), key=terms.sites.__getitem__))
            return np.argsort(np.argsort(of_sites.repeat(cell.norbs), kind="stable"))

        return terms.memo("sorted", cell.norbs.tobytes(), places)

    def _evaluate(self, sets: NDArray) -> tuple[LeadSolver, NDArray, LeadCell]:
        """As `stack`, for sets that all differ in the lead's parameters.

        Sets whose blocks come out equal still share one member.
        """
        lead = self._lead
        grid = self._grid
        reader = self._reader
        if isinstance(reader, CellReader):
            matrices, norbs = reader.terms.stack(self._calls, sets)
            cells = [reader.smallest_cell(each, norbs) for each in matrices]
        else:
            cells = []
            for number in sets.tolist():
                with grid.blaming(number):
                    cells.append(evaluated(lead, grid.at(number)).cell)
        cells = _on_one_cell(cells)
        numbers: dict[bytes, int] = {}
        members = [numbers.setdefault(cell.blocks.tobytes(), len(numbers)) for cell in cells]
        blocks = np.frombuffer(b"".join(numbers), complex).reshape(-1, *cells[0].blocks.shape)
        cell = cells[0]._replace(blocks=cells[0].blocks.copy(), given=np.zeros(0))
        return LeadSolver(blocks, method=lead._method), np.array(members), cell


def _on_one_cell(cells: list[LeadCell]) -> list[LeadCell]:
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


def selfenergy_jobs(lead: CachedLead, grid: Grid) -> tuple[Iterator[LeadJob], int]:
    """The jobs of a sweep of the self-energy, and the number of orbitals on the interface."""
    grid.check_known(parameters_of(lead))
    if not grid.size:  # No function can be called, so only the sites can tell their orbitals.
        sites = getattr(lead, "sites", ())[: lead.graph.num_nodes - lead.cell_size]
        return iter(()), sum(site.family.norbs or 1 for site in sites)
    swept = SweptLead(lead, grid)
    stacks = map(swept.stack, batches(grid.size, swept.entries_per_set))
    jobs = (selfenergy_job(solver.part(members), cell) for solver, members, cell in stacks)
    return jobs, swept.stack(range(1))[2].interface


def kwants_selfenergy(lead: CachedLead, energy: complex, params: Params) -> NDArray:
    """What kwant's own solver gives for the same lead. Only `compare` asks, to judge both."""
    with warnings.catch_warnings(action="ignore"):  # A filter set to "error" must not make it fail.
        return kwant.system.InfiniteSystem.selfenergy(lead, energy, params=params)
