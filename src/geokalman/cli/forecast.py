"""`geokalman forecast`: the series to come, with bands."""

from typing import Annotated, Literal

import typer

from geokalman.cli.output import DEFAULT_FOLDER, InputFiles, OutputFolder, Parquet, Report, finish
from geokalman.cli.run import KeptQuality, Skip
from geokalman.cli.shared import SeriesReading, duration_option


def _check_order(text: str | None) -> str | None:
    if text is not None and not all(part.strip().isdecimal() for part in text.split(",")):
        raise typer.BadParameter(f"{text!r} is not an order. Write whole numbers, such as 0,1,1.")
    return text


def forecast(
    files: InputFiles,
    reading: SeriesReading,
    output: OutputFolder = DEFAULT_FOLDER,
    ahead: Annotated[
        float | None, duration_option(help="How far: 6d. Default: a fifth of the record.")
    ] = None,
    method: Annotated[
        Literal["auto", "arima", "terms"],
        typer.Option(help="ARIMA, or the terms that run finds. auto takes terms for a daily series."),
    ] = "auto",
    step: Annotated[
        float | None, duration_option(help="Between the forecast's epochs. Default: chosen.")
    ] = None,
    season: Annotated[
        float | None, duration_option(help="ARIMA's season: 24h, or 0 for none. Default: chosen.")
    ] = None,
    order: Annotated[
        str | None,
        typer.Option(metavar="p,d,q[,P,D,Q]", callback=_check_order, help="ARIMA's order. Default: chosen."),
    ] = None,
    quality: KeptQuality = "best",
    skip: Skip = None,
    report: Report = True,
    parquet: Parquet = False,
) -> None:
    """Predict a coordinate series, with bands and a back-test.

    Chooses a model for each axis, leaves outliers out, and tests the method on the end of the record.
    """
    from geokalman.workflows.forecast import run_forecast

    result = run_forecast(
        files,
        ahead=ahead,
        method=method,
        step=step,
        season=season,
        order=None if order is None else [int(part) for part in order.split(",")],
        quality=quality,
        skip=skip or 0.0,
        **reading,
    )
    finish(result, output, report, parquet)
