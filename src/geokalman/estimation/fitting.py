"""`fit`: the parameters that a model leaves open, from the data."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from geokalman._checks import whole_number
from geokalman.errors import InputError
from geokalman.estimation.data import check_model, prepare, warn_of_unused_index
from geokalman.estimation.execution.interrupts import plain_interrupts
from geokalman.estimation.execution.part_fits import fit_in_parts
from geokalman.estimation.execution.parts import Given
from geokalman.estimation.fits import Fit, Search
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.estimation.statespace.em import ExpectationMaximisation
from geokalman.estimation.statespace.fitting import fit_state_space
from geokalman.estimation.statespace.function import FunctionFit
from geokalman.models.search import Fittable
from geokalman.models.statespace import StateSpace
from geokalman.models.system import Model

METHODS = ("ml", "block-means", "em")


def fit(
    model: Model | Callable[..., StateSpace],
    y: ArrayLike,
    *,
    t: Any = None,
    dt: Any = None,
    u: ArrayLike | None = None,
    relative_std: ArrayLike | None = None,
    method: str = "ml",
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    threads: int | None = None,
) -> Fit:
    """Find the parameters that were left out of a model. Those that were given stay as they are.

    Args:
        model: a sum of terms, an `Arima`, a function that builds a `StateSpace` from keyword parameters, or a
            `StateSpace` for "em".
        method: "ml" (maximum likelihood), "block-means" (Kuhlmann's weighted adjustment of the variances of means)
            or "em". That starts from the Q and R of a `StateSpace` and fits those of them that are constant in
            time. Noises that have no variance, or are independent of each other, stay so.
        start: for a function, a first value of each parameter to be fitted, in its own unit.
        bounds: for a function, (low, high) by name, with None for no bound. Give a variance (0, None).
        y, t, dt, u, relative_std, threads: as in `filter`.

    Returns:
        A `Fit`, whose `.model` has all its parameters.

    Raises:
        GeokalmanError: if the series is too short or constant. In a batch, such a series gives a warning and NaN.

    Example:
        >>> import geokalman as gk
        >>> model = gk.RandomWalk(0.001) + gk.WhiteNoise(0.003)
        >>> y = gk.simulate(model, 5000, seed=0).observations
        >>> fitted = gk.fit(gk.RandomWalk() + gk.WhiteNoise(), y)
        >>> [round(sigma, 3) for sigma in fitted.parameters.values()]
        [0.001, 0.003]
    """
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. The methods are {', '.join(map(repr, METHODS))}.")
    threads = None if threads is None else whole_number(threads, "threads", 1)
    given = Given(y, t, dt, u, relative_std)
    if callable(model) and not isinstance(model, type):
        if method != "ml":
            raise InputError("A function is fitted by maximum likelihood only: use method='ml'.")
        function = FunctionFit(model, start, bounds, threads)
        check_model(function.first_model)
        return fit_state_space(function, function.first_model, given)
    check_model(model)
    warn_of_unused_index(model, y, t, dt)
    if start is not None or bounds is not None:
        raise InputError("start and bounds are for a function that builds a StateSpace, and this is a model.")
    if isinstance(model, StateSpace) and method == "em":
        return fit_state_space(ExpectationMaximisation(model, threads), model, given)
    if not isinstance(model, Fittable):
        raise InputError(
            "A StateSpace has no parameters to fit. Pass a function that builds it, or method='em' for Q and R, or "
            "build the model from terms, such as RandomWalk() + WhiteNoise()."
        )
    if method == "em":
        raise InputError("EM fits Q and R of a StateSpace. For this model, use method='ml'.")
    search = Search(method, threads)
    with plain_interrupts():
        return fit_in_parts(model, given, search) or fit_data(model, prepare(*given), search)
