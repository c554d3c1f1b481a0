"""NMEA 0183 logs: positions from GGA, dates from RMC or ZDA, uncertainties from GST."""

import re

import numpy as np
import polars as pl

from geokalman._typing import Booleans, Floats, Integers, Times
from geokalman.formats import timescales
from geokalman.formats.fields import lines_of
from geokalman.formats.geodesy import to_ecef
from geokalman.formats.log import CUT_SHORT, NO_POSITION, UNREADABLE, NoRowsError, Rows
from geokalman.formats.options import Options
from geokalman.formats.records import Records, coded_quality, covariance_matrices
from geokalman.formats.series import Quality
from geokalman.formats.source import Source

_QUALITIES = {
    1: Quality.SINGLE,
    2: Quality.DGPS,
    3: Quality.PPP,
    4: Quality.FIXED,
    5: Quality.FLOAT,
    6: Quality.DEAD_RECKONING,
    9: Quality.SBAS,
}
_SENTENCE = re.compile(rb"\$[A-Z]{2}(GGA|RMC|ZDA|GSV|GSA),")


class _Sentences:
    """The sentences of one type, split into fields that are numbered as in the standard."""

    def __init__(self, found: pl.DataFrame, kind: str, fields: int) -> None:
        found = found.filter(pl.col("kind") == kind)
        self.lines: Integers = found["line"].to_numpy()
        self.places: Integers = found["place"].to_numpy()
        self.sound: Booleans = found["sound"].to_numpy()
        self.closed: Booleans = found["closed"].to_numpy()
        self.fields = found["body"].str.split_exact(",", fields).struct.unnest()

    def text(self, index: int) -> pl.Series:
        return self.fields.to_series(index)

    def number(self, index: int) -> Floats:
        values = self.text(index).cast(pl.Float64, strict=False).to_numpy()
        return np.where(np.abs(values) < 1e9, values, np.nan)

    def seconds(self) -> Floats:
        return timescales.clock(*timescales.split_digits(self.number(1)))

    def angle(self, index: int, positive: str, negative: str) -> Floats:
        degrees, minutes = np.divmod(self.number(index), 100)
        sign = (
            self.text(index + 1)
            .replace_strict({positive: 1.0, negative: -1.0}, default=None)
            .cast(pl.Float64)
        )
        return np.where((minutes <= 60) & (degrees >= 0), (degrees + minutes / 60) * sign.to_numpy(), np.nan)


def recognise(source: Source) -> bool:
    """By any common sentence near the start; banners and binary messages may come between."""
    return _SENTENCE.search(source.data, 0, 1 << 16) is not None


def parse(source: Source, options: Options) -> Records:
    """Read the GGA sentences of a log."""
    found = _find_sentences(source)
    gga = _Sentences(found, "GGA", 14)
    if not len(gga.lines):
        raise NoRowsError(
            f"{source.name}: the log has no GGA sentence, which alone carries a height. Enable GGA."
        )
    rows = Rows(source, gga.lines)
    # A log that writes checksums writes them always: a sentence without one has lost its end.
    whole = gga.closed if gga.closed.mean() >= 0.5 else gga.text(12).is_not_null().to_numpy()
    rows.drop(~whole & (gga.lines == source.data.count(b"\n") + 1), CUT_SHORT)
    rows.drop(~whole, UNREADABLE)
    rows.drop(~gga.sound, "bad checksum")
    code = gga.number(6)
    rows.drop(~(code > 0), NO_POSITION)
    rows.require_some()

    separation = gga.number(11)
    if np.isfinite(separation[rows.keep]).any():
        height, datum = gga.number(9) + separation, "WGS84, ellipsoidal heights"
    else:
        height, datum = gga.number(9), "WGS84, geodetic heights"
    time = _time(gga, found, rows, options)
    timescales.drop_leap_seconds(time, gga.number(1) % 100 >= 60, rows)
    return Records(
        rows=rows,
        format="nmea",
        time=time,
        frame="ecef",
        coordinates=to_ecef(gga.angle(2, "N", "S"), gga.angle(4, "E", "W"), height),
        covariance=_covariance(gga, _Sentences(found, "GST", 8)),
        quality=coded_quality(code, _QUALITIES),
        datum=datum,
    )


