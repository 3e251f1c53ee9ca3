"""The elimination for any processor."""

include "bindings.pxi"
