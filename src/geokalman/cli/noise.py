"""`geokalman noise`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from geokalman.cli.output import InputFiles
from geokalman.cli.run import KeptQuality, Skip
from geokalman.cli.shared import SeriesReading


def noise(
    files: InputFiles,
    reading: SeriesReading,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="MODEL.toml", help="The model file. Its plot goes beside it."),
    ] = Path("noise.toml"),
    method: Annotated[
        Literal["ml", "block-means"],
        typer.Option(help="Maximum likelihood, or the variances of block means."),
    ] = "ml",
    terms: Annotated[
        int | None,
        typer.Option(min=0, max=4, help="The number of Gauss-Markov terms. Default: as the data ask."),
    ] = None,
    quality: KeptQuality = "best",
    skip: Skip = None,
) -> None:
    """Fit a noise model to the record of a fixed point, for `run --noise`."""
    from geokalman.workflows.noise import run_noise

    result = run_noise(files, method=method, terms=terms, quality=quality, skip=skip or 0.0, **reading)
    paths = result.save(output)
    typer.echo(f"{result}\n\nWrote {' and '.join(map(str, paths))}.")
