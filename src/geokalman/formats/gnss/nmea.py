"""NMEA 0183 logs: positions from GGA, GNS or GGK, dates from RMC or ZDA, uncertainties from GST."""

import re

import numpy as np
import polars as pl

from geokalman._typing import Booleans, Floats, Times
from geokalman.formats import plausible, timescales
from geokalman.formats.datum import FRAME, HEIGHTS, WGS84, Trait
from geokalman.formats.geodesy import metres_per_degree, to_ecef
from geokalman.formats.gnss.fixes import NO_FIX, Fixes, read_fixes
from geokalman.formats.gnss.sentences import Sentences, find_sentences
from geokalman.formats.log import CUT_SHORT, NO_POSITION, UNREADABLE, NoRowsError, Rows
from geokalman.formats.options import Options
from geokalman.formats.records import Records, covariance_matrices
from geokalman.formats.source import Source

_SENTENCE = re.compile(rb"\$([A-Z]{2}(GGA|GNS|RMC|ZDA|GSV|GSA)|PTNL,GGK),")
_METRES_A_MINUTE = 1852.0
_SHORTEST_OUTAGE = 60 * timescales.SECOND  # of the finer sentence, before the coarser one stands in


def recognise(source: Source) -> bool:
    """By any common sentence near the start; banners and binary messages may come between."""
    return _SENTENCE.search(source.data, 0, 1 << 16) is not None


def parse(source: Source, options: Options) -> Records:
    """Read the positions of a log."""
    found = find_sentences(source)
    fixes = read_fixes(found)
    if fixes is None:
        raise NoRowsError(
            f"{source.name}: the log has no sentence with a position and a height. Enable GGA, GNS or GGK."
        )
    rows = Rows(source, fixes.lines)
    if not fixes.whole.all():
        rows.drop(~fixes.whole & (fixes.lines == source.data.count(b"\n") + 1), CUT_SHORT)
        rows.drop(~fixes.whole, UNREADABLE)
    rows.drop(~fixes.sound, "bad checksum")
    rows.drop(fixes.quality == NO_FIX, NO_POSITION)
    plausible.require(
        rows, fixes.laid_out, "its fields are not where they belong, or the height is not in metres"
    )
    rows.require_some()

    seconds = timescales.clock(*timescales.split_digits(fixes.clock))
    time = timescales.undo_rollover(_time(fixes, seconds, found, rows, options), rows, options)
    time = timescales.to_utc(time, rows, options, stated="UTC")
    timescales.drop_leap_seconds(time, timescales.split_hundreds(fixes.clock)[1] >= 60, rows)
    bases = _keep_finest(fixes, time, rows)
    ellipsoidal = np.isfinite(fixes.separation[rows.keep]).any()
    height = fixes.altitude + fixes.separation if ellipsoidal else fixes.altitude
    return Records(
        rows=rows,
        format="nmea",
        time=time,
        frame="ecef",
        coordinates=to_ecef(fixes.latitude, fixes.longitude, height),
        covariance=_covariance(fixes, seconds, Sentences(found, "GST", 8)),
        quality=fixes.quality,
        datum=(Trait(FRAME, WGS84), Trait(HEIGHTS, "ellipsoidal" if ellipsoidal else "geodetic")),
        bases=bases,
        resolution=_resolution(fixes, rows.keep & np.isfinite(fixes.latitude)),
    )


def _keep_finest(fixes: Fixes, time: Times, rows: Rows) -> Floats:
    """Where epochs have two sentences, keep the one with more digits. Returns the bases, which either may name."""
    usable = np.flatnonzero(rows.keep & ~np.isnat(time) & np.isfinite(fixes.latitude + fixes.altitude))
    twice = np.flatnonzero(time[usable][1:] == time[usable][:-1])
    if not len(twice):
        return fixes.base
    bases = fixes.base.copy()
    for one, other in ((usable[twice], usable[twice + 1]), (usable[twice + 1], usable[twice])):
        bases[one] = np.where(np.isnan(bases[one]), bases[other], bases[one])

    step = np.hypot(_METRES_A_MINUTE * 10.0**-fixes.angle_decimals, 10.0**-fixes.height_decimals)
    # Of two that are equally fine, one with a height above the ellipsoid comes first, and then the earlier.
    kinds = pl.DataFrame({"step": step, "no_geoid": np.isnan(fixes.separation), "sender": fixes.sender})
    groups = kinds.with_row_index()[usable].group_by(kinds.columns, maintain_order=True).agg("index")
    taken = time[:0]
    for indices in groups.sort("step", "no_geoid", maintain_order=True)["index"]:
        own = indices.to_numpy()
        beaten = _beaten(time[own], taken)
        if beaten.any():
            rows.keep[own[beaten]] = False
            rows.log.note("The log has two positions for its epochs. The one with more digits is read.")
        taken = np.union1d(taken, time[own[~beaten]])
    return bases


