"""What the user asked of a monitor. A state keeps it, and lets only the limits change."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from geokalman._units import parse_duration
from geokalman.analysis.axis import FEWEST_EPOCHS
from geokalman.analysis.selection import QUALITIES, NoiseSource, check_choice
from geokalman.errors import InputError
from geokalman.formats.options import Options
from geokalman.formats.stored.influences import Budget
from geokalman.formats.stored.noise_model import describe_noise, read_noise_model
from geokalman.models.checks import whole_number
from geokalman.models.sums import Terms
from geokalman.models.terms import GaussMarkov, WhiteNoise
from geokalman.workflows.result import plain

MOST_LEARNING = 100_000  # epochs


@dataclass(frozen=True)
class MonitorSettings:
    """In metres and seconds. None is no limit, or the default."""

    max_displacement: float | None
    max_velocity: float | None
    max_silence: float | None
    learn: int | None
    learn_time: float | None
    noise: Terms | Mapping[str, Terms] | None
    quality: str
    skip: float
    longest_blunder: float | None
    response: float | None
    reference: tuple[str, ...]
    budget: Budget | None
    reading: Options

    def __post_init__(self) -> None:
        for name in (
            "max_displacement",
            "max_velocity",
            "max_silence",
            "response",
            "longest_blunder",
            "skip",
        ):
            value, zero = getattr(self, name), name in ("longest_blunder", "skip")
            number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
            if value is not None and not (number and (value > 0 or (zero and value == 0))):
                raise InputError(f"{_flag(name)} must be {'zero or ' * zero}positive, not {value!r}.")
            object.__setattr__(self, name, None if value is None else float(value))
        check_choice("quality", self.quality, QUALITIES)
        if self.learn is not None and whole_number(self.learn, "--learn", FEWEST_EPOCHS) > MOST_LEARNING:
            raise InputError(f"--learn can be at most {MOST_LEARNING:,} epochs.")

    def described(self) -> dict[str, Any]:
        """As the state and the summary hold them. Files count by their content, not by their names."""
        noise: Any = self.noise
        if noise is not None:
            models = noise if isinstance(noise, Mapping) else {"all": noise}
            noise = {axis: describe_noise(model) for axis, model in models.items()}
        factors = self.budget and [asdict(factor) for factor in self.budget.factors]
        described: dict[str, Any] = plain({
            "max_displacement_m": self.max_displacement,
            "max_velocity_m_per_s": self.max_velocity,
            "max_silence_s": self.max_silence,
            "learn": self.learn,
            "learn_s": self.learn_time,
            "noise": noise,
            "quality": self.quality,
            "skip_s": self.skip,
            "longest_blunder_s": self.longest_blunder,
            "response_s": self.response,
            "reference": self.reference,
            "influences": factors,
            **asdict(self.reading),
        })  # fmt: skip
        return described

    def refuse_change(self, stored: Mapping[str, Any], state: Path) -> list[str]:
        """Refuse all but a new value of a limit, and describe those.

        A limit cannot be dropped, lest a forgotten flag end the watch. One on velocity cannot be added, since it
        needs a filter of its own from the start.
        """

        def shown(value: Any, unit: str) -> str:
            if value is None or value == []:
                return "not given"
            return f"{value:g} {unit}".strip() if isinstance(value, float) else str(value)[:60]

        changes, limits = list[str](), list[str]()
        for key, value in self.described().items():
            suffix = next((each for each in ("_m_per_s", "_m", "_s") if key.endswith(each)), "")
            flag, unit = _flag(key.removesuffix(suffix)), suffix[1:].replace("_per_", "/")
            if value == (before := stored.get(key)):
                continue
            if key in ("noise", "influences"):
                changes.append(f"{flag} differs")
            else:
                free = key.startswith("max_") and value and (before or key != "max_velocity_m_per_s")
                text = f"{flag} was {shown(before, unit)} and is now {shown(value, unit)}"
                (limits if free else changes).append(text)
        if changes:
            raise InputError(
                f"{state} was made with other settings: {'; '.join(changes)}. "
                "Use the earlier settings, or start anew with another state and output folder."
            )
        return limits


def split_learning(learn: int | str | None) -> tuple[int | None, float | None]:
    """A number of epochs, or the seconds of a duration with its unit."""
    if not isinstance(learn, str):
        return learn, None
    if learn.strip().isdecimal():
        return int(learn), None
    with suppress(InputError):
        if (seconds := parse_duration(learn)) > 0:
            return None, seconds
    raise InputError(
        f"--learn takes a duration such as 1h, or a number of epochs such as 500, not {learn!r}."
    )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def load_noise(noise: NoiseSource) -> Terms | Mapping[str, Terms] | None:
    if noise is None:
        return None
    loaded = noise if isinstance(noise, Terms | Mapping) else read_noise_model(noise)
    for model in loaded.values() if isinstance(loaded, Mapping) else [loaded]:
        if not (
            isinstance(model, Terms)
            and all(isinstance(term, GaussMarkov | WhiteNoise) for term in model.terms)
            and all(isinstance(value, float) for value in model._parameters().values())
            and describe_noise(model)["white_sigma_m"] > 0
        ):
            raise InputError(
                "A monitor's noise is WhiteNoise and any GaussMarkov terms, each parameter a positive number."
            )
    return loaded
