"""The table, the summary, the plot and the page of `geokalman forecast`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats, Times
from geokalman._units import format_duration, format_length
from geokalman.analysis.selection import Selection
from geokalman.report.document import Page, Panel, Picture, Section, Table
from geokalman.workflows.result import Result, iso_time, summary_of
from geokalman.workflows.verdict import with_band

_TOO_FEW_INSIDE = 0.75  # one back-test's errors are correlated, so an honest band often holds well under 95 %
_HISTORY_SHOWN = 4  # times the length of the forecast
_ASSUMPTION = (
    "The forecast holds if the point goes on as it has: the band allows for no new load, step or failure, "
    "nor for the error of the fitted parameters."
)


@dataclass(frozen=True)
class Prediction:
    mean: Floats
    std: Floats
    model: str
    parameters: Mapping[str, Any]
    parameter_std: Mapping[str, Any]
    converged: bool
    rejected: Booleans  # of the epochs that it rests on
    season: float  # seconds, or 0


@dataclass(frozen=True)
class BackTest:
    cut: int  # the first epoch that was held back
    prediction: Prediction
    error: float  # root mean square
    naive_error: float  # of repeating the last season, or the last value
    naive_season: float
    inside: float  # the share inside the 95 % band

    @property
    def naive(self) -> str:
        return f"the last {format_duration(self.naive_season) if self.naive_season else 'value'}"


@dataclass(frozen=True)
class Outlook:
    """The result for one axis."""

    name: str
    observed: Floats
    prediction: Prediction
    test: BackTest | None


@dataclass(frozen=True)
class ForecastOutput:
    selection: Selection
    files: Sequence[str]
    settings: Mapping[str, Any]
    time: Times
    future: Times
    outlooks: Sequence[Outlook]
    refused: Mapping[str, str]

    def result(self) -> Result:
        tests = self._test_table()
        return Result(
            self._table(), self._summary(), self._lines(), self._plot, self._page, {"backtest": tests}
        )

    def _seconds(self, first: np.datetime64, last: np.datetime64) -> float:
        return float((last - first) / np.timedelta64(1, "s"))

    def _table(self) -> dict[str, Any]:
        own, unknown = {o.name: o.prediction for o in self.outlooks}, np.full(len(self.future), np.nan)
        columns: dict[str, Any] = {"time": self.future}
        for suffix, attribute in (("m", "mean"), ("std_m", "std")):
            for name in self.selection.series.channels:
                columns[f"{name}_{suffix}"] = getattr(own.get(name), attribute, unknown)
        return columns

    def _test_table(self) -> dict[str, Any]:
        tested = [(outlook, outlook.test) for outlook in self.outlooks if outlook.test]
        columns: dict[str, Any] = {"time": self.time[tested[0][1].cut if tested else len(self.time) :]}
        for outlook, test in tested:
            columns[f"{outlook.name}_m"] = test.prediction.mean
            columns[f"{outlook.name}_std_m"] = test.prediction.std
            columns[f"{outlook.name}_observed_m"] = outlook.observed[test.cut :]
        return columns

    def _headline(self) -> str:
        ends = ", ".join(
            f"{o.name} {with_band(o.prediction.mean[-1], o.prediction.std[-1])}" for o in self.outlooks
        )
        ahead = format_duration(self._seconds(self.time[-1], self.future[-1]))
        return f"Expected in {ahead}, at {iso_time(self.future[-1])}: {ends}."

    def _span(self) -> str:
        time = self.selection.series.time
        length = format_duration(self._seconds(time[0], time[-1]))
        return f"{len(time):,} epochs, {iso_time(time[0])} to {iso_time(time[-1])} ({length})"

    def _notes(self) -> list[str]:
        return [*self.selection.series.notes, *self.selection.notes]

    def _warnings(self) -> list[str]:
        found = list(self.selection.warnings)
        found += [
            f"{name.capitalize()}: no forecast, since the series {why}." for name, why in self.refused.items()
        ]
        if self._seconds(self.time[-1], self.future[-1]) > 0.5 * self._seconds(self.time[0], self.time[-1]):
            found.append(
                "The forecast reaches further than half of the record, and further than the back-test."
            )
        return found + [f"{o.name.capitalize()}: {text}" for o in self.outlooks for text in _doubts(o)]

    def _overview(self) -> Table:
        rows = []
        for outlook in self.outlooks:
            test, prediction = outlook.test, outlook.prediction
            scores = ["none"] * 3
            if test is not None:
                naive = f"{format_length(test.naive_error)} ({test.naive})"
                scores = [format_length(test.error), naive, f"{100 * test.inside:.0f} %"]
            rows.append([outlook.name, prediction.model, f"{prediction.rejected.sum():,}", *scores])
        return Table(
            ("Axis", "Model", "Outliers", "Back-test error", "Error of repeating", "Inside the band"), rows
        )

    def _method(self) -> list[str]:
        cuts = [outlook.test.cut for outlook in self.outlooks if outlook.test]
        texts = [
            "Positions count from the series' origin, and the bands (95 %) are those of one observation."
        ]
        if cuts:
            length = format_duration(self._seconds(self.time[cuts[0] - 1], self.time[-1]))
            texts.append(
                f"The back-test predicts the last {length} from a model chosen and fitted without them. "
                "Its errors are root mean squares."
            )
        if others := [
            f"{o.name} {o.test.prediction.model}"
            for o in self.outlooks
            if o.test and o.test.prediction.model != o.prediction.model
        ]:
            texts.append(f"The back-test chose another model for: {'; '.join(others)}.")
        return [*texts, _ASSUMPTION]

    def _summary(self) -> dict[str, Any]:
        series = self.selection.series
        return summary_of(
            "forecast",
            input={
                "files": self.files,
                "name": series.name,
                "format": series.format,
                "epochs_read": self.selection.epochs_read,
                "epochs_used": len(series),
                "first_epoch": series.time[0],
                "last_epoch": series.time[-1],
                "origin": {"frame": series.origin.frame, "coordinates_m": series.origin.coordinates},
            },
            settings=self.settings,
            forecast={
                o.name: {
                    "time": self.future[-1],
                    "position_m": o.prediction.mean[-1],
                    "std_m": o.prediction.std[-1],
                }
                for o in self.outlooks
            },
            model={
                o.name: {
                    "name": o.prediction.model,
                    "season_s": o.prediction.season or None,
                    "parameters": o.prediction.parameters,
                    "parameter_std": o.prediction.parameter_std,
                    "converged": o.prediction.converged,
                    "outliers": self.time[o.prediction.rejected],
                }
                for o in self.outlooks
            },
            backtest={
                o.name: o.test
                and {
                    "first_epoch": self.time[o.test.cut],
                    "model": o.test.prediction.model,
                    "rms_error_m": o.test.error,
                    "naive_rms_error_m": o.test.naive_error,
                    "naive_season_s": o.test.naive_season or None,
                    "share_inside_band": o.test.inside,
                }
                for o in self.outlooks
            },
            steps=[],
            warnings=self._warnings(),
            notes=self._notes(),
        )

    def _lines(self) -> list[str]:
        return [
            f"{self.selection.series.name}: {self._span()}",
            *(f"Note: {note}" for note in self._notes()),
            "",
            self._headline(),
            "",
            *self._overview().lines(),
            "",
            *self._method(),
            *(f"Warning: {warning}" for warning in self._warnings()),
        ]

    def _panel(self, outlook: Outlook) -> Panel:
        since = self.time[-1] - _HISTORY_SHOWN * (self.future[-1] - self.time[-1])
        first = max(0, min(int(np.searchsorted(self.time, since)), len(self.time) - 100))
        time = np.concatenate([self.time, self.future])

        def placed(values: Any, start: int, empty: Any = np.nan) -> Any:
            whole = np.full(len(time), empty)
            whole[start : start + len(values)] = values
            return whole[first:]

        test, prediction = outlook.test, outlook.prediction
        return Panel(
            f"{outlook.name.capitalize()} (mm)",
            time[first:],
            placed(prediction.mean, len(self.time)),
            placed(prediction.std, len(self.time)),
            observed=placed(outlook.observed, 0),
            rejected=placed(prediction.rejected, 0, False),
            others=[("back-test", placed(test.prediction.mean, test.cut))] if test else [],
            estimate_label="forecast",
        )

    def _plot(self) -> bytes:
        from geokalman.report.render.png import draw_panels

        return draw_panels(f"{self.selection.series.name}: forecast", list(map(self._panel, self.outlooks)))

    def _page(self, plot: bytes) -> Page:
        parameters = [
            (
                o.name,
                key,
                f"{o.prediction.parameters[key]:.4g}",
                f"{std:.2g}" if np.isfinite(std) else "undetermined",
            )
            for o in self.outlooks
            for key, std in o.prediction.parameter_std.items()
        ]
        settings = [
            (name.replace("_", " "), "none" if v is None else str(v)) for name, v in self.settings.items()
        ]
        sections = [
            Section(
                "Forecast",
                [
                    Picture(plot, "The record's end and the forecast with its band"),
                    self._overview(),
                    *self._method(),
                ],
            ),
            Section(
                "Parameters",
                [
                    "Lengths are in metres.",
                    Table(("Axis", "Parameter", "Value", "Standard error"), parameters),
                ],
            ),
            Section(
                "Input and settings",
                [
                    *self._notes(),
                    Table(("Setting", "Value"), [("files", ", ".join(self.files) or "none"), *settings]),
                ],
            ),
        ]
        return Page(
            f"{self.selection.series.name}: forecast",
            self._span(),
            self._headline(),
            "unsure",
            (),
            self._warnings(),
            sections,
        )


def _doubts(outlook: Outlook) -> list[str]:
    test, prediction, found = outlook.test, outlook.prediction, []
    if prediction.rejected[np.flatnonzero(~np.isnan(outlook.observed))[-1]]:
        found.append(
            "the last epoch was left out as an outlier. If it is the start of a movement, the forecast is wrong."
        )
    if (silent := int(np.isnan(outlook.observed[::-1]).argmin())) > 0.05 * len(outlook.observed):
        found.append(f"the last {silent:,} epochs have no value, so the forecast starts from older ones.")
    if test is None:
        found.append("no back-test was possible on this record, so nothing confirms the band.")
    elif test.inside < _TOO_FEW_INSIDE:
        found.append(
            f"in the back-test the 95 % band held only {100 * test.inside:.0f} % of the epochs. Do not rely on it."
        )
    if not np.isfinite(prediction.std).all():
        found.append(
            "the record leaves some epochs of the forecast open, such as hours that were never observed."
        )
    if not prediction.converged:
        found.append("the fit did not settle on one maximum, so the band is approximate.")
    return found
