import numpy as np
import pytest
import scipy.sparse
import tinyarray

import kwant_bgf as bgf
from kwant_bgf._common import memory

from ..support.blocks import CHAIN, chain_selfenergy, strip
from ..support.checks import assert_close
from ..support.hard_leads import direct_sum, rotated

from_blocks = bgf.SemiInfinite.from_blocks


@pytest.mark.parametrize(
    "convert", [list, np.float32, np.int8, tinyarray.array, scipy.sparse.csr_array]
)
def test_any_kind_of_matrix(convert):
    edge = from_blocks([convert([[x]]) for x in (-1, 0, -1)])
    assert_close(edge.selfenergy(np.float32(0.5)), [[chain_selfenergy(0.5)]], rtol=1e-14)
    assert edge.selfenergy([]).shape == (0, 1, 1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1, np.inf, 1],), "blocks.*finite.*inf"),
        ((np.ones((2, 2, 2)),), "blocks.*odd number"),
        ((np.ones((3, 2, 3)),), "blocks.*square"),
        (([np.eye(2), np.eye(3), np.eye(2)],), "blocks.*ragged"),
        ((3 * [scipy.sparse.eye(10**6)],), "limit of 10000"),
        ((np.ones(30_001),), "limit of 10000"),
        ((CHAIN, [0.5, 1, 0.5]), "overlap.*positive"),
        ((CHAIN, [0.500001 * np.exp(0.4j), 1, 0.500001 * np.exp(-0.4j)]), "overlap.*positive"),
        ((CHAIN, [0.1, 1, 0.2]), "overlap.*Hermitian"),
        ((CHAIN, [np.eye(2)]), "overlap.*2 orbitals"),
    ],
)
def test_bad_blocks(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_blocks(*arguments)


def test_a_barely_positive_overlap_is_accepted():
    edge = from_blocks(CHAIN, [0.499999 * np.exp(0.4j), 1, 0.499999 * np.exp(-0.4j)])
    assert_close(edge.selfenergy(0), [[-1j]], atol=1e-12)


@pytest.mark.parametrize(
    "energy, options, error, message",
    [
        ([0, np.nan], {}, ValueError, "energy.*finite"),
        ("0.5", {}, TypeError, "energy.*numbers"),
        (None, {}, TypeError, "energy.*numbers"),
        ([0, 1], {"threads": 0}, ValueError, "threads"),
        ([0, 1], {"threads": 1.5}, TypeError, "threads"),
        ([0, 1], {"executor": 4}, TypeError, "executor"),
    ],
)
def test_bad_sweeps(energy, options, error, message):
    with pytest.raises(error, match=message):
        from_blocks(CHAIN).selfenergy(energy, **options)


def test_unknown_method():
    with pytest.raises(ValueError, match="method.*'auto'.*'qr'"):
        from_blocks(CHAIN, method="qr")


def test_a_result_larger_than_the_memory_is_refused():
    with pytest.raises(ValueError, match="GB"):
        from_blocks(strip(1000)).selfenergy(np.zeros(10**6))


@pytest.mark.parametrize("reach", [1, 2])
@pytest.mark.parametrize("dip, positive", [(-1e-9, False), (1e-9, True)])
def test_a_narrow_dip_of_the_overlap_cannot_hide_behind_a_flat_band(reach, dip, positive):
    phase = np.exp(2.345j)
    dipping = np.array([phase / 2, 1 + dip, 0.5 / phase])[:, None, None]
    overlap = np.zeros((2 * reach + 1, 3, 3), complex)
    overlap[::reach] = direct_sum(dipping, np.zeros((3, 2, 2)))
    overlap[reach, 1:, 1:] = [[1, 1 - 1e-11], [1 - 1e-11, 1]]
    overlap = rotated(np.random.default_rng(0), overlap)
    if positive:
        assert from_blocks(0 * overlap, overlap).blocks().shape == overlap.shape
    else:
        with pytest.raises(ValueError, match="overlap.*positive"):
            from_blocks(0 * overlap, overlap)


@pytest.mark.parametrize(
    "listed, limits, expected",
    [
        ("0::/", {"memory.max": "1000"}, 1000),
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "max"}, 2000),
        ("0::/job", {"job/memory.max": "3000", "other/memory.max": "5"}, 3000),
        ("9:memory:/docker/abc\n3:cpu:/", {"memory/memory.limit_in_bytes": "4000"}, 4000),
        ("4:cpu,memory:/job", {"cpu,memory/job/memory.limit_in_bytes": "5000"}, 5000),
        ("9:memory:/", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, None),
        ("nonsense", {"memory.max": "max"}, None),
    ],
)
def test_the_memory_of_a_container(tmp_path, monkeypatch, listed, limits, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": listed}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_physical", lambda: 10**9)
    assert memory.usable_memory(tmp_path) == (expected or 10**9)
