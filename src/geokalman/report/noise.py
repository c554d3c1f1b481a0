"""The document of `geokalman noise`: the terms, and how they fit the record's correlations."""

from collections.abc import Sequence

import numpy as np

from geokalman.analysis.point import Point
from geokalman.analysis.static_noise import AxisNoise
from geokalman.analysis.verdict import Verdict
from geokalman.report.document import Chart, Curve, Document, Figure, Table
from geokalman.report.findings import notes_of, warnings_of
from geokalman.report.units import format_duration, format_length, format_span
from geokalman.stats.sampling import usual_interval

_TABLE_LAGS = np.array([1.0, 5, 30, 60, 120, 300, 600])  # those of Kuhlmann's table


def noise_document(point: Point, axes: Sequence[AxisNoise], verdict: Verdict) -> Document:
    title, even = f"Noise of {point.name}", [axis for axis in axes if axis.blocks is not None]
    header = ("Axis", "Term", "Sigma ± standard error", "Correlation time")
    tables = [Table(header, [row for axis in axes for row in _term_rows(axis)])]
    if correlated := [axis for axis in axes if len(axis.lags) > 1]:
        tables.append(_correlations(correlated, usual_interval(point.time)))
    charts = [chart for axis in even for chart in _charts(axis)]
    return Document(
        command="noise",
        title=title,
        subtitle=f"{len(point.time):,} epochs, {format_span(point.time)}",
        headline=f"Noise in all: {', '.join(f'{a.name} {format_length(a.std)}' for a in axes)}.",
        verdict=verdict,
        plot=Figure(title, "The observed and the fitted noise", charts, 2) if charts else None,
        overview=tables,
        warnings=[*point.selection.series.warnings, *warnings_of(verdict)],
        notes=[*point.selection.series.notes, *notes_of(verdict)],
    )


def _term_rows(axis: AxisNoise) -> list[list[str]]:
    rows, values, errors = [], axis.fit.parameters, axis.fit.parameter_std
    for label, _ in axis.model._labelled():
        sigma, error, time = format_length(values[f"{label}.sigma"]), errors[f"{label}.sigma"], ""
        sigma += f" ± {format_length(error)}" if np.isfinite(error) else ", not determined"
        if alpha := values.get(f"{label}.alpha"):
            relative = errors[f"{label}.alpha"] / alpha
            spread = f" ± {100 * relative:.0f} %" if relative < 10 else ", not determined"
            time = f"{format_duration(1 / alpha)} (alpha {alpha:.3g}/s{spread})"
        rows.append([axis.name, "Gauss-Markov" if alpha else "white", sigma, time])
    return rows


def _correlations(axes: Sequence[AxisNoise], interval: float) -> Table:
    wanted = _TABLE_LAGS * (interval if interval > 30 else 1)
    lags = np.unique(np.rint(wanted / interval)) * interval
    lags = lags[(lags > 0) & (lags <= min(axis.lags[-1] for axis in axes))]
    if not len(lags):
        lags = axes[0].lags[1:8]
    rows = [
        [axis.name, kind, *(f"{value:.2f}" for value in values)]
        for axis in axes
        for kind, values in (
            ("observed", np.interp(lags, axis.lags, axis.correlation)),
            ("fitted", axis.fitted_correlation(lags)),
        )
    ]
    return Table(("Correlation", "", *map(format_duration, lags)), rows)


def _charts(axis: AxisNoise) -> list[Chart]:
    assert axis.blocks is not None
    durations = axis.blocks.lengths * axis.lags[1]
    # Summed from the longest blocks down, the differences give the variances of the means again.
    observed, fitted = (
        1000 * np.sqrt(np.cumsum(differences[::-1])[::-1])
        for differences in (axis.blocks.observed, axis.blocks.expected(axis.model))
    )
    means = [
        Curve("observed", durations, observed, "marked"),
        Curve("fitted", durations, fitted, "estimate"),
        Curve("if the noise were white", durations, observed[0] / np.sqrt(axis.blocks.lengths), "reference"),
    ]
    shown = np.unique(np.geomspace(1, len(axis.lags) - 1, 150).astype(int))
    correlations = [
        Curve("observed", axis.lags[shown], axis.correlation[shown], "marked"),
        Curve("fitted", axis.lags[shown], axis.fitted_correlation(axis.lags[shown]), "estimate"),
    ]
    return [
        Chart("Length of a block (s)", f"{axis.name.capitalize()}: std of means (mm)", means, "log-log"),
        Chart("Lag (s)", "Autocorrelation", correlations, "log x"),
    ]
