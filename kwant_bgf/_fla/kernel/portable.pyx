"""The kernel for any processor."""

include "loop.pxi"

widest_lanes = supported_lanes()
