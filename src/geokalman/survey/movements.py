"""A site's movements in east, north and up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman.analysis.influences import beyond_both_bands
from geokalman.errors import InputError
from geokalman.formats.shots import Shots
from geokalman.survey import geometry
from geokalman.survey.geometry import AXES
from geokalman.survey.influences import TargetBounds, site_bounds
from geokalman.survey.record import make_record
from geokalman.survey.scatter import FEWEST_TO_FIT
from geokalman.survey.settings import SurveySettings
from geokalman.survey.site import Site, SiteSolution, per_cycle, solve_site
from geokalman.survey.target_tests import TargetTest, examine_targets

_COMPARED = ("kalman", "l1", "l2", "danish")


@dataclass(frozen=True)
class Movements:
    """By the filter, whatever the method of the series. Arrays begin (cycles, targets)."""

    site: Site
    shots: Shots
    tests: Sequence[TargetTest]
    bounds: Sequence[TargetBounds] = ()  # per target, if there are influences

    @cached_property
    def zero(self) -> Floats:
        return self.site.record.zero + self.site.zero

    def in_metres(self, changes: Floats) -> Floats:
        whole = np.where(np.isnan(changes).any(axis=-1, keepdims=True), np.nan, changes)
        return geometry.displacement(self.zero, whole)

    def std_in_metres(self, solution: SiteSolution) -> Floats:
        return geometry.displacement_std(self.zero + solution.movement, solution.std)

    @cached_property
    def displacement(self) -> Floats:
        return self.in_metres(self.site.kalman.movement)

    @cached_property
    def std(self) -> Floats:
        return self.std_in_metres(self.site.kalman)

    @cached_property
    def observed(self) -> Floats:
        return self.in_metres(self.site.observed)

    @cached_property
    def rejected(self) -> Booleans:
        return np.asarray(self.site.rejected.any(axis=2))

    @cached_property
    def seen(self) -> Booleans:
        return np.asarray(np.isfinite(self.site.record.changes).all(axis=2))

    def last(self, target: int) -> int:
        return int(np.flatnonzero(self.seen[:, target])[-1])

    def peak(self, target: int) -> int:
        """The cycle of the largest displacement that is well determined."""
        size, std = (np.linalg.norm(each[:, target], axis=1) for each in (self.displacement, self.std))
        return int(np.nanargmax(size - 2 * std))

    def size(self, cycle: int, target: int) -> float:
        return float(np.linalg.norm(self.displacement[cycle, target]))

    def velocity(self, target: int) -> tuple[Floats, Floats]:
        """In the target's last cycle, with its standard deviations."""
        site, readings = (
            self.site,
            self.zero[target] + self.site.kalman.movement[self.last(target), target],
        )
        if self.seen[:, target].sum() < FEWEST_TO_FIT:
            return np.full(3, np.nan), np.full(3, np.nan)
        return geometry.jacobian(readings) @ site.rate[target], geometry.displacement_std(
            readings, site.rate_std[target]
        )

    def role(self, target: int) -> str:
        datum, given = self.site.datum, target in self.site.record.references
        if target in datum.datum_points:
            return "reference" if given else "datum"
        return "moved reference" if given else "target"

    @property
    def _changed(self) -> list[int]:
        return [target for target, test in enumerate(self.tests) if test.significant]

    @cached_property
    def moved_references(self) -> list[str]:
        record, datum = self.site.record, self.site.datum
        moved = [
            i
            for i in record.references
            if i in datum.moved or (self.tests[i].significant and not datum.disputed)
        ]
        return self.names(moved)

    @cached_property
    def undecided(self) -> list[int]:
        """The targets that noise cannot explain, but noise and the influences together can."""
        found = []
        for target in self._changed if self.bounds else ():
            values, std, bounds = self.displacement[:, target], self.std[:, target], self.bounds[target]
            beyond = beyond_both_bands(values, std, bounds.displacement.radius)
            at = np.flatnonzero(self.site.steps[:, target].any(axis=1))
            stepped = beyond_both_bands(
                values[at] - values[at - 1], np.hypot(std[at], std[at - 1]), bounds.step[at]
            )
            # Only where noise alone is ruled out: among hundreds of cycles, some leave a 95 % band by chance.
            if not (beyond & (np.abs(values) > 3 * std)).any() and not stepped.any():
                found.append(target)
        return found

    @cached_property
    def moved(self) -> list[int]:
        """The targets that moved, the farthest first."""
        found = {*self._changed, *self.site.datum.moved} - {*self.undecided}
        return sorted(found, key=lambda target: -self.size(self.peak(target), target))

    @cached_property
    def steps(self) -> list[dict[str, Any]]:
        site, found = self.site, []
        movement, std = site.kalman.movement, site.kalman.std
        stepped = np.asarray(site.steps.any(axis=2))
        for first, target in np.argwhere(stepped[1:] & ~stepped[:-1]) + np.array([1, 0]):
            before, cycle = (
                first - 1,
                first - 1 + np.cumprod(stepped[first:, target]).sum(),
            )  # a run is one step
            readings = self.zero[target] + movement[before, target]
            size = geometry.displacement(readings, movement[cycle, target] - movement[before, target])
            spread = geometry.displacement_std(readings, np.hypot(std[cycle, target], std[before, target]))
            found.append(
                {"time": site.record.cycles.time[first, target], "target": site.record.targets[target]}
                | {"size_m": np.linalg.norm(size)}
                | {f"{axis}_m": size[i] for i, axis in enumerate(AXES)}
                | {f"{axis}_std_m": spread[i] for i, axis in enumerate(AXES)}
            )
        return found

    def names(self, targets: Iterable[Any]) -> list[str]:
        return [self.site.record.targets[i] for i in targets]

    def trailing_outliers(self, target: int) -> int:
        return int(np.cumprod(self.rejected[self.seen[:, target], target][::-1]).sum())


def analyse_site(shots: Shots, settings: SurveySettings) -> tuple[Movements, dict[str, SiteSolution]]:
    """The movements by the filter, and the series by each method that was asked for, the chosen one first."""
    record = make_record(
        shots,
        settings.reference,
        atmosphere=settings.atmosphere,
        angle_std=settings.angle_std,
        distance_std=settings.distance_std,
    )
    if len(record.changes) < 2:
        raise InputError(
            f"{shots.name or 'The input'} holds one cycle of shots, and a movement needs two or more."
        )
    site, budget = solve_site(record, settings.lag), settings.budget
    methods = dict.fromkeys([settings.method, *(_COMPARED if settings.compare else ())])
    solutions = {name: site.kalman if name == "kalman" else per_cycle(site, name) for name in methods}
    bounds = [] if budget is None else site_bounds(budget, site, settings.lag, settings.method == "kalman")
    return Movements(site, shots, examine_targets(site, settings.significance), bounds), solutions
