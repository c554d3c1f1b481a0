"""The positions in an NMEA log, whichever sentence carries them: GGA, GNS or Trimble's GGK."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from geokalman._typing import Booleans, Floats, Integers
from geokalman.formats.gnss.sentences import Sentences, to_number
from geokalman.formats.records import coded_quality
from geokalman.formats.series import Quality

NO_FIX = 0  # in the place of a quality

_GGA_QUALITIES = {
    1: Quality.SINGLE,
    2: Quality.DGPS,
    3: Quality.PPP,
    4: Quality.FIXED,
    5: Quality.FLOAT,
    6: Quality.DEAD_RECKONING,
    9: Quality.SBAS,
}
_GGK_QUALITIES = {
    1: Quality.SINGLE,
    5: Quality.SBAS,
    10: Quality.PPP,
    **dict.fromkeys((3, 7, 9), Quality.FIXED),
    **dict.fromkeys((2, 6, 8, 12), Quality.FLOAT),
    **dict.fromkeys((4, 11, 13), Quality.DGPS),
}
# GNS has a letter for each satellite system. The best of them counts.
_GNS_QUALITIES = {
    "[MS]": Quality.UNKNOWN,
    "E": Quality.DEAD_RECKONING,
    "A": Quality.SINGLE,
    "D": Quality.DGPS,
    "P": Quality.PPP,
    "F": Quality.FLOAT,
    "R": Quality.FIXED,
}


class Fixes(NamedTuple):
    """One value for each sentence with a position, in the order of the log."""

    lines: Integers
    places: Integers  # among all sentences
    sound: Booleans  # by its checksum
    whole: Booleans
    laid_out: Booleans  # its fields stand where they belong
    sender: NDArray[np.uint64]  # the same for sentences of the same name
    clock: Floats  # hhmmss.ss
    date: Floats  # six digits, of GGK alone
    latitude: Floats
    longitude: Floats
    altitude: Floats
    separation: Floats  # of the geoid
    quality: NDArray[np.int8]
    base: Floats
    angle_decimals: Integers  # of a minute
    height_decimals: Integers


def read_fixes(found: pl.DataFrame) -> Fixes | None:
    """None if the log has no position with a height."""
    kinds = [
        (Sentences(found, kind, 15), read) for kind, read in (("GGA", _gga), ("GNS", _gns), ("GGK", _ggk))
    ]
    parts = [read(sentences) for sentences, read in kinds if len(sentences)]
    if len(parts) <= 1:
        return parts[0] if parts and len(parts[0].lines) else None
    order = np.argsort(np.concatenate([part.places for part in parts]))
    return Fixes(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))


def _common(sentences: Sentences, latitude: int, height: int, last: int, fitting: Booleans) -> dict[str, Any]:
    """What all three sentences have, given the numbers of their fields."""
    timed = (sentences.text(1).str.len_bytes() >= len("hmmss")).fill_null(False).to_numpy()
    # A log that writes checksums writes them always: a sentence without one has lost its end.
    return {
        "lines": sentences.lines,
        "places": sentences.places,
        "sound": sentences.sound,
        "whole": sentences.closed if sentences.closed.mean() >= 0.5 else sentences.has(last),
        "laid_out": fitting & timed & sentences.holds_angle(latitude) & sentences.holds_angle(latitude + 2),
        "sender": sentences.text(0).hash().to_numpy(),
        "clock": sentences.number(1),
        "date": np.full(len(sentences), np.nan),
        "latitude": sentences.angle(latitude, "N", "S"),
        "longitude": sentences.angle(latitude + 2, "E", "W"),
        "angle_decimals": sentences.decimals(latitude),
        "height_decimals": sentences.decimals(height),
    }


def _coded(codes: Floats, meanings: dict[int, Quality]) -> NDArray[np.int8]:
    return np.where(codes > 0, coded_quality(codes, meanings), np.int8(NO_FIX))


def _gga(gga: Sentences) -> Fixes:
    in_metres = [gga.text(i).is_in(["M", "m", ""]).fill_null(True).to_numpy() for i in (10, 12)]
    base = gga.number(14)
    fitting = in_metres[0] & in_metres[1] & gga.holds_counts(6, 7) & ~(base > np.floor(base))
    return Fixes(
        **_common(gga, latitude=2, height=9, last=12, fitting=fitting),
        altitude=gga.number(9),
        separation=gga.number(11),
        quality=_coded(gga.number(6), _GGA_QUALITIES),
        base=base,
    )


def _gns(gns: Sentences) -> Fixes:
    quality = np.full(len(gns), NO_FIX, dtype=np.int8)
    for letter, meaning in _GNS_QUALITIES.items():
        quality[gns.matches(6, letter)] = meaning
    # GNS marks no unit, so its count of satellites and its last two fields have to show the layout.
    fitting = (
        gns.holds_counts(7) & gns.matches(12, r"^\d*\s*$") & (gns.matches(13, r"^[A-Z]?\s*$") | ~gns.has(13))
    )
    fixes = Fixes(
        **_common(gns, latitude=2, height=9, last=12, fitting=fitting),
        altitude=gns.number(9),
        separation=gns.number(10),
        quality=quality,
        base=gns.number(12),
    )
    # A sentence with no mode adds the base of one satellite system to the position before it.
    added = gns.text(6).eq_missing("").to_numpy() & gns.text(2).eq_missing("").to_numpy()
    before = np.maximum.accumulate(np.where(added, 0, np.arange(len(gns))))
    lends = added & gns.sound & (fixes.clock == fixes.clock[before])
    np.fmax.at(fixes.base, before[lends], fixes.base[lends])
    return Fixes(*(array[~added] for array in fixes))


def _ggk(ggk: Sentences) -> Fixes:
    ellipsoidal = ggk.matches(10, "^EHT")
    fitting = ggk.matches(2, r"^\d{6}$") & ggk.matches(10, "^[EG]HT") & ggk.matches(11, "^M")
    common = _common(ggk, latitude=3, height=10, last=11, fitting=fitting & ggk.holds_counts(7, 8))
    common["date"] = ggk.number(2)
    return Fixes(
        **common,
        altitude=to_number(ggk.text(10).str.slice(3)),
        separation=np.where(ellipsoidal, 0.0, np.nan),
        quality=_coded(ggk.number(7), _GGK_QUALITIES),
        base=np.full(len(ggk), np.nan),
    )
