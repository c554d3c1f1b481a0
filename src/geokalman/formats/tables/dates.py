"""The times of a table's rows, from whichever columns hold them."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from geokalman._typing import Booleans, Floats, Times
from geokalman._units import DURATIONS
from geokalman.formats import timescales
from geokalman.formats.log import BAD_TIME
from geokalman.formats.tables import cells
from geokalman.formats.tables.headings import TIME_ROLES, key
from geokalman.formats.tables.table import Column, InputTable
from geokalman.formats.timescales import NAT, calendar, duration

_MONTH_NUMBERS = {name: float(number) for number, name in enumerate(cells.MONTHS.split("|"), start=1)}
_ISO = r"^(19|20)\d\d-\d\d-\d\d[T ]([01]\d|2[0-3]):\d\d:[0-5]\d(\.\d{1,9})?"
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # where the year, month and day stand
_FIRST_UNIX_TIME = 3e8  # 1979: a count of seconds beyond it is a date, not a stopwatch
_MJD_OF_EXCEL_ZERO = 15018  # 1899-12-30
# As Excel's day numbers these are 1954 to 2031; as modified Julian dates they would end in 1990.
_EXCEL_DAYS = (20000, 48000)
_DATE_WORDS = ("date", "datum", "fecha", "дата", "日期", "日付", "日時", "zeitstempel")


def table_times(table: InputTable) -> Times:
    """UTC for each row. Rows whose time is unreadable are dropped."""
    time = _times(replace(table, columns=[_in_one_form(table, column) for column in table.columns]))
    table.rows.drop(np.isnat(time), BAD_TIME)
    return time


def _in_one_form(table: InputTable, column: Column) -> Column:
    """Spell out Excel's day numbers, and the Unix times in a column that has dates too."""
    role, text = column.heading.role, column.cells
    if role not in ("time", "excel") or column.kind == "clock" or (text.str.len_bytes() >= 19).all():
        return column
    numbers = cells.to_numbers(text)
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return column
    days = (numbers >= _EXCEL_DAYS[0]) & (numbers < _EXCEL_DAYS[1])
    others = text.filter(pl.Series(np.isnan(numbers))).drop_nulls()[:20]
    mixed = any(cells.kind_of(cell) in ("date", "datetime") for cell in others)
    is_date = any(key(word) in key(column.heading.name) for word in _DATE_WORDS) and not column.heading.unit
    if role == "excel" or column.heading.unit == "excel":
        days = np.isfinite(numbers)
    elif not (mixed or (is_date and days.sum() > len(known) / 2)):
        return column
    elif days.any():
        table.rows.log.note(
            f"The numbers in {column.heading.text!r} are taken as Excel's day numbers. "
            "If they are modified Julian dates, name the column mjd with --columns."
        )
    spelled = pl.Series(timescales.from_mjd(np.where(days, numbers + _MJD_OF_EXCEL_ZERO, np.nan)))
    whole = not (numbers[days] % 1).any()
    spelled = spelled.dt.to_string("%Y-%m-%d" if whole else "%Y-%m-%d %H:%M:%S%.f")
    unix = np.where((numbers > _FIRST_UNIX_TIME) & (numbers < 4e9), np.round(numbers, 6), np.nan)
    stamps = pl.Series(timescales.UNIX_EPOCH + duration(unix)).dt.to_string("%Y-%m-%d %H:%M:%S%.fZ")
    return Column(column.heading._replace(role="time"), spelled.fill_null(stamps).fill_null(text))


