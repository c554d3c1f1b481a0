"""The result of `propagate_imprecision`."""

import math
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Floats
from geokalman.errors import InputError
from geokalman.estimation.estimate import Estimate
from geokalman.imprecision.chains import Errors, trace_back
from geokalman.imprecision.problem import Job, Problem
from geokalman.imprecision.radii import Radii, Shares, innovation_radii
from geokalman.imprecision.windows import Window


class Projection(NamedTuple):
    """H_k: the change of one epoch's state per unit of each input. A batch adds a first axis."""

    observations: Floats  # (n, epochs, channels)
    initial_state: Floats  # (n, n)


class _UnknownInfluence(InputError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class _ByName(dict[str, Floats]):
    def __missing__(self, name: str) -> Floats:
        raise _UnknownInfluence(
            f"Unknown influence {name!r}. The influences are: {', '.join(self) or 'none'}."
        )


class Imprecision:
    """How far the influences can move an estimate, at the worst. Its arrays are read-only.

    Attributes:
        estimate: what `filter` or `smooth` gives; the influences do not change it.
        radius: shaped as `estimate.state`.
        by_influence: each influence's share of `radius`, by name. The shares add up to it.
        displacement_radius, displacement_by_influence: the same, shaped as y. None for a StateSpace.
        innovation_radius: shaped as y.
        window: the longest window that was used, or None if no influence needed one.
        excess: no radius is more than 1 + `excess` times the exact one. NaN without the tail.
    """

    def __init__(self, problem: Problem, window: Window, radii: Radii, level: float = 0.0) -> None:
        self._problem, self._window, self._radii, self._level = problem, window, radii, level
        self._scales = [influence._shrinkage(level) for influence in problem.influences]
        self.estimate: Estimate = problem.estimate
        self.window: int | None = max(radii.windows, default=None)
        self.excess: float = max(radii.excesses, default=0.0) if window.tail else math.nan

    def __repr__(self) -> str:
        names = ", ".join(influence.name for influence in self._problem.influences)
        return f"<Imprecision: {self._problem.epochs} epochs, {names or 'no influence'}>"

    def _named(self, shares: Shares, shape: Any) -> dict[str, Floats]:
        return _ByName(
            (influence.name, _frozen(shape(np.abs(shares.of(index)) * self._scales[index])))
            for index, influence in enumerate(self._problem.influences)
        )

    def _total(self, shares: Shares) -> Floats:
        total = np.zeros(shares.values.shape[1:])
        total[self._problem.passed.failed] = np.nan
        for index, scale in enumerate(self._scales):
            total += scale * np.abs(shares.of(index))
        return _frozen(total)

    @cached_property
    def radius(self) -> Floats:
        total = self._total(self._radii.state) if self._level else _frozen(self._radii.total)
        return self._problem.data.per_series(total)  # type: ignore[no-any-return]

    @cached_property
    def by_influence(self) -> Mapping[str, Floats]:
        return self._named(self._radii.state, self._problem.data.per_series)

    @cached_property
    def displacement_radius(self) -> Any:
        shares = self._radii.displacement
        return None if shares is None else self._problem.data.like_y(self._total(shares))

    @cached_property
    def displacement_by_influence(self) -> Any:
        shares = self._radii.displacement
        return None if shares is None else self._named(shares, self._problem.data.like_y)

    @cached_property
    def innovation_radius(self) -> Floats:
        shares = innovation_radii(self._problem, self._window)
        return self._problem.data.like_y(self._total(shares))  # type: ignore[no-any-return]

    def cut(self, level: float) -> "Imprecision":
        """The same for the alpha-cut of fuzzy influences at a level of membership from 0 to 1.

        Args:
            level: of membership, from 0 to 1.

        Returns:
            An `Imprecision` with the radii of that level.

        Raises:
            GeokalmanError: if the level is outside that range.
        """
        return Imprecision(
            self._problem, self._window, self._radii, _share(level, "The level of a cut", True)
        )

    def innovation_test(self, *, significance: float = 0.05) -> Any:
        """Test each innovation. The result is shaped as y, and holds one of four words.

        "accepted" and "rejected" hold for every value that the influences can have, and "undecided" depends on
        them. "untested" marks an observation that is missing or could not be predicted.

        Args:
            significance: the chance of rejecting a sound epoch.

        Returns:
            The outcome of the test at each epoch.
        """
        quantile = -NormalDist().inv_cdf(_share(significance, "significance", False) / 2)
        size, limit = np.abs(self.estimate.innovation), quantile * self.estimate.innovation_std
        radius = self.innovation_radius
        return np.select(
            [~(np.isfinite(size) & np.isfinite(limit)), size + radius <= limit, size - radius > limit],
            ["untested", "accepted", "rejected"],
            "undecided",
        )

    def projection(self, epoch: int) -> Projection:
        """H_k of one epoch, in full. A negative epoch counts from the end.

        Args:
            epoch: its index.

        Returns:
            The matrices that take errors of the observations, and of the initial state, to that epoch's state.
        """
        problem, weights = self._problem, self._only(epoch)
        n, m, states = problem.system.states, problem.system.channels, problem.states
        observations = np.zeros((problem.series, states, problem.epochs, problem.channels))
        initial = np.zeros((problem.series, states, states))
        observations[problem.passed.failed] = initial[problem.passed.failed] = np.nan

        def work(job: Job) -> None:
            units = np.eye(m + n)[None]
            H = trace_back(problem.chains(job, np.eye(n)[None]), weights, Errors(units[:, :m], units[:, m:]))
            observations[job.series, job.states, :, job.channels] = H[..., :m].swapaxes(0, 1)
            initial[job.series, job.states, job.states] = H[0, :, m:]

        problem.each_job(work)
        return Projection(problem.data.per_series(observations), problem.data.per_series(initial))

    def zonotope(self, epoch: int, states: tuple[int | str, int | str], *, series: int = 0) -> Floats:
        """The exact set in which two states of one epoch can lie, of which the radii are the box.

        Args:
            epoch: its index.
            states: the two states, by index or name.
            series: the index in a batch.

        Returns:
            The corners of a polygon around the estimate, anticlockwise, as (corners, 2).
        """
        problem, weights = self._problem, self._only(epoch)
        if not isinstance(states, tuple | list) or len(states) != 2:
            raise InputError(f"A zonotope needs a pair of states, such as (0, 1), not {states!r}.")
        pair, series = [self._state(state) for state in states], _index(series, problem.series, "series")
        factors = range(len(problem.influences))
        effects = np.zeros((problem.epochs, 2, len(factors)))

        def work(job: Job) -> None:
            outputs = np.eye(problem.states)[pair][None, :, job.states]
            if outputs.any():
                rows = outputs[0].any(axis=1)
                effects[:, rows] = trace_back(
                    problem.chains(job, outputs), weights, problem.errors(job, factors)
                )[:, rows]

        if factors:
            problem.each_job(work, series)
        effects *= self._scales
        persistent, varying = effects[..., problem.kind(True)].sum(axis=0), effects[..., problem.kind(False)]
        generators = np.vstack([persistent.T, varying.swapaxes(1, 2).reshape(-1, 2)])
        centre = problem.passed.arrays["state"][series, np.argmax(weights), pair]
        return centre + _polygon(generators)  # type: ignore[no-any-return]

    def _only(self, epoch: int) -> Floats:
        weights = np.zeros(self._problem.epochs)
        weights[_index(epoch, len(weights), "epoch")] = 1.0
        return weights

    def _state(self, state: int | str) -> int:
        names = self.estimate.state_names
        if isinstance(state, str) and state not in names:
            raise InputError(f"Unknown state {state!r}. The states are {', '.join(names)}.")
        return names.index(state) if isinstance(state, str) else _index(state, len(names), "state")


def _frozen(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def _index(value: Any, count: int, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not -count <= value < count:
        raise InputError(f"The {name} must be an index from 0 to {count - 1}, not {value!r}.")
    return int(value) % count


def _share(value: Any, name: str, closed: bool) -> float:
    if isinstance(value, Real) and (0 < float(value) < 1 or (closed and float(value) in (0, 1))):
        return float(value)
    raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")


def _polygon(generators: Floats) -> Floats:
    """The corners of the sum of segments ±g: its edges are the generators, sorted by direction."""
    box = np.abs(generators).sum(axis=0)
    scaled = generators / np.where(box > 0, box, 1.0)
    visible = np.abs(scaled).max(axis=1, initial=0.0) > 1e-15
    if not visible.any():
        return np.zeros((1, 2))
    generators, scaled = generators[visible], scaled[visible]
    upward = np.where(np.where(scaled[:, 1] != 0, scaled[:, 1], scaled[:, 0]) > 0, 1.0, -1.0)[:, None]
    angles = np.arctan2(np.abs(scaled[:, 1]), scaled[:, 0] * upward[:, 0])
    order = np.argsort(angles)
    turns = np.flatnonzero(np.diff(angles[order], prepend=-1.0) > 1e-13)
    edges = np.add.reduceat((generators * upward)[order], turns)
    half = 2 * np.cumsum(edges, axis=0) - edges.sum(axis=0)
    return np.vstack([half, -half])
