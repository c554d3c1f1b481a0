"""`geokalman monitor`."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from geokalman.cli.output import DEFAULT_FOLDER, OutputFolder, Report
from geokalman.cli.shared import ALARM, Keywords, ShotReading
from geokalman.monitor.settings import MonitorSettings

ATTENTION_OR_FAULT = 4


@contextmanager
def _stopped_by_signals() -> Iterator[threading.Event]:
    """The first SIGINT or SIGTERM asks for a clean stop. A second one acts as it usually does."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in earlier.items():
            signal.signal(number, handler)

    def ask(*_: Any) -> None:
        restore()
        stop.set()

    for number in numbers:
        signal.signal(number, ask)
    try:
        yield stop
    finally:
        restore()


@contextmanager
def _status_shown() -> Iterator[None]:
    """A run that waits for input says on standard error when it is learning, and when it is watching."""
    log, handler = logging.getLogger("geokalman.monitor"), logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def _print_alarm(record: dict[str, Any]) -> None:
    from geokalman.monitor.alarms import level_of
    from geokalman.report.render.text import printable

    message = printable(record["message"])
    label = level_of(record).upper() if record["event"] == "raised" else record["event"]
    typer.echo(f"{record['time']} {label}: {message}")


def monitor(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A growing file of coordinates or shots; - is standard input. Or a port: "
            "tcp://HOST:PORT, serial://DEVICE?baud=9600.",
        ),
    ],
    options: Annotated[Keywords, MonitorSettings],
    reading: ShotReading,
    output: OutputFolder = DEFAULT_FOLDER,
    state: Annotated[
        Path | None,
        typer.Option(
            "--state", metavar="STATE", help="The file that says where to go on. Default: DIR/state.json."
        ),
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Wait for more, until SIGINT or SIGTERM.")] = False,
    report: Report = True,
) -> None:
    """Watch a growing file, and raise alarms.

    Goes on where the state left off, and appends to series.csv and alarms.jsonl. The exit status is 3 if an
    alarm is new or still stands, and otherwise 4 while attention or a fault stands.
    """
    with _stopped_by_signals() as stop, _status_shown():
        from geokalman.workflows.monitor import run_monitor

        result = run_monitor(
            file,
            output=output,
            state=state,
            report=report,
            follow=follow,
            stop=stop,
            on_alarm=_print_alarm,
            **options,
            **reading,
        )
    typer.echo(str(result))
    if result.summary["alarm"]:
        raise typer.Exit(ALARM)
    if result.summary["status"] in ("attention", "fault"):
        raise typer.Exit(ATTENTION_OR_FAULT)
