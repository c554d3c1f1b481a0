"""The verdict on simulated records with the traits of real ones, and on the real ones where they are at hand."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import geokalman as gk
from geokalman.cli.main import app
from tests.analysis.test_responses import table
from tests.reference.gnss import EPOCHS, MOVEMENTS, TRAITS, moving, record, share_in_band
from tests.reference.site import NAMES, REFERENCES, simulate_site, write_shots
from tests.workflows.test_run import NOISE, noise, series_of

K = np.arange(EPOCHS)
WHITE = gk.WhiteNoise(0.003)


def state(source, **options):
    return gk.run(source, **options).summary["verdict"]["state"]


def codes(result):
    return {entry["code"] for entry in result.summary["verdict"]["codes"]}


def shifted(series, where, by=(0.1, -0.07, 0.15), **changes):
    return replace(series, values=series.values + np.outer(where, by), **changes)


@pytest.mark.parametrize("trait", TRAITS)
def test_a_fixed_antenna_is_not_called_moved(trait):
    states = [state(record(trait, seed)) for seed in range(20)]
    assert states.count("moved") <= 1
    if trait not in ("converging", "rounded"):
        assert states.count("still") >= 14


@pytest.mark.parametrize("movement", MOVEMENTS)
def test_a_movement_is_found_followed_and_held_by_its_band(movement):
    found, held, errors = [], [], []
    for seed, trait in enumerate(2 * list(TRAITS)[:5]):
        still = record(trait, seed)
        series, truth = moving(still, movement)
        result, truth = gk.run(series), truth + np.median(still.values[:, 0])
        found.append(result.summary["movement"]["east"]["moved"])
        held.append(share_in_band(result, truth))
        errors.append(np.sqrt(np.mean((result.table["east_m"] - truth) ** 2)) / still.values[:, 0].std())
    assert sum(found) >= 9
    assert np.mean(held) > 0.88
    assert np.median(errors) < 0.8


def gaussian_size(model, shape, places):
    """What the exact test needs at 1 %, by dense least squares."""
    lags = np.abs(np.subtract.outer(*2 * [np.arange(len(shape))]))
    covariance = (
        0.003**2 * (lags == 0)
        if model is WHITE
        else 0.0125**2 * np.exp(-0.005 * lags) + 0.0043**2 * (lags == 0)
    )
    design = np.column_stack([np.ones(len(shape)), shape])
    return (
        norm.isf(0.005 / places) * np.linalg.inv(design.T @ np.linalg.solve(covariance, design))[1, 1] ** 0.5
    )


@pytest.mark.parametrize(("model", "given"), [(WHITE, None), (NOISE, NOISE)], ids=["white", "given"])
@pytest.mark.parametrize(("movement", "places"), [("step", 100), ("ramp", 1)])
def test_in_white_or_known_noise_the_test_is_nearly_as_sharp_as_the_exact_one(model, given, movement, places):
    shape = MOVEMENTS[movement](np.linspace(0, 1, 1000))
    size = 1.5 * gaussian_size(model, shape, places)
    states = [state(series_of(size * shape + noise(1000, s, model=model)), noise=given) for s in range(30)]
    assert states.count("moved") >= 18


def test_the_significance_is_the_chance_of_a_false_verdict():
    records = [series_of(noise(200, seed, 3, WHITE)) for seed in range(100)]
    strict, loose = (
        [state(each, significance=level) for each in records].count("moved") for level in (0.01, 0.3)
    )
    assert strict <= 3
    assert strict + 5 <= loose <= 36


def test_all_points_of_a_file_share_the_significance(tmp_path):
    values = 1000 * noise(100, 0, 150, WHITE).T
    values[7, 60:] += 15
    columns = {"target": np.repeat([f"P{i}" for i in range(150)], 100), "up_mm": values.ravel()}
    verdict = gk.run(table(tmp_path / "points.csv", np.tile(3600.0 * np.arange(100), 150), columns)).summary[
        "verdict"
    ]
    assert [name for name, point in verdict["points"].items() if point["state"] == "moved"] == ["P7"]


@pytest.mark.parametrize("size", [0.3, 500.0, 5e4])
def test_a_steps_band_does_not_depend_on_its_size(size):
    result = gk.run(series_of(noise(1200, 0, model=WHITE) + size * (np.arange(1200) >= 900)))
    (step,) = result.summary["steps"]
    assert step["std_m"] == pytest.approx(0.003 * (1 / 900 + 1 / 300) ** 0.5, rel=0.06)
    assert result.summary["movement"]["up"]["change_std_m"] == pytest.approx(step["std_m"], rel=0.02)
    assert abs(step["size_m"] - size) < 2.5 * step["std_m"]


def test_a_result_does_not_depend_on_an_offset():
    series = moving(record("jumps that decay", 1), "slip")[0]
    one, other = gk.run(series), gk.run(replace(series, values=series.values + 1000.0))
    np.testing.assert_allclose(other.table["east_m"] - 1000.0, one.table["east_m"], atol=1e-6)
    np.testing.assert_allclose(other.table["east_std_m"], one.table["east_std_m"], rtol=1e-3)


@pytest.mark.parametrize(("last", "expected"), [(0.001, "still"), (0.02, "moved")])
def test_three_epochs_are_enough_where_the_noise_is_known(last, expected):
    monthly = series_of([0.0, -0.001, last], dt=2.6e6)
    assert state(monthly, noise=gk.WhiteNoise(0.001)) == expected
    assert state(replace(monthly, covariance=np.full((3, 1, 1), 1e-6))) == expected


@pytest.mark.parametrize(
    "added",
    [
        np.cumsum(np.random.default_rng(0).normal(0, 0.01, EPOCHS)),
        0.03 * np.sin(5 * np.pi * K / EPOCHS),
        0.05 * (K // 150 % 2),
    ],
    ids=["wandering", "a few swings", "a load test"],
)
def test_what_comes_and_goes_is_never_called_still(added):
    assert all(state(series_of(added + noise(EPOCHS, seed, model=WHITE))) != "still" for seed in range(4))


def test_a_short_wrong_fix_after_an_outage_is_rejected():
    series = shifted(record("ordinary", 0), (K >= 1300) & (K < 1330)).select((K < 1100) | (K >= 1300))
    result = gk.run(series)
    assert result.summary["verdict"]["state"] == "still"
    assert (result.table["flag"][1100:1130] == "rejected").all()


def test_a_step_where_the_solution_was_fixed_anew_is_unreliable():
    series = shifted(record("ordinary", 0), K >= 1300)
    floats = np.where((K >= 1280) & (K < 1300), gk.Quality.FLOAT, series.quality).astype(np.int8)
    for changed in (
        replace(series, quality=floats),
        replace(series, base_changes=(series.time[1300],)),
        series.select((K < 1200) | (K >= 1300)),
    ):
        result = gk.run(changed)
        assert (result.summary["verdict"]["state"], "step_at_new_fix" in codes(result)) == (
            "unreliable",
            True,
        )
    assert state(series) == state(series.select((K < 700) | (K >= 1300))) == "moved"
    assert state(shifted(series, K >= 1300, (500, 0, 0), quality=floats)) == "moved"


def test_convergence_is_left_out_or_named_and_hides_no_later_movement():
    series = record("converging", 1)
    assert "drift_while_converging" in codes(gk.run(series))
    assert state(shifted(series, K >= 1500)) == "moved"
    sigma = 0.005 * (1 + 40 * np.exp(-K / 60))
    result = gk.run(replace(series, covariance=sigma[:, None, None] ** 2 * np.eye(3)))
    assert "converging" in codes(result)
    assert (result.table["flag"][:200] == "rejected").all()
    assert not result.summary["verdict"]["moved"]


def test_rounding_is_named_and_bounds_what_can_be_shown():
    series = record("ordinary", 0)
    values = np.round((series.values + np.array([0.004, 0.005, 0])) / [0.013, 0.018, 0.1]) * [
        0.013,
        0.018,
        0.1,
    ]
    result = gk.run(replace(series, values=values, format="nmea", resolution=(0.013, 0.018, 0.1)))
    assert result.summary["verdict"]["state"] == "unreliable"
    assert any("100 mm in up" in text and "high-precision" in text for text in result.summary["warnings"])
    assert result.summary["movement"]["east"]["smallest_step_m"] > 0.013


def test_a_frozen_output_is_left_out():
    series = record("ordinary", 0)
    result = gk.run(replace(series, values=series.values[np.minimum(K, 1500)]))
    assert "frozen" in codes(result)
    assert (result.table["flag"][1501:] == "rejected").all()
    assert result.summary["verdict"]["state"] == "unreliable"


def test_a_large_jump_in_the_last_epochs_is_in_the_headline():
    verdict = gk.run(shifted(record("ordinary", 0), K >= EPOCHS - 2, (0.5, 0, 0))).summary["verdict"]
    assert (verdict["state"], "unconfirmed jump" in verdict["text"]) == ("inconclusive", True)


def test_a_headline_gives_no_figure_that_its_band_contradicts():
    text = gk.run(moving(record("ordinary", 0), "passing load", 12)[0]).summary["verdict"]["text"]
    size, half = map(float, text.removeprefix("The point moved: east ").split(" mm")[0].split(" ± "))
    assert size > 2 * half
    assert "on the way" in text


def test_the_other_axes_may_follow_while_one_slips():
    series, truth = moving(record("ordinary", 2), "slip", 40)
    result = gk.run(shifted(series, truth / truth.max(), (0, 0.008, 0)))
    north = result.summary["movement"]["north"]
    assert north["change_m"] > 0.002
    assert abs(north["change_m"] - 0.008) < 2 * north["change_std_m"]


def test_one_event_gets_one_verdict_from_every_command(tmp_path):
    """G3 is 20 mm up for five hourly cycles."""
    rise = np.outer((np.arange(120) >= 70) & (np.arange(120) < 75), [0, 0, 0.02])
    shots = tmp_path / "site.csv"
    write_shots(shots, simulate_site(cycles=120, moves={"G3": rise}).shots)
    survey = gk.run_survey(shots, reference=REFERENCES)
    survey.save(tmp_path / "survey", report=False)
    columns = {f"{axis}_m": survey.table[f"{axis}_observed_m"] for axis in ("east", "north", "up")}
    seconds = np.tile(3600.0 * np.arange(120), len(NAMES))
    coordinates = table(tmp_path / "points.csv", seconds, {"target": survey.table["target"], **columns})
    for result in (survey, gk.run(coordinates)):
        assert [name for name, point in result.summary["verdict"]["points"].items() if point["moved"]] == [
            "G3"
        ]
    batch = gk.run_batch(
        [shots, coordinates], tmp_path / "batch", reference=REFERENCES, report=False, workers=1
    )
    assert (list(batch.table["verdict"]), list(batch.table["target"])) == (["moved"] * 2, ["G3"] * 2)
    watch = gk.run_monitor(
        shots, output=tmp_path / "watch", reference=REFERENCES, max_displacement=0.01, report=False
    )
    assert {alarm["target"] for alarm in watch.summary["new_alarms"]} == {"G3"}


def test_the_command_takes_a_significance(tmp_path):
    path = table(tmp_path / "p.csv", np.arange(100.0), {"up_m": noise(100, 0, model=WHITE)})
    options = ["run", str(path), "-o", str(tmp_path / "out"), "--no-report", "--significance"]
    assert "significance of 0.1 %" in CliRunner().invoke(app, [*options, "0.001"]).output
    assert "at most 0.5" in CliRunner().invoke(app, [*options, "5"]).output


def test_real_records_of_fixed_antennas_are_seldom_called_moved_and_real_movements_always(shared):
    folder, states = shared.parent / "trials", {"noise": [], "still": [], "hard": [], "moved": []}
    with (folder / "records.tsv").open(encoding="utf-8") as file:
        for entry in csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE):
            states[entry["use"]].append(state(folder / entry["file"], **json.loads(entry["options"] or "{}")))
    ordinary = states["noise"] + states["still"]
    assert ordinary.count("moved") <= 0.03 * len(ordinary)
    assert ordinary.count("still") >= 0.75 * len(ordinary)
    assert states["hard"].count("moved") <= 0.2 * len(states["hard"])
    assert set(states["moved"]) == {"moved"}


def test_the_slips_of_an_ice_stream_are_named_and_the_band_between_them_is_narrow(shared):
    result = gk.run(shared / "gnss" / "ice_stream_csrs.pos")
    east = result.summary["verdict"]["findings"][0]
    assert "from 2010-12-30T11:2" in east
    assert "from 2010-12-30T20:3" in east
    assert 1.96 * result.table["east_std_m"][3200:4600].max() < 0.025


def test_no_point_of_a_load_test_is_called_still(shared):
    points = gk.run(shared / "total-station" / "fifteen_points.csv").summary["verdict"]["points"]
    assert "still" not in {point["state"] for name, point in points.items() if name != "200"}


def test_a_smooth_and_finely_rounded_output_has_no_outliers():
    series = record("smoothed", 3)
    turned = 1e-9 * np.random.default_rng(0).standard_normal(series.values.shape)  # into local axes
    result = gk.run(replace(series, values=np.round(series.values / 2e-4) * 2e-4 + turned))
    assert (result.table["flag"] == "rejected").sum() == 0


def test_with_a_given_noise_one_step_is_listed_once():
    step = 0.05 * (np.arange(3600) >= 1440)
    counts = [
        len(gk.run(series_of(step + noise(3600, seed)), noise=NOISE).summary["steps"]) for seed in range(40)
    ]
    assert np.mean(np.equal(counts, 1)) >= 0.95
    assert max(counts) <= 2


def test_an_inconclusive_estimate_stays_with_the_data_and_its_band_holds_the_still_point():
    results = [gk.run(moving(record("ordinary", seed), "ramp", 4.5)[0]) for seed in range(12)]
    unsure = [each for each in results if each.summary["movement"]["east"]["state"] == "inconclusive"]
    assert len(unsure) >= 2
    for result in unsure:
        east, table = result.summary["movement"]["east"], result.table
        assert 0.005 < east["change_m"] < 1.96 * east["change_std_m"]
        assert np.std(table["east_m"] - table["east_observed_m"]) < 0.8 * np.std(table["east_observed_m"])
