import numpy as np
import pytest

import geokalman as gk
from geokalman.formats.writing import write_table


@pytest.mark.parametrize("size", [0, 0.05])
def test_a_step_beyond_the_limit_raises_an_alarm_inside_a_wide_band(tmp_path, size):
    noise = gk.GaussMarkov(0.05, 1e-5) + gk.WhiteNoise(0.002)
    up = gk.simulate(gk.WhiteNoise(0.002), 40_000, seed=0).observations + size * (np.arange(40_000) >= 39_800)
    write_table(
        tmp_path / "a.csv", {"time": np.datetime64("2025-01-01", "s") + np.arange(40_000), "up_m": up}
    )
    result = gk.run_monitor(
        tmp_path / "a.csv", output=tmp_path / "out", max_displacement=0.02, noise=noise, report=False
    )
    alarms = result.summary["new_alarms"]
    assert [alarm["event"] for alarm in alarms[:1]] == ["raised"] * bool(size)
    assert not size or alarms[0]["axes"]["up"]["value"] < 1.96 * alarms[0]["axes"]["up"]["std"]
