"""`geokalman convert`: any readable file to a plain table."""

from pathlib import Path
from typing import Annotated

import typer

from geokalman.cli.shared import ShotReading
from geokalman.errors import InputError


def convert(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="The files to read and join; - is standard input.")
    ],
    reading: ShotReading,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .csv or .parquet file. Default: standard output."
        ),
    ] = None,
) -> None:
    """Write any readable file as a plain table.

    A coordinate series becomes time,east_m,north_m,up_m,... and total-station shots become
    time,target,hz_gon,zenith_gon,distance_m,... Times are UTC.
    """
    from geokalman.formats.converting import plain_table
    from geokalman.formats.writing import column_names, csv_text, write_table

    if output == Path("-"):
        output = None
    if output and output.exists() and any(file.exists() and output.samefile(file) for file in files):
        raise InputError(f"{output} is also an input. Choose another name with -o.")
    if output and output.suffix.lower() in (".xlsx", ".xls", ".gz"):
        raise InputError(f"Cannot write {output.suffix} files. End the name in .csv or .parquet.")
    columns, notes, warnings = plain_table(files, reading)
    for note in notes:
        typer.echo(f"Note: {note}", err=output is None)
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)
    if output is None:
        typer.echo(csv_text(columns), nl=False)
    else:
        if output.stem == "series" and output.exists() and column_names(output) != list(columns):
            raise InputError(f"{output} holds another table, and would be lost. Choose another name with -o.")
        write_table(output, columns)
        typer.echo(f"Wrote {len(columns['time']):,} rows to {output}.")
