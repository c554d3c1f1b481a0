"""However the input arrives, the output is that of one run on the whole file."""

import datetime
import gzip
import io
import os
import sys

import numpy as np
import pytest

import geokalman as gk
from geokalman.errors import InputError
from geokalman.monitor import sources as feeds
from tests.formats.samples import sentence
from tests.reference.growing import (
    HEADER,
    NOISE,
    START,
    in_pieces,
    outputs,
    positions,
    rows,
    series,
    table,
    watch,
)

VALUES = positions(400, east=lambda k: 0.05 * (k >= 250))
LINES = rows(VALUES)
LIMIT = {"max_displacement": 0.02}


def times(step):
    return (START + np.timedelta64(step, "s") * np.arange(len(VALUES))).tolist()


def nmea():
    """The date comes every tenth epoch, and the sigmas follow their position."""
    lines = []
    for k, (t, (e, n, u)) in enumerate(zip(times(1), VALUES, strict=True)):
        place = f"{4730 + n / 1852:.8f},N,{1530 + e / 1263:013.8f},E"
        lines.append(sentence(f"GPGGA,{t:%H%M%S}.00,{place},4,12,0.8,{400 + u:.4f},M,45.0,M,1.0,0"))
        lines.append(sentence(f"GPGST,{t:%H%M%S}.00,1,1,1,0,0.01,{0.01 + k % 3 / 100:.2f},0.02"))
        lines += [sentence(f"GPZDA,{t:%H%M%S}.00,{t:%d,%m,%Y},00,00")] * (k % 10 == 9)
    return "".join(line.strip() + "\r\n" for line in lines)


def awkward_nmea():
    """A coarse sentence before each fine one, a week rollover, and then another base."""
    lines = []
    for k, (t, (e, n, u)) in enumerate(zip(times(1), VALUES, strict=True)):
        dated = t - datetime.timedelta(weeks=1024 * (k >= 100))
        lines.append(sentence(f"GPZDA,{dated:%H%M%S.00,%d,%m,%Y},00,00"))
        for talker, digits in (("GP", 4), ("GN", 8)):
            place = f"{4730 + n / 1852:.{digits}f},N,0{1530 + e / 1263:.{digits}f},E"
            end = f"{400 + u:.4f},M,45.0,M,1.0,{1 + (k >= 250)}"
            lines.append(sentence(f"{talker}GGA,{t:%H%M%S}.00,{place},4,12,0.8,{end}"))
    return "".join(lines)


def stamped(form, step, header=HEADER):
    return header + "".join(
        f"{t:{form}},{line.partition(',')[2]}" for t, line in zip(times(step), LINES, strict=True)
    )


def gsi():
    return "".join(
        f"11{k:04d}+000000P1 21.322+{10000000 + round(e * 636620):08d} 22.322+{10000000 - round(u * 636620):08d} "
        f"31..00+{100000 + round(n * 1000):08d} 19....+{t:%m%d%H%M} \r\n"
        for k, (t, (e, n, u)) in enumerate(zip(times(60), VALUES, strict=True))
    )


def rtklib():
    head = (
        "% pos mode  : kinematic\n%  UTC  e-baseline(m) n-baseline(m) u-baseline(m)   Q  ns sde(m) sdn(m)\n"
    )
    return "".join(
        head * (k % 150 == 0)
        + f"{t:%Y/%m/%d %H:%M:%S}.000 {e + 9:.4f} {n:.4f} {u:.4f} 1 9 .01 .01 .02 0 0 0 0 9\n"
        for k, (t, (e, n, u)) in enumerate(zip(times(1), VALUES, strict=True))
    )


FORMATS = {
    "dates from other sentences": (nmea(), {}),
    "two sentences an epoch": (awkward_nmea(), {}),
    "times of day": (stamped("%H:%M:%S", 1200), {}),
    "times of day in a zone": (
        stamped("%H:%M:%S", 10800),
        {"date": "2024-03-01", "timezone": "Europe/Vienna"},
    ),
    "no year": (gsi(), {"year": 2024}),
    "repeated headers": (rtklib(), {}),
    "bare carriage returns": (table(VALUES).replace("\n", "\r"), {}),
    "a day and a month that only the first rows tell apart": (stamped("%d/%m/%Y %H:%M:%S", 1), {}),
}


