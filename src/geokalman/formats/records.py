"""From what a parser found to a `Series`: the rules that are the same for every format."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from geokalman._typing import Floats, Integers, Times
from geokalman.errors import InputError
from geokalman.formats.datum import STATION, Datum, Trait, can_be_compared, check_one_datum, value_of
from geokalman.formats.geodesy import local_axes, on_earth
from geokalman.formats.log import BAD_TIME, NO_POSITION, Log, Rows
from geokalman.formats.series import POSITION, ListedRelaxation, Origin, Quality, Series
from geokalman.formats.timescales import DAY, ROLLOVER

STATIC_MODE = (
    "This is a static-mode solution: each row is the estimate from all data so far, so movement is damped "
    "and the scatter is too small. Process the observations in kinematic mode."
)
_MOST_NAMED_CHANGES = 3
RESIDUALS = "By its name, {} holds residuals: a trend or a model has been taken out, and that movement cannot be seen."
_FRAME_WORDS = {"ecef": "geocentric", "local": "local"}
_BLOCK = 4096  # rows that stay in the cache while their columns are filled in
_LARGEST_DISPLACEMENT = 1.0  # metres; a local table that starts further from zero holds coordinates


@dataclass(frozen=True, kw_only=True)
class Records:
    """The rows of one file in its own order, with absolute coordinates in metres."""

    rows: Rows
    format: str
    time: Times
    frame: Literal["ecef", "local"]
    coordinates: Floats
    channels: tuple[str, ...] = POSITION
    covariance: Floats | None = None  # along the channels, unless `geocentric_covariance`
    geocentric_covariance: bool = False
    quality: NDArray[np.int8] | None = None
    targets: NDArray[np.str_] | None = None  # of each row, in a file that can hold many points
    datum: Datum = ()  # with the station, in a file that holds one
    bases: Floats | None = None  # the id of each row's base station; NaN where it has none
    resolution: tuple[float, ...] | None = None
    offsets: tuple[np.datetime64, ...] = ()
    transients: tuple[ListedRelaxation, ...] = ()


Part = tuple[Records, Integers]


def covariance_matrices(variances: Sequence[Floats], cross: dict[tuple[int, int], Floats]) -> Floats:
    """`(n, c, c)` matrices from their diagonal and the terms above it."""
    size = len(variances)
    matrices = np.zeros((len(variances[0]), size, size))
    terms = {(i, i): variance for i, variance in enumerate(variances)} | cross
    for start in range(0, len(matrices), _BLOCK):
        block = slice(start, start + _BLOCK)
        for (i, j), term in terms.items():
            matrices[block, i, j] = matrices[block, j, i] = term[block]
    return matrices


def from_correlations(sigmas: Sequence[Floats], correlations: dict[tuple[int, int], Floats]) -> Floats:
    """Covariance matrices from standard deviations and correlation coefficients."""
    cross = {(i, j): rho * sigmas[i] * sigmas[j] for (i, j), rho in correlations.items()}
    return covariance_matrices([sigma**2 for sigma in sigmas], cross)


def coded_quality(codes: Floats, meanings: dict[int, Quality]) -> NDArray[np.int8]:
    """A format's own quality numbers as `Quality` codes."""
    quality = np.full(len(codes), Quality.UNKNOWN, dtype=np.int8)
    for code, meaning in meanings.items():
        quality[codes == code] = meaning
    return quality


def named_points(stations: pl.Series, rows: Rows) -> tuple[NDArray[np.str_] | None, Datum]:
    """For rows that each name a station: the targets if there are several, else the one station."""
    names = stations.filter(pl.Series(rows.keep)).unique()
    if len(names) > 1:
        return stations.to_numpy().astype(str), ()
    return None, tuple(Trait(STATION, name) for name in names)


def points_of(records: Records) -> dict[str, Integers]:
    """The usable rows of each point, in order of appearance. The one point of a file has the key ''."""
    rows, coordinates = records.rows, records.coordinates
    rows.drop(np.isnat(records.time), BAD_TIME)
    placed = on_earth(coordinates) if records.frame == "ecef" else np.isfinite(coordinates).any(axis=1)
    rows.drop(~np.asarray(placed), NO_POSITION)
    if records.targets is not None:
        rows.drop(records.targets == "", "no point name")
    rows.require_some()
    kept = np.flatnonzero(rows.keep)
    if records.targets is None:
        return {"": kept}
    names, first, index = np.unique(records.targets[kept], return_index=True, return_inverse=True)
    groups = np.split(kept[np.argsort(index, kind="stable")], np.cumsum(np.bincount(index))[:-1])
    return {str(names[i]): groups[i] for i in np.argsort(first)}


