"""Cutting the lines of a GSI file into words, also where a serial line has added noise."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

# Values may hold blanks or lack a digit, so a word ends only where the next "index, flags, sign" begins.
_WORD_START = re.compile(r"(?:^\*?| )(\d\d[\d.]{2,4})([-+])", re.ASCII)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_HIDDEN_WORD = re.compile(r"\d\d[\d.]{4}[-+]", re.ASCII)
_LONGEST_VALUE = 17
MEASURED = ("21", "22", "31")  # the two angles and the slope distance
# The first word of a block, wherever it stands. Its value has 8 or 16 characters.
BLOCK_START = re.compile(r"[14]1[\d.]{4}\+(?=(.{8}|.{16})[^\d.]{1,40}?\d\d[\d.]{2,4}[-+]\d)", re.ASCII)
_WHOLE_WORDS = {
    size: re.compile(rf"(\d\d[\d.]{{2,4}}[-+][ -~]{{{size}}})(?![\d.])", re.ASCII) for size in (8, 16)
}


class Word(NamedTuple):
    unit: str
    sign: str
    value: str

    def number(self) -> float:
        """The signed integer, or NaN for dashes. Raises ValueError for anything else."""
        _, sign, value = self
        if value.isdigit() and value.isascii() and len(value) <= _LONGEST_VALUE:
            return float(sign + value)
        if "-" in value and not value.strip("-0. "):
            return math.nan
        raise ValueError(value)

    def measured(self) -> float:
        """The same for an angle or a distance, which a lost or an added digit would change tenfold."""
        if len(self.value) not in (8, 15, 16) and self.value.isdigit():
            raise ValueError(self.value)
        return self.number()

    def text(self) -> str:
        return self.value.lstrip("0").strip()[:200] or "0"


Block = dict[str, Word]


def block_of(line: str) -> Block:
    """The words of a line by their index. Empty unless the line is one clean block."""
    before, *parts = _WORD_START.split(line)
    if before or (not line.isprintable() and _CONTROL.search(line)):
        return {}
    words = {}
    for head, sign, value in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        index = head[:2] if head[2] == "." or head[:2] in ("11", "41") else head[:3]
        if index in words or (len(value) > _LONGEST_VALUE and _HIDDEN_WORD.search(value)):
            return {}  # two blocks or two words have run together
        words[index] = Word._make((head[-1], sign, value.strip()))
    if parts and index in MEASURED and len(words[index].value) < (16 if len(parts[2].strip()) > 8 else 8):
        return {}  # the line is cut inside its last word
    return words


def blocks_amid_noise(line: str) -> Iterator[Block]:
    """The blocks in a line that has noise before, between or after its words. A damaged word is left out."""
    starts = [(match.start(), len(match[1])) for match in BLOCK_START.finditer(line)]
    for (start, size), (end, _) in pairwise([*starts, (len(line), 0)]):
        yield block_of(" ".join(_WHOLE_WORDS[size].findall(line[start:end])))
