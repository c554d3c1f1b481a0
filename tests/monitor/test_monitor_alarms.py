"""What raises an alarm, what does not, and the numbers in series.csv."""

import json
import os
import time

import numpy as np
import pytest
from scipy.signal import lfilter

import geokalman as gk
from geokalman.monitor.alarms import record
from geokalman.monitor.learning import Learned
from geokalman.report.monitor_sentences import worded
from tests.reference.growing import (
    HEADER,
    alarms,
    changes,
    in_pieces,
    outputs,
    positions,
    rows,
    series,
    table,
    watch,
)
from tests.reference.site import REFERENCES, jump, simulate_site, write_shots


def test_the_learning_is_announced_and_loses_no_epoch(tmp_path):
    values, defaults = positions(1860) + np.array([5000, 300, 20]), {"noise": None, "learn": None}
    early = watch(tmp_path, table(values[:150]), **defaults)
    assert early.summary["status"] == "learning"
    assert "150 of 1800 epochs" in str(early)
    result = watch(tmp_path, table(values), **defaults)
    written = series(tmp_path)
    assert (result.summary["status"], len(written), result.summary["alarm"]) == ("watching", 1860, False)
    model = result.summary["points"][0]["model"]["axes"]["east"]
    np.testing.assert_allclose(written["east_observed_m"] + model["zero_m"], values[:, 0], atol=1e-5)
    assert model["white_sigma_m"] == pytest.approx(0.002, rel=0.3)
    assert (written["east_m"].abs() < 3 * written["east_std_m"]).mean() > 0.997
    np.testing.assert_array_equal(result.table["up_m"], written["up_m"])


def test_the_series_is_that_of_the_filter_on_the_whole_record(tmp_path):
    in_pieces(tmp_path, table(positions(500, east=lambda k: 0.03 * (k > 300))))
    stored = json.loads((tmp_path / "out" / "state.json").read_text())
    model, written = Learned(**stored["content"]["watch"]["points"][0]["learned"]).model(), series(tmp_path)
    observed = written.select("^.*_observed_m$").to_numpy()
    expected = gk.filter(model, observed, dt=1.0, gate=gk.Gate(4, follow_after=31))
    np.testing.assert_allclose(written.select("east_m", "north_m", "up_m"), expected.displacement, atol=1e-6)


