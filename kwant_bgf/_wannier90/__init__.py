"""Wannier90's files -> a Builder. One module for each file, and `reader` to join them."""

from .reader import read_wannier90

__all__ = ["read_wannier90"]
