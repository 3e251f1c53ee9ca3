"""The kernel for processors with AVX2 and FMA."""

include "loop.pxi"
