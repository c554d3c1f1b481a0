"""Attention and faults: the monitor is never green while a point is beyond its limit, or cannot be seen."""

import gzip

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from geokalman.cli.main import app
from geokalman.monitor import thresholds
from tests.reference.growing import (
    HEADER,
    alarms,
    changes,
    in_pieces,
    outputs,
    positions,
    records,
    rows,
    series,
    table,
    watch,
)

LIMIT = {"max_displacement": 0.02}


def slow_noise(epochs, std, seed):
    return lfilter([std * np.sqrt(1 - 0.98**2)], [1, -0.98], positions(epochs, seed) / 0.002, axis=0)


def test_a_settlement_in_slow_noise_gets_attention_at_the_limit_and_then_its_alarm(tmp_path):
    sinking = positions(2000, up=lambda k: -np.clip(k - 700, 0, 1200) / 6000)
    text, options = table(sinking + slow_noise(2000, 0.015, 1)), {"noise": None, "learn": 600}
    result = watch(tmp_path / "whole", text, max_displacement=0.08, **options)
    (first, _, noticed), (second, _, _) = changes(tmp_path / "whole")
    assert (first, second, result.summary["status"]) == ("attention", "displacement", "alarm")
    assert noticed == pytest.approx(1180, abs=150)
    in_pieces(tmp_path / "pieces", text, 5, max_displacement=0.08, **options)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


def test_the_whole_displacement_counts_and_nothing_clears_while_it_lasts(tmp_path):
    def move(k):
        return 0.014 * (k >= 200)

    result = watch(tmp_path, table(positions(3000, east=move, north=move, up=move)), **LIMIT)
    assert {event for _, event, _ in changes(tmp_path)} == {"raised"}
    assert result.summary["status"] == "alarm"


