"""The conservation law and the discrete symmetries that a lead declares."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common.tolerances import ROUNDING, TOLERANCE
from .internals import declared_values

# kwant's keyword: (its name in kwant's warning, whether antiunitary, the sign that H acquires)
_DISCRETE = {
    "time_reversal": ("Time reversal", True, 1),
    "particle_hole": ("Particle-hole", True, -1),
    "chiral": ("Chiral", False, -1),
}


class Symmetries(NamedTuple):
    """The declared symmetries that hold, as sparse matrices, and the names of the others."""

    projectors: list[Any] | None
    discrete: dict[str, Any]
    broken: list[str]

    def at(self, energy: float) -> dict[str, Any]:
        """The discrete symmetries that map this energy to itself."""
        return {k: v for k, v in self.discrete.items() if energy == 0 or _DISCRETE[k][2] == 1}


class Declarations:
    """Evaluates what a finalized lead declares: once only, if no function is involved."""

    def __init__(self, lead: Any) -> None:
        values = declared_values(lead)
        self.empty, self._constant = not values, not any(map(callable, values))
        self._known: tuple[Any, Any] | None = None

    def evaluate(
        self, lead: Any, args: Sequence[Any], params: Mapping[str, Any] | None
    ) -> tuple[Any, Any]:
        """kwant's ``DiscreteSymmetry``, and a key that is equal for equal ones."""
        if self._known is not None:
            return self._known
        declared = lead.discrete_symmetry(args, params=params)
        matrices = [*(declared.projectors or ()), *declared[1:]]
        key = [None if matrix is None else _fingerprint(matrix.tocsr()) for matrix in matrices]
        if self._constant:
            self._known = declared, key
        return declared, key


def _fingerprint(matrix: Any) -> tuple[Any, ...]:
    return matrix.shape, matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes()


def validate(declared: Any, hopping: np.ndarray, cell: np.ndarray) -> Symmetries:
    """Sort the declared symmetries into those that the lead has and those that it breaks.

    kwant's own test has an absolute threshold, which every Hamiltonian in joules passes.
    """
    traceless = cell - np.trace(cell) / len(cell) * np.eye(len(cell))
    spread = max(abs(traceless).max(), abs(hopping).max())
    limit = TOLERANCE * spread + 4 * ROUNDING * abs(cell).max()
    projectors, discrete, broken = declared.projectors, {}, []
    both = np.array([hopping, cell])

    if projectors is not None:
        basis = np.hstack([projector.toarray() for projector in projectors])
        block = np.repeat(np.arange(len(projectors)), [p.shape[1] for p in projectors])
        mixing = (basis.conj().T @ both @ basis)[:, block[:, None] != block]
        if abs(mixing).max(initial=0) > limit:
            projectors = None
            broken.append("Conservation law")
    for keyword, (name, antiunitary, sign) in _DISCRETE.items():
        operator = getattr(declared, keyword)
        if operator is None:
            continue
        unitary = operator.toarray()
        image = sign * (both.conj() if antiunitary else both)
        if abs(both @ unitary - unitary @ image).max() > limit:
            broken.append(name)
        else:
            discrete[keyword] = operator
    return Symmetries(projectors, discrete, broken)
