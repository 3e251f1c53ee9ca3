# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 9. Complex bands, gaps and the Z2 index
#
# **How wide is a gap, how far does a wave reach into it, and must an edge state cross it?**
#
# A wave in a crystal gains a factor $z$ from each cell to the next, where $\det[H(z) - E] = 0$. In
# a band some roots have $|z| = 1$. In a gap none has, but the roots do not vanish: they leave the
# unit circle, and describe waves that decay over $-1 / \ln|z|$ cells.
#
# ## Inside the gap
#
# The SSH chain has bonds of $1/2$ within a cell and $1$ between cells. At zero energy one
# sublattice obeys $\psi_n / 2 + \psi_{n+1} = 0$, so $z = -1/2$.

# %%
import kwant
import matplotlib.pyplot as plt
import numpy as np

import kwant_bgf as bgf

hop = np.array([[0, 1], [0, 0]])
ssh = bgf.SemiInfinite.from_blocks([hop, (hop + hop.T) / 2, hop.T])
print("gap:", ssh.gap(0), " roots:", ssh.complex_bands(0).real)
np.testing.assert_allclose(ssh.gap(0), [-0.5, 0.5], rtol=1e-10)
np.testing.assert_allclose(ssh.complex_bands(0), [-0.5, 0], rtol=1e-10)

bgf.plot.complex_bands(ssh, np.linspace(-2, 2, 800)).set_title("SSH chain")
plt.show()

# %% [markdown]
# The bands are on the right. On the left, a loop of decaying waves joins their edges, and is widest
# in the middle of the gap, at $\kappa = \ln 2$. The second root is 0, because only one of the two
# orbitals reaches the next cell.
#
# ## A gap that closes
#
# A Rashba wire on a superconductor becomes topological when the Zeeman energy $B$ exceeds
# $\sqrt{\mu^2 + \Delta^2}$. It can only do so by closing its gap, and the Majorana state at its end
# then spreads without bound. The largest root gives that length, with no wire to diagonalise.

# %%
s0, sx, sy, sz = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
)
MU, DELTA = 0.4, 0.3

chain = kwant.lattice.chain(norbs=4)
lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
lead[chain(0)] = lambda site, B: np.kron((2 - MU) * sz + DELTA * sx, s0) + B * np.kron(s0, sx)
lead[chain(1), chain(0)] = np.kron(sz, -s0 + 0.4j * sy)
wire = bgf.SemiInfinite(lead)

fields = np.linspace(0.005, 1.195, 120)
gaps = [wire.gap(0, params={"B": B})[1] for B in fields]
lengths = [-1 / np.log(abs(wire.complex_bands(0, params={"B": B})[0])) for B in fields]
assert wire.gap(0, params={"B": np.hypot(MU, DELTA)}).tolist() == [0, 0]

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(fields, gaps)
left.set(xlabel="$B$", ylabel="gap above zero", ylim=(0, None))
right.semilogy(fields, lengths, label="largest root")
for B in (0.525, 0.6, 0.8, 1.1):
    majorana = wire.bound_states(params={"B": B}, window=(-1e-3, 1e-3))
    (dot,) = right.plot(B, majorana.decay_lengths[0], "C1o")
    assert np.isclose(majorana.decay_lengths[0], np.interp(B, fields, lengths), rtol=0.01)
dot.set_label("Majorana state")
right.set(xlabel="$B$", ylabel="decay length in cells")
right.legend()
plt.show()

# %% [markdown]
# ## Edge states that cannot leave
#
# With time reversal, the edge levels of a 2D insulator come in Kramers pairs at $k = 0$ and $\pi$.
# If they cross the gap an odd number of times in between, no deformation can remove the last
# crossing. That parity is the Z2 index. Here is the model of Bernevig, Hughes and Zhang, with a
# term that mixes the two spins.

# %%
square = kwant.lattice.square(norbs=4)
mass = np.kron(s0, sz)
bhz = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
bhz[square(0, 0)] = lambda site, M, B: M * mass + 0.2 * np.kron(sy, sy) + B * np.kron(sx, s0)
bhz[square(1, 0), square(0, 0)] = (1j * np.kron(sz, sx) - mass) / 2
bhz[square(0, 1), square(0, 0)] = (1j * np.kron(s0, sy) - mass) / 2
edge = bgf.SemiInfinite(bhz, (1, 0))

fig, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax, (M, expected) in zip(axes, [(1.0, 1), (3.0, 0)], strict=True):
    index = edge.z2_index(0, params={"M": M, "B": 0})
    assert index == expected
    k, energies = np.linspace(-np.pi, np.pi, 201), np.linspace(-2, 2, 161)
    bgf.plot.spectral_map(edge, energies, k, ax=ax, params={"M": M, "B": 0})
    ax.set_title(f"M = {M:g}: index {index}")
plt.show()

# %% [markdown]
# A magnetic field splits the Kramers pairs, and the index then has no meaning.

# %%
try:
    edge.z2_index(0, params={"M": 1.0, "B": 0.1})
except ValueError as error:
    print(error)
else:
    raise AssertionError("The field went unnoticed.")

# %% [markdown]
# ## Exercise
#
# Stack the sheets into a crystal, in which $M$ becomes $M - \cos k_z$ and a term $\sin k_z$ mixes
# the spins. For which $M$ is it a strong topological insulator?
#
# ### Solution
#
# The planes $k_z = 0$ and $\pi$ are sheets with the masses $M - 1$ and $M + 1$, each topological if
# its mass lies between $-2$ and $2$. The crystal is strong where just one of them is: for
# $1 < |M| < 3$.

# %%
cubic = kwant.lattice.cubic(norbs=4)
crystal = kwant.Builder(kwant.TranslationalSymmetry(*np.eye(3)))
crystal[cubic(0, 0, 0)] = lambda site, M: M * mass
for step, spin, orbital in [((1, 0, 0), sz, sx), ((0, 1, 0), s0, sy), ((0, 0, 1), sx, sx)]:
    crystal[cubic(*step), cubic(0, 0, 0)] = (1j * np.kron(spin, orbital) - mass) / 2
surface = bgf.SemiInfinite(crystal, (1, 0, 0))

for M, expected in [(0, 0), (2, 1), (4, 0)]:
    zero, pi = (surface.z2_index(0, params={"M": M}, line=(None, kz)) for kz in (0, np.pi))
    print(f"M = {M}: strong index {(zero + pi) % 2}, weak index along z {pi}")
    assert (zero + pi) % 2 == expected
