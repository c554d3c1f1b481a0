"""Shots to one moving prism in, its trajectory and velocity out."""

from dataclasses import replace
from os import PathLike
from typing import Any

from geokalman.analysis.influences import Assessment, Bounds
from geokalman.analysis.selection import check_choice
from geokalman.errors import InputError
from geokalman.estimation.data import prepare
from geokalman.formats.reader import listing
from geokalman.formats.stored.influences import Budget
from geokalman.models.checks import as_finite, whole_number
from geokalman.report.track import TrackOutput
from geokalman.survey.cycles import target_names
from geokalman.survey.geometry import AXES, polar_readings
from geokalman.survey.record import check_std
from geokalman.survey.site_model import one_pass
from geokalman.survey.tracking import FILTERS, PAPER_STD, Track, Trajectory, follow, make_track
from geokalman.workflows.result import Result
from geokalman.workflows.shot_inputs import ShotSource, load_budget, load_shots


def run_track(
    source: ShotSource,
    *,
    method: str = "extended",
    delay: float = 0.0,
    lag: int | None = None,
    compare: bool = False,
    angle_std: float | None = None,
    distance_std: float | None = None,
    coordinate_std: float | None = None,
    q: float | None = None,
    influences: str | PathLike[str] | None = None,
    **reading: Any,
) -> Result:
    """Do what `geokalman track` does: fit the noise and the motion, reject blunders, and smooth.

    Args:
        source: a file, several files to join, or `Shots`.
        method: "extended" or "unscented" on the raw readings, or "linear" on coordinates.
        delay: the seconds by which each distance is older than its angles; negative if it is younger.
        lag: smooth so many epochs back, instead of over the whole record; 0 is the filter alone.
        compare: also run the other two filters, and show them side by side.
        angle_std, distance_std: of one reading, in radians and metres. By default they are fitted.
        coordinate_std: for "linear", one standard deviation for all coordinates. By default their covariance
            follows from the readings, or it is 10 mm if `q` is given.
        q: use Bogatin and Kogoj's process noise, Q = q I in each epoch, instead of a fitted one.
        influences: a TOML file of bounds on systematic errors. A movement must then exceed their radius too.
        **reading: the options of `read_shots`.
    """
    check_choice("method", method, FILTERS)
    lag, delay = None if lag is None else whole_number(lag, "lag", 0), float(as_finite(delay, "delay"))
    for name, std in (
        ("angle_std", angle_std),
        ("distance_std", distance_std),
        ("coordinate_std", coordinate_std),
    ):
        check_std(name, std)
    if q is not None and as_finite(q, "q") < 0:
        raise InputError(f"q is a variance, and cannot be {q}.")
    if coordinate_std is not None and method != "linear" and not compare:
        raise InputError(
            f"coordinate_std belongs to the method linear: {method} takes angle_std and distance_std."
        )
    budget = load_budget(influences, lag)
    shots, files = load_shots(source, reading)
    names = target_names(shots)
    if len(names) > max(1, len(shots) // 2):
        shots = replace(
            shots, notes=(*shots.notes, "The shots are numbered one by one, and are taken as one prism's.")
        )
    elif len(names) > 1:
        raise InputError(
            f"{shots.name or 'The input'} holds shots to {len(names)} targets. Choose one with --target, or use "
            f"`geokalman survey`: {listing(names)}."
        )
    if q is not None and method == "linear":
        coordinate_std = coordinate_std or PAPER_STD
    course = make_track(shots, delay, angle_std, distance_std)
    kinds = dict.fromkeys([method, *(FILTERS if compare else ())])
    tracks = {kind: follow(course, kind, lag, q, coordinate_std) for kind in kinds}
    settings = {
        "method": method,
        "delay_s": delay,
        "lag": lag,
        "compare": bool(compare),
        "angle_std_rad": angle_std,
        "distance_std_m": distance_std,
        "coordinate_std_m": coordinate_std,
        "q": q,
        "influences": influences,
        **reading,
    }
    bounds = None
    if budget is not None:
        linear = tracks["linear"] if method == "linear" else follow(course, "linear", lag, q)
        bounds = _bounds(budget, course, linear, lag)
    return TrackOutput(shots, course, tracks, files, settings, budget, bounds).result()


def _bounds(budget: Budget, course: Track, linear: Trajectory, lag: int | None) -> Bounds:
    """Of the six states. The three filters agree to the first order, so the one on coordinates stands for all."""
    direction, zenith, distance = polar_readings(linear.estimate.state[:, ::2]).T
    data = prepare(linear.observations, course.seconds)
    return Assessment(
        budget, AXES, linear.model, data, one_pass(lag), sight=(direction, zenith, distance)
    ).of_state()
