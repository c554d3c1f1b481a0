"""All that a stream remembers, and its stored form."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman.errors import InputError
from geokalman.estimation.execution.engine import Carried
from geokalman.estimation.prior import first_carry
from geokalman.kernels.screening import Rules
from geokalman.models.storage import decode, encode, model_from_json, model_to_json
from geokalman.models.system import Model, Sampling

STREAM_FORMAT, STREAM_VERSION = "geokalman stream state", 1

_STORED_CARRY = ("state", "covariance", "memory")
_STORED_START = ("mean", "covariance", "equations", "variances", "ceilings", "reach", "memory")


@dataclass(frozen=True)
class Piece:
    """Consecutive epochs of one series. Each array has the epochs as its first axis."""

    y: Floats
    seconds: Floats  # since the stream's origin
    gaps: Floats  # since the epoch before
    controls: Floats | None = None
    relative_std: Floats | None = None

    def part(self, epochs: slice) -> "Piece":
        return Piece(*(None if array is None else array[epochs].copy() for array in vars(self).values()))  # type: ignore[arg-type]

    def then(self, later: "Piece") -> "Piece":
        if not len(self.y) or not len(later.y):
            return later if not len(self.y) else self
        if len({None if piece.controls is None else piece.controls.shape[1] for piece in (self, later)}) > 1:
            raise InputError("u must be given in every update or in none, and with the same columns.")
        weighted = self.relative_std is not None or later.relative_std is not None
        scales = [
            np.ones(piece.y.shape) if piece.relative_std is None else piece.relative_std
            for piece in (self, later)
        ]
        return Piece(
            np.concatenate([self.y, later.y]),
            np.concatenate([self.seconds, later.seconds]),
            np.concatenate([self.gaps, later.gaps]),
            None
            if self.controls is None or later.controls is None
            else np.concatenate([self.controls, later.controls]),
            np.concatenate(scales) if weighted else None,
        )

    def sampling(self, origin: Any) -> Sampling:
        intervals, steps = np.unique(self.gaps[1:] if len(self.gaps) > 1 else np.ones(1), return_inverse=True)
        return Sampling(
            1,
            len(self.y),
            self.y.shape[1],
            intervals=intervals[None],
            steps=np.append(steps, 0)[: len(self.y) * (len(intervals) > 1)].astype(np.int64),
            elapsed=self.seconds[None],
            origin=origin,
            controls=None if self.controls is None else self.controls[None],
            relative_std=None if self.relative_std is None else self.relative_std[None],
        )


def _nothing() -> Piece:
    return Piece(np.zeros((0, 1)), np.zeros(0), np.zeros(0))


@dataclass
class StreamState:
    model: Model
    lag: int
    rules: Rules | None
    interval: float
    origin: Any = 0.0
    flat: bool = True  # whether y came without an axis of channels
    done: int = 0  # epochs that the filter has passed for good
    last: Piece | None = None  # the last of those
    carried: Carried | None = None  # the filter after it
    waiting: Piece = field(default_factory=_nothing)  # the up to `lag` epochs after it
    outliers: dict[int, list[tuple[int, float]]] = field(default_factory=dict)  # the latest, by channel

    @property
    def latest(self) -> float:
        piece = self.waiting if len(self.waiting.y) or self.last is None else self.last
        return float(piece.seconds[-1])

    def time_at(self, seconds: float) -> Any:
        if isinstance(self.origin, np.datetime64):
            return self.origin + np.timedelta64(round(seconds * 1e6), "us")
        return self.origin + seconds

    def to_json(self) -> dict[str, Any]:
        def arrays(holder: Any, names: Any) -> dict[str, Any] | None:
            return None if holder is None else {name: encode(getattr(holder, name)) for name in names}

        carried, of_pieces = self.carried, [member.name for member in fields(Piece)]
        return {
            "model": model_to_json(self.model),
            "lag": self.lag,
            "rules": arrays(self.rules, Rules._fields),
            "interval": self.interval,
            "origin": encode(self.origin),
            "flat": self.flat,
            "done": self.done,
            "last": arrays(self.last, of_pieces),
            "waiting": arrays(self.waiting, of_pieces),
            "filter": carried and arrays(carried.carry, _STORED_CARRY),
            "start_up": carried and arrays(carried.start, _STORED_START),
            "handed_over": None if carried is None else carried.handed_over[0].tolist(),
            "outliers": [
                [channel, [list(outlier) for outlier in run]] for channel, run in self.outliers.items()
            ],
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "StreamState":
        """Kernels check no index, so every array is copied into one of the shape that the model asks for."""

        def decoded(name: str) -> Any:
            return {key: decode(value) for key, value in stored[name].items()}

        def piece(name: str) -> Piece:
            made = Piece(**decoded(name))
            given = [array for array in vars(made).values() if array is not None]
            if [a.ndim for a in given] != [2, 1, 1, 2, 2][: len(given)] or len({len(a) for a in given}) > 1:
                raise ValueError("its epochs have the wrong shape")
            if made.relative_std is not None and made.relative_std.shape != made.y.shape:
                raise ValueError("its weights have the wrong shape")
            return made

        rules = stored["rules"] and Rules(**{name: float(value) for name, value in decoded("rules").items()})
        state = cls(model_from_json(stored["model"]), int(stored["lag"]), rules, float(stored["interval"]))
        state.origin, state.flat, state.done = (
            decode(stored["origin"]),
            bool(stored["flat"]),
            int(stored["done"]),
        )
        state.waiting = piece("waiting")
        state.outliers = {int(c): [(int(k), float(s)) for k, s in run] for c, run in stored["outliers"]}
        if stored["last"] is not None:
            state.last = piece("last")
            if state.last.y.shape != (1, state.waiting.y.shape[1]):
                raise ValueError("its last epoch has the wrong shape")
            unknowns = None if stored["start_up"] is None else decoded("start_up")["variances"].shape[-2]
            carry, start = first_carry(state.model._system(state.last.sampling(state.origin)), 1, unknowns)
            start = None if unknowns is None else start
            for holder, name in ((carry, "filter"), (start, "start_up")):
                for key, array in decoded(name).items() if holder is not None else ():
                    getattr(holder, key)[...] = array.reshape(getattr(holder, key).shape)
            state.carried = Carried(
                carry, start, np.array(stored["handed_over"], dtype=bool).reshape(carry.state.shape[:2])
            )
        return state
