"""Turn the null vectors of a `Problem` into states on the region and its leads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.matrices import dagger
from .._common.tolerances import TOLERANCE, ZERO
from .problem import Problem
from .search import Cluster
from .tails import Tail, longest_decay


class State(NamedTuple):
    """A bound state, normalised over the region and the leads."""

    energy: float
    inner: NDArray  #: the wave function on the region
    tails: list[Tail]

    def decay_length(self) -> float:
        """Return the longest decay length in any lead, in enlarged cells."""
        return longest_decay(self.tails)


#: A linear map from a state to a vector. Degenerate states are chosen orthogonal under it.
Probe = Callable[[State], NDArray]


def without_leaks(cluster: Cluster, exits: list[tuple[NDArray, NDArray]]) -> Cluster:
    """Keep the combinations that no exit, a pair (orbitals, hopping), carries away.

    A leak within the tolerance gives a width, its square, below the rounding of the energy.
    """
    leak = np.vstack([hopping @ cluster.vectors[orbitals] for orbitals, hopping in exits])
    _, sizes, right = np.linalg.svd(leak)
    mixing = dagger(right[(sizes > TOLERANCE).sum() :])
    energies, rotation = np.linalg.eigh(dagger(mixing) * cluster.energies @ mixing)
    return cluster._replace(energies=energies, vectors=cluster.vectors @ mixing @ rotation)


def states(
    problem: Problem, cluster: Cluster, places: list[tuple[int, NDArray]], probe: Probe
) -> list[State]:
    """Return the states of a cluster; `places` holds the lead and the basis of each joint."""
    if not len(cluster.energies):
        return []
    parts = [
        (own, lead, basis @ frame.second, frame.step(), joint.closure.norm(frame))
        for own, (lead, basis), joint, frame in zip(
            problem.slices, places, problem.joints, cluster.frames, strict=True
        )
    ]

    def state(energy: float, vector: NDArray) -> State:
        tails = [
            Tail(lead, readout, step, vector[own], np.vdot(vector[own], norm @ vector[own]).real)
            for own, lead, readout, step, norm in parts
        ]
        return State(float(energy), vector[: problem.inner], tails)

    vectors = cluster.vectors
    if len(cluster.energies) > 1 and np.ptp(cluster.energies) <= ZERO * problem.scale:
        seen = np.transpose([probe(state(0.0, vector)) for vector in vectors.T])
        vectors = vectors @ np.linalg.eigh(-dagger(seen) @ seen)[1]
    return [
        state(energy, vector / _phase(state(energy, vector)))
        for energy, vector in zip(cluster.energies, vectors.T, strict=True)
    ]


def _phase(state: State) -> complex:
    """Return the phase of a large amplitude. Dividing by it makes real problems' states real."""
    values = np.concatenate([state.inner, *(tail.readout @ tail.start for tail in state.tails)])
    if state.inner.size == 0 or np.abs(state.inner).max() < 1e-3 * np.abs(values).max():
        lead = max(state.tails, key=lambda tail: tail.weight).lead
        values = np.sum([t.readout @ t.start for t in state.tails if t.lead == lead], axis=0)
    else:
        values = state.inner
    # The first of the large ones, so that rounding does not choose among equals.
    chosen = values[np.argmax(np.abs(values) > 0.9 * np.abs(values).max())]
    return chosen / abs(chosen)
