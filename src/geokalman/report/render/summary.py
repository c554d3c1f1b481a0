"""A document as summary.json."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from geokalman._version import __version__
from geokalman.analysis.verdict import State
from geokalman.report.document import Document
from geokalman.report.units import iso_time

SUMMARY_VERSION = 1


def plain(value: Any) -> Any:
    """The same in JSON's types. A number that is not finite becomes null."""
    if isinstance(value, np.datetime64):
        return iso_time(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def _verdict(document: Document) -> dict[str, Any]:
    verdict = document.verdict
    if verdict is None:
        return {}
    below = list(verdict.walk())
    described = {
        "state": verdict.state,
        "moved": verdict.moved,
        "undecided": any(part.state is State.UNDECIDED for _, part in below),
        "text": document.headline,
        "findings": document.statements,
        "assumption": document.assumption,
        "points": {name: {"state": part.state, "moved": part.moved} for name, part in verdict.parts.items()},
        "codes": [
            {"code": finding.code, **dict(zip(("target", "axis"), path, strict=False))}
            for path, part in below
            for finding in part.findings
        ],
    }
    return {"verdict": described}


def render(document: Document) -> dict[str, Any]:
    summary: dict[str, Any] = plain(
        {
            "format_version": SUMMARY_VERSION,
            "program_version": __version__,
            "command": document.command,
            "input": document.input,
            "settings": document.settings,
            **_verdict(document),
            "steps": [],
            **document.entries,
            "warnings": document.warnings,
            "notes": document.notes,
        }
    )
    return summary


def encode(summary: Mapping[str, Any]) -> bytes:
    return json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n"
