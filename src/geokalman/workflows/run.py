"""The main job: a coordinate series in, displacements with their uncertainty and a verdict out."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from geokalman.analysis.axis import AxisSettings
from geokalman.analysis.daily import LONGEST_BLUNDER
from geokalman.analysis.motion import MOTIONS
from geokalman.analysis.point import analyse_point, refuse_if_empty
from geokalman.analysis.responses import load_forces
from geokalman.analysis.selection import (
    NoiseSource,
    Selection,
    Source,
    check_choice,
    load_points,
    noise_by_axis,
    select,
)
from geokalman.errors import InputError
from geokalman.estimation.execution.engine import usable_cores
from geokalman.formats.stored.influences import read_budget
from geokalman.models.checks import whole_number
from geokalman.report.run import result_of
from geokalman.workflows.causes import choose_analysis, takes_daily_model
from geokalman.workflows.result import Result
from geokalman.workflows.run_view import RunView

_BLUNDER_SECONDS, _BLUNDER_EPOCHS, _BLUNDER_SHARE = 60.0, 2, 0.1


def run(
    source: Source,
    *,
    motion: str = "auto",
    noise: NoiseSource = None,
    forces: str | PathLike[str] | None = None,
    quality: str = "best",
    weights: str = "sigmas",
    skip: float = 0.0,
    longest_blunder: float | None = None,
    influences: str | PathLike[str] | None = None,
    threads: int | None = None,
    **reading: Any,
) -> Result:
    """Do what `geokalman run` does: reject blunders, find steps, fit the noise and the motion, and smooth.

    Args:
        source: a file, several files to join, or a `Series`.
        motion: "auto", "still", "velocity", "random-walk" or "kinematic".
        noise: a file from `geokalman noise`, or noise terms in metres, for all axes or by axis. By default
            the noise is fitted on the record itself.
        forces: a table of acting forces over time. The verdict is then on what they leave unexplained.
        quality: "best", "all", or the worst solution to keep, such as "float".
        weights: "sigmas" takes the file's sigmas as relative weights, "covariance" its correlations too,
            and "equal" neither.
        skip: seconds to leave out at the start.
        longest_blunder: an abrupt excursion that is over within so many seconds is a blunder. By default
            60 s or 2 epochs, whichever is longer, but no more than a tenth of the record; 10 days if daily.
        influences: a TOML file of bounds on systematic errors. A movement must then exceed their radius too.
        threads: at most so many; all cores by default.
        **reading: the options of `read`.
    """
    check_choice("motion", motion, ("auto", *MOTIONS))
    if longest_blunder is not None and not longest_blunder >= 0:
        raise InputError(f"The longest blunder cannot be negative: {longest_blunder} s.")
    threads = usable_cores() if threads is None else whole_number(threads, "threads", 1)
    budget = None if influences is None else read_budget(influences)
    loaded, files = load_points(source, reading)
    acting = None if forces is None else load_forces(forces, reading)
    points = []
    for series in loaded:
        selection, models = select(series, quality, weights, skip), noise_by_axis(noise, series.channels)
        selection, analysis = choose_analysis(selection, motion, weights, acting)
        longest = default_longest_blunder(selection, motion) if longest_blunder is None else longest_blunder
        axis_settings = {axis: AxisSettings(motion, model, longest) for axis, model in models.items()}
        points.append(
            analyse_point(selection, axis_settings, weights == "covariance", threads, budget, analysis)
        )
    refuse_if_empty(points)
    settings: Mapping[str, Any] = {
        "motion": motion,
        "noise": noise if noise is None or isinstance(noise, str | PathLike) else repr(noise),
        "forces": forces,
        "quality": quality,
        "weights": weights,
        "skip_s": skip,
        "longest_blunder_s": longest,
        "influences": influences,
        **reading,
    }
    return result_of(RunView(points, files, settings, budget=budget))


def default_longest_blunder(selection: Selection, motion: str = "auto") -> float:
    if takes_daily_model(selection.series, motion):
        return LONGEST_BLUNDER
    intervals = np.diff(selection.series.time) / np.timedelta64(1, "s")
    if not len(intervals):
        return 0.0
    few_epochs = (_BLUNDER_EPOCHS - 0.5) * float(np.median(intervals))
    return min(max(_BLUNDER_SECONDS, few_epochs), _BLUNDER_SHARE * float(intervals.sum()))
