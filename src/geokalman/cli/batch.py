"""`geokalman batch`."""

import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from geokalman.cli.output import DEFAULT_FOLDER, OutputFolder, Parquet
from geokalman.cli.shared import FAILED, Keywords, ShotReading
from geokalman.errors import InputError
from geokalman.workflows.batch.settings import BatchSettings


def batch(
    options: Annotated[Keywords, BatchSettings],
    reading: ShotReading,
    paths: Annotated[
        list[str] | None,
        typer.Argument(metavar="PATH...", help="Folders, files or quoted patterns. Each file is a campaign."),
    ] = None,
    output: OutputFolder = DEFAULT_FOLDER,
    listed: Annotated[
        Path | None,
        typer.Option("--list", metavar="FILE", help="A file with one path a line; - is standard input."),
    ] = None,
    report: Annotated[
        bool, typer.Option("--report/--no-report", help="Write plot.png and report.html for each campaign.")
    ] = True,
    parquet: Parquet = False,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The local cores to use. Default: all.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
) -> None:
    """Process a backlog of campaigns, and list them in one index.

    Does `run` on each file, or `survey` if it holds shots. Started again, it redoes only what has changed.
    A bad file is listed with its reason, the rest go on, and the exit status is 1.
    """
    if not paths and listed is None:
        raise typer.BadParameter("Name folders, files or patterns, or give --list.", param_hint="PATH...")
    if workers is not None and scheduler is not None:
        raise typer.BadParameter(
            "It is for local cores: leave it out with --scheduler.", param_hint="--workers"
        )
    from geokalman.workflows.batch.backlog import run_batch

    # Dask would log a lost connection with a traceback, before our own message.
    logging.getLogger("distributed.client").disabled = True
    result = run_batch(
        [*(paths or ()), *(() if listed is None else _read_list(listed))],
        output,
        report=report,
        parquet=parquet,
        workers=workers,
        scheduler=scheduler,
        **options,
        **reading,
    )
    typer.echo(str(result))
    typer.echo(f"\nWrote index.{'parquet' if parquet else 'csv'} and index.html to {output}.")
    if result.summary["failed"]:
        raise typer.Exit(FAILED)


def _read_list(path: Path) -> list[str]:
    from geokalman.formats.source import read_bytes, to_utf8

    data = sys.stdin.buffer.read() if str(path) == "-" else read_bytes(path)
    lines = [os.fsdecode(line).strip() for line in to_utf8(data).split(b"\n")]
    if any("\0" in line for line in lines):
        raise InputError(f"{path} is not a list of paths. Write one path a line.")
    if not (paths := [line for line in lines if line and not line.startswith("#")]):
        raise InputError(f"{path} lists no file. Write one path a line.")
    return paths
