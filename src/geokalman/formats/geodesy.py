"""Geocentric, geographic and local coordinates on the WGS 84 ellipsoid."""

import numpy as np

from geokalman._typing import Booleans, Floats

_AXIS = 6378137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


def to_ecef(latitude: Floats, longitude: Floats, height: Floats) -> Floats:
    """`(n, 3)` geocentric coordinates from degrees and metres; NaN for an angle that is out of range."""
    valid = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
    latitude, longitude = np.radians(np.where(valid, latitude, np.nan)), np.radians(longitude)
    sine = np.sin(latitude)
    normal = _AXIS / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    parallel = (normal + height) * np.cos(latitude)
    z = (normal * (1 - _ECCENTRICITY_SQUARED) + height) * sine
    return np.array([parallel * np.cos(longitude), parallel * np.sin(longitude), z]).T


def to_geodetic(point: Floats) -> tuple[float, float, float]:
    """Latitude and longitude in radians, and height, of one geocentric point near the Earth's surface."""
    x, y, z = point
    parallel = np.hypot(x, y)
    latitude = np.arctan2(z, parallel)
    for _ in range(8):  # each pass gains two digits
        normal = _AXIS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
        latitude = np.arctan2(z + _ECCENTRICITY_SQUARED * normal * np.sin(latitude), parallel)
    height = parallel * np.cos(latitude) + z * np.sin(latitude) - _AXIS**2 / normal
    return float(latitude), float(np.arctan2(y, x)), float(height)


def local_axes(point: Floats) -> Floats:
    """The rotation whose rows are east, north and up at a geocentric point."""
    latitude, longitude, _ = to_geodetic(point)
    up = np.array(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    return np.array([east, np.cross(up, east), up])


def metres_per_degree(latitude: float) -> tuple[float, float]:
    """Of longitude and of latitude, to within 1 %."""
    length = _AXIS * np.pi / 180
    return float(length * np.cos(np.radians(latitude))), length


def on_earth(points: Floats) -> Booleans:
    """Which geocentric points lie within about 100 km of the Earth's surface."""
    squared = points[:, 0] ** 2 + points[:, 1] ** 2 + points[:, 2] ** 2
    return np.asarray((squared > 6.25e6**2) & (squared < 6.5e6**2))


def sexagesimal(degrees: Floats, minutes: Floats, seconds: Floats) -> Floats:
    """Degrees from their three fields. Any field may carry the sign, also as the `-0` of -0° 30'."""
    size = np.abs(degrees) + np.abs(minutes) / 60 + np.abs(seconds) / 3600
    size = np.where((np.abs(minutes) <= 60) & (np.abs(seconds) <= 60), size, np.nan)
    return np.where(np.signbit(degrees) | (minutes < 0) | (seconds < 0), -size, size)
