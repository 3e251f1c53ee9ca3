"""Depths, slabs and the bulk: right on hard leads, and by the short route on ordinary ones."""

import numpy as np
import pytest

import kwant_bgf as bgf

from .. import fuzz_depths
from ..support.checks import assert_close
from ..support.finite import finite_green, random_blocks


@pytest.mark.parametrize("seed", range(0, 40, 10))
def test_a_short_run_of_the_fuzzer(seed):
    rows = [row for number in range(seed, seed + 10) for row in fuzz_depths.score(number)]
    assert len(rows) > 20
    assert not [row for row in rows if row[0] != "reference" and row[1] != "right"]


@pytest.mark.parametrize(("size", "reach"), [(16, 1), (6, 4)])
def test_a_large_model_needs_no_scatterers(monkeypatch, size, reach):
    monkeypatch.setattr("kwant_bgf._halfspace.singular_points.estimate", None)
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
