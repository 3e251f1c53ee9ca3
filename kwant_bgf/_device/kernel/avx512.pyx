"""The elimination for processors with AVX-512."""

include "bindings.pxi"
