"""Writes what the docs take from the code: `python -m docs.generate`."""

import inspect
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer

import geokalman as gk
from geokalman.cli.main import app

DOCS = Path(__file__).parent
SHARED_OPTIONS = (
    "columns",
    "target",
    "unit",
    "date-order",
    "timezone",
    "date",
    "format",
    "angle-unit",
    "year",
)


def commands():
    return typer.main.get_command(app).commands


def choices_of(command, option):
    """The words that an option takes, if it lists them."""
    function = next(each.callback for each in app.registered_commands if each.name == command)
    kind = function.__annotations__[option.name].__origin__
    return next((get_args(each) for each in (kind, *get_args(kind)) if get_origin(each) is Literal), ())


def arguments(function):
    """Each parameter as it is written in a signature, without its type."""
    listed = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return [p for p in listed if p.name != "self" and not p.name.startswith("_")]


def members(kind):
    """The public methods of a class, with those that it inherits from the package."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("geokalman")]
    names = sorted({name for base in own for name in vars(base) if not name.startswith("_")})
    return {
        name: getattr(kind, name)
        for name in names
        if inspect.isroutine(found := getattr(kind, name, None)) and callable(found)
    }


def is_made_by_users(kind):
    """Results are only received, so their constructors are not public."""
    results = ("Adjustment", "Estimate", "Fit", "Forecast", "Imprecision", "Result")
    return kind.__name__ not in results and not issubclass(kind, BaseException | int)


def _entry(name, function, described=None):
    call = name if function is None else f"{name}{inspect.Signature(arguments(function))}"
    text = inspect.cleandoc((described or function).__doc__ or "")
    return call + "".join(f"\n    {line}".rstrip() or "\n" for line in text.splitlines())


def reference():
    lines = [
        "# Reference",
        "",
        "`python -m docs.generate` writes this page from the code.",
        "",
        "## Commands",
        "",
        "Durations and lengths carry units (`6d`, `5mm`). Every command takes `--settings FILE.toml`, and those",
        "that read files take the [reading options](formats.md#options). The exit status is 0 when done, 1 on a",
        "failure, 2 on wrong usage, 3 when done with an alarm, and 4 with attention or a fault of a monitor. Each",
        "command is one call in Python: `run`, `run_demo`, `run_noise` and so on, and `read` or",
        "`read_shots` for `convert`.",
    ]
    for name, command in commands().items():
        lines += [
            "",
            f"### geokalman {name}",
            "",
            inspect.cleandoc(command.help),
            "",
            "| Option | Meaning |",
            "|---|---|",
        ]
        for option in command.params:
            flags = [flag for flag in (*option.opts, *option.secondary_opts) if flag.startswith("-")]
            if not any(flag[2:] in (*SHARED_OPTIONS, "settings") for flag in flags):
                choices = "" if option.metavar else ", ".join(choices_of(name, option))
                shown = " ".join([", ".join(flags), option.metavar or ""]).strip()
                default = isinstance(option.default, str | Path) and f"Default: `{option.default}`."
                text = " ".join(filter(None, (option.help, choices and f"One of {choices}.", default)))
                lines.append(f"| `{shown}` | {text} |")
    lines += ["", "## Python"]
    for name in sorted(gk.__all__, key=str.lower):
        value = getattr(gk, name)
        if inspect.isclass(value):
            entries = [_entry(name, value if is_made_by_users(value) else None, value)]
            entries += [_entry(f"{name}.{key}", method) for key, method in members(value).items()]
        else:
            entries = [_entry(name, value)]
        lines += ["", f"### {name}", "", "```text", "\n\n".join(entries), "```"]
    return re.sub(r" at 0x\w+", "", "\n".join(lines)) + "\n"


if __name__ == "__main__":
    (DOCS / "reference.md").write_text(reference(), encoding="utf-8")
    (DOCS / "images" / "demo.png").write_bytes(gk.run_demo()._report_files["plot.png"])
