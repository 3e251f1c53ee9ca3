# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 3. The paper's three edges
#
# **What lives on the edge of a topological material, and how many cells would a finite sample need
# to show it as cleanly as a half plane does?**
#
# The boundary Green's function $g(k, E)$ gives the *spectral density*
# $\rho(k, E) = -\operatorname{Im}\operatorname{tr} g/\pi$, the density of states in the outermost
# cell at the momentum $k$ along the edge. Photoemission measures this. Its average over $k$ is the
# *local density of states* (LDOS), which a tunnelling tip measures.
#
# Bulk bands fill whole areas of the $(k, E)$ plane, since the momentum across the edge is not
# conserved. Edge states are sharp lines in the gaps between. A grid of real energies would miss
# those lines, so the pictures use $E + i\eta$, which gives each a half width $\eta$.
#
# This tutorial reproduces the four result figures of Alvarado and Levy Yeyati's paper. Each model
# in `bgf.models` is an ordinary kwant Builder with two translational symmetries, and a Builder of
# your own would do as well. `normal` says where to cut.
#
# ## The Chern insulator
#
# $$
# H = (M - \cos k_x - \cos k_y)\,\sigma_z + \sin k_x\,\sigma_x + \sin k_y\,\sigma_y, \qquad M = 1 .
# $$

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import kwant_bgf as bgf

chern = bgf.SemiInfinite(bgf.models.chern_insulator(), normal=(1, 0))
left, right = bgf.plot.edge_spectrum(chern, np.linspace(-3.5, 3.5, 351))
left.set_title("Chern insulator")
plt.show()

# %% [markdown]
# One line crosses the gap. It only falls, so electrons on this edge can move in one direction
# only, and nothing can scatter them back. Apart from the tails of the broadening, the bulk LDOS
# vanishes for $|E| < 1$. That of the boundary does not.
#
# The line is known exactly (tutorial 2): $E = -\sin k$ for $|k| < \pi/2$. `bound_states` finds it
# as a pole of $g$, with no broadening. At $k = 0$ it has unit speed and lies wholly in the
# outermost cell, so the LDOS at $E = 0$ must be $1/2\pi$.

# %%
for k in (-1.2, 0.3, 1.0):
    np.testing.assert_allclose(chern.bound_states(k).energies, [-np.sin(k)], rtol=1e-10)

in_gap = chern.ldos(0.0)
print(f"2 pi LDOS(0) = {2 * np.pi * in_gap:.6f}, net number of modes: {chern.chiral_modes(0.0)}")
assert abs(2 * np.pi * in_gap - 1) < 1e-5

# %% [markdown]
# ## The Kitaev square lattice
#
# $$
# H = (\mu - \cos k_x - \cos k_y)\,\sigma_z - \Delta(\sin k_x + \sin k_y)\,\sigma_y,
# \qquad \mu = \Delta = 1 .
# $$
#
# This is a $p$-wave superconductor, and the Pauli matrices act on electron and hole. Its gap
# closes at two nodes, $k_y = -k_x = \pm\pi/3$.

# %%
kitaev = bgf.SemiInfinite(bgf.models.kitaev_square(), normal=(1, 0))
left, right = bgf.plot.edge_spectrum(kitaev, np.linspace(-3.5, 3.5, 351))
left.set_title("Kitaev square lattice")
plt.show()

# %% [markdown]
# At each $k$ the crystal is a superconducting chain. Between the nodes that chain is topological
# and has a Majorana state at its end, which chiral symmetry pins to $E = 0$. Together these states
# form a flat band, and they give the boundary LDOS its tall peak at zero energy.
#
# The state falls off by a factor $z = \mu - e^{\pm ik}$ per cell, so its probability in the
# outermost cell is $1 - |z|^2 = 2\cos k - 1$. That vanishes at the nodes.

# %%
for k in (0.2, 0.6, 1.0):
    states = kitaev.bound_states(k)
    np.testing.assert_allclose(states.energies, [0], atol=1e-10)
    np.testing.assert_allclose(states.weights, [2 * np.cos(k) - 1], rtol=1e-8)
assert not np.any(abs(kitaev.bound_states(np.pi / 3 + 0.05).energies) < 1e-3)

# %% [markdown]
# ## The checkerboard lattice
#
# Here complex hoppings between two sublattices open a topological gap, and hoppings to second and
# third neighbours make the upper band almost flat. Such a band resembles a Landau level, without a
# net magnetic field.
#
# The paper uses a doubled cell of four sites. We do too, so that the densities have its
# normalisation. The primitive cell gives the same crystal, as the next tutorial explains.

# %%
model = bgf.models.checkerboard(doubled=True)
checkerboard = bgf.SemiInfinite(model, normal=(0, 1))
left, right = bgf.plot.edge_spectrum(checkerboard, np.linspace(-4, 3, 351))
left.set_title("Checkerboard lattice")
plt.show()

print(checkerboard.bound_states(0.0))
assert abs(checkerboard.bound_states(0.0).energies - 1.496).min() < 1e-3

