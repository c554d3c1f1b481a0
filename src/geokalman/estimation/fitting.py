"""`fit`: the parameters that a model leaves open, from the data."""

from typing import Any

from numpy.typing import ArrayLike

from geokalman._checks import whole_number
from geokalman.errors import InputError
from geokalman.estimation.data import check_model, prepare, warn_of_unused_index
from geokalman.estimation.execution.part_fits import fit_in_parts
from geokalman.estimation.execution.parts import Given
from geokalman.estimation.fits import Fit, Search
from geokalman.estimation.maximum_likelihood import fit_data
from geokalman.models.search import Fittable
from geokalman.models.system import Model

METHODS = ("ml", "block-means")


def fit(
    model: Model,
    y: ArrayLike,
    *,
    t: Any = None,
    dt: Any = None,
    u: ArrayLike | None = None,
    relative_std: ArrayLike | None = None,
    method: str = "ml",
    threads: int | None = None,
) -> Fit:
    """Find the parameters that were left out of a model. Those that were given stay as they are.

    Args:
        model: a sum of terms or an `Arima`.
        method: "ml" (maximum likelihood) or "block-means" (Kuhlmann's weighted adjustment of the variances of means).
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
    check_model(model)
    warn_of_unused_index(model, y, t, dt)
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. The methods are {', '.join(map(repr, METHODS))}.")
    if not isinstance(model, Fittable):
        raise InputError(
            "A StateSpace has no parameters to fit. Build the model from terms, such as RandomWalk() + WhiteNoise()."
        )
    threads = None if threads is None else whole_number(threads, "threads", 1)
    given, search = Given(y, t, dt, u, relative_std), Search(method, threads)
    return fit_in_parts(model, given, search) or fit_data(model, prepare(*given), search)
