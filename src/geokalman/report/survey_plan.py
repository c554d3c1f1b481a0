"""The plan of a site: each target's latest displacement as an arrow, with its error ellipse."""

from collections.abc import Sequence

import numpy as np

from geokalman._typing import Floats
from geokalman.report.document import Chart, Curve, Figure
from geokalman.report.survey_station import station_name
from geokalman.survey.movements import Movements

_RADIUS_95 = 2.448  # standard deviations: so far out lies the 95 % ellipse in a plane
_LONGEST = 0.15  # of the site's width: the longest arrow or ellipse
_ELLIPSE = 0.5  # of that length: the most to which ellipses are enlarged further
_HEAD = 0.2 * np.exp([2.7j, -2.7j])
_LIFT = complex(np.nan, np.nan)  # between two lines of one curve


def _ellipse(covariance: Floats) -> Floats:
    """Its outline, as east + i north."""
    variances, axes = np.linalg.eigh(covariance[:2, :2])
    turn = np.linspace(0, 2 * np.pi, 49)
    east, north = _RADIUS_95 * (axes * np.sqrt(np.maximum(variances, 0))) @ [np.cos(turn), np.sin(turn)]
    return np.asarray(east + 1j * north)


def _rounded_down(factor: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(factor))
    return float(power * max(step for step in (1, 2, 5) if step * power <= factor * (1 + 1e-9)))


def plan(robots: Sequence[Movements]) -> Figure:
    """The robots must share one frame."""
    names, homes, arrows, ellipses = [], [], [], []
    for found in robots:
        for target, name in enumerate(found.site.record.targets):
            last = found.last(target)
            names.append(name)
            homes.append(complex(*found.frame.position(found.zero[target])[:2]))
            arrows.append(complex(*found.displacement[last, target, :2]))
            ellipses.append(_ellipse(found.covariance(last, target)))
    stations = [complex(*found.frame.origin[:2]) for found in robots]
    places = np.array([*homes, *stations])
    longest = max(np.abs(arrows).max(), np.abs(ellipses).max(), 1e-5)
    factor = _rounded_down(max(_LONGEST * max(np.ptp(places.real), np.ptp(places.imag)) / longest, 1.0))

    # Beside a large movement the ellipses would be mere dots.
    more = 10.0 ** np.floor(np.log10(max(_ELLIPSE * longest / max(np.abs(ellipses).max(), 1e-9), 1.0)))

    shafts, outlines = [], []
    for home, arrow, ellipse in zip(homes, factor * np.array(arrows), ellipses, strict=True):
        tip = home + arrow
        shafts += [home, tip, tip + arrow * _HEAD[0], _LIFT, tip, tip + arrow * _HEAD[1], _LIFT]
        outlines += [*(tip + more * factor * ellipse), _LIFT]
    curves = [
        Curve("target", np.real(homes), np.imag(homes), "observed"),
        Curve("station", np.real(stations), np.imag(stations), "marked"),
        Curve("displacement", np.real(shafts), np.imag(shafts), "estimate"),
        Curve(
            "95 % ellipse" + (f", a further {more:,.0f} times enlarged" if more > 1 else ""),
            np.real(outlines),
            np.imag(outlines),
            "band",
        ),
    ]
    labels = [
        (name, at.real, at.imag)
        for name, at in zip([*names, *map(station_name, robots)], places, strict=True)
    ]
    return Figure(
        f"Latest displacements, {factor:,.0f} times enlarged: 1 mm is drawn as {factor / 1000:g} m",
        "A plan of the targets, with their displacements and error ellipses",
        [Chart("East (m)", "North (m)", curves, "plan", labels)],
    )
