"""`filter` and `smooth` on a batch in parts. The results go to a list, to files, or into a Dask graph."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from geokalman._files import locked, publish, scratch_folder
from geokalman.errors import GeokalmanError, InputError
from geokalman.estimation.estimate import Estimate
from geokalman.estimation.execution.engine import WORTH_COMPILING, Request, in_threads, usable_cores
from geokalman.estimation.execution.parts import (
    Given,
    Part,
    Ragged,
    array_parts,
    is_dask,
    is_large,
    is_ragged,
    ragged_parts,
)
from geokalman.estimation.passes import Passed, Wanted, allocate, as_estimate, report_failures, run_pass
from geokalman.models.checks import as_floats
from geokalman.models.system import Model

_BY_EPOCH = (
    "state",
    "std",
    "covariance",
    "innovation",
    "innovation_std",
    "displacement",
    "displacement_std",
    "rejected",
    "predicted_state",
    "predicted_covariance",
    "gain",
    "lag_one_covariance",
    "_chi_square",
)
_BY_SERIES = ("log_likelihood", "failed")
_LONG_ENOUGH_FOR_THREADS = 5000  # epochs; shorter series spend their time in Python


def estimate_in_parts(
    model: Model, given: Given, request: Request, wanted: Wanted, out: str | PathLike[str] | None
) -> Estimate | None:
    """None if the input is an ordinary array, and its results may be so too."""
    ragged, lazy = is_ragged(given), is_dask(given.y) and given.y.ndim == 3
    if out is not None and (ragged or lazy):
        raise InputError(
            "out needs one NumPy array as y. The results of a Dask array have their own to_zarr()."
        )
    if ragged:
        return _as_lists(ragged_parts(model, given), request, wanted)
    if lazy:
        return _as_graph(array_parts(model, given), request, wanted)
    if out is None and not is_large(given.y):
        return None
    if not isinstance(given.y, np.ndarray):
        given = given._replace(y=as_floats(given.y, "y"))
    return _as_files(model, given, request, wanted, None if out is None else Path(out))


def _estimate(part: Part, request: Request, wanted: Wanted, *make: Any) -> Estimate:
    with part.named():
        data = part.data()
        return as_estimate(run_pass(part.model, data, request, wanted, *make), data)


def _same_states(names: tuple[str, ...], estimate: Estimate) -> None:
    if estimate.state_names != names:
        raise InputError(
            "The series get different states, so they cannot share one result. Give Flicker a band, and u the "
            "same columns for all."
        )


def _as_lists(parts: Sequence[Part], request: Request, wanted: Wanted) -> Estimate:
    epochs = sum(len(part.given.y) for part in parts)
    threads = request.threads or usable_cores()
    side_by_side = threads if epochs >= _LONG_ENOUGH_FOR_THREADS * len(parts) else 1
    each = replace(request, threads=max(1, threads // len(parts)), repeated=epochs >= WORTH_COMPILING)
    found: dict[int, Estimate] = {}

    def work(queue: Iterator[Part]) -> None:
        for part in queue:
            found[part.rows.start] = _estimate(part, each, wanted)

    in_threads(work, parts, side_by_side)
    estimates = [found[index] for index in range(len(parts))]
    for estimate in estimates:
        _same_states(estimates[0].state_names, estimate)
    fields: dict[str, Any] = {name: np.array([getattr(e, name) for e in estimates]) for name in _BY_SERIES}
    for name in _BY_EPOCH:
        arrays = Ragged(getattr(estimate, name) for estimate in estimates)
        fields[name] = None if arrays[0] is None else arrays
    if fields["failed"].any():
        report_failures(fields["failed"], True, request.form)
    return Estimate(state_names=estimates[0].state_names, **fields)


class _Store:
    """One .npy file for each output. Only the rows of the current part are mapped, so memory stays flat."""

    def __init__(self, series: int | None, create: Callable[[str], IO[bytes]]) -> None:
        self._series, self._create = series, create  # no number of series: y is not a batch
        self._files: dict[str, tuple[IO[bytes], int, tuple[int, ...], Any]] = {}

    def rows(self, name: str, first: int, shape: tuple[int, ...], kind: Any) -> Any:
        """A writable map of `shape`, from the series `first` on."""
        row = int(np.prod(shape if self._series is None else shape[1:])) * np.dtype(kind).itemsize
        if name not in self._files:
            whole = shape if self._series is None else (self._series, *shape[1:])
            file = self._create(name)
            header = {"descr": np.dtype(kind).str, "fortran_order": False, "shape": whole}
            np.lib.format.write_array_header_1_0(file, header)  # type: ignore[no-untyped-call, unused-ignore]
            file.flush()
            size = file.tell() + row * (self._series or 1)
            if hasattr(os, "posix_fallocate"):  # on a full disk, a write to a map would kill the process
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            self._files[name] = file, file.tell(), whole, kind
        file, offset, whole, _ = self._files[name]
        if shape[1:] != whole[1:]:
            raise InputError(
                "the series get different states, so they cannot share one result. Give Flicker a band."
            )
        return np.memmap(file, kind, "r+", offset + first * row, shape)

    def mapped(self) -> dict[str, Any]:
        return {
            name: np.memmap(f, kind, "r", at, shape) for name, (f, at, shape, kind) in self._files.items()
        }

    def close(self) -> list[str]:
        """Finish the files, and return the outputs' names. Windows moves no file that is open or mapped."""
        for file, *_ in self._files.values():
            os.fsync(file.fileno())
            file.close()
        return list(self._files)


