"""The short way for one epoch of a stream: buffers that are set up once, and one kernel call."""

import math
from typing import Any

import numpy as np

from geokalman.estimation.estimate import Estimate
from geokalman.estimation.execution.engine import Request, Run
from geokalman.estimation.passes import Wanted, allocate, as_outputs
from geokalman.kernels.epoch import COUNT, EXPONENT, FRESH_SUMS, MANTISSA, SQUARES
from geokalman.kernels.fields import Carry
from geokalman.kernels.screening import REJECTED
from geokalman.models.system import System

_LOG_2, _LOG_2_PI = math.log(2), math.log(2 * math.pi)


class SingleEpoch:
    """Filters one series by one fixed step, in place on a stream's carry."""

    def __init__(self, system: System, carry: Carry, request: Request, channels: int, flat: bool) -> None:
        self.y = np.zeros((1, 2, channels))  # row 0 stands for the epoch before
        separate = allocate(system, self.y.shape, request, Wanted())
        flags = separate.pop("flags", None)
        ends = np.cumsum([array.shape[-1] for array in separate.values()]).tolist()
        places = {
            name: slice(end - array.shape[-1], end)
            for (name, array), end in zip(separate.items(), ends, strict=True)
        }
        results = np.zeros((1, 2, ends[-1]))
        arrays = {name: results[..., place] for name, place in places.items()} | (
            {} if flags is None else {"flags": flags}
        )
        self._run = Run(
            system, self.y, as_outputs(arrays, system), request, (carry, None), first=1, sized=True
        )
        self._calls = self._run.filter_calls()
        self._results, self._sums = results[0, 1:], carry.sums[0, :, 0, :, 0]
        self._fresh_sums = np.tile(FRESH_SUMS, (system.blocks, 1))
        self.observed, self.flags = self.y[0, 1], None if flags is None else flags[0, 1:]

        if isinstance(system.displacement, int):
            for name, source in (("displacement", "state"), ("displacement_std", "std")):
                places[name] = slice(
                    places[source].start + system.displacement, places[source].stop, system.states
                )
        of_states = ("state", "std", "chi_square")
        self._places = [
            (
                "_" * (name == "chi_square") + name,
                (slice(None), place.start if flat and name not in of_states else place),
            )
            for name, place in places.items()
        ]
        self._shape = (1,) if flat else (1, channels)
        self._constants: dict[str, Any] = dict.fromkeys(
            ("covariance", "displacement", "displacement_std", "_chi_square")
        )
        self._constants |= {
            "state_names": system.state_names,
            "failed": False,
            "rejected": np.broadcast_to(False, self._shape),
        }

    def __call__(self) -> Estimate:
        """Take in `observed`. The likelihood is NaN if that failed."""
        self._sums[...] = self._fresh_sums
        for kernel, arguments in self._calls:
            kernel(*arguments)
        results = self._results.copy()
        results.setflags(write=False)
        estimate = object.__new__(Estimate)  # its own __init__ would take longer than the filter
        members = estimate.__dict__
        members.update(self._constants)
        for name, place in self._places:
            members[name] = results[place]
        total = 0.0
        for sums in self._sums.tolist():
            total += (
                math.log(sums[MANTISSA]) + _LOG_2 * sums[EXPONENT] - sums[SQUARES] - _LOG_2_PI * sums[COUNT]
            )
        members["log_likelihood"] = 0.5 * total
        if self.flags is not None and any(self.flags.tobytes()):
            members["rejected"] = (self.flags == REJECTED).reshape(self._shape)
            members["rejected"].setflags(write=False)
        return estimate
