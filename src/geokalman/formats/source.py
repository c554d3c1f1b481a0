"""Opening files. Parsers never see a path: they get a `Source`, which bytes from anywhere can make."""

import codecs
import gzip
import io
import os
import sys
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, TypeAlias

from geokalman._forking import refuse_after_fork
from geokalman.errors import InputError
from geokalman.formats.limits import MAX_BYTES, too_large, unpacked_limit

PathLike: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathLike | Sequence[PathLike]

MAX_LINE_BYTES = 1 << 16
_CHUNK = 1 << 24
_HEAD_BYTES = 1 << 17
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


@dataclass(frozen=True)
class Source:
    """A file's text as UTF-8 with `\\n` line ends, and the name by which messages call it."""

    name: str
    data: bytes
    separator: str | None = None  # known for the cells of a workbook or a Parquet file

    @cached_property
    def head(self) -> list[str]:
        """The first lines: enough for any header, and to recognise the format."""
        lines = self.data[:_HEAD_BYTES].decode(errors="replace").split("\n")
        return lines[:-1] if len(self.data) > _HEAD_BYTES else lines

    @property
    def stem(self) -> str:
        """The file's name without its folder and endings."""
        return Path(self.name.removesuffix(".gz")).stem

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error that names this file, and the line if given."""
        return InputError(f"{self.name}{'' if line is None else f', line {line}'}: {message}")


def path_list(paths: Paths) -> list[PathLike]:
    """One path or several, as a list."""
    try:
        listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    except TypeError:
        listed = []
    if not listed or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise InputError("Give the path of a file, or a list of one or more paths.")
    return listed


def open_source(path: PathLike) -> Source:
    """Read a file, or standard input for `-`."""
    refuse_after_fork()
    if path == "-" or path == Path("-"):
        return make_source(_read_within(sys.stdin.buffer, MAX_BYTES, "standard input"), "standard input")
    return make_source(read_bytes(path), os.fspath(path))


def read_bytes(path: PathLike, limit: int | None = None) -> bytes:
    """A file's bytes, or an error that says why they cannot be had."""
    name, limit = os.fspath(path), limit or MAX_BYTES
    try:
        if Path(path).is_dir():
            raise InputError(f"{name} is a folder. Name the files in it.")
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise too_large(name, limit)
            return file.read(size) if size else _read_within(file, limit, name)  # a pipe has no size
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from error


def make_source(data: bytes, name: str) -> Source:
    """Unpack and decode the bytes of a file."""
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data, name)
    if data.startswith((b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from geokalman.formats.tables import sheets

        return Source(name, sheets.as_text(data, name), sheets.SEPARATOR)
    source = Source(name, to_utf8(data))
    if not source.data or source.data.isspace():
        raise source.error("the file is empty.")
    _check_line_length(source)
    return source


def to_utf8(data: bytes) -> bytes:
    """Text in UTF-8, UTF-16 or cp1252, with any line end, as UTF-8 with `\\n`."""
    if encoding := _wide_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files carry one each
        # Whatever is not UTF-8 is cp1252, so that a file that two programs have written reads too.
        try:
            data.decode()
        except UnicodeDecodeError:
            data = data.decode(errors="surrogateescape").translate(_CP1252).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x00\x1a")  # left by a power cut and by DOS


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = data[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _read_within(stream: IO[bytes] | gzip.GzipFile, limit: int, name: str) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        if buffer.tell() + len(chunk) > limit:
            raise too_large(name, limit)
        buffer.write(chunk)
    return buffer.getvalue()


def _gunzip(data: bytes, name: str) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            return _read_within(stream, unpacked_limit(len(data)), name)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{name}: the gzip file is damaged or cut short ({error}). Copy it again."
        ) from error


def _check_line_length(source: Source) -> None:
    data, start = source.data, 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            raise source.error(
                f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes. Is this a text file?",
                data.count(b"\n", 0, start) + 1,
            )
        start = end + 1
