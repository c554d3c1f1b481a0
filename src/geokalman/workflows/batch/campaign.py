"""One campaign of a backlog: whether its result still holds, and making it if not."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from geokalman._files import locked, scratch_folder
from geokalman._version import __version__
from geokalman.errors import GeokalmanError, GeokalmanWarning
from geokalman.formats.options import Options
from geokalman.formats.source import open_source
from geokalman.report.batch import Row, done_row, failed_row
from geokalman.workflows.batch.files import content_hash, read_summary
from geokalman.workflows.result import SUMMARY_VERSION, Result

_LONGEST_WAIT = 600.0  # seconds
_RESULT_FILES = ("series.csv", "series.parquet", "plot.png", "report.html")


@dataclass(frozen=True)
class Backlog:
    """What all campaigns of a backlog share. Paths are absolute, since workers run anywhere."""

    output: Path
    analysis: Mapping[str, Any]  # the options of `run`
    reference: tuple[str, ...]
    reading: Mapping[str, Any]
    report: bool
    parquet: bool
    digest: str  # of all that shapes a result, the content of side files included
    version: str = __version__


@dataclass(frozen=True)
class Campaign:
    file: Path
    name: str  # of its result folder
    settings: Backlog

    @property
    def folder(self) -> Path:
        return self.settings.output / self.name

    @property
    def lock(self) -> Path:
        return self.settings.output / f".{self.name}.lock"

    def finished(self) -> Row | None:
        """Its row of the index, if its folder holds the result of this input, these settings and this version."""
        summary = read_summary(self.folder)
        if summary is None:
            return None
        refuse_newer(summary, self.folder)
        with suppress(KeyError, TypeError, ValueError, AttributeError):  # a damaged summary, or no input
            made = summary["batch"]
            if (
                (summary["program_version"], made["settings_sha256"]) == (__version__, self.settings.digest)
                and all((self.folder / name).is_file() for name in made["files"])
                and made["input_sha256"] == content_hash(self.file)
            ):
                return done_row(summary)
        return None

    def process(self) -> Row:
        """Make the result. A bad input gives a row that says why; what is raised stops the whole backlog."""
        output = self.settings.output
        if self.settings.version != __version__:
            raise GeokalmanError(
                f"A worker has geokalman {__version__}, not {self.settings.version}. Install one version everywhere."
            )
        if not (output / ".lock").exists():
            raise GeokalmanError(
                f"A worker cannot see {output}. Workers need the inputs and the output folder at the same paths."
            )
        with self._turn():
            if row := self.finished():
                with locked(self.folder), scratch_folder(self.folder):  # clears what a killed process left
                    return row
            try:
                result = self._result()
            except GeokalmanError as error:
                return failed_row(str(error))
            except MemoryError:
                return failed_row("There is not enough memory. Use fewer workers, or split the file.")
            except Exception as error:  # one file that trips a fault must not stop the others
                return failed_row(f"A fault in geokalman: {type(error).__name__}: {error}")
            if not (self.folder / "summary.json").exists():
                for name in _RESULT_FILES:
                    with suppress(OSError):
                        (self.folder / name).unlink()
            result.save(self.folder, report=self.settings.report, parquet=self.settings.parquet)
            return done_row(result.summary)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Wait for a worker that is still on this campaign: one of a killed run, or one given up as lost."""
        deadline = time.monotonic() + _LONGEST_WAIT
        with ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(locked(self.lock.parent, self.lock.name))
                    break
                except GeokalmanError as error:
                    if isinstance(error.__cause__, OSError) or time.monotonic() > deadline:
                        raise
                    time.sleep(0.1)
            yield

    def _result(self) -> Result:
        """The result, whose summary says what it was made from. That file is written last, so it can be trusted."""
        settings, before = self.settings, content_hash(self.file)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GeokalmanWarning)
            result = self._analyse()
        raised = [str(each.message) for each in caught if issubclass(each.category, GeokalmanWarning)]
        files = [
            name + (".parquet" if settings.parquet else ".csv") for name in ("series", *result._more_tables)
        ]
        if settings.report:
            files += ["plot.png", "report.html"]
            result._png  # noqa: B018 - drawn here, where a failure is this campaign's alone
        made = {"input_sha256": before, "settings_sha256": settings.digest, "files": files}
        said = list(dict.fromkeys([*result.summary["warnings"], *raised]))
        summary = {**result.summary, "warnings": said, "batch": made}
        return replace(result, summary=summary, _plot=lambda: result._png)

    def _analyse(self) -> Result:
        from geokalman.formats.total_station.shot_reader import holds_shots

        analysis, reading = self.settings.analysis, self.settings.reading
        if holds_shots(open_source(self.file), Options.of(reading)):
            from geokalman.workflows.survey import run_survey

            reference = self.settings.reference
            return run_survey(self.file, reference=reference, influences=analysis["influences"], **reading)
        from geokalman.workflows.run import run

        return run(self.file, **analysis, **reading)


def refuse_newer(summary: Mapping[str, Any], folder: Path) -> None:
    if isinstance(summary["format_version"], int) and summary["format_version"] > SUMMARY_VERSION:
        raise GeokalmanError(
            f"{folder} was written by the newer geokalman {summary['program_version']}. "
            "Upgrade, or choose another output folder."
        )
