"""JSON files that programs keep their state in: versioned, checksummed and replaced atomically."""

import hashlib
import json
from pathlib import Path
from typing import Any

from geokalman._files import write_bytes
from geokalman._version import __version__
from geokalman.errors import InputError

_MOST_BYTES = 1 << 30


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_sealed(path: Path, kind: str, version: int, content: Any) -> None:
    document = {
        "format": kind,
        "format_version": version,
        "program_version": __version__,
        "sha256": _checksum(content),
        "content": content,
    }
    write_bytes(path, json.dumps(document, allow_nan=False).encode() + b"\n")


def read_sealed(path: Path, kind: str, version: int) -> tuple[int, Any]:
    """The file's format version, which is at most `version`, and its content."""
    try:
        document = json.loads(path.read_bytes()) if path.stat().st_size <= _MOST_BYTES else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError):
        raise InputError(
            f"{path} is damaged, or is no {kind}. Restore it from a copy, or start anew."
        ) from None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise InputError(f"{path} is no {kind}.")
    stated = document.get("format_version")
    if type(stated) is int and stated > version:
        raise InputError(
            f"{path} has the newer format version {stated}, and this program reads up to {version}. Upgrade geokalman."
        )
    if type(stated) is not int or stated < 1 or document.get("sha256") != _checksum(document.get("content")):
        raise InputError(
            f"{path} is damaged: its checksum does not match. Restore it from a copy, or start anew."
        )
    return stated, document["content"]
