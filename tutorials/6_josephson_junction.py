# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 6. A Josephson junction
#
# **A current flows between two superconductors with no voltage applied. Which states carry it, and
# how can we compute it without finding them?**
#
# An electron with an energy below the gap $\Delta$ cannot enter a superconductor alone. It takes a
# second electron along to form a Cooper pair, and a hole comes back: Andreev reflection. Between
# two superconductors this happens on both sides in turn. Each round trip moves a pair across, and
# the closed orbit forms a bound state, an *Andreev level*.
#
# The level depends on the difference $\varphi$ of the superconductors' phases. For a short junction
# with one channel of transmission $T$, and a gap much smaller than the band width,
#
# $$
# E_\pm(\varphi) = \pm\Delta\sqrt{1 - T\sin^2(\varphi/2)} .
# $$
#
# These states reach far into the leads, over hundreds of sites in our example, so a finite
# model would have to be long. With exact leads, two sites are enough.
#
# ## The junction
#
# Each site has an electron and a hole orbital, on which the Pauli matrices $\tau$ act. Two
# half-filled chains with hopping $-1$ are joined by one weaker bond, $-w$, which has the
# transmission $T = 4w^2/(1 + w^2)^2$. We choose the gauge in which the phase sits on that bond.

# %%
import kwant
import matplotlib.pyplot as plt
import numpy as np

import kwant_bgf as bgf

tau_x, tau_z = np.array([[0, 1], [1, 0]]), np.array([[1, 0], [0, -1]])
chain = kwant.lattice.chain(norbs=2)
DELTA = 0.005


def weak_link(to_site, from_site, w, phi):
    return -w * np.diag([np.exp(0.5j * phi), -np.exp(-0.5j * phi)])


def junction(sites_per_side=1):
    syst = kwant.Builder()
    syst[(chain(x) for x in range(1 - sites_per_side, 1 + sites_per_side))] = DELTA * tau_x
    syst[chain.neighbors()] = -tau_z
    syst[chain(1), chain(0)] = weak_link

    lead = kwant.Builder(kwant.TranslationalSymmetry([-1]))
    lead[chain(0)] = DELTA * tau_x
    lead[chain.neighbors()] = -tau_z
    bgf.attach_lead(syst, lead)
    bgf.attach_lead(syst, lead.reversed())
    return bgf.Device(syst.finalized())


def transmission(w):
    return 4 * w**2 / (1 + w**2) ** 2


def andreev_level(w, phi):
    return DELTA * np.sqrt(1 - transmission(w) * np.sin(phi / 2) ** 2)


device = junction()

# %% [markdown]
# ## Andreev levels
#
# In the gap the leads have no propagating modes, so there is no scattering matrix, and `kwant.ldos`
# gives zero. `Device.ldos` takes complex energies, which turn each level into a visible peak.
# `Device.bound_states` finds the levels themselves, as exact poles.

# %%
W = 0.7
phases = np.linspace(0, 2 * np.pi, 81)
energies = DELTA * np.linspace(-1.5, 1.5, 91)
ldos = device.ldos(energies + 0.03j * DELTA, params={"w": W}, sweep={"phi": phases}).sum(axis=-1)

some = phases[4:-1:8]
gap = (-0.9999 * DELTA, 0.9999 * DELTA)
levels = np.array([device.bound_states(gap, params={"w": W, "phi": phi}).energies for phi in some])

error = abs(levels - np.outer(andreev_level(W, some), [-1, 1])).max() / DELTA
print(f"largest deviation from the formula: {error:.1e} Delta")
assert error < DELTA  # The formula neglects terms of relative size Delta / hopping.

fig, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
mesh = ax.pcolormesh(
    phases / np.pi, energies / DELTA, np.transpose(ldos), cmap="Blues", shading="gouraud"
)
fig.colorbar(mesh, label=r"LDOS on the two sites, $\eta = 0.03\,\Delta$")
ax.plot(phases / np.pi, np.outer(andreev_level(W, phases), [-1, 1]) / DELTA, "k", lw=1)
ax.plot(some / np.pi, levels / DELTA, "o", color="C1")
ax.legend(ax.lines[::2], ["formula", "bound_states"], ncols=2, loc="upper center")
ax.set(xlabel=r"$\varphi/\pi$", ylabel=r"$E/\Delta$", title=f"$T$ = {transmission(W):.2f}")
plt.show()

# %% [markdown]
# ## The supercurrent
#
# The current is that of all the occupied states. On the real axis we would have to add up sharp
# levels and a continuum. It is easier to go to the imaginary axis, where the Green's function is
# smooth. At the temperature $\Theta$, the occupations are
#
# $$
# f(H) = \frac{1}{2} + \Theta \sum_{n=-\infty}^{\infty} G(i\omega_n),
# \qquad \omega_n = (2n + 1)\,\pi\Theta .
# $$
#
# `Device.current` replaces these thousands of terms by a few dozen, and gives the current through
# any bond. What flows is the charge $\tau_z$. Our two orbitals are a spin-up electron and a
# spin-down hole, so each electron is counted once. With four orbitals we would halve the result.


