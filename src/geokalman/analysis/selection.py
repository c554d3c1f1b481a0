"""What the workflows on coordinate series do first: read, choose epochs by quality, and weigh them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, TypeAlias

import numpy as np

from geokalman._typing import Floats
from geokalman._units import format_duration
from geokalman.errors import InputError
from geokalman.estimation.data import sample
from geokalman.formats.options import nearest
from geokalman.formats.reader import listing, read_points
from geokalman.formats.series import Quality, Series
from geokalman.formats.source import path_list
from geokalman.formats.stored.noise_model import read_noise_model
from geokalman.models.sums import Terms
from geokalman.models.system import Sampling

Source: TypeAlias = Series | str | PathLike[str] | Sequence[str | PathLike[str]]
NoiseSource: TypeAlias = str | PathLike[str] | Terms | Mapping[str, Terms] | None

QUALITIES = (
    "best",
    "all",
    *(quality.label.replace(" ", "-") for quality in Quality if quality != Quality.UNKNOWN),
)
WEIGHTS = ("sigmas", "covariance", "equal")

_ENOUGH = 0.1  # the share of epochs that the best quality must have to be used alone
_SMALLEST_SIGMA = 0.1  # of the median: files round small sigmas to zero
_CONVERGING = 2.0


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"The {name} cannot be {value!r}. {nearest(str(value), choices)}")
    return value


def load_points(source: Source, reading: Mapping[str, Any]) -> tuple[list[Series], list[str]]:
    """The points of a source, and the names of its files."""
    if not isinstance(source, Series):
        return list(read_points(source, **reading).values()), [str(path) for path in path_list(source)]
    if reading:
        raise InputError(f"{next(iter(reading))!r} is not an option for a series that has already been read.")
    return [source], []


def load_point(source: Source, reading: Mapping[str, Any]) -> tuple[Series, list[str]]:
    points, files = load_points(source, reading)
    if len(points) > 1:
        names = listing(point.name for point in points)
        raise InputError(f"{files[0]} holds {len(points)} points. Choose one with --target: {names}.")
    return points[0], files


def noise_by_axis(noise: NoiseSource, axes: Sequence[str]) -> dict[str, Terms | None]:
    if noise is None:
        return dict.fromkeys(axes)
    models = (
        dict.fromkeys(axes, noise)
        if isinstance(noise, Terms)
        else noise
        if isinstance(noise, Mapping)
        else read_noise_model(noise)
    )
    for axis in axes:
        if axis not in models:
            raise InputError(f"The noise model has no axis {axis!r}: it has {', '.join(models)}.")
        model = models[axis]
        if not isinstance(model, Terms) or not all(term._is_noise for term in model.terms):
            raise InputError(
                "A noise model is a sum of noise terms only, such as GaussMarkov(...) + WhiteNoise(...)."
            )
    return {axis: models[axis] for axis in axes}


@dataclass(frozen=True)
class Selection:
    """The epochs of a point that are used."""

    series: Series
    epochs_read: int
    left_out: Mapping[str, int]  # by solution quality, or "skipped"
    relative_std: Floats | None  # (epochs, channels), with the median 1
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def sampling(self, channel: int) -> Sampling:
        sampling = sample(1, len(self.series), 1, t=self.series.time)
        scale = None if self.relative_std is None else self.relative_std[None, :, channel, None]
        return replace(sampling, relative_std=scale)


def worst_quality(codes: Any, quality: str) -> int:
    """The code of the worst solution that is kept."""
    if quality == "all":
        return int(max(Quality))
    if quality != "best":
        return int(Quality[quality.upper().replace("-", "_")])
    return int(np.argmax(np.cumsum(np.bincount(codes)) >= _ENOUGH * len(codes)))


def select(series: Series, quality: str = "best", weights: str = "sigmas", skip: float = 0.0) -> Selection:
    check_choice("quality", quality, QUALITIES)
    check_choice("weights", weights, WEIGHTS)
    if not len(series):
        raise InputError(f"{series.name} has no epochs.")
    seconds = (series.time - series.time[0]) / np.timedelta64(1, "s")
    if not 0 <= skip <= seconds[-1]:
        raise InputError(
            f"Cannot skip {format_duration(skip)} of {series.name}, which lasts {format_duration(seconds[-1])}."
        )
    kept, notes, warnings = seconds >= skip, [], []
    left_out = {"skipped": int((~kept).sum())} if skip else {}
    if series.quality is not None:
        worse = kept & (series.quality > worst_quality(series.quality[kept], quality))
        counts = {
            Quality(code).label: int(n) for code, n in enumerate(np.bincount(series.quality[worse])) if n
        }
        listed = ", ".join(f"{count:,} {label}" for label, count in counts.items())
        left_out, kept = left_out | counts, kept & ~worse
        if not kept.any():
            raise InputError(f"{series.name} has no epoch of the quality {quality} or better, only {listed}.")
        used = " and ".join(Quality(code).label for code in np.unique(series.quality[kept]))
        if counts:
            notes.append(
                f"Kept the {used} solutions, which drops {worse.sum():,} epochs ({listed}). --quality all keeps them."
            )
        if (uncovered := seconds[-1] - seconds[kept][-1]) > 0.05 * seconds[-1]:
            warnings.append(
                f"The last {format_duration(uncovered)} have no {used} solution, and the verdict does not cover them."
            )
    chosen = series.select(kept)
    relative_std = None if weights == "equal" else _relative_std(chosen)
    if relative_std is not None and len(chosen) >= 100:
        first, rest = np.split(relative_std, [len(chosen) // 20])
        if (np.median(first, axis=0) > _CONVERGING * np.median(rest, axis=0)).any():
            warnings.append(
                "The file's sigmas fall steeply at the start: the solution is still converging, which looks "
                "like movement. Leave that time out with --skip."
            )
    return Selection(chosen, len(series), left_out, relative_std, tuple(notes), tuple(warnings))


def _relative_std(series: Series) -> Floats | None:
    if series.covariance is None:
        return None
    relative = np.ones(series.values.shape)
    for channel, variances in enumerate(np.diagonal(series.covariance, axis1=1, axis2=2).T):
        stated = np.isfinite(variances) & (variances > 0)
        if stated.any():
            ratio = np.sqrt(variances[stated] / np.median(variances[stated]))
            relative[stated, channel] = np.maximum(ratio, _SMALLEST_SIGMA)
    return None if (relative == 1).all() else relative


def correlations(series: Series) -> Floats:
    """The file's correlations, pulled in where rounding has left a matrix (nearly) singular."""
    if series.covariance is None:
        raise InputError(f"{series.name} states no covariances. Use --weights sigmas.")
    identity = np.eye(len(series.channels))
    with np.errstate(invalid="ignore", divide="ignore"):
        std = np.sqrt(np.diagonal(series.covariance, axis1=1, axis2=2))
        off = np.nan_to_num(series.covariance / (std[:, :, None] * std[:, None, :]), posinf=0, neginf=0) * (
            1 - identity
        )
    lowest = np.linalg.eigvalsh(off)[:, 0]
    result: Floats = identity + off * (0.99 / np.maximum(-lowest, 0.99))[:, None, None]
    return result
