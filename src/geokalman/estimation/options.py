"""The filter's options for outliers and for adaptation."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from geokalman._checks import whole_number
from geokalman.errors import InputError
from geokalman.kernels.forms import FORMS
from geokalman.kernels.screening import Rules


@dataclass(frozen=True)
class Gate:
    """What the filter does with an innovation that is too large. `gate=4` is short for `gate=Gate(4)`.

    Args:
        threshold: in standard deviations of the innovation, per channel.
        action: "reject" leaves the observation out; "downweight" raises R until it is on the threshold.
        follow_after: so many outliers in a row that agree with each other are a movement, which the filter
            then follows. None: never.

    Raises:
        GeokalmanError: if the threshold is not positive, or the action is unknown.
    """

    threshold: float = 4.0
    _: KW_ONLY
    action: str = "reject"
    follow_after: int | None = 10

    def __post_init__(self) -> None:
        threshold: Any = self.threshold
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not float(threshold) >= 1:
            raise InputError(
                f"The gate is a number of standard deviations, at least 1 (4 is usual), not {threshold!r}."
            )
        if self.action not in ("reject", "downweight"):
            raise InputError(f"The gate's action must be 'reject' or 'downweight', not {self.action!r}.")
        if self.follow_after is not None:
            whole_number(self.follow_after, "follow_after", 1)


@dataclass(frozen=True)
class Adapt:
    """Scale Q or R as the filter goes, until the innovations are as large as it predicts.

    Args:
        noise: "process" scales Q, never below the model's; "measurement" scales R, per channel.
        window: the length, in epochs, of the exponential window over the innovations.

    Raises:
        GeokalmanError: if the noise is neither of these, or the window is too short.
    """

    noise: str
    _: KW_ONLY
    window: int = 50

    def __post_init__(self) -> None:
        if self.noise not in ("process", "measurement"):
            raise InputError(f"The noise to adapt must be 'process' or 'measurement', not {self.noise!r}.")
        whole_number(self.window, "The adaptation's window", 2)


def as_rules(gate: float | Gate | None, adapt: str | Adapt | None) -> Rules | None:
    if gate is None and adapt is None:
        return None
    rules = Rules()
    if gate is not None:
        gate = gate if isinstance(gate, Gate) else Gate(gate)
        run = math.inf if gate.follow_after is None else float(gate.follow_after)
        rules = Rules(float(gate.threshold), float(gate.action == "downweight"), run)
    if adapt is not None:
        adapt = adapt if isinstance(adapt, Adapt) else Adapt(adapt)
        rate = 1 / int(adapt.window)
        rules = (
            rules._replace(process_rate=rate) if adapt.noise == "process" else rules._replace(noise_rate=rate)
        )
    return rules


def check_form(form: Any) -> str:
    if not isinstance(form, str) or form not in FORMS:
        raise InputError(f"Unknown form {form!r}. The forms are {', '.join(map(repr, FORMS))}.")
    return form
