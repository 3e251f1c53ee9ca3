# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 7. A Dirac cone from a Wannier90 file
#
# **Given the bulk Hamiltonian of an insulator, as a first-principles code writes it, is its surface
# a metal?**
#
# In a topological insulator such as Bi₂Se₃, spin-orbit coupling reverses the order of two bands of
# opposite parity. Outside the crystal the order is normal, so the gap has to close on the way: at
# the surface. The states there form a single Dirac cone, in which the spin is locked at right
# angles to the momentum. Time reversal keeps the tip of the cone from opening.
#
# A slab calculation shows both faces at once, and opens a false gap when the slab is thin. A half
# space has neither fault.
#
# ## A file to read
#
# Wannier90 stores a Hamiltonian in `seedname_hr.dat`, as matrices
# $H_{mn}(R) = \langle m, 0|H|n, R\rangle$ with $H(k) = \sum_R H(R)\,e^{ik\cdot R}$. We write such a
# file for a model whose surface can be solved exactly. It has two orbitals ($\tau$) and spin
# ($\sigma$) on a cubic lattice:
#
# $$
# H = E_F + t\,\big[(M - \cos k_x - \cos k_y - \cos k_z)\,\tau_z + \sin k_z\,\tau_y
# + (\sin k_x\,\sigma_y - \sin k_y\,\sigma_x)\,\tau_x\big] .
# $$
#
# For $1 < M < 3$ the bands are reversed at $k = 0$ only. Our numbers give a gap of 0.3 eV.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kwant_bgf as bgf

one, z = np.eye(2), np.diag([1, -1])
x, y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
FERMI, T, M = 4.0, 0.3, 2.5  # The first two are in eV.


def hr_file(mass):
    """The text of the model's _hr.dat file. The matrices are np.kron(orbital, spin)."""
    matrices = {(0, 0, 0): FERMI * np.eye(4) + T * mass * np.kron(z, one)}
    sines = {(1, 0, 0): np.kron(x, y), (0, 1, 0): -np.kron(x, x), (0, 0, 1): np.kron(y, one)}
    for R, sine in sines.items():
        matrices[R] = T * (-np.kron(z, one) - 1j * sine) / 2
        matrices[tuple(-r for r in R)] = matrices[R].conj().T

    # A comment, the numbers of orbitals and of vectors R, and the degeneracy of each R.
    lines = ["A cubic topological insulator", "4", str(len(matrices)), "    1" * len(matrices)]
    for R, matrix in sorted(matrices.items()):
        for n, m in np.ndindex(4, 4):
            indices = "".join(f"{i:5}" for i in (*R, m + 1, n + 1))
            lines.append(f"{indices}{matrix[m, n].real:12.6f}{matrix[m, n].imag:12.6f}")
    return "\n".join(lines) + "\n"


def read_crystal(mass):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "insulator_hr.dat"
        path.write_text(hr_file(mass))
        return bgf.read_wannier90(path)


print(*hr_file(M).splitlines()[:8], "...", sep="\n")

# %% [markdown]
# ## The surface
#
# `read_wannier90` returns a kwant Builder with three translational symmetries. From here on, a file
# for a real material is treated in the same way. We cut along the (001) plane, so $k$ is a pair
# $(k_1, k_2) = (k_x, k_y)$. The energies are those of the file: the Fermi energy is not subtracted.

# %%
surface = bgf.SemiInfinite(read_crystal(M), normal=(0, 0, 1))

path = np.linspace((-1.5, 0), (1.5, 0), 201)
energies = FERMI + np.linspace(-0.5, 0.5, 201)

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
bgf.plot.spectral_map(surface, energies, path, eta=0.004, bulk=True, ax=left)
bgf.plot.spectral_map(surface, energies, path, eta=0.004, ax=right)
left.set(title="Bulk", ylabel="energy (eV)")
right.set(title="(001) surface", ylabel="")
plt.show()

# %% [markdown]
# The bulk has a gap, and the surface has a cone inside it.
#
# ## The known answer
#
# The terms in $k_z$ are those of tutorial 2. They bind one state for each spin, which falls by a
# factor $a = M - \cos k_x - \cos k_y$ per layer and is an eigenstate of $\tau_x$. The remaining
# term acts on its spin alone, so wherever $|a| < 1$,
#
# $$
# E = E_F \pm t\sqrt{\sin^2 k_x + \sin^2 k_y} ,
# $$
#
# with the probability $1 - a^2$ in the top layer.

