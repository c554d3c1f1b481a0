"""A backlog of campaigns: each file analysed for itself, on many cores, and never twice."""

import hashlib
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from geokalman._files import locked
from geokalman.analysis.motion import MOTIONS
from geokalman.analysis.responses import load_forces
from geokalman.analysis.selection import QUALITIES, WEIGHTS, NoiseSource, check_choice, noise_by_axis
from geokalman.errors import InputError
from geokalman.estimation.execution.engine import usable_cores
from geokalman.formats.options import Options
from geokalman.formats.source import Paths
from geokalman.formats.stored.influences import read_budget
from geokalman.models.checks import whole_number
from geokalman.report.batch import BatchOutput, Row
from geokalman.workflows.batch.campaign import Backlog, Campaign, refuse_newer
from geokalman.workflows.batch.files import content_hash, find_campaigns, read_summary
from geokalman.workflows.batch.workers import dask_workers, local_workers, work_off
from geokalman.workflows.result import Result, plain

_SIDE_FILES = ("noise", "forces", "influences")
_CHECKED_AT_A_TIME = 256


def run_batch(
    source: Paths,
    output: str | PathLike[str],
    *,
    motion: str = "auto",
    noise: NoiseSource = None,
    forces: str | PathLike[str] | None = None,
    quality: str = "best",
    weights: str = "sigmas",
    skip: float = 0.0,
    longest_blunder: float | None = None,
    influences: str | PathLike[str] | None = None,
    reference: str | Sequence[str] = (),
    report: bool = True,
    parquet: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    **reading: Any,
) -> Result:
    """Do what `geokalman batch` does: `run` each file, or `run_survey` if it holds shots, and save the results.

    A campaign is redone only if its file, the settings or the program's version changed. A bad file raises
    nothing: `.summary["failed"]` lists it with its reason. `.table` is the index, with a row for each file.

    Args:
        source: a folder, a pattern or a file, or a list of them.
        output: gets a folder for each campaign, index.csv, index.html and summary.json.
        reference: the stable targets, for files of shots.
        report: write each campaign's plot.png and report.html.
        parquet: write tables as Parquet.
        workers: the local cores to use; all by default.
        scheduler: a Dask `Client`, or the address of its scheduler, to run there instead.
        **reading: the options of `read` and `read_shots`. The other arguments are those of `run`.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or a scheduler, not both: a cluster uses all the workers that it has.")
    if scheduler is not None and not isinstance(scheduler, str) and not hasattr(scheduler, "get_executor"):
        raise InputError(
            f"The scheduler must be a Dask Client or an address, not {type(scheduler).__name__}."
        )
    cores = usable_cores() if workers is None else min(whole_number(workers, "workers", 1), usable_cores())
    if isinstance(reference, str):
        reference = [name.strip() for name in reference.split(",") if name.strip()]
    analysis = {
        "motion": motion,
        "noise": noise,
        "forces": forces,
        "quality": quality,
        "weights": weights,
        "skip": skip,
        "longest_blunder": longest_blunder,
        "influences": influences,
    }
    folder = Path(output).resolve()
    settings, shown = _settings(folder, analysis, tuple(map(str, reference or ())), reading, report, parquet)
    files = find_campaigns(source, folder, _side_files(analysis).values())
    campaigns = [Campaign(file, name, settings) for name, file in files.items()]
    with locked(folder), _progress(len(campaigns)) as show:
        _refuse_foreign(folder)
        rows: dict[str, Row] = {}
        for campaign, row in _finished(campaigns, cores):
            rows[campaign.name] = row
            show("Checking", len(rows))
        kept, waiting = len(rows), [campaign for campaign in campaigns if campaign.name not in rows]
        if waiting:
            show("Starting", kept)
            with local_workers(cores, len(waiting)) if scheduler is None else dask_workers(scheduler) as crew:
                for campaign, row in work_off(waiting, crew):
                    rows[campaign.name] = row
                    show("Campaigns", len(rows))
        result = BatchOutput(files, rows, shown, kept).result()
        result.write(folder, report=True, parquet=parquet)
    return result


def _side_files(analysis: Mapping[str, Any]) -> dict[str, Path]:
    return {
        name: Path(analysis[name]).absolute()
        for name in _SIDE_FILES
        if isinstance(analysis.get(name), str | PathLike)
    }


def _check(analysis: Mapping[str, Any], reading: Mapping[str, Any]) -> None:
    """A wrong setting is one error, not one for each file."""
    check_choice("motion", analysis["motion"], ("auto", *MOTIONS))
    check_choice("quality", analysis["quality"], QUALITIES)
    check_choice("weights", analysis["weights"], WEIGHTS)
    for name in ("skip", "longest_blunder"):
        if analysis[name] is not None and not analysis[name] >= 0:
            raise InputError(f"{name} cannot be negative: {analysis[name]} s.")
    noise_by_axis(analysis["noise"], ())
    if analysis["forces"] is not None:
        load_forces(analysis["forces"], reading)
    if analysis["influences"] is not None:
        read_budget(analysis["influences"])


def _settings(
    output: Path,
    analysis: dict[str, Any],
    reference: tuple[str, ...],
    reading: Mapping[str, Any],
    report: bool,
    parquet: bool,
) -> tuple[Backlog, dict[str, Any]]:
    """The settings for the workers, and the same for people."""
    options = {name: value for name, value in asdict(Options.of(reading)).items() if value is not None}
    _check(analysis, options)
    side_files = _side_files(analysis)
    seconds = {
        name: float(analysis[name]) for name in ("skip", "longest_blunder") if analysis[name] is not None
    }
    analysis = analysis | side_files | seconds
    shown = {f"{name}_s" if name in ("skip", "longest_blunder") else name: v for name, v in analysis.items()}
    shown = plain(
        shown | {"reference": reference, **options, "report": bool(report), "parquet": bool(parquet)}
    )
    contents = {name: content_hash(path) for name, path in side_files.items()}
    digest = hashlib.sha256(json.dumps(shown | contents, sort_keys=True).encode()).hexdigest()
    return Backlog(output, analysis, reference, options, bool(report), bool(parquet), digest), shown


def _refuse_foreign(folder: Path) -> None:
    summary = read_summary(folder)
    if summary is not None:
        refuse_newer(summary, folder)
        if summary["command"] != "batch":
            raise InputError(
                f"{folder} holds the result of `geokalman {summary['command']}`. Choose another output folder."
            )


def _finished(campaigns: Sequence[Campaign], threads: int) -> Iterator[tuple[Campaign, Row]]:
    """The campaigns whose results still hold. One with a lock is left to a worker, which waits or clears up."""

    def check(campaign: Campaign) -> Row | None:
        return None if campaign.lock.exists() else campaign.finished()

    with ThreadPoolExecutor(threads) as pool:
        for at in range(0, len(campaigns), _CHECKED_AT_A_TIME):
            some = campaigns[at : at + _CHECKED_AT_A_TIME]
            yield from ((one, row) for one, row in zip(some, pool.map(check, some), strict=True) if row)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[str, int], None]]:
    """A bar on standard error, if that is a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda stage, done: None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    with progress.Progress(
        "{task.description}", *columns, console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task("Checking", total=total)

        def show(stage: str, done: int) -> None:
            if stage == "Starting":  # the pace of checking says nothing of the time that is left
                bar.reset(task)
            bar.update(task, description=stage, completed=done)

        yield show
