"""Green's functions and bound states of a finite region with leads, on arrays."""
