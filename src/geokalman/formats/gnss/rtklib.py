"""RTKLIB solution files: degrees, d-m-s, geocentric and baseline layouts, with any separator."""

import datetime
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geokalman._typing import Floats, Times
from geokalman.formats import plausible, timescales
from geokalman.formats.datum import BASE, ELLIPSOIDAL, FRAME, HEIGHTS, WGS84, Datum, Trait, header_traits
from geokalman.formats.fields import blanking, first_rows, has_decimal_commas, printed_step, read_fields
from geokalman.formats.geodesy import metres_per_degree, on_earth, sexagesimal, to_ecef
from geokalman.formats.log import NO_POSITION, UNREADABLE, Rows
from geokalman.formats.options import Options
from geokalman.formats.records import STATIC_MODE, Records, coded_quality, covariance_matrices
from geokalman.formats.series import Quality
from geokalman.formats.source import Source

QUALITIES = {
    1: Quality.FIXED,
    2: Quality.FLOAT,
    3: Quality.SBAS,
    4: Quality.DGPS,
    5: Quality.SINGLE,
    6: Quality.PPP,
    7: Quality.DEAD_RECKONING,
}
_SEPARATORS = "/:,;|"
# The labels of each layout's coordinates, and those of its standard deviations.
_LAYOUTS = {
    "degrees": ("latitude(deg) longitude(deg) height(m)", "sdn(m) sde(m) sdu(m)"),
    "dms": ("latitude(d'\") longitude(d'\") height(m)", "sdn(m) sde(m) sdu(m)"),
    "ecef": ("x-ecef(m) y-ecef(m) z-ecef(m)", "sdx(m) sdy(m) sdz(m)"),
    "baseline": ("e-baseline(m) n-baseline(m) u-baseline(m)", "sde(m) sdn(m) sdu(m)"),
}
_FIRST_LABELS = {labels.split()[0]: name for name, (labels, _) in _LAYOUTS.items()}
_LABELS = re.compile(rf"\s*%\W*(GPST|UTC|JST)?(.*?)(({'|'.join(map(re.escape, _FIRST_LABELS))}).*)")
_ROW = re.compile(r"\s*(\d{4}/\d\d/\d\d \d\d:\d\d:\d\d|\d{1,4}[\s,;|]+\d+([.,]\d+)?[\s,;|])")
_DATED_ROW = re.compile(rb"^ *\d{4}/\d\d/\d\d \d\d:", re.MULTILINE)
_WEEK_STAMP = re.compile(rb"^ *(\d{1,4})[ \t,;|]+(\d{1,6})(?=\.\d+[ \t,;|]|[ \t,;|])", re.MULTILINE)
_LEGEND = {FRAME: r"height=(\w+)/", HEIGHTS: r"height=\w+/(\w+)"}
_VELOCITY_FIELDS = 9


class _Layout(NamedTuple):
    name: str
    scale: str | None
    labels: tuple[str, ...] = ()  # from the first coordinate on


def recognise(source: Source) -> bool:
    """By the label line or, in a file with no header, by rows that have RTKLIB's fields."""
    if any(_LABELS.match(line) for line in source.head[:200]):
        return True
    first = next((line for line in source.head if line.strip() and not line.startswith("%")), "")
    return _ROW.match(first) is not None and _layout_of_row(_split(first)) is not None


def parse(source: Source, options: Options) -> Records:
    """Read the rows of a solution file."""
    if has_decimal_commas(source):
        source = replace(source, data=source.data.replace(b",", b"."))
    records = _parse(source, options)
    lost = records.rows.log.dropped.get(UNREADABLE)
    if lost and _DATED_ROW.search(source.data) and _WEEK_STAMP.search(source.data):
        records = _parse(replace(source, data=_WEEK_STAMP.sub(_as_date, source.data)), options)
        records.rows.log.note("Some rows have GPS weeks and some have dates. Both are read.")
    return records