def _fill(store: _Store, part: Part, request: Request, wanted: Wanted) -> dict[str, Any]:
    """Write one part's results. Return those that are small."""
    dimensions, maps = part.given.y.ndim, {}

    def make(name: str, shape: tuple[int, ...], kind: Any) -> Any:
        name = "_chi_square" if name == "chi_square" else name
        shared = dimensions == 3 and shape[0] != len(part.given.y)  # one array stands for all series
        if shared or name not in _BY_EPOCH:
            return np.zeros(shape, kind)
        like_y = dimensions == 1 and name.startswith(("innovation", "displacement"))
        own = shape if dimensions == 3 else shape[1:2] if like_y else shape[1:]
        maps[name] = store.rows(name, part.rows.start, own, kind)
        return np.asarray(maps[name]).reshape(shape)

    estimate = _estimate(part, request, wanted, make)
    for name in _BY_EPOCH:
        array = getattr(estimate, name)
        if array is None or (name == "rejected" and request.rules is None):
            continue
        if name not in maps or not np.may_share_memory(array, maps[name]):
            store.rows(name, part.rows.start, array.shape, array.dtype)[...] = array
    return {name: getattr(estimate, name) for name in (*_BY_SERIES, "state_names")}


def _as_files(model: Model, given: Given, request: Request, wanted: Wanted, out: Path | None) -> Estimate:
    """Without a folder, the files have no name, and go when the last array on them does."""
    batch, parts = given.y.ndim == 3, array_parts(model, given)
    targets = {} if out is None else {name: out / f"{name}.npy" for name in (*_BY_EPOCH, *_BY_SERIES)}
    for mapped in (array for array in given if isinstance(array, np.memmap) and array.filename):
        for path in targets.values():
            if path.resolve() == Path(str(mapped.filename)).resolve():
                raise InputError(
                    f"{path} is an input, and would be overwritten. Choose another folder as out."
                )
    with ExitStack() as stack:
        if out is not None:
            stack.enter_context(locked(out))
            new = stack.enter_context(scratch_folder(out))

        def create(name: str) -> IO[bytes]:
            return stack.enter_context(
                tempfile.TemporaryFile() if out is None else (new / f"{name}.npy").open("w+b")
            )

        store = _Store(len(given.y) if batch else None, create)
        try:
            small = [_fill(store, part, request, wanted) for part in parts]
            fields: dict[str, Any] = dict.fromkeys(_BY_EPOCH) | (store.mapped() if out is None else {})
            written = [] if out is None else store.close()
        except OSError as error:
            raise GeokalmanError(
                f"Cannot write the results to {out or tempfile.gettempdir()}: {error.strerror or error}. "
                "Name a folder with room for them as out."
            ) from error
        fields |= {
            name: np.concatenate([s[name] for s in small]) if batch else small[0][name] for name in _BY_SERIES
        }
        if np.any(fields["failed"]):
            report_failures(np.atleast_1d(fields["failed"]), batch, request.form)
        if out is not None:
            for name in _BY_SERIES:
                np.save(new / f"{name}.npy", fields[name])
            # failed.npy comes last: a folder that has it is complete.
            files = [targets[name].name for name in (*written, *_BY_SERIES)]
            publish(new, files, [path.name for path in targets.values()])
            fields |= {name: np.load(targets[name], mmap_mode="r") for name in written}
    if request.rules is None:
        fields["rejected"] = np.broadcast_to(False, given.y.shape)
    return Estimate(state_names=small[0]["state_names"], **fields)


