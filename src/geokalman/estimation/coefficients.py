"""The coefficients of forces and the sizes of steps, with their standard errors, for `fit`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from geokalman._typing import Floats, Integers
from geokalman.errors import InputError
from geokalman.estimation.centring import centred
from geokalman.estimation.problems import Problems
from geokalman.estimation.regression import Regression, Solution
from geokalman.models.causes import Response, Step
from geokalman.models.search import Fittable
from geokalman.models.sums import Terms
from geokalman.models.system import Sampling
from geokalman.stats.maximising import FLAT, derivatives, stencil

_SPACING = 1e-3  # in the logarithm of a time constant


class ConfoundedForces(InputError):
    """Forces that the data cannot tell apart. `columns` are those of u; one alone is confounded with other terms."""

    columns: tuple[int, ...] = ()


def coefficient_keys(model: Fittable, sampling: Sampling) -> dict[str, int | None]:
    """The states that `fit` reports, each with its column of u if it has one."""
    keys: dict[str, int | None] = {}
    for label, term in model._labelled() if isinstance(model, Terms) else ():
        if isinstance(term, Response) and term.coefficient is None:
            names = (f"{label}.{name}" for name in term._acting(sampling)[0])
            keys.update(zip(names, term._columns(sampling), strict=True))
        elif isinstance(term, Step) and term.size is None:
            keys[f"{label}.size"] = None
    return keys


def solutions(
    problems: Problems, index: int, values: Mapping[str, Floats]
) -> tuple[list[str], list[Solution]]:
    """The names of the diffuse states, and one problem's solution for each set of parameters, (1, sets)."""
    sets = max((value.shape[1] for value in values.values()), default=1)
    which: Integers = np.array([index])
    sampling = replace(problems.sampling_for(which), channels=sets)
    system = centred(problems.model_for(which, values)._system(sampling)).system
    names = [system.state_names[state].split("[")[0] for state in np.flatnonzero(system.diffuse)]
    present = ~np.isnan(problems.y[index])
    return names, [
        Solution(Regression.of(system, present, 0, i), problems.y[index, present]) for i in range(sets)
    ]


def refuse_confounded(problems: Problems, keys: list[str], columns: Mapping[str, int | None]) -> None:
    """Raise if forces cannot be told apart, whatever the parameters are."""
    if all(column is None for column in columns.values()):
        return
    profile = problems.profile()
    typical = np.sqrt(profile.lags[0] * profile.duration)
    for index in range(len(problems.y)):
        values = {key: np.full((1, 1), typical[index] / (1 + at / len(keys))) for at, key in enumerate(keys)}
        names, (solution,) = solutions(problems, index, values)
        for group in solution.regressors.confounded():
            members = [names[state] for state in group]
            forces = sorted({column for name in members if (column := columns.get(name)) is not None})
            if not forces:
                continue
            others = ", ".join(name for name in members if columns.get(name) is None)
            if len(forces) > 1:
                cause = f"The forces in columns {', '.join(map(str, forces))} of u cannot be told apart"
            elif others or len(members) > 1:
                cause = f"The force in column {forces[0]} of u cannot be told from {others or 'itself in another term'}"
            else:
                cause = f"The force in column {forces[0]} of u is zero at every observation"
            error = ConfoundedForces(f"{cause}. Leave {'one of them' if len(members) > 1 else 'it'} out.")
            error.columns = tuple(forces)
            raise error


def estimate_coefficients(
    problems: Problems, keys: list[str], fitted: Floats, covariance: Floats, wanted: list[str]
) -> tuple[Floats, Floats, Floats]:
    """The wanted states and their standard errors, per problem. Those allow for the fitted time constants.

    The third result extends the `covariance` of the fitted parameters by these states.
    """
    values, std = np.full((2, len(fitted), len(wanted)), np.nan)
    joint = np.pad(covariance, [(0, 0), (0, len(wanted)), (0, len(wanted))])
    delays = [at for at, key in enumerate(keys) if key.endswith(".time_constant")]
    offsets = _SPACING * stencil(len(delays)) if delays else np.zeros((1, 0))
    for index in np.flatnonzero(np.isfinite(fitted).all(axis=1)):
        points = np.tile(fitted[index], (len(offsets), 1))
        points[:, delays] *= np.exp(offsets)
        names, solved = solutions(problems, int(index), dict(zip(keys, points.T[:, None], strict=True)))
        chosen = [names.index(key) for key in wanted]
        estimates = np.array([solution.coefficients()[0][chosen] for solution in solved])
        given_delays = solved[0].coefficients()[1][chosen][:, chosen]
        variances = np.diagonal(given_delays)
        if delays:
            likelihoods = np.array([[solution.log_likelihood for solution in solved]])
            bends, axes = np.linalg.eigh(derivatives(likelihoods, len(delays), _SPACING)[1][0])
            slopes = derivatives(estimates.T, len(delays), _SPACING)[0]
            variances = variances + (slopes @ axes) ** 2 @ (1 / np.maximum(bends, FLAT))
            jacobian = np.eye(len(keys) + len(wanted), len(keys))
            jacobian[len(keys) :, delays] = np.nan_to_num(slopes) / fitted[index, delays]
            joint[index] = jacobian @ covariance[index] @ jacobian.T
        joint[index, len(keys) :, len(keys) :] += np.nan_to_num(given_delays)
        values[index], std[index] = estimates[0], np.where(np.isnan(variances), np.inf, np.sqrt(variances))
    return values, std, joint
