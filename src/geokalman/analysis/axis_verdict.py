"""The verdict on one axis, with the checks of its model."""

import numpy as np

from geokalman._typing import Times
from geokalman.analysis.axis import Axis
from geokalman.analysis.verdict import Finding, Verdict, decide
from geokalman.stats.sampling import runs

CLOSE = 4.0  # criteria this near each other do not tell two models apart
_SUSPICIOUS_NOISE = 12.0  # times the scatter between neighbouring epochs
_QUARTILE_OF_CHANGES = 0.45  # of white noise with the standard deviation 1
_BURST = 3  # rejected epochs in a row


def rejected_runs(axis: Axis) -> list[tuple[int, int]]:
    """The start and stop of each run of rejected epochs that is more than a stray outlier."""
    return [(start, stop) for start, stop in runs(axis.rejected) if stop - start >= _BURST]


def may_be_slow_movement(axis: Axis) -> bool:
    """Whether a movement larger than the noise explains the record about as well as noise does."""
    close = any(margin < CLOSE for motion, margin in axis.evidence.items() if motion != "still")
    return close and axis.rival_change > axis.noise_std


def _rejections(axis: Axis, time: Times) -> list[Finding]:
    found, residuals = [], np.abs(axis.observed - axis.displacement)
    if bursts := rejected_runs(axis):
        start, stop = max(bursts, key=lambda run: run[1] - run[0])
        offset = np.nanmax(residuals[start:stop])
        found.append(
            Finding("rejected_runs", runs=len(bursts), epochs=stop - start, time=time[start], offset_m=offset)
        )
    if axis.rejected[-1]:
        found.append(Finding("last_epoch_rejected", offset_m=residuals[-1]))
    return found


def _misfits(axis: Axis, automatic: bool) -> list[Finding]:
    found, tests = [], axis.tests
    if tests.diverging:
        found.append(Finding("diverging"))
    elif tests.p_value < 1e-3 and tests.mean_square >= 1.5:
        found.append(Finding("band_too_narrow", ratio=tests.mean_square))
    elif tests.p_value < 1e-3 and tests.mean_square <= 2 / 3:
        found.append(Finding("band_too_wide", ratio=tests.mean_square))
    elif tests.whiteness_p_value < 1e-3 and abs(tests.autocorrelation) > 0.2:
        found.append(Finding("correlated", correlation=tests.autocorrelation))
    best = min(axis.evidence, key=axis.evidence.__getitem__)
    if not automatic and axis.evidence[axis.motion] > 2 * CLOSE + 2 and best != "still":
        found.append(Finding("forced_motion", motion=best))
    if not axis.converged:
        found.append(Finding("not_converged"))
    return found


def judge_axis(axis: Axis, time: Times, automatic: bool) -> Verdict:
    findings = [*axis.findings, *_rejections(axis, time), *_misfits(axis, automatic)]
    findings += axis.bounds.position.findings if axis.bounds else []
    changes = np.abs(np.diff(axis.observed[~axis.rejected & ~np.isnan(axis.observed)]))
    scatter = float(np.percentile(changes[changes > 0], 25)) / _QUARTILE_OF_CHANGES  # many may be jumps
    swings = not axis.significant and axis.noise_std > _SUSPICIOUS_NOISE * scatter
    if swings:
        findings.append(Finding("noise_may_be_movement", noise_m=axis.noise_std, scatter_m=scatter))
    state = decide(
        significant=axis.significant,
        systematic=axis.bounds is not None and axis.bounds.undecided,
        doubtful=swings or may_be_slow_movement(axis) or axis.tests.diverging,
    )
    return Verdict(state, tuple(findings))