def assemble(name: str, parts: Sequence[Part], files: Log, origin: Origin | None, all_rows: int) -> Series:
    """Join the rows of one point from one or more files, order them, and count them from the origin.

    `all_rows` is the number of usable rows in the files, of all points.
    """
    log = Log()
    log.add(files)
    first = parts[0][0]
    _check_joinable([records for records, _ in parts], log)
    time = _gather(parts, [records.time for records, _ in parts])
    coordinates = _gather(parts, [records.coordinates for records, _ in parts])
    quality = None
    if any(records.quality is not None for records, _ in parts):
        unknown = np.int8(Quality.UNKNOWN)
        quality = _gather(
            parts, [np.full(len(r.time), unknown) if r.quality is None else r.quality for r, _ in parts]
        )
    order = _order(time, coordinates, quality, parts, log)
    log.warn_of_losses(all_rows - (len(time) - len(time[order])))
    time, coordinates = time[order], coordinates[order]
    quality = None if quality is None else quality[order]
    changes: list[tuple[np.datetime64, str]] = []
    if any(records.bases is not None for records, _ in parts):
        bases = [np.full(len(r.time), np.nan) if r.bases is None else r.bases for r, _ in parts]
        changes = base_changes(time, _gather(parts, bases)[order], quality)
    for _, sentence in changes[:_MOST_NAMED_CHANGES]:
        log.warn(sentence)
    if len(changes) > _MOST_NAMED_CHANGES:
        log.warn(f"The base station changes {len(changes):,} times in all.")
    if first.format in ("nmea", "rtklib"):
        _warn_of_rollover(time, log)

    origin = _checked_origin(origin, first) if origin is not None else _first_position(coordinates, first)
    zero = np.array(origin.coordinates)
    if first.frame == "ecef":
        axes = local_axes(zero)
        values = _along(axes[: len(first.channels)], coordinates, zero)
    else:
        axes, values = np.eye(len(zero)), coordinates - zero
    covariance = _covariance(parts, axes, log)
    return Series(
        time=time,
        values=values,
        channels=first.channels,
        origin=origin,
        covariance=None if covariance is None else covariance[order],
        quality=quality,
        name=name or value_of(first.datum, STATION) or first.rows.source.stem,
        format="+".join(dict.fromkeys(records.format for records, _ in parts)),
        notes=log.notes(),
        dropped=log.dropped,
        offsets=tuple(sorted({offset for records, _ in parts for offset in records.offsets})),
        transients=tuple(dict.fromkeys(term for records, _ in parts for term in records.transients)),
        warnings=tuple(log.warnings),
        base_changes=tuple(when for when, _ in changes),
        resolution=_coarsest([records.resolution for records, _ in parts]),
    )


def base_changes(
    time: Times, bases: Floats, quality: NDArray[np.int8] | None
) -> list[tuple[np.datetime64, str]]:
    """The first epoch with each new base, and a sentence on it."""
    named = np.isfinite(bases)
    if quality is not None:
        # An RTK receiver that falls back to another kind of solution names a satellite or a beacon, or 0.
        carrier = quality <= Quality.FLOAT
        named &= carrier if carrier.any() else quality == Quality.DGPS
    time, bases = time[named], bases[named]
    return [
        (
            time[i],
            f"The base station changes from {bases[i - 1]:04.0f} to {bases[i]:04.0f} at "
            f"{time[i].astype('datetime64[s]')}Z. A step at that time may be no movement.",
        )
        for i in np.flatnonzero(bases[1:] != bases[:-1]) + 1
    ]


def _warn_of_rollover(time: Times, log: Log) -> None:
    """Between two files, or across an outage, the rows beside a rollover do not prove it."""
    if time[-1] - time[0] > ROLLOVER - 366 * DAY and np.diff(time).max() > ROLLOVER - 366 * DAY:
        log.warn(
            "The record has a gap of about 1024 weeks or more. After a GPS week rollover, a receiver dates "
            "new rows 19.6 years too early, and they are then taken as the first."
        )


def _coarsest(resolutions: Sequence[tuple[float, ...] | None]) -> tuple[float, ...] | None:
    known = [each for each in resolutions if each is not None]
    return tuple(map(float, np.max(known, axis=0))) if known else None