def _times(table: InputTable) -> Times:
    named = sorted(
        (c for c in table.columns if c.heading.role in ("time", "day")), key=lambda c: c.heading.rank
    )
    others = [
        c
        for c in table.columns
        if c.heading.role not in TIME_ROLES and (c.heading.text or c.heading.rank == 0)
    ]
    stamp, date, clock = (next((c for c in named if _kind(c) == kind), None) for kind in cells.TIME_KINDS)
    if not (stamp or date) and not (clock and any(c.heading.role == "year" for c in table.columns)):
        stamp, date = (next((c for c in others if c.kind == kind), None) for kind in ("datetime", "date"))
        if any(c.heading.rank < 0 and c.heading.role in TIME_ROLES for c in table.columns) and not clock:
            stamp = date = None  # the user has named another column
    if stamp and clock and stamp.cells.str.contains(r"[ T]00:00(:00(\.0*)?)?$").all():  # a spreadsheet's date
        date = Column(stamp.heading, stamp.cells.str.replace(r"[ T]00:00.*", ""))
        stamp = None
    if stamp:
        return _from_text(table, _spelled_out(stamp), [stamp])
    if date and not clock:
        clock = next((c for c in others if c.kind == "clock" and not c.heading.role), None)
        clock = clock or next(
            (c for c in named if c is not date and c.cells.str.contains(r"^\d{6}(\.\d+)?$").all()), None
        )
    if date and clock:
        text = clock.cells.str.replace(r"^(\d\d)(\d\d)(\d\d)", "${1}:${2}:${3}")
        return _from_text(table, _spelled_out(date) + " " + text, [date, clock])
    if date:
        unclear = any(c.kind == "number" and key(c.heading.name) == "time" for c in named if c is not date)
        if unclear:
            raise table.error(
                "the time beside the date is a bare number. If it is seconds, give --columns seconds=time."
            )
        for column in named:
            counts = key(column.heading.name) in ("t", "epoch", "epoche") or column.heading.role == "day"
            if column is not date and column.kind == "number" and not counts:
                table.rows.log.warn(
                    f"The times come from {date.heading.text!r}. {column.heading.text!r} holds bare numbers, "
                    "and is not used. If they are seconds of the day, name the column seconds with --columns."
                )
        return _from_text(table, _spelled_out(date), [date], _seconds_of_day(table, None))
    return _from_numbers(table, clock, [column for column in named if column.kind == "number"])


def _kind(column: Column) -> str:
    if column.kind == "number" and column.cells.str.contains(f"^{cells.COMPACT}$").all():
        return "date"
    return column.kind


def _spelled_out(column: Column) -> pl.Series:
    """20240531T120000, 20240531 and 2024-05 with all their parts and separators."""
    text = column.cells
    lengths = text.str.len_bytes()
    sample = text.drop_nulls()[:1] if lengths.min() == lengths.max() else text
    if sample.str.contains(r"^(\d{8}|\d{4}-\d\d$)").any():
        text = text.str.replace(
            rf"^{cells.COMPACT}[Tt_ ]?(\d\d)(\d\d)(\d\d)", "${1}-${2}-${3} ${4}:${5}:${6}"
        )
        text = text.str.replace(f"^{cells.COMPACT}", "${1}-${2}-${3}").str.replace(
            r"^(\d{4}-\d\d)$", "${1}-01"
        )
    return text


def _stated_scale(columns: list[Column]) -> str | None:
    """The time scale in a heading such as `GPST`, `time_utc` or `Time (UTC+1)`."""
    for column in columns:
        text = column.heading.text.upper()
        if zone := re.search(r"(UTC|GMT) ?([-+][\d:]+)?", text):
            return zone[0] if timescales.zone_offset(zone[0]) is not None else None
        if "GPS" in text:
            return "GPST"
    return None


