"""The options and the ending of every command that writes an output folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer

if TYPE_CHECKING:
    from geokalman.workflows.result import Result

DEFAULT_FOLDER = Path("geokalman-output")

InputFiles: TypeAlias = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="The files to read and join; - is standard input.")
]
OutputFolder: TypeAlias = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The output folder.")
]
Report: TypeAlias = Annotated[
    bool, typer.Option("--report/--no-report", help="Write plot.png and report.html.")
]
Parquet: TypeAlias = Annotated[
    bool, typer.Option("--parquet", help="Write tables as Parquet instead of CSV.")
]


def finish(result: "Result", output: Path, report: bool = True, parquet: bool = False) -> None:
    paths = result.save(output, report=report, parquet=parquet)
    typer.echo(str(result))
    typer.echo(f"Wrote {', '.join(path.name for path in paths)} to {output}.")
