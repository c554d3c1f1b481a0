"""A list of points with their given coordinates."""

import unicodedata

import numpy as np

from geokalman._typing import Floats
from geokalman.formats.options import Options
from geokalman.formats.source import PathLike, open_source
from geokalman.formats.tables.table import read_table


def read_coordinates(path: PathLike, encoding: str | None = None) -> dict[str, Floats]:
    """East, north and up in metres, by name. Up is NaN where it is not given."""
    table = read_table(open_source(path, encoding), Options.of({}))
    names, east, north, up = table.find("target", "station"), *map(table.find, ("east", "north", "up"))
    if names is None or east is None or north is None:
        raise table.error("coordinates need the headings target,east_m,north_m, and may have up_m.")
    heights = table.lengths(up) if up else np.full(len(table.rows), np.nan)
    values = np.stack([table.lengths(east), table.lengths(north), heights], axis=1)
    found: dict[str, Floats] = {}
    for text, row in zip(table.names(names).tolist(), values, strict=True):
        name = unicodedata.normalize("NFC", text)
        if name in found or np.isnan(row[:2]).any():
            raise table.error(f"{name!r} must be listed once, with its east and its north.")
        found[name] = row
    return found
