# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 2. The method by hand
#
# **How do a few roots of a polynomial give the exact Green's function of an infinite half plane?**
#
# An edge breaks translational symmetry in one direction only. The momentum $k$ along the edge is
# conserved, so for each $k$ the crystal is a chain of cells that runs away from the edge. In that
# chain a wave changes by a factor $z$ from one cell to the next. Bloch waves have $|z| = 1$, but
# near an edge the decaying waves, with $|z| < 1$, matter too.
#
# The method of Alvarado and Levy Yeyati treats $z$ as a complex variable. The Fourier integral for
# the bulk Green's function becomes a contour integral of a rational function, and so a finite sum
# of residues. An infinitely high wall then cuts the crystal in two. We take each step with
# `bgf.paper`, which holds the paper's equations in plain NumPy, and check it against the fast
# solver. Its source is short: keep it open beside this page. `bgf.closed_form` takes the same steps
# on SymPy's matrices, and so derives the paper's formulas.
#
# ## Step 1: the blocks
#
# The model is the Chern insulator
#
# $$
# H = (M - \cos k_x - \cos k_y)\,\sigma_z + \sin k_x\,\sigma_x + \sin k_y\,\sigma_y ,
# $$
#
# with $M = 1$ and an edge along $y$. Put $k_y = k$ and $z = e^{ik_x}$. Then
# $H(z) = H_1 z^{-1} + H_2 + H_3 z$, where $H_2$ acts within a cell, and $H_1 = H_3^\dagger$ hops
# to the next.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import kwant_bgf as bgf
from kwant_bgf import paper

sigma_x = np.array([[0, 1], [1, 0]])
sigma_y = np.array([[0, -1j], [1j, 0]])
sigma_z = np.array([[1, 0], [0, -1]])

M, k = 1.0, 0.9
H1 = (1j * sigma_x - sigma_z) / 2
H2 = (M - np.cos(k)) * sigma_z + np.sin(k) * sigma_y
blocks = np.array([H1, H2, H1.conj().T])

edge = bgf.SemiInfinite(bgf.models.chern_insulator(mass=M), normal=(1, 0))
assert abs(edge.blocks(k) - blocks).max() < 1e-14

# %% [markdown]
# ## Step 2: the Faddeev-LeVerrier recurrence
#
# We need the inverse of $E - H(z)$ as a ratio of polynomials: the adjugate over the determinant.
# For $N$ orbitals,
#
# $$
# \det(E - H) = \sum_{p=0}^{N} C_p\, E^p, \qquad
# \operatorname{adj}(E - H) = \sum_{n=1}^{N} M_n\, E^{N-n} .
# $$
#
# The Faddeev-LeVerrier algorithm (FLA) finds both at once (Eq. 10), from $C_N = 1$ and $M_1 = 1$:
#
# $$
# C_{N-n} = -\frac{1}{n}\operatorname{tr}(H M_n), \qquad M_{n+1} = H M_n + C_{N-n} .
# $$
#
# It needs only products and traces, so it works just as well when every entry is a polynomial in
# $z$. The coefficients of $z^{-N} \dots z^{N}$ lie along an axis, and multiplying by $z$ shifts
# them by one place.

# %%
C, adjugate = paper.recurrence(blocks)  # C[p, q] multiplies E**p * z**(q - 2).

print("rows: E^0, E^1, E^2; columns: z^-2 ... z^2")
print(C.real.round(4) + 0)

# %% [markdown]
# The entries may as well be symbols. `closed_form` runs the same recurrence with $M$ and $k$ left
# open:

# %%
M_, k_ = sp.symbols("M k", real=True)
sx, sy, sz = (sp.Matrix(sigma).applyfunc(sp.nsimplify) for sigma in (sigma_x, sigma_y, sigma_z))
hopping = (sp.I * sx - sz) / 2
onsite = (M_ - sp.cos(k_)) * sz + sp.sin(k_) * sy

