"""The FLA route's front: it prepares the polynomials once, and calls the kernel."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _kernels
from .._chain.blocks import at_energy, enlarge
from .._chain.modes import Modes, ModeStack
from .._chain.sectors import Sectors
from .._common.caches import once
from .._common.matrices import dagger, largest, plus_identity, runs
from .._common.solution import FLA, GOOD, INACCURATE, NAN, Request, Solution
from .._common.tolerances import RESOLVED, SAFETY, ZERO
from .costs import ALWAYS_RECURRENCE, recurrence_is_tried
from .interpolation import fewest_energies
from .recurrence import polynomials
from .waves import normalised_waves

_OVERLAP_BATCH = 1 << 18  # Entries of adjugates that are held at a time.
#: After so many failures in a row, a loop tries the recurrence only at every `_RETRY`-th call.
_IN_A_ROW, _RETRY = 3, 16
_NO_ENERGY = np.zeros(1, complex)


class _Frames(NamedTuple):
    """The basis u of each sector's modes: V's right singular vectors, in the kernel's units."""

    rows: NDArray  # (S, n, n) for S sectors: u^H, with a zero row for each zero singular value.
    rows_w: NDArray  # u^H W
    columns: NDArray  # u / scale, where `scale` is the kernel's unit of energy.
    hops: NDArray  # (S, n): which of the singular values are not zero.
    root_scale: NDArray  # (S, 1, 1): the square root of `scale`.
    slowest: NDArray  # A lower speed cannot be told from that of a flat band.