def _parse(source: Source, options: Options) -> Records:
    sample = first_rows(source, _ROW, _SEPARATORS)
    first = next(line for line in source.head if _ROW.match(line) and _split(line) == sample[0])
    labelled = next(filter(None, map(_labelled_layout, source.head[:400])), None)
    layout = labelled or _Layout(_layout_of_row(sample[0]) or "", None)
    if not layout.name:
        raise source.error("the rows are not those of an RTKLIB solution. Try --format table with --columns.")
    width, start = len(sample[0]), 6 if "/" in first[:12] else 2
    q = start + (7 if layout.name == "dms" else 3)
    sigmas = _sigma_fields(source, layout, q, width)
    numbers = [*range(max(q, min(q + 2, width))), *sigmas]
    header: list[str] = []

    def is_header(line: str) -> bool:
        other = _labelled_layout(line)
        if other and not _is_same_layout(other, layout):
            raise source.error(
                "the layout or the time scale changes inside the file. Split it at that header."
            )
        if is_comment := line.lstrip().startswith("%"):
            header.append(line)
        return is_comment

    field, _, rows = read_fields(source, width, numbers, is_header=is_header, separators=_SEPARATORS)
    if q in field:
        plausible.require_whole(rows, [field[q]], 0, 20, "the quality Q")
        rows.drop(field[q] == 0, NO_POSITION)
    if q + 1 in field and all(label.lower().startswith("n") for label in layout.labels[4:5]):
        plausible.require_whole(rows, [field[q + 1]], 0, 255, "the number of satellites")
    plausible.require_uncertainties(rows, [field[i] for i in sigmas[:3]])
    if not labelled:
        rows.log.note(
            f"The file has no header: its rows are read as an RTKLIB solution in the {layout.name} layout."
        )
    if any(re.search(r"(?i)pos mode\s*:.*static(?!.?start)", line) for line in header):
        rows.log.warn(STATIC_MODE)
    # Programs that derive from RTKLIB use 7 for PPP with fixed ambiguities, and say so in the legend.
    meanings = QUALITIES | ({7: Quality.PPP} if any("7:ppp" in line for line in header) else {})
    return Records(
        rows=rows,
        format="rtklib",
        time=_time(field, start, layout, rows, options),
        frame="local" if layout.name == "baseline" else "ecef",
        coordinates=_coordinates([field[i] for i in range(start, q)], layout.name),
        covariance=_covariance([field[i] for i in sigmas], layout.name) if sigmas else None,
        geocentric_covariance=layout.name == "ecef",
        quality=coded_quality(field[q], meanings) if q in field else None,
        datum=_datum(header, layout.name),
        resolution=_resolution([row[start:q] for row in sample], layout.name, field[start][0]),
    )


def _split(line: str) -> list[str]:
    return [field.decode() for field in line.encode().translate(blanking(_SEPARATORS)).split()]


def _labelled_layout(line: str) -> _Layout | None:
    labels = _LABELS.match(line)
    if labels is None:
        return None
    misplaced = [label for label in labels[2].split() if re.search(r"\((m|deg|d'\")\)", label)]
    return _Layout(_FIRST_LABELS[labels[4]], labels[1], (*misplaced, *re.findall(r"[^\s,;|]+", labels[3])))


def _is_same_layout(one: _Layout, other: _Layout) -> bool:
    """Columns may come and go at the end of the rows."""
    same_labels = all(a == b for a, b in zip(one.labels, other.labels, strict=False))
    return (one.name, one.scale) == (other.name, other.scale) and same_labels


def _sigma_fields(source: Source, layout: _Layout, q: int, width: int) -> range:
    """Where the six terms of the covariance stand, if the rows have them. Checks the label line."""
    position, sigmas = _LAYOUTS[layout.name]
    labels, offset = layout.labels, q - 3
    plausible.require_labels(source, " ".join(labels), f"{position} Q")
    if "ratio" in labels and width - offset - len(labels) not in (0, _VELOCITY_FIELDS):
        raise plausible.unknown_layout(source, "its rows do not have one field for each label")
    # Programs that derive from RTKLIB put columns of their own before the standard deviations.
    first = next((i for i, label in enumerate(labels) if label.startswith("sd")), 5)
    if first == 5 and labels[5:] and not labels[5].startswith("sd"):
        return range(0)
    plausible.require_labels(source, " ".join(labels[first:]), sigmas)
    return range(offset + first, offset + first + 6) if offset + first + 6 <= width else range(0)