form = bgf.closed_form([hopping, onsite, hopping.H])
E_, z_ = form.energy, form.z
form.determinant

# %% [markdown]
# This is the paper's Eq. (20),
#
# $$
# P(E, z) = a\,(z + z^{-1}) + E^2 + b, \qquad a = M - \cos k, \quad b = -M^2 - 2(1 - M\cos k) .
# $$
#
# The powers $z^{\pm 2}$ are missing because $H_1$ has rank one. The adjugate is $E + H(z)$, which
# is Eq. (21).

# %%
a_, b_ = M_ - sp.cos(k_), -(M_**2) - 2 * (1 - M_ * sp.cos(k_))
assert sp.expand(form.determinant - (a_ * (z_ + 1 / z_) + E_**2 + b_)) == 0
assert (
    (form.adjugate - E_ * sp.eye(2) - hopping / z_ - onsite - hopping.H * z_)
    .expand()
    .is_zero_matrix
)

a, b = (float(x.subs({M_: M, k_: k})) for x in (a_, b_))
assert abs(C - [[0, a, b, a, 0], [0, 0, 0, 0, 0], [0, 0, 1, 0, 0]]).max() < 1e-14
assert abs(adjugate[2, 1:-1] - blocks).max() < 1e-14


# %% [markdown]
# This was done once, for all energies. What remains for each energy is small.
#
# ## Step 3: the roots
#
# The roots of $P(E, z)$ are the waves that exist at the energy $E$. Here there are two, and their
# product is 1.


# %%
def roots(energy):
    return paper.roots(blocks, energy)  # The smaller one first.


bottom, top = np.sqrt(-b - 2 * a), np.sqrt(-b + 2 * a)  # The band edges: z = 1 and z = -1.
energies = np.linspace(0.9, 1.9, 201)
inner, outer = np.transpose([roots(energy + 0.01j) for energy in energies])

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.add_patch(plt.Circle((0, 0), 1, fill=False, color="grey"))
for z in (inner, outer):
    dots = left.scatter(z.real, z.imag, c=energies, s=9)
left.annotate("inner root", (0, 1.15), ha="center")
left.annotate("outer root", (0, -1.35), ha="center")
left.set(xlabel="Re $z$", ylabel="Im $z$", xlim=(-2.2, 2.2), ylim=(-1.6, 1.6), aspect=1)
left.set_title("Roots at $E + 0.01i$")
fig.colorbar(dots, shrink=0.8).ax.set_title("$E$")
right.axvspan(bottom, top, color="0.92", label="band")
right.semilogy(energies, abs(np.array([roots(energy) for energy in energies])), "k", lw=1)
right.semilogy(energies, abs(outer), "--", label="outer root, $E + 0.01i$")
right.semilogy(energies, abs(inner), "--", label="inner root, $E + 0.01i$")
right.set(xlabel="$E$", ylabel="$|z|$", title="Their moduli (black: real $E$)")
right.set_yticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
right.minorticks_off()
right.legend(loc="upper center", fontsize="small")
plt.show()

# %% [markdown]
# In a gap, one root is inside the unit circle and one is outside: a decaying and a growing wave.
# At the band edge they meet. Within the band they travel along the circle as two Bloch waves, and
# at the other band edge they leave it again.
#
# An imaginary part $\eta$ of the energy pushes a Bloch wave of velocity $v$ off the circle, to
# $|z| \approx e^{-\eta/v}$. So the two roots cross the circle, in opposite directions, when $\eta$
# changes sign.

# %%
etas = np.linspace(-0.1, 0.1, 41)
pairs = np.array([sorted(roots(1.4 + 1j * eta), key=np.imag) for eta in etas])

fig, ax = plt.subplots(figsize=(5.5, 3.3), layout="constrained")
ax.axhline(1, color="grey")
ax.plot(etas, abs(pairs), label=["wave that moves left", "wave that moves right"])
ax.set(xlabel=r"$\eta$ (advanced $\leftarrow$ 0 $\rightarrow$ retarded)", ylabel="$|z|$")
ax.set_xticks(etas[::10])
ax.set_title(r"The roots at $E = 1.4 + i\eta$")
ax.legend(loc="upper center")
plt.show()

