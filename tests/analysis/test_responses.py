import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import geokalman as gk
from geokalman.cli.main import app
from geokalman.errors import InputError
from tests.reference.gaussian import delayed

SECONDS = np.arange(0, 36000, 150.0)
FORCE_SECONDS = np.arange(-500, 36500, 37.0)
LEVEL = np.interp(FORCE_SECONDS % 4500, [0, 600, 1300, 2800, 3500, 4500], [0, 0, 23, 23, 0, 0])
TEMPERATURE = 12 + 5 * np.sin(FORCE_SECONDS / 8000)


def table(path, seconds, columns):
    time = np.datetime64("2024-05-01T00:00:00.000") + (1e3 * seconds).astype("timedelta64[ms]")
    pl.DataFrame({"time": time, **columns}).write_csv(path)
    return path


def forces(folder, kept=slice(None), **more):
    columns = {"level [m]": LEVEL, "temperature [C]": TEMPERATURE, **more}
    return table(folder / "forces.csv", FORCE_SECONDS[kept], {name: v[kept] for name, v in columns.items()})


def wall(folder, unexplained=0.0):
    """It follows the level by 0.4 mm/m, 10 minutes late, and the temperature by 0.3 mm/K, at once."""
    response = np.interp(SECONDS, FORCE_SECONDS, 0.4 * delayed(LEVEL, FORCE_SECONDS, 600) + 0.3 * TEMPERATURE)
    y = response + unexplained + 0.5 * np.random.default_rng(0).standard_normal(len(SECONDS))
    y[77] += 200
    return table(folder / "wall.csv", SECONDS, {"east_mm": y})


def test_the_command_recovers_a_lock_walls_responses_from_forces_at_other_times(tmp_path):
    arguments = ["run", wall(tmp_path), "--forces", forces(tmp_path), "-o", tmp_path / "out"]
    ran = CliRunner().invoke(app, list(map(str, arguments)))
    assert ran.exit_code == 0, ran.output
    assert "Beyond the response to the forces, no movement detected." in ran.output
    found = json.loads((tmp_path / "out" / "summary.json").read_text())["model"]["east"]["forces"]
    for name, truth in (("level", 4e-4), ("temperature", 3e-4)):
        error = found[name]["coefficient_m_per_unit"] - truth
        assert abs(error) < 2.5 * found[name]["coefficient_std_m_per_unit"] < 0.15 * truth
    assert abs(found["level"]["time_constant_s"] - 600) < 2.5 * found["level"]["time_constant_std_s"] < 50
    assert found["temperature"]["time_constant_s"] is None
    rows = pl.read_csv(tmp_path / "out" / "series.csv")
    assert rows["flag"][77] == "rejected"
    assert np.ptp((rows["east_m"] - rows["east_response_m"] - rows["east_unexplained_m"]).to_numpy()) < 1e-8


@pytest.mark.parametrize(
    "unexplained", [3 * SECONDS / SECONDS[-1], 5.0 * (SECONDS > 25000)], ids=["drift", "step"]
)
def test_a_slow_force_does_not_soak_up_a_movement(tmp_path, unexplained):
    result = gk.run(wall(tmp_path, unexplained), forces=forces(tmp_path))
    movement = result.summary["movement"]["east"]
    assert movement["moved"]
    assert abs(movement["change_m"] - 1e-3 * unexplained[-1]) < 2.5 * movement["change_std_m"] < 1e-3


def test_a_daily_series_takes_forces_too(tmp_path):
    rng, days = np.random.default_rng(1), np.arange(500.0)
    level = np.cumsum(rng.standard_normal(500))
    y = 0.8 * level + 0.02 * days + rng.standard_normal(500)
    dam = table(tmp_path / "dam.csv", 86400 * days, {"east_mm": y})
    summary = gk.run(dam, forces=table(tmp_path / "level.csv", 86400 * days, {"level": level})).summary
    assert summary["model"]["east"]["forces"]["level"]["coefficient_m_per_unit"] == pytest.approx(
        8e-4, rel=0.1
    )
    assert summary["model"]["east"]["daily"]["velocity_mm_per_yr"] == pytest.approx(7.3, abs=1)


def test_doubtful_forces_are_named(tmp_path):
    twin = TEMPERATURE + 0.01 * np.random.default_rng(2).standard_normal(len(LEVEL))
    gappy = (FORCE_SECONDS < 1500) | (FORCE_SECONDS > 2500)
    warnings = " ".join(gk.run(wall(tmp_path), forces=forces(tmp_path, gappy, air=twin)).summary["warnings"])
    assert "the force temperature and the force air can hardly be told apart" in warnings
    assert "The force level has no value for 17" in warnings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kept": slice(700)}, r"level runs from .* does not cover the record.* Extend the forces"),
        ({"fahrenheit": 1.8 * TEMPERATURE + 32}, "temperature and fahrenheit cannot be told apart"),
        ({"load": np.ones(len(LEVEL))}, "load is constant"),
    ],
)
def test_unusable_forces_are_refused_by_name(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        gk.run(wall(tmp_path), forces=forces(tmp_path, **changes))
