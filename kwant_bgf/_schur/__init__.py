"""The fallback: Schur and QZ forms of a cell, one energy at a time."""
