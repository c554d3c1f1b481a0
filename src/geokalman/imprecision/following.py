"""Persistent factors in a series that arrives in pieces: exact, at a constant cost per epoch."""

import copy

import numpy as np

from geokalman._typing import Floats
from geokalman.estimation.execution.engine import Request
from geokalman.imprecision.gains import Recorder
from geokalman.imprecision.problem import place
from geokalman.kernels.fields import Carry, Start
from geokalman.models.system import System


def follow_piece(
    system: System,
    y: Floats,
    request: Request,
    errors: Floats,
    J: Floats,
    carried: tuple[Carry, Start | None] | None = None,
    first: int = 0,
) -> Floats:
    """How far each factor moves the filtered state of one series: (epochs from `first` on, states, factors).

    `system`, `y`, `request`, `carried` and `first` are what a `Run` over the piece starts from, and stay unchanged.
    `errors` is (1 or epochs, channels, factors), at the full radii. `J` is (states, factors): zeros at the start,
    and then the last entry of the previous result.
    """
    recorder = Recorder(system, y, request, None, copy.deepcopy(carried), first)
    responses, unwanted = np.empty((y.shape[1], *J.shape)), np.empty((1, system.states, 1))
    for block in range(system.blocks):
        states = place(block, system.blocks, system.states, system.interleaved_states)
        channels = place(block, system.blocks, system.channels, system.interleaved_channels)
        own = np.array(J[states], dtype=np.float64)
        recorder.gains(0, block).follow(
            errors[:, channels], None, own, (responses[:, states], unwanted), first
        )
    return responses[first:]
