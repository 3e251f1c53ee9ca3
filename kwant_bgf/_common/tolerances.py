"""The thresholds that several parts of the package share, each with its role. All are relative.

They were chosen for the precision EPS and the promise TOLERANCE. A threshold that serves
one algorithm stands beside that algorithm's code.
"""

import numpy as np

EPS = float(np.finfo(float).eps)
TOLERANCE = 1e-10
#: Added to a divisor, or taken as its least size, so that 0 / 0 gives 0.
TINY = 1e-300

# Margins, which have no size of their own.

#: An estimate samples an error and does not bound it, so it is multiplied by this.
SAFETY = 4.0
#: A value that a disturbance changes by this fraction has no digit to offer.
NO_DIGIT = 0.1
#: This many times its usual size, a value is near a pole and swamps what it is added to.
LARGE = 100.0
#: One trial, or a rough model, does not underrate a noise by this many times.
AMPLE = 100.0
#: An element that vanishes, at a node or in a gap, is measured against this part of its usual size.
NODE = 1e-3

# Rounding, from EPS.

#: A backward stable result is exact for an input that differs by this.
BACKWARD = 2 * EPS
#: The error of a sum of a few products.
ROUNDING = 8 * EPS
#: Beside the blocks, anything smaller is a rounded zero.
ZERO = 16 * EPS
#: Gain or loss below this is rounding, and the Hamiltonian counts as Hermitian.
NEGLIGIBLE = 48 * EPS
#: Energies this close cannot be told apart: a pole or a band edge that near lies at the energy.
UNRESOLVED = 64 * EPS
#: A step of the energy whose effect stands well clear of rounding.
RESOLVED = 2**15 * EPS

# Accuracy, chosen for TOLERANCE.

#: A result that may be off by more than this is no result. It becomes NaN (`void_lost`).
WRONG = 1e-3
#: An error this large can be seen in a result, so the rounding of the input seldom excuses it.
VISIBLE = 1e-6
#: No slower solver gives more digits than this.
SHARP = 1e-13
#: Levels this close to each other are solved together, and this close to a band are part of it.
DEGENERATE = 1e-12
#: Roots this close are one root.
COINCIDENT = 1e-11
#: Currents between modes that are this small leave S unitary.
UNITARY = 1e-11
#: An orbital with terms this many times those of the others is a hard wall, and is kept apart.
#: Spread over the others, its rounding is 1e-12, which a lead may amplify up to the promise.
HARD_WALL = 3750.0
#: A device spends no more effort on a point once a bound on its error is below this. As a rule such
#: a bound is more than ten times too high.
DEVICE_GOAL = 10 * TOLERANCE
#: A channel whose rate is below this part of the lead's hopping is beside its threshold.
SLOW_RATE = 1e-4
#: From this many hoppings on, the energy's own rounding sets how near to a band edge it may lie
#: without the lead's solvers noticing. A sensitive self-energy may then be that of an edge.
FAR_OFFSET = 32.0
#: A part of a wave with a smaller amplitude is taken for the solver's error, and does not count.
FAINT = 10 * TOLERANCE
#: A wave with a smaller current carries none. One that is inside its band by a single rounding of
#: the energy already has sqrt(EPS), which is fifteen times more.
NO_CURRENT = 1e-9
#: About EPS / TOLERANCE, so dividing by less turns rounding into more than the promise. It is the
#: least distance of two roots, velocity, curvature or singular value that is clear of zero.
CLEAR = 1e-6
#: An iteration that converges at least quadratically is done once its step is this small.
CONVERGED = 1e-5
#: A wave that bounces this often lies beside a flat band or a pole, which swamps all else.
RESONANT = 1e5
#: Rounding splits a double root by sqrt(EPS) times its condition, and so by less than this.
WIDEST_SPLIT = 1e-5
#: Rounding moves a root of a quartic edge by about this. So a root this near to the unit circle
#: may be on it, and is judged by its current as well as by its modulus.
NEAR_CIRCLE = 1e-4
#: Waves that decay this fast have nearly parallel residues. Dyson's equation gains three digits a
#: step on them.
SMALL_ROOT = 0.03
