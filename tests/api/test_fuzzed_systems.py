"""A short run of the fuzzer for whole systems, and a proof that it can find a fault."""

from unittest import mock

import pytest

from kwant_bgf._lead import channels
from kwant_bgf._lead.channels import Slowness

from .. import fuzz_systems

#: Systems that need rare steps, such as a common gauge for S and the states on a threshold.
HARD = [160, 224, 284, 364, 393, 426, 455, 552, 706, 1263, 1310, 1530, 2891, 3445, 4252, 4470]
HARD += [4600, 4932, 163, 321, 1210, 3605, 3906, 4005, 4418, 710439, 710471, 710714, 930888]
HARD += [917, 950002, 950370, 950399, 960137, 960571]


def faults(seed):
    kinds = set(fuzz_systems.FAULTS) - {"unexpectedly right"}  # That is a matter of last bits.
    return [row for row in fuzz_systems.score(seed) if row[1] in kinds]


@pytest.mark.parametrize("seed", [*range(7, 28), *HARD])
def test_no_fault(seed):
    assert not faults(seed)


def test_it_notices_a_wave_that_decays_too_fast():
    with mock.patch("kwant_bgf._adapter.modes.FOR_KWANT", Slowness(decay=1e-5)):
        assert faults(8)


def test_it_notices_a_missing_gauge():
    with mock.patch.object(channels, "in_symmetric_gauge", lambda modes, _: modes):
        assert faults(20)
