"""What positions are counted against. Rows belong to one series only where all of that is the same."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from geokalman.errors import InputError

STATION, FRAME, HEIGHTS, BASE, ZERO = "station", "frame", "heights", "base at", "zero at"
WGS84 = "WGS84"  # what receivers call any global frame

_SAME_BASE = 0.001  # metres; the layouts of one base position differ by up to 0.3 mm
_GLOBAL_FRAME = re.compile(r"(?:IG[SB]|ITRF?)(?:19|20)?(\d\d)")


class Trait(NamedTuple):
    """One thing that a file says of its datum, such as `frame IGS20`."""

    kind: str
    value: str
    position: tuple[float, ...] | None = None  # geocentric, of a base

    def __str__(self) -> str:
        return f"{self.kind} {self.value}"


Datum = tuple[Trait, ...]
ELLIPSOIDAL = Trait(HEIGHTS, "ellipsoidal")  # as all geocentric coordinates are


def header_traits(line: str, patterns: dict[str, str]) -> list[Trait]:
    """What a line of a header says. Each kind of trait has a pattern whose group is the value."""
    found = ((kind, re.search(pattern, line)) for kind, pattern in patterns.items())
    traits = [Trait(kind, " ".join(match[1].strip(" ,").split())) for kind, match in found if match]
    return [trait for trait in traits if trait.value.lower() != "unknown"]


def value_of(datum: Iterable[Trait], kind: str) -> str:
    """The first value of a kind, or an empty string."""
    return next((trait.value for trait in datum if trait.kind == kind), "")


def check_one_datum(files: Sequence[tuple[str, Datum]]) -> None:
    """Refuse two traits that contradict each other, in one of these named files or in two."""
    seen: dict[str, dict[Trait, str]] = {}
    for name, datum in files:
        for trait in dict.fromkeys(datum):
            for earlier, earlier_name in seen.setdefault(trait.kind, {}).items():
                if _agree(earlier, trait):
                    continue
                if earlier_name == name:
                    raise InputError(
                        f"{name}: {earlier} changes to {trait} inside the file, which would show as a "
                        "movement. Split the file there, and read the parts one at a time."
                    )
                raise InputError(
                    f"{earlier_name} ({earlier}) and {name} ({trait}) cannot be joined. "
                    "Read them one at a time."
                )
            seen[trait.kind].setdefault(trait, name)


def can_be_compared(data: Sequence[Datum]) -> bool:
    """Whether all files name a base or none does, and the same for a frame and a zero."""

    def stated(datum: Datum) -> frozenset[str]:
        return frozenset(t.kind for t in datum if t.kind in (BASE, FRAME, ZERO) and t.value != WGS84)

    return len(set(map(stated, data))) == 1


def _agree(one: Trait, other: Trait) -> bool:
    if one.position and other.position:
        return math.dist(one.position, other.position) <= _SAME_BASE
    values = {one.value.upper(), other.value.upper()}
    if one.kind == FRAME:
        # IGS14, IGb14 and ITRF2014 are one frame.
        years = [match[1] for value in values if (match := _GLOBAL_FRAME.fullmatch(value))]
        if years and len(years) + (WGS84 in values) == len(values):
            return len(set(years)) == 1
    return len(values) == 1
