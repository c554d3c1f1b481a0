"""Which files a backlog holds, and the folder that each one's result gets."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from geokalman.errors import InputError
from geokalman.formats.source import PathLike, Paths, path_list

INDEX_FILES = ("index.csv", "index.parquet", "index.html", "summary.json")
_DIGITS = 12  # of the hash in a folder's name
_RESULT_FOLDER = re.compile(rf".*-[0-9a-f]{{{_DIGITS}}}")


def find_campaigns(source: Paths, output: Path, side_files: Iterable[PathLike] = ()) -> dict[str, Path]:
    """The files, sorted, by the names of their result folders. `output` is a resolved path."""
    not_campaigns = {_absolute(Path(file)) for file in side_files} | {output / name for name in INDEX_FILES}

    @cache
    def holds_results(folder: Path) -> bool:
        ours = folder.parent == output and _RESULT_FOLDER.fullmatch(folder.name)
        return bool(ours) or (folder != output and read_summary(folder) is not None)

    files: set[Path] = set()
    for entry in map(Path, path_list(source)):
        if str(entry) == "-":
            raise InputError("A backlog cannot come from standard input. --list - reads file names from it.")
        is_pattern = bool(re.search(r"[*?[]", str(entry))) and not os.path.lexists(entry)
        if not is_pattern and not os.path.isdir(entry):  # noqa: PTH112 - Path.is_dir raises without permission
            if (file := _absolute(entry)).parent == output and file.name in INDEX_FILES:
                raise InputError(
                    f"{entry} is an input, and would be overwritten. Choose another output folder."
                )
            files.add(file)
            continue
        roots = glob.glob(str(entry), recursive=True) if is_pattern else [str(entry)]  # noqa: PTH207
        found = {_absolute(file) for root in roots for file in _files_under(Path(root))} - not_campaigns
        found = {file for file in found if not holds_results(file.parent)}
        if not found:
            raise InputError(f"No campaign file {'matches' if is_pattern else 'lies in'} {entry}.")
        files |= found
    campaigns: dict[str, Path] = {}
    for file in sorted(files):
        if (other := campaigns.setdefault(_folder_name(file), file)) != file:
            raise InputError(f"{other} and {file} would share a result folder. Rename one of them.")
    return campaigns


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The summary.json that geokalman wrote to a folder, if there is a whole one."""
    with suppress(OSError, ValueError):
        summary = json.loads((folder / "summary.json").read_bytes())
        if isinstance(summary, dict) and {"format_version", "program_version", "command"} <= summary.keys():
            return summary
    return None


def content_hash(path: PathLike) -> str:
    try:
        if Path(path).is_fifo() or Path(path).is_char_device():
            raise InputError(f"{path} is a pipe or a device, which can be read only once. Save it as a file.")
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _absolute(file: Path) -> Path:
    """One spelling for each file. A link keeps its own name, since that names the point."""
    return Path(os.path.realpath(file.parent)) / file.name


def _files_under(root: Path) -> Iterator[Path]:
    """All but hidden files. A folder that cannot be listed is given as a file, and so is reported."""
    waiting, seen = [root], set()
    while waiting:
        path = waiting.pop()
        try:
            if not path.is_dir():
                yield path
            elif (real := path.resolve()) not in seen:
                seen.add(real)
                waiting += [child for child in path.iterdir() if not child.name.startswith(".")]
        except OSError:
            yield path


def _folder_name(file: Path) -> str:
    """It depends on the file's path alone, so that it stays as the backlog grows."""
    stem = re.sub(r"[^\w-]", "_", Path(file.name.removesuffix(".gz")).stem)[:40].strip("-") or "campaign"
    return f"{stem}-{hashlib.sha256(os.fsencode(file)).hexdigest()[:_DIGITS]}"
