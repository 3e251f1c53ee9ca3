"""The two ways to a block of G, given the self-energies of the half spaces at either end.

`by_elimination` is the fast one. It eliminates all the other cells, long runs of them as doubled
`Link` s, and solves Dyson's equation on the cell that is left. For the bulk, where its
residues do not serve, that is just

    G = -(A + Sigma_left + Sigma_right)^-1.

But each step inverts the equation of a finite stretch, which is singular at its levels. So the
error is measured, and the points that lose digits are left to the other way.

`by_scattering` writes everything to the left of a cell as one reflection, and everything to the
right as another, and sums the bounces between the two. Nothing in that is large unless G itself is.
A half space enters as an `End`, by one of three routes of rising cost and accuracy.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._chain.blocks import mirror_order
from .._chain.stretches import (
    Link,
    Reflection,
    Scatterer,
    green_between,
    join,
    one_cell,
    pivoted_solve,
    reflection_of,
    repeated,
    responses,
    with_reflector,
)
from .._common.matrices import (
    dagger,
    fast_order,
    frobenius,
    inverse,
    largest,
    plus_identity,
    product,
    random_phases,
    scaled,
    select,
)
from .._common.solution import GOOD, INACCURATE
from .._common.threads import checkpoint
from .._common.tolerances import BACKWARD, EPS, NODE, SAFETY, UNRESOLVED
from .points import Estimate, GreenBlock, Points, extract, natural_size, with_potential

#: A second run takes a reference energy that differs by this factor, so that every rounding does.
_OTHER_UNIT = 1.37
# Enough terms for Newton's step, unless a band edge lies within the rounding of the energy.
_DOUBLINGS = 24


def by_elimination(block: GreenBlock, points: Points) -> tuple[NDArray, NDArray]:
    """Return the block at each point, and its relative error.

    The error is a cheap bound where that meets the tolerance. Elsewhere it is measured, as the
    change in a second, disturbed run.
    """
    first = _Elimination(block, points, disturbed=False)
    found = first.solve()
    (again,) = np.nonzero(~(found.error <= points.tolerance))
    if again.size:
        second = _Elimination(block, points.select(again), disturbed=True).solve()
        change = select(found, again).distance(second)
        # A term that swamps the rest of the equation does so in both runs alike.
        found.error[again] = SAFETY * (change + EPS * first.growth[again])
    return found.values, np.where(np.isnan(found.error), np.inf, found.error)


class _Elimination:
    """One run of the elimination, with energies in units of the points' scale.

    A `disturbed` run has another unit, a damping of the size of rounding, and errors added to the
    self-energies. So it differs from the first run by about that one's error.
    """

    def __init__(self, block: GreenBlock, points: Points, disturbed: bool) -> None:
        self.block = block
        self.points = points
        self.disturbed = disturbed
        self.factor = (_OTHER_UNIT if disturbed else 1.0) / points.scale
        # Cells are enlarged ones here. Beyond `last` lies the perfect half space, or nothing.
        self.row, self.column = (cell // points.reach for cell in block.cells)
        self.last = ((block.thickness or block.extent) - 1) // points.reach
        self.special = {cell // points.reach for cell in block.potential}
        self.perfect = self._in_units(points.a)  # A of a cell that has no potential.
        self.links: list[Link] = []  # Across 1, 2, 4, ... bonds.
        #: The norm of the largest equation that was solved, to which rounding is proportional.
        self.growth = np.zeros(len(points.energies))
        #: The norm of the error in the self-energies of the half spaces.
        self.end_error = np.zeros(len(points.energies))

    def solve(self) -> Estimate:
        """Close in on the column's cell from both ends, and carry its G back to the row."""
        block, points = self.block, self.points
        right = self._end(mirrored=False) if block.thickness is None else 0.0
        left = self._end(mirrored=True) if block.bulk else 0.0
        self._double(max(self.column, self.last - self.column))
        right, onward = self._towards_column(self.last, right)
        left, back = self._towards_column(0, left)
        green = self._green(self.column, right + left, np.eye(points.solver.size)[None])
        local = distant = scaled(green, self.factor)
        for transfer in reversed(onward + back):
            distant = product(transfer, distant)
        values = extract(block, points, distant)
        natural = natural_size(block, points, points.scale)
        error = self._bound(green)
        local = values if block.selfenergy else local
        return Estimate(values, local, natural, error, np.zeros_like(error))

    def _bound(self, green: NDArray) -> NDArray:
        """The relative error of the block, from its column's G; infinite if there is no telling.

        An error D of a cell's equation changes G by G D G. Over all the eliminated cells, Ward's
        identity sums that to at most ``|D| |Im G| / Im E``.
        """
        block = self.block
        points = self.points
        size = green.shape[-1]
        # The error of a half space is bounded only if it acts on the column's cell itself.
        direct = block.thickness is not None or self.column == self.last
        if block.selfenergy or self.row != self.column or not direct:
            return np.full(len(green), np.inf)
        rows, columns = block.orbitals(points.orbitals, size)
        # An error in no particular direction keeps 1 / size of the product of the norms.
        gain = frobenius(green[:, rows]) * frobenius(green[:, :, columns]) * min(1, SAFETY / size)
        usual = np.maximum(frobenius(green[:, rows, columns]), NODE)
        error = gain * (self.end_error + EPS * self.growth) / usual
        if not self.last:  # No cell was eliminated.
            return error
        hermitian = all(np.array_equal(u, dagger(u)) for u in block.potential.values())
        hermitian &= points.solver.hermitian and points.solver.overlap is None
        if rows != columns or not hermitian:
            return np.full(len(green), np.inf)
        rounding = SAFETY * EPS * self.growth / size**0.5
        width = np.abs(points.energies.imag) * self.factor
        return error + rounding / width

    def _end(self, mirrored: bool) -> NDArray:
        """A half space's self-energy. A disturbed run adds errors of the estimated size."""
        found = self.points.selfenergy(mirrored)
        sigma = scaled(found.values, self.factor)
        error = found.error * frobenius(sigma)
        size = sigma.shape[-1]
        self.end_error += error
        if self.disturbed:
            # The solver's estimate has a margin, and `by_elimination` applies SAFETY once more.
            # For a large cell that second margin is divided out here.
            error = error / np.clip(size / SAFETY, 1, SAFETY)
            sigma += fast_order(
                scaled(random_phases(2, 1, size, size)[int(mirrored)], error / size)
            )
        return sigma

    def _double(self, distance: int) -> None:
        """Make the `links` for crossing `distance` bonds. The longest fits in at least twice."""
        if distance:
            v, w = (scaled(hopping, self.factor) for hopping in (self.points.v, self.points.w))
            self.links.append(Link(0.0, 0.0, v, w))
        while distance >= 2 << len(self.links):
            link = self.links[-1]
            self._noted(self.perfect + link.on_left + link.on_right)
            self.links.append(link.doubled(self.perfect))

    def _towards_column(self, cell: int, sigma: Any) -> tuple[Any, list[NDArray]]:
        """Eliminate the cells from this one, which has the self-energy `sigma`, up to the column.

        Returns their self-energy on the column's cell, and a list of transfer matrices.
        If the row is among these cells, those carry a wave from the column to it, the last one
        first. Otherwise the list is empty.
        """
        side = 1 if cell > self.column else -1
        transfers = []
        while cell != self.column:
            # Take the longest link that does not skip the column, the row or a potential.
            ahead = (side * (cell - stop) for stop in (self.column, self.row, *self.special))
            level = min(min(d for d in ahead if d > 0).bit_length(), len(self.links)) - 1
            link = self.links[level] if side > 0 else self.links[level].flipped()
            transfer = self._green(cell, sigma + link.on_right, link.v)
            if side * (self.row - cell) >= 0:
                transfers.append(transfer)
            sigma = link.on_left + product(link.w, transfer)
            cell = cell - (side << level)
        return sigma, transfers

    def _green(self, cell: int, sigma: Any, sources: NDArray) -> NDArray:
        """``-(A + U + sigma)^-1 sources`` on one enlarged cell, within which a slab may end."""
        block = self.block
        points = self.points
        onsite = self.perfect
        if cell in self.special:
            onsite = self._in_units(with_potential(block, points, cell))
        matrix = onsite + sigma
        sources = np.broadcast_to(sources, matrix.shape)
        # If a slab ends within its last enlarged cell, it has only this many of the orbitals.
        kept = (block.thickness or 0) % points.reach * points.orbitals
        if cell != self.last or not kept:
            return responses(self._noted(matrix), sources)[0]
        waves = np.zeros_like(matrix)
        waves[:, :kept] = pivoted_solve(self._noted(-matrix[:, :kept, :kept]), sources[:, :kept])
        return waves

    def _noted(self, matrix: NDArray) -> NDArray:
        """Return the matrix of an equation, after taking its size into `growth`."""
        self.growth = np.maximum(self.growth, 1 + frobenius(matrix))
        return matrix

    def _in_units(self, onsite: NDArray) -> NDArray:
        """Scale an on-site block. A disturbed run also moves the energy off the axis by EPS."""
        onsite = scaled(onsite, self.factor)
        return plus_identity(onsite, -1j * EPS * self.points.side) if self.disturbed else onsite


