"""The settings of the jobs on total-station shots."""

import math
from dataclasses import dataclass
from os import PathLike

from geokalman._options import Kind, Settings, option
from geokalman.analysis.settings import InfluenceSettings, VerdictSettings
from geokalman.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReferenceSettings(Settings):
    reference: tuple[str, ...] = option(
        (), Kind.NAMES, "The stable targets of shots. Default: all that agree with each other.", "A,B,C"
    )


@dataclass(frozen=True, kw_only=True)
class ShotSettings(InfluenceSettings):
    lag: int | None = option(
        None, Kind.COUNT, "Smooth only so far back; 0 filters. Default: the whole record.", "EPOCHS", least=0
    )
    compare: bool = option(False, Kind.FLAG, "Plot the methods side by side.")
    angle_std: float | None = option(
        None, Kind.ANGLE, "The standard deviation of an angle: 1arcsec. Default: fitted."
    )
    distance_std: float | None = option(
        None, Kind.LENGTH, "The standard deviation of a distance: 0.6mm. Default: fitted."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.influences is not None and self.lag:
            raise InputError(
                "Influences cannot be carried through a fixed lag. Leave out the lag, or make it 0."
            )


@dataclass(frozen=True, kw_only=True)
class SurveySettings(VerdictSettings, ShotSettings, ReferenceSettings):
    method: str = option(
        "kalman",
        Kind.TEXT,
        "kalman filters over time; the others solve each cycle for itself.",
        choices=("kalman", "l1", "l2", "danish", "l1+l2", "huber", "las"),
    )
    atmosphere: bool | None = option(
        None, Kind.FLAG, "Correct distances for the file's weather. Default: if that makes them steadier."
    )
    events: str | PathLike[str] | None = option(
        None, Kind.FILE, "A table of time, event and target: swapped prisms and new set-ups.", "FILE"
    )
    coordinates: str | PathLike[str] | None = option(
        None, Kind.FILE, "A table of target, east, north and up, which sets the site's coordinates.", "FILE"
    )
    azimuth: float | None = option(
        None,
        Kind.ANGLE,
        "The azimuth of the sight to the first reference, which sets north: 52.3gon.",
        least=-math.inf,
    )
    structure_azimuth: float | None = option(
        None,
        Kind.ANGLE,
        "The azimuth of a structure's axis. Adds displacements along and across it.",
        least=-math.inf,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coordinates is not None and self.azimuth is not None:
            raise InputError("--coordinates and --azimuth both set north. Give one of them.")
        if self.lag is not None and self.method != "kalman":
            raise InputError(
                f"A lag belongs to the method kalman: {self.method} solves each cycle for itself."
            )


@dataclass(frozen=True, kw_only=True)
class TrackSettings(ShotSettings):
    method: str = option(
        "extended",
        Kind.TEXT,
        "extended and unscented take the raw readings; linear takes coordinates.",
        choices=("extended", "unscented", "linear"),
    )
    delay: float = option(
        0.0, Kind.DURATION, "By how much each distance is older than its angles: 50ms.", least=-math.inf
    )
    coordinate_std: float | None = option(
        None, Kind.LENGTH, "For linear: the standard deviation of each coordinate."
    )
    q: float | None = option(
        None, Kind.NUMBER, "A process noise of q I an epoch. Default: fitted.", "VARIANCE", least=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coordinate_std is not None and self.method != "linear" and not self.compare:
            raise InputError(
                f"coordinate_std belongs to the method linear: {self.method} takes angle_std and distance_std."
            )
