"""Channels that were modelled one by one, joined by the correlations of their white noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geokalman._typing import Floats
from geokalman.models.system import Model, Sampling, System


@dataclass(frozen=True)
class Coupled(Model):
    """For one series. Each channel keeps its own system, with its own variance in R."""

    systems: Sequence[System]
    correlation: Floats  # (epochs, channels, channels)

    def _series(self) -> int:
        return 1

    def _channels(self) -> int:
        return len(self.systems)

    def _system(self, sampling: Sampling) -> System:
        systems, epochs = self.systems, sampling.epochs
        own_steps = np.array([s.steps if len(s.steps) else np.zeros(epochs, dtype=np.int64) for s in systems])
        entries, steps = np.unique(own_steps, axis=1, return_inverse=True)

        def table(name: str) -> Floats:
            tables = [getattr(system, name) for system in systems]
            return _block_diagonal(
                [t[:, :, own] if t.shape[2] > 1 else t for t, own in zip(tables, entries, strict=True)]
            )

        def joined(name: str) -> Floats:
            return _block_diagonal([getattr(system, name) for system in systems])

        stds = [np.sqrt(s.noise) * (1 if s.noise_scale is None else s.noise_scale) for s in systems]
        std = np.concatenate(np.broadcast_arrays(*stds), axis=-2)
        return System(
            transition=table("transition"),
            process_noise=table("process_noise"),
            steps=steps.ravel().astype(np.int64),
            design=joined("design"),
            noise=std * self.correlation * np.swapaxes(std, -1, -2),
            initial_state=np.concatenate([system.initial_state for system in systems], axis=-2),
            initial_covariance=joined("initial_covariance"),
            diffuse=np.concatenate([system.diffuse for system in systems]),
            blocks=1,
            state_names=tuple(
                f"{name}[{c}]" for c, system in enumerate(systems) for name in system.state_names
            ),
            displacement=_block_diagonal([_displacement_design(system) for system in systems]),
        )


def _displacement_design(system: System) -> Floats:
    if isinstance(system.displacement, np.ndarray):
        return system.displacement
    return np.eye(1, system.states, system.displacement or 0)[None, None, None]


def _block_diagonal(blocks: Sequence[Floats]) -> Floats:
    rows, columns = (np.cumsum([0] + [block.shape[axis] for block in blocks]) for axis in (-2, -1))
    matrices = np.zeros((1, 1, max(block.shape[2] for block in blocks), rows[-1], columns[-1]))
    for i, block in enumerate(blocks):
        matrices[..., rows[i] : rows[i + 1], columns[i] : columns[i + 1]] = block
    return matrices
