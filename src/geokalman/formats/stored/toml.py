"""TOML files that people edit: settings, noise models and influences."""

import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from geokalman._checks import nearest
from geokalman.errors import InputError
from geokalman.formats.source import PathLike, read_bytes, to_utf8

VERSION_KEY = "format_version"
_MAX_BYTES = 16 << 20


def load_toml(path: PathLike, *, keys: Collection[str] | None = None, version: int = 1) -> dict[str, Any]:
    """Read a TOML file in any encoding that editors save.

    Its optional `format_version` may be at most `version`, and is removed. With `keys`, any other
    top-level key is an error.
    """
    text = to_utf8(read_bytes(path, _MAX_BYTES)).decode().replace("\xa0", " ")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_hint(text, str(error))}") from error
    stated = table.pop(VERSION_KEY, version)
    if type(stated) is not int or stated < 1:
        raise InputError(f"{path}: {VERSION_KEY} must be a whole number, such as {version}.")
    if stated > version:
        raise InputError(f"{path} has the newer {VERSION_KEY} {stated}. Upgrade geokalman.")
    if keys is not None:
        check_keys(table, keys, str(path))
    return table


def check_keys(table: Mapping[str, Any], keys: Collection[str], where: str) -> None:
    """Refuse a key that is not among `keys`, and suggest the nearest. `where` names the file."""
    for key in table:
        if key not in keys:
            raise InputError(f"{where}: unknown key {key!r}. {nearest(key.lower(), keys)}")


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if "\\" in line:
        return "Put a path with backslashes in single quotes."
    if re.search("[“”„‘’]", line):
        return "Use straight quotes."
    return (
        'Write each setting once, as key = value, with decimal points and with text in quotes: unit = "mm".'
    )
