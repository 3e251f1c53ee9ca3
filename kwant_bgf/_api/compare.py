"""Our self-energy beside kwant's, each judged by the equations that it must satisfy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapter.grid import Params
from .._adapter.internals import describe_own
from .._adapter.leads import CachedLead, evaluated, kwants_selfenergy
from .._common.arguments import as_energies, check_method
from .._common.solution import INACCURATE, LOST, POLE
from .._common.sweep import sweep
from .._common.tolerances import EPS, NODE, TOLERANCE

_SOUND = 1e-8  # the largest residual or violation of causality that a winner may have
_BESIDE = 1e-7  # the broadening from which a limit is taken, relative to the hopping
_ROWS = 20  # printed at most
_VERDICTS = {
    "agree": f"the two agree to {TOLERANCE:.0e}",
    "ours": "ours is right, kwant's is not",
    "kwant": "kwant's is right, ours is not",
    "pole": "a pole, with no finite value",
    "undecided": "they differ, and the checks cannot tell who is right",
    "neither": "neither is right",
}


@dataclass(frozen=True, eq=False, repr=False)
class Side:
    """One solver's results, which `Comparison` describes."""

    selfenergy: NDArray
    residual: NDArray
    causality: NDArray
    failures: dict[int, str]

    def __repr__(self) -> str:
        return (
            f"<largest residual {_largest(self.residual)}, largest violation of causality "
            f"{_largest(self.causality)}, failures {len(self.failures)}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The report of `compare`. Print it, or call `plot`.

    Attributes
    ----------
    energies : ndarray
        One-dimensional.
    difference : ndarray
        ``|ours - kwant's| / max(|ours|, |kwant's|)``; NaN where either gives no value. Where the
        self-energy passes through zero, a thousandth of its usual size takes the place of its norm,
        here and in `causality`.
    verdict : ndarray of str
        ``"agree"`` if the difference is at most 1e-10. ``"ours"`` or ``"kwant"`` if that side
        passes both checks to 1e-8, and the other is 100 times worse or has no value. If these
        cannot separate them, a side wins that is ten times closer to what kwant gives with a
        broadening of 1e-7 of the hopping. Otherwise it is ``"undecided"``, or ``"neither"`` if
        both fail the checks. ``"pole"`` if the self-energy is infinite.
    ours, kwant
        Each solver's results, with the attributes below. They are NaN where it gave no value.

    Notes
    -----
    ``ours.selfenergy``
        An array of shape ``(len(energies), s, s)``.
    ``ours.residual``
        ``|Sigma - V^H F| / max(|Sigma|, |V| |F|)`` with ``F = (E - h - Sigma)^-1 V``, in the
        Frobenius norm. If no F solves its own equation that well, it is the misfit of the best one.
    ``ours.causality``
        Zero for the physical branch. Otherwise the larger of two violations: the eigenvalue of
        ``Im Sigma`` with the wrong sign, relative to ``|Sigma|``, and the growth per cell of the
        waves that the self-energy sends into the lead. NaN also where gain and loss compete.
    ``ours.failures``
        A dict. For the index of each energy at which the solver raised or reported a problem, it
        has the message.
    """

    energies: NDArray
    difference: NDArray
    ours: Side
    kwant: Side
    verdict: NDArray

    def __str__(self) -> str:
        count = len(self.energies)
        lines = [
            f"Self-energy at {count} {'energy' if count == 1 else 'energies'}, ours beside "
            f"kwant's. Largest relative difference: {_largest(self.difference)}",
            f"  ours:  {repr(self.ours)[1:-1]}",
            f"  kwant: {repr(self.kwant)[1:-1]}",
        ]
        for verdict, meaning in _VERDICTS.items():
            if number := np.count_nonzero(self.verdict == verdict):
                lines.append(f"  at {number}: {meaning}")
        return "\n".join(lines + self._table())

    __repr__ = __str__

    def _table(self) -> list[str]:
        """Some energies that deserve a look, in their order. Failures get their rows first."""
        weight = np.nan_to_num(self.difference, nan=np.inf)
        weight[list(self.ours.failures)] = np.inf
        notable = np.flatnonzero((self.verdict != "agree") | np.isinf(weight))
        if not notable.size:
            return []
        shown = np.sort(notable[np.argsort(-weight[notable], kind="stable")[:_ROWS]])
        labels = [f"{self.energies[index]:.14g}" for index in shown]
        width = max(6, *map(len, labels))
        row = ("{:>%d}" % width + "  {:>10}" + "  {:>8} {:>8}" * 2 + "  {}").format  # noqa: UP031
        lines = [
            "",
            " " * (width + 12) + f"  {'residual':>17}  {'causality':>17}",
            row("energy", "difference", "ours", "kwant", "ours", "kwant", "verdict"),
        ]
        columns = [self.difference, self.ours.residual, self.kwant.residual]
        columns += [self.ours.causality, self.kwant.causality]
        for index, label in zip(shown, labels, strict=True):
            lines.append(row(label, *(_largest(c[index]) for c in columns), self.verdict[index]))
            for name, side in [("ours", self.ours), ("kwant", self.kwant)]:
                if index in side.failures:
                    lines.append(f"{'':{width}}    {name}: {side.failures[index][:90]}")
        if len(notable) > _ROWS:
            lines.append(f"... and {len(notable) - _ROWS} more: see .verdict and .difference")
        return lines

    def plot(self, ax: Any = None) -> Any:
        """Plot the difference and each side's checks against the energy. Needs matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
        x, label = self.energies.real, "energy"
        if np.iscomplexobj(self.energies):
            along_imaginary = len(x) and np.ptp(self.energies.imag) > np.ptp(x)
            x, label = (self.energies.imag, "Im energy") if along_imaginary else (x, "Re energy")

        def draw(values: NDArray, style: str, name: str, **options: Any) -> None:
            # Exact zeros would fall off a logarithmic axis.
            ax.semilogy(x, np.maximum(values, EPS / 10), style, label=name, ms=4, **options)

        draw(self.difference, "ko", "difference", fillstyle="none")
        for name, side, colour, top in [
            ("ours", self.ours, "C0", 1),
            ("kwant", self.kwant, "C1", 0),
        ]:
            draw(side.residual, ".", f"{name}: residual", color=colour)
            if np.any(acausal := side.causality > TOLERANCE):
                draw(
                    np.where(acausal, side.causality, np.nan), "x", f"{name}: acausal", color=colour
                )
            if side.failures:
                ax.vlines(
                    x[list(side.failures)],
                    top / 2,
                    top / 2 + 0.5,
                    transform=ax.get_xaxis_transform(),
                    color=colour,
                    label=f"{name}: pole or failure" if top else f"{name}: failure",
                )
        ax.axhline(TOLERANCE, color="grey", linestyle=":", label="tolerance")
        ax.set(xlabel=label, ylabel="relative error of the self-energy")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax


