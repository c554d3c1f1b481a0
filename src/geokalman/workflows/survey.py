"""A robot's shots in, the displacements of all its targets out."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from geokalman.adjustment.adjusting import METHODS as ADJUSTMENTS
from geokalman.analysis.selection import check_choice
from geokalman.errors import InputError
from geokalman.formats.reader import listing
from geokalman.formats.shots import Shots
from geokalman.models.checks import whole_number
from geokalman.report.survey import SurveyOutput
from geokalman.survey.influences import site_bounds
from geokalman.survey.movements import Movements
from geokalman.survey.record import make_record
from geokalman.survey.site import per_cycle, solve_site
from geokalman.workflows.result import Result
from geokalman.workflows.shot_inputs import ShotSource, load_budget, load_shots

METHODS = ("kalman", *ADJUSTMENTS)
_COMPARED = ("kalman", "l1", "l2", "danish")


def run_survey(
    source: ShotSource,
    *,
    reference: str | Sequence[str] = (),
    method: str = "kalman",
    lag: int | None = None,
    compare: bool = False,
    atmosphere: bool | None = None,
    angle_std: float | None = None,
    distance_std: float | None = None,
    influences: str | PathLike[str] | None = None,
    **reading: Any,
) -> Result:
    """Do what `geokalman survey` does: form cycles, hold the datum, and estimate each target's movement.

    Args:
        source: a file, several files to join, or `Shots`.
        reference: the stable targets that hold the datum, as a list or as "A,B,C". With none, all targets
            hold it but those that move against the rest.
        method: "kalman", or a method of `adjust` that solves each cycle for itself: "l1", "l2", "danish", ...
        lag: smooth so many cycles back, instead of over the whole record; 0 is the filter alone.
        compare: also plot "kalman", "l1", "l2" and "danish" side by side.
        atmosphere: whether to correct the distances for the file's temperature and pressure. By default it
            is done if it makes them steadier.
        angle_std, distance_std: of one cycle's reading, in radians and metres. By default they are fitted.
        influences: a TOML file of bounds on systematic errors. A movement must then exceed their radius too.
        **reading: the options of `read_shots`. A `target` is read together with the references.
    """
    check_choice("method", method, METHODS)
    if lag is not None:
        lag = whole_number(lag, "lag", 0)
        if method != "kalman":
            raise InputError(f"A lag belongs to the method kalman: {method} solves each cycle for itself.")
    if isinstance(reference, str):
        reference = [name.strip() for name in reference.split(",") if name.strip()]
    names = [str(name) for name in reference or ()]
    budget = load_budget(influences, lag)
    shots, files = _load(source, reading, names)
    record = make_record(shots, names, atmosphere=atmosphere, angle_std=angle_std, distance_std=distance_std)
    if len(record.changes) < 2:
        raise InputError(
            f"{shots.name or 'The input'} holds one cycle of shots, and a movement needs two or more."
        )
    site = solve_site(record, lag)
    solutions = {
        name: site.kalman if name == "kalman" else per_cycle(site, name)
        for name in dict.fromkeys([method, *(_COMPARED if compare else ())])
    }
    settings = {
        "reference": names,
        "method": method,
        "lag": lag,
        "compare": bool(compare),
        "atmosphere": record.atmosphere,
        "angle_std_rad": angle_std,
        "distance_std_m": distance_std,
        "influences": influences,
        **reading,
    }
    bounds = [] if budget is None else site_bounds(budget, site, lag, method == "kalman")
    found = Movements(site, shots, bounds)
    return SurveyOutput(found, solutions, files, settings, budget).result()


def _load(
    source: ShotSource, reading: Mapping[str, Any], references: Sequence[str]
) -> tuple[Shots, list[str]]:
    """The shots, with those to the references even where one target is asked for."""
    if reading.get("target") is None or not references:
        return load_shots(source, reading)
    shots, files = load_shots(source, {**reading, "target": None})
    wanted, known = [str(reading["target"]), *references], dict.fromkeys(shots.target.tolist())
    for name in wanted:
        if name not in known:
            raise InputError(f"There is no target {name!r}. The targets are: {listing(known)}.")
    return shots.select(np.isin(shots.target, wanted)), files
