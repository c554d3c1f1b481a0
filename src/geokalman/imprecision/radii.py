"""The radii of all series and factors, gathered from the jobs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from geokalman._typing import Floats
from geokalman.imprecision.chains import prediction_chains, respond, trace_back
from geokalman.imprecision.problem import Job, Problem
from geokalman.imprecision.refiltering import refilter
from geokalman.imprecision.stacks import joined, times
from geokalman.imprecision.windows import Window, bound


@dataclass(frozen=True)
class Shares:
    """What each factor does to some quantities. A persistent factor's share keeps its sign."""

    values: Floats  # (factors, series, epochs, quantities), the persistent factors first
    order: list[int]  # the influence that each entry belongs to

    def of(self, influence: int) -> Floats:
        share: Floats = self.values[self.order.index(influence)]
        return share


@dataclass
class Radii:
    state: Shares
    total: Floats  # of the state
    displacement: Shares | None
    windows: list[int] = field(default_factory=list)
    excesses: list[float] = field(default_factory=list)


def _shares(problem: Problem, quantities: int) -> Shares:
    values = np.zeros((len(problem.influences), problem.series, problem.epochs, quantities))
    values[:, problem.passed.failed] = np.nan
    return Shares(values, problem.kind(True) + problem.kind(False))


def _displacement_design(job: Job) -> Floats:
    design = job.gains.system.displacement
    design = job.gains.system.design if design is None else design
    return (
        np.eye(job.gains.system.states)[None, [design]] if isinstance(design, int) else job.gains.own(design)
    )


def state_radii(problem: Problem, window: Window) -> Radii:
    """The radii of the state and of the displacement."""
    system, n = problem.system, problem.system.states
    persistent, varying = problem.kind(True), problem.kind(False)
    state = _shares(problem, problem.states)
    displacement = None
    if isinstance(system.displacement, int):
        displacement = Shares(state.values[..., system.displacement :: n], state.order)
    elif system.displacement is not None:
        displacement = _shares(problem, problem.channels)
    radii = Radii(state, np.zeros(state.values.shape[1:]), displacement)
    radii.total[problem.passed.failed] = np.nan
    designed = displacement if isinstance(system.displacement, np.ndarray) else None

    def work(job: Job) -> None:
        shares = np.moveaxis(state.values[:, job.series, :, job.states], 0, -1)
        total, count = radii.total[job.series, :, job.states], len(persistent)
        outputs, chains = np.eye(n)[None], []
        if designed is not None:
            outputs = joined([outputs, _displacement_design(job)], 1)
        if varying or problem.smoothed:
            chains = problem.chains(job, outputs)
        if persistent and problem.smoothed:
            shares[..., :count] = respond(chains, problem.errors(job, persistent), problem.epochs)[:, :n]
            total += np.abs(shares[..., :count]).sum(axis=-1)
        elif persistent:
            out = (shares[..., :count], total[..., None])
            job.gains.follow(*problem.errors(job, persistent), np.zeros((n, count)), out)
        if persistent and designed is not None:
            moved = times(outputs[:, n:], shares[..., :count])
            designed.values[:count, job.series, :, job.channels] = np.moveaxis(moved, -1, 0)
        for at, factor in enumerate(varying, count):
            errors = problem.errors(job, [factor])
            if errors.pushes is not None or errors.observations.any():
                radius, length, excess = bound(chains, errors, problem.epochs, window)
                shares[..., at] = radius[:, :n]
                total += radius[:, :n]
                if designed is not None:
                    designed.values[at, job.series, :, job.channels] = radius[:, n:]
                radii.windows.append(length)
                radii.excesses.append(excess)

    # A tape costs more than one more pass, unless it is needed anyway or serves several factors of one filter.
    needs_tape = varying or (
        persistent and (problem.request.rules is not None or problem.passed.failed.any())
    )
    if needs_tape or (len(persistent) > 1 and problem.series == 1 and not problem.smoothed):
        problem.each_job(work)
        return radii
    for at, factor in enumerate(persistent):
        refilter(problem, factor, state.values[at], None if designed is None else designed.values[at])
        for total, share in zip(
            radii.total, state.values[at], strict=True
        ):  # a series at a time stays in the cache
            total += np.abs(share)
    return radii


def displacement_radii(problem: Problem, window: Window, reference: Floats | None) -> tuple[Shares, float]:
    """The shares in the displacement alone, and their largest excess.

    With `reference`, the displacement is counted from its sum over the epochs with those weights.
    """
    shares, excesses = _shares(problem, problem.channels), [0.0]
    persistent = problem.kind(True)

    def work(job: Job) -> None:
        chains = problem.chains(job, _displacement_design(job))
        own = np.moveaxis(shares.values[:, job.series, :, job.channels], 0, -1)
        if persistent:
            moved = respond(chains, problem.errors(job, persistent), problem.epochs)
            own[..., : len(persistent)] = (
                moved if reference is None else moved - np.tensordot(reference, moved, 1)
            )
        for at, factor in enumerate(problem.kind(False), len(persistent)):
            errors = problem.errors(job, [factor])
            if errors.pushes is not None or errors.observations.any():
                own[..., at], _, excess = bound(chains, errors, problem.epochs, window, reference)
                excesses.append(excess)

    problem.each_job(work)
    return shares, max(excesses)


def difference_radii(problem: Problem, pairs: Sequence[tuple[int, int]]) -> Shares:
    """The exact shares in the displacement from one epoch to another, with one row for each such pair."""
    order, count = problem.kind(True) + problem.kind(False), len(problem.kind(True))
    values = np.zeros((len(order), problem.series, len(pairs), problem.channels))

    def work(job: Job) -> None:
        chains, errors = problem.chains(job, _displacement_design(job)), problem.errors(job, order)
        for row, (start, end) in enumerate(pairs):
            weights = np.zeros(problem.epochs)
            weights[end] += 1.0
            weights[start] -= 1.0
            effects = trace_back(chains, weights, errors)
            effects[..., count:] = np.abs(effects[..., count:])
            values[:, job.series, row, job.channels] = effects.sum(axis=0).T

    if order and pairs:
        problem.each_job(work)
    return Shares(values, order)


def innovation_radii(problem: Problem, window: Window) -> Shares:
    shares, persistent = _shares(problem, problem.channels), problem.kind(True)

    def work(job: Job) -> None:
        chains, A = prediction_chains(job.gains), job.gains.A
        own = np.moveaxis(shares.values[:, job.series, :, job.channels], 0, -1)
        if persistent:
            errors = problem.errors(job, persistent)
            own[..., : len(persistent)] = respond(chains, errors, problem.epochs) + errors.innovations(A)
        for at, factor in enumerate(problem.kind(False), len(persistent)):
            errors = problem.errors(job, [factor])
            earlier = bound(chains, errors, problem.epochs, window).radius
            own[..., at] = earlier + np.abs(errors.innovations(A)[..., 0])

    problem.each_job(work)
    return shares
