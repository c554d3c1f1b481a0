"""The standard set of filter variants, on one axis of a file or on simulated runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from geokalman._typing import Floats, Times
from geokalman.analysis.axis import noise_std, screened, unusable
from geokalman.analysis.motion import Candidate, best_of, compare_motions, evaluate, noise_terms
from geokalman.analysis.selection import Source, check_choice, load_point, select
from geokalman.analysis.steps import ChannelSeries
from geokalman.errors import InputError
from geokalman.estimation.comparison import Comparison, compare
from geokalman.estimation.filtering import smooth
from geokalman.estimation.options import Gate
from geokalman.estimation.simulation import simulate
from geokalman.formats.geodesy import local_axes
from geokalman.formats.series import Series
from geokalman.kernels.forms import FORMS
from geokalman.models.checks import whole_number
from geokalman.models.sums import Sum
from geokalman.report.document import Page, Panel, Picture, Section, Table
from geokalman.workflows.demo import crank_experiment
from geokalman.workflows.result import Result, summary_of
from geokalman.workflows.run import default_longest_blunder
from geokalman.workflows.verdict import MOTION_NAMES

_CRANK_RUNS = 24
_Q_FACTORS = (0, 0.01, 100, 10_000)
_READING = (
    "A fitting variant has the lowest BIC, a mean d²/D near 1 and no correlation, and does not diverge. "
    "A small band proves nothing, and BIC can hardly tell slow noise from a random walk: only a truth or a "
    "static record can."
)


def standard_variants(track: ChannelSeries, candidates: Mapping[str, Candidate]) -> dict[str, dict[str, Any]]:
    """The variants by theme, with parameters fitted on one series."""
    best = best_of(candidates)
    # Lags, gates and q need a model with process noise. Where the data ask for none, it gets a nominal one.
    gains = {
        motion: candidates[motion].log_likelihood - candidates[without].log_likelihood
        for motion, without in (("random-walk", "still"), ("kinematic", "velocity"))
    }
    wandering = best_of(
        {"random-walk": candidates["random-walk"]}
        | ({"kinematic": candidates["kinematic"]} if gains["kinematic"] > 1 else {})
    )
    key = next(key for key in wandering.fit.parameters if key.startswith(("random_walk", "kinematic")))
    sigma = wandering.fit.parameters[key]
    if wandering.motion == "random-walk":
        sigma = max(sigma, 0.3 * noise_std(wandering.model) / track.sampling.seconds[0, -1] ** 0.5)
    base, moving = MOTION_NAMES[best.motion], MOTION_NAMES[wandering.motion]

    def with_q(factor: float) -> Any:
        return replace(wandering.fit, model=wandering.model._with({key: sigma * factor**0.5}))

    white = {
        f"{MOTION_NAMES[m]}, white noise": evaluate(m, noise_terms(0), track).fit
        for m in dict.fromkeys((best.motion, "random-walk"))
    }
    return {
        "Motion models": {MOTION_NAMES[motion]: candidate.fit for motion, candidate in candidates.items()},
        "White noise only": white,
        "Forms": {f"{base}, {form} form": (best.fit, {"form": form}) for form in FORMS if form != "joseph"},
        "Lags": {
            f"{moving}, " + (f"lag {lag}" if lag else "filter"): (with_q(1), {"lag": lag})
            for lag in (0, 3, 30)
        },
        "Gating and adaptation": {
            f"{moving}, gate 4": (with_q(1), {"gate": 4}),
            f"{moving}, down-weighting": (with_q(1), {"gate": Gate(4, action="downweight")}),
            f"{moving}, adaptive Q": (with_q(1), {"adapt": "process"}),
            f"{moving}, adaptive R": (with_q(1), {"adapt": "measurement"}),
        },
        "Process noise": {f"{moving}, q x {factor:g}": with_q(factor) for factor in _Q_FACTORS},
    }


def _true_values(truth: Source, series: Series, axis: str, reading: dict[str, Any]) -> Floats:
    """The truth at the series' epochs, in its frame."""
    known = load_point(
        truth,
        {}
        if isinstance(truth, Series)
        else {k: v for k, v in reading.items() if k not in ("columns", "format", "target")},
    )[0]
    if axis not in known.channels:
        raise InputError(f"The truth has no {axis} axis: it has {', '.join(known.channels)}.")
    if known.origin.frame != series.origin.frame:
        raise InputError(
            "One of the series and its truth is geographic and the other local. Give both in one frame."
        )
    own, other = series.channels.index(axis), known.channels.index(axis)
    if known.origin.frame == "ecef":
        offset = (
            local_axes(np.array(series.origin.coordinates))
            @ np.subtract(known.origin.coordinates, series.origin.coordinates)
        )[own]
    else:
        offset = known.origin.coordinates[other] - series.origin.coordinates[own]
    at, given = ((time - series.time[0]) / np.timedelta64(1, "s") for time in (series.time, known.time))
    values: Floats = np.interp(at, given, known.values[:, other] + offset, left=np.nan, right=np.nan)
    if np.isnan(values).all():
        raise InputError(
            f"The truth runs from {known.time[0]} to {known.time[-1]}, and covers no epoch of the series."
        )
    return values


