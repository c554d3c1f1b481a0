"""A document as an HTML page: one file that needs no network and runs no script."""

import base64
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from urllib.parse import quote

import jinja2

from geokalman._options import UNIT_SUFFIXES, Kind
from geokalman._version import __version__
from geokalman.analysis.verdict import State
from geokalman.report import units
from geokalman.report.document import Document, Figure, Section, Table

_TONES = {State.MOVED: "moved", State.STILL: "still"}
_FORMATS: dict[Kind, Callable[[float], str]] = {
    Kind.SPEED: units.format_speed,
    Kind.DURATION: units.format_duration,
    Kind.LENGTH: units.format_length,
    Kind.ANGLE: units.format_angle,
}


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests |= {
        "table": lambda part: isinstance(part, Table),
        "figure": lambda part: isinstance(part, Figure),
    }
    environment.filters["path"] = quote
    return environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))


def _setting(key: str, value: object) -> tuple[str, str]:
    """A row of the table of settings. The unit goes from the key to the value."""
    shown = ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    for kind, suffix in UNIT_SUFFIXES.items():
        if key.endswith(suffix) and isinstance(value, float):
            key, shown = key.removesuffix(suffix), _FORMATS[kind](value)
    return key.replace("_", " "), shown


def render(document: Document, plot: bytes | None = None) -> bytes:
    """`plot` is the document's main figure, if that has been drawn already."""

    def picture(figure: Figure) -> str:
        from geokalman.report.render import png

        return base64.b64encode(plot if plot and figure is document.plot else png.render(figure)).decode()

    given = {"files": document.input.get("files"), **document.settings}
    settings = [_setting(key, value) for key, value in given.items() if value not in (None, (), [])]
    sections = [
        Section("Result", list(filter(None, [document.plot, *document.overview, document.assumption]))),
        *document.sections,
        Section("Input and settings", [*document.notes, Table(("Setting", "Value"), settings)]),
    ]
    tone = _TONES.get(document.verdict.state, "unsure") if document.verdict else "unsure"
    page = _template().render(
        page=document, tone=tone, sections=sections, picture=picture, version=__version__
    )
    return page.encode(errors="replace")