def _beaten(time: Times, finer: Times) -> Booleans:
    """Which epochs of a coarse sentence give way to the sorted epochs of finer ones.

    If the two run side by side, the coarse one does not fill the gaps of the other: its rounding would look like
    a movement.
    """
    shared = np.isin(time, finer)
    if not shared.any() or shared.sum() < min(len(time), len(finer)) / 2:
        return shared
    reach = max(_SHORTEST_OUTAGE, 2 * np.median(np.diff(finer, prepend=finer[0])))
    return np.asarray(np.searchsorted(finer, time + reach, "right") > np.searchsorted(finer, time - reach))


def _resolution(fixes: Fixes, usable: Booleans) -> tuple[float, ...] | None:
    """The coarsest rounding that at least a quarter of the epochs have."""
    if not usable.any():
        return None
    angle, height = (
        10.0 ** -int(np.searchsorted(np.cumsum(np.bincount(decimals[usable])), usable.sum() / 4))
        for decimals in (fixes.angle_decimals, fixes.height_decimals)
    )
    east, north = metres_per_degree(fixes.latitude[usable.argmax()])
    return angle / 60 * east, angle / 60 * north, height


def _own_dates(fixes: Fixes, rows: Rows, options: Options) -> Times:
    """The dates in GGK. Most of Trimble's manuals put the month first, and some the day."""
    first, second, year = timescales.split_digits(np.where(rows.keep, fixes.date, np.nan))
    year = timescales.full_year(year)
    readings = {
        "mdy": timescales.calendar(year, first, second),
        "dmy": timescales.calendar(year, second, first),
    }
    if options.date_order in readings:
        rows.log.used.add("date_order")
        return readings[options.date_order]

    def doubt(order: str) -> tuple[int, np.timedelta64]:
        dates = readings[order][~np.isnat(readings[order])]
        return -len(dates), np.ptp(dates) if len(dates) else timescales.DAY

    order = min(readings, key=doubt)
    if doubt("mdy")[0] == doubt("dmy")[0] and (first != second)[rows.keep].any():
        rows.log.note(f"The dates in GGK are read in the order {order}. If that is wrong, give --date-order.")
    return readings[order]


def _time(fixes: Fixes, seconds: Floats, found: pl.DataFrame, rows: Rows, options: Options) -> Times:
    """Give each position the day that puts it within 12 hours of a date beside it."""
    rmc, zda = Sentences(found, "RMC", 10), Sentences(found, "ZDA", 5)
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
    if not len(order) and np.isfinite(fixes.date).any():
        dates, date_seconds, places = _own_dates(fixes, rows, options), seconds, fixes.places
        order = np.flatnonzero(~np.isnat(dates) & np.isfinite(seconds))
    if not len(order):
        return timescales.from_time_of_day(seconds, rows, options)
    dates, date_seconds, places = dates[order], date_seconds[order], places[order]

    # Unwrapping the clock first carries the date through a long run of positions with no date sentence.
    elapsed = timescales.count_days(seconds, rows.keep) * 86400 + seconds
    after = np.searchsorted(places, fixes.places)
    neighbours = np.clip([after - 1, after], 0, len(places) - 1)
    apart = np.abs((date_seconds[neighbours] - seconds + 43200) % 86400 - 43200)
    # Two sessions may share a time of day: then go by whether this log puts the date first or last.
    date_last = places[-1] > fixes.places[-1] and places[0] > fixes.places[0]
    later = apart[1] <= apart[0] if date_last else apart[1] < apart[0]
    later |= places[neighbours[1]] == fixes.places  # its own date
    anchor = np.where(later, neighbours[1], neighbours[0])
    usable = np.flatnonzero(rows.keep & np.isfinite(seconds))
    if not len(usable):
        return np.full(len(seconds), timescales.NAT)
    following = np.searchsorted(fixes.places[usable], places[anchor])
    beside = usable[
        np.clip(np.where(places[anchor] <= fixes.places, following, following - 1), 0, len(usable) - 1)
    ]
    days = np.rint((date_seconds[anchor] - seconds[beside]) / 86400)
    days += np.rint((elapsed - seconds - elapsed[beside] + seconds[beside]) / 86400)
    return np.asarray(dates[anchor] + timescales.duration(days * 86400) + timescales.duration(seconds))


def _covariance(fixes: Fixes, seconds: Floats, gst: Sentences) -> Floats | None:
    """The variances of the GST sentence that stands next to each position and has its time."""
    if not len(gst):
        return None
    after = np.searchsorted(gst.places, fixes.places)
    before, after = np.clip([after - 1, after], 0, len(gst.places) - 1)
    stamps = np.where(gst.sound, gst.seconds(), np.nan)
    match = np.where(stamps[before] == seconds, before, after)
    variances = [np.where(stamps[match] == seconds, gst.number(i)[match] ** 2, np.nan) for i in (7, 6, 8)]
    return covariance_matrices(variances, {}) if np.isfinite(variances).any() else None
