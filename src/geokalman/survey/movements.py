"""A site's movements in east, north and up, and what there is to say about them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from geokalman._typing import Booleans, Floats
from geokalman._units import ANGLES, DAY, format_length
from geokalman.analysis.influences import beyond_both_bands, format_radius
from geokalman.formats.shots import Shots
from geokalman.survey import geometry
from geokalman.survey.atmosphere import weather_factor
from geokalman.survey.datum import LARGEST_SCALE, is_linked
from geokalman.survey.geometry import AXES, DISTANCE, READINGS
from geokalman.survey.influences import TargetBounds
from geokalman.survey.scatter import FEWEST_TO_FIT
from geokalman.survey.screening import CONFIRMING
from geokalman.survey.site import Site, SiteSolution, skipped_corrections
from geokalman.workflows.result import iso_time
from geokalman.workflows.verdict import with_band

CORRECTIONS = ("orientation", "refraction", "scale")
_LOST_AFTER = 6  # cycles
_MANY = 0.15  # of the cycles


def named(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


@dataclass(frozen=True)
class Movements:
    """By the filter, whatever the method of the series. Arrays begin (cycles, targets)."""

    site: Site
    shots: Shots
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

    @cached_property
    def moved_references(self) -> list[str]:
        record, datum = self.site.record, self.site.datum
        moved = [
            i for i in record.references if i in datum.moved or (self.site.moved[i] and not datum.disputed)
        ]
        return self._names(moved)

    @cached_property
    def undecided(self) -> list[int]:
        """The targets that noise cannot explain, but noise and the influences together can."""
        found = []
        for target in np.flatnonzero(self.site.moved).tolist() if self.bounds else ():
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
        found = {*np.flatnonzero(self.site.moved).tolist(), *self.site.datum.moved} - {*self.undecided}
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

    def _names(self, targets: Iterable[Any]) -> list[str]:
        return [self.site.record.targets[i] for i in targets]

    def _trailing_outliers(self, target: int) -> int:
        return int(np.cumprod(self.rejected[self.seen[:, target], target][::-1]).sum())

    @cached_property
    def doubts(self) -> list[str]:
        """What keeps "nothing moved" from being the whole answer."""
        return list(self._doubts())

    def _doubts(self) -> Iterator[str]:
        record, datum = self.site.record, self.site.datum
        everyone, holders = range(len(record.targets)), named(self._names(datum.datum_points))
        if datum.disputed:
            yield (
                f"{holders.replace(', ', ' and ')} disagree: one of them moved, and nothing tells which. Every "
                "displacement may be wrong by as much. Name the stable one alone, or add a third reference."
            )
        if datum.by_check_points:
            yield (
                f"The last two references disagreed. {holders} was kept, because more of the other targets stand "
                "still against it. Check that in the field."
            )
        if (
            datum.datum_points
            and np.nanmax(np.abs(self.site.kalman.corrections[:, DISTANCE])) > LARGEST_SCALE
        ):
            yield (
                f"The scale changes by over {LARGEST_SCALE * 1e6:.0f} ppm, which no weather explains. The datum "
                f"({holders}) or the instrument moves, so the displacements are wrong. Name stable references."
            )
        if not is_linked(record, datum.datum_points):
            yield "Some references share no cycle with the others, and were tied to them through the targets."
        if (
            datum.datum_points
            and (share := 1 - self.seen[:, list(datum.datum_points)].any(axis=1).mean()) > _MANY
        ):
            yield f"{share:.0%} of the cycles have no reference, so their corrections are only interpolated."
        if len(self.seen) >= FEWEST_TO_FIT and len(
            rare := np.flatnonzero(self.seen.sum(axis=0) < FEWEST_TO_FIT)
        ):
            yield f"Measured too seldom to tell a blunder from a movement: {named(self._names(rare))}."
        for target in everyone:
            name, count = record.targets[target], self._trailing_outliers(target)
            last = self.last(target)
            if count >= CONFIRMING - 1:
                off = np.linalg.norm(
                    self.observed[last, target] - self.in_metres(self.site.kalman.movement[last])[target]
                )
                yield (
                    f"{name}: the last {count} cycles were rejected, the last being {format_length(float(off))} off. "
                    "This may be the start of a movement."
                )
            if len(self.seen) - 1 - last >= _LOST_AFTER:
                yield f"{name} has not been measured since {iso_time(record.cycles.time[last, target])}."
            if (share := self.rejected[:, target].sum() / self.seen[:, target].sum()) > _MANY:
                yield f"{name}: {share:.0%} of its cycles were rejected. Look at its observed values."
        if self.undecided:
            names = named(self._names(self.undecided))
            yield f"Undecided: {names} moved beyond the noise, but the influences could explain it."
        if record.unusable:
            yield f"Left out, with no shot that has both angles and a distance: {named(record.unusable)}."

    @property
    def tone(self) -> Literal["still", "moved", "unsure"]:
        return "moved" if self.moved else "unsure" if self.doubts else "still"

    @property
    def headline(self) -> str:
        record, count = self.site.record, len(self.site.record.targets)
        if self.site.datum.disputed:
            return "The datum is in doubt: the targets that hold it move against each other."
        if self.undecided and not self.moved:
            return f"Undecided: systematic errors can explain the change in {named(self._names(self.undecided))}."
        if not self.moved:
            text = f"No significant movement of {record.targets[0] if count == 1 else f'the {count} targets'}"
            return text + (", but see the warnings." if self.doubts else ".")
        first = self.moved[0]
        most = format_length(self.size(self.peak(first), first))
        if count == 1:
            return f"{record.targets[0]} moved by up to {most} against the instrument, whose own drift is unknown."
        text = f"{len(self.moved)} of {count} targets moved: {named(self._names(self.moved))}. "
        text += f"The largest displacement is {most}, at {record.targets[first]}."
        return text + (
            f" A reference moved: {named(self.moved_references)}." if self.moved_references else ""
        )

    def findings(self) -> list[str]:
        found = []
        for target in self.moved[:12]:
            name, last, peak = self.site.record.targets[target], self.last(target), self.peak(target)
            parts = zip(AXES, self.displacement[last, target], self.std[last, target], strict=True)
            text = f"{name}: " + ", ".join(f"{axis} {with_band(value, std)}" for axis, value, std in parts)
            along, along_std = (
                each[last, target, DISTANCE] for each in (self.site.kalman.movement, self.site.kalman.std)
            )
            if abs(along) > 3 * along_std:
                text += f"; {format_length(abs(along))} {'farther from' if along > 0 else 'closer to'} the instrument"
            rate, std = self.velocity(target)
            if (np.abs(rate) > 3 * std).any():
                text += f"; moving at {format_length(float(np.linalg.norm(rate)) * DAY)} a day"
            if self.size(peak, target) > 1.5 * self.size(last, target):
                when = iso_time(self.site.record.cycles.time[peak, target])
                text += f"; it was {format_length(self.size(peak, target))} away at {when}"
            if steps := [step for step in self.steps if step["target"] == name]:
                step = max(steps, key=lambda step: step["size_m"])
                text += "; a step" if len(steps) == 1 else f"; {len(steps)} steps, the largest"
                text += f" of {format_length(step['size_m'])} at {iso_time(step['time'])}"
            found.append(text + ".")
        return found + [self._undecided_finding(target) for target in self.undecided[:12]]

    def _undecided_finding(self, target: int) -> str:
        values, std = self.displacement[:, target], self.std[:, target]
        at = np.unravel_index(np.nanargmax(np.abs(values) - 3 * std), values.shape)
        return (
            f"{self.site.record.targets[target]}: undecided. The change of {with_band(values[at], std[at])} in "
            f"{AXES[at[1]]} is more than noise, but the influences can add up to "
            f"{format_radius(self.bounds[target].displacement.radius[at])} to that band."
        )

    @property
    def assumption(self) -> str:
        record, datum_points = self.site.record, self.site.datum.datum_points
        holders = named(self._names(datum_points))
        if not datum_points:
            return (
                "With no reference, nothing is corrected: a turn of the pillar and changes of scale "
                "and refraction cannot be told from a movement."
            )
        if not record.references and len(datum_points) > 1:
            return (
                f"No reference was named, so the datum is held by the targets that agree with each other: {holders}. "
                "A movement that they share cannot be told from a correction. Name stable targets with --reference."
            )
        if len(datum_points) == 1:
            return (
                f"The datum rests on {holders} alone, which cannot be checked: if it moves, all other "
                "targets seem to."
            )
        return f"The datum is held by the references {holders}, which were checked against each other."

    def warnings(self) -> list[str]:
        record, shots, found = self.site.record, self.shots, list(self.doubts)
        for target in record.references:
            if target in self.site.datum.moved:
                found.append(f"The reference {record.targets[target]} moved, and was taken out of the datum.")
        found += [
            f"{a} and {b} are in the same place: the robot may be finding one prism for both."
            for a, b in record.twins
        ]
        found += [
            f"{count:,} shot(s) aimed at {aimed} hit the prism of {hit}, and were left out."
            for (aimed, hit), count in record.wrong_prisms.most_common(12)
        ]
        if shots.setup is not None and np.ptp(shots.setup):
            found.append(
                "The file has several set-ups. They are taken to be on one pillar, with a new orientation each."
            )
        for what in ("reflector_height", "prism_constant", "instrument_height"):
            values = getattr(shots, what)
            if values is not None and (
                changed := [name for name in record.targets if _varies(values[shots.target == name])]
            ):
                found.append(
                    f"The {what.replace('_', ' ')} changes for {named(changed)}. That shows as a movement."
                )
        if self.bounds:
            loosest = max((each.displacement for each in self.bounds), key=lambda each: each.excess)
            found += [text.capitalize() for text in loosest.warnings]
        if len(self.seen) < FEWEST_TO_FIT and not all(each.fixed for each in record.precisions):
            found.append(
                f"{len(self.seen)} cycles are too few to fit the noise or to find outliers. It is taken as "
                f"{self._assumed_noise()}. If you know better, give --angle-std and --distance-std."
            )
        return found

    def _assumed_noise(self) -> str:
        direction, zenith, distance = (each.usual for each in self.site.record.precisions)
        return f"{direction / ANGLES['arcsec']:.1f}″, {zenith / ANGLES['arcsec']:.1f}″ and {format_length(distance)}"

    def notes(self) -> list[str]:
        site, record, found = self.site, self.site.record, list(self.shots.notes)
        if weather_factor(self.shots) is not None:
            found.append(
                "The distances were corrected for the temperature and the pressure."
                if record.atmosphere
                else "The file's weather was not applied to the distances. --atmosphere applies it."
            )
        if wandering := [i for i in np.flatnonzero(site.wanders).tolist() if i not in self.moved]:
            most = format_length(max(self.size(self.peak(i), i) for i in wandering))
            found.append(
                f"Wander of up to {most}, which the air along a sight can cause, is not counted as movement: "
                f"{named(self._names(wandering))}."
            )
        if record.level_zenith and site.datum.datum_points:
            found.append(
                "Near and far zenith angles drift alike, so one angle corrects them all, in place of refraction."
            )
        for b, skipped in enumerate(skipped_corrections(site).T):
            if skipped.any():
                found.append(
                    f"The {CORRECTIONS[b]} is not corrected for {named(self._names(np.flatnonzero(skipped)))}: "
                    "it comes from much shorter sights, and would add scatter. "
                    f"A drift of the {READINGS[b]} is not in the band."
                )
        for cycle, b in np.argwhere(site.correction_steps)[:12]:
            found.append(f"The {CORRECTIONS[b]} jumps at {iso_time(record.cycles.cycle_time[cycle])}.")
        if waiting := [i for i in range(len(record.targets)) if self._trailing_outliers(i) == 1]:
            found.append(
                f"The last cycle was rejected for {named(self._names(waiting))}. It may be a blunder."
            )
        return found


def _varies(values: Floats) -> bool:
    return len(np.unique(values[~np.isnan(values)])) > 1
