"""What a column's heading says: its role and its unit."""

import re
from typing import NamedTuple

from geokalman._units import ANGLES, DURATIONS, LENGTHS, unit_symbol

# Each role's spellings, without case, blanks and punctuation. Of two columns the earlier spelling wins.
_SPELLINGS = {
    "time": "time timestamp datetime dateandtime date timeofday clock utc gpst gpstime localtime obstime "
    "zeit zeitstempel datum uhrzeit datumzeit datumuhrzeit t epoch",
    "seconds": "seconds sod secondsofday secondofday elapsed elapsedtime unix unixtime",
    "mjd": "mjd modifiedjuliandate",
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
    "east": "east easting eastings targeteasting e ost rechtswert deast de deltaeast deltae ew ebaseline",
    "north": "north northing northings targetnorthing n nord hochwert "
    "dnorth dn deltanorth deltan ns nbaseline",
    "up": "up height ellipsoidalheight ellipsoidheight ellheight elevation targetelevation elev ele "
    "altitude alt hgt vertical u h höhe hoehe dup du dh dheight deltaup deltau deltah ud ubaseline",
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
    "distance": "slopedistance slopedist sd sdist distance dist d range schrägdistanz schrägstrecke",
    "temperature": "temperature temp avtemp airtemperature airtemp temperatur",
    "pressure": "pressure airpressure press luftdruck",
    "humidity": "humidity relativehumidity relhumidity rh",
    "ppm": "ppm atmosppm",
    "prism_constant": "prismconstant addconst additiveconstant",
    "reflector_height": "reflectorheight targetheight prismheight hr",
    "instrument_height": "instrumentheight hi",
}
_ROLES = {
    spelling: (role, rank)
    for role, names in _SPELLINGS.items()
    for rank, spelling in enumerate(names.split())
}
TIME_ROLES = tuple(_SPELLINGS)[: list(_SPELLINGS).index("target")]
_AXES = ("east", "north", "up", "x", "y", "z", "ecef_x", "ecef_y", "ecef_z", "latitude", "longitude")
_SIGMA = "sigma|stddev|stdev|std|sdev|sig|sd|error|err|rms|σ"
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


class Heading(NamedTuple):
    """A parsed heading. `name` is its text without the unit, and `role` is empty if it is not known."""

    text: str
    name: str
    role: str
    unit: str
    rank: int = 0


def key(text: str) -> str:
    """A heading without case, blanks and punctuation."""
    return re.sub(r"[\W_]", "", text.lower().replace("δ", "d"))


def parse_heading(text: str) -> Heading:
    """Understand `Up [mm]`, `up_mm`, `Height (m)`, `sigma E / mm` and their like."""
    text = name = text.strip()
    unit = ""
    if brackets := re.fullmatch(r"(.*\S)\s*[\[(]([^\[\]()]*)[\])]", text[:200]):
        name, unit = brackets[1], unit_symbol(brackets[2])
    elif not _role(text)[0]:
        suffix = re.fullmatch(r"(.*?[^\s_/])(?: in |[\s_/]+)([^\s_/]+)", text[:200])
        if suffix and unit_symbol(suffix[2]) in _SUFFIXES:
            name, unit = suffix[1], unit_symbol(suffix[2])
    role, rank = _role(name)
    if unit in ANGLES or unit == "dms":
        role = {"h": "direction", "horizontal": "direction", "vertical": "zenith", "z": "zenith"}.get(
            key(name), role
        )
    if key(name) == "t" and unit in ("c", "°c", "degc"):
        role = "temperature"
    if key(name) == "p" and unit in ("hpa", "mbar"):
        role = "pressure"
    return Heading(text, name, role, unit, rank)


def _role(name: str) -> tuple[str, int]:
    word = key(name)
    if word in _ROLES:
        return _ROLES[word]
    for pattern in (f"(?:{_SIGMA})(.+)", f"(.+?)(?:{_SIGMA})", "s([enuxyzh])"):
        if (match := re.fullmatch(pattern, word)) and (axis := _ROLES.get(match[1])) and axis[0] in _AXES:
            return f"{axis[0]}_std", axis[1]
    if match := re.fullmatch(
        "(?:disp|displacement|local)(.+)|(.+?)(?:disp|displacement|coordinate|coord)", word
    ):
        axis = _ROLES.get(match[1] or match[2])
        if axis and axis[0] in _AXES:
            return axis[0], 50
    return "", 0