def test_a_step_raises_one_alarm_and_its_return_clears_it(tmp_path):
    text = table(positions(1200, north=lambda k: 0.03 * ((k >= 400) & (k < 800))))
    first = watch(tmp_path, text[: len(text) // 2], max_displacement=0.02)
    again = watch(tmp_path, max_displacement=0.02)
    assert [len(each.summary["new_alarms"]) for each in (first, again)] == [1, 0]
    assert first.summary["alarm"] and again.summary["alarm"]
    last = watch(tmp_path, text, max_displacement=0.02)
    assert alarms(tmp_path) == [("displacement", "raised", 430), ("displacement", "cleared", 1012)]
    assert not last.summary["alarm"]
    assert [(step["time"][11:19], step["axis"]) for step in last.summary["steps"]] == [
        ("00:01:40", "north"),
        ("00:08:20", "north"),
    ]


def test_a_step_is_told_from_slow_noise_that_would_hide_a_creep_of_its_size(tmp_path):
    slow = lfilter([0.003 * np.sqrt(1 - 0.97**2)], [1, -0.97], positions(900, 5) / 0.002, axis=0)
    text = table(slow + positions(900, east=lambda k: 0.04 * (k >= 600)))
    noise = gk.GaussMarkov(0.003, 0.03) + gk.GaussMarkov(0.01, 1e-4) + gk.WhiteNoise(0.002)
    result = watch(tmp_path, text, noise=noise, max_displacement=0.02)
    assert result.summary["points"][0]["latest"]["axes"]["east"]["significant_m"] > 0.04
    assert alarms(tmp_path) == [("displacement", "raised", 630)]


def test_a_point_that_stays_at_the_limit_does_not_flap(tmp_path):
    watch(
        tmp_path,
        table(positions(4000, up=lambda k: np.clip((k - 100) * 2e-5, 0, 0.0205))),
        max_displacement=0.02,
    )
    assert [(kind, event) for kind, event, _ in changes(tmp_path)] == [("attention", "raised")]


def test_creep_passes_both_limits(tmp_path):
    text = table(positions(2000, east=lambda k: np.maximum(k - 500, 0) * 4e-5))
    watch(tmp_path, text, max_displacement=0.02, max_velocity=2e-5)
    raised = {kind: second for kind, _, second in alarms(tmp_path)}
    assert len(alarms(tmp_path)) == 2
    assert 950 < next(second for kind, _, second in changes(tmp_path) if kind == "attention") < 1080
    assert raised["displacement"] < 1150  # at a quarter beyond the limit
    assert 500 < raised["velocity"] < 1500
    assert series(tmp_path)["east_velocity_m_per_s"][-1] == pytest.approx(4e-5, rel=0.2)


def test_blunders_and_noise_raise_no_alarm_even_below_a_tiny_limit(tmp_path):
    values = positions(3000, east=lambda k: (k > 200) * (k % 300 < 25) * 0.015 * 3.0 ** (k // 300 % 5))
    seconds = np.arange(3000) + 7200 * (np.arange(3000) >= 1200)  # the gate is wide open for this burst
    result = watch(tmp_path, table(values, seconds), max_displacement=0.0005, max_velocity=2e-5)
    assert alarms(tmp_path) == []
    assert "Noise hides the limit" in str(result)


@pytest.mark.parametrize(("name", "limit"), [("static_10hz.pos", 0.01), ("static_1hz.nmea", 0.03)])
def test_a_real_fixed_antenna_raises_no_alarm(shared, tmp_path, name, limit):
    data = (shared / "gnss" / name).read_bytes()
    result = in_pieces(tmp_path, data, 4, noise=None, learn=None, max_displacement=limit)
    assert alarms(tmp_path) == []
    assert result.summary["epochs"] == (gk.read(shared / "gnss" / name).quality == 1).sum()


def test_a_gap_in_the_data_and_a_lost_point_are_silence(tmp_path):
    seconds = np.arange(300) + 500 * (np.arange(300) >= 100)
    a, b = rows(positions(300), seconds, ",A"), rows(positions(300, 1), seconds, ",B")
    lines = [line for k in range(300) for line in (a[k], b[k])[: 1 if 150 <= k < 250 else 2]]
    text = HEADER.strip() + ",target\n" + "".join(lines)
    result = watch(tmp_path / "whole", text, max_silence=60.0)
    found = [(each["target"], each["event"], each["value"]) for each in result.summary["new_alarms"]]
    assert found == [
        ("A", "raised", 501),
        ("A", "cleared", 501),
        ("B", "raised", 501),
        ("B", "cleared", 501),
        ("B", "raised", 61),
        ("B", "cleared", 101),
    ]
    in_pieces(tmp_path / "pieces", text, max_silence=60.0)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


def test_a_file_that_stopped_growing_is_silence_by_the_clock(tmp_path):
    text = table(positions(60))
    (tmp_path / "log.txt").write_text(text[:-200])
    os.utime(tmp_path / "log.txt", (time.time() - 700,) * 2)
    runs = [watch(tmp_path, content, max_silence=600.0).summary for content in (None, None, text)]
    assert [[(a["basis"], a["event"]) for a in run["new_alarms"]] for run in runs] == [
        [("clock", "raised")],
        [],
        [("clock", "cleared")],
    ]
    assert [run["alarm"] for run in runs] == [True, True, False]


def test_the_zero_waits_for_fixed_solutions(tmp_path):
    values = positions(300, up=lambda k: 0.4 * (k < 100))
    floating, fixed = rows(values, suffix=",float"), rows(values, suffix=",fixed")
    text = HEADER.strip() + ",quality\n" + "".join(floating[:100] + fixed[100:])
    result = in_pieces(tmp_path, text, max_displacement=0.02)
    assert alarms(tmp_path) == []
    assert result.summary["points"][0]["epochs"]["float"] == 100


def influences(tmp_path, *entries):
    path = tmp_path / "influences.toml"
    path.write_text("".join(f'[[influence]]\nname = "f{i}"\n{entry}\n' for i, entry in enumerate(entries)))
    return path


def test_an_alarm_must_pass_the_radius_too(tmp_path):
    text = table(positions(900, east=lambda k: 0.02 * (k >= 300) + 0.1 * (k >= 600)))
    budget = influences(tmp_path, 'radius = "10mm"\npersistent = false', 'radius = "50mm"')
    options = {"max_displacement": 0.01, "max_velocity": 1e-4, "influences": budget}
    watch(tmp_path / "whole", text, **options)
    assert alarms(tmp_path / "whole") == [("displacement", "raised", 630)]
    last = series(tmp_path / "whole").row(-1, named=True)
    assert 0.02 < last["east_change_radius_m"] < 0.03  # the offset cancels
    assert last["east_radius_m"] == pytest.approx(last["east_change_radius_m"] - 0.01 + 0.05, abs=1e-6)
    in_pieces(tmp_path / "pieces", text, 3, **options)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


def test_the_radius_of_a_drift_is_what_that_drift_does(tmp_path):
    budget = influences(tmp_path, 'radius = "1mm/min"')
    in_pieces(tmp_path, table(positions(400)), 3, influences=budget, max_velocity=1e-4)
    written, rate = series(tmp_path), 1e-3 / 60
    np.testing.assert_allclose(written["up_radius_m"], rate * np.arange(400), atol=2e-7)
    np.testing.assert_allclose(written["up_change_radius_m"], rate * np.abs(np.arange(400) - 19.5), atol=2e-7)
    np.testing.assert_allclose(written["up_velocity_radius_m_per_s"][2:], rate, rtol=1e-5)


def test_a_total_station_names_the_prism_that_moved(tmp_path):
    site = simulate_site(1, 90, moves={"G3": jump(90, 60, (0.012, 0.016, 0))}, faces=2, missing=0.03)
    text = write_shots(tmp_path / "shots.csv", site.shots).read_text()
    budget = influences(tmp_path, 'radius = "1mm"\non = "up"')
    budget.write_text(budget.read_text() + '[tacheometer]\ncollimation = "0.1mgon"\n')
    options = {"reference": REFERENCES, "max_displacement": 0.01, "learn": None, "influences": budget}
    result = watch(tmp_path / "whole", text, **options | {"noise": gk.WhiteNoise(7e-4)})
    assert [(a["target"], a["time"][:13]) for a in result.summary["new_alarms"]] == [("G3", "2024-07-30T18")]
    latest = {point["target"]: point["latest"]["axes"] for point in result.summary["points"]}
    assert latest["G3"]["north"]["displacement_m"] == pytest.approx(0.016, abs=1e-3)
    assert latest["G2"]["up"]["radius_m"] == pytest.approx(0.002, rel=0.2)  # its own, and the references'
    in_pieces(tmp_path / "pieces", text, 5, **options | {"noise": gk.WhiteNoise(7e-4)})
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


def site_with_a_moved_reference():
    """R2 steps away by 20 mm at cycle 100. Wall has come 6 mm further at cycle 60, which half of that hides."""
    rng, cycle = np.random.default_rng(1), np.arange(160)[:, None]
    direction, zenith = rng.normal([0, 2, 4, 5], 5e-6, (160, 4)) + 0.1, rng.normal(1.55, 5e-6, (160, 4))
    distance = rng.normal([120, 145, 110, 95], 3e-4, (160, 4))
    distance += (cycle >= 100) * [0, 0.02, 0, 0] + (cycle >= 60) * [0, 0, 0, 0.006]
    t = np.datetime64("2024-07-01") + (3600 * cycle + 20 * np.arange(4)).astype("timedelta64[s]")
    return "time,target,hz_rad,zenith_rad,distance_m\n" + "".join(
        f"{t[k, i]}Z,{name},{direction[k, i]:.8f},{zenith[k, i]:.8f},{distance[k, i]:.4f}\n"
        for k in range(160)
        for i, name in enumerate(["R1", "R2", "R3", "Wall"])
    )


def test_a_moved_reference_raises_no_alarm_on_the_others(tmp_path):
    options = {"reference": "R1,R2,R3", "max_displacement": 0.003, "noise": None, "learn": "36h"}
    result = watch(tmp_path, site_with_a_moved_reference(), **options)
    assert [each["target"] for each in result.summary["new_alarms"]] == ["Wall", "R2"]
    assert result.summary["site"]["outvoted_references"] == ["R2"]
    assert result.summary["site"]["cycles"] in (37, 38)


def test_two_references_that_disagree_say_so_first_and_clear_nothing(tmp_path):
    text = site_with_a_moved_reference()
    options = {"reference": "R1,R2", "max_displacement": 0.003, "noise": None, "learn": None}
    result = watch(tmp_path / "whole", text, **options)
    assert str(result).startswith("The references disagree since 2024-07-05T04")
    records = [each for each in result.summary["new_alarms"] if each["kind"] == "displacement"]
    assert [(a["target"], a["event"]) for a in records] == [(name, "raised") for name in ("Wall", "R1", "R2")]
    assert records[1]["message"].startswith("The references disagree")
    in_pieces(tmp_path / "pieces", text, 4, **options)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


@pytest.mark.parametrize("seed", range(6))
def test_the_default_learning_bears_multipath_and_still_sees_a_step(tmp_path, seed):
    noise = gk.GaussMarkov([0.004, 0.004, 0.008], 0.01) + gk.WhiteNoise([0.002, 0.002, 0.004])
    values = np.array(gk.simulate(noise, 7200, seed=seed).observations)
    values[7000:, 0] += 0.06
    result = watch(tmp_path, table(values), noise=None, learn=None, max_displacement=0.02)
    assert alarms(tmp_path) == [("displacement", "raised", 7030)]
    assert (np.abs(result.table["up_m"]) < 1.96 * result.table["up_std_m"]).mean() > 0.8
    assert "learned from only 30 min" in str(result)


def test_the_learning_takes_a_duration(tmp_path):
    text = table(positions(100), 60 * np.arange(100))
    result = watch(tmp_path, text, learn="1h", noise=None)
    assert result.summary["points"][0]["model"]["learning_epochs"] == 60
    assert result.summary["warnings"] == []
    with pytest.raises(gk.errors.InputError, match="a duration such as 1h"):
        watch(tmp_path, text, learn="1mm")


def test_a_new_limit_keeps_the_zero(tmp_path):
    text = table(positions(900, east=lambda k: 0.03 * (k >= 100)))
    for thirds, limit in ((1, 0.05), (2, 0.02), (3, 0.06)):
        result = watch(tmp_path, text[: len(text) * thirds // 3], max_displacement=limit)
    assert changes(tmp_path) == [("displacement", "raised", 298), ("displacement", "cleared", 781)]
    assert "was 0.02 m and is now 0.06 m" in str(result)


def test_the_words_of_a_record():
    for limit, words in ((0.02 / 3600, "20 mm/h"), (0.005 / 86400, "5 mm/d")):
        assert worded(record(0, "", "velocity", True, 2 * limit, limit))["message"].endswith(
            f"limit of {words}."
        )
