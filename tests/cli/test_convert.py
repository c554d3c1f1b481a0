"""`geokalman convert`, and through it what all commands share."""

import os
import subprocess
import sys
from dataclasses import dataclass
from typing import Annotated

import pytest
import typer
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import geokalman as gk
from geokalman._options import Kind, Settings, option
from geokalman.cli.main import app
from geokalman.cli.shared import ALARM, Keywords, command
from tests.formats import samples


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rover.pos").write_text(samples.rtklib())
    (tmp_path / "job.gsi").write_text(samples.GSI)
    (tmp_path / "bare.txt").write_text("01/02/2024;5\n01/03/2024;6\n")
    return tmp_path


def run(line, program=app, **options):
    return CliRunner().invoke(program, line.split(), catch_exceptions=False, **options)


@pytest.mark.parametrize("output", ["new/out.csv", "out.parquet"])
def test_a_series_survives(output):
    assert run(f"convert rover.pos -o {output}").exit_code == 0
    before, after = gk.read("rover.pos"), gk.read(output)
    assert_array_equal(after.time, before.time)
    assert_array_equal(after.quality, before.quality)
    assert_allclose(after.values, before.values, atol=1e-9)
    assert_allclose(after.covariance, before.covariance, atol=1e-12)


def test_shots_survive():
    assert "failed shot" in run("convert job.gsi --year 2019 -o out.csv").stdout
    before, after = gk.read_shots("job.gsi", year=2019), gk.read_shots("out.csv")
    for name in ("direction", "zenith", "distance", "ppm", "prism_constant"):
        assert_allclose(getattr(after, name), getattr(before, name), atol=1e-10)
    assert_array_equal(after.time, before.time)
    assert_array_equal(after.target, before.target)


def test_a_pipe_carries_only_the_table():
    result = run("convert -", input=samples.rtklib())
    assert result.stdout.startswith("time,east_m,north_m,up_m,")
    assert len(result.stdout.splitlines()) == 7
    assert "latitude -0.500000000°" in result.stderr


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("convert absent.pos -o out.csv", 1, "absent.pos"),
        ("convert job.gsi -o out.csv", 1, "--year"),
        ("convert bare.txt -o out.csv", 1, "--date-order"),
        ("convert rover.pos -o rover.pos", 1, "also an input"),
        ("convert rover.pos -o rover.pos/out.csv", 1, "Cannot write"),
        ("convert rover.pos --unit yard", 2, "--unit"),
        ("convert rover.pos --settings absent.toml", 2, "absent.toml"),
    ],
)
def test_a_mistake_gets_one_message(folder, line, status, message):
    result = run(line)
    assert (result.exit_code, len(result.stderr.splitlines())) == (status, 1)
    assert message in result.stderr
    assert not (folder / "out.csv").exists()
    assert (folder / "rover.pos").read_text() == samples.rtklib()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_apply_and_the_command_line_wins(folder, encoding):
    text = 'format_version = 1\ndate_order = "dmy"\nunit = "cm"\ncolumns = ["time", "up"]\n'
    (folder / "s.toml").write_text(text, encoding=encoding)
    assert "up_m\n2024-02-01T00:00:00Z,0.05\n" in run("convert bare.txt --settings s.toml").stdout
    assert "2024-01-02T00:00:00Z,0.05\n" in run("convert bare.txt --date-order mdy --settings s.toml").stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('date-ordre = "dmy"', "Did you mean 'date-order'"),
        ("format_version = 2", "Upgrade"),
        ("unit = mm", "line 1"),
        ('output = "C:\\Users\\out.csv"', "single quotes"),
        ("[unit]\nup = 1", "not a table"),
    ],
)
def test_wrong_settings(folder, text, message):
    (folder / "s.toml").write_text(text + "\n")
    result = run("convert rover.pos --settings s.toml")
    assert result.exit_code == 2
    assert "s.toml" in result.stderr
    assert message in result.stderr


def test_settings_serve_any_command(folder):
    @dataclass(frozen=True, kw_only=True)
    class WatchSettings(Settings):
        limit: float = option(None, Kind.LENGTH, "The limit.")
        quiet: bool = option(False, Kind.FLAG, "Say less.")
        point: tuple = option((), Kind.NAMES, "The points.")

    def watch(options: Annotated[Keywords, WatchSettings]):
        settings = WatchSettings.of(options)
        typer.echo(f"{settings.limit} {settings.quiet} {list(settings.point)}")
        raise typer.Exit(ALARM)

    program = typer.Typer()
    command(program, watch)
    (folder / "s.toml").write_text('limit = "5mm"\nquiet = true\npoint = ["A", 2]\n')
    result = run("--settings s.toml", program)
    assert (result.exit_code, result.stdout) == (3, "0.005 True ['A', '2']\n")
    (folder / "s.toml").write_text("limit = 5\n")
    assert "s.toml: limit: '5' is not a length" in run("--settings s.toml", program).stderr


def test_help_loads_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "geokalman", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "convert" in result.stdout
    assert not {"numba", "polars", "matplotlib"} & set(result.stderr.split())
    assert run("--version").stdout == f"geokalman {gk.__version__}\n"


def test_warnings_go_to_standard_error():
    result = run("convert rover.pos --angle-unit gon")
    assert "Warning: --angle-unit has no effect" in result.stderr
    assert result.stdout.startswith("time,east_m")


def test_standard_output_is_utf8_whatever_the_system_uses(folder):
    (folder / "shots.csv").write_bytes(samples.SHOT_TABLE.replace("P1", "监测点1").encode("gbk"))
    arguments = [sys.executable, "-m", "geokalman", "convert", "shots.csv", "--encoding", "gbk"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "监测点1".encode() in subprocess.run(arguments, capture_output=True, env=environment).stdout


def test_another_series_csv_is_not_overwritten(folder):
    assert (
        run("convert rover.pos -o series.csv").exit_code
        == run("convert rover.pos -o series.csv").exit_code
        == 0
    )
    (folder / "series.csv").write_text(samples.table())
    assert "would be lost" in run("convert rover.pos -o series.csv").stderr
    assert (folder / "series.csv").read_text() == samples.table()
