"""Boundary Green's functions and leads for kwant, by the Faddeev-LeVerrier algorithm."""

import lazy_loader

__version__ = "0.2.0"

# The public names are those of __init__.pyi. Each is loaded on first use, since some need kwant or
# matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