def compare(
    lead: Any, energies: ArrayLike, *, params: Mapping[str, Any] | None = None, method: str = "auto"
) -> Comparison:
    """Compute a lead's self-energy with our solver and with kwant's, and judge both.

    Poles, inaccurate points and kwant's exceptions become rows of the report, not warnings.

    Parameters
    ----------
    lead : kwant.Builder or finalized lead
        As for `Lead`, but it may have its own ``modes``, which a self-energy does not need. Of a
        `Lead`, only the Hamiltonian is used, not its method or `eta`.
    energies : array_like
        Real or complex. They are flattened.
    params : dict, optional
        The arguments of the value functions.
    method : {"auto", "fla", "schur", "recursive"}
        Our method.

    Returns
    -------
    Comparison
    """
    points = as_energies(energies).ravel()
    points = points.copy() if points.imag.any() else points.real.copy()
    check_method(method)
    if own := describe_own(lead, ["selfenergy"]):
        raise ValueError(f"lead is {own}, which neither solver would use. Compare its Builder.")
    lead = CachedLead(lead, method)
    cell = evaluated(lead, params)
    shape = len(points), cell.cell.interface, cell.cell.interface
    values, _, _, status = sweep([cell.selfenergy], (1, *shape), complex, points).reshaped(
        len(points)
    )
    notes = {POLE: "pole: the self-energy is infinite", INACCURATE: "may be inaccurate"}
    notes[LOST] = "too sensitive to rounding to have a value"
    failures = {i: notes[code] for i, code in enumerate(status.tolist()) if code in notes}

    matrices = lead.cell_hamiltonian(params=params), lead.inter_cell_hopping(params=params)
    ours = _judged(values, failures, points, *matrices)
    theirs = _judged(*_by_kwant(lead, points, params, shape[1:]), points, *matrices)
    floors = [_floor(energy, *matrices) for energy in points]
    difference = np.array(list(map(_relative, ours.selfenergy, theirs.selfenergy, floors)), float)
    verdict = list(map(_verdict, difference, status == POLE, _flaw(ours), _flaw(theirs)))

    # On a flat band or a crossing, many solutions pass both checks. The physical one is the limit
    # E + i0. kwant supplies that limit, so that we are not our own judge. Off the axis all its
    # waves decay, so it cannot mistake their direction, as it may beside a crossing on the axis.
    open_cases = [index for index, word in enumerate(verdict) if word == "undecided"]
    away = np.where(points[open_cases].imag < 0, -1j, 1j)
    nearby = points[open_cases] + away * _BESIDE * abs(matrices[1]).max(initial=0)
    beside = _judged(*_by_kwant(lead, nearby, params, shape[1:]), nearby, *matrices)
    for index, limit, flaw in zip(open_cases, beside.selfenergy, _flaw(beside), strict=True):
        if flaw <= _SOUND:
            verdict[index] = _closer(limit, ours.selfenergy[index], theirs.selfenergy[index])
    return Comparison(points, difference, ours, theirs, np.array(verdict, dtype=str))