def _from_text(
    table: InputTable, text: pl.Series, columns: list[Column], seconds: Floats | None = None
) -> Times:
    rows, options = table.rows, table.options
    if options.date_order == "ymd":
        rows.log.used.add("date_order")
    zulu = bool(text.str.contains(_ISO + "Z$").all())
    if zulu or text.str.contains(_ISO + "$").all():  # the common case, several times quicker
        if text.str.contains(" ", literal=True).any():
            text = text.str.replace(" ", "T", literal=True)
        form = "%Y-%m-%dT%H:%M:%S%.f" + ("Z" if zulu else "")
        parsed = text.str.to_datetime(form, time_unit="ns", strict=False, cache=False).dt.replace_time_zone(
            None
        )
        stated = "UTC" if zulu else _stated_scale(columns)
        return timescales.to_utc(parsed.to_numpy(), rows, options, stated=stated)
    text = text.str.to_lowercase().str.replace_all(r"\s+", " ")
    parts = text.str.extract_groups(f"^{cells.DATE}(?:[t ,_-]+{cells.CLOCK})?$").struct.unnest()
    clock, sixty = _clock(parts)
    dated = parts["hour"].is_null().to_numpy()
    # A spreadsheet shows midnight as a bare date.
    time = _dates(table, parts, text, columns[0]) + duration(
        np.where(dated, 0 if seconds is None else seconds, clock)
    )
    if dated.all() and seconds is None and not options.timezone:
        return time
    utc = _zoned(table, time, parts["zone"], columns)
    timescales.drop_leap_seconds(utc, sixty, rows)
    return utc


def _clock(parts: pl.DataFrame) -> tuple[Floats, Booleans]:
    hour, minute = (parts[name].cast(pl.Float64, strict=False).to_numpy() for name in ("hour", "minute"))
    second = parts["second"].fill_null("0").str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    afternoon = parts["half"].str.starts_with("p").cast(pl.Float64).to_numpy()
    hour = np.where(np.isnan(afternoon), hour, hour % 12 + 12 * afternoon)
    return timescales.clock(hour, minute, second), second >= 60


def _zoned(table: InputTable, time: Times, zones: pl.Series, columns: list[Column]) -> Times:
    """Apply each row's own zone, and the heading's or the user's where it has none."""
    rows, options = table.rows, table.options
    utc = time.copy()
    for zone in zones.filter(pl.Series(~np.isnat(time))).unique(maintain_order=True)[:100]:
        here = zones.eq_missing(zone).to_numpy()
        stated = zone.upper() if zone else _stated_scale(columns)
        if stated and stated not in ("GPS", "GPST") and timescales.zone_offset(stated) is None:
            if not options.timezone and here.mean() > 0.1:
                raise rows.error(
                    here, f"the zone {stated!r} is not known, or names several. Give --timezone."
                )
            rows.drop(here & (not options.timezone), BAD_TIME)
            stated = None
        if (here & rows.keep).any():
            utc[here] = timescales.to_utc(np.where(here, time, NAT), rows, options, stated=stated)[here]
    return utc


def _field(text: pl.Series) -> Floats:
    """Numbers, or the numbers of months that are named."""
    named = (
        text.str.to_lowercase()
        .str.slice(0, 3)
        .replace_strict(_MONTH_NUMBERS, default=None, return_dtype=pl.Float64)
    )
    return text.cast(pl.Float64, strict=False).fill_null(named).to_numpy()


