"""Kalman filtering for geodetic deformation monitoring.

The names in `__all__` are the public interface; the modules behind them are private. Each is imported
on first use, so that `import geokalman` and `geokalman --help` stay quick.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from geokalman._version import __version__ as __version__

if _TYPE_CHECKING:
    from geokalman.errors import GeokalmanError as GeokalmanError
    from geokalman.errors import GeokalmanWarning as GeokalmanWarning
    from geokalman.formats.reader import read as read
    from geokalman.formats.series import Quality as Quality
    from geokalman.formats.series import Series as Series
    from geokalman.formats.shot_reader import read_shots as read_shots
    from geokalman.formats.shots import Shots as Shots

_HOMES = {
    "GeokalmanError": "errors",
    "GeokalmanWarning": "errors",
    "read": "formats.reader",
    "Series": "formats.series",
    "Quality": "formats.series",
    "read_shots": "formats.shot_reader",
    "Shots": "formats.shots",
}

__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return sorted(_HOMES)


if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'geokalman' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f"geokalman.{_HOMES[name]}"), name)
        return value