class End(NamedTuple):
    """A semi-infinite crystal behind a bond: the states (u, w) that it allows there.

    The columns of `u` are psi[-1], and those of `w` are W psi[0]. Both have the shape (P, n, n).
    A crystal on the left includes the cell -1. Its `w` is -W psi[0] = V psi[-2] + A psi[-1].
    `u_error` and `w_error` are the absolute errors of the elements, with the shape (P,).
    """

    u: NDArray
    w: NDArray
    u_error: NDArray
    w_error: NDArray

    def reflection(self, unit: NDArray, disturbed: bool) -> NDArray:
        """Its reflection amplitude; if `disturbed`, with errors of the estimated size added."""
        u, w = self.u, self.w
        if disturbed:
            phases = random_phases(2, 1, *u.shape[1:])
            u = u + fast_order(scaled(phases[0], self.u_error))
            w = w + fast_order(scaled(phases[1], self.w_error))
        return reflection_of(u, scaled(w, 1 / unit))

    def uncertainty(self, unit: NDArray) -> NDArray:
        """A bound on the error of the reflection amplitude."""
        gain = largest(inverse(self.u + 1j * scaled(self.w, 1 / unit)))
        return np.nan_to_num(gain * (self.u_error + self.w_error / np.abs(unit)), nan=np.inf)