def _chunk(
    part: Part, request: Request, wanted: Wanted, names: tuple[str, ...], series: int, *given: Any
) -> dict[str, Any]:
    estimate = _estimate(replace(part, given=Given(*given)), request, wanted)
    _same_states(names, estimate)
    if estimate.failed.any():
        report_failures(
            np.pad(estimate.failed, (part.rows.start, series - part.rows.stop)), True, request.form
        )
    return {name: getattr(estimate, name) for name in (*_BY_EPOCH, *_BY_SERIES)}


def delayed_parts(function: Callable[..., Any], parts: Sequence[Part], *fixed: Any) -> list[Any]:
    """For each part, `function(part, *fixed, *its arrays)` as a Dask task."""
    from dask import delayed

    shared: dict[int, Any] = {}  # an array that all parts use enters the graph once

    def argument(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if id(value) not in shared:
            shared[id(value)] = delayed(value, traverse=False)
        return shared[id(value)]

    return [
        delayed(partial(function, replace(part, given=Given(None)), *fixed))(*map(argument, part.given))
        for part in parts
    ]


def _as_graph(parts: Sequence[Part], request: Request, wanted: Wanted) -> Estimate:
    import dask.array as da

    request = replace(request, threads=request.threads or 1)  # Dask runs the chunks side by side
    form = _form(parts[0], request, wanted)
    chunks = delayed_parts(_chunk, parts, request, wanted, form.state_names, parts[-1].rows.stop)
    fields: dict[str, Any] = dict.fromkeys(_BY_EPOCH)
    for name in (*_BY_EPOCH, *_BY_SERIES):
        if (like := getattr(form, name)) is not None:
            pieces = [
                da.from_delayed(chunk[name], (len(part.given.y), *like.shape[1:]), like.dtype)
                for part, chunk in zip(parts, chunks, strict=True)
            ]
            fields[name] = da.concatenate(pieces)
    return Estimate(state_names=form.state_names, **fields)


def _form(part: Part, request: Request, wanted: Wanted) -> Estimate:
    """An estimate with the shapes that a part will get, and no values. It checks the model without reading y."""

    def nothing(name: str, shape: tuple[int, ...], kind: Any) -> Any:
        return np.broadcast_to(np.zeros((), kind), shape)

    blank = nothing("y", part.given.y.shape, float)
    data = replace(part, given=part.given._replace(y=blank, relative_std=None)).data()
    system = part.model._system(data.sampling.only(slice(1)))
    arrays = allocate(system, blank.shape, replace(request, rules=None), wanted, make=nothing)
    return as_estimate(Passed(system, arrays, np.zeros(1), np.zeros(1, dtype=bool)), data)
