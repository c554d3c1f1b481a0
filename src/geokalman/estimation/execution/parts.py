"""Batches that are taken a few series at a time: ragged ones, memory-mapped arrays and Dask arrays."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from geokalman.errors import InputError
from geokalman.estimation.data import Data, as_datetimes, prepare
from geokalman.kernels.layout import LANES
from geokalman.models.checks import as_floats
from geokalman.models.search import Fittable
from geokalman.models.statespace import StateSpace
from geokalman.models.system import Model

_VALUES_IN_A_PART = 1 << 21


class Ragged(tuple[Any, ...]):
    """Series that need not be equally long, as the `y` of `filter`, `smooth` and `fit`.

    Each is (epochs,) or (epochs, channels). `t`, `u` and `relative_std` are then lists with one array for each
    series. In the result, what has an axis of epochs is a `Ragged` too, so `estimate.state[3]` belongs to
    series 3, as in any batch.

    Args:
        series: the arrays, in the unit of the observations.
    """

    __slots__ = ()

    def __new__(cls, series: Iterable[Any]) -> "Ragged":
        return super().__new__(cls, series)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        """Series that happen to be equally long would otherwise pass for (epochs, channels)."""
        raise InputError(
            "A Ragged is not one array. Only filter, smooth and fit take it: here, pass one series."
        )


class Given(NamedTuple):
    """The caller's arrays, unchecked."""

    y: Any
    t: Any = None
    dt: Any = None
    u: Any = None
    relative_std: Any = None


def is_dask(array: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(array, sys.modules["dask.array"].Array)


def _lengths(items: Any) -> set[int]:
    """Of the arrays in a list; empty if it is something else."""
    listed = isinstance(items, list | tuple) or (
        isinstance(items, np.ndarray) and items.dtype == object and items.ndim == 1
    )
    try:
        return set(map(len, items)) if listed and not isinstance(items[0], str) else set()
    except (TypeError, IndexError):
        return set()


def is_ragged(given: Given) -> bool:
    """Besides a `Ragged`, only what cannot be read as one array."""
    if isinstance(given.y, Ragged):
        return True
    lengths = _lengths(given.y)
    if not lengths:
        return False
    timed = lengths == _lengths(given.t) and len(given.t) == len(given.y)
    if len(lengths) > 1:  # plain lists may be the rows of a table, of which one is cut short
        return timed or all(hasattr(series, "shape") for series in given.y)
    # Equal lengths are one array. But if that is (epochs, channels), its rows cannot each have a list of times.
    return timed and lengths != {1} and np.ndim(given.y[0]) == 1


def is_large(y: Any) -> bool:
    """Whether it is on disk, and too large to treat as any array. Each mapped result holds a file open."""
    return isinstance(y, np.memmap) and y.size > _VALUES_IN_A_PART


@dataclass(frozen=True)
class Part:
    """Consecutive series of a batch, with the model's values for them."""

    model: Model
    given: Given
    rows: slice
    label: str  # begins an error's message

    @contextmanager
    def named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.label}{error}") from None

    def data(self) -> Data:
        return replace(prepare(*self.given), partial=True)


def ragged_parts(model: Model, given: Given) -> list[Part]:
    """One for each series."""
    count = len(given.y)
    if not count:
        raise InputError("y is empty: it holds no series.")
    _check_series(model, count)
    for name in ("t", "u", "relative_std"):
        value = getattr(given, name)
        if value is not None and not (
            hasattr(value, "__len__") and len(value) == count and _lengths(list(value))
        ):
            raise InputError(f"y holds {count} separate series, so {name} must be a list of {count} arrays.")
    columns = [
        [None] * count if a is None else list(a) for a in (given.y, given.t, given.u, given.relative_std)
    ]
    parts = [
        Part(
            model_rows(model, slice(i, i + 1)),
            Given(y, t, given.dt, u, scale),
            slice(i, i + 1),
            f"Series {i}: ",
        )
        for i, (y, t, u, scale) in enumerate(zip(*columns, strict=True))
    ]
    shapes = []
    for part in parts:
        with part.named():
            try:
                shapes.append(np.shape(part.given.y))
            except ValueError:
                raise InputError("its rows are not equally long.") from None
            if len(shapes[-1]) not in (1, 2) or shapes[-1][1:] != shapes[0][1:]:
                raise InputError(
                    f"it has the shape {shapes[-1]}, but the series must all be (epochs,), or all "
                    "(epochs, channels) with the same channels."
                )
    return parts


def array_parts(model: Model, given: Given) -> list[Part]:
    """Of a Dask array, its chunks. Of another one, pieces that fit in memory. Nothing is read here."""
    y = given.y
    if y.ndim != 3 or not y.size:
        return [Part(model, given, slice(0, 1), "")]
    count, epochs, channels = y.shape
    _check_series(model, count)
    if is_dask(y):
        if y.numblocks[1:] != (1, 1):
            y = y.rechunk(("auto", -1, -1))
        ends = np.cumsum([size for size in y.chunks[0] if size]).tolist()
    else:
        size = max(1, _VALUES_IN_A_PART // (epochs * channels))
        size -= size % LANES if size > LANES else 0
        ends = [*range(size, count, size), count]

    def cutter(name: str, dimensions: int) -> Any:
        value = getattr(given, name)
        if value is not None and not is_dask(value) and not isinstance(value, np.ndarray):
            value = as_datetimes(value) if name == "t" else as_floats(value, name)
        if value is None or value.ndim != dimensions or len(value) == 1:
            return lambda rows: value
        if len(value) != count:
            raise InputError(f"{name} has the shape {value.shape}, but y has {count} series.")
        return value.__getitem__

    t, u, scale = cutter("t", 2), cutter("u", 3), cutter("relative_std", 3)
    return [
        Part(
            model_rows(model, rows),
            Given(y[rows], t(rows), given.dt, u(rows), scale(rows)),
            rows,
            f"In series {rows.start} to {rows.stop - 1}, counted from the first of them: " * (len(ends) > 1),
        )
        for rows in map(slice, [0, *ends], ends)
    ]


def _check_series(model: Model, count: int) -> None:
    if not np.isfinite(count):
        raise InputError("The chunks of y have unknown sizes. Call its compute_chunk_sizes() first.")
    if model._series() not in (1, count):
        raise InputError(f"The model has values for {model._series()} series, but y has {count}.")


def model_rows(model: Model, rows: slice) -> Model:
    """The model of some of the series."""
    if model._series() == 1:
        return model
    if isinstance(model, Fittable):
        values = model._parameters().items()
        return model._with(
            {key: value[rows] for key, value in values if np.ndim(value) == 2 and len(value) > 1}
        )
    assert isinstance(model, StateSpace)
    own = [name for name, array in model._arrays.items() if len(array) > 1]
    return model._with({name: getattr(model, name)[rows] for name in own})
