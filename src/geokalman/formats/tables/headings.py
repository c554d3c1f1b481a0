"""What a column's heading says: its role and its unit."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from geokalman._units import ANGLES, DURATIONS, LENGTHS, unit_symbol
from geokalman.formats.tables.languages import LANGUAGES, UNITS

# Each role's spellings, without case, blanks and punctuation. Of two columns the earlier spelling wins.
_SPELLINGS = {
    "time": "time timestamp datetime dateandtime date timeofday clock utc gpst gpstime localtime obstime "
    "zeit zeitstempel datum uhrzeit datumzeit datumuhrzeit t epoch",
    "seconds": "seconds sod secondsofday secondofday elapsed elapsedtime unix unixtime",
    "mjd": "mjd modifiedjuliandate",
    "excel": "excel exceldate exceltime excelday serialdate",
    "week": "week gpsweek wn",
    "week_seconds": "weekseconds sow tow gpssow gpstow gpsseconds secondsofweek timeofweek",
    "year": "year decimalyear decyear yyyy",
    "month": "month",
    "day": "day",
    "day_of_year": "dayofyear doy",
    "hour": "hour",
    "minute": "minute",
    "second": "second sec",
    "target": "target targetid targetname point pointid pointname pointno pointnumber prism prismid ptid pt "
    "pid punkt punktnummer punktnr name site marker id",
    "station": "station stationid stationname setup standpunkt",
    "station_east": "stationeasting stationeast stationeastings stneasting stneast",
    "station_north": "stationnorthing stationnorth stationnorthings stnnorthing stnnorth",
    "east": "east easting eastings targeteasting e ost rechtswert deast de deltaeast deltae ew ebaseline",
    "north": "north northing northings targetnorthing n nord hochwert "
    "dnorth dn deltanorth deltan ns nbaseline",
    "up": "up height ellipsoidalheight ellipsoidheight ellheight elevation targetelevation elev ele "
    "altitude alt hgt vertical u h höhe hoehe dup du dh dheight deltaup deltau deltah ud ubaseline "
    "rl reducedlevel orthometricheight orthoheight",
    "x": "x dx",
    "y": "y dy",
    "z": "z dz",
    "ecef_x": "ecefx xecef",
    "ecef_y": "ecefy yecef",
    "ecef_z": "ecefz zecef",
    "latitude": "latitude lat breite",
    "longitude": "longitude lon long lng länge",
    "quality": "quality solution solutionstatus fix fixtype status q",
    "east_north_corr": "eastnorthcorr corren ren rne",
    "east_up_corr": "eastupcorr correu reu",
    "north_up_corr": "northupcorr corrnu rnu",
    "direction": "direction hz hzangle horizontalangle horizontaldirection horizontalcircle ha hor azimuth "
    "bearing richtung",
    "zenith": "zenith zenithangle zenithdistance v vz za va vangle verticalangle verticalcircle "
    "zenit zenitwinkel",
    "elevation_angle": "elevationangle elevangle altitudeangle",
    "distance": "slopedistance slopedist sd sdist distance dist d range schrägdistanz schrägstrecke",
    "temperature": "temperature temp avtemp airtemperature airtemp temperatur",
    "pressure": "pressure airpressure press luftdruck",
    "humidity": "humidity relativehumidity relhumidity rh",
    "ppm": "ppm atmosppm",
    "prism_constant": "prismconstant addconst additiveconstant",
    "reflector_height": "reflectorheight targetheight prismheight hr",
    "instrument_height": "instrumentheight hi",
}
TIME_ROLES = tuple(_SPELLINGS)[: list(_SPELLINGS).index("target")]
AXES = ("east", "north", "up", "x", "y", "z", "ecef_x", "ecef_y", "ecef_z", "latitude", "longitude")
MEASURED = (*AXES, "direction", "zenith", "elevation_angle", "distance")
_SIGMA = "sigma|standarddeviation|stddeviation|stddev|stdev|std|sdev|sig|sd|error|err|rms|σ"
_SUFFIXES = {*LENGTHS, *ANGLES, *DURATIONS, "dms", "utc", "gps", "gpst", "local", "iso", "ns", "us"} | {
    *(
        "c",
        "°c",
        "degc",
        "f",
        "°f",
        "degf",
        "k",
        "hpa",
        "mbar",
        "pa",
        "kpa",
        "mmhg",
        "inhg",
        "%",
        "pct",
        "percent",
    )
}


_AS_ANGLES = {
    **dict.fromkeys(("h", "horizontal"), "direction"),
    **dict.fromkeys(("vertical", "z"), "zenith"),
    **dict.fromkeys(("elevation", "elev", "el", "altitude", "alt"), "elevation_angle"),
}
_WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_LAST_RANK = 99


class Heading(NamedTuple):
    """A parsed heading. `name` is its text without the unit, and `role` is empty if it is not known."""

    text: str
    name: str
    role: str
    unit: str
    rank: int = 0


def key(text: str) -> str:
    """A heading without case, accents, blanks and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).lower().replace("δ", "d"))


