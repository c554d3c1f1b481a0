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
from geokalman.cli.run import Influences, KeptQuality, Skip
from geokalman.cli.shared import ALARM, ShotReading, duration_option, length_option, speed_option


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
    message = "".join(letter if letter.isprintable() else "?" for letter in record["message"])
    typer.echo(f"{record['time']} {'ALARM' if record['event'] == 'raised' else 'cleared'}: {message}")


def monitor(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A growing file of coordinates or shots; - is standard input."),
    ],
    reading: ShotReading,
    output: OutputFolder = DEFAULT_FOLDER,
    state: Annotated[
        Path | None,
        typer.Option(
            "--state", metavar="STATE", help="The file that says where to go on. Default: DIR/state.json."
        ),
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Wait for more, until SIGINT or SIGTERM.")] = False,
    max_displacement: Annotated[
        float | None, length_option(help="Raise an alarm beyond this distance from the zero: 20mm.")
    ] = None,
    max_velocity: Annotated[
        float | None, speed_option(help="Raise an alarm beyond this speed: 5mm/d.")
    ] = None,
    max_silence: Annotated[
        float | None, duration_option(help="Raise an alarm after so long without a usable epoch: 10min.")
    ] = None,
    learn: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION|EPOCHS",
            help="The first stretch, which gives the zero and the noise: 1h, or a number of epochs or cycles. "
            "Default: 30min, but 30 to 2000 epochs.",
        ),
    ] = None,
    noise: Annotated[
        Path | None,
        typer.Option(metavar="MODEL.toml", help="A noise model from `geokalman noise`. Default: learned."),
    ] = None,
    quality: KeptQuality = "best",
    skip: Skip = None,
    longest_blunder: Annotated[
        float | None,
        duration_option(
            help="An excursion that is over within this time raises no alarm. Default: 30s or 3 epochs."
        ),
    ] = None,
    response: Annotated[
        float | None,
        duration_option(help="How soon the filter takes up a gradual movement. Default: 60s or 10 epochs."),
    ] = None,
    reference: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,C", help="For shots: the stable targets. Default: all that agree."),
    ] = None,
    influences: Influences = None,
    report: Report = True,
) -> None:
    """Watch a growing file, and raise alarms.

    Goes on where the state left off, and appends to series.csv and alarms.jsonl. The exit status is 3 if an
    alarm is new or still stands.
    """
    with _stopped_by_signals() as stop, _status_shown():
        from geokalman.workflows.monitor import run_monitor

        result = run_monitor(
            file,
            output=output,
            state=state,
            max_displacement=max_displacement,
            max_velocity=max_velocity,
            max_silence=max_silence,
            learn=learn,
            noise=noise,
            quality=quality,
            skip=skip or 0.0,
            longest_blunder=longest_blunder,
            response=response,
            reference=",".join(reference or ()),
            influences=influences,
            report=report,
            follow=follow,
            stop=stop,
            on_alarm=_print_alarm,
            **reading,
        )
    typer.echo(str(result))
    if result.summary["alarm"]:
        raise typer.Exit(ALARM)
