"""The other ways to a self-energy, and a reference to judge them all by.

Each takes the cell's Hamiltonian h and the square hopping v = <1|H|0>.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

ETA = 1e-3


def _in_batches(solve: Callable, energies: np.ndarray, size: int) -> np.ndarray:
    """Stacks that fit the cache are faster than one of all the energies."""
    batches = max(1, min(len(energies), len(energies) * size**2 // 20_000))
    return np.concatenate([solve(part) for part in np.array_split(energies, batches)])


def decimated_green(h: np.ndarray, v: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Sancho-Rubio decimation, stacked over energies, which drop out as they converge."""
    size = len(h)

    def solve(part: np.ndarray) -> np.ndarray:
        bulk = (part + 1j * ETA)[:, None, None] * np.eye(size) - h
        surface, active = bulk.copy(), np.arange(len(part))
        hops = np.tile(np.hstack([v, v.conj().T]), (len(part), 1, 1)).astype(complex)
        while len(active):
            solved = np.linalg.solve(bulk, hops)
            # One product gives all four of (forward, backward) g (forward, backward).
            terms = np.concatenate([hops[..., :size], hops[..., size:]], axis=1) @ solved
            surface[active] -= terms[:, size:, :size]
            bulk = bulk - terms[:, size:, :size] - terms[:, :size, size:]
            hops = np.concatenate([terms[:, :size, :size], terms[:, size:, size:]], axis=2)
            going = abs(hops.view(float)).max(axis=(1, 2)) > 1e-7  # What is left is its square.
            if not going.all():
                active, bulk, hops = active[going], bulk[going], hops[going]
        return np.linalg.inv(surface)

    return _in_batches(solve, energies, size)


def decimation(h: np.ndarray, v: np.ndarray, energies: np.ndarray) -> np.ndarray:
    return v.conj().T @ decimated_green(h, v, energies) @ v


def recursion(h: np.ndarray, v: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """The paper's baseline: 100 cells, added one at a time."""

    def solve(part: np.ndarray) -> np.ndarray:
        shifted, sigma = (part + 1j * ETA)[:, None, None] * np.eye(len(h)) - h, 0
        for _ in range(100):
            sigma = v.conj().T @ np.linalg.solve(shifted - sigma, v[None])
        return sigma

    return _in_batches(solve, energies, len(h))


def sisl_solver(h: np.ndarray, v: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A loop over sisl's RecursiveSI, whose set-up is not timed."""
    import sisl

    lattice = sisl.Lattice([1, 10, 10], nsc=[3, 1, 1])
    geometry = sisl.Geometry([0, 0, 0], sisl.Atom(1, R=[1.1] * len(h)), lattice)
    by_offset = {0: h, 1: v.conj().T, -1: v}
    matrix = np.hstack([by_offset[offset] for offset in lattice.sc_off[:, 0]])
    hamiltonian = sisl.Hamiltonian.fromsp(geometry, scipy.sparse.csr_matrix(matrix))
    lead = sisl.RecursiveSI(hamiltonian, "+A", eta=ETA)
    return lambda energies: np.array([lead.self_energy(energy) for energy in energies])


def refined(h: np.ndarray, v: np.ndarray, energy: float, sigma: np.ndarray) -> np.ndarray:
    """The reference: Newton's method on kwant's `sigma`, with residuals in extended precision.

    The transfer matrix solves v + (h - E) F + v^H F^2 = 0, and Sigma = v^H F.
    """
    one, w = np.eye(len(h)), v.conj().T
    transfer = np.linalg.solve(energy * one - h - sigma, v).astype(np.clongdouble)
    for _ in range(2):
        inverse_green = h - np.longdouble(energy) * one + w @ transfer
        residual = (v + inverse_green @ transfer).astype(complex)
        left, source = (np.linalg.solve(inverse_green.astype(complex), -x) for x in (w, residual))
        # step - left step F = source, in the two Schur bases.
        (s, p), (t, q) = (scipy.linalg.schur(x.astype(complex)) for x in (left, transfer))
        step = p.conj().T @ source @ q
        for j in range(len(h)):
            known = step[:, j] + s @ (step[:, :j] @ t[:j, j])
            step[:, j] = scipy.linalg.solve_triangular(one - t[j, j] * s, known)
        transfer = transfer + p @ step @ q.conj().T
    return (w @ transfer).astype(complex)
