"""The forecast of a coordinate series, with a back-test of the same method on the record's own end."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats, Times
from geokalman._units import DAY, YEAR, Z95, format_duration
from geokalman.analysis.axis import AxisSettings, unusable
from geokalman.analysis.daily import is_daily
from geokalman.analysis.even_grid import MOST_STEPS, after, on_grid, round_step, usual_step
from geokalman.analysis.selection import Selection, Source, check_choice, load_point, select
from geokalman.errors import GeokalmanError, InputError
from geokalman.estimation.data import Data, sample
from geokalman.estimation.execution.engine import in_threads, usable_cores
from geokalman.estimation.fitting import fit
from geokalman.estimation.forecasting import forecast, predict
from geokalman.formats.series import Series
from geokalman.models.arima import Arima
from geokalman.models.checks import whole_number
from geokalman.report.forecast import BackTest, ForecastOutput, Outlook, Prediction
from geokalman.workflows.causes import choose_analysis
from geokalman.workflows.result import Result
from geokalman.workflows.run import default_longest_blunder
from geokalman.workflows.verdict import MOTION_NAMES

METHODS = ("auto", "arima", "terms")
_USUAL_SHARE = 0.2  # of the record, forecast by default
_LONGEST_TEST = 1 / 3
_STEP_LIMIT = 100_000

Predictor = Callable[[int, int, Times], Prediction]
"""(channel, how many epochs of the record to use, the times to predict)."""


def run_forecast(
    source: Source,
    *,
    ahead: float | None = None,
    method: str = "auto",
    step: float | None = None,
    season: float | None = None,
    order: Sequence[int] | None = None,
    quality: str = "best",
    skip: float = 0.0,
    threads: int | None = None,
    **reading: Any,
) -> Result:
    """Do what `geokalman forecast` does: choose and fit a model for each axis, predict, and back-test.

    Args:
        source: a file, several files to join, or a `Series`.
        ahead: how far, in seconds; a fifth of the record by default.
        method: "arima", or "terms" for the model that `run` finds. "auto" is terms for a daily series,
            unless a season or an order is given, and otherwise ARIMA.
        step: seconds between the predicted epochs, and between those of ARIMA's grid.
        season: ARIMA's season in seconds, or 0 for none. By default it is chosen.
        order: ARIMA's (p, d, q), or (p, d, q, P, D, Q) with a season. By default it is chosen.
        quality, skip, threads, **reading: as in `run`.
    """
    check_choice("method", method, METHODS)
    for name, value in (("--ahead", ahead), ("--step", step), ("--season", season or None)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive duration, not {value} s.")
    if method == "terms" and (season is not None or order is not None):
        raise InputError("--season and --order belong to ARIMA. Leave them out, or leave out --method terms.")
    threads = usable_cores() if threads is None else whole_number(threads, "threads", 1)
    loaded, files = load_point(source, reading)
    selection = select(loaded, quality, "sigmas", skip)
    series = selection.series
    _refuse_if_unusable(series.name, series.channels, series.values)
    seconds = (series.time - series.time[0]) / np.timedelta64(1, "s")
    ahead = ahead or _USUAL_SHARE * float(seconds[-1])
    if ahead > 100 * seconds[-1] or ahead > 100 * YEAR:
        raise InputError(
            f"A record of {format_duration(seconds[-1])} says nothing of {format_duration(ahead)} ahead."
        )
    if step is not None and ahead / step > _STEP_LIMIT:
        raise InputError(f"The forecast would have {ahead / step:,.0f} epochs. Give a longer --step.")
    if method == "auto":
        method = "terms" if is_daily(series) and season is None and order is None else "arima"
    if method == "arima":
        grid = on_grid(series.time, series.values, ahead, step)
        time, values, step, notes = grid.time, grid.values, grid.step, grid.notes
        _refuse_if_unusable(f"{series.name}, at a step of {format_duration(step)}", series.channels, values)
        predictor = _by_arima(_arima(order, season, step, len(time)), values, step)
    else:
        time, values, notes, predictor = series.time, series.values, (), _by_terms(selection)
        step = step or round_step(usual_step(seconds), ahead / MOST_STEPS)
    future = after(time[-1], step * np.arange(1, max(1, math.ceil(ahead / step - 1e-6)) + 1))
    job, outlooks, refused = _Job(time, values, future, predictor), {}, {}

    def work(channels: Iterator[int]) -> None:
        for channel in channels:
            name = series.channels[channel]
            if reason := unusable(values[:, channel]):
                refused[name] = reason
            else:
                outlooks[channel] = job.outlook(name, channel)

    in_threads(work, range(len(series.channels)), threads)
    settings = {"ahead_s": ahead, "method": method, "step_s": step, "season_s": season, "order": order}
    settings |= {"quality": quality, "skip_s": skip, **reading}
    selection = replace(selection, notes=selection.notes + notes)
    ordered = [outlooks[channel] for channel in sorted(outlooks)]
    return ForecastOutput(selection, files, settings, time, future, ordered, refused).result()


def _refuse_if_unusable(name: str, channels: Sequence[str], values: Floats) -> None:
    if all(reasons := [unusable(column) for column in values.T]):
        raise InputError(f"{name}: no forecast is possible, since the {channels[0]} series {reasons[0]}.")


def _arima(order: Sequence[int] | None, season: float | None, step: float, epochs: int) -> Arima:
    length = None if season is None else round(season / step)
    if season and length is not None:
        if length < 2 or abs(length * step - season) > 1e-3 * season:
            raise InputError(
                f"The season of {format_duration(season)} is not a whole number of steps of {format_duration(step)}, "
                "two or more. Give a --step that divides it."
            )
        if 2 * length > epochs:
            raise InputError(
                f"The season of {format_duration(season)} is longer than half of the record that is used, "
                f"{format_duration(epochs * step)}. Give a longer record or a shorter --season."
            )
    if order is None:
        return Arima(seasonal=length)
    if len(order) not in (3, 6) or (len(order) == 6) != bool(length):
        raise InputError("--order is p,d,q without a season, or p,d,q,P,D,Q together with --season.")
    return Arima(order[:3], (*order[3:], length) if length else None, outliers=4.0)


def _by_arima(model: Arima, values: Floats, step: float) -> Predictor:
    def predictor(channel: int, epochs: int, times: Times) -> Prediction:
        y = values[:epochs, channel]
        fitted = fit(model, y, dt=step, threads=1)
        ahead, orders = forecast(fitted.model, y, len(times), threads=1), fitted.model._orders
        name = str(orders) + " with drift" * fitted.model.drift
        return Prediction(
            ahead.mean,
            ahead.std,
            name,
            fitted.parameters,
            fitted.parameter_std,
            fitted.converged,
            fitted.rejected,
            orders.s * step,
        )

    return predictor


def _by_terms(whole: Selection) -> Predictor:
    def predictor(channel: int, epochs: int, times: Times) -> Prediction:
        series: Series = whole.series.select(slice(epochs))
        scale = None if whole.relative_std is None else whole.relative_std[:epochs]
        selection, analyse = choose_analysis(
            replace(whole, series=series, relative_std=scale), "auto", "sigmas", None
        )
        settings = AxisSettings(longest_blunder=default_longest_blunder(selection))
        axis = analyse(
            series.channels[channel],
            np.array(series.values[:, channel]),
            selection.sampling(channel),
            settings,
        )
        padding, past = ((0, 0), (0, len(times)), (0, 0)), axis.data.sampling
        sampling = replace(
            sample(1, epochs + len(times), 1, t=np.concatenate([series.time, times])),
            jumps=past.jumps,
            relative_std=None
            if past.relative_std is None
            else np.pad(past.relative_std, padding, constant_values=1),
        )
        ahead = predict(
            axis.model, Data(np.pad(axis.data.y, padding, constant_values=np.nan), sampling, 1), len(times)
        )
        name = MOTION_NAMES[axis.motion] + (
            ", with seasons and flicker noise" if "harmonic.sigma" in axis.model._parameters() else ""
        )
        return Prediction(
            ahead.mean,
            ahead.std,
            name,
            axis.model._parameters(),
            axis.parameter_std,
            axis.converged,
            axis.rejected,
            0.0,
        )

    return predictor


@dataclass(frozen=True)
class _Job:
    time: Times
    values: Floats
    future: Times
    predictor: Predictor

    def outlook(self, name: str, channel: int) -> Outlook:
        prediction = self.predictor(channel, len(self.time), self.future)
        return Outlook(name, self.values[:, channel], prediction, self._back_test(channel, prediction))

    def _back_test(self, channel: int, full: Prediction) -> BackTest | None:
        """Choose and fit again without the record's end, and predict that. Outliers are not scored."""
        seconds = (self.time - self.time[-1]) / np.timedelta64(1, "s")
        length = min((self.future[-1] - self.time[-1]) / np.timedelta64(1, "s"), -_LONGEST_TEST * seconds[0])
        cut = int(np.searchsorted(seconds, -length * (1 - 1e-9), "right"))
        clean = np.where(full.rejected, np.nan, self.values[:, channel])
        if unusable(clean[:cut]) or np.isnan(clean[cut:]).all():
            return None
        try:
            earlier = self.predictor(channel, cut, self.time[cut:])
        except GeokalmanError:  # what is left is too short for this model
            return None
        season = full.season or (DAY if length >= DAY and np.median(np.diff(seconds)) <= DAY / 4 else 0.0)
        repeated = _repeated(seconds, clean, cut, season)
        scored: Booleans = ~np.isnan(clean[cut:] + earlier.mean)
        if not scored.any():
            return None
        errors = (clean[cut:] - earlier.mean)[scored]
        return BackTest(
            cut,
            earlier,
            error=float(np.sqrt(np.mean(errors**2))),
            naive_error=float(np.sqrt(np.mean((clean[cut:] - repeated)[scored] ** 2))),
            naive_season=season,
            inside=float(np.mean(np.abs(errors) <= Z95 * earlier.std[scored])),
        )


def _repeated(seconds: Floats, y: Floats, cut: int, season: float) -> Floats:
    """The last season before the cut over and over, or the last value, with gaps bridged."""
    known, end = np.flatnonzero(~np.isnan(y[:cut])), seconds[cut - 1]
    back = np.ceil((seconds[cut:] - end) / season - 1e-9) * season if season else 0.0
    repeated: Floats = np.interp(seconds[cut:] - back, seconds[known], y[known])
    return repeated
