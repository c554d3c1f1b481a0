"""`geokalman run`, and the analysis options that it shares with other commands."""

from pathlib import Path
from typing import Annotated, Literal, TypeAlias

import typer

from geokalman.cli.output import DEFAULT_FOLDER, InputFiles, OutputFolder, Parquet, Report, finish
from geokalman.cli.shared import SeriesReading, duration_option

Motion: TypeAlias = Annotated[
    Literal["auto", "still", "velocity", "random-walk", "kinematic"],
    typer.Option(help="The motion model. auto chooses one for each axis."),
]
Noise: TypeAlias = Annotated[
    Path | None,
    typer.Option(
        metavar="MODEL.toml", help="A noise model from `geokalman noise`. Default: fitted on the record."
    ),
]
Forces: TypeAlias = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A table of forces over time, such as water level or temperature, to explain the movement.",
    ),
]
KeptQuality: TypeAlias = Annotated[
    Literal["best", "all", "fixed", "float", "ppp", "dgps", "sbas", "single", "dead-reckoning"],
    typer.Option(
        metavar="QUALITY", help="The solutions to keep: best, all, or the worst one (fixed, float, ppp, ...)."
    ),
]
Weights: TypeAlias = Annotated[
    Literal["sigmas", "covariance", "equal"],
    typer.Option(help="Weigh epochs by the file's sigmas, by its full covariances, or equally."),
]
Skip: TypeAlias = Annotated[
    float | None, duration_option(help="Leave out the start, while a solution converges: 20min.")
]
LongestBlunder: TypeAlias = Annotated[
    float | None,
    duration_option(
        help="An abrupt excursion that is over within this time is a blunder. Default: 60s or 2 epochs; 10d if daily."
    ),
]
Influences: TypeAlias = Annotated[
    Path | None,
    typer.Option(metavar="FILE.toml", help="Bounds on systematic errors, which a movement must exceed too."),
]


def run(
    files: InputFiles,
    reading: SeriesReading,
    output: OutputFolder = DEFAULT_FOLDER,
    motion: Motion = "auto",
    noise: Noise = None,
    forces: Forces = None,
    quality: KeptQuality = "best",
    weights: Weights = "sigmas",
    skip: Skip = None,
    longest_blunder: LongestBlunder = None,
    influences: Influences = None,
    report: Report = True,
    parquet: Parquet = False,
) -> None:
    """Find how a point moved, and how surely.

    Reads a coordinate series, rejects blunders, finds steps, fits the noise and the motion, and smooths.
    """
    from geokalman.workflows.run import run

    result = run(
        files,
        motion=motion,
        noise=noise,
        forces=forces,
        quality=quality,
        weights=weights,
        skip=skip or 0.0,
        longest_blunder=longest_blunder,
        influences=influences,
        **reading,
    )
    finish(result, output, report, parquet)
