"""Calendar dates, GPS time and time zones, as datetime64[ns]. NaT marks a time that cannot be."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from geokalman._typing import Booleans, Floats, Integers, Times
from geokalman.errors import InputError
from geokalman.formats.log import UNDATED, Rows
from geokalman.formats.options import Options

NAT = np.datetime64("NaT", "ns")
SECOND = np.timedelta64(1_000_000_000, "ns")
DAY = 86400 * SECOND
UNIX_EPOCH = np.datetime64("1970-01-01", "ns")
GPS_EPOCH = np.datetime64("1980-01-06", "ns")
J2000 = np.datetime64("2000-01-01T12:00", "ns")
ROLLOVER = 1024 * 7 * DAY  # after which the week number that GPS broadcasts starts again
_MJD_OF_UNIX_EPOCH = 40587
_IN_LEAP_SECOND = "inside a leap second"

# The UTC midnights before which a second was inserted, since GPS time began (IERS Bulletin C).
_LEAPS = np.array(
    """1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07
    1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01""".split(),  # noqa: SIM905
    dtype="datetime64[ns]",
)
_LEAPS_KNOWN_UNTIL = np.datetime64("2027-06-28", "ns")  # when the IERS list that was used expires
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+])(\d{1,2})(?::?([0-5]\d))?")


def duration(seconds: Floats) -> NDArray[np.timedelta64]:
    """Seconds as a time difference that can be added to a date; NaT beyond 230 years."""
    valid = np.abs(seconds) < 7.3e9
    seconds = np.where(valid, seconds, 0.0)
    whole = np.trunc(seconds)
    fraction = seconds - whole
    nanoseconds = whole.astype(np.int64) * 1_000_000_000 + np.rint(fraction * 1e9).astype(np.int64)
    return np.where(valid, nanoseconds, np.iinfo(np.int64).min).view("timedelta64[ns]")


def calendar(year: Floats, month: Floats, day: Floats) -> Times:
    """The midnights that begin these dates."""
    valid = (year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1800) * 12 + month - 1, 0).astype(np.int64)
    starts = np.arange("1800-01", "2201-02", dtype="datetime64[M]").astype("datetime64[ns]")
    date = starts[months] + np.where(valid, day - 1, 0).astype(np.int64) * DAY
    return np.where(valid & (date < starts[months + 1]), date, NAT)


def from_day_of_year(year: Floats, day: Floats) -> Times:
    """Day 1 is the first of January. A fraction is the time of day."""
    one = np.ones(len(year))
    return calendar(year, one, one) + duration(np.round((day - 1) * 86400, 3))


def from_decimal_year(years: Floats) -> Times:
    """Years with a fraction, to the second."""
    one = np.ones(len(years))
    start = calendar(np.floor(years), one, one)
    length = (calendar(np.floor(years) + 1, one, one) - start) / SECOND
    return start + duration(np.asarray(np.rint(years % 1 * length), dtype=np.float64))


def from_fields(fields: Sequence[Floats]) -> Times:
    """From year, month, day, hour, minute and second."""
    year, month, day = fields[:3]
    changes = (day[1:] != day[:-1]) | (month[1:] != month[:-1]) | (year[1:] != year[:-1])
    starts = np.flatnonzero(np.append(True, changes))  # each date is worked out once
    dates = np.repeat(calendar(year[starts], month[starts], day[starts]), np.diff(starts, append=len(day)))
    return dates + duration(clock(*fields[3:]))


def full_year(year: Floats) -> Floats:
    """Years of two digits are 1960 to 2059."""
    return np.where(year < 60, year + 2000, np.where(year < 100, year + 1900, year))


def clock(hour: Floats, minute: Floats, second: Floats) -> Floats:
    """Seconds of the day. A second of 60 starts the next minute, and 24:00:00 the next day."""
    seconds = hour * 3600 + minute * 60 + second
    valid = (hour >= 0) & (minute >= 0) & (minute < 60) & (second >= 0) & (second < 61) & (seconds < 86401)
    return np.where(valid, seconds, np.nan)


def split_digits(packed: Floats) -> tuple[Floats, Floats, Floats]:
    """The three fields of a number such as hhmmss.ss or yyyymmdd."""
    rest, last = split_hundreds(packed)
    return (*split_hundreds(rest), last)


def split_hundreds(packed: Floats) -> tuple[Floats, Floats]:
    """`np.divmod(packed, 100)`, several times quicker."""
    hundreds = np.floor(packed / 100)
    return hundreds, packed - 100 * hundreds


def from_mjd(days: Floats) -> Times:
    """Modified Julian dates, to the millisecond."""
    whole, fraction = np.divmod(days - _MJD_OF_UNIX_EPOCH, 1.0)
    return UNIX_EPOCH + duration(whole * 86400) + duration(np.round(fraction * 86400, 3))


def from_gps_week(week: Floats, seconds: Floats, rows: Rows, options: Options) -> Times:
    """GPS weeks and seconds of the week, as dates on the same time scale."""
    valid = (week >= 0) & (week < 9999) & (week % 1 == 0) & (seconds >= 0) & (seconds <= 604801)
    time = GPS_EPOCH + duration(np.where(valid, week, np.nan) * 604800) + duration(seconds)
    time = undo_rollover(time, rows, options)
    if (rows.keep & (time < GPS_EPOCH + ROLLOVER)).any():
        rows.log.warn(
            "GPS weeks below 1024 are read as dates before August 1999. If the week number has rolled over, "
            "give the true first day with --date."
        )
    return time


def undo_rollover(time: Times, rows: Rows, options: Options) -> Times:
    """Mend dates that are a multiple of 1024 weeks off, against the rows beside them or against `--date`."""
    ticks = time.view(np.int64)
    if options.date is None and int(ticks.max()) - int(ticks.min()) < int((ROLLOVER - DAY).astype(np.int64)):
        return time
    known = np.flatnonzero(rows.keep & ~np.isnat(time))
    if not len(known):
        return time
    eras = np.zeros(len(time), dtype=np.int64)
    eras[known[1:]] = np.cumsum(_rollovers(np.diff(time[known])))
    # A receiver that misses a rollover falls back, so the latest dates are right, unless they are still to come.
    shifts = eras[known].max() - eras
    if shifts[known].any() and (time + shifts * ROLLOVER)[known].max() > np.datetime64("now") + 366 * DAY:
        shifts -= 1
    if options.date is not None:
        first = time[known[:1]] + shifts[known[0]] * ROLLOVER
        if stated := int(_rollovers(np.datetime64(options.date, "ns") - first)[0]):
            rows.log.used.add("date")
            shifts += stated
    if not shifts[known].any():
        return time
    rows.log.note(
        "Dates are off by 1024 weeks, as after a GPS week rollover. They have been corrected. "
        "The receiver may need new firmware."
    )
    return np.asarray(time + shifts * ROLLOVER)


def _rollovers(steps: NDArray[np.timedelta64]) -> Integers:
    """How many times 1024 weeks each step is, to within a day; else 0."""
    count = np.rint(steps / ROLLOVER)
    return np.where(np.abs(steps / ROLLOVER - count) <= DAY / ROLLOVER, count, 0).astype(np.int64)


def count_days(seconds: Floats, usable: Booleans) -> Floats:
    """The day, from 0, of each time of day. A clock that falls back by over 12 hours has passed midnight."""
    known = np.isfinite(seconds) & usable
    steps = np.diff(seconds[known], prepend=seconds[known][:1])
    backward = (steps < 0).sum() > max(1, (steps > 0).sum())
    days = np.zeros(len(seconds))
    days[known] = -np.cumsum(steps > 43200, dtype=np.int64) if backward else np.cumsum(steps < -43200)
    return np.asarray(days - days.min(initial=0))


def from_time_of_day(seconds: Floats, rows: Rows, options: Options) -> Times:
    """Dates for the times of a file that has none."""
    return first_day(rows, options) + duration(count_days(seconds, rows.keep) * 86400) + duration(seconds)


def first_day(rows: Rows, options: Options) -> np.datetime64:
    """The midnight from which the times of a file with no dates count."""
    if options.date is None:
        rows.log.note(
            "The file has no dates, so its times count from 1970-01-01. Give the day with --date.", UNDATED
        )
        return UNIX_EPOCH
    rows.log.used.add("date")
    return np.datetime64(options.date, "ns")


def to_utc(
    time: Times, rows: Rows, options: Options, *, stated: str | None = None, usual: str = "UTC"
) -> Times:
    """Convert from the scale that the file states, else from the user's, else from the format's usual one."""
    if options.timezone and (not stated or _scale_of(options.timezone) == _scale_of(stated)):
        rows.log.used.add("timezone")
    if not stated and not options.timezone:
        rows.log.note(
            f"The file states no time scale: {usual} is assumed. If that is wrong, give --timezone."
        )
    zone = stated or options.timezone or usual
    if zone.upper() in ("UTC", "GMT", "Z"):
        return time
    if zone.upper() in ("GPS", "GPST"):
        return _gps_to_utc(time, rows)
    if (offset := zone_offset(zone)) is not None:
        return time - offset * SECOND
    return _civil_to_utc(time, zone, rows)


def as_written(time: Times, rows: Rows, options: Options) -> Times:
    """For daily solutions, where seconds do not matter: UTC, unless the user gives a zone."""
    return to_utc(time, rows, options, stated=None if options.timezone else "UTC")


def _scale_of(zone: str) -> int | str:
    offset = zone_offset(zone)
    return zone.upper().replace("GPST", "GPS") if offset is None else offset


def zone_offset(zone: str) -> int | None:
    """Seconds ahead of UTC of a zone such as `+02:00`, `UTC-5` or `CEST`; None if it has no fixed offset."""
    zone = zone.upper()
    if (match := _OFFSET.fullmatch(zone)) and int(match[2]) <= 14:
        return (-1 if match[1] == "-" else 1) * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
    hours = {"Z": 0, "UTC": 0, "GMT": 0, "JST": 9, "MEZ": 1, "MESZ": 2, "CEST": 2}.get(zone)
    return None if hours is None else hours * 3600


def drop_leap_seconds(utc: Times, sixty: Booleans, rows: Rows) -> None:
    """Drop the rows stamped 23:59:60 in a true leap second, for which datetime64 has no place."""
    if sixty.any():
        rows.drop(sixty & np.isin(utc.astype("datetime64[s]"), _LEAPS), _IN_LEAP_SECOND)


def _gps_to_utc(time: Times, rows: Rows) -> Times:
    ticks = time.view(np.int64)
    if ticks.max() > _LEAPS_KNOWN_UNTIL.astype(np.int64) and (rows.keep & (time > _LEAPS_KNOWN_UNTIL)).any():
        rows.log.warn(
            f"The data go past {_LEAPS_KNOWN_UNTIL.astype('datetime64[D]')}, where the table of leap seconds "
            "ends. If one was added since, later times are a second off. Upgrade geokalman."
        )
    starts = _LEAPS + np.arange(len(_LEAPS)) * SECOND  # of each inserted second, in GPS time
    if ticks.min() >= (starts[-1] + SECOND).astype(np.int64):  # the usual case needs no search
        return np.asarray(time - len(_LEAPS) * SECOND)
    count = np.searchsorted(starts.view(np.int64), ticks, side="right")
    rows.drop((count > 0) & (time < starts[count - 1] + SECOND), _IN_LEAP_SECOND)
    return np.asarray(time - count * SECOND)


def _civil_to_utc(time: Times, zone: str, rows: Rows) -> Times:
    try:
        early, late = (
            pl.Series(time)
            .dt.replace_time_zone(zone, ambiguous=side, non_existent="null")
            .dt.convert_time_zone("UTC")
            .to_numpy()
            for side in ("earliest", "latest")
        )
    except pl.exceptions.PolarsError:
        raise InputError(
            f"--timezone cannot be {zone!r}. "
            "Give UTC, GPS, an offset such as +02:00 or a name such as Europe/Vienna."
        ) from None
    rows.drop(np.isnat(early) & ~np.isnat(time), "time skipped by a clock change")
    utc, unclear = early.copy(), np.zeros(len(time), dtype=bool)
    twice, day = late > early, time.astype("datetime64[D]")
    for change in np.unique(day[twice]):
        # The hour that autumn repeats: its second pass begins where the clock steps back.
        hour = np.flatnonzero(twice & (day == change))
        back = np.flatnonzero(time[hour][1:] < time[hour][:-1]) + 1
        if len(back) == 1 or (len(hour) == 2 and time[hour[0]] == time[hour[1]]):
            second_pass = hour[back[0] if len(back) else 1 :]
            utc[second_pass] = late[second_pass]
        else:
            unclear[hour] = True
    rows.drop(unclear, "time repeated by a clock change")
    return utc