def run_compare(
    source: Source | None = None,
    *,
    axis: str | None = None,
    truth: Source | None = None,
    runs: int | None = None,
    quality: str = "best",
    skip: float = 0.0,
    **reading: Any,
) -> Result:
    """Do what `geokalman compare` does. The result's table has one row for each variant.

    Args:
        source: as for `run`. Without one, the data are simulated crank experiments.
        axis: the one to compare on; by default the one that varies most.
        truth: a file or a `Series` with the true positions.
        runs: compare on so many seeded simulations instead of on the record. They have the noise of its best
            fitting model, and that model's motion or the truth.
    """
    runs = None if runs is None else whole_number(runs, "runs", 1)
    if source is None and truth is not None:
        raise InputError("A truth needs the file that it is the truth of.")
    series, files = (crank_experiment(0)[0], []) if source is None else load_point(source, reading)
    selection = select(series, quality, "equal", skip)
    series = selection.series
    usable = [
        name for name, column in zip(series.channels, series.values.T, strict=True) if not unusable(column)
    ]
    widest = max(
        usable,
        key=lambda name: float(np.nanstd(series.values[:, series.channels.index(name)])),
        default=series.channels[0],
    )
    axis = check_choice("axis", axis or widest, series.channels)
    channel = series.channels.index(axis)
    y = np.ascontiguousarray(series.values[:, channel])
    if reason := unusable(y):
        raise InputError(f"{series.name}: nothing can be compared, since the {axis} series {reason}.")
    track = replace(screened(y, selection.sampling(channel), default_longest_blunder(selection)), steps={})
    candidates = compare_motions(track, None, {})
    themes = standard_variants(track, candidates)
    true = None if truth is None else _true_values(truth, series, axis, reading)
    what = f"The {axis} axis of {series.name}, {len(y):,} epochs"
    batch = y[None]
    if source is None:
        made = [crank_experiment(seed) for seed in range(runs or _CRANK_RUNS)]
        batch, true = np.array([each.values[:, channel] for each, _ in made]), made[0][1][:, channel]
        what = f"The {axis} axis of {len(batch)} simulated crank experiments, {len(y):,} epochs each"
    elif runs is not None:
        batch, true = _simulated(best_of(candidates).model, track, series.time, true, runs)
        what = f"{runs} simulated records like the {axis} axis of {series.name}, {len(y):,} epochs each"
    variants = {name: variant for theme in themes.values() for name, variant in theme.items()}
    comparison = compare(
        variants, batch[..., None], truth=None if true is None else true[..., None], t=series.time
    )
    settings = {
        "axis": axis,
        "truth": truth if not isinstance(truth, Series) else truth.name,
        "runs": runs,
        "quality": quality,
        "skip_s": skip,
        **reading,
    }
    first_truth = None if true is None else np.atleast_2d(true)[0]
    panels = [
        Panel(
            f"{theme} (mm)",
            series.time,
            observed=batch[0],
            truth=first_truth,
            others=[
                (name, comparison.estimates[name][0][:, 0]) for name in names if name in comparison.estimates
            ],
        )
        for theme, names in themes.items()
        if theme != "Forms"
    ]
    return _result(comparison, what, [*series.notes, *selection.notes], files, settings, panels)


def _simulated(
    model: Any, track: ChannelSeries, time: Times, true: Floats | None, runs: int
) -> tuple[Floats, Floats]:
    """Observations and truth, as (runs, epochs). A diffuse velocity starts at the record's."""
    noise = simulate(Sum(model.terms[1:]), len(time), t=time, series=runs, seed=0).observations[..., 0]
    if true is None:
        true = simulate(model.terms[0], len(time), t=time, series=runs, seed=1).observations[..., 0]
        estimate = smooth(model, track.y, t=time)
        if "kinematic.velocity" in estimate.state_names:
            true = true + estimate.state[0, 1] * track.sampling.seconds
    return noise + true, true


def _result(
    comparison: Comparison,
    what: str,
    notes: list[str],
    files: list[str],
    settings: dict[str, Any],
    panels: list[Panel],
) -> Result:
    header, *rows = comparison._cells(1000, " (mm)")
    table, columns = Table(header, rows), comparison.table
    best = str(columns["variant"][np.nanargmin(columns["bic"])])
    verdict = f"The lowest BIC: {best}."
    if "rms_error" in columns:  # in single precision, forms that differ by rounding tie
        verdict += f" The smallest error: {columns['variant'][np.nanargmin(columns['rms_error'].astype(np.float32))]}."
    listed = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    summary = summary_of(
        "compare",
        input={"files": files, "description": what},
        settings=settings,
        variants=listed,
        steps=[],
        notes=notes,
    )
    lines = [
        what,
        *(f"Note: {note}" for note in notes),
        "",
        *table.lines(),
        *comparison._notes(),
        "",
        verdict,
        _READING,
    ]

    def plot() -> bytes:
        from geokalman.report.render import png as plots

        with plots.figure(what, 11, 1 + 2.1 * len(panels)) as figure:
            for axes, panel in zip(figure.subplots(len(panels), sharex=True), panels, strict=True):
                plots.draw_panel(axes, panel)
                axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, markerscale=3)
            plots.label_time(axes, True)
            return plots.as_png(figure)

    def page(png: bytes) -> Page:
        sections = [
            Section("Variants", [table, *comparison._notes(), *notes]),
            Section("Estimates", [Picture(png, "Each variant's estimate")]),
        ]
        return Page("Filter variants", what, verdict, "unsure", [_READING], (), sections)

    return Result(columns, summary, lines, plot, page, _table_name="variants")
