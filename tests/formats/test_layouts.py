"""Random series read back from every layout, and damage never gives a wrong number.

Set GEOKALMAN_MUTATIONS=100 for a longer search.
"""

import os
import random
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geokalman as gk
from geokalman.formats.options import Options
from geokalman.formats.reader import parse_points
from geokalman.formats.source import make_source
from tests.formats.layouts import LAYOUTS

pytestmark = pytest.mark.filterwarnings("error")

MUTATIONS = int(os.environ.get("GEOKALMAN_MUTATIONS", "6"))  # of each kind, for each layout
ROUNDING = 3e-4
NOISE = (b"\x00", b"\xff", b"\x1b", b"\x80\xfe", b"?", b"x", b"\x00\x00\x00~")


def read(data, origin=None):
    data = data if isinstance(data, bytes) else data.encode()
    return max(parse_points([make_source(data, "data.txt")], Options(), origin).values(), key=len)


@pytest.mark.parametrize("name", LAYOUTS)
def test_random_series_read_back(name):
    for seed in range(5):
        written = LAYOUTS[name](seed)
        series, truth = read(written.text()), written.truth
        assert series.format == name.split()[0]
        assert_array_equal(series.time, truth.time)
        assert_allclose(series.values - series.values[0], truth.enu, atol=ROUNDING)
        assert (series.dropped, series.warnings) == ({}, ())
        if written.has_sigmas:
            assert_allclose(np.sqrt(np.diag(series.covariance[-1])), truth.sigma, atol=1e-6)


SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "empty lines and blanks": lambda text: text.replace("\n", "  \n\n"),
    "indented": lambda text: re.sub(r"(?m)^(?=\d|SIM1|sim1  \d)", "  ", text),
    "title": lambda text: f"Brücke Süd, Pfeiler 3\n\n{text}".encode("cp1252"),
    "joined with itself": lambda text: text + text,
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_however_it_is_saved(name):
    text = LAYOUTS[name](0).text()
    clean = read(text)
    for how, save in SAVED.items():
        if how == "joined with itself" and name.startswith("nmea"):
            continue  # with one date for all its rows, the second copy could as well be the next day
        saved = read(save(text))
        assert_array_equal(saved.time, clean.time, how)
        assert_array_equal(saved.values, clean.values, how)
        assert not saved.dropped or how == "joined with itself", how


def joined(header, rows):
    return b"".join(line if isinstance(line, bytes) else line.encode() + b"\n" for line in [*header, *rows])


def cut_lines(written, rng):
    header, rows = written.lines()
    for index in rng.sample(range(len(rows)), 2):
        line = rows[index].encode()
        end = rng.choice([rng.randrange(1, len(line)), len(line) - rng.randrange(1, 6)])
        rows[index] = line[:end] + rng.choice([b"\n", b""])
    return joined(header, rows)


def stray_bytes(written, rng):
    header, rows = written.lines()
    for index in rng.sample(range(len(rows)), 3):
        line = rows[index].encode()
        at = rng.randrange(len(line))
        rows[index] = line[:at] + rng.choice(NOISE) + line[at + rng.randrange(2) :] + b"\n"
    return joined(header, rows)


def changed(written, rng, change):
    """Change one row, or all of them, with or without the labels."""
    extent = rng.choice(["one row", "rows", "rows and labels"])
    chosen = [rng.randrange(len(written.rows))] if extent == "one row" else range(len(written.rows))
    rows = [change(row, False) if i in chosen else row for i, row in enumerate(written.rows)]
    labels = (
        change(written.labels, True) if extent == "rows and labels" and written.labels else written.labels
    )
    return replace(written, rows=rows, labels=labels).text()


def added_column(written, rng):
    at, value = rng.randrange(len(written.rows[0]) + 1), rng.choice(["7", "0.0123", "-13.1", "A"])
    if len(written.rows[0]) == 2 and at == 1:
        at = 2  # a .mom file may have a third column, so nothing shows that one was put in between
    return changed(written, rng, lambda row, is_label: [*row[:at], "extra" if is_label else value, *row[at:]])


def missing_column(written, rng):
    at = rng.randrange(len(written.rows[0]))
    return changed(written, rng, lambda row, _: row[:at] + row[at + 1 :])


def swapped_columns(written, rng):
    """With their labels. Where there are none, two plain decimals in each other's place are just another file."""
    while True:
        pair = rng.sample(range(len(written.rows[0])), 2)
        if written.labels or not all(re.fullmatch(r"-?\d+\.\d+", written.rows[0][i]) for i in pair):
            break
        if len(written.rows[0]) == 2:
            break
    order = [dict(zip(pair, pair[::-1], strict=True)).get(i, i) for i in range(len(written.rows[0]))]
    rows = [[row[i] for i in order] for row in written.rows]
    return replace(written, rows=rows, labels=written.labels and [written.labels[i] for i in order]).text()


DAMAGE = (cut_lines, stray_bytes, added_column, missing_column, swapped_columns)


def assert_right_rows(series, clean):
    """Every row is one of the true ones. A column that is gone may leave a channel out, but never moves one."""
    if (series.format, clean.format) == ("table", "pbo"):  # a table's date is midnight
        series = replace(series, time=series.time + np.timedelta64(12, "h"))
    assert np.isin(series.time, clean.time).all()
    rows = np.searchsorted(clean.time, series.time)
    for values, channel in zip(series.values.T, series.channels, strict=True):
        if channel in clean.channels:
            true = clean.values[rows, clean.channels.index(channel)]
            known = np.isfinite(values)
            assert np.ptp((values - true)[known]) < 2 * ROUNDING


@pytest.mark.parametrize("name", LAYOUTS)
def test_damage_gives_the_right_rows_or_an_error(name):
    survived = 0
    files = [LAYOUTS[name](seed) for seed in range(2)]
    cleans = [read(written.text()) for written in files]
    for damage in DAMAGE:
        for number in range(MUTATIONS):
            data = damage(files[number % 2], random.Random(f"{name} {damage.__name__} {number}"))
            try:
                series = read(data)
            except gk.GeokalmanError:
                continue
            try:
                assert_right_rows(series, cleans[number % 2])
            except AssertionError as error:
                raise AssertionError(
                    f"{damage.__name__} {number}: {series.notes} {series.warnings}"
                ) from error
            survived += 1
    assert survived >= MUTATIONS