# %% [markdown]
# A chiral edge state joins the wide lower band to the flat band at $E = 2$.
#
# ## Recursion against residues
#
# The usual way to a boundary Green's function is to start with one cell and add more, one at a
# time:
#
# $$
# g_{n+1} = (E - H_2 - H_3\, g_n H_1)^{-1} .
# $$
#
# After $n$ steps this is the exact result for a ribbon of $n$ cells. It is available as
# `method="recursive"`. We compare it with the Faddeev-LeVerrier algorithm (FLA) on the checkerboard
# lattice, at $k = 0$ and $\eta = 0.02$.
#
# So few steps are far from the half plane, and the package says so with an `AccuracyWarning`.
# That is what we came to see, so we catch it.

# %%
ETA = 0.02
energies = np.linspace(-4, 3, 1401)
exact = bgf.SemiInfinite(model, (0, 1), method="fla").spectral_density(energies + 1j * ETA, 0.0)


def recursion(steps, energies):
    ribbon = bgf.SemiInfinite(model, (0, 1), method="recursive", steps=steps)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bgf.AccuracyWarning)
        return ribbon.spectral_density(energies + 1j * ETA, 0.0)


fig, (whole, band) = plt.subplots(2, figsize=(8, 6), height_ratios=(2, 3), layout="constrained")
for steps, colour in [(5, "0.7"), (10, "C0"), (50, "k")]:
    density = recursion(steps, energies)
    for ax in (whole, band):
        ax.plot(energies, density, color=colour, lw=1, label=f"{steps} steps")
for ax in (whole, band):
    ax.plot(energies, exact, "r--", label="FLA")
    ax.set(xlabel="energy", ylabel="spectral density")
whole.set(xlim=(-4, 3), ylim=(4e-3, 30), yscale="log")
whole.set_title(rf"Checkerboard lattice, $k = 0$, $\eta$ = {ETA}")
whole.annotate("edge state", (1.4, 8), ha="right")
whole.annotate("flat band", (2.15, 8))
band.set(xlim=(-3.8, -0.2), ylim=(0, 5.5), title="The lower band")
band.legend(ncols=4, loc="upper center")
plt.show()

# %% [markdown]
# Five steps already give the edge state, because it decays within a few cells. The continuum is
# another matter. A ribbon has discrete levels, and they merge only when their spacing is below
# $\eta$. The residues need no such limit, and cost the same at any $\eta$, even zero.
#
# The known answer here is the recursion itself, once it has converged. It then gives no warning.

# %%
some = energies[::20] + 1j * ETA
converged = bgf.SemiInfinite(model, (0, 1), method="recursive", steps=1500)
error = abs(converged.spectral_density(some, 0.0) - exact[::20]).max()
print(f"1500 steps differ from FLA by {error:.0e}")
assert error < 1e-9

# %% [markdown]
# ## Exercises
#
# 1. The number of chiral edge modes can change only where the bulk gap closes. Find those values
#    of $M$ for the Chern insulator, and count the modes in each phase with `chiral_modes`.
# 2. How many steps does the recursion need? A wave of velocity $v$ that crosses the ribbon and
#    returns is damped by $e^{-2 n \eta/v}$. Test this within the lower band.
#
# ### Solution 1
#
# The gap closes where both sines vanish and $M = \cos k_x + \cos k_y$, so at $M = -2$, $0$ and $2$.
# At $M = 0$ it closes at two points at once, and the count changes by two.

# %%
counts = {
    mass: bgf.SemiInfinite(bgf.models.chern_insulator(mass=mass), (1, 0)).chiral_modes(0.0)
    for mass in (-3, -1, 1, 3)
}
print(counts)
assert counts == {-3: 0, -1: 1, 1: -1, 3: 0}

# %% [markdown]
# ### Solution 2
#
# We take the velocity, in cells per unit time, from the bulk band. Each further digit costs
# $1.15\,v/\eta$ steps, so the recursion never converges on the real axis.

# %%
H1, H2, H3 = checkerboard.blocks(0.0)
q = np.linspace(0, np.pi, 500)
z = np.exp(1j * q)[:, None, None]
lowest = np.linalg.eigvalsh(H1 / z + H2 + H3 * z)[:, 0]
energy, velocity = lowest[400], np.gradient(lowest, q)[400]

window = energy + np.linspace(-0.03, 0.03, 31)  # The error oscillates, so take its envelope.
limit = checkerboard.spectral_density(window + 1j * ETA, 0.0)
steps = np.arange(50, 401, 50)
errors = np.array([abs(recursion(n, window) - limit).max() for n in steps])
rate = -np.polyfit(steps, np.log(errors), 1)[0]
assert abs(rate / (2 * ETA / velocity) - 1) < 0.05

fig, ax = plt.subplots(figsize=(5.5, 3.3), layout="constrained")
ax.semilogy(steps, errors, "o", label=f"recursion near $E$ = {energy:.2f}")
law = errors[0] * np.exp(-2 * ETA * (steps - steps[0]) / velocity)
ax.semilogy(steps, law, "k", lw=1, label=rf"$\propto e^{{-2n\eta/v}}$, $v$ = {velocity:.2f}")
ax.set(xlabel="steps $n$", ylabel="error of the spectral density")
ax.legend()
plt.show()
