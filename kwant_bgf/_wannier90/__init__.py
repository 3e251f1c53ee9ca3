"""Wannier90's files -> a Builder. One module for each file, and `reader` to join them."""
