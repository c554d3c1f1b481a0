"""A static record in, its noise model out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from geokalman._files import write_bytes
from geokalman._typing import Floats
from geokalman._units import format_duration, format_length
from geokalman.analysis.axis import Axis, AxisSettings, noise_std
from geokalman.analysis.motion import correlation_limits, noise_terms
from geokalman.analysis.point import analyse_point, refuse_if_empty
from geokalman.analysis.selection import Source, check_choice, load_point, select
from geokalman.errors import InputError
from geokalman.estimation.block_means import BlockMeans, on_grid
from geokalman.estimation.fits import Fit, Search
from geokalman.estimation.fitting import METHODS
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.formats.stored.noise_model import noise_model_text
from geokalman.models.sums import Sum, Terms
from geokalman.models.terms import Constant
from geokalman.report.document import Table
from geokalman.workflows.run import default_longest_blunder

_MOST_TERMS = 4
_TABLE_LAGS = np.array([1.0, 5, 30, 60, 120, 300, 600])  # those of Kuhlmann's table
_WORTH_A_TERM = 3.0  # of log-likelihood


@dataclass(frozen=True)
class _AxisNoise:
    name: str
    model: Terms
    fit: Fit
    lags: Floats  # seconds; empty where the epochs are not on a grid
    correlation: Floats  # observed at those lags
    blocks: BlockMeans | None

    def fitted_correlation(self, lags: Floats) -> Floats:
        variogram = np.sum([term._variogram(lags) for term in self.model.terms], axis=0)
        return np.asarray(1 - variogram / noise_std(self.model) ** 2)


@dataclass(frozen=True, eq=False, repr=False)
class NoiseResult:
    """The result of `run_noise`. `str(result)` has the terms and the correlation table.

    Attributes:
        models: the noise terms of each axis, in metres, for `run(noise=...)` or to add to a model.
    """

    models: Mapping[str, Terms]
    _axes: tuple[_AxisNoise, ...]
    _source: str
    _files: tuple[str, ...]
    _interval: float
    _notes: tuple[str, ...]

    def save(self, path: str | PathLike[str], *, plot: bool = True) -> list[Path]:
        """Write the model as TOML and, beside it, a PNG of the same name. Returns the paths."""
        path = Path(path)
        if path.suffix.lower() != ".toml" or any(
            path.exists() and Path(f).exists() and path.samefile(f) for f in self._files
        ):
            raise InputError(
                f"Cannot write the noise model to {path}: give a name that ends in .toml, and is no input."
            )
        contents = {path: noise_model_text(self.models, self._source, self._interval).encode()}
        if plot and (axes := [axis for axis in self._axes if axis.blocks is not None]):
            contents[path.with_suffix(".png")] = _plot(self._source, axes)
        for target, content in contents.items():
            write_bytes(target, content)
        return list(contents)

    def __str__(self) -> str:
        terms = Table(
            ("Axis", "Term", "Sigma ± standard error", "Correlation time"),
            [row for axis in self._axes for row in _term_rows(axis)],
        )
        lines = [f"Noise of {self._source}", *self._notes, "", *terms.lines()]
        axes = [axis for axis in self._axes if len(axis.lags) > 1]
        if axes:
            longest = min(axis.lags[-1] for axis in axes)
            lags = _TABLE_LAGS * (self._interval if self._interval > 30 else 1)
            lags = np.unique(np.rint(lags / self._interval)) * self._interval
            lags = lags[(lags > 0) & (lags <= longest)] if lags[lags > 0][0] <= longest else axes[0].lags[1:8]
            rows = [
                [axis.name, kind, *(f"{value:.2f}" for value in values)]
                for axis in axes
                for kind, values in (
                    ("observed", np.interp(lags, axis.lags, axis.correlation)),
                    ("fitted", axis.fitted_correlation(lags)),
                )
            ]
            lines += ["", *Table(("Correlation", "", *map(format_duration, lags)), rows).lines()]
        return "\n".join(lines)


def run_noise(
    source: Source,
    *,
    method: str = "ml",
    terms: int | None = None,
    quality: str = "best",
    skip: float = 0.0,
    **reading: Any,
) -> NoiseResult:
    """Do what `geokalman noise` does: fit white noise and Gauss-Markov terms to the record of a fixed point.

    `method` is "ml" or "block-means". `terms` is the number of Gauss-Markov terms; by default, as many as
    the likelihood asks for. The other arguments are those of `run`.
    """
    check_choice("method", method, METHODS)
    if terms is not None and terms not in range(_MOST_TERMS + 1):
        raise InputError(f"The number of Gauss-Markov terms must be 0 to {_MOST_TERMS}, not {terms!r}.")
    series, files = load_point(source, reading)
    selection = select(series, quality, "sigmas" if method == "ml" else "equal", skip)
    settings = AxisSettings(longest_blunder=default_longest_blunder(selection))
    point = analyse_point(selection, dict.fromkeys(series.channels, settings), False, 1)
    refuse_if_empty([point])
    axes = tuple(_fit_axis(axis, method, terms) for axis in point.axes)
    warnings = [
        *selection.warnings,
        *(f"The {name} series {why}, and gets no model." for name, why in point.refused.items()),
    ]
    for axis, noise in zip(point.axes, axes, strict=True):
        if axis.moved:
            warnings.append(
                f"The {axis.name} series does not look static. "
                "Its movement is now part of the noise model, and will hide others."
            )
        if not noise.fit.converged:
            warnings.append(f"The fit of the {axis.name} series did not converge.")
        if noise.blocks is None:
            warnings.append(f"The {axis.name} series is too short or too uneven for correlations and plots.")
    notes = [
        *(f"Note: {note}" for note in (*series.notes, *selection.notes)),
        *(f"Warning: {text}" for text in warnings),
    ]
    interval = float(np.median(np.diff(point.time) / np.timedelta64(1, "s")))
    return NoiseResult(
        {axis.name: axis.model for axis in axes}, axes, series.name, tuple(files), interval, tuple(notes)
    )


def _fit_axis(axis: Axis, method: str, terms: int | None) -> _AxisNoise:
    data = replace(axis.data, sampling=replace(axis.data.sampling, jumps=None))
    y, seconds = data.y[0, :, 0], data.sampling.seconds[0]

    def fitted(count: int, how: str) -> Fit:
        model = Constant() + noise_terms(count)
        return fit_data(model, data, Search(how, limits=correlation_limits(model, seconds, slowest=0.5)))

    if terms is None:
        terms, fit = 1, fitted(1, "ml")
        while terms < _MOST_TERMS - 1 and len(y) >= 200 * terms:
            richer = fitted(terms + 1, "ml")
            if richer.log_likelihood < fit.log_likelihood + _WORTH_A_TERM:
                break
            terms, fit = terms + 1, richer
        fit = fit if method == "ml" else fitted(terms, method)
    else:
        fit = fitted(terms, method)
    model = Sum(fit.model.terms[1:])
    try:
        grid, step = on_grid(y, seconds)
        correlation = _autocorrelation(grid)
        return _AxisNoise(
            axis.name,
            model,
            fit,
            step * np.arange(len(correlation), dtype=np.float64),
            correlation,
            BlockMeans.of(y, seconds),
        )
    except InputError:
        return _AxisNoise(axis.name, model, fit, np.zeros(0), np.zeros(0), None)


def _autocorrelation(y: Floats) -> Floats:
    """Up to a quarter of the record, from the pairs of epochs that are present."""
    rows = np.array([np.nan_to_num(y - np.nanmean(y)), ~np.isnan(y)])
    sums, pairs = np.fft.irfft(np.abs(np.fft.rfft(rows, 2 * len(y))) ** 2)[:, : len(y) // 4 + 1]
    correlation: Floats = sums / np.where(pairs > 0.5, pairs, np.nan) / (sums[0] / pairs[0])
    return correlation


def _term_rows(axis: _AxisNoise) -> list[list[str]]:
    rows, values, errors = [], axis.fit.parameters, axis.fit.parameter_std
    for label, _ in axis.model._labelled():
        error, time = errors[f"{label}.sigma"], ""
        if alpha := values.get(f"{label}.alpha"):
            relative = errors[f"{label}.alpha"] / alpha
            time = f"{format_duration(1 / alpha)} (alpha {alpha:.3g}/s" + (
                f" ± {100 * relative:.0f} %)" if relative < 10 else ", not determined)"
            )
        sigma = format_length(values[f"{label}.sigma"]) + (
            f" ± {1000 * error:.2g} mm" if np.isfinite(error) else ", not determined"
        )
        rows.append([axis.name, "Gauss-Markov" if alpha else "white", sigma, time])
    return rows


def _plot(source: str, axes: list[_AxisNoise]) -> bytes:
    from geokalman.report.render import png as plots

    with plots.figure(f"Noise of {source}", 11, 1.2 + 2.4 * len(axes)) as figure:
        grid = figure.subplots(len(axes), 2, sharex="col", squeeze=False)
        for (left, right), axis in zip(grid, axes, strict=True):
            assert axis.blocks is not None
            durations = axis.blocks.lengths * axis.lags[1]
            # Summed from the longest blocks down, the differences give the variances of the means again.
            observed, fitted = (
                1000 * np.sqrt(np.cumsum(d[::-1])[::-1])
                for d in (axis.blocks.observed, axis.blocks.expected(axis.model))
            )
            left.loglog(durations, observed, "o", color=plots.TRUTH, markersize=4, label="observed")
            left.loglog(durations, fitted, color=plots.ESTIMATE, label="fitted")
            left.loglog(
                durations,
                observed[0] / np.sqrt(axis.blocks.lengths),
                ":",
                color=plots.OBSERVED,
                label="if the noise were white",
            )
            left.set_ylim(0.3 * min(observed.min(), fitted.min()), 1.5 * max(observed.max(), fitted.max()))
            left.set_ylabel(f"{axis.name.capitalize()}: std of means (mm)")
            shown = np.unique(np.geomspace(1, len(axis.lags) - 1, 150).astype(int))
            right.semilogx(axis.lags[shown], axis.correlation[shown], ".", color=plots.TRUTH, markersize=3)
            right.semilogx(axis.lags[shown], axis.fitted_correlation(axis.lags[shown]), color=plots.ESTIMATE)
            right.set_ylabel("Autocorrelation")
            plots.label_logarithmic(left.yaxis, (1, 2, 5))
        for panel in grid[-1]:
            plots.label_logarithmic(panel.xaxis, (1,))
        grid[-1, 0].set_xlabel("Length of a block (s)")
        grid[-1, 1].set_xlabel("Lag (s)")
        plots.shared_legend(figure)
        return plots.as_png(figure)
