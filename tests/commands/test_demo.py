import copy
import importlib.util

import numpy as np
import pytest

from kwant_bgf._commands import demo


@pytest.fixture(autouse=True)
def short_demo(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "_ENERGIES", np.array([0.1, 1.4]))


def test_demo(capsys, tmp_path):
    assert demo.main() == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("    0.10"))
    # The chiral edge mode, which the metal contacts reflect a little.
    assert 0.999 < float(row.split()[2]) <= 1
    assert bool(list(tmp_path.glob("*.png"))) == bool(importlib.util.find_spec("matplotlib"))


def test_demo_fails_if_the_two_disagree(capsys, monkeypatch):
    device = demo.Device

    def miswired(syst):
        result = copy.copy(syst)
        result.lead_interfaces = [np.roll(sites, 5) for sites in result.lead_interfaces]
        return device(result)

    monkeypatch.setattr(demo, "Device", miswired)
    assert demo.main() == 1
    assert "FAILED" in capsys.readouterr().out
