"""Polar readings and coordinates. A reading is (direction, zenith angle, slope distance) on the last axis."""

from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.formats.shots import Shots

DIRECTION, ZENITH, DISTANCE = range(3)
READINGS = ("direction", "zenith angle", "distance")
AXES = ("east", "north", "up")
EARTH_RADIUS = 6.378e6
REFRACTION = 0.13


def wrap(angle: Any) -> Any:
    """The same angle between -π and π."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def difference(readings: Floats, zero: Floats) -> Floats:
    """Readings minus others, across the seam of the circle."""
    change = readings - zero
    change[..., DIRECTION] = wrap(change[..., DIRECTION])
    return change


def in_face_one(shots: Shots) -> tuple[Floats, Booleans]:
    """The readings as face I would give them, and which were in face II. A distance of zero is missing."""
    zenith = shots.zenith % (2 * np.pi)
    second = zenith > np.pi
    readings = [
        (shots.direction + np.pi * second) % (2 * np.pi),
        np.where(second, 2 * np.pi - zenith, zenith),
        np.where(shots.distance > 0, shots.distance, np.nan),
    ]
    return np.stack(readings, axis=-1), second


def coordinates(readings: Floats) -> Floats:
    """East, north and up from the instrument, reduced for curvature and refraction. North is direction zero."""
    direction, zenith, distance = np.moveaxis(readings, -1, 0)
    across, along = distance * np.sin(zenith), distance * np.cos(zenith)
    horizontal = across - (1 - REFRACTION / 2) * along * across / EARTH_RADIUS
    up = along + (1 - REFRACTION) * across**2 / (2 * EARTH_RADIUS)
    return np.stack([horizontal * np.sin(direction), horizontal * np.cos(direction), up], axis=-1)


def jacobian(readings: Floats) -> Floats:
    """The derivatives of east, north and up (rows) by the readings (columns), on a flat Earth."""
    direction, zenith, distance = np.moveaxis(readings, -1, 0)
    sin, cos, across, along = np.sin(direction), np.cos(direction), np.sin(zenith), np.cos(zenith)
    rows = [
        [distance * across * cos, distance * along * sin, across * sin],
        [-distance * across * sin, distance * along * cos, across * cos],
        [np.zeros_like(distance), -distance * across, along],
    ]
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


def displacement(zero: Floats, change: Floats) -> Floats:
    """East, north and up for a change of the readings."""
    return coordinates(zero + change) - coordinates(zero)


def displacement_std(readings: Floats, std: Floats) -> Floats:
    """Of east, north and up, from those of independent readings."""
    return np.sqrt(np.einsum("...ij,...j->...i", jacobian(readings) ** 2, std**2))  # type: ignore[no-any-return]


def gains(readings: Floats) -> Floats:
    """How each reading follows its correction: the orientation, the coefficient of refraction and the scale."""
    distance = readings[..., DISTANCE]
    bending = -distance * np.sin(readings[..., ZENITH]) / (2 * EARTH_RADIUS)
    return np.stack([np.ones_like(distance), bending, distance], axis=-1)
