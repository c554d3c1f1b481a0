"""The verdict that every job gives: a state, and coded findings. `report.findings` has their words."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class State(StrEnum):
    """In the order of precedence: a whole takes the first state that any of its parts has."""

    MOVED = "moved"
    UNDECIDED = "undecided"  # more than noise, but systematic errors can explain it
    UNRELIABLE = "unreliable"  # the solution is not good enough to judge
    INCONCLUSIVE = "inconclusive"  # a movement that matters fits about as well as noise
    STILL = "still"


def decide(
    *, significant: bool, systematic: bool = False, doubtful: bool = False, reliable: bool = True
) -> State:
    """The one rule from a job's tests to its state.

    Args:
        significant: noise cannot explain the change.
        systematic: noise and the bounded systematic errors together can.
        doubtful: no change is significant, but one that matters cannot be ruled out.
        reliable: the solution is good enough for these tests to mean anything.
    """
    if not reliable:
        return State.UNRELIABLE
    if significant:
        return State.UNDECIDED if systematic else State.MOVED
    return State.INCONCLUSIVE if doubtful else State.STILL


class Finding:
    """A fact that the user should know. The names of its values end in their unit, as `offset_m` does."""

    def __init__(self, code: str, **values: Any) -> None:
        self.code, self.values = code, values

    def __repr__(self) -> str:
        return f"Finding({self.code!r}, **{self.values})"


@dataclass(frozen=True)
class Verdict:
    """On a file, a point or an axis. The parts of a file are its points, and those of a point its axes."""

    state: State
    findings: tuple[Finding, ...] = ()
    parts: Mapping[str, "Verdict"] = field(default_factory=dict)

    @classmethod
    def of_parts(cls, parts: Mapping[str, "Verdict"], findings: Iterable[Finding] = ()) -> "Verdict":
        states = {part.state for part in parts.values()}
        return cls(next(state for state in State if state in states), tuple(findings), parts)

    @property
    def moved(self) -> bool:
        return self.state is State.MOVED

    def names(self, state: State) -> list[str]:
        """The parts that are in this state."""
        return [name for name, part in self.parts.items() if part.state is state]

    def find(self, code: str) -> Finding | None:
        return next((finding for finding in self.findings if finding.code == code), None)

    def walk(self) -> Iterator[tuple[tuple[str, ...], "Verdict"]]:
        """This verdict and all below it, each with the names that lead to it."""
        yield (), self
        for name, part in self.parts.items():
            for path, verdict in part.walk():
                yield (name, *path), verdict
