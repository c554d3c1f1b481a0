"""Each cycle for itself, by one of the methods of `adjust`."""

from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman.adjustment.adjusting import adjust
from geokalman.analysis import thresholds
from geokalman.survey import free_station
from geokalman.survey.datum import GATE
from geokalman.survey.free_station import CORRECTIONS, OF_POSE, UNKNOWNS, unknowns_of
from geokalman.survey.site import Site, SiteSolution
from geokalman.survey.suspects import prior_stds


def _inefficiency(method: str) -> float:
    """The variance of a method's estimate against that of least squares."""
    return np.pi / 2 if method in ("l1", "las") else 1.0


def _correction(site: Site, b: int, method: str) -> tuple[Floats, Floats]:
    """One correction of a still station in each cycle, and its variance."""
    block, expected = site.datum.blocks[b], site.kalman.corrections[:, b]
    values, disputed = block.values.copy(), block.solved.disputed.copy()
    if not site.datum.disputed:
        # Two references that disagree do not say which is right. The cycles before and after do.
        off = np.where(block.solved.used, np.abs(values - expected[:, None]), np.nan)
        nearest, farthest = np.fmin.reduce(off, axis=1), np.fmax.reduce(off, axis=1)
        settled = disputed & (farthest > 2 * nearest) & (method != "l2")
        values[settled[:, None] & (off != nearest[:, None])] = np.nan
        disputed &= ~settled
    seen: Any = np.isfinite(values).any(axis=1)
    design = np.ones((values.shape[1], 1))
    found = adjust(design, values[seen], sigma=np.sqrt(block.variances[seen]), method=method)
    weights = np.isfinite(values[seen]) / block.variances[seen]
    correction, variance = np.full((2, len(values)), np.nan)
    correction[seen] = found.parameters[:, 0]
    # Least squares keeps its outliers, so its band must cover them.
    doubtful = (method == "l2") | disputed[seen]
    misfit = np.nansum(weights * found.residuals**2, axis=1) / weights.sum(axis=1)
    kept = (weights * (~found.outliers | doubtful[:, None])).sum(axis=1)
    spoilt = (~block.solved.used & np.isfinite(values)).any(axis=1) | disputed
    variance[seen] = _inefficiency(method) / np.maximum(kept, weights.max(axis=1))
    variance[seen] += np.where(doubtful & spoilt[seen], misfit, 0.0)
    # Nor can a cycle check a lone reference. Its neighbours can, and the band then covers the blunder.
    alone = site.lone_blunders[:, b] | disputed
    variance[alone] += (correction[alone] - expected[alone]) ** 2
    return correction, variance


def _still_station(site: Site, method: str) -> tuple[Floats, Floats]:
    """The eight unknowns of each cycle and their covariance, where only the corrections are solved for."""
    cycles = len(site.record.changes)
    values, covariance = np.zeros((cycles, UNKNOWNS)), np.zeros((cycles, UNKNOWNS, UNKNOWNS))
    for b in range(len(site.datum.blocks)):
        values[:, b], covariance[:, b, b] = _correction(site, b, method)
    return values, covariance


def _free_station(site: Site, design: Floats, method: str) -> tuple[Floats, Floats]:
    """The same with the station's motions, as changes against its smoothed path.

    What the sights leave open is held near the filter's value, by one further observation for each unknown.
    """
    record, points, unknowns = site.record, list(site.datum.datum_points), unknowns_of(site.station.motions)
    zero, std = (
        np.stack([getattr(each, name) for each in site.datum.blocks], axis=1) for name in ("zero", "std")
    )
    expected = np.zeros((len(record.changes), UNKNOWNS))
    expected[:, CORRECTIONS] = site.kalman.corrections
    changes = record.changes[:, points] - zero - record.gain[points] * expected[:, None, CORRECTIONS]
    if method != "l2":  # few references cannot outvote a blunder when there are so many unknowns
        changes[site.rejected[:, points]] = np.nan
    std = std * record.cycles.spread[:, points]
    assert site.station.pose_std is not None
    prior_std = prior_stds(np.array([thresholds.LASTING_AIR]), site.station.pose_std)[0]
    prior_std[0] = thresholds.STATION_TILT * GATE

    cycles, held = len(changes), prior_std[unknowns]
    rows = np.vstack([design[points].reshape(-1, UNKNOWNS)[:, unknowns] * held, np.eye(len(held))])
    observed = np.hstack([changes.reshape(cycles, -1), np.zeros((cycles, len(held)))])
    sigma = np.hstack([std.reshape(cycles, -1), np.ones((cycles, len(held)))])
    values = expected.copy()
    values[:, unknowns] += adjust(rows, observed, sigma=sigma, method=method).parameters * held
    fit = free_station.solve(design[points], changes, std**2, unknowns, prior_std)
    freedom = np.maximum(np.isfinite(changes).sum(axis=(1, 2)) - len(held), 1)
    spoilt = np.where(fit.misfit > GATE**2 + freedom, fit.misfit, 1.0) if method == "l2" else np.ones(cycles)
    values[np.isnan(record.changes[:, points]).all(axis=(1, 2))] = np.nan
    return values, _inefficiency(method) * spoilt[:, None, None] * fit.covariance


def per_cycle(site: Site, method: str) -> SiteSolution:
    """A station that moved is solved for in each cycle, as a free station."""
    record, path = site.record, site.station.path
    design = free_station.design(record.zero + site.zero, record.gain)
    free = bool(site.station.motions) and len(site.datum.datum_points) > 1
    values, covariance = _free_station(site, design, method) if free else _still_station(site, method)

    design[..., CORRECTIONS] *= (site.gain != 0)[..., None]
    taken = np.tensordot(np.nan_to_num(values), design, axes=([1], [2]))
    unknown = np.isnan(values[:, None, CORRECTIONS]) & (site.gain != 0)
    movement = np.where(unknown, np.nan, record.changes - taken - site.zero)
    variance = (site.noise * record.cycles.spread) ** 2 + site.zero_std**2 + site.doubt**2
    variance += free_station.propagated(design, np.nan_to_num(covariance))
    std = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return SiteSolution(
        movement=movement,
        std=np.where(np.isnan(movement), np.nan, np.sqrt(variance)),
        corrections=values[:, CORRECTIONS],
        correction_std=std[:, CORRECTIONS],
        pose=path.pose + values[:, OF_POSE],
        pose_std=np.hypot(path.std, std[:, OF_POSE]),
    )
