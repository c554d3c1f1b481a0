"""What holds for every format: opening, joining, the origin, limits, and damaged files."""

import gzip
import io
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.errors import InputError
from geokalman.formats import fields, source
from geokalman.formats.log import NoRowsError
from geokalman.formats.options import Options
from geokalman.formats.reader import parse_points
from tests.formats import samples
from tests.formats.samples import ENU, TIME

SERIES = {
    "rtklib": samples.rtklib(),
    "rtklib dms": samples.rtklib("dms", week=True, header=False),
    "nmea": samples.nmea(),
    "csrs": samples.csrs(),
    "pride": samples.pride(flagged=[1]),
    "tenv3": samples.ngl(),
    "tenv": samples.ngl(tenv3=False),
    "pbo": samples.pbo(),
    "pbo csv": samples.pbo_csv(),
    "mom": samples.mom(),
    "table": samples.table(),
}
OTHERS = {
    "gsi": samples.GSI,
    "shots": samples.SHOT_TABLE,
    "export": "Site A\nPoint;Date;Time;Lat;Lon;Height [m]\n"
    + "".join(
        f'"P1";{day}/05/2024;10:00 PM;47° 30\' 1,5" N;19° 3\' 2,5" E;100,{day}\n' for day in range(11, 17)
    ),
    "bare": "".join(f"{i} 27{i}.123456 96.5 3.61 4737.{i}\n" for i in range(1, 7)),
}


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("\n", " \n\n").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
    ids=["bom", "utf-16", "utf-16 unmarked", "cr", "no last line end", "empty lines", "gzip"],
)
def test_however_it_is_saved(file, name, save):
    clean, saved = gk.read(file(SERIES[name])), gk.read(file(save(SERIES[name])))
    assert_array_equal(saved.time, clean.time)
    assert_array_equal(saved.values, clean.values)
    assert saved.dropped == clean.dropped


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(samples.rtklib().encode())))
    assert_array_equal(gk.read("-").time, TIME)


def test_batches_do_not_change_rows_or_line_numbers(file, monkeypatch):
    path = file(samples.rtklib() + "noise\n")
    whole = gk.read(path)
    monkeypatch.setattr(fields, "_BATCH", 200)
    monkeypatch.setattr(fields, "_PIECE", 50)
    assert_array_equal(gk.read(path).values, whole.values)
    assert gk.read(path).notes == whole.notes


def test_files_join_on_absolute_coordinates_and_the_origin_stays(file):
    early = file("".join(samples.rtklib().splitlines(keepends=True)[:6]), "early.pos")
    lines = samples.rtklib("ecef").splitlines(keepends=True)
    late = file("".join(lines[:2] + lines[5:]), "late.pos")
    alone, joined = gk.read(early), gk.read([late, early])
    assert joined.origin == alone.origin
    assert_allclose(joined.values[:3], alone.values[:3], atol=1e-12)
    assert_allclose(joined.values, ENU, atol=1.5e-4)
    assert_allclose(joined.covariance[-1], samples.COVARIANCE, atol=2e-8)
    assert joined.dropped == {"repeated time": 1}
    assert_allclose(gk.read(late, origin=alone.origin).values, ENU[3:], atol=1.5e-4)


def test_appended_lines_parse_from_memory():
    header, *rows = samples.table().encode().splitlines(keepends=True)
    (series,) = parse_points([source.make_source(header + rows[-1], "log")], Options()).values()
    assert_allclose(series.values, ENU[-1:])
    with pytest.raises(NoRowsError):
        parse_points([source.make_source(header, "log")], Options())


@pytest.mark.parametrize(
    "pair",
    [
        (samples.rtklib(), samples.rtklib("baseline")),
        (samples.ngl(), samples.ngl().replace("SIM1", "SIM2")),
        (samples.nmea(), "% (lat/lon/height=WGS84/geodetic)\n" + samples.rtklib()),
    ],
    ids=["frames", "stations", "heights"],
)
def test_files_that_do_not_belong_together(file, pair):
    with pytest.raises(InputError, match="cannot be joined"):
        gk.read([file(pair[0], "a"), file(pair[1], "b")])


