"""Reading every sheet of a workbook, and saying which were not read."""

from collections.abc import Callable
from typing import TypeVar

from geokalman.errors import InputError
from geokalman.formats.log import Log
from geokalman.formats.source import Source

Content = TypeVar("Content")


def read_sheets(source: Source, parse: Callable[[Source], Content], log: Log) -> list[tuple[Source, Content]]:
    """The sheets that can be read, each with its content. Any other file counts as one sheet."""
    read, failed = [], []
    for sheet in source.sheets or (source,):
        try:
            read.append((sheet, parse(sheet)))
        except InputError as error:
            failed.append((sheet, error))
    if not read:
        raise max(failed, key=lambda failure: len(failure[0].data))[1]  # a cover sheet's error is of no help
    for _, reason in failed:
        log.warn(f"A sheet is not read. {reason}")
    return read