class FLASolver:
    """Solves all the sectors at all the energies. If `alone`, no other solver comes after it."""

    def __init__(self, sectors: Sectors, alone: bool = False) -> None:
        self._sectors, self._alone = sectors, alone
        # For each quantity: at how many single energies in a row it has failed, and the latest.
        self._failures: dict[str, tuple[int, complex]] = {}

    def improve(self, best: Solution, request: Request) -> None:
        """As the first solver, it has no earlier result to keep, and writes failed points too.

        It marks every point as FLA's, tried or not. Modes with an overlap are never tried.
        """
        sectors = self._sectors
        quantity = request.quantity
        best.method.fill(FLA)
        if self._is_tried(request) and not self._keeps_failing(request):
            if quantity == "subspace":
                self._subspace(best, request)
            elif quantity != "modes":
                self._matrices(best, request)
            elif sectors.overlap is None:
                self._modes(best, request)
            if self._failures and not best.status.all():
                self._failures.pop(quantity, None)
        if self._alone and quantity != "modes":
            best.values[~(best.error < np.inf)] = NAN

    def _keeps_failing(self, request: Request) -> bool:
        """Whether to spare a call of a loop the attempt. Count it as a failure, until it is none.

        A small sector is always tried, since that costs next to nothing. So are modes, whose basis
        must not depend on earlier calls.
        """
        if self._alone or len(request.energies) > 1 or self._sectors.size <= ALWAYS_RECURRENCE:
            return False
        if request.quantity == "modes":
            return False
        failures, latest = self._failures.get(request.quantity, (0, NAN))
        failures += latest != request.energies[0]  # A call that is repeated must change nothing.
        self._failures[request.quantity] = failures, request.energies[0]
        return failures > _IN_A_ROW and failures % _RETRY > 0

    def _is_tried(self, request: Request) -> bool:
        """Whether the recurrence is likely to pass the check, and no other solver is quicker."""
        sectors = self._sectors
        energies = request.energies
        orbitals = sectors.orbitals
        if request.quantity == "modes":  # They get no Newton step, so they fail on smaller cells.
            orbitals = 3 * orbitals // 2
        elif (
            sectors.size > ALWAYS_RECURRENCE and request.quantity != "subspace" and not self._alone
        ):
            # Where it repays its nodes several times, interpolation is hardly slower, and surer.
            is_long = len(energies) >= 4 * fewest_energies(sectors, request)
            if orbitals > ALWAYS_RECURRENCE and is_long:
                return False
            # Polynomials that serve one or two points cost more than decimation.
            fleeting = sectors.overlap is not None or (sectors.sets > 1 and len(energies) < 3)
            if fleeting and energies.imag.all():
                return False
        tried = recurrence_is_tried(orbitals, sectors.reach, self._alone)
        return tried and not request.backward_stable

    @once
    def _polynomials(self) -> tuple[Any, ...]:
        return polynomials(self._sectors.blocks, self._sectors.passive, self._sectors.floor)

    @once
    def _kernel(self) -> Any:
        return _kernels.widest.Kernel(*self._polynomials)

    def _matrices(self, best: Solution, request: Request) -> None:
        """Solve for Sigma, g, the trace of g, or the bulk function."""
        sectors = self._sectors
        quantity, energies, tolerance, *_ = request
        if sectors.overlap is None:
            self._kernel.run(energies, quantity, tolerance, best.values, best.error, best.status)
            return
        # FLA expands det(E - H), so with an overlap it runs on H - E S, once for each energy.
        # Each pair of a sector s and an energy j thus becomes a set with a single point.
        batch = max(1, _OVERLAP_BATCH // (sectors.blocks[0].size * sectors.orbitals))
        values, error, _, status = (x.reshape(best.error.size, 1, *x.shape[2:]) for x in best)
        for start in range(0, len(error), batch):
            some = np.s_[start : start + batch]
            s, j = np.divmod(np.arange(len(error))[some], len(energies))
            blocks = at_energy(sectors.blocks[s], sectors.overlap[s], energies[j])
            # That leaves the energy zero, which the kernel takes as E + i0.
            # So below the axis, solve the conjugate problem and conjugate the result.
            below = energies[j].imag < 0
            sides = sectors.passive
            blocks[below] = blocks[below].conj()
            # The first flag is for the energy's own side of the axis. The kernel reads two true
            # flags as Hermitian, which H - E S is only at a real energy.
            passive = np.stack([sides[s, below.astype(int)], sides[s].all(axis=1)], 1)
            passive[:, 1] &= energies[j].imag == 0
            found = _kernels.widest.Kernel(*polynomials(blocks, passive, sectors.floor))
            found.run(_NO_ENERGY, quantity, tolerance, values[some], error[some], status[some])
            values[some][below] = values[some][below].conj()

    def _subspace(self, best: Solution, request: Request) -> None:
        """Find the retarded solutions as the span of (1, F), with the transfer matrix F = g V.

        The span suffers the absolute error of F, which is large beside a pole of g.
        """
        sectors = self._sectors
        shape = (*best.error.shape, self._sectors.size, self._sectors.size)
        green = np.empty(shape, complex)
        found = best._replace(values=green.reshape(*shape[:2], -1))
        self._matrices(found, request._replace(quantity="green"))
        overlap = None if sectors.overlap is None else sectors.overlap[:, None]
        v = enlarge(at_energy(sectors.blocks[:, None], overlap, request.energies))[:, :, 0]
        with np.errstate(all="ignore"):
            best.error[...] *= np.maximum(1, sectors.size * largest(green) * largest(v))
        served = best.error <= request.tolerance
        best.status[...] = np.where(served, GOOD, INACCURATE)
        if served.any():
            transfer = green[served] @ v[served]
            pairs = np.concatenate([plus_identity(0 * transfer), transfer], axis=1)
            best.values[served] = np.linalg.qr(pairs)[0].reshape(len(pairs), -1)

    @once
    def _frames(self) -> _Frames:
        cells = self._polynomials[0].matrices
        scale = self._polynomials[0].scale
        _, values, rows = np.linalg.svd(cells[:, 0])
        hops = values > ZERO * np.maximum(values[:, 0], self._sectors.floor / scale)[:, None]
        rows = rows * hops[..., None]
        roots = np.sqrt(scale)[:, None, None]
        slowest = RESOLVED * np.maximum(1, self._sectors.floor / scale)
        return _Frames(rows, rows @ cells[:, 2], dagger(rows) / roots**2, hops, roots, slowest)

    def _normalised_waves(self, energies: NDArray) -> tuple[NDArray, ...]:
        """Return the vectors, speeds, roots, counts and errors of the modes, in the kernel's units.

        The kernel gives Sigma and the propagating waves. `normalised_waves` gives those unit
        currents, adds the decaying solutions, and measures the defect of the currents between them.

        Each point has `counts` incoming modes, as many outgoing ones, and then decaying ones:
        `ranks + counts` in all. `vectors` has the axes (before / after / psi, point, mode, row).
        The points run through the sectors, and within each through the energies.
        """
        rows, rows_w, columns, hops, _, slowest = self._frames
        points, n = (len(rows), len(energies)), hops.shape[1]
        sigma = np.empty((*points, n * n), complex)
        error = np.empty(points)
        waves = self._kernel.run(energies, "modes", 0.0, sigma, error, np.empty(points, np.uint8))
        with np.errstate(all="ignore"):  # The points that failed hold anything.
            sigma = rows[:, None] @ sigma.reshape(*points, n, n) @ columns[:, None]
            *found, defects = normalised_waves(
                sigma.reshape(-1, n, n),
                waves.reshape(-1, n + 1, 2 * n),
                rows,
                rows_w,
                hops.sum(axis=1),
                slowest,
            )
        return *found, np.maximum(error.ravel(), SAFETY * defects)

    def waves(self, request: Request) -> ModeStack | None:
        """The unsorted propagating modes of all the sectors at many energies, if FLA is tried."""
        if not self._is_tried(request) or self._sectors.overlap is not None:
            return None
        vectors, speeds, roots, counts, error = self._normalised_waves(request.energies)
        root_scale = self._frames.root_scale.ravel()
        bases = self._sectors.bases
        points = len(bases), len(request.energies)
        is_found = np.asarray((error <= request.tolerance).reshape(points).all(axis=0))
        counts = counts.reshape(points) * is_found

        # A sector gets as many slots as it has modes at any energy. `place` leads from each
        # (direction, energy, slot) to its point and its mode.
        most = counts.max(axis=1)
        sectors = np.arange(len(most)).repeat(most)
        ranks = runs(0 * most, most)
        counts = counts[sectors].T
        is_used = ranks < counts
        place = sectors * points[1] + np.arange(points[1])[:, None], ranks + [0 * counts, counts]
        psi = np.where(is_used[..., None], vectors[2][place], 0) / root_scale[sectors, None]
        psi = (psi.swapaxes(1, 2) @ bases[sectors].swapaxes(1, 2)).swapaxes(1, 2)
        velocities = np.where(is_used, speeds[place], 0) * root_scale[sectors] ** 2
        return ModeStack(psi, velocities, np.angle(np.where(is_used, roots[place], 1)), is_found)

    def _modes(self, best: Solution, request: Request) -> None:
        """Give the sectors that pass the checks one unsorted `Modes` for them all."""
        _, _, columns, hops, root_scale, _ = self._frames
        bases = self._sectors.bases
        vectors, speeds, roots, counts, error = self._normalised_waves(request.energies)
        ranks, n = hops.sum(axis=1), hops.shape[1]
        with np.errstate(all="ignore"):
            # Back to the lead's basis and units: psi / sqrt(scale) has a unit current there.
            psi = bases @ (vectors[2].swapaxes(1, 2) / root_scale)
        coupling = bases @ (columns * root_scale**3)  # u sqrt(scale)
        speeds = speeds * root_scale[:, 0] ** 2
        best.error[:, 0] = error
        served = error <= request.tolerance
        best.status[:, 0] = np.where(served, GOOD, INACCURATE)
        if not served.any():
            return

        if len(served) == 1:
            rank, count = ranks[0], counts[0]
            before, after = vectors[:2, 0, : rank + count, :rank].swapaxes(1, 2)
            moving: tuple[Any, ...] = 0, slice(2 * count)
            psi = psi[0, :, : 2 * count]
            coupling = coupling[0, :, :rank]
        else:  # The same selection for all the served sets, side by side.
            index = np.arange(2 * n)
            ends = ((ranks + counts) * served)[:, None]
            propagating = index < 2 * (counts * served)[:, None]
            moving = np.nonzero(propagating)
            decaying = np.nonzero(~propagating & (index < ends))
            sets, mode = np.concatenate([moving, decaying], axis=1)
            row_sets, row = np.nonzero(hops & served[:, None])
            # A mode has amplitudes only on the rows of its own sector.
            before, after = vectors[:2, sets, mode, row[:, None]] * (row_sets[:, None] == sets)
            psi = psi[moving[0], :, moving[1]].T
            coupling = coupling[row_sets, :, row].T
        momenta = np.angle(roots[moving])
        found = psi, speeds[moving], momenta, after, before, len(momenta) // 2, coupling
        modes = np.empty((), object)  # NumPy would unpack a bare `Modes`, which is a tuple.
        modes[()] = Modes(*found, FLA, GOOD, float(error[served].max()))
        best.values[served] = modes
