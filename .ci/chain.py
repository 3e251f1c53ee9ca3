"""Check an installed copy of the package on a chain. This needs neither kwant nor a compiler."""

from importlib.resources import files

import kwant_bgf as bgf

sigma = bgf.SemiInfinite.from_blocks([-1, 0, -1]).selfenergy(1)[0, 0]
assert abs(sigma - (1 - 3**0.5 * 1j) / 2) < 1e-12, sigma
assert files(bgf).joinpath("py.typed").is_file()
print(f"kwant_bgf {bgf.__version__} works without kwant.")
