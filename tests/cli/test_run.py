import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import geokalman as gk
from geokalman.cli.main import app
from geokalman.formats.stored.noise_model import read_noise_model
from geokalman.formats.writing import write_table

STORED = Path(__file__).parents[1] / "stored"
NOISE = gk.GaussMarkov(0.0125, 0.005) + gk.WhiteNoise(0.0043)


def geokalman(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def record(path, up):
    write_table(path, {"time": np.datetime64("2024-05-01", "s") + np.arange(len(up)), "up_m": up})
    return path


def test_demo(tmp_path):
    said = geokalman("demo", "-o", tmp_path)
    assert "simulated" in said
    assert "The point moved: up" in said
    table = pl.read_csv(tmp_path / "series.csv")
    assert table.columns[:5] == ["time", "east_m", "north_m", "up_m", "east_std_m"]
    assert (table["up_m"] - table["up_true_m"]).abs().max() < 0.015
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", ["ml", "block-means"])
def test_a_static_records_noise_model_serves_another_record(tmp_path, method):
    static, moving = (gk.simulate(NOISE, epochs, seed=epochs).observations for epochs in (26_000, 2000))
    said = geokalman(
        "noise", record(tmp_path / "static.csv", static), "-o", tmp_path / "noise.toml", "--method", method
    )
    fitted = next(line for line in said.splitlines() if "fitted" in line).split()[2:]
    assert list(map(float, fitted)) == pytest.approx(
        [0.89, 0.87, 0.77, 0.66, 0.49, 0.20, 0.04], abs=0.08
    )  # Kuhlmann's
    assert (tmp_path / "noise.png").exists()
    model = read_noise_model(tmp_path / "noise.toml")["up"]
    assert list(model._parameters().values()) == pytest.approx([0.0125, 0.005, 0.0043], rel=0.25)
    moved = record(tmp_path / "moving.csv", moving + np.linspace(0, 0.1, 2000))
    assert "rests on the given noise model" in geokalman(
        "run", moved, "--noise", tmp_path / "noise.toml", "-o", tmp_path
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["verdict"]["moved"]
    assert summary["model"]["up"]["parameters"]["gauss_markov.alpha"] == model.terms[0].alpha


def test_noise_warns_of_a_record_that_moves(tmp_path):
    y = gk.simulate(NOISE, 2000, seed=0).observations + 0.1 * (np.arange(2000) > 900)
    assert "does not look static" in geokalman(
        "noise", record(tmp_path / "a.csv", y), "-o", tmp_path / "noise.toml"
    )


def test_a_noise_model_of_format_version_1_opens():
    models = read_noise_model(STORED / "noise_v1.toml")
    assert list(models["up"]._parameters().values()) == [0.008, 0.05, 0.024, 0.004, 0.0036]
    assert list(models["east"]._parameters().values()) == [0.0015]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2", "newer"),
        ("[axes.up]\nwhite_sigma = 1", "Did you mean 'white_sigma_m'"),
        ("[axes.up]\nwhite_sigma_m = -1", "positive number"),
        ("[axes.east]\nwhite_sigma_m = 1", "no axis 'up'"),
    ],
)
def test_a_bad_noise_model_is_named(tmp_path, text, message):
    (tmp_path / "noise.toml").write_text(text)
    file = record(tmp_path / "a.csv", np.arange(30.0))
    assert message in geokalman(
        "run", file, "--noise", tmp_path / "noise.toml", "-o", tmp_path / "out", status=1
    )


def test_mistakes_get_one_message_and_write_nothing(tmp_path):
    (tmp_path / "empty.pos").touch()
    (tmp_path / "letter.txt").write_text("Dear surveyor,\nthis is no series.\n")
    for name in ("empty.pos", "letter.txt", "absent.pos"):
        said = geokalman("run", tmp_path / name, "-o", tmp_path / "out", status=1)
        assert said.startswith("Error:")
        assert name in said
    assert "random-walk" in geokalman("run", tmp_path / "empty.pos", "--motion", "fast", status=2)
    assert not (tmp_path / "out").exists()
    own = record(tmp_path / "series.csv", gk.simulate(NOISE, 100, seed=0).observations)
    before = own.read_bytes()
    assert "would be overwritten" in geokalman("run", own, "-o", tmp_path, status=1)
    assert own.read_bytes() == before


def test_compare_on_a_file_with_its_truth_and_on_simulations(tmp_path):
    true = 0.05 * np.sin(np.arange(1500) / 100)
    file = record(tmp_path / "a.csv", true + np.random.default_rng(1).normal(size=1500) * 0.004)
    for options in (("--truth", record(tmp_path / "truth.csv", true)), ("--runs", 9)):
        assert "RMS error" in geokalman("compare", file, *options, "-o", tmp_path)
        table = pl.read_csv(tmp_path / "variants.csv")
        errors = dict(zip(table["variant"], table["rms_error"], strict=True))
        assert errors["changing velocity"] < errors["changing velocity, filter"] < 0.004 < errors["still"]
        assert table.filter(pl.col("variant") == "changing velocity")["coverage"].item() > 0.9


SERIES = [
    "gnss/*",
    "rtklib-layouts/*",
    "daily/*",
    "total-station/fifteen_points.csv",
    "total-station/bridge_tracking.txt",
]


@pytest.mark.parametrize("pattern", SERIES)
def test_every_real_series_goes_through_run(shared, tmp_path, pattern):
    for path in sorted(shared.glob(pattern)):
        if path.name == "one_epoch.pos":
            assert "too short" in geokalman("run", path, "-o", tmp_path, status=1)
            continue
        geokalman("run", path, "-o", tmp_path, "--no-report")
        table = pl.read_csv(tmp_path / "series.csv", infer_schema_length=None)
        stds = table.select(pl.col("^.*_std_m$")).to_numpy()
        assert stds.size, path
        assert (np.isfinite(stds) & (stds > 0)).all(), path
