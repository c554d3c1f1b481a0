"""The terms of long records: a cycle of known period, and flicker noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geokalman._typing import Floats
from geokalman.errors import InputError
from geokalman.models.checks import as_finite
from geokalman.models.search import Profile
from geokalman.models.sums import Parameter, Term, TermSystem
from geokalman.models.system import Sampling

_SPACING = 4.0  # between flicker's correlation times; the spectrum then ripples by 1 %


class Harmonic(Term):
    """A cycle of `period` seconds, with unknown amplitude and phase.

    Its cosine and sine amplitudes wander by `sigma` per square root of a second; `sigma=0` keeps them fixed.
    The states are the cycle's value, and the value that it will have a quarter of a period later.

    Args:
        period: in seconds.
        sigma: how fast the amplitude and phase wander, in the unit of the observations per square root of a second. 0
            keeps them fixed. Left out, `fit` finds it.

    Raises:
        GeokalmanError: if a value is negative or not finite.
    """

    _label, _fitted, _is_regression = "harmonic", ("sigma",), True
    period: Any
    sigma: Parameter

    def __init__(self, period: ArrayLike, sigma: ArrayLike | None = None) -> None:
        self._set("period", as_finite(period, "Harmonic's period"), positive=True)
        if np.ndim(self.period):
            raise InputError("Harmonic's period must be one number of seconds. Add one term for each period.")
        self._set("sigma", sigma)

    def _part(self, sampling: Sampling, intervals: Floats) -> TermSystem:
        angle = 2 * math.pi * intervals / self.period
        cos, sin = np.cos(angle), np.sin(angle)
        if sampling.epochs > 2 and (np.abs(sin) < 1e-9).all():
            raise InputError(
                f"Epochs {intervals.max():g} s apart cannot show a cycle of {self.period:g} s. "
                "The period is in seconds, and should be more than two steps."
            )
        variance = self._value("sigma", sampling) ** 2 * intervals
        return TermSystem(
            ("value", "quadrature"),
            transition={(0, 0): cos, (0, 1): sin, (1, 0): -sin, (1, 1): cos},
            process_noise={(0, 0): variance, (1, 1): variance},
            design={0: 1.0},
            diffuse=(0, 1),
        )

    def _guess(self, profile: Profile, scale: int) -> dict[str, Floats]:
        return {"sigma": np.sqrt(profile.changes[0, 0] / profile.lags[scale]) / 3}


class Flicker(Term):
    """Flicker noise, with the one-sided spectrum sigma² / f: each factor e of frequency holds the variance sigma².

    `sigma` has the unit of the observations, and does not depend on the sampling. The term is a sum of
    Gauss-Markov states whose correlation times are a factor of 4 apart.

    Args:
        sigma: left out, `fit` finds it.
        band: the shortest step and the longest span, in seconds, over which the spectrum must hold. By default
            they are the record's median step and its length.

    Raises:
        GeokalmanError: if a value is negative or not finite.
    """

    _label, _fitted, _is_noise, _has_time_scale, _is_regression = "flicker", ("sigma",), True, False, True
    sigma: Parameter
    band: tuple[float, float] | None

    def __init__(self, sigma: ArrayLike | None = None, *, band: tuple[float, float] | None = None) -> None:
        self._set("sigma", sigma)
        limits = None if band is None else as_finite(band, "Flicker's band")
        if limits is not None and (limits.shape != (2,) or not 0 < limits[0] <= limits[1]):
            raise InputError(
                f"Flicker's band must be (shortest step, longest span) in seconds, not {band!r}."
            )
        vars(self)["band"] = None if limits is None else tuple(limits.tolist())

    def _step_and_span(self, sampling: Sampling) -> tuple[Floats, Floats]:
        """One of each, or one for each series."""
        if self.band is not None:
            return np.array(self.band[:1]), np.array(self.band[1:])
        steps = sampling.intervals[:, sampling.steps[:-1]] if len(sampling.steps) else sampling.intervals
        step = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in steps])
        return step, np.maximum(sampling.seconds[:, -1] - sampling.seconds[:, 0], step)

    def _part(self, sampling: Sampling, intervals: Floats) -> TermSystem:
        step, span = self._step_and_span(sampling)
        # Starting at half a step gives the variogram of Hosking's discrete flicker noise at every lag.
        slowest = np.ceil(np.log(2 * span / step) / math.log(_SPACING) - 1e-9)
        states = range(int(slowest.max()) + 1)
        step, slowest = (sampling.pick(array)[:, None, None] for array in (step, slowest))
        each = self._value("sigma", sampling) ** 2 * math.log(_SPACING)
        # Over the record all slower states would be random walks: the slowest one takes their sum as well.
        variances = [each * ((i <= slowest) + (i == slowest) / (_SPACING - 1)) for i in states]
        decays = [2 * intervals / (step * _SPACING**i) for i in states]
        return TermSystem(
            tuple(f"noise_{i}" for i in states),
            transition={(i, i): np.exp(-np.minimum(decays[i], 100.0)) for i in states},
            process_noise={(i, i): -variances[i] * np.expm1(-2 * decays[i]) for i in states},
            design=dict.fromkeys(states, 1.0),
            initial_covariance={(i, i): variances[i] for i in states},
        )

    def _guess(self, profile: Profile, scale: int) -> dict[str, Floats]:
        return {"sigma": np.sqrt(profile.changes[0, 0]) / 4}