def _by_kwant(
    lead: CachedLead, energies: NDArray, params: Params, shape: tuple[int, ...]
) -> tuple[NDArray, dict[int, str]]:
    """kwant's self-energies, NaN where there is none, and its failures by the energy's index."""
    values = np.full((len(energies), *shape), np.nan, dtype=complex)
    failures = {}
    for index, energy in enumerate(energies.tolist()):
        try:
            value = kwants_selfenergy(lead, energy, params)
        except Exception as error:
            failures[index] = f"{type(error).__name__}: {' '.join(str(error).split())}"
            continue
        if np.isfinite(value).all():
            values[index] = value
        else:
            failures[index] = "the result is not finite"
    return values, failures


def _largest(values: NDArray) -> str:
    return "-" if np.isnan(values).all() else f"{np.nanmax(values):.1e}"


def _floor(energy: complex, cell: NDArray, hopping: NDArray) -> float:
    """The least norm that a self-energy is taken to have, so that a zero's rounding is no error.

    Its usual size is |V|^2 / (|V| + |E - h|).
    """
    coupling, detuning = np.linalg.norm(hopping), np.linalg.norm(energy * np.eye(len(cell)) - cell)
    return float(NODE * coupling**2 / (coupling + detuning)) if coupling else 0.0


def _relative(first: NDArray, second: NDArray, floor: float) -> float:
    """The distance of two matrices over the larger one's norm; NaN unless both are finite."""
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        return np.nan
    scale = np.max([np.linalg.norm(first), np.linalg.norm(second), floor])
    return float(np.linalg.norm(first - second) / scale) if scale else 0.0


def _flaw(side: Side) -> NDArray:
    """The worse of a side's two checks at each energy; NaN where it gave no value."""
    return np.fmax(side.residual, side.causality)