@pytest.mark.parametrize("case", FORMATS)
def test_pieces_give_what_the_whole_file_gives(tmp_path, case):
    text, reading = FORMATS[case]
    whole = watch(tmp_path / "whole", text, **LIMIT, **reading)
    in_pieces(tmp_path / "pieces", text, 12, **LIMIT, **reading)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")
    read = gk.read_shots if case == "no year" else gk.read
    np.testing.assert_array_equal(whole.table["time"], read(tmp_path / "whole" / "log.txt", **reading).time)
    assert [each["kind"] for each in whole.summary["new_alarms"] if each["kind"] != "attention"] == [
        "displacement"
    ]


def test_the_readers_warnings_stand_beside_the_verdict(tmp_path):
    result = watch(tmp_path / "base", awkward_nmea(), **LIMIT, unit="mm")
    assert "--unit has no effect" in result.summary["warnings"][0]
    assert "base station changes from 0001 to 0002" in result.summary["warnings"][1]
    damaged = HEADER + "".join(line if k % 20 else line.replace(",", ",x", 1) for k, line in enumerate(LINES))
    assert "20 of 400 rows" in watch(tmp_path / "loss", damaged, **LIMIT).summary["warnings"][0]


def test_names_in_a_code_page(tmp_path):
    text = ("time,east_m,north_m,up_m,point\n" + "".join(rows(VALUES, suffix=",Опора1"))).encode("cp1251")
    assert set(watch(tmp_path / "given", text, **LIMIT, encoding="cp1251").table["target"]) == {"Опора1"}
    assert "--encoding" in watch(tmp_path / "guessed", text, **LIMIT).summary["warnings"][0]


def test_points_side_by_side(tmp_path):
    text = "time,101,102,103\n" + "".join(LINES)
    whole = watch(tmp_path / "whole", text, **LIMIT)
    in_pieces(tmp_path / "pieces", text, 4, **LIMIT)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")
    assert [alarm["target"] for alarm in whole.summary["new_alarms"]] == ["101"]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    watch(folder, table(VALUES), **LIMIT)
    return outputs(folder)[0]


def test_a_half_written_line_waits(tmp_path, expected):
    result = watch(tmp_path, HEADER + "".join(LINES[:100])[:-3], **LIMIT)
    assert result.summary["epochs"] == 99
    assert "no line end" in str(result)
    watch(tmp_path, table(VALUES), **LIMIT)
    assert outputs(tmp_path)[0] == expected


@pytest.mark.parametrize(
    "how", ["renamed", "copied", "twice", "overlap", "no header", "cut back", "away", "gzipped"]
)
def test_rotation_loses_and_doubles_nothing(tmp_path, expected, how):
    log, old = tmp_path / "log.txt", HEADER + "".join(LINES[:200])
    watch(tmp_path, HEADER + "".join(LINES[:120]), **LIMIT)
    log.write_text(old)
    new = HEADER + "".join(LINES[200:])
    if how == "copied":
        (tmp_path / "log.txt.1").write_text(old)
    elif how == "overlap":
        new = HEADER + "".join(LINES[100:])
    elif how == "cut back":
        watch(tmp_path, HEADER + "".join(LINES[:50]), **LIMIT)
        new = table(VALUES)
    else:
        log.rename(tmp_path / "archive")
    if how == "gzipped":
        (tmp_path / "archive").unlink()
        (tmp_path / "log.txt.2.gz").write_bytes(gzip.compress(old.encode()))
        os.utime(tmp_path / "log.txt.2.gz", (1e9, 1e9))
        (tmp_path / "log.txt.1.gz").write_bytes(gzip.compress((HEADER + "".join(LINES[200:300])).encode()))
        (tmp_path / "log.txt.0.gz").write_bytes(gzip.compress(old.encode())[:30])  # it is being packed
        new = HEADER + "".join(LINES[300:])
    if how == "twice":
        os.utime(tmp_path / "archive", (1e9, 1e9))
        (tmp_path / "log.txt.1").write_text(HEADER + "".join(LINES[200:300]))
        new = HEADER + "".join(LINES[300:])
    if how == "away":
        assert "is not there" in str(watch(tmp_path, **LIMIT))
    watch(tmp_path, new.removeprefix(HEADER * (how == "no header")), **LIMIT)
    assert outputs(tmp_path)[0] == expected


