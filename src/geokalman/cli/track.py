"""`geokalman track`."""

from typing import Annotated, Literal

import typer

from geokalman.cli.output import DEFAULT_FOLDER, InputFiles, OutputFolder, Parquet, Report, finish
from geokalman.cli.run import Influences
from geokalman.cli.shared import ShotReading, duration_option, length_option
from geokalman.cli.survey import AngleStd, Compare, DistanceStd, Lag


def track(
    files: InputFiles,
    reading: ShotReading,
    output: OutputFolder = DEFAULT_FOLDER,
    method: Annotated[
        Literal["extended", "unscented", "linear"],
        typer.Option(help="extended and unscented take the raw readings; linear takes coordinates."),
    ] = "extended",
    delay: Annotated[
        float | None, duration_option(help="By how much each distance is older than its angles: 50ms.")
    ] = None,
    lag: Lag = None,
    compare: Compare = False,
    angle_std: AngleStd = None,
    distance_std: DistanceStd = None,
    coordinate_std: Annotated[
        float | None, length_option(help="For linear: the standard deviation of each coordinate.")
    ] = None,
    q: Annotated[
        float | None,
        typer.Option(
            "--q", min=0, metavar="VARIANCE", help="A process noise of q I an epoch. Default: fitted."
        ),
    ] = None,
    influences: Influences = None,
    report: Report = True,
    parquet: Parquet = False,
) -> None:
    """Find the trajectory and velocity of one moving prism."""
    from geokalman.workflows.track import run_track

    result = run_track(
        files,
        method=method,
        delay=delay or 0.0,
        lag=lag,
        compare=compare,
        angle_std=angle_std,
        distance_std=distance_std,
        coordinate_std=coordinate_std,
        q=q,
        influences=influences,
        **reading,
    )
    finish(result, output, report, parquet)
