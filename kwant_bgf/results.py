"""The types that the package's calls return, for annotations and for ``isinstance``.

Their attributes and methods are public. Their constructors are not.
"""

import lazy_loader

# The names are those of results.pyi. Each is loaded on first use, since some need kwant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub("kwant_bgf", __file__)
