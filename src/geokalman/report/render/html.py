"""The HTML page: one file that needs no network and runs no script."""

import base64
from functools import cache
from importlib.resources import files
from urllib.parse import quote

import jinja2

from geokalman._version import __version__
from geokalman.report.document import Page, Picture, Table


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests |= {
        "table": lambda part: isinstance(part, Table),
        "picture": lambda part: isinstance(part, Picture),
    }
    environment.filters |= {"base64": lambda data: base64.b64encode(data).decode(), "path": quote}
    return environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))


def render(page: Page) -> str:
    return _template().render(page=page, version=__version__)