#: Gives the crystal to the right of a bond or, if its second argument is true, to the left.
Route = Callable[[Points, bool], End]


def plain_end(points: Points, mirrored: bool) -> End:
    """The end from the self-energy: u = 1, and w = Sigma on the right or A + Sigma on the left.

    Near its poles Sigma has lost the digits of its regular part.
    """
    sigma = points.selfenergy(mirrored)
    return End(
        plus_identity(np.zeros_like(points.a)),
        sigma.values + points.a if mirrored else sigma.values.copy(order="K"),
        np.zeros(len(points.a)),
        sigma.error * largest(sigma.values),
    )


def refined_end(points: Points, mirrored: bool) -> End:
    """The plain end, with lost digits restored by a Newton step, at all the points together."""
    end = plain_end(points, mirrored)
    good = points.selfenergy(mirrored).status == GOOD
    return _improved(end, points, good, lambda some: _newton_end(some, mirrored))


def careful_end(points: Points, mirrored: bool) -> End:
    """The plain end, or where it is better the one from the subspace of retarded solutions.

    That subspace has no poles, but is found one point at a time.
    """
    end = plain_end(points, mirrored)
    sigma = points.selfenergy(mirrored)
    # A point that is good although it misses the tolerance is limited by its input alone.
    stable = (sigma.status == GOOD) & (sigma.error > points.tolerance)
    end.w_error[stable] = BACKWARD * largest(sigma.values[stable])
    return _improved(end, points, True, lambda some: _subspace_end(some, mirrored))