@pytest.mark.parametrize(
    ("interval", "per_day", "days", "median"), [(3600, 24, 150, 24), (86400, 1, 1100, 10)]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_creep_under_a_seasonal_cycle_is_seen_as_soon_as_by_a_moving_median(
    tmp_path, interval, per_day, days, median, seed
):
    day = np.arange(days * per_day) / per_day
    creep = 0.05 * np.clip(day / days - 0.4, 0, None) / 0.6
    values = positions(len(day), seed) + slow_noise(len(day), 0.001, seed + 9)
    values[:, 2] += 0.004 * np.sin(2 * np.pi * day / 365.25 + seed) - creep
    watch(tmp_path, table(values, interval * np.arange(len(day))), noise=None, learn=None, **LIMIT)
    medians = np.median(np.lib.stride_tricks.sliding_window_view(values, median, axis=0), axis=2)
    by_median = (
        np.argmax(np.linalg.norm(medians - np.median(values[:30], axis=0), axis=1) > 0.02) + median - 1
    )
    assert days * per_day * 0.4 < changes(tmp_path)[0][2] / interval <= by_median
    assert creep[int(alarms(tmp_path)[0][2] / interval)] < 0.04


def test_the_zero_comes_from_the_bulk_of_the_learning(tmp_path):
    text = table(positions(900, east=lambda k: 0.15 * (k < 60)))
    result = watch(tmp_path, text, noise=None, learn=600, **LIMIT)
    assert (changes(tmp_path), result.summary["status"]) == ([], "watching")
    early = result._document.verdict.parts[""].find("start_astray").values
    assert early == pytest.approx({"offset_m": 0.15, "duration_s": 60}, rel=0.02)


def test_the_noise_is_learned_from_quiet_stretches_only(tmp_path):
    def noise(folder, values):
        result = watch(tmp_path / folder, table(values), noise=None, learn=100)
        return result.summary["points"][0]["latest"]["axes"]["up"]["noise_m"]

    assert noise("grown", positions(1500) * np.where(np.arange(1500) < 200, 1, 4)[:, None]) > 0.006
    assert (series(tmp_path / "grown")["flag"][-300:] == "rejected").mean() < 0.02
    assert noise("moving", positions(1500, up=lambda k: 2e-7 * np.maximum(k - 200, 0) ** 2)) < 0.003


def faults(folder):
    return [(each["reason"], each["event"]) for each in records(folder) if each["kind"] == "fault"]


BREAKS = {
    "axis_dead": lambda line: line.rpartition(",")[0] + ",\n",
    "frozen": lambda line: line.partition(",")[0] + ",0.00100,0.00200,0.00300\n",
    "rows_dropped": lambda line: "garbled\n",
}


@pytest.mark.parametrize("reason", BREAKS)
def test_what_cannot_be_seen_is_a_fault_until_it_can(tmp_path, reason):
    lines = [BREAKS[reason](line) if 200 <= k < 300 else line for k, line in enumerate(rows(positions(400)))]
    broken = watch(tmp_path, HEADER + "".join(lines[:300]), **LIMIT).summary
    assert (broken["status"], broken["state"], broken["alarm"]) == ("fault", "unreliable", False)
    assert watch(tmp_path, HEADER + "".join(lines), **LIMIT).summary["status"] == "watching"
    assert faults(tmp_path) == [(reason, "raised"), (reason, "cleared")]


def test_a_rounded_output_is_not_frozen(tmp_path):
    watch(tmp_path, table(np.round(positions(1000) / 0.012) * 0.012), **LIMIT)
    assert changes(tmp_path) == []


def test_an_alarm_outranks_a_fault_and_a_frozen_output_does_not_clear_it(tmp_path):
    values = positions(900, east=lambda k: 0.05 * (k >= 100))
    values[300:] = 0.0
    assert watch(tmp_path, table(values), **LIMIT).summary["status"] == "alarm"
    assert [(kind, event) for kind, event, _ in changes(tmp_path)] == [
        ("displacement", "raised"),
        ("fault", "raised"),
    ]


def test_a_point_without_usable_epochs_is_a_fault_even_with_no_limit_on_silence(tmp_path):
    values = positions(900)
    lines = rows(values, suffix=",fixed")[:100] + rows(values, suffix=",float")[100:]
    text = HEADER.strip() + ",quality\n" + "".join(lines)
    watch(tmp_path / "whole", text, **LIMIT)
    assert changes(tmp_path / "whole") == [("fault", "raised", 700)]
    in_pieces(tmp_path / "pieces", text, 4, **LIMIT)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


def test_a_rotation_that_loses_rows_is_a_fault(tmp_path, monkeypatch):
    lines = rows(positions(400))
    watch(tmp_path, HEADER + "".join(lines[:100]))
    (tmp_path / "log.txt").unlink()
    assert watch(tmp_path).summary["status"] == "fault"
    assert watch(tmp_path, HEADER + "".join(lines[200:300])).summary["status"] == "fault"
    monkeypatch.setattr(thresholds, "ROTATION_SHOWN", -1.0)
    assert watch(tmp_path, HEADER + "".join(lines[200:])).summary["status"] == "watching"
    assert {reason for reason, _ in faults(tmp_path)} == {"input_missing", "rotation_lost"}


@pytest.mark.parametrize(
    ("start", "count", "year", "kept"),
    [
        (100, 2, "2025", 398),
        (100, 3, "2025", 397),
        (100, 50, "2025", 400),
        (100, 2, "2004", 398),
        (0, 1, "2025", 396),
    ],
)
def test_rows_with_a_wrong_date_lock_no_later_row_out(tmp_path, start, count, year, kept):
    lines = rows(positions(400, east=lambda k: 0.06 * (k >= 250)))
    lines[start : start + count] = [year + line[4:] for line in lines[start : start + count]]
    result = watch(tmp_path / "whole", HEADER + "".join(lines), **LIMIT)
    assert (changes(tmp_path / "whole"), result.summary["epochs"]) == (
        [("displacement", "raised", 280)],
        kept,
    )
    for end in range(start + 1, start + 5):
        watch(tmp_path / "pieces", HEADER + "".join(lines[:end]), **LIMIT)
    watch(tmp_path / "pieces", HEADER + "".join(lines), **LIMIT)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")


def test_a_clock_that_is_set_back_for_good_is_followed_or_a_fault(tmp_path):
    values, k = positions(400, east=lambda k: 0.06 * (k >= 250)), np.arange(400)
    years = watch(tmp_path / "years", table(values, k - 10**8 * (k >= 100)), report=True, **LIMIT)
    assert years.summary["status"] == "alarm"
    assert years._document.verdict.find("time_went_back")
    assert (
        watch(tmp_path / "hour", table(values, k - 3600 * (k >= 100)), **LIMIT).summary["status"] == "fault"
    )


USUAL = "--max-displacement 20mm --learn 60"


@pytest.mark.parametrize(
    ("name", "flags", "status", "raised"),
    [
        ("monitor/sinks_200mm", "--max-displacement 80mm", 3, ["attention", "displacement"]),
        ("monitor/future_rows", USUAL, 3, ["displacement"]),
        ("monitor/wrong_fix_first", "--max-displacement 20mm", 0, []),
        ("monitor/east_dead", USUAL + " --max-silence 1min", 4, ["fault"]),
        ("monitor/frozen", USUAL + " --max-silence 1min", 4, ["fault"]),
        ("verdict/five_cycle_rise", "--max-displacement 10mm --reference R1,R2,R3", 3, ["displacement"]),
    ],
)
def test_the_shared_cases(shared, tmp_path, name, flags, status, raised):
    (tmp_path / "in.csv").write_bytes(
        gzip.decompress((shared.parent / "cases" / f"{name}.csv.gz").read_bytes())
    )
    arguments = [
        "monitor",
        str(tmp_path / "in.csv"),
        "-o",
        str(tmp_path / "out"),
        "--no-report",
        *flags.split(),
    ]
    assert CliRunner().invoke(app, arguments).exit_code == status
    assert [each["kind"] for each in records(tmp_path) if each["event"] == "raised"] == raised
