"""The monitor on shots from a pillar that moves, from several robots, and with changed equipment."""

import json

import numpy as np
import pytest

from geokalman.survey import live_site
from tests.reference.growing import in_pieces, outputs, series, watch
from tests.reference.site import (
    ARCSEC,
    START,
    jump,
    ramp,
    scattered_homes,
    simulate_pillar,
    two_robots,
    with_repeats,
    write_shots,
)

REFERENCES = ["R1", "R2", "R3", "R4"]
HOMES = scattered_homes(7, targets=3)
OPTIONS = {"reference": REFERENCES, "max_displacement": 0.003, "learn": None, "noise": None}
LATER = np.maximum(ramp(150, [1.3]) - 0.3, 0)


def text_of(tmp_path, shots, **further):
    return write_shots(tmp_path / "shots.csv", shots, **further).read_text()


def alarmed(result):
    return [each["target"] for each in result.summary["new_alarms"]]


@pytest.mark.parametrize(
    "pillar",
    [
        {"shift": LATER * [0, 0, -0.008]},
        {"tilt": LATER * [0, 15 * ARCSEC]},
        {"shift": jump(150, 70, (0.006, 0, 0.004)), "turn": 1.0 * (np.arange(150) >= 70)},
    ],
    ids=["sinks", "tilts", "reset"],
)
def test_a_pillar_that_moves_raises_no_alarm_and_hides_none(tmp_path, pillar):
    site = simulate_pillar(HOMES, cycles=150, moves={"M1": jump(150, 120, (0.006, 0, -0.006))}, **pillar)
    result = watch(tmp_path / "whole", text_of(tmp_path, site.shots), **OPTIONS)
    assert alarmed(result) == ["M1"]
    assert "The station has moved" in str(result)


def test_results_do_not_depend_on_the_pieces(tmp_path):
    site = simulate_pillar(HOMES, cycles=80, shift=jump(80, 50), moves={"M1": jump(80, 60, (0, 0, 0.1))})
    shots = with_repeats(site.shots)
    raised = (shots.target == "M1") & (shots.time >= START + np.timedelta64(60, "h"))
    text = text_of(tmp_path, shots, reflector_height_m=0.1 * raised)
    assert not alarmed(watch(tmp_path / "whole", text, **OPTIONS))
    assert len(series(tmp_path / "whole")) == 80 * len(HOMES)
    in_pieces(tmp_path / "pieces", text, 12, **OPTIONS)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


def test_two_robots_are_watched_apart(tmp_path):
    shots = two_robots(70, moves={"M1": jump(70, 50, (0.006, 0.006, 0))})
    assert alarmed(watch(tmp_path / "whole", text_of(tmp_path, shots, station=shots.station), **OPTIONS)) == [
        "M1@B"
    ]


def test_a_baseline_that_learned_nothing_of_its_station_goes_on():
    site = simulate_pillar(HOMES, cycles=80, shift=jump(80, 50), gross=0)
    baseline = live_site.learn_site(site.shots.select(slice(30 * 14)), REFERENCES)
    old = {
        key: value
        for key, value in baseline.items()
        if key not in ("station", "rests", "name", "names", "labels")
    }
    memory = {}
    (cycles,), unknown = live_site.advance(old, memory, site.shots)
    assert not unknown
    assert np.abs(cycles.displacement[50:].mean(axis=0)).max() < 1e-3
    json.dumps(memory, allow_nan=False)