def _improved(end: End, points: Points, usable: Any, solve: Callable[[Points], End]) -> End:
    """Solve again the `usable` points that have lost digits, and keep the better of each two."""
    uncertainty = end.uncertainty(points.unit)
    (poor,) = np.nonzero(usable & (uncertainty > UNRESOLVED))
    if poor.size:
        other = solve(points.select(poor))
        better = other.uncertainty(points.unit[poor]) < uncertainty[poor]
        for old, new in zip(end, other, strict=True):
            old[poor[better]] = new[better]
    return end


def _newton_end(points: Points, mirrored: bool) -> End:
    """The end from the refined reflection R, which allows u = 1 + R and w = -i (1 - R)."""
    unit, size = points.unit, points.solver.size
    v, a, w = (scaled(part, 1 / unit) for part in (points.v, points.a, points.w))
    cell = one_cell(v, a, w, points.solver.hermitian)
    start = plain_end(points, mirrored).reflection(unit, False)
    # The sums over the cells of the half space take 2^steps terms.
    steps = _DOUBLINGS
    if points.solver.hermitian and points.solver.overlap is None:
        # Every wave has died out after about hopping / Im E cells. Take eight times as many.
        cells = (size**0.5 * points.hopping / np.abs(points.energies.imag)).max()
        steps = int(np.fmin(steps, np.log2(2 + cells) + 3))
    # Newton's step takes the mean of the partial sums, which needs many more terms than they do.
    rough = Reflection(cell.flipped() if mirrored else cell, start)
    found = rough.refined(min(steps + 5, _DOUBLINGS))
    errors = found.error(BACKWARD * (1 + largest(a)), steps)
    error = SAFETY * np.linalg.norm(errors, axis=(1, 2)) / size
    return End(
        plus_identity(found.matrix),
        scaled(plus_identity(-found.matrix), -1j * unit),
        error,
        error * np.abs(unit),
    )


def _subspace_end(points: Points, mirrored: bool) -> End:
    """The end from the retarded solutions. A backward stable result counts as exact to rounding."""
    solver = points.solver.mirrored() if mirrored else points.solver
    part = lru_cache(1)(lambda row: solver.part(slice(row, row + 1)))  # one set-up for each k
    found = []
    for row, energy in zip(points.index, points.energies, strict=True):
        checkpoint()
        found.append(part(row).subspace(energy, backward_stable=True))
    first, second, error = (np.array(field) for field in zip(*found, strict=True))
    # Rounding alone causes a small error. One that leaves less than two digits may be a failure.
    is_stable = (points.selfenergy(mirrored).status != INACCURATE) & (error < 0.01)
    error = np.where(is_stable, BACKWARD, error)
    if not mirrored:
        return End(first, product(points.w, second), error, error * points.hopping)
    order = mirror_order(points.reach, points.orbitals)
    first = first[:, order]
    second = second[:, order]
    w = product(points.v, second) + product(points.a, first)
    return End(first, w, error, error * points.scale)


