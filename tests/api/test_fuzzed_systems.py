"""A short run of the fuzzer for whole systems, and a proof that it can find a fault."""

from unittest import mock

import pytest

from kwant_bgf._lead import channels

from .. import fuzz_systems


def faults(seed):
    return [row for row in fuzz_systems.score(seed) if row[1] in fuzz_systems.FAULTS]


@pytest.mark.parametrize("seed", [*range(7, 35), 2841, 4603])
def test_no_fault(seed):
    assert not faults(seed)


@pytest.mark.parametrize(
    ("name", "broken", "seed"),
    [("is_off_edges", lambda parts: True, 21), ("symmetric", lambda modes, _: modes, 20)],
)
def test_it_notices_a_missing_step(name, broken, seed):
    with mock.patch.object(channels, name, broken):
        assert faults(seed)