def _find_sentences(source: Source) -> pl.DataFrame:
    """Every sentence that is used, wherever on its line it starts, with the verdict of its checksum."""
    parts = pl.col("text").str.split_exact("*", 1)
    found = (
        pl.DataFrame({"text": lines_of(source.data).str.split("$").list.slice(1)})
        .with_row_index("line", offset=1)
        .explode("text")
        .with_columns(kind=pl.col("text").str.slice(2, 3))
        .filter(pl.col("kind").is_in(["GGA", "RMC", "ZDA", "GST"]) & ~pl.col("text").str.starts_with("P"))
        .with_row_index("place")
        .select(
            "kind",
            pl.col("line", "place").cast(pl.Int64),
            body=parts.struct[0],
            stated=parts.struct[1].str.slice(0, 2).str.pad_end(2, "?").str.to_integer(base=16, strict=False),
            starred=parts.struct[1].is_not_null(),
        )
    )
    lengths = found["body"].str.len_bytes().cast(pl.Int64).to_numpy()
    text = np.frombuffer(found["body"].str.join("").cast(pl.Binary).item(), dtype=np.uint8)
    computed = np.bitwise_xor.reduceat(text, np.cumsum(lengths) - lengths) if len(text) else lengths
    return found.with_columns(
        closed=pl.col("stated").is_not_null(),
        sound=(pl.col("stated") == pl.Series(computed)).fill_null(~pl.col("starred")),
    )


def _time(gga: _Sentences, found: pl.DataFrame, rows: Rows, options: Options) -> Times:
    """Give each GGA the day that puts it within 12 hours of a date sentence beside it."""
    rmc, zda = _Sentences(found, "RMC", 10), _Sentences(found, "ZDA", 5)
    day, month, year = timescales.split_digits(rmc.number(9))
    # Before its first fix a receiver may report any date.
    trusted = rmc.sound & ((rmc.text(2) == "A") & rmc.text(10).is_not_null()).fill_null(False).to_numpy()
    dates = np.concatenate(
        [
            np.where(trusted, timescales.calendar(timescales.full_year(year), month, day), timescales.NAT),
            np.where(
                zda.sound, timescales.calendar(zda.number(4), zda.number(3), zda.number(2)), timescales.NAT
            ),
        ]
    )
    date_seconds = np.concatenate([rmc.seconds(), zda.seconds()])
    places = np.concatenate([rmc.places, zda.places])
    order = np.argsort(places)
    order = order[~np.isnat(dates[order]) & np.isfinite(date_seconds[order])]
    seconds = gga.seconds()
    if not len(order):
        return timescales.from_time_of_day(seconds, rows, options)
    dates, date_seconds, places = dates[order], date_seconds[order], places[order]

    # Unwrapping the clock first carries the date through a long run of GGA with no date sentence.
    elapsed = timescales.count_days(seconds, rows.keep) * 86400 + seconds
    after = np.searchsorted(places, gga.places)
    neighbours = np.clip([after - 1, after], 0, len(places) - 1)
    apart = np.abs((date_seconds[neighbours] - seconds + 43200) % 86400 - 43200)
    # Two sessions may share a time of day: then go by whether this log puts the date first or last.
    date_last = places[-1] > gga.places[-1] and places[0] > gga.places[0]
    later = apart[1] <= apart[0] if date_last else apart[1] < apart[0]
    anchor = np.where(later, neighbours[1], neighbours[0])
    usable = np.flatnonzero(rows.keep & np.isfinite(seconds))
    if not len(usable):
        return np.full(len(seconds), timescales.NAT)
    following = np.searchsorted(gga.places[usable], places[anchor])
    beside = usable[
        np.clip(np.where(places[anchor] < gga.places, following, following - 1), 0, len(usable) - 1)
    ]
    days = np.rint((date_seconds[anchor] - seconds[beside]) / 86400)
    days += np.rint((elapsed - seconds - elapsed[beside] + seconds[beside]) / 86400)
    return np.asarray(dates[anchor] + timescales.duration(days * 86400) + timescales.duration(seconds))


def _covariance(gga: _Sentences, gst: _Sentences) -> Floats | None:
    """The variances of the GST sentence that stands next to each GGA and has its time."""
    if not len(gst.lines):
        return None
    after = np.searchsorted(gst.places, gga.places)
    before, after = np.clip([after - 1, after], 0, len(gst.places) - 1)
    stamps, seconds = np.where(gst.sound, gst.seconds(), np.nan), gga.seconds()
    match = np.where(stamps[before] == seconds, before, after)
    variances = [np.where(stamps[match] == seconds, gst.number(i)[match] ** 2, np.nan) for i in (7, 6, 8)]
    return covariance_matrices(variances, {}) if np.isfinite(variances).any() else None
