"""Writing files so that they appear whole or not at all, and by one process at a time."""

import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from geokalman.errors import GeokalmanError

_PAUSES = (0.01, 0.04, 0.15, 0.3, 0.5, 1.0)  # seconds


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GeokalmanError(f"Cannot write {path}: {error.strerror or error}.") from error


def _move(source: Path, target: Path, shown: Path) -> None:
    """Windows refuses while another program has either file open. A virus scanner or a viewer soon lets go."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    try:
        source.replace(target)
    except PermissionError as error:
        raise GeokalmanError(
            f"Cannot write {shown}: {error.strerror or error}. If a program has it open, close it there."
        ) from error


def publish(scratch: Path, names: Sequence[str], earlier: Iterable[str]) -> None:
    """Move files from a scratch folder up into its parent, in place of the earlier ones: all of them, or none.

    The last name comes last and goes first. So after a kill too, a folder that has it is complete and of one run.
    """
    folder, aside = scratch.parent, scratch / ".earlier"
    aside.mkdir()
    going = [name for name in dict.fromkeys([*reversed(names), *earlier]) if (folder / name).is_file()]
    moves = [(folder / name, aside / name) for name in going] + [
        (scratch / name, folder / name) for name in names
    ]
    done = []
    try:
        for source, target in moves:
            _move(source, target, folder / source.name)
            done.append((source, target))
    except BaseException:
        with suppress(OSError, GeokalmanError):
            for source, target in reversed(done):
                _move(target, source, source)
        raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it there once the block has written it."""
    temporary = path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.part"
    try:
        with _writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            _move(temporary, path, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


@contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """An empty folder inside a locked one, removed afterwards. What a killed process left there goes first."""
    scratch = folder / ".unfinished"
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        with _writing(folder):
            scratch.mkdir()
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def locked(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Make a folder, and hold a lock file in it. The system frees the lock when the process dies."""
    path = folder / name
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if not _try_lock(descriptor, path):
            held = folder if name == ".lock" else folder / name.removeprefix(".").removesuffix(".lock")
            raise GeokalmanError(f"Another process is using {held}. Wait for it, or choose another place.")
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, path: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(descriptor), path.stat())  # its holder may just have removed it
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:
        return True  # a file system without locks
