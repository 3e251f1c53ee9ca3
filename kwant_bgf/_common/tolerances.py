"""Every threshold that decides accuracy, with its reason. All are relative.

They follow from two numbers: the precision EPS, and the promise TOLERANCE. Thresholds that only
steer the work, such as iteration counts, sizes and cost models, stay beside their code.
"""

import numpy as np

EPS = float(np.finfo(float).eps)
TOLERANCE = 1e-10

# Margins, which have no size of their own.

#: An estimate samples an error and does not bound it, so it is multiplied by this.
SAFETY = 4.0
#: A value that a disturbance changes by this fraction has no digit to offer.
NO_DIGIT = 0.1
#: This many times its usual size, a value is near a pole and swamps what it is added to.
LARGE = 100.0
#: A value that grows this much on the way to the axis diverges. The slowest that does, a square
#: root, grows by 16 to 32 between RESOLVED and UNRESOLVED.
GROWTH = 7.0
#: An element that vanishes, at a node or in a gap, is measured against this part of its usual size.
NODE = NO_DIGIT / LARGE
#: The least ratio of a device's pivot to its row and column: ordinarily, and for a doubtful point.
LENIENT_PIVOT, STRICT_PIVOT = 2 / LARGE, 1 / SAFETY
#: For a Z2 index, bands at k and -k may differ by this part of the spectrum's width, and a Kramers
#: pair by a tenth of it. Unsymmetrised Wannier functions break time reversal by nearly as much.
ASYMMETRY = NODE

# Rounding, from EPS.

#: A backward stable result is exact for an input that differs by this.
BACKWARD = 2 * EPS
#: The error of a sum of a few products.
ROUNDING = 8 * EPS
#: What a split into sectors may leave out: the rounding of its two rotations.
LEFT_OUT = 1.5 * ROUNDING
#: Beside the blocks, anything smaller is a rounded zero.
ZERO = 2 * ROUNDING
#: Gain or loss below this is rounding, and the Hamiltonian counts as Hermitian.
NEGLIGIBLE = 3 * ZERO
#: Energies this close cannot be told apart: a pole or a band edge that near lies at the energy.
UNRESOLVED = 8 * ROUNDING
#: Modes this near to a band edge are those of the edge. np.arange misses round energies by so much.
ON_EDGE = 4 * UNRESOLVED
#: A declared symmetry holds if it is broken by less than this, beside the entries that it relates.
SYMMETRIC = 2 * UNRESOLVED
#: A state that a device's equations hold this weakly is confined: rounding has grown this large.
CONFINED = 8 * UNRESOLVED
#: A step of the energy whose effect stands well clear of rounding.
RESOLVED = 512 * UNRESOLVED

# The next three multiply a cell's own rounding error.

#: A singular value of H(z) - E below this is zero: a Bloch wave, or a flat band, lies there.
NULL_SPACE = 6.0
#: The imaginary energy that orders roots of equal modulus. Beyond it, a result is a broadened one.
TIE_BREAK = 128.0
#: Times the root of that error: the error on a band edge, since the energy may be just beside it.
EDGE_ERROR = 50.0

# Accuracy, from TOLERANCE.

#: An error this large can be seen in a result, so no rounding of the input excuses it in a device.
VISIBLE = 1e4 * TOLERANCE
#: The promise for an occupation, which is a sum over many energies. It is absolute.
OCCUPATION = 100 * TOLERANCE
#: What a lead is asked for, so that a device may amplify its error and still keep the promise.
LEAD_TOLERANCE = TOLERANCE / LARGE
#: No slower solver gives more digits than this.
SHARP = TOLERANCE / 1000
#: Levels this close to each other are solved together, and this close to a band are part of it.
DEGENERATE = TOLERANCE / 100
#: Roots this close are one root, and currents between modes this small keep S unitary.
COINCIDENT = TOLERANCE / 10
#: An orbital with terms this many times those of the others is a hard wall, and is kept apart.
HARD_WALL = COINCIDENT / LEFT_OUT
#: An amplitude, a current, a broadening or a stretch of energies that is too faint to matter.
FAINT = 10 * TOLERANCE
#: About EPS / TOLERANCE. A root or a velocity closer than this to a crossing or a band edge turns
#: rounding into more than the promise, and a result this good needs just one Newton step.
CLEAR = 1e4 * TOLERANCE
#: An iteration that converges at least quadratically is done once its step is this small.
CONVERGED = TOLERANCE**0.5
#: A reflection that bounces this often lies beside a flat band, and cannot tell the retarded side.
RESONANT = 1 / CONVERGED
#: Rounding moves a root of a quartic edge by about this. So a root this near to the unit circle
#: may be on it, and is judged by its current as well as by its modulus.
NEAR_CIRCLE = 100 * CLEAR
#: A Newton step on a reflection starts from an error below this, and cuts it by as much.
NEWTON_GAIN = 100 * CLEAR
#: Waves that decay this fast have nearly parallel residues. Dyson's equation gains three digits a
#: step on them.
SMALL_ROOT = 0.03
#: Bands this close are taken for copies: FLA's Newton step makes up for the splitting.
SAME_BAND = 100 * TOLERANCE