def _layout_of_row(row: list[str]) -> str | None:
    """The layout of a row with no header, told by its number of fields and its decimals."""
    dated = len(row) > 6 and all(len(part) == 2 for part in row[1:5])
    fields = row[6 if dated else 2 :]
    try:
        numbers = np.array([float(field) for field in fields])
    except ValueError:
        return None
    q = {13: 3, 22: 3, 17: 7, 26: 7}.get(len(fields))
    if q is None or numbers[q] not in QUALITIES or numbers[q + 1] % 1 or (numbers[q + 2 : q + 5] < 0).any():
        return None
    if not dated and len(row[0]) < 3:
        return None  # more likely a row counter than a GPS week
    if q == 7:
        return "dms"
    if on_earth(numbers[None, :3])[0]:
        return "ecef"
    fine = [len(field.partition(".")[2]) > 6 for field in fields[:2]]
    return "degrees" if all(fine) else None if any(fine) else "baseline"


def _as_date(stamp: re.Match[bytes]) -> bytes:
    time = datetime.datetime(1980, 1, 6) + datetime.timedelta(weeks=int(stamp[1]), seconds=int(stamp[2]))
    return f"{time:%Y/%m/%d %H:%M:%S}".encode() if int(stamp[2]) <= 604800 else stamp[0]


def _time(field: dict[int, Floats], count: int, layout: _Layout, rows: Rows, options: Options) -> Times:
    if count == 2:
        time = timescales.from_gps_week(field[0], field[1], rows, options)
    else:
        time = timescales.from_fields([field[i] for i in range(6)])
        time = timescales.undo_rollover(time, rows, options)
    utc = timescales.to_utc(time, rows, options, stated=layout.scale, usual="GPST")
    if count == 6 and layout.scale in ("UTC", "JST"):
        timescales.drop_leap_seconds(utc, field[5] >= 60, rows)
    return utc


def _coordinates(fields: list[Floats], layout: str) -> Floats:
    if layout == "dms":
        return to_ecef(sexagesimal(*fields[:3]), sexagesimal(*fields[3:6]), fields[6])
    return to_ecef(*fields) if layout == "degrees" else np.column_stack(fields)


def _resolution(sample: list[list[str]], layout: str, latitude: float) -> tuple[float, ...]:
    steps = [printed_step(column) for column in zip(*sample, strict=True)]
    if layout in ("ecef", "baseline"):
        return tuple(steps)
    east, north = metres_per_degree(latitude)
    if layout == "dms":
        return steps[5] / 3600 * east, steps[2] / 3600 * north, steps[6]
    return steps[1] * east, steps[0] * north, steps[2]


def _covariance(roots: list[Floats], layout: str) -> Floats | None:
    """All six terms are square roots that carry the sign of the covariance. They are squared in place."""
    if not any(root.any() for root in roots[:3]):
        return None  # other programs fill the columns with zeros
    a, b, c, ab, bc, ca = (np.multiply(root, np.abs(root), out=root) for root in roots)
    if layout in ("degrees", "dms"):  # north comes first
        return covariance_matrices([b, a, c], {(0, 1): ab, (0, 2): bc, (1, 2): ca})
    return covariance_matrices([a, b, c], {(0, 1): ab, (1, 2): bc, (0, 2): ca})


def _datum(header: list[str], layout: str) -> Datum:
    traits = [Trait(FRAME, WGS84), ELLIPSOIDAL] if layout == "ecef" else []
    for line in dict.fromkeys(header):
        traits += header_traits(line, _LEGEND)
        if base := re.match(r"\s*%\s*ref pos\s*:(.*\d.*)", line):
            traits.append(Trait(BASE, " ".join(base[1].split()), _base_position(base[1], layout)))
    return tuple(traits)


def _base_position(text: str, layout: str) -> tuple[float, ...] | None:
    """The numbers of `ref pos` may touch each other, and degrees, minutes and seconds may be one number."""
    numbers = np.array(re.findall(r"-?\d+(?:\.\d*)?", text), dtype=float)[:, None]
    if len(numbers) == 7:
        point = _coordinates(list(numbers), "dms")
    elif len(numbers) != 3:
        return None
    elif on_earth(numbers.T)[0]:
        point = numbers.T
    elif layout == "dms" or np.abs(numbers[:2]).max() > 360:
        angles = [np.copysign(sexagesimal(*timescales.split_digits(np.abs(n))), n) for n in numbers[:2]]
        point = to_ecef(angles[0], angles[1], numbers[2])
    else:
        point = to_ecef(*numbers)
    return tuple(point[0].tolist()) if np.isfinite(point).all() else None