@pytest.mark.parametrize("again", [False, True])
def test_standard_input_goes_on_or_starts_again(tmp_path, monkeypatch, expected, again):
    data, start = table(VALUES).encode(), 0
    for end in (200, 5001, 5003, 9000, len(data)):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data[0 if again else start : end])))
        gk.run_monitor("-", output=tmp_path / "out", noise=NOISE, learn=40, report=False, **LIMIT)
        start = end
    assert outputs(tmp_path)[0] == expected


def test_bad_rows_are_counted_once_and_stop_nothing(tmp_path, expected):
    bad = ["\0\0\0garbage\n", LINES[10], LINES[90].replace("2024", "2042"), "x" * 100_000 + "\n"]
    text = HEADER + "".join(line + bad[k // 100] * (k % 100 == 60) for k, line in enumerate(LINES))
    whole = watch(tmp_path / "whole", text, **LIMIT)
    for line in ("garbage\n", "2042-12-31T23:56:30Z"):
        watch(tmp_path / "pieces", text[: text.index("\n", text.index(line)) + 1], **LIMIT)
    watch(tmp_path / "pieces", text, **LIMIT)
    assert outputs(tmp_path / "pieces") == outputs(tmp_path / "whole")
    assert outputs(tmp_path / "whole")[0] == expected
    assert sum(whole.summary["input"]["rows_dropped"].values()) == 4


def test_an_axis_that_fails_for_a_while_leaves_the_others(tmp_path):
    lines = [line.rpartition(",")[0] + ",\n" if 100 <= k < 300 else line for k, line in enumerate(LINES)]
    watch(tmp_path / "whole", HEADER + "".join(lines), **LIMIT)
    in_pieces(tmp_path / "pieces", HEADER + "".join(lines), **LIMIT)
    assert outputs(tmp_path / "pieces")[0] == outputs(tmp_path / "whole")[0]
    assert series(tmp_path / "whole")["up_observed_m"].null_count() == 200


def test_a_run_reads_only_what_is_new_and_the_state_stays_small(tmp_path, monkeypatch):
    text, sizes, read = table(positions(30_000)), [], []
    for end in (len(text) // 20, len(text) - 1000):
        watch(tmp_path, text[:end])
        sizes.append((tmp_path / "out" / "state.json").stat().st_size)
    whole = feeds._whole
    monkeypatch.setattr(feeds, "_whole", lambda data, name: read.append(len(data)) or whole(data, name))
    assert watch(tmp_path, text).summary["epochs"] == 30_000
    assert sum(read) < 1100
    assert sizes[1] < 1.1 * sizes[0] < 20_000


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (gzip.compress(table(VALUES).encode()), {}, "cannot be read as it grows"),
        (HEADER + "".join(LINES[::-1]), {}, "runs backward"),
        ("Dear reader,\nthis is a letter.\n", {}, "no rows of times and numbers"),
        (None, {}, "No such file"),
        (table(VALUES), {"reference": "A"}, "holds coordinates"),
        (table(VALUES), {"max_velocity": -1}, "--max-velocity must be positive"),
        (table(VALUES), {"noise": gk.WhiteNoise()}, "positive number"),
    ],
    ids=range(7),
)
def test_what_cannot_be_watched_is_refused(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        watch(tmp_path, content, **options)
    assert not list(tmp_path.glob("out/*"))


def test_an_error_names_the_line_of_the_file(tmp_path):
    watch(tmp_path, table(VALUES))
    with pytest.raises(InputError, match="line 402: a second header"):
        watch(tmp_path, table(VALUES) + "time,north_m,east_m,up_m\n" + rows(VALUES, range(400, 800))[0])
    assert outputs(tmp_path)[1]["status"] == "fault"


def test_other_columns_are_refused_also_when_their_header_comes_alone(tmp_path):
    watch(tmp_path, table(VALUES))
    with pytest.raises(InputError, match="line 402: a second header"):
        watch(tmp_path, table(VALUES) + "time,north_m,east_m,up_m\n")
    assert watch(tmp_path, table(positions(500))).summary["alarms"]["faults"] == []


def test_a_burst_of_garbled_lines_is_a_fault_and_stops_nothing(tmp_path, expected):
    text = HEADER + "".join(LINES[:100])
    watch(tmp_path, text, **LIMIT)
    assert watch(tmp_path, text + "garbled\n" * 200, **LIMIT).summary["status"] == "fault"
    result = watch(tmp_path, text + "garbled\n" * 200 + "".join(LINES[100:]), **LIMIT)
    assert outputs(tmp_path)[0][0] == expected[0]
    assert sum(result.summary["input"]["rows_dropped"].values()) == 200
