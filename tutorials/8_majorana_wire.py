# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 8. A Majorana wire
#
# **How does a wire show, in its conductance, that it has become a topological superconductor?**
#
# Take a wire with spin-orbit coupling $\alpha$, next to a superconductor that induces the gap
# $\Delta$, in a magnetic field along it with the Zeeman energy $E_Z$:
#
# $$
# H = \left(\frac{\hbar^2 k^2}{2m} - \mu\right)\tau_z + \alpha k\,\sigma_y\tau_z + E_Z\,\sigma_x
# + \Delta\,\tau_x .
# $$
#
# The matrices $\sigma$ act on the spin, and $\tau$ on electrons and holes. At $k = 0$ the gap is
# $|E_Z - \sqrt{\Delta^2 + \mu^2}|$. It closes at one field and opens again, and from there on each
# end of the wire holds a Majorana state at zero energy.
#
# An electron that tunnels into that state is reflected as a hole, with certainty, however high the
# barrier. So the conductance at zero bias is $2e^2/h$.
#
# ## The device
#
# The wire is 3 µm long, on a grid of 10 nm, and energies are in meV. At each end a barrier leads to
# a normal contact. The contacts declare their charge as a conservation law, with the electrons
# first, so that we can tell electrons from holes.

# %%
import time

import kwant
import matplotlib.pyplot as plt
import numpy as np

import kwant_bgf as bgf

one, pauli_x = np.eye(2), np.array([[0, 1], [1, 0]])
pauli_y, pauli_z = np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
tau_x, tau_z, sigma_x = np.kron(pauli_x, one), np.kron(pauli_z, one), np.kron(one, pauli_x)

LENGTH, HOPPING, RASHBA, DELTA, MU = 300, 20.0, 1.5, 0.25, 0.15
chain = kwant.lattice.chain(norbs=4)


def wire_site(site, zeeman):
    return (2 * HOPPING - MU) * tau_z + DELTA * tau_x + zeeman * sigma_x


def barrier_site(site, height):
    return (2 * HOPPING + height) * tau_z


wire = kwant.Builder()
wire[map(chain, range(LENGTH))] = wire_site
wire[map(chain, (-1, LENGTH))] = barrier_site

contact = kwant.Builder(kwant.TranslationalSymmetry([-1]), conservation_law=-tau_z)
contact[chain(0)] = HOPPING * tau_z
hopping = -HOPPING * tau_z + 1j * RASHBA * np.kron(pauli_z, pauli_y)
wire[chain.neighbors()] = contact[chain.neighbors()] = hopping

wire.attach_lead(contact)
wire.attach_lead(contact.reversed())
system = wire.finalized()

# %% [markdown]
# ## Bias against field
#
# The current into contact $i$ changes with the voltage on contact $j$ as
#
# $$
# G_{ij} = \frac{e^2}{h}\left(N_e\,\delta_{ij} - T_{ij}^{ee} + T_{ij}^{he}\right),
# $$
#
# at the energy $eV$. That is `andreev_conductance`. One call gives all 40,000 points. Our
# `wire_site` works on an array of fields as it stands, so `vectorized=True` saves most calls.

# %%
fields, biases = np.linspace(0, 0.8, 200), np.linspace(-0.3, 0.3, 200)
device = bgf.Device(system)

start = time.perf_counter()
result = device.smatrix(biases, params={"height": 25}, sweep={"zeeman": fields}, vectorized=True)
local, nonlocal_ = result.andreev_conductance(0, 0), result.andreev_conductance(1, 0)
print(f"{local.size} points in {time.perf_counter() - start:.1f} s")

# %%
critical = np.hypot(DELTA, MU)
fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
fig.colorbar(left.pcolormesh(fields, biases, local.T, cmap="magma", vmin=0, vmax=2))
fig.colorbar(right.pcolormesh(fields, biases, nonlocal_.T, cmap="RdBu", vmin=-0.05, vmax=0.05))
left.set(ylabel="bias (mV)", title="Local, $G_{00}$ ($e^2/h$)")
right.set(title="Nonlocal, $G_{10}$ ($e^2/h$)")
for ax in left, right:
    ax.axvline(critical, color="gray", ls=":")
    ax.set(xlabel="Zeeman energy (meV)")
plt.show()

# %% [markdown]
# The dotted line is $E_Z = \sqrt{\Delta^2 + \mu^2}$. Beyond it, the local conductance has a peak
# that stays at zero bias. The nonlocal conductance needs states that run through the whole wire,
# so it vanishes inside the gap, and shows that gap closing and opening again.
#
# ## Two known answers
#
# Any point must be what kwant finds, and the peak must have the height 2 for any barrier.

# %%
params = {"height": 25, "zeeman": fields[150]}
theirs = kwant.smatrix(system, biases[101], params=params)
by_hand = 2 - theirs.transmission((0, 0), (0, 0)) + theirs.transmission((0, 1), (0, 0))
assert abs(local[150, 101] - by_hand) < 1e-9

sweep = {"zeeman": [0.5], "height": [10, 25, 50]}
peaks = device.smatrix(0, sweep=sweep).andreev_conductance(0, 0)[0]
print("conductance at zero bias:", peaks.round(4))
assert abs(peaks - 2).max() < 0.01

# %% [markdown]
# A higher barrier makes the peak narrower, but no lower. That holds while the peak is wider than
# the splitting of the two Majorana states, which falls exponentially with the wire's length.
#
# ## Exercise
#
# A peak at zero bias can have other causes. The sign of $\det r$, for the reflection matrix $r$ at
# zero energy, tells the phases apart: it is $+1$ in the trivial phase and $-1$ in the topological
# one. Find where it changes. `result.at(index)` gives a point as kwant's `SMatrix`.
#
# ### Solution
#
# The phase of $\det r$ depends on the phases of the contact's modes. Those are the same at every
# field, since the field does not act on the contacts, so we compare with zero field.

# %%
coarse = fields[::4]
at_zero = device.smatrix(0, params={"height": 25}, sweep={"zeeman": coarse})
determinants = np.array([np.linalg.det(at_zero.at(i).submatrix(0, 0)) for i in range(len(coarse))])
signs = (determinants / determinants[0]).real
changed = coarse[np.argmax(signs < 0)]

print(f"det r changes sign at {changed:.3f} meV; the infinite wire's gap closes at {critical:.3f}")
assert abs(changed - critical) < 0.05 and abs(signs[-1] + 1) < 0.01
