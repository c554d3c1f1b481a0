"""The state file and the two growing outputs, kept in step across kills.

Rows and alarms are appended and flushed to disk first. Then the state, which holds their lengths, is replaced
atomically. Whatever lies beyond those lengths at the next start is cut off, and made again from the input.
"""

import glob
import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from geokalman._files import _writing, locked, replacing
from geokalman._sealed import read_sealed, write_sealed
from geokalman.errors import GeokalmanError, InputError
from geokalman.formats.writing import csv_text
from geokalman.monitor.epochs import stamps
from geokalman.monitor.migration import watch_from_version_1
from geokalman.monitor.rules import forget_limits
from geokalman.monitor.settings import MonitorSettings
from geokalman.monitor.watch import Watch

STATE_FORMAT, STATE_VERSION = "geokalman monitor state", 2
SERIES, ALARMS, SUMMARY, PLOT, REPORT = (
    "series.csv",
    "alarms.jsonl",
    "summary.json",
    "plot.png",
    "report.html",
)
OUTPUTS = (SERIES, ALARMS, SUMMARY, PLOT, REPORT)
PORT_LOG = "input.log"
_MARK_BYTES = 256


def _mark(path: Path, length: int) -> str:
    with path.open("rb") as file:
        file.seek(max(length - _MARK_BYTES, 0))
        return hashlib.sha256(file.read(min(length, _MARK_BYTES))).hexdigest()


class Journal:
    def __init__(self, state: Path, folder: Path, settings: MonitorSettings, now: float) -> None:
        self.state, self.folder, self._settings = state, folder, settings
        self.notes: list[str] = []
        self.lengths, self._marks = dict.fromkeys((SERIES, ALARMS), 0), dict.fromkeys((SERIES, ALARMS), "")
        self._saved = state.exists()
        if not self._saved:
            for name in filter(lambda name: (folder / name).exists(), (SERIES, ALARMS, SUMMARY)):
                raise InputError(
                    f"{folder} already holds a {name}, but there is no state {state} to go on from. "
                    "Give the state that wrote it, or another output folder."
                )
            self.watch = Watch(now)
            return
        version, stored = read_sealed(state, STATE_FORMAT, STATE_VERSION)
        try:
            watch = watch_from_version_1(stored["watch"]) if version == 1 else stored["watch"]
            earlier, self.watch = dict(stored["settings"]), Watch.from_json(watch, str(state))
            for name in self.lengths:
                self.lengths[name], self._marks[name] = stored["outputs"][name]
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{state} is damaged ({error}). Restore it from a copy, or start anew."
            ) from error
        new_limits = settings.refuse_change(earlier, state)
        self._recover()
        self.notes += [f"{change}. That holds from the next epoch on." for change in new_limits]
        for point in self.watch.points.values() if new_limits else ():
            forget_limits(point.latches)

    def _summarised(self) -> Mapping[str, int] | None:
        """The lengths that the folder's summary last saw committed."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            return dict(json.loads((self.folder / SUMMARY).read_bytes())["output_bytes"])
        return None

    def _recover(self) -> None:
        summarised, sizes = self._summarised(), {}
        for name, length in self.lengths.items():
            path = self.folder / name
            if length and not path.exists() and summarised is not None:
                self.lengths[name] = 0
                self.notes.append(f"{path} was moved away, so a new one begins.")
            elif length and not (path.exists() and _mark(path, length) == self._marks[name]):
                raise InputError(
                    f"{path} is not as {self.state} left it. Give the output folder that belongs to this state, "
                    "or restore the file."
                )
            sizes[name] = path.stat().st_size if path.exists() else 0
        if (self.folder / SUMMARY).exists() and summarised is None and not any(self.lengths.values()):
            raise InputError(
                f"{self.folder} holds the results of another command. Give another output folder."
            )
        for name, length in self.lengths.items():
            if sizes[name] > length:
                if summarised is not None and summarised.get(name, 0) > length:
                    self._set_aside(name)
                with _writing(self.folder / name):
                    os.truncate(self.folder / name, length)
        if self.notes:
            self.commit()

    def _set_aside(self, name: str) -> None:
        """A state from a backup is older than the outputs, and the input may be gone."""
        number = 1
        while (aside := self.folder / f"{name}.undone-{number}").exists():
            number += 1
        with (
            replacing(aside) as temporary,
            (self.folder / name).open("rb") as file,
            temporary.open("wb") as copy,
        ):
            file.seek(self.lengths[name])
            shutil.copyfileobj(file, copy)
        self.notes.append(
            f"{self.state} is older than {name}. The lines that it lacks were moved to {aside}."
        )

    def commit(
        self, rows: Mapping[str, Any] | None = None, records: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        texts = {
            SERIES: "" if rows is None else _csv(rows, header=not self.lengths[SERIES]),
            ALARMS: "".join(json.dumps(each, allow_nan=False) + "\n" for each in records),
        }
        if not self._saved and any(texts.values()):  # outputs must never stand there without a state
            self._save(Watch(self.watch.grew), self.lengths, self._marks)
        lengths, marks = dict(self.lengths), dict(self._marks)
        try:
            for name in filter(texts.get, texts):
                path, data = self.folder / name, texts[name].encode()
                with _writing(path):
                    if (path.stat().st_size if path.exists() else 0) != lengths[name]:
                        raise GeokalmanError(f"{path} was changed while the monitor ran. Start it again.")
                    with path.open("ab") as file:
                        file.write(data)
                        file.flush()
                        os.fsync(file.fileno())
                    lengths[name] += len(data)
                    marks[name] = _mark(path, lengths[name])
            self._save(self.watch, lengths, marks)
        except GeokalmanError as error:
            for name, length in self.lengths.items() if error.__cause__ else ():  # leave no half line
                with suppress(OSError):
                    if (self.folder / name).stat().st_size > length:
                        os.truncate(self.folder / name, length)
            raise
        self.lengths, self._marks = lengths, marks
        if not (self.folder / ALARMS).exists():
            with _writing(self.folder / ALARMS):
                (self.folder / ALARMS).touch()

    def _save(self, watch: Watch, lengths: Mapping[str, int], marks: Mapping[str, str]) -> None:
        outputs = {name: [length, marks[name]] for name, length in lengths.items()}
        content = {"settings": self._settings.described(), "outputs": outputs, "watch": watch.to_json()}
        write_sealed(self.state, STATE_FORMAT, STATE_VERSION, content)
        self._saved = True


@contextmanager
def open_journal(state: Path, folder: Path, settings: MonitorSettings, now: float) -> Iterator[Journal]:
    """Hold the state and the folder against any other process."""
    if state.is_dir():
        raise InputError(f"{state} is a folder. The state is a file, such as {state / 'state.json'}.")
    with locked(state.parent, f".{state.name}.lock"), locked(folder):
        for path in (state, *(folder / name for name in OUTPUTS)):
            for left in path.parent.glob(f".{glob.escape(path.name)}.????????.part"):  # by a kill
                left.unlink(missing_ok=True)
        yield Journal(state, folder, settings, now)


def _csv(rows: Mapping[str, Any], header: bool) -> str:
    """Lengths to a tenth of a micrometre; speeds to a third of a micrometre a year."""
    columns = dict(rows) | {"time": stamps(rows["time"])}
    for name, column in columns.items():
        if column.dtype.kind == "f":
            columns[name] = np.round(column, 14 if name.endswith("_per_s") else 7) + 0.0
    return csv_text(columns, header=header)
