# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. Graphene: terminations, cells and long-range hopping
#
# **One sheet of graphene can end in several ways. Which edges carry states, and do those survive
# hopping beyond nearest neighbours?**
#
# The honeycomb lattice has two sublattices, A and B, and nearest-neighbour hopping joins only A to
# B. At zero energy the Schrödinger equation therefore falls into two separate ones, one for each
# sublattice. Along a zigzag direction, at the momentum $k$, the rows of atoms form a chain whose
# bonds alternate between $1$ and $2\cos(k/2)$. Such a chain has a zero-energy state at its end if
# it begins with the weaker bond.
#
# So the bulk alone does not decide whether there is an edge state. It also matters where the
# scissors went.
#
# ## Three edges from one Builder
#
# `normal` gives the direction of the cut, as Miller indices. `termination` gives its position: the
# height of the cutting line, in layers.

# %%
import kwant
import matplotlib.pyplot as plt
import numpy as np

import kwant_bgf as bgf

honeycomb = kwant.lattice.honeycomb(norbs=1)
a1, a2 = honeycomb.prim_vecs


def graphene(periods=(a1, a2), second=0.0):
    sheet = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    sheet[honeycomb.shape(lambda position: True, (0, 0))] = 0
    sheet[honeycomb.neighbors()] = -1
    if second:
        sheet[honeycomb.neighbors(2)] = second
    return sheet


edges = {
    "zigzag": bgf.SemiInfinite(graphene(), (0, 1), termination=0.5),
    "bearded": bgf.SemiInfinite(graphene(), (0, 1), termination=0),
    "armchair": bgf.SemiInfinite(graphene(), (2, 1), termination=0),
}


# %% [markdown]
# It is wise to look at a cut before trusting it. An edge knows the `sites` of its outermost cell,
# its `periods` along the edge, and the `stacking` vector that leads to the next cell inwards.


# %%
def draw(edge, ax):
    """Draw the atoms, turned so that the edge is at the bottom, with rings around cell 0."""
    along = edge.periods[0] / np.linalg.norm(edge.periods[0])
    inward = edge.stacking - (edge.stacking @ along) * along
    turn = np.array([along, inward / np.linalg.norm(inward)]).T
    cell = np.array([site.pos for site in edge.sites])
    shifts = [i * edge.periods[0] + j * edge.stacking for i in range(-8, 9) for j in range(8)]
    atoms = (np.array(shifts)[:, None] + cell - cell.mean(axis=0)).reshape(-1, 2) @ turn
    bonds = np.argwhere(np.triu(np.linalg.norm(atoms[:, None] - atoms, axis=-1) < 0.6, 1))
    ax.plot(*atoms[bonds].T, color="0.7", zorder=0)
    colours = ["C0" if site.family == honeycomb.a else "C1" for site in edge.sites]
    ax.scatter(*atoms.T, c=colours * len(shifts), s=30)
    ax.scatter(*((cell - cell.mean(axis=0)) @ turn).T, s=130, c="none", edgecolors="k")
    ax.set(xlim=(-2.2, 2.2), ylim=(-0.6, 2.1), aspect=1)
    ax.axis("off")


fig, axes = plt.subplots(2, 3, figsize=(11, 5.2), height_ratios=(2, 3), layout="constrained")
for (name, edge), top, bottom in zip(edges.items(), *axes, strict=True):
    draw(edge, top)
    top.set_title(name)
    bgf.plot.spectral_map(edge, np.linspace(-3.2, 3.2, 257), ax=bottom, eta=0.03)
plt.show()

# %% [markdown]
# Sublattice A is blue, B is orange, and the rings mark cell 0.
#
# The zigzag edge has a flat band for $|k| > 2\pi/3$, where $|2\cos(k/2)| < 1$. The bearded edge
# begins with the other bond, so it has one for all the other $k$. The armchair edge treats the two
# sublattices alike, and has none.
#
# From row to row the zigzag state falls by a factor $|2\cos(k/2)|$, and the bearded one by the
# inverse. That fixes their probability on the outermost atom.

# %%
for k in (0.5, 1.5, 2.3, 3.0):
    bond = 2 * np.cos(k / 2)
    present, absent = ("zigzag", "bearded") if bond < 1 else ("bearded", "zigzag")
    states = edges[present].bound_states(k)
    print(f"k = {k}: {present:7} edge, weight {states.weights[0]:.4f}")
    np.testing.assert_allclose(states.energies, [0], atol=1e-10)
    np.testing.assert_allclose(states.weights, [1 - min(bond, 1 / bond) ** 2], rtol=1e-8)
    assert len(edges[absent].bound_states(k)) == len(edges["armchair"].bound_states(k)) == 0

# %% [markdown]
# ## Second neighbours bend the flat band
#
# A hopping $t_2$ between second neighbours joins A to A, and breaks the symmetry that held the
# edge state at zero. We can predict what it does. A hop to a second neighbour is two hops to
# nearest neighbours, less those that return. If $H_0$ is the nearest-neighbour Hamiltonian and $Z$
# counts each atom's neighbours,
#
# $$
# H = H_0 + t_2\,(H_0^2 - Z) .
# $$
#
# In the bulk $Z = 3$, so the Dirac points move to $-3t_2$. On the outermost atoms of a zigzag edge
# $Z = 2$, which acts as a potential $t_2$ there. To first order, the edge state moves by that
# potential times its weight:
#
# $$
# E(k) \approx -3t_2 + t_2\left[1 - 4\cos^2(k/2)\right] .
# $$

