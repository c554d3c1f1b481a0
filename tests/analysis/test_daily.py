import json

import numpy as np
import pytest

import geokalman as gk
from geokalman.estimation.execution import engine
from tests.reference.gaussian import discrete_flicker

DAYS = 1300
SHAPING = discrete_flicker(DAYS)


@pytest.fixture(autouse=True)
def unsized(monkeypatch):
    monkeypatch.setattr(engine, "_MOST_SIZED_STATES", 0)


def station(seed, velocity=5.0):
    """In mm: flicker noise of 4 mm/yr^0.25, white noise of 1 mm, and 3 mm a year that peak on 1 April."""
    rng, years = np.random.default_rng(seed), np.arange(DAYS) / 365.25
    noise = 4 * 365.25**-0.25 * SHAPING @ rng.standard_normal(DAYS) + rng.standard_normal(DAYS)
    return velocity * years + 3 * np.sin(2 * np.pi * years) + noise


def as_mom(folder, y, header=""):
    """Day 0 is 1 January 2010."""
    rows = "".join(f"{55197.5 + day} {value:.3f}\n" for day, value in enumerate(y) if not np.isnan(value))
    (folder / "site.mom").write_text(f"# sampling period 1\n{header}{rows}")
    return folder / "site.mom"


def daily(result, axis="value"):
    return result.summary["model"][axis]["daily"]


def test_the_velocitys_band_is_realistic_and_no_step_is_invented(tmp_path):
    results = [gk.run(as_mom(tmp_path, station(seed))) for seed in range(16)]
    found = {key: np.array([daily(r)[key] for r in results]) for key in daily(results[0]) if "mm" in key}
    z = (found["velocity_mm_per_yr"] - 5) / found["velocity_std_mm_per_yr"]
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.45
    assert found["flicker_mm_per_yr_quarter"].mean() == pytest.approx(4, rel=0.1)
    assert found["white_mm"].mean() == pytest.approx(1, rel=0.1)
    assert not any(result.summary["steps"] for result in results)
    annual = [daily(result)["cycles"]["annual"] for result in results]
    assert np.mean([cycle["amplitude_m"] for cycle in annual]) == pytest.approx(3e-3, rel=0.08)
    assert np.mean([cycle["peak_day_of_year"] for cycle in annual]) == pytest.approx(92, abs=5)


def test_a_station_at_rest_has_not_moved(tmp_path):
    result = gk.run(as_mom(tmp_path, station(1, velocity=0)))
    assert not result.summary["verdict"]["moved"]


def test_listed_offsets_and_relaxations_are_estimated(tmp_path):
    day = np.arange(DAYS)
    y = station(2) + 2.0 * (day >= 300) + 20 * -np.expm1(-np.maximum(day - 800, 0) / 60)
    y[295:303] = np.nan
    offsets = "".join(f"# offset {mjd}\n" for mjd in (50000, 55495.5, 55497.5, 60000))  # two in one gap
    result = gk.run(as_mom(tmp_path, y, offsets + "# exp 55997.5 60\n# log 60000 10\n"))
    (step,), (relaxation,) = result.summary["steps"], daily(result)["relaxations"]
    assert daily(result)["listed_offsets"] == [step["time"]] == ["2010-10-31T12:00:00Z"]
    assert abs(step["size_m"] - 2e-3) < 2.5 * step["std_m"] < 3e-3
    assert abs(relaxation["size_m"] - 20e-3) < 2.5 * relaxation["std_m"] < 4e-3
    result.save(tmp_path / "out")
    assert "Flicker noise" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["model"]["value"]["daily"]["cycles"]


def test_an_unlisted_earthquake_blunders_and_a_noisy_spell_do_not_spoil_the_velocity(tmp_path):
    day = np.arange(DAYS)
    y = station(3) + 40.0 * (day >= 700) + 8 * np.log1p(np.maximum(day - 700, 0) / 30)
    y[[0, 200, 201, 202]] += 60
    y[1000:1060] += 25 * np.random.default_rng(0).standard_normal(60)
    result = gk.run(as_mom(tmp_path, y))
    assert [step["time"][:10] for step in result.summary["steps"]] == ["2011-12-02"]
    assert [entry["listed"] for entry in daily(result)["relaxations"]] == [False]
    assert abs(daily(result)["velocity_mm_per_yr"] - 5) < 2.5 * daily(result)["velocity_std_mm_per_yr"] < 2
    rejected = result.table["flag"] == "rejected"
    assert rejected[[0, 200, 201, 202]].all()
    assert rejected[1005:1055].all()
    assert rejected.sum() < 85


def test_a_drifting_influence_bounds_the_change_through_an_offset(tmp_path):
    budget = tmp_path / "influences.toml"
    budget.write_text('format_version = 1\n[[influence]]\nname = "tilt"\nradius = "20mm/yr"\non = "value"\n')
    summary = gk.run(as_mom(tmp_path, station(6), "# offset 55800\n"), influences=budget).summary
    assert summary["verdict"]["text"].startswith("Undecided")


def test_coarsely_rounded_readings_are_no_blunders(tmp_path):
    result = gk.run(as_mom(tmp_path, 5 * np.round(station(0) / 5)))
    assert not (result.table["flag"] == "rejected").any()
    assert daily(result)["velocity_mm_per_yr"] == pytest.approx(5, abs=1.5)


def test_a_slope_that_runs_away_is_followed_to_its_end(tmp_path):
    failure = 2000 * np.exp((np.arange(DAYS) - DAYS) / 40)
    result = gk.run(as_mom(tmp_path, station(4) + failure))
    assert result.summary["model"]["value"]["motion"] == "kinematic"
    assert result.table["value_m"][-1] == pytest.approx(result.table["value_observed_m"][-1], abs=0.01)


def test_a_jump_in_the_last_days_is_reported(tmp_path):
    result = gk.run(as_mom(tmp_path, station(5) + 30.0 * (np.arange(DAYS) >= DAYS - 4)))
    assert [step["size_m"] for step in result.summary["steps"]] == pytest.approx([0.03], abs=3e-3)


def test_ktbw_with_its_blunders_gives_hectors_figures(shared):
    found = daily(gk.run(shared / "daily" / "KTBW_2.mom", longest_blunder=0))
    assert found["velocity_mm_per_yr"] == pytest.approx(3.04, abs=0.3)
    assert found["velocity_std_mm_per_yr"] == pytest.approx(3.79, rel=0.2)
    assert [found["white_mm"], found["flicker_mm_per_yr_quarter"]] == pytest.approx([7.27, 12.1], rel=0.15)


def test_quem_shows_its_earthquake(shared):
    result = gk.run(shared / "daily" / "QUEM.pos")
    assert {step["time"][:10] for step in result.summary["steps"]} == {"2012-07-12", "2016-04-17"}
    assert len(daily(result, "east")["relaxations"]) == 1