def _dates(table: InputTable, parts: pl.DataFrame, text: pl.Series, column: Column) -> Times:
    """The dates in the one order of day, month and year that the column allows."""
    fields = [_field(parts[name]) for name in "abc"]
    long_first = (parts["a"].str.contains(r"^\d{3}")).fill_null(False).to_numpy()
    named_first, named_second = (parts[n].str.contains("^[a-z]").fill_null(False).to_numpy() for n in "ab")

    def dates_in(order: str) -> Times:
        year, month, day = (fields[i] for i in _ORDERS[order])
        return calendar(timescales.full_year(year), month, day)

    plain = np.where(long_first, dates_in("ymd"), NAT)
    if (long_first | np.isnan(fields[0])).all():
        return plain
    plain = np.where(named_first, dates_in("mdy"), plain)
    open_rows = ~(long_first | named_first) & table.rows.keep
    readings = {order: np.where(open_rows, dates_in(order), plain) for order in _ORDERS}
    hinted = re.sub(r"(.)\1+", r"\1", re.sub("[^dmy]", "", column.heading.unit))[:3]
    order = table.options.date_order or (hinted if hinted in _ORDERS else None)
    if order:
        table.rows.log.used.add("date_order")
        wrong = open_rows & np.isnat(readings[order]) & ~np.isnat(list(readings.values())).all(axis=0)
        if wrong.sum() > 0.05 * len(wrong):
            raise table.rows.error(
                wrong,
                f"{text[int(wrong.argmax())]!r} is not a date in the order {order}. Check --date-order.",
            )
        return readings[order]
    dotted = (parts["mark"] == ".").fill_null(True).to_numpy()
    if (named_second | dotted)[open_rows].all():  # 5 May 24 and 05.05.24 put the day first
        _check_year_last(table, readings["dmy"], readings["ymd"], text)
        return readings["dmy"]
    readings["mdy"] = np.where(named_second, readings["dmy"], readings["mdy"])
    counts = {order: int((~np.isnat(dates)).sum()) for order, dates in readings.items()}
    best = max(counts, key=lambda order: counts[order])
    for other, dates in readings.items():
        differs = ~np.isnat(dates) & (dates != readings[best])
        # One mistyped row must not decide for a long column, and no row may speak for the other order.
        settled = (
            counts[best] - counts[other] > counts[best] // 200
            and not (differs & np.isnat(readings[best])).any()
        )
        if differs.any() and not settled:
            cell = text[int(differs.argmax())]
            message = (
                f"the order of day and month in {cell!r} is not clear. Give --date-order {best} or {other}."
            )
            raise table.rows.error(differs, message)
    return readings[best]


def _check_year_last(table: InputTable, day_first: Times, year_first: Times, text: pl.Series) -> None:
    """24.03.10 has a year at either end. Refuse it where the year first gives the more likely series."""
    differs = ~np.isnat(year_first) & (year_first != day_first)
    usual, other = day_first[~np.isnat(day_first)], year_first[~np.isnat(year_first)]
    if not differs.any() or len(other) < 0.95 * len(usual):
        return

    def turns(dates: Times) -> int:
        return int(min((dates[1:] < dates[:-1]).sum(), (dates[1:] > dates[:-1]).sum()))

    cell = text[int(differs.argmax())]
    if len(other) > len(usual) or np.ptp(other) < np.ptp(usual) or (turns(other) == 0 < turns(usual)):
        message = f"the year in {cell!r} may stand first or last. Give --date-order ymd or dmy."
        raise table.rows.error(differs, message)
    # Within one year, the year is the field that stays the same. Over several, nothing shows it.
    tell = table.rows.log.warn if np.ptp(usual) > 366 * timescales.DAY else table.rows.log.note
    tell(
        "The years have two digits, and are taken to stand last. If they stand first, give --date-order ymd."
    )


def _seconds_of_day(table: InputTable, clock: Column | None) -> Floats | None:
    if clock:
        return _clock(_clock_parts(clock))[0]
    if hour := table.find("hour"):
        minute, second = (table.find(*roles) for roles in (["minute"], ["second", "seconds"]))
        zero = np.zeros(len(table.rows))
        return timescales.clock(
            *(table.numbers(column) if column else zero for column in (hour, minute, second))
        )
    seconds = table.find("seconds", "second")
    return table.numbers(seconds) if seconds else None


def _clock_parts(clock: Column) -> pl.DataFrame:
    return clock.cells.str.to_lowercase().str.extract_groups(f"^{cells.CLOCK}$").struct.unnest()