def _along(axes: Floats, points: Floats, zero: Floats) -> Floats:
    """Offsets from `zero` along each axis. Unlike BLAS, this rounds a row the same however many there are."""
    values = np.empty((len(points), len(axes)))
    for start in range(0, len(points), _BLOCK):
        x, y, z = (points[start : start + _BLOCK, i] - zero[i] for i in range(3))
        for i, axis in enumerate(axes):
            values[start : start + _BLOCK, i] = axis[0] * x + axis[1] * y + axis[2] * z
    return values


def _gather(parts: Sequence[Part], arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    pieces = []
    for (_, kept), array in zip(parts, arrays, strict=True):
        unbroken = kept[-1] - kept[0] + 1 == len(kept)  # the usual case needs no copy
        pieces.append(array[kept[0] : kept[-1] + 1] if unbroken else array[kept])
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _check_joinable(files: Sequence[Records], log: Log) -> None:
    def described(records: Records) -> tuple[str, Datum]:
        system = Trait("axes", f"{'/'.join(records.channels)}, {_FRAME_WORDS[records.frame]}")
        return records.rows.source.name, (system, *records.datum)

    if len(files) == 1:
        return
    check_one_datum(list(map(described, files)))
    if len({records.format for records in files}) > 1 or not can_be_compared([r.datum for r in files]):
        log.warn(
            "The files do not show whether they have the same base and reference frame. "
            "A step from one file to the next may be no movement."
        )
    if files[0].frame == "local":
        log.note("The files hold local coordinates, and are joined as if these had the same zero.")


def _order(
    time: Times, coordinates: Floats, quality: NDArray[np.int8] | None, parts: Sequence[Part], log: Log
) -> slice | Integers:
    """Sort by time. Of rows with the same time keep the best quality, and of those the first."""
    if (time[1:] > time[:-1]).all():
        return slice(None)
    file = np.repeat(np.arange(len(parts)), [len(kept) for _, kept in parts])
    if ((time[1:] < time[:-1]) & (file[1:] == file[:-1])).any():
        log.note("The rows were not in order of time, and have been sorted.")
    order = np.lexsort((time,) if quality is None else (quality, time))
    repeated = np.concatenate([[False], time[order][1:] == time[order][:-1]])
    if repeated.any():
        lines = _gather(parts, [records.rows.lines for records, _ in parts])
        row = order[repeated].min()
        source = parts[file[row]][0].rows.source
        moved = (np.abs(np.diff(coordinates[order], axis=0)) > 0).any(axis=1) & (np.diff(file[order]) == 0)
        if parts[0][0].format == "table" and (repeated[1:] & moved).sum() > max(10, 0.4 * len(time)):
            raise source.error(
                "most times occur more than once, with different values. If the table holds several points, "
                "name their column `target` with --columns; otherwise export the times with more digits.",
                int(lines[row]),
            )
        log.drop("repeated time", int(repeated.sum()), f"line {lines[row]} of {source.name}")
    return np.asarray(order[~repeated])


def _first_position(coordinates: Floats, records: Records) -> Origin:
    if records.frame == "ecef":
        return Origin("ecef", tuple(coordinates[0].tolist()))
    first = np.nan_to_num(
        coordinates[np.isfinite(coordinates).argmax(axis=0), np.arange(coordinates.shape[1])]
    )
    displacements = records.format == "mom" or (np.abs(first) < _LARGEST_DISPLACEMENT).all()
    return Origin("local", tuple((np.zeros_like(first) if displacements else first).tolist()))


def _checked_origin(origin: Origin, records: Records) -> Origin:
    if not isinstance(origin, Origin):
        raise InputError("origin must be the .origin of a series that was read before.")
    if origin.frame != records.frame or len(origin.coordinates) != records.coordinates.shape[1]:
        raise records.rows.source.error(
            "its coordinates are not of the same kind as those of the given origin."
        )
    return replace(origin, coordinates=tuple(float(value) for value in origin.coordinates))


def _covariance(parts: Sequence[Part], axes: Floats, log: Log) -> Floats | None:
    matrices = []
    for records, _ in parts:
        if records.covariance is not None:
            rotate = records.geocentric_covariance
            matrices.append(_rotated(records.covariance, axes) if rotate else records.covariance)
    if len(matrices) == len(parts):
        return _gather(parts, matrices)
    if matrices:
        log.note("Only some of the files state uncertainties, so none are used.")
    return None


def _rotated(covariance: Floats, axes: Floats) -> Floats:
    rotated = (covariance.reshape(-1, 9) @ np.kron(axes, axes).T).reshape(-1, 3, 3)
    return np.asarray((rotated + rotated.transpose(0, 2, 1)) / 2)
