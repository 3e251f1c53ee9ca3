"""Check what the user gives to a lead."""

import cmath
import numbers

from numpy.typing import ArrayLike

from .._common.arguments import as_energies, check_method


def check_options(method: str, eta: float) -> float:
    """Check the options that all leads take, and return `eta` as a float."""
    check_method(method)
    if isinstance(eta, bool) or not isinstance(eta, numbers.Real):
        raise TypeError(f"eta must be a real number, not {eta!r}. The energy becomes E + i eta.")
    if not cmath.isfinite(eta):
        raise ValueError(f"eta must be finite, not {eta!r}. Use 0 for no broadening.")
    return float(eta)


def real_energy(energy: ArrayLike) -> float:
    energies = as_energies(energy)
    if energies.ndim:
        raise ValueError(
            f"modes takes one energy, not an array of shape {energies.shape}. Loop over them."
        )
    if energies.imag:
        raise ValueError(
            f"modes needs a real energy, not {energy!s}: nothing propagates off the real axis. "
            "Use selfenergy or kwant.greens_function."
        )
    return float(energies.real)