# %%
for k in [(0, 0), (0.3, 0), (0.4, -0.6)]:
    states = surface.bound_states(k)
    print(k, states)
    cone = FERMI + T * np.linalg.norm(np.sin(k)) * np.array([-1, 1])
    np.testing.assert_allclose(states.energies, cone, rtol=1e-10)
    np.testing.assert_allclose(states.weights, [1 - (M - np.cos(k).sum()) ** 2] * 2, rtol=1e-8)

# %% [markdown]
# ## Spin and momentum
#
# With `operator=`, the spectral density is weighted by an observable, as in spin-resolved
# photoemission. We cut the cone 0.1 eV above its tip, and draw the spin along the ring.

# %%
energy = FERMI + 0.1 + 0.005j
axis = np.linspace(-0.5, 0.5, 81)
plane = np.stack(np.meshgrid(axis, axis), axis=-1)

angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
directions = np.transpose([np.cos(angles), np.sin(angles)])
ring = np.arcsin(0.1 / T * directions)
spin = [surface.spectral_density(energy, ring, operator=np.kron(one, s)) for s in (x, y)]
spin = np.array(spin) / surface.spectral_density(energy, ring)

assert abs((spin.T * directions).sum(axis=1)).max() < 1e-8  # At right angles to the momentum,
assert np.linalg.norm(spin, axis=0).min() > 0.99  # and fully polarised.

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
density = surface.spectral_density(energy, plane)
mesh = left.pcolormesh(axis, axis, density, cmap="Blues", shading="gouraud")
fig.colorbar(mesh, label="spectral density (1/eV)")
left.quiver(*ring.T, *spin, color="C1", scale=6, width=0.01)
left.set(xlabel="$k_1$", ylabel="$k_2$", aspect=1, title="Spin at $E_F$ + 0.1 eV")
options = {"operator": np.kron(one, y), "norm": plt.Normalize(-15, 15)}
bgf.plot.spectral_map(surface, energies, path, eta=0.004, ax=right, **options)
right.set(ylabel="energy (eV)", title=r"Weighted by $\sigma_y$")
plt.show()

# %% [markdown]
# States of opposite momentum have opposite spin. An impurity that does not act on the spin
# therefore cannot scatter an electron straight back.
#
# ## Exercises
#
# 1. A magnetic coating breaks time reversal. Add $J\sigma_z$ to the top layer, with $J$ = 10 meV.
#    Predict the gap that opens at the Dirac point, and check it.
# 2. Where are the cones for $M = 0.5$, for $M = -2.5$ and for $M = 3.5$? Time reversal allows them
#    only at the four momenta with $k = -k$.
#
# ### Solution 1
#
# To first order each state moves by $\pm J$ times its weight in the top layer, which is $3/4$.

# %%
J = 0.01
levels = surface.with_potential(J * np.kron(one, z)).bound_states((0, 0)).energies
gap = levels[1] - levels[0]
print(f"gap: {1e3 * gap:.3f} meV, first order: {1e3 * 2 * J * 0.75:.3f} meV")
assert abs(gap / (2 * J * 0.75) - 1) < (J / T) ** 2

# %% [markdown]
# ### Solution 2
#
# There is a cone wherever $|a| < 1$. An odd number of cones marks a *strong* topological insulator.
# With $M = 0.5$ there are two, and the insulator is *weak*: a perturbation that doubles the
# surface's cell can couple them and open a gap. With $M = 3.5$ it is an ordinary insulator.

# %%
momenta = {"(0, 0)": (0, 0), "(π, 0)": (np.pi, 0), "(0, π)": (0, np.pi), "(π, π)": (np.pi, np.pi)}
for mass in (2.5, 0.5, -2.5, 3.5):
    cut = bgf.SemiInfinite(read_crystal(mass), (0, 0, 1))
    cones = [name for name, k in momenta.items() if len(cut.bound_states(k)) == 2]
    print(f"M = {mass:4}:", ", ".join(cones) or "none")
    assert cones == [name for name, k in momenta.items() if abs(mass - np.cos(k).sum()) < 1]
