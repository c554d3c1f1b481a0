"""What an influences file can do to the estimates of a watched point, at a constant cost per epoch."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.analysis.influences import components_of
from geokalman.estimation.filtering import filter as filter_series
from geokalman.estimation.stream import Stream
from geokalman.formats.stored.influences import Budget
from geokalman.imprecision.following import follow_piece
from geokalman.monitor.epochs import SECOND
from geokalman.monitor.learning import Learned
from geokalman.survey.geometry import AXES, jacobian
from geokalman.survey.live_site import robot_of

_IMPULSE_EPOCHS, _EPOCHS_PER_RESPONSE = 3000, 100


class LiveRadii(NamedTuple):
    """Each is (epochs, axes)."""

    position: Floats
    change: Floats  # since the zero, in which an offset cancels
    velocity: Floats


class _Unknown(NamedTuple):
    persistent: bool
    errors: Floats  # (epochs, axes, 1 or 2) at the full radius; two for a vector of unknown direction


class LiveInfluences:
    """`stored` is plain JSON, and is updated in place."""

    def __init__(
        self,
        budget: Budget,
        learned: Learned,
        target: str,
        baseline: Mapping[str, Any] | None,
        stored: dict[str, Any],
    ) -> None:
        self._budget, self._learned, self._target, self._baseline = budget, learned, target, baseline
        self.stored = stored

    def begin(self, time: Integers) -> None:
        """Note what each unknown did to the zero, which comes from the epochs of these times."""
        unknowns = self._unknowns((time - self._learned.start) / SECOND)
        self.stored["at_zero"] = [each.errors.mean(axis=0).tolist() for each in unknowns]
        self.stored["responses"] = None
        self.stored["gains"] = None if all(each.persistent for each in unknowns) else self._worst_gains()

    def before_update(self, stream: Stream, y: Floats, seconds: Floats, t: Any, scale: Floats) -> LiveRadii:
        """The radii of the epochs that the stream is about to be given, but for those of timing errors."""
        unknowns, axes = self._unknowns(seconds), len(self._learned.axes)
        position, change, velocity = np.zeros((3, len(y), axes))
        lasting = [each.errors for each in unknowns if each.persistent]
        responses = (
            self._respond(stream, y, t, scale, np.concatenate(lasting, axis=2)) if lasting else y[..., None]
        )
        for each, at_zero in zip(unknowns, self.stored["at_zero"], strict=True):
            if each.persistent:
                own, responses = np.split(responses, [each.errors.shape[2]], axis=-1)
                position += np.linalg.norm(own[:, :axes, 0], axis=-1)
                change += np.linalg.norm(own[:, :axes, 0] - np.array(at_zero), axis=-1)
                velocity += np.linalg.norm(own[:, -axes:, 1], axis=-1)
            else:
                size, gains = np.linalg.norm(each.errors, axis=-1), np.array(self.stored["gains"])
                position += gains[0] * size
                change += gains[0] * size + np.linalg.norm(at_zero, axis=-1)
                velocity += gains[1] * size
        return LiveRadii(position, change, velocity)

    def with_timing(self, radii: LiveRadii, velocity: Floats) -> LiveRadii:
        """A clock that is off puts a moving point where it was, or will be."""
        delay = sum(factor.radius for factor in self._budget.factors if factor.kind == "duration")
        extra = delay * np.abs(velocity)
        return radii._replace(position=radii.position + extra, change=radii.change + extra)

    def _respond(self, stream: Stream, y: Floats, t: Any, scale: Floats, errors: Floats) -> Floats:
        """(epochs, channels, states of a channel, unknowns), through the gains that the filter really has."""
        state, channels = stream._state, y.shape[1]
        piece, _, origin = stream._piece(y, t, None, None, scale)
        rows, first = (piece, 0) if state.last is None else (state.last.then(piece), 1)
        system = state.model._system(rows.sampling(origin))
        errors = np.tile(np.concatenate([errors[:first], errors]), (1, channels // errors.shape[1], 1))
        earlier = self.stored["responses"] or np.zeros((channels * system.states, errors.shape[2]))
        carried = state.carried and (state.carried.carry, state.carried.start)
        responses = follow_piece(
            system, rows.y[None], stream._request, errors, np.array(earlier), carried, first
        )
        self.stored["responses"] = responses[-1].tolist()
        return responses.reshape(len(y), channels, system.states, -1)

    def _worst_gains(self) -> list[list[float]]:
        """The sums of the sizes of the settled filter's weights, for the position and for the velocity."""
        learned, gains = self._learned, []
        axes, channels = len(learned.axes), len(learned.axes) * (1 + (learned.velocity_response is not None))
        impulse = np.zeros((2 * _IMPULSE_EPOCHS, channels))
        impulse[_IMPULSE_EPOCHS] = 1.0
        for state, response in enumerate((learned.response, learned.velocity_response or learned.response)):
            step = max(learned.interval, response / _EPOCHS_PER_RESPONSE)
            model = learned.model(None if math.isclose(step, learned.interval) else step)
            weights = filter_series(model, impulse, dt=step, threads=1).state.reshape(
                len(impulse), channels, -1
            )
            sums = np.abs(weights[_IMPULSE_EPOCHS:, :, state]).sum(axis=0)
            gains.append((sums[-axes:] if state else sums[:axes]).tolist())
        return gains

    def _unknowns(self, seconds: Floats) -> list[_Unknown]:
        baseline = self._baseline
        if baseline is None:
            return [each for _, each in self._on_sight(self._learned.of("name").tolist(), seconds, None)]
        # As in `survey`: an error of the instrument or the air is one for all sights, and the corrections take
        # up much of it. Any other acts on each prism for itself, and reaches a target through the references.
        baseline = robot_of(baseline, self._target)
        zero, gain, std = (np.array(baseline[key]) for key in ("zero", "gain", "std"))
        target = baseline["targets"].index(self._target)
        datum_points = [baseline["targets"].index(name) for name in baseline["references"]]
        others = [i for i in datum_points if i != target] or datum_points
        common = {factor.name for factor in self._budget.factors if factor.kind == "tacheometer"}
        own, passed_on = self._on_sight(AXES, seconds, zero[target]), []
        for i in others:
            share = gain[target] * gain[i] / std[i] ** 2 / ((gain[others] / std[others]) ** 2).sum(axis=0)
            carry = jacobian(zero[target]) * share @ np.linalg.inv(jacobian(zero[i]))
            for (name, mine), (_, theirs) in zip(own, self._on_sight(AXES, seconds, zero[i]), strict=True):
                if name in common or i == target:
                    mine.errors[...] -= carry @ theirs.errors
                else:
                    passed_on.append(_Unknown(theirs.persistent, carry @ theirs.errors))
        return [each for _, each in own] + passed_on

    def _on_sight(self, axes: Any, seconds: Floats, readings: Floats | None) -> list[tuple[str, _Unknown]]:
        sight = None if readings is None else (readings[:1], readings[1:2], readings[2:])
        unknowns = []
        for part in components_of(self._budget, axes, seconds, sight):
            errors = [
                np.broadcast_to(each.radius * each.jacobian[0], (len(seconds), len(axes)))
                for each in part.influences
                if each.jacobian is not None
            ]
            if errors:
                unknowns.append(
                    (part.factor, _Unknown(part.influences[0].persistent, np.stack(errors, axis=-1)))
                )
        return unknowns