def _verdict(difference: float, pole: bool, ours: float, theirs: float) -> str:
    """Who is right, given each side's flaw."""
    if pole:
        return "pole"
    if difference <= TOLERANCE:
        return "agree"
    for name, flaw, rival in [("ours", ours, theirs), ("kwant", theirs, ours)]:
        # Two sound solvers can differ by a digit or so, and more so at the level of rounding.
        if flaw <= _SOUND and not rival <= 100 * max(flaw, 10 * EPS):
            return name
    return "undecided" if ours <= _SOUND or theirs <= _SOUND else "neither"


def _closer(limit: NDArray, ours: NDArray, theirs: NDArray) -> str:
    """Whose self-energy is a digit closer to the limit from off the axis."""
    our_distance, their_distance = np.linalg.norm(ours - limit), np.linalg.norm(theirs - limit)
    if 10 * our_distance < their_distance:
        return "ours"
    if 10 * their_distance < our_distance:
        return "kwant"
    return "undecided"


def _judged(
    values: NDArray,
    failures: dict[int, str],
    energies: NDArray,
    cell: NDArray,
    hopping: NDArray,
) -> Side:
    """Check one solver's self-energies against the lead's matrices, as kwant evaluates them."""
    loss = np.linalg.eigvalsh(0.5j * (cell - cell.conj().T))
    noise = len(cell) * EPS * abs(cell).max() if loss.any() else 0
    checks = np.full((2, len(energies)), np.nan)
    for index, (energy, sigma) in enumerate(zip(energies, values, strict=True)):
        if np.isfinite(sigma).all():
            # The sign of Im(E - h) tells retarded from advanced; E + i0 counts as positive.
            damping = energy.imag + np.where(abs(loss) > noise, loss, 0)
            sign = 1 if damping.min() >= 0 else -1 if damping.max() <= 0 else np.nan
            checks[:, index] = _check(sigma, energy, cell, hopping, sign)
    return Side(values, checks[0], checks[1], failures)


def _check(
    sigma: NDArray, energy: complex, cell: NDArray, hopping: NDArray, sign: float
) -> tuple[float, float]:
    """The residual of Dyson's equation and the violation of causality.

    Both need the transfer matrix g V. Two ways to solve for it are tried, and the better result
    counts. `sign` is 1 for a retarded function, -1 for an advanced one, and NaN if that cannot be
    told.
    """
    size = len(sigma)
    if not hopping.any():
        return float(sigma.any()), 0.0
    inverse_green = energy * np.eye(len(cell)) - cell - np.pad(sigma, (0, len(cell) - size))
    gain = 0.0
    if not np.isnan(sign):
        gain = np.linalg.eigvalsh(sign * (sigma - sigma.conj().T) / 2j)[-1]
        gain /= max(float(np.linalg.norm(sigma)), _floor(energy, cell, hopping))

    found = [(np.inf, np.nan)]
    # On a flat band g has a pole that Sigma does not see: only least squares finds g V there.
    for solve in (np.linalg.solve, lambda a, b: np.linalg.lstsq(a, b, rcond=None)[0]):
        try:
            transfer = solve(inverse_green, hopping)
            growth = abs(np.linalg.eigvals(transfer[:size])).max() - 1
        except np.linalg.LinAlgError:
            continue
        terms = np.linalg.norm(inverse_green) * np.linalg.norm(transfer) + np.linalg.norm(hopping)
        # Least squares returns something also where there is no solution, so its misfit counts too.
        unsolved = np.linalg.norm(inverse_green @ transfer - hopping) / terms
        # Where Sigma passes through zero, rounding in the hopping still sets its accuracy.
        error = np.linalg.norm(sigma - hopping.conj().T @ transfer)
        scale = max(np.linalg.norm(sigma), np.linalg.norm(hopping) * np.linalg.norm(transfer))
        residual = max(unsolved, error / scale if error else 0.0)
        found.append((float(residual), np.nan if np.isnan(sign) else float(max(0, gain, growth))))
        if np.fmax(*found[-1]) <= TOLERANCE:
            break
    return min(found, key=lambda pair: np.fmax(*pair))
