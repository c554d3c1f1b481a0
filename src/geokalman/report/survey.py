"""The tables and the document of `geokalman survey`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geokalman._units import ANGLES
from geokalman.analysis.verdict import Verdict
from geokalman.report import survey_sentences as sentences
from geokalman.report.document import Document, Figure, Panel, Section, Table
from geokalman.report.findings import notes_of, warnings_of
from geokalman.report.influences import budget_section, budget_summary
from geokalman.report.inputs import by_axis, describe_shots
from geokalman.report.units import format_angle, format_length, format_span, iso_time, with_band
from geokalman.survey import geometry
from geokalman.survey.geometry import AXES
from geokalman.survey.movements import Movements
from geokalman.survey.settings import SurveySettings
from geokalman.survey.site import SiteSolution

_MOST_PLOTTED, _MOST_STEPS = 10, 100
_CORRECTIONS = (  # the column, its factor, and the plot's name and unit
    ("orientation{}_mgon", 1 / ANGLES["mgon"], "Orientation", ("″", 1 / ANGLES["arcsec"])),
    ("refraction{}", 1.0, "Coefficient of refraction", ("", 1.0)),
    ("scale{}_ppm", 1e6, "Scale", ("ppm", 1e6)),
)
_READINGS = ("direction", "zenith", "distance")


@dataclass(frozen=True)
class SurveyReport:
    found: Movements
    verdict: Verdict
    solutions: Mapping[str, SiteSolution]  # by method: the chosen one first
    files: Sequence[str]
    settings: SurveySettings

    @property
    def _targets(self) -> list[tuple[int, str]]:
        return list(enumerate(self.found.site.record.targets))

    @property
    def _chosen(self) -> SiteSolution:
        return self.solutions[self.settings.method]

    def table(self) -> dict[str, Any]:
        found, record = self.found, self.found.site.record
        flags = np.select(
            [~found.seen, found.rejected, found.site.steps.any(axis=2)], ["missing", "rejected", "step"], "ok"
        )
        radii = [each.displacement.radius for each in found.bounds]
        columns = {
            "time": record.cycles.time,
            "target": np.broadcast_to(record.targets, flags.shape),
            **by_axis("m", found.in_metres(self._chosen.movement)),
            **by_axis("std_m", found.std_in_metres(self._chosen)),
            **(by_axis("radius_m", np.stack(radii, axis=1)) if radii else {}),
            **by_axis("observed_m", found.observed),
            "distance_change_m": self._chosen.movement[..., geometry.DISTANCE],
            "flag": flags,
        }
        return {name: values.T.ravel() for name, values in columns.items()}

    def corrections(self) -> dict[str, Any]:
        site = self.found.site
        columns: dict[str, Any] = {"time": site.record.cycles.cycle_time}
        for index, (method, solution) in enumerate(self.solutions.items()):
            for b, (name, factor, *_) in enumerate(_CORRECTIONS):
                name = f"{method}_{name}" if index else name
                columns[name.format("")] = factor * solution.corrections[:, b]
                columns[name.format("_std")] = factor * solution.correction_std[:, b]
        return columns | {
            "references": (self.found.seen & ~self.found.rejected)[:, list(site.datum.datum_points)].sum(
                axis=1
            )
        }

    def _movement(self, target: int) -> dict[str, Any]:
        found, record = self.found, self.found.site.record
        last, peak, (rate, rate_std) = found.last(target), found.peak(target), found.velocity(target)
        verdict = self.verdict.parts[record.targets[target]]
        return {
            "state": verdict.state,
            "moved": verdict.moved,
            "role": found.role(target),
            "position_m": geometry.coordinates(found.zero[target]),
            "time": record.cycles.time[last, target],
            **by_axis("m", found.displacement[last, target]),
            **by_axis("std_m", found.std[last, target]),
            "distance_change_m": found.site.kalman.movement[last, target, geometry.DISTANCE],
            **by_axis("velocity_m_per_s", rate),
            **by_axis("velocity_std_m_per_s", rate_std),
            "largest_displacement_m": found.size(peak, target),
            "largest_displacement_time": record.cycles.time[peak, target],
        }

    def _counts(self, target: int) -> dict[str, int]:
        found, record = self.found, self.found.site.record
        name = record.targets[target]
        return {
            "cycles_measured": int(found.seen[:, target].sum()),
            "cycles_missing": int((~found.seen[:, target]).sum()),
            "cycles_rejected": int(found.rejected[:, target].sum()),
            "failed_shots": found.shots.failed.get(name, 0),
            "wrong_prism": sum(count for (aimed, _), count in record.wrong_prisms.items() if aimed == name),
        }

    def _radii(self, target: int) -> dict[str, Any]:
        """In the target's last cycle."""
        bounds, last = self.found.bounds[target], self.found.last(target)
        return {"undecided": target in self.found.undecided} | {
            axis: {
                "change_radius_m": bounds.displacement.radius[last, i],
                "change_radius_shares_m": bounds.displacement.at((last, i)),
                "position_radius_m": bounds.position.radius[last, i],
                "position_radius_shares_m": bounds.position.at((last, i)),
            }
            for i, axis in enumerate(AXES)
        }

    def _imprecision(self) -> list[Section]:
        if self.settings.budget is None:
            return []
        shares = {
            f"{name} {axis} {quantity}": self._radii(target)[axis][f"{quantity}_radius_shares_m"]
            for target, name in self._targets
            for axis in AXES
            for quantity in ("change", "position")
        }
        remark = (
            "The table is for the last cycle. A constant error moves the position, and cancels in its change."
        )
        return [budget_section(self.settings.budget, shares, remark)]

    def _entries(self) -> dict[str, Any]:
        found, site, budget = self.found, self.found.site, self.settings.budget
        noise = ("direction_std_rad", "zenith_std_rad", "distance_std_m")
        return {
            "datum": {
                "held_by": found.names(site.datum.datum_points),
                "moved_references": found.moved_references,
                "disputed": site.datum.disputed,
            },
            "movement": {name: self._movement(i) for i, name in self._targets},
            "model": {name: dict(zip(noise, site.noise[i], strict=True)) for i, name in self._targets},
            "tests": {
                name: {"mean_square": dict(zip(_READINGS, site.mean_square[i], strict=True))}
                for i, name in self._targets
            },
            "steps": found.steps,
            "imprecision": budget
            and budget_summary(budget, radii={name: self._radii(i) for i, name in self._targets}),
        }

    def _overview(self) -> Table:
        found, rows = self.found, []
        for target, name in self._targets:
            last = found.last(target)
            bands = map(with_band, found.displacement[last, target], found.std[last, target])
            rows.append([name, found.role(target), self.verdict.parts[name].state, *bands])
            if found.bounds:
                rows[-1].append(
                    " / ".join(map(format_length, found.bounds[target].displacement.radius[last]))
                )
        radius = ["Radius (E / N / U)"] if found.bounds else []
        return Table(("Target", "Role", "Verdict", "East (95 %)", "North (95 %)", "Up (95 %)", *radius), rows)

    def _quality(self) -> Table:
        site = self.found.site
        rows = [
            [
                name,
                *(f"{count:,}" for count in self._counts(i).values()),
                *map(format_angle, site.noise[i, :2]),
                format_length(site.noise[i, 2]),
                " / ".join(f"{value:.2f}" for value in site.mean_square[i]),
            ]
            for i, name in self._targets
        ]
        counted = ("Measured", "Missing", "Rejected", "Failed shots", "Wrong prism")
        return Table(("Target", *counted, "Direction", "Zenith", "Distance", "Mean d²/D"), rows)

    def _plot(self, title: str) -> Figure:
        found, record = self.found, self.found.site.record
        shown = list(dict.fromkeys([*found.moved, *range(len(record.targets))]))[:_MOST_PLOTTED]
        others = {method: found.in_metres(each.movement) for method, each in list(self.solutions.items())[1:]}
        values, std, panels = found.in_metres(self._chosen.movement), found.std_in_metres(self._chosen), []
        for target in shown:
            for i, axis in enumerate(AXES):
                name = f"{record.targets[target]} {axis}" if len(shown) > 1 else axis.capitalize()
                panel = Panel(
                    name,
                    record.cycles.time[:, target],
                    values[:, target, i]
                    if self._chosen is found.site.kalman
                    else self._clean(values, target, i),
                    std[:, target, i],
                    radius=found.bounds[target].displacement.radius[:, i] if found.bounds else None,
                    observed=found.observed[:, target, i],
                    rejected=found.rejected[:, target],
                    steps=list(record.cycles.time[found.site.steps[:, target].any(axis=1), target]),
                    others=[(method, self._clean(each, target, i)) for method, each in others.items()],
                    estimate_label=self.settings.method,
                )
                panels.append(panel)
        part = f" ({len(shown)} of {len(record.targets)} targets)" if len(shown) < len(record.targets) else ""
        return Figure(
            title + part, "Each target's displacement with its band", panels, 3 if len(shown) > 1 else 1
        )

    def _clean(self, values: Any, target: int, axis: int) -> Any:
        """Without the target's own blunders, which would flatten the plot."""
        return np.where(self.found.rejected[:, target], np.nan, values[:, target, axis])

    def _correction_plot(self) -> list[str | Figure]:
        if not self.found.site.datum.datum_points:
            return []
        (method, chosen), *others = self.solutions.items()
        panels = [
            Panel(
                label,
                self.found.site.record.cycles.cycle_time,
                chosen.corrections[:, b],
                chosen.correction_std[:, b],
                others=[(name, each.corrections[:, b]) for name, each in others],
                unit=unit,
                estimate_label=method,
            )
            for b, (*_, label, unit) in enumerate(_CORRECTIONS)
        ]
        picture = Figure("Corrections", "Orientation, refraction and scale in each cycle", panels)
        return ["How each has changed since the first cycles. This much is taken off the readings.", picture]

    def _steps(self) -> str | Table:
        rows = [
            [
                step["target"],
                iso_time(step["time"]),
                *(with_band(step[f"{a}_m"], step[f"{a}_std_m"]) for a in AXES),
            ]
            for step in self.found.steps[:_MOST_STEPS]
        ]
        return Table(("Target", "Time", "East", "North", "Up"), rows) if rows else "No step was found."

    def document(self) -> Document:
        found, shots, cycles = self.found, self.found.shots, len(self.found.seen)
        title, counts = shots.name or "Survey", {name: self._counts(i) for i, name in self._targets}
        frame = (
            "Displacements count from each target's first cycle. North is the zero of the instrument's circle. "
            f"Of {found.seen.size:,} positions, {(~found.seen).sum():,} are missing and {found.rejected.sum():,} "
            "have a rejected reading."
        )
        noise = "Counts of cycles, and the fitted noise of one cycle. If the model is right, the mean of d²/D is 1."
        return Document(
            command="survey",
            title=title,
            subtitle=f"{len(shots):,} shots in {cycles:,} cycles, {format_span(shots.time)}",
            headline=sentences.headline(found, self.verdict),
            verdict=self.verdict,
            statements=sentences.statements(found),
            plot=self._plot(title),
            overview=[self._overview(), frame],
            assumption=sentences.assumption(found),
            warnings=[*shots.warnings, *warnings_of(self.verdict, name_points=True)],
            notes=[*shots.notes, *notes_of(self.verdict)],
            sections=[
                Section("Steps", [self._steps()]),
                *self._imprecision(),
                Section("Corrections", self._correction_plot()),
                Section("Shots and noise", [noise, self._quality()]),
            ],
            input=describe_shots(shots, self.files) | {"cycles": cycles, "targets": counts},
            settings=self.settings.described() | {"atmosphere": found.site.record.atmosphere},
            entries=self._entries(),
        )