# %%
def supercurrent(w, phi, temperature):
    """The current at several phases, in units of e Delta / hbar."""
    options = {"operator": tau_z, "params": {"w": w}, "sweep": {"phi": phi}}
    electrons = device.current([(chain(1), chain(0))], 0, temperature, **options)[:, 0]
    return -electrons / DELTA  # Their charge is -e.


# %% [markdown]
# In a short junction the continuum carries no current. The two levels alone then give the known
# answer,
#
# $$
# I = \frac{e\Delta}{2\hbar}\,\frac{\Delta}{E_+}\,T\sin\varphi\,\tanh\frac{E_+}{2\Theta} .
# $$
#
# It assumes an infinitely wide band. Our model does not, and differs from it by a fraction of order
# $\Delta\ln(1/\Delta)$, which is a per cent or two here.


# %%
def from_levels(w, phi, temperature):
    level = andreev_level(w, phi)
    return DELTA / (2 * level) * transmission(w) * np.sin(phi) * np.tanh(level / (2 * temperature))


TEMPERATURE = 0.1 * DELTA
NEGLECTED = DELTA * np.log(1 / DELTA)
some, fine = np.linspace(0.1, 0.95, 9) * np.pi, np.linspace(0, 0.9999 * np.pi, 200)

fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for w in (1.0, 0.7, 0.3):
    current = supercurrent(w, some, TEMPERATURE)
    np.testing.assert_allclose(current, from_levels(w, some, TEMPERATURE), rtol=NEGLECTED)
    ax.plot(fine / np.pi, from_levels(w, fine, TEMPERATURE), "k", lw=1)
    ax.plot(some / np.pi, current, "o", label=f"$T$ = {transmission(w):.2f}")
ax.set(xlabel=r"$\varphi/\pi$", ylabel=r"current ($e\Delta/\hbar$)")
ax.set_title(r"Device.current (dots) and formula (lines), $\Theta = 0.1\,\Delta$")
ax.legend()
plt.show()

# %% [markdown]
# A weak link gives Josephson's $\sin\varphi$. In a transparent one, several pairs can cross
# together, and the higher harmonics push the maximum towards $\pi$.
#
# ## Exercises
#
# 1. Where the device ends and the leads begin is our choice, and must not matter. Count 40 sites
#    on each side as device. What happens to the levels, and to their `weights`? Plot the lower
#    state far into a lead, and explain its decay length.
# 2. For a tunnel junction, Ambegaokar and Baratoff found that the largest supercurrent times the
#    normal resistance is $I_c R = (\pi\Delta/2e)\tanh(\Delta/2\Theta)$, whatever the barrier. Check
#    this with $1/R = 2e^2T/h$.
#
# ### Solution 1
#
# The levels stay. The weight is the probability of being in the device, so it grows with the
# device. The amplitude decays over $\xi = v/\sqrt{\Delta^2 - E^2}$ sites, where $v = 2$ is the
# Fermi velocity. Reflection at the weak bond adds a standing wave with a period of two sites, so we
# average over pairs of sites.

# %%
params = {"w": W, "phi": 2.0}
short = device.bound_states(gap, params=params)
long = junction(sites_per_side=40).bound_states(gap, params=params)
print(short, long, sep="\n")
np.testing.assert_allclose(long.energies, short.energies, rtol=1e-9)

cells = np.arange(0, 1500, 50)
pairs = short.lead_wave_function(1, [cells, cells + 1])[0]
probability = (abs(pairs) ** 2).sum(axis=-1).mean(axis=0)
xi = 2 / np.sqrt(DELTA**2 - short.energies[0] ** 2)
expected = np.exp(-2 * cells / xi) / xi  # Half of the state is in each lead.
assert abs(probability / expected - 1).max() < 0.02

fig, ax = plt.subplots(figsize=(5.5, 3.3), layout="constrained")
ax.semilogy(cells, expected, "k", lw=1, label=rf"$e^{{-2x/\xi}}/\xi$, $\xi$ = {xi:.0f}")
ax.semilogy(cells, probability, "o", label="lead_wave_function")
ax.set(xlabel="site $x$ of the right lead", ylabel="probability")
ax.legend()
plt.show()

# %% [markdown]
# ### Solution 2
#
# The largest current flows at $\varphi = \pi/2$. In units of $e\Delta/\hbar$ the claim is
# $I_c = (T/2)\tanh(\Delta/2\Theta)$. We hold $\Delta$ fixed; in a real superconductor it shrinks
# as the temperature rises. The small deficit is again the finite band width. It comes from high
# frequencies, so it hardly depends on the temperature.

# %%
for w, temperature in [(0.02, 0.1), (0.05, 0.1), (0.05, 0.5), (0.05, 1.0)]:
    found = 2 * supercurrent(w, [np.pi / 2], temperature * DELTA)[0] / transmission(w)
    predicted = np.tanh(0.5 / temperature)
    print(f"w = {w}, Theta = {temperature} Delta: 2 Ic / T = {found:.3f}, tanh = {predicted:.3f}")
    assert abs(found - predicted) < NEGLECTED
