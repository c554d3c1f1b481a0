"""`geokalman survey`, and the options that it shares with `geokalman track`."""

from typing import Annotated, Literal, TypeAlias

import typer

from geokalman.cli.output import DEFAULT_FOLDER, InputFiles, OutputFolder, Parquet, Report, finish
from geokalman.cli.run import Influences
from geokalman.cli.shared import ShotReading, angle_option, length_option

Lag: TypeAlias = Annotated[
    int | None,
    typer.Option(
        min=0, metavar="EPOCHS", help="Smooth only so far back; 0 filters. Default: the whole record."
    ),
]
AngleStd: TypeAlias = Annotated[
    float | None, angle_option(help="The standard deviation of an angle: 1arcsec. Default: fitted.")
]
DistanceStd: TypeAlias = Annotated[
    float | None, length_option(help="The standard deviation of a distance: 0.6mm. Default: fitted.")
]
Compare: TypeAlias = Annotated[bool, typer.Option("--compare", help="Plot the methods side by side.")]


def survey(
    files: InputFiles,
    reading: ShotReading,
    output: OutputFolder = DEFAULT_FOLDER,
    reference: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,C", help="The stable targets. Default: all that agree with each other."),
    ] = None,
    method: Annotated[
        Literal["kalman", "l1", "l2", "danish", "l1+l2", "huber", "las"],
        typer.Option(help="kalman filters over time; the others solve each cycle for itself."),
    ] = "kalman",
    lag: Lag = None,
    compare: Compare = False,
    atmosphere: Annotated[
        bool | None,
        typer.Option(
            "--atmosphere/--no-atmosphere",
            help="Correct distances for the file's weather. Default: if that makes them steadier.",
        ),
    ] = None,
    angle_std: AngleStd = None,
    distance_std: DistanceStd = None,
    influences: Influences = None,
    report: Report = True,
    parquet: Parquet = False,
) -> None:
    """Find how a robot's targets moved, from its shots.

    Forms cycles, takes out pillar rotation, refraction and scale, checks the references, rejects blunders,
    finds steps, and smooths.
    """
    from geokalman.workflows.survey import run_survey

    result = run_survey(
        files,
        reference=",".join(reference or ()),
        method=method,
        lag=lag,
        compare=compare,
        atmosphere=atmosphere,
        angle_std=angle_std,
        distance_std=distance_std,
        influences=influences,
        **reading,
    )
    finish(result, output, report, parquet)