# %% [markdown]
# For $\eta > 0$ the inner root is the wave that moves to the right, and for $\eta < 0$ it is the
# other one. That is the whole difference between the retarded and the advanced Green's function.
#
# As a formula, the inner root is the following. The mark R says that the square root takes the sign
# that we have just found, once it is given numbers.

# %%
(inner_root,) = form.roots
assert abs(inner_root.subs({E_: 1.4 + 0.1j, M_: M, k_: k}) - roots(1.4 + 0.1j)[0]) < 1e-12
inner_root

# %% [markdown]
# ## Step 4: the residues
#
# Between two cells a distance $d$ apart, the bulk Green's function is
#
# $$
# G_d = \langle d|G|0\rangle
# = \frac{1}{2\pi i}\oint_{|z|=1} z^{d}\,\frac{\operatorname{adj}(E - H(z))}{z\,P(E, z)}\,dz .
# $$
#
# The adjugate contains $1/z$. For $d \ge 1$ the factor $z^d$ cancels that, and the inner root is
# the only pole inside the circle. For $d = 0$ there is a second pole, at $z = 0$ (Eq. 5). For
# $d \le -1$ we close the contour outside instead, around the outer root, which changes the sign
# (Eq. 6).

# %%
energy = 1.4 + 0.1j
circle = np.exp(2j * np.pi * np.arange(500) / 500)
inverse = np.linalg.inv([energy * np.eye(2) - paper.hamiltonian(blocks, z) for z in circle])
for d in (-1, 0, 1, 5):
    integral = np.tensordot(circle**d, inverse, 1) / 500
    error = abs(paper.bulk_green(blocks, energy, d) - integral).max()
    print(f"d = {d:2}: the residues and a 500-point integral differ by {error:.0e}")
    assert error < 1e-12

# %% [markdown]
# For $d \le -1$ there is one residue, at the outer root $z$. There $z\,\partial_z P = a(z - 1/z)$,
# so $G_d$ is $z^d$ times this matrix:

# %%
residue = -form.adjugate / sp.factor(z_ * form.determinant.diff(z_))
residue.applyfunc(sp.factor)

# %% [markdown]
# That is the paper's Eq. (22), with $z = z_-$, $1/z = z_+$, $\alpha = 2(a + E)$ and
# $\beta = 2i\sin k$, but for a misprint: its lower right entry needs $2(a - E)$ in place of
# $\alpha$. As printed, the matrix has no trace, and so the bulk would have no density of states.

# %%
alpha, beta = 2 * (a_ + E_), 2 * sp.I * sp.sin(k_)
printed = sp.Matrix(
    [
        [-(1 + z_**2) + alpha * z_, sp.I * (1 - z_**2) - beta * z_],
        [sp.I * (1 - z_**2) + beta * z_, (1 + z_**2) - alpha * z_],
    ]
) / (-2 * a_ * z_ * (z_ - 1 / z_))
difference = (residue - printed).applyfunc(sp.simplify)
assert difference[:3] == [0, 0, 0] and difference[3] != 0

G = (residue / z_**2).subs({z_: roots(energy)[1], E_: energy, M_: M, k_: k})
assert abs(np.array(G, complex) - paper.bulk_green(blocks, energy, -2)).max() < 1e-12


# %% [markdown]
# ## Step 5: the cut
#
# Put a potential $U$ on one cell. Dyson's equation gives the Green's function of the cell to its
# right as $G_0 + G_1 (U^{-1} - G_0)^{-1} G_{-1}$. As $U \to \infty$ nothing gets past, and that
# neighbour becomes the boundary of a half space (Eqs. 7 and 8):
#
# $$
# g_\text{right} = G_0 - G_1\, G_0^{-1}\, G_{-1}, \qquad
# g_\text{left} = G_0 - G_{-1}\, G_0^{-1}\, G_1 .
# $$


