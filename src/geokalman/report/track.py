"""The table, the summary, the plots and the page of `geokalman track`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman._units import ANGLES, format_length
from geokalman.analysis.influences import Bounds, budget_section, budget_summary, format_radius
from geokalman.estimation.diagnostics import check_innovations
from geokalman.formats.shots import Shots
from geokalman.formats.stored.influences import Budget
from geokalman.report.document import Page, Panel, Picture, Section, Table
from geokalman.survey.geometry import AXES, coordinates, reduced
from geokalman.survey.scatter import FEWEST_TO_FIT
from geokalman.survey.site import MOVED
from geokalman.survey.tracking import Track, Trajectory
from geokalman.workflows.result import Result, summary_of
from geokalman.workflows.shot_inputs import by_axis, describe_input, describe_span, input_section

_OVERCONFIDENT = 2.0  # the mean of d²/D


@dataclass(frozen=True)
class TrackOutput:
    shots: Shots
    course: Track
    tracks: Mapping[str, Trajectory]  # by method: the chosen one first
    files: Sequence[str]
    settings: Mapping[str, Any]
    budget: Budget | None = None
    bounds: Bounds | None = None  # of the six states

    def result(self) -> Result:
        return Result(self._table(), self._summary(), self._lines(), self._plot, self._page)

    @property
    def _method(self) -> str:
        return next(iter(self.tracks))

    @cached_property
    def _positions(self) -> dict[str, Floats]:
        return {method: reduced(track.estimate.state[:, ::2]) for method, track in self.tracks.items()}

    @property
    def _position(self) -> Floats:
        return self._positions[self._method]

    @property
    def _velocity(self) -> Floats:
        return self.tracks[self._method].estimate.state[:, 1::2]

    @property
    def _std(self) -> Floats:
        """Of all six states."""
        return self.tracks[self._method].estimate.std

    @cached_property
    def _observed(self) -> Floats:
        return coordinates(self.course.synchronised)

    @cached_property
    def _steps(self) -> list[dict[str, Any]]:
        sizes = np.stack([each.steps for each in self.course.motion], axis=1)
        return [
            {"time": self.course.time[k], "size_m": np.linalg.norm(sizes[k]), **by_axis("m", sizes[k])}
            for k in np.flatnonzero(sizes.any(axis=1))
        ]

    @cached_property
    def _tests(self) -> dict[str, dict[str, Any]]:
        names = ("mean_square", "p_value", "autocorrelation", "whiteness_p_value", "diverging")
        found = {}
        for method, track in self.tracks.items():
            enough = np.isfinite(track.observations).sum() >= FEWEST_TO_FIT
            tests = check_innovations(track.estimate) if enough else None
            found[method] = {
                name: getattr(tests, name, False if name == "diverging" else np.nan) for name in names
            }
        return found

    @cached_property
    def _beyond_noise(self) -> Floats:
        std = self._std[:, ::2]
        return np.abs(self._position - self._position[0]) - MOVED * np.hypot(std, std[0])  # type: ignore[no-any-return]

    @cached_property
    def _moved(self) -> bool:
        radius = 0.0 if self.bounds is None else self.bounds.radius[:, ::2] + self.bounds.radius[0, ::2]
        return bool((self._beyond_noise > radius).any())

    @cached_property
    def _undecided(self) -> list[str]:
        """The axes whose change noise cannot explain, if noise and the influences together can."""
        beyond = np.asarray((self._beyond_noise > 0).any(axis=0))
        return [] if self._moved else [axis for axis, flag in zip(AXES, beyond, strict=True) if flag]

    def _radii(self) -> list[str]:
        if self.bounds is None:
            return []
        largest = self.bounds.radius.max(axis=0)
        position, velocity = (
            ", ".join(f"{axis} {format_radius(r)}{unit}" for axis, r in zip(AXES, radii, strict=True))
            for radii, unit in ((largest[::2], ""), (largest[1::2], "/s"))
        )
        return [
            f"The influences add a radius of up to {position} to a position, and {velocity} to a velocity."
        ]

    def _largest_shares(self) -> dict[str, dict[str, float]]:
        """For each state, the factors' shares where its radius is largest."""
        assert self.bounds is not None
        names = [name for axis in AXES for name in (axis, f"{axis} velocity (per second)")]
        return {name: self.bounds.at((self.bounds.radius[:, i].argmax(), i)) for i, name in enumerate(names)}

    @cached_property
    def _movement(self) -> dict[str, Any]:
        speed = np.linalg.norm(self._velocity, axis=1)
        return {
            "path_length_m": np.linalg.norm(np.diff(self._position, axis=0), axis=1).sum(),
            "largest_displacement_m": np.linalg.norm(self._position - self._position[0], axis=1).max(),
            "largest_speed_m_per_s": speed.max(),
            "median_speed_m_per_s": np.median(speed),
        }

    def _headline(self) -> str:
        if self._misfits():
            return "The model does not fit the shots, so the trajectory and its bands cannot be trusted."
        if self._undecided:
            return f"Undecided: systematic errors can explain the change in {', '.join(self._undecided)}."
        if not self._moved:
            return "No significant movement of the prism."
        farthest, fastest = (
            self._movement[key] for key in ("largest_displacement_m", "largest_speed_m_per_s")
        )
        pace = f"{format_length(fastest)}/s" if fastest >= 1e-4 else f"{format_length(3600 * fastest)}/h"
        # A prism that only wanders has no speed to speak of: its random walk covers the distance.
        steady = (
            np.trapezoid(np.linalg.norm(self._velocity, axis=1), self.course.seconds)
            > self._movement["path_length_m"] / 2
        )
        return f"The prism moved up to {format_length(farthest)} from its start" + (
            f", at up to {pace}." if steady else "."
        )

    def _findings(self) -> list[str]:
        std = ", ".join(
            f"{axis} {format_length(each)}"
            for axis, each in zip(AXES, np.median(self._std[:, ::2], axis=0), strict=True)
        )
        angles = " and ".join(f"{each / ANGLES['arcsec']:.1f}″" for each in self.course.std[:2])
        return [
            f"The usual standard deviation of a position is {std}.",
            *self._radii(),
            f"The readings' noise is {angles} in direction and zenith angle, and {format_length(self.course.std[2])} "
            f"in distance. {self.course.rejected.sum():,} of {len(self.course.time):,} shots were rejected.",
        ]

    def _misfits(self) -> bool:
        tests = self._tests[self._method]
        # In a long curve the innovations lie to one side even with the best q, and yet the bands hold.
        diverging = tests["diverging"] and self.settings["q"] is not None
        return bool(diverging or (tests["mean_square"] > _OVERCONFIDENT and tests["p_value"] < 1e-3))

    def _warnings(self) -> list[str]:
        found, course, tests = [], self.course, self._tests[self._method]
        if self._misfits():
            how = "The filter diverges" if tests["diverging"] else "The innovations are too large"
            mend = (
                "Raise q, or leave it out."
                if self.settings["q"] is not None
                else "Check the noise and the delay."
            )
            found.append(f"{how}: the mean of d²/D is {tests['mean_square']:.1f}, and should be 1. {mend}")
        if self._undecided:
            found.append("Undecided: the prism moved beyond the noise, but the influences could explain it.")
        found += [text.capitalize() for text in (self.bounds.warnings if self.bounds else ())]
        if course.rejected[-1]:
            found.append("The last shot was rejected, so the trajectory ends in a prediction.")
        if (shared := int((np.diff(course.seconds) == 0).sum())) > 0.05 * len(course.time):
            found.append(f"{shared:,} shots have the time of the one before: the time stamps are too coarse.")
        if len(course.time) < FEWEST_TO_FIT:
            found.append(
                "There are too few shots to fit the noise or the motion, so the velocity is not estimated well."
            )
        return found

    def _notes(self) -> list[str]:
        early = len(self.shots) - len(self.course.time)
        return [*self.shots.notes, *[f"Left out {early:,} shot(s) before the first distance."] * (early > 0)]

    def _table(self) -> dict[str, Any]:
        course = self.course
        stepped = np.any([each.steps != 0 for each in course.motion], axis=0)
        missing = np.isnan(course.readings).any(axis=1)
        return {
            "time": course.time,
            **by_axis("m", self._position),
            **by_axis("std_m", self._std[:, ::2]),
            **by_axis("velocity_m_per_s", self._velocity),
            **by_axis("velocity_std_m_per_s", self._std[:, 1::2]),
            **(by_axis("radius_m", self.bounds.radius[:, ::2]) if self.bounds else {}),
            **(by_axis("velocity_radius_m_per_s", self.bounds.radius[:, 1::2]) if self.bounds else {}),
            **by_axis("observed_m", self._observed),
            "flag": np.select([missing, course.rejected, stepped], ["missing", "rejected", "step"], "ok"),
        }

    def _comparison(self) -> dict[str, dict[str, Any]]:
        return {
            method: {
                "rms_difference_m": np.sqrt(
                    ((self._positions[method] - self._position) ** 2).sum(axis=1).mean()
                ),
                "median_std_m": np.median(np.linalg.norm(track.estimate.std[:, ::2], axis=1)),
                "mean_square": self._tests[method]["mean_square"],
            }
            for method, track in self.tracks.items()
        }

    def _summary(self) -> dict[str, Any]:
        course = self.course
        model = dict(zip(("direction_std_rad", "zenith_std_rad", "distance_std_m"), course.std, strict=True))
        for axis, motion in zip(AXES, course.motion, strict=True) if self.settings["q"] is None else ():
            sigmas = np.sqrt(motion.densities[:2] / [course.step, course.step**3])
            model[axis] = {"random_walk.sigma": sigmas[0], "kinematic.sigma": sigmas[1]}
        return summary_of(
            "track",
            input=describe_input(self.shots, self.files),
            settings=self.settings,
            verdict={
                "moved": self._moved,
                "undecided": bool(self._undecided),
                "text": self._headline(),
                "findings": self._findings(),
            },
            movement=self._movement,
            model=model,
            tests=self._tests[self._method] | {"rejected_epochs": course.rejected.sum()},
            comparison=self._comparison(),
            steps=self._steps,
            imprecision=self.budget
            and budget_summary(self.budget, largest_radius_shares=self._largest_shares()),
            warnings=self._warnings(),
            notes=self._notes(),
        )

    def _filters(self) -> Table:
        rows = [
            [
                method,
                format_length(row["median_std_m"]),
                f"{row['mean_square']:.2f}",
                format_length(row["rms_difference_m"]),
            ]
            for method, row in self._comparison().items()
        ]
        return Table(("Filter", "Position std", "Mean d²/D", f"RMS from {self._method}"), rows)

    @property
    def _title(self) -> str:
        return self.shots.name or "Track"

    def _span(self) -> str:
        return f"{len(self.shots):,} shots, {describe_span(self.shots)}"

    def _lines(self) -> list[str]:
        return [
            f"{self._title}: {self._span()}",
            *(f"Note: {note}" for note in self._notes()),
            "",
            self._headline(),
            *(f"  {finding}" for finding in self._findings()),
            "",
            *self._filters().lines(),
            *(f"Warning: {warning}" for warning in self._warnings()),
        ]

    def _plot(self) -> bytes:
        from geokalman.report.render.png import draw_panels

        panels, others, time = [], list(self.tracks)[1:], self.course.time
        for i, axis in enumerate(AXES):
            position = Panel(
                f"{axis.capitalize()} (m)",
                time,
                self._position[:, i],
                self._std[:, 2 * i],
                radius=self.bounds.radius[:, 2 * i] if self.bounds else None,
                observed=self._observed[:, i],
                rejected=self.course.rejected,
                others=[(method, self._positions[method][:, i]) for method in others],
                scale=1.0,
                estimate_label=self._method,
            )
            velocity = Panel(
                f"{axis.capitalize()} velocity (mm/s)",
                time,
                self._velocity[:, i],
                self._std[:, 2 * i + 1],
                radius=self.bounds.radius[:, 2 * i + 1] if self.bounds else None,
                others=[(method, self.tracks[method].estimate.state[:, 2 * i + 1]) for method in others],
                estimate_label=self._method,
            )
            panels += [position, velocity]
        return draw_panels(self._title, panels, 2)

    def _plan(self) -> bytes:
        from geokalman.report.render import png as plots

        with plots.figure("Plan view", 11, 6) as made:
            axes, every = made.subplots(), 1 + len(self._position) // 20_000
            observed = self._observed[~self.course.rejected][::every]
            axes.plot(*observed[:, :2].T, ".", color=plots.OBSERVED, markersize=5, label="observed")
            axes.plot(*self._position[::every, :2].T, color=plots.ESTIMATE, label=self._method)
            axes.plot(*self._position[0, :2], "o", color=plots.TRUTH, markersize=4, label="start")
            axes.set(xlabel="East (m)", ylabel="North (m)")
            axes.set_aspect("equal", adjustable="datalim")
            plots.shared_legend(made)
            return plots.as_png(made)

    def _page(self, plot: bytes) -> Page:
        frame = "Positions are from the instrument. North is the zero of its circle."
        pictures = (
            Picture(plot, "Position and velocity with their bands"),
            Picture(self._plan(), "The trajectory from above"),
        )
        sections = [
            Section("Trajectory", [frame, *pictures]),
            Section("Filters", ["If the model is right, the mean of d²/D is 1.", self._filters()]),
            *([budget_section(self.budget, self._largest_shares())] if self.budget else []),
            input_section(self._notes(), self.files, self.settings),
        ]
        tone: Any = "unsure" if self._misfits() or self._undecided else "moved" if self._moved else "still"
        return Page(
            self._title, self._span(), self._headline(), tone, self._findings(), self._warnings(), sections
        )