# %%
T2 = -0.1
zigzag = bgf.SemiInfinite(graphene(second=T2), (0, 1), termination=0.5)

momenta = np.linspace(2.2, 2 * np.pi - 2.2, 15)
levels = np.concatenate([zigzag.bound_states(k).energies for k in momenta])
first_order = -3 * T2 + T2 * (1 - 4 * np.cos(momenta / 2) ** 2)
assert abs(levels - first_order).max() < abs(T2) ** 3  # The second order vanishes by symmetry.

fig, ax = plt.subplots(figsize=(7, 4), layout="constrained")
bgf.plot.spectral_map(zigzag, np.linspace(0, 0.6, 241), np.linspace(1.7, 4.58, 301), ax=ax)
ax.plot(momenta, levels, "o", color="c", mfc="none", label="bound_states")
ax.plot(momenta, first_order, "k+", label="first order in $t_2$")
ax.set_title(f"Zigzag edge with $t_2$ = {T2}")
ax.legend(loc="upper center")
plt.show()

# %% [markdown]
# The edge band still joins the two Dirac points, but it now has a width of $|t_2|$, and its
# electrons move.
#
# ## A small cell with long hops, or a large cell with short ones
#
# Our armchair edge has a cell of two atoms, like the others. Its layers are so thin that a hop to a
# second neighbour can skip one: the hopping has the range $m = 2$, and there are $2m + 1 = 5$
# blocks. The textbook choice is a rectangular cell of four atoms, twice as deep, which couples to
# its neighbours only.

# %%
small = bgf.SemiInfinite(graphene(second=T2), (2, 1), termination=0)
doubled = bgf.SemiInfinite(graphene((a1, 2 * a2 - a1), second=T2), (1, 0), termination=0)

k, energy = 0.7, 1.3 + 0.05j
print("blocks of the small cell:  ", small.blocks(k).shape)
print("blocks of the doubled cell:", doubled.blocks(k).shape)

two_layers = sum(small.spectral_density(energy, k, cell=cell) for cell in (0, 1))
assert abs(two_layers - doubled.spectral_density(energy, k)) < 1e-10

# %% [markdown]
# Both describe the same edge, so you never have to double a cell yourself. The package keeps the
# small one for the polynomial, because the Faddeev-LeVerrier recurrence loses digits as the
# matrices grow.
#
# The range does matter for the cut. In tutorial 2 a wall on one cell divided the crystal. Here
# electrons hop over such a wall, and it takes $m$ cells to stop them.


# %%
def beside_wall(thickness):
    """The Green's function of cell 0, with an infinite potential on the cells just before it."""
    cells = range(0, -thickness - 1, -1)
    G = np.block([[small.bulk_green(energy, k, cells=(i, j)) for j in cells] for i in cells])
    return G[:2, :2] - G[:2, 2:] @ np.linalg.solve(G[2:, 2:], G[2:, :2])


thin, thick = (abs(beside_wall(thickness) - small.green(energy, k)).max() for thickness in (1, 2))
print(f"error with a wall of one cell: {thin:.2f}, of two cells: {thick:.0e}")
assert thin > 0.01 and thick < 1e-10

# %% [markdown]
# ## Exercises
#
# 1. Which potential on the outermost atoms makes the band exactly flat again? Test your answer
#    with `with_potential`.
# 2. Make a zigzag ribbon into a `bgf.Lead`, and add further and further neighbours. When does its
#    self-energy become a larger matrix, and why? Check it against a long, finite ribbon.
#
# ### Solution 1
#
# The potential $-t_2$ makes up for the missing neighbour. Then $H = H_0 + t_2(H_0^2 - 3)$, and
# every zero mode of $H_0$ is an exact eigenstate at $-3t_2$. The outermost atoms are on sublattice
# B.

# %%
mended = zigzag.with_potential(lambda site: -T2 if site.family == honeycomb.b else 0)
for k in (2.2, 2.6, 3.0):
    np.testing.assert_allclose(mended.bound_states(k).energies, [-3 * T2], rtol=1e-10)

# %% [markdown]
# ### Solution 2
#
# Some fourth neighbours lie two cells apart, so the lead touches two cells of whatever it is
# attached to. kwant's solvers need a cell that couples to its neighbours only, and `bgf.Lead`
# shows them a doubled one. At a complex energy a finite ribbon is as good as an infinite one.

# %%
ribbon = kwant.Builder(kwant.TranslationalSymmetry(a1))
ribbon[honeycomb.shape(lambda position: 0.2 < position[1] < 2.7, (0, 0.5))] = 0
energy = 0.5 + 0.3j
for order, value in enumerate([-1, T2, -0.07, -0.01], start=1):
    ribbon[honeycomb.neighbors(order)] = value
    lead = bgf.Lead(ribbon)
    sigma = lead.selfenergy(energy)
    print(f"neighbours up to order {order}: shape {sigma.shape}")

cell, hopping = lead.cell_hamiltonian(), lead.inter_cell_hopping()
finite = np.zeros_like(sigma)
for _ in range(100):
    padded = np.pad(finite, (0, len(cell) - len(finite)))
    finite = hopping.conj().T @ np.linalg.solve(energy * np.eye(len(cell)) - cell - padded, hopping)
assert abs(sigma - finite).max() < 1e-10
