"""A current-phase relation, beside a Matsubara sum through kwant's sparse solver."""

import kwant
import numpy as np
from timing import number, race, row, table

import kwant_bgf as bgf

ONE, X, Y, Z = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
CHARGE, HOPPING = np.kron(Z, ONE), np.kron(Z, 0.3j * Y - ONE)
CHAIN, GAP, LENGTH = kwant.lattice.chain(norbs=4), 0.1, 120
BOND = CHAIN(LENGTH // 2), CHAIN(LENGTH // 2 - 1)


def _junction() -> kwant.Builder:
    """A Rashba wire between two superconductors, with their phase difference on one bond."""
    normal = 1.5 * CHARGE + 0.05 * np.kron(ONE, X)
    syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([1]))
    syst[(CHAIN(x) for x in range(LENGTH))] = normal
    lead[CHAIN(0)] = normal + GAP * np.kron(X, ONE)
    syst[CHAIN.neighbors()] = lead[CHAIN.neighbors()] = HOPPING
    syst[BOND] = _bond
    syst.attach_lead(lead.reversed())
    syst.attach_lead(lead)
    return syst


def _bond(to: object, from_: object, phase: float) -> np.ndarray:
    return np.exp(0.5j * phase * CHARGE.diagonal())[:, None] * HOPPING


def _matsubara(probed: kwant.system.FiniteSystem, phase: float, count: int) -> float:
    flow, total = CHARGE @ _bond(*BOND, phase), 0.0
    for frequency in np.pi * GAP / 30 * (2 * np.arange(count) + 1):
        green = kwant.greens_function(
            probed, 1j * frequency, (), [2], [2], False, params={"phase": phase}
        ).data
        total += 2 * GAP / 30 * np.trace(flow @ (green[4:, :4] + green[:4, 4:].conj().T)).imag
    return total


def current_phase() -> None:
    table(
        "A current-phase relation of 40 phases, for 120 sites of 4 orbitals at Delta / 30.",
        *("Times faster", "Ours, seconds", "kwant, 200 frequencies a phase", "Difference"),
    )
    syst, phases = _junction(), np.linspace(0, 2 * np.pi, 40)
    plain = syst.finalized()
    # With no self-energy, this lead only makes kwant return the Green's function on the bond.
    probe = kwant.builder.SelfEnergyLead(lambda energy, args=(): np.zeros((8, 8)), BOND, ())
    syst.leads.append(probe)
    probed = syst.finalized()

    def ours() -> np.ndarray:
        options = {"operator": CHARGE, "sweep": {"phase": phases}, "threads": 1}
        return bgf.Device(plain).current([BOND], 0, GAP / 30, **options)[:, 0]

    # Every phase costs kwant the same.
    (time, currents), (other, current) = race(
        ours, lambda: _matsubara(probed, phases[12], 200), rounds=3
    )
    other, difference = other * len(phases), abs(current / currents[12] - 1)
    row(number(other / time), number(time), number(other), f"{difference:.0e}")