def _from_numbers(table: InputTable, clock: Column | None, bare: list[Column]) -> Times:
    rows, options = table.rows, table.options
    week, year = table.find("week"), table.find("year")
    mjd = table.find("mjd") or next((column for column in bare if column.heading.unit == "mjd"), None)
    if week and (seconds := table.find("week_seconds", "seconds", "second") or next(iter(bare), None)):
        time = timescales.from_gps_week(table.numbers(week), table.numbers(seconds), rows, options)
        return timescales.to_utc(time, rows, options, stated=None if options.timezone else "GPST")
    if day := mjd or year:
        time = timescales.from_mjd(table.numbers(mjd)) if mjd else _from_year(table, table.numbers(day))
        whole_days = (time == time.astype("datetime64[D]"))[~np.isnat(time)].all()
        if whole_days and (of_day := _seconds_of_day(table, clock)) is not None:
            time = time + duration(of_day)
        return timescales.to_utc(time, rows, options, stated=_stated_scale([day]))
    if clock:
        if date := next((c for c in bare if any(key(w) in key(c.heading.name) for w in _DATE_WORDS)), None):
            raise table.error(
                f"the dates in {date.heading.text!r} are bare numbers. Name their column excel or mjd with "
                "--columns, or write them as 2024-05-31."
            )
        parts = _clock_parts(clock)
        time = timescales.from_time_of_day(_clock(parts)[0], rows, options)
        undated = options.date is None and not options.timezone and parts["zone"].is_null().all()
        return time if undated else _zoned(table, time, parts["zone"], [clock])
    if column := table.find("seconds", "week_seconds", "second") or next(iter(bare), None):
        return _from_count(table, column)
    named = next((c for c in table.columns if c.heading.role == "time" and c.kind != "missing"), None)
    if named:
        cell = named.cells.drop_nulls()[0][:40]
        raise rows.source.error(
            f"{cell!r} is not a known form of time. Write it as 2024-05-31 12:00:00.", int(rows.lines[0])
        )
    raise table.error("no column of times was found. Name it with --columns time=HEADING.")


def _from_year(table: InputTable, years: Floats) -> Times:
    one = np.ones(len(years))
    years = timescales.full_year(years)
    if month := table.find("month"):
        day = table.find("day")
        return calendar(np.floor(years), _field(month.cells), table.numbers(day) if day else one)
    if (day := table.find("day_of_year", "day")) and not np.nan_to_num(years % 1).any():
        return timescales.from_day_of_year(years, table.numbers(day))
    return timescales.from_decimal_year(years)


def _from_count(table: InputTable, column: Column) -> Times:
    """A bare count: from a start of the file's own, or from 1970."""
    rows, options, heading = table.rows, table.options, column.heading
    count = table.numbers(column)
    known = count[np.isfinite(count)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    scale = {**DURATIONS, "us": 1e-6, "ns": 1e-9}.get(heading.unit)
    if scale is None and heading.role in ("time", "day"):
        if (
            (low > 1900 and high < 2100)
            or (low > 30000 and high < 70000)
            or key(heading.name) in ("date", "datum")
        ):
            raise table.error(
                f"a time of {low:g} may be seconds, a day number or a year. Name its column "
                "seconds, mjd or year with --columns, or excel for Excel's day numbers."
            )
        scale = 86400.0 if heading.role == "day" else 1000.0 ** -int(np.searchsorted([1e11, 1e14, 1e17], low))
        if scale == 1:
            rows.log.note("The times are bare numbers, and are taken as seconds.")
    seconds = np.round(count * (scale or 1.0), 6)
    if low * (scale or 1.0) > _FIRST_UNIX_TIME:
        if "gps" in heading.text.lower():
            return timescales.to_utc(timescales.GPS_EPOCH + duration(seconds), rows, options, stated="GPST")
        rows.log.note("The times are taken as Unix times, which count from 1970-01-01 UTC.")
        whole, fraction = np.divmod(count * (scale or 1.0), 1.0)
        return timescales.UNIX_EPOCH + duration(whole) + duration(np.rint(fraction * 1e6) / 1e6)
    period = 604800 if heading.role == "week_seconds" else 86400
    if high <= period and (np.diff(known) < -0.9 * period).sum() == (np.diff(known) < 0).sum():
        seconds = seconds + period * timescales.count_days(seconds * 86400 / period, rows.keep)
    time = timescales.first_day(rows, options) + duration(seconds)
    return timescales.to_utc(time, rows, options, stated=_stated_scale([column])) if options.date else time
