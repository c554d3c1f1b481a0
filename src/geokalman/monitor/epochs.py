"""Rows of positions in the order in which they came, and how arrays are kept in a state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from geokalman._typing import Booleans, Floats, Integers

Arrays: TypeAlias = Mapping[str, NDArray[Any]]
SECOND = 1_000_000_000


@dataclass(frozen=True)
class Epochs:
    """Each target's times ascend."""

    number: Integers  # of the row, counted over the monitor's life
    target: NDArray[np.str_]  # "" in a file that names none
    time: Integers  # nanoseconds since 1970
    values: Floats  # (rows, channels)
    sigma: Floats  # as the file states it, else NaN
    quality: Integers  # 0 if the file states none

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Epochs":
        return Epochs(**{name: array[rows] for name, array in vars(self).items()})

    def __add__(self, later: "Epochs") -> "Epochs":
        return Epochs(**joined(vars(self), vars(later)))

    @property
    def observed(self) -> Booleans:
        return np.asarray(np.isfinite(self.values).any(axis=1))


def groups(targets: Any) -> dict[str, Integers]:
    """The rows of each target, in order of appearance."""
    names, first, index = np.unique(targets, return_index=True, return_inverse=True)
    rows = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    return {str(names[i]): rows[i] for i in np.argsort(first)}


def joined(*tables: Arrays) -> dict[str, Any]:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def packed(arrays: Arrays) -> dict[str, Any]:
    """In JSON's types, exactly. What is not finite comes back as NaN."""
    return {
        name: {
            "type": array.dtype.str,
            "shape": list(array.shape),
            "values": [v if np.isfinite(v) else None for v in array.ravel().tolist()]
            if array.dtype.kind == "f"
            else array.ravel().tolist(),
        }
        for name, array in arrays.items()
    }


def unpacked(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(a["values"], dtype=a["type"]).reshape(a["shape"]) for name, a in stored.items()}


def stamps(time: Any) -> Any:
    """ISO 8601 in UTC, always to the millisecond, so that all rows of a growing table look alike."""
    milliseconds = (np.asarray(time, dtype=np.int64) + 500_000) // 1_000_000
    return np.datetime_as_string(milliseconds.astype("datetime64[ms]"), timezone="UTC")


def stamp(time: int) -> str:
    return str(stamps(time))


def time_of(text: str) -> int:
    """The time of a stamp."""
    return int(np.datetime64(text.removesuffix("Z"), "ns").view(np.int64))
