"""A persistent factor's answer from the estimator itself, run on the factor's errors in place of the data.

That holds only where the gains do not depend on the data, but it has the estimator's lanes and threads.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geokalman._typing import Floats
from geokalman.estimation.passes import Wanted, run_pass
from geokalman.imprecision.problem import Problem
from geokalman.models.system import Model, Sampling, System, by_block


@dataclass(frozen=True)
class _Pushed(Model):
    """A model whose only control input and initial state are a factor's pushes."""

    problem: Problem
    pushes: Floats | None

    def _series(self) -> int:
        return self.problem.data.sampling.series

    def _channels(self) -> int:
        return self.problem.data.sampling.channels

    def _is_bulky(self, sampling: Sampling) -> bool:
        return self.problem.series > 1 and self.problem.model._is_bulky(sampling)

    def _system(self, sampling: Sampling) -> System:
        system = self.problem.model._system(sampling) if self._is_bulky(sampling) else self.problem.system
        if self.pushes is None:
            return replace(system, drift=None, initial_state=np.zeros((1, 1, 1, system.states, 1)))
        pushes = by_block(sampling.pick(self.pushes), system.blocks, system.interleaved_states)
        return replace(system, drift=pushes[:, :, 1:], initial_state=pushes[:, :, :1])


def refilter(problem: Problem, factor: int, state: Floats, displacement: Floats | None) -> None:
    """Write what a factor adds to the state, and to a displacement that is not one of the states."""
    effect, wanted = problem.effects[factor], {"state": state, "displacement": displacement}

    def make(name: str, shape: tuple[int, ...], kind: Any) -> Any:
        return wanted[name] if name in wanted else np.empty(shape, kind)

    errors = 0.0 * problem.data.y  # keeps the gaps
    errors += effect.observations
    run_pass(
        _Pushed(problem, effect.pushes), replace(problem.data, y=errors), problem.request, Wanted(), make
    )
