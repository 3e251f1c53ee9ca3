"""The kernel for processors with AVX-512."""

include "loop.pxi"
