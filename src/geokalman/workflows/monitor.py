"""`run_monitor`: take up an input where the state left off."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from geokalman._files import write_bytes
from geokalman.analysis.settings import NoiseSource
from geokalman.errors import InputError
from geokalman.monitor.journal import ALARMS, OUTPUTS, SUMMARY, Journal, open_journal
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.sources import PATIENCE, GrowingFile, StandardInput
from geokalman.monitor.status import latest_alarms, latest_rows, status_of
from geokalman.report.monitor import monitor_document, monitor_figure, worded
from geokalman.report.render.summary import encode
from geokalman.workflows.result import Result

_log = logging.getLogger("geokalman.monitor")
_REPORT_EVERY = 60.0  # seconds
_MOST_RETURNED = 1000  # alarm records


class MonitorResult(Result):
    def save(self, folder: str | PathLike[str], *, report: bool = True, parquet: bool = False) -> list[Path]:
        if (Path(folder) / ALARMS).exists():
            raise InputError(f"{folder} is a monitor's own folder. Save the latest rows somewhere else.")
        return super().save(folder, report=report, parquet=parquet)


def run_monitor(
    source: str | PathLike[str],
    *,
    output: str | PathLike[str],
    state: str | PathLike[str] | None = None,
    max_displacement: float | None = None,
    max_velocity: float | None = None,
    max_silence: float | None = None,
    learn: int | str | None = None,
    noise: NoiseSource = None,
    quality: str = "best",
    skip: float = 0.0,
    longest_blunder: float | None = None,
    response: float | None = None,
    reference: str | Sequence[str] | None = None,
    influences: str | PathLike[str] | None = None,
    report: bool = True,
    follow: bool = False,
    stop: threading.Event | None = None,
    on_alarm: Callable[[dict[str, Any]], object] | None = None,
    **reading: Any,
) -> Result:
    """Do what `geokalman monitor` does: filter what is new in a file, append the results, and raise alarms.

    Args:
        source: a text file of coordinates or shots, or "-" for standard input, which is read to its end.
        output: the folder of series.csv, alarms.jsonl and summary.json.
        state: the file that says where to go on; state.json in the output folder by default.
        max_displacement, max_velocity, max_silence: the limits, in metres and seconds.
        learn: how many first epochs or cycles give the zero and the noise, or a duration such as "1h".
            By default 30 min, but 30 to 2,000 epochs.
        noise: a file from `geokalman noise`, or noise terms in metres, instead of the noise of the first epochs.
        quality: "best", "all", or the worst solution to keep, such as "float".
        skip: seconds to leave out at the very start.
        longest_blunder: seconds for which an excursion counts as a blunder. By default 30 s or 3 epochs.
        response: seconds in which the filter takes up a gradual movement. By default 60 s or 10 epochs.
        reference: for shots, the stable targets, as a list or as "A,B,C".
        influences: a TOML file of bounds on systematic errors. An alarm must then exceed their radius too.
        report: whether to write plot.png and report.html.
        follow: wait for more until `stop` is set.
        stop: ends the call once the lines in hand are committed.
        on_alarm: called with each record of alarms.jsonl, once it is on disk.
        **reading: the options of `read` or `read_shots`.

    Returns:
        The latest rows of series.csv in `.table`. `.summary` is summary.json with two more entries: `new_alarms`,
        the records of this call, and `alarm`, true where the command ends with status 3.

    Raises:
        GeokalmanError: if a file cannot be read, a setting is wrong, or the state is damaged or in use.
    """
    settings = MonitorSettings.of(locals())
    settings.described()  # reads the noise and the influences, so that a bad one stops the call here
    if not isinstance(source, str | PathLike):
        raise InputError('A monitor reads one growing file, or "-". For arrays in memory, use Stream.')
    path, folder = Path(source), Path(output)
    state = folder / "state.json" if state is None else Path(state)
    piped, outputs = path == Path("-"), [(folder / name).resolve() for name in OUTPUTS]
    if state.resolve() in outputs or path.resolve() in (*outputs, state.resolve()):
        raise InputError("The input, the state and the outputs must be different files. Choose other names.")
    if not (piped or follow or path.exists() or state.exists()):
        raise InputError(f"Cannot read {path}: No such file or directory.")
    with open_journal(state, folder, settings, time.time()) as journal:
        position, encoding = journal.watch.position, settings.reading_options.encoding
        feed = StandardInput(position, encoding) if piped else GrowingFile(path, position, encoding)
        return _Run(journal, feed, settings, report, follow, stop or threading.Event(), on_alarm).to_the_end()


class _Run:
    def __init__(
        self,
        journal: Journal,
        feed: GrowingFile | StandardInput,
        settings: MonitorSettings,
        report: bool,
        follow: bool,
        stop: threading.Event,
        on_alarm: Callable[[dict[str, Any]], object] | None,
    ) -> None:
        self._journal, self._feed, self._settings, self._report = journal, feed, settings, report
        self._follow, self._stop, self._on_alarm = follow, stop, on_alarm
        self._records: list[dict[str, Any]] = []

    def to_the_end(self) -> Result:
        feed, watch = self._feed, self._journal.watch
        drawn, stale, news, told = -_REPORT_EVERY, False, True, ""
        while True:
            news |= self._catch_up()
            if self._stop.is_set() or (feed.ended if isinstance(feed, StandardInput) else not self._follow):
                break
            stale |= news and self._report
            if (draw := stale and time.monotonic() - drawn >= _REPORT_EVERY) or news:
                self._commit(None, [])
                result = self._publish(draw, with_rows=draw)
                if (status := status_of(watch)) != told:
                    told = status
                    _log.info(result._document.headline)
                drawn, stale = (time.monotonic(), False) if draw else (drawn, stale)
            news = False
            if isinstance(feed, GrowingFile):
                time.sleep(PATIENCE)  # a signal handler that sets the event could deadlock with a wait on it
        self._commit(None, [])
        result, alarm = self._publish(self._report), bool(watch.standing) or watch.raised > watch.reported
        result = replace(result, summary={**result.summary, "alarm": alarm, "new_alarms": self._records})
        if watch.raised > watch.reported:  # only now, so that a kill cannot swallow the exit status
            watch.reported = watch.raised
            self._commit(None, [])
        return result

    def _catch_up(self) -> bool:
        """Commit what is new, a block at a time. Returns whether there was anything."""
        feed, watch, news = self._feed, self._journal.watch, False
        patient = self._follow or isinstance(feed, StandardInput)
        for block in feed.blocks():
            more_to_come = patient and not (isinstance(feed, StandardInput) and feed.ended)
            self._commit(*watch.take(block, self._settings, more_to_come, time.time()))
            news = True
            if self._stop.is_set():
                return True
        if records := watch.look_at_clock(self._settings, time.time()):
            self._commit(None, records)
        return news or bool(records)

    def _commit(self, rows: dict[str, Any] | None, records: list[dict[str, Any]]) -> None:
        records = list(map(worded, records))
        self._journal.commit(rows, records)
        self._records = (self._records + records)[-_MOST_RETURNED:]
        for record in records if self._on_alarm else ():
            self._on_alarm(dict(record))  # type: ignore[misc]

    def _remarks(self) -> list[str]:
        feed, remarks = self._feed, [*self._journal.notes, *self._feed.notes]
        if self._stop.is_set():
            remarks.append("Stopped on request. The next run goes on from here.")
        elif feed.missing:
            remarks.append(f"{feed.name} is not there.")
        elif feed.half_line:
            remarks.append("The last line has no line end yet, and waits for it.")
        return [f"Note: {remark}" for remark in remarks]

    def _publish(self, report: bool, with_rows: bool = True) -> Result:
        """Write the summary, and the plot and the page if they are wanted."""
        journal, name, settings = self._journal, self._feed.name, self._settings
        document, table = monitor_document(journal.watch, settings, name, journal.lengths), {}
        if with_rows:
            table = latest_rows(journal)
            plot = monitor_figure(
                journal.watch, name, settings.max_displacement, table, latest_alarms(journal)
            )
            document = replace(document, plot=plot, remarks=self._remarks())
        result = MonitorResult._of(document, series=table)
        files = result._report_files if report and document.plot else {}
        for file, content in {**files, SUMMARY: encode(result.summary)}.items():
            write_bytes(journal.folder / file, content)
        return result
