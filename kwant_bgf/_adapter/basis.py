"""The basis that kwant's solvers would use for the modes of one of kwant's own leads.

Phases, and the basis among degenerate modes, are whatever kwant's eigensolver returns. Scripts
combine amplitudes with ``lead.modes``, so ours must be in that basis too. kwant's modes only choose
a unitary rotation of ours. Their errors therefore reach no result, and S stays unitary.
"""

import contextlib
import copy
import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._chain.gauge import nearest_rotation
from .._chain.modes import Modes
from .._common.caches import Memo
from .._common.solution import GOOD
from .availability import require_kwant

kwant = require_kwant()


def as_modes(propagating: Any, stabilized: Any, size: int) -> Modes:
    """What a lead's ``modes`` has returned, as far as a device with this interface `size` needs."""
    counts = list(getattr(propagating, "block_nmodes", None) or [stabilized.nmodes])
    none = np.zeros((0, 0))
    modes = Modes(none, none, none, none, none, sum(counts), np.zeros((size, 0)), 0, GOOD, 0.0)
    if len(stabilized.vecs):
        coupling = np.eye(size) if stabilized.sqrt_hop is None else stabilized.sqrt_hop
        modes = modes._replace(
            after=stabilized.vecs, before=stabilized.vecslmbdainv, coupling=coupling
        )
    return modes._replace(counts=counts)


class KwantsBasis:
    """A lead as kwant's mode solver would have seen it in one call.

    That solver repeats its basis only for input that is equal to the last bit. So this keeps the
    very hopping and cell (V, h) of the call, without their zeros, and the `declared` symmetries.
    """

    def __init__(self, matrices: NDArray, interface: int, declared: Any) -> None:
        self._is_used = matrices != 0
        self._values = matrices[self._is_used]
        self._interface = interface
        self._declared = declared
        self._memo = Memo()

    # What `InfiniteSystem.modes` asks of a lead. It changes what it gets, so each is a new object.

    def cell_hamiltonian(self, *_: Any, **__: Any) -> NDArray:
        return self._matrices()[1]

    def inter_cell_hopping(self, *_: Any, **__: Any) -> NDArray:
        return self._matrices()[0, :, : self._interface]

    def discrete_symmetry(self, *_: Any, **__: Any) -> Any:
        return copy.copy(self._declared or kwant.physics.DiscreteSymmetry())

    def _matrices(self) -> NDArray:
        matrices = np.zeros(self._is_used.shape, complex)
        matrices[self._is_used] = self._values
        return matrices

    def _solve(self, energy: float, is_blurred: bool) -> tuple[Any, Any] | None:
        # It has no digit of ours to spoil, so its failures are of no concern. On a very flat edge
        # it also warns. Only there is that silenced, since the filter acts on all the threads.
        quiet = warnings.catch_warnings(action="ignore") if is_blurred else contextlib.nullcontext()
        with np.errstate(all="ignore"), quiet:
            try:
                return kwant.system.InfiniteSystem.modes(self, energy)
            except Exception:
                return None

    def turn(self, ours: Modes, energy: float) -> tuple[NDArray, Modes]:
        """Return the unitary U that takes our modes to kwant's basis, and ``ours @ U``.

        U is the identity where kwant has no modes, or none that are near such a rotation.
        """
        solve = functools.partial(self._solve, energy, ours.is_blurred)
        # Some scripts put a mode solver of their own in the place of kwant's.
        key = energy, kwant.physics.modes, kwant.system.InfiniteSystem.modes
        found = self._memo("modes", key, solve) if ours.count else None
        rotation = found and nearest_rotation(ours, as_modes(*found, self._interface))
        if found is None or rotation is None:
            return np.eye(2 * ours.count), ours
        theirs = found[0]
        # A new mode is made of old ones that have its momentum and velocity.
        shares = abs(rotation.T) ** 2
        roots = shares @ np.exp(1j * ours.momenta)
        # On the border of the zone, kwant decides between k = pi and -pi.
        momenta = theirs.momenta + np.angle(roots * np.exp(-1j * theirs.momenta))
        # kwant's wave functions may differ in sign from the modes that it builds S from.
        psi = ours.wave_functions @ rotation
        psi *= np.exp(1j * np.angle((psi.conj() * theirs.wave_functions).sum(axis=0)))
        velocities = 1 / (shares @ (1 / ours.velocities))
        return rotation, ours._replace(wave_functions=psi, velocities=velocities, momenta=momenta)