def test_of_repeated_times_the_best_and_then_the_first_stays(file):
    rows = [(2, 0.1, "float"), (1, 0.2, "fixed"), (2, 0.3, "fixed"), (2, 0.4, "fixed")]
    series = gk.read(file("seconds,up_m,quality\n" + "".join(f"{t},{u},{q}\n" for t, u, q in rows)))
    assert_array_equal(series.values[:, 0], [0.2, 0.3])
    assert series.dropped == {"repeated time": 2}
    assert any("sorted" in note for note in series.notes)


def test_select(file):
    series = gk.read(file(samples.rtklib()))
    fixed = series.select(series.quality == gk.Quality.FIXED)
    assert_array_equal(fixed.time, TIME[[0, 1, 3]])
    assert fixed.covariance.shape == (3, 3, 3)
    assert series.select(slice(2, None)).origin == series.origin
    with pytest.raises(InputError, match="ascending"):
        series.select(np.array([2, 1]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"Dear colleague,\nthe files follow.\n", "no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a known format"),
        (gzip.compress(samples.table().encode())[:-12], "gzip"),
        (b"PAR1 and no more", "Parquet"),
        (b"PK\x03\x04 and no more", "workbook"),
        (b"time,up\n" + b"1" * 70000, "line 2: the line is longer"),
        (b"1," * 3000, "2000 columns"),
        (samples.GSI.encode(), "geokalman survey"),
        (samples.SHOT_TABLE.encode(), "geokalman survey"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(file, content, message):
    with pytest.raises(InputError, match=rf"data\.txt.*{message}"):
        gk.read(file(content))


def test_wrong_arguments(file, tmp_path):
    path = file(samples.table())
    for call, message in [
        (lambda: gk.read(tmp_path / "absent"), "Cannot read"),
        (lambda: gk.read(tmp_path), "folder"),
        (lambda: gk.read([]), "one or more"),
        (lambda: gk.read(path, colums="a"), "Did you mean 'columns'"),
        (lambda: gk.read(path, unit="furlong"), "--unit"),
        (lambda: gk.read(path, date="31.5.2024"), "--date"),
        (lambda: gk.read(path, origin=(0, 0, 0)), "origin"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_size_limits(file, monkeypatch):
    with pytest.raises(InputError, match="limit of 64 MiB"):
        gk.read(file(gzip.compress(b"0" * (1 << 20)) * 100))
    monkeypatch.setattr(source, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        gk.read(file(samples.table()))


@pytest.mark.parametrize("name", SERIES)
def test_a_file_cut_anywhere_gives_no_wrong_value(name):
    data = SERIES[name].encode()
    (whole,) = parse_points([source.make_source(data, name)], Options()).values()
    for end in range(len(data) - min(160, len(data) // 4), len(data), 1 if len(data) < 400 else 5):
        (part,) = parse_points([source.make_source(data[:end], name)], Options(), whole.origin).values()
        assert_array_equal(part.values, whole.values[np.isin(whole.time, part.time)])


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, span = rng.randrange(len(data) + 1), rng.choice([1, 1, 3, 40])
        scrap = rng.choice(
            [b"", b"\n", b" ", b",", b'"', b"-", b"9" * 25, b"1e999", b"nan", b"\x00", b"\xff", b"*"]
        )
        data[at : at + span] = rng.choice(
            [scrap, rng.randbytes(1), b"%d" % rng.randrange(100), data[at : at + 80] * 2]
        )
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.25 else data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SERIES | OTHERS)
def test_damaged_files_give_a_result_or_our_error(file, name):
    rng, results = random.Random(name), 0
    for _ in range(50):
        path = file(mutate((SERIES | OTHERS)[name].encode(), rng))
        try:
            if name in ("gsi", "shots", "bare"):
                result = gk.read_shots(path, year=2020, angle_unit="gon")
            else:
                result = gk.read(path)
                assert (np.diff(result.time) > np.timedelta64(0)).all()
                assert not np.isinf(result.values).any()
            results += len(result) > 0
        except gk.GeokalmanError:
            pass
    assert results > 10
