"""Which analysis `run` gives a point: the general one or that of daily series, with or without forces."""

from dataclasses import replace
from functools import partial

from geokalman.analysis.axis import Analysis, analyse_axis
from geokalman.analysis.daily import FEWEST_DAYS, analyse_daily, is_daily
from geokalman.analysis.responses import SampledForces, analyse_responses
from geokalman.analysis.selection import Selection
from geokalman.formats.series import Series
from geokalman.formats.tables.forces import Forces


def takes_daily_model(series: Series, motion: str) -> bool:
    return motion in ("auto", "velocity") and is_daily(series)


def choose_analysis(
    selection: Selection, motion: str, weights: str, forces: Forces | None
) -> tuple[Selection, Analysis]:
    """The selection with what must be said of the choice, and the analysis of one axis."""
    series, notes, warnings = selection.series, list(selection.notes), list(selection.warnings)
    analysis: Analysis = analyse_axis
    if takes_daily_model(series, motion):
        analysis = partial(analyse_daily, series)
    elif series.offsets or series.transients:
        warnings.append(
            "The offsets and relaxations that the file lists are not used: "
            f"they need {FEWEST_DAYS} epochs, and --motion auto or velocity."
        )
    if forces is not None:
        acting = SampledForces.on(series.time, forces)
        analysis = partial(analyse_responses, acting, analysis)
        notes += [f"Forces: {note}" for note in forces.notes]
        warnings += acting.warnings
    if weights == "covariance" and analysis is not analyse_axis:
        notes.append(
            "The file's correlations are not used with forces or in a daily series, only its sigmas."
        )
    return replace(selection, notes=tuple(notes), warnings=tuple(warnings)), analysis