def _roles() -> dict[str, tuple[str, int]]:
    """The role and the rank of each spelling."""
    roles: dict[str, tuple[str, int]] = {}
    for role, english in _SPELLINGS.items():
        spellings = " ".join([english, *(language.get(role, "") for language in LANGUAGES)])
        for rank, spelling in enumerate(spellings.split()):
            roles.setdefault(key(spelling), (role, rank))
    return roles


_ROLES = _roles()


def names_columns(line: str) -> bool:
    """Whether a line of text has the headings of two or more axes."""
    return sum(parse_heading(word).role in AXES for word in re.split(r"[\s,;]+", line[:1000])) >= 2


@lru_cache(maxsize=4096)
def parse_heading(text: str) -> Heading:
    """Understand `Up [mm]`, `up_mm`, `Height (m)`, `sigma E / mm` and their like."""
    text = name = text.strip().translate(_WIDE_BRACKETS)
    unit = ""
    if brackets := re.fullmatch(r"(.*\S)\s*[\[(]([^\[\]()]*)[\])]", text[:200]):
        name, unit = brackets[1], _unit(brackets[2])
        if _lettered_axis(key(text)):  # the brackets of `X (North)` hold no unit
            name, unit = text, ""
    elif not _role(text)[0]:
        suffix = re.fullmatch(r"(.*?[^\s_/])(?: in |,\s*|[\s_/]+)([^\s_/,]+)", text[:200])
        if suffix and _unit(suffix[2]) in _SUFFIXES:
            name, unit = suffix[1], _unit(suffix[2])
    role, rank = _role(name)
    if unit in ANGLES or unit == "dms":
        role = _AS_ANGLES.get(key(name), role)
    if key(name) == "t" and unit in ("c", "°c", "degc"):
        role = "temperature"
    if key(name) == "p" and unit in ("hpa", "mbar"):
        role = "pressure"
    return Heading(text, name, role, unit, rank)


def _unit(text: str) -> str:
    return UNITS.get(text.strip().lower()) or unit_symbol(text)


def _lettered_axis(word: str) -> str:
    """The role of `X (North)` or `Easting Y`: the word counts, since countries use the letters differently."""
    for pattern in ("d?[xyzh](.+)", "(.+?)d?[xyzh]"):
        match = re.fullmatch(pattern, word)
        if match and (len(match[1]) > 2 or match[1] == "up" or not match[1].isascii()):
            role = _ROLES.get(match[1], ("", 0))[0]
            if role in ("east", "north", "up"):
                return role
    return ""


def _role(name: str) -> tuple[str, int]:
    word = key(name)
    if word in _ROLES:
        return _ROLES[word]
    for pattern in (f"(?:{_SIGMA})(.+)", f"(.+?)(?:{_SIGMA})", "s([enuxyzh])"):
        if (match := re.fullmatch(pattern, word)) and (axis := _ROLES.get(match[1])) and axis[0] in AXES:
            return f"{axis[0]}_std", axis[1]
    if match := re.fullmatch(
        "(?:disp|displacement|local)(.+)|(.+?)(?:disp|displacement|coordinate|coord)", word
    ):
        axis = _ROLES.get(match[1] or match[2])
        if axis and axis[0] in AXES:
            return axis[0], _LAST_RANK
    role = _lettered_axis(word)
    return role, _LAST_RANK if role else 0
