"""What all commands share: reading options, settings files, units, and how errors end a run."""

import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from geokalman import _units
from geokalman.errors import GeokalmanError, GeokalmanWarning, InputError
from geokalman.formats.options import FORMATS, Options

FAILED, WRONG_USAGE, ALARM = 1, 2, 3

_SERIES_OPTIONS = {
    "columns": ("NAMES", "A table's columns in order (time,east_mm,-,up_mm), or by heading (up=Settlement)."),
    "target": ("NAME", "The one point to read from a file that holds several."),
    "unit": ("UNIT", "The unit of lengths that state none: m, mm, ft, ..."),
    "date_order": ("ORDER", "How to read a date such as 01/02/2024: dmy, mdy or ymd."),
    "timezone": ("ZONE", "The zone of times that state none: UTC, GPS, +02:00 or Europe/Vienna."),
    "date": ("YYYY-MM-DD", "The first day of a file that has only times of day or seconds."),
    "format": ("NAME", f"The input's format, if it is not recognised: {', '.join(FORMATS)}."),
}
_SHOT_OPTIONS = _SERIES_OPTIONS | {
    "angle_unit": ("UNIT", "The unit of angles that state none: gon, deg, rad, or dms for ddd.mmss."),
    "year": ("YEAR", "The year of the first shot, for a GSI file that has none."),
}

# A command's parameter of one of these types becomes the reading options on the command line.
# It receives those that were given, ready for `read(path, **reading)` or `read_shots(path, **reading)`.
SeriesReading: TypeAlias = Annotated[dict[str, Any], "series"]
ShotReading: TypeAlias = Annotated[dict[str, Any], "shots"]


def _quantity(parse: Callable[[str], float], metavar: str) -> Callable[..., Any]:
    def parser(text: str | float) -> float:
        try:
            return parse(text) if isinstance(text, str) else text
        except InputError as error:
            raise typer.BadParameter(str(error)) from error

    return functools.partial(typer.Option, parser=parser, metavar=metavar)


# Like `typer.Option`, for a float in seconds, metres or radians that is typed with its unit:
# `ahead: Annotated[float | None, duration_option(help="...")] = None`.
duration_option = _quantity(_units.parse_duration, "DURATION")
length_option = _quantity(_units.parse_length, "LENGTH")
speed_option = _quantity(_units.parse_speed, "SPEED")
angle_option = _quantity(_units.parse_angle, "ANGLE")


def command(app: typer.Typer, function: Callable[..., None], name: str | None = None) -> None:
    """Add a command, with `--settings`, its reading options, and errors that end in one message.

    The function ends with an alarm by raising `typer.Exit(ALARM)`.
    """
    parameters, reading, offered = [], None, {}
    for parameter in inspect.signature(function, eval_str=True).parameters.values():
        if parameter.annotation in (SeriesReading, ShotReading):
            reading = parameter.name
            offered = _SERIES_OPTIONS if parameter.annotation == SeriesReading else _SHOT_OPTIONS
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    for option, (metavar, text) in offered.items():
        flag = "--" + option.replace("_", "-")
        parameters.append(
            _parameter(option, str, typer.Option(flag, metavar=metavar, help=text, callback=_check))
        )
    text = "A TOML file whose keys are this command's options. The command line wins."
    settings = typer.Option(
        "--settings", metavar="FILE.toml", help=text, is_eager=True, callback=_apply_settings
    )
    parameters.append(_parameter("settings", Path, settings))

    def run(**arguments: Any) -> None:
        del arguments["settings"]
        if reading is not None:
            given = {option: arguments.pop(option) for option in offered}
            arguments[reading] = {option: value for option, value in given.items() if value is not None}
        _run_reporting(function, arguments)

    run.__doc__ = function.__doc__
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name or function.__name__)(run)


def _parameter(name: str, kind: type, option: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _check(parameter: typer.CallbackParam, value: str | None) -> str | None:
    try:
        Options.of({str(parameter.name): value})
    except InputError as error:
        raise _stop(str(error), WRONG_USAGE) from error
    return value


def _stop(message: str, status: int) -> typer.Exit:
    typer.echo(f"Error: {message}", err=True)
    return typer.Exit(status)


def _run_reporting(function: Callable[..., None], arguments: dict[str, Any]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", GeokalmanWarning)
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
        try:
            function(**arguments)
        except GeokalmanError as error:
            raise _stop(str(error), FAILED) from error
        except MemoryError as error:
            raise _stop("There is not enough memory. Process a shorter record.", FAILED) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            raise _stop(
                f"{error.filename or 'Input or output'}: {error.strerror or error}.", FAILED
            ) from error


def _apply_settings(context: typer.Context, path: Path | None) -> Path | None:
    """Make a settings file's values the defaults, to be parsed as if they had been typed."""
    if path is None:
        return None
    from geokalman.formats.stored.toml import check_keys, load_toml

    options: dict[str, Any] = {
        flag.removeprefix("--"): option
        for option in context.command.params
        for flag in option.opts
        if flag.startswith("--") and flag != "--settings"
    }
    defaults: dict[str, Any] = {}
    try:
        for written, value in load_toml(path).items():
            key = written.replace("_", "-")
            if key not in options:
                check_keys({written: value}, options, str(path))
            option, items = options[key], value if isinstance(value, list) else [value]
            if option.name in defaults:
                raise InputError(f"{path}: {key} is set twice.")
            if any(isinstance(item, dict | list) for item in items):
                raise InputError(f"{path}: {written} takes a value or a list of values, not a table.")
            typed = [str(item) for item in items]
            defaults[str(option.name)] = typed if option.multiple or option.nargs != 1 else ",".join(typed)
            try:
                option.process_value(context, defaults[str(option.name)])
            except typer.BadParameter as error:
                raise InputError(f"{path}: {written}: {error.message}") from error
    except InputError as error:
        raise _stop(str(error), WRONG_USAGE) from error
    context.default_map = defaults
    return path
