"""Whole lines from a file that grows, is rotated or is cut back, and from standard input."""

import gzip
import hashlib
import os
import queue
import re
import shutil
import stat
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

from geokalman.errors import InputError
from geokalman.formats.source import MAX_LINE_BYTES
from geokalman.formats.text import decode, normalised, wide_encoding

BLOCK_BYTES = 2 << 20
PATIENCE = 0.5  # seconds between two looks at an input that has nothing new
_MARK_BYTES = 1024
_PIPE_BYTES = 1 << 16
_TELLING_BYTES = 4
_BROKEN_GZIP = (EOFError, gzip.BadGzipFile, zlib.error)
_NOT_TEXT = (b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass
class Position:
    """How far the input has been read. A file is known by its content: names and inodes are reused."""

    offset: int = 0
    lines: int = 0
    mark: str = ""  # a hash of the file's first bytes, and of those before the offset
    inode: int = 0  # only to find a file that was renamed
    partial: str = ""  # the bytes, as Latin-1, after the last line end of standard input
    first_line: str = ""  # of standard input
    line_bytes: int = 0  # the length of its last whole line


class NewLines(NamedTuple):
    lines: list[str]
    name: str
    first: int  # the number of its first line
    written: float  # when, by the clock
    guessed: bool = False  # see `Text`
    doubt: str = ""
    after_lost_file: bool = False  # it begins a new file, and the end of the old one could not be found


def _whole(data: bytes, name: str) -> int:
    """How many bytes are whole lines."""
    end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
    if not end and len(data.strip(b"\0")) >= BLOCK_BYTES:
        raise InputError(f"{name} has a line of over {BLOCK_BYTES:,} bytes. Is this a text file?")
    return end


def _new_lines(
    data: bytes, after_return: bool, encoding: str | None, name: str, first: int, written: float
) -> NewLines:
    """A power cut leaves zero bytes, and a line end of two bytes may have been cut in half."""
    data = data.replace(b"\0", b"")
    text = decode(data.removeprefix(b"\n") if after_return else data, encoding)
    lines = normalised(text.data).decode().split("\n")[:-1]
    lines = [line if len(line) < MAX_LINE_BYTES // 4 else "?" for line in lines]
    return NewLines(lines, name, first, written, text.guessed, text.doubt)


def _refuse_binary(start: bytes, name: str) -> None:
    if start.startswith(_NOT_TEXT) or (len(start) > 16 and wide_encoding(start)):
        raise InputError(
            f"{name} is compressed, a workbook or UTF-16, so it cannot be read as it grows. "
            "Make a plain table of it with `geokalman convert`."
        )


def _mark(file: IO[bytes] | gzip.GzipFile, offset: int) -> str:
    size, digest = min(offset, _MARK_BYTES), hashlib.sha256()
    for start in (0, offset - size):
        file.seek(start)
        digest.update(file.read(size))
    return digest.hexdigest()


@contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    """A gzipped file is unpacked to a temporary one with its time, in which seeking is quick."""
    if path.suffix != ".gz":
        with path.open("rb") as file:
            yield file
        return
    with tempfile.TemporaryDirectory() as folder, gzip.open(path) as packed:
        copy = Path(folder, "unpacked")
        with copy.open("wb") as file, suppress(*_BROKEN_GZIP):  # what is whole of it is still worth reading
            shutil.copyfileobj(packed, file)
        shutil.copystat(path, copy)
        with copy.open("rb") as file:
            yield file


class GrowingFile:
    def __init__(self, path: Path, position: Position, encoding: str | None = None) -> None:
        self.encoding = encoding
        self.path, self.position, self.name = path, position, str(path)
        self.notes: list[str] = []
        self.missing = self.half_line = False
        self.lost = False  # the file that was being read is nowhere in the folder

    def blocks(self) -> Iterator[NewLines]:
        """What is new. The position has moved past a block when it is yielded."""
        try:
            self.missing, self.lost = not self.path.exists(), False
            if self.missing:
                yield from self._rotated()
                return
            if not stat.S_ISREG(self.path.stat().st_mode):
                raise InputError(f"{self.name} is not a file. Name one, or pipe the data to `monitor -`.")
            with self.path.open("rb") as file:
                if not self._is_known(file):
                    yield from self._rotated()
                    if not os.fstat(file.fileno()).st_size:
                        return  # the writer may still be busy with the old file
                    self.notes = [f"{self.name} was rotated or rewritten, and was read from its start."]
                    self.position.offset = self.position.lines = 0
                for block in self._rest(file, self.name):
                    yield block._replace(after_lost_file=self.lost)
                    self.lost = False
        except FileNotFoundError:
            return  # it is being rotated just now
        except OSError as error:
            raise InputError(
                f"Cannot read {error.filename or self.name}: {error.strerror or error}."
            ) from error

    def _is_known(self, file: IO[bytes] | gzip.GzipFile) -> bool:
        return not self.position.offset or _mark(file, self.position.offset) == self.position.mark

    def _rest(self, file: IO[bytes], name: str) -> Iterator[NewLines]:
        position, status = self.position, os.fstat(file.fileno())
        while position.offset < status.st_size and self._is_known(file):
            file.seek(max(position.offset - 1, 0))
            before, data = file.read(min(position.offset, 1)), file.read(BLOCK_BYTES)
            if not position.offset:
                _refuse_binary(data, name)
            end = _whole(data, name) or len(data) * (len(data) == BLOCK_BYTES)
            self.half_line = end < len(data)
            if not end:
                return
            block = _new_lines(
                data[:end], before == b"\r", self.encoding, name, position.lines + 1, status.st_mtime
            )
            position.offset, position.lines = position.offset + end, position.lines + len(block.lines)
            position.mark, position.inode = _mark(file, position.offset), status.st_ino
            yield block

    def _rotated(self) -> Iterator[NewLines]:
        """The rest of the file that was being read, if it is still in the folder, and those rotated since."""
        numbered = re.compile(
            rf"({re.escape(self.path.name)}[._-][\d._T-]*\d|"
            rf"{re.escape(self.path.stem)}[._-]\d[\d._T-]*{re.escape(self.path.suffix)})(\.gz)?"
        )
        old, later = [], []
        for path in self.path.parent.iterdir() if self.position.offset else ():
            with suppress(FileNotFoundError, PermissionError, *_BROKEN_GZIP):
                status = path.stat()
                if not stat.S_ISREG(status.st_mode) or path.name == self.path.name:
                    continue
                if status.st_ino == self.position.inode or path.name.startswith(self.path.stem):
                    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
                        if self._is_known(file):
                            old.append((status.st_size, status.st_mtime_ns, path))
                        elif numbered.fullmatch(path.name) and status.st_size:
                            later.append((status.st_mtime_ns, path))
        self.lost = bool(self.position.offset) and not old
        if not old:
            return
        _, written, first = max(old)
        for path in [first, *(path for when, path in sorted(later) if when > written)]:
            with _unpacked(path) as file:
                if path != first:
                    self.position.offset = self.position.lines = 0
                yield from self._rest(file, str(path))


class StandardInput:
    """Read by a thread, so that a silent pipe stops neither the clock's alarm nor a clean stop."""

    name, missing, lost = "standard input", False, False

    def __init__(self, position: Position, encoding: str | None = None) -> None:
        self.encoding = encoding
        self.position, self.ended, self._fresh, self._after_return = position, False, True, False
        self.notes: list[str] = []
        self._data, self._count = b"", 0
        self._left = position.partial.encode("latin-1")
        self._queue: queue.Queue[bytes | OSError] = queue.Queue(BLOCK_BYTES // _PIPE_BYTES)
        threading.Thread(target=self._pump, daemon=True).start()

    @property
    def half_line(self) -> bool:
        return bool(self.position.partial)

    def _pump(self) -> None:
        # A thread that waits in a buffered read would keep the interpreter from closing.
        source = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        try:
            while data := source.read(_PIPE_BYTES):
                self._queue.put(data)
            self._queue.put(b"")
        except OSError as error:
            self._queue.put(error)

    def blocks(self) -> Iterator[NewLines]:
        """What arrives within a moment."""
        until = time.monotonic() + PATIENCE
        with suppress(queue.Empty):
            while not self.ended and len(self._data) < BLOCK_BYTES and (left := until - time.monotonic()) > 0:
                piece = self._queue.get(timeout=left)
                if isinstance(piece, OSError):
                    raise InputError(f"Cannot read standard input: {piece.strerror or piece}.")
                self._data, self.ended = self._data + piece, not piece
        if self._fresh and _whole(self._data, self.name):
            self._begin()
        end = _whole(self._data, self.name) or len(self._data) * (len(self._data) >= BLOCK_BYTES)
        whole, self._data = self._data[:end], self._data[end:]
        self.position.partial = (self._left + self._data).decode("latin-1")
        if whole:
            block = _new_lines(
                whole, self._after_return, self.encoding, self.name, self._count + 1, time.time()
            )
            self._count, self._after_return = self._count + len(block.lines), whole.endswith(b"\r")
            self.position.line_bytes = len(block.lines[-1]) if block.lines else self.position.line_bytes
            yield block

    def _begin(self) -> None:
        """Join the half line that the last run left, unless the sender starts that line or its file again."""
        first = self._data.splitlines()[0].decode("latin-1")
        if not self.position.first_line:
            _refuse_binary(self._left + self._data, self.name)
        # The rest of a line may begin as the line does ("2" and "222.5"), but is then shorter than a line.
        repeated = self._data.startswith(self._left) and (
            len(self._left) > _TELLING_BYTES or len(first) >= self.position.line_bytes
        )
        again = repeated or first == self.position.first_line
        if not again:
            self._data = self._left + self._data
        self.position.first_line = self.position.first_line or self._data.splitlines()[0].decode("latin-1")
        self._fresh, self._left = False, b""
