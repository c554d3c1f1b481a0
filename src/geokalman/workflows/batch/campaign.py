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
from geokalman.analysis.settings import RunSettings
from geokalman.errors import GeokalmanError, GeokalmanWarning
from geokalman.formats.options import Options
from geokalman.formats.source import open_source
from geokalman.report.batch import Row, done_row, failed_row
from geokalman.report.render.summary import SUMMARY_VERSION
from geokalman.survey.settings import SurveySettings
from geokalman.workflows.batch.files import content_hash, read_summary
from geokalman.workflows.batch.settings import BatchSettings
from geokalman.workflows.result import Result, is_result_table

_LONGEST_WAIT = 600.0  # seconds
_RESULT_FILES = ("series.csv", "series.parquet", "plot.png", "report.html")


@dataclass(frozen=True)
class Backlog:
    """What all campaigns of a backlog share. Paths are absolute, since workers run anywhere."""

    output: Path
    settings: BatchSettings
    report: bool
    parquet: bool
    digest: str  # of all that shapes a result, the content of side files included
    version: str = __version__


@dataclass(frozen=True)
class Campaign:
    file: Path
    name: str  # of its result folder
    backlog: Backlog

    @property
    def folder(self) -> Path:
        return self.backlog.output / self.name

    @property
    def lock(self) -> Path:
        return self.backlog.output / f".{self.name}.lock"

    def finished(self) -> Row | None:
        """Its row of the index, if its folder holds the result of this input, these settings and this version."""
        summary = read_summary(self.folder)
        if summary is None:
            return None
        refuse_newer(summary, self.folder)
        with suppress(KeyError, TypeError, ValueError, AttributeError):  # a damaged summary, or no input
            made = summary["batch"]
            if (
                (summary["program_version"], made["settings_sha256"]) == (__version__, self.backlog.digest)
                and all((self.folder / name).is_file() for name in made["files"])
                and made["input_sha256"] == content_hash(self.file)
            ):
                return done_row(summary)
        return None

    def process(self) -> Row:
        """Make the result. A bad input gives a row that says why; what is raised stops the whole backlog."""
        output = self.backlog.output
        if self.backlog.version != __version__:
            raise GeokalmanError(
                f"A worker has geokalman {__version__}, not {self.backlog.version}. Install one version everywhere."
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
                for path in (self.folder / name for name in _RESULT_FILES):
                    if path.stem != "series" or is_result_table(path):
                        with suppress(OSError):
                            path.unlink()
            result.save(self.folder, report=self.backlog.report, parquet=self.backlog.parquet)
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
        backlog, before = self.backlog, content_hash(self.file)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GeokalmanWarning)
            analysed = self._analyse()
        raised = [str(each.message) for each in caught if issubclass(each.category, GeokalmanWarning)]
        files = [name + (".parquet" if backlog.parquet else ".csv") for name in analysed._tables]
        made = {"input_sha256": before, "settings_sha256": backlog.digest, "files": files}
        if backlog.report:
            files += ["plot.png", "report.html"]
        document = analysed._document
        said = list(dict.fromkeys([*document.warnings, *raised]))
        document = replace(document, warnings=said, entries={**document.entries, "batch": made})
        result = Result._of(document, **analysed._tables)
        if backlog.report:
            _ = result._report_files  # drawn here, where a failure is this campaign's alone
        return result

    def _analyse(self) -> Result:
        from geokalman.formats.total_station.shot_reader import holds_shots

        settings = self.backlog.settings
        options = Options.of(settings.reading)
        if holds_shots(open_source(self.file, options.encoding), options):
            from geokalman.workflows.survey import run_survey

            return run_survey(self.file, **settings.shared_with(SurveySettings), **settings.reading)
        from geokalman.workflows.run import run

        return run(self.file, **settings.shared_with(RunSettings), **settings.reading)


def refuse_newer(summary: Mapping[str, Any], folder: Path) -> None:
    if isinstance(summary["format_version"], int) and summary["format_version"] > SUMMARY_VERSION:
        raise GeokalmanError(
            f"{folder} was written by the newer geokalman {summary['program_version']}. "
            "Upgrade, or choose another output folder."
        )
