"""Depths, slabs and the bulk, on hard leads and on large ones."""

import numpy as np
import pytest

import kwant_bgf as bgf

from .. import fuzz, fuzz_depths
from ..support.checks import assert_close
from ..support.finite import finite_green, random_blocks


def test_a_short_run_of_the_fuzzer():
    """The last three seeds lie beside a very narrow band, a flat one, and a quartic edge."""
    rows = [row for seed in [*range(40), 388, 966, 820386] for row in fuzz_depths.score(seed)]
    assert not [row for row in rows if row[1] in fuzz.FAULTS]
    assert sum(row[1] == "right" for row in rows) > 0.95 * len(rows)


@pytest.mark.parametrize(("size", "reach"), [(16, 1), (6, 4)])
def test_a_large_model(size, reach):
    decay = 0.3 ** abs(np.arange(-reach, reach + 1))
    blocks = random_blocks(size, reach, 0) * decay[:, None, None]
    edge, energy = bgf.SemiInfinite.from_blocks(blocks), 0.1 + 0.3j
    thick = finite_green(blocks, energy, 45)
    assert_close(edge.bulk_green(energy, cells=(5, 0)), thick[25, 20])
    for cells in (1, 1), (9, 9), (2, 7):
        assert_close(edge.green(energy, cells=cells), thick[cells])
    assert_close(edge.green(energy, cells=(43, 44), thickness=45), thick[43, 44])
    for options in {"bulk": True}, {"cell": 5}, {"thickness": 21}:
        assert (edge.spectral_density(np.linspace(-0.3, 0.3, 7) + 0.003j, **options) > 0).all()
