"""The elimination for processors with AVX2 and FMA."""

include "bindings.pxi"
