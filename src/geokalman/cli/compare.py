"""`geokalman compare`."""

from pathlib import Path
from typing import Annotated

import typer

from geokalman.cli.output import OutputFolder, Parquet, Report, finish
from geokalman.cli.run import KeptQuality, Skip
from geokalman.cli.shared import SeriesReading


def compare(
    reading: SeriesReading,
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...", help="A coordinate series. Default: simulated crank experiments."
        ),
    ] = None,
    output: OutputFolder = Path("geokalman-comparison"),
    axis: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The axis to compare on. Default: the one that varies most."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The true positions, for errors and coverage.")
    ] = None,
    runs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Compare on N seeded simulations of the record.")
    ] = None,
    quality: KeptQuality = "best",
    skip: Skip = None,
    report: Report = True,
    parquet: Parquet = False,
) -> None:
    """Compare filter variants: noise, motion models, forms, lags, gating, adaptation and q."""
    from geokalman.workflows.compare import run_compare

    result = run_compare(
        files or None, axis=axis, truth=truth, runs=runs, quality=quality, skip=skip or 0.0, **reading
    )
    finish(result, output, report, parquet)