# %%
def density(green):
    return -np.trace(green, axis1=-2, axis2=-1).imag / np.pi


energies = np.linspace(-2.2, 2.2, 441) + 0.02j
g_right = np.array([paper.boundary_green(blocks, energy, "right") for energy in energies])
g_left = np.array([paper.boundary_green(blocks, energy, "left") for energy in energies])
assert abs(g_right - edge.green(energies, k)).max() < 1e-9
assert abs(g_left - edge.reversed().green(energies, k)).max() < 1e-9

fig, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
bulk = density(np.array([paper.bulk_green(blocks, energy) for energy in energies]))
ax.fill_between(energies.real, bulk, color="0.85", label="bulk")
ax.semilogy(energies.real, density(g_right), label="right half")
ax.semilogy(energies.real, density(g_left), "--", label="left half")
ax.set(xlabel="$E$", ylabel="spectral density", title=f"Before and after the cut, $k$ = {k}")
ax.legend(loc="upper center")
plt.show()

# %% [markdown]
# The cut has created a peak in the gap: at $E = -\sin k$ in the right half, and at $+\sin k$ in the
# left. These are the chiral edge states, which run in opposite directions on the two edges. They
# appear where $G_0$ has no inverse.
#
# `closed_form` makes the cut too. The self-energy that the right half gives to its neighbour is one
# fraction times a constant matrix of rank one, with $z_1$ the inner root:

# %%
form.selfenergy

# %% [markdown]
# The formulas hold on the real axis as well, where they give the limit $E + i0$.

# %%
green = sp.lambdify([E_, M_, k_], form.green)
for energy in (-1.4, 0.3, 1.4, 2.5, 1.4 - 0.1j):
    assert abs(green(energy, M, k) - edge.green(energy, k)).max() < 1e-12

# %% [markdown]
# ## Exercises
#
# 1. At the energy of the edge state, what is the inner root? Deduce the state's decay length and
#    its probability in the outermost cell, and compare with `edge.bound_states(k)`. For which $k$
#    does the state exist?
# 2. At a real energy within the band both roots have $|z| = 1$, and `roots` cannot order them.
#    Choose by the velocity $v = dE/dk_x$ instead, and compute $G_1$ with no broadening at all.
#
# ### Solution 1
#
# At $E^2 = \sin^2 k$ the polynomial is $a(z + 1/z) - a^2 - 1$ with $a = M - \cos k$, so the roots
# are $a$ and $1/a$. The state is $\psi_j \propto a^j$, which can be normalised if $|a| < 1$: for
# $M = 1$, if $|k| < \pi/2$. Its probability in cell 0 is $1 - a^2$.

# %%
state = edge.bound_states(k)
print(state, "decay length:", state.decay_lengths)

assert abs(roots(-np.sin(k))[0] - a) < 1e-12
np.testing.assert_allclose(state.energies, [-np.sin(k)], rtol=1e-10)
np.testing.assert_allclose(state.weights, [1 - a**2], rtol=1e-8)
np.testing.assert_allclose(state.decay_lengths, [-1 / np.log(a)], rtol=1e-8)
assert len(edge.bound_states(np.pi / 2 + 0.1)) == 0

# %% [markdown]
# ### Solution 2
#
# Along a band $P$ stays zero, so $v = -iz\,\partial_z P/\partial_E P = -ia(z - 1/z)/2E$. The root
# with $v > 0$ counts as the inner one. The package makes this choice at every real energy.

# %%
energy = 1.4
z = max(roots(energy), key=lambda z: (-1j * a * (z - 1 / z) / (2 * energy)).real)
G1 = z * (energy * np.eye(2) + paper.hamiltonian(blocks, z)) / (2 * a * z + energy**2 + b)

error = abs(G1 - edge.bulk_green(energy, k, cells=(1, 0))).max()
print(f"z = {z:.4f}, difference from the package: {error:.0e}")
assert error < 1e-10