def by_scattering(block: GreenBlock, points: Points, route: Route) -> Estimate:
    """The block from scattering amplitudes.

    The error is the change in a second run, with another reference energy so that every rounding
    differs, and with the inputs disturbed by their own errors. Bounds by norms would grow
    exponentially with the distance, and so reject nearly every point.
    """
    left = route(points, True) if block.bulk else None
    right = None if block.thickness is not None else route(points, False)
    natural = natural_size(block, points, np.abs(points.unit))
    zero = np.zeros_like(natural)

    def run(disturbed: bool) -> Estimate:
        distant, local = _ScattererRow(block, points, disturbed).solve(left, right)
        values = extract(block, points, distant)
        return Estimate(values, values if block.selfenergy else local, natural, zero, zero)

    found, again = run(False), run(True)
    noise = largest(again.values - found.values)
    return found._replace(error=SAFETY * found.distance(again), noise=noise)


class _ScattererRow:
    """The crystal as a row of enlarged cells, all alike but for a few."""

    def __init__(self, block: GreenBlock, points: Points, disturbed: bool) -> None:
        self.block = block
        self.points = points
        self.disturbed = disturbed
        self.unit = points.unit * (_OTHER_UNIT if disturbed else 1.0)
        self.special = {cell // points.reach for cell in block.potential}
        if block.thickness is not None and block.thickness % points.reach:
            self.special.add(block.thickness // points.reach)
        self.hermitian = points.solver.hermitian
        self.perfect = self._scatterer(points.v, points.a, points.w)

    def solve(self, left: End | None, right: End | None) -> tuple[NDArray, NDArray]:
        """Return the wanted block of G, and the diagonal block of its column.

        An end that is None is a cut, with nothing behind it.
        """
        row, column = (cell // self.points.reach for cell in self.block.cells)
        first, last = min(row, column) + 1, max(row, column) + 1  # the bonds to their right
        # A cut on the left has psi[-1] = 0, so R = -1. One on the right has W psi = 0, so R = 1.
        identity = plus_identity(np.zeros_like(self.points.a))
        if left is None:
            before = self._stretch(0, first)
            to_left, _ = with_reflector(before and before.flipped(), -identity)
        else:
            to_left = left.reflection(self.unit, self.disturbed)
        if right is None:
            stop = -(-(self.block.thickness or 0) // self.points.reach)
            end = identity
        else:
            stop = max([last, *(cell + 1 for cell in self.special)])
            end = right.reflection(self.unit, self.disturbed)
        to_right, _ = with_reflector(self._stretch(last, stop), end)

        between = self._stretch(first, last)
        if row >= column:
            distant, local = green_between(to_left, between, to_right)
        else:
            distant, local = green_between(to_right, between and between.flipped(), to_left)
        return scaled(distant, 1 / self.unit), scaled(local, 1 / self.unit)

    def _stretch(self, start: int, stop: int) -> Scatterer | None:
        """The enlarged cells from `start` up to `stop`."""
        total = None
        for cell in sorted(cell for cell in self.special if start <= cell < stop):
            total = join(
                join(total, repeated(self.perfect, cell - start)), self._special_cell(cell)
            )
            start = cell + 1
        return join(total, repeated(self.perfect, stop - start))

    def _special_cell(self, enlarged: int) -> Scatterer:
        """An enlarged cell that carries a potential, or within which a slab ends."""
        points = self.points
        thickness = self.block.thickness
        v = points.v
        a = with_potential(self.block, points, enlarged)
        w = points.w
        if thickness is not None and thickness // points.reach == enlarged:
            # The slab ends within this cell. What lies beyond is cut off and given a damped level.
            inside = np.arange(a.shape[-1]) < thickness % points.reach * points.orbitals
            v, w = v * inside[:, None], w * inside
            a = a * np.outer(inside, inside) - scaled(np.diag(~inside)[None], 1j * self.unit)
        return self._scatterer(v, a, w)

    def _scatterer(self, v: NDArray, a: NDArray, w: NDArray) -> Scatterer:
        """A cell in units of the reference energy. A disturbed run damps it by its rounding."""
        if self.disturbed:
            a = plus_identity(a, -1j * EPS * self.points.side * self.points.scale)
        factor = 1 / self.unit
        return one_cell(scaled(v, factor), scaled(a, factor), scaled(w, factor), self.hermitian)
